"""The model of a survey's catches by category, as users build it."""

import inspect
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

import spatial
from torchassess._arguments import as_column, as_progress, as_switch
from torchassess._errors import FitError, FitWarning, InputError, caller_level
from torchassess._progress import shows_progress
from torchassess._wording import listed, quoted, suggest
from torchassess.api.categories._findings import about, merged
from torchassess.api.categories._fit import CategoryFit
from torchassess.api.categories._sharing import shared_names
from torchassess.api.index._fit import IndexFit
from torchassess.api.index._fitting import checked_fit, in_words
from torchassess.api.index._many import fit_setups
from torchassess.api.index._model import IndexModel, formulas_response, model_setup
from torchassess.api.index._setup import Setup, warn_of
from torchassess.index import Array, FittedGLMM, Part, parse_formula
from torchassess.inference import Member, fit_tied, report
from torchassess.io import (
    Categories,
    CategoryCatches,
    TableSource,
    choose_columns,
    open_grid,
    read_catches,
    read_table,
)

_Progress = Callable[[str], None] | None


class CategoryModel:
    """An `IndexModel` of each age, length class or species, on one mesh.

    Parameters
    ----------
    formula : str
        That of each category, which gets its own coefficients and fields. With a wide table, the
        response is only a name.
    hauls : DataFrame or path
        Long, with a row for each haul and category; or wide, with a column for each category.
    category : str or list of str
        A long table's column of categories. For a wide one, its columns, or what they start with:
        ``"age"`` finds ``age_1``, ``age_2`` and so on.
    shared : str or list of str, optional
        The parameters that are common to all categories; by default none. Give names as in
        `IndexFit.summary`, words in them such as ``"range"`` and ``"rho"``, or the groups
        ``"fields"``, ``"dispersion"`` and ``"all"``, which is all but the coefficients.
    plus_group : float, optional
        The age or length from which on catches are added up.
    **options
        As for `IndexModel`.

    Attributes
    ----------
    categories : tuple of str
        Their labels, in order. One that no haul caught has no model, and an abundance of zero.
    """

    def __init__(
        self,
        formula: str,
        hauls: TableSource,
        *,
        category: str | Sequence[str],
        shared: str | Iterable[str] | None = None,
        plus_group: float | None = None,
        **options: Any,
    ) -> None:
        known = inspect.signature(IndexModel).parameters
        for name in (name for name in options if name not in known):
            raise InputError(f"There is no argument {quoted(name)}.{suggest(name, known)}")
        if options.get("grid") is not None:
            options["grid"] = open_grid(options["grid"])
        catches, response = _read(formula, hauls, category, plus_group, options)
        self._name, self.categories = catches.name, catches.labels
        # Anything but zeros is the model's to judge, so that a bad value is not taken for absence.
        is_zero = np.nan_to_num(catches.catch, nan=0 if options.get("drop_invalid") else 1) == 0
        caught = np.flatnonzero(~is_zero.all(axis=0)).tolist()
        if not caught:
            raise InputError("No haul caught any category, so there is no index.")
        models: dict[int, IndexModel] = {}
        for number in sorted(caught, key=lambda n: np.isnan(catches.catch[:, n]).sum()):
            quietly = warnings.catch_warnings(action="ignore", category=FitWarning)  # Merged below.
            with about(self._name, self.categories[number]), quietly:
                model = models[number] = IndexModel(
                    formula, catches.of(number, response), **options
                )
            if model.mesh is not None:
                options |= {"mesh": model.mesh, "knots": None, "knots_on": "grid"}
        self._mesh = model.mesh
        self._setups = {self.categories[n]: model_setup(models[n]) for n in caught}
        self._shared = shared_names(shared, [setup.glmm for setup in self._setups.values()])
        self._check = catches.check
        if absent := [label for label in self.categories if label not in self._setups]:
            message = f"No haul caught {self._name} {listed(absent, most=30)}: abundance is zero."
            self._check += report("empty categories", "warning", message)
        own = merged(self._name, {label: setup.check for label, setup in self._setups.items()})
        warn_of(self._check + own, stacklevel=caller_level())

    @property
    def mesh(self) -> "spatial.Mesh | None":
        """The mesh, in km; None if the model has no field."""
        return self._mesh

    @shows_progress("Fitting")
    def fit(self, *, progress: _Progress = None) -> CategoryFit:
        """Estimate the parameters and their errors, and warn if the checks fail.

        Parameters
        ----------
        progress : callable, optional
            Given a line of text now and then; `print` will do.
        """
        started, progress = time.perf_counter(), as_progress(progress)
        fits, loadings = (self._tied if self._shared else self._apart)(progress)
        record = Categories(
            self._name,
            self.categories,
            loadings,
            tuple(self._shared),
            merged(self._name, {label: fit.check() for label, fit in fits.items()}) + self._check,
            max(fit.max_gradient for fit in fits.values()),
            time.perf_counter() - started,
        )
        if not record.check.ok:
            warnings.warn(str(record.check), FitWarning, stacklevel=caller_level())
        return CategoryFit(record, fits)

    def __repr__(self) -> str:
        glmm = next(iter(self._setups.values())).glmm
        mesh = f", {len(self.mesh.vertices):,} vertices" if self.mesh else ""
        return (
            f"<CategoryModel {glmm.specification.family_name}: {len(self.categories)} categories, "
            f"{len(glmm.survey.catch):,} hauls, {len(glmm.years)} years{mesh}>"
        )

    def _apart(self, progress: _Progress) -> tuple[dict[str, IndexFit], dict[str, Array]]:
        setups = list(self._setups.values())
        starts = [
            torch.tensor(
                [p.start for p in glmm.parameters], dtype=torch.float64, device=glmm.device
            )
            for glmm in (setup.glmm for setup in setups)
        ]
        fits, loadings = {}, {}
        found = fit_setups(setups, starts, None, progress)
        for label, start, fit in zip(self._setups, starts, found, strict=True):
            if isinstance(fit, FitError):
                with about(self._name, label):
                    raise fit
            fits[label], loadings[label] = fit, np.zeros((len(start), 0))
        return fits, loadings

    def _tied(self, progress: _Progress) -> tuple[dict[str, IndexFit], dict[str, Array]]:
        started, members = time.perf_counter(), []
        for glmm in (setup.glmm for setup in self._setups.values()):
            ties = {at: p.name for at, p in enumerate(glmm.parameters) if p.name in self._shared}
            members.append(Member(glmm.models, glmm.parameters, ties))
        with in_words(progress) as reporter:
            found = fit_tied(members, reporter)
        fits, loadings = {}, {}
        for (label, setup), (estimate, own) in zip(self._setups.items(), found, strict=True):
            fits[label] = checked_fit(setup, FittedGLMM(setup.glmm, estimate), started)
            loadings[label] = own.numpy(force=True)
        return fits, loadings


