"""The ``.par`` file, from which Stock Synthesis can start."""

from torchassess.io.ss3.export._estimates import Estimates, FitTables
from torchassess.io.ss3.files._folder import ModelFiles
from torchassess.io.ss3.files._par import IMPLEMENTATION, par_blocks
from torchassess.io.ss3.files._parameters import ParameterLine
from torchassess.io.ss3.files._release import FIRST_WITH_HYBRID_RATES

_LAST_WITH_IDLE_ERRORS, _FIRST_WITH_NEW_NAME = 16, 24


def par_text(files: ModelFiles, estimates: Estimates, results: FitTables, release: int) -> str:
    """Return the file as a release of 3.30 lays it out. The program reads it by position."""
    control, forecast = estimates.control, files.forecast
    header = f"# Number of parameters = {len(estimates.errors)}"
    if results.objective is not None:
        header += f" Objective function value = {results.objective:.15g}"
    lines = [f"{header}  Maximum gradient component = {results.max_gradient:.6g}"]
    lines += ["# dummy_parm:", "1.0"]
    names = {"recdev1": "recdev1" if control.recruitment.deviation_type == 1 else "recdev2"}
    names |= {} if release >= _FIRST_WITH_NEW_NAME else {"SRparm": "SR_parm"}
    has_errors = forecast.implementation_error > 0 or release <= _LAST_WITH_IDLE_ERRORS
    for block, items in par_blocks(control, with_hybrid=release >= FIRST_WITH_HYBRID_RATES).items():
        name = names.get(block, block)
        if block == IMPLEMENTATION and has_errors and forecast.years:
            lines += [f"# {name}:", " 0.0" * forecast.years]
        for number, item in enumerate(items, start=1):
            if isinstance(item, ParameterLine):
                lines += [f"# {name}[{number}]:", repr(float(item.value))]
            elif len(item.values):
                label = f"{name}[{number}]" if block == "parm_dev" else name
                lines += [f"# {label}:", "".join(f" {value!r}" for value in item.values.tolist())]
    return "\n".join([*lines, "# checksum999:", "999.0", ""])
