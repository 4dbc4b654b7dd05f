"""Small Stock Synthesis folders whose options are crossed at random.

The data are arbitrary numbers: the folders are for comparing two programs' arithmetic, not for
fitting. The first choice of every option is the plainest.
"""

import itertools
import math
import random
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

FIRST, LAST, OLDEST, FORECAST_YEARS = 2001, 2014, 14, 4
YEARS, AGES = range(FIRST, LAST + 1), range(OLDEST + 1)
POPULATION_BINS = range(2, 70, 4)
FISHERIES, FLEETS = (1, 2), (1, 2, 3, 4)
BLOCKS = ("2005 2008 2011 2014", f"2009 {LAST + FORECAST_YEARS}", f"{FIRST - 1} {FIRST - 1}")
STEADY = "0 0 0 0 0 0 0"
# The columns of a parameter line for covariates, deviations and blocks.
CHANGES = {
    "replaced": "0 0 0 0 0 1 2",
    "multiplied": "0 0 0 0 0 1 0",
    "added": "0 0 0 0 0 2 1",
    "stepped": "0 0 0 0 0 1 3",
    "covariate": "101 0 0 0 0 0 0",
    "added_covariate": "201 0 0 0 0 0 0",
    "deviations": "0 1 2003 2014 3 0 0",
    "added_deviations": "0 2 2001 2012 3 0 0",
    "held_walk": "0 23 2004 2011 3 0 0",
    "blocks_and_deviations": "0 1 2006 2013 3 1 2",
    "trend": "0 0 0 0 0 -2 0",
    "offset_trend": "0 0 0 0 0 -1 0",
    "share_trend": "0 0 0 0 0 -3 0",
}
Lines = Iterator[Any]


def row(*values: Any) -> str:
    """Join values, and the values of lists, by spaces."""
    return " ".join(row(*one) if isinstance(one, list | tuple) else str(one) for one in values)


