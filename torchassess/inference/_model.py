"""A module with the roles of its parameters, the ways to fit it, and the fit as labelled tables."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchassess._arguments import as_count, as_number
from torchassess._errors import FitWarning, InputError, caller_level
from torchassess._progress import shows_progress
from torchassess._wording import listed
from torchassess.inference._arguments import (
    as_declarations,
    as_derive,
    as_module,
    as_random,
    check_search,
    check_values,
)
from torchassess.inference._checks import GRADIENT_TOLERANCE, Check
from torchassess.inference._refinement import refine
from torchassess.inference.hmc._module import RandomEffectsTarget, sample_fit
from torchassess.inference.hmc._posterior import Posterior
from torchassess.inference.hmc._run import Options, Sampler
from torchassess.inference.laplace.module._fitting import solve
from torchassess.inference.laplace.module._importance import (
    ImportanceMarginal,
    antithetic_normals,
    maximise,
)
from torchassess.inference.laplace.module._solution import COLUMNS, Solution
from torchassess.inference.optimize._search import OnStep
from torchassess.inference.optimize._steps import Array
from torchassess.inference.parameters._layout import Parameter, ParameterLayout, Values
from torchassess.inference.problems.module._joint import Derive, Joint, Quantities, Result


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
        joint_of(self)

    @shows_progress("Fitting")
    def fit(
        self,
        *,
        start: Values | None = None,
        tolerance: float = 1e-4,
        max_iterations: int = 200,
        progress: OnStep = None,
    ) -> "Fit":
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
        return Fit(
            self, Solution(*solve(joint_of(self, start), tolerance, max_iterations, progress))
        )

    @shows_progress("Fitting")
    def fit_importance(
        self,
        *,
        start: Values | None = None,
        draws: int = 1000,
        seed: int = 0,
        tolerance: float = 1e-4,
        max_iterations: int = 200,
        progress: OnStep = None,
    ) -> "Fit":
        """Maximise the likelihood, with the random effects integrated out by importance sampling.

        The search starts from the Laplace fit. See `Fit.effective_sample_size` before use.
        """
        check_search(start, tolerance, max_iterations, progress)
        joint = joint_of(self, start)
        normals = _normals(joint, draws, seed)
        laplace, first = solve(joint, 100 * tolerance, max_iterations, progress)
        marginal, second = maximise(laplace, normals, tolerance, progress)
        return Fit(self, Solution(marginal, first + second))

    def at(
        self,
        values: Values | None = None,
        *,
        covariance: pd.DataFrame | ArrayLike | None = None,
        draws: int | None = None,
        seed: int = 0,
    ) -> "Fit":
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
        joint = joint_of(self, values)
        marginal, _ = solve(joint, None)
        if draws is not None:
            normals = _normals(joint, draws, seed)
            marginal = ImportanceMarginal(marginal.problem, marginal.laplace, normals)
        solution = Solution(marginal)
        if covariance is not None:
            solution.stored = _working_covariance(covariance, solution)
        return Fit(self, solution)


class Fit:
    """The result of `Model.fit`, `Model.fit_importance` or `Model.at`.

    Standard errors are computed on first use. A parameter held by a bound has none, and counts
    as known in the others'. If the Hessian is not positive definite they are all NaN.

    Attributes
    ----------
    model : Model
    nll : float
        The objective: the marginal negative log likelihood, priors included.
    max_gradient : float
        The largest size of its gradient on the working scale, but for bounds that hold.
    converged : bool
        Whether that is under 0.001. `check` looks further.
    iterations : int
    """

    def __init__(self, model: Model, solution: Solution) -> None:
        self.model, self._solution, self._joint = model, solution, solution.joint
        self.nll, self.iterations = solution.value, solution.iterations
        self.max_gradient = solution.max_gradient
        self.converged = self.max_gradient < GRADIENT_TOLERANCE

    def __repr__(self) -> str:
        layout = self._joint.layout
        return (
            f"<Fit of {layout.fixed_count} fixed and {layout.random_count} random effects: "
            f"nll {self.nll:.4f}, max gradient {self.max_gradient:.1e}>"
        )

    @property
    def values(self) -> dict[str, Tensor]:
        """Every parameter of the module by name, with the random effects at their mode."""
        values = self._joint.layout.unpack(self._solution.natural)
        return {name: value.clone() for name, value in values.items()}

    @property
    def effective_sample_size(self) -> float | None:
        """That of the draws of an importance-sampled fit; None for any other."""
        marginal = self._solution.marginal
        return marginal.effective_sample_size if isinstance(marginal, ImportanceMarginal) else None

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimated fixed effects, on their natural scales."""
        solution = self._solution
        scale = np.where(solution.free, solution.stretch, np.nan)
        matrix = solution.covariance.numpy(force=True) * np.outer(scale, scale)
        return pd.DataFrame(matrix, index=solution.names, columns=solution.names)

    def summary(self) -> pd.DataFrame:
        """``name``, ``estimate`` and ``se`` of each free fixed effect, on its natural scale."""
        return self._table(self._joint.fixed, np.sqrt(np.diag(self.covariance)))

    def random_effects(self) -> pd.DataFrame:
        """``name``, ``estimate`` (the mode) and ``se``, which counts the fixed effects' error."""
        errors = self._solution.random_variances().sqrt()
        return self._table(self._joint.random, errors.numpy(force=True))

    @shows_progress("Correcting for bias")
    def derived(
        self,
        function: Derive | None = None,
        *,
        correct: bool = True,
        errors: bool | Literal["delta"] = True,
    ) -> pd.DataFrame:
        """Derived quantities, corrected for the bias of plugging in the random effects' mode.

        Parameters
        ----------
        function
            Takes the module and returns a dict of tensors. By default, ``module.derived()``.
        correct
            If false, ``estimate`` and ``se`` repeat the plug-in's.
        errors
            ``"delta"`` gives the plug-in's error for both, which is much quicker where the
            values are many. False gives none.

        Returns
        -------
        DataFrame
            Indexed by ``quantity`` and flat ``element``. ``estimate`` is the mean over the
            random effects, by the epsilon method or by importance sampling, and ``se`` its
            error (Thorson & Kristensen 2016, eq 2f). ``plugin`` is the value at the mode, and
            ``plugin_se`` its error by the generalized delta method.
        """
        if errors not in (True, False, "delta"):
            raise InputError(f"errors must be True, False or 'delta'; got {errors!r}.")
        quantities = Quantities.of(self._joint, function, self._solution.natural)
        table = self._solution.derived(quantities, correct=correct, errors=errors)
        return pd.DataFrame(table.numpy(force=True), quantities.index(), pd.Index(COLUMNS))

    @shows_progress("Refining the correction")
    def refined(self, function: Derive | None = None) -> pd.Series:
        """The mean of each derived value over random effects that are too uncertain for epsilon.

        It is indexed like `derived`, and costs thousands of gradients of the module, in batches.
        A `FitWarning` says when the effects are too far from normal for this as well.
        """
        index = Quantities.of(self._joint, function, self._solution.natural).index()
        target = RandomEffectsTarget(self._solution, as_derive(function, self.model.module))
        means, trusted = refine(target, target.measure, self._solution.marginal.stack.lanes)
        if not trusted:
            message = "The random effects are too far from normal for these means. Sample instead."
            warnings.warn(message, FitWarning, stacklevel=caller_level())
        return pd.Series(means.numpy(force=True), index, name="refined")

    @shows_progress("Finding the covariance")
    def derived_covariance(self, function: Derive | None = None) -> pd.DataFrame:
        """The covariance of the plug-in derived quantities, by the generalized delta method."""
        quantities = Quantities.of(self._joint, function, self._solution.natural)
        matrix = self._solution.derived_covariance(quantities).numpy(force=True)
        return pd.DataFrame(matrix, index=quantities.index(), columns=quantities.index())

    def apply(self, function: Callable[[Any], Result]) -> Result:
        """``function(module)``, with the module's parameters at their estimates."""
        return self._joint.apply(function, self._solution.natural.clone())

    def check(self) -> Check:
        """Look at the gradient, the Hessian, the bounds and the variances, and say what to try."""
        return self._solution.check()

    @shows_progress("Preparing the sampler")
    def sample(
        self,
        function: Derive | None = None,
        *,
        random_only: bool = False,
        **options: Unpack[Options],
    ) -> Posterior:
        """Draw from the posterior by Hamiltonian Monte Carlo, with all chains in one batch.

        Parameters
        ----------
        function
            Gives the derived quantities to record, as in `derived`.
        random_only
            Hold the fixed effects at their estimates. Otherwise all parameters are sampled, and
            one with no prior is uniform between its bounds, on its natural scale.
        chains, draws, warmup : int, default 8, 1000, 300
            Each chain makes `warmup` transitions that tune the sampler, then `draws` to keep.
        seed : int, default 0
        target_acceptance : float, default 0.8
            Nearer to 1, steps are shorter: the run is slower, and diverges less.
        checkpoint : path, optional
            A file for the run, written every `checkpoint_seconds` (15) and when it stops. If
            the file exists the run resumes from it, to the same draws as an unbroken run.
        progress : callable, optional
            Called after each transition with a `SamplingProgress`.
        """
        return sample_fit(self._solution, function, random_only, Sampler(**options))

    def _table(self, part: slice, errors: Array) -> pd.DataFrame:
        names, estimates = self._joint.layout.labels[part], self._solution.natural[part]
        return pd.DataFrame({"name": names, "estimate": estimates.numpy(force=True), "se": errors})


