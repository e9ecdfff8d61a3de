"""Slopes in z by central differences, for the components in which autograd misses a term of a method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Unseen(NamedTuple):
    """Those components of z, and the spread of the initial states in each, which sets the step."""

    columns: list[int]
    spreads: list[float]


def with_differences(method: Callable[[Tensor], Any], z: Tensor, unseen: Unseen) -> Any:
    """`method(z)`, whose gradient in the unseen components comes from differences, once it is asked for."""
    shown = z.clone()
    shown[:, unseen.columns] = z.detach()[:, unseen.columns]
    result = method(shown)
    if not isinstance(result, Tensor) or result.ndim == 0:
        return result
    return result + _Slopes.apply(z, result.shape, method, unseen)


class _Slopes(torch.autograd.Function):
    """Zeros, with the method's slopes."""

    @staticmethod
    def forward(
        ctx: Any, z: Tensor, shape: torch.Size, method: Callable[[Tensor], Tensor], unseen: Unseen
    ) -> Tensor:
        ctx.save_for_backward(z)
        ctx.method, ctx.unseen = method, unseen
        return z.new_zeros(shape)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        z, columns = ctx.saved_tensors[0].detach(), []
        eps = torch.finfo(z.dtype).eps
        for column, spread in zip(*ctx.unseen, strict=True):
            with torch.no_grad():
                step = eps ** (1 / 3) * spread + eps**0.5 * z[:, column].abs()
                ahead, behind = z.clone(), z.clone()
                ahead[:, column] += step
                behind[:, column] -= step
                rise = (ctx.method(ahead) - ctx.method(behind)).reshape(len(z), -1)
                # At the edge of the game's domain, one side is not finite.
                slope = (rise / (ahead[:, column] - behind[:, column])[:, None]).nan_to_num(0, 0, 0)
            columns.append((gradient.reshape(len(z), -1) * slope).sum(1))
        total = torch.zeros_like(z)
        total[:, ctx.unseen.columns] = torch.stack(columns, 1)
        return total, None, None, None
