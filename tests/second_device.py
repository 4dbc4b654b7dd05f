"""A stand-in for a GPU, which holds CPU tensors to the rules of two devices.

Memory is the *host's* if it was made without a device, with the literal device "cpu", from NumPy
or by ``.cpu()``. All other memory is the stand-in's, whose name is `DEVICE`. As with CUDA, the two
may not meet in one operation, but for scalars, indices and copies, and only the host's is open to
NumPy.
"""

import traceback
from contextlib import contextmanager
from unittest import mock

import torch
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors

DEVICE = torch.device("cpu")
_MAY_MIX = {"copy_", "new_tensor", "_has_compatible_shallow_copy_type", "__set__"}


def _storage(tensor):
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor.untyped_storage() if tensor.layout == torch.strided else None


def _on_host(tensor):
    return getattr(_storage(tensor), "on_host", False)


def _to_host(result):
    for tensor in _tensors([result]):
        if (storage := _storage(tensor)) is not None:
            storage.on_host = True
    return result


def _tensors(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


class _TwoDevices(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.strays = set()

    def _stray(self, what):
        ours = [f for f in traceback.extract_stack() if "/torchassess/" in f.filename]
        place = (
            f"{ours[-1].filename.rpartition('/torchassess/')[2]}:{ours[-1].lineno}" if ours else ""
        )
        self.strays.add(f"{place} {what}".strip())

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        result = function(*args, **kwargs)
        if name == "__get__":
            # A host tensor's device is the host, so what is made beside it is the host's too.
            return "cpu" if isinstance(result, torch.device) and _on_host(args[0]) else result
        if name in ("numpy", "__array__") and not (kwargs.get("force") or _on_host(args[0])):
            self._stray("hands a device's tensor to NumPy")
        if (host := self._destination(function, name, args, kwargs)) is not None:
            if isinstance(result, torch.Tensor) and (name == "cpu" or _on_host(result) != host):
                result = result.clone() if any(True for _ in _tensors(args)) else result
            return _to_host(result) if host else result
        inputs = list(_tensors([*args, *kwargs.values()]))
        if name in ("__getitem__", "__setitem__") and not _on_host(args[0]):
            return result
        if name in _MAY_MIX:
            inputs = inputs[:1]
        hosts = [tensor for tensor in inputs if _on_host(tensor)]
        if hosts and len(hosts) == len(inputs):
            return _to_host(result)
        if any(tensor.dim() for tensor in hosts):
            self._stray(f"{name} mixes the host's tensors with a device's")
        return result

    @staticmethod
    def _destination(function, name, args, kwargs):
        """Whether a call that chooses its result's device chooses the host; else None."""
        given = [kwargs.get("device"), *(args[1:2] if name == "to" else ())]
        for each in given:
            if isinstance(each, torch.Tensor):
                return _on_host(each)
            if isinstance(each, str | torch.device):
                return isinstance(each, str)
        fresh = function in _device_constructors() and not any(True for _ in _tensors(args[:1]))
        return True if fresh or name == "cpu" else None


@contextmanager
def second_device():
    """Give the set of places at which a GPU would have raised an error."""
    from_numpy = torch.from_numpy
    with (
        mock.patch("torch.from_numpy", lambda array: _to_host(from_numpy(array))),
        _TwoDevices() as mode,
    ):
        yield mode.strays
