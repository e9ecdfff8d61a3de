"""Traffic on a ring.

After Huang, Di, Du and Chen, "A game-theoretic framework for autonomous vehicles velocity control: bridging
microscopic differential games and macroscopic mean field games" (arXiv:1903.06053). The noise is this
project's.
"""

import math

import torch
from torch import Tensor

from lightning_mfg.problem.domain import Circle
from lightning_mfg.problem.errors import require_number
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.population import Population


class RingRoad(Game):
    """Drivers on a ring of length 1 choose a speed 0 ≤ u ≤ 1, and a jam dissolves.

    The state z is a car's position. f is the running cost, and there is no terminal cost. ρ is the density of
    cars, with 1 for a full road.

        dZ = u dt + σ dB
        f  = u² / 2 − u + u ρ(z)
        ρ  = ρ₀ + ρ₁ exp(−(z − 1/2)² / 2ℓ²)   at time 0

    Args:
        background: The density ρ₀ away from the jam, at the start.
        jam: The density ρ₁ that the jam adds at its centre.
        jam_width: The width ℓ of the jam. A wide jam wraps round the ring.
        volatility: The volatility σ of a car's position.
        horizon: The final time T.
    """

    def __init__(
        self,
        background: float = 0.05,
        jam: float = 0.9,
        jam_width: float = 0.1,
        volatility: float = 0.1,
        horizon: float = 3.0,
    ) -> None:
        super().__init__(
            state_dim=1,
            horizon=horizon,
            control_bounds=(0.0, 1.0),
            domain=Circle(1.0),
            state_names=["position"],
            control_names=["speed"],
        )
        self.background = require_number("background", background, above=0)
        self.jam_width = require_number("jam_width", jam_width, above=0)
        self.volatility = require_number("volatility", volatility, least=0)
        self.cars = background + require_number("jam", jam, least=0) * jam_width * math.sqrt(math.tau)

    def sample_initial(self, n: int) -> Tensor:
        free = torch.rand(n, 1) < self.background / self.cars
        return torch.where(free, torch.rand(n, 1), (0.5 + self.jam_width * torch.randn(n, 1)) % 1)

    def drift(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return u

    def diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> float:
        return self.volatility

    def running_cost(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        speed = u[:, 0]
        return speed * (0.5 * speed - 1 + self.cars * population.density(z))
