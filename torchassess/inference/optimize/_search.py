"""Trust-region Newton steps under box constraints, for objectives whose evaluations are dear.

Each member has its own region, its own model of the curvature and its own end, and one that has
ended is not evaluated again. The search itself runs on the host, in NumPy: a device sees one
request and sends one answer for each step.

Near the minimum, changes in value drown in rounding error long before the gradient does, so there
a step is judged by the gradients at its two ends.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from torchassess.inference.factors._pattern import Indices
from torchassess.inference.optimize._steps import (
    Array,
    blocked,
    convex_update,
    dot,
    times,
    trust_step,
)

# How many steps in a row may fail: on a true Hessian, and on one that has been updated since.
# The second grows by one for every so many steps that a Hessian is to serve.
_FRESH_ATTEMPTS, _AGED_ATTEMPTS, _STEPS_PER_ATTEMPT = 40, 2, 10
#: A smaller change in value may be rounding error, as in the determinant of a stiff Hessian.
NOISE = 1e-6


@dataclass(frozen=True)
class Step:
    """The state of a search after one iteration, as given to a ``progress`` callback."""

    iteration: int
    evaluations: int
    value: float
    max_gradient: float


OnStep = Callable[[Step], None] | None


class Objectives(Protocol):
    """Functions of x (members, d), each member's its own. `members` are increasing indices."""

    def __call__(self, x: Array, members: Indices) -> tuple[Array, Array]:
        """Values and gradients. A value that is not finite means "step back"."""

    def accept(self, members: Indices) -> None:
        """Take note that these members have moved to the points last evaluated."""

    def hessian(self, x: Array, members: Indices) -> Array:
        """Hessians, which may be indefinite or rough, at the points last accepted."""


class Minima(NamedTuple):
    """Where each search ended. The value is infinite for one that could not start.

    `hessian` is the last model of the curvature, and `max_gradient` leaves out bounds that hold.
    """

    x: Array
    value: Array
    max_gradient: Array
    iterations: Indices
    hessian: Array


def minimise(
    objectives: Objectives,
    start: Array,
    lower: Array,
    upper: Array,
    *,
    tolerance: float,
    max_hessians: int = 200,
    steps_per_hessian: int = 1,
    hessian: Array | None = None,
    radius: float = 1.0,
    progress: OnStep = None,
) -> Minima:
    """Minimise until each member's projected gradient is under the tolerance, or it stalls.

    Parameters
    ----------
    start, lower, upper : (members, d)
        An element whose bounds are equal is held.
    steps_per_hessian
        Where a Hessian costs many gradients, it serves this many steps, with BFGS updates. One
        that comes with every step is taken to be rough.
    hessian : (members, d, d)
        That of a similar objective near the start, which serves in place of the first.
    radius
        That of the first region. Distances are absolute for elements up to 10 in size, and
        relative beyond.
    progress
        Called after each step of the first member.
    """
    search = _Search(objectives, start, lower, upper, steps_per_hessian, radius)
    if hessian is not None:
        search.model[:], search.age[:] = hessian, 1
    while True:
        due = search.age >= steps_per_hessian
        search.active &= search.max_gradient() >= tolerance
        search.active &= ~due | (search.hessians < max_hessians)
        if not search.active.any():
            figures = search.x, search.value, search.max_gradient(), search.iterations
            return Minima(*figures, search.model)
        before = search.iterations[0]
        search.renew(np.flatnonzero(search.active & due))
        search.advance(np.flatnonzero(search.active))
        if progress is not None and search.iterations[0] > before:
            value, steepest = float(search.value[0]), float(search.max_gradient()[0])
            progress(Step(int(search.iterations[0]), search.evaluations, value, steepest))


