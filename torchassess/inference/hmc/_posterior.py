"""Draws from a posterior, with their summaries and checks."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from torchassess._errors import InputError
from torchassess._results import Result, higher, named_plots
from torchassess._wording import listed
from torchassess.inference._checks import Check, Severity, report
from torchassess.inference.hmc._checkpoint import Arrays
from torchassess.inference.hmc._diagnostics import bulk_size, monte_carlo_error, r_hat, tail_size
from torchassess.inference.optimize._steps import Array

_R_HAT, _HOPELESS_R_HAT = 1.01, 1.05
_SIZE, _HOPELESS_SIZE = 400, 100
_HOPELESS_DIVERGENCES = 0.01
#: The findings that follow from the draws alone.
DRAW_CHECKS = ("draws", "r_hat", "ess", "acceptance", "divergences")


class Posterior(Result):
    """The result of ``fit.sample()``.

    Attributes
    ----------
    draws : dict of arrays (chains, draws, elements)
        The sampled parameters, on their natural scales, and the derived quantities.
    labels : dict of lists
        The name of each element, as in the tables.
    stats : dict of arrays (chains, draws)
        The sampler's statistics, under ArviZ's names.
    """

    _plots = named_plots("traces", "convergence", "posterior")

    def __init__(
        self,
        draws: Arrays,
        stats: Arrays,
        labels: Mapping[str, Sequence[str]],
        estimates: Callable[[], pd.DataFrame],
        findings: Check,
    ) -> None:
        self.draws, self.stats = draws, stats
        self.labels = {name: list(elements) for name, elements in labels.items()}
        self._estimates, self._findings = estimates, findings

    def __repr__(self) -> str:
        chains, draws = self.stats["lp"].shape
        return f"<Posterior: {chains} chains of {draws} draws, {self.divergences} divergent>"

    @property
    def divergences(self) -> int:
        """The number of kept transitions that diverged."""
        return int(self.stats["diverging"].sum())

    def summary(self) -> pd.DataFrame:
        """A row for each element of each quantity.

        ``mc_se`` is the Monte Carlo error of ``mean``; ``lower`` and ``upper`` hold 95% of the
        draws; ``r_hat``, ``ess_bulk`` and ``ess_tail`` are NaN for a value that never changes.
        """
        return self._summary.copy()

    def compare(self) -> pd.DataFrame:
        """The fit's fast estimates of each derived quantity, beside its posterior mean."""
        sampled = self._summary[["name", "mean", "mc_se"]].rename(columns={"mean": "hmc"})
        return self._fast.merge(sampled, on="name")

    def check(self) -> Check:
        """Whether the chains agree, are long enough and never diverged, in plain words."""
        table = pd.concat([self._summary, _summarise(self.stats["lp"][..., None], ["log density"])])
        return (
            self._findings
            + _check_finite(table)
            + _check_agreement(table)
            + _check_size(table)
            + _check_transitions(self.stats)
        )

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the draws and their tables, which `torchassess.load_posterior` opens."""
        higher("io", "save_posterior")(self, folder)

    def __getstate__(self) -> dict[str, Any]:
        """The fast estimates as a table, or the reason for none, in place of the fit."""
        try:
            return vars(self) | {"_estimates": self._fast.copy}
        except InputError as error:
            return vars(self) | {"_estimates": partial(_refuse, str(error))}

    def to_arviz(self) -> Any:
        """The draws and statistics for ArviZ, which the ``mcmc`` extra installs."""
        try:
            import arviz
        except ImportError as error:
            raise InputError("This needs ArviZ: pip install 'torchassess[mcmc]'.") from error
        variables, dims, coords = {}, {}, {}
        for name, labels in self.labels.items():
            key = name.replace("/", "_")  # NetCDF reads a slash as a group.
            variables[key] = self.draws[name][..., 0] if labels == [name] else self.draws[name]
            if labels != [name]:
                dims[key] = [f"{key}_element"]
                coords[f"{key}_element"] = [_subscript(name, label) for label in labels]
        groups: dict[str, Any] = {"posterior": variables, "sample_stats": self.stats}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, dims=dims, coords=coords)
        return arviz.from_dict(groups, dims=dims, coords=coords)

    @cached_property
    def _fast(self) -> pd.DataFrame:
        return self._estimates()

    @cached_property
    def _summary(self) -> pd.DataFrame:
        tables = {name: _summarise(self.draws[name], names) for name, names in self.labels.items()}
        table = pd.concat(tables, names=["quantity"])
        return table.reset_index(level="quantity").reset_index(drop=True)


def _refuse(message: str) -> pd.DataFrame:
    raise InputError(message)


def _subscript(name: str, label: str) -> str:
    return label[len(name) + 1 : -1] if label.startswith(f"{name}[") else label


def _summarise(draws: Array, names: Sequence[str]) -> pd.DataFrame:
    with np.errstate(invalid="ignore", over="ignore"):
        mean, sd = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1), ddof=1)
        lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=(0, 1))
    columns = {"name": names, "mean": mean, "mc_se": 0 * sd, "sd": sd}
    columns |= {"lower": lower, "median": median, "upper": upper}
    table = pd.DataFrame(columns | dict.fromkeys(["r_hat", "ess_bulk", "ess_tail"], np.nan))
    varying = np.flatnonzero(sd > 1e-10 * np.abs(mean))
    measures = (monte_carlo_error, r_hat, bulk_size, tail_size)
    for start in range(0, len(varying), 100):
        rows = varying[start : start + 100]
        found = np.column_stack([measure(draws[..., rows]) for measure in measures])
        table.loc[rows, ["mc_se", "r_hat", "ess_bulk", "ess_tail"]] = found
    return table


def _check_finite(table: pd.DataFrame) -> Check:
    names = table.loc[~np.isfinite(table["sd"]), "name"]
    if names.empty:
        return Check()
    return report(
        "draws",
        "failure",
        f"Some draws of {listed(names)} are not finite.",
        "Give priors or bounds to the parameters behind them.",
    )


def _check_agreement(table: pd.DataFrame) -> Check:
    worst = table.dropna(subset="r_hat").sort_values("r_hat", ascending=False)
    if worst.empty:
        return Check()
    largest = worst["r_hat"].iloc[0]
    meaning = (
        f"R-hat compares the chains with each other, and is 1 when they agree. Its largest value "
        f"is {largest:.3f}"
    )
    if largest < _R_HAT:
        return report("r_hat", "note", f"{meaning}, under the limit of {_R_HAT}.")
    return report(
        "r_hat",
        "warning" if largest < _HOPELESS_R_HAT else "failure",
        f"{meaning}; it should be under {_R_HAT}, and is not for "
        f"{listed(worst.loc[worst['r_hat'] >= _R_HAT, 'name'])}.",
        "Take more draws. If it stays high, give those parameters priors or fix them.",
    )


def _check_size(table: pd.DataFrame) -> Check:
    table = table.assign(size=table[["ess_bulk", "ess_tail"]].min(axis=1))
    worst = table.dropna(subset="size").sort_values("size")
    if worst.empty:
        return Check()
    least = worst["size"].iloc[0]
    meaning = (
        "The effective sample size is the number of independent draws that would tell as much. "
        f"Its least value is {least:.0f}"
    )
    if least >= _SIZE:
        return report("ess", "note", f"{meaning}, and {_SIZE} is enough.")
    return report(
        "ess",
        "warning" if least >= _HOPELESS_SIZE else "failure",
        f"{meaning}; it should be {_SIZE} or more, and is not for "
        f"{listed(worst.loc[worst['size'] < _SIZE, 'name'])}.",
        f"Take about {np.ceil(1.5 * _SIZE / least):.0f} times as many draws.",
    )


def _check_transitions(stats: Arrays) -> Check:
    diverging = stats["diverging"]
    if stats["acceptance_rate"].mean(axis=1).min() < 0.05:
        message = "A chain is stuck: it refused nearly every move."
        return report("acceptance", "failure", message, "Give the run a longer warm-up.")
    if not diverging.any():
        return report("divergences", "note", "No transition diverged.")
    severity: Severity = "warning" if diverging.mean() < _HOPELESS_DIVERGENCES else "failure"
    return report(
        "divergences",
        severity,
        f"{diverging.sum()} of {diverging.size} transitions diverged: they met a part of the "
        "posterior too sharply curved for the step size, which the draws may therefore miss.",
        "Raise the target acceptance to 0.95 or 0.99, or give tighter priors.",
    )


def check_start(fit: Check) -> Check:
    """Warn if the fit, on which the whitening and the fast estimates rest, failed its checks."""
    if fit.ok:
        return Check()
    return report(
        "fit",
        "warning",
        "The fit that the chains started from failed its checks.",
        "Mend what its check reports, and sample again.",
    )


def check_propriety(unbounded: Sequence[str], spreads: Sequence[str]) -> Check:
    """Flag the parameters, and above all the `spreads`, that have a flat prior without end."""
    findings = Check()
    if spreads:
        findings += report(
            "improper",
            "warning",
            f"The posterior may be improper: the scale given by {listed(spreads)} has a flat "
            "prior without end, and the likelihood of a scale often levels off.",
            "Give it a prior, or both bounds.",
        )
    if unbounded:
        findings += report(
            "improper",
            "note",
            f"No prior or pair of bounds is declared for {listed(unbounded)}. The posterior is "
            "proper only if the data, or the model's own penalties, confine them.",
        )
    return findings
