"""Parameter lines of the control file, and the lines that make a parameter vary in time."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from torchassess._errors import InputError
from torchassess.io.ss3.files._tokens import Floats, Integers, Tokens

FIXED = -1
_GENERATE = -12345
_PROFILED = -9999

Blocks = tuple[tuple[int, int], ...]


@dataclass
class DeviationVector:
    """A vector of yearly deviations, which share bounds and a phase."""

    label: str
    years: Integers
    values: Floats
    phase: int
    low: float
    high: float
    written_phase: int = FIXED

    @classmethod
    def zeros(
        cls, label: str, first: int, last: int, phase: int, low: float, high: float
    ) -> "DeviationVector":
        """Zero in each year from `first` to `last`."""
        years = np.arange(first, last + 1, dtype=np.int64)
        return cls(label, years, np.zeros(len(years)), phase, low, high)


@dataclass
class ParameterLine:
    """One parameter, under Stock Synthesis's label. It is estimated unless `phase` is negative.

    `value` is the control file's starting value, or the ``.par`` file's once that is applied.
    `written_phase` is the phase before the starter file's last phase turned it off.
    """

    label: str
    low: float
    high: float
    value: float
    prior_mean: float
    prior_sd: float
    prior_type: int
    phase: int
    place: str
    variation: "Variation | None" = None
    written_phase: int = FIXED

    def fix(self) -> None:
        """Neither estimate it nor count its prior."""
        self.phase, self.prior_type = FIXED, 0


@dataclass
class Variation:
    """How a parameter varies in time: blocks or a trend, then a covariate, then deviations.

    Attributes
    ----------
    block_pattern
        Above 0, a block design; -1 to -3, a trend; 0, neither.
    block_function
        0 multiplies by exp, 1 adds, 2 replaces, 3 adds to the block before.
    block_parameters
        One for each of `blocks`, or the trend's three.
    deviation_parameters
        The deviations' standard deviation and autocorrelation.
    """

    environment_link: int
    environment_variable: int
    deviation_link: int
    block_pattern: int
    block_function: int
    blocks: Blocks = ()
    block_parameters: list[ParameterLine] = field(default_factory=list)
    environment_parameters: list[ParameterLine] = field(default_factory=list)
    deviation_parameters: list[ParameterLine] = field(default_factory=list)
    deviations: DeviationVector | None = None

    @property
    def parameters(self) -> list[ParameterLine]:
        """The parameters that it adds, in the file's order."""
        return [*self.block_parameters, *self.environment_parameters, *self.deviation_parameters]