class _Search:
    """The state of every member's search. `at` is always a vector of members."""

    def __init__(
        self,
        objectives: Objectives,
        start: Array,
        lower: Array,
        upper: Array,
        lifetime: int,
        radius: float,
    ) -> None:
        self._objectives, self._lifetime, (count, size) = objectives, lifetime, start.shape
        self.lower, self.upper, self.x = lower, upper, np.clip(start, lower, upper)
        self.evaluations = 0
        self.value, self.gradient = self._evaluate(self.x, np.arange(count))
        self.active = np.isfinite(self.value)
        objectives.accept(np.flatnonzero(self.active))
        self.model = np.tile(np.eye(size), (count, 1, 1))
        #: The radius, and what it was when the member last moved.
        self.radius, self._trusted = np.full((2, count), radius)
        #: The steps that the model has served; zero if it is the Hessian at x.
        self.age = np.full(count, lifetime)
        self.iterations, self.hessians, self._rejections = np.zeros((3, count), dtype=np.int64)

    def _evaluate(self, x: Array, at: Indices) -> tuple[Array, Array]:
        self.evaluations += 1
        value, gradient = self._objectives(x.copy(), at)
        finite = np.isfinite(value) & np.isfinite(gradient).all(1)
        return np.where(finite, value, np.inf), np.where(finite[:, None], gradient, 0.0)

    def max_gradient(self) -> Array:
        held = blocked(self.x, self.gradient, self.lower, self.upper)
        return np.abs(self.gradient * ~held).max(1, initial=0.0)

    def renew(self, at: Indices) -> None:
        """Replace the models by Hessians, where those are finite."""
        if len(at):
            exact = self._objectives.hessian(self.x[at], at)
            finite = np.isfinite(exact).all((1, 2))
            self.model[at[finite]] = (exact + exact.transpose(0, 2, 1))[finite] / 2
            self.age[at], self._rejections[at], self.radius[at] = 0, 0, self._trusted[at]
            self.hessians[at] += 1

    def advance(self, at: Indices) -> None:
        """Try one step each."""
        x, gradient, model = self.x[at], self.gradient[at], self.model[at]
        lower, upper, scale = self.lower[at], self.upper[at], np.maximum(1.0, 0.1 * np.abs(x))
        low, high, free = (
            (lower - x) / scale,
            (upper - x) / scale,
            ~blocked(x, gradient, lower, upper),
        )
        scaled = model * scale[:, :, None] * scale[:, None]
        move = trust_step(scaled, gradient * scale, free, low, high, self.radius[at])
        step = move * scale
        predicted = dot(gradient + times(model, step) / 2, step)
        useful = (predicted < 0) & (np.abs(step) > 1e-15 * np.abs(x)).any(1)
        self._give_up(at[~useful])
        if useful.any():
            trial = np.where(move <= low, lower, np.where(move >= high, upper, x + step))
            length = np.linalg.norm(move[useful], axis=1)
            self._attempt(at[useful], trial[useful], step[useful], predicted[useful], length)

    def _give_up(self, at: Indices) -> None:
        """With no step to offer, a true Hessian ends the search, and an old model is replaced."""
        self.active[at[self.age[at] == 0]] = False
        self.age[at] = self._lifetime

    def _attempt(self, at: Indices, x: Array, step: Array, predicted: Array, length: Array) -> None:
        value, gradient = self._evaluate(x, at)
        change = value - self.value[at]
        drowned = np.abs(change) < NOISE + 1e-11 * np.abs(self.value[at])
        change = np.where(drowned, dot(gradient + self.gradient[at], step) / 2, change)
        agreement, radius = change / predicted, self.radius[at]
        radius = np.where(agreement > 0.7, np.maximum(radius, 2 * length), radius)
        self.radius[at] = np.where(agreement < 0.25, length / np.where(agreement > 0, 2, 4), radius)
        good = agreement > 1e-4
        # A step that fails teaches a rough or aged model too, but a true Hessian stays as it is.
        learns = good | (((self.age[at] > 0) | (self._lifetime == 1)) & np.isfinite(value))
        self._learn(at[learns], x[learns], gradient[learns])
        rejected, at = at[~good], at[good]
        self._rejections[rejected] += 1
        aged = _AGED_ATTEMPTS + self._lifetime // _STEPS_PER_ATTEMPT
        attempts = np.where(self.age[rejected] == 0, _FRESH_ATTEMPTS, aged)
        self._give_up(rejected[self._rejections[rejected] >= attempts])
        if len(at):
            self.x[at], self.value[at], self.gradient[at] = x[good], value[good], gradient[good]
            self._trusted[at], self._rejections[at] = self.radius[at], 0
            self.age[at] += 1
            self.iterations[at] += 1
            self._objectives.accept(at)

    def _learn(self, at: Indices, x: Array, gradient: Array) -> None:
        step, change = x - self.x[at], gradient - self.gradient[at]
        self.model[at] = convex_update(self.model[at], step, change, step != 0)
