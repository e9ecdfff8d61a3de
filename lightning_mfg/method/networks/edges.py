"""Jumps in a game's costs, which no gradient shows: how they are found, and how the networks see them.

The noise smooths a jump in the terminal cost over a width σ√(T − t). Layers cannot learn a step that sharpens
without end, so they are given the distance from the jump in units of that width.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from lightning_mfg.method.networks.scales import gradient_of

EDGES, FEATURES = 8, 5
_HALVINGS = 13
_BLIND_STEPS, _LONGEST_BLIND = 4, 0.05
_LEAST_JUMP = 0.02  # Of the function's own variation over the points.
_LEAST_WIDTH = 0.1  # In spreads of the crowd, a whole horizon before T: where there is little noise.
_SHARPEST = 3e-5  # The share of the horizon at which the width stops falling.


def find_jumps(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """Points (k, d) at which a function jumps between consecutive points of x, and by how much.

    Each segment is halved again and again, keeping the half whose rise the slopes at its ends explain least.
    """

    def read(y: Tensor) -> Tensor:
        with torch.enable_grad():
            y = y.detach().requires_grad_()
            values = function(y)
            slopes = (gradient_of(values.sum(), y) * along).sum(1)
        return torch.stack([values.detach(), slopes])

    def unexplained(first: Tensor, second: Tensor, length: float) -> Tensor:
        return (second[0] - first[0] - length * (first[1] + second[1]) / 2).abs().nan_to_num(0, 0, 0)

    start, along, length = x, x.roll(1, 0) - x, 1.0
    low, high = read(start), read(start + along)
    finite = low[0][low[0].isfinite()]
    least = _LEAST_JUMP * (finite - finite.mean()).abs().mean() / x.shape[1] ** 0.5
    history = []
    for _ in range(_HALVINGS):
        length /= 2
        middle = read(start + length * along)
        first, second = unexplained(low, middle, length), unexplained(middle, high, length)
        later = second > first
        start = start + later[:, None] * length * along
        low, high = torch.where(later, middle, low), torch.where(later, high, middle)
        history.append(first.maximum(second))
    # At a kink or a pole what is unexplained goes on changing with the length. At a jump it stays.
    least_late, most_late = torch.stack(history[-5:]).aminmax(dim=0)
    steady = least_late > 0.8 * most_late
    rounding = 30 * torch.finfo(x.dtype).eps * low[0].abs()
    jumps = steady & (history[-1] > least + rounding)
    return (start + length / 2 * along)[jumps], history[-1][jumps]


class Edges(nn.Module):
    """Planes that touch the terminal cost's jumps, in the frame's coordinates. One that is not used is 0."""

    normals: Tensor
    offsets: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.register_buffer("normals", torch.zeros(EDGES, dim))
        self.register_buffer("offsets", torch.zeros(EDGES))

    def forward(self, s: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Steps and bumps at the planes, each (n, EDGES × FEATURES), and the widths' common factor (n, 1)."""
        width = ((1 - s).clamp_min(0) + _SHARPEST).sqrt()
        distance = (x @ self.normals.T - self.offsets) / width
        shifts = torch.linspace(-1.6, 1.6, FEATURES, device=x.device, dtype=x.dtype)
        near = torch.tanh(distance[..., None] * 0.8 + shifts)
        used = self.normals.any(1)[:, None]
        return (near * used).flatten(1), ((1 - near * near) * used).flatten(1), width

    def clearance(self, s: Tensor, x: Tensor, step: float) -> Tensor:
        """From 0 on an edge at T, where the residual has no bound, to 1 far from there. Shape (n,).

        It is 0 wherever the edge is too sharp for the residual's `step`, a share of the horizon. The bias of
        those rows would reach all times, which share the steps' shape.
        """
        distances = (x @ self.normals.T - self.offsets).square() + ~self.normals.any(1)
        away = (1 - s[:, 0]).clamp_min(0) + distances.amin(1) / 3
        return (3 * away).clamp_max(1) * (away / min(_BLIND_STEPS * step, _LONGEST_BLIND) - 1).clamp(0, 1)

    @torch.no_grad()
    def measure(self, cost: Callable[[Tensor], Tensor], points: Tensor, shocks: Tensor) -> None:
        """From points on the cost's jumps, and draws (k, d) of the noise over a whole horizon."""
        for k in range(EDGES):
            if not len(points):
                break
            normal = _normal(cost, points[0])
            width = (shocks @ normal).square().mean().sqrt().clamp_min(_LEAST_WIDTH)
            self.normals[k], self.offsets[k] = normal / width, points[0] @ normal / width
            # The next plane is at the point that those so far miss most.
            misses = (points @ self.normals[: k + 1].T - self.offsets[: k + 1]).abs().amin(1)
            points = points[misses.argsort(descending=True)][: int((misses > 0.05).sum())]


def _normal(cost: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
    """The unit normal of the jump's surface: across it lie all the points that are found on it nearby."""
    cloud = point + 0.1 * torch.randn(min(4 * len(point) + 32, 512), len(point)).to(point)
    found = find_jumps(cost, cloud)[0]
    if len(found) <= len(point):  # Too few to span the surface. Where the cost rises will do.
        values = cost(cloud).nan_to_num(0, 0, 0)
        return nn.functional.normalize((values - values.mean()) @ (cloud - point), dim=0)
    return torch.linalg.svd(found - point, full_matrices=False).Vh[-1]
