"""A command's share of the cores: those that other programs leave idle.

Torch's threads wait for each other after every kernel. If one has lost its core to another program,
that wait is a whole time slice, and a fit is many times slower than on one thread.
"""

import os
import sys
import time
from functools import cache
from pathlib import Path

_STATISTICS = Path("/proc/stat")
_SECONDS_BETWEEN_LOOKS = 0.5
_CHOSEN = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")


class Cores:
    """Measures the load of other programs, from one look to the next."""

    def __init__(self) -> None:
        # If torch is loaded, some other program is calling, and the process is its own.
        is_chosen = "torch" in sys.modules or any(map(os.environ.get, _CHOSEN))
        self.is_ours = sys.platform == "linux" and not is_chosen
        self._most = self._set = 0
        self._last = self._look() if self.is_ours else (0.0, 0.0)

    def share(self) -> None:
        """Give torch as many threads as there were cores to spare, unless another has set them."""
        if not self.is_ours or time.monotonic() - self._last[0] < _SECONDS_BETWEEN_LOOKS:
            return
        import torch

        threads = torch.get_num_threads()
        if self._set not in (0, threads):
            return
        (then, before), self._last = self._last, self._look()
        load = (self._last[1] - before) / (self._last[0] - then)
        self._most = self._most or threads
        self._set = threads_to_use(len(os.sched_getaffinity(0)), load, self._most)
        if self._set != threads:
            torch.set_num_threads(self._set)

    @staticmethod
    def _look() -> tuple[float, float]:
        """The clock, and the seconds that others have spent on the cores that we may use."""
        names = {f"cpu{number}" for number in os.sched_getaffinity(0)}
        try:
            rows = [line.split() for line in _STATISTICS.read_text().splitlines()]
        except OSError:
            rows = []
        ticks = sum(int(field) for row in rows if row and row[0] in names for field in row[1:4])
        return time.monotonic(), ticks / os.sysconf("SC_CLK_TCK") - time.process_time()


@cache
def cores() -> Cores:
    """The process's one measurer, which starts at the first call."""
    return Cores()


def threads_to_use(cores: int, load: float, most: int) -> int:
    """The cores that `load` leaves. A core that is busy a third of the time counts as taken."""
    return max(1, min(most, int(cores - load + 1 / 3)))
