"""The control file's first part: structure, mortality, growth and reproduction."""

from dataclasses import dataclass

from torchassess.io.ss3.files._data import FISHERY, MAX_AGE, PREDATOR, Data, Dimensions
from torchassess.io.ss3.files._parameters import FIXED, ParameterLine, ParameterReader
from torchassess.io.ss3.files._tokens import MAX_COUNT, Floats, Rows, Tokens

_GROUP = "MGparm"
_GROWTH_LABELS = {
    1: ("L_at_Amin", "L_at_Amax", "VonBert_K"),
    2: ("L_at_Amin", "L_at_Amax", "VonBert_K", "Richards"),
    3: ("L_at_Amin", "L_at_Amax", "VonBert_K_young"),
    4: ("L_at_Amin", "L_at_Amax", "VonBert_K_old"),
    5: ("L_at_Amin", "L_at_Amax", "VonBert_K_old"),
    8: ("L_at_Age0", "Linf", "rmax", "Cessation"),
}
_SPREAD_LABELS = (
    *[("CV_young", "CV_old")] * 2,
    *[("SD_young", "SD_old")] * 2,
    ("lnSD_young", "LnSD_old"),
)
_SEX_CHANGE_LABELS = ("Herm_Infl_age", "Herm_stdev", "Herm_asymptote")
_SEASONAL_EFFECTS = (
    *("F-WL1", "F-WL2", "F-Mat1", "F-Mat2", "F-Fec1", "F-Fec2"),
    *("M-WL1", "M-WL2", "L1", "VBK"),
)
_FECUNDITY_LABELS = {
    1: ("Eggs/kg_inter", "Eggs/kg_slope_wt"),
    2: ("Eggs_scalar", "Eggs_exp_len"),
    3: ("Eggs_scalar", "Eggs_exp_wt"),
    4: ("Eggs_intercept", "Eggs_slope_len"),
    5: ("Eggs_intercept", "Eggs_slope_Wt"),
}


@dataclass(frozen=True)
class StockDivisions:
    """How the stock is divided.

    Attributes
    ----------
    settlements
        ``pattern, month, area, age``.
    movements
        ``season, pattern, source, destination, first_age, last_age``.
    """

    empirical_weights: bool
    growth_patterns: int
    platoons: int
    platoon_ratio_is_parameter: bool
    apportionment_method: int
    has_interactions: bool
    settlements: Rows
    first_moving_age: float
    movements: Rows

    @property
    def settlement_times(self) -> list[tuple[float, int]]:
        """The distinct (month, age) pairs, in order of appearance."""
        return list(dict.fromkeys(self.settlements.tuples("month", "age"))) or [(1.0, 0)]


@dataclass(frozen=True)
class BiologyOptions:
    """The forms of the biological curves.

    Attributes
    ----------
    mortality_ages
        Break points (type 1), the reference age (2) or ages (6), or the sub-option (5).
    mortality_at_age : (sexes × patterns, ages)
        For types 3 and 4; otherwise empty.
    maturity_table : (patterns, ages or population length bins)
        For maturity options 3, 4 and 6; otherwise empty.
    hermaphroditism, sex_change_season, male_spawning
        1 is female to male and -1 the reverse; the season, or -1 for each, with the first age
        as its first decimal; and the share of males' biomass that counts as spawning.
    offset_method
        1 none; 2 from the first pattern's females; 3 also old from young.
    """

    mortality_type: int
    mortality_ages: Floats
    mortality_at_age: Floats
    growth_type: int
    young_age: float
    old_age: float
    plus_group_decay: float
    growth_rate_ages: tuple[int, ...]
    added_length_sd: float
    spread_type: int
    maturity_option: int
    maturity_table: Floats
    first_mature_age: int
    fecundity_option: int
    hermaphroditism: int
    sex_change_season: float
    male_spawning: float
    offset_method: int


@dataclass(frozen=True)
class Morph:
    """The parameters of one sex of one growth pattern. Males have no maturity or fecundity."""

    mortality: list[ParameterLine]
    growth: list[ParameterLine]
    spread: list[ParameterLine]
    weight: list[ParameterLine]
    maturity: list[ParameterLine]
    fecundity: list[ParameterLine]


@dataclass(frozen=True)
class BiologySection:
    """The biological options and parameters.

    Attributes
    ----------
    morphs
        By (sex, growth pattern); sex 1 is female.
    apportionment
        Method 2: patterns, then areas, then settlement times. Method 3: one a settlement.
    movement
        The young and old rates of each row of `StockDivisions.movements`.
    catch_multipliers
        By fleet number.
    seasonal_effects
        One line a season, by Stock Synthesis's name for the effect, such as "F-WL1".
    """

    options: BiologyOptions
    morphs: dict[tuple[int, int], Morph]
    apportionment: list[ParameterLine]
    cohort_growth: ParameterLine
    movement: list[list[ParameterLine]]
    ageing_error: list[ParameterLine]
    catch_multipliers: dict[int, ParameterLine]
    fraction_female: list[ParameterLine]
    sex_change: list[ParameterLine]
    seasonal_effects: dict[str, list[ParameterLine]]


