"""The control file, read in order from its parts."""

from dataclasses import dataclass

from torchassess.io.ss3.files._biology import (
    BiologySection,
    StockDivisions,
    read_biology,
    read_structure,
)
from torchassess.io.ss3.files._data import BYCATCH, MAX_YEARS, Data, Dimensions
from torchassess.io.ss3.files._fishing import (
    HYBRID_PHASE,
    Catchability,
    Fishing,
    read_catchability,
    read_fishing,
)
from torchassess.io.ss3.files._forecast import Forecast
from torchassess.io.ss3.files._parameters import (
    FIXED,
    Blocks,
    DeviationVector,
    ParameterLine,
    ParameterReader,
)
from torchassess.io.ss3.files._recruitment import RecruitmentSection, read_recruitment
from torchassess.io.ss3.files._selectivity import Selectivity, read_selectivity
from torchassess.io.ss3.files._tags import TagParameters, read_tag_parameters
from torchassess.io.ss3.files._tokens import Rows, Tokens


@dataclass(frozen=True)
class Control:
    """The content of a control file.

    Attributes
    ----------
    bounding_method
        Of time-varying parameters: 1 warns, 2 keeps them within the base's bounds, 3 neither.
    catchability
        By fleet number.
    size_selectivity, age_selectivity
        Item f - 1 is fleet f's.
    dispersion
        By `CompositionSettings.parameter`.
    variance_adjustments
        By (factor, fleet). Factors 1 to 3 add to the errors of indices, discards and mean weights;
        4 to 6 multiply the sample sizes of lengths, ages and sizes at age.
    lambdas
        ``component, fleet, phase, value, method``, in the file's order; rows of a phase after
        `max_lambda_phase` are gone. Each row holds from its phase on.
    groups, deviations
        Every scalar parameter, and every parameter's deviations, in the ``.par`` file's order.
    """

    structure: StockDivisions
    bounding_method: int
    biology: BiologySection
    recruitment: RecruitmentSection
    fishing: Fishing
    catchability: dict[int, Catchability]
    size_selectivity: list[Selectivity]
    age_selectivity: list[Selectivity]
    dispersion: dict[int, ParameterLine]
    tags: TagParameters | None
    variance_adjustments: dict[tuple[int, int], float]
    max_lambda_phase: int
    sd_offset: float
    lambdas: Rows
    groups: dict[str, list[ParameterLine]]
    deviations: list[DeviationVector]


def read_control(tokens: Tokens, data: Data, forecast: Forecast, last_phase: int) -> Control:
    """Parse a control file. Parameters of a phase after `last_phase` come back fixed."""
    size = data.dimensions
    last_year = size.end_year + forecast.years
    structure = read_structure(tokens, size)
    designs = _read_block_designs(tokens, size, last_year)
    bounding = tokens.choice("the method of bounding time-varying parameters", (1, 2, 3))
    generation = [tokens.choice("an autogeneration switch", range(3)) for _ in range(5)]
    reader = ParameterReader(tokens, (size.start_year, last_year), designs, generation)
    biology = read_biology(reader, data, structure)
    recruitment = read_recruitment(reader, size, last_year)
    fishing = read_fishing(reader, data)
    catchability = read_catchability(reader, data)
    by_size, by_age, dispersion = read_selectivity(reader, data)
    fisheries = [fleet.number for fleet in size.fleets if fleet.kind <= BYCATCH]
    tags = read_tag_parameters(reader, data.tags, fisheries)

    rows = tokens.table("the variance adjustments", ["factor:i", "fleet:i", "value"])
    rows.refuse((rows["factor"] < 1) | (rows["factor"] > 7), "the factor must be from 1 to 7")
    rows.refuse((rows["fleet"] < 1) | (rows["fleet"] > len(size.fleets)), "no such fleet")
    adjustments = dict(zip(rows.tuples("factor", "fleet"), rows["value"].tolist(), strict=True))
    max_lambda_phase = max(tokens.integer("the last phase of the lambdas"), 1)
    sd_offset = tokens.number("the SD offset")
    lambdas = tokens.table(
        "the lambdas", ["component:i", "fleet:i", "phase:i", "value", "method:i"]
    )
    _skip_to_end(tokens)
    control = Control(
        structure,
        bounding,
        biology,
        recruitment,
        fishing,
        catchability,
        by_size,
        by_age,
        dispersion,
        tags,
        adjustments,
        max_lambda_phase,
        sd_offset,
        lambdas.select(lambdas["phase"] <= max_lambda_phase),
        reader.groups,
        reader.deviations,
    )
    _settle_phases(control, last_phase, has_forecast=forecast.years > 0)
    return control


def _read_block_designs(tokens: Tokens, size: Dimensions, last_year: int) -> list[Blocks]:
    designs = tokens.count("the number of block designs", 1000)
    counts = [tokens.count("a design's number of blocks", MAX_YEARS) for _ in range(designs)]

    def block() -> tuple[int, int]:
        first, last = tokens.integer("a block's first year"), tokens.integer("a block's last year")
        last = min({-1: size.end_year, -2: last_year}.get(last, last), last_year)
        first = size.start_year if first < size.start_year - 1 else first
        if last < first:
            tokens.fail(f"the block that starts in {first} ends before that, in {last}.")
        return first, last

    return [tuple(block() for _ in range(count)) for count in counts]


def _skip_to_end(tokens: Tokens) -> None:
    """Step over the requests for extra standard errors, whose layout differs between releases."""
    if tokens.choice("the switch for extra standard errors", range(3)):
        while tokens.number("the extra standard errors, or the closing 999") != 999:
            pass
    else:
        tokens.end_marker()


def _settle_phases(control: Control, last_phase: int, *, has_forecast: bool) -> None:
    recruitment = control.recruitment
    hybrid = {id(rate) for rate in control.fishing.rates.values() if rate.phase == HYBRID_PHASE}
    items: list[ParameterLine | DeviationVector] = [
        recruitment.early,
        recruitment.main,
        *control.deviations,
    ]
    items += [one for group in control.groups.values() for one in group if id(one) not in hybrid]
    for rate in control.fishing.rates.values():
        rate.written_phase = rate.phase
    for item in [*items, recruitment.late]:
        item.written_phase = item.phase
        if item.phase > last_phase:
            item.phase = FIXED
    if not has_forecast or last_phase <= 0:
        recruitment.late.phase = FIXED
    elif recruitment.late.phase == 0:
        recruitment.late.phase = max(1, *(item.phase for item in items)) + 1
