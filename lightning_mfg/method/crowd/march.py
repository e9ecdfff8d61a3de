"""The random map of an extended game: a front of weighted particles, which branch where they could jump.

An exit only lowers a particle's weight, and a jump hands a part of it to a new particle. So the mass of each
sector has next to no noise, and none at all in a game of finite states.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from lightning_mfg.method.crowd.cohorts import spread_out
from lightning_mfg.method.crowd.motion import Luck, Motion, Time
from lightning_mfg.method.crowd.resampling import in_order, resampled
from lightning_mfg.method.crowd.sampling import mirrored_noise, sobol_net
from lightning_mfg.method.crowd.weighted import Table, WeightedCrowd, movable, tally
from lightning_mfg.problem.domain_contract import JumpCheck
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd

_POOL, _POOL_NUMBERS = 1024, 2**19  # Initial states drawn for each one that is kept; and the most numbers.
_FIRST_POOLS, _FIRST_KEPT = 32, 64  # For a first census.
_NEWCOMERS = 8  # One for so many of the front's particles.
_LEAST_MASS, _LEAST_SURVIVAL = 1e-12, 1e-9
_TAIL = 1e-6
FENCE = 30.0  # In scales. A crowd that a poor control lets run away stays finite.


class Front(NamedTuple):
    """States (G, d) that are in order of their sectors, and weights (G,)."""

    z: Tensor
    weights: Tensor


def census_of(game: PlacedGame) -> Tensor:
    """Each sector's number of initial states, and their sum, in a large draw: (sectors, 1 + d)."""
    return torch.stack([_counted(game, _pool(game, _FIRST_KEPT)) for _ in range(_FIRST_POOLS)]).sum(0)


def first_front(game: PlacedGame, count: int, census: Tensor) -> Front:
    """Stratified initial states with the masses and means of the `census`, to which their draw is added."""
    space, pool = game.space, _pool(game, count)
    census += _counted(game, pool)
    z, _ = (x[0] for x in resampled(space, pool[None], torch.ones_like(pool[None, :, 0]), count))
    own, sectors = _counted(game, z), space.sector(z)
    shift = census[:, 1:] / census[:, :1] - own[:, 1:] / own[:, :1]
    z = (z + shift[sectors].to(z) * movable(space, pool)).clamp(pool.amin(0), pool.amax(0))
    weights = (census[:, 0] / own[:, 0])[sectors]
    return Front(z, (weights / weights.sum()).to(z))


def restocked(game: PlacedGame, front: Front, still: Tensor) -> Front:
    """With the initial law in each continuous component that never changes, and its agents in their order.

    A front that goes on for ever would lose that law to resampling, one chance after another.
    """
    levels, order = _pool(game, _FIRST_KEPT).sort(0).values, front.z.argsort(dim=0, stable=True)
    shares = (front.weights / front.weights.sum())[order]
    ranks = ((shares.cumsum(0) - shares / 2) * len(levels)).nan_to_num(0).long().clamp(0, len(levels) - 1)
    z = torch.empty_like(front.z).scatter_(0, order, levels.gather(0, ranks))
    return Front(torch.where(still * game.space.flows > 0, z, front.z), front.weights)


