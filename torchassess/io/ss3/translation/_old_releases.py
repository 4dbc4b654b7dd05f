"""Mistakes of releases before 3.30.17 that change the objective, and are not reproduced."""

from torchassess.io.ss3.translation._biology import growth_varies
from torchassess.io.ss3.translation._context import Reading
from torchassess.io.ss3.translation._parameters import is_constant

_REMEDY = "run a later release, or remove the .par file"
_RICHARDS, _LORENZEN, _GAMMA, _HYBRID = 2, 2, 5, 3
_STEADY_PLUS_GROUP = -998


def refuse_old_mistakes(context: Reading) -> None:
    """Refuse what the release that ran the model computed wrongly."""
    control, starter = context.control, context.files.starter
    options, multipliers = control.biology.options, control.biology.catch_multipliers.values()
    seasonal = context.size.seasons > 1
    steady = options.plus_group_decay == _STEADY_PLUS_GROUP
    lines = (one for group in control.groups.values() for one in group)
    counted = (one for one in lines if one.phase > 0 or starter.priors_on_fixed_parameters)
    uses = {
        "Richards growth with seasons": (14, seasonal and options.growth_type == _RICHARDS),
        "Lorenzen mortality with seasons": (14, seasonal and options.mortality_type == _LORENZEN),
        "a catch multiplier with the hybrid method": (
            14,
            control.fishing.method == _HYBRID and not all(is_constant(m, 1) for m in multipliers),
        ),
        "a time-varying catch multiplier": (14, any(one.variation for one in multipliers)),
        "time-varying growth with seasons": (16 + steady, seasonal and growth_varies(context)),
        "a gamma prior": (15, any(one.prior_type == _GAMMA and one.low >= 0 for one in counted)),
    }
    for what, (mended, used) in uses.items():
        if used and context.older_than(mended):
            context.refuse(f"{what}, as releases before 3.30.{mended} computed it; {_REMEDY}")
