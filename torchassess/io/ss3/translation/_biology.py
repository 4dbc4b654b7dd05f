"""Mortality, growth, reproduction and sex change."""

from typing import Any

import numpy as np

from torchassess.io.ss3.files._biology import Morph
from torchassess.io.ss3.files._parameters import ParameterLine
from torchassess.io.ss3.files._weights import FECUNDITY, START_OF_SEASON
from torchassess.io.ss3.translation._context import DEPLETION_UNITS, Fields, Reading
from torchassess.io.ss3.translation._parameters import Offset, is_constant
from torchassess.io.ss3.translation._settlement import season_of, settles_late
from torchassess.io.ss3.translation._weights import weight_table

_SPREADS = (("cv", "length"), ("cv", "age"), ("sd", "length"), ("sd", "age"), ("log_sd", "age"))
_FECUNDITY_FORMS = ("per_weight", "length_power", "weight_power", "length_linear", "weight_linear")
_NO_OLD_AGE = 999
_SEXES = ("female", "male")


def biology(context: Reading, with_lengths: bool) -> Fields:
    """Return the biology of each sex of each growth pattern, by name."""
    _check_options(context, with_lengths)
    size, found = context.size, {}
    for (sex, pattern), morph in context.control.biology.morphs.items():
        name = _SEXES[sex - 1] if size.sexes == 2 else "all"
        name += f"_{pattern}" * (context.control.structure.growth_patterns > 1)
        found[name] = {
            "sex": _SEXES[sex - 1] if size.sexes == 2 else "both",
            "pattern": pattern,
            "natural_mortality": _mortality(context, sex, pattern),
            "growth": _growth(context, sex, pattern) if with_lengths else None,
            "weight": _weight(context, morph, sex),
            **(_reproduction(context, morph, pattern) if sex == 1 else {}),
        }
    return found


def _check_options(context: Reading, with_lengths: bool) -> None:
    size, given = context.size, context.control.biology
    options = given.options
    if options.mortality_type > 4:
        context.refuse(f"natural mortality type {options.mortality_type}")
    if context.control.structure.growth_patterns > 1:
        if context.empirical:
            context.refuse("weights at age with more than one growth pattern")
        if size.sexes == 1 and not _alike(given.fraction_female):
            context.refuse("a fraction female that differs between patterns in a one-sex model")
    if "VBK" in given.seasonal_effects and with_lengths:
        context.refuse("seasonal effects on the growth coefficient")
    if not with_lengths:
        return
    if options.growth_type not in (1, 2, 8):
        context.refuse(f"growth model {options.growth_type} (K by age)")
    if given.cohort_growth.variation is not None:
        context.refuse("cohort growth deviations", given.cohort_growth.place)
    if options.growth_type != 1 and (_plus_group_decays(context) or options.mortality_type == 2):
        context.refuse("plus-group decay or Lorenzen M with growth other than von Bertalanffy")
    if options.growth_type == 8 and size.seasons > 1:
        context.refuse("growth cessation in a model with seasons")
    if growth_varies(context) and (options.growth_type > 2 or options.mortality_type == 2):
        context.refuse("time-varying growth with Lorenzen M or growth cessation")
    if growth_varies(context) and options.growth_type == 2 and not context.older_than(25):
        context.refuse(
            "time-varying Richards growth, in which 3.30.25 gives the plus group's newcomers its "
            "own length; add the .par file of an earlier release"
        )
    times = set(context.control.structure.settlements.tuples("pattern", "month", "age"))
    if growth_varies(context) and len(times) > len({pattern for pattern, *_ in times}):
        # Stock Synthesis then fits all recruits with the spread of length of the last settlers.
        context.refuse("time-varying growth with several times of settlement")
    if _resets_young_lengths(context):
        context.refuse(
            "time-varying growth with seasons, in which 3.30.17 to 3.30.24 set the length of one "
            "young age back in the last season; run a later release, or remove the .par file"
        )


def _resets_young_lengths(context: Reading) -> bool:
    """They do so unless the first age to pass the age at L1 does that in the last season."""
    size, spans = context.size, context.spans
    if size.seasons == 1 or not growth_varies(context):
        return False
    last_steps = np.arange(1, size.max_age + 1)[:, None] + spans.cumsum() - spans / size.subseasons
    young_age = context.control.biology.options.young_age
    passing = (
        (last_steps - age - (month - 1) / 12 > young_age + 1e-9).argmax() % size.seasons
        for month, age in context.control.structure.settlement_times
    )
    early = any(season < size.seasons - 1 for season in passing)
    return early and context.older_than(25) and not context.older_than(17)


