"""What can be done with a stock before it is fitted, whichever kind of model it has."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self

from torchassess._abundance import AbundanceIndex
from torchassess._errors import InputError
from torchassess._wording import listed
from torchassess.assessment import explained
from torchassess.io import AnyModel, ModelFile, file_sha256, output_folder, write_model_file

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
        """
        inputs = dict(self._content.inputs)
        if isinstance(index, str | os.PathLike):
            from torchassess.io import read_index

            folder = Path(index).expanduser()
            index = read_index(folder, stratum)
            inputs[f"{folder.resolve().name}/arrays.npz"] = file_sha256(folder / "arrays.npz")
        elif not isinstance(index, AbundanceIndex) and hasattr(index, "series"):
            if not index.check().ok:
                raise InputError(f"The index should not be used. {index.check()}")
            index = index.series(stratum=stratum)
        elif stratum != "total":
            raise InputError("This index is one series already, so it has no strata to choose.")
        if not isinstance(index, AbundanceIndex):
            raise InputError(
                "An index is the result of fit.index(...), or the folder it is saved in."
            )
        with explained("The index"):
            model, notes = self._feed(
                self.model, fleet, index, absolute=absolute, q_prior=q_prior, years=years
            )
        return type(self)(ModelFile(model, self._content.settings, (*self.notes, *notes), inputs))

    def write(self, folder: PathLike, *, name: str = "stock.toml") -> Path:
        """Write the model file and its tables, and return the model file's path."""
        if Path(name).name != name or not name.endswith(".toml"):
            raise InputError("The name of a model file ends in .toml, and holds no folder.")
        with output_folder(folder, kind="model") as staging:
            write_model_file(self._content, staging / name)
        return Path(folder).expanduser() / name