def first_setup(model: CategoryModel) -> Setup:
    """What one category's model is built of, on which a grid can be tried before the fit."""
    return next(iter(model._setups.values()))


def _read(
    formula: str,
    hauls: TableSource,
    category: str | Sequence[str],
    plus_group: float | None,
    options: Mapping[str, Any],
) -> tuple[CategoryCatches, str]:
    """The catches by category, and the name of the response."""
    parts = options.get("parts")
    parts = parts if isinstance(parts, Sequence) else [parts]
    texts = [formula, *(p.formula for p in parts if isinstance(p, Part) and p.formula)]
    formulas, table = [parse_formula(text) for text in texts], read_table(hauls, role="hauls")
    response = formulas_response(formulas)
    variables = [found for f in formulas for name in f.variables if (found := table.find(name))]
    if isinstance(category, str) and table.find(category) in variables:
        raise InputError(
            f"Leave {quoted(category)} out of the formula: each category has its own coefficients "
            "already, so 'catch ~ 0 + factor(year)' gives one for each year and category."
        )
    tables = [each for each in (table, options.get("grid")) if each is not None]
    position, _ = choose_columns(tables, options.get("xy"), options.get("lonlat"))
    site = [as_column("time", options.get("time", "year")), *position]
    named = [key for key in ("effort", "trials", "record_type") if options.get(key) is not None]
    details = [*variables, *(as_column(key, options[key]) for key in named)]
    drop = as_switch("drop_invalid", options.get("drop_invalid", False))
    catches = read_catches(table, category, response, site, details, drop=drop)
    catches = catches if plus_group is None else catches.with_plus_group(plus_group)
    if options.get("upper") is not None and not catches.is_own.all():
        raise InputError(
            "Censored counts need a bound for each catch. Give a long table with a row for every "
            "haul and category, and no plus group."
        )
    return catches, response
