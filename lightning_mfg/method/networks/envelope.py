"""The size of the costs over time, which discounting or growth can change by orders."""

import math

import torch
from torch import Tensor, nn

from lightning_mfg.method.networks.scales import Scales
from lightning_mfg.method.ranks import Ranks
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd

_DEGREE, _TIMES, _ROWS = 3, 16, 64
_FLAT = math.log(3)  # Costs whose size changes by less than this keep one scale.
_STEEPEST = 30.0  # The most that the logarithm of the size may change over the horizon.


class Envelope(nn.Module):
    """The size of the costs over time, as the exponential of a polynomial: e^(−ρt) in a discounted game."""

    coefficients: Tensor

    def __init__(self, horizon: float) -> None:
        super().__init__()
        self.horizon = horizon
        self.register_buffer("coefficients", torch.zeros(_DEGREE))

    def forward(self, t: Tensor) -> Tensor:
        """(n,), from times (n, 1). It is 1 half way."""
        s, (first, second, third) = t[:, 0] / self.horizon - 0.5, self.coefficients
        return (s * (first + s * (second + s * third))).exp()

    def last(self) -> Tensor:
        return self(self.coefficients.new_full((1, 1), self.horizon))

    @torch.no_grad()
    def measure(
        self, game: PlacedGame, crowd: Crowd, z: Tensor, u: Tensor, scales: Scales, ranks: Ranks
    ) -> None:
        """From how much the running cost varies, at each time, over the same states and controls."""
        z, u = (x[:: max(1, len(z) // _ROWS)] for x in (z, u))
        u = u + 0.2 * scales.control * torch.randn_like(u).clamp(-1, 1)
        s = (torch.arange(_TIMES, device=z.device, dtype=z.dtype) + 0.5) / _TIMES
        costs = [game.running_cost(share.view(1, 1) * self.horizon, z, u, crowd) for share in s]
        table = torch.stack([*costs, game.terminal_cost(z, crowd) / self.horizon])
        (sizes,) = ranks.mean([(table - table.nanmean(1, keepdim=True)).abs().nanmean(1)])
        # A terminal cost that is not discounted keeps the value large, however small the running cost.
        logs = (sizes[:-1] + sizes[-1].minimum(sizes[0])).log()
        logs = (logs - _STEEPEST * (s - s[:, None]).abs()).amax(1)
        powers = torch.linalg.vander(s - 0.5, N=_DEGREE + 1)
        fitted = torch.linalg.solve(powers.T @ powers, powers.T @ logs)
        changes = (logs.max() - logs.min() > _FLAT) & fitted.isfinite().all()
        self.coefficients.copy_(torch.where(changes, fitted[1:], 0))


class Deflated(PlacedGame):
    """A game with its costs in units of their own time, for measuring scales."""

    def __init__(self, game: PlacedGame, envelope: Envelope) -> None:
        vars(self).update(vars(game))
        self.envelope = envelope

    def running_cost(self, t: Tensor, z: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return super().running_cost(t, z, u, crowd) / self.envelope(t)

    def terminal_cost(self, z: Tensor, crowd: Crowd) -> Tensor:
        return super().terminal_cost(z, crowd) / self.envelope.last()
