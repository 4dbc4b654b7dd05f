"""A target made quicker: recorded once, then replayed with its chains shared among the cores."""

from collections.abc import Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager

import torch
from torch import Tensor

from torchassess.inference._replay import Replayed
from torchassess.inference.hmc._target import Target

# Below this a gradient takes about as long as handing it to a thread.
_LEAST_DIMENSION_TO_SHARE = 20


class ReplayedTarget(Target):
    """The same target, for positions of the shape of `example`."""

    def __init__(
        self, target: Target, example: Tensor, parts: int = 1, pool: Executor | None = None
    ) -> None:
        self.dimension, self.dense, self.device = target.dimension, target.dense, target.device
        self.labels = target.labels

        def record(position: Tensor) -> tuple[Tensor, ...]:
            recorded = target.record(position)
            return tuple(recorded[name] for name in target.labels)

        functions = (target.potential, lambda position: (target.excess(position),), record)
        self._potential, self._excess, self._record = (
            Replayed(each, example, -0.5 * example, parts=parts, pool=pool) for each in functions
        )

    def potential(self, position: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = self._potential(position)
        return value, slope

    def excess(self, position: Tensor) -> Tensor:
        return self._excess(position)[0]

    def record(self, position: Tensor) -> Mapping[str, Tensor]:
        return dict(zip(self.labels, self._record(position), strict=True))


@contextmanager
def replaying(target: Target, example: Tensor) -> Iterator[Target]:
    """Give a `ReplayedTarget` that uses as many threads as torch is allowed.

    The kernels are too small for torch to spread over cores, so each thread takes some of the
    chains instead. Torch's own threads would only compete, and are limited until the block ends.
    """
    threads, chains = torch.get_num_threads(), len(example)
    parts = max(count for count in range(1, threads + 1) if chains % count == 0)
    if parts == 1 or target.device.type != "cpu" or target.dimension < _LEAST_DIMENSION_TO_SHARE:
        yield ReplayedTarget(target, example)
        return
    torch.set_num_threads(threads // parts)
    try:
        with ThreadPoolExecutor(parts - 1) as pool:
            yield ReplayedTarget(target, example, parts, pool)
    finally:
        torch.set_num_threads(threads)
