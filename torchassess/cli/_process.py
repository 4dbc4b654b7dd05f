"""Settings of the whole process, which only a command, never the library, may change."""

import ctypes
import gc
import importlib
import os
import sys
from contextlib import suppress

from torchassess.cli._cores import cores

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def prepare_process() -> None:
    """Load the heavy packages, and tune memory management, to save about a fifth of a short run."""
    if "torch" in sys.modules:  # Some other program is calling, and the process is its own.
        return
    if cores().is_ours:  # NumPy's work is small, and its threads spin as they wait for more.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # torch reads these as it loads. Huge pages make a large tensor several times quicker to fill.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    # A thread that spins long for its partner keeps that partner off a busy machine's cores.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "10000")
    # The collector would scan these packages' long-lived objects over and over.
    gc.disable()
    for name in ("torch", "pandas"):
        importlib.import_module(name)
    gc.freeze()
    gc.enable()
    cores().share()
    # glibc would hand each large tensor's pages back, and fault them in again for the next.
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            libc = ctypes.CDLL(None)
            libc.mallopt(_MMAP_THRESHOLD, 2**25)
            libc.mallopt(_TRIM_THRESHOLD, 2**28)
