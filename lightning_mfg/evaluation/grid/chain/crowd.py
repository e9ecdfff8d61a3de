"""A crowd as weights on the states of the chain."""

import copy

import torch
from torch import Tensor

from lightning_mfg.evaluation.grid.chain.lattice import Lattice, bracket
from lightning_mfg.problem.population import Kernel, Statistic

_PAIRS_AT_ONCE = 2**19
_THINNEST = 1e-12  # The least density, against that of a crowd that fills the box evenly.


class ChainCrowd:
    """A `DetailedCrowd`.

    Args:
        weights: The share of all agents in each state, (times, sectors, nodes).
        efforts: The sum of weight × control over each sector, (times, sectors, m).
    """

    def __init__(self, lattice: Lattice, weights: Tensor, efforts: Tensor, asked: set[str]) -> None:
        self.lattice, self.efforts, self.asked = lattice, efforts, asked
        self.weights = weights + 1e-100  # So that a view with nobody in it still has averages.
        self.horizon = float(lattice.times[-1])
        self._sums: list[tuple[Tensor, Tensor, Tensor]] = []  # Kernels' marks, the times, and the means.

    def given(self, component: int, value: int) -> "ChainCrowd":
        space, view = self.lattice.space, copy.copy(self)
        chosen = (space.values[:, space.discrete.index(component)] == value)[:, None]
        view.weights = self.weights * chosen + 1e-200
        view.efforts, view._sums = self.efforts * chosen, []
        return view

    def mass(self, t: Tensor) -> Tensor:
        return self.lattice.at(self.weights.sum((1, 2)), t)

    def mean(self, t: Tensor) -> Tensor:
        return self.expect(lambda z: z, t)

    def control_mean(self, t: Tensor) -> Tensor:
        return self.lattice.at(self.efforts.sum(1) / self.weights.sum((1, 2))[:, None], t)

    def expect(self, fn: Statistic, t: Tensor) -> Tensor:
        return self.lattice.at(
            torch.tensordot(self._shares.flatten(1), fn(self.lattice.states).detach(), 1), t
        )

    def pairwise(self, fn: Kernel, z: Tensor, t: Tensor) -> Tensor:
        """A game makes a new closure in every call, so a kernel is known by its values on a few pairs."""
        states, shares = self.lattice.states, self._shares.flatten(1)
        own = torch.arange(len(z))[:, None]
        mark = fn(z[:, None], states[(own * torch.tensor([1, 1, -1, 37]) + torch.arange(4)) % len(states)])
        mark = mark.nan_to_num()
        for known, times, total in self._sums:
            if not mark.requires_grad and torch.equal(known, mark) and torch.equal(times, t):
                return total
        total, count = z.new_zeros(()), _PAIRS_AT_ONCE // len(z) + 1
        for others, part in zip(states.split(count), shares.split(count, 1), strict=True):
            # A kernel may be singular where two agents meet, which on a grid they do.
            values = fn(z[:, None], others[None]).nan_to_num(0, 0, 0)
            total = total + torch.einsum("nk...,nk->n...", values, self.lattice.at(part, t))
        self._sums = [*self._sums[-3:], (mark.detach(), t, total.detach())]
        return total

    def density(self, z: Tensor, t: Tensor, components: tuple[int, ...]) -> Tensor:
        lattice = self.lattice
        listed, table = lattice.axis in components, self._marginal(components)
        table = table / lattice.widths if listed else table
        least = _THINNEST / float(lattice.widths.sum()) if listed else _THINNEST
        whole = table.expand(len(table), *lattice.space.sizes, len(lattice.x)).reshape(lattice.shape)
        return lattice.read(whole, t, z) + least

    def quantile(self, q: Tensor, t: Tensor, component: int) -> Tensor:
        lattice, shares = self.lattice, self._marginal((component,)).flatten(1)
        count, (before, after, late) = shares.shape[1], bracket(lattice.times, t[:, 0])
        # Lifted by twice the number of its time, all the distribution functions make one rising list.
        below = (shares.cumsum(1) + 2 * torch.arange(len(shares))[:, None]).flatten()

        def level(k: Tensor) -> Tensor:
            wanted = q.clamp(1e-9, 1 - 1e-9) + 2 * k
            index = torch.searchsorted(below, wanted)
            if component != lattice.axis:
                return (index % count).to(q)
            beyond = ((below[index] - wanted) / shares.flatten()[index]).clamp(0, 1)
            return lattice.edges[index % count + 1] - beyond * lattice.widths[index % count]

        return torch.lerp(level(before), level(after), late if component == lattice.axis else late.round())

    @property
    def _shares(self) -> Tensor:
        return self.weights / self.weights.sum((1, 2), keepdim=True)

    def _marginal(self, components: tuple[int, ...]) -> Tensor:
        """The shares, with an axis for each discrete component and for the nodes: summed if not listed."""
        lattice = self.lattice
        table = self._shares.view(-1, *lattice.space.sizes, len(lattice.x))
        for place, component in enumerate([*lattice.space.discrete, lattice.axis], 1):
            table = table if component in components else table.sum(place, keepdim=True)
        return table