def growth_varies(context: Reading) -> bool:
    morphs = context.control.biology.morphs.values()
    return any(one.variation for morph in morphs for one in morph.growth)


def patterns_weigh_alike(context: Reading) -> bool:
    """Say whether each sex has the same weight at length in every growth pattern."""
    morphs = context.control.biology.morphs
    return all(
        _alike([first, own])
        for (sex, pattern), morph in morphs.items()
        for first, own in zip(morphs[sex, 1].weight, morph.weight, strict=True)
        if pattern > 1
    )


def age_zero_spawns(context: Reading) -> bool:
    """Say whether fish of age 0 have any spawning output."""
    options = context.control.biology.options
    if options.male_spawning > 0:
        return True
    if context.empirical:
        return bool((context.files.weights[FECUNDITY][..., 0] > 0).any())
    tabled = options.maturity_option not in (3, 4) or bool(options.maturity_table[:, 0].any())
    return tabled and (options.maturity_option == 4 or options.first_mature_age == 0)


def sex_change(context: Reading) -> Fields | None:
    """Return the hermaphroditism. The first decimal of its season is its first age."""
    given = context.control.biology
    options, code = given.options, given.options.sex_change_season
    if not options.hermaphroditism:
        return None
    if int(code) != -1 and code < 1:
        context.refuse(f"sex change in season {code:g}")
    by_area = np.isin(context.data.index_settings["units"], (30, DEPLETION_UNITS)).any()
    if options.male_spawning > 0 and context.size.areas > 1 and by_area:
        context.refuse("an index of one area's spawning biomass, where males add to that")
    return {
        "to": "male" if options.hermaphroditism == 1 else "female",
        **dict(zip(("inflection", "sd", "maximum"), given.sex_change, strict=True)),
        "season": int(code) if code >= 1 else None,
        "first_age": int(abs(code) % 1 * 10 + 1e-6),
        "male_spawning": max(options.male_spawning, 0),
        "lagged": True,
    }


def _alike(parameters: list[ParameterLine]) -> bool:
    return all(is_constant(one, parameters[0].value) for one in parameters)


def _linked(context: Reading, sex: int, pattern: int, field: str) -> list[Any]:
    """Return a morph's parameters of one kind, under the file's method of offsets."""
    given = context.control.biology
    method, first = given.options.offset_method, getattr(given.morphs[1, 1], field)
    own, females = (getattr(given.morphs[each, pattern], field) for each in (sex, 1))
    linked: list[Any] = []
    for place, one in enumerate(own):
        if method == 3 and place and field != "growth":
            linked.append(Offset(one, own[place - 1], "multiply"))
        elif (sex, pattern) == (1, 1):
            linked.append(one)
        elif method > 1:
            linked.append(Offset(one, first[place], "multiply"))
        elif (field == "spread" and one.value <= 0) or (field == "mortality" and one.value < 0):
            linked.append(first[place])
        else:
            linked.append(females[place] if sex == 2 and one.value == 0 and one.phase < 0 else one)
    return linked


def _mortality(context: Reading, sex: int, pattern: int) -> Fields:
    options, rates = context.control.biology.options, _linked(context, sex, pattern, "mortality")
    kind = options.mortality_type
    if kind == 1:
        return {"kind": "by_age", "rates": rates, "ages": options.mortality_ages.tolist()}
    if kind == 2:
        return {
            "kind": "lorenzen",
            "rate": rates[0],
            "reference_age": int(options.mortality_ages[0]),
        }
    if kind in (3, 4):
        row = options.mortality_at_age[
            (sex - 1) * context.control.structure.growth_patterns + pattern - 1
        ]
        ages = list(range(len(row))) if kind == 4 else None
        return {
            "kind": "by_age",
            "rates": row.tolist(),
            "ages": ages,
            "from_birthday": kind == 4 and settles_late(context),
        }
    return {"kind": "constant", "rate": rates[0]}


