"""The ``.par`` file: the value of every parameter, in a fixed order."""

import re
from dataclasses import dataclass

import numpy as np

from torchassess._errors import InputError
from torchassess.io.ss3.files._control import Control
from torchassess.io.ss3.files._fishing import HYBRID_PHASE
from torchassess.io.ss3.files._parameters import DeviationVector, ParameterLine
from torchassess.io.ss3.files._tokens import Findings, Floats, Tokens

Item = ParameterLine | DeviationVector

LATE, IMPLEMENTATION = "Fcast_recruitments", "Fcast_impl_error"
_LABEL = re.compile(r"\s*#\s*(\w+)(\[\d+\])?\s*:\s*")
_OBJECTIVE = re.compile(r"Objective function value = *(-?\d+\.?\d*(?:e[-+]?\d{1,3})?)\s")
_OTHER_NAMES = {"SR_parm": "SRparm", "recdev2": "recdev1"}


@dataclass(frozen=True)
class Par:
    """A ``.par`` file's numbers in order, and by the labels in its comments.

    `labels` are as written; the keys of `blocks` are those of `par_blocks`. `objective` is the
    one in its header.
    """

    name: str
    numbers: Floats
    blocks: dict[str, Floats]
    labels: frozenset[str]
    objective: float | None


def read_par(name: str, text: str) -> Par:
    """Parse the text of a ``.par`` file."""
    labels, counts = [""], {"": 0}
    for line in text.split("\n"):
        if match := _LABEL.fullmatch(line):
            labels.append(match[1])
        block = _OTHER_NAMES.get(labels[-1], labels[-1])
        counts[block] = counts.get(block, 0) + len(line.partition("#")[0].split())
    if not any(counts.values()):
        raise InputError(f"{name} is empty. Run Stock Synthesis again, or remove the file.")
    numbers = Tokens(name, text, Findings()).numbers(sum(counts.values()), "a parameter")
    blocks = dict(zip(counts, np.split(numbers, np.cumsum(list(counts.values()))), strict=False))
    objective = _OBJECTIVE.search(text)
    return Par(name, numbers, blocks, frozenset(labels), float(objective[1]) if objective else None)


def par_blocks(control: Control, *, with_hybrid: bool = True) -> dict[str, list[Item]]:
    """Return the parameters between the dummy one and the checksum, by block, in the file's order.

    The forecast's implementation errors are not kept, so their block is empty. An F that the
    hybrid method finds is there only `with_hybrid`, as it is from 3.30.23 on.
    """
    groups, recruitment = control.groups, control.recruitment

    def named(*names: str) -> dict[str, list[Item]]:
        return {name: list(groups.get(name, [])) for name in names}

    rates = [one for one in groups.get("F_rate", []) if with_hybrid or one.phase != HYBRID_PHASE]
    return {
        **named("MGparm", "SRparm", "recdev_cycle_parm"),
        "recdev_early": [recruitment.early],
        "recdev1": [recruitment.main],
        LATE: [recruitment.late],
        IMPLEMENTATION: [],
        **named("init_F"),
        "F_rate": list(rates),
        **named("Q_parm", "selparm", "TG_parm"),
        "parm_dev": list(control.deviations),
    }


def lists_hybrid_rates(par: Par, control: Control) -> bool | None:
    """Say whether the file has the F that the hybrid method finds; None if nothing tells."""
    rates = control.fishing.rates.values()
    if "MGparm" not in par.blocks or all(rate.phase != HYBRID_PHASE for rate in rates):
        return None
    return len(par.blocks.get("F_rate", ())) == len(rates)


def apply_par(
    par: Par, control: Control, end_year: int, forecast_years: int, findings: Findings
) -> None:
    """Replace the control file's starting values, in place."""
    blocks = par_blocks(control, with_hybrid=lists_hybrid_rates(par, control) is not False)
    sizes = {name: sum(map(_size, items)) for name, items in blocks.items()}
    late = control.recruitment.late.years
    found = _by_label(par, sizes, int((late <= end_year).sum()))
    found = found or _by_position(par, sizes, forecast_years)
    if found is None:
        raise InputError(
            f"{par.name} does not hold the control file's parameters{_first_misfit(par, sizes)}, "
            "so its checksum 999 is out of place. Run Stock Synthesis again, or remove the file "
            "to use the control file's values."
        )
    if len(found[LATE]) != len(late):
        findings.notes.append(
            f"{par.name} was written with another number of forecast years than forecast.ss has."
        )
        found[LATE] = np.append(found[LATE], np.zeros(len(late)))
    for name, items in blocks.items():
        ends = np.cumsum([_size(item) for item in items], dtype=np.int64)
        for item, values in zip(items, np.split(found[name], ends), strict=False):
            if isinstance(item, ParameterLine):
                item.value = float(values[0])
            else:
                item.values = values.copy()


def _size(item: Item) -> int:
    return 1 if isinstance(item, ParameterLine) else len(item.years)


def _misfits(par: Par, sizes: dict[str, int]) -> list[str]:
    """Return the blocks of the wrong length, but for those whose length forecast.ss sets."""
    names = (name for name in sizes if name not in (LATE, IMPLEMENTATION))
    return [name for name in names if len(par.blocks.get(name, ())) != sizes[name]]


def _first_misfit(par: Par, sizes: dict[str, int]) -> str:
    if "MGparm" not in par.blocks:
        return ""
    name = [*_misfits(par, sizes), LATE][0]
    return f": it has {len(par.blocks.get(name, ()))} values of {name}, and not {sizes[name]}"


def _by_label(par: Par, sizes: dict[str, int], least_late: int) -> dict[str, Floats] | None:
    """Labels outlast a forecast that was edited, and a checksum that an earlier run overwrote."""
    if _misfits(par, sizes) or len(par.blocks.get(LATE, ())) < least_late:
        return None
    return {name: par.blocks.get(name, np.empty(0)) for name in sizes}


def _by_position(par: Par, sizes: dict[str, int], forecast_years: int) -> dict[str, Floats] | None:
    """Releases to 3.30.16 write implementation errors even where the forecast has none."""
    spare = len(par.numbers) - 2 - sum(sizes.values())
    if spare not in (0, forecast_years) or par.numbers[-1] != 999:
        return None
    ends = np.cumsum(list((sizes | {IMPLEMENTATION: spare}).values()))
    return dict(zip(sizes, np.split(par.numbers[1:], ends), strict=False))
