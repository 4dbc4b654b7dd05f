"""The random effects of each part: their parameters, their priors and their places in u."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from spatial import finite_elements
from torchassess.index._calendar import Years
from torchassess.index._data import Array, Geometry, Survey
from torchassess.index.formula._matrices import Matrices, RandomBlock
from torchassess.index.model._slopes import Correlated
from torchassess.index.model._specification import MaternPrior, Part
from torchassess.inference import (
    SMALLEST_LOG_SD,
    Autoregressive,
    Effect,
    Elements,
    Exchangeable,
    FixedEffect,
    Layout,
    Log,
    Logit,
    Matern,
    MaternOperator,
    SpacePrecision,
    TimeProcess,
    WalkInTime,
)

Kind = Literal["spatial", "spatiotemporal", "varying", "year", "smooth", "intercept", "slope"]

_MANY_GROUPS = 400
_SPOT = 0.01
"""Hauls are in one spot if they lie within this share of the survey's extent."""


@dataclass(frozen=True, eq=False)
class Planned:
    """An effect that has its parameters but not yet its places.

    Attributes
    ----------
    sites : (size, 3) or None
        Each element's position and time step, for many groups that each lie in one spot.
    """

    name: str
    kind: Kind
    steps: int
    time: TimeProcess
    space: SpacePrecision
    log_sd: int
    sites: Array | None = None


@dataclass(frozen=True)
class Penalty:
    """A prior on the natural scale of the parameter at `place`.

    Attributes
    ----------
    density : theta (..., parameters) -> (...)
        Its negative log density.
    precision
        For a coefficient, the density's curvature in its working value.
    """

    place: int
    density: Callable[[Tensor], Tensor]
    precision: float | None = None


