"""What the sampler needs of a model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchassess.inference._replay import Replayed


class Target(ABC):
    """A posterior, in coordinates that a Laplace fit has made roughly standard normal.

    Attributes
    ----------
    dimension
        The length of a position.
    dense
        Warm-up refines the covariance of this many leading coordinates, and only the scales of
        the rest.
    labels
        For each recorded quantity, the full name of each of its elements.
    """

    dimension: int
    dense: int
    device: torch.device
    labels: Mapping[str, Sequence[str]]

    @abstractmethod
    def potential(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the log density (chains,) and its gradient, at positions (chains, dimension).

        Where the density is zero or cannot be computed, the value is infinite or NaN.
        """

    def excess(self, position: Tensor) -> Tensor:
        """The part (chains,) of minus the log density that `potential` leaves out; usually zero.

        It counts when a proposal is accepted or rejected, but does not steer the trajectory. That
        suits a steep wall that chains seldom meet, which would otherwise shorten every step.
        """
        return position.new_zeros(len(position))

    @abstractmethod
    def record(self, position: Tensor) -> Mapping[str, Tensor]:
        """The quantities to keep of a draw, each (chains, elements)."""


class ReplayedTarget(Target):
    """The same target, with each function recorded at `example` positions and then replayed."""

    def __init__(self, target: Target, example: Tensor) -> None:
        self.dimension, self.dense, self.device = target.dimension, target.dense, target.device
        self.labels = target.labels

        def record(position: Tensor) -> tuple[Tensor, ...]:
            recorded = target.record(position)
            return tuple(recorded[name] for name in target.labels)

        functions = (target.potential, lambda position: (target.excess(position),), record)
        self._potential, self._excess, self._record = (
            Replayed(function, example, -0.5 * example) for function in functions
        )

    def potential(self, position: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = self._potential(position)
        return value, slope

    def excess(self, position: Tensor) -> Tensor:
        return self._excess(position)[0]

    def record(self, position: Tensor) -> Mapping[str, Tensor]:
        return dict(zip(self.labels, self._record(position), strict=True))
