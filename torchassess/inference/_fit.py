"""A fitted model: estimates, errors, derived quantities and checks, as labelled tables."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchassess._errors import FitWarning, InputError
from torchassess._wording import listed
from torchassess.inference._checks import (
    GRADIENT_TOLERANCE,
    Check,
    check_bounds,
    check_gradient,
    check_hessian,
    check_variances,
)
from torchassess.inference._derivatives import gradient
from torchassess.inference._epsilon import directional_derivatives
from torchassess.inference._importance import ImportanceMarginal
from torchassess.inference._marginal import LaplaceMarginal
from torchassess.inference._optimize import Array, blocked
from torchassess.inference.problems.module._joint import Derive, Quantities, Result, to_numpy

if TYPE_CHECKING:
    from torchassess.inference._model import Model
    from torchassess.inference.hmc._posterior import Posterior
    from torchassess.inference.hmc._run import Options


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

    def __init__(
        self,
        model: "Model",
        marginal: LaplaceMarginal,
        iterations: int,
        covariance: pd.DataFrame | ArrayLike | None = None,
    ) -> None:
        self.model, self.iterations, self.nll = model, iterations, marginal.value
        self._marginal, self._joint, self._expansion = marginal, marginal.joint, marginal.expansion
        joint, point = self._joint, marginal.expansion.point
        with torch.enable_grad():
            source = point.clone().requires_grad_()
            natural = joint.layout.to_natural(source)
            self._stretch = to_numpy(gradient(natural, source)[joint.fixed])
        self._natural = natural.detach()
        self._names = joint.layout.labels[joint.fixed]
        slope, working = to_numpy(marginal.gradient), to_numpy(point[joint.fixed])
        slack = 1e-12 * (1 + np.abs(working))  # A stored value comes back through its transform.
        lower, upper = joint.lower[joint.fixed] + slack, joint.upper[joint.fixed] - slack
        self._free = ~blocked(working, slope, lower, upper)
        self._gradient = np.where(self._free, slope, 0.0)
        self.max_gradient = float(np.abs(self._gradient).max(initial=0.0))
        self.converged = self.max_gradient < GRADIENT_TOLERANCE
        self._stored = None if covariance is None else self._validated(covariance)

    def __repr__(self) -> str:
        layout = self._joint.layout
        return (
            f"<Fit of {layout.fixed_count} fixed and {layout.random_count} random effects: "
            f"nll {self.nll:.4f}, max gradient {self.max_gradient:.1e}>"
        )

    @property
    def values(self) -> dict[str, Tensor]:
        """Every parameter of the module by name, with the random effects at their mode."""
        return {name: v.clone() for name, v in self._joint.layout.unpack(self._natural).items()}

    @property
    def effective_sample_size(self) -> float | None:
        """That of the draws of an importance-sampled fit; None for any other."""
        if isinstance(self._marginal, ImportanceMarginal):
            return self._marginal.effective_sample_size
        return None

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimated fixed effects, on their natural scales."""
        matrix = to_numpy(self._covariance) * np.outer(self._stretch, self._stretch)
        matrix = np.where(np.outer(self._free, self._free), matrix, np.nan)
        return pd.DataFrame(matrix, index=self._names, columns=self._names)

    def summary(self) -> pd.DataFrame:
        """``name``, ``estimate`` and ``se`` of each free fixed effect, on its natural scale."""
        return self._table(self._joint.fixed, np.sqrt(np.diag(self.covariance)))

    def random_effects(self) -> pd.DataFrame:
        """``name``, ``estimate`` (the mode) and ``se``, which counts the fixed effects' error."""
        axes, tangents = self._expansion.axes, self._expansion.tangents
        variance = axes.square().sum(0) + self._fixed_share(tangents.T)
        return self._table(self._joint.random, to_numpy(variance[self._joint.random].sqrt()))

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
            random effects are many. False gives none.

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
        quantities = Quantities(self._joint, function, self._expansion.point)
        estimate = plugin = quantities(self._expansion.point)
        variance = plugin_variance = torch.full_like(plugin, torch.nan)
        if errors:
            random, fixed = self._jacobians(quantities)
            variance = plugin_variance = random.square().sum(1) + self._fixed_share(fixed)
        if correct and self._joint.layout.random_count:
            estimate = self._marginal.mean(quantities)
            if errors and errors != "delta":
                variance = self._corrected_variance(quantities, estimate)
        columns = {
            "estimate": estimate,
            "se": variance.sqrt(),
            "plugin": plugin,
            "plugin_se": plugin_variance.sqrt(),
        }
        table = {name: to_numpy(column) for name, column in columns.items()}
        return pd.DataFrame(table, index=_index(quantities))

    def derived_covariance(self, function: Derive | None = None) -> pd.DataFrame:
        """The covariance of the plug-in derived quantities, by the generalized delta method."""
        quantities = Quantities(self._joint, function, self._expansion.point)
        random, fixed = self._jacobians(quantities)
        matrix = to_numpy(random @ random.T + fixed @ self._covariance @ fixed.T)
        return pd.DataFrame(matrix, index=_index(quantities), columns=_index(quantities))

    def apply(self, function: Callable[[Any], Result]) -> Result:
        """``function(module)``, with the module's parameters at their estimates."""
        return self._joint.apply(function, self._natural.clone())

    def check(self) -> Check:
        """Look at the gradient, the Hessian, the bounds and the variances, and say what to try."""
        layout, fixed, natural = self._joint.layout, self._joint.fixed, to_numpy(self._natural)
        lower, upper = to_numpy(layout.lower[fixed]), to_numpy(layout.upper[fixed])
        # A small value on the log scale is small in its own units, and not against a bound.
        lower = np.where(np.isinf(self._joint.lower[fixed]) & (lower == 0), -np.inf, lower)
        sds = [np.exp(natural[s.index]) if s.is_log else natural[s.index] for s in layout.spreads]
        return (
            check_gradient(self._gradient, self._names)
            + self._hessian_check
            + check_bounds(natural[fixed], lower, upper, self._names)
            + check_variances(sds, [layout.labels[spread.index] for spread in layout.spreads])
            + self._marginal.check()
        )

    def sample(
        self,
        function: Derive | None = None,
        *,
        random_only: bool = False,
        **options: "Unpack[Options]",
    ) -> "Posterior":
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
        from torchassess.inference.hmc._module import sample_fit
        from torchassess.inference.hmc._run import Sampler

        return sample_fit(self, function, random_only, Sampler(**options))

    def _validated(self, covariance: pd.DataFrame | ArrayLike) -> Array:
        matrix = np.asarray(covariance, dtype=float)
        if matrix.size == 0 and not self._names:
            return matrix.reshape(0, 0)
        labels = list(covariance.columns) if isinstance(covariance, pd.DataFrame) else self._names
        if matrix.shape != (len(self._names),) * 2 or labels != self._names:
            raise InputError(
                f"The covariance must have a row and a column for each of {listed(self._names)}, "
                "in that order. Leave it out to have it computed."
            )
        return matrix / np.outer(self._stretch, self._stretch)

    @cached_property
    def _hessian(self) -> Array:
        """On the working scale, for the fixed effects that no bound holds."""
        free = np.ix_(self._free, self._free)
        if self._stored is not None and np.isfinite(self._stored[free]).all():
            return _inverse(self._stored[free])
        return to_numpy(self._marginal.hessian())[free]

    @cached_property
    def _hessian_check(self) -> Check:
        return check_hessian(self._hessian, [self._names[i] for i in np.flatnonzero(self._free)])

    @cached_property
    def _covariance(self) -> Tensor:
        """On the working scale, with zeros for the fixed effects that a bound holds."""
        matrix = np.zeros((len(self._names),) * 2)
        inverse = _inverse(self._hessian) if self._hessian_check.ok else np.nan
        matrix[np.ix_(self._free, self._free)] = inverse
        return self._joint.layout.tensor(matrix)

    def _fixed_share(self, jacobian: Tensor) -> Tensor:
        return ((jacobian @ self._covariance) * jacobian).sum(1)

    def _jacobians(self, quantities: Quantities) -> tuple[Tensor, Tensor]:
        """Derivatives in the whitened random effects, and total ones in the fixed effects."""
        axes, tangents = self._expansion.axes, self._expansion.tangents
        both = directional_derivatives(
            quantities, self._expansion.point, torch.cat([axes, tangents])
        )
        if not both.isfinite().all():
            warnings.warn(
                "Some derived quantity has a derivative that is not finite, which can spoil the "
                "errors and corrections of the others. Leave it out.",
                FitWarning,
                stacklevel=3,
            )
        return both[:, : len(axes)], both[:, len(axes) :]

    def _corrected_variance(self, quantities: Quantities, mean: Tensor) -> Tensor:
        variance = self._marginal.variance(quantities)
        if self._names:
            variance = variance + self._fixed_share(self._marginal.mean_jacobian(quantities, mean))
        rounding = (1e-6 * mean) ** 2
        negative = (variance < -rounding).tolist()
        if any(negative):
            names = {
                key[0]: None for key, bad in zip(quantities.keys(), negative, strict=True) if bad
            }
            warnings.warn(
                f"The epsilon variance of {listed(names)} is negative, so its error is NaN: the "
                "random effects are far from normal. Use plugin_se, or sample.",
                FitWarning,
                stacklevel=3,
            )
        return torch.where(variance < -rounding, torch.nan, variance.clamp(min=0.0))

    def _table(self, part: slice, errors: Array) -> pd.DataFrame:
        names, estimates = self._joint.layout.labels[part], to_numpy(self._natural[part])
        return pd.DataFrame({"name": names, "estimate": estimates, "se": errors})


def _index(quantities: Quantities) -> pd.MultiIndex:
    return pd.MultiIndex.from_tuples(quantities.keys(), names=["quantity", "element"])


def _inverse(matrix: Array) -> Array:
    """The inverse of a symmetric matrix whose rows may differ widely in scale."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scales = np.outer(scale, scale)
    return np.linalg.inv(matrix / scales) / scales
