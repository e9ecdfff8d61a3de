"""What the iterations of all kinds of game have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping

import torch
from torch import Tensor, nn

from lightning_mfg.method.batch import Batch
from lightning_mfg.method.clock import Clock
from lightning_mfg.method.crowd.buffer import Buffer, Draw
from lightning_mfg.method.exploration import not_finite
from lightning_mfg.method.networks.frame import Layout
from lightning_mfg.method.networks.trio import NAMES, Networks
from lightning_mfg.method.settings import Settings
from lightning_mfg.method.stepper import Stepper
from lightning_mfg.problem.population import Crowd

# What `Iteration.fault` counts: the first of these that was not finite, or 0.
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
_MEASURE_UNTIL, _CONTROL_LIMIT = 0.5, 8.0


class Iteration(ABC):
    """Policy evaluation, policy improvement and the crowd's move, on given networks and particles.

    With a `fixed_crowd` it trains one agent's best response to that crowd, and the buffer follows the agent.

    An iteration has three parts. `begin_iteration` sets the clock. Then come the batch, the losses and steps
    of each stage, and `move`: these change tensors of fixed shape in place, and within one `phase` take no
    number from the host, so a GPU can replay them. `end_iteration` does what is done only now and then.
    """

    # Why the middle part cannot be replayed, if it cannot.
    unreplayable: str | None = None

    def __init__(self, networks: Networks, buffer: Buffer, fixed_crowd: Callable[[], Crowd] | None) -> None:
        self.networks, self.buffer, self.fixed_crowd = networks, buffer, fixed_crowd
        self.game, self.ranks = buffer.game, buffer.ranks
        self.measures_scales, self.iteration = self.settings.network != "plain", 0
        self.fault = torch.zeros((), dtype=torch.long, device=self.game.device)
        self.clock = Clock(self.game.device, self.game.dtype).set(0, 0.0)
        self._used: dict[tuple[str, Layout], list[nn.Parameter]] = {}

    @abstractmethod
    def start(self, neighbour: Mapping[str, Tensor] | None = None) -> None:
        """Fill the buffer with the first guess of the crowd, and take a first measure of the game's units.

        Given a `neighbour`'s weights it then takes those, if they suit the game; if not, the run starts cold.
        """

    @abstractmethod
    def batch_at(self, draw: Draw) -> Batch:
        """Training points at or beside the particles drawn, the noise of their steps, and the crowd."""

    def control(self, t: Tensor, z: Tensor) -> Tensor:
        """The particles' control. It knows nothing of constraining walls, which depend on the crowd."""
        return self.networks.control(t, z, self._control_limit)

    def begin_iteration(self, optimizers: Iterable[Stepper]) -> None:
        early = self._early_weight
        done, limit = self.settings.done(self.iteration), _CONTROL_LIMIT if early else math.inf
        self.clock.set(self.iteration, done, early, limit)
        self.buffer.prepare(self.iteration)
        for optimizer in optimizers:
            optimizer.wind()

    def phase(self) -> tuple[object, ...]:
        """All that the host decides about an iteration."""
        weights = [(x.data_ptr(), x.requires_grad) for name in NAMES for x in self._usable(name)]
        return self.settings, self.buffer.leap, weights

    def move(self, batch: Batch) -> None:
        """The random map, under the improved control."""
        own_crowd = self.fixed_crowd is None
        self.buffer.refresh(batch.draw, batch.noise, self.control, batch.crowd, self.clock, own_crowd)

    def end_iteration(self, optimizers: Iterable[Stepper]) -> None:
        for optimizer in optimizers:
            optimizer.maintain(self.iteration + 1)
        self._maintain()
        self.iteration += 1

    @abstractmethod
    def _maintain(self) -> None: ...

    @abstractmethod
    def _losses(self, batch: Batch, stage: tuple[str, ...]) -> tuple[dict[str, Tensor], list[Tensor]]:
        """The losses, and the quantities of `FAULTS` that they were made from."""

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
        """Those that a network's step moves."""
        return [weight for weight in self._usable(name) if weight.requires_grad]

    def _usable(self, name: str) -> list[nn.Parameter]:
        """Listing them afresh would be a twentieth of an iteration."""
        if (key := (name, self.networks.layout)) not in self._used:
            self._used[key] = self.networks.used_weights(name)
        return self._used[key]

    def losses(self, batch: Batch, stage: tuple[str, ...]) -> dict[str, Tensor]:
        """One forward pass, and the loss of each network in the stage."""
        losses, watched = self._losses(batch, stage)
        self._watch([*watched, losses[stage[0]]])
        batch.outdate(stage)
        return {name: losses[name] for name in stage}

    def average_gradients(self, losses: dict[str, Tensor]) -> dict[str, Tensor]:
        """Average these networks' gradients over the ranks, in one collective that also gives mean losses."""
        weights = [weight for name in losses for weight in self.weights(name)]
        shared = [x for x in weights if x.grad is None or self.ranks.size > 1]  # Alone, the others stand.
        own = [torch.zeros_like(weight) if weight.grad is None else weight.grad for weight in shared]
        means = self.ranks.mean([*own, *losses.values()])
        for weight, gradient in zip(shared, means, strict=False):
            weight.grad = gradient
        return dict(zip(losses, means[len(shared) :], strict=True))

    @property
    def _measuring(self) -> bool:
        """Whether this round begins by measuring the scales."""
        return self.measures_scales and not self.settings.refines

    @property
    def _early_weight(self) -> float:
        """The clock's `early`, on the host."""
        return self._measuring * max(0, 1 - self.settings.done(self.iteration) / _MEASURE_UNTIL)

    @property
    def _control_limit(self) -> Tensor | None:
        """Early in a run the control can push an outlier further out, where it pushes harder still.

        An extended game has a fence for that. But no fence holds a control of the noise, which runs off for
        as long as the value's curvature has the wrong sign.
        """
        chart = self.networks.chart
        return self.clock.limit if self._measuring and (not chart or chart.traits.steers_noise) else None

    @torch.no_grad()
    def _watch(self, tensors: list[Tensor]) -> None:
        if tensors[0].is_cpu and all(math.isfinite(tensor.sum()) for tensor in tensors[-2:] + tensors[:2]):
            return  # On a CPU, reading costs no wait. The others are parts of the residuals.
        bad = not_finite(torch.stack([tensor.sum() for tensor in tensors]))
        self.fault.copy_(torch.where((self.fault == 0) & bad.any(), bad.long().argmax() + 1, self.fault))
