"""One module at its estimates: the numbers behind a `Fit`, on the working scale."""

import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchassess._errors import FitWarning, caller_level
from torchassess._wording import listed
from torchassess.inference._checks import (
    Check,
    check_bounds,
    check_gradient,
    check_hessian,
    check_variances,
)
from torchassess.inference._derivatives import gradient, identity
from torchassess.inference.laplace.module._epsilon import Derived
from torchassess.inference.laplace.module._marginal import Marginal
from torchassess.inference.optimize._steps import Array, blocked
from torchassess.inference.problems.module._joint import Quantities

#: The columns of a table of derived quantities.
COLUMNS = ("estimate", "se", "plugin", "plugin_se")
# A longer quantity of a sparse model is taken by itself, so that it shares no pattern.
_LONG_QUANTITY = 1000


class Solution:
    """A marginal likelihood of one member, with the bounds that hold and the covariance.

    Attributes
    ----------
    point, natural : (p + n,)
        The estimates and modes, on the working and on the natural scale.
    names, free, gradient, stretch : (p,)
        Of each fixed effect: its label; whether no bound holds it; the objective's slope, or zero
        if one does; and the derivative of its natural value.
    stored : (p, p)
        A covariance that is known already. It must be set before `hessian` is used.
    """

    def __init__(self, marginal: Marginal, iterations: int = 0) -> None:
        self.marginal, self.iterations, self.value = marginal, iterations, float(marginal.value)
        joint = self.joint = marginal.stack.joints[marginal.laplace.members[0]]
        self.point, self.names = marginal.point[0], joint.layout.labels[joint.fixed]
        with torch.enable_grad():
            source = self.point.clone().requires_grad_()
            natural = joint.layout.to_natural(source)
        self.natural = natural.detach()
        rows = [gradient(natural, source), self.point, marginal.gradient[0]]
        self.stretch, working, slope = torch.stack([r[joint.fixed] for r in rows]).numpy(force=True)
        slack = 1e-12 * (1 + np.abs(working))  # A stored value comes back through its transform.
        lower, upper = joint.lower[joint.fixed] + slack, joint.upper[joint.fixed] - slack
        self.free = ~blocked(working, slope, lower, upper)
        self.gradient = np.where(self.free, slope, 0.0)
        self.max_gradient = float(np.abs(self.gradient).max(initial=0.0))
        self.stored: Array | None = None

    @cached_property
    def hessian(self) -> Array:
        """That of the objective, for the fixed effects that no bound holds."""
        free = np.ix_(self.free, self.free)
        if self.stored is not None and np.isfinite(self.stored[free]).all():
            return _inverse(self.stored[free])
        return self.marginal.hessian[0].numpy(force=True)[free]

    @cached_property
    def hessian_check(self) -> Check:
        return check_hessian(self.hessian, [self.names[i] for i in np.flatnonzero(self.free)])

    @cached_property
    def covariance(self) -> Tensor:
        """With zeros for the fixed effects that a bound holds; NaN if the Hessian fails."""
        matrix = np.zeros((len(self.names),) * 2)
        inverse = _inverse(self.hessian) if self.hessian_check.ok else np.nan
        matrix[np.ix_(self.free, self.free)] = inverse
        return self.point.new_tensor(matrix)

    @cached_property
    def axes(self) -> Tensor:
        """Directions (n, p + n) that whiten the random effects: ``axes.T @ axes`` is Σ, padded."""
        factor = self.marginal.laplace.factor.member(0)
        root = factor.colour(identity(self.marginal.problem.size, self.point))
        return pad(root.T, (len(self.names), 0))

    def check(self) -> Check:
        """Look at the gradient, the Hessian, the bounds and the variances."""
        layout, fixed, natural = self.joint.layout, self.joint.fixed, self.natural.numpy(force=True)
        lower, upper = (bound[fixed].numpy(force=True) for bound in (layout.lower, layout.upper))
        # A small value on the log scale is small in its own units, and not against a bound.
        lower = np.where(np.isinf(self.joint.lower[fixed]) & (lower == 0), -np.inf, lower)
        sds = [np.exp(natural[s.index]) if s.is_log else natural[s.index] for s in layout.spreads]
        return (
            check_gradient(self.gradient, self.names)
            + self.hessian_check
            + check_bounds(natural[fixed], lower, upper, self.names)
            + check_variances(sds, [layout.labels[spread.index] for spread in layout.spreads])
            + self.marginal.check()
        )

    def conditional_variances(self) -> Tensor:
        """The variance of each random effect, if the fixed effects were known."""
        laplace, pattern = self.marginal.laplace, self.marginal.laplace.plan.pattern
        return laplace.covariance[0, np.flatnonzero(pattern.rows == pattern.columns)]

    def random_variances(self) -> Tensor:
        """The same, with the fixed effects' share."""
        slopes = self.marginal.tangents[0, :, self.joint.random].T
        return self.conditional_variances() + _fixed_share(slopes, self.covariance)

    def derived_covariance(self, quantities: Quantities) -> Tensor:
        """The plug-in values' covariance, by the generalized delta method."""
        marginal = self.marginal
        derived = Derived(marginal.problem, marginal.laplace, quantities.flat)
        random, fixed = (each[0] for each in derived.whitened(marginal.tangents))
        _warn_unless_finite(random, fixed)
        return random @ random.T + fixed @ self.covariance @ fixed.T

    def derived(self, quantities: Quantities, *, correct: bool, errors: bool | str) -> Tensor:
        """Return the `COLUMNS` of each element, as `Fit.derived` describes them: (m, 4)."""
        marginal, table = (
            self.marginal,
            self.point.new_empty(len(quantities.elements()), len(COLUMNS)),
        )
        longest = np.inf if marginal.problem.structure.is_dense else _LONG_QUANTITY
        for rows, group in quantities.groups(longest):
            derived = Derived(marginal.problem, marginal.laplace, group.flat)
            covariance = self.covariance[None] if errors else None
            own = derived_columns(marginal, derived, covariance, correct=correct)[0]
            if correct and marginal.problem.size and errors and errors != "delta":
                names = [name for name, _ in group.elements()]
                own[:, 1] = self._corrected_error(derived, own[:, 0], own[:, 3], names)
            table[rows] = own
        return table

    def _corrected_error(
        self, derived: Derived, mean: Tensor, plugin_error: Tensor, names: Sequence[str]
    ) -> Tensor:
        variance = self.marginal.variance(derived) if names else mean[None]
        if variance is None:
            _warn(
                f"The epsilon variance of {listed(dict.fromkeys(names))} would take too long with "
                "so many random effects, so se repeats plugin_se. Ask for fewer values, or for "
                'sums in place of functions of sums; errors="delta" silences this.'
            )
            return plugin_error
        if self.names:
            slopes = self.marginal.mean_jacobian(derived, mean[None])
            variance = variance + _fixed_share(slopes, self.covariance)
        negative = variance[0] < -((1e-6 * mean) ** 2)
        if failed := [name for name, bad in zip(names, negative.tolist(), strict=True) if bad]:
            _warn(
                f"The epsilon variance of {listed(dict.fromkeys(failed))} is negative, so its "
                "error is NaN: the random effects are far from normal. Use plugin_se, or sample."
            )
        return variance[0].clamp(min=0.0).sqrt().masked_fill(negative, torch.nan)


