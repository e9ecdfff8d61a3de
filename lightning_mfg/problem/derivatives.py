"""Results that autograd can differentiate in their inputs, and that can still be used like plain ones."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

_READERS = {"numpy", "__array__", "__float__", "__reduce_ex__", "__dlpack__"}
# Set while operations are recorded for other inputs, when no branch may depend on a tensor's numbers.
TRACED = ContextVar("traced", default=False)


def in_transform() -> bool:
    """Whether this runs inside one of `torch.func`'s transforms, such as grad or vmap."""
    return torch._C._are_functorch_transforms_active()


def underlying(x: Tensor) -> Tensor:
    """The numbers behind a transform's tensor, with all of a vmap's batch: only to be looked at."""
    while torch._C._functorch.is_functorch_wrapped_tensor(x):
        x = torch._C._functorch.get_unwrapped(x)
    return x


def differentiable(function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """`function(*inputs)`, which has a gradient exactly where an input asks for one."""
    if in_transform():
        return function(*inputs)
    if not (torch.is_grad_enabled() and any(x.requires_grad for x in inputs)):
        with torch.no_grad():
            return function(*inputs)
    # The copies keep the point of this call, whatever becomes of the caller's tensors.
    copies = [x.as_subclass(Tensor).clone() for x in inputs]
    return _Recomputed.apply(function, *copies).as_subclass(Differentiable)


class Differentiable(Tensor):
    """A tensor with a gradient that needs no `.detach()` to be read, plotted, copied or saved."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            if (name := getattr(func, "__name__", "")) in _READERS:
                return getattr(args[0].detach(), name)(*args[1:], **kwargs or {})
            return _marked(func(*args, **kwargs or {}), args)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.detach().clone()


def _marked(result: Any, given: Any) -> Any:
    """What is computed from such a tensor is one too, for as long as it has a gradient."""
    if isinstance(result, tuple | list) and any(isinstance(x, Tensor) for x in result):
        return type(result)([_marked(x, given) for x in result])
    fresh = type(result) is Tensor and result.grad_fn is not None and not any(result is x for x in given)
    return result.as_subclass(Differentiable) if fresh else result


class _Recomputed(torch.autograd.Function):
    """Keeps only the inputs, so that a result can be in any number of backward passes, as a target is."""

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        ctx.function, ctx.inputs = function, inputs
        return function(*inputs).clone()  # A view could not be changed in place.

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        again = torch.is_grad_enabled()  # Whether this derivative is to be differentiated in its turn.
        with torch.enable_grad():
            result = ctx.function(*ctx.inputs)
        wanted = [x for x in ctx.inputs if x.requires_grad]
        found = iter(
            torch.autograd.grad(result, wanted, gradient, create_graph=again, materialize_grads=True)
            if result.requires_grad
            else map(torch.zeros_like, wanted)
        )
        return None, *(next(found) if x.requires_grad else None for x in ctx.inputs)


def slope_in_state(function: Callable[[Tensor, Tensor], Tensor], t: Tensor, z: Tensor) -> Tensor:
    """Each row's gradient in z of `function(t, z)`, which has a gradient itself where an input asks."""
    if in_transform():
        return torch.func.grad(lambda x: function(t, x).sum())(z)
    again = torch.is_grad_enabled() and (t.requires_grad or z.requires_grad)
    with torch.inference_mode(False), torch.enable_grad():
        x = z if again and z.requires_grad else z.detach().clone().requires_grad_()
        total = function(t if again else t.detach().clone(), x).sum()
        return torch.autograd.grad(total, x, create_graph=again, materialize_grads=True)[0]


def with_slope(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """A function that gives one number a row, and each row's gradient."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        result = function(x)
        if not result.requires_grad:
            return result, torch.zeros_like(x)
        (slope,) = torch.autograd.grad(result.sum(), x, allow_unused=True, materialize_grads=True)
    return result.detach(), slope
