"""A linear model of a sweep, from the sweeps so far, and the steps that it suggests."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_MEMORY = 40
_DURATIONS = torch.logspace(6, -12, 73, dtype=torch.float64)  # Of a step, in sweeps; the longest first.


class _Pair(NamedTuple):
    tables: tuple[Tensor, Tensor]  # A move of the crowd x, of length 1, and the answer of Φ(x) − x to it.
    measures: Tensor  # The same two as rows, in the gauge.
    sensitivity: float


class Secants:
    """Moves of the crowd x that agents face, and the answer of Φ(x) − x to each.

    Args:
        gauge: A linear map that takes a change of the crowd to shares of the box.
    """

    def __init__(self, gauge: Callable[[Tensor], Tensor]) -> None:
        self.gauge = gauge
        self.pairs: list[_Pair] = []
        self._gram = torch.zeros(0, 0, dtype=torch.float64)  # Of the moves and the answers, by turns.

    @property
    def sensitivity(self) -> float:
        """The most that v(0, ·) has changed for each unit of a move, or of its answer if that is larger."""
        return max((pair.sensitivity for pair in self.pairs), default=0.0)

    def measure(self, change: Tensor) -> Tensor:
        """A change of the crowd as a vector, whose length is a share of the box."""
        shares = self.gauge(change).flatten()
        return shares / len(shares) ** 0.5

    def add(self, faced: Tensor, made: Tensor, value: float) -> float:
        """Note the changes of x, of Φ(x) and of the value. Gives the answer's length over the move's."""
        shares = torch.stack([self.gauge(faced), self.gauge(made - faced)])
        if not (size := shares[0].norm()) > 0:
            return 0.0
        scale, measures = shares[0].numel() ** 0.5 / size, shares.flatten(1) / size
        sensitivity = value / max(worst(each) for each in shares)
        self._keep(_MEMORY)
        self._gram = self._with(measures)
        self.pairs.append(_Pair((scale * faced, scale * (made - faced)), measures, sensitivity))
        return float(measures[1].norm())

    def forget_most(self) -> None:
        self._keep(int(0.3 * len(self.pairs)))

    def step(
        self, change: Tensor, radius: float, damping: float, forward: bool
    ) -> tuple[Tensor, Tensor, float]:
        """The longest implicit step within `radius`, from a crowd that a sweep moves by `change`.

        What the model cannot account for takes a plain damped step. With no limit on the duration, this is
        Anderson's method.

        Args:
            forward: The step must not go against `change`, as one does that heads for an equilibrium from
                which any crowd would move away.

        Returns:
            The step, the measure of Φ(x) − x that is expected after it, and the size of its plain part.
        """
        residual = self.measure(change)
        gram = self._with(residual[None])
        # A vector is now a combination of the moves, the answers and `change`, with one for each duration.
        own = torch.eye(len(gram), dtype=gram.dtype)
        moves, answers = own[:-1:2], own[1::2]
        columns = moves / _DURATIONS[:, None, None] - answers
        systems = columns @ gram @ columns.mT
        systems += torch.diag_embed(1e-10 * systems.diagonal(0, 1, 2) + 1e-100)
        shares = torch.linalg.solve(systems, columns @ gram[-1])
        left = own[-1] - (shares[:, None] @ columns)[:, 0]
        plain = _DURATIONS.clamp_max(damping)[:, None] * left
        steps = shares @ moves + plain
        lengths = ((steps @ gram) * steps).sum(1).abs().sqrt()
        backwards = steps @ gram[-1] < -0.7 * lengths * residual.norm()
        fits = (lengths <= radius) & ~(backwards & forward)
        best = int(fits.int().argmax()) if fits.any() else -1
        rows = [*(row for pair in self.pairs for row in pair.measures), residual]
        return (
            _combined(steps[best], [*(table for pair in self.pairs for table in pair.tables), change]),
            _combined(own[-1] + shares[best] @ answers - plain[best], rows),
            float((left[best] @ gram @ left[best]).abs().sqrt()),
        )

    def move(self, shares: Tensor) -> Tensor:
        return _combined(shares, [pair.tables[0] for pair in self.pairs])

    def shares_of(self, vector: Tensor) -> Tensor:
        """The combination of the moves that is nearest to a measured change."""
        return self._inverse(0) @ self._products(vector[None])[::2, 0]

    def left_of(self, vector: Tensor) -> float:
        """The share of a measured change that no combination of the answers accounts for."""
        products = self._products(vector[None])[1::2, 0] / vector.norm()
        return float((1 - products @ self._inverse(1) @ products).abs().sqrt())

    def unexplored(self) -> Tensor:
        """The part of the last answer that is no combination of the moves."""
        return self.pairs[-1].tables[1] - self.move(self.shares_of(self.pairs[-1].measures[1]))

    def modes(self) -> tuple[Tensor, Tensor]:
        """The rates at which modes grow under damped sweeps, and each mode as a column of shares of moves."""
        return torch.linalg.eig(self._inverse(0) @ self._gram[::2, 1::2])

    def _inverse(self, kind: int) -> Tensor:
        return torch.linalg.pinv(self._gram[kind::2, kind::2], hermitian=True)

    def _products(self, vectors: Tensor) -> Tensor:
        return torch.cat([vectors.new_zeros(0, len(vectors)), *(x.measures @ vectors.T for x in self.pairs)])

    def _with(self, vectors: Tensor) -> Tensor:
        """The Gram matrix with more rows and columns."""
        products = self._products(vectors)
        return torch.cat([torch.cat([self._gram, products], 1), torch.cat([products, vectors @ vectors.T]).T])

    def _keep(self, count: int) -> None:
        first = max(len(self.pairs) - count, 0)
        self.pairs, self._gram = self.pairs[first:], self._gram[2 * first :, 2 * first :]


def worst(shares: Tensor) -> float:
    """The size of a change in the gauge, at the time and in the sector where it is largest."""
    return float(shares.abs().mean(-1).max())


def _combined(shares: Tensor, tables: list[Tensor]) -> Tensor:
    total = torch.zeros_like(tables[0])
    for share, table in zip(shares.tolist(), tables, strict=True):
        total.add_(table, alpha=share)
    return total
