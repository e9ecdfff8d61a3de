"""An extended game's buffer: a table of weighted particles, and a front that renews it sweep by sweep.

In a sweep the front goes from time 0 to the horizon, where it starts again; with no horizon it just goes on.
The table then becomes a mixture of itself and what the front passed through.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lightning_mfg.method.clock import Clock
from lightning_mfg.method.course import BLOCK
from lightning_mfg.method.crowd.buffer import Buffer, Draw, Shard
from lightning_mfg.method.crowd.march import Front, March, first_front, restocked
from lightning_mfg.method.crowd.motion import Motion, Time
from lightning_mfg.method.crowd.pacing import Pacer, lead_for, outline, outline_unit
from lightning_mfg.method.crowd.random_map import Control
from lightning_mfg.method.crowd.resampling import PER_SECTOR, resampled
from lightning_mfg.method.crowd.step_length import step_for
from lightning_mfg.method.crowd.units import Units
from lightning_mfg.method.crowd.weighted import Table, WeightedCrowd
from lightning_mfg.method.ranks import ALONE, Ranks
from lightning_mfg.method.settings import Settings
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd

_FEWEST_FOR_A_RANK = 256  # A smaller front would be a poor crowd for its own dynamics.
_MOST_GROWTH = 1.3  # Of a stationary game's step, from one sweep to the next.


class WeightedBuffer(Buffer):
    """Each rank has particles of its own. The tallies are those of all ranks, and the same on each.

    Attributes:
        table: The crowd that agents see. A stationary game has one time.
        average: The mixture of all sweeps. With no horizon, `table` leans from it towards the latest.
        passed: What the front has passed through in this sweep.
        step: In a stationary game, the measured length of a step, which `substeps` cuts.
        units: Gives the game's measured sizes. The iteration sets it.
    """

    table: Table
    average: Table
    front: Front
    census: Tensor
    units: Callable[[], Units]

    def __init__(self, game: PlacedGame, settings: Settings, ranks: Ranks = ALONE) -> None:
        super().__init__(game, settings, ranks)
        self.space, self.stationary = game.space, game.options.stationary
        self.step = self.space.flows.new_ones(())
        self.pacer = Pacer(self.step)
        self.passed: list[Table] = []
        self.tracks_controls = False

    @property
    def group(self) -> int:
        """This rank's particles in the front."""
        least = max(PER_SECTOR * self.space.sectors, min(self.settings.group_size, _FEWEST_FOR_A_RANK))
        return max(self.ranks.share(self.settings.group_size, 2), least)

    @property
    def per_time(self) -> int:
        """And those at each of the table's times."""
        times = 1 if self.stationary else self.steps + 1
        return max(self.ranks.share(self.settings.num_particles // times), self.group)

    @property
    def move_length(self) -> Time:
        return (self.step if self.stationary else self.h) / self.settings.substeps

    @property
    def steps_per_row(self) -> int:
        """With no horizon, a sweep has `time_steps` steps, in pairs."""
        return self.settings.substeps * (2 * math.ceil(self.steps / (2 * BLOCK)) if self.stationary else 1)

    def fill(self, table: Table, front: Front, census: Tensor) -> None:
        """Start from a simulated crowd. A stationary one goes on from `front`."""
        table = table.pooled() if self.stationary else table
        z, weights = resampled(self.space, table.z, table.weights, self.per_time)
        self._take(Table(z, weights, self.ranks.mean([table.tallies])[0]))
        self.average, self.front, self.census, self.passed = self.table, front, census, []

    def crowd(self) -> WeightedCrowd:
        return self._crowd.with_partners(self.settings.partners).redrawn()

    def draw(self) -> Draw:
        n, (times, count, _) = self.batch_size, self.z.shape
        # Times are spread evenly over each half-batch; the two end times stand for half a step each.
        place = torch.arange(n, device=self.game.device) % (n // 2) + self.game.rand(n)
        time_index = (place * ((times - 1) / (n // 2))).round().long()
        index = time_index * count + torch.randint_like(time_index, count)
        z = self.z.flatten(0, 1)[index]
        if self.stationary:  # The table lags, and the value is pinned down only where the paths stay.
            ahead = self.front.z[torch.randint_like(index, len(self.front.z))]
            z = torch.where(self.game.rand(n, 1) < 0.5, ahead, z)
        return Draw(index, time_index, z)

    def others(self, draw: Draw, k: int) -> Tensor:
        """For each row of a draw, k more particles of its time, (n, k, d)."""
        members = torch.randint(self.z.shape[1], (len(draw.z), k), device=self.game.device)
        return self.z[draw.time_index[:, None], members]

    def sample(self, k: int) -> Tensor:
        z = self.z[:, torch.randint(self.z.shape[1], (k,), device=self.game.device)]
        return z.expand(self.steps + 1, -1, -1)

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
        """An iteration's part of a sweep."""
        assert isinstance(crowd, WeightedCrowd)
        motion, part = Motion(self.game, control, self.units()), clock.iteration % BLOCK
        march = March(motion, crowd, self.jump_check)
        rows, count = BLOCK if self.stationary else self.steps + 1, self.steps_per_row
        for index in range(len(self.passed), rows * (part + 1) // BLOCK):
            if not index:
                self._begin_sweep()
            ends = index == self.steps and not self.stationary
            steps = range(index * count, (index + 1 - ends) * count)
            row, self.front = march.row(self.front, index * self.h, self.move_length, steps)
            self.passed.append(row)
        self.tracks_controls |= "control_mean" in crowd.asked
        if part + 1 == BLOCK:
            self._end_sweep(clock.iteration, own_crowd)
            if self.stationary:
                (step,) = self.ranks.mean([step_for(motion, crowd, self.game.time(0), self.front)])
                self.step = step.clamp(self.step / 2, self.step * _MOST_GROWTH)

    def state(self) -> Shard:
        shard = self.table._asdict() | {"front": self.front.z, "front_weights": self.front.weights}
        for name, parts in zip(Table._fields, zip(*self.passed, strict=True), strict=False):
            shard[f"passed_{name}"] = torch.cat(parts)
        if self.average is not self.table:
            shard |= {f"average_{name}": x for name, x in self.average._asdict().items()}
        measured = {"step": self.step, "share": self.pacer.share, "heading": self.pacer.heading}
        return shard | measured | {"census": self.census.clone(), "tracks_controls": self.tracks_controls}

    def load(self, shards: Sequence[Shard]) -> None:
        """With another number of ranks, each draws its table from all, and the sweep begins again."""
        own = shards[self.ranks.rank % len(shards)]
        table, self.passed = Table(*(self._own(own[name]) for name in Table._fields)), []
        if len(shards) != self.ranks.size:
            z, weights = (
                torch.cat([self._own(shard[name]) for shard in shards], 1) for name in Table._fields[:2]
            )
            table = Table(*resampled(self.space, z, weights / len(shards), self.per_time), table.tallies)
        elif "passed_z" in own:
            rows = (self._own(own[f"passed_{name}"]).split(1) for name in Table._fields)
            self.passed = [Table(*row) for row in zip(*rows, strict=True)]
        self._take(table)
        kept = len(shards) == self.ranks.size and "average_z" in own
        self.average = (
            Table(*(self._own(own[f"average_{name}"]) for name in Table._fields)) if kept else table
        )
        self.front = Front(self._own(own["front"]), self._own(own["front_weights"]))
        self.step, self.pacer.share, self.pacer.heading = (
            self._own(own[x]) for x in ("step", "share", "heading")
        )
        self.census, self.tracks_controls = (
            own["census"].to(self.game.device, copy=True),
            own["tracks_controls"],
        )

    def kept(self) -> tuple[Tensor, ...]:
        return self.table.tallies, self.front.z

    def _take(self, table: Table) -> None:
        self.table, self.z = table, table.z
        totals = table.tallies.sum(1)
        self.means = totals[:, 1 : 1 + self.space.dim] / totals[:, :1]
        self._crowd = WeightedCrowd(self.space, self.game.horizon, table, self.settings.partners)

    def _begin_sweep(self) -> None:
        if not self.stationary:
            self.front = first_front(self.game, self.group, self.census)
        elif len(self.front.z) != self.group:
            z, weights = resampled(self.space, self.front.z[None], self.front.weights[None], self.group)
            self.front = Front(z[0], weights[0])
        options, still = self.game.options, self.units().still
        if self.stationary and still is not None and options.jump_count and not options.absorbs:
            self.front = restocked(self.game, self.front, still)

    def _end_sweep(self, iteration: int, own_crowd: bool) -> None:
        new = Table(*map(torch.cat, zip(*self.passed, strict=True)))
        new, self.passed = new.pooled() if self.stationary else new, []
        space, units, old = self.space, self.units(), self.table
        after, before = (outline(space, table, units, self._crowd.dense) for table in (new, old))
        change, tallies = self.ranks.mean([after - before, new.tallies])
        share = self.step.new_full((), 0.5)
        if own_crowd:
            of_controls = (tallies - old.tallies)[..., 1 + space.dim :] / units.control
            of_controls = of_controls * (self.tracks_controls / math.sqrt(self.game.control_dim))
            share = self.pacer.share_for(
                torch.cat([change, of_controls], 2) / outline_unit(old), self.settings.done(iteration)
            )
            share = share / share.clamp_min(self.settings.damping)
            share = share * (1 - self.settings.ease(iteration, self.stationary)) ** 2
            if self.stationary:  # Its front magnifies the errors of a control that no longer corrects them.
                share = share * (1 - self.settings.done(iteration) ** 3)
        new = new._replace(tallies=tallies)
        self.average = self.average.towards(new, share, space, self.per_time)
        if self.stationary and own_crowd:
            lead = lead_for(share, self.settings.done(iteration))
            self._take(self.average.towards(new, lead, space, self.per_time))
        else:
            self._take(self.average)
