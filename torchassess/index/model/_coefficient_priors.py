"""Normal priors on the formulas' coefficients."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torch import Tensor

from torchassess._errors import InputError
from torchassess._wording import listed, quoted, suggest
from torchassess.index.formula._matrices import Matrices
from torchassess.inference import Normal

_NORMAL = re.compile(r"normal\(([^,()]+),([^,()]+)\)", re.IGNORECASE)


@dataclass(frozen=True)
class CoefficientPrior:
    """A prior on each coefficient that `name` stands for, in the covariate's own units."""

    name: str
    mean: float
    sd: float

    def density(self, coefficient: Tensor) -> Tensor:
        """Return the negative log density, with its constant."""
        standard = (coefficient - self.mean) / self.sd
        return standard.square() / 2 + math.log(self.sd * math.sqrt(2 * math.pi))


def coefficient_priors(given: Mapping[str, Normal | str] | None) -> tuple[CoefficientPrior, ...]:
    """Check the user's priors, each a `Normal` or text such as ``"normal(0, 0.5)"``."""
    if not isinstance(given, Mapping | None):
        raise InputError("Give the priors by name, as in {'depth': 'normal(0, 0.5)'}.")
    return tuple(_checked(str(name), prior) for name, prior in (given or {}).items())


def assign_priors(
    priors: Sequence[CoefficientPrior], parts: Sequence[str], matrices: Sequence[Matrices]
) -> list[dict[int, CoefficientPrior]]:
    """Return each part's priors by column.

    A name is that of a column or of a whole term, and applies in every part that has it, unless it
    starts with one part's name. Where several apply, the part's own wins, and then the column's.
    """
    by_name, used = {_key(prior.name): prior for prior in priors}, set()
    if len(by_name) < len(priors):
        raise InputError("One coefficient is given two priors. Remove one of them.")
    assigned: list[dict[int, CoefficientPrior]] = [{} for _ in parts]
    for own, part, each in zip(assigned, parts, matrices, strict=True):
        for column, names in enumerate(zip(each.names, each.terms, strict=True)):
            spellings = [_key(prefix + name) for prefix in (f"{part}.", "") for name in names]
            if found := [by_name[key] for key in spellings if key in by_name]:
                own[column] = found[0]
                used.update(found)
    for name in (prior.name for prior in priors if prior not in used):
        known = list(dict.fromkeys(n for each in matrices for n in (*each.terms, *each.names)))
        raise InputError(
            f"There is a prior for {quoted(name)}, which is not a coefficient or a term of the "
            f"formula.{suggest(name, known)} The formula has {listed(known, most=12) or 'none'}."
        )
    return assigned


def _checked(name: str, prior: object) -> CoefficientPrior:
    mean = sd = math.nan
    if isinstance(prior, Normal):
        mean, sd = prior.mean, prior.sd
    elif isinstance(prior, str) and (match := _NORMAL.fullmatch(_key(prior))):
        mean, sd = _number(match[1]), _number(match[2])
    if not (abs(mean) < 1e100 and 1e-100 < sd < 1e100):
        raise InputError(
            f"The prior of {quoted(name)} must be normal(MEAN, SD) with a positive SD, such as "
            f"normal(0, 0.5), not {quoted(prior)}."
        )
    return CoefficientPrior(name, float(mean), float(sd))


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _key(name: str) -> str:
    return "".join(name.split()).replace("'", '"').replace("**", "^")
