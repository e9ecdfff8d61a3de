"""A game's domain as tensors on a device: how to bring a state into it, and how far its walls are."""

import math
from itertools import accumulate
from operator import mul
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.problem.domain import WALLS, Circle, Discrete, Interval, Part


class Walls(NamedTuple):
    """W walls: the component that each bounds, its place there, and the sign of the way in."""

    columns: Tensor
    places: Tensor
    signs: Tensor

    def distances(self, z: Tensor) -> Tensor:
        """(…, W), and negative beyond a wall."""
        return (z.index_select(-1, self.columns) - self.places) * self.signs

    def inward(self, vectors: Tensor) -> Tensor:
        """The part of each vector (…, d) that leads away from each wall, (…, W)."""
        return vectors.index_select(-1, self.columns) * self.signs

    def pushed(self, z: Tensor, lengths: Tensor) -> Tensor:
        """z, moved away from each wall by `lengths`, (…, W)."""
        return z.index_add(-1, self.columns, lengths * self.signs)

    def onto(self, z: Tensor, which: Tensor) -> Tensor:
        """Each row of z, put on the wall with its number in `which`, (n,)."""
        return z.scatter(1, self.columns[which][:, None], self.places[which][:, None])


class Space:
    """A sector is one combination of the discrete components' values. A game that has none has one sector.

    Attributes:
        discrete, circles, lines, continuous: Lists of components. A line may have walls.
        low, high: The ends of each component, infinite on a circle.
        periods: Those of the circles, and 0 elsewhere.
        flows: 1 for a continuous component, and 0 for a discrete one.
        walls, reflecting, absorbing, constraining: All walls, and those of each kind; None if there are none.
        values: Each sector's discrete values, (sectors, len(discrete)).
    """

    def __init__(self, parts: tuple[Part, ...], dim: int, device: torch.device, dtype: torch.dtype) -> None:
        self.parts, self.dim, self.device, self.dtype = parts or (None,) * dim, dim, device, dtype
        self._indices: dict[tuple[int, ...], Tensor] = {}
        self.sizes = [part.k for part in parts if isinstance(part, Discrete)]
        self.discrete = [i for i, part in enumerate(parts) if isinstance(part, Discrete)]
        self.circles = [i for i, part in enumerate(parts) if isinstance(part, Circle)]
        self.continuous = [i for i, part in enumerate(self.parts) if not isinstance(part, Discrete)]
        self.lines = [i for i, part in enumerate(self.parts) if not isinstance(part, Discrete | Circle)]
        self.sectors = math.prod(self.sizes)
        self.low, self.high = self._floats([_ends(part) for part in self.parts]).T.contiguous()
        self.periods = self._floats([part.period if isinstance(part, Circle) else 0 for part in self.parts])
        self.flows = self._floats([not isinstance(part, Discrete) for part in self.parts])
        self.walls = self._walls(*WALLS)
        self.reflecting, self.absorbing, self.constraining = map(self._walls, WALLS)
        strides = [self.sectors // count for count in accumulate(self.sizes, mul)]
        by_component = dict(zip(self.discrete, strides, strict=True))
        self._strides = self._floats([by_component.get(i, 0) for i in range(dim)])
        digits = list(zip(strides, self.sizes, strict=True))
        self.values = self._floats([[s // step % k for step, k in digits] for s in range(self.sectors)])

    def inside(self, z: Tensor) -> Tensor:
        """Wrapped round the circles, and put on any wall that it has crossed."""
        z = z.clamp(self.low, self.high) if self.walls else z
        if not self.circles:
            return z
        turns = (z.detach() / self.periods).floor().nan_to_num(0, 0, 0)
        z = torch.addcmul(z, turns, self.periods, value=-1)
        # Rounding can leave a state just below 0, or at the period itself.
        return z - z.detach() * ((self.periods > 0) & ((z >= self.periods) | (z < 0)))

    def nearest(self, z: Tensor) -> Tensor:
        """The nearest state of the domain."""
        if self.discrete:
            z = torch.where(self.flows > 0, z, z.detach().round().clamp(self.low, self.high))
        return self.inside(z)

    def outside(self, z: Tensor, slack: float = 0.0) -> Tensor:
        """Which entries lie beyond a wall, or are no discrete value. `slack` is relative to their size."""
        beyond = (z - z.clamp(self.low, self.high)).abs() > slack * z.abs()
        return beyond | (((z - z.round()).abs() > slack) & (self.flows == 0))

    def sector(self, z: Tensor) -> Tensor:
        """The number of each state's sector. One that is not finite gets the first."""
        if not self.discrete:
            return z.new_zeros(z.shape[:-1], dtype=torch.long)
        return (z * self._strides).sum(-1).nan_to_num(0, 0, 0).long()

    def gap(self, z: Tensor, other: Tensor) -> Tensor:
        """z − other, by the shorter way round each circle."""
        gap = z - other
        if not self.circles:
            return gap
        return gap - (gap.detach() / self.periods).round().nan_to_num(0, 0, 0) * self.periods

    def index(self, columns: list[int]) -> Tensor:
        """Nobody may write to it."""
        if (key := tuple(columns)) not in self._indices:
            with torch.inference_mode(False):
                self._indices[key] = torch.tensor(columns, device=self.device, dtype=torch.long)
        return self._indices[key]

    def _floats(self, numbers: object) -> Tensor:
        return torch.tensor(numbers, device=self.device, dtype=self.dtype)

    def _walls(self, *kinds: str) -> Walls | None:
        intervals = [(i, part) for i, part in enumerate(self.parts) if isinstance(part, Interval)]
        found = [(i, *wall[:2]) for i, part in intervals for wall in part.walls if wall[2] in kinds]
        if not found:
            return None
        columns, places, signs = map(list, zip(*found, strict=True))
        return Walls(self.index(columns), self._floats(places), self._floats(signs))


def _ends(part: Part) -> tuple[float, float]:
    if isinstance(part, Discrete):
        return 0.0, part.k - 1.0
    return (part.low, part.high) if isinstance(part, Interval) else (-math.inf, math.inf)
