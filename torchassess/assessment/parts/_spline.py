"""A selectivity curve whose logarithm is a cubic spline."""

from typing import Annotated, Literal, Self

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor
from torch.nn.functional import pad

from torchassess.assessment.parts._base import Part, require_increasing
from torchassess.assessment.parts._parameters import Parameter, Values, side_by_side


class Spline(Part):
    """Log selectivity is a cubic spline through `values` at `knots`, scaled to a maximum of one.

    The end pieces run on beyond the knots, and the curve is level from the first point past the
    last knot.

    Attributes
    ----------
    straight
        Join the knots by straight lines, and keep level outside them.
    first_slope, last_slope
        Of the logarithm, at the end knots. Without one, that end has no curvature.
    cut_below
        Points below the first knot are not selected.
    mean_over
        Scale instead to a geometric mean of one over these points, both ends included.
    """

    kind: Literal["spline"] = "spline"
    knots: Annotated[tuple[float, ...], Field(min_length=2)]
    values: tuple[Parameter, ...]
    straight: bool = False
    first_slope: Parameter | None = None
    last_slope: Parameter | None = None
    cut_below: bool = False
    mean_over: tuple[float, float] | None = None

    @model_validator(mode="after")
    def _check_knots(self) -> Self:
        require_increasing("knots", self.knots)
        if len(self.values) != len(self.knots):
            raise ValueError("give one of 'values' for each of 'knots'")
        if self.straight and (self.first_slope or self.last_slope):
            raise ValueError("straight lines take no slopes")
        return self

    def evaluate(self, points: Tensor, values: Values) -> Tensor:
        """Return a tensor that broadcasts to (years, sexes, points)."""
        slopes = [slope for slope in (self.first_slope, self.last_slope) if slope is not None]
        top = torch.where(points > self.knots[-1], points, points[-1]).amin()
        level = side_by_side((*self.values, *slopes), values) @ self._basis(points.minimum(top))
        below = points < self.knots[0]
        if self.mean_over is not None:
            inside = points == points.clamp(*self.mean_over)
            scale = (level * inside).sum(-1, keepdim=True) / inside.sum()
        elif self.cut_below:  # the last point below still counts, as in Stock Synthesis
            counted = points >= torch.where(below, points, points[0]).amax()
            scale = level.masked_fill(~counted, -torch.inf).amax(-1, keepdim=True)
        else:
            scale = level.amax(-1, keepdim=True)
        level = level - scale
        return (level.masked_fill(below, -torch.inf) if self.cut_below else level).exp()

    def _basis(self, points: Tensor) -> Tensor:
        """Return the spline (values and slopes, points) of each value or slope at one alone."""
        knots = points.new_tensor(self.knots)
        if self.straight:
            passed = ((points - knots[:-1, None]) / knots.diff()[:, None]).clamp(0, 1)
            return pad(passed, (0, 0, 1, 0), value=1.0) - pad(passed, (0, 0, 0, 1))
        from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

        given = [slope is not None for slope in (self.first_slope, self.last_slope)]
        count = len(self.knots)
        units = np.eye(count + sum(given))
        rows = zip(given, (units[min(count, len(units) - 1)], units[-1]), strict=True)
        ends = tuple((1, row) if sloped else (2, 0 * row) for sloped, row in rows)
        pieces = points.new_tensor(CubicSpline(self.knots, units[:count], bc_type=ends).c)
        piece = (points[:, None] >= knots[1:-1]).sum(1)
        powers = torch.stack([(points - knots[piece]) ** power for power in (3, 2, 1, 0)])
        return (pieces[:, piece] * powers[..., None]).sum(0).T