class Planner:
    """Plans the effects of one part after another, appending to `parameters` as it goes."""

    def __init__(
        self,
        parameters: list[FixedEffect],
        geometry: Geometry | None,
        years: Years,
        survey: Survey,
        extent: float,
        device: torch.device,
    ) -> None:
        self._parameters, self._extent, self._survey = parameters, extent, survey
        self._haul_steps = np.searchsorted(years, survey.years)
        self._years = torch.as_tensor(survey.calendar.steps(years), device=device)
        self._operator = None if geometry is None else MaternOperator(_elements(geometry), device)
        # With no two survey years adjacent, the objective is flat in ρ at zero.
        gap = min(np.diff(survey.calendar.steps(np.unique(survey.years))), default=1)
        self._first_correlation = 0.0 if gap == 1 else 1.5 + math.log(max(gap / 3, 1))

    def add(self, parameter: FixedEffect) -> int:
        """Append a parameter, and return its place."""
        self._parameters.append(parameter)
        return len(self._parameters) - 1

    def anisotropy(self, prefix: str) -> tuple[int, ...]:
        """Add the two parameters of an anisotropy matrix."""
        return tuple(
            self.add(FixedEffect(f"{prefix}anisotropy_{name}", None, 0.0, -limit, limit))
            for name, limit in (("log_stretch", 6.0), ("shear", 50.0))
        )

    def plan(
        self, prefix: str, part: Part, matrices: Matrices, anisotropy: tuple[int, ...]
    ) -> tuple[list[Planned], list[Penalty]]:
        """Return a part's effects, in the order of `Kind`."""
        planned, penalties = self._fields(prefix, part, anisotropy)
        if varying := [block for block in matrices.random if block.kind == "varying"]:
            shares_range = planned and (part.spatial != "off" or not part.separate_ranges)
            name = prefix + "spatial_" * part.separate_ranges
            space = planned[0].space if shares_range else self._matern(name, anisotropy)
            for block in varying:
                unit = 1 / block.sizes[0][1]
                planned.append(self._effect(prefix + block.name, "varying", None, space, 0.4, unit))
        if part.year_effect != "off":
            name = f"{prefix}year"
            planned.append(self._effect(name, "year", part.year_effect, Exchangeable(1), 0.5))
        yearly = self.yearly_groups(matrices)
        others = [block for block in matrices.random if block.kind != "varying"]
        for block in sorted(others, key=lambda block: block.name not in yearly):
            effect = self._of_block(prefix, block, block.name in yearly)
            planned.append(
                replace(effect, sites=None if effect.kind == "year" else self._sites(block, part))
            )
        return planned, penalties

    def yearly_groups(self, matrices: Matrices) -> list[str]:
        """Name the random intercepts and slopes whose groups are the years: the index has them."""
        grouped = [block for block in matrices.random if block.codes is not None]
        return [block.name for block in grouped if self._survey.names_years(block.codes)]

    def _of_block(self, prefix: str, block: RandomBlock, is_yearly: bool) -> Planned:
        if block.kind == "smooth":
            space = Exchangeable(block.matrix.shape[1])
            return self._effect(prefix + block.name, "smooth", None, space, 1.0)
        if block.kind == "slope":
            return self._slopes(f"{prefix}({block.name})", block, is_yearly)
        name = f"{prefix}(1 | {block.name})"
        if is_yearly:
            return self._effect(name, "year", "iid", Exchangeable(1), 0.3)
        return self._effect(name, "intercept", None, Exchangeable(len(block.labels)), 0.3)

    def _sites(self, block: RandomBlock, part: Part) -> Array | None:
        """Groups such as single hauls touch so little of a field that they are sparse too."""
        if block.codes is None or len(block.labels) < _MANY_GROUPS:
            return None
        steps = self._haul_steps * (part.spatiotemporal != "off")
        hauls = np.column_stack([self._survey.points, steps])
        sites = np.tile(hauls[0], (len(block.labels), 1))
        sites[block.codes] = hauls
        apart = np.abs(hauls - sites[block.codes])
        if apart[:, :2].max() > _SPOT * self._extent or apart[:, 2].any():
            return None
        return sites.repeat(1 if block.columns is None else block.columns.shape[1], axis=0)

    def _slopes(self, name: str, block: RandomBlock, is_yearly: bool) -> Planned:
        """The groups are independent steps, each with a few correlated coefficients."""
        columns = [column for column, _ in block.sizes]
        labels = [f"{name}[{column}]" for column in columns] if len(columns) > 1 else [name]
        log_sds = tuple(
            self._log_sd(label, 0.3, 1 / size)
            for label, (_, size) in zip(labels, block.sizes, strict=True)
        )
        correlations = []
        for first, second in combinations(columns, 2):
            label = f"{name}[{first}, {second}]_{'partial_' * (first != columns[0])}correlation"
            correlations.append(self.add(FixedEffect(label, Logit(-1.0, 1.0), 0.0, -9.0, 9.0)))
        space = Correlated(log_sds, tuple(correlations)) if correlations else Exchangeable(1)
        steps = len(self._years if is_yearly else block.labels)
        kind: Kind = "year" if is_yearly else "slope"
        return Planned(name, kind, steps, TimeProcess(steps), space, log_sds[0])

    def _log_sd(self, name: str, start: float, unit: float) -> int:
        bounds = SMALLEST_LOG_SD, 9.0
        return self.add(FixedEffect(f"{name}_sd", Log(), math.log(start), *bounds, unit))

    def _fields(
        self, prefix: str, part: Part, anisotropy: tuple[int, ...]
    ) -> tuple[list[Planned], list[Penalty]]:
        planned: list[Planned] = []
        penalties: list[Penalty] = []
        kinds: tuple[Kind, ...] = ("spatial", "spatiotemporal")
        for kind in (kind for kind in kinds if getattr(part, kind) != "off"):
            if part.separate_ranges or not planned:
                space = self._matern(prefix + f"{kind}_" * part.separate_ranges, anisotropy)
            in_time = None if kind == "spatial" else str(part.spatiotemporal)
            planned.append(self._effect(prefix + kind, kind, in_time, space, 1.0))
            if prior := getattr(part, f"{kind}_prior"):
                penalties.append(_sd_penalty(prior, planned[-1].log_sd))
                if all(penalty.place != space.parameters[0] for penalty in penalties):
                    penalties.append(_range_penalty(prior, space.parameters[0]))
        return planned, penalties

    def _matern(self, prefix: str, anisotropy: tuple[int, ...]) -> Matern:
        assert self._operator is not None
        start, lower, upper = (math.log(self._extent * share) for share in (0.12, 1e-4, 30))
        log_range = self.add(FixedEffect(f"{prefix}range", Log(), start, lower, upper))
        return Matern(self._operator, log_range, anisotropy)

    def _effect(
        self,
        name: str,
        kind: Kind,
        in_time: str | None,
        space: SpacePrecision,
        start: float,
        unit: float = 1.0,
    ) -> Planned:
        log_sd = self._log_sd(name, start / 2 if in_time == "rw" else start, unit)
        steps = 1 if in_time is None else len(self._years)
        time = WalkInTime(self._years) if in_time == "rw" else TimeProcess(steps)
        if in_time == "ar1":
            rho = FixedEffect(f"{name}_rho", Logit(-1.0, 1.0), self._first_correlation, -9.0, 9.0)
            time = Autoregressive(self._years, self.add(rho))
        return Planned(name, kind, steps, time, space, log_sd)


