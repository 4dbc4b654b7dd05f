"""Features that the reference cases lack, against objectives measured with sdmTMB 1.1.0.

All use the Pacific cod hauls up to 2007, on the mesh of `pcod_ar1_gaps`. Each comment gives the
arguments to `sdmTMB()` that are spelled differently there.
"""

import pandas as pd
import pytest

import torchassess as ta

YEARS = "0 + factor(year)"
SPATIAL_ONLY = {"spatiotemporal": "off"}
PRIOR = ta.MaternPrior(range_above=10, sd_below=2)

CASES = {
    # extra_time = 2006
    "random walk": ("density ~ depth_scaled", "tweedie", {"spatiotemporal": "rw"}, 2929.681926),
    "smooth": (f"density ~ {YEARS} + s(depth)", "tweedie", SPATIAL_ONLY, 2842.785482),
    # family = delta_lognormal(type = "poisson-link"), offset = log(swept)
    "poisson link with effort": (
        f"density ~ {YEARS}",
        "poisson_link_lognormal",
        {"effort": "swept", **SPATIAL_ONLY},
        2841.819799,
    ),
    # share_range = FALSE
    "separate ranges": (
        f"count ~ {YEARS}",
        "poisson",
        {"parts": ta.Part(separate_ranges=True)},
        1314.915273,
    ),
    # matern_s and matern_st = pc_matern(range_gt = 10, sigma_lt = 2)
    "priors": (
        f"density ~ {YEARS}",
        "tweedie",
        {"parts": ta.Part(spatial_prior=PRIOR, spatiotemporal_prior=PRIOR)},
        2936.716174,
    ),
    # time_varying = ~1, time_varying_type = "ar1", extra_time = 2006
    "ar1 year effect": (
        "density ~ 1",
        "tweedie",
        {"parts": ta.Part(year_effect="ar1"), **SPATIAL_ONLY},
        2967.917496,
    ),
    "polynomial and anisotropy": (
        "count ~ factor(year) + poly(log(depth), 2)",
        "nbinom2",
        {"anisotropy": True, **SPATIAL_ONLY},
        837.528179,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_objective_is_sdmtmbs(shared, case):
    formula, family, options, objective = CASES[case]
    hauls = pd.read_csv(shared / "data" / "surveys" / "pcod_hauls.csv").query("year <= 2007")
    hauls = hauls.assign(count=(hauls["density"] / 50).round(), swept=hauls["depth"] / 100)
    mesh = shared / "reference" / "index" / "pcod_ar1_gaps"
    fit = ta.IndexModel(formula, hauls, family=family, mesh=mesh, **options).fit()
    assert fit.nll == pytest.approx(objective, abs=1e-5)
