"""A module with the roles of its parameters, and the ways to fit it."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchassess._arguments import as_count, as_number
from torchassess._errors import FitError, InputError
from torchassess.inference._arguments import (
    as_declarations,
    as_module,
    as_random,
    check_search,
    check_values,
)
from torchassess.inference._fit import Fit
from torchassess.inference._importance import ImportanceMarginal, antithetic_normals, maximise
from torchassess.inference._laplace import (
    Expansion,
    LaplaceObjective,
    minimise_section,
    require_expansion,
)
from torchassess.inference._marginal import LaplaceMarginal
from torchassess.inference._optimize import Step, trust_region_newton
from torchassess.inference.parameters._layout import Layout, Parameter, Values
from torchassess.inference.problems.module._joint import Joint, Section, to_numpy

Progress = Callable[[Step], None] | None


class Model:
    """A statistical model, given as a PyTorch module.

    Parameters
    ----------
    module
        Its ``forward()`` takes no arguments and returns the joint negative log density of the
        data and the random effects, from its float64 parameters. An optional ``derived()``
        returns a dict of tensors. Fits run on the module's device and never change it.
    random
        Names of the parameters to integrate out, as in ``module.named_parameters()``.
    parameters
        Bounds, transforms, priors and fixed elements, by name. A parameter that does not
        require a gradient is fixed.
    """

    def __init__(
        self,
        module: torch.nn.Module,
        *,
        random: str | Sequence[str] = (),
        parameters: Mapping[str, Parameter] | None = None,
    ) -> None:
        self.module, self.random = as_module(module), as_random(random)
        self.parameters = as_declarations(parameters)
        self._joint(None)

    def fit(
        self,
        *,
        start: Values | None = None,
        tolerance: float = 1e-4,
        max_iterations: int = 200,
        progress: Progress = None,
    ) -> Fit:
        """Maximise the likelihood, with any random effects integrated out by Laplace's method.

        Parameters
        ----------
        start
            Values, by name, that replace the module's; those of fixed elements too.
        tolerance
            The search ends when every gradient on the working scale is smaller than this.
        progress
            Called after each iteration with its `Step`.
        """
        check_search(start, tolerance, max_iterations, progress)
        joint = self._joint(start)
        expansion, iterations = _search(joint, tolerance, max_iterations, progress)
        return Fit(self, LaplaceMarginal(joint, expansion), iterations)

    def fit_importance(
        self,
        *,
        start: Values | None = None,
        draws: int = 1000,
        seed: int = 0,
        tolerance: float = 1e-4,
        max_iterations: int = 200,
        progress: Progress = None,
    ) -> Fit:
        """Maximise the likelihood, with the random effects integrated out by importance sampling.

        The search starts from the Laplace fit. See `Fit.effective_sample_size` before use.
        """
        check_search(start, tolerance, max_iterations, progress)
        joint = self._joint(start)
        normals = _normals(joint, draws, seed)
        expansion, first = _search(joint, 100 * tolerance, max_iterations, progress)
        hessian = to_numpy(LaplaceMarginal(joint, expansion).hessian())
        marginal = ImportanceMarginal(joint, expansion, normals)
        marginal, second = maximise(marginal, normals, hessian, tolerance, progress)
        return Fit(self, marginal, first + second)

    def at(
        self,
        values: Values | None = None,
        *,
        covariance: pd.DataFrame | ArrayLike | None = None,
        draws: int | None = None,
        seed: int = 0,
    ) -> Fit:
        """The model at given fixed effects, with the random effects moved to their mode.

        Parameters
        ----------
        values
            Values, by name, that replace the module's: a stored `Fit.values`, say.
        covariance
            A stored `Fit.covariance`, which saves computing it again.
        draws, seed
            Give those of an importance-sampled fit to rebuild it.
        """
        check_values(values, "values")
        joint = self._joint(values)
        expansion = require_expansion(joint, _finite_start(joint))
        if draws is None:
            marginal = LaplaceMarginal(joint, expansion)
        else:
            marginal = ImportanceMarginal(joint, expansion, _normals(joint, draws, seed))
        return Fit(self, marginal, 0, covariance)

    def _joint(self, values: Values | None) -> Joint:
        return Joint(self.module, Layout(self.module, self.random, self.parameters, values or {}))


def _normals(joint: Joint, draws: int, seed: int) -> Tensor:
    if joint.layout.random_count == 0:
        raise InputError("Importance sampling needs random effects. Name them with random=.")
    if as_number("draws", draws) < 2 or as_number("seed", seed) < 0:
        raise InputError("Importance sampling needs 2 or more draws and a seed of 0 or more.")
    draws, seed = as_count("draws", draws), as_count("seed", seed, least=0)
    return joint.layout.tensor(antithetic_normals(draws, joint.layout.random_count, seed))


def _finite_start(joint: Joint) -> Tensor:
    point = joint.layout.start()
    value = joint(point)
    if not value.isfinite():
        raise FitError(
            f"The joint negative log density is {value.item()} at the starting values. "
            "Start from values at which the data are possible."
        )
    return point


def _require_within_bounds(joint: Joint) -> None:
    point = joint.layout.start()
    working, natural = to_numpy(point), to_numpy(joint.layout.to_natural(point))
    slack = 1e-12 * (1 + np.abs(working))
    for index in np.flatnonzero((working < joint.lower - slack) | (working > joint.upper + slack)):
        element = joint.layout.elements[index]
        raise InputError(
            f"{element.label} starts at {natural[index]:g}, outside its bounds "
            f"[{element.lower:g}, {element.upper:g}]. Move the start or the bounds."
        )


def _search(
    joint: Joint, tolerance: float, max_iterations: int, progress: Progress
) -> tuple[Expansion, int]:
    """The expansion at the estimate, and the count of iterations."""
    _require_within_bounds(joint)
    point = _finite_start(joint)
    if joint.layout.random_count == 0:
        section = Section(joint, point, joint.fixed)
        minimum = minimise_section(section, section.start, tolerance, max_iterations, progress)
        expansion = require_expansion(joint, section.point(minimum.x))
        return expansion, minimum.iterations
    objective = LaplaceObjective(joint, point)
    minimum = trust_region_newton(
        objective,
        objective.hessian,
        to_numpy(point[joint.fixed]),
        lower=joint.lower[joint.fixed],
        upper=joint.upper[joint.fixed],
        tolerance=tolerance,
        max_iterations=max_iterations,
        progress=progress,
    )
    return objective.latest, minimum.iterations
