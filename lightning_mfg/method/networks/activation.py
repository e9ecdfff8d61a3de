"""The value's nonlinear parts, with second derivatives that cost a fraction of autograd's.

Training on slopes goes backwards through a gradient. Each function here gives its own slope as a second
result, so that its gradient is one product, and the way back through that needs no new exponential or root.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

_TWICE = ContextVar("twice", default=False)


@contextmanager
def differentiated_twice(wanted: bool) -> Iterator[None]:
    """What is computed in here has a slope in the state, and that slope has a gradient. No more."""
    token = _TWICE.set(wanted)
    try:
        yield
    finally:
        _TWICE.reset(token)


class SiLU(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return _SiLU.apply(x)[0] if _TWICE.get() else nn.functional.silu(x)


def ridge_sum(along: Tensor, straight: Tensor, bent: Tensor) -> Tensor:
    """Each row's sum of straight · along² + bent · √(1 + along²), (n, 1)."""
    if _TWICE.get():
        return _Ridges.apply(along, straight, bent)[0]
    squares = along * along
    return torch.addcmul(straight * squares, bent, (1 + squares).sqrt()).sum(1, keepdim=True)


class _SiLU(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> tuple[Tensor, Tensor]:
        s = x.sigmoid()
        y = x * s
        slope = s.lerp(s.new_ones(()), y)
        ctx.save_for_backward(s, y, slope)
        ctx.set_materialize_grads(False)
        return y, slope

    @staticmethod
    def backward(ctx: Any, of_y: Tensor | None, of_slope: Tensor | None) -> Tensor | None:
        s, y, slope = ctx.saved_tensors
        if of_slope is None:
            return None if of_y is None else of_y * slope
        bend = y.sub(slope, alpha=2).mul_(of_slope)
        bend = torch.addcmul(bend, bend, s, value=-1, out=bend)  # silu″ = (1 − s) (2 silu′ − silu)
        return bend.neg_() if of_y is None else bend.neg_().addcmul_(of_y, slope)


class _Ridges(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, along: Tensor, straight: Tensor, bent: Tensor) -> tuple[Tensor, Tensor]:
        root = torch.addcmul(along.new_ones(()), along, along).sqrt_()
        pull, ratio = straight * along, along / root
        total = torch.addcmul(pull * along, bent, root).sum(1, keepdim=True)
        slope = torch.addcmul(pull.mul_(2), bent, ratio)
        ctx.save_for_backward(along, straight, bent, root, ratio, slope)
        return total, slope

    @staticmethod
    def backward(ctx: Any, of_total: Tensor, of_slope: Tensor) -> tuple[Tensor | None, ...]:
        along, straight, bent, root, ratio, slope = ctx.saved_tensors
        if torch.is_grad_enabled():  # The coefficients depend on time alone.
            return of_total * slope, None, None
        bend = (bent / root.pow(3)).add_(straight, alpha=2)
        return (
            bend.mul_(of_slope).addcmul_(of_total, slope),
            (of_total * along).add_(of_slope, alpha=2).mul_(along),
            (of_total * root).addcmul_(of_slope, ratio),
        )
