"""The steps of Algorithm 1, for Lightning's loop and for a bare one."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from lightning_mfg.method.batch import Batch
from lightning_mfg.method.course import FEW_DIMENSIONS
from lightning_mfg.method.crowd.buffer import Buffer, Draw, ParticleBuffer
from lightning_mfg.method.crowd.relay_buffer import RelayBuffer
from lightning_mfg.method.crowd.scattered_buffer import ScatteredBuffer
from lightning_mfg.method.crowd.weighted_buffer import WeightedBuffer
from lightning_mfg.method.exploration import explore, with_outliers
from lightning_mfg.method.extended.iteration import ExtendedIteration
from lightning_mfg.method.networks.time_offset import TimeOffset
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.objective import Objective
from lightning_mfg.method.optimizers import make_optimizers, make_schedules
from lightning_mfg.method.polish import can_polish, polish
from lightning_mfg.method.ranks import ALONE, Ranks
from lightning_mfg.method.replay.fusion import Fusion, repays_compiling
from lightning_mfg.method.replay.replay import Replay
from lightning_mfg.method.residuals import aimed_noise, sign_noise
from lightning_mfg.method.scenarios.buffer import ScenarioBuffer
from lightning_mfg.method.scenarios.iteration import ScenarioIteration
from lightning_mfg.method.settings import Settings, with_careful_start, with_default_length, without_neighbour
from lightning_mfg.method.stepper import Stepper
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
        work = self.settings.max_steps * buffer.batch_size * self.settings.width
        self.fusion = Fusion(self.game.device) if repays_compiling(self.game.device, work) else None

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

    def batch_at(self, draw: Draw, exploring: bool = True, later: Tensor | int = 0) -> Batch:
        game, settings = self.game, self.settings
        t, z, n = draw.time_index[:, None].to(game.dtype) * self.buffer.h, draw.z, len(draw.z)
        if settings.residual == "mirrored":
            # Any time near the grid time's will do; those beyond 0 and T are reflected.
            t = (t + (game.rand(n, 1) - 0.5) * self.buffer.h).abs()
            t, noise = game.horizon - (game.horizon - t).abs(), sign_noise(game, n, self.clock.step + later)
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
                game, self.networks, crowd, t, z, settings.exploration * (1 + 3 * self.clock.early.square())
            )
        # Along the axes of a series, the signs are exact as they are.
        if settings.residual == "mirrored" and game.noise_dim > 2 and layout.bent and not layout.series:
            noise = self._aimed(noise, t, z, crowd)
        return Batch(draw, t, z, noise, crowd)

    def move(self, batch: Batch) -> None:
        super().move(batch)
        self.networks.aim_ridges()

    @torch.no_grad()
    def _maintain(self) -> None:
        """Early in a round, measure the game's units again. At its end, fit what descent has left."""
        networks, buffer, iteration = self.networks, self.buffer, self.iteration
        if networks.time_offset and iteration + 1 == self.settings.max_steps:
            if can_polish(self.objective):
                polish(self.objective, self.batch_at)
            self._settle(networks.time_offset)
        if (iteration + 1) % _MEASURE_EVERY == 0 and (self._early_weight or networks.factors):
            batch = self.batch_at(buffer.draw())
            if self._early_weight:
                remeasure(networks, buffer, batch.crowd, batch.t, batch.draw.z, batch.z)
            networks.measure_factors(batch.t, batch.draw.z, self.ranks, self.settings.done(iteration))
        axes = networks.axes
        if axes and self.measures_scales and iteration == _RENEWALS_BEFORE_AXES * self.settings.time_steps:
            batch = self.batch_at(buffer.draw())
            axes.measure(self.game, batch.crowd, batch.t, batch.draw.z, networks.scales, self.ranks)

    def _losses(self, batch: Batch, stage: tuple[str, ...]) -> tuple[dict[str, Tensor], list[Tensor]]:
        with self.game.fusing(self.fusion if self.objective.alternates else None):
            return self.objective.losses(batch, stage, self._control_limit, self.clock.done)

    @torch.no_grad()
    def _aimed(self, noise: Tensor, t: Tensor, z: Tensor, crowd: Crowd) -> Tensor:
        def value(t: Tensor, z: Tensor) -> Tensor:
            return self.networks.learnt_value(t, z, self.game.terminal_cost(z, crowd))

        return aimed_noise(
            self.game, value, t, z, self.game.diffusion(t, z, self.control(t, z), crowd), noise
        )

    def _settle(self, offset: TimeOffset) -> None:
        """Give the offset what is left of the mean residual on the crowd's paths, less the step's bias."""
        later, replay = torch.zeros_like(self.clock.step), Replay(self.game.device)

        def measure() -> dict[str, Tensor]:
            last = self.batch_at(self.buffer.draw(), exploring=False, later=later)
            u = self.control(last.t, last.z)
            near, far = (self.objective.residuals(last, last.z, u, stretch=k)[0].mean(0) for k in (1, 2))
            later.add_(1)
            return {"t": last.t, "residuals": 2 * near - far}

        length = max(self.settings.length, min(self.settings.effort, _SHORTEST_SETTLED))
        found = [replay(measure).values() for _ in range(math.ceil(_LAST_BATCHES * length))]
        times, residuals = map(torch.cat, zip(*found, strict=True))
        offset.absorb(times, residuals, self.ranks)


def iterate(method: Iteration, optimizers: dict[str, Stepper]) -> None:
    """One iteration of Algorithm 1, without Lightning."""
    method.begin_iteration(optimizers.values())
    batch = method.batch_at(method.buffer.draw())
    for stage in method.stages:
        losses = method.losses(batch, stage)
        for name in stage:
            optimizers[name].zero_grad()
            losses[name].backward(inputs=method.weights(name), retain_graph=name != stage[-1])
        method.average_gradients(losses)
        for name in stage:
            optimizers[name].step()
    method.move(batch)
    method.end_iteration(optimizers.values())


@without_tf32()
def train(
    method: Iteration,
    after: Callable[[int], None] = lambda iteration: None,
    optimizers: dict[str, Stepper] | None = None,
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
