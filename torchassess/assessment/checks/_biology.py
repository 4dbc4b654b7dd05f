"""Whether weights, maturity, growth and selectivity describe a fish, alone and together."""

import numpy as np

from torchassess._units import known_unit
from torchassess._wording import listed
from torchassess.assessment.checks._findings import Findings, figure, impossible, unlikely
from torchassess.assessment.checks._series import is_sentinel
from torchassess.assessment.parts._base import Part
from torchassess.assessment.parts._biology import AtAge, Biology, LogisticMaturity, WeightAtLength
from torchassess.assessment.parts._growth import GrowthCurve
from torchassess.assessment.parts._parameters import Parameter
from torchassess.assessment.parts._selectivity import Logistic
from torchassess.assessment.parts._stock import StockModel
from torchassess.inference import Finding

# Hardly a fished species is heavier, and most weights in grams are larger numbers.
_HEAVIEST_KG = 1000.0
# Kilograms per cm³ of length: 1e-5 for most fish, and up to 1e-3 for a crab.
_STOUTEST = 3e-3
# Weights this many times apart, at one age or at neighbouring ones, are in different units.
_OTHER_UNIT = 100.0


def check_biology(model: StockModel, parts: dict[str, Part]) -> Findings:
    """Each sex's schedules, and each fleet's weights and selectivity."""
    for name, biology in model.biology.items():
        place = "biology" if name == "all" else f"biology.{name}"
        yield from _maturity(model, place, biology)
        if biology.growth is not None:
            yield from _growth(model, f"{place}.growth", biology.growth)
        if isinstance(biology.weight, AtAge):
            yield from _weights(model, f"{place}.weight", biology.weight)
        yield from _body_size(model, f"{place}.weight", biology)
    for name, fleet in model.fleets.items():
        if fleet.weight is not None and np.any(fleet.weight.values):
            yield from _weights(model, f"fleets.{name}.weight", fleet.weight, whole=False)
            yield from _fleet_weights(model, f"fleets.{name}.weight", fleet.weight)
    for place, part in parts.items():
        if isinstance(part, Logistic) and "_selectivity" in place:
            by_age = ".age_selectivity" in place
            yield from _midpoint(model, place, part.midpoint, by_age=by_age)


def _own(parameter: Parameter) -> float | None:
    """The value, unless it is only an offset to another."""
    return parameter.value if parameter.relative_to is None else None


def _maturity(model: StockModel, place: str, biology: Biology) -> Findings:
    maturity = biology.maturity
    if biology.sex != "male" and biology.first_mature_age > model.last_age:
        yield impossible(
            f"{place}.first_mature_age is {biology.first_mature_age}, so no fish ever spawns.",
            f"Give an age of {model.last_age} or less.",
        )
    for field in ("maturity", "fecundity"):
        if isinstance(table := getattr(biology, field), AtAge) and not np.any(table.values):
            yield impossible(
                f"{place}.{field} is zero at every age, so no fish ever spawns.", "Correct it."
            )
    if isinstance(maturity, LogisticMaturity):
        by_age = maturity.by == "age"
        yield from _midpoint(model, f"{place}.maturity", maturity.midpoint, by_age=by_age)
    if not isinstance(maturity, AtAge):
        return
    values = np.array(maturity.values)
    if values.max() > 1.001:
        yield impossible(
            f"{place}.maturity reaches {figure(values.max())}, but it is the share of fish that "
            "are mature, from 0 to 1.",
            "Divide percentages by 100. Eggs or spawning weight belong in 'fecundity'.",
        )
    elif 0 < values.max() < 0.2:
        yield unlikely(
            f"{place}.maturity is never above {figure(values.max())}.",
            "Give the share mature at each age, which rises to about 1.",
        )
    elif (values[:, 0] - values[:, -1]).min() > 0.5:
        yield unlikely(
            f"{place}.maturity falls with age.", "List it from the youngest age to the oldest."
        )
    elif (gaps := _gaps(values)).any():
        yield _missing(model, f"{place}.maturity", gaps)


def _midpoint(model: StockModel, place: str, midpoint: Parameter, *, by_age: bool) -> Findings:
    if (value := _own(midpoint)) is None:
        return
    if by_age and value > model.last_age + 1:
        yield unlikely(
            f"{place}.midpoint is age {figure(value)}, beyond the last age, {model.last_age}.",
            'If it is a length, say so: maturity takes by = "length", and a fleet takes '
            "length_selectivity.",
        )
    elif not by_age and value > 1.5 * (longest := _longest(model)) > 0:
        yield unlikely(
            f"{place}.midpoint is length {figure(value)}, but the fish reach {figure(longest)}.",
            "Give all lengths in one unit.",
        )


def _longest(model: StockModel) -> float:
    growths = [each.growth for each in model.biology.values() if each.growth is not None]
    return max([*model.length_bins, *(_own(each.old_length) or 0.0 for each in growths), 0.0])


