"""F_MSY as a function of steepness, with all else held."""

import numpy as np
import torch
from torch import Tensor

from torchassess.assessment import Outlook, Population, ReferenceBasis

_LEVELS, _LOG_RANGE = 400, 10.0


@torch.no_grad()
def f_msy(module: Population, basis: ReferenceBasis, steepness: np.ndarray) -> np.ndarray:
    """F_MSY at each steepness: the top of a parabola through the best of a grid in log F.

    It is zero where no fishing is sustainable, and infinite where yield never turns down.
    """
    outlook = Outlook(module, basis)
    run, step = outlook.run, _LOG_RANGE / _LEVELS
    levels = outlook.highest_level * np.exp(step * np.arange(1 - _LEVELS, 1))

    def equilibrium_yield(shape: Tensor, level: Tensor) -> Tensor:
        drivers = run.drivers._replace(shape=shape[None])
        f = level * outlook.pattern + outlook.held
        state = module.equilibrium(
            run._replace(drivers=drivers), outlook.conditions, f, rescale=basis.rescale_curve
        )
        return outlook.yield_of(state)

    over_both = torch.vmap(torch.vmap(equilibrium_yield, (None, 0)), (0, None))
    shapes, grid = (outlook.held.new_tensor(each) for each in (steepness, levels))
    yields = np.nan_to_num(over_both(shapes, grid).numpy(force=True))
    best = yields.argmax(1)
    inner = best.clip(1, _LEVELS - 2)
    left, top, right = (yields[np.arange(len(best)), inner + shift] for shift in (-1, 0, 1))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        peak = levels[inner] * np.exp(step * (right - left) / (2 * (2 * top - left - right)))
    return np.select([best == 0, best == _LEVELS - 1], [0.0, np.inf], peak)
