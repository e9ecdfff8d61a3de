"""What the networks of a game with common noise see of a crowd: its means, and features that they learn."""

import math
from functools import partial
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_mfg.method.course import FEW_DIMENSIONS
from lightning_mfg.method.networks.pieces import in_pieces
from lightning_mfg.method.networks.scales import Scales, towards
from lightning_mfg.method.ranks import Ranks
from lightning_mfg.problem.space import Space

_MOST_DIRECTIONS = 16
_WAVES = ((1, 4), (3, 2), (math.inf, 1))  # Up to so many directions, so many waves along each.
_SPACING = 0.8  # Of the waves, in radians per scale.
_NARROW, _MOST_ZOOM = 0.5, 6.0  # A crowd whose spread is below the first, in scales, is zoomed to that.
_LEAST_SPREAD = 0.1  # An entry that hardly varies from one crowd to the next is not blown up beyond this.


class Seen(NamedTuple):
    """The summaries of some crowds, (S, size), and the number of each row's crowd, (n,)."""

    summaries: Tensor
    rows: Tensor


class Summary(nn.Module):
    """Averages over a crowd. First come its `mean_count` means, and then a dictionary of its shapes.

    The means are those of each line, of a point on each circle and of each discrete value's mark, and the
    mass if agents leave. The shapes are squares and waves of the same coordinates, less their means.

    Attributes:
        shared: 1 for an aggregate state. Each agent's own state holds it, so the summary leaves it out.
        zoom: Above 1 where each crowd is narrow beside all together, as under a strong common noise. The
            networks see an agent's distance from the mean so much larger, and train so much nearer to it.
        owners: The component of each mean.
    """

    shared: Tensor
    zoom: Tensor
    centre: Tensor
    spread: Tensor
    directions: Tensor
    owners: Tensor
    lines: Tensor
    circles: Tensor
    marked: Tensor
    marks: Tensor
    turns: Tensor
    rates: Tensor

    def __init__(self, space: Space) -> None:
        super().__init__()
        marks = [(i, k) for i, size in zip(space.discrete, space.sizes, strict=True) for k in range(1, size)]
        marked, self.leaves = [mark[0] for mark in marks], space.absorbing is not None
        owners = space.lines + 2 * space.circles + marked
        columns = {"lines": space.lines, "circles": space.circles, "marked": marked}
        for name, numbers in (columns | {"owners": owners + [0] * self.leaves}).items():
            self.register_buffer(name, torch.tensor(numbers, dtype=torch.long), persistent=False)
        self.register_buffer("directions", _directions(len(owners)))
        count = self.directions.shape[1]
        waves = next(waves for most, waves in _WAVES if count <= most)
        fixed = {
            "marks": [mark[1] for mark in marks],
            "turns": [2 * math.pi / float(space.periods[i]) for i in space.circles],
            "rates": [_SPACING * k for k in range(1, waves + 1)],
        }
        for name, floats in fixed.items():
            self.register_buffer(name, torch.tensor(floats, dtype=torch.float64), persistent=False)
        self.many, self.mean_count = len(owners) > FEW_DIMENSIONS, len(self.owners)
        self.size = self.mean_count + count * (1 + 2 * waves) + len(owners) * self.many
        self.register_buffer("shared", torch.zeros(space.dim))
        self.register_buffer("zoom", torch.ones(space.dim))
        self.register_buffer("centre", torch.zeros(self.size))
        self.register_buffer("spread", torch.ones(self.size))

    def coordinates(self, z: Tensor, scales: Scales) -> Tensor:
        """Of each state, in numbers near 1."""
        parts = [scales.standard(z).index_select(-1, self.lines)]
        if len(self.circles):
            angles = z.index_select(-1, self.circles) * self.turns
            parts += [angles.cos(), angles.sin()]
        if len(self.marked):
            parts.append(2 * (z.index_select(-1, self.marked) == self.marks).to(z.dtype))
        x = torch.cat(parts, -1)
        return x * (1 - self.shared[self.owners[: x.shape[-1]]])

    def averages(self, z: Tensor, weights: Tensor, scales: Scales) -> Tensor:
        """(S, size), for S crowds: states (S, N, d), and weights (S, N) that add up to the mass."""
        return in_pieces(partial(self._averages, scales), z.shape[1] * self.size, z, weights)

    def _averages(self, scales: Scales, z: Tensor, weights: Tensor) -> Tensor:
        mass, x = weights.sum(1, keepdim=True), self.coordinates(z, scales)
        shares = (weights / mass)[:, None]
        means = shares @ x
        along = (x := x - means) @ self.directions
        angles = (along[..., None] * self.rates).flatten(2)
        shapes = [along.square() / 2, angles.sin(), angles.cos(), *[x.square() / 2] * self.many]
        return torch.cat([means[:, 0], *[mass] * self.leaves, *((shares @ y)[:, 0] for y in shapes)], 1)

    def forward(self, z: Tensor, weights: Tensor, scales: Scales) -> Tensor:
        return (self.averages(z, weights, scales) - self.centre) / self.spread

    def zoomed(self, features: Tensor, means: Tensor) -> Tensor:
        """A chart's features, for rows whose crowds have these standardised means."""
        count = len(self.lines)
        x, rest = features.tensor_split([count], 1)
        gaps = x - torch.addcmul(self.centre[:count], means[:, :count], self.spread[:count])
        return torch.cat([torch.addcmul(x, gaps, self.zoom[self.lines] - 1), rest], 1)

    def follow(self, z: Tensor, weights: Tensor, scales: Scales, ranks: Ranks, rate: float) -> None:
        """Move that share of the way to the centres and spreads of these crowds."""
        found = self.averages(z, weights, scales).nan_to_num(0, 0, 0)
        x, shares = scales.standard(z), (weights / weights.sum(1, keepdim=True))[:, None]
        within = (shares @ (x - shares @ x).square()).nan_to_num(0, 0, 0).mean((0, 1))
        centre, square, within = ranks.mean([found.mean(0), found.square().mean(0), within])
        free = torch.zeros_like(within).index_fill(0, self.lines, 1) * (1 - self.shared)
        self.zoom.copy_(
            towards(self.zoom, (free * _NARROW / within.sqrt()).nan_to_num(1).clamp(1, _MOST_ZOOM), rate)
        )
        self.centre.lerp_(centre, rate)
        self.spread.copy_(towards(self.spread, (square - centre**2).clamp_min(_LEAST_SPREAD**2).sqrt(), rate))