def place_effects(
    planned: Sequence[Planned], vertices: Array
) -> tuple[list[Effect], Layout, Array]:
    """Number the effects of one latent model; also return its local variables' coordinates.

    The yearly fields, or failing them the lasting ones, are the sparse, local variables. If all
    of them are independent between years, each year is a copy. Groups with sites are local as
    well; since they differ from year to year, there are then no copies.
    """
    local = [each for each in planned if each.kind == "spatiotemporal"]
    local = local or [each for each in planned if each.kind in ("spatial", "varying")]
    local += [each for each in planned if each.sites is not None]
    is_whole = any(each.time.coupled or each.sites is not None for each in local)
    copies = 1 if is_whole or not local else local[0].steps
    sizes = [each.steps * each.space.size for each in planned]
    local_size = sum(each.steps * each.space.size for each in local) // copies
    layout = Layout(copies, local_size, sum(sizes) - copies * local_size)

    effects, coordinates = [], [np.empty((0, 3))]
    next_local, next_shared = 0, copies * local_size
    for each, size in zip(planned, sizes, strict=True):
        if each in local:
            index = next_local + np.arange(size // copies) + local_size * np.arange(copies)[:, None]
            next_local += size // copies
            if each.sites is not None:
                coordinates.append(each.sites)
            for step in range(each.steps // copies if each.sites is None else 0):
                coordinates.append(np.column_stack([vertices, np.full(len(vertices), step)]))
        else:
            index = next_shared + np.arange(size)
            next_shared += size
        shaped = index.reshape(each.steps, each.space.size)
        effects.append(Effect(each.name, shaped, each.time, each.space, each.log_sd))
    return effects, layout, np.vstack(coordinates)


def _elements(geometry: Geometry) -> Elements:
    """Finite elements, with Bakka's barrier: land has a shorter range, and noise to match."""
    mesh, damping = geometry.mesh, geometry.range_share**2
    damped = finite_elements(mesh, mass_weights=damping, stiffness_weights=damping)
    edges = np.array([mesh.triangles.ravel(), np.roll(mesh.triangles, 1, axis=1).ravel()])
    mass = finite_elements(mesh).mass
    return Elements(mesh.vertices, edges, mass, damped.mass, (damped.xx, damped.xy, damped.yy))


def _sd_penalty(prior: MaternPrior, place: int) -> Penalty:
    """The standard deviation is exponential."""
    rate = -math.log(prior.tail) / prior.sd_below
    return Penalty(place, lambda theta: rate * theta[..., place].exp() - math.log(rate))


def _range_penalty(prior: MaternPrior, place: int) -> Penalty:
    """The range's reciprocal is exponential."""
    rate = -math.log(prior.tail) * prior.range_above
    return Penalty(
        place,
        lambda theta: rate * torch.exp(-theta[..., place]) + 2 * theta[..., place] - math.log(rate),
    )
