"""The report on a fit: what looks wrong, and what to try."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from torchassess._errors import InputError
from torchassess._wording import listed

Severity = Literal["note", "warning", "failure"]

GRADIENT_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Finding:
    """One thing to know about a fit.

    Attributes
    ----------
    name
        The kind of finding, such as ``"gradient"`` or ``"bounds"``.
    severity
        A ``"failure"`` means that the results should not be used; a ``"warning"``, that they
        need a look; a ``"note"`` only informs.
    message, remedy
        What was seen, and what to try.
    """

    name: str
    severity: Severity
    message: str
    remedy: str = ""

    def __post_init__(self) -> None:
        if self.severity not in get_args(Severity):
            raise InputError(f"A severity is one of {get_args(Severity)}, not {self.severity!r}.")

    def __str__(self) -> str:
        line = f"{self.severity.capitalize()} ({self.name}): {self.message}"
        return f"{line}\n  Try: {self.remedy}" if self.remedy else line


@dataclass(frozen=True, repr=False)
class Check:
    """The findings on a fit. Print it to read them; add two to join them."""

    findings: tuple[Finding, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "findings", tuple(self.findings))

    @property
    def ok(self) -> bool:
        """Whether no finding is a failure."""
        return all(finding.severity != "failure" for finding in self.findings)

    def __bool__(self) -> bool:
        return self.ok

    def __add__(self, other: "Check") -> "Check":
        return Check(self.findings + other.findings)

    def __repr__(self) -> str:
        if not self.ok:
            verdict = "The checks failed."
        elif any(finding.severity == "warning" for finding in self.findings):
            verdict = "The checks passed, with warnings."
        else:
            verdict = "All checks passed."
        worst_first = sorted(self.findings, key=lambda f: -get_args(Severity).index(f.severity))
        return "\n".join([verdict, *map(str, worst_first)])

    def to_json(self) -> list[dict[str, str]]:
        """The findings as plain values for `json.dump`."""
        return [asdict(finding) for finding in self.findings]

    @classmethod
    def from_json(cls, findings: Iterable[Mapping[str, str]]) -> "Check":
        """The inverse of `to_json`."""
        try:
            return cls(tuple(Finding(**finding) for finding in findings))  # type: ignore[arg-type]
        except TypeError as error:
            raise InputError(
                "A stored check is a list of findings, each with a name, severity, message and "
                f"remedy: {error}"
            ) from error


def report(name: str, severity: Severity, message: str, remedy: str = "") -> Check:
    """A check of one finding."""
    return Check((Finding(name, severity, message, remedy),))


def check_gradient(
    gradient: ArrayLike, names: Sequence[str], *, tolerance: float = GRADIENT_TOLERANCE
) -> Check:
    """Fail if any element of the (projected) gradient reaches the tolerance."""
    size = np.abs(np.asarray(gradient, dtype=float))
    steep = [index for index in np.argsort(-size) if not size[index] < tolerance]
    if not steep:
        return Check()
    return report(
        "gradient",
        "failure",
        f"The fit is not at a minimum: the gradient should be under {tolerance:g}, and is "
        f"{listed(f'{size[index]:.2g} for {names[index]}' for index in steep)}.",
        "Fit again from these estimates or from other starting values. If it stays, rescale or "
        "fix the parameters named, or simplify the model.",
    )


def check_hessian(hessian: ArrayLike, names: Sequence[str]) -> Check:
    """Fail unless the Hessian is positive definite, naming the parameters at fault.

    The matrix is scaled to a unit diagonal first, so the parameters' units do not matter.
    """
    matrix = np.asarray(hessian, dtype=float)
    if matrix.size == 0:
        return Check()
    remedy = "Fix one of the parameters named, give it a prior, or take it out of the model."
    diagonal = np.diag(matrix)
    culprits = np.flatnonzero(~(diagonal > 0))
    if culprits.size == 0:
        culprits = np.flatnonzero(~np.isfinite(matrix).all(axis=1))
    if culprits.size:
        message = (
            "The Hessian is not positive definite, so there are no standard errors: the "
            f"objective does not curve upward in {listed(names[i] for i in culprits.tolist())}."
        )
        return report("hessian", "failure", message, remedy)
    values, vectors = np.linalg.eigh(matrix / np.sqrt(np.outer(diagonal, diagonal)))
    if values[0] > 1e-7:
        return Check()
    loading = np.abs(vectors[:, 0])
    involved = listed(names[i] for i in np.argsort(-loading) if loading[i] > 0.3 * loading.max())
    if values[0] > 1e-10:
        message = f"The Hessian is nearly singular: the data can hardly separate {involved}."
        return report("hessian", "warning", message, remedy)
    message = (
        "The Hessian is not positive definite, so there are no standard errors: the data do "
        f"not determine a combination of {involved}."
    )
    return report("hessian", "failure", message, remedy)


def check_bounds(
    values: ArrayLike, lower: ArrayLike, upper: ArrayLike, names: Sequence[str]
) -> Check:
    """Warn of each value on a bound, or within a ten-thousandth of its range of one."""
    findings = Check()
    columns = np.broadcast_arrays(np.asarray(values), np.asarray(lower), np.asarray(upper))
    for name, value, low, high in zip(names, *columns, strict=True):
        for side, bound, gap in (("lower", low, value - low), ("upper", high, high - value)):
            if np.isfinite(bound) and gap <= 1e-4 * min(high - low, max(1.0, abs(bound))):
                findings += report(
                    "bounds",
                    "warning",
                    f"{name} = {value:.6g} is on its {side} bound, {bound:.6g}. Other errors "
                    "leave out its uncertainty.",
                    "Widen the bound if values beyond it make sense. Otherwise the data say "
                    "little about it: fix it or give it a prior.",
                )
    return findings


def check_variances(sds: ArrayLike, names: Sequence[str], *, threshold: float = 0.01) -> Check:
    """Warn of each standard deviation of random effects that has collapsed toward zero."""
    findings = Check()
    for name, sd in zip(names, np.atleast_1d(np.asarray(sds)), strict=True):
        if sd < threshold:
            findings += report(
                "variance",
                "warning",
                f"The standard deviation given by {name} has collapsed to {sd:.2g}: the data "
                "show no such variation.",
                "Take those effects out of the model, or fix the standard deviation or give "
                "it a prior.",
            )
    return findings
