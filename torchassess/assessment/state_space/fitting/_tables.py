"""A state-space fit's states and residuals as tables."""

from typing import Any

import numpy as np
import pandas as pd

from torchassess.assessment.fitting._estimate import Context
from torchassess.assessment.fitting._one_step import one_step_residuals
from torchassess.assessment.state_space.fitting._estimate import StateSpaceEstimate
from torchassess.assessment.state_space.population._module import StateSpace
from torchassess.assessment.state_space.population._partial import OneStep
from torchassess.inference import Model


def state_table(estimate: StateSpaceEstimate, *, errors: bool) -> pd.DataFrame:
    """N and F at their mode, a row for each year and age, with the errors of their logarithms."""
    model, module = estimate.model, estimate.module
    assert model.states is not None
    sizes = [module.log_n.numel(), module.log_f.numel()]
    found = (
        estimate.fit.random_effects()["se"].to_numpy() if errors else np.full(sum(sizes), np.nan)
    )
    of_n, of_f, _ = np.split(found, np.cumsum(sizes))
    of_f = of_f.reshape(module.log_f.shape) @ module.dynamics.f_at_age.numpy(force=True)
    year, age = np.meshgrid(model.years, model.ages, indexing="ij")
    columns: dict[str, Any] = {
        "year": year,
        "age": age,
        "numbers": model.states.numbers,
        "numbers_log_se": of_n,
    }
    columns |= {"f": model.states.f, "f_log_se": np.where(of_f > 0, of_f, np.nan)}
    return pd.DataFrame({name: np.ravel(column) for name, column in columns.items()})


def state_space_residuals(estimate: StateSpaceEstimate) -> pd.DataFrame:
    """Each observation by year, fleet and age, and its standardized error from the mode."""

    def read(module: StateSpace) -> list[np.ndarray]:
        expected = module.expected()
        log_sd = module.observer.log_sd(module.parameter_vector(), expected)
        return [expected.numpy(force=True), log_sd.exp().numpy(force=True)]

    rows, (expected, sd) = estimate.module.design.rows, estimate.apply(read)
    shared = np.zeros(len(rows))
    shared[rows["shared_sd"] > 0] = estimate.module.design.shared_covariance.diagonal()
    sd = np.sqrt(sd**2 + shared * rows["shared_sd"] ** 2)
    is_catch = [estimate.model.fleets[name].kind == "catch" for name in rows["fleet"]]
    table = pd.DataFrame(
        {
            "component": np.where(is_catch, "catch", "survey"),
            "fleet": rows["fleet"],
            "year": rows["year"],
            "age": rows["age"].astype("Int64"),
            "observed": np.exp(rows["log_value"]),
            "expected": np.exp(expected),
            "sd": sd,
            "residual": (rows["log_value"] - expected) / sd,
        }
    )
    return table.sort_values("year", kind="stable").dropna(subset="observed", ignore_index=True)


def one_step_table(estimate: StateSpaceEstimate, context: Context) -> pd.DataFrame:
    """The same observations, each with its standardized error given all those before it."""
    whole = StateSpace(estimate.model).to(context.device)
    years, values = (whole.design.rows[name].to_numpy() for name in ("year", "log_value"))
    order = np.argsort(years, kind="stable")
    rank, observed = np.argsort(order), order[~np.isnan(values[order])]

    def conditional(count: int) -> Model:
        row = observed[max(count - 1, 0)]
        return OneStep(whole, (rank <= rank[row]) & (count > 0), years[row], row).marginal()

    found = one_step_residuals(conditional, len(observed), context.progress)
    return state_space_residuals(estimate).drop(columns=["expected", "sd"]).assign(residual=found)
