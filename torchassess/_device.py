"""The device that a computation runs on, and the memory at hand there."""

import os
from contextlib import suppress
from pathlib import Path

import torch

from torchassess._errors import InputError
from torchassess._wording import quoted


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
    """Return the bytes that a computation can use on `device`; infinite if that is unknown."""
    if device.type == "cuda":
        return float(torch.cuda.mem_get_info(device)[1])
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(float(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)
