"""Draws a chart as one SVG element, in pixels of a page whose column is `WIDTH` wide."""

import base64
import io
import itertools
import unicodedata
from dataclasses import dataclass
from html import escape

import numpy as np
from PIL import Image

from torchassess.report.charts._chart import (
    GREY,
    INK,
    PALE,
    Area,
    Band,
    Chart,
    ColourScale,
    Floats,
    Limits,
    Line,
    Mark,
    Note,
    Panel,
    Points,
    Raster,
    Rule,
    Ticks,
    Values,
    floats,
    log_ticks,
    ramp,
    ticks,
)

WIDTH = 920
_HALF_WIDTH = 448
_FONT = 12
_LETTER = 6.7  # A generous mean width of a character.
_ROW = 20
_MARGIN = 14
_TALLEST_PANEL = 330
_TALLEST_MAP = 520
_LONGEST_LABEL = 360


@dataclass(frozen=True)
class _Frame:
    """Takes a panel's values to pixels from its top left corner."""

    width: float
    height: float
    x_limits: Limits
    y_limits: Limits

    def x(self, values: Values) -> Floats:
        low, high = self.x_limits
        return np.clip((floats(values) - low) / (high - low), -50, 50) * self.width

    def y(self, values: Values) -> Floats:
        low, high = self.y_limits
        return np.clip((high - floats(values)) / (high - low), -50, 50) * self.height


def draw_svg(chart: Chart) -> str:
    """The chart as markup that can stand in a page or be a file."""
    width = _HALF_WIDTH if chart.half_width else WIDTH
    rows, columns = chart.shape
    left = 20 * bool(chart.y_label)
    gutter = _gutter(chart)
    gap = 18 if chart.share_y else gutter + 10
    panel_width = (width - left - gutter - gap * (columns - 1) - _MARGIN) / columns
    if chart.aspect is None:
        (west, east), (south, north) = chart.limits(chart.panels[0])
        aspect = (north - south) / (east - west)
        panel_width = max(min(panel_width, _TALLEST_MAP / aspect), 20)
        panel_height = min(panel_width * aspect, _TALLEST_MAP)
    else:
        # The height ignores the tick labels' width, so that charts side by side are level.
        panel_height = min((width - 80) / columns * chart.aspect, _TALLEST_PANEL)
        panel_height = chart.rows_height or panel_height

    key, top = _legend(chart, left + gutter, width)
    top = max(top, _ROW * chart.half_width)
    heading = _ROW if any(panel.title for panel in chart.panels) else 6
    pitch = heading + panel_height + (6 if chart.share_x else _ROW + 2)
    parts = [key]
    for position, panel in enumerate(chart.panels):
        row, column = divmod(position, columns)
        frame = _Frame(panel_width, panel_height, *chart.limits(panel))
        x, y = left + gutter + column * (panel_width + gap), top + row * pitch + heading
        is_lowest = position + columns >= len(chart.panels) or not chart.share_x
        axes = _axes(chart, frame, is_lowest, column == 0 or not chart.share_y)
        parts.append(_group(x, y, axes + _contents(panel, frame, gutter)))
    bottom = top + rows * pitch - (0 if chart.share_x else _ROW - 4)
    middle = left + gutter + (columns * (panel_width + gap) - gap) / 2
    parts.append(_text(middle, bottom + 30, chart.x_label, "middle"))
    parts.append(_upright(12, (top + heading + bottom) / 2, chart.y_label))
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {bottom + 38:.0f}" '
        f'role="img" aria-label="{escape(chart.title)}" font-size="{_FONT}" fill="{INK}" '
        'font-family="Helvetica, Arial, sans-serif">'
        f'<rect width="100%" height="100%" fill="#fff"/>{"".join(parts)}</svg>'
    )


def _gutter(chart: Chart) -> float:
    """The room left of a panel for its tick labels and its own axis label."""
    labels = [label for panel in chart.panels for label in ticks(chart.limits(panel)[1], 7)[1]]
    letter = _LETTER
    if chart.y_ticks is not None:  # Names may be all wide letters, unlike numbers with commas.
        labels = [_shortened(label, _LONGEST_LABEL) for label in chart.y_ticks.labels]
        letter *= 1.1
    own_label = any(panel.y_label for panel in chart.panels)
    return max(map(_length, labels), default=1) * letter + 10 + 18 * own_label


