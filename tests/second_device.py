"""A stand-in for a GPU: tensors that say they are on ``cuda:0``, and refuse what CUDA refuses.

The numbers lie in the CPU's memory, and each storage is marked as the host's or the device's. A
function mode marks what Python makes or moves. A dispatch mode sees every kernel, those of backward
passes too, hands the mark on, and raises when the two meet, but for scalars, indices and copies.
"""

import traceback
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE = torch.device("cuda:0")
FREE_BYTES = 2**33
_HOST, _THERE = "host", "device"
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


def _holder(tensor):
    """What carries a tensor's mark. Views share their base's."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def _place(tensor):
    """None for a tensor that torch made for itself, such as the zeros of a backward pass."""
    return getattr(_holder(tensor), "place", None)


def _mark(result, place):
    for tensor in _tensors([result]):
        _holder(tensor).place = place
    return result


def _tensors(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def _refuse(strays, what):
    ours = [f for f in traceback.extract_stack() if "/torchassess/" in f.filename]
    place = f"{ours[-1].filename.rpartition('/torchassess/')[2]}:{ours[-1].lineno} " if ours else ""
    strays.add(place + what)  # In case the error is caught.
    raise RuntimeError(f"{place}{what}")


class _Kernels(TorchDispatchMode):
    def __init__(self, strays):
        super().__init__()
        self.strays = strays

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, kernel, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            inputs, name = list(_tensors(args)), kernel.overloadpacket.__name__
            if name == "copy_" or (name in _INDEXING and _place(args[0]) != _HOST):
                inputs = [args[0], *(_tensors(args[2:3]) if name != "copy_" else ())]
            places = {_place(tensor) for tensor in inputs}
            if {_HOST, _THERE} <= places and any(_place(t) == _HOST and t.dim() for t in inputs):
                _refuse(self.strays, f"{name} mixes the host's tensors with a device's")
            result = kernel(*args, **(kwargs or {}))
            return _mark(result, _THERE if _THERE in places else _HOST if _HOST in places else None)


class _Calls(TorchFunctionMode):
    def __init__(self, strays):
        super().__init__()
        self.strays = strays

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__":
            result = function(*args, **kwargs)
            is_there = isinstance(result, torch.device) and _place(args[0]) != _HOST
            return DEVICE if is_there else result
        if name in ("numpy", "__array__") and _place(args[0]) == _THERE and not kwargs.get("force"):
            _refuse(self.strays, "hands a device's tensor to NumPy")
        if (place := self._destination(function, name, args, kwargs)) is None:
            result = function(*args, **kwargs)
            if isinstance(result, torch.Tensor) and _place(result) is None:
                _mark(result, next(map(_place, _tensors(args)), None))
            return result
        if "device" in kwargs:
            kwargs["device"] = "cpu"
        if name == "to" and args[1:] and isinstance(args[1], str | torch.device):
            args = (args[0], "cpu", *args[2:])
        result = function(*args, **kwargs)
        if not isinstance(result, torch.Tensor):
            return result
        is_shared = any(_holder(each) is _holder(result) for each in _tensors(args))
        return _mark(result.clone() if is_shared and _place(result) != place else result, place)

    @staticmethod
    def _destination(function, name, args, kwargs):
        """Where a call that chooses its result's device puts it; None for other calls."""
        if name in ("_parse_to", "device"):
            return None
        for each in (kwargs.get("device"), *(args[1:2] if name == "to" else ())):
            if isinstance(each, torch.Tensor):
                return _place(each)
            if isinstance(each, str | torch.device):
                return _THERE if str(each).startswith(DEVICE.type) else _HOST
        if name == "new_tensor":
            return _place(args[0]) or _THERE
        fresh = function in _device_constructors() and not any(True for _ in _tensors(args[:1]))
        return _HOST if fresh or name == "cpu" else None


@contextmanager
def second_device():
    """Make `DEVICE` usable. Gives the set of places at which it refused something."""
    strays, from_numpy = set(), torch.from_numpy
    stand_ins = {
        "torch.from_numpy": lambda array: _mark(from_numpy(array), _HOST),
        "torch.cuda.mem_get_info": lambda device: (FREE_BYTES, 10 * FREE_BYTES),
        "torch.cuda.memory_reserved": lambda device: 0,
        "torch.cuda.memory_allocated": lambda device: 0,
        "torch.cuda.synchronize": lambda device: None,
        # A recording would run on its own constants, unseen.
        "torchassess.inference._torch._DISPATCH_MODE": None,
    }
    with ExitStack() as stack:
        for name, stand_in in stand_ins.items():
            stack.enter_context(mock.patch(name, stand_in))
        stack.enter_context(_Kernels(strays))
        stack.enter_context(_Calls(strays))
        yield strays
