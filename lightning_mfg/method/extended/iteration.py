"""The steps of Algorithm 1 for an extended game."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from lightning_mfg.method.batch import Batch
from lightning_mfg.method.course import BLOCK
from lightning_mfg.method.crowd.buffer import Draw
from lightning_mfg.method.crowd.motion import Motion
from lightning_mfg.method.crowd.weighted import WeightedCrowd
from lightning_mfg.method.crowd.weighted_buffer import WeightedBuffer
from lightning_mfg.method.exploration import with_outliers
from lightning_mfg.method.extended.cover import cover
from lightning_mfg.method.extended.equilibrium import settle
from lightning_mfg.method.extended.generator import Generator
from lightning_mfg.method.extended.objective import ExtendedObjective, WalledBatch
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.settings import without_neighbour
from lightning_mfg.method.steps import Iteration
from lightning_mfg.method.survey.extended_follow import follow
from lightning_mfg.method.survey.extended_start import start, start_from
from lightning_mfg.problem.population import Crowd
from lightning_mfg.problem.precision import full_precision

_MEASURE_EVERY, _CANDIDATES = 5, 32
_LEVEL_ROWS, _MORE_PARTNERS = (512, 2**15), 8  # The level is set roughly now and then, and well at the end.


class ExtendedIteration(Iteration):
    buffer: WeightedBuffer
    unreplayable = "a game with walls, jumps, a density, no horizon or a planner moves its crowd in sweeps"

    def __init__(
        self, networks: Networks, buffer: WeightedBuffer, fixed_crowd: Callable[[], Crowd] | None = None
    ) -> None:
        super().__init__(networks, buffer, fixed_crowd)
        assert networks.chart is not None
        self.chart, self.objective = networks.chart, ExtendedObjective(networks, buffer)
        buffer.units = networks.units

    def start(self, neighbour: Mapping[str, Tensor] | None = None) -> None:
        fixed = self.fixed_crowd() if self.fixed_crowd else None
        assert isinstance(fixed, WeightedCrowd | None)
        start(self.networks, self.buffer, fixed)
        if neighbour is not None and not start_from(neighbour, self.networks, self.buffer):
            self.buffer.adopt(without_neighbour(self.settings, self.game.state_dim))

    @torch.no_grad()
    def batch_at(self, draw: Draw) -> WalledBatch:
        game, t = self.game, draw.time_index[:, None].to(self.game.dtype) * self.buffer.h
        if (
            not game.options.stationary
        ):  # Any time near the table's will do; those beyond 0 and T are reflected.
            t = (t + (game.rand(len(t), 1) - 0.5) * self.buffer.h).abs()
            t = game.horizon - (game.horizon - t).abs()
        crowd = (self.fixed_crowd or self.buffer.crowd)()
        motion = Motion(game, self.control, self.networks.units())
        z = draw.z
        if self.settings.exploration and self.chart.few:
            z = with_outliers(z, self.buffer.others(draw, _CANDIDATES), self.networks.scales.state)
        z, which = cover(motion, self.chart, crowd, t, z, self.settings.exploration)
        noise = Generator(game, self.networks, crowd, self.settings.residual_step).noise(len(z))
        return WalledBatch(draw, t, z, noise, crowd, which)

    @torch.no_grad()
    def _maintain(self) -> None:
        """Early in a round, measure the game's units again. Now and then, set the value's level."""
        with full_precision(self.game.device):
            if self._early_weight and (self.iteration + 1) % _MEASURE_EVERY == 0:
                batch, u, found = self.objective.latest
                follow(self.networks, self.buffer, batch.t, u, found.running_cost, found.value, found.pace)
            last = self.iteration + 1 == self.settings.max_steps
            if last or (self.iteration + 1) % (2 * BLOCK) == 0:
                crowd = (self.fixed_crowd or self.buffer.crowd)()
                assert isinstance(crowd, WeightedCrowd)
                crowd = crowd.with_partners(crowd.partners * (_MORE_PARTNERS if last else 1))
                settle(self.networks, self.buffer, crowd, _LEVEL_ROWS[last])

    def _losses(self, batch: Batch, stage: tuple[str, ...]) -> tuple[dict[str, Tensor], list[Tensor]]:
        assert isinstance(batch, WalledBatch)
        ease = self.settings.ease(self.iteration, self.buffer.stationary)
        return self.objective.losses(batch, stage, ease, self._control_limit)
