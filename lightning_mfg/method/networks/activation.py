"""SiLU, with a second derivative that costs half of torch's. Training on slopes needs it in each layer."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

_TWICE = ContextVar("twice", default=False)


@contextmanager
def differentiated_twice(wanted: bool) -> Iterator[None]:
    """What is computed in here has a first and a second derivative, and no third."""
    token = _TWICE.set(wanted)
    try:
        yield
    finally:
        _TWICE.reset(token)


class SiLU(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return _Forward.apply(x) if _TWICE.get() else nn.functional.silu(x)


class _Forward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return nn.functional.silu(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        back = _Backward.apply if torch.is_grad_enabled() else torch.ops.aten.silu_backward.default
        return back(gradient, *ctx.saved_tensors)


class _Backward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, x: Tensor) -> Tensor:
        ctx.save_for_backward(gradient, x)
        return torch.ops.aten.silu_backward.default(gradient, x)

    @staticmethod
    def backward(ctx: Any, second: Tensor) -> tuple[Tensor, Tensor]:
        gradient, x = ctx.saved_tensors
        s = x.sigmoid()
        # silu″ = s (1 − s) (2 + x − 2 x s)
        bend = torch.ops.aten.sigmoid_backward.default(torch.addcmul(x, x, s, value=-2).add_(2), s)
        return torch.ops.aten.silu_backward.default(second, x), bend.mul_(gradient).mul_(second)
