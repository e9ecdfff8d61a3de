"""The crowd on the grid times 0, h, …, T, interpolated linearly between them."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from lightning_mfg.problem.population import Kernel, Statistic

# `expect` costs one evaluation a grid time, not one a row, so it can afford more partners than `pairwise`.
EXPECT_FACTOR = 8
_FEWEST_TO_CENTRE = 128  # Centring k independent particles takes 1/k off their variance.
_PAIR_BLOCK = 2**22  # Numbers held at once by `pairwise`.


class TabulatedCrowd:
    """A `Crowd` from tables with one row a grid time.

    Args:
        means: Mean states, (N + 1, d).
        control_means: Mean controls, (N + 1, m).
        sample: Gives up to k particles of each grid time, (N + 1, k, d). It is called at most once for
            each of `expect` and `pairwise`, so that all evaluations against one crowd share their partners.
        partners: The k of `pairwise`.
        centred: Whether `expect` first moves its particles to the means. Where those follow the crowd at
            another pace than the particles do, E Y² − m² could otherwise come out negative.
    """

    def __init__(
        self,
        horizon: float,
        means: Tensor,
        control_means: Tensor,
        sample: Callable[[int], Tensor],
        partners: int,
        centred: bool = False,
    ) -> None:
        self.horizon, self.means, self.control_means, self.partners = horizon, means, control_means, partners
        self.steps = len(means) - 1
        self.asked: set[str] = set()
        self._sample, self._centred = sample, centred
        self._tables: dict[int, Tensor] = {}

    @classmethod
    def fixed(
        cls, horizon: float, means: Tensor, control_means: Tensor, particles: Tensor, partners: int
    ) -> "TabulatedCrowd":
        """A crowd whose partners are the first of `particles`, (N + 1, K, d), and never change."""
        return cls(horizon, means, control_means, lambda k: particles[:, :k], partners)

    def with_partners(self, partners: int) -> "TabulatedCrowd":
        """The same crowd, seen through another number of partners."""
        crowd = copy.copy(self)
        crowd.partners = partners
        return crowd

    def resampled(self, partners: int) -> Callable[[], "TabulatedCrowd"]:
        """A source of views of a fixed crowd, each with a new random run of its particles as partners."""
        particles = self._sample(2**31)

        def sample(k: int) -> Tensor:
            count = particles.shape[1]
            first = torch.randint(count, (len(particles), 1), device=particles.device)
            columns = (first + torch.arange(min(k, count), device=first.device)) % count
            return particles[torch.arange(len(particles), device=first.device)[:, None], columns]

        return lambda: TabulatedCrowd(self.horizon, self.means, self.control_means, sample, partners)

    def mean(self, t: Tensor) -> Tensor:
        return self._interpolate(self.means, t)

    def control_mean(self, t: Tensor) -> Tensor:
        return self._interpolate(self.control_means, t)

    def expect(self, fn: Statistic, t: Tensor) -> Tensor:
        table = self._table(EXPECT_FACTOR * self.partners, self._centred)
        time_index, weight = self._locate(t)
        if len(t) == 1:
            table, time_index = table[torch.cat([time_index, time_index + 1])], torch.zeros_like(time_index)
        values = fn(table.flatten(0, 1)).unflatten(0, table.shape[:2]).mean(1)
        return torch.lerp(
            values[time_index], values[time_index + 1], weight.reshape(-1, *[1] * (values.ndim - 1))
        )

    def pairwise(self, fn: Kernel, z: Tensor, t: Tensor) -> Tensor:
        table = self._table(self.partners)
        count, dim = table.shape[1:]
        time_index, weight = self._locate(t)
        column = torch.arange(count, device=z.device)
        # Between two grid times, a share of the partners comes from the later one.
        index = (time_index[:, None] + (column + 0.5 < count * weight)) * count + column
        flat = table.reshape(-1, dim) if len(t) > 1 else None
        total = z.new_zeros(())
        for part in index.split(max(1, _PAIR_BLOCK // max(1, len(z) * dim)), 1):
            if flat is None:
                others = table[part // count, part % count]
            else:
                others = flat.index_select(0, part.flatten()).unflatten(0, part.shape)
            total = total + fn(z[:, None], others).sum(1)
        return total / count

    def _table(self, k: int, centred: bool = False) -> Tensor:
        if k not in self._tables:
            table = self._sample(k)
            if centred and table.shape[1] >= _FEWEST_TO_CENTRE:
                # No particle leaves the range that the crowd covers, outside which a game may be undefined.
                shift = self.means[:, None] - table.mean(1, keepdim=True)
                table = (table + shift).clamp_(table.amin((0, 1)), table.amax((0, 1)))
            self._tables[k] = table
        return self._tables[k]

    def _locate(self, t: Tensor) -> tuple[Tensor, Tensor]:
        position = t * (self.steps / self.horizon)
        time_index = position.long().clamp(0, self.steps - 1)
        return time_index[:, 0], position - time_index

    def _interpolate(self, table: Tensor, t: Tensor) -> Tensor:
        time_index, weight = self._locate(t)
        return torch.lerp(table.index_select(0, time_index), table[1:].index_select(0, time_index), weight)
