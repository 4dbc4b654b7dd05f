"""Errors and findings of single categories, as those of the whole fit."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

from torchassess._errors import FitError, InputError
from torchassess._wording import listed
from torchassess.inference import Check, Finding

_MOST_ALIKE = {"note": 1, "warning": 3, "failure": math.inf}
POOL = "If it is too rare to fit, pool it with others (--plus-group; plus_group= in Python)."


@contextmanager
def about(name: str, label: str) -> Iterator[None]:
    """Name the category in any error."""
    try:
        yield
    except InputError as error:
        remedy = f" {POOL}" * ("hauls with a catch" in str(error))
        raise InputError(f"For {name} {label}: {error}{remedy}") from error
    except FitError as error:
        raise FitError(f"For {name} {label}: {error} {POOL}") from error


def merged(name: str, checks: Mapping[str, Check]) -> Check:
    """Say once what holds for several categories. Of many doubts of one kind, give the first."""
    holders: dict[Finding, list[str]] = {}
    for label, check in checks.items():
        for finding in dict.fromkeys(check.findings):
            holders.setdefault(finding, []).append(label)
    kinds: dict[tuple[str, str], list[Finding]] = {}
    for finding, labels in holders.items():
        if len(labels) < len(checks):
            kinds.setdefault((finding.name, finding.severity), []).append(finding)
    found = [finding for finding, labels in holders.items() if len(labels) == len(checks)]
    for (_, severity), alike in kinds.items():
        is_brief = len(alike) > _MOST_ALIKE[severity]
        for finding in alike[:1] if is_brief else alike:
            message = f"For {name} {listed(holders[finding], most=30)}: {finding.message}"
            if is_brief:
                others = dict.fromkeys(label for each in alike[1:] for label in holders[each])
                message += f" Likewise for {listed(others, most=30)}: see their own checks."
            remedy = f"{finding.remedy} {POOL}" if severity == "failure" else finding.remedy
            found.append(replace(finding, message=message, remedy=remedy))
    return Check(tuple(found))
