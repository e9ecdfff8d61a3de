"""A game with common noise, as one whose Brownian motions are the common ones and then an agent's own."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd, Population


class Diffusions(NamedTuple):
    common: Tensor | float
    own: Tensor | float


class JointGame(PlacedGame):
    """Whoever draws the noise must give the rows of one scenario the same first `common_dim` columns."""

    def __init__(self, game: PlacedGame) -> None:
        vars(self).update(vars(game))
        self.common_dim, self.own_dim = game.options.common_noise_dim, max(game.original.noise_dim, 1)
        self.noise_dim = self.common_dim + self.own_dim

    def population(self, crowd: Crowd, t: Tensor, rows: int) -> Population:
        """A crowd of several scenarios tells them apart by the rows' places, so each row has a time."""
        return super().population(crowd, t.expand(rows, 1), rows)

    def diffusion(self, t: Tensor, z: Tensor, u: Tensor, crowd: Crowd) -> Any:
        return Diffusions(self.common_diffusion(t, z, u, crowd), super().diffusion(t, z, u, crowd))

    def variances(self, sigma: Any, z: Tensor) -> Tensor:
        if not isinstance(sigma, Diffusions):
            return super().variances(sigma, z)
        return super().variances(sigma.common, z) + super().variances(sigma.own, z)

    def shock(self, sigma: Any, noise: Tensor) -> Tensor:
        common, own = noise.split([self.common_dim, self.own_dim], -1)
        return self.common_shock(sigma.common, common) + self.own_shock(sigma.own, own)

    def own_shock(self, sigma: Tensor | float, noise: Tensor) -> Tensor:
        return super().shock(sigma, noise)

    def effects(self, sigma: Any, z: Tensor) -> Tensor:
        parts = zip(sigma, (self.common_dim, self.own_dim), strict=True)
        return torch.cat([self._effects(each, z, count) for each, count in parts], 1)
