"""Charts as plain descriptions, which `_svg` draws for the page and `_matplotlib` as figures.

Every run writes a report, and matplotlib takes longer to import and draw than many fits take; see
benchmarks/report_drawing.py.
"""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Values = Any  # Whatever numpy can turn into a vector of floats.
Limits = tuple[float, float]

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
PINK, SKY, YELLOW = "#cc79a7", "#56b4e9", "#f0e442"
INK, GREY, PALE = "#1d2733", "#6b7683", "#e3e7eb"
_SERIES = (BLUE, ORANGE, GREEN, RED, PINK, SKY, INK)
COLOURS = len(_SERIES)
_VIRIDIS = "440154 472d7b 3b528b 2c728e 21918c 28ae80 5ec962 addc30 fde725"


def series_colour(position: int) -> str:
    """The colour of the n-th of several unordered series."""
    return _SERIES[position % len(_SERIES)]


def ramp(shares: Values) -> NDArray[np.uint8]:
    """Red, green and blue (n, 3) along viridis, for shares from 0 to 1."""
    anchors = np.frombuffer(bytes.fromhex(_VIRIDIS), dtype=np.uint8).reshape(-1, 3)
    stops = np.linspace(0, 1, len(anchors))
    channels = [np.interp(shares, stops, channel) for channel in anchors.T]
    return np.column_stack(channels).round().astype(np.uint8)


def ramp_colour(share: float) -> str:
    """The colour of one of several ordered series."""
    return "#" + ramp([share]).tobytes().hex()


@dataclass(frozen=True)
class Line:
    """A line through the points, broken at NaN."""

    x: Values
    y: Values
    colour: str = BLUE
    label: str | None = None
    dashed: bool = False
    width: float = 1.8


@dataclass(frozen=True)
class Band:
    """The area between two curves, drawn translucent."""

    x: Values
    lower: Values
    upper: Values
    colour: str = BLUE
    label: str | None = None
    opacity: float = 0.2


@dataclass(frozen=True)
class Points:
    """Circles of `radius` pixels (one, or one each), with bars from `lower` to `upper`."""

    x: Values
    y: Values
    colour: str = BLUE
    label: str | None = None
    lower: Values = None
    upper: Values = None
    radius: Values = 3.0
    hollow: bool = False
    opacity: float = 1.0


@dataclass(frozen=True)
class Rule:
    """A reference line across the panel, at a value of x or of y."""

    axis: Literal["x", "y"]
    value: float
    colour: str = GREY
    label: str | None = None


@dataclass(frozen=True)
class Note:
    """Text beside a point."""

    x: float
    y: float
    text: str


@dataclass(frozen=True)
class Raster:
    """An image of shares from 0 to 1 along the colour scale; NaN is clear. Row 0 is on top."""

    shares: Floats
    x: Limits
    y: Limits


@dataclass(frozen=True)
class Area:
    """Filled rings, with NaN between them. A clockwise ring within another is a hole."""

    x: Values
    y: Values
    colour: str
    edge: str


Mark = Line | Band | Points | Rule | Note | Raster | Area


class Ticks(NamedTuple):
    """Places along an axis, in rising order, and their labels."""

    values: Floats
    labels: list[str]


@dataclass(frozen=True)
class Panel:
    """One pair of axes. Its own `y_label` is used where the chart has none."""

    marks: list[Mark]
    title: str = ""
    y_label: str = ""
    y_limits: Limits | None = None


@dataclass(frozen=True)
class ColourScale:
    """The key to rasters: a logarithmic scale between two values."""

    label: str
    low: float
    high: float


