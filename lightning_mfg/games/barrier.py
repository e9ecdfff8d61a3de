"""A walk round a barrier, with noise that depends on the state (the paper's section 4.4)."""

import math

import torch
from torch import Tensor

from lightning_mfg.games._common import crowding, squared_norm
from lightning_mfg.problem.errors import InputError, require_count, require_number
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.population import Population


class Barrier(Game):
    """Agents start from a standard Gaussian, and walk to a target while they avoid a point and each other.

    The state is a position, and the control u is its velocity. The noise depends on the position. f is the
    running cost, g is the terminal cost, and Y is the position of another agent.

        dZ = u dt + c₁ / √d · Σᵢ sin(i + Zᵢ) dB
        f  = c₀ / (1 + c₂ |z − barrier|²) + c₃ |u|² + E exp(−c_F |z − Y|²)
        g  = c₄ |z − target|² / 2

    Args:
        dim: The dimension d of the state and of the control.
        height: The running cost c₀ at the centre of the barrier.
        volatility: The size c₁ of the noise.
        steepness: c₂, how fast the barrier's cost falls with the distance from it.
        control_cost: The weight c₃ of the squared speed.
        final_cost: The weight c₄ of the squared distance from the target at the end.
        sharpness: c_F, how fast the aversion to another agent falls with the distance from it.
        barrier: The centre of the barrier has this value in every coordinate.
        target: The point to end at, as d numbers. The paper gives none; the default is (1, 0, …, 0).
        horizon: The final time T.
    """

    def __init__(
        self,
        dim: int = 2,
        height: float = 5.0,
        volatility: float = 0.1,
        steepness: float = 1.0,
        control_cost: float = 0.1,
        final_cost: float = 1.0,
        sharpness: float = 1.0,
        barrier: float = 0.5,
        target: list[float] | None = None,
        horizon: float = 1.0,
    ) -> None:
        super().__init__(require_count("dim", dim), horizon=horizon)
        self.control_cost = require_number("control_cost", control_cost, above=0)
        self.height, self.volatility, self.steepness = height, volatility, steepness
        self.final_cost, self.sharpness = final_cost, sharpness
        self.barrier = torch.full((dim,), float(barrier))
        self.target = torch.tensor(
            [1.0] + [0.0] * (dim - 1) if target is None else [float(x) for x in target]
        )
        if len(self.target) != dim:
            raise InputError(f"target is {target!r}: give {dim} numbers, one per dimension.")

    def sample_initial(self, n: int) -> Tensor:
        return torch.randn(n, self.state_dim)

    def drift(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return u

    def diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        waves = torch.sin(torch.arange(1, self.state_dim + 1) + z).sum(-1, keepdim=True)
        return self.volatility / math.sqrt(self.state_dim) * waves

    def running_cost(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        obstacle = self.height / (1 + self.steepness * squared_norm(z - self.barrier))
        return obstacle + self.control_cost * squared_norm(u) + crowding(z, population, self.sharpness)

    def terminal_cost(self, z: Tensor, population: Population) -> Tensor:
        return 0.5 * self.final_cost * squared_norm(z - self.target)

    def landmarks(self) -> dict[str, Tensor]:
        return {"target": self.target, "barrier": self.barrier}