def _growth(model: StockModel, place: str, growth: GrowthCurve) -> Findings:
    young, old = _own(growth.young_length), _own(growth.old_length)
    if old is None or old <= 0:
        return
    if young is not None and young > old:
        yield unlikely(
            f"{place} shrinks the fish, from {figure(young)} to {figure(old)}.",
            "See whether young_length and old_length are swapped, or in different units.",
        )
    if model.length_bins and not model.length_bins[-1] / 5 < old < 3 * model.length_bins[-1]:
        yield unlikely(
            f"{place}.old_length is {figure(old)}, but length_bins run from "
            f"{figure(model.length_bins[0])} to {figure(model.length_bins[-1])}.",
            "Give all lengths in one unit.",
        )


def _gaps(values: np.ndarray) -> np.ndarray:
    """The zeros that follow a younger age's value above zero."""
    return (values == 0) & (np.maximum.accumulate(values, axis=1) > 0)


def _at_ages(model: StockModel, cells: np.ndarray) -> str:
    return f"at age {listed(np.array(model.ages)[cells.any(0)].tolist(), most=5)}"


def _missing(model: StockModel, place: str, gaps: np.ndarray) -> Finding:
    return unlikely(
        f"{place} is zero {_at_ages(model, gaps)}, but not at younger ages.",
        "Missing is not zero: fill it in from the neighbouring ages or years.",
    )


def _weights(model: StockModel, place: str, table: AtAge, *, whole: bool = True) -> Findings:
    """A fleet's weights are not `whole`: they may be zero at the ages that it never takes."""
    values = np.array(table.values)
    if not values.any():
        yield impossible(f"{place} is zero at every age.", "Give the fish's body weights.")
        return
    known = np.ma.masked_equal(values, 0.0)
    # The youngest fish may well be a hundred times lighter than the next.
    steps = np.abs(np.ma.diff(np.ma.log(known), axis=1))[:, 2:].filled(0) > np.log(_OTHER_UNIT)
    heaviest = known.max(1).compressed()
    if (flagged := is_sentinel(values) & (values > 3 * np.ma.median(known))).any():
        yield unlikely(
            f"{place} is {figure(values[flagged][0])} {_at_ages(model, flagged)}, which looks like "
            "a code for a missing value.",
            "Fill it in from the neighbouring ages or years.",
        )
    elif steps.any() or heaviest.max() > _OTHER_UNIT * heaviest.min():
        yield unlikely(
            f"{place} jumps a hundredfold between ages or rows; its largest value is "
            f"{figure(values.max())}.",
            "Give every weight in one unit.",
        )
    elif whole and (gaps := _gaps(values)).any():
        yield _missing(model, place, gaps)
    elif whole and (values[:, 0] > 2 * values[:, -1]).all():
        yield unlikely(f"{place} falls with age.", "List it from the youngest age to the oldest.")


def _adult_weight(biology: Biology) -> float | None:
    if isinstance(biology.weight, AtAge):
        return float(np.median(np.max(biology.weight.values, axis=1)))
    assert biology.growth is not None
    terms = (biology.weight.coefficient, biology.growth.old_length, biology.weight.exponent)
    a, length, b = (_own(each) for each in terms)
    return a * length**b if a and length and b and length > 0 and b <= 10 else None


def _weight_unit(model: StockModel) -> float | None:
    """The kilograms in a unit of body weight, if the model's labels are known units."""
    mass = known_unit(model.biomass_unit, "mass")
    count = known_unit(model.numbers_unit, "numbers")
    return mass.size / count.size if mass and count else None


def _body_size(model: StockModel, place: str, biology: Biology) -> Findings:
    weight, unit = _adult_weight(biology), _weight_unit(model)
    if weight is None or unit is None:
        return
    length = _own(biology.growth.old_length) if biology.growth else None
    stout = length is not None and length > 10 and weight * unit > _STOUTEST * length**3
    if weight * unit > _HEAVIEST_KG or stout:
        source = "its coefficient" if isinstance(biology.weight, WeightAtLength) else "them"
        yield unlikely(
            f"{place} makes an adult {figure(weight * unit)} kg, as biomass is in "
            f"{model.biomass_unit} and numbers in {model.numbers_unit}.",
            f"If weights are in grams, divide {source} by 1,000, or set numbers_unit to "
            '"millions" with biomass in t.',
        )


def _fleet_weights(model: StockModel, place: str, table: AtAge) -> Findings:
    stock = max(_adult_weight(each) or 0.0 for each in model.biology.values())
    own = float(np.max(table.values))
    if stock and not stock / _OTHER_UNIT < own < stock * _OTHER_UNIT:
        yield unlikely(
            f"{place} reaches {figure(own)}, but the stock's weights reach {figure(stock)}.",
            "Give every weight in one unit.",
        )
