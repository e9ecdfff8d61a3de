"""The few directions in which the value's layers change, in a game of many dimensions.

The best control follows the value's slope, so it has the same factors. By descent alone it would not find
them: a row tells a ridge one number about its d weights. The value learns from d slopes in each row.
"""

import math

import torch
from torch import Tensor, nn

from lightning_mfg.method.ranks import Ranks
from lightning_mfg.problem.precision import full_precision

_RATE, _WEAKEST = 0.3, 1e-6


class Factors(nn.Module):
    """`basis`, (d, k), holds the leading axes of the slopes' covariance, and `shares` their parts of it."""

    basis: Tensor
    shares: Tensor

    def __init__(self, dim: int, count: int) -> None:
        super().__init__()
        self.register_buffer("basis", torch.eye(dim, count))
        self.register_buffer("shares", torch.full((count,), 1 / dim))

    @torch.no_grad()
    def follow(self, slopes: Tensor, ranks: Ranks, done: float) -> None:
        """One step of orthogonal iteration. Steps shrink through the run, so that the control keeps up."""
        rate, slopes = _RATE * (1 - done) ** 2, slopes.nan_to_num(0, 0, 0)
        slopes = slopes - slopes.mean(0)
        slopes = slopes / slopes.norm().clamp_min(1e-30)
        with full_precision(slopes.device):
            (image,) = ranks.mean([slopes.T @ (slopes @ self.basis)])
            self.shares.lerp_((image * self.basis).sum(0), rate).clamp_min_(_WEAKEST)
            axes, triangle = torch.linalg.qr(torch.lerp(self.basis * self.shares, image, rate))
        self.basis.copy_(torch.where(triangle.diagonal() < 0, -axes, axes))

    def weights(self) -> Tensor:
        """The axes as rows of a first layer, whose gauge divides by √d."""
        return self.basis.T * math.sqrt(len(self.basis))
