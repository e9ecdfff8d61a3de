"""The residual of the master equation: that of an extended game, in which the crowd takes the step too."""

from functools import cached_property, partial

import torch
from torch import Tensor

from lightning_mfg.method.crowd.random_map import Control
from lightning_mfg.method.extended.generator import STEP_TIMES_PACE, Generator, Point
from lightning_mfg.method.networks.summary import Seen
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.scenarios.stencil import Stencil, stencil_of
from lightning_mfg.method.scenarios.worlds import Worlds, blocks, policy_of
from lightning_mfg.problem.joint import JointGame
from lightning_mfg.problem.population import Crowd
from lightning_mfg.problem.precision import full_precision


class ScenarioGenerator(Generator):
    """In given scenarios, whose crowds follow their own policy. The networks are those of one agent.

    The scenarios are `copies` blocks, which share their luck.
    """

    game: JointGame
    crowd: Worlds

    def __init__(self, networks: Networks, crowd: Worlds, step: float, copies: int = 1) -> None:
        super().__init__(crowd.society.game, networks, crowd, step)
        self.copies = copies

    def noise(self, n: int) -> Tensor:
        """Its common columns are those that each row's crowd takes."""
        own = super().noise(n // self.copies).repeat(1, self.copies, 1)[..., self.game.common_dim :]
        return torch.cat([self._common.repeat_interleave(n // len(self.crowd.t), 1), own], 2)

    def control_in(self, crowd: Crowd, limit: Tensor | None = None) -> Control:
        return partial(policy_of(self.networks, limit), crowd=self.crowd)  # type: ignore[call-arg]

    def learnt(self, t: Tensor, z: Tensor) -> Tensor:
        seen = self.crowd.seen(self.networks, len(z))
        return self.networks.learnt_value(t, z, self._ending(z, self.crowd), seen)

    def unbiased(self, crowd: Crowd, t: Tensor, z: Tensor, u: Tensor) -> Tensor:
        longer = ScenarioGenerator(self.networks, self.crowd, 2 * self.step, self.copies)
        near, far = (x.residuals(crowd, t, z, u, x.noise(len(z))).by_noise.mean(0) for x in (self, longer))
        return 2 * near - far

    def prepare(self) -> None:
        """Draw the crowds' step now, and outside of autograd."""
        _ = self._stencil

    @cached_property
    def _common(self) -> Tensor:
        count = len(self.crowd.t) // self.copies
        return super().noise(count)[..., : self.game.common_dim].repeat(1, self.copies, 1)

    @cached_property
    def _stencil(self) -> Stencil:
        with torch.no_grad(), full_precision(self.game.device):
            noise, scale = self.noise(self.crowd.agents.weights.numel()), self.networks.scales.state
            return stencil_of(self.crowd, noise, scale, self.chart.pace, self.step * STEP_TIMES_PACE)

    def _lengths(self, pace: Tensor, stretch: float) -> Tensor:
        """All rows of a scenario take the step of its crowd."""
        return self.crowd.per_row(self._stencil.step, len(pace))

    def _values(self, t: Tensor, points: list[Point]) -> Tensor:
        crowds = [self._stencil.worlds, *[self.crowd] * (len(points) - 1)]
        moved, count = len(crowds[0].t), len(self.crowd.t)
        rows = [blocks(moved, len(points[0][1]), t.device)]
        rows += [moved + blocks(count, len(z), t.device) for _, z in points[1:]]
        summaries = torch.cat([crowd.summaries(self.networks) for crowd in crowds[:2]])
        ends = [self._ending(z, crowd).expand(len(z)) for (_, z), crowd in zip(points, crowds, strict=True)]
        times, z = (torch.cat(parts) for parts in zip(*points, strict=True))
        times = t[:1] if self.options.stationary else times
        return self.networks.learnt_value(times, z, torch.cat(ends), Seen(summaries, torch.cat(rows)))
