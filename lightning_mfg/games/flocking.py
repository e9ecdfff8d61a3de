"""Cucker–Smale flocking as a game.

After Carmona and Lacker, "A probabilistic weak formulation of mean field games and applications". As in
Santambrogio and Shim, "A Cucker-Smale inspired deterministic mean field game with velocity interactions"
(hal-02939190), each meeting is charged for its difference in velocity, so sampled partners add no bias.
"""

import torch
from torch import Tensor

from lightning_mfg.games._common import squared_norm
from lightning_mfg.problem.errors import require_count, require_number
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.population import Population


class Flocking(Game):
    """Birds accelerate to match the velocity of those near them. The state is position x, then velocity v.

    The control u is the acceleration. f is the running cost, in which X′ and V′ are the position and the
    velocity of another bird. There is no terminal cost.

        dX = V dt,   dV = u dt + σ dB
        f  = c |u|² + λ E |v − V′|² / (1 + |x − X′|²)^β

    Args:
        dim: The dimension of space; the state has twice as many components.
        alignment: The weight λ of the difference from the others' velocities.
        decay: β, how fast a bird's influence falls with distance.
        control_cost: The weight c of the squared acceleration.
        volatility: The volatility σ of the velocity.
        speed: Two flocks start at x₁ = ∓1, and fly at each other at this speed.
        spread: The standard deviation of each flock's positions and velocities at the start.
        horizon: The final time T.
    """

    def __init__(
        self,
        dim: int = 1,
        alignment: float = 1.0,
        decay: float = 0.5,
        control_cost: float = 0.5,
        volatility: float = 0.3,
        speed: float = 1.0,
        spread: float = 0.3,
        horizon: float = 1.0,
    ) -> None:
        axes = [""] if require_count("dim", dim) == 1 else [f" {i + 1}" for i in range(dim)]
        super().__init__(
            state_dim=2 * dim,
            control_dim=dim,
            noise_dim=dim,
            horizon=horizon,
            state_names=[name + axis for name in ("position", "velocity") for axis in axes],
            control_names=["acceleration" + axis for axis in axes],
        )
        self.control_cost = require_number("control_cost", control_cost, above=0)
        self.dim, self.alignment, self.decay, self.spread = dim, alignment, decay, spread
        self.sigma = volatility * torch.eye(2 * dim)[:, dim:]
        self.centre = torch.zeros(2 * dim)
        self.centre[0], self.centre[dim] = -1.0, speed

    def sample_initial(self, n: int) -> Tensor:
        side = 2 * torch.randint(2, (n, 1)) - 1
        return side * self.centre + self.spread * torch.randn(n, self.state_dim)

    def drift(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return torch.cat([z[:, self.dim :], u], -1)

    def diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return self.sigma.expand(len(z), -1, -1)

    def running_cost(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        def misalignment(own: Tensor, other: Tensor) -> Tensor:
            distance, velocity = (own - other).chunk(2, -1)
            return squared_norm(velocity) * (1 + squared_norm(distance)) ** -self.decay

        return self.control_cost * squared_norm(u) + self.alignment * population.pairwise(misalignment, z)

    def terminal_cost(self, z: Tensor, population: Population) -> Tensor:
        return torch.zeros(len(z))
