"""The checks that concern more than one part of a model."""

from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import Any

from torchassess._wording import listed, suggest
from torchassess.assessment.parts._age_deviations import AgeDeviations, SurvivalDeviations
from torchassess.assessment.parts._ageing import AgeingMatrix, CurvedAgeing, NormalAgeing
from torchassess.assessment.parts._base import Part, require_increasing
from torchassess.assessment.parts._biology import (
    AtAge,
    ConstantMortality,
    LorenzenMortality,
    MaturityAtLength,
    MortalityByAge,
    WeightAtLength,
)
from torchassess.assessment.parts._fishing import EstimatedF, FromCatch, FromEffort, SeasonTable
from torchassess.assessment.parts._movement import Apportionment, Route
from torchassess.assessment.parts._observations import (
    Period,
    SampleTable,
)
from torchassess.assessment.parts._parameters import Block, Deviations, Parameter
from torchassess.assessment.parts._priors import Ballpark, DerivedPrior
from torchassess.assessment.parts._recruitment import Settlement
from torchassess.assessment.parts._sample_consistency import sample_problems
from torchassess.assessment.parts._selectivity import ByAge, BySex, Dogleg, MaleRatio, Mirror
from torchassess.assessment.parts._structure import Fleet, UncheckedStock
from torchassess.assessment.parts._tags import Tagging
from torchassess.assessment.parts._tree import walk

Problems = Iterator[str]


def check_consistency(model: UncheckedStock) -> None:
    """Raise one error that lists every way in which the parts do not fit together."""
    require_increasing("length_bins", model.length_bins)
    parts = dict(walk(model))
    problems = [*_structure(model), *_links(parts)]
    for name, part in parts.items():
        found = [*_dimensions(model, part), *_ranges(model, part)]
        problems += [f"{name}: {problem}" for problem in found]
    for name, fleet in model.fleets.items():
        problems += [f"fleets.{name}: {problem}" for problem in _fleet(model, name, fleet)]
        for place, part in walk(fleet, f"fleets.{name}"):
            if isinstance(getattr(part, "data", None), SampleTable):
                problems += [
                    f"{place}: {problem}" for problem in sample_problems(model, fleet, part)
                ]
    if problems:
        raise ValueError("\n".join(problems))


def _varying(node: Any, parts: dict[str, Part]) -> list[Parameter]:
    """Return the parameters that change over time, within `node` or referred to from it."""
    found = []
    for _, part in walk(node):
        seen = set()
        while isinstance(part, Parameter) and id(part) not in seen:
            seen.add(id(part))
            found += [part] if part.varies else []
            part = parts.get(part.relative_to or "", part)
    return found


def _listed(items: Iterable[Any]) -> str:
    return listed(list(dict.fromkeys(items)))


def _structure(model: UncheckedStock) -> Problems:
    if model.last_age < model.first_age + 2:
        yield "the model needs at least three ages"
    if abs(sum(model.seasons) - 12) > 1e-6:
        yield f"seasons sum to {sum(model.seasons):g} months, not 12"
    settled = {each.pattern for each in model.recruitment.settlements}
    if model.first_age == 0 and model.spawning_month != 1 and len(settled) < model.patterns:
        yield (
            "recruits of age 0 enter on 1 January: set spawning_month to 1, or first_age to 1, or "
            "give each growth pattern a settlement with a month"
        )
    starts = accumulate(model.seasons, initial=1.0)
    if model.spawning_exposure and any(abs(each - model.spawning_month) < 1e-8 for each in starts):
        yield "spawning_exposure must be zero where spawning opens a season"
    if model.sex_change is not None and model.sexes == 1:
        yield "sex_change needs a model with two sexes"
    sexes = ("female", "male") if model.sexes == 2 else (next(iter(model.biology.values())).sex,)
    wanted = [(pattern + 1, sex) for pattern in range(model.patterns) for sex in sexes]
    if sorted((each.pattern, each.sex) for each in model.biology.values()) != wanted:
        yield "biology: give each pattern 1, 2, … once, or once as 'female' and once as 'male'"
    if len(model.length_bins) == 1:
        yield "length_bins: give two or more"
    if model.length_bins and any(each.growth is None for each in model.biology.values()):
        yield "a model with length_bins needs 'growth' in every biology"
    if len({isinstance(each.weight, AtAge) for each in model.biology.values()}) > 1:
        yield "biology: give all weights at age, or all at length"
    if model.size_selective_survival and not model.length_bins:
        yield "size_selective_survival needs length_bins"
    for run in model.recruitment.runs:
        earliest = model.first_year - len(model.ages) + 1
        if run.first_year < earliest or run.last_year > model.last_year:
            yield f"recruitment deviations must lie within {earliest}–{model.last_year}"
    if model.movement is not None and model.areas == 1:
        yield "movement needs two areas or more"
    if isinstance(model.movement, Apportionment) and len(model.movement.shares) != model.areas - 1:
        yield "movement: give a share for each area but the last"


