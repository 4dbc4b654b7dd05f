"""The objective's Hessian, for all members at once: differences in the variances, and a sketch."""

from collections.abc import Callable, Mapping, Sequence

from torch import Tensor

from torchassess.inference.laplace._approximation import Approximation, neighbours
from torchassess.inference.laplace.latent._second_order import Probes, coefficient_hessian
from torchassess.inference.laplace.latent._state import Drift, problem_of

_STEP = 1e-4


def drifts_of(
    centre: Approximation, places: Sequence[int], on_evaluation: Callable[[], None] = lambda: None
) -> dict[int, Drift]:
    """Return the drifts of all members, along a first axis, in each of these parameters."""
    steps, drifts = centre.theta.new_full((len(centre.theta), len(places)), _STEP), {}
    moved = neighbours(centre, places, steps)
    for place in places:
        near = next(moved)
        drifts[place] = Drift._make(
            (getattr(near, name) - getattr(centre, name)) / _STEP for name in Drift._fields
        )
        del near  # Its factor must go before the next is made.
        on_evaluation()
    return drifts


def hessian_of(centre: Approximation, drifts: Mapping[int, Drift], probes: Probes) -> Tensor:
    """Return Hessians (members, k, k), in the coefficients and the parameters that have drifts."""
    own = problem_of(centre).model.coefficients
    half = centre.theta.new_zeros(*centre.theta.shape, centre.theta.shape[1])
    for place, drift in drifts.items():
        half[:, place] = drift.gradient
    half[:, :, list(drifts)] /= 2
    hessian = half + half.mT
    if own:
        hessian[:, [[place] for place in own], own] = coefficient_hessian(centre, probes)
    return hessian
