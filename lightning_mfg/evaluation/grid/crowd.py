"""A crowd as weights on the nodes of a grid."""

import torch
from torch import Tensor

from lightning_mfg.evaluation.grid.spline import Grid
from lightning_mfg.problem.population import Kernel, Statistic

_PAIRS_AT_ONCE = 2**19
_MOST_TABLES, _MOST_ENTRIES = 4, 2**28
_THINNED_POINTS = 21


class KernelTables:
    """The values of a game's kernels on all pairs of nodes, which are worth computing only once.

    A game makes a new closure in every call, so a kernel is recognised by its values on a few pairs a node.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.tables: list[tuple[Tensor, Tensor]] = []  # Each (nodes, n · j), and the least of each column.
        self._marks: list[Tensor] = []
        # Every node is a partner, near and far, so that a change anywhere in the box shows.
        own = torch.arange(len(grid.nodes))
        self._witnesses = grid.nodes[
            torch.stack([own, own.roll(1), own.flip(0), torch.randperm(len(own))], 1)
        ]

    def find(self, fn: Kernel, z: Tensor) -> tuple[int | None, torch.Size]:
        """The kernel's table, or None where it changes with time or the control; and its result's shape."""
        mark = fn(z[:, None], self._witnesses).nan_to_num()
        shape = mark[:, 0].shape
        if mark.requires_grad:
            return None, shape
        for index, known in enumerate(self._marks):
            if torch.equal(known, mark):
                return index, shape
        nodes = self.grid.nodes
        entries = sum(table.numel() for table, _ in self.tables) + len(nodes) * shape.numel()
        if len(self.tables) == _MOST_TABLES or entries > _MOST_ENTRIES:
            return None, shape
        # Single precision halves the time of each later use. The sum of many terms does not feel it.
        table, size = (
            torch.empty(len(nodes), shape.numel(), dtype=torch.float32),
            _PAIRS_AT_ONCE // len(z) // 8,
        )
        for rows, others in zip(table.split(size + 1), nodes.split(size + 1), strict=True):
            rows.copy_(fn(z[:, None], others[None]).transpose(0, 1).flatten(1))
        # A kernel may be singular where two agents meet, which on a grid they do.
        table.view(len(nodes), len(z), -1).diagonal().nan_to_num_(0, 0, 0)
        # Numbers too small for single precision would make every product with them slow.
        table.masked_fill_(table.abs() < 1e-12 * table.abs().max(), 0)
        self._marks.append(mark)
        self.tables.append((table, table.amin(0).double()))
        return len(self.tables) - 1, shape


class GridCrowd:
    """A `Crowd` from `weights` (grid times, nodes) and `control_means` (grid times, m) at `times`."""

    def __init__(self, kernels: KernelTables, times: Tensor, weights: Tensor, control_means: Tensor) -> None:
        self.kernels, self.grid, self.times, self.horizon = kernels, kernels.grid, times, float(times[-1])
        self.weights, self.control_means = weights, control_means
        self.asked: set[str] = set()
        self._sums: dict[int, Tensor] = {}  # Each kernel's mean at all grid times, from one matrix product.
        self._stale = torch.zeros(len(times), dtype=torch.bool)

    def update(self, time_index: int, weights: Tensor, control_mean: Tensor) -> None:
        self.weights[time_index], self.control_means[time_index] = weights, control_mean
        self._stale[time_index] = True

    def mean(self, t: Tensor) -> Tensor:
        return self._at(self.weights, t) @ self.grid.nodes

    def control_mean(self, t: Tensor) -> Tensor:
        return self._at(self.control_means, t)

    def expect(self, fn: Statistic, t: Tensor) -> Tensor:
        values = fn(self.grid.nodes).detach()
        # Negative weights must not take a mean out of its range: the game may take its root or logarithm.
        return torch.tensordot(self._at(self.weights, t), values, 1).clamp(values.amin(0), values.amax(0))

    def pairwise(self, fn: Kernel, z: Tensor, t: Tensor) -> Tensor:
        index, shape = self.kernels.find(fn, z)
        if index is None or (t != t[0]).any():
            return self._thinned_sum(fn, z, self._at(self.weights, t))
        table, least = self.kernels.tables[index]
        if self._stale.any():
            total = (_single(self._at(self.weights, t)) @ table).double()
        else:
            if index not in self._sums:
                self._sums[index] = (_single(self.weights) @ table).double()
            total = self._at(self._sums[index], t)
        return total[0].maximum(least).view(shape)

    def _thinned_sum(self, fn: Kernel, z: Tensor, weights: Tensor) -> Tensor:
        """The sum pair by pair. In two dimensions a coarser grid round the crowd makes that affordable."""
        size = weights.abs().amax(0)
        kept = size > 1e-6 * size.max()
        others, weights = self.grid.nodes[kept], weights[:, kept]
        if len(weights) == 1 and len(others) > _THINNED_POINTS**2 and self.grid.dim == 2:
            coarse = Grid(others.amin(0), others.amax(0), _THINNED_POINTS)
            others, weights = coarse.nodes, coarse.deposit(others, weights[0])[None]
        total, count = z.new_zeros(()), _PAIRS_AT_ONCE // len(z) + 1
        for part, shares in zip(others.split(count), weights.split(count, 1), strict=True):
            values = fn(z[:, None], part[None])
            total = total + (values * shares.reshape(*shares.shape, *[1] * (values.ndim - 2))).sum(1)
        return total

    def _at(self, table: Tensor, t: Tensor) -> Tensor:
        return between(self.times, table, t[:1, 0] if (t == t[0]).all() else t[:, 0])


def between(times: Tensor, table: Tensor, t: Tensor) -> Tensor:
    """A table with one row for each of `times`, interpolated linearly at times t, (k,)."""
    time_index = (torch.searchsorted(times, t.contiguous(), right=True) - 1).clamp(0, len(times) - 2)
    share = ((t - times[time_index]) / (times[time_index + 1] - times[time_index])).clamp(0, 1)
    return torch.lerp(table[time_index], table[time_index + 1], share.view(-1, *[1] * (table.ndim - 1)))


def _single(weights: Tensor) -> Tensor:
    return weights.masked_fill(weights.abs() < 1e-12, 0).float()
