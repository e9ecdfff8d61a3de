"""A crowd from tables with a row at each end of uneven time steps, and one half way through each."""

import math
from bisect import bisect_right

import torch
from torch import Tensor

from lightning_mfg.evaluation.estimate import locate
from lightning_mfg.problem.population import Kernel, Statistic

_PAIR_BLOCK = 2**20  # Numbers held at once by `pairwise`.


class UnevenCrowd:
    """A `Crowd` with tables of means (R, d), mean controls (R, m) and agents (R, K, d).

    Each run of `partners` agents covers the crowd evenly. The rows of a call of `pairwise` take turns with
    these runs, so that the error of any one run is not common to them.

    Attributes:
        known_until: While the crowd is being simulated, the last time that its tables hold.
        looked_ahead: Whether a game has asked for a later one.
    """

    def __init__(
        self, times: Tensor, means: Tensor, control_means: Tensor, agents: Tensor, partners: int
    ) -> None:
        self.times, self.means, self.control_means, self.agents = times, means, control_means, agents
        self.partners, self._times = min(partners, agents.shape[1]), times.tolist()
        self.horizon: float = self._times[-1]
        self.asked: set[str] = set()
        self.known_until, self.looked_ahead = math.inf, False

    def mean(self, t: Tensor) -> Tensor:
        return self._parabola(self.means, t)

    def control_mean(self, t: Tensor) -> Tensor:
        return self._parabola(self.control_means, t)

    def expect(self, fn: Statistic, t: Tensor) -> Tensor:
        row, share = self._locate(t)
        rows, where = torch.stack([row, row + 1]).unique(return_inverse=True)
        values = fn(self.agents[rows].flatten(0, 1)).unflatten(0, (len(rows), -1)).mean(1)
        return torch.lerp(values[where[0]], values[where[1]], share.view(-1, *[1] * (values.ndim - 1)))

    def pairwise(self, fn: Kernel, z: Tensor, t: Tensor) -> Tensor:
        row, share = self._locate(t)
        row, count = row + (share[:, 0] > 0.5), self.agents.shape[1] // self.partners
        runs = self.agents[:, : count * self.partners].unflatten(1, (count, self.partners))
        turn = (torch.arange(len(z), device=z.device) // 2 + row) % count  # Twin paths share their partners.
        total = z.new_zeros(())
        for part in runs.split(max(1, _PAIR_BLOCK // max(1, z.numel())), 2):
            total = total + fn(z[:, None], part[row, turn]).sum(1)
        return total / self.partners

    def _parabola(self, table: Tensor, t: Tensor) -> Tensor:
        """Through the three rows of a step. A stiff price would magnify what straight lines miss."""
        row, share = self._locate(t)
        first = row - row % 2
        bend = table[first] - 2 * table[first + 1] + table[first + 2]
        return torch.lerp(table[row], table[row + 1], share) + share * (share - 1) / 2 * bend

    def _locate(self, t: Tensor) -> tuple[Tensor, Tensor]:
        if "at" in self.asked and t.max() > self.known_until + 1e-5 * self.horizon:
            self.looked_ahead = True
        if len(t) > 1:
            row, share = locate(self.times, t[:, 0])
            return row, share[:, None]
        # Nearly all calls have one time, for which Python is far quicker than a dozen small kernels.
        time = float(t)
        first = min(max(bisect_right(self._times, time) - 1, 0), len(self._times) - 2)
        before, after = self._times[first : first + 2]
        return torch.full((1,), first, device=t.device), torch.full_like(
            t, (time - before) / (after - before)
        )
