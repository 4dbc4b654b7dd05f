"""Whether the hauls determine the tail of a family that has a parameter for it."""

from torchassess.families import BROKEN_GRADIENT, HEAVIEST_TAIL, NO_SINGLE_MODE
from torchassess.index.model._fitted import FittedGLMM
from torchassess.inference import Check, report

_HEAVY = -0.8
"""A value of the generalized gamma's scale × Q, whose mean is infinite from −1."""
_FEWEST_EXTREMES = 3


def check_tail(fitted: FittedGLMM) -> Check:
    """Look at a generalized gamma's mean, and at whether a mixture has two components."""
    names = [fitted.names[place].rpartition(".")[2] for place in fitted.glmm.dispersion_places]
    values = dict(zip(names, fitted.dispersion(), strict=True))
    if "Q" in values and (product := values["scale"] * values["Q"]) < _HEAVY:
        return report(
            "tail",
            "failure" if product < HEAVIEST_TAIL else "warning",
            f"The generalized gamma's scale × Q is {product:.3f}, and at −1 its mean is infinite. "
            "The index rests on catches far larger than any that were seen.",
            "Use the lognormal, or a mixture such as delta_lognormal_mix.",
        )
    if "extreme_share" in values:
        if fitted.max_gradient >= BROKEN_GRADIENT:
            return report("tail", "failure", "The mixture could not be fitted.", NO_SINGLE_MODE)
        share, ratio = values["extreme_share"], 1 + values["extreme_excess"]
        rarer = min(share, 1 - share) * (fitted.glmm.survey.catch > 0).sum()
        if rarer < _FEWEST_EXTREMES or ratio < 1.5:
            return report(
                "tail",
                "warning",
                f"The mixture's two kinds of catch can hardly be told apart: {share:.2%} of "
                f"catches are {ratio:.3g} times the others.",
                f"Use {fitted.glmm.specification.family_name.removesuffix('_mix')}.",
            )
    return Check()