def _axes(chart: Chart, frame: _Frame, label_x: bool, label_y: bool) -> str:
    is_whole = chart.x_label.startswith(("Year", "Age", "Draw"))
    longest = max(map(len, ticks(frame.x_limits, 10, years=is_whole)[1]), default=1)
    count = min(frame.width / (longest * _LETTER + 22), 10)
    x_values, x_labels = ticks(frame.x_limits, count, years=is_whole)
    y_values, y_labels = ticks(frame.y_limits, min(max(frame.height / 36, 3), 7))
    if chart.x_ticks is not None:
        room = max(map(_length, chart.x_ticks.labels), default=1) * _LETTER + 6
        x_values, x_labels = _thinned(chart.x_ticks, frame.x(chart.x_ticks.values), room)
    if chart.y_ticks is not None:
        y_values, y_labels = _thinned(chart.y_ticks, frame.y(chart.y_ticks.values), _FONT)
    xs, ys = frame.x(x_values), frame.y(y_values)
    grid = "".join(f"M0 {y:.1f}H{frame.width:.1f}" for y in ys)
    stubs = "".join(f"M{x:.1f} {frame.height:.1f}v4" for x in xs)
    parts = [
        f'<path d="{grid}" stroke="{PALE}"/>' * (chart.aspect is not None),
        f'<path d="M0 0V{frame.height:.1f}H{frame.width:.1f}{stubs}" stroke="{GREY}" fill="none"/>',
    ]
    if label_x:
        below = frame.height + 17
        parts += [
            _text(x, below, label, "middle")
            for x, label in zip(xs, x_labels, strict=True)
            if x + len(label) * _LETTER / 2 < frame.width + _MARGIN
        ]
    if label_y:
        parts += [_text(-5, y + 4, label, "end") for y, label in zip(ys, y_labels, strict=True)]
    return "".join(parts)


def _thinned(given: Ticks, pixels: Floats, room: float) -> Ticks:
    """Every n-th tick, so that each label has this much room."""
    stride = int(np.ceil(room / max(np.abs(np.diff(pixels)).min(initial=room), 1)))
    labels = [_shortened(label, _LONGEST_LABEL) for label in given.labels[::stride]]
    return Ticks(given.values[::stride], labels)


def _contents(panel: Panel, frame: _Frame, gutter: float) -> str:
    # An inner svg element clips whatever lies outside the panel.
    marks = "".join(_mark(mark, frame) for mark in panel.marks)
    title = _shortened(panel.title, frame.width)
    return (
        f'<svg width="{frame.width:.1f}" height="{frame.height:.1f}">{marks}</svg>'
        f'<g font-weight="bold">{_text(2, -5, title)}</g>'
        + _upright(11 - gutter, frame.height / 2, _shortened(panel.y_label, frame.height + 30))
    )


def _mark(mark: Mark, frame: _Frame) -> str:
    match mark:
        case Line():
            path = _polyline(frame.x(mark.x), frame.y(mark.y))
            return _stroke(path, mark.colour, mark.width, mark.dashed)
        case Band():
            return _band(mark, frame)
        case Points():
            return _points(mark, frame)
        case Area():
            path = _polyline(frame.x(mark.x), frame.y(mark.y))
            return f'<path d="{path}" fill="{mark.colour}" stroke="{mark.edge}" stroke-width=".5"/>'
        case Rule(axis="x"):
            return _stroke(f"M{frame.x(mark.value)[0]:.1f} 0v{frame.height:.1f}", mark.colour, 1.2)
        case Rule():
            return _stroke(f"M0 {frame.y(mark.value)[0]:.1f}h{frame.width:.1f}", mark.colour, 1.2)
        case Note():
            x, y = frame.x(mark.x)[0], frame.y(mark.y)[0]
            side, anchor = (-7, "end") if x > frame.width - 50 else (7, "start")
            return "" if np.isnan(x + y) else _text(x + side, max(y - 7, 12), mark.text, anchor)
        case Raster():
            (left, right), (bottom, top) = frame.x(mark.x), frame.y(mark.y)
            return _image(mark.shares, left, top, right - left, bottom - top)


def _band(band: Band, frame: _Frame) -> str:
    x, lower, upper = frame.x(band.x), frame.y(band.lower), frame.y(band.upper)
    path = "".join(
        _polyline(np.r_[x[run], x[run][::-1]], np.r_[lower[run], upper[run][::-1]]) + "z"
        for run in _runs(x + lower + upper)
    )
    return f'<path d="{path}" fill="{band.colour}" opacity="{band.opacity}"/>'


def _points(points: Points, frame: _Frame) -> str:
    x, y = frame.x(points.x), frame.y(points.y)
    bars = ""
    if points.lower is not None:
        ends = np.column_stack([x, frame.y(points.lower), frame.y(points.upper)])
        path = _repeat("M%.1f %.1fV%.1f", ends[~np.isnan(ends).any(axis=1)])
        bars = _stroke(path, points.colour, 1.2, dashed=False)
    if np.ndim(points.radius) == 0 and not points.hollow:
        # A stroke of no length with round ends is the shortest way to write a dot.
        centres = np.column_stack([x, y])[~np.isnan(x + y)].round(1)
        if len(centres) > 1000:
            pixels = np.unique(centres.round() @ [1, 1j])
            centres = np.column_stack([pixels.real, pixels.imag])
        return bars + (
            f'<path d="{_repeat("M%g %gh0", centres)}" stroke="{points.colour}" '
            f'stroke-width="{2 * points.radius}" stroke-linecap="round" '
            f'opacity="{points.opacity}"/>'
        )
    radius = np.broadcast_to(floats(points.radius), x.shape)
    circles = np.column_stack([x, y, radius])[~np.isnan(x + y + radius)]
    fill = "#fff" if points.hollow else points.colour
    return bars + (
        f'<g stroke="{points.colour}" fill="{fill}" fill-opacity="{points.opacity}">'
        + _repeat('<circle cx="%.1f" cy="%.1f" r="%.1f"/>', circles)
        + "</g>"
    )


