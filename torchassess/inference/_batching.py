"""Running one module on many parameter sets at once, through `torch.vmap`."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchassess._device import is_out_of_memory
from torchassess._errors import FitWarning, caller_level
from torchassess.inference._torch import every_member


def lone_value(tensor: Tensor) -> Tensor | None:
    """A plain tensor that may be kept; None inside `torch.vmap`, where it stands for many."""
    plain = every_member(tensor).detach()
    return plain if plain.dim() == tensor.dim() else None


def is_settled(residual: Tensor, tolerance: float) -> bool:
    """Whether an iteration may stop, over every member of a batch if inside `torch.vmap`.

    Members that have already failed are left out, so that they do not keep the loop running.

    A recording (see `_replay`) checks each value read by `bool`, but does not see `tolist`. So it
    may run this many rounds where fewer would do, and never where more are needed.
    """
    settled = (every_member(residual).detach().abs().nan_to_num(0.0, 0.0) < tolerance).all()
    return bool(settled.tolist() and settled)


class Batched:
    """A function of one vector, applied to each row of a matrix.

    A function that `torch.vmap` cannot run is looped over instead, with one warning.
    """

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self._function = function
        self._vectorised = True

    def __call__(self, rows: Tensor) -> Tensor:
        if self._vectorised:
            try:
                return torch.vmap(self._function)(rows)
            except RuntimeError as error:
                if is_out_of_memory(error):
                    raise
                results = self._loop(rows)  # A fault that is not vmap's is raised from here.
                self._vectorised = False
                warnings.warn(
                    "torch.vmap cannot run this model, so its parameter sets are evaluated one "
                    f"by one, which is slower. torch said: {str(error).splitlines()[0]}",
                    FitWarning,
                    stacklevel=caller_level(),
                )
                return results
        return self._loop(rows)

    def _loop(self, rows: Tensor) -> Tensor:
        return torch.stack([self._function(row) for row in rows])
