"""What every particle buffer does: hold one rank's shard, and keep the crowd's statistics up as it moves."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_mfg.method.clock import Clock
from lightning_mfg.method.crowd.damping import Damper
from lightning_mfg.method.crowd.random_map import Control, Step
from lightning_mfg.method.crowd.statistics import TabulatedCrowd
from lightning_mfg.method.ranks import ALONE, Ranks
from lightning_mfg.method.settings import Settings
from lightning_mfg.problem.domain_contract import DeferredJumpCheck
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd

Shard = dict[str, Any]
_SHARED = ("means", "spreads", "control_means")


@dataclass
class Draw:
    """Particles drawn for one iteration: their places in the buffer, time indices (n,) and states (n, d).

    `step` is their Euler step under the present control, where the losses have taken it already.
    """

    index: Tensor
    time_index: Tensor
    z: Tensor
    step: Step | None = None


class Buffer(ABC):
    """What the iteration and a checkpoint need of the particles, `z`. `means` are the crowd's."""

    z: Tensor
    means: Tensor
    leap = 1  # The grid steps that a particle takes at once.

    def __init__(self, game: PlacedGame, settings: Settings, ranks: Ranks = ALONE) -> None:
        self.game, self.settings, self.ranks = game, settings, ranks
        self.steps = settings.time_steps
        self.h = game.horizon / self.steps
        self.batch_size = ranks.share(settings.batch_size, 2)
        self.jump_check = DeferredJumpCheck()

    @abstractmethod
    def draw(self) -> Draw:
        """This rank's part of a batch."""

    @abstractmethod
    def sample(self, k: int) -> Tensor:
        """Up to k random particles of each grid time, (N + 1, k, d)."""

    @abstractmethod
    def crowd(self) -> Crowd:
        """The crowd as it stands, with partners that are drawn when they are first asked for."""

    @abstractmethod
    def refresh(
        self,
        draw: Draw,
        noise: Tensor,
        control: Control,
        crowd: Crowd,
        clock: Clock,
        own_crowd: bool = True,
    ) -> None:
        """An iteration's move. The crowd is damped only if the agents see their `own_crowd`."""

    @abstractmethod
    def state(self) -> Shard:
        """This rank's shard, as tensors and numbers."""

    @abstractmethod
    def load(self, shards: Sequence[Shard]) -> None:
        """Go on from every rank's `state`. With as many ranks that is exact, and reads this one's alone."""

    @abstractmethod
    def kept(self) -> tuple[Tensor, ...]:
        """What is not finite if any particle has not been."""

    def latest(self) -> tuple[Tensor, ...]:
        """Small tables (·, d) that show at once if a new particle is not finite."""
        return (self.means,)

    def prepare(self, iteration: int) -> None:  # noqa: B027
        """Before each `refresh`: what only the host can decide, and what is done only now and then."""

    def adopt(self, settings: Settings) -> None:
        """Go on with the settings of another round."""
        self.settings = settings

    def _own(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.game.device, self.game.dtype, copy=True).contiguous()


