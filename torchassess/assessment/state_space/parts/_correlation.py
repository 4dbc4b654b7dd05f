"""Correlations between the ages of one year: of changes in F, or of a fleet's errors."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from torchassess.assessment.parts._base import Part
from torchassess.assessment.parts._parameters import Parameter
from torchassess.assessment.state_space.parts._groups import Groups, estimated, one_group, shorthand


class IndependentAges(Part):
    """No correlation."""

    kind: Literal["independent"] = "independent"


class ExchangeableAges(Part):
    """Every pair has the correlation ρ = tanh(`atanh_rho`)."""

    kind: Literal["exchangeable"] = "exchangeable"
    atanh_rho: Parameter = estimated(0.5)


class AutoregressiveAges(Part):
    """A pair that is d places apart has the correlation ρᵈ, with ρ = tanh(`atanh_rho`)."""

    kind: Literal["ar1"] = "ar1"
    atanh_rho: Parameter = estimated(0.5)


class SpacedAges(Part):
    """A pair has the correlation ½ᵈ, where d is the sum of the gaps between them.

    `log_gap` is by groups of ages: an age stands for the gap from it to the next.
    """

    kind: Literal["spaced"] = "spaced"
    log_gap: Annotated[Groups, shorthand(0.05)] = one_group(0.05)


class UnstructuredAges(Part):
    """Any correlation: L Lᵀ scaled to a unit diagonal, for a triangular L with ones on its own.

    `factor` fills L below its diagonal, row by row. By default each is estimated from zero.
    """

    kind: Literal["unstructured"] = "unstructured"
    factor: tuple[Parameter, ...] = ()


def accept_kind(given: Any) -> Any:
    """Let the name of a kind stand for that part with its defaults."""
    return {"kind": given} if isinstance(given, str) else given


Correlation = Annotated[
    IndependentAges | ExchangeableAges | AutoregressiveAges | SpacedAges | UnstructuredAges,
    Field(discriminator="kind"),
    BeforeValidator(accept_kind),
]
