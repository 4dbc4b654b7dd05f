"""The two verdicts on an input: it cannot be so, or it is probably a slip."""

from collections.abc import Iterable, Iterator

from torchassess._wording import listed
from torchassess.inference import Finding

Findings = Iterator[Finding]


def impossible(message: str, remedy: str) -> Finding:
    """No stock is like this."""
    return Finding("input", "failure", message, remedy)


def unlikely(message: str, remedy: str) -> Finding:
    """A stock could be like this, but a slip is the likelier cause."""
    return Finding("input", "warning", message, remedy)


def in_years(years: Iterable[int]) -> str:
    """``in 2001, 2004 and 2005``, each once."""
    return f"in {listed(sorted({int(year) for year in years}), most=5)}"


def figure(value: float) -> str:
    """A number as people write it, to about three digits."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"
