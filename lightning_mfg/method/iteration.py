"""The steps of Algorithm 1, for Lightning's loop and for a bare one."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from lightning_mfg.method.course import FEW_DIMENSIONS
from lightning_mfg.method.crowd.buffer import Buffer, Draw, ParticleBuffer
from lightning_mfg.method.crowd.relay_buffer import RelayBuffer
from lightning_mfg.method.crowd.scattered_buffer import ScatteredBuffer
from lightning_mfg.method.crowd.weighted_buffer import WeightedBuffer
from lightning_mfg.method.exploration import explore, with_outliers
from lightning_mfg.method.extended.iteration import ExtendedIteration
from lightning_mfg.method.networks.time_offset import TimeOffset
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.objective import Batch, Objective
from lightning_mfg.method.optimizers import make_optimizers, make_schedules
from lightning_mfg.method.polish import can_polish, polish
from lightning_mfg.method.ranks import ALONE, Ranks
from lightning_mfg.method.residuals import aimed_noise, sign_noise
from lightning_mfg.method.scenarios.buffer import ScenarioBuffer
from lightning_mfg.method.scenarios.iteration import ScenarioIteration
from lightning_mfg.method.settings import Settings, with_careful_start, with_default_length, without_neighbour
from lightning_mfg.method.steps import Iteration
from lightning_mfg.method.survey.neighbour import start_from
from lightning_mfg.method.survey.remeasure import remeasure
from lightning_mfg.method.survey.start import start
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd
from lightning_mfg.problem.precision import without_tf32

# A path along the axes would learn the first guess of the crowd, and be very slow to unlearn it.
_RENEWALS_BEFORE_AXES = 3
_MEASURE_EVERY = 10
_CANDIDATES = 32
_LAST_BATCHES = 0.05  # For each iteration of a round, the batches that measure the time offset at its end.
_SHORTEST_SETTLED = 200  # A shorter round, from a neighbour or an earlier round, counts as this long.


def make_buffer(game: PlacedGame, settings: Settings, ranks: Ranks = ALONE) -> Any:
    """An empty `Buffer` of the settings' layout."""
    layouts: dict[str, Any] = {"relay": RelayBuffer, "scattered": ScatteredBuffer, "weighted": WeightedBuffer}
    layouts["scenarios"] = ScenarioBuffer
    return layouts[settings.buffer](game, settings, ranks)


def make_iteration(networks: Networks, buffer: Buffer) -> Iteration:
    """The one that suits the buffer."""
    if isinstance(buffer, ScenarioBuffer):
        return ScenarioIteration(networks, buffer)
    if isinstance(buffer, WeightedBuffer):
        return ExtendedIteration(networks, buffer)
    assert isinstance(buffer, ParticleBuffer)
    return PolicyIteration(networks, buffer)


