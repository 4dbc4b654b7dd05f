"""What can be done with a stock before it is fitted, whichever kind of model it has."""

import os
import secrets
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self

from torchassess._abundance import AbundanceIndex
from torchassess._arguments import as_count, as_instance, as_path, as_switch
from torchassess._errors import FitWarning, InputError, caller_level
from torchassess._wording import listed
from torchassess.api.assessment._series import chosen_series
from torchassess.assessment import check_levels, explained
from torchassess.io import AnyModel, ModelFile, output_folder, write_model_file

if TYPE_CHECKING:
    from torchassess.api.index._result import Index

PathLike = str | os.PathLike[str]


class AnyStock(Generic[AnyModel]):
    """The verbs that `Assessment` and `StateSpaceAssessment` share."""

    #: Gives the model with an index as a fleet's, and notes on how that was taken.
    _feed: ClassVar[Callable[..., tuple[Any, list[str]]]]

    def __init__(self, content: ModelFile[AnyModel]) -> None:
        self._content: ModelFile[AnyModel] = content

    def __repr__(self) -> str:
        model = self.model
        return (
            f"<Assessment of {model.name}: {model.first_year}–{model.last_year}, ages "
            f"{model.first_age}–{model.last_age}, fleets {listed(list(model.fleets))}>"
        )

    @property
    def model(self) -> AnyModel:
        """The structure, parameters and data."""
        return self._content.model

    @property
    def notes(self) -> tuple[str, ...]:
        """What was adjusted, converted or left out in reading the inputs."""
        return self._content.notes

    def with_index(
        self,
        fleet: str,
        index: "Index | AbundanceIndex | PathLike",
        *,
        absolute: bool | None = None,
        q_prior: tuple[float, float] | None = None,
        stratum: str = "total",
        years: Iterable[int] | None = None,
        estimator: str | None = None,
    ) -> Self:
        """Give a fleet a survey's index, with its units and its covariance between years.

        Parameters
        ----------
        index
            The result of `IndexFit.index`, one series of it, or the folder it was saved in.
        absolute
            True fixes catchability q at 1, and false estimates it. By default q stays as the
            fleet's present index has it, or is estimated if there is none.
        q_prior
            The median of a lognormal prior on q, and the SD of its logarithm.
        years
            The years to use, by default all.
        estimator
            "epsilon", the default, or "calibrated", which has the design-based level and an error
            of that level which all years share; or "quadrature" or "plugin". A `FitWarning` says
            when an index whose level is in doubt is taken as absolute.
        """
        as_instance("fleet", fleet, str, "a fleet's name")
        absolute = None if absolute is None else as_switch("absolute", absolute)
        series, inputs = chosen_series(index, stratum, estimator)
        notes: list[str]
        with explained("The index"):
            model, notes = self._feed(
                self.model, fleet, series, absolute=absolute, q_prior=q_prior, years=years
            )
        content: ModelFile = self._content
        doubt = {fleet: series.level_warning} if series.level_warning else {}
        for finding in check_levels(model, doubt).findings:
            warnings.warn(str(finding), FitWarning, stacklevel=caller_level())
        doubts = {name: text for name, text in content.doubts.items() if name != fleet} | doubt
        every_note, inputs = (*content.notes, *notes), content.inputs | inputs
        return type(self)(ModelFile(model, content.settings, every_note, inputs, doubts))

    def write(self, folder: PathLike, *, name: str = "stock.toml") -> Path:
        """Write the model file and its tables, and return the model file's path."""
        if not isinstance(name, str) or Path(name).name != name or not name.endswith(".toml"):
            raise InputError("The name of a model file ends in .toml, and holds no folder.")
        with output_folder(as_path("folder", folder), kind="model") as staging:
            write_model_file(self._content, staging / name)
        return Path(folder).expanduser() / name


def simulation_seed(seed: int | None) -> int:
    """The seed given, or else a new one."""
    return secrets.randbits(31) if seed is None else as_count("seed", seed, least=0) % 2**64
