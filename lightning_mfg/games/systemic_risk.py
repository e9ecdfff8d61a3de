"""Interbank lending (the paper's section 4.2), after Carmona, Fouque and Sun (2015)."""

import math
from typing import Any

import torch
from torch import Tensor

from lightning_mfg.games._common import integrate, sample_path
from lightning_mfg.problem.arguments import as_states, as_times, is_one_time
from lightning_mfg.problem.errors import InputError, require_number
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.population import Population


class SystemicRisk(Game):
    """Banks borrow and lend to keep their log-reserves z near the mean m.

    The control u is the rate at which a bank borrows from a central bank, or lends to it if negative. W is a
    bank's own noise, and B is common to all. f is the running cost and g the terminal cost. The exact
    solution is known.

        dZ = (c₁ (m − Z) + u) dt + c₂ (√(1 − ρ²) dW + ρ dB)
        f  = u² / 2 − c₃ u (m − z) + c₄ (m − z)² / 2
        g  = c₅ (m − z)² / 2

    Args:
        reversion: The rate c₁ at which lending between banks draws reserves to the mean.
        volatility: The total volatility c₂ of a bank's log-reserves.
        incentive: The incentive c₃ to borrow when below the mean, and to lend when above it.
        spread_cost: The weight c₄ of the squared distance from the mean, on the way.
        final_cost: The weight c₅ of that distance at the end.
        half_width: Log-reserves start uniform within ± this.
        horizon: The final time T.
        correlation: The correlation ρ of a bank's noise with the common noise, from −1 to 1. At 0 there is no
            common noise.
    """

    # The methods read the private one, since a subclass may have a `correlation` for its own ends.
    correlation = __correlation = 0.0

    def __init__(
        self,
        reversion: float = 1.0,
        volatility: float = 0.5,
        incentive: float = 1.0,
        spread_cost: float = 2.0,
        final_cost: float = 1.0,
        half_width: float = 3.0,
        horizon: float = 1.0,
        correlation: float = 0.0,
    ) -> None:
        self.__correlation = require_number("correlation", correlation)
        if abs(correlation) > 1:
            raise InputError(f"correlation is {correlation!r}: set it to a number from −1 to 1.")
        if correlation:
            self.correlation = correlation
        elif type(self).common_diffusion is not SystemicRisk.common_diffusion:
            raise InputError(
                f"correlation is 0, so {type(self).__name__}.common_diffusion would never be called: set it "
                "to another number, or delete that method."
            )
        super().__init__(
            state_dim=1,
            horizon=horizon,
            common_noise_dim=int(correlation != 0),
            state_names=["log-reserves"],
            control_names=["borrowing rate"],
        )
        self.reversion, self.volatility, self.incentive = reversion, volatility, incentive
        self.spread_cost, self.final_cost, self.half_width = spread_cost, final_cost, half_width

    def sample_initial(self, n: int) -> Tensor:
        return self.half_width * (2 * torch.rand(n, 1) - 1)

    def drift(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return self.reversion * (population.mean - z) + u

    def diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> float:
        return self.volatility * math.sqrt(1 - self.__correlation**2)

    def common_diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> float:
        return self.volatility * self.__correlation

    def running_cost(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        shortfall = population.mean - z
        return (0.5 * u**2 - self.incentive * u * shortfall + 0.5 * self.spread_cost * shortfall**2).sum(-1)

    def terminal_cost(self, z: Tensor, population: Population) -> Tensor:
        return 0.5 * self.final_cost * (population.mean - z).square().sum(-1)

    def reference(self) -> "SystemicRiskReference":
        return SystemicRiskReference(self, self.__correlation)


class SystemicRiskReference:
    """v = η (z − m)² / 2 + γ and u = −(c₃ + η) (z − m), where m is the mean of `crowd`.

    With no common noise m stays at 0, and no crowd is needed. With it, m is 0 on average.
    """

    def __init__(self, game: SystemicRisk, correlation: float = 0.0) -> None:
        def rate(t: float, y: Any) -> list[float]:
            eta, source = y[0], game.spread_cost - game.incentive**2
            return [
                2 * (game.reversion + game.incentive) * eta + eta**2 - source,
                -0.5 * game.volatility**2 * (1 - correlation**2) * eta,
            ]

        self._game, self._path = game, integrate(rate, game.horizon, 0, [game.final_cost, 0])

    def value(self, t: Any, z: Any, crowd: Any = None) -> Tensor:
        z = _from_mean(z, crowd)
        eta, constant = self._coefficients(t, z).T
        return 0.5 * eta * z[:, 0] ** 2 + constant

    def control(self, t: Any, z: Any, crowd: Any = None) -> Tensor:
        z = _from_mean(z, crowd)
        return -(self._game.incentive + self._coefficients(t, z)[:, :1]) * z

    def mean(self, t: Any) -> Tensor:
        mean = torch.zeros(len(as_times(t, self._game.horizon)), 1)
        return mean[0] if is_one_time(t) else mean

    def _coefficients(self, t: Any, z: Tensor) -> Tensor:
        return sample_path(self._path, as_times(t, self._game.horizon, len(z))).to(z)


def _from_mean(z: Any, crowd: Any) -> Tensor:
    states = as_states(z, 1)
    return states if crowd is None else states - as_states(crowd, 1).to(states).mean()