class PolicyIteration(Iteration):
    """That of a game which is not extended."""

    buffer: ParticleBuffer

    def __init__(
        self, networks: Networks, buffer: ParticleBuffer, fixed_crowd: Callable[[], Crowd] | None = None
    ) -> None:
        super().__init__(networks, buffer, fixed_crowd)
        self.objective = Objective(networks, buffer)

    def start(self, neighbour: Mapping[str, Tensor] | None = None) -> None:
        start(
            self.networks, self.buffer, self.fixed_crowd() if self.fixed_crowd else None, self.measures_scales
        )
        if neighbour is not None and not start_from(neighbour, self.networks, self.buffer):
            self.buffer.adopt(without_neighbour(self.settings, self.game.state_dim))
        if self.networks.layout.risky and not self.settings.course.inherited:
            self.buffer.adopt(with_default_length(self.settings, self.game.state_dim))
        if self.networks.layout.steered and not self.settings.course.inherited:
            # In a small linear-quadratic game, the first feedback is nearly the answer.
            hard = self.networks.layout.bent or self.game.state_dim > FEW_DIMENSIONS
            self.buffer.adopt(with_careful_start(self.settings, longer=hard))

    def batch_at(self, draw: Draw, exploring: bool = True, later: int = 0) -> Batch:
        game, settings = self.game, self.settings
        t, z, n = draw.time_index[:, None].to(game.dtype) * self.buffer.h, draw.z, len(draw.z)
        if settings.residual == "mirrored":
            # Any time near the grid time's will do; those beyond 0 and T are reflected.
            t = (t + (game.rand(n, 1) - 0.5) * self.buffer.h).abs()
            t, noise = game.horizon - (game.horizon - t).abs(), sign_noise(game, n, self.iteration + later)
        else:
            noise = game.randn(1, n, game.noise_dim)
        crowd = (self.fixed_crowd or self.buffer.crowd)()
        frame, layout = self.networks.frame, self.networks.layout
        if settings.exploration and exploring:
            if frame and frame.few and layout.bent:
                z = with_outliers(
                    z, self.buffer.sample(_CANDIDATES)[draw.time_index], self.networks.scales.state
                )
            # Wider at first, while the crowd may still go anywhere.
            z = explore(
                game, self.networks, crowd, t, z, settings.exploration * (1 + 3 * self._early_weight**2)
            )
        # Along the axes of a series, the signs are exact as they are.
        if settings.residual == "mirrored" and game.noise_dim > 2 and layout.bent and not layout.series:
            noise = self._aimed(noise, t, z, crowd)
        return Batch(draw, t, z, noise, crowd)

    @torch.no_grad()
    def end_iteration(self, batch: Batch) -> None:
        """Early in a round, measure the game's units again. At its end, fit what descent has left."""
        buffer, iteration = self.buffer, self.iteration
        done, measure = self.settings.done(iteration), (iteration + 1) % _MEASURE_EVERY == 0
        if self.networks.time_offset and iteration + 1 == self.settings.max_steps:
            if can_polish(self.objective):
                polish(self.objective, self.batch_at)
            self._settle(self.networks.time_offset)
        if self._early_weight and measure:
            remeasure(self.networks, buffer, batch.crowd, batch.t, batch.draw.z, batch.z)
        self.networks.share_factors(batch.t, batch.draw.z, self.ranks, done, measure)
        axes, scales = self.networks.axes, self.networks.scales
        if axes and self.measures_scales and iteration == _RENEWALS_BEFORE_AXES * self.settings.time_steps:
            axes.measure(self.game, batch.crowd, batch.t, batch.draw.z, scales, self.ranks)
        self.iteration = iteration + 1

    def _losses(self, batch: Batch, stage: tuple[str, ...]) -> tuple[dict[str, Tensor], list[Tensor]]:
        return self.objective.losses(batch, stage, self._control_limit, self.settings.done(self.iteration))

    @torch.no_grad()
    def _aimed(self, noise: Tensor, t: Tensor, z: Tensor, crowd: Crowd) -> Tensor:
        def value(t: Tensor, z: Tensor) -> Tensor:
            return self.networks.learnt_value(t, z, self.game.terminal_cost(z, crowd))

        return aimed_noise(
            self.game, value, t, z, self.game.diffusion(t, z, self.control(t, z), crowd), noise
        )

    def _settle(self, offset: TimeOffset) -> None:
        """Give the offset what is left of the mean residual on the crowd's paths, less the step's bias."""
        times, residuals = [], []
        length = max(self.settings.length, min(self.settings.effort, _SHORTEST_SETTLED))
        for later in range(math.ceil(_LAST_BATCHES * length)):
            last = self.batch_at(self.buffer.draw(), exploring=False, later=later)
            u = self.control(last.t, last.z)
            near, far = (self.objective.residuals(last, last.z, u, stretch=k)[0].mean(0) for k in (1, 2))
            times.append(last.t)
            residuals.append(2 * near - far)
        offset.absorb(torch.cat(times), torch.cat(residuals), self.ranks)


def iterate(method: Iteration, optimizers: dict[str, Optimizer]) -> None:
    """One iteration of Algorithm 1, without Lightning."""
    buffer = method.buffer
    batch = method.batch_at(buffer.draw())
    for stage in method.stages:
        losses = method.losses(batch, stage)
        for name in stage:
            optimizers[name].zero_grad()
            losses[name].backward(inputs=method.weights(name), retain_graph=name != stage[-1])
        method.average_gradients(losses)
        for name in stage:
            optimizers[name].step()
    own_crowd = method.fixed_crowd is None
    buffer.refresh(batch.draw, batch.noise, method.control, batch.crowd, method.iteration, own_crowd)
    method.end_iteration(batch)


@without_tf32()
def train(
    method: Iteration,
    after: Callable[[int], None] = lambda iteration: None,
    optimizers: dict[str, Optimizer] | None = None,
) -> None:
    """One round in a bare loop, on a buffer that is filled already."""
    settings = method.settings
    optimizers = optimizers or make_optimizers(method.networks, settings)
    schedules = make_schedules(optimizers, method.networks, settings, settings.course.begin)
    for iteration in range(settings.course.begin, settings.max_steps):
        iterate(method, optimizers)
        for schedule in schedules:
            schedule.step()
        after(iteration)
