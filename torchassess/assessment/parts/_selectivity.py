"""Selectivity curves, of age or of length.

Each `_evaluate` takes the ages or bin midpoints, shape (points,), and returns a tensor that
broadcasts to (years, sexes, points).
"""

import math
from typing import Annotated, Literal, Self

import torch
from pydantic import Field, model_validator
from torch import Tensor

from torchassess.assessment.parts._base import Part, Positive
from torchassess.assessment.parts._parameters import Parameter, Values, held, side_by_side
from torchassess.assessment.parts._smooth import magnitude, step
from torchassess.assessment.parts._spline import Spline

# Stands for "not selected" in the curves that are shared with Stock Synthesis.
_TRACE = 1e-6
_JOIN = 20


def _indicator(condition: Tensor) -> Tensor:
    return condition.to(torch.float64)


class Window(Part):
    """One from `first` to `last`, both included, and zero elsewhere. By default one throughout."""

    kind: Literal["window"] = "window"
    first: float | None = None
    last: float | None = None

    def evaluate(self, points: Tensor, values: Values) -> Tensor:
        return _indicator(points == points.clamp(self.first or 0.0, self.last))


class Logistic(Part):
    """Rises to `scale`: half of it at `midpoint`, and 95% of it `width` further on."""

    kind: Literal["logistic"] = "logistic"
    midpoint: Parameter
    width: Parameter
    scale: Parameter | None = None

    def evaluate(self, points: Tensor, values: Values) -> Tensor:
        slope = math.log(19) / values(self.width, 3)
        curve = torch.sigmoid(slope * (points - values(self.midpoint, 3)))
        return curve if self.scale is None else values(self.scale, 3) * curve


class DoubleLogistic(Part):
    """A rising logistic times a falling one, scaled to a maximum of one (Methot 2000, eq 8).

    Points below `first` are not selected.
    """

    kind: Literal["double_logistic"] = "double_logistic"
    ascending_midpoint: Parameter
    ascending_slope: Parameter
    descending_midpoint: Parameter
    descending_slope: Parameter
    first: float = 0.0

    def evaluate(self, points: Tensor, values: Values) -> Tensor:
        rise = values(self.ascending_slope, 3) * (points - values(self.ascending_midpoint, 3))
        fall = values(self.descending_slope, 3) * (values(self.descending_midpoint, 3) - points)
        selected = points >= self.first
        curve = torch.sigmoid(rise) * torch.sigmoid(fall) * selected
        return torch.where(selected, curve / curve.amax(-1, keepdim=True), _TRACE)


class ExponentialLogistic(Part):
    """Rises at `slope` to one, and falls beyond it at `dome` × `slope` (Thompson 1994).

    `peak_share` places the peak between the first point, at 0, and the last, at 1. `dome` lies
    between 0, which never falls, and 1.
    """

    kind: Literal["exponential_logistic"] = "exponential_logistic"
    slope: Parameter
    peak_share: Parameter
    dome: Parameter

    def evaluate(self, points: Tensor, values: Values) -> Tensor:
        """Return a tensor that broadcasts to (years, sexes, points)."""
        peak = points[0] + values(self.peak_share, 3) * (points[-1] - points[0])
        before, dome = values(self.slope, 3) * (peak - points), values(self.dome, 3)
        shift = before.detach().clamp(min=0)  # cancels, and keeps the exponentials finite
        below = (1 - dome) * torch.exp(-shift) + dome * torch.exp(before - shift)
        return torch.exp(dome * before - shift) / below


class DoubleNormal(Part):
    """Two half-normal limbs and a plateau, joined smoothly, as in Stock Synthesis.

    Attributes
    ----------
    peak
        Where the plateau begins.
    top_logit
        The logit of the plateau's share of the room between `peak + step` and the last point.
    log_ascending, log_descending
        The logarithm of twice each limb's variance.
    initial_logit, final_logit
        The logit of the selectivity at each end. Without one, that limb falls towards zero.
    final
        The selectivity at the end itself, in place of `final_logit`. It may be above one.
    scale
        The height of the plateau. With `scale_final` it also multiplies the final selectivity.
    step
        The least width of the plateau.
    first
        Where `initial_logit` applies; below it the curve falls with the square of the point.
    last
        Where `final_logit` applies; the curve is level from there on.
    unselected_until
        Points up to and including this one are not selected.
    """

    kind: Literal["double_normal"] = "double_normal"
    peak: Parameter
    top_logit: Parameter
    log_ascending: Parameter
    log_descending: Parameter
    initial_logit: Parameter | None = None
    final_logit: Parameter | None = None
    final: Parameter | None = None
    scale: Parameter = held(1.0)
    scale_final: bool = True
    step: Positive = 1.0
    first: Positive | None = None
    last: Positive | None = None
    unselected_until: float | None = None

    @model_validator(mode="after")
    def _check_final(self) -> Self:
        if self.final is not None and self.final_logit is not None:
            raise ValueError("give 'final' or 'final_logit', not both")
        return self

    def evaluate(self, points: Tensor, values: Values) -> Tensor:
        first = points[0] if self.first is None else points.new_tensor(self.first)
        last = points[-1] if self.last is None else points.new_tensor(self.last)
        inside = points.clamp(first, last)
        scale, peak = values(self.scale, 3), values(self.peak, 3)
        room = 0.99 * last - peak - self.step
        end = peak + self.step + room * torch.sigmoid(values(self.top_logit, 3))
        initial, final = None, None if self.final is None else values(self.final, 3)
        if self.initial_logit is not None:
            initial = torch.sigmoid(values(self.initial_logit, 3))
        if self.final_logit is not None:
            final = torch.sigmoid(values(self.final_logit, 3)) * (scale if self.scale_final else 1)
        before, after = inside - peak, inside - end
        rise = _drop(before, first - peak, values(self.log_ascending, 3), scale, initial)
        fall = _drop(after, last - end, values(self.log_descending, 3), scale, final)
        curve = scale + torch.lerp(rise, fall * step(after, _JOIN), step(before, _JOIN))
        if self.first is not None:
            curve = curve * (points / first).clamp(max=1).square()
        if self.unselected_until is not None:
            curve = torch.where(points > self.unselected_until, curve, _TRACE)
        return curve