def joint_of(model: Model, values: Values | None = None) -> Joint:
    """Return the model's joint density, with these values in place of its module's."""
    return Joint(
        model.module, ParameterLayout(model.module, model.random, model.parameters, values or {})
    )


def solution_of(fit: Fit) -> Solution:
    """Return the numbers behind a fit."""
    return fit._solution


def _normals(joint: Joint, draws: int, seed: int) -> Tensor:
    if joint.layout.random_count == 0:
        raise InputError("Importance sampling needs random effects. Name them with random=.")
    if as_number("draws", draws) < 2 or as_number("seed", seed) < 0:
        raise InputError("Importance sampling needs 2 or more draws and a seed of 0 or more.")
    draws, seed = as_count("draws", draws), as_count("seed", seed, least=0)
    return joint.layout.tensor(antithetic_normals(draws, joint.layout.random_count, seed))


def _working_covariance(covariance: pd.DataFrame | ArrayLike, solution: Solution) -> Array:
    matrix, names = np.asarray(covariance, dtype=float), solution.names
    if matrix.size == 0 and not names:
        return matrix.reshape(0, 0)
    labels = list(covariance.columns) if isinstance(covariance, pd.DataFrame) else names
    if matrix.shape != (len(names),) * 2 or labels != names:
        raise InputError(
            f"The covariance must have a row and a column for each of {listed(names)}, "
            "in that order. Leave it out to have it computed."
        )
    return matrix / np.outer(solution.stretch, solution.stretch)
