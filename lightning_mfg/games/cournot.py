"""Producers of an exhaustible resource.

After Chan and Sircar, "Bertrand and Cournot mean field games", Applied Mathematics and Optimization (2015).
The constants are this project's.
"""

import math

import torch
from torch import Tensor

from lightning_mfg.problem.domain import Interval
from lightning_mfg.problem.errors import require_number
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.population import Population


class Cournot(Game):
    """Each producer sells its reserves z at a rate 0 ≤ u ≤ 1, and leaves the market when they run out.

    The running cost f is minus the revenue. A producer's price falls with its own sales and with all sales Q:
    the share of producers that remain, times their mean rate. There is no terminal cost.

        dZ = −u dt + σ dB,   until Z = 0
        f  = −u (1 − u − ε Q)

    Args:
        rivalry: ε, how far the others' sales lower a producer's price. At 0 each is a monopolist.
        volatility: The volatility σ of the reserves.
        reserves: Reserves start as this times a Beta(2, 4) variable.
        discount: The discount rate ρ.
        horizon: The final time T.
    """

    def __init__(
        self,
        rivalry: float = 0.5,
        volatility: float = 0.2,
        reserves: float = 2.0,
        discount: float = 0.2,
        horizon: float = 5.0,
    ) -> None:
        super().__init__(
            state_dim=1,
            horizon=horizon,
            control_bounds=(0.0, 1.0),
            discount=discount,
            domain=Interval(0.0, math.inf, wall="absorb"),
            state_names=["reserves"],
            control_names=["production"],
        )
        self.rivalry = require_number("rivalry", rivalry, least=0)
        self.volatility = require_number("volatility", volatility, least=0)
        self.reserves = require_number("reserves", reserves, above=0)

    def sample_initial(self, n: int) -> Tensor:
        return self.reserves * torch.rand(n, 5).sort(-1).values[:, 1:2]  # The second of five is Beta(2, 4).

    def drift(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return -u

    def diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> float:
        return self.volatility

    def running_cost(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        sales = population.mass * population.control_mean[:, 0]
        return -u[:, 0] * (1 - u[:, 0] - self.rivalry * sales)
