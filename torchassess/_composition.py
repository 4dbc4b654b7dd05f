"""The plain value by which a survey's ages or lengths reach an assessment.

With n a year's estimates and S the covariance of their logs, the proportions p = n / Σn have the
covariance JSJ′, where J = diag(p) − pp′. A multinomial sample of size N gives a proportion the
variance p(1 − p) / N, so each category implies an N. Their median is the effective sample size.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchassess._errors import InputError
from torchassess._units import parse_unit
from torchassess._wording import listed, quoted

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Composition:
    """Abundance by year and category, in one stratum and by one estimator.

    Attributes
    ----------
    name
        What the categories are, such as ``"age"``.
    estimate : (years, categories)
    log_covariance : (years, categories, categories)
        Zero in the row and column of an estimate of zero.
    """

    name: str
    categories: tuple[str, ...]
    years: NDArray[Any]
    estimate: Array
    log_covariance: Array
    units: str | None
    estimator: str

    @property
    def proportion(self) -> Array:
        """Of shape (years, categories); NaN in a year with no fish."""
        total = self.estimate.sum(axis=1, keepdims=True)
        return self.estimate / np.where(total > 0, total, np.nan)

    @property
    def covariance(self) -> Array:
        """That of the proportions, of shape (years, categories, categories)."""
        shares = self.proportion
        slopes = shares[:, :, None] * (np.eye(len(self.categories)) - shares[:, None])
        return slopes @ self.log_covariance @ slopes.transpose(0, 2, 1)

    @property
    def sample_size(self) -> Array:
        """For each year; NaN unless it has fish in two categories."""
        shares, variance = self.proportion, self.covariance.diagonal(axis1=1, axis2=2)
        implied = shares * (1 - shares) / np.where(variance > 0, variance, np.nan)
        return pd.DataFrame(implied).median(axis=1).to_numpy()

    @property
    def is_binned(self) -> bool:
        """Whether each category has a number, as ages and lengths do."""
        return lower_edges(self.categories) is not None

    def pooled(self, categories: Sequence[str], members: NDArray[np.bool_]) -> "Composition":
        """Return sums of the categories: `members` (new, old) says which each new one holds."""
        estimate = self.estimate @ members.T
        shares = members * self.estimate[:, None] / np.where(estimate > 0, estimate, 1)[:, :, None]
        covariance = shares @ self.log_covariance @ shares.transpose(0, 2, 1)
        return replace(
            self, categories=tuple(categories), estimate=estimate, log_covariance=covariance
        )

    def bins(self, kind: str | None) -> tuple[str, Array]:
        """Return ``"ages"`` or ``"lengths"``, and the lower edges; refuse what is neither."""
        edges = lower_edges(self.categories)
        if edges is None or (np.diff(edges) <= 0).any():
            raise InputError(
                f"The categories, {listed(map(quoted, self.categories))}, are not ages or lengths. "
                "Name each by its lower edge, such as 3, 10+ or 20-25."
            )
        if self.units is not None:
            unit = parse_unit(self.units, kinds=("mass", "numbers", "density"))
            if (unit.amount or unit).kind != "numbers":
                raise InputError(
                    f"The categories are in {unit.label}, but a composition is of numbers of fish. "
                    "Fit numbers, and declare them so (--catch-units numbers)."
                )
        words = " ".join([self.name, *self.categories]).lower()
        named = [each for each, word in _KINDS.items() if re.search(word, words)]
        kind = named[0] if kind is None and len(named) == 1 else kind
        if not isinstance(kind, str) or kind not in _KINDS:
            raise InputError(
                f"Say whether {quoted(self.name)} holds 'ages' or 'lengths' (kind=, or "
                "--composition-kind)."
            )
        return kind, edges


_KINDS = {"ages": r"(?<![a-z])age", "lengths": r"(?<![a-z])len|length|size"}


def lower_edges(labels: Sequence[str]) -> Array | None:
    """The first number in each label, if each has one and no two have the same."""
    found = [re.search(r"[0-9]+(?:\.[0-9]+)?", label) for label in labels]
    edges = [float(each[0]) for each in found if each]
    return np.array(edges) if len(set(edges)) == len(labels) else None