def _links(parts: dict[str, Part]) -> Problems:
    """Check what parameters refer to, and that those which must be constant are."""
    names = [name for name, part in parts.items() if isinstance(part, Parameter)]
    for name in names:
        chain = [name]
        while (target := getattr(parts[chain[-1]], "relative_to", None)) is not None:
            if target not in names:
                yield f"{name}: there is no parameter '{target}'.{suggest(target, names)}"
                break
            if target in chain:
                yield f"{name}: 'relative_to' leads round in a circle"
                break
            chain.append(target)
    constant = (
        "recruitment.sigma",
        "recruitment.autocorrelation",
        "initial.log_offset",
        "initial.slope",
    )
    for name, part in parts.items():
        steady = name in constant or name == "tagging" or name.endswith(".growth.spread")
        steady = steady or isinstance(part, AgeDeviations)
        if steady and _varying(part, parts):
            yield f"{name}: this cannot change over time"
        if name.endswith(".growth") and _varying(part, parts):
            if not getattr(parts[""], "length_bins", ()):
                yield f"{name}: growth that changes over time needs length_bins"
            mortality = parts[name.removesuffix("growth") + "natural_mortality"]
            if isinstance(mortality, LorenzenMortality):
                yield f"{name}: Lorenzen mortality needs growth that is constant over time"


def _dimensions(model: UncheckedStock, part: Part) -> Problems:
    ages = len(model.ages)
    if isinstance(part, AtAge):
        if len(part.values[0]) != ages:
            yield f"rows have {len(part.values[0])} values, but the model has {ages} ages"
        if part.sex and model.sexes == 1:
            yield "it has a 'sex' column, but the model has one sex"
    if isinstance(part, MortalityByAge) and part.ages is None and len(part.rates) != ages:
        yield f"there are {len(part.rates)} rates, but the model has {ages} ages"
    if isinstance(part, ConstantMortality | LorenzenMortality | MortalityByAge):
        rates = part.rates if isinstance(part, MortalityByAge) else (part.rate,)
        if any(rate.value <= 0 and rate.relative_to is None for rate in rates):
            yield "natural mortality must be above zero"
    if isinstance(part, MortalityByAge) and part.from_birthday and part.ages != tuple(model.ages):
        yield "from_birthday needs 'ages' to be those of the model"
    if isinstance(part, WeightAtLength):
        counts = {len(part.seasonal_coefficient), len(part.seasonal_exponent)}
        if counts - {0, len(model.seasons)}:
            yield f"give a seasonal effect for each of {len(model.seasons)} seasons"
    if isinstance(part, MaturityAtLength) and len(part.values) != len(model.length_bins):
        yield "give one value for each of length_bins"
    if isinstance(part, NormalAgeing):
        if len(part.sd or part.correct or part.agreement) not in (1, 2, ages):
            yield f"give the precision as one number, two, or one for each of {ages} ages"
        if len(part.mean) not in (0, ages):
            yield f"give 'mean' for each of {ages} ages"
    if isinstance(part, CurvedAgeing) and part.start_age >= model.last_age:
        yield "start_age must be below the last age"
    if isinstance(part, AgeingMatrix) and len(part) != ages:
        yield f"give a row for each of {ages} ages"
    if isinstance(part, BySex | MaleRatio | Dogleg) and model.sexes == 1:
        yield "selectivity by sex needs a model with two sexes"


def _ranges(model: UncheckedStock, part: Part) -> Problems:
    limits = {"season": len(model.seasons), "pattern": model.patterns}
    limits |= dict.fromkeys(("area", "source", "destination"), model.areas)
    for field, limit in limits.items():
        given = vars(part).get(field) or 1
        largest = max(given) if isinstance(given, tuple) else given
        if largest > limit:
            yield f"{field} {largest} is given, but the model has {limit}"
    years: tuple[int, ...] = ()
    if isinstance(part, SampleTable | SeasonTable):
        years = part.year
    elif isinstance(part, Period):
        years = part.years
    elif isinstance(part, Deviations | AgeDeviations):
        years = (part.first_year, part.last_year)
    elif isinstance(part, DerivedPrior | Ballpark) and part.year is not None:
        years = (part.year,)
    elif isinstance(part, Block) and not set(part.years) & set(model.years):
        years = () if part.value.fixed else (part.first_year,)
    if outside := [year for year in years if year not in model.years]:
        yield f"{_listed(outside)} lies outside the years {model.first_year}–{model.last_year}"
    if isinstance(part, LorenzenMortality) and part.reference_age not in model.ages:
        yield f"reference_age {part.reference_age} is not one of the model's ages"
    ages = part.ages if isinstance(part, Ballpark) else None
    if ages and not model.first_age <= ages[0] <= ages[1] < model.last_age:
        yield f"give 'ages' in order, within {model.first_age}–{model.last_age - 1}"
    if isinstance(part, Route) and part.sex and model.sexes == 1:
        yield "a route for one sex needs a model with two"
    if isinstance(part, Settlement):
        yield from _settlement(model, part)
    if isinstance(part, Tagging):
        yield from _tagging(model, part)
    if isinstance(part, AgeDeviations):
        yield from _age_deviations(model, part)


