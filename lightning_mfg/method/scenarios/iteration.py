"""The steps of Algorithm 1 for a game with common noise."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_mfg.method.batch import Batch
from lightning_mfg.method.course import BLOCK
from lightning_mfg.method.crowd.buffer import Draw
from lightning_mfg.method.extended.cover import cover
from lightning_mfg.method.extended.generator import Generator
from lightning_mfg.method.extended.objective import ExtendedObjective, WalledBatch
from lightning_mfg.method.losses import within_blocks
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.scenarios.buffer import ScenarioBuffer, members
from lightning_mfg.method.scenarios.generator import ScenarioGenerator
from lightning_mfg.method.scenarios.start import start, start_from
from lightning_mfg.method.scenarios.variation import varied
from lightning_mfg.method.scenarios.worlds import Policy, Society, Worlds, policy_of
from lightning_mfg.method.settings import ROWS_PER_SCENARIO, without_neighbour
from lightning_mfg.method.steps import Iteration
from lightning_mfg.method.survey.extended_follow import follow
from lightning_mfg.problem.precision import full_precision

_MEASURE_EVERY, _SUMMARY_RATE = 5, 0.06
_COMMON_WEIGHT = 0.3  # Of what the rows of one scenario have in common.
# If the terminal cost's spread is so many scales of the value, one scenario in so many is put between these
# shares of the horizon from its end.
_STEEP, _LATE_EVERY, _LAYERS = 5.0, 6, (0.1, 0.001)
_LEVEL_ROWS = (8, 64)  # In each scenario. The level is set roughly now and then, and well at the end.


@dataclass
class ScenarioBatch(WalledBatch):
    generator: ScenarioGenerator


class ScenarioObjective(ExtendedObjective):
    def generator(self, batch: Batch) -> Generator:
        assert isinstance(batch, ScenarioBatch)
        return batch.generator

    def _without_level(self, residuals: Tensor, weights: Tensor) -> Tensor:
        """What a scenario's rows share is an error of the value in the crowd, which no level can take up."""
        if self.game.options.absorbs:
            return residuals
        if self.game.options.stationary:
            residuals = super()._without_level(residuals, weights)
        return within_blocks(residuals, _COMMON_WEIGHT)


class ScenarioIteration(Iteration):
    """With a `fixed` policy for the crowds, it trains one agent's best response to that."""

    buffer: ScenarioBuffer
    unreplayable = "a game with common noise moves its scenarios in turns"

    def __init__(self, networks: Networks, buffer: ScenarioBuffer, fixed: Policy | None = None) -> None:
        super().__init__(networks, buffer, None)
        assert networks.chart is not None and networks.chart.summary is not None
        self.chart, self.summary = networks.chart, networks.chart.summary
        self.objective = ScenarioObjective(networks, buffer)

        def society() -> Society:
            policy = fixed or policy_of(networks, self._control_limit)
            return Society(buffer.game, policy, networks.units(), buffer.settings.partners)

        buffer.society = society

    def start(self, neighbour: Mapping[str, Tensor] | None = None) -> None:
        start(self.networks, self.buffer)
        if neighbour is not None and not start_from(neighbour, self.networks, self.buffer):
            self.buffer.adopt(without_neighbour(self.settings, self.game.state_dim))

    @torch.no_grad()
    def batch_at(self, draw: Draw) -> ScenarioBatch:
        game, buffer, settings = self.game, self.buffer, self.settings
        t, agents, z = buffer.times[draw.index], buffer.agents.rows(draw.index), draw.z
        if not buffer.stationary:  # Any crowd will do at any time.
            t = t + (game.rand(len(t), 1) - 0.5) * (game.horizon / buffer.count)
        with full_precision(game.device):
            if settings.exploration:
                agents = varied(game, self.networks, agents, settings.exploration)
                z = members(agents.z, ROWS_PER_SCENARIO).flatten(0, 1)
            if self.chart.traits.holds_end:
                t = self._nearer_the_end(t, z, buffer.society().worlds(t, agents))
            crowd = buffer.society().worlds(t, agents)
            t, generator = (
                crowd.per_row(t, len(z)),
                ScenarioGenerator(self.networks, crowd, settings.residual_step),
            )
            near = copy.copy(crowd.society)
            near.units = near.units._replace(state=near.units.state / self.summary.zoom)
            z, which = cover(near, self.chart, crowd, t, z, settings.exploration)
            generator.prepare()
        return ScenarioBatch(draw, t, z, generator.noise(len(z)), crowd, which, generator)

    @torch.no_grad()
    def _maintain(self) -> None:
        """Early in a round, measure the game's units again. With no horizon, set the value's level."""
        with full_precision(self.game.device):
            if self._early_weight and (self.iteration + 1) % _MEASURE_EVERY == 0:
                batch, u, found = self.objective.latest
                assert isinstance(batch.crowd, Worlds)
                follow(self.networks, self.buffer, batch.t, u, found.running_cost, found.value, found.pace)
                self.summary.follow(*batch.crowd.agents, self.networks.scales, self.ranks, _SUMMARY_RATE)
            last = self.iteration + 1 == self.settings.max_steps
            if self.buffer.stationary and (last or (self.iteration + 1) % (2 * BLOCK) == 0):
                self._settle(_LEVEL_ROWS[last])

    def _losses(self, batch: Batch, stage: tuple[str, ...]) -> tuple[dict[str, Tensor], list[Tensor]]:
        assert isinstance(batch, ScenarioBatch)
        ease = self.settings.ease(self.iteration, self.buffer.stationary)
        return self.objective.losses(batch, stage, ease, self._control_limit)

    def _nearer_the_end(self, t: Tensor, z: Tensor, crowd: Worlds) -> Tensor:
        """A terminal cost that dwarfs the value fades in a short time, which few scenarios are in."""
        horizon, steep = self.game.horizon, self.game.current_terminal_cost(z, crowd).std()
        late = horizon * (1 - _LAYERS[0] * (_LAYERS[1] / _LAYERS[0]) ** (t / horizon))
        chosen = torch.arange(len(t), device=t.device)[:, None] % _LATE_EVERY == self.iteration % _LATE_EVERY
        return torch.where(chosen & (steep > _STEEP * self.networks.scales.value), late, t)

    def _settle(self, rows: int) -> None:
        """Give the level the mean residual over all scenarios."""
        crowd, sectors = self.buffer.crowd(), self.game.space.sectors
        generator = ScenarioGenerator(self.networks, crowd, self.settings.residual_step)
        z, weights = (x.flatten(0, 1) for x in crowd.members(max(rows, 4 * sectors)))
        t, own = torch.zeros_like(z[:, :1]), crowd.society.following(policy_of(self.networks))
        residuals = generator.unbiased(crowd, t, z, own.control(t, z, crowd))
        kind, empty = generator.kind(z), weights.new_zeros(sectors)
        by_kind = [empty.index_add(0, kind, x) for x in (generator.learnt(t, z) * weights, weights)]
        rate, totals, masses = self.ranks.mean([(residuals * weights).sum() / weights.sum(), *by_kind])
        generator.level.set(rate[None], (totals / masses).nan_to_num(0, 0, 0))
