"""How far a step of a first layer's weights reaches, in each direction of the state."""

import math

import torch
from torch import Tensor, nn

from lightning_mfg.method.ranks import Ranks
from lightning_mfg.problem.precision import full_precision

_DIRECTIONS, _RATE = 4, 0.3


class Whitening(nn.Module):
    """Shrinks the few directions in which the standardised states vary most, to a variance of one.

    Adam moves every weight by about the same amount. A crowd that starts on a line, or whose mean travels,
    has a variance of order d in one direction, where such a step changes a unit √d times more than in others.
    """

    basis: Tensor
    variances: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.norm = math.sqrt(dim)
        self.register_buffer("basis", torch.eye(dim, min(dim, _DIRECTIONS)))
        self.register_buffer("variances", torch.ones(min(dim, _DIRECTIONS)))

    def forward(self, weight: Tensor) -> Tensor:
        """The weights that act on a standardised state, from those that descent moves."""
        return self._scaled(weight, self.variances.rsqrt()) / self.norm

    def undo(self, weight: Tensor) -> Tensor:
        return self._scaled(weight, self.variances.sqrt()) * self.norm

    @torch.no_grad()
    def follow(self, x: Tensor, ranks: Ranks, rate: float = _RATE) -> None:
        """One step of orthogonal iteration, on a running covariance of standardised states x."""
        with full_precision(x.device):
            (image,) = ranks.mean([x.T @ (x @ self.basis) / len(x)])
            self.basis.copy_(torch.linalg.qr(torch.lerp(self.basis * self.variances, image, rate)).Q)
            (variances,) = ranks.mean([(x @ self.basis).square().mean(0)])
        self.variances.copy_(torch.lerp(self.variances, variances, max(rate, 0.5)).clamp_min(1))

    def _scaled(self, weight: Tensor, factors: Tensor) -> Tensor:
        return torch.addmm(weight, weight @ self.basis * (factors - 1), self.basis.T)
