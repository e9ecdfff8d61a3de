"""What one agent adds to the costs of all others, by being part of the crowd that they read.

One more agent at x moves a mean by x less that mean, an expectation by fn(x) less it, and so on. Autograd
gives what each of these readings is worth to each of the others, and the toll is the sum of the products.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.method.crowd.weighted import WeightedCrowd
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.tape import Reading, Tape

# The costs of agents at (t, z), who follow the control in this crowd.
Costs = Callable[[Tape, Tensor, Tensor], Tensor]
_LEAST_MASS = 1e-4  # One agent moves the averages of an empty view without bound.
_PAIR_BLOCK = 2**22


class Others(NamedTuple):
    """K agents of each of R tables: times (R, 1), states (R, K, d), and weights (R, K) of their mass."""

    t: Tensor
    z: Tensor
    weights: Tensor


class Toll:
    """It is linear in time between the tables of a crowd, unless the others are those of one table alone.

    Its mean over the crowd is zero, but where agents leave and the costs read the mass.

    Attributes:
        revenue: That mean times the mass, for each table.
    """

    def __init__(self, crowd: WeightedCrowd, others: Others, costs: Costs) -> None:
        self.crowd, self.space, self.others, self.costs = crowd, crowd.space, others, costs
        (tables, count), weights = others.weights.shape, others.weights[..., None]
        readings, slopes = self._read(others.t.repeat_interleave(count, 0), others.z.flatten(0, 1))
        self.terms: list[tuple[Reading, Tensor, Tensor]] = []
        self.revenue = weights.new_zeros(tables)
        for reading, slope in zip(readings, slopes, strict=True):
            worth, mass = slope.reshape(tables, count, -1) * weights, reading.view.mass(others.t)
            if reading.kind == "mass":
                self.terms.append((reading, worth.sum(1), torch.zeros_like(self.revenue)))
                self.revenue = self.revenue + worth.sum((1, 2)) * mass
                continue
            share = 1 / mass.clamp_min(_LEAST_MASS)
            worth = worth * share[:, None, None]
            usual = (worth * reading.value.reshape(worth.shape)).nan_to_num(0, 0, 0).sum((1, 2))
            if reading.kind == "density" and set(reading.components) <= set(self.space.discrete):
                reading = reading._replace(kind="pairwise", fn=_alike(reading.components))
            kept = {"pairwise": worth, "density": share.expand(tables)}.get(reading.kind)
            self.terms.append((reading, worth.sum(1) if kept is None else kept, usual))

    def __call__(self, t: Tensor, z: Tensor, u: Tensor | None = None) -> Tensor:
        """(n,). It can be differentiated in z and u, but for the part that comes from a density."""
        total, t = z.new_zeros(len(z)), t.expand(len(z), 1)
        if not self.terms:
            return total
        one = len(self.revenue) == 1
        rows, shares = (torch.zeros_like(t.T).long(), torch.ones_like(t.T)) if one else self.crowd.locate(t)

        def at_rows(table: Tensor) -> Tensor:
            return (table[rows] * shares.view(*shares.shape, *[1] * (table.ndim - 1))).sum(0)

        local = self._of_densities(t, z.detach())
        for number, (reading, worth, usual) in enumerate(self.terms):
            if reading.kind == "pairwise":
                pairs = [self._of_pairs(reading, worth, z, each) for each in rows]
                toll = (torch.stack(pairs) * shares).sum(0)
            elif reading.kind == "density":
                toll = local[number] * at_rows(worth)
            else:
                own = {"mean": z, "control_mean": u, "mass": torch.ones_like(t)}.get(reading.kind)
                own = (
                    reading.fn(z) if reading.kind == "expect" else torch.zeros_like(t) if own is None else own
                )
                toll = (at_rows(worth) * own.reshape(len(z), -1)).sum(1)
            total = total + (toll - at_rows(usual)) * _within(reading, z)
        return total if self.space.absorbing else total - at_rows(self.revenue)

    def _read(self, t: Tensor, z: Tensor) -> tuple[list[Reading], list[Tensor]]:
        with torch.inference_mode(False), torch.enable_grad():
            tape = Tape(self.crowd, len(z))
            slopes = tape.slopes(self.costs(tape, t.clone(), z.clone()))
        return tape.readings, [slope.nan_to_num(0, 0, 0) for slope in slopes]

    def _of_pairs(self, reading: Reading, worth: Tensor, z: Tensor, table: Tensor) -> Tensor:
        """The kernel with the roles exchanged: the others are the rows, and z is their partner."""
        assert reading.z is not None
        tables, count, _ = worth.shape
        if not _has_rows_of_its_own(reading):
            theirs, size = reading.z.view(tables, count, -1), max(1, _PAIR_BLOCK // (count * z.shape[1]))
            parts = []
            for own, row in zip(z.split(size), table.split(size), strict=True):
                values = reading.fn(
                    theirs[row].flatten(0, 1)[:, None], own.repeat_interleave(count, 0)[:, None]
                )
                parts.append((values.reshape(len(own), count, -1) * worth[row]).sum((1, 2)))
            return torch.cat(parts)
        # Such a kernel must be given all the others at once, so the rows wait in a queue for each table.
        order = table.argsort(stable=True)
        place = torch.empty_like(order).scatter_(0, order, torch.arange(len(z), device=z.device))
        place = place - torch.searchsorted(table[order], table)
        queues = z[:1].detach().repeat(tables, int(place.max()) + 1, 1).index_put((table, place), z)
        parts = []
        for part in queues.split(max(1, _PAIR_BLOCK // reading.z.numel()), 1):
            values = reading.fn(reading.z[:, None], part.repeat_interleave(count, 0))
            parts.append((values.reshape(tables, count, part.shape[1], -1) * worth[:, :, None]).sum((1, 3)))
        return torch.cat(parts, 1)[table, place]

    @torch.no_grad()
    def _of_densities(self, t: Tensor, z: Tensor) -> dict[int, Tensor]:
        """By term: what the density at z is worth to those who are there, in any sector."""
        space, found = self.space, dict[int, Tensor]()
        wanted = {n: reading for n, (reading, *_) in enumerate(self.terms) if reading.kind == "density"}
        lists = {n: tuple(i for i in x.components if i in space.continuous) for n, x in wanted.items()}
        for listed in sorted(set(lists.values())):
            for values in space.values:
                there = self._fellows(t, z, listed).index_copy(
                    1, space.index(space.discrete), values.expand(len(z), -1)
                )
                present = self.crowd.density(there, t, tuple(sorted([*listed, *space.discrete])))
                present, slopes = present * self.crowd.mass(t), self._read(t, there)[1]
                for number in (n for n in wanted if lists[n] == listed):
                    same = _alike(tuple(set(wanted[number].components) - set(listed)))(there, z)
                    found[number] = found.get(number, 0) + slopes[number] * present * same
        return found

    def _fellows(self, t: Tensor, z: Tensor, listed: tuple[int, ...]) -> Tensor:
        """z in the listed components, and in the rest that one of the others who is nearest in those."""
        space, others = self.space, self.others.z
        if len(listed) == len(space.continuous):
            return z
        rows, shares = self.crowd.locate(t)
        table = torch.where(shares[0] >= 0.5, rows[0], rows[-1]).clamp_max(len(others) - 1).expand(len(z))
        columns = space.index(list(listed))
        theirs = others.index_select(2, columns)
        gaps = (theirs[table] - z.index_select(1, columns)[:, None]) / theirs.std((0, 1))
        nearest = others[table, gaps.square().sum(2).argmin(1)]
        return nearest.index_copy(1, columns, z.index_select(1, columns))


def _alike(components: tuple[int, ...]) -> Callable[[Tensor, Tensor], Tensor]:
    """1 for two states with the same values of these discrete components, and else 0."""

    def kernel(x: Tensor, y: Tensor) -> Tensor:
        same = torch.ones_like((x - y)[..., 0])
        for component in components:
            same = same * (x[..., component].round() == y[..., component].round())
        return same

    return kernel


def _within(reading: Reading, z: Tensor) -> Tensor | float:
    inside: Tensor | float = 1.0
    for component, value in reading.conditions:
        inside = inside * (z[:, component].round() == value)
    return inside


def _has_rows_of_its_own(reading: Reading) -> bool:
    """Whether a kernel holds tensors with one entry for each row, such as t or the crowd's mean."""
    assert reading.z is not None
    try:
        reading.fn(reading.z[:1, None], reading.z[:1, None])
    except (InputError, RuntimeError, IndexError):
        return True
    return False
