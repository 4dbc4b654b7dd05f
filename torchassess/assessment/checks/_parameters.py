"""The values that each parameter can have, and those that it is likely to."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf, ulp

from torchassess.assessment.checks._findings import Findings, figure, impossible, unlikely
from torchassess.assessment.parts._base import Part
from torchassess.assessment.parts._biology import (
    Biology,
    ConstantMortality,
    LogisticMaturity,
    LorenzenMortality,
    MortalityByAge,
    WeightAtLength,
)
from torchassess.assessment.parts._fishing import (
    Catches,
    ConstantF,
    FromEffort,
    InitialFishing,
    Pope,
    Retention,
)
from torchassess.assessment.parts._growth import GrowthCurve, Spread, VonBertalanffy
from torchassess.assessment.parts._observations import Compositions, Index
from torchassess.assessment.parts._parameters import Deviations, Parameter
from torchassess.assessment.parts._priors import DerivedPrior, Prior
from torchassess.assessment.parts._recruitment import (
    BevertonHolt,
    BiasRamp,
    ConstantBias,
    Recruitment,
    Ricker,
)
from torchassess.assessment.parts._selectivity import ByAge, Logistic
from torchassess.assessment.parts._stock import StockModel

_ANY = (-inf, inf)
_ABOVE_ZERO = ulp(0.0)


@dataclass(frozen=True)
class Range:
    """The `possible` and the `likely` values of a quantity, ends included, and what it is."""

    possible: tuple[float, float]
    likely: tuple[float, float]
    meaning: str


_SHARE = Range((0, 1), _ANY, "It is a share from 0 to 1: write 75% as 0.75.")
_MORTALITY = Range(
    (0, 15), (0.005, 2), "It is an instantaneous rate per year, such as 0.2, not a percentage."
)
_F = Range((0, 15), (0, 5), "F is an instantaneous rate per year, such as 0.2, not a percentage.")
_LOG_Q = Range(_ANY, (-40, 25), "It is the logarithm of q: write 0 for q = 1.")
_CV = Range((_ABOVE_ZERO, 5), (0, 1), "It is a CV or a log SD, such as 0.1, not a percentage.")
_RANGES: dict[tuple[type[Part], str], Range] = {
    (BevertonHolt, "steepness"): Range(
        (0.2, 1), _ANY, "Beverton–Holt steepness lies between 0.2 and 1: write 75% as 0.75."
    ),
    (Ricker, "steepness"): Range(
        (0.2, 20), (0.2, 5), "It is a share of R0, above 0.2: write 75% as 0.75."
    ),
    (Ricker, "beta"): Range((0, 20), (0, 5), "It is 1.25 log(5 × steepness), usually 0.5 to 3."),
    (Recruitment, "log_r0"): Range(
        (-50, 50), (-10, 35), "It is the natural logarithm of R0: write 20,000 as 9.9."
    ),
    (Recruitment, "sigma"): Range(
        (0, 10), (0, 3), "σR is the SD of log recruitment, such as 0.6, not a percentage."
    ),
    (Recruitment, "autocorrelation"): Range(
        (-1, 1), _ANY, "A correlation lies between −1 and 1: write 40% as 0.4."
    ),
    (ConstantBias, "share"): Range((-5, 5), (0, 1), "It is a share of σR²/2, from 0 to 1."),
    (BiasRamp, "maximum"): Range((-5, 5), (0, 1), "It is a share of σR²/2, from 0 to 1."),
    (ConstantMortality, "rate"): _MORTALITY,
    (LorenzenMortality, "rate"): _MORTALITY,
    (MortalityByAge, "rates"): Range((0, 15), (0.005, 6), _MORTALITY.meaning),
    (Biology, "female_fraction"): Range((_ABOVE_ZERO, 1), _ANY, _SHARE.meaning),
    (LogisticMaturity, "slope"): Range(
        _ANY,
        (_ABOVE_ZERO, inf),
        "Maturity rises with a slope above zero. For one with the other sign, set negated = true.",
    ),
    (WeightAtLength, "coefficient"): Range(
        (_ABOVE_ZERO, inf), _ANY, "It is a in weight = a × length ^ b, not its logarithm."
    ),
    (WeightAtLength, "exponent"): Range(
        (0, 10), (1, 4), "It is b in weight = a × length ^ b, which is near 3."
    ),
    (GrowthCurve, "old_length"): Range((_ABOVE_ZERO, inf), _ANY, "A length is above zero."),
    (VonBertalanffy, "k"): Range(
        (-1, 15), (1e-3, 4), "It is a rate per year, such as 0.2, not a percentage."
    ),
    (Retention, "discard_mortality"): _SHARE,
    (Compositions, "mis_sexing"): _SHARE,
    (Catches, "multiplier"): Range(
        (_ABOVE_ZERO, inf), (0.02, 20), "It is the reported catch over the true one, such as 0.9."
    ),
    (ConstantF, "f"): _F,
    (InitialFishing, "f"): _F,
    (FromEffort, "log_q"): _LOG_Q,
    (Index, "log_q"): _LOG_Q,
    (Logistic, "width"): Range(
        _ANY, (_ABOVE_ZERO, inf), "It runs from 50% to 95% selection, so it is above zero."
    ),
    (Logistic, "scale"): Range((0, inf), (0, 5), "Selectivity is a share: write 75% as 0.75."),
    (ByAge, "values"): Range((0, inf), (0, 5), "Selectivity is a share: write 75% as 0.75."),
    (Deviations, "sd"): Range((0, inf), _ANY, "An SD is not below zero."),
}
_EXTRA_LOG_SD = Range((-5, 5), (-5, 2), "It is on the log scale, such as 0.1, not a percentage.")
_NEGATED_SLOPE = Range(_ANY, (-inf, 0), "With 'negated', maturity rises with a slope below zero.")
_DEPLETION = Range((0, 5), (0, 1.5), "Depletion is a share of unfished: write 40% as 0.4.")


def check_parameters(model: StockModel, parts: dict[str, Part]) -> Findings:
    """Each value, with those of its blocks and the centre of its prior."""
    for place, part in parts.items():
        for field, allowed in _ranges(model, place, part):
            given = getattr(part, field)
            name = f"{place}.{field}"
            listing = isinstance(given, tuple)
            items = [(f"{name}.{k}", one) for k, one in enumerate(given)] if listing else []
            values = [pair for item in items or [(name, given)] for pair in _values(*item)]
            yield from _judge(values, allowed)
        if isinstance(part, DerivedPrior) and part.quantity in ("depletion", "fishing_mortality"):
            allowed = _DEPLETION if part.quantity == "depletion" else _F
            yield from _judge(list(_centre(place, part.prior)), allowed)
        if isinstance(part, Index) and part.log_q == Parameter(value=1, fixed=True):
            yield unlikely(f"{place}.log_q is 1, which makes q 2.72.", _LOG_Q.meaning)


def _ranges(model: StockModel, place: str, part: Part) -> Iterator[tuple[str, Range]]:
    """The fields of a part that have a range, which may depend on its other settings."""
    found = {field: one for (kind, field), one in _RANGES.items() if isinstance(part, kind)}
    if isinstance(part, LogisticMaturity) and part.negated:
        found["slope"] = Range(_ANY, (-inf, 0), "With negated, maturity rises if it is below zero.")
    if isinstance(part, Spread) and part.measure != "sd":
        found |= dict.fromkeys(("young", "old"), _CV)
    if isinstance(part, LogisticMaturity) and part.negated:
        found["slope"] = _NEGATED_SLOPE
    if isinstance(part, Index) and part.error.scale == "log":
        found["extra_sd"] = _EXTRA_LOG_SD
    if isinstance(part, ConstantF | InitialFishing) and isinstance(model.removals, Pope):
        found["f"] = _SHARE
    divides = place.startswith("movement.") or ".market_categories." in place
    if divides and isinstance(part, ByAge | Logistic):
        found |= {"values": _SHARE} if isinstance(part, ByAge) else {"scale": _SHARE}
        found.pop("width", None)  # The share that moves may well fall with age.
    if isinstance(part, ByAge) and part.top_logit is not None:
        del found["values"]
    return iter(found.items())


def _values(name: str, given: Parameter | float | None) -> Iterator[tuple[str, float, bool]]:
    """Each number on the quantity's own scale: its name, its value and whether it is estimated."""
    if isinstance(given, float):
        yield name, given, False
    elif isinstance(given, Parameter) and given.relative_to is None:
        yield name, given.value, not given.fixed
        if given.prior is not None and not given.fixed:
            yield from _centre(name, given.prior)
        for position, block in enumerate(given.blocks):
            if block.effect == "replace":
                yield from _values(f"{name}.blocks.{position}.value", block.value)


def _centre(name: str, prior: Prior) -> Iterator[tuple[str, float, bool]]:
    """A prior far wider than its centre is from zero is a flat one, whose centre is no matter."""
    if (median := getattr(prior, "median", None)) is not None:
        yield f"{name}.prior.median", median, False
    elif (mean := getattr(prior, "mean", None)) is not None and abs(mean) > vars(prior)["sd"]:
        yield f"{name}.prior.mean", mean, False


def _judge(values: list[tuple[str, float, bool]], allowed: Range) -> Findings:
    """One finding for a field: on its first impossible value, or else its first unlikely one."""
    for verdict, word, (low, high) in (
        (impossible, "impossible", allowed.possible),
        (unlikely, "unlikely", allowed.likely),
    ):
        for name, value, estimated in values:
            if not low <= value <= high:
                bound = " If that is an estimate, give it bounds or a prior." * estimated
                yield verdict(
                    f"{name} is {figure(value)}, which is {word}.", allowed.meaning + bound
                )
                return
