"""The stock assessment that users build and fit."""

import os
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from torchassess._abundance import AbundanceIndex
from torchassess._device import resolve_device
from torchassess._errors import FitWarning, InputError
from torchassess._wording import listed
from torchassess.api.assessment._fit import AssessmentFit
from torchassess.api.assessment._record import StockRecord, checked_record, read_record
from torchassess.assessment import (
    Context,
    Device,
    Method,
    ReferenceBasis,
    Settings,
    StockModel,
    edit,
    explained,
    feed,
    simulate,
)
from torchassess.io import (
    ModelFile,
    file_sha256,
    output_folder,
    read_model_file,
    validate_document,
    write_model_file,
)

if TYPE_CHECKING:
    from torchassess.api.index._result import Index

PathLike = str | os.PathLike[str]
MethodLike = str | Method | Mapping[str, Any]


class Assessment:
    """A stock's model and data, ready to fit. Its methods return new objects and change none.

    Parameters
    ----------
    model
        A `torchassess.assessment.StockModel`, or nested dicts laid out like a model file, in
        which a table may also be a data frame.
    method
        The method that `fit` uses unless it is given one; by default Laplace.
    reference_points
        A `torchassess.assessment.ReferenceBasis`, or a dict of its settings.
    """

    def __init__(
        self,
        model: StockModel | Mapping[str, Any] | ModelFile,
        *,
        method: MethodLike | None = None,
        reference_points: ReferenceBasis | Mapping[str, Any] | None = None,
    ) -> None:
        if isinstance(model, ModelFile):
            self._content = model
        elif isinstance(model, StockModel | Mapping):
            given = {"method": method, "reference_points": reference_points}
            document = dict(model) | {k: value for k, value in given.items() if value is not None}
            self._content = validate_document(document, "The model", Path())
        else:
            raise InputError(
                "Give a StockModel or a dict. To read a file, use Assessment.from_file."
            )
        self._content.settings.reference_points.require_fit_to(self.model)

    @classmethod
    def from_file(cls, path: PathLike, *, use_estimates: bool = False) -> "Assessment":
        """Read a TOML model file, or a Stock Synthesis 3.30 folder.

        Parameters
        ----------
        use_estimates
            Take a Stock Synthesis model's values from its ``.par`` file, not its control file.
        """
        path = Path(path).expanduser()
        folder = path.parent if path.name.casefold() == "starter.ss" else path
        if folder.is_dir():
            from torchassess.io import read_stock_synthesis

            if (found := sorted(folder.glob("*.toml"))) and not any(folder.glob("*.[sS][sS]")):
                raise InputError(f"{folder} is a folder. Name the model file: {found[0]}.")
            return cls(read_stock_synthesis(folder, use_estimates=use_estimates))
        return cls(read_model_file(path))

    def __repr__(self) -> str:
        model = self.model
        return (
            f"<Assessment of {model.name}: {model.first_year}–{model.last_year}, ages "
            f"{model.first_age}–{model.last_age}, fleets {listed(list(model.fleets))}>"
        )

    @property
    def model(self) -> StockModel:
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
    ) -> "Assessment":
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
            model, notes = feed(
                self.model, fleet, index, absolute=absolute, q_prior=q_prior, years=years
            )
        return type(self)(ModelFile(model, self._content.settings, (*self.notes, *notes), inputs))

    def edit(self, changes: Mapping[str, Any]) -> "Assessment":
        """Change settings by their dotted names, as in ``{"recruitment.curve.steepness": 0.8}``."""
        with explained("The changed model"):
            model = edit(self.model, changes)
        settings = self._content.settings
        if {"recruitment", "recruitment.sigma", "recruitment.sigma.fixed"} & set(changes):
            settings = settings.model_copy(update={"provisional_sigma": False})
        return type(self)(replace(self._content, model=model, settings=settings))

    def simulate(self, *, seed: int, deviations: bool = True) -> "Assessment":
        """Draw new data at the model's values, and unless told not to, new deviations first."""
        model = simulate(self.model, seed=seed, deviations=deviations)
        return type(self)(
            ModelFile(model, self._content.settings, (f"Simulated with seed {seed}.",))
        )

    def write(self, folder: PathLike, *, name: str = "stock.toml") -> Path:
        """Write the model file and its tables, and return the model file's path."""
        if Path(name).name != name or not name.endswith(".toml"):
            raise InputError("The name of a model file ends in .toml, and holds no folder.")
        with output_folder(folder, kind="model") as staging:
            write_model_file(self._content, staging / name)
        return Path(folder).expanduser() / name

    def fit(
        self,
        method: MethodLike | None = None,
        *,
        device: str | torch.device | None = None,
        progress: Callable[[str], None] | None = None,
    ) -> AssessmentFit:
        """Fit the model. A fit that fails its checks is returned with a `FitWarning`.

        Parameters
        ----------
        method
            "laplace", "penalized", "full" or "importance", or one of the objects in
            `torchassess.assessment` that carry their options. By default, the model file's.
        progress
            Called with a line of text after each step.
        """
        started, content = time.perf_counter(), stock_content(self, method)
        context = Context(resolve_device(device), progress)
        with explained("The model, as this method needs it,"):
            estimate = content.settings.method.fit(content.model, context)
        fit = as_fit(checked_record(estimate, content, context.device, started, fitted=True))
        if not fit.check().ok:
            warnings.warn(str(fit.check()), FitWarning, stacklevel=2)
        return fit

    def evaluate(
        self, method: MethodLike | None = None, *, device: str | torch.device | None = None
    ) -> AssessmentFit:
        """The results at the given values, with no fit and so no errors.

        Deviations that the method integrates out are moved to their mode.
        """
        started, content = time.perf_counter(), stock_content(self, method)
        context = Context(resolve_device(device))
        with explained("The model, as this method needs it,"):
            estimate = content.settings.method.evaluate(content.model, context)
        return as_fit(checked_record(estimate, content, context.device, started, fitted=False))


def stock_content(stock: Assessment, method: MethodLike | None = None) -> ModelFile:
    """What an assessment holds, with this method. Naming its own method keeps its options."""
    content = stock._content
    settings = content.settings
    if method is not None and method != settings.method.kind:
        with explained("The method", {"method": method}):
            settings = Settings.model_validate(dict(settings) | {"method": method})
    if settings.provisional_sigma and getattr(settings.method, "estimate_sigma", 0) is None:
        freed = settings.method.model_copy(update={"estimate_sigma": True})
        settings = settings.model_copy(update={"method": freed})
    return replace(content, settings=settings)


def as_fit(record: StockRecord) -> AssessmentFit:
    """A record as the object that users hold."""
    return AssessmentFit(record, Assessment)


def load_stock_fit(folder: Path, device: Device) -> AssessmentFit:
    """Open a saved assessment."""
    return as_fit(read_record(folder, device))