def _growth(context: Reading, sex: int, pattern: int) -> Fields:
    options = context.control.biology.options
    young, old, rate, *rest = _linked(context, sex, pattern, "growth")
    measure, linear_in = _SPREADS[options.spread_type]
    spread = dict(zip(("young", "old"), _linked(context, sex, pattern, "spread"), strict=True))
    decay, plus_group = options.plus_group_decay, None
    if _plus_group_decays(context):
        plus_group = {"kind": "decaying", "rate": decay}
    elif decay == -999:
        plus_group = {"kind": "linear"}
    common = {
        "young_length": young,
        "old_length": old,
        "spread": {
            **spread,
            "measure": measure,
            "linear_in": linear_in,
            "added": options.added_length_sd,
        },
        "plus_group": plus_group,
        "mix_plus_group": decay != -998 and _plus_group_mixing(context),
        "anchored_ages": 2 if growth_varies(context) and context.older_than(25) else 1,
    }
    if options.growth_type == 8:
        return {"kind": "cessation", **common, "max_rate": rate, "steepness": rest[0]}
    return {
        "kind": "von_bertalanffy",
        **common,
        "young_age": options.young_age,
        "old_age": None if options.old_age == _NO_OLD_AGE else options.old_age,
        "k": rate,
        "power": rest[0] if options.growth_type == 2 else None,
        "follows_year": options.growth_type == 2 and growth_varies(context),
    }


def _plus_group_decays(context: Reading) -> bool:
    """Before 3.30.25 a rate of zero is a rate like any other."""
    decay = context.control.biology.options.plus_group_decay
    return decay > 1e-4 or (decay > -997 and context.older_than(25))


def _plus_group_mixing(context: Reading) -> bool | str:
    """With seasons, older releases weight the two ages by numbers that are still zero."""
    size = context.size
    if size.seasons == size.areas == 1 or not growth_varies(context):
        return True
    return "evenly" if size.seasons > 1 and context.older_than(25) else "first_area"


def _weight(context: Reading, morph: Morph, sex: int) -> Fields | None:
    if not context.empirical:
        effects, letter = context.control.biology.seasonal_effects, "FM"[sex - 1]
        return {
            "kind": "at_length",
            "coefficient": morph.weight[0],
            "exponent": morph.weight[1],
            "seasonal_coefficient": effects.get(f"{letter}-WL1", []),
            "seasonal_exponent": effects.get(f"{letter}-WL2", []),
        }
    table = weight_table(
        context, context.files.weights[START_OF_SEASON], [sex], range(context.size.seasons)
    )
    if table is None:
        context.refuse("missing or negative start-of-season weights (fleet 0) in wtatage.ss")
    return table


def _reproduction(context: Reading, morph: Morph, pattern: int) -> Fields:
    size, given = context.size, context.control.biology
    options, fraction = given.options, given.fraction_female[pattern - 1]
    fields: Fields = {}
    if size.spawning_biomass_counts_females_only:
        fields["female_fraction"] = fraction
        if size.sexes == 1 and not is_constant(fraction):
            context.refuse("an estimated or varying fraction female with one sex", fraction.place)
    option = options.maturity_option
    if context.empirical or option in (4, 5):
        table = None
        if context.empirical:
            season = season_of(context, size.spawning_month)
            table = weight_table(
                context, context.files.weights[FECUNDITY], [1], range(season, season + 1)
            )
        elif option == 4:
            table = {"kind": "at_age", "values": [options.maturity_table[pattern - 1].tolist()]}
        if table is None:
            context.refuse("missing or negative fecundity (fleet -2) in wtatage.ss")
        return {**fields, "fecundity": table}
    if option in (1, 2):
        midpoint, slope = morph.maturity
        by = "length" if option == 1 else "age"
        maturity = {"kind": "logistic", "by": by, "midpoint": midpoint, "slope": slope}
        maturity["negated"] = True
    else:
        values = options.maturity_table[pattern - 1].tolist()
        maturity = {"kind": "at_age", "values": [values]}
        if option == 6:
            maturity = {"kind": "at_length", "values": values}
    a, b = morph.fecundity
    fecundity = {
        "kind": "formula",
        "form": _FECUNDITY_FORMS[options.fecundity_option - 1],
        "a": a,
        "b": b,
    }
    reproduction = {"maturity": maturity, "fecundity": fecundity}
    return {**fields, **reproduction, "first_mature_age": options.first_mature_age}