def _drop(
    distance: Tensor, reach: Tensor, log_width: Tensor, top: Tensor, end: Tensor | None
) -> Tensor:
    """Return a normal limb minus its `top`, stretched to equal `end` at the distance `reach`."""
    rate = -torch.exp(-log_width)
    shape = torch.expm1(rate * distance.square())
    if end is None:
        return top * shape
    return (end - top) / torch.expm1(rate * reach.square()) * shape


class ConstrainedLogistic(Part):
    """A logistic stretched to run from `initial` at `first` to `final` at `last`.

    This is eq 9 of Methot (2000). It is level outside that range, which defaults to all points,
    and is a straight line when `slope` is zero.
    """

    kind: Literal["constrained_logistic"] = "constrained_logistic"
    initial: Parameter
    final: Parameter = held(1.0)
    slope: Parameter = held(0.0)
    inflection: Parameter = held(0.0)
    first: float | None = None
    last: float | None = None

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.first is not None and self.last is not None and self.last <= self.first:
            raise ValueError("last must be above first")
        return self

    def evaluate(self, points: Tensor, values: Values) -> Tensor:
        return self.between(points, values, None, None)

    def between(
        self, points: Tensor, values: Values, first: Tensor | None, last: Tensor | None
    ) -> Tensor:
        """The curve with either end of its range given by the caller."""
        # σ(a) − σ(b) = σ(a) σ(−b) (1 − exp(b − a)), so the share of the rise reached at x is
        # σ(x)/σ(last) × expm1(−slope (x − first)) / expm1(−slope (last − first)). Writing
        # expm1(−t) = −t × decay(t) cancels the slope, which may then pass through zero.
        if first is None:
            first = points[0] if self.first is None else points.new_tensor(self.first)
        if last is None:
            last = points[-1] if self.last is None else points.new_tensor(self.last)
        inside = points.clamp(first, last)
        slope, inflection = values(self.slope, 3), values(self.inflection, 3)
        log_sigmoid = torch.nn.functional.logsigmoid
        log_share = (
            log_sigmoid(slope * (inside - inflection))
            - log_sigmoid(slope * (last - inflection))
            + _log_decay(slope * (inside - first))
            - _log_decay(slope * (last - first))
        )
        share = log_share.exp() * (inside - first) / (last - first)
        initial = values(self.initial, 3)
        return initial + (values(self.final, 3) - initial) * share


def _log_decay(rate: Tensor) -> Tensor:
    """Return log((1 − exp(−t)) / t), smoothly through t = 0 and without overflow."""
    small = rate.abs() < 0.05
    size = torch.where(small, 1.0, magnitude(rate))
    exact = (-torch.expm1(-size) / size).log() + (size - rate) / 2
    square = rate.square()
    return torch.where(small, square * (1 / 24 - square / 2880) - rate / 2, exact)


# Each limb of a dome keeps at least this range.
_ROOM = 1e-3


class ConstrainedDome(Part):
    """Two constrained logistics: one up to the `last` point of `ascending`, the other beyond.

    An estimated `transition` takes the place of that point, and the descending limb starts one
    unit after it (Methot 2000, Table 1). The fit has a kink wherever either passes an age.
    """

    kind: Literal["constrained_dome"] = "constrained_dome"
    ascending: ConstrainedLogistic
    descending: ConstrainedLogistic
    transition: Parameter | None = None

    @model_validator(mode="after")
    def _check_transition(self) -> Self:
        given = [self.ascending.last is not None, self.descending.first is not None]
        if given != [self.transition is None] * 2:
            raise ValueError(
                "give either 'transition', or the ascending limb's 'last' and the descending "
                "limb's 'first'"
            )
        return self

    def evaluate(self, points: Tensor, values: Values) -> Tensor:
        if self.transition is not None:
            turn = values(self.transition, 3).clamp(points[0] + _ROOM, points[-1] - 1 - _ROOM)
            rise = self.ascending.between(points, values, None, turn)
            fall = self.descending.between(points, values, turn + 1, None)
            return rise + (fall - rise) * (points - turn).clamp(0, 1)
        assert self.ascending.last is not None
        rise, fall = (limb.evaluate(points, values) for limb in (self.ascending, self.descending))
        return torch.where(points <= self.ascending.last, rise, fall)


