"""The steps of Algorithm 1, for Lightning's loop and for a bare one."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from lightning_mfg.method.course import FEW_DIMENSIONS
from lightning_mfg.method.crowd.buffer import Draw, ParticleBuffer
from lightning_mfg.method.crowd.relay_buffer import RelayBuffer
from lightning_mfg.method.crowd.scattered_buffer import ScatteredBuffer
from lightning_mfg.method.exploration import explore, not_finite, with_outliers
from lightning_mfg.method.networks.frame import Layout
from lightning_mfg.method.networks.time_offset import TimeOffset
from lightning_mfg.method.networks.trio import NAMES, Networks
from lightning_mfg.method.objective import Batch, Objective
from lightning_mfg.method.optimizers import make_optimizers, make_schedules
from lightning_mfg.method.polish import can_polish, polish
from lightning_mfg.method.ranks import ALONE, Ranks
from lightning_mfg.method.residuals import aimed_noise, sign_noise
from lightning_mfg.method.settings import Settings, with_careful_start, with_default_length, without_neighbour
from lightning_mfg.method.survey.neighbour import start_from
from lightning_mfg.method.survey.remeasure import remeasure
from lightning_mfg.method.survey.start import start
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd
from lightning_mfg.problem.precision import without_tf32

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
_CONTROL_LIMIT, _CANDIDATES = 8.0, 32
_LAST_BATCHES = 0.05  # For each iteration of a round, the batches that measure the time offset at its end.
_SHORTEST_SETTLED = 200  # A shorter round, from a neighbour or an earlier round, counts as this long.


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
        self.game, self.ranks = buffer.game, buffer.ranks
        self.measures_scales = self.settings.network != "plain"
        self.objective, self.iteration = Objective(networks, buffer), 0
        self.fault = torch.zeros((), dtype=torch.long, device=self.game.device)
        self._used: dict[tuple[str, Layout], list[nn.Parameter]] = {}

    @property
    def settings(self) -> Settings:
        """Those of the present round."""
        return self.buffer.settings

    @property
    def stages(self) -> list[tuple[str, ...]]:
        """An iteration's forward passes, each with the networks that step after it.

        The paper's are the value and the control, J times, and then the test functions, K times.
        """
        inner, test = self.settings.inner_steps, self.settings.test_steps
        if self.settings.joint_step:
            return [NAMES[0 if j < inner else 2 : 3 if j < test else 2] for j in range(max(inner, test))]
        return [(name,) for name in NAMES[:2] * inner + NAMES[2:] * test]

    def weights(self, name: str) -> list[nn.Parameter]:
        """Those that a network's step moves. Listing them afresh would be a twentieth of an iteration."""
        if (key := (name, self.networks.layout)) not in self._used:
            self._used[key] = self.networks.used_weights(name)
        return [weight for weight in self._used[key] if weight.requires_grad]

    def start(self, neighbour: Mapping[str, Tensor] | None = None) -> None:
        """Fill the buffer with the first guess of the crowd, and take a first measure of the game's units.

        Given a `neighbour`'s weights it then takes those, if they suit the game; if not, the run starts cold.
        """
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
        """Training points at or beside the particles drawn, the noise of their steps, and the crowd."""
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

    def losses(self, batch: Batch, stage: tuple[str, ...]) -> dict[str, Tensor]:
        """One forward pass, and the loss of each network in the stage."""
        losses, watched = self.objective.losses(
            batch, stage, self._control_limit, self.settings.done(self.iteration)
        )
        self._watch([*watched, losses[stage[0]]])
        return {name: losses[name] for name in stage}

    def average_gradients(self, losses: dict[str, Tensor]) -> dict[str, Tensor]:
        """Average these networks' gradients over the ranks, in one collective that also gives mean losses."""
        weights = [weight for name in losses for weight in self.weights(name)]
        own = [torch.zeros_like(weight) if weight.grad is None else weight.grad for weight in weights]
        means = self.ranks.mean([*own, *losses.values()])
        for weight, gradient in zip(weights, means, strict=False):
            weight.grad = gradient
        return dict(zip(losses, means[len(weights) :], strict=True))

    def control(self, t: Tensor, z: Tensor) -> Tensor:
        """The control that the particles follow."""
        return self.networks.control(t, z, self._control_limit)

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

    @property
    def _early_weight(self) -> float:
        """Falls from 1 to 0 over the part of a round in which the scales are still being measured."""
        measuring = self.measures_scales and not self.settings.refines
        return measuring * max(0, 1 - self.settings.done(self.iteration) / _MEASURE_UNTIL)

    @property
    def _control_limit(self) -> float | None:
        """Early in a run the control can push an outlier further out, where it pushes harder still."""
        return _CONTROL_LIMIT if self._early_weight else None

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

    @torch.no_grad()
    def _watch(self, tensors: list[Tensor]) -> None:
        if tensors[0].is_cpu and all(math.isfinite(tensor.sum()) for tensor in tensors[-2:] + tensors[:2]):
            return  # On a CPU, reading costs no wait. The others are parts of the residuals.
        bad = not_finite(torch.stack([tensor.sum() for tensor in tensors]))
        self.fault = torch.where((self.fault == 0) & bad.any(), bad.long().argmax() + 1, self.fault)


def iterate(method: PolicyIteration, optimizers: dict[str, Optimizer]) -> None:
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
    method: PolicyIteration,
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