class RandomFolder:
    """One seed's model. Options named in `plain` take their first choice.

    Attributes
    ----------
    chosen
        The options that did not take their first choice.
    """

    def __init__(self, seed: int, plain: Iterable[str] = (), release: int = 25) -> None:
        self.release = release
        self.seed, self.plain, self.chosen = seed, set(plain), dict[str, Any]()
        pick = self.pick
        self.seasons = pick("seasons", [12], [6, 6], [3, 3, 3, 3], [4, 8], rate=0.45)
        self.spawning = pick("spawning_month", 1, 4, 7, 2.5, 11, rate=0.5)
        self.empirical = pick("wtatage", False, True, rate=0.12)
        # Stock Synthesis cannot read seasonal weights for two sexes that settle once a year.
        self.sex_code = 1 if self.empirical and self.seasons[1:] else pick("sexes", 2, 1, -1)
        self.sexes = abs(self.sex_code)
        self.areas = pick("areas", 1, 2, rate=0.2)
        self.patterns = 1 if self.empirical else pick("patterns", 1, 2, rate=0.15)
        late = [(10, 0)], [(1, 1)], [(7, 0)], [(7, 0), (12, 0)], [(1, 0)], [(3, 1)]
        times = pick("settlement", [(self.spawning, 0)], *late, rate=0.45)
        self.settling = list(dict.fromkeys(map(self._allowed, times)))[: 2 - self.empirical]
        self.f_method = pick("f_method", 3, 1, 2, *[4] * (release >= 18))
        self.initial = pick("initial_f", False, True)
        self.discard = 0 if self.empirical else pick("discard", 0, 1, 2, 4)
        self.dirichlet = pick("dirichlet", 0, 1, 2, rate=0.15)
        self.deviations = pick("deviation_type", 1, 2, 0, 3)
        self.last_main = pick("main_last", LAST, LAST - 2, rate=0.5)
        self.special = pick("special_units", 33, 30, 0, *(31, 32) * (self.deviations in (1, 2)))
        self.error = pick("index_error", 0, -1, 5, rate=0.15)
        self.multiplier = pick("catch_multiplier", 0, 1, rate=0.08)
        self.curved = pick("curved_ageing", False, True, rate=0.1)
        self.tags = pick("tags", False, True, rate=0.1)
        self._extra: list[str] = []

    def pick(self, name: str, *choices: Any, rate: float = 0.3) -> Any:
        """The first choice or, at this `rate`, one of the others."""
        draws = random.Random(f"{self.seed} {name}")
        if name in self.plain or draws.random() > rate:
            return choices[0]
        self.chosen[name] = draws.choice(choices[1:])
        return self.chosen[name]

    def _allowed(self, time: tuple[float, int]) -> tuple[float, int]:
        """Recruits cannot settle in the season of their spawning, unless that is at its start."""
        starts = list(itertools.accumulate(self.seasons, initial=1))
        following = min(start for start in starts if start > self.spawning)
        if self.spawning in starts or time[1] or not self.spawning <= time[0] < following:
            return time
        return (following, 0) if following < 13 else (1, 1)

    def write(self, folder: Path) -> None:
        """Write the input files."""
        files = {"starter": self._starter, "data": self._data, "control": self._control}
        files |= {"forecast": self._forecast, "wtatage": self._weights}
        for name, lines in files.items():
            (folder / f"{name}.ss").write_text("".join(f"{row(line)}\n" for line in lines()))

    def _starter(self) -> Lines:
        pick = self.pick
        yield from ("data.ss", "control.ss", "0 #_init_values_src", "0 2 0 0 0")
        yield pick("all_priors", 0, 1), pick("soft_bounds", 1, 0), "0 10 0 1 0 -1 -2 0 0.0001"
        yield pick("retrospective", 0, -2, rate=0.08), pick("summary_age", 1, 0, 3)
        yield (
            pick("depletion_basis", 1, 2, 3, 4, *[6] * (self.release >= 24)),
            pick("depletion_share", 1, 0.4),
        )
        yield pick("spr_basis", 1, 2, 3, 4, 5)
        yield pick("f_units", 3, 1, 2, "4 3 7", "5 2 6", rate=0.6), pick("f_basis", 0, 1, 2, 3)
        yield (
            0,
            0,
            [1] * (self.release >= 15),
            [pick("improved", 0, 1)] * (self.release >= 24),
            "3.30",
        )

    def _forecast(self) -> Lines:
        pick, spans = self.pick, ("0 0", "-3 0", "2003 2009", "-999 0", "-999 -999")
        yield 1, pick("msy_method", 2, 1, 3), pick("spr_target", 0.45, 0.3), 0.4
        yield [pick(f"{what}_years", *spans) for what in ("biology", "gear", "f", "shares")], 0, 0
        method = pick("forecast_f", 1, 2, 3, 4, 5, rate=0.5)
        yield pick("benchmark_f_basis", 1, 2), method, FORECAST_YEARS, 0.15
        yield [pick(f"forecast_{what}_years", *spans) for what in ("gear", "f")], "2005 2010"
        yield pick("forecast_gear_varies", 0, 1, rate=0.15)
        yield pick("rule", 1, 0, 2, 3, 4, rate=0.6), pick("inflection", "0.4 0.1", "0.9 0.2")
        yield pick("buffer", 0.8, 1, f"-1 {LAST + 1} 1 {LAST + 3} 0.9 {LAST + 4} 0.85 -9999 0")
        yield pick("loops", "3 3", "2 3", "3 1", "1 3", rate=0.2)
        levels = "0 1", "1 0.7", "2 1.1", "3 1", *["4 0.9"] * (self.release >= 22)
        yield pick("future_recruits", *levels, rate=0.25) if self.last_main == LAST else levels[0]
        yield pick("anchor", 2, 0, 1), LAST + pick("first_cap", 1, 3), "0 0 2000 2000"
        listed = method != 4 and pick("listed_f", False, True)
        yield 1 + listed, pick("quota_basis", 2, 3, 5, 6)
        seasons = range(1, len(self.seasons) + 1)
        if listed:
            yield from ((s, f, 0.1 * f + 0.05 * s) for s in seasons for f in FISHERIES)
            yield "-9999 0 0"
        yield pick("fleet_cap", "", "1 60", rate=0.12), "-9999 -1"
        yield pick("area_cap", "", "1 150", rate=0.12), "-9999 -1"
        groups = f"1 1 2 2 -9999 -1 {LAST + 1} 0.3 0.7 -9999 1 1"
        yield pick("allocation", "-9999 -1", groups, rate=0.15)
        yield (basis := pick("fixed_basis", 2, 3, 99))
        fleets = pick("fixed_catches", (), FISHERIES, (2,), rate=0.5)
        for year, season, fleet in itertools.product((1, 2), seasons, fleets):
            yield LAST + year, season, fleet, 0.06 if basis == 99 else 70 * fleet / len(seasons)
        yield from ("-9999 1 1 0", 999)

    def _weights(self) -> Lines:
        yield OLDEST
        seasons, sexes = range(1, len(self.seasons) + 1), range(1, self.sexes + 1)
        for year, season, sex, fleet in itertools.product(
            range(FIRST, LAST + FORECAST_YEARS + 1), seasons, sexes, range(-2, 5)
        ):
            scale = 1.5 + 0.1 * math.sin(year) + 0.03 * (season + sex + fleet)
            weights = [scale * (1 - math.exp(-0.25 * (age + 0.7))) ** 3 for age in AGES]
            weights[0] *= fleet != -2 or self.pick("age_zero_eggs", False, True)
            yield year, season, sex, 1, 1, fleet, weights
        yield -9999, [0] * (6 + OLDEST)

    def _data(self) -> Lines:
        pick, draws, count = self.pick, random.Random(self.seed), len(self.seasons)

        def shares(bins: int) -> list[int]:
            return [draws.randint(1, 20) for _ in range(bins * self.sexes)]

        def when(fleet: int, step: int = 3) -> list[tuple[int, float, int]]:
            month = pick(f"month_{fleet}", 7, 1, 3.5, 10, 12) if fleet < 4 else 12
            return [(year, month, fleet) for year in YEARS[fleet % step :: step]]

        def pooled(places: list[tuple[int, float, int]], name: str) -> list[tuple[int, float, int]]:
            if not pick(name, False, True, rate=0.1):
                return places
            signs = [(-1, -1), (1, 1), (-1, -1), (1, 1), (1, 1)]
            return [(y, a * m, b * f) for (y, m, f), (a, b) in zip(places, signs, strict=False)]

        yield FIRST, LAST, count, self.seasons, pick("subseasons", 2, 4, 6), self.spawning
        yield self.sex_code, OLDEST, self.areas, 4
        yield 1, pick("fishery_timing", -1, 1), 1, 1, self.multiplier, "trawl"
        yield 1, -1, self.areas, pick("catch_units", 1, 2), 0, "line"
        yield from ((3, 1, self.areas, 1, 0, "survey"), "3 1 1 1 0 young")
        for fleet, season in itertools.product(FISHERIES, range(1, count + 1)):
            yield -999, season, fleet, 40 * self.initial * (fleet == 1), 0.1 + 0.01 * season
            closed = pick("closed_seasons", False, True) and fleet == 2 and season == 1 < count
            for year in YEARS[0 if fleet == 1 else 3 :]:
                yield year, season, fleet, draws.uniform(60, 200) / count * (not closed), 0.05
        yield "-9999 0 0 0 0"
        yield 1, pick("cpue_units", 1, 0, 2), "0 0 2 1 0 0 3", pick("units", 1, 0), self.error, 0
        yield 4, self.special, 0, 0
        for place in (*when(1), *when(3, 1), *when(4)[1:-1]):
            yield place, draws.uniform(0.5, 2), 0.3
        yield "-9999 1 1 1 1", int(bool(self.discard))
        if self.discard:
            units = pick("discard_units", 1, 2, 3)
            yield 1, units, pick("discard_error", 30, 0, -2)
            yield from ((*place, 0.2 if units == 2 else 60, 0.5) for place in when(1))
            yield "-9999 0 0 0 0"
        partition = pick("partition", 0, 1, 2, rate=0.6) if self.discard else 0
        if weighed := not self.empirical and pick("mean_weights", False, True):
            yield 1, 30
            yield from ((*place, partition, 1 + place[0] % 2, 2, 0.3) for place in when(1))
        yield "-9999 0 0 0 0 0 0" if weighed else 0
        yield 2, 4, POPULATION_BINS[0], POPULATION_BINS[-1], 1
        tails = pick("tails", "-1 1e-4 0 0", "0.05 1e-3 2 1")
        yield from ((tails, self.dirichlet * (f == 3), int(f == 3 and self.dirichlet > 0), 0.1)
                    for f in FLEETS)  # fmt: skip
        bins = list(pick("length_bins", range(10, 58, 4), range(14, 58, 8), range(11, 56, 5)))
        yield len(bins), bins
        for fleet in () if self.empirical else (1, 2, 3):
            sex = pick(f"sex_{fleet}", 3, 0, 1, 2) if self.sexes == 2 else 0
            for place in pooled(when(fleet)[1:], f"length_period_{fleet}"):
                yield *place, sex, partition * (fleet == 1), 20, shares(len(bins))
        yield -9999, [0] * (5 + len(bins) * self.sexes)
        ages = list(pick("age_bins", range(1, 10), range(12)))
        yield len(ages), ages, 1, [-1] * len(AGES)
        yield [-1] * len(AGES) if self.curved else [0.2 + 0.05 * age for age in AGES]
        yield *[(tails + " 0 0 0.1") for _ in FLEETS], 3
        window = (-1, -1) if self.empirical else pick("conditional", (-1, -1), (30, 38))
        for place in (*when(2)[1:], *pooled(when(3), "age_period")):
            yield *place, 3 * (self.sexes - 1), 0, 1, *window, 15, shares(len(ages))
        yield -9999, [0] * (8 + len(ages) * self.sexes)
        yield int(sized := not self.empirical and pick("size_at_age", False, True, rate=0.2))
        if sized:
            means = [12.0 + 4 * age for age in ages] * self.sexes
            yield *when(3)[1], 3 * (self.sexes - 1), 0, 1, 1, means, [3] * len(means)
            yield -9999, [0] * (6 + 2 * len(means))
        yield (
            1,
            *(row(year, 1, 0.5 * math.sin(year)) for year in range(2002, LAST + 3)),
            "-9999 0 0",
        )
        scale = 0 if self.empirical else pick("size_frequencies", 0, 1, 3, rate=0.15)
        if scale:
            edges = [0.1, 0.3, 0.6, 1, 1.5] if scale == 1 else [14, 22, 30, 41, 50]
            yield 1, 5, 2 if scale == 3 else pick("size_units", 2, 1), scale, 1e-4, 2, edges
            yield from ((1, *place, 0, 0, 20, shares(5)) for place in when(2)[1:3])
        yield from [0] * (not scale)
        yield int(self.tags)
        if self.tags:
            yield f"2 4 1 4 1 1 2005 1 999 0 3 300 2 {self.areas} 2012 {count} 999 0 4 200"
            yield f"1 2006 1 1 9 1 2005 {count} 2 4 2 2013 1 2 7 2 2013 1 1 3"
        yield "0 0 999"

    def _line(self, value: float, name: str | None = None, rate: float = 0.08) -> str:
        """A full parameter line. One with a `name` may vary, and then adds its short lines."""
        room, change = abs(value) / 2 + 1e-3, None
        if name:
            change = self.pick(f"{name}_varies", None, *CHANGES, rate=rate)
        columns = CHANGES.get(change or "", STEADY).split()
        pattern, function, small = int(columns[5]), int(columns[6]), 0.06 * abs(value)
        for block in range(len(BLOCKS[pattern - 1].split()) // 2 if pattern > 0 else 0):
            shift = (0.07, small, 0.95 * value, -small / 2)[function] * (1 + 0.1 * block)
            self._extra.append(row(shift - 1, shift + 1, shift, "0 1 0 3"))
        trend = {-1: (0.15, -0.2, 3), -2: (0.93 * value, 2008, 2), -3: (0.45, 0.4, 4)}
        self._extra += [row(x - 1, x + 1, x, "0 1 0 3") for x in trend.get(pattern, ())]
        if columns[0] != "0":
            self._extra.append(row(-9, 9, 0.1 if columns[0] == "101" else small, "0 1 0 3"))
        if columns[1] != "0":
            sd = 0.05 if columns[1] == "1" else small / 2
            self._extra += [row(0, 9, sd, "0 1 0 -5"), "-1 1 0 0 1 0 -6"]
        return row(value - room, value + room, value, 1.1 * value, room, 6, 2, columns)

    def _varied(self) -> list[str]:
        extra, self._extra = self._extra, []
        return extra

    def _control(self) -> Lines:
        yield f"#V3.30.{self.release}"
        yield from self._structure()
        yield from self._biology()
        yield from self._recruitment()
        yield from self._fishing()
        yield from self._selectivity()
        yield int(self.tags)
        if self.tags:
            yield from map(self._line, [-2, -3, -2, -2.5, 2.5, 3, 1, 0.5, -0.1, -0.05])
        yield self.pick("adjustments", "", "1 3 0.1 4 1 0.5 5 3 0.7 2 1 0.1"), "-9999 1 0"
        lambdas = "1 3 1 0.5 1", "4 1 2 2 1 10 1 1 0.5 1", "17 1 1 2 1 9 1 1 0.3 1 18 1 1 0 1"
        yield 4, 1, self.pick("lambdas", "", *lambdas), "-9999 1 1 1 1 0 999"

    def _structure(self) -> Lines:
        patterns, areas = range(1, self.patterns + 1), range(1, self.areas + 1)
        nursery = self.areas > 1 and self.pick("one_nursery", False, True, rate=0.5)
        events = list(itertools.product(patterns, self.settling, areas[:1] if nursery else areas))
        method = self.pick("distribution", 3, 2, 4 if len(events) == 1 == self.areas else 2)
        main_effects = self.patterns + self.areas + len(self.settling)
        self._shares = {2: main_effects, 3: len(events), 4: 0}[method]
        yield int(self.empirical), self.patterns, 1, method, 1, len(events), 0
        yield from ((pattern, month, area, age) for pattern, (month, age), area in events)
        self._routes: list[tuple[int, ...]] = []
        if self.areas > 1:
            if nursery or self.pick("movement", False, True, rate=0.7):
                season = self.pick("moving_season", 1, len(self.seasons), rate=0.5)
                self._routes = [(season, p, a, 3 - a, 2, 8) for p in patterns for a in areas]
            yield len(self._routes), [self.pick("moving_age", 1, 0.5, 2)] * bool(self._routes)
            yield from self._routes
        yield len(BLOCKS), [len(each.split()) // 2 for each in BLOCKS], *BLOCKS, "1 1 1 1 1 1"

    def _biology(self) -> Lines:
        pick, line, groups = self.pick, self._line, self.sexes * self.patterns
        mortality = pick("mortality", 0, 1, 3, 4, *[2] * (not self.empirical))
        table = [0.3 + 0.3 / (1 + age) for age in AGES] * groups
        yield mortality, {1: (2, 1, 6), 2: 5, 3: table, 4: table}.get(mortality, ())
        growth = 1 if mortality == 2 else pick("growth", 1, 2, rate=0.08)
        early = [-0.5] * (self.settling == [(1, 0)])
        young = pick("young_age", 1, 0, 0.5, 1.75, *early, rate=0.6)
        decay = pick("decay", -999, -998, *[0.2] * (growth == 1))
        yield growth, young, pick("old_age", 999, 10, OLDEST), decay, 0
        spread = pick("spread", 0, 1, 2, 3, 4)
        maturity = pick("maturity", 1, 2, 3, 4, 6)
        yield pick("added_sd", 0, 0.1) * (spread < 4), spread, 5 if self.empirical else maturity
        points = {3: AGES, 4: AGES, 6: POPULATION_BINS}.get(maturity * (not self.empirical), ())
        yield [min(1, 0.01 + 0.12 * k) for k in range(len(points))] * self.patterns
        fecundity, offsets = pick("fecundity", 1, 2, 3), pick("offsets", 1, 2, 3)
        changes = self.sexes == 2 and pick("sex_change", 0, "1 -1 0.5", "1 1 0", rate=0.1)
        yield pick("first_mature_age", 1, 0, 3), fecundity, changes or 0, offsets
        spreads = {2: (1.5, 4), 3: (1.5, 4)}.get(spread, (0.13, 0.08))
        for sex, pattern in itertools.product(range(self.sexes), range(self.patterns)):
            own = 1 + 0.04 * sex - 0.07 * pattern
            rates = {0: [0.35], 1: [0.5, 0.3], 2: [0.35]}.get(mortality, [])
            named = [(rate, "m") for rate in rates]
            named += [(max(9 + 7 * young, 3), "young"), (55, "old"), (0.25, "k")]
            named += [(1.2, None)] * (growth == 2) + [(each, None) for each in spreads]
            for place, (value, name) in enumerate(named):
                chained = place == len(named) - 1 or (place == 1 and mortality == 1)
                if offsets == 3 and chained:
                    yield line(-0.2)
                elif offsets > 1 and own != 1:
                    yield line(own - 1)
                else:
                    varies = name == "m" or (name and mortality != 2)
                    yield line(value * own, f"{name}_{sex}{pattern}" if varies else None, 0.05)
            yield row(0, 1, 1e-5 * own, "0 1 0 -1", STEADY), row(2, 4, 3, "0 1 0 -1", STEADY)
            if not sex:
                midpoint, slope = (3.5, -1.2) if maturity == 2 else (33, -0.25)
                yield line(midpoint, "maturity", rate=0.05), line(slope)
                yield from map(line, {1: (1, 0.1), 2: (1e-3, 2.2), 3: (1.2, 1.1)}[fecundity])
        yield from map(line, (6, 2, 0.4) if changes else ())
        for place in range(self._shares):
            yield line(0.1 + 0.3 * place, f"share_{place}" if place else None)
        yield f"0.1 10 1 1 1 0 -1 {STEADY}"
        for place in range(len(self._routes)):
            yield line(-1.0 - 0.2 * place, f"move_{place}"), line(-0.4 - 0.3 * place)
        if self.curved:
            yield f"0 5 1 0 1 0 -1 {STEADY}", *map(line, (0.1, 0.5, 0.1, 0.2, 1.1, 0.1))
        yield from (line(0.9, "multiplier") for _ in range(self.multiplier))
        yield [row(0.01, 0.99, pick("females", 0.5, 0.6), "0 1 0 -1", STEADY)] * self.patterns
        yield from self._varied()
        seasonal = len(self.seasons) > 1 and pick("seasonal_weight", False, True, rate=0.15)
        yield int(seasonal), [0] * 9
        yield from (f"-2 2 {0.05 * s} 0 1 0 -2" for s in range(len(self.seasons) * seasonal))

    def _recruitment(self) -> Lines:
        pick, line = self.pick, self._line
        curve = pick("curve", 3, 2, 4, 6, 7, rate=0.2)
        yield curve, pick("steepness_at_start", 0, 1), 0, line(8.3 + bool(self.discard))
        shape = {2: [1.3], 7: [0.6, 1.4]}.get(curve, [0.65])
        yield from map(line, (*shape, 0.5))
        regime = pick("regime", STEADY, "0 0 0 0 0 3 1", "0 0 0 0 0 2 1", "201 0 0 0 0 0 0")
        yield f"-5 5 0 0 1 0 -1 {regime}", f"-1 1 0 0 1 0 -1 {STEADY}"
        yield ["-5 5 -0.2 0 1 0 2"] * (regime != STEADY)
        yield self.deviations, pick("main_first", 2001, 2004, 1997)
        yield self.last_main, 2, 1, pick("early", 0, -3, -9)
        yield pick("early_phase", 3, -3), pick("late_phase", 0, 5, -1), pick("late_lambda", 1, 3)
        yield "1995 2004.5 2011 2016", pick("ramp", 0.8, -2, 0, rate=0.15), "0 -5 5 0"

    def _fishing(self) -> Lines:
        pick, line, method = self.pick, self._line, self.f_method
        yield 0.2, pick("ballpark", -2001, 2008, rate=0.15), method, 0.9 if method == 1 else 3
        yield {1: "", 2: "0.08 1 0", 3: 5, 4: "1 0.08 1 2 0.05 99 -9999 1 1 5"}[method]
        yield ["0 1 0.06 0.1 1 6 1"] * (len(self.seasons) * self.initial)
        floats, link, extra = pick("floats", 1, 0), pick("link", 1, 3), pick("extra_sd", 0, 1)
        yield 1, link, "0 0 0 0", 3, 1, 0, extra, pick("mean_q", 0, 1), floats * (self.error >= 0)
        yield "4 1 0 0 0 0 -9999 0 0 0 0 0", line(-6.0, "q", rate=0.2), [line(0.1)] * (link == 3)
        yield row(-20, 20, -7 if self.error >= 0 else 1e-3, "0 1 0 1", STEADY), [line(0.1)] * extra
        yield line(0.5 if self.special == 31 else -7.0), *self._varied()

    def _selectivity(self) -> Lines:
        by_size = {0: [], 1: [30, 10], 24: [36, -1, 4.5, 5, -4, 0.5], 15: [], 5: [3, 14]}
        by_size[27] = [0, 0.2, -0.01, 14, 30, 50, -3, -0.3, -0.6]
        by_size |= {6: [14, 50, -3, -0.3, -0.6], 9: [28, 0.3, 50, 0.2, 2, 0], 25: [0.2, 0.6, 0.3]}
        by_size[23] = [36, -1, 4.5, 5, -4, 1.2]
        by_age = {0: [], 10: [], 11: [1, 9], 12: [2.5, 2], 20: [4, -1, 1, 3, -3, 0.5], 15: []}
        by_age |= {17: [-1000, 0.1, 0.9, 0.4, -0.2], 27: [0, 0.5, -0.01, 1, 4, 9, -2, -0.2, -0.5]}
        by_age |= {14: [-6, -1, 1, 3, 2, *[-999] * (OLDEST - 4)], 26: [0.9, 0.4, 0.2]}
        held = {5: range(2), 11: range(2), 17: [0], 27: [0, 3, 4, 5]}
        held |= {6: range(2), 9: [4, 5], 14: AGES[5:]}
        setups, lines = [], []
        for (axis, curves), fleet in itertools.product(
            {"size": by_size, "age": by_age}.items(), FLEETS
        ):
            name, pattern = f"{axis}_{fleet}", 0
            if fleet < 4 and not (self.empirical and axis == "size"):
                plainest = 1 if axis == "size" else 12 * self.empirical
                choices = [each for each in curves if fleet > 1 or each not in (5, 15)]
                pattern = self.pick(name, plainest, *choices, rate=0.5)
            males = {1: (1, 2, 3, 4), 24: (1, 3, 4), 20: (2, 3, 4), 12: (1, 2), 27: (1, 2)}
            male = 0
            if self.sexes == 2 and pattern in males:
                male = self.pick(f"{name}_males", 0, *males[pattern], rate=0.2)
            discard = self.discard * (name == "size_1")
            if name == "size_2" and self.discard:
                discard = self.pick("mirrored_retention", 0, -1)
            special = {5: 1, 6: 3, 15: 1, 17: 4, 27: 3}.get(pattern, 0)
            setups.append((pattern, discard, male, special))
            for place, value in enumerate(curves[pattern]):
                if place in held.get(pattern, ()):
                    lines.append(row(-1001, 99, value, "0 1 0 -1", STEADY))
                else:
                    lines.append(self._line(value, f"{name}_{place}" if place < 3 else None))
            kept = [26, 3, -0.1, 1] * (discard > 0) + [55, 4, 1] * (discard == 4)
            kept += [20, 3, 0.4, 1] * (discard > 1)
            lines += [self._line(x, None if k else "retention", 0.3) for k, x in enumerate(kept)]
            if male in (1, 2):
                lines.append(row(0, 99, 30 if axis == "size" else 4, "0 1 0 -1", STEADY))
                lines += map(self._line, (0.1, -0.2, -0.5))
            elif male:
                offsets = (0.5, 0.3, 0.6) if pattern == 1 else (0.5, 0.2, -0.3, 0.4, 0.6)
                lines += map(self._line, offsets)
        yield from (*setups, *lines, *[self._line(1.0)] * bool(self.dirichlet), *self._varied(), 0)