class ByAge(Part):
    """One value for each point from the first on. The last value holds for the rest.

    With `top_logit` the values are logits, all shifted so that the greatest equals it.
    """

    kind: Literal["by_age"] = "by_age"
    values: Annotated[tuple[Parameter, ...], Field(min_length=1)]
    top_logit: float | None = None

    def evaluate(self, points: Tensor, values: Values) -> Tensor:
        position = torch.arange(len(points), device=points.device)
        given = side_by_side(self.values, values)
        if self.top_logit is not None:
            given = torch.sigmoid(given - given.amax(-1, keepdim=True) + self.top_logit)
        return given[..., position.clamp(max=len(self.values) - 1)]


class RandomWalk(Part):
    """Log selectivity that moves by each of `changes` in turn, at the ages after `start_age`.

    It is scaled to a maximum of one, and then set to zero outside `first` to `last`.
    """

    kind: Literal["random_walk"] = "random_walk"
    start_age: int
    changes: Annotated[tuple[Parameter, ...], Field(min_length=1)]
    first: float | None = None
    last: float | None = None

    def evaluate(self, points: Tensor, values: Values) -> Tensor:
        ages = self.start_age + torch.arange(len(self.changes), device=points.device)
        level = side_by_side(self.changes, values) @ _indicator(points > ages[:, None])
        curve = (level - level.amax(-1, keepdim=True)).exp()
        return curve * (points == points.clamp(self.first or 0.0, self.last))


Curve = Annotated[
    Window
    | Logistic
    | DoubleLogistic
    | ExponentialLogistic
    | DoubleNormal
    | ConstrainedLogistic
    | ConstrainedDome
    | ByAge
    | RandomWalk
    | Spline,
    Field(discriminator="kind"),
]


def _pair(female: Tensor, male: Tensor) -> Tensor:
    female, male = torch.broadcast_tensors(female, male)
    return torch.cat([each.reshape(-1, 1, each.shape[-1]) for each in (female, male)], 1)


class BySex(Part):
    """A curve for each sex. Tie their parameters together with `relative_to`."""

    kind: Literal["by_sex"] = "by_sex"
    female: Curve
    male: Curve

    def evaluate(self, points: Tensor, values: Values) -> Tensor:
        return _pair(self.female.evaluate(points, values), self.male.evaluate(points, values))


class MaleRatio(Part):
    """Males follow `curve` up to `start`, and reach `ratio` times it at the last point.

    The ratio changes with the `power` of the distance from `start` (Methot 2000, eq 11).
    """

    kind: Literal["male_ratio"] = "male_ratio"
    curve: Curve
    start: Parameter
    ratio: Parameter
    power: Parameter = held(1.0)

    def evaluate(self, points: Tensor, values: Values) -> Tensor:
        female, start = self.curve.evaluate(points, values), values(self.start, 3)
        beyond = points > start
        distance = torch.where(beyond, (points - start) / (points[-1] - start), 1.0)
        change = beyond * distance ** values(self.power, 3) * (values(self.ratio, 3) - 1)
        return _pair(female, female * (1 + change))


class Dogleg(Part):
    """One `sex` is `curve` times a ratio whose logarithm is a line with a bend at `bend`.

    The pair is then scaled to a maximum of one.
    """

    kind: Literal["dogleg"] = "dogleg"
    curve: Curve
    sex: Literal["female", "male"] = "male"
    bend: Parameter
    log_ratio_first: Parameter
    log_ratio_bend: Parameter
    log_ratio_last: Parameter

    def evaluate(self, points: Tensor, values: Values) -> Tensor:
        base, bend = self.curve.evaluate(points, values), values(self.bend, 3)
        before = points < bend
        end = torch.where(before, points[0], points[-1] + 1e-9)
        level = torch.where(before, values(self.log_ratio_first, 3), values(self.log_ratio_last, 3))
        middle = values(self.log_ratio_bend, 3)
        other = base * (middle + (level - middle) * (points - bend) / (end - bend)).exp()
        pair = _pair(base, other) if self.sex == "male" else _pair(other, base)
        return pair / pair.amax((1, 2), keepdim=True)


class Mirror(Part):
    """The selectivity of another fleet, set to zero outside `first` to `last`."""

    kind: Literal["mirror"] = "mirror"
    fleet: str
    first: float | None = None
    last: float | None = None


Selectivity = Annotated[Curve | BySex | MaleRatio | Dogleg | Mirror, Field(discriminator="kind")]
