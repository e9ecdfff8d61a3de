"""Aiyagari's economy with a productivity that all share, and that moves at random.

After Krusell and Smith, "Income and wealth heterogeneity in the macroeconomy", Journal of Political Economy
(1998), here in continuous time.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_mfg.games.aiyagari import Aiyagari
from lightning_mfg.problem.errors import require_number
from lightning_mfg.problem.population import Population


class KrusellSmith(Aiyagari):
    """The economy of `Aiyagari`, with a productivity A eˣ that all share and that moves at random.

    The state is wealth, an income level and x, and the control is consumption. x starts at 0, and its noise B
    is common to all. The interest rate r and the wage w follow x and the capital k for each unit of labour.

        dx = −κ x dt + σ₀ dB
        r  = α A eˣ k^(α − 1) − δ,   w = (1 − α) A eˣ k^α

    Args:
        volatility: The volatility σ₀ of x. At 0 this is the game `Aiyagari`.
        reversion: The rate κ at which x returns to 0.
        incomes: The labour that a household supplies at each income level.
        switching: The rate of jumps from each level to each other: one number, or a matrix with a row for
            each level that is left and 0 on its diagonal.
        risk_aversion: The households' relative risk aversion.
        discount: Their discount rate.
        productivity: The productivity A at x = 0.
        capital_share: The share α of capital in output, between 0 and 1.
        depreciation: The rate δ at which capital wears out.
        wealth: Wealth starts uniform from 0 to this.
        horizon: The final time T. By default there is none.
    """

    _shared_states = ("log productivity",)

    def __init__(
        self,
        volatility: float = 0.02,
        reversion: float = 0.25,
        incomes: Sequence[float] = (1.0, 2.0),
        switching: float | Sequence[Sequence[float]] = 1 / 3,
        risk_aversion: float = 2.0,
        discount: float = 0.05,
        productivity: float = 0.1,
        capital_share: float = 1 / 3,
        depreciation: float = 0.05,
        wealth: float = 1.0,
        horizon: float = math.inf,
    ) -> None:
        firm = productivity, capital_share, depreciation
        super().__init__(incomes, switching, risk_aversion, discount, *firm, wealth, horizon)
        self.volatility = require_number("volatility", volatility, least=0)
        self.reversion = require_number("reversion", reversion, above=0)

    def prices(self, capital: Tensor, shock: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """The interest rate r and the wage w, where mean wealth is `capital` and x is `shock`."""
        interest, wage = super().prices(capital)
        level = shock.exp() if isinstance(shock, Tensor) else math.exp(shock)
        return level * (interest + self.depreciation) - self.depreciation, level * wage

    def sample_initial(self, n: int) -> Tensor:
        return torch.nn.functional.pad(super().sample_initial(n), (0, 1))

    def drift(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        interest, wage = self.prices(population.mean[:, 0], z[:, 2])
        saving = wage * self.incomes[z[:, 1].long()] + interest * z[:, 0] - u[:, 0]
        return torch.stack([saving, torch.zeros_like(saving), -self.reversion * z[:, 2]], -1)

    def common_diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return torch.nn.functional.pad(torch.full_like(z[:, 2:], self.volatility), (2, 0))

    def jumps(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> tuple[Tensor, Tensor]:
        rates, targets = super().jumps(t, z[:, :2], u, population)
        return rates, torch.cat([targets, z[:, None, 2:].expand(-1, rates.shape[1], 1)], -1)
