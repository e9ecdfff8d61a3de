"""The steps of Algorithm 1, for Lightning's loop and for a bare one."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lightning_mfg.method.exploration import explore, with_outliers
from lightning_mfg.method.level import Level
from lightning_mfg.method.networks import NAMES, Networks
from lightning_mfg.method.objective import Batch, Objective
from lightning_mfg.method.optimizers import make_optimizers, make_schedules
from lightning_mfg.method.particles import ParticleBuffer
from lightning_mfg.method.ranks import ALONE, Ranks
from lightning_mfg.method.relay_buffer import RelayBuffer
from lightning_mfg.method.remeasure import remeasure
from lightning_mfg.method.residuals import aimed_noise, sign_noise
from lightning_mfg.method.scattered_buffer import ScatteredBuffer
from lightning_mfg.method.settings import Settings
from lightning_mfg.method.start import start
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd

# What `PolicyIteration.fault` counts: the first of these that was not finite, or 0.
FAULTS = (
    None,
    "the particles",
    "the control network",
    "the game's drift",
    "the game's diffusion",
    "the game's running cost",
    "the game's terminal cost",
    "the value network",
    "a loss",
)
# A path along the axes would learn the first guess of the crowd, and be very slow to unlearn it.
_RENEWALS_BEFORE_AXES = 3
_MEASURE_EVERY, _MEASURE_UNTIL = 10, 0.5
_REIN, _CANDIDATES = 8.0, 32
_LAST_BATCHES = 0.05  # For each iteration of the run, the batches that measure the value's level at its end.


def make_buffer(game: PlacedGame, settings: Settings, ranks: Ranks = ALONE) -> ParticleBuffer:
    """An empty buffer of the settings' layout."""
    return (RelayBuffer if settings.buffer == "relay" else ScatteredBuffer)(game, settings, ranks)


