"""A game's slopes and curvature near one point.

They are differences of gradients, because a game need not have second derivatives in torch.
"""

import copy

import torch
from torch import Tensor

from lightning_mfg.method.networks.scales import Scales, gradient_of
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd

STEP = 0.02  # Of a difference, in spreads.
_ROWS_AT_ONCE = 64


class Site:
    """The game near one point (t, z, u), with states and controls in their scales."""

    def __init__(
        self, game: PlacedGame, crowd: Crowd, scales: Scales, t: Tensor, z: Tensor, u: Tensor
    ) -> None:
        self.game, self.crowd, self.scales = game, crowd, scales
        self.t, self.z, self.u = t[None], z[None], u[None]
        self.noise = game.randn(1, game.noise_dim)
        self.price = torch.zeros_like(self.z)
        self.price = self.slopes(self.price)[0]

    def moved(self, z: Tensor) -> "Site":
        other = copy.copy(self)
        other.z = z[None]
        return other

    def moves(self, x: Tensor, a: Tensor) -> Tensor:
        """How far the drift and the noise would take the state over the horizon."""
        game, point = self.game, self.point(x, a)
        shock = game.shock(game.diffusion(*point), self.noise.expand(len(x), -1))
        return (game.horizon * game.drift(*point) + game.horizon**0.5 * shock) / self.scales.state

    def slopes(self, x: Tensor, a: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The slopes in the state and in the control of g + T (f + p · b), where p is that of g + T f."""
        game, parts = self.game, []
        a = self.rest(x) if a is None else a
        for rows in zip(x.split(_ROWS_AT_ONCE), a.split(_ROWS_AT_ONCE), strict=True):
            with torch.enable_grad():
                leaf = torch.cat(rows, 1).requires_grad_()
                point = self.point(*leaf.split([game.state_dim, game.control_dim], 1))
                rate = game.running_cost(*point) + (
                    game.drift(*point) * (self.price / self.scales.state)
                ).sum(1)
                total = game.terminal_cost(point[1], self.crowd) + game.horizon * rate
                parts.append(gradient_of(total.sum(), leaf).nan_to_num(0, 0, 0))
        state, control = torch.cat(parts).split([game.state_dim, game.control_dim], 1)
        return state, control

    def curvature(self, x: Tensor) -> Tensor:
        """The Hessian in the state, times each row."""
        return (self.slopes(STEP * x)[0] - self.slopes(-STEP * x)[0]) / (2 * STEP)

    def flow(self, x: Tensor) -> Tensor:
        """The Jacobian of the moves in the state, times each row."""
        ahead, behind = (self.moves(side * x, self.rest(x)) for side in (STEP, -STEP))
        return ((ahead - behind) / (2 * STEP)).nan_to_num(0, 0, 0)

    def effect(self, x: Tensor) -> Tensor:
        """How much each control moves the state along each row."""
        parts = []
        for rows in x.split(_ROWS_AT_ONCE):
            with torch.enable_grad():
                a = self.rest(rows).requires_grad_()
                parts.append(gradient_of((self.moves(torch.zeros_like(rows), a) * rows).sum(), a))
        return torch.cat(parts).nan_to_num(0, 0, 0)

    def rest(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x), self.game.control_dim)

    def point(self, x: Tensor, a: Tensor) -> tuple[Tensor, Tensor, Tensor, Crowd]:
        return self.t, self.z + self.scales.state * x, self.u + self.scales.control * a, self.crowd
