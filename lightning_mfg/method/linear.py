"""A linear map through oneDNN, which on AMD processors is faster than torch's default kernel."""

from typing import Any

import torch
from torch import Tensor, nn

from lightning_mfg.method.frozen import EXACT_DERIVATIVES

_ONEDNN = torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")
_SMALLEST = 2**24  # Multiplications below which the call costs more than it saves.
# For torch's counter, which does not know this kernel: its FLOPs, from the shapes of its arguments.
UNCOUNTED_FLOPS = (
    {torch.ops.mkldnn._linear_pointwise: lambda x, weight, *_, **__: 2 * x.numel() * weight[0]}
    if _ONEDNN
    else {}
)


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`torch.nn.functional.linear` for x of shape (n, k)."""
    plain = (
        x.device.type == "cpu" and x.dtype == weight.dtype == torch.float32 and not EXACT_DERIVATIVES.get()
    )
    if not (_ONEDNN and plain and len(x) * weight.numel() >= _SMALLEST) or torch.is_autocast_enabled("cpu"):
        return nn.functional.linear(x, weight, bias)
    return _Linear.apply(x, weight, bias)


class Linear(nn.Linear):
    def forward(self, input: Tensor) -> Tensor:
        return linear(input, self.weight, self.bias)


def _product(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(x, weight, bias, "none", [], "")


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        ctx.save_for_backward(x, weight)
        return _product(x, weight, bias)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), needs = ctx.saved_tensors, ctx.needs_input_grad
        return (
            _Linear.apply(gradient, weight.T, None) if needs[0] else None,
            _Linear.apply(gradient.T, x.T, None) if needs[1] else None,
            gradient.sum(0) if needs[2] else None,
        )