def _age_deviations(model: UncheckedStock, part: AgeDeviations) -> Problems:
    ages, possible = part.ages(model.ages), model.ages
    if isinstance(part, SurvivalDeviations):
        possible = possible[1:]
        if part.first_year == model.first_year:
            yield f"the first year has no survivors: start in {model.first_year + 1}"
        if model.tagging is not None:
            yield "random survival cannot be combined with tagging"
    if not ages or not set(ages) <= set(possible):
        yield f"give first_age and last_age in order, within {possible.start}–{model.last_age}"
    elif any(len(row) != part.width(model.ages) for row in part.values):
        yield f"each row of 'values' needs {part.width(model.ages)} numbers"


def _settlement(model: UncheckedStock, part: Settlement) -> Problems:
    timing = model.timing(part)
    if isinstance(model.movement, Apportionment) and part.area > 1:
        yield "with apportionment, settlements share out patterns only; leave 'area' out"
    if isinstance(model.movement, Apportionment) and timing != (1, model.first_age, 0):
        yield "with apportionment, recruits settle on 1 January at the first age"
    if not model.first_age <= timing.age <= min(model.first_age + 1, model.last_age - 2):
        yield "the age must be the model's first or second, and two below its last"
    starts = accumulate(model.seasons, initial=1.0)
    start = max(each for each in starts if each <= timing.month + 1e-8)
    if model.first_age == 0 and not timing.delay and start < model.spawning_month - 1e-8:
        yield (
            f"its season starts before the spawning month {model.spawning_month:g}: spawn at the "
            "start of a season, or settle in a later one"
        )


def _tagging(model: UncheckedStock, part: Tagging) -> Problems:
    if unknown := {*part.data.fishery, *part.reporting} - set(model.fisheries):
        yield f"there is no fishery {_listed(sorted(unknown))}"
    for release in part.releases:
        if release.year not in model.years or release.age not in model.ages:
            yield f"group {release.group}'s year or age is not one of the model's"
        if release.sex != "both" and model.sexes == 1:
            yield f"group {release.group} is of one sex, but the model has no sexes"


def _fleet(model: UncheckedStock, name: str, fleet: Fleet) -> Problems:
    yield from _fishing(model, fleet)
    by_length = fleet.retention is not None and fleet.retention.by == "length"
    if not model.length_bins:
        if fleet.length_selectivity or fleet.market_categories or (by_length and fleet.retention):
            yield "selectivity, retention or market categories by length need length_bins"
        if fleet.lengths or fleet.sizes_at_age:
            yield "length data need length_bins"
    for field, count in (("age", len(model.ages)), ("length", len(model.length_bins))):
        curve, chain = getattr(fleet, f"{field}_selectivity"), [name]
        for _, part in walk(curve):
            if isinstance(part, ByAge) and len(part.values) > count:
                yield f"{field}_selectivity has {len(part.values)} values for {count} {field}s"
        while isinstance(curve, Mirror):
            if curve.fleet not in model.fleets or curve.fleet in chain:
                yield f"{field}_selectivity cannot mirror '{curve.fleet}'"
                break
            chain.append(curve.fleet)
            curve = getattr(model.fleets[curve.fleet], f"{field}_selectivity")


def _fishing(model: UncheckedStock, fleet: Fleet) -> Problems:
    fishing = fleet.f_source
    if fishing is None:
        effort = fleet.index is not None and fleet.index.measure == "effort"
        if fleet.initial or fleet.discards or effort:
            yield "initial fishing, discards and effort need 'catches' or 'fishing'"
        return
    if fleet.discards and not fleet.retention:
        yield "discards need 'retention'"
    if len({each.season for each in fleet.initial}) < len(fleet.initial):
        yield "'initial' gives a season twice"
    if isinstance(fishing, FromCatch) and fleet.retention and fleet.retention.kept is None:
        yield "it keeps nothing, so its F cannot come from its catch"
    if isinstance(fishing, FromCatch | FromEffort):
        source = fishing if isinstance(fishing, FromEffort) else fleet.catches
        given = set() if source is None else set(source.data.times)
        if missing := [time[0] for time in model.fished_times(fleet) if time not in given]:
            what = "effort" if isinstance(fishing, FromEffort) else "catch"
            yield (
                f"the {what} is missing in {_listed(missing)}. Missing is not zero: give every "
                "year and season, with 0 where there was no fishing, or estimate F"
            )
    if isinstance(fishing, EstimatedF) and fishing.values:
        count = len(model.fished_times(fleet))
        if len(fishing.values) != count:
            yield f"'fishing' has {len(fishing.values)} values, but {count} seasons are fished"