class PolicyIteration:
    """Policy evaluation, policy improvement and the crowd's move, on given networks and particles.

    With a `fixed_crowd` it trains one agent's best response to that crowd, and the buffer follows the agent.
    """

    def __init__(
        self, networks: Networks, buffer: ParticleBuffer, fixed_crowd: Callable[[], Crowd] | None = None
    ) -> None:
        self.networks, self.buffer, self.fixed_crowd = networks, buffer, fixed_crowd
        self.game, self.settings, self.ranks = buffer.game, buffer.settings, buffer.ranks
        self.measures_scales = self.settings.network != "plain"
        self.objective, self.iteration = Objective(networks, buffer), 0
        self.fault = torch.zeros((), dtype=torch.long, device=self.game.device)

    @property
    def stages(self) -> list[tuple[str, ...]]:
        """An iteration's forward passes, each with the networks that step after it."""
        inner, test = self.settings.inner_steps, self.settings.test_steps
        if self.settings.joint_step:
            return [NAMES[0 if j < inner else 2 : 3 if j < test else 2] for j in range(max(inner, test))]
        return [(name,) for name in NAMES[:2] * inner + NAMES[2:] * test]

    def start(self) -> None:
        """Fill the buffer with the first guess of the crowd, and take a first measure of the game's units."""
        start(
            self.networks, self.buffer, self.fixed_crowd() if self.fixed_crowd else None, self.measures_scales
        )

    def draw(self, exploring: bool = True, later: int = 0) -> Batch:
        game, settings, draw = self.game, self.settings, self.buffer.draw()
        t, z, n = draw.level[:, None].to(game.dtype) * self.buffer.h, draw.z, len(draw.z)
        if settings.residual == "mirrored":
            # Any time near the level's will do; those beyond 0 and T are reflected.
            t = (t + (game.rand(n, 1) - 0.5) * self.buffer.h).abs()
            t, noise = game.horizon - (game.horizon - t).abs(), sign_noise(game, n, self.iteration + later)
        else:
            noise = game.randn(1, n, game.noise_dim)
        crowd = (self.fixed_crowd or self.buffer.crowd)()
        frame, layout = self.networks.frame, self.networks.layout
        if settings.exploration and exploring:
            if frame and frame.few and layout.bent:
                z = with_outliers(z, self.buffer.sample(_CANDIDATES)[draw.level], self.networks.scales.state)
            # Wider at first, while the crowd may still go anywhere.
            z = explore(game, self.networks, crowd, t, z, settings.exploration * (1 + 3 * self._youth**2))
        # Along the axes of a series, the signs are exact as they are.
        if settings.residual == "mirrored" and game.noise_dim > 2 and layout.bent and not layout.series:
            noise = self._aimed(noise, t, z, crowd)
        return Batch(draw, t, z, noise, crowd)

    def losses(self, batch: Batch, stage: tuple[str, ...]) -> dict[str, Tensor]:
        """One forward pass, and the loss of each network in the stage."""
        losses, watched = self.objective.losses(
            batch, stage, self._rein, self.iteration / self.settings.max_steps
        )
        self._watch([*watched, losses[stage[0]]])
        return {name: losses[name] for name in stage}

    def set_gradients(
        self, losses: dict[str, Tensor], scale: Callable[[Tensor], Tensor] = lambda x: x
    ) -> None:
        """Give each network the gradient of its own loss, averaged over the ranks in one collective."""
        weights: list[Tensor] = []
        gradients: list[Tensor] = []
        for number, (name, loss) in enumerate(losses.items(), 1):
            own = self.networks.used_weights(name)
            weights += own
            gradients += torch.autograd.grad(
                scale(loss), own, retain_graph=number < len(losses), materialize_grads=True
            )
        for weight, gradient in zip(weights, self.ranks.mean(gradients), strict=True):
            weight.grad = gradient.contiguous()

    @torch.no_grad()
    def move(self, batch: Batch, iteration: int) -> None:
        """Move the particles under the new control. Early in a run, measure the game's units again."""
        buffer, damping = self.buffer, self.settings.damping
        noise = batch.noise[0] if self.settings.residual == "euler" else None
        weights = buffer.damper.rate(damping, iteration), buffer.damper.control_rate(damping, iteration)
        surprises = buffer.move(batch.draw, noise, self._control, batch.crowd, *weights)
        done, measure = iteration / self.settings.max_steps, (iteration + 1) % _MEASURE_EVERY == 0
        if damping and self.fixed_crowd is None:
            buffer.damper.observe(torch.cat(surprises, 1), self.game.state_dim, done)
        if self.networks.level and iteration + 1 == self.settings.max_steps:
            self._settle(self.networks.level)
        if self._youth and measure:
            remeasure(self.networks, buffer, batch.crowd, batch.t, batch.draw.z, batch.z)
        self.networks.share_factors(batch.t, batch.draw.z, self.ranks, done, measure)
        axes, scales = self.networks.axes, self.networks.scales
        if axes and self.measures_scales and iteration == _RENEWALS_BEFORE_AXES * self.settings.time_steps:
            axes.measure(self.game, batch.crowd, batch.t, batch.draw.z, scales, self.ranks)
        self.iteration = iteration + 1

    @property
    def _youth(self) -> float:
        """Falls from 1 to 0 over the part of the run in which the scales are still being measured."""
        return self.measures_scales * max(0, 1 - self.iteration / (_MEASURE_UNTIL * self.settings.max_steps))

    @property
    def _rein(self) -> float | None:
        """A young control can push an outlier further out, where it pushes harder still."""
        return _REIN if self._youth else None

    def _control(self, t: Tensor, z: Tensor) -> Tensor:
        return self.networks.control(t, z, self._rein)

    @torch.no_grad()
    def _aimed(self, noise: Tensor, t: Tensor, z: Tensor, crowd: Crowd) -> Tensor:
        def value(t: Tensor, z: Tensor) -> Tensor:
            return self.networks.learnt_value(t, z, self.game.terminal_cost(z, crowd))

        return aimed_noise(
            self.game, value, t, z, self.game.diffusion(t, z, self._control(t, z), crowd), noise
        )

    def _settle(self, level: Level) -> None:
        """Give the level what is left of the mean residual on the crowd's paths, less the step's bias."""
        times, residuals = [], []
        for later in range(math.ceil(_LAST_BATCHES * self.settings.max_steps)):
            last = self.draw(exploring=False, later=later)
            u = self._control(last.t, last.z)
            near, far = (self.objective.residuals(last, last.z, u, stretch=k)[0].mean(0) for k in (1, 2))
            times.append(last.t)
            residuals.append(2 * near - far)
        level.absorb(torch.cat(times), torch.cat(residuals), self.ranks)

    @torch.no_grad()
    def _watch(self, tensors: list[Tensor]) -> None:
        bad = ~torch.stack([tensor.sum() for tensor in tensors]).isfinite()
        self.fault = torch.where((self.fault == 0) & bad.any(), bad.long().argmax() + 1, self.fault)


def train(method: PolicyIteration, after: Callable[[int], None] = lambda iteration: None) -> None:
    """Algorithm 1 in a bare loop, on a buffer that is filled already."""
    optimizers = make_optimizers(method.networks, method.settings)
    schedules = make_schedules(optimizers, method.networks, method.settings)
    for iteration in range(method.settings.max_steps):
        batch = method.draw()
        for stage in method.stages:
            method.set_gradients(method.losses(batch, stage))
            for name in stage:
                optimizers[name].step()
        method.move(batch, iteration)
        for schedule in schedules:
            schedule.step()
        after(iteration)
