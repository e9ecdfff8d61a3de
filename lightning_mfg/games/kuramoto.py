"""Oscillators that choose to synchronise.

After Carmona, Cormier and Soner, "Synchronization in a Kuramoto mean field game" (arXiv:2210.12912).
"""

import math

import torch
from torch import Tensor

from lightning_mfg.problem.domain import Circle
from lightning_mfg.problem.errors import require_number
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.population import Population


class Kuramoto(Game):
    """Each oscillator pays for steering its phase z, and for being out of step with the others.

    The phase lies on a circle of length 2π, and the control u is its rate of change. f is the running cost,
    in which Y is the phase of another oscillator. There is no terminal cost.

        dZ = u dt + σ dB
        f  = u² / 2 + κ E[1 − cos(z − Y)]

    Phases start with a density in proportion to 1 + cos(z) / 2. With no horizon the crowd gathers if
    κ > ρσ² + σ⁴ / 2, and every turn of an equilibrium round the circle is one too.

    Args:
        coupling: The weight κ of being out of step.
        volatility: The volatility σ of the phase.
        discount: The discount rate ρ.
        horizon: The final time T. By default there is none, and a steady state is found.
    """

    def __init__(
        self, coupling: float = 2.0, volatility: float = 1.0, discount: float = 0.5, horizon: float = math.inf
    ) -> None:
        super().__init__(
            state_dim=1,
            horizon=horizon,
            discount=discount,
            domain=Circle(math.tau),
            state_names=["phase"],
            control_names=["frequency"],
        )
        self.coupling = require_number("coupling", coupling)
        self.volatility = require_number("volatility", volatility, above=0)

    def sample_initial(self, n: int) -> Tensor:
        phase = math.tau * torch.rand(n, 1)
        opposite = torch.rand(n, 1) > 0.5 + phase.cos() / 4
        return (phase + math.pi * opposite) % math.tau

    def drift(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return u

    def diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> float:
        return self.volatility

    def running_cost(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        in_step = z.cos() * population.expect(torch.cos) + z.sin() * population.expect(torch.sin)
        return (0.5 * u**2 + self.coupling * (1 - in_step))[:, 0]
