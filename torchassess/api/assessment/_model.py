"""The stock assessment that users build and fit."""

import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from torchassess._arguments import as_instance, as_path, as_progress, as_switch, refuse_argument
from torchassess._device import resolve_device
from torchassess._errors import FitError, FitWarning, InputError, caller_level
from torchassess._progress import shows_progress
from torchassess.api.assessment._any_stock import AnyStock, PathLike, simulation_seed
from torchassess.api.assessment._fit import AssessmentFit
from torchassess.api.assessment._record import StockRecord, checked_record, reopened_record
from torchassess.api.assessment._series import chosen_composition
from torchassess.api.state_space._fit import StateSpaceFit
from torchassess.api.state_space._model import StateSpaceAssessment, reopened_state_space
from torchassess.assessment import (
    Context,
    Device,
    Fleet,
    Method,
    ReferenceBasis,
    Settings,
    StateSpaceModel,
    StockModel,
    check_levels,
    check_sense,
    edit,
    explained,
    feed,
    feed_compositions,
    require_possible,
    simulate,
)
from torchassess.inference import Check
from torchassess.io import (
    ModelFile,
    read_assessment_fit,
    read_model_file,
    validate_document,
)

if TYPE_CHECKING:
    from torchassess.api.categories._result import CategoryIndex

MethodLike = str | Method | Mapping[str, Any]


