"""Minimisers for smooth objectives under box constraints, where evaluations are dear.

Both work on NumPy vectors, treat a value that is not finite as "step back", and stop on the
largest projected gradient. Near the minimum, changes in value drown in rounding error long
before the gradient does, so there a step is judged by the gradients at its two ends.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchassess._errors import FitError

Array = NDArray[np.float64]
Objective = Callable[[Array], tuple[float, Array]]

_STALLED = "no step lowers the objective"
_CONVERGED = "the gradient is under the tolerance"


@dataclass(frozen=True)
class Step:
    """The state of a search after one iteration, as given to a ``progress`` callback."""

    iteration: int
    evaluations: int
    value: float
    max_gradient: float


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where a search ended. `hessian` is its last model of the curvature, not the exact one."""

    x: Array
    value: float
    gradient: Array
    max_gradient: float
    converged: bool
    iterations: int
    evaluations: int
    hessian: Array
    message: str


def projected_gradient(x: Array, gradient: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """The gradient, with zero wherever a bound blocks descent."""
    return np.where(blocked(x, gradient, lower, upper), 0.0, gradient)


def blocked(x: Array, gradient: Array, lower: ArrayLike, upper: ArrayLike) -> NDArray[np.bool_]:
    """Which elements lie on a bound, with descent pointing out of the box."""
    return ((x <= np.asarray(lower)) & (gradient > 0)) | ((x >= np.asarray(upper)) & (gradient < 0))


def quasi_newton(
    objective: Objective,
    start: ArrayLike,
    *,
    hessian: Array | Callable[[Array], Array] | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    tolerance: float = 1e-3,
    max_step: float = np.inf,
    max_evaluations: int = 200,
    progress: Callable[[Step], None] | None = None,
) -> Minimum:
    """Minimise by damped BFGS, which usually takes one evaluation an iteration.

    Parameters
    ----------
    objective
        Gives the value and gradient at a point. Its last call is at the point returned.
    hessian
        A guess at the Hessian, made positive definite here; or a function that gives one,
        called once, after the first evaluation.
    max_step
        The most that any element moves in one iteration.
    """
    search = _Search(objective, start, lower, upper, progress)
    if hessian is None:
        initial = np.eye(search.x.size) * max(1.0, float(np.linalg.norm(search.gradient)))
    else:
        initial = _positive_definite(hessian(search.x) if callable(hessian) else hessian)
    model = initial
    while search.max_gradient >= tolerance:
        if search.evaluations >= max_evaluations:
            return search.finish(model, tolerance, f"stopped after {max_evaluations} evaluations")
        trial = _backtrack(search, search.step(model, max_step))
        if trial is None:
            if model is initial:
                return search.finish(model, tolerance, _STALLED)
            model = initial
            continue
        model = _damped_bfgs(model, trial.x - search.x, trial.gradient - search.gradient)
        search.accept(trial)
    return search.finish(model, tolerance, _CONVERGED)


def trust_region_newton(
    objective: Objective,
    hessian: Callable[[Array], Array],
    start: ArrayLike,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    tolerance: float = 1e-3,
    max_iterations: int = 200,
    steps_per_hessian: int = 1,
    progress: Callable[[Step], None] | None = None,
) -> Minimum:
    """Minimise by Newton steps within a trust region; the Hessian may be indefinite.

    Parameters
    ----------
    objective
        Gives the value and gradient at a point. Its last call is at the point returned.
    hessian
        Gives the Hessian. It is called only at the point last given to `objective`.
    max_iterations
        The most Hessians to compute.
    steps_per_hessian
        Where a Hessian costs many gradients, it serves this many steps, with rank-one updates.
    """
    search = _Search(objective, start, lower, upper, progress)
    model, radius = np.eye(search.x.size), 1.0
    for _ in range(max_iterations):
        if search.max_gradient < tolerance:
            break
        search.revisit()
        exact = np.asarray(hessian(search.x))
        if np.isfinite(exact).all():
            model = (exact + exact.T) / 2
        for age in range(steps_per_hessian):
            trial, new_radius = _trust_step(search, model, radius, attempts=2 if age else 40)
            if trial is None and age == 0:
                return search.finish(model, tolerance, _STALLED)
            if trial is None:
                break
            radius = new_radius
            model = rank_one_update(model, trial.x - search.x, trial.gradient - search.gradient)
            search.accept(trial)
            if search.max_gradient < tolerance:
                break
    return search.finish(model, tolerance, f"stopped after {max_iterations} iterations")


def rank_one_update(model: Array, step: Array, change: Array) -> Array:
    """The symmetric rank-one update that makes ``model @ step`` equal `change`, where stable."""
    residual = change - model @ step
    overlap = residual @ step
    if abs(overlap) <= 1e-4 * np.linalg.norm(residual) * np.linalg.norm(step):
        return model
    return model + np.outer(residual, residual) / overlap


@dataclass(frozen=True, eq=False)
class _Trial:
    """A point tried, and the change in value on the way there (infinite if it failed)."""

    x: Array
    value: float
    gradient: Array
    change: float


class _Search:
    """The best point so far, its box, and the count of evaluations."""

    def __init__(
        self,
        objective: Objective,
        start: ArrayLike,
        lower: ArrayLike | None,
        upper: ArrayLike | None,
        progress: Callable[[Step], None] | None,
    ) -> None:
        x = np.array(start, dtype=float)
        self.lower = np.broadcast_to(-np.inf if lower is None else np.asarray(lower), x.shape)
        self.upper = np.broadcast_to(np.inf if upper is None else np.asarray(upper), x.shape)
        self.x = np.clip(x, self.lower, self.upper)
        self.iterations = self.evaluations = 0
        self._objective, self._progress = objective, progress
        self.value, self.gradient = self._evaluate(self.x)
        if not np.isfinite(self.value):
            raise FitError(
                "The objective or its gradient is not finite at the starting values. "
                "Start from other values."
            )

    @property
    def max_gradient(self) -> float:
        projected = projected_gradient(self.x, self.gradient, self.lower, self.upper)
        return float(np.abs(projected).max(initial=0.0))

    @property
    def free(self) -> NDArray[np.bool_]:
        return ~blocked(self.x, self.gradient, self.lower, self.upper)

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        self.evaluations += 1
        self._last = x
        value, gradient = self._objective(x.copy())
        if np.isfinite(value) and np.isfinite(gradient).all():
            return float(value), np.array(gradient, dtype=float)
        return np.inf, np.zeros_like(x)

    def step(self, model: Array, max_step: float = np.inf) -> Array:
        """Lower a convex quadratic model, holding each element from where it meets its limit."""
        low = np.maximum(self.lower - self.x, -max_step)
        high = np.minimum(self.upper - self.x, max_step)
        step, free = np.zeros_like(self.x), self.free
        while free.any():
            move = np.zeros_like(step)
            slope = self.gradient + model @ step
            move[free] = -np.linalg.solve(model[np.ix_(free, free)], slope[free])
            limit = np.where(move > 0, high, low)
            room = np.divide(limit - step, move, out=np.full_like(step, np.inf), where=move != 0)
            first = int(np.argmin(room))
            if room[first] >= 1:
                return step + move
            step += room[first] * move
            step[first], free[first] = limit[first], False
        return step

    def attempt(self, step: Array) -> _Trial:
        x = np.where(step <= self.lower - self.x, self.lower, self.x + step)
        x = np.where(step >= self.upper - self.x, self.upper, x)
        value, gradient = self._evaluate(x)
        change = value - self.value
        if abs(change) < 1e-8 + 1e-11 * abs(self.value):
            change = float((gradient + self.gradient) @ step) / 2
        return _Trial(x, value, gradient, change)

    def is_negligible(self, step: Array) -> bool:
        return bool(np.all(np.abs(step) <= 1e-15 * np.abs(self.x)))

    def accept(self, trial: _Trial) -> None:
        self.x, self.value, self.gradient = trial.x, trial.value, trial.gradient
        self.iterations += 1
        if self._progress is not None:
            self._progress(Step(self.iterations, self.evaluations, self.value, self.max_gradient))

    def revisit(self) -> None:
        """Make the best point the last one evaluated, for objectives that keep state."""
        if self._last is not self.x:
            self._evaluate(self.x)

    def finish(self, model: Array, tolerance: float, otherwise: str) -> Minimum:
        self.revisit()
        converged = self.max_gradient < tolerance
        return Minimum(
            x=self.x,
            value=self.value,
            gradient=self.gradient,
            max_gradient=self.max_gradient,
            converged=converged,
            iterations=self.iterations,
            evaluations=self.evaluations,
            hessian=model,
            message=_CONVERGED if converged else otherwise,
        )


def _backtrack(search: _Search, step: Array) -> _Trial | None:
    """Shorten a step, to the least of a fitted parabola, until it lowers the objective."""
    for _ in range(20):
        slope = float(search.gradient @ step)
        if slope >= 0 or search.is_negligible(step):
            break
        trial = search.attempt(step)
        if trial.change <= 1e-4 * slope:
            return trial
        shortest = 0.1 if np.isfinite(trial.change) else 0.25
        step = step * np.clip(-slope / (2 * (trial.change - slope)), shortest, 0.5)
    return None


def _damped_bfgs(model: Array, step: Array, change: Array) -> Array:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    predicted = model @ step
    expected, observed = step @ predicted, step @ change
    if observed < 0.1 * expected:
        share = 0.9 * expected / (expected - observed)
        change = share * change + (1 - share) * predicted
    gained = np.outer(change, change) / (step @ change)
    return model - np.outer(predicted, predicted) / expected + gained


def _positive_definite(matrix: Array) -> Array:
    """The matrix itself if it will do; else with its scaled eigenvalues made positive."""
    matrix = np.nan_to_num((matrix + matrix.T) / 2, posinf=0.0, neginf=0.0)
    try:
        np.linalg.cholesky(matrix - 1e-10 * np.diag(np.diag(matrix)))
    except np.linalg.LinAlgError:
        diagonal = np.abs(np.diag(matrix))
        scale = np.sqrt(np.where(diagonal > 1e-12, diagonal, 1.0))
        values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        vectors = vectors * scale[:, None]
        return (vectors * np.maximum(np.abs(values), 1e-3)) @ vectors.T
    return matrix


def _trust_step(
    search: _Search, model: Array, radius: float, *, attempts: int
) -> tuple[_Trial | None, float]:
    """Shrink the region until a step in it lowers the objective. Gives the next radius too.

    Distances are absolute for elements up to 10 in size, and relative beyond.
    """
    scale, free = np.maximum(1.0, 0.1 * np.abs(search.x)), search.free
    values, vectors = np.linalg.eigh((model * np.outer(scale, scale))[np.ix_(free, free)])
    slopes = vectors.T @ (search.gradient * scale)[free]
    for _ in range(attempts):
        step = search.step(model + np.diag(_damping(values, slopes, radius) / scale**2))
        predicted = search.gradient @ step + step @ model @ step / 2
        if predicted >= 0 or search.is_negligible(step):
            break
        trial = search.attempt(step)
        agreement, length = trial.change / predicted, float(np.linalg.norm(step / scale))
        if agreement < 0.25:
            radius = length / (2 if agreement > 0 else 4)
        elif agreement > 0.7:
            radius = max(radius, 2 * length)
        if agreement > 1e-4:
            return trial, radius
    return None, radius


def _damping(values: Array, slopes: Array, radius: float) -> float:
    """The least λ that makes H + λI positive definite and its Newton step fit the radius.

    In H's eigenvectors the step is slopes / (values + λ). The reciprocal of its length is
    concave and nearly linear in λ, so Newton's method climbs to the root from below.
    """
    damping = max(0.0, 1e-14 * np.abs(values).max() + 1e-12 - values[0] * (1 + 1e-8))
    for _ in range(50):
        step = slopes / (values + damping)
        length = np.linalg.norm(step)
        if length <= 1.05 * radius:
            break
        damping += (length / radius - 1) * length**2 / (step**2 / (values + damping)).sum()
    return float(damping)