class ParameterReader:
    """Reads parameter lines, and keeps them in the groups and order of the ``.par`` file."""

    def __init__(
        self,
        tokens: Tokens,
        years: tuple[int, int],
        designs: Sequence[Blocks],
        generation: Sequence[int],
    ) -> None:
        self.tokens = tokens
        self.groups: dict[str, list[ParameterLine]] = {}
        self.deviations: list[DeviationVector] = []
        self._first_year, self._last_year = years
        self._designs = designs
        groups = ("MGparm", "SRparm", "Q_parm", "TG_parm", "selparm")
        self._generation = dict(zip(groups, generation, strict=True))

    def short(self, group: str, label: str) -> ParameterLine:
        """A line of 7 values."""
        what = f"the parameter {label}"
        low = self.tokens.number(what, any_tail=True)
        place = self.tokens.place
        high, value, mean, sd = (self.tokens.number(what, any_tail=True) for _ in range(4))
        kind = self.tokens.truncated(f"the prior type of {label}")
        phase = self.tokens.truncated(f"the phase of {label}")
        if phase == _PROFILED:
            self.tokens.unsupported(f"a value of {label} from profilevalues.ss")
        return self.add(group, ParameterLine(label, low, high, value, mean, sd, kind, phase, place))

    def full(self, group: str, labels: Iterable[str]) -> list[ParameterLine]:
        """Lines of 14 values. Their variation is completed by `variations`."""
        return [self._full(group, label) for label in labels]

    def add(self, group: str, parameter: ParameterLine) -> ParameterLine:
        """Append a parameter to a group."""
        self.groups.setdefault(group, []).append(parameter)
        return parameter

    def variations(self, group: str) -> None:
        """Read, or generate, the short lines that follow a group's full ones."""
        for base in list(self.groups.get(group, [])):
            if (variation := base.variation) is not None:
                self._blocks(group, base, variation)
                self._environment(group, base, variation)
                if variation.deviations is not None:
                    self.deviations.append(variation.deviations)
                    variation.deviation_parameters = [
                        self._extra(group, base, "_dev_se", (1e-4, 2, 0.5, 0.5, 0.5, 6, -5)),
                        self._extra(group, base, "_dev_autocorr", (-0.99, 0.99, 0, 0, 0.5, 6, -6)),
                    ]

    def _full(self, group: str, label: str) -> ParameterLine:
        parameter, tokens = self.short(group, label), self.tokens
        environment = tokens.truncated(f"the environment link of {label}", -499, 499)
        link = tokens.truncated(f"the deviation link of {label}")
        first = max(int(tokens.number(f"the first deviation year of {label}")), self._first_year)
        last = min(int(tokens.number(f"the last deviation year of {label}")), self._last_year)
        phase = int(tokens.number(f"the deviation phase of {label}"))
        pattern = tokens.integer(f"the block pattern of {label}", -3, len(self._designs))
        function = tokens.truncated(f"the block function of {label}")
        if environment < 0:
            tokens.unsupported(f"density dependence in {label}")
        if pattern > 0 and function not in range(4):
            tokens.fail(f"the block function of {label} must be 0, 1, 2 or 3.")
        if environment or link > 0 or pattern:
            parameter.variation = Variation(*divmod(abs(environment), 100), link, pattern, function)
            if link > 0:
                parameter.variation.deviations = DeviationVector.zeros(
                    f"{label}_DEV", first, last, phase, -10, 10
                )
        return parameter

    def _extra(
        self, group: str, base: ParameterLine, suffix: str, default: Sequence[float] | None
    ) -> ParameterLine:
        """Read a short line, or generate it from `default` where the file asks for that."""
        mode = self._generation[group]
        if mode >= 1:
            parameter = self.short(group, base.label + suffix)
            if not (mode == 2 and parameter.low == _GENERATE):
                return parameter
            self.groups[group].pop()
        if default is None:
            raise InputError(
                f"{base.place}: the line for {base.label}{suffix} cannot be generated. Write the "
                "time-varying parameter lines in the control file."
            )
        low, high, value, mean, sd, kind, phase = default
        label = base.label + suffix
        return self.add(
            group,
            ParameterLine(label, low, high, value, mean, sd, int(kind), int(phase), base.place),
        )

    def _blocks(self, group: str, base: ParameterLine, variation: Variation) -> None:
        pattern, function = variation.block_pattern, variation.block_function
        if pattern < 0:
            suffixes = ("_TrendFinal", "_TrendInfl", "_TrendWidth")
            variation.block_parameters = [self._extra(group, base, s, None) for s in suffixes]
        elif pattern > 0:
            variation.blocks = self._designs[pattern - 1]
            name = ("mult", "add", "repl", "delta")[function]
            default = _block_default(base, function)
            variation.block_parameters = [
                self._extra(group, base, f"_BLK{pattern}{name}_{first}", default)
                for first, _ in variation.blocks
            ]

    def _environment(self, group: str, base: ParameterLine, variation: Variation) -> None:
        logistic = (-0.9, 0.9, 0, 0, 0.5, 6, 4)
        lines: dict[int, dict[str, Sequence[float]]] = {
            1: {"_ENV_mult": (-10, 10, 1, 1, 0.5, 6, 4)},
            2: {"_ENV_add": (-10, 10, 1, 1, 0.5, 6, 4)},
            3: {"_ENV_add_constr": (-1.8, 1.8, 1, 1, 0.5, 6, 4)},
            4: {"_ENV_offset": logistic, "_ENV_lgst_slope": logistic},
        }
        variation.environment_parameters = [
            self._extra(group, base, suffix, default)
            for suffix, default in lines.get(variation.environment_link, {}).items()
        ]


def _block_default(base: ParameterLine, function: int) -> Sequence[float] | None:
    """The line that Stock Synthesis generates for a block; None where it cannot."""
    if function == 2:
        return (
            *(base.low, base.high, base.value),
            *(base.prior_mean, base.prior_sd, base.prior_type, base.phase),
        )
    low, high = base.low - base.value, base.high - base.value
    if function == 0:
        if min(base.low, base.high, base.value) <= 0:
            return None
        low, high = (math.log(end) - math.log(base.value) for end in (base.low, base.high))
    return low, high, 0, 0, (high - low) / 4, 6, 4
