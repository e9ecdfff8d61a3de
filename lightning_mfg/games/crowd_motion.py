"""Crowd motion round obstacles, with congestion.

Moving costs more where the crowd is dense, with the density seen through a kernel: the non-local congestion
of Achdou and Laurière, "Mean field type control with congestion", played here as a game. The obstacles and
the constants are this project's own.
"""

import torch
from torch import Tensor

from lightning_mfg.games._common import crowding, squared_norm
from lightning_mfg.problem.errors import InputError, require_number
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.population import Population


class CrowdMotion(Game):
    """Pedestrians cross a square from (−1.5, 0) to a door at (1.5, 0), between and round two pillars.

    The state is a position, and the control u is its velocity. f is the running cost and g the terminal cost.
    ρ is how crowded it is at z, from 0 to 1, where Y is the position of another pedestrian.

        dZ = u dt + σ dB
        f  = c (1 + γ ρ) |u|² + H Σₖ exp(−|z − oₖ|² / 2r²),   ρ = E exp(−|z − Y|² / 2ℓ²)
        g  = A |z − door|²

    Args:
        congestion: γ, how much more it costs to move in a crowd.
        reach: The distance ℓ at which others are felt.
        control_cost: The weight c of the squared speed, where nobody else is near.
        height: The running cost H at the centre of a pillar. A pillar is a cost, and not a wall.
        radius: The radius r of a pillar.
        obstacles: The pillars' centres oₖ, each `[x, y]`. The default is (0, 0.6) and (0, −0.6).
        final_cost: The weight A of the squared distance from the door at the end.
        volatility: The volatility σ of each coordinate.
        spread: The standard deviation of the Gaussian start.
        horizon: The final time T.
    """

    def __init__(
        self,
        congestion: float = 4.0,
        reach: float = 0.4,
        control_cost: float = 0.1,
        height: float = 3.0,
        radius: float = 0.3,
        obstacles: list[list[float]] | None = None,
        final_cost: float = 1.0,
        volatility: float = 0.4,
        spread: float = 0.3,
        horizon: float = 1.0,
    ) -> None:
        super().__init__(
            state_dim=2,
            horizon=horizon,
            state_names=["x", "y"],
            control_names=["velocity in x", "velocity in y"],
        )
        self.control_cost = require_number("control_cost", control_cost, above=0)
        self.congestion = require_number("congestion", congestion, least=0)
        self.reach = require_number("reach", reach, above=0)
        self.radius = require_number("radius", radius, above=0)
        self.height, self.final_cost, self.volatility, self.spread = height, final_cost, volatility, spread
        centres = [[0.0, 0.6], [0.0, -0.6]] if obstacles is None else obstacles
        if not all(hasattr(centre, "__len__") and len(centre) == 2 for centre in centres):
            raise InputError(f"obstacles is {obstacles!r}: give a list of centres, each [x, y].")
        self.obstacles = torch.tensor([[float(x) for x in centre] for centre in centres]).reshape(-1, 2)
        self.door = torch.tensor([1.5, 0.0])

    def sample_initial(self, n: int) -> Tensor:
        return self.spread * torch.randn(n, 2) - self.door

    def drift(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return u

    def diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> float:
        return self.volatility

    def running_cost(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        density = crowding(z, population, 0.5 / self.reach**2)
        pillars = torch.exp(-0.5 * squared_norm(z[:, None] - self.obstacles) / self.radius**2).sum(-1)
        return self.control_cost * (1 + self.congestion * density) * squared_norm(u) + self.height * pillars

    def terminal_cost(self, z: Tensor, population: Population) -> Tensor:
        return self.final_cost * squared_norm(z - self.door)

    def landmarks(self) -> dict[str, Tensor]:
        return {"door": self.door} | {f"obstacle {k}": centre for k, centre in enumerate(self.obstacles, 1)}
