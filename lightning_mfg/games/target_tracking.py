"""Target tracking with aversion to crowding (the paper's section 4.3)."""

import torch
from torch import Tensor

from lightning_mfg.games._common import circle, crowding, squared_norm
from lightning_mfg.problem.errors import require_count, require_number
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.population import Population


class TargetTracking(Game):
    """Agents chase a target round a circle, and keep apart.

    The state is a position, and the control u is its velocity. Agents start uniform on [−1, 1] of the first
    axis. f is the running cost, g the terminal cost, and Y the position of another agent. The target `z*` has
    the components sin(2πt + iπ/2).

        dZ = u dt + σ dB
        f  = c₁ |z − z*|² + c₂ |u|² + E exp(−c_F |z − Y|²)
        g  = c₄ |z − z*(T)|² / 2

    Args:
        dim: The dimension d of the state and of the control.
        tracking_cost: The weight c₁ of the squared distance from the target, on the way.
        control_cost: The weight c₂ of the squared speed.
        final_cost: The weight c₄ of the squared distance from the target at the end.
        sharpness: c_F, how fast the aversion to another agent falls with the distance from it.
        volatility: The volatility σ of each coordinate.
        horizon: The final time T.
    """

    def __init__(
        self,
        dim: int = 2,
        tracking_cost: float = 1.0,
        control_cost: float = 0.1,
        final_cost: float = 10.0,
        sharpness: float = 1.0,
        volatility: float = 0.5,
        horizon: float = 1.0,
    ) -> None:
        super().__init__(require_count("dim", dim), horizon=horizon)
        self.control_cost = require_number("control_cost", control_cost, above=0)
        self.tracking_cost, self.final_cost = tracking_cost, final_cost
        self.sharpness, self.volatility = sharpness, volatility
        self.goal = circle(torch.tensor([[self.horizon]]), dim)[0]

    def sample_initial(self, n: int) -> Tensor:
        return torch.cat([2 * torch.rand(n, 1) - 1, torch.zeros(n, self.state_dim - 1)], -1)

    def drift(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return u

    def diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> float:
        return self.volatility

    def running_cost(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        tracking = self.tracking_cost * squared_norm(z - circle(t, self.state_dim))
        return tracking + self.control_cost * squared_norm(u) + crowding(z, population, self.sharpness)

    def terminal_cost(self, z: Tensor, population: Population) -> Tensor:
        return 0.5 * self.final_cost * squared_norm(z - self.goal)

    def landmarks(self) -> dict[str, Tensor]:
        return {
            "target": circle(torch.linspace(0, self.horizon, 101)[:, None], self.state_dim),
            "goal": self.goal,
        }
