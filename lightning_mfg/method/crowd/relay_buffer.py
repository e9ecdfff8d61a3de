"""The fast recipe's buffer: at each grid time the newest group of particles moves on, and leaves a copy.

The crowd is then renewed from time 0 to T in N iterations, however large the buffer; no time is ever empty;
and a larger buffer is a longer memory, which averages the crowd's noise away.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_mfg.method.constants import constant
from lightning_mfg.method.crowd.buffer import Draw, ParticleBuffer, Shard
from lightning_mfg.method.crowd.random_map import Control, Step, long_step, midpoint_step
from lightning_mfg.method.crowd.sampling import balanced_starts, mirrored_noise, neighbourly_noise
from lightning_mfg.method.ranks import ALONE, Ranks
from lightning_mfg.method.settings import Settings
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd
from lightning_mfg.problem.precision import full_precision

_LONGEST_LEAP, _FEWEST_LEAPS = 5, 20
_GROUPS_OF_STARTS = 64  # Initial states are stratified over this many groups at once.


class RelayBuffer(ParticleBuffer):
    """`front`, (N + 1, group, d), holds the particles that move. `z` is a ring of earlier fronts."""

    front: Tensor

    def __init__(self, game: PlacedGame, settings: Settings, ranks: Ranks = ALONE) -> None:
        super().__init__(game, settings, ranks)
        self._measure_out()
        self.newest = torch.zeros((), dtype=torch.long, device=game.device)  # The slot of the last front.
        self.starts = self.means[:0]  # Initial states that wait for their turn.
        self.census = self.means.new_zeros(game.state_dim + 1)

    def _measure_out(self) -> None:
        settings, ranks = self.settings, self.ranks
        per_time = ranks.share(settings.num_particles // (self.steps + 1), 2)
        self.group = min(ranks.share(settings.group_size, 2), per_time)
        self.slots = per_time // self.group
        self._entering = self.means.new_zeros(self.group, self.game.state_dim)  # The next initial states.
        longest = max(1, min(_LONGEST_LEAP, self.steps // _FEWEST_LEAPS))
        self._leap = max(leap for leap in range(1, longest + 1) if self.steps % leap == 0)

    def leap_at(self, iteration: int) -> int:
        return self._leap if iteration < self.settings.course.leaps_until else 1

    def prepare(self, iteration: int) -> None:
        super().prepare(iteration)
        if len(self.starts) < self.group:
            # The error of their mean passes straight into the crowd's, and from there into the value.
            with full_precision(self.game.device):
                self.starts = balanced_starts(self.game, _GROUPS_OF_STARTS, self.group, self.census)
        self._entering.copy_(self.starts[: self.group])
        self.starts = self.starts[self.group :]

    def latest(self) -> tuple[Tensor, ...]:
        return self.means, self._entering

    def adopt(self, settings: Settings) -> None:
        """A buffer that grows repeats its particles, which their noise soon parts."""
        super().adopt(settings)
        before = self.slots, self.group
        self._measure_out()
        if (self.slots, self.group) != before:
            device = self.game.device
            ages = torch.arange(self.slots, device=device).flip(0) * before[0] // self.slots
            members = torch.arange(self.group, device=device) % before[1]
            self.z = self.z[(self.newest - ages) % before[0]].index_select(2, members)
            self.front = self.front.index_select(1, members)
            self.newest.fill_(self.slots - 1)
            self._recount()

    def draw(self) -> Draw:
        n, device = self.batch_size, self.game.device
        # Times are spread evenly over each half-batch; the two end grid times stand for half a step each.
        place = _places(n, device, self.game.dtype)
        time_index = (place + self.game.rand(n)).mul_(self.steps / (n // 2)).round_().long()
        slot, member = (torch.randint(size, (n,), device=device) for size in (self.slots, self.group))
        index = member.add_(time_index.add(slot, alpha=self.steps + 1), alpha=self.group)
        return Draw(index, time_index, self.z.flatten(0, 2).index_select(0, index))

    def sample(self, k: int) -> Tensor:
        count = min(self.slots, -(-k // self.group))
        # Each grid time takes its own run of whole groups, so that the grid times' errors differ.
        first = torch.randint(self.slots, (self.steps + 1, 1), device=self.game.device)
        slot = (first + torch.arange(count, device=first.device)) % self.slots
        return self.z[slot, torch.arange(self.steps + 1, device=first.device)[:, None]].flatten(1, 2)[:, :k]

    def by_time(self) -> tuple[Tensor, Tensor]:
        # Each time starts at another slot, so that their first entries are of different paths.
        time_index = torch.arange(self.steps + 1, device=self.game.device)[:, None]
        table = self.z[
            (17 * time_index + torch.arange(self.slots, device=time_index.device)) % self.slots, time_index
        ].flatten(1, 2)
        return table, torch.full((self.steps + 1,), table.shape[1], device=table.device)

    def _place(self, paths: Tensor, guess: bool) -> None:
        self.z = paths.new_empty(self.slots, self.steps + 1, self.group, self.game.state_dim)
        t = _times(self.steps + 1, self.group, self.h, self.game.device, self.game.dtype)
        for number, slot in enumerate(self.z):
            guessed = self.game.initial_guess(t) if guess else None
            members = (torch.arange(self.group, device=t.device) + number * self.group) % paths.shape[1]
            slot.copy_(paths[:, members] if guessed is None else guessed.reshape(slot.shape))
        # Each time starts with other paths, so that their errors do not add up to a drift of the crowd.
        time_index = torch.arange(self.steps + 1, device=t.device)
        self.front = self.z[time_index // self._leap % self.slots, time_index]

    def _move(
        self, draw: Draw, noise: Tensor | None, control: Control, crowd: Crowd
    ) -> tuple[Tensor, Tensor] | None:
        game, leaps = self.game, self.steps // self.leap
        z = start = self.front[: -1 : self.leap].flatten(0, 1)
        t = _times(leaps, self.group, self.leap * self.h, game.device, game.dtype)
        substeps = self.settings.substeps if self.leap == 1 else 1
        h = self.leap * self.h / substeps
        controls: list[Tensor] = []
        for part in range(substeps):
            if "partners" in crowd.asked:
                keys = z.index_select(1, self.newest[None] % z.shape[1])
                noise = neighbourly_noise(game, keys.view(leaps, -1))
            else:
                noise = mirrored_noise(game, len(z))
            if self.leap > 1:
                evenly = _times(self.group, 1, 1 / self.group, game.device, game.dtype).T
                step = long_step(
                    game, control, crowd, t, z, noise, h, (evenly + game.rand(leaps, 1)).frac_().view(-1, 1)
                )
            else:
                step = midpoint_step(game, control, crowd, t + part * h, z, noise, h)
            z, controls = step.end, [*controls, step.u]
        if self.leap > 1:
            z = self._on_the_way(start, step)
        torch.cat([self._entering, z], out=self.front.view(-1, game.state_dim))
        torch.sum(self.front, 1, out=self.sums)
        self.newest.add_(1).remainder_(self.slots)
        if "partners" in crowd.asked:
            self._fade()
        else:
            self.z.index_copy_(0, self.newest[None], self.front[None])
        if not self.tracks_controls:
            return None
        # The controls were taken half way through each leap.
        u = torch.stack(controls).mean(0).unflatten(0, (leaps, self.group)).sum(1)
        before, share = _between_middles(leaps, self.leap, game.device, game.dtype)
        return u[before].lerp(u[1:][before], share), u.new_full((self.steps + 1,), self.group)

    def _on_the_way(self, start: Tensor, step: Step) -> Tensor:
        """The states at each grid time that a leap passes, and at its end. They have the right variance."""
        shares, roots, sags = _shares(self.leap, self.game.device, self.game.dtype)
        start, end, shock = (x.view(-1, 1, self.group, x.shape[1]) for x in (start, step.end, step.shock))
        # The mean path bends as the leaps before and after this one show, unless it has a corner there.
        move = end - start
        bends = move.mean(2, keepdim=True).diff(dim=0)
        before, after = torch.cat([bends[:1], bends]), torch.cat([bends, bends[-1:]])
        bend = (2 * before * after / (before + after)).masked_fill_(before * after <= 0, 0)
        way = torch.addcmul(start, move, shares).addcmul_(shock, roots)
        return way.addcmul_(bend, sags).flatten(0, 2)

    def _fade(self) -> None:
        """Copy the front to random slots. A memory that fades lets an overshoot of the crowd die out.

        One of fixed length keeps it swinging. With two slots the particles' mean age is that of a plain ring.
        Where the crowd needs a longer memory, a slot is only sometimes renewed, which damps `expect` and
        `pairwise` as the means are damped.
        """
        count, device = min(2, self.slots), self.game.device
        apart = torch.arange(count, device=device) * (self.slots // count)
        slots = (torch.randint(self.slots, (), device=device) + apart) % self.slots
        memory = count * self.settings.damping * self.damper.memory
        renew = self.game.rand(count, 1, 1, 1) * memory < self.slots
        self.z.index_copy_(0, slots, torch.where(renew, self.front, self.z.index_select(0, slots)))

    def _recount(self) -> None:
        self.sums = self.front.sum(1)
        self.counts = self.sums.new_full((self.steps + 1,), self.group)

    def _deviations(self) -> Tensor:
        return (self.front - self.front.mean(1, keepdim=True)).abs_().sum(1)

    def _particles(self) -> Shard:
        starts = {"starts": self.starts.clone(), "census": self.census.clone()}
        return {"z": self.z, "front": self.front, "newest": int(self.newest), **starts}

    def _take(self, shard: Shard) -> None:
        self.z, self.front, self.starts = (self._own(shard[name]) for name in ("z", "front", "starts"))
        self.newest.fill_(shard["newest"])
        self.census = self._own(shard.get("census", self.census))  # Format 1 has none, and starts one.

    def _deal(self, shards: Sequence[Shard]) -> None:
        self.z = self.means.new_empty(self.slots, self.steps + 1, self.group, self.game.state_dim)
        self.front = torch.empty_like(self.z[0])
        self.newest.fill_(self.slots - 1)
        # Each time's particles stand in a line from the newest to the oldest, and are dealt out in groups.
        groups = torch.arange(self.slots).flip(0)[:, None] * self.ranks.size + self.ranks.rank
        places = groups * self.group + torch.arange(self.group)
        for number, shard in enumerate(shards):
            slots, _, group, _ = shard["z"].shape
            age, owner, member = (
                places // (group * len(shards)),
                places // group % len(shards),
                places % group,
            )
            for slot, ours in enumerate(owner == number):
                found = shard["z"][(shard["newest"] - age[slot, ours]) % slots, :, member[slot, ours]]
                self.z[slot, :, ours] = self._own(found.transpose(0, 1))
            ours = owner[-1] == number
            self.front[:, ours] = self._own(shard["front"][:, member[-1, ours]])
            if number == self.ranks.rank % len(shards):
                self.census = self._own(shard.get("census", self.census))


@constant
def _places(n: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Each row's place in its half of a batch."""
    return (torch.arange(n, device=device) % (n // 2)).to(dtype)


@constant
def _times(count: int, group: int, h: float, device: torch.device, dtype: torch.dtype) -> Tensor:
    return (torch.arange(count * group, device=device) // group)[:, None].to(dtype) * h


@constant
def _shares(leap: int, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """At each grid time of a leap: how much is done, how much more of its noise, and a parabola's sag."""
    shares = torch.arange(1, leap + 1, device=device, dtype=dtype).view(-1, 1, 1) / leap
    return shares, shares.sqrt() - shares, shares * (shares - 1) / 2


@constant
def _between_middles(
    leaps: int, leap: int, device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """For each grid time, the nearest two leaps' first, and its place on the line through their middles."""
    position = torch.arange(leaps * leap + 1, device=device, dtype=dtype) / leap - 0.5
    before = position.floor().clamp(0, leaps - 2)
    return before.long(), (position - before)[:, None]
