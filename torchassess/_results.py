"""The verbs that every result has: `plot` and `to_csv`.

Drawing and writing are the work of higher layers than some results are. So these, and
`Posterior.save`, find that layer when they are called. Nothing else may reach upward.
"""

import inspect
import os
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from torchassess._errors import InputError
from torchassess._wording import listed, quoted

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def higher(package: str, name: str) -> Any:
    """A function of a higher layer."""
    return getattr(import_module(f"torchassess.{package}"), name)


class Result:
    """Gives a class `plot` and `to_csv`, from its `_plots` and `_main_table`."""

    #: By what a user may ask for, the rest of a function's name after ``plot_``, and its arguments.
    _plots: ClassVar[Mapping[str, tuple[str, ...]]]

    def plot(self, what: str | None = None, **options: Any) -> "Figure":
        """Draw the main chart, or the one named, by its function in `torchassess.report`."""
        what = next(iter(self._plots)) if what is None else what
        if not isinstance(what, str) or what not in self._plots:
            raise InputError(
                f"There is no plot {quoted(what)}. Choose {listed(self._plots, most=30)}."
            )
        name, *arguments = self._plots[what]
        draw = higher("report", f"plot_{name}")
        try:
            inspect.signature(draw).bind(self, *arguments, **options)
        except TypeError as error:
            raise InputError(f"The plot {quoted(what)}: {error}. See plot_{name}.") from None
        return draw(self, *arguments, **options)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the main table: an index, a stock's time series, or else the `summary`."""
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"path must be the name of a file; got {quoted(path)}.")
        table = self._main_table()
        try:
            higher("io", "write_csv")(table, Path(path).expanduser())
        except OSError as error:
            raise InputError(f"{path} could not be written: {error.strerror or error}.") from error

    def _main_table(self) -> "pd.DataFrame":
        return self.summary()  # type: ignore[attr-defined]


def named_plots(*names: str) -> dict[str, tuple[str, ...]]:
    """Plots that are asked for by their own names."""
    return {name: (name,) for name in names}


def series_plots(*names: str) -> dict[str, tuple[str, ...]]:
    """Plots of a stock's time series."""
    return {name: ("timeseries", name) for name in names}
