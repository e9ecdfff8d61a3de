"""The networks that checkpoints of format 1 hold. A run gets them only by going on from one.

Beside the layers and the ridges they have an isotropic path, and from 9 to 160 dimensions a sum of
one-dimensional functions along the game's principal axes, which are measured and orthogonal.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from lightning_mfg.method.networks.layers import TIME_FEATURES, Gauge, RidgeBody, time_features, zero_linear
from lightning_mfg.method.networks.scales import Scales, gradient_of
from lightning_mfg.method.ranks import Ranks
from lightning_mfg.method.settings import Settings
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd
from lightning_mfg.problem.precision import full_precision

# Below these the ridges are enough. Above them a d × d matrix costs too much.
DIMENSIONS = range(9, 161)
TERMS, _AXIS_DECAY = 10, 0.2
_POINTS, _STEP, _LEAST_SPREAD = 4, 0.05, 0.5
_LEAST_BEND, _MOST_ANISOTROPY = 0.1, 0.25


class _IsotropicBody(RidgeBody):
    """Above eight dimensions, time also gates x for a control, and |x|² for a value."""

    def __init__(self, dim: int, outputs: int, settings: Settings, quadratic: bool) -> None:
        rank = min(4 * dim + 4, 5 * settings.width // 2) if dim <= 200 else settings.width // 4
        super().__init__(dim, outputs, settings.width, settings.depth, quadratic, rank)
        echo = self.echo
        del self.echo  # It comes last in the files' optimizer states.
        self.gain = zero_linear(TIME_FEATURES, 1) if dim > 8 and (quadratic or outputs == dim) else None
        self.echo = echo

    def outputs(self, s: Tensor, x: Tensor, extent: Tensor, final: Tensor | None = None) -> Tensor:
        with full_precision(x.device):
            time = time_features(s)
        result = self(time, x, lambda weight: weight / extent, final)[0]
        if self.gain is None:
            return result
        with full_precision(x.device):
            term = torch.linalg.vecdot(x, x)[:, None] / x.shape[1] - 1 if self.mix is None else x
            return torch.addcmul(result, self.gain(time), term)

    @torch.no_grad()
    def restate_input(self, gauge: Gauge, back: Gauge, stretch: Tensor, shift: Tensor) -> None:
        super().restate_input(gauge, back, stretch, shift)
        if self.gain is not None:  # It can follow the stretch alone.
            self.gain.weight.mul_(stretch.log().mean().exp() ** (2 if self.mix is None else 1))

    @torch.no_grad()
    def restate_output(self, factor: Tensor, shift: Tensor | None = None) -> None:
        super().restate_output(factor, shift)
        if self.gain is not None:
            self.gain.weight.mul_(factor.log().mean().exp())


class _Shaped(nn.Module):
    body: _IsotropicBody
    axis_path: "AxisPath | None"

    def inner(self, s: Tensor, z: Tensor, scales: Scales, axes: Any, final: Tensor | None = None) -> Tensor:
        inner = self.body.outputs(s, scales.standard(z), scales.extent, final)
        return axes.add(inner, self.axis_path, s, z) if self.axis_path else inner

    def decays(self, scales: Scales) -> list[tuple[list[Tensor], Callable[[], Tensor | float]]]:
        """Across a thin crowd no loss holds a weight in place, and idle terms would fill with noise."""
        along_axes: list[Tensor] = list(self.axis_path.parameters()) if self.axis_path else []
        return [(self.body.wide_weights(), scales.anisotropy), (along_axes, lambda: _AXIS_DECAY)]

    def restate_output(self, factor: Tensor, shift: Tensor | None = None) -> None:
        self.body.restate_output(factor, shift)
        if self.axis_path:
            self.axis_path.restate_output(factor)


class ShapedValue(_Shaped):
    def __init__(self, game: Game, settings: Settings) -> None:
        super().__init__()
        self.horizon = game.horizon
        self.body = _IsotropicBody(game.state_dim, 1, settings, quadratic=True)
        self.layer_width = nn.Parameter(torch.zeros(1))
        self.axis_path = AxisPath(game.state_dim) if game.state_dim in DIMENSIONS else None

    def forward(self, t: Tensor, z: Tensor, terminal_cost: Tensor, scales: Scales, axes: Any) -> Tensor:
        s = t / self.horizon
        inner = self.inner(s, z, scales, axes, scales.final(terminal_cost))[:, 0]
        inner, weight = scales.terminal_centre + scales.value * inner, scales.fading(s, self.layer_width)
        return torch.lerp(inner, terminal_cost, weight) + scales.running_centre * (self.horizon - t[:, 0])


class ShapedControl(_Shaped):
    def __init__(self, game: Game, settings: Settings) -> None:
        super().__init__()
        self.horizon, sizes = game.horizon, (game.state_dim, game.control_dim)
        self.body = _IsotropicBody(*sizes, settings, quadratic=False)
        self.axis_path = AxisPath(*sizes) if game.state_dim in DIMENSIONS else None

    def forward(self, t: Tensor, z: Tensor, scales: Scales, axes: Any) -> Tensor:
        inner = self.inner(t / self.horizon, z, scales, axes)
        return torch.addcmul(scales.control_centre, scales.control, inner)


class Axes(nn.Module):
    """A state's coordinates along the eigenvectors of the game's curvature, in spreads of the crowd."""

    gate: Tensor  # 1 once the game is found to bend along many axes. In any other the paths only add noise.
    centre: Tensor
    directions: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.register_buffer("gate", torch.zeros(()))
        self.register_buffer("centre", torch.zeros(dim))
        self.register_buffer("directions", torch.eye(dim))

    def add(self, total: Tensor, path: "AxisPath", s: Tensor, z: Tensor) -> Tensor:
        """The total, (n, k), plus the path's part at the times s = t / T."""
        # A shut path is skipped where the gate can be read without a wait.
        if self.gate.is_cpu and not self.gate:
            return total
        return total + self.gate * path(s, self(z))

    def forward(self, z: Tensor) -> Tensor:
        with full_precision(z.device):
            return (z - self.centre) @ self.directions

    @torch.no_grad()
    def measure(
        self, game: PlacedGame, crowd: Crowd, t: Tensor, z: Tensor, scales: Scales, ranks: Ranks
    ) -> None:
        """From states z at times t."""
        # At a few points only: a mean over many is much the same on every axis, and does not tell them apart.
        rows = list(range(0, len(z), max(1, len(z) // _POINTS)))

        def curvatures(places: list[int]) -> Tensor:
            pairs = zip(rows, places, strict=True)
            found = torch.stack([_curvature(game, crowd, t[i], z[j], scales) for i, j in pairs])
            return found.nan_to_num(0, 0, 0)

        with full_precision(z.device):
            here, elsewhere = curvatures(rows), curvatures(rows[1:] + rows[:1])
            (curvature,) = ranks.mean([here.sum(0)])
            directions = torch.linalg.eigh(curvature + curvature.T).eigenvectors
            # Rank 0's, because nodes with other processors may choose other signs.
            (directions,) = ranks.mean([directions * (ranks.size if ranks.rank == 0 else 0)])
            changes = (directions * ((here - elsewhere) @ directions)).sum(1)
            # A change that most axes share is isotropic, and the networks have a path for that.
            changes = changes - changes.sort(1).values[:, z.shape[1] // 2, None]
            bends, variances = ranks.mean(
                [changes.abs().mean(0), (scales.standard(z) @ directions).square().mean(0)]
            )
        many = (bends * len(bends) > _LEAST_BEND).sum() >= DIMENSIONS.start
        self.gate.copy_(many & (scales.anisotropy() < _MOST_ANISOTROPY))
        self.centre.copy_(scales.state_centre)
        self.directions.copy_(directions / scales.state[:, None] / variances.sqrt().clamp_min(_LEAST_SPREAD))


@torch.enable_grad()
def _curvature(game: PlacedGame, crowd: Crowd, t: Tensor, z: Tensor, scales: Scales) -> Tensor:
    """The Hessian of g + T (f + p · b) at one point, where the price p is the slope of g + T f.

    It is a difference of gradients, because a game need not have second derivatives in torch.
    """
    steps = torch.diag(_STEP * scales.state)
    points = (z + torch.cat([steps, -steps])).requires_grad_()
    t, u = t.repeat(len(points), 1), scales.control_centre.repeat(len(points), 1)
    costs = game.terminal_cost(points, crowd) + game.horizon * game.running_cost(t, points, u, crowd)
    slopes = gradient_of(costs.sum(), points)
    moves = game.horizon * game.drift(t, points, u, crowd)
    ahead, behind = (slopes + gradient_of((moves * slopes.mean(0)).sum(), points)).chunk(2)
    return (ahead - behind) * (scales.state / scales.value / (2 * _STEP))


class AxisPath(nn.Module):
    """On each axis y, a Chebyshev series in y / r, where r = √(4 + y²), with coefficients that time sets.

    A control mixes the series, which level off far from the crowd. A value takes the mean of r times each.
    Both start at zero.
    """

    def __init__(self, dim: int, controls: int | None = None) -> None:
        super().__init__()
        self.series = nn.Parameter(torch.zeros(dim, TERMS * TIME_FEATURES))
        self.mix = None if controls is None else nn.Parameter(torch.zeros(controls, dim))

    def forward(self, s: Tensor, y: Tensor) -> Tensor:
        with full_precision(y.device):
            time, r = time_features(s), (4 + y * y).sqrt()
            twice = 2 * y / r
            terms = [r, y] if self.mix is None else [torch.ones_like(y), twice / 2]
            for _ in range(TERMS - 2):
                terms.append(twice * terms[-1] - terms[-2])
            pairs = zip(terms, self.series.chunk(TERMS, 1), strict=True)
            if self.mix is None:
                total = torch.stack([term @ weights for term, weights in pairs]).sum(0)
                return (total * time).sum(1, keepdim=True) / y.shape[1]
            series = twice  # From a series of zero the mix would get no gradient.
            for term, weights in pairs:
                series = torch.addcmul(series, term, time @ weights.T)
            return series @ (0.2 * self.mix.T)

    @torch.no_grad()
    def restate_output(self, factor: Tensor) -> None:
        (self.series if self.mix is None else self.mix).mul_(factor[:, None])