class Sight(nn.Module):
    """One network's view of a summary: the means, and so many learnt mixtures of the dictionary."""

    def __init__(self, summary: Summary, features: int) -> None:
        super().__init__()
        self.mean_count, self.size = summary.mean_count, summary.mean_count + features
        shapes = summary.size - summary.mean_count
        self.mixtures = nn.Parameter(torch.randn(features, shapes)) if features else None
        self.mixture_size = 1 / shapes if summary.many else max(shapes, 1) ** -0.5

    def forward(self, seen: Seen | None, z: Tensor) -> Tensor:
        """(n, size). With nothing `seen`, that of the average crowd."""
        if seen is None:
            return z.new_zeros(len(z), self.size)
        means, shapes = seen.summaries.tensor_split([self.mean_count], 1)
        if self.mixtures is not None:
            means = torch.cat([means, shapes @ self.mixtures.T * self.mixture_size], 1)
        return means.index_select(0, seen.rows)


def _directions(count: int) -> Tensor:
    """Unit columns: the axes and the diagonals between them, or where those are too many, random ones."""
    axes = torch.eye(count) if count <= FEW_DIMENSIONS else torch.zeros(count, 0)
    if count * (count + 1) <= 2 * _MOST_DIRECTIONS:
        others = [(axes[i] + axes[j])[:, None] for i, j in combinations(range(count), 2)]
    else:
        others = [torch.ones(count, 1), torch.randn(count, _MOST_DIRECTIONS - axes.shape[1] - 1)]
    return nn.functional.normalize(torch.cat([axes, *others], 1), dim=0)