def _legend(chart: Chart, start: float, width: float) -> tuple[str, float]:
    """The key above the panels, and its height."""
    parts, x, y = [], start, 0.0
    if chart.scale is not None:
        parts.append(_group(start, 0, _colour_scale(chart.scale)))
        y = 46.0
    marks = chart.legend()
    for mark in marks:
        label = _shortened(str(mark.label), width - start - 40)
        length = 38 + _length(label) * _LETTER
        if x > start and x + length > width:
            x, y = start, y + _ROW
        parts.append(_group(x, y, _swatch(mark) + _text(25, 12, label)))
        x += length
    return "".join(parts), y + _ROW * bool(marks)


def _swatch(mark: Line | Band | Points | Rule) -> str:
    if isinstance(mark, Band):
        return f'<path d="M0 2h20v12H0z" fill="{mark.colour}" opacity="{mark.opacity}"/>'
    if isinstance(mark, Points):
        fill = "#fff" if mark.hollow else mark.colour
        return f'<circle cx="12" cy="8" r="3.5" stroke="{mark.colour}" fill="{fill}"/>'
    return _stroke("M0 8h20", mark.colour, 1.8, isinstance(mark, Rule) or mark.dashed)


def _colour_scale(scale: ColourScale) -> str:
    length = 440
    shares, labels = log_ticks(scale)
    stubs = "".join(f"M{share * length:.1f} 26v4" for share in shares)
    return (
        _text(0, 11, scale.label)
        + _image(np.linspace(0, 1, 128)[None], 0, 16, length, 10)
        + _stroke(stubs, INK, 1, dashed=False)
        + "".join(_text(s * length, 41, t, "middle") for s, t in zip(shares, labels, strict=True))
    )


def _image(shares: Floats, x: float, y: float, width: float, height: float) -> str:
    return (
        f'<image x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}" '
        'preserveAspectRatio="none" '
        f'href="data:image/png;base64,{base64.b64encode(_png(shares)).decode()}"/>'
    )


def _png(shares: Floats) -> bytes:
    """An image with a palette, whose entry 0 is clear."""
    levels = 64
    pixels = np.nan_to_num(1 + np.round(np.clip(shares, 0, 1) * (levels - 1))).astype(np.uint8)
    image, file = Image.fromarray(pixels), io.BytesIO()
    image.putpalette(b"\xff" * 3 + ramp(np.linspace(0, 1, levels)).tobytes())
    image.save(file, "png", transparency=0, compress_level=3)
    return file.getvalue()


def _runs(values: Floats) -> list[slice]:
    """The stretches that have no NaN."""
    breaks = [-1, *np.flatnonzero(np.isnan(values)).tolist(), len(values)]
    return [slice(a + 1, b) for a, b in itertools.pairwise(breaks) if b > a + 1]


def _polyline(x: Floats, y: Floats) -> str:
    known = ~np.isnan(x + y)
    starts = (known & ~np.r_[False, known[:-1]])[known]
    pattern = "".join(np.where(starts, "M%.1f %.1f", " %.1f %.1f").tolist())
    return pattern % tuple(np.column_stack([x, y])[known].ravel().tolist())


def _repeat(pattern: str, rows: Floats) -> str:
    return (pattern * len(rows)) % tuple(rows.ravel().tolist())


def _stroke(path: str, colour: str, width: float, dashed: bool = True) -> str:
    dashes = ' stroke-dasharray="5 3"' * dashed
    return (
        f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="{width}" '
        f'stroke-linejoin="round"{dashes}/>'
    )


def _group(x: float, y: float, contents: str) -> str:
    return f'<g transform="translate({x:.1f} {y:.1f})">{contents}</g>'


def _text(x: float, y: float, text: str, anchor: str = "start") -> str:
    if not text:
        return ""
    printable = escape("".join(letter if letter >= " " else " " for letter in text))
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{printable}</text>'


def _upright(x: float, y: float, text: str) -> str:
    return _group(x, y, f'<g transform="rotate(-90)">{_text(0, 0, text, "middle")}</g>')


def _shortened(text: str, room: float) -> str:
    most = max(int(room / (_LETTER * 0.9)), 4)
    if _length(text) <= most:
        return text
    ends = itertools.accumulate(map(_length, text))
    return text[: sum(end < most for end in ends)] + "…"


def _length(text: str) -> int:
    """The width of a text in letters. Those of Chinese, Japanese and Korean count twice."""
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in text)