@dataclass(frozen=True)
class Chart:
    """One or more panels.

    Attributes
    ----------
    columns : int
        The most panels in a row.
    aspect : float or None
        A panel's height over its width. None makes a map, with one scale on both axes.
    from_zero : bool
        Whether the y axis starts at zero.
    share_x, share_y : bool
        Whether all panels have the same axis.
    row_height : float or None
        With `y_ticks`, the pixels for each of them, which then set the height.
    half_width : bool
        Whether it takes half of the page's width.
    x_ticks, y_ticks : Ticks or None
        In place of round numbers.
    """

    title: str
    caption: str
    panels: list[Panel]
    x_label: str
    y_label: str = ""
    columns: int = 2
    aspect: float | None = 0.6
    from_zero: bool = True
    share_y: bool = False
    half_width: bool = False
    x_limits: Limits | None = None
    scale: ColourScale | None = None
    x_ticks: Ticks | None = None
    y_ticks: Ticks | None = None
    share_x: bool = True
    row_height: float | None = None
    _limits: dict[Any, Limits] = field(default_factory=dict, init=False, repr=False)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of panels."""
        columns = min(self.columns, len(self.panels))
        return -(-len(self.panels) // columns), columns

    def legend(self) -> list[Line | Band | Points | Rule]:
        """The first mark with each label."""
        found: dict[str, Line | Band | Points | Rule] = {}
        for panel in self.panels:
            for mark in panel.marks:
                if not isinstance(mark, Note | Raster | Area) and mark.label:
                    found.setdefault(mark.label, mark)
        return list(found.values())

    def limits(self, panel: Panel) -> tuple[Limits, Limits]:
        """The ranges of a panel's axes, which hold all that is drawn."""
        if not self._limits:
            self._limits["x"] = self.x_limits or _span(self.panels, "x", from_zero=False)
            self._limits["y"] = _span(self.panels, "y", from_zero=self.from_zero)
        y = self._limits["y"] if self.share_y else _span([panel], "y", from_zero=self.from_zero)
        x = self._limits["x"] if self.share_x else _span([panel], "x", from_zero=False)
        return x, panel.y_limits or y

    @property
    def rows_height(self) -> float | None:
        """A panel's height in pixels, if its rows set it."""
        if self.row_height is None or self.y_ticks is None:
            return None
        return self.row_height * (len(self.y_ticks.labels) + 1)


def floats(values: Values) -> Floats:
    """A vector of floats, in which whatever is not finite is NaN."""
    vector = np.atleast_1d(np.asarray(values, dtype=np.float64))
    return np.where(np.isfinite(vector), vector, np.nan)


def ticks(limits: Limits, count: float, *, years: bool = False) -> Ticks:
    """At most about `count` round values within the limits, and their labels."""
    low, high = limits
    rough = (high - low) / max(count, 2)
    power = 10.0 ** np.floor(np.log10(rough))
    step = power * next(factor for factor in (1, 2, 5, 10, 20) if factor * power >= rough * 0.85)
    step = max(step, 1) if years else step
    values = np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1) * step + 0.0
    if years:
        return Ticks(values, [f"{value:.0f}" for value in values])
    largest = np.abs(values).max(initial=0)
    return Ticks(values, [number_label(value, largest) for value in values])


def number_label(value: float, largest: float = 0.0) -> str:
    """A round number in few characters, written as the `largest` on its axis has to be."""
    plain = value == 0 or 1e-4 <= abs(value) <= max(abs(value), largest) < 1e8
    text = (
        f"{value:,.10g}" if plain else np.format_float_scientific(value, 3, trim="-", exp_digits=1)
    )
    return text.replace("+", "").replace("-", "−")


def cut_limits(values: Values, upper: Values) -> Limits | None:
    """An axis that cuts off the `upper` ends of intervals, if they would flatten the `values`."""
    top, highest = (float(np.nan_to_num(floats(each)).max(initial=0)) for each in (values, upper))
    return (0.0, 2.5 * top) if highest > 2.5 * top > 0 else None


def log_ticks(scale: ColourScale) -> tuple[Floats, list[str]]:
    """Round values on a colour scale, as shares of its length, and their labels."""
    low, high = np.log10([scale.low, scale.high])
    stride = int(np.ceil((high - low) / 7))
    factors = (1,) if high - low > 3 else (1, 3) if high - low > 1.5 else (1, 2, 3, 5, 7)
    powers = np.arange(np.floor(low), np.ceil(high) + 1, stride)
    values = np.outer(10**powers, factors).ravel()
    values = values[(values >= scale.low) & (values <= scale.high)]
    return (np.log10(values) - low) / (high - low), [number_label(value) for value in values]


def _span(panels: list[Panel], axis: str, *, from_zero: bool) -> Limits:
    found: list[Values] = [np.nan]
    for mark in (mark for panel in panels for mark in panel.marks):
        if isinstance(mark, Rule):
            found += [mark.value] * (mark.axis == axis)
        else:
            names = ("x",) if axis == "x" else ("y", "lower", "upper")
            found += [getattr(mark, name, None) for name in names]
    values = np.concatenate([floats(item) for item in found if item is not None])
    if np.isnan(values).all():
        return 0.0, 1.0
    low, high = np.clip([np.nanmin(values), np.nanmax(values)], -1e300, 1e300).tolist()
    starts_at_zero = from_zero and low >= 0
    low = 0.0 if starts_at_zero else low
    is_flat = high - low <= 1e-9 * max(abs(low), abs(high), 1e-200)
    margin = max(abs(high) * 1e-3, 0.5) if is_flat else 0.04 * (high - low)
    return low - margin * (not starts_at_zero), high + margin
