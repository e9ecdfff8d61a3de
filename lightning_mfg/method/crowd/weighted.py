"""The crowd of an extended game: weighted particles at evenly spaced times, or at one that stands for all."""

import copy
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from lightning_mfg.method.crowd.density import Density
from lightning_mfg.method.crowd.resampling import PER_SECTOR, Ladder, in_order, resampled
from lightning_mfg.method.crowd.statistics import EXPECT_FACTOR
from lightning_mfg.problem.population import MOST_IN_A_DENSITY, Kernel, Statistic
from lightning_mfg.problem.precision import full_precision
from lightning_mfg.problem.space import Space

R = TypeVar("R")
_OUT_OF_VIEW = 1e-20  # The others keep this share of their weight, so that an empty view has finite means.
_PAIR_BLOCK = 2**22  # Numbers held at once by `pairwise`.
# By the state's continuous dimension: the independent draws that one of these stratified particles counts as.
# That errs towards noise, which training averages out. It cannot do so with a blur.
_WORTH = {1: 128.0, 2: 32.0, 3: 3.0}


class Table(NamedTuple):
    """Particles `in_order` at R times: states (R, K, d), and weights (R, K) that add up to the mass.

    `tallies`, (R, sectors, 1 + d + m), holds each sector's mass, and its total states and controls. They are
    those of all the particles that the table was made from, and so have less noise than its own.
    """

    z: Tensor
    weights: Tensor
    tallies: Tensor

    def towards(self, other: "Table", share: Tensor | float, space: Space, count: int) -> "Table":
        """The mixture with that share of the other, in `count` particles."""
        weights = torch.cat([(1 - share) * self.weights, share * other.weights], 1)
        z, weights = resampled(space, torch.cat([self.z, other.z], 1), weights, count)
        return Table(z, weights, self.tallies + share * (other.tallies - self.tallies))

    def pooled(self) -> "Table":
        """All times as one. Its particles are no longer in order."""
        z, weights = (x.flatten(0, 1)[None] for x in self[:2])
        return Table(z, weights / len(self.z), self.tallies.mean(0, keepdim=True))


def tally(space: Space, z: Tensor, weights: Tensor, u: Tensor) -> Tensor:
    """One time's `tallies`, from states (K, d), weights (K,) and controls (K, m)."""
    terms = torch.cat([torch.ones_like(z[:, :1]), z, u], 1) * weights[:, None]
    if space.sectors == 1:
        return terms.sum(0, keepdim=True)
    totals = terms.new_zeros(space.sectors, terms.shape[1], dtype=torch.float64)
    return totals.index_add_(0, space.sector(z), terms.double()).to(z.dtype)


