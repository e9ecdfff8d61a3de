"""The paper's buffer: independent particles, of which a random batch moves in each iteration."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_mfg.method.crowd.buffer import Draw, ParticleBuffer, Shard
from lightning_mfg.method.crowd.random_map import Control, euler_step
from lightning_mfg.method.crowd.sampling import distinct_indices
from lightning_mfg.problem.population import Crowd

_ROWS_AT_ONCE = 4096


class ScatteredBuffer(ParticleBuffer):
    """`z` is (M, d), and `time_index` (M,) says where in time each particle is."""

    time_index: Tensor

    def draw(self) -> Draw:
        index = distinct_indices(len(self.z), self.batch_size, self.z.device)
        return Draw(index, self.time_index[index], self.z[index])

    def sample(self, k: int) -> Tensor:
        # With 2k, and at least 32, particles a grid time to choose from, a grid time is all but never missed.
        size = min(len(self.z), max(2 * k, 32) * (self.steps + 1))
        return self._table(distinct_indices(len(self.z), size, self.z.device), k)[0]

    def by_time(self) -> tuple[Tensor, Tensor]:
        index = torch.arange(len(self.z), device=self.z.device)
        return self._table(index, math.ceil(len(self.z) / (self.steps + 1)))

    def _table(self, index: Tensor, k: int) -> tuple[Tensor, Tensor]:
        time_index, order = self.time_index[index].sort(stable=True)
        edges = torch.searchsorted(time_index, torch.arange(self.steps + 2, device=time_index.device))
        found = edges.diff().clamp_min(1)  # An empty grid time borrows a particle of the next.
        rank = edges[:-1, None] + torch.arange(k, device=time_index.device) % found[:, None]
        return self.z[index[order[rank.clamp_max(len(index) - 1)]]], found.clamp_max(k)

    def _place(self, paths: Tensor, guess: bool) -> None:
        size = max(self.ranks.share(self.settings.num_particles), self.batch_size)
        self.time_index = torch.randint(self.steps + 1, (size,), device=self.game.device)
        self.z = paths.new_empty(size, self.game.state_dim)
        for time_index, z in zip(
            self.time_index.split(_ROWS_AT_ONCE), self.z.split(_ROWS_AT_ONCE), strict=True
        ):
            guessed = self.game.initial_guess(time_index[:, None].to(z.dtype) * self.h) if guess else None
            z.copy_(
                paths[time_index, torch.randint_like(time_index, paths.shape[1])]
                if guessed is None
                else guessed
            )

    def _move(
        self, draw: Draw, noise: Tensor | None, control: Control, crowd: Crowd
    ) -> tuple[Tensor, Tensor] | None:
        t = draw.time_index[:, None].to(draw.z.dtype) * self.h
        noise = self.game.randn(len(t), self.game.noise_dim) if noise is None else noise
        step = draw.step or euler_step(self.game, control, crowd, t, draw.z, noise, self.h)
        z = torch.where(draw.time_index[:, None] == self.steps, self.game.sample_initial(len(t)), step.end)
        time_index = (draw.time_index + 1) % (self.steps + 1)
        self.z[draw.index], self.time_index[draw.index] = z, time_index
        self._tally(draw.time_index, draw.z, -1)
        self._tally(time_index, z, 1)
        if not self.tracks_controls:
            return None
        total = torch.zeros_like(self.control_means).index_add_(0, draw.time_index, step.u)
        return total, total.new_zeros(self.steps + 1).index_add_(0, draw.time_index, torch.ones_like(t[:, 0]))

    def _tally(self, time_index: Tensor, z: Tensor, sign: int) -> None:
        # Double precision, since these sums are added to and taken from for a whole run.
        self.sums.index_add_(0, time_index, z.double(), alpha=sign)
        self.counts.index_add_(0, time_index, self.counts.new_ones(len(time_index)), alpha=sign)

    def _recount(self) -> None:
        self.sums = torch.zeros_like(self.means, dtype=torch.float64)
        self.counts = self.sums.new_zeros(self.steps + 1)
        for time_index, z in zip(
            self.time_index.split(_ROWS_AT_ONCE), self.z.split(_ROWS_AT_ONCE), strict=True
        ):
            self._tally(time_index, z, 1)

    def _particles(self) -> Shard:
        return {"z": self.z, "level": self.time_index}

    def _take(self, shard: Shard) -> None:
        self.z, self.time_index = self._own(shard["z"]), shard["level"].to(self.game.device, copy=True)

    def _deal(self, shards: Sequence[Shard]) -> None:
        size = max(self.ranks.share(self.settings.num_particles), self.batch_size)
        self.z = self.means.new_empty(size, self.game.state_dim)
        self.time_index = self.z.new_empty(size, dtype=torch.long)
        held, done = len(shards[self.ranks.rank % len(shards)]["z"]), 0
        while done < size:
            number, first = divmod(self.ranks.rank * size + done, held)
            shard, count = shards[number % len(shards)], min(held - first, size - done)
            self.z[done : done + count] = shard["z"][first : first + count]
            self.time_index[done : done + count] = shard["level"][first : first + count]
            done += count
