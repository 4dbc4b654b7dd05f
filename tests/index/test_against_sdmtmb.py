"""Real surveys on sdmTMB's own meshes, fitted from this package's starting values."""

import numpy as np
import pandas as pd
import pytest

from tests.index.reference import load_case

CASES = [
    "pollock_iid",
    "yellowtail_vessels",
    "pollock_ar1",
    "pcod_delta_gamma",
    "pcod_delta_lognormal_depth",
    "dogfish_offset",
    "pcod_tweedie",
    "pcod_poisson_link",
    "yelloweye_counts",
    "pcod_ar1_gaps",
]
VANISHING = {
    "yellowtail_vessels": "encounter.(1 | vessel_year)",
    "yelloweye_counts": "spatiotemporal",
}


def on_sdmtmbs_scale(fit):
    """Each parameter under sdmTMB's name for it, as weights on this package's working values."""
    glmm = fit._fitted.glmm
    unit = np.eye(len(glmm.parameters))
    rows = {}

    def add(name, place, weights, constant=0.0):
        rows.setdefault(name, []).append((glmm.parameters[place].name, weights, constant))

    for part, name in zip(glmm.parts, ("b_j", "b_j2"), strict=False):
        for place in part.coefficients:
            add(name, place, unit[place] * glmm.parameters[place].unit)
        log_range = part.fields[0].space.parameters[0]
        add("ln_kappa", log_range, -unit[log_range], np.log(8) / 2)
        for field, name in zip(part.fields, ("ln_tau_O", "ln_tau_E"), strict=True):
            add(name, field.log_sd, unit[log_range] - unit[field.log_sd], -np.log(32 * np.pi) / 2)
            for place in field.time.parameters:
                add("ar1_phi", place, unit[place])
        for effect in part.of_kind("intercept"):
            add("re_cov_pars", effect.log_sd, unit[effect.log_sd])
    for place in glmm.parts[0].fields[0].space.parameters[1:]:
        add("ln_H_input", place, unit[place])
    for place, name in zip(glmm.dispersion_places, ("ln_phi", "thetaf"), strict=False):
        add(name, place, unit[place])
    return rows


@pytest.mark.parametrize("name", CASES)
def test_fit_and_index(shared, name):
    model, grid, case, folder = load_case(shared, name)
    fit = model.fit()
    index, expected = fit.index(grid), pd.read_csv(folder / "index.csv")

    assert index.check().ok and fit.max_gradient < 1e-3
    assert (index[["quadrature", "quadrature_log_se", "calibrated_log_se"]] > 0).all(axis=None)
    assert fit.nll == pytest.approx(case["nll"], abs=1e-3)
    assert index["year"].tolist() == expected["year"].tolist()
    for column, tolerance in [("plugin", 1e-3), ("estimate", 1e-3), ("plugin_log_se", 1e-2)]:
        np.testing.assert_allclose(index[column], expected[column], rtol=tolerance)
        print(f"{column} {(index[column] / expected[column] - 1).abs().max():.0e}", end=", ")

    theta, covariance = fit._fitted.estimate.theta.numpy(), fit._fitted.estimate.covariance.numpy()
    ours, errors = on_sdmtmbs_scale(fit), []
    for their_name, theirs in pd.read_csv(folder / "parameters.csv").groupby("name"):
        for (label, weights, constant), row in zip(
            ours[their_name], theirs.itertuples(), strict=True
        ):
            if label != f"{VANISHING.get(name)}_sd":
                assert weights @ theta + constant == pytest.approx(row.estimate, abs=0.01 * row.se)
                errors.append(np.sqrt(weights @ covariance @ weights) / row.se - 1)
    assert np.abs(errors).max() < 0.01
    print(f"errors {np.abs(errors).max():.0e}, objective {abs(fit.nll - case['nll']):.0e}")

    named = [each.message for each in fit.check().findings if each.name == "variance"]
    assert len(named) == (name in VANISHING)
    assert all(f"variance of {VANISHING[name]} " in message for message in named)

    if name == "pcod_delta_gamma":
        posterior = pd.read_csv(folder / "hmc.csv")["posterior_mean"]
        np.testing.assert_allclose(index["quadrature"], posterior, rtol=0.02)
        print(f"quadrature {(index['quadrature'] / posterior - 1).abs().max():.1e}")
        check_distribution(fit.distribution(grid).set_index("quantity"), expected)


def check_distribution(ours, expected):
    for axis in "xy":
        centre = ours.loc[f"centre_{axis}"]
        np.testing.assert_allclose(centre["plugin"], expected[f"cog_{axis}"], atol=0.01)
        np.testing.assert_allclose(centre["plugin_se"], expected[f"cog_{axis}_se"], rtol=0.01)
    area = ours.loc["area_occupied"]
    np.testing.assert_allclose(area["plugin"], expected["area_occupied"], rtol=1e-3)
    np.testing.assert_allclose(
        area["plugin_se"] / area["plugin"], expected["area_occupied_log_se"], rtol=0.01
    )
