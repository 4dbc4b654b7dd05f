"""Record the kernels that a function runs, and run them again without Python.

The gradient of a small batched model spends most of its time in Python, `torch.vmap` and autograd,
deciding to run the same few thousand small kernels as the time before. Recorded below all three,
that list is a plain function, which runs with no compiler.

A function that reads a tensor's value might take another path on other input. So each value read
is checked on every replay, and if one differs the function itself is run. Reads through NumPy or
`tolist` cannot be seen, so whoever replays a user's code must hold the results that matter to the
function itself, as the sampler does.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchassess._device import falling_back
from torchassess.inference._torch import intercepting, reads_a_value, scripted

Function = Callable[[Tensor], tuple[Tensor, ...]]

# A recording that misses this many more calls than half of all is given up.
_PATIENCE = 200


class Replayed:
    """A function of one tensor, made quicker for inputs of the shape of `example`.

    The recording is tried on `trial`, and is not used if it fails or gives other results.

    A function that treats each row apart can be replayed in equal `parts`, side by side on the
    threads of a `pool`: a replay does not hold Python's lock.

    Attributes
    ----------
    is_recorded
        Whether the recording is in use.
    misses
        How many calls it could not serve.
    """

    def __init__(
        self,
        function: Function,
        example: Tensor,
        trial: Tensor,
        *,
        parts: int = 1,
        pool: Executor | None = None,
    ) -> None:
        self._parts, self._pool = parts, pool
        self._function, self._shape = function, example.shape
        self._calls = self.misses = 0
        expected = function(trial)  # First, so that whatever it caches is not recorded.
        self.is_recorded = False
        with falling_back(Exception):  # Only speed is at stake, and recording fails in many ways.
            self._program = _record(function, example.chunk(parts)[0])
            found, same_path = self._replay(trial)
            self.is_recorded = not same_path or all(
                torch.allclose(a, b, rtol=1e-5, atol=1e-5, equal_nan=True)
                for a, b in zip(found, expected, strict=True)
            )

    def __call__(self, source: Tensor) -> tuple[Tensor, ...]:
        if self.is_recorded and source.shape == self._shape:
            self._calls += 1
            results, same_path = self._replay(source)
            if same_path:
                return tuple(results)
            self.misses += 1
            self.is_recorded = self.misses < _PATIENCE + self._calls / 2
        return self._function(source)

    def _replay(self, source: Tensor) -> tuple[Sequence[Tensor], bool]:
        if self._pool is None or self._parts == 1:
            *results, same_path = self._run(source)
            return results, bool(same_path)
        first, *rest = source.chunk(self._parts)
        others = self._pool.map(self._run, rest)
        *pieces, same_paths = zip(self._run(first), *others, strict=True)
        return [torch.cat(piece) for piece in pieces], all(same_paths)

    def _run(self, source: Tensor) -> tuple[Tensor, ...]:
        with torch.no_grad():
            return self._program(source.contiguous())


@dataclass(frozen=True)
class _Slot:
    """Stands for a tensor that is made during the run."""

    number: int


class _Recorder:
    """Lists every kernel called, with its arguments and the slots of its results."""

    def __init__(self, source: Tensor) -> None:
        self.calls: list[tuple[Any, Any, list[_Slot | None]]] = []
        self.reads: list[tuple[_Slot, Any]] = []
        self.sparse: dict[_Slot, Tensor] = {}
        self._slots = {id(source): _Slot(0)}
        self._alive = [source]  # So that no id is used twice.

    def slot(self, tensor: Tensor) -> _Slot | Tensor:
        """The tensor's slot; one that was there before the run is a constant.

        TorchScript cannot hold a sparse constant, so those become further inputs.
        """
        if tensor.layout != torch.strided and id(tensor) not in self._slots:
            self._keep(tensor)
            self.sparse[self._slots[id(tensor)]] = tensor
        return self._slots.get(id(tensor)) or tensor.detach()

    def run(self, kernel: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if kernel is torch.ops.aten.lift_fresh.default:  # A literal, which may be written into.
            kernel, args = torch.ops.aten.clone.default, (args[0],)
        arguments = _replaced(Tensor, self.slot, (args, kwargs))
        result = kernel(*args, **kwargs)
        if isinstance(result, bool | int | float):
            if not reads_a_value(kernel):
                raise NotImplementedError(f"The result of {kernel} cannot be checked.")
            self.reads += [(slot, result) for slot in arguments[0] if isinstance(slot, _Slot)]
        else:
            self.calls.append((kernel, arguments, list(map(self._keep, _flat(result)))))
        return result

    def _keep(self, value: Any) -> _Slot | None:
        if not isinstance(value, Tensor):
            return None
        self._slots[id(value)] = _Slot(len(self._alive))
        self._alive.append(value)
        return self._slots[id(value)]


class _Playback(torch.nn.Module):
    """Runs a recording. Its last result says whether every value read is as it was."""

    def __init__(self, recorder: _Recorder, results: Sequence[_Slot | Tensor]) -> None:
        super().__init__()
        self._calls, self._reads, self._results = recorder.calls, recorder.reads, results
        self._inputs = list(recorder.sparse)

    def forward(self, source: Tensor, *sparse: Tensor) -> tuple[Tensor, ...]:
        held = {_Slot(0): source, **dict(zip(self._inputs, sparse, strict=True))}
        for kernel, arguments, slots in self._calls:
            args, kwargs = _replaced(_Slot, held.__getitem__, arguments)
            is_alias = kernel is torch.ops.aten.detach.default
            results = _flat(args[0] if is_alias else kernel(*args, **kwargs))
            held |= {slot: value for slot, value in zip(slots, results, strict=True) if slot}
        same_path = torch.ones((), dtype=torch.bool, device=source.device)
        for slot, value in self._reads:
            same_path = same_path & (held[slot].double() == float(value)).all()
        return *_replaced(_Slot, held.__getitem__, self._results), same_path


def _record(function: Function, example: Tensor) -> Function:
    source = example.detach().clone(memory_format=torch.contiguous_format)
    recorder = _Recorder(source)
    with intercepting(recorder.run):
        results = function(source)
    playback = _Playback(recorder, [recorder.slot(result) for result in results])
    sparse = tuple(recorder.sparse.values())
    program = scripted(playback, (source.detach(), *sparse))
    return lambda values: program(values, *sparse)


def _replaced(kind: type, replace: Callable[[Any], Any], value: Any) -> Any:
    """A kernel's arguments, with each of this kind replaced."""
    if isinstance(value, kind):
        return replace(value)
    if isinstance(value, list | tuple):
        return [_replaced(kind, replace, each) for each in value]
    if isinstance(value, dict):
        return {name: _replaced(kind, replace, each) for name, each in value.items()}
    return value


def _flat(result: Any) -> list[Any]:
    if isinstance(result, list | tuple):
        return [leaf for each in result for leaf in _flat(each)]
    return [result]
