"""The part of the value that depends on time alone."""

import torch
from torch import Tensor, nn

from lightning_mfg.method.ranks import Ranks

_BROAD = 2  # Grid times to either side.


class TimeOffset(nn.Module):
    """The integral to T of a rate on the grid times.

    The rate is the mean residual on the crowd's paths at the end of a run. Descent gives that mean little
    weight, because it says nothing about the slopes that the control follows, but it adds up in the value.
    """

    rates: Tensor

    def __init__(self, horizon: float, steps: int) -> None:
        super().__init__()
        self.h, self.steps = horizon / steps, steps
        self.register_buffer("rates", torch.zeros(steps + 1))

    def forward(self, t: Tensor) -> Tensor:
        time_index, share = self._locate(t)
        areas = (self.rates[1:] + self.rates[:-1]) / 2
        later = areas.flip(0).cumsum(0).flip(0) - areas
        return self.h * (later[time_index] + (1 - share) * (self.rate(t) + self.rates[time_index + 1]) / 2)

    def rate(self, t: Tensor) -> Tensor:
        time_index, share = self._locate(t)
        return torch.lerp(self.rates[time_index], self.rates[time_index + 1], share)

    @torch.no_grad()
    def absorb(self, t: Tensor, residual: Tensor, ranks: Ranks) -> None:
        """Take up the residual's mean near each grid time.

        Its broad shape goes first. Few rows fall unevenly on the grid times, which would make that jagged.
        """
        sums = torch.stack(ranks.mean([self._near(t, x) for x in (residual, torch.ones_like(residual))]))
        total, count = nn.functional.avg_pool1d(sums, 2 * _BROAD + 1, 1, _BROAD)
        before = self.rate(t)
        self.rates.add_(total / count.clamp_min(1e-9))
        (total,) = ranks.mean([self._near(t, residual + before - self.rate(t))])
        # The times are even on average, and the two end grid times have half a share of them.
        total[:: self.steps] *= 2
        self.rates.add_(total, alpha=self.steps / len(t))

    def _near(self, t: Tensor, x: Tensor) -> Tensor:
        """The sum of x at each grid time, where a row is shared between the two beside it."""
        time_index, share = self._locate(t)
        parts = torch.cat([(1 - share) * x, share * x])
        return torch.zeros_like(self.rates).index_add_(0, torch.cat([time_index, time_index + 1]), parts)

    def _locate(self, t: Tensor) -> tuple[Tensor, Tensor]:
        position = t[:, 0] / self.h
        time_index = position.long().clamp(0, self.steps - 1)
        return time_index, position - time_index
