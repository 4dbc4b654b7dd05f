"""The choices that define an index model."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from torchassess._arguments import as_number, refuse_argument
from torchassess._errors import InputError
from torchassess._wording import listed, quoted, suggest
from torchassess.families import FAMILIES, Family
from torchassess.index.formula._design import parse_formula
from torchassess.index.formula._terms import Terms
from torchassess.index.model._coefficient_priors import CoefficientPrior, coefficient_priors
from torchassess.inference import Normal

_IN_TIME = ("iid", "ar1", "rw", "off")


def choice(name: str, value: object, options: Sequence[str]) -> str:
    """Return the option that `value` spells. True is the first option, and False is ``"off"``."""
    if isinstance(value, bool) and "off" in options:
        return options[0] if value else "off"
    if (text := str(value).strip().lower()) in options:
        return text
    raise InputError(
        f"{name} cannot be {quoted(value)}.{suggest(text, options)} "
        f"The choices are {listed(options)}."
    )


@dataclass(frozen=True, kw_only=True)
class MaternPrior:
    """A penalized-complexity prior on a field's range and standard deviation.

    Parameters
    ----------
    range_above : float
        The range, in km, is below this with probability `tail`.
    sd_below : float
        The standard deviation is above this with probability `tail`.
    """

    range_above: float
    sd_below: float
    tail: float = 0.05

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            as_number(name, value)
        if not (0 < self.range_above < 1e300 and 0 < self.sd_below < 1e300 and 0 < self.tail < 1):
            raise InputError(
                f"{self} needs a positive range_above and sd_below, and a tail between 0 and 1."
            )


@dataclass(frozen=True, kw_only=True)
class Part:
    """The structure of one linear predictor. What is None follows the model's own argument.

    Parameters
    ----------
    formula : str, optional
        With or without the response, as in ``"~ 0 + factor(year) + s(depth)"``.
    spatial : {"on", "off"}, optional
        A field that is the same in every year.
    spatiotemporal : {"iid", "ar1", "rw", "off"}, optional
        A field for each year.
    year_effect : {"off", "iid", "ar1", "rw"}
        Random year effects, in place of ``factor(year)`` in the formula.
    separate_ranges : bool
        Whether the two fields each have their own range.
    spatial_prior, spatiotemporal_prior : MaternPrior, optional
        If the fields share a range and both have a prior, the spatial one covers the range.
    """

    formula: str | None = None
    spatial: str | bool | None = None
    spatiotemporal: str | bool | None = None
    year_effect: str = "off"
    separate_ranges: bool = False
    spatial_prior: MaternPrior | None = None
    spatiotemporal_prior: MaternPrior | None = None


@dataclass(frozen=True)
class Specification:
    """A whole model, with one complete `Part` for each of the family's parts."""

    family_name: str
    parts: tuple[Part, ...]
    anisotropy: str
    priors: tuple[CoefficientPrior, ...] = ()

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name]

    @property
    def has_fields(self) -> bool:
        return any(field_count(part, 1) for part in self.parts)

    def to_json(self) -> dict[str, Any]:
        parts = [asdict(part) for part in self.parts]
        priors = {prior.name: [prior.mean, prior.sd] for prior in self.priors}
        document = {"family": self.family_name, "parts": parts, "anisotropy": self.anisotropy}
        return document | ({"priors": priors} if priors else {})

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> "Specification":
        def restored(value: Any) -> Any:
            return MaternPrior(**value) if isinstance(value, dict) else value

        parts = [Part(**{k: restored(v) for k, v in part.items()}) for part in document["parts"]]
        priors = {name: Normal(*values) for name, values in document.get("priors", {}).items()}
        return specify(document["family"], Part(), parts, document["anisotropy"], priors=priors)


def field_count(part: Part, years: int) -> int:
    """Count a complete part's fields over some years; a varying factor counts once."""
    varying = len(parse_formula(str(part.formula)).terms.varying)
    return (part.spatial != "off") + years * (part.spatiotemporal != "off") + varying


def specify(
    family: str,
    defaults: Part,
    parts: Part | Sequence[Part] | None,
    anisotropy: str | bool,
    *,
    spatial_varying: str | Sequence[str] | None = None,
    priors: Mapping[str, Normal | str] | None = None,
) -> Specification:
    """Check the choices, and fill each part's gaps from `defaults`."""
    family = choice("family", family, list(FAMILIES))
    names = FAMILIES[family].parts
    if parts is None or isinstance(parts, Part):
        parts = [parts or Part()] * len(names)
    is_list = isinstance(parts, Sequence) and all(isinstance(part, Part) for part in parts)
    if not is_list or len(parts) != len(names):
        raise InputError(
            f"The family {family} takes one Part, or one for each of its parts: {listed(names)}."
        )
    anisotropy = choice("anisotropy", anisotropy, ("shared", "separate", "off"))
    complete = tuple(_with_varying(_completed(part, defaults), spatial_varying) for part in parts)
    specification = Specification(family, complete, anisotropy, coefficient_priors(priors))
    if anisotropy != "off" and not specification.has_fields:
        raise InputError("Anisotropy needs a field. Turn one on, or leave anisotropy off.")
    return specification


def _with_varying(part: Part, covariates: str | Sequence[str] | None) -> Part:
    """Add ``varying(x)`` to the formula for each covariate, or each term of ``"~ 0 + x + z"``."""
    if covariates is None:
        return part
    given = list(covariates) if isinstance(covariates, list | tuple) else [covariates]
    added = []
    for text in given:
        if not isinstance(text, str):
            refuse_argument("spatial_varying", "the name of a covariate, or a list of them", text)
        terms = parse_formula("~" + text.strip().removeprefix("~")).terms
        if not terms.fixed or terms != Terms(terms.intercept, terms.fixed):
            raise InputError(f"spatial_varying takes covariates, and not {quoted(text)}.")
        for term in terms.fixed:
            product = " * ".join(node.text for node in term)
            added.append(f" + varying({product if len(term) == 1 else f'I({product})'})")
    return replace(part, formula=parse_formula(str(part.formula)).text + "".join(added))


def _completed(part: Part, defaults: Part) -> Part:
    def given(name: str) -> Any:
        return getattr(defaults if getattr(part, name) is None else part, name)

    part = replace(
        part,
        formula=given("formula"),
        spatial=choice("spatial", given("spatial"), ("on", "off")),
        spatiotemporal=choice("spatiotemporal", given("spatiotemporal"), _IN_TIME),
        year_effect=choice("year_effect", part.year_effect, _IN_TIME),
    )
    for field in ("spatial", "spatiotemporal"):
        prior = getattr(part, f"{field}_prior")
        if prior is not None and not isinstance(prior, MaternPrior):
            raise InputError(f"{field}_prior must be a MaternPrior, not {quoted(prior)}.")
        if prior is not None and getattr(part, field) == "off":
            raise InputError(f"The {field} field has a prior but is off. Remove one of the two.")
    return part
