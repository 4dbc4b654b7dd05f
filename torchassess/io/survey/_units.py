"""The units of a survey's columns, and what they make of the index."""

from dataclasses import dataclass

from torchassess._arguments import as_instance
from torchassess._errors import InputError
from torchassess._units import conversion_factor, parse_unit
from torchassess._wording import quoted


@dataclass(frozen=True, kw_only=True)
class Units:
    """The units of the hauls and the grid.

    Parameters
    ----------
    catch : str, optional
        Such as ``"kg"``, ``"t"`` or ``"numbers"``; or, with no effort column, a density such as
        ``"kg/ha"``. Without it the index has no stated unit.
    effort : str, optional
        The area swept: ``"km2"``, ``"ha"``, ``"m2"`` or ``"nmi2"``. If omitted, km² is assumed.
    area : str
        The unit of the grid's cell areas.
    coordinates : {"km", "m"}, optional
        The unit of X and Y. By default, values too large to be km are taken as metres.
    """

    catch: str | None = None
    effort: str | None = None
    area: str = "km2"
    coordinates: str | None = None

    def __post_init__(self) -> None:
        kinds = {"catch": ("mass", "numbers", "density"), "effort": ("area",), "area": ("area",)}
        for name, allowed in kinds.items():
            if (text := getattr(self, name)) is not None:
                as_instance(f"The unit of {name}", text, str, "text")
                object.__setattr__(self, name, parse_unit(text, kinds=allowed).symbol)
        if self.coordinates not in (None, "km", "m"):
            raise InputError(f"Coordinates are in 'km' or 'm', not {quoted(self.coordinates)}.")


def as_units(units: object) -> Units:
    """One unit alone, such as ``"kg"``, is the catch's."""
    if units is None or isinstance(units, str):
        return Units(catch=units)
    return as_instance("units", units, Units, "a Units, such as Units(catch='kg', effort='ha')")


def check_units(units: Units, has_effort: bool, notes: list[str]) -> None:
    """Refuse units that contradict the columns, and note the one that is assumed."""
    is_density = units.catch is not None and parse_unit(units.catch).kind == "density"
    if is_density and has_effort:
        raise InputError(
            f"The catch is declared a density, {units.catch}, so it is divided by effort already. "
            "Leave out the effort column, or give the catch itself."
        )
    if units.effort is not None and not has_effort:
        raise InputError(
            "Effort has a unit but no column. Name the column, or declare the catch as a density "
            "such as kg/ha."
        )
    if units.catch is not None and units.effort is None and not is_density:
        what = (
            "Effort is taken to be in" if has_effort else "With no effort, catch is taken to be per"
        )
        notes.append(f"{what} km². If it is not, declare its unit.")


def index_units(units: Units, wanted: str | None) -> tuple[float, str | None]:
    """Return what turns predicted catch at unit effort into an amount per km², and that unit."""
    if wanted is not None:
        as_instance("units", wanted, str, "the index's unit, such as 't'")
    catch = None if units.catch is None else parse_unit(units.catch)
    scale = 1 / ((catch and catch.area) or parse_unit(units.effort or "km2")).size
    if catch is None and wanted is not None:
        raise InputError(
            f"The index cannot be given in {wanted}, as the catch has no unit. Declare it with "
            "--catch-units (in Python, units=Units(catch=...))."
        )
    if catch is None:
        return scale, None
    amount = catch.amount or catch
    target = parse_unit(wanted or amount, kinds=("mass", "numbers"))
    return scale * conversion_factor(amount, target), target.symbol