class Assessment(AnyStock[StockModel]):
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
    forecast, reporting
        Dicts of the settings of a model file's tables of these names.
    """

    _feed = staticmethod(feed)

    def __init__(
        self,
        model: StockModel | Mapping[str, Any] | ModelFile,
        *,
        method: MethodLike | None = None,
        reference_points: ReferenceBasis | Mapping[str, Any] | None = None,
        forecast: Mapping[str, Any] | None = None,
        reporting: Mapping[str, Any] | None = None,
    ) -> None:
        if isinstance(model, StateSpaceModel):
            raise InputError("Give a state-space model to StateSpaceAssessment.")
        if isinstance(model, ModelFile):
            self._content = model
        elif isinstance(model, StockModel | Mapping):
            given = {"method": method, "reference_points": reference_points}
            given |= {"forecast": forecast, "reporting": reporting}
            document = dict(model) | {k: value for k, value in given.items() if value is not None}
            self._content = validate_document(document, "The model", Path())
            require_possible(self.model, "The model")
        else:
            raise InputError(
                "Give a StockModel or a dict. To read a file, use Assessment.from_file."
            )
        self._content.settings.require_fit_to(self.model)

    @classmethod
    def from_file(cls, path: PathLike, *, use_estimates: bool = False) -> Any:
        """Read a TOML model file, a Stock Synthesis 3.30 folder or a SAM folder.

        A state-space model, as SAM's is, gives a `StateSpaceAssessment`.

        Parameters
        ----------
        use_estimates
            Take a Stock Synthesis model's values from its ``.par`` file, not its control file.
        """
        path = as_path("path", path)
        folder = path.parent if path.name.casefold() in ("starter.ss", "model.cfg") else path
        if folder.is_dir():
            from torchassess.io import is_sam_folder, read_sam, read_stock_synthesis

            if path.name.casefold() != "starter.ss" and is_sam_folder(folder):
                return StateSpaceAssessment(read_sam(folder))
            if (found := sorted(folder.glob("*.toml"))) and not any(folder.glob("*.[sS][sS]")):
                raise InputError(f"{folder} is a folder. Name the model file: {found[0]}.")
            content = read_stock_synthesis(folder, use_estimates=use_estimates)
        else:
            content = read_model_file(path)
        if isinstance(content.model, StateSpaceModel):
            return StateSpaceAssessment(content)
        require_possible(content.model, path.name)
        return cls(content)

    def check(self) -> Check:
        """What looks like a slip in the model or its data, before any fit. A fit repeats these."""
        return check_levels(self.model, self._content.doubts) + check_sense(self.model)

    def with_compositions(
        self,
        fleet: str,
        index: "CategoryIndex | PathLike",
        *,
        kind: str | None = None,
        stratum: str = "total",
        years: Iterable[int] | None = None,
        estimator: str | None = None,
    ) -> "Assessment":
        """Give a fleet a survey's proportions at age or length, with their effective sample sizes.

        They replace the fleet's present ones, whose likelihood and ageing error are kept.

        Parameters
        ----------
        index
            The result of `CategoryFit.index`, or the folder it was saved in.
        kind : {"ages", "lengths"}, optional
            By default, what the category's name says.
        stratum, years, estimator
            As for `with_index`.
        """
        as_instance("fleet", fleet, str, "a fleet's name")
        composition, inputs = chosen_composition(index, stratum, estimator or "epsilon")
        with explained("The compositions"):
            model, notes = feed_compositions(self.model, fleet, composition, kind=kind, years=years)
        content = self._content
        return Assessment(
            replace(
                content, model=model, notes=(*self.notes, *notes), inputs=content.inputs | inputs
            )
        )

    def edit(self, changes: Mapping[str, Any]) -> "Assessment":
        """Change settings by their dotted names, as in ``{"recruitment.curve.steepness": 0.8}``."""
        if not isinstance(changes, Mapping) or not all(isinstance(key, str) for key in changes):
            refuse_argument("changes", "a dict of values by their dotted names", changes)
        with explained("The changed model"):
            model = edit(self.model, changes)
        require_possible(model, "The changed model")
        before = self.model.fleets
        doubts = {
            name: doubt
            for name, doubt in self._content.doubts.items()
            if name in model.fleets
            and _index_values(model.fleets[name]) == _index_values(before[name])
        }
        settings = self._content.settings
        if {"recruitment", "recruitment.sigma", "recruitment.sigma.fixed"} & set(changes):
            settings = settings.model_copy(update={"provisional_sigma": False})
        if any("deviations.sd" in name for name in changes):
            settings = settings.model_copy(update={"provisional_sds": False})
        notes = self.notes
        try:
            if settings.forecast is not None:
                settings.forecast.require_fit_to(model)
        except InputError as error:
            settings = settings.model_copy(update={"forecast": None})
            notes += (f"After these changes the model's forecast is not run. {error}",)
        return type(self)(ModelFile(model, settings, notes, self._content.inputs, doubts))

    def simulate(self, *, seed: int | None, deviations: bool = True) -> "Assessment":
        """Draw new data at the model's values, and unless told not to, new deviations first.

        A `seed` of None takes a new one, which `notes` gives.
        """
        seed = simulation_seed(seed)
        with explained("The simulated stock"):
            model = simulate(self.model, seed=seed, deviations=as_switch("deviations", deviations))
        return type(self)(
            ModelFile(model, self._content.settings, (f"Simulated with seed {seed}.",))
        )

    @shows_progress("Fitting")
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
        context = Context(resolve_device(device), as_progress(progress))
        with explained("The model, as this method needs it,"), self._with_hints():
            estimate = content.settings.method.fit(content.model, context)
        fit = as_fit(checked_record(estimate, content, context.device, started, fitted=True))
        if not fit.check().ok:
            warnings.warn(str(fit.check()), FitWarning, stacklevel=caller_level())
        return fit

    @shows_progress("Evaluating")
    def evaluate(
        self, method: MethodLike | None = None, *, device: str | torch.device | None = None
    ) -> AssessmentFit:
        """The results at the given values, with no fit and so no errors.

        Deviations that the method integrates out are moved to their mode.
        """
        started, content = time.perf_counter(), stock_content(self, method)
        context = Context(resolve_device(device))
        with explained("The model, as this method needs it,"), self._with_hints():
            estimate = content.settings.method.evaluate(content.model, context)
        return as_fit(checked_record(estimate, content, context.device, started, fitted=False))

    @contextmanager
    def _with_hints(self) -> Iterator[None]:
        """Where there is no result at all, a slip in the inputs may well be why."""
        try:
            yield
        except FitError as error:
            if not (hints := self.check().findings):
                raise
            raise FitError("\n".join(map(str, [error, *hints]))) from error


def _index_values(fleet: Fleet) -> tuple[float, ...]:
    return () if fleet.index is None else fleet.index.data.value


def stock_content(stock: AnyStock, method: MethodLike | None = None) -> ModelFile:
    """What an assessment holds, with this method. Naming its own method keeps its options."""
    content = stock._content
    settings = content.settings
    if method is not None and method != settings.method.kind:
        with explained("The method", {"method": method}):
            settings = Settings.model_validate(dict(settings) | {"method": method})
    provisional = {"estimate_sigma": settings.provisional_sigma}
    provisional["estimate_sds"] = settings.provisional_sds
    for option, is_provisional in provisional.items():
        if is_provisional and getattr(settings.method, option, 0) is None:
            freed = settings.method.model_copy(update={option: True})
            settings = settings.model_copy(update={"method": freed})
    return replace(content, settings=settings)


def as_fit(record: StockRecord) -> AssessmentFit:
    """A record as the object that users hold."""
    return AssessmentFit(record, Assessment)


def load_stock_fit(folder: Path, device: Device) -> AssessmentFit | StateSpaceFit:
    """Open a saved assessment."""
    stored = read_assessment_fit(folder)
    if isinstance(stored.content.model, StateSpaceModel):
        return reopened_state_space(stored, folder, device)
    return as_fit(reopened_record(stored, folder, device))