def read_structure(tokens: Tokens, size: Dimensions) -> StockDivisions:
    """Read from the top of the control file to the block designs."""
    empirical = tokens.choice("the switch for wtatage.ss", (0, 1)) == 1
    patterns = tokens.integer("the number of growth patterns", 1, 20)
    platoons = tokens.choice("the number of platoons", (1, 3, 5))
    ratio = 1.0
    if platoons > 1:
        tokens.unsupported("platoons within a growth pattern")
        ratio = tokens.number("the platoons' SD ratio")
        tokens.numbers(platoons, "the platoons' shares")
    method = tokens.choice("the recruitment distribution method", range(1 + (tokens.layout > 4), 5))
    if tokens.layout >= 4:
        tokens.integer("the spawner-recruit area option")
    count = tokens.count("the number of settlements", 1 if method == 4 else 1000)
    interactions = tokens.integer("the switch for settlement interactions") == 1
    settlements = tokens.table(
        "the settlements", ["pattern:i", "month", "area:i", "age:i"], count=count
    )
    if method == 1:  # 3.24's way, by season and not by month
        if size.seasons > 1 or settlements.tuples("month", "age") != [(1, 0)] * count:
            tokens.unsupported("recruitment distribution method 1 with seasons or late settlement")
        method = 2
    count = tokens.count("the number of movements") if size.areas > 1 else 0
    first_age = tokens.number("the first age that moves") if count else 0.0
    columns = ["season:i", "pattern:i", "source:i", "destination:i", "first_age", "last_age"]
    movements = tokens.table("the movements", columns, count=count)
    limits = dict.fromkeys(("area", "source", "destination"), size.areas)
    for name, most in (limits | {"pattern": patterns, "season": size.seasons}).items():
        for rows in (settlements, movements):
            if name in rows.columns:
                outside = (rows[name] < 1) | (rows[name] > most)
                rows.refuse(outside, f"the {name} must be from 1 to {most}")
    return StockDivisions(
        empirical,
        patterns,
        platoons,
        ratio < 0,
        method,
        interactions,
        settlements,
        first_age,
        movements,
    )


def read_biology(reader: ParameterReader, data: Data, structure: StockDivisions) -> BiologySection:
    """Read from the type of natural mortality to the seasonal effects."""
    size, patterns = data.dimensions, range(1, structure.growth_patterns + 1)
    options = _read_options(reader.tokens, data, structure.growth_patterns)
    morphs = {
        (sex, pattern): _read_morph(reader, options, sex, pattern)
        for sex in range(1, size.sexes + 1)
        for pattern in patterns
    }
    sex_change = reader.full(_GROUP, _SEX_CHANGE_LABELS if options.hermaphroditism else ())
    apportionment = reader.full(_GROUP, _apportionment_labels(structure, size))
    (cohort,) = reader.full(_GROUP, ["CohortGrowDev"])
    if cohort.value == 0 or cohort.low == cohort.high:
        cohort.low, cohort.high, cohort.value = 0.1, 10.0, 1.0
        cohort.prior_type, cohort.phase = 0, FIXED
    movement = [
        reader.full(_GROUP, (f"MoveParm_{end}_seas_{s}_GP_{p}from_{a}to_{b}" for end in "AB"))
        for s, p, a, b in structure.movements.tuples("season", "pattern", "source", "destination")
    ]
    if structure.platoon_ratio_is_parameter:
        reader.full(_GROUP, ["Platoon_SD_Ratio"])
    estimated_ageing = bool((data.ageing_error[:, 1, 0] < 0).any())
    ageing = reader.full(_GROUP, (f"AgeKeyParm{k}" for k in range(1, 8) if estimated_ageing))
    multipliers = {
        fleet.number: reader.full(_GROUP, [f"Catch_Mult:_{fleet.number}_{fleet.name}"])[0]
        for fleet in size.fleets
        if fleet.has_catch_multiplier and fleet.kind == FISHERY
    }
    female = reader.full(_GROUP, (f"FracFemale_GP_{pattern}" for pattern in patterns))
    predators = sum(fleet.kind == PREDATOR for fleet in size.fleets)
    each = 1 + size.seasons * (size.seasons > 1)
    reader.full(_GROUP, (f"M2_pred{k + 1}" for k in range(predators * each)))
    reader.variations(_GROUP)
    seasonal = _read_seasonal_effects(reader, size.seasons)
    return BiologySection(
        options,
        morphs,
        apportionment,
        cohort,
        movement,
        ageing,
        multipliers,
        female,
        sex_change,
        seasonal,
    )


