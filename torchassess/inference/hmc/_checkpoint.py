"""A run on disk: one ``.npz`` file with the sampler's state and every draw so far."""

import os
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchassess._errors import InputError
from torchassess.inference.hmc._kernel import Chains
from torchassess.inference.hmc._metric import Metric, WindowSums
from torchassess.inference.hmc._target import Target
from torchassess.inference.hmc._warmup import Tuning

Arrays = dict[str, NDArray[Any]]

_FORMAT = "torchassess chains"
_VERSION = 1
_SCALARS = ("log_step", "mean_log_step", "width")
_START_AGAIN = "Delete it, or name another place, to start again."


@dataclass(frozen=True, eq=False)
class State:
    """A run after `iteration` iterations, warm-up included."""

    iteration: int
    chains: Chains
    tuning: Tuning


def write_checkpoint(path: Path, state: State, kept: Arrays, settings: Mapping[str, float]) -> None:
    """Replace the file in one step, so that a run killed meanwhile leaves the previous one."""
    tuning = state.tuning
    arrays: dict[str, Any] = {"format": _FORMAT, "format_version": _VERSION, **kept}
    arrays |= {f"settings/{name}": value for name, value in settings.items()}
    arrays |= {f"state/{name}": getattr(tuning, name) for name in _SCALARS}
    arrays["state/iteration"] = state.iteration
    for part in (state.chains, tuning.metric, tuning.moments):
        arrays |= {f"state/{f.name}": getattr(part, f.name).numpy(force=True) for f in fields(part)}
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot write the checkpoint {path}: {error.strerror}. Name another place for it."
        ) from error


def read_checkpoint(
    path: Path, target: Target, settings: Mapping[str, float]
) -> tuple[State, Arrays]:
    """The state and the kept draws, if they come from this target and these settings."""
    try:
        with zipfile.ZipFile(path) as archive:
            arrays = {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name))
                for name in archive.namelist()
            }
        _require_compatible(path, arrays, settings)
        state = _state(arrays, target.device)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} is damaged or is not a checkpoint ({error}). {_START_AGAIN}"
        ) from error
    kept = {name: array for name, array in arrays.items() if name.startswith(("draws/", "stats/"))}
    if not _same_model(target, state.chains, kept):
        raise InputError(f"{path} comes from another model, fit or mode. {_START_AGAIN}")
    return state, kept


def _require_compatible(path: Path, arrays: Arrays, settings: Mapping[str, float]) -> None:
    if arrays["format"].item() != _FORMAT:
        raise ValueError("it has another format")
    if arrays["format_version"].item() != _VERSION:
        raise InputError(
            f"{path} has format version {arrays['format_version']}, and this release reads "
            f"version {_VERSION}. Upgrade torchassess."
        )
    for name, wanted in settings.items():
        stored = arrays[f"settings/{name}"].item()
        if stored != wanted:
            raise InputError(
                f"{path} is from a run with {name} {stored}, not {wanted}. Give the same to "
                f"resume it. {_START_AGAIN}"
            )


def _state(arrays: Arrays, device: torch.device) -> State:
    def part(kind: Any) -> Any:
        return kind(*(torch.tensor(arrays[f"state/{f.name}"], device=device) for f in fields(kind)))

    scalars = (arrays[f"state/{name}"].item() for name in _SCALARS)
    tuning = Tuning(part(Metric), part(WindowSums), *scalars)
    return State(int(arrays["state/iteration"].item()), part(Chains), tuning)


def _same_model(target: Target, chains: Chains, kept: Arrays) -> bool:
    """The potential at the saved positions is a fingerprint of the model, data and whitening."""
    sizes = {name: array.shape[2:] for name, array in kept.items() if name.startswith("draws/")}
    expected = {f"draws/{name}": (len(labels),) for name, labels in target.labels.items()}
    if chains.position.shape[1:] != (target.dimension,) or sizes != expected:
        return False
    return torch.allclose(target.potential(chains.position)[0], chains.potential, 0.0, 1e-3)
