import numpy as np
import pytest
import shapely

from spatial import Projection
from spatial._coast import land_outlines
from torchassess.report.charts._chart import Chart, Panel, Points
from torchassess.report.charts._matplotlib import draw_figure
from torchassess.report.charts._svg import _length, _shortened
from torchassess.report.index._atlas import on_the_map


def is_land(projection, longitude, latitude):
    point = shapely.Point(projection.forward([longitude], [latitude])[0])
    rings = map(shapely.LinearRing, land_outlines(projection, (-900, 900), (-900, 900)))
    return sum(1 if r.is_ccw else -1 for r in rings if shapely.Polygon(r).contains(point)) > 0


@pytest.mark.parametrize(
    ("centre", "land", "water"),
    [
        ((3, 56), (-1.5, 53.5), (3, 56)),  # England, and the North Sea
        ((180, 64), (-176, 66.5), (-178, 62)),  # Chukotka, beyond 180°
        ((-86, 46), (-85, 44), (-87.5, 47.7)),  # Michigan, and Lake Superior
    ],
)
def test_land_and_water_are_in_their_places(centre, land, water):
    projection = Projection(*centre)
    assert is_land(projection, *land) and not is_land(projection, *water)


def test_the_axes_of_a_map_across_180_give_true_degrees():
    projection = Projection(180, 52)
    points = projection.forward([174, -174], [50, 54])
    chart = Chart("", "", [Panel([Points(*points.T)])], "", aspect=None, from_zero=False)
    chart = on_the_map(chart, projection)
    assert chart.x_ticks.labels == ["175°E", "180°", "175°W"]
    south = np.full(3, chart.limits(chart.panels[0])[1][0])
    longitudes, _ = projection.inverse(np.column_stack([chart.x_ticks.values, south]))
    np.testing.assert_allclose(longitudes % 360, [175, 180, 185], atol=0.01)
    assert draw_figure(chart).axes[0].patches


def test_wide_letters_get_their_room():
    assert _length("調査a") == 5
    assert _shortened("調査" * 10, 60) == "調査調査…"


def test_a_figure_finds_a_font_for_letters_that_its_own_lacks():
    # Matplotlib ships this letter in its STIX fonts alone.
    figure = draw_figure(Chart("", "", [Panel([Points([1], [1])])], "\N{SCRIPT CAPITAL R}𝓐"))
    assert len(figure.axes[0].xaxis.label.get_fontfamily()) > 1