def _read_options(tokens: Tokens, data: Data, patterns: int) -> BiologyOptions:
    ages = data.dimensions.max_age + 1
    mortality = tokens.choice("the type of natural mortality", range(7))
    count = {2: 1, 5: 1, 6: 2}.get(mortality, 0)
    if mortality == 1:
        count = tokens.integer("the number of mortality break points", 1, MAX_AGE)
    mortality_ages = tokens.numbers(count, "the ages of natural mortality")
    rows = patterns * data.dimensions.sexes * (mortality in (3, 4))
    mortality_at_age = tokens.matrix(rows, ages, "natural mortality at age")

    growth = tokens.choice("the growth model", _GROWTH_LABELS)
    young, old, decay, _ = tokens.numbers(4, "the growth reference ages").tolist()
    if growth == 8:
        young, old = 0.0, 999.0
    count = tokens.count("the number of K multipliers", MAX_AGE) if growth in (3, 4, 5) else 0
    rate_ages = tuple(tokens.count("the age of a K multiplier", ages) for _ in range(count))
    added_sd = tokens.number("the SD added to length at age")
    spread = tokens.choice("the pattern of the spread of length", range(5))

    maturity = tokens.choice("the maturity option", range(1, 7))
    width = len(data.population_length_bins) if maturity == 6 else ages
    table = tokens.matrix(patterns * (maturity in (3, 4, 6)), width, "the maturity table")
    first_mature = tokens.truncated("the first mature age", 0, MAX_COUNT)
    fecundity = tokens.choice("the fecundity option", _FECUNDITY_LABELS)
    hermaphroditism = tokens.choice("the hermaphroditism option", (-1, 0, 1))
    season = tokens.number("the season of sex change") if hermaphroditism else 0.0
    males = tokens.number("the males' share in spawning biomass") if hermaphroditism else 0.0
    return BiologyOptions(
        mortality,
        mortality_ages,
        mortality_at_age,
        growth,
        young,
        old,
        decay,
        rate_ages,
        added_sd,
        spread,
        maturity,
        table,
        first_mature,
        fecundity,
        hermaphroditism,
        season,
        males,
        tokens.choice("the parameter offset method", (1, 2, 3)),
    )


def _mortality_labels(options: BiologyOptions) -> list[str]:
    if options.mortality_type == 1:
        return [f"NatM_break_{k + 1}" for k in range(len(options.mortality_ages))]
    if options.mortality_type == 5:
        own_curve = ["L50", "slope"] if options.mortality_ages[0] == 3 else []
        return [f"NatM_{name}" for name in ["juv", "power", "infl", "mature", *own_curve]]
    named = {0: ["NatM_uniform"], 2: ["NatM_Lorenzen"], 6: ["NatM_Lorenzen_average"]}
    return named.get(options.mortality_type, [])


def _read_morph(reader: ParameterReader, options: BiologyOptions, sex: int, pattern: int) -> Morph:
    suffix = f"_{('Fem', 'Mal')[sex - 1]}_GP_{pattern}"

    def read(*names: str) -> list[ParameterLine]:
        return reader.full(_GROUP, (name + suffix for name in names))

    mortality = read(*_mortality_labels(options))
    growth = read(*_GROWTH_LABELS[options.growth_type])
    rate = "Age_K_each" if options.growth_type == 5 else "Age_K_mult"
    growth += reader.full(_GROUP, (f"{rate}{suffix}_a_{a}" for a in options.growth_rate_ages))
    spread = read(*_SPREAD_LABELS[options.spread_type])
    weight = read("Wtlen_1", "Wtlen_2")
    maturity = read("Mat50%", "Mat_slope") if sex == 1 else []
    fecundity = read(*_FECUNDITY_LABELS[options.fecundity_option]) if sex == 1 else []
    return Morph(mortality, growth, spread, weight, maturity, fecundity)


def _apportionment_labels(structure: StockDivisions, size: Dimensions) -> list[str]:
    if structure.apportionment_method == 2:
        return [
            *(f"RecrDist_GP_{k + 1}" for k in range(structure.growth_patterns)),
            *(f"RecrDist_Area_{k + 1}" for k in range(size.areas)),
            *(f"RecrDist_month_{int(month)}" for month, _ in structure.settlement_times),
        ]
    if structure.apportionment_method == 3:
        rows = structure.settlements.tuples("pattern", "month", "area")
        return [f"RecrDist_GP_{p}_area_{area}_month_{int(month)}" for p, month, area in rows]
    return []


def _read_seasonal_effects(reader: ParameterReader, seasons: int) -> dict[str, list[ParameterLine]]:
    switches = reader.tokens.numbers(len(_SEASONAL_EFFECTS), "the switches for seasonal effects")
    return {
        name: [reader.short(_GROUP, f"{name}_seas_{season + 1}") for season in range(seasons)]
        for name, switch in zip(_SEASONAL_EFFECTS, switches, strict=True)
        if switch >= 1
    }