def _pool(game: PlacedGame, kept: int) -> Tensor:
    return game.sample_initial(max(kept, min(_POOL * kept, _POOL_NUMBERS // game.state_dim)))


def _counted(game: PlacedGame, z: Tensor) -> Tensor:
    return tally(game.space, z.double(), z.new_ones(len(z), dtype=torch.float64), z[:, :0].double())


class March:
    """Moves fronts in a crowd. Up to a horizon their dynamics see the front itself, wherever they can.

    Args:
        check: Makes an error of a jump that is not valid.
        fence: How many scales the particles may stray from the centre.
    """

    def __init__(self, motion: Motion, crowd: WeightedCrowd, check: JumpCheck, fence: float = FENCE) -> None:
        self.motion, self.game, self.space, self.crowd = motion, motion.game, motion.space, crowd
        self.check, self.stationary = check, motion.game.options.stationary
        reach = torch.where(
            (self.space.flows > 0) & (self.space.periods == 0), fence * motion.units.state, math.inf
        )
        self.fence = motion.units.centre - reach, motion.units.centre + reach

    def row(self, front: Front, t: float, h: Time, steps: range) -> tuple[Table, Front]:
        """The front at time t as a table's row, and the front after the steps of these numbers."""
        time, seen = self.game.time(t), self._seen(front)
        u: Tensor | None = self.motion.control(time, front.z, seen)
        assert u is not None
        z, weights = spread_out(self.motion, seen, time, *front, u, h) if t or self.stationary else front
        row = Table(z[None], weights[None], tally(self.space, *front, u)[None])
        parts = [self._glide] * self.motion.units.glides + [self._hop] * (self.game.options.jump_count > 0)
        for number in steps:
            # Gliding and jumping take turns to go first, so that their errors cancel over two steps.
            for part in parts[:: (-1) ** number]:
                front, u = part(time, front, h, u), None
            time = time if self.stationary else time + h
        return row, front

    def whole(self, front: Front, rows: int, h: Time, substeps: int) -> tuple[Table, Front]:
        """`rows` times that are `substeps` steps apart. With no horizon they are one crowd's stages."""
        found = []
        for index in range(rows):
            ends = index + 1 == rows and not self.stationary
            steps = range(index * substeps, (index + 1 - ends) * substeps)
            row, front = self.row(front, 0.0 if self.stationary else index * substeps * float(h), h, steps)
            found.append(row)
        return Table(*map(torch.cat, zip(*found, strict=True))), front

    def _glide(self, t: Tensor, front: Front, h: Time, u: Tensor | None) -> Front:
        (z, weights), motion = front, self.motion
        u = motion.control(t, z, self._seen(front)) if u is None else u
        if self.stationary and self.space.absorbing:
            return self._renewed(t, front, h, u)
        glide = motion.glide(t, z, u, h, self._luck(len(z)), lambda x: self._seen(Front(x, weights)))
        z = glide.end.clamp(*self.fence)
        if glide.crossings is not None:
            return self._thinned(
                z, weights * torch.as_tensor(glide.survival).clamp_min(_LEAST_SURVIVAL), len(z)
            )
        if self.game.options.jump_count or sobol_net(self.game, len(z) // 2) is None:
            return Front(z, weights)  # The jumps sort it, or else the order is that of mirrored twins.
        return Front(*(x[0] for x in in_order(self.space, z[None], weights[None])))

    def _renewed(self, t: Tensor, front: Front, h: Time, u: Tensor) -> Front:
        """A glide during which newcomers replace those who leave: half at its start, and half at its end."""
        count, motion = len(front.z), self.motion
        early = self.game.sample_initial(2 * max(1, count // (2 * _NEWCOMERS)))
        z, u = torch.cat([front.z, early]), torch.cat([u, motion.control(t, early, self.crowd)])
        luck = Luck(*(torch.cat(x, 1) for x in zip(self._luck(count), self._luck(len(early)), strict=True)))
        glide = motion.glide(t, z, u, h, luck, lambda _: self.crowd)
        old, new = torch.as_tensor(glide.survival).clamp_min(_LEAST_SURVIVAL).tensor_split([count])
        stayed = front.weights * old
        each = (1 - stayed.sum()).clamp_min(0) / (1 + new).sum()
        return self._thinned(glide.end.clamp(*self.fence), torch.cat([stayed, each * new]), count)

    def _hop(self, t: Tensor, front: Front, h: Time, u: Tensor | None) -> Front:
        """Heun's method: the mean of the front, and of what two Euler steps make of it."""

        def branched(t: Tensor, front: Front, u: Tensor | None) -> Front:
            jumps = self.motion.jumps(t, front.z, self._seen(front), u, self.check)
            chances = jumps.chances(h)
            stay = (1 - chances.sum(1)).clamp_min(_LEAST_SURVIVAL)
            chances = chances if jumps.exits is None else chances * ~jumps.exits
            weights = torch.cat([stay, chances.T.flatten()]) * front.weights.repeat(1 + chances.shape[1])
            return Front(torch.cat([front.z, jumps.targets.transpose(0, 1).flatten(0, 1)]), weights)

        count = len(front.z)
        second = branched(t + h, self._thinned(*branched(t, front, u), count), None)
        return self._thinned(
            torch.cat([front.z, second.z]), torch.cat([front.weights, second.weights]) / 2, count
        )

    def _thinned(self, z: Tensor, weights: Tensor, count: int) -> Front:
        """With no horizon, a newcomer takes the place of each agent who has left."""
        if self.stationary and self.space.absorbing:
            new = self.game.sample_initial(max(2, count // _NEWCOMERS))
            lost = (1 - weights.sum()).clamp_min(0) / len(new)
            z, weights = torch.cat([z, new]), torch.cat([weights, lost.expand(len(new))])
        total = weights.sum()
        mass = total.clamp_min(_LEAST_MASS) if self.space.absorbing and not self.stationary else 1
        return Front(*(x[0] for x in resampled(self.space, z[None], weights[None] * (mass / total), count)))

    def _luck(self, n: int) -> Luck:
        """Neighbours get opposite noise, whose size is quasi-random along the line of them."""
        game = self.game
        if (net := sobol_net(game, n // 2)) is None:
            halves = torch.stack([mirrored_noise(game, n) for _ in range(2)])
        else:
            draws = torch.special.ndtri(((net + torch.rand_like(net[:, :1])) % 1).clamp(_TAIL, 1 - _TAIL))
            whole, bridge = draws * (2 * draws.square().mean(1, keepdim=True)).rsqrt()
            halves = torch.stack([whole + bridge, whole - bridge])
            halves = torch.stack([halves, -halves], 2).flatten(1, 2)
        evenly = torch.arange(n, device=game.device, dtype=game.dtype)[:, None] * (math.sqrt(2) - 1)
        return Luck(halves, (evenly + game.rand(2, 1, 1)) % 1 if self.space.reflecting else halves)

    def _seen(self, front: Front) -> Crowd:
        return self.crowd if self.stationary else cast(Crowd, _Own(front, self.crowd, ()))


class _Own:
    """A front as its own crowd. It asks the `outer` one for what it cannot tell: other times, and so on."""

    def __init__(self, front: Front, outer: WeightedCrowd, conditions: tuple[tuple[int, int], ...]) -> None:
        self._front, self._outer, self._conditions = front, outer, conditions
        self.horizon, self.asked = outer.horizon, outer.asked
        self._root = self

    def given(self, component: int, value: int) -> "_Own":
        view = _Own(self._front, self._outer, (*self._conditions, (component, value)))
        view._root = self._root
        return view

    @cached_property
    def _crowd(self) -> WeightedCrowd:
        (z, weights), outer = self._front, self._outer
        table = Table(z[None], weights[None], tally(outer.space, z, weights, z[:, :0])[None])
        return WeightedCrowd(outer.space, outer.horizon, table, outer.partners).redrawn()

    def __getattr__(self, name: str) -> Any:
        crowd = (
            self._outer if name in ("density", "control_mean") or "at" in self.asked else self._root._crowd
        )
        for condition in self._conditions:
            crowd = crowd.given(*condition)
        return getattr(crowd, name)
