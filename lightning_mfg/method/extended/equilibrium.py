"""What a run of an extended game has learnt, held still."""

import copy
from contextlib import nullcontext

import torch
from torch import Tensor

from lightning_mfg.method.crowd.motion import Motion
from lightning_mfg.method.crowd.resampling import PER_SECTOR, Ladder
from lightning_mfg.method.crowd.statistics import EXPECT_FACTOR
from lightning_mfg.method.crowd.weighted import WeightedCrowd
from lightning_mfg.method.crowd.weighted_buffer import WeightedBuffer
from lightning_mfg.method.extended.generator import Generator
from lightning_mfg.method.networks.frozen import EXACT_DERIVATIVES
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.paths import rows_at_once
from lightning_mfg.method.planner.tolls import terminal_toll
from lightning_mfg.problem.population import Crowd

_FEWEST_LEVEL_ROWS = 8
_JUMPS_PER_ROW = 8  # So many kinds of jump cost a residual as much as all the rest.


class ExtendedEquilibrium:
    """Its crowd has fixed partners, so a call gives the same answer twice. `t` is (n, 1) or (1, 1).

    Attributes:
        move_length: That of a step of training's particles.
    """

    def __init__(self, networks: Networks, buffer: WeightedBuffer) -> None:
        self.networks, self.game, self.settings = networks, buffer.game, buffer.settings
        self.move_length, self.census = buffer.move_length, buffer.census
        partners = EXPECT_FACTOR * self.settings.partners
        self.crowd = WeightedCrowd(self.game.space, self.game.horizon, buffer.table, partners)
        if networks.planner and not self.game.options.stationary:  # Within torch.func it could not be made.
            terminal_toll(self.game, self.crowd)

    @property
    def generator(self) -> Generator:
        return Generator(self.game, self.networks, self.crowd, self.settings.residual_step)

    @property
    def motion(self) -> Motion:
        return Motion(self.game, self.networks.control, self.networks.units())

    def seen_through(self, partners: int) -> "ExtendedEquilibrium":
        solved = copy.copy(self)
        solved.crowd = self.crowd.with_partners(partners)
        return solved

    def value(self, t: Tensor, z: Tensor) -> Tensor:
        """In money of its own time."""
        return self.generator.value_to_the_end(t, z)

    def control(self, t: Tensor, z: Tensor) -> Tensor:
        with nullcontext() if EXACT_DERIVATIVES.get() else torch.no_grad():
            return self.motion.control(t, z, self.crowd)


@torch.no_grad()
def settle(networks: Networks, buffer: WeightedBuffer, crowd: Crowd, rows: int) -> None:
    """Give the level the mean residual at each time, over so many particles. All ranks must call it."""
    game, (z, weights, _) = buffer.game, buffer.table
    if game.options.absorbs:
        return
    generator = Generator(game, networks, crowd, buffer.settings.residual_step)
    motion = Motion(game, networks.control, networks.units())
    rows = min(rows, 4 * rows_at_once(game.state_dim)) // (1 + game.options.jump_count // _JUMPS_PER_ROW)
    count = max(rows // len(z), _FEWEST_LEVEL_ROWS, PER_SECTOR * game.space.sectors)
    z, weights = Ladder(game.space, z, weights).draw(count)
    t = torch.arange(len(z), device=z.device, dtype=z.dtype).repeat_interleave(count)[:, None] * buffer.h
    size = rows_at_once(generator.width) // 4
    parts = [
        torch.stack(
            [generator.unbiased(crowd, *point, motion.control(*point, crowd)), generator.learnt(*point)]
        )
        for point in zip(t.split(size), z.flatten(0, 1).split(size), strict=True)
    ]
    residuals, values = torch.cat(parts, 1).view(2, -1, count) * weights
    kind, empty = generator.kind(z[0]), weights.new_zeros(game.space.sectors)
    by_kind = [empty.index_add(0, kind, x[0]) for x in (values, weights)]
    rates, totals, masses = buffer.ranks.mean([residuals.sum(1) / weights.sum(1), *by_kind])
    generator.level.set(rates, (totals / masses).nan_to_num(0, 0, 0))
