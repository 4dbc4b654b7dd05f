"""The options of ``torchassess index`` that need parsing."""

from torchassess._errors import InputError
from torchassess._wording import quoted
from torchassess.index import MaternPrior, Part


def parse_parts(
    spatial: str,
    spatiotemporal: str,
    year_effect: str,
    second_formula: str | None,
    separate_ranges: bool,
    field_prior: tuple[float, float] | None,
) -> Part | list[Part]:
    """Return one part for all, or two if any option tells the parts apart."""
    given = {"spatial": spatial, "spatiotemporal": spatiotemporal, "year_effect": year_effect}
    values = {name: text.split(",") for name, text in given.items()}
    for name in (name for name, each in values.items() if len(each) > 2):
        raise InputError(f"{name} takes one value, or one for each of two parts: {given[name]}.")
    prior = field_prior and MaternPrior(range_above=field_prior[0], sd_below=field_prior[1])

    def part(position: int, formula: str | None) -> Part:
        fields = {name: each[position].strip().lower() for name, each in values.items()}
        return Part(
            formula=formula,
            spatial=fields["spatial"],
            spatiotemporal=fields["spatiotemporal"],
            year_effect=fields["year_effect"],
            separate_ranges=separate_ranges,
            spatial_prior=None if fields["spatial"] == "off" else prior,
            spatiotemporal_prior=None if fields["spatiotemporal"] == "off" else prior,
        )

    if prior and {
        text.strip().lower() for text in values["spatial"] + values["spatiotemporal"]
    } == {"off"}:
        raise InputError("--field-prior needs a field. Turn one on, or leave the prior out.")
    first, second = part(0, None), part(-1, second_formula)
    return first if first == second else [first, second]


def parse_values(pairs: list[str] | None) -> dict[str, object]:
    """Parse ``NAME=VALUE`` pairs."""
    values: dict[str, object] = {}
    for pair in pairs or ():
        name, equals, value = (piece.strip() for piece in pair.partition("="))
        if not equals or values.setdefault(name, value) != value:
            raise InputError(
                f"--at takes NAME=VALUE, once for each name, such as pass=1, not {quoted(pair)}."
            )
    return values


def parse_priors(pairs: list[str] | None) -> dict[str, str]:
    """Parse ``NAME=normal(MEAN,SD)`` pairs. A name may itself hold ``=``."""
    priors: dict[str, str] = {}
    for pair in pairs or ():
        name, _, prior = (piece.strip() for piece in pair.rpartition("="))
        if not name or name in priors or prior.count("(") != 1:
            raise InputError(
                f"--prior takes NAME=normal(MEAN,SD), once for each name, such as "
                f"'depth=normal(0,0.5)', not {quoted(pair)}."
            )
        priors[name] = prior
    return priors
