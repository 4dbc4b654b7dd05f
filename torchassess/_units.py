"""Units of catch, area and density: their spellings, conversions and labels."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from torchassess._errors import InputError
from torchassess._wording import listed, quoted, suggest

Kind = Literal["mass", "numbers", "area", "density"]


@dataclass(frozen=True)
class Unit:
    """A unit of measure.

    Attributes
    ----------
    symbol : str
        The ASCII spelling that files hold: ``"t"``, ``"km2"``, ``"kg/km2"``.
    kind : {"mass", "numbers", "area", "density"}
    size : float
        In kilograms, individuals or km²; for a density, one of the first two per km².
    amount, area : Unit or None
        A density's numerator and denominator.
    """

    symbol: str
    kind: Kind
    size: float
    amount: "Unit | None" = None
    area: "Unit | None" = None

    @property
    def label(self) -> str:
        """The spelling for an axis or a heading."""
        return self.symbol.replace("2", "²")

    def __str__(self) -> str:
        return self.symbol


_SPELLINGS = {
    Unit("g", "mass", 1e-3): "gram,gramme",
    Unit("kg", "mass", 1.0): "kilo,kilogram,kilogramme",
    Unit("t", "mass", 1e3): "tonne,mt,metric ton,metric tonne",
    Unit("kt", "mass", 1e6): "kilotonne,kmt,thousand t,thousand tonne,1000 t,1000 mt",
    Unit("lb", "mass", 0.45359237): "pound",
    Unit("numbers", "numbers", 1.0): "number,n,count,individual,fish",
    Unit("thousands", "numbers", 1e3): "thousand,1000s,thousands of fish",
    Unit("millions", "numbers", 1e6): "million,millions of fish",
    Unit("m2", "area", 1e-6): "sq m,square metre,square meter",
    Unit("ha", "area", 1e-2): "hectare",
    Unit("km2", "area", 1.0): "sq km,sqkm,square kilometre,square kilometer",
    Unit("nmi2", "area", 1.852**2): "nm2,sq nmi,square nautical mile",
}
_BY_NAME = {
    name: unit for unit, names in _SPELLINGS.items() for name in (unit.symbol, *names.split(","))
}
# Each of these means units a thousand times, or a tenth, apart to different people.
_AMBIGUOUS = {
    "ton": "Write 't' for metric tons, or convert short or long tons to 'lb'.",
    "tons": "Write 't' for metric tons, or convert short or long tons to 'lb'.",
    "Mt": "Write 't' for metric tons, or convert megatonnes to 'kt'.",
}


def parse_unit(text: "str | Unit", *, kinds: Sequence[str] | None = None) -> Unit:
    """The unit that `text` spells, which must be of one of `kinds` if they are given."""
    unit = text if isinstance(text, Unit) else _parse(str(text))
    if kinds is not None and unit.kind not in kinds:
        choices = [known.symbol for known in _SPELLINGS if known.kind in kinds]
        choices += ["kg/km2"] * ("density" in kinds)
        raise InputError(
            f"{quoted(text)} is a unit of {unit.kind}, but one of {' or '.join(kinds)} is "
            f"needed here, such as {', '.join(choices)}."
        )
    return unit


def known_unit(label: str | None, kind: Kind) -> Unit | None:
    """The unit of this kind that a free label spells, if it spells one."""
    try:
        return None if label is None else parse_unit(label, kinds=(kind,))
    except InputError:
        return None


def conversion_factor(source: "str | Unit", target: "str | Unit") -> float:
    """The number by which values in `source` are multiplied to be in `target`."""
    old, new = parse_unit(source), parse_unit(target)
    if (old.kind, (old.amount or old).kind) != (new.kind, (new.amount or new).kind):
        raise InputError(
            f"Values in {old.label} ({old.kind}) cannot be converted to {new.label} ({new.kind}). "
            "Check the units that were declared."
        )
    return old.size / new.size


def convert(values: Any, source: "str | Unit", target: "str | Unit") -> Any:
    """`values` (a number, array or tensor) in `source`, expressed in `target`."""
    return values * conversion_factor(source, target)


def _parse(text: str) -> Unit:
    parts = re.split(r"/|\bper\b", text)
    if len(parts) != 2:
        return _parse_simple(text)
    amount = parse_unit(parts[0], kinds=("mass", "numbers"))
    area = parse_unit(parts[1], kinds=("area",))
    return Unit(f"{amount}/{area}", "density", amount.size / area.size, amount, area)


def _parse_simple(text: str) -> Unit:
    spelled = " ".join(re.sub(r"\^|\*\*", "", unicodedata.normalize("NFKC", text)).split())
    name = spelled.casefold().replace("_", " ")
    if remedy := _AMBIGUOUS.get(spelled) or _AMBIGUOUS.get(name):
        raise InputError(f"The unit {quoted(spelled)} is ambiguous. {remedy}")
    unit = _BY_NAME.get(name) or _BY_NAME.get(name.removesuffix("s"))
    if unit is None:
        raise InputError(
            f"The unit {quoted(spelled)} is not known.{suggest(name, _BY_NAME)} The units are "
            f"{listed(list(_SPELLINGS), most=len(_SPELLINGS))}, and densities such as kg/km2."
        )
    return unit
