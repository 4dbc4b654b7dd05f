"""Every private or deprecated part of torch that we use, each with a public fallback.

The private routes are quicker. Each is looked up once, and is None in a torch that lacks it.
"""

import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor


def _find(module: str, *names: str) -> Any:
    """The named attribute of a module that torch has loaded, or None."""
    found: Any = sys.modules.get(module)
    for name in names:
        found = getattr(found, name, None)
    return found


_ENGINE = _find("torch.autograd.graph", "_engine_run_backward")
_FUNCTORCH = _find("torch._C", "_functorch")
_GAMMA = _find("torch", "_standard_gamma")
_DISPATCH_MODE = _find("torch.utils._python_dispatch", "TorchDispatchMode")
_SCRIPT = _find("torch.jit") if sys.version_info < (3, 14) else None


def backward(output: Tensor, source: Tensor, weights: Tensor, *, graph: bool) -> Tensor | None:
    """One backward pass that keeps the graph; None if `output` does not depend on `source`.

    `torch.autograd.grad` imports SymPy to compare shapes, which takes longer than a small fit.
    """
    if _ENGINE is None:
        return torch.autograd.grad(output, source, weights, True, graph, allow_unused=True)[0]
    return _ENGINE((output,), (weights,), True, graph, (source,), True, accumulate_grad=False)[0]


def every_member(tensor: Tensor) -> Tensor:
    """The values of `tensor`, with one more axis for each `torch.vmap` that batches it."""
    if _FUNCTORCH is None:
        return _EveryMember.apply(tensor.detach())
    while _FUNCTORCH.is_functorch_wrapped_tensor(tensor):
        tensor = _FUNCTORCH.get_unwrapped(tensor)
    return tensor


class _EveryMember(torch.autograd.Function):
    """The identity, whose rule for `torch.vmap` hands back the whole batch as one tensor."""

    @staticmethod
    def forward(tensor: Tensor) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, tensor: Tensor) -> tuple[Tensor, None]:
        return _EveryMember.apply(tensor), None


def standard_gamma(shape: Tensor, generator: torch.Generator) -> Tensor:
    """Gamma draws of scale one. `torch.distributions` takes no generator."""
    if _GAMMA is not None:
        return _GAMMA(shape, generator=generator)
    from scipy.special import gammaincinv

    uniform = torch.empty_like(shape).uniform_(generator=generator)
    return shape.new_tensor(gammaincinv(shape.numpy(force=True), uniform.numpy(force=True)))


def intercepting(
    handle: Callable[[Any, tuple[Any, ...], dict[str, Any]], Any],
) -> AbstractContextManager[Any]:
    """A block in which ``handle(kernel, args, kwargs)`` is called in place of every kernel.

    Raises NotImplementedError where torch has no such hook; callers then do without.
    """
    if _DISPATCH_MODE is None:
        raise NotImplementedError("This torch cannot intercept kernels.")

    class Mode(_DISPATCH_MODE):  # type: ignore[misc, valid-type]
        @classmethod
        def _should_skip_dynamo(cls) -> bool:
            return False  # Otherwise torch imports its compiler, only to switch it off.

        def __torch_dispatch__(
            self, kernel: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            return handle(kernel, args, kwargs or {})

    return Mode()


def reads_a_value(kernel: Any) -> bool:
    """Whether `kernel` is the one behind `item`, `bool` and `float` of a tensor."""
    return str(kernel) == "aten._local_scalar_dense.default"


def scripted(
    module: torch.nn.Module, example: Sequence[Tensor]
) -> Callable[..., tuple[Tensor, ...]]:
    """A module with no branch, run by TorchScript's interpreter; as it is where there is none.

    The interpreter needs no compiler, and does not hold Python's lock.
    """
    if _SCRIPT is None or not hasattr(_SCRIPT, "freeze"):
        return module.forward
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Freezing folds the constants, and drops repeated and unused kernels.
        program = _SCRIPT.freeze(_SCRIPT.trace(module.eval(), tuple(example), check_trace=False))

    def run(*inputs: Tensor) -> tuple[Tensor, ...]:
        with _SCRIPT.optimized_execution(False):
            return program(*inputs)

    return run
