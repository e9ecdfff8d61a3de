"""The states of the chain: the same nodes along the continuous component in every sector, at each time."""

import math

import torch
from torch import Tensor

from lightning_mfg.problem.domain import Interval
from lightning_mfg.problem.placed import PlacedGame


class Lattice:
    """A table on it has the shape (times, sectors, nodes, …). With no continuous component there is one node.

    Walls are nodes, and an end of `box` that is no wall reflects. With no horizon there is one time.

    Attributes:
        x, edges, widths: The nodes, and the cells round them.
        states: (sectors · nodes, d). `t` and `z` are the game's arguments for all states at all times.
        gaps, slopes, bends: Each (2, nodes), towards the lower and the upper neighbour: the distance, and the
            weight of the change of value in the first and in the second derivative.
        exits, barred: Which nodes lie on a wall that absorbs, and on one that constrains.
        outward: On a wall that constrains, the sign of a drift through it. Elsewhere it is 0.
    """

    def __init__(self, game: PlacedGame, box: tuple[float, float], cells: int, steps: int) -> None:
        self.space = space = game.space
        self.cells, self.steps = cells, steps
        self.box, self.axis = box, next(iter(space.continuous), None)
        part = None if self.axis is None else space.parts[self.axis]
        walls = {sign: kind for _, sign, kind in part.walls} if isinstance(part, Interval) else {}
        self.closed = bool(space.circles) or self.axis is None
        if self.closed:
            self.edges = torch.linspace(*box, 2 if self.axis is None else cells + 1, dtype=game.dtype)
            self.x = (self.edges[1:] + self.edges[:-1]) / 2
        else:
            shares = _graded(_even(cells), walls.get(1) == "constrain", walls.get(-1) == "constrain")
            self.x = box[0] * (1 - shares) + box[1] * shares
            self.edges = torch.cat([self.x[:1], (self.x[1:] + self.x[:-1]) / 2, self.x[-1:]])
        self.widths, count = self.edges.diff(), len(self.x)
        self.exits, self.barred = torch.zeros(2, count, dtype=torch.bool)
        self.outward = torch.zeros_like(self.x)
        for sign, kind in walls.items():
            end = min(sign, 0)
            self.exits[end], self.barred[end] = kind == "absorb", kind == "constrain"
            self.outward[end] = -sign * (kind == "constrain")
        self._set_differences()
        # Steps are shorter at both ends, where the initial law and the terminal cost make layers.
        even = _even(steps)
        spaced = game.horizon * (even - 0.8 * (math.tau * even).sin() / math.tau)
        self.times = even[:1] if game.options.stationary else spaced
        self.shape = (len(self.times), space.sectors, count)
        states = self.x.new_zeros(space.sectors, count, space.dim)
        states[..., space.discrete] = space.values[:, None]
        states[..., space.continuous] = self.x[:, None]
        self.states = states.flatten(0, 1)
        self.t = self.times.repeat_interleave(len(self.states))[:, None]
        self.z = self.states.repeat(len(self.times), 1)

    def _set_differences(self) -> None:
        own, signs = torch.arange(len(self.x)), self.x.new_tensor([[-1], [1]])
        beside = torch.stack([own - 1, own + 1])
        self.neighbours = beside % len(own) if self.closed else beside.clamp(0, len(own) - 1)
        there = (self.neighbours != own).to(self.x)
        gaps = self.widths.expand(2, -1) if self.closed else (self.x[self.neighbours] - self.x).abs()
        self.gaps = torch.where(gaps > 0, gaps, gaps.flip(0))
        self.bends = there / (self.gaps * self.widths)
        self.slopes = signs * self.bends * self.gaps.flip(0) / 2

    def derivatives(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """The first and the second, along the nodes."""
        changes = table[..., self.neighbours] - table[..., None, :]
        return (changes * self.slopes).sum(-2), (changes * self.bends).sum(-2)

    def locate(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For states (…, d): the numbers of the two lattice states round each, and the upper one's share."""
        first, count = self.space.sector(self.space.nearest(z)) * len(self.x), len(self.x)
        x = z[..., self.axis or 0]
        if not self.closed:
            lower, upper, share = bracket(self.x, x)
            return first + lower, first + upper, share
        place = (x - self.x[0]) / self.widths[0]
        lower = place.detach().floor().long()
        return first + lower % count, first + (lower + 1) % count, place - lower

    def read(self, table: Tensor, t: Tensor, z: Tensor) -> Tensor:
        """A table at times (n, 1) or (1, 1) and states (n, d), linearly. Past the box it is constant."""
        flat, (lower, upper, share) = table.flatten(1, 2), self.locate(z)
        before, after, late = bracket(self.times, t[:, 0])
        ends = [_blend(flat[k, lower], flat[k, upper], share) for k in (before, after)]
        return _blend(ends[0], ends[1], late)

    def at(self, table: Tensor, t: Tensor) -> Tensor:
        """A table with one row for each time, at times (n, 1)."""
        before, after, late = bracket(self.times, t[:, 0])
        return _blend(table[before], table[after], late)

    def deposit(self, z: Tensor, masses: Tensor) -> Tensor:
        """Masses at any states, as weights (sectors, nodes) with the same mean."""
        lower, upper, share = self.locate(z)
        parts = torch.cat([masses * (1 - share), masses * share])
        return torch.bincount(torch.cat([lower, upper]), parts, len(self.states)).view(self.shape[1:])

    def taken_from(self, other: "Lattice", weights: Tensor) -> Tensor:
        """Weights on the nodes of another lattice, spread evenly over their cells and gathered into these."""
        lower, upper, share = bracket(other.edges, self.edges)
        below = torch.nn.functional.pad(weights.cumsum(2), (1, 0))
        moved = torch.lerp(below[..., lower], below[..., upper], share)
        moved[..., 0], moved[..., -1] = 0, below[..., -1]
        return moved.diff()

    def widened(self, game: PlacedGame, outward: Tensor) -> "Lattice":
        """These nodes, and a quarter as many again past each end at which `outward` is −1 or 1, not 0."""
        more, box = self.cells // 4, self.x.new_tensor(self.box)
        growth = (1 + more / self.cells) ** (2 if self.barred.any() else 1) - 1
        low, high = (box + growth * outward * box.diff()).tolist()
        return Lattice(game, (low, high), self.cells + more * int(outward.abs().sum()), self.steps)


def bracket(knots: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The numbers of the knots below and above each x, and how far it is from the one to the other."""
    upper = torch.searchsorted(knots, x.detach().contiguous(), right=True).clamp(max=len(knots) - 1)
    lower = (upper - 1).clamp(min=0)
    gap = knots[upper] - knots[lower]
    return lower, upper, ((x - knots[lower]) / torch.where(gap > 0, gap, math.inf)).clamp(0, 1)


def _blend(first: Tensor, second: Tensor, share: Tensor) -> Tensor:
    return torch.lerp(first, second, share.view(-1, *[1] * (first.ndim - 1)))


def _even(cells: int) -> Tensor:
    return torch.linspace(0, 1, cells + 1, dtype=torch.float64)


def _graded(even: Tensor, low: bool, high: bool) -> Tensor:
    """Nodes gather at a wall that constrains, since the control has a square root's shape there."""
    if low and high:
        return (1 - (math.pi * even).cos()) / 2
    return even**2 if low else 1 - (1 - even) ** 2 if high else even
