import pytest

from torchassess import InputError
from torchassess._units import convert, parse_unit


@pytest.mark.parametrize(
    ("source", "target", "factor"),
    [
        ("Tonnes", "KG", 1000),
        ("mt", "t", 1),
        ("lbs", "g", 453.59237),
        ("km²", "hectares", 100),
        ("km^2", "m2", 1e6),
        ("kg per ha", "t/km2", 0.1),
        ("millions", "fish", 1e6),
    ],
)
def test_conversions(source, target, factor):
    assert convert(2.0, source, target) == pytest.approx(2 * factor, rel=1e-14)


def test_a_density_knows_its_parts():
    unit = parse_unit("Kilograms / sq km")
    assert (unit.symbol, unit.label, unit.kind) == ("kg/km2", "kg/km²", "density")
    assert (unit.amount.symbol, unit.area.symbol) == ("kg", "km2")


@pytest.mark.parametrize(
    ("source", "target", "message"),
    [
        ("kg", "numbers", "cannot be converted"),
        ("kg/ha", "n/ha", "cannot be converted"),
        ("tons", "t", "ambiguous"),
        ("Mt", "t", "ambiguous"),
        ("tonnez", "t", "Did you mean 'tonne'"),
        ("ha/kg", "t", "unit of area"),
    ],
)
def test_refusals(source, target, message):
    with pytest.raises(InputError, match=message):
        convert(1, source, target)
