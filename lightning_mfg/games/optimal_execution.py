"""Optimal execution with price impact.

After Cardaliaguet and Lehalle, "Mean field game of controls and an application to trade crowding",
Mathematics and Financial Economics, arXiv:1610.09904.
"""

from typing import Any

import torch
from torch import Tensor

from lightning_mfg.games._common import integrate, sample_path
from lightning_mfg.problem.arguments import as_states, as_times, is_one_time
from lightning_mfg.problem.errors import require_number
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.population import Population


class OptimalExecution(Game):
    """Traders unwind an inventory z at the rate u. Their mean rate ū moves the price of what each holds.

    A negative u sells. f is the running cost and g the terminal cost. The exact solution is known.

        dZ = u dt + σ dB
        f  = κ u² + φ z² − α ū z
        g  = A z²

    Args:
        permanent_impact: α, the price's drift per unit of the crowd's rate.
        temporary_impact: κ, what a trader pays for their own speed.
        risk_aversion: The weight φ of the squared inventory, for the risk of holding it.
        final_cost: The weight A of the squared inventory that is left at the end.
        volatility: The volatility σ of the inventory, which stands for orders from clients.
        inventory: The mean of the Gaussian starting inventory.
        spread: The standard deviation of the starting inventory.
        horizon: The final time T.
    """

    def __init__(
        self,
        permanent_impact: float = 2.0,
        temporary_impact: float = 0.5,
        risk_aversion: float = 0.25,
        final_cost: float = 2.0,
        volatility: float = 0.1,
        inventory: float = 1.0,
        spread: float = 0.3,
        horizon: float = 1.0,
    ) -> None:
        super().__init__(1, horizon=horizon, state_names=["inventory"], control_names=["trading rate"])
        self.temporary_impact = require_number("temporary_impact", temporary_impact, above=0)
        self.permanent_impact, self.risk_aversion, self.final_cost = (
            permanent_impact,
            risk_aversion,
            final_cost,
        )
        self.volatility, self.inventory, self.spread = volatility, inventory, spread

    def sample_initial(self, n: int) -> Tensor:
        return self.inventory + self.spread * torch.randn(n, 1)

    def drift(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return u

    def diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> float:
        return self.volatility

    def running_cost(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        price_drift = self.permanent_impact * population.control_mean
        return (self.temporary_impact * u**2 + self.risk_aversion * z**2 - price_drift * z).sum(-1)

    def terminal_cost(self, z: Tensor, population: Population) -> Tensor:
        return self.final_cost * z.square().sum(-1)

    def reference(self) -> "OptimalExecutionReference":
        return OptimalExecutionReference(self)


class OptimalExecutionReference:
    """v = a z² + P m z + γ and u = −(2 a z + P m) / 2κ. a and P run backwards, then the mean m forwards."""

    def __init__(self, game: OptimalExecution) -> None:
        kappa, end = game.temporary_impact, game.horizon

        def riccati(t: float, y: Any) -> list[float]:
            a, p = y
            rate_p = a * p / kappa - (game.permanent_impact - p) * (2 * a + p) / (2 * kappa)
            return [a * a / kappa - game.risk_aversion, rate_p]

        def mean_rate(t: float, m: Any) -> Any:
            a, p = self._riccati(t)
            return -(2 * a + p) * m / (2 * kappa)

        def constant_rate(t: float, _: Any) -> Any:
            a, p = self._riccati(t)
            return (p * self._mean(t)) ** 2 / (4 * kappa) - game.volatility**2 * a

        self._game, self._riccati = game, integrate(riccati, end, 0, [game.final_cost, 0])
        self._mean = integrate(mean_rate, 0, end, [game.inventory])
        self._constant = integrate(constant_rate, end, 0, [0])

    def value(self, t: Any, z: Any) -> Tensor:
        z = as_states(z, 1)
        a, b, constant = self._coefficients(t, z)
        return (a * z**2 + b * z + constant)[:, 0]

    def control(self, t: Any, z: Any) -> Tensor:
        z = as_states(z, 1)
        a, b, _ = self._coefficients(t, z)
        return -(2 * a * z + b) / (2 * self._game.temporary_impact)

    def mean(self, t: Any) -> Tensor:
        mean = sample_path(self._mean, as_times(t, self._game.horizon)).to(torch.get_default_dtype())
        return mean[0] if is_one_time(t) else mean

    def _coefficients(self, t: Any, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        times = as_times(t, self._game.horizon, len(z))
        y, m, constant = (sample_path(x, times).to(z) for x in (self._riccati, self._mean, self._constant))
        return y[:, :1], y[:, 1:] * m, constant
