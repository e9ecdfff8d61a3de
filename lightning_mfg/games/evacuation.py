"""A crowd leaves a room.

Moving costs more where the crowd is dense, after Lachapelle and Wolfram, "On a mean field game approach
modeling congestion and aversion in pedestrian crowds", Transportation Research Part B (2011). The room, the
form of the costs and the constants are this project's.
"""

import torch
from torch import Tensor

from lightning_mfg.games._common import squared_norm
from lightning_mfg.problem.domain import Interval
from lightning_mfg.problem.errors import InputError, require_number
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.population import Population


class Evacuation(Game):
    """People leave the unit square by its side x = 1, which is free only at a door. The other sides reflect.

    The state is a position z = (x, y), and the control u is its velocity. f is the running cost, e the cost
    of leaving at y, and g the terminal cost. ρ is the density of those who remain, times their share. At the
    start x / 0.6 and y are independent Beta(2, 2) variables.

        dZ = u dt + σ dB,   until x = 1
        f  = (1 + γ ρ(z)) |u|² / 2 + c
        e  = H (1 − exp(−(y − y₀)² / 2ℓ²))
        g  = e(y) + A (1 − x)

    Args:
        congestion: γ, how much more it costs to move where the crowd is dense.
        urgency: The cost c of each unit of time in the room.
        door: The place y₀ of the door's centre, from 0 to 1.
        door_width: The width ℓ of the door.
        wall_cost: The cost H of leaving far from the door.
        final_cost: The weight A of the distance from the side x = 1, for those who remain at the end.
        volatility: The volatility σ of each coordinate.
        horizon: The final time T.
    """

    def __init__(
        self,
        congestion: float = 0.5,
        urgency: float = 1.0,
        door: float = 0.7,
        door_width: float = 0.15,
        wall_cost: float = 0.6,
        final_cost: float = 1.5,
        volatility: float = 0.4,
        horizon: float = 1.0,
    ) -> None:
        super().__init__(
            state_dim=2,
            horizon=horizon,
            domain=[Interval(0.0, 1.0, wall=("reflect", "absorb")), Interval(0.0, 1.0)],
            state_names=["x", "y"],
            control_names=["velocity in x", "velocity in y"],
        )
        self.congestion = require_number("congestion", congestion, least=0)
        self.urgency = require_number("urgency", urgency, least=0)
        self.door = require_number("door", door, least=0)
        if door > 1:
            raise InputError(f"door is {door!r}: set it to a place on the wall, from 0 to 1.")
        self.door_width = require_number("door_width", door_width, above=0)
        self.wall_cost = require_number("wall_cost", wall_cost, least=0)
        self.final_cost = require_number("final_cost", final_cost, least=0)
        self.volatility = require_number("volatility", volatility, above=0)

    def sample_initial(self, n: int) -> Tensor:
        x, y = torch.rand(2, n, 3).sort(-1).values[..., 1]  # The second of three is Beta(2, 2).
        return torch.stack([0.6 * x, y], -1)

    def drift(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return u

    def diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> float:
        return self.volatility

    def running_cost(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        people = population.mass * population.density(z)
        return 0.5 * (1 + self.congestion * people) * squared_norm(u) + self.urgency

    def exit_cost(self, t: Tensor, z: Tensor, population: Population) -> Tensor:
        return self._off_the_door(z)

    def terminal_cost(self, z: Tensor, population: Population) -> Tensor:
        return self._off_the_door(z) + self.final_cost * (1 - z[:, 0])

    def landmarks(self) -> dict[str, Tensor]:
        return {"door": torch.tensor([1.0, self.door])}

    def _off_the_door(self, z: Tensor) -> Tensor:
        return self.wall_cost * (1 - torch.exp(-0.5 * ((z[:, 1] - self.door) / self.door_width) ** 2))