class WeightedCrowd:
    """A `DetailedCrowd` that is linear in time between the table's times, from 0 to the horizon.

    Args:
        partners: The particles that `pairwise` averages over. `expect` takes a multiple of that.
        stratified: Whether the particles have less noise than independent ones, as a front's do.
    """

    def __init__(
        self, space: Space, horizon: float, table: Table, partners: int, stratified: bool = True
    ) -> None:
        self.space, self.horizon, self.table, self.partners = space, horizon, table, partners
        self._worth = _WORTH.get(len(space.continuous), 1.0) if stratified else 0.25  # Else they repeat.
        self.asked: set[str] = set()
        self._conditions: frozenset[tuple[int, int]] = frozenset()
        self._shift: float | None = 0.5
        # What depends on the table alone, and what depends on the partners too. Views share both.
        self._known: dict[Any, Any] = {}
        self._drawn: dict[Any, Any] = {}

    @property
    def dense(self) -> tuple[int, ...]:
        """The first continuous components whose density has been asked for."""
        return tuple(i for i in self.space.continuous if f"density {i}" in self.asked)[:MOST_IN_A_DENSITY]

    def with_partners(self, partners: int) -> Self:
        crowd = copy.copy(self)
        crowd.partners = partners
        return crowd

    def redrawn(self) -> Self:
        """The same crowd, with partners that are drawn at random when they are first asked for."""
        crowd = copy.copy(self)
        crowd._shift, crowd._drawn = None, {}
        return crowd

    def mixed(self, other: Table, share: float) -> "WeightedCrowd":
        """A mixture with that share of another crowd. It keeps all particles, and so adds no noise."""
        own = self.table
        weights = torch.cat([(1 - share) * own.weights, share * other.weights], 1)
        particles = in_order(self.space, torch.cat([own.z, other.z], 1), weights)
        table = Table(*particles, own.tallies.lerp(other.tallies, share))
        return WeightedCrowd(self.space, self.horizon, table, self.partners)

    def given(self, component: int, value: int) -> Self:
        view = copy.copy(self)
        view._conditions = self._conditions | {(component, value)}
        return view

    def mass(self, t: Tensor) -> Tensor:
        return self._totals(t)[:, 0]

    def mean(self, t: Tensor) -> Tensor:
        totals = self._totals(t)
        return totals[:, 1 : 1 + self.space.dim] / totals[:, :1]

    def control_mean(self, t: Tensor) -> Tensor:
        totals = self._totals(t)
        return totals[:, 1 + self.space.dim :] / totals[:, :1]

    def expect(self, fn: Statistic, t: Tensor) -> Tensor:
        (z, weights), (rows, shares) = self.sample(EXPECT_FACTOR * self.partners, True), self.locate(t)
        if len(t) == 1 and len(z) > 2:
            z, weights, rows = z[rows[:, 0]], weights[rows[:, 0]], torch.arange(2, device=z.device)[:, None]
        values = fn(z.flatten(0, 1)).unflatten(0, z.shape[:2])
        shape = [1] * (values.ndim - 2)
        sums = (values * weights.view(*weights.shape, *shape)).sum(1)[rows]
        total = (weights.sum(1)[rows] * shares).sum(0)
        return (sums * shares.view(*shares.shape, *shape)).sum(0) / total.view(-1, *shape)

    def pairwise(self, fn: Kernel, z: Tensor, t: Tensor) -> Tensor:
        others, weights = self.sample(self.partners)
        rows, shares = self.locate(t)
        parts = torch.arange(others.shape[1], device=z.device).split(max(1, _PAIR_BLOCK // max(1, z.numel())))

        @lru_cache(1)
        def met(number: int) -> tuple[Tensor, Tensor]:
            """The times of a part's partners, and their weights."""
            # Between two times, a share of the partners comes from the later one. They are spread evenly.
            later = (parts[number] * (math.sqrt(5) - 1) / 2 + 0.5) % 1 < shares[-1][:, None]
            row = torch.where(later, rows[-1][:, None], rows[0][:, None])
            return row, weights[row, parts[number]]

        mass, total = (
            sum(met(number)[1].sum(1, keepdim=True) for number in range(len(parts))),
            z.new_zeros(()),
        )
        for number, part in enumerate(parts):
            row, own = met(number)
            values = fn(z[:, None], others[row, part])
            total = total + (values * (own / mass).view(len(row), -1, *[1] * (values.ndim - 2))).sum(1)
        return total

    def quantile(self, q: Tensor, t: Tensor, component: int) -> Tensor:
        def ranked() -> tuple[Tensor, Tensor]:
            levels, order = self.table.z[..., component].sort(dim=1, stable=True)
            shares = self._shares().gather(1, order).double()
            rungs = shares.cumsum(1)
            # All times in one rising row, so that one search serves rows of any time.
            rungs = rungs / rungs[:, -1:] + 2 * torch.arange(len(levels), device=levels.device)[:, None]
            return levels.flatten(), rungs.flatten()

        (levels, rungs), (rows, shares) = (
            self._kept(self._known, ("quantile", component), ranked),
            self.locate(t),
        )
        found = levels[
            torch.searchsorted(rungs, 2 * rows + q.double().clamp(1e-9, 1 - 1e-9)).clamp_max(len(levels) - 1)
        ]
        if component in self.space.discrete:
            return torch.where(shares[0] >= 0.5, found[0], found[-1])
        return (found * shares).sum(0)

    def density(self, z: Tensor, t: Tensor, components: tuple[int, ...]) -> Tensor:
        space = self.space
        listed = [column for column in components if column in space.discrete]
        rows, shares = self.locate(t)
        self.asked.update(f"density {column}" for column in components)
        if len(listed) == len(components):
            masses = self._kept(self._known, ("masses", components), lambda: self._masses(listed))
            columns = space.index(listed)
            values = z.detach().index_select(1, columns).round()
            valid = ((values >= 0) & (values <= space.high[columns])).all(1)
            sector = space.sector(torch.zeros_like(z).index_copy(1, columns, values)) * valid
            found = (masses[rows, sector] * shares).sum(0) * valid / self.mass(t)
            return found.clamp_min(_OUT_OF_VIEW)
        if listed:
            column, rest = listed[0], tuple(each for each in components if each != listed[0])
            views = [self.given(column, value) for value in range(space.sizes[space.discrete.index(column)])]
            parts = (
                view.mass(t) * view.density(z, t, rest) * (z[:, column].round() == k)
                for k, view in enumerate(views)
            )
            return (sum(parts) / self.mass(t)).clamp_min(_OUT_OF_VIEW)

        def estimate() -> Density:
            with full_precision(z.device):
                return Density(space, self.table.z, self._shares(), components, self._worth)

        return (self._kept(self._known, ("density", components), estimate)(z, rows) * shares).sum(0)

    def sample(self, count: int, centred: bool = False) -> tuple[Tensor, Tensor]:
        """About `count` particles of the view at each time, with weights that add up to its mass."""
        count = min(max(count, PER_SECTOR * self.space.sectors), self.table.z.shape[1])

        def draw() -> tuple[Tensor, Tensor]:
            ladder = self._kept(
                self._known, "ladder", lambda: Ladder(self.space, self.table.z, self._weights())
            )
            z, weights = ladder.draw(count, self._shift)
            return self._centred(z, weights) if centred and len(self.space.continuous) > 1 else z, weights

        return self._kept(self._drawn, (count, centred), draw)

    def others(self, count: int, at_end: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """For a toll: the table's times (R, 1), and a `sample` that has the crowd's means."""
        z, weights = self.sample(count)
        t = torch.linspace(0, self.horizon, len(z), device=z.device, dtype=z.dtype)[:, None]
        found = t, self._centred(z, weights), weights
        return (t[:1] * 0 + self.horizon, found[1][-1:], weights[-1:]) if at_end else found

    def kept(self, name: Any, make: Callable[[], R]) -> R:
        """What `make` gives for this crowd and its partners, made once."""
        return self._kept(self._drawn, name, make)

    def _centred(self, z: Tensor, weights: Tensor) -> Tensor:
        """Moved to the tallies' means, in the components that are free and have no repeated values."""
        space, totals = self.space, self._row_totals()
        own = (z * weights[..., None]).sum(1) / weights.sum(1, keepdim=True)
        shift = (totals[:, 1 : 1 + space.dim] / totals[:, :1] - own) * movable(space, z[-1])
        return (z + shift[:, None]).clamp(z.amin((0, 1)), z.amax((0, 1)))

    def _kept(self, store: dict[Any, Any], name: Any, make: Callable[[], R]) -> R:
        if (key := (self._conditions, name)) not in store:
            with torch.inference_mode(False), torch.no_grad():
                store[key] = make()
        return store[key]

    def _mask(self) -> Tensor:
        """Each sector's weight in the view."""
        mask = self.space.values.new_ones(self.space.sectors)
        for component, value in self._conditions:
            mask = mask * (self.space.values[:, self.space.discrete.index(component)] == value)
        return mask.clamp_min(_OUT_OF_VIEW)

    def _masses(self, listed: list[int]) -> Tensor:
        """Of each combination of these discrete components, in the sector where all others are 0."""
        space, masses = self.space, self.table.tallies[..., 0] * self._mask()
        values = space.values[:, space.index([space.discrete.index(column) for column in listed])]
        states = values.new_zeros(space.sectors, space.dim).index_copy(1, space.index(listed), values)
        return torch.zeros_like(masses).index_add(1, space.sector(states), masses)

    def _weights(self) -> Tensor:
        weights = self.table.weights
        return weights * self._mask()[self.space.sector(self.table.z)] if self._conditions else weights

    def _shares(self) -> Tensor:
        return (weights := self._weights()) / weights.sum(1, keepdim=True)

    def _row_totals(self) -> Tensor:
        return self._kept(self._known, "totals", lambda: (self.table.tallies * self._mask()[:, None]).sum(1))

    def _totals(self, t: Tensor) -> Tensor:
        if len(totals := self._row_totals()) == 1:
            return totals
        rows, shares = self.locate(t)
        return (totals[rows] * shares[..., None]).sum(0)

    def locate(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The table's times beside each t, and their weights: (2, n) each, or (1, 1) if it has one time."""
        if not (steps := len(self.table.z) - 1):
            return t.new_zeros(1, 1, dtype=torch.long), t.new_ones(1, 1)
        position = t[:, 0] * (steps / self.horizon)
        row = position.detach().long().clamp(0, steps - 1)
        return torch.stack([row, row + 1]), torch.stack([row + 1 - position, position - row])


def movable(space: Space, z: Tensor) -> Tensor:
    """Where a sample z may be shifted: in the free components, if few of their values repeat."""
    few = z[:: max(1, len(z) // 64)]
    varied = (few.sort(0).values.diff(dim=0) == 0).sum(0) < len(few) / 4
    return varied & space.low.isinf() & space.high.isinf() & (space.periods == 0)