def derived_columns(
    marginal: Marginal, derived: Derived, covariance: Tensor | None, *, correct: bool
) -> Tensor:
    """Return the `COLUMNS` (members, m, 4), with the delta method's errors or else with none."""
    plugin = estimate = derived.plugin.to(marginal.point.dtype)
    error = torch.full_like(plugin, torch.nan)
    if covariance is not None:
        variance, slopes = derived.delta(marginal.tangents)
        if len(plugin) == 1:
            _warn_unless_finite(variance, slopes)
        error = (variance + _fixed_share(slopes, covariance)).sqrt()
    if correct and marginal.problem.size:
        estimate = marginal.mean(derived)
    return torch.stack([estimate, error, plugin, error], dim=2)


def _fixed_share(slopes: Tensor, covariance: Tensor) -> Tensor:
    return ((slopes @ covariance) * slopes).sum(-1)


def _warn_unless_finite(*derivatives: Tensor) -> None:
    if not all(each.isfinite().all() for each in derivatives):
        _warn(
            "Some derived quantity has a derivative that is not finite, which can spoil the "
            "errors and corrections of the others. Leave it out."
        )


def _warn(message: str) -> None:
    warnings.warn(message, FitWarning, stacklevel=caller_level())


def _inverse(matrix: Array) -> Array:
    """The inverse of a symmetric matrix whose rows may differ widely in scale."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scales = np.outer(scale, scale)
    return np.linalg.inv(matrix / scales) / scales
