"""The local paths: sums of terms that each see one axis of the state, or two that act on each other.

They carry a weight or a nonlinearity for each of many coordinates, which narrow layers cannot, at a cost that
is linear in their number. The frame says which axes and which pairs.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from lightning_mfg.method.networks.frame import NEIGHBOURS, Frame, Layout
from lightning_mfg.method.networks.layers import TIME_FEATURES

WAVES, PAIR_WAVES = 9, 4
# The terms overlap, so a fit needs large coefficients. These let the optimizer's steps reach them.
_VALUE_GAIN, _CONTROL_GAIN = 1.5, 4.0
_MIDDLE = 1.3  # a, in spreads. A series spends half of its resolution within this of the centre.
_WIDEST = 8.0  # A control's series grows as 1 + y² / 4 up to here, so that no outlier can explode.


def _waves(y: Tensor, count: int) -> Tensor:
    """Chebyshev's polynomials 0 to count − 1 in y / √(a² + y²): (n, count, d) from (n, d)."""
    orders = torch.arange(count, device=y.device, dtype=y.dtype)[:, None]
    return torch.cos(orders * (math.pi / 2 - torch.atan(y / _MIDDLE))[:, None])


def _caution(layout: Layout) -> float:
    """The many terms of a series make much noise, which a nonlinear game that needs steering cannot bear."""
    return 0.05 if layout.steered and layout.bent else 1.0


class _LocalPath(nn.Module):
    """Each term has a coefficient for each unit and time feature. All start at zero."""

    def __init__(self, units: int) -> None:
        super().__init__()

        def zeros(terms: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(units, terms * TIME_FEATURES))

        # One matrix holds all the terms that overlap, so that the optimizer can tell them apart.
        self.straight, self.bent = zeros(2 + NEIGHBOURS), zeros(1 + WAVES)
        self.bent_pairs = nn.ParameterList(zeros(2 * PAIR_WAVES) for _ in range(NEIGHBOURS))

    def used(self, layout: Layout) -> list[nn.Parameter]:
        """The weights of the terms that this layout has."""
        if layout.focused:
            return []
        return [self.bent, *self.bent_pairs[: layout.neighbours]] if layout.series else [self.straight]


class LocalValue(_LocalPath):
    """In a linear-quadratic game: y, y², and y y′ for each neighbour y′.

    In any other: y, and a series in y that grows as y²; and y′ times a series in y, and y y′ times another.
    """

    def forward(self, time: Tensor, y: Tensor, frame: Frame) -> Tensor:
        layout = frame.layout
        others = [y.index_select(1, row) for row in frame.neighbours[: layout.neighbours]]
        if layout.series:
            waves = _waves(y, WAVES)
            sizes = 2 / torch.arange(WAVES, device=y.device, dtype=y.dtype).clamp_min(2)[:, None]
            parts: list[tuple[Tensor, Tensor, Tensor | float]] = [
                ((1 + y * y / 4)[:, None] * waves, self.bent[:, TIME_FEATURES:], sizes)
            ]
            parts.append((y[:, None], self.bent[:, :TIME_FEATURES], 1))
            for other, weights in zip(others, self.bent_pairs, strict=False):
                terms = other[:, None] * waves[:, :PAIR_WAVES]
                parts.append((torch.cat([terms, terms * y[:, None] / 2], 1), weights, 0.1))
        else:
            terms = torch.stack([y, (y * y - 1) / 2, *(y * other / 2 for other in others)], 1)
            parts = [(terms, self.straight[:, : terms.shape[1] * TIME_FEATURES], 1)]
        total = sum(
            terms.flatten(1)
            @ (weights.unflatten(1, (-1, TIME_FEATURES)).permute(2, 1, 0) * (size * frame.shares))
            .flatten(1)
            .T
            for terms, weights, size in parts
        )
        return frame.slope * (total * time).sum(1) * (_VALUE_GAIN * _caution(layout))


class LocalControl(_LocalPath):
    """Terms like the slopes of the value's, on the axis y that a control moves and on its neighbours.

    Where the controls move many axes, the terms are summed for each axis, and the frame's `mix` turns that
    slope into the controls.
    """

    def forward(self, time: Tensor, y: Tensor, frame: Frame, factors_of_y: Tensor | None) -> Tensor:
        """`factors_of_y` is added to the coefficients of y, which otherwise depend on time alone."""
        layout = frame.layout
        rows = frame.neighbours[: layout.neighbours]
        direct = layout.mixed or layout.in_order
        own = y if direct else y.index_select(1, frame.anchors)
        others = [y.index_select(1, row if direct else row[frame.anchors]) for row in rows]

        def coefficients(weights: Tensor, first: int, count: int) -> Tensor:
            table = weights[: own.shape[1]].unflatten(1, (-1, TIME_FEATURES))[:, first : first + count]
            return (time @ table.permute(2, 1, 0).flatten(1)).unflatten(1, (count, -1))

        def series(weights: Tensor, first: int, terms: Tensor) -> Tensor:
            return (coefficients(weights, first, terms.shape[1]) * terms).sum(1)

        if layout.series:
            constant, factor = coefficients(self.bent, 0, 2).unbind(1)
            growth = (1 + own * own / 4).clamp_max(_WIDEST)
            total = series(self.bent, 2, _waves(own, WAVES - 1)) * growth + constant + factor * own
            for other, weights in zip(others, self.bent_pairs, strict=False):
                waves = _waves(other, PAIR_WAVES)
                total = (
                    total + (other * series(weights, 0, waves) + own * series(weights, PAIR_WAVES, waves)) / 4
                )
        else:
            constant, *factors = coefficients(self.straight, 0, 2 + len(others)).unbind(1)
            total = constant
            for factor, term in zip(factors, [own, *others], strict=True):
                total = torch.addcmul(total, factor, term)
        if factors_of_y is not None:
            total = torch.addcmul(total, factors_of_y[:, : own.shape[1]], own)
        total = total * (frame.shares if direct else frame.shares[frame.anchors]).clamp_max(1)
        gain = _CONTROL_GAIN * _caution(layout)
        return gain * frame.control * (linear(total, frame.mix.T) if layout.mixed else total)
