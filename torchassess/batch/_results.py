"""The outcome of a batch: a fit, or the reason for none, for each member."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, overload

import numpy as np
import pandas as pd

from torchassess._errors import FitError

_Fit = TypeVar("_Fit")


class Fits(Sequence[_Fit | FitError]):
    """The members' fits, in the order given.

    A member is an ordinary fit, which may have failed its checks, or else the `FitError` that its
    single fit would have raised.
    """

    def __init__(self, members: Sequence[_Fit | FitError]) -> None:
        self._members: list[Any] = list(members)

    def __len__(self) -> int:
        return len(self._members)

    @overload
    def __getitem__(self, index: int) -> _Fit | FitError: ...
    @overload
    def __getitem__(self, index: slice) -> "Fits[_Fit]": ...
    def __getitem__(self, index: int | slice) -> Any:
        return Fits(self._members[index]) if isinstance(index, slice) else self._members[index]

    def __repr__(self) -> str:
        return f"<{len(self)} fits, of which {self.table['converged'].sum()} converged>"

    @property
    def table(self) -> pd.DataFrame:
        """``member``, ``converged``, ``nll``, ``max_gradient`` and ``message``, a row each."""
        rows = [(member, *_outcome(fit)) for member, fit in enumerate(self._members)]
        return pd.DataFrame(rows, columns=["member", "converged", "nll", "max_gradient", "message"])

    def collect(self, function: Callable[[_Fit], pd.DataFrame]) -> pd.DataFrame:
        """Join a table from each fit, with its ``member`` and ``converged`` in front."""
        tables = [
            function(fit).assign(member=member, converged=fit.converged)
            for member, fit in enumerate(self._members)
            if not isinstance(fit, FitError)
        ]
        front = ["member", "converged"]
        joined = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=front)
        return joined[front + [name for name in joined if name not in front]]

    def summary(self) -> pd.DataFrame:
        """Every fit's parameters, in one table."""
        return self.collect(lambda fit: fit.summary())  # type: ignore[attr-defined]


def _outcome(fit: Any) -> tuple[bool, float, float, str]:
    if isinstance(fit, FitError):
        return False, np.nan, np.nan, str(fit)
    messages = [each.message for each in fit.check().findings if each.severity != "note"]
    return fit.converged, fit.nll, fit.max_gradient, " ".join(messages)
