"""The further features against sdmTMB on real surveys, asked for in the command line's words."""

import json

import numpy as np
import pandas as pd
import pytest

import torchassess as ta
from torchassess.cli._index_options import parse_priors, parse_values

CASES = [
    "pollock_cold_pool",
    "dogfish_gengamma",
    "dogfish_poisson_link_gengamma",
    "canary_mixture",
    "yelloweye_censored",
    "yelloweye_censored_open",
    "yelloweye_binomial",
    "pcod_weights",
    "pcod_priors",
    "pcod_by_smooth",
    "mackerel_cyclic",
    "dogfish_smooth_2d",
]
# Each of sdmTMB's parameters: the end of its name here, and the map to sdmTMB's scale.
DISPERSION = {
    "gengamma_Q": ("Q", lambda q: q, lambda q: 1),
    "logit_p_extreme": ("extreme_share", lambda p: np.log(p / (1 - p)), lambda p: 1 / p / (1 - p)),
    "log_ratio_mix": ("extreme_excess", np.log, np.reciprocal),
}


def load_feature_case(shared, name):
    folder = shared / "reference" / "index-features" / name
    case = json.loads((folder / "fit.json").read_text())
    surveys = shared / "data" / "surveys"
    hauls = pd.read_csv(surveys / f"{case['survey']}_hauls.csv")
    if (folder / "columns.csv").exists():
        hauls = hauls.join(pd.read_csv(folder / "columns.csv"))
    grid = pd.read_csv(surveys / f"{case['survey']}_grid.csv")[:: case["grid_step"]]
    words = {}
    for flag, value in zip(case["options"][::2], case["options"][1::2], strict=True):
        words.setdefault(flag[2:].replace("-", "_"), []).append(value)
    at, priors = parse_values(words.pop("at", None)), parse_priors(words.pop("prior", None))
    model = ta.IndexModel(
        case["formula"],
        hauls[hauls["year"] >= case["first_year"]],
        **{key: case[key] for key in ("effort", "family", "spatiotemporal", "anisotropy")},
        **{key: value for key, (value,) in words.items()},
        covariates=next(folder.glob("covariates.csv"), None),
        priors=priors,
        mesh=folder,
    )
    return model, grid.assign(area_km2=grid["area_km2"] * case["grid_step"]), at, case, folder


@pytest.mark.parametrize("name", CASES)
def test_fit_and_index(shared, name):
    model, grid, at, case, folder = load_feature_case(shared, name)
    fit = model.fit()
    index, expected = fit.index(grid, at=at), pd.read_csv(folder / "index.csv")

    assert index.check().ok
    assert fit.nll == pytest.approx(case["nll"], abs=1e-3)
    assert index["year"].tolist() == expected["year"].tolist()
    for column, tolerance in [("plugin", 1e-3), ("estimate", 1e-3), ("plugin_log_se", 1e-2)]:
        np.testing.assert_allclose(index[column], expected[column], rtol=tolerance)
        print(f"{column} {(index[column] / expected[column] - 1).abs().max():.0e}", end=", ")

    ours, theirs = fit.summary().set_index("name"), pd.read_csv(folder / "parameters.csv")
    coefficients = ours[ours.index.str.contains(r"(?:factor\(year\)\d+|depth_scaled(?:\^2\))?)$")]
    pairs = [(coefficients.to_numpy(), theirs[theirs["name"].isin(["b_j", "b_j2"])])]
    for their_name, (end, scaled, slope) in DISPERSION.items():
        for value, se in ours[ours.index.str.endswith(f".{end}")].to_numpy():
            pairs.append(
                ([[scaled(value), se * slope(value)]], theirs[theirs["name"] == their_name])
            )
    found, wanted = np.vstack([p[0] for p in pairs]), pd.concat([p[1] for p in pairs])
    assert (np.abs(found[:, 0] - wanted["estimate"]) < 0.01 * wanted["se"]).all()
    np.testing.assert_allclose(found[:, 1], wanted["se"], rtol=0.01)
    errors = np.abs(found[:, 1] / wanted["se"] - 1).max()
    print(f"errors {errors:.0e}, objective {abs(fit.nll - case['nll']):.0e}")

    smooths = ours.loc[ours.index.str.contains(r"\bs\(.*_sd$"), "estimate"]
    np.testing.assert_allclose(smooths, np.ravel(case.get("smooth_rms_sd", [])), rtol=2e-3)
    varying = [part["sigma_Z"] for part in case["variance_parameters"] if "sigma_Z" in part]
    np.testing.assert_allclose(ours.filter(like="varying", axis=0)["estimate"], varying, rtol=5e-3)
