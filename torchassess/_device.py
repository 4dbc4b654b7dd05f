"""The device that a computation runs on, and the memory at hand there."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch

from torchassess._errors import InputError
from torchassess._wording import quoted

_MEMINFO, _GROUP = Path("/proc/meminfo"), Path("/sys/fs/cgroup")
# A container's limit, and what its processes hold that cannot be reclaimed: cgroups v2 and v1.
_GROUP_FILES = (
    ("memory.max", "memory.stat", "anon"),
    ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss"),
)


def resolve_device(device: str | torch.device | None) -> torch.device:
    """Return the device of this name, the CPU by default, if it can hold float64 tensors."""
    try:
        resolved = torch.device("cpu" if device is None else device)
        torch.zeros(1, dtype=torch.float64, device=resolved).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(
            f"The device {quoted(device)} cannot be used here: {str(error).splitlines()[0][:160]}. "
            "Use 'cpu', or install a build of PyTorch for that device; it must support float64."
        ) from error
    return resolved


def memory_at_hand(device: torch.device) -> float:
    """Return the bytes that are free on `device` now; infinite if that is unknown."""
    if device.type == "cuda":  # What torch has cached is free to us, though not to the driver.
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return float(torch.cuda.mem_get_info(device)[0] + cached)
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        limits.append(1024 * _entry(_MEMINFO, "MemAvailable:"))
    for limit, statistics, held in _GROUP_FILES:
        with suppress(OSError, ValueError):
            used = _entry(_GROUP / statistics, held)
            limits.append(float((_GROUP / limit).read_text()) - used)
    return min(limits)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether `error` is a failed allocation. On a CPU, torch raises a plain RuntimeError."""
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or (
        isinstance(error, RuntimeError)
        and any(words in str(error) for words in ("DefaultCPUAllocator", "out of memory"))
    )


@contextmanager
def falling_back(kind: type[Exception]) -> Iterator[None]:
    """Suppress an error of this kind, for another way to be tried; but never a lack of memory."""
    try:
        yield
    except kind as error:
        if is_out_of_memory(error):
            raise


def _entry(path: Path, name: str) -> float:
    words = path.read_text().split()
    return float(words[words.index(name) + 1])
