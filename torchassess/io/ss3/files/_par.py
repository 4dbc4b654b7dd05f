"""The ``.par`` file: the value of every parameter, in a fixed order."""

from torchassess.io.ss3.files._control import Control
from torchassess.io.ss3.files._parameters import Deviations, ParameterLine
from torchassess.io.ss3.files._tokens import Tokens


def apply_par(tokens: Tokens, control: Control, implementation_errors: int) -> None:
    """Replace the control file's starting values, in place."""
    groups, recruitment = control.groups, control.recruitment

    def read(*items: ParameterLine | Deviations) -> None:
        for item in items:
            if isinstance(item, ParameterLine):
                item.value = tokens.number(item.label)
            else:
                item.values = tokens.numbers(len(item.years), item.label)

    tokens.number("the dummy parameter")
    read(*groups["MGparm"], *groups["SRparm"], *groups.get("recdev_cycle_parm", []))
    read(recruitment.early, recruitment.main, recruitment.late)
    tokens.numbers(implementation_errors, "the implementation errors")
    for group in ("init_F", "F_rate", "Q_parm", "selparm"):
        read(*groups.get(group, []))
    read(*control.deviations)
    if tokens.number("the checksum") != 999:
        tokens.fail(
            "expected the checksum 999: this file's parameters are not the control file's. Run "
            "Stock Synthesis again, or remove the file to use the control file's values."
        )