class ParticleBuffer(Buffer):
    """Particles on the grid times 0…N. A new buffer is empty until `fill` or `load`.

    `sums` and `counts` describe this rank's latest particles at each grid time. `means`, `spreads` and
    `control_means` follow those of all ranks as the damper allows, and are the same on each.
    """

    sums: Tensor
    counts: Tensor

    def __init__(self, game: PlacedGame, settings: Settings, ranks: Ranks = ALONE) -> None:
        super().__init__(game, settings, ranks)
        self.means = torch.zeros(self.steps + 1, game.state_dim, device=game.device, dtype=game.dtype)
        self.control_means = self.means.new_zeros(self.steps + 1, game.control_dim)
        self.spreads = torch.zeros_like(self.means)
        self.damper = Damper(self.steps + 1, 2 * game.state_dim + game.control_dim, self.means)
        self.tracks_controls = False

    @abstractmethod
    def by_time(self) -> tuple[Tensor, Tensor]:
        """The shard as a table (N + 1, K, d), and how many of each grid time's entries are not repeats."""

    @abstractmethod
    def _place(self, paths: Tensor, guess: bool) -> None:
        """Make the particles: from the game's own guess if there is one and it is wanted, or `paths`."""

    @abstractmethod
    def _move(
        self, draw: Draw, noise: Tensor | None, control: Control, crowd: Crowd
    ) -> tuple[Tensor, Tensor] | None:
        """Apply the random map, and update `sums` and `counts`.

        Where controls are tracked, gives each grid time's sum of those used, (N + 1, m), and their number.
        """

    @abstractmethod
    def _particles(self) -> Shard:
        """The layout's part of `state`."""

    @abstractmethod
    def _take(self, shard: Shard) -> None:
        """Take the particles that this rank had."""

    @abstractmethod
    def _deal(self, shards: Sequence[Shard]) -> None:
        """Take this rank's part of another number of ranks' particles, reading one shard at a time."""

    @abstractmethod
    def _recount(self) -> None:
        """Set `sums` and `counts` from the particles."""

    def _deviations(self) -> Tensor:
        """Each grid time's sum of |z − mean| over the particles in `sums`, where the layout can afford it."""
        return torch.zeros_like(self.means)

    def fill(self, pilot: TabulatedCrowd, paths: Tensor, guess: bool = True) -> None:
        """Start from a simulated crowd and its paths (N + 1, k, d), or with `guess` from the game's own."""
        self._place(paths, guess)
        self._recount()
        self.tracks_controls = "control_mean" in pilot.asked
        self.means, self.control_means = self.ranks.mean([pilot.means.clone(), pilot.control_means.clone()])
        means = self.means.clone()
        self._average(None, 1.0)
        if not guess:  # The whole pilot knows its mean better than the few of its paths that move next.
            self.means = means

    def leap_at(self, iteration: int) -> int:
        """The `leap` of this iteration."""
        return 1

    def prepare(self, iteration: int) -> None:
        self.leap = self.leap_at(iteration)

    def crowd(self) -> TabulatedCrowd:
        partners, centred = self.settings.partners, self.settings.damping > 0
        return TabulatedCrowd(
            self.game.horizon, self.means, self.control_means, self.sample, partners, centred
        )

    @torch.no_grad()
    def refresh(
        self,
        draw: Draw,
        noise: Tensor,
        control: Control,
        crowd: Crowd,
        clock: Clock,
        own_crowd: bool = True,
    ) -> None:
        """An iteration's move, with the statistics damped. `noise` (k, n, q) is that of the residuals.

        The damper learns from the move only if the agents see their `own_crowd`.
        """
        damping, damper, iteration = self.settings.damping, self.damper, clock.step.to(self.game.dtype)
        # The paper's residual is the particle's own step, so the two share their noise.
        shared = noise[0] if self.settings.residual == "euler" else None
        self.tracks_controls |= "control_mean" in crowd.asked
        rate = damper.rate(damping, iteration)
        control_rate = damper.control_rate(damping, iteration) if self.tracks_controls else None
        discrepancies = self.move(draw, shared, control, crowd, rate, control_rate)
        if damping and own_crowd:
            watched = discrepancies if self.tracks_controls else discrepancies[:2]
            damper.observe(torch.cat([x[:: self.leap] for x in watched], 1), self.game.state_dim, clock.done)

    @torch.no_grad()
    def move(
        self,
        draw: Draw,
        noise: Tensor | None,
        control: Control,
        crowd: Crowd,
        weight: Tensor | float = 1.0,
        control_weight: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Apply the random map. The crowd's statistics go a share `weight` of the way to the particles'.

        Gives the whole way: for the means, the spreads and the mean controls.
        """
        self.tracks_controls |= "control_mean" in crowd.asked
        return self._average(self._move(draw, noise, control, crowd), weight, control_weight)

    def state(self) -> Shard:
        statistics = {name: getattr(self, name) for name in ("sums", "counts", *_SHARED)}
        return (
            self._particles() | statistics | self.damper.state() | {"tracks_controls": self.tracks_controls}
        )

    def load(self, shards: Sequence[Shard]) -> None:
        own = shards[self.ranks.rank % len(shards)]
        if len(shards) == self.ranks.size:
            self._take(own)
            self.sums, self.counts = (
                own[name].to(self.game.device, copy=True) for name in ("sums", "counts")
            )
        else:
            self._deal(shards)
            self._recount()
        for holder, names in ((self, _SHARED), (self.damper, self.damper.state())):
            for name in names:
                if name in own or name not in Damper.SINCE_FORMAT_2:
                    setattr(holder, name, self._own(own[name]))
        self.tracks_controls = own["tracks_controls"]

    def kept(self) -> tuple[Tensor, ...]:
        return self.sums, self.means, self.control_means

    def _average(
        self,
        controls: tuple[Tensor, Tensor] | None,
        weight: Tensor | float,
        control_weight: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        sums, counts, deviations, *used = self.ranks.mean(
            [self.sums, self.counts, self._deviations(), *(controls or ())]
        )
        counts = counts[:, None]

        def way(total: Tensor, count: Tensor, present: Tensor) -> Tensor:
            # An empty grid time keeps the statistics that it had.
            return ((total / count.clamp_min(1e-9)).to(present.dtype) - present).mul_(count > 0)

        to_means, to_spreads = way(sums, counts, self.means), way(deviations, counts, self.spreads)
        self.means.add_(weight * to_means)
        self.spreads.add_(weight * to_spreads)
        if not used:
            return to_means, to_spreads, torch.zeros_like(self.control_means)
        # Controls are not stored, so their mean forgets at the rate at which a grid time's particles leave.
        moved = used[1][:, None]
        to_controls = way(used[0], moved, self.control_means)
        rate = (
            (moved / counts.clamp_min(1e-9))
            .to(moved.dtype)
            .clamp_max(weight if control_weight is None else control_weight)
        )
        self.control_means.add_(rate * to_controls)
        return to_means, to_spreads, to_controls
