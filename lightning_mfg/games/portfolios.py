"""Investors who compare their wealth with the crowd's.

After Lacker and Zariphopoulou, "Mean field and n-agent games for optimal investment under relative
performance criteria", arXiv:1703.07685.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_mfg.games._common import require_numbers
from lightning_mfg.problem.arguments import as_states, as_times
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.population import Population

_NAMES = ("wealth", "risk tolerance", "competition", "mean return", "volatility", "common volatility")


class Portfolios(Game):
    """Each investor holds the amount π of a stock of its own, which the market's noise B moves too.

    At the end it compares its wealth x with the crowd's mean wealth m, in the terminal cost g. There is no
    running cost. W is the stock's own noise, and B is common to all. The exact solution is known.

        dX = π (μ dt + ν dW + σ dB)
        g  = exp(−(x − θ m) / δ)

    The state is (x, δ, θ, μ, ν, σ). The last five are the investor's kind, and never move. All six start
    independent, each uniform on a range (low, high). Equal ends give all investors the same value.

    Args:
        wealth: The range of the starting wealth x.
        risk_tolerance: The range of the risk tolerance δ, which is 1 over the absolute risk aversion.
        competition: The range of θ, the weight of the crowd's mean wealth. It lies within 0 and 1.
        mean_return: The range of the stock's mean return μ.
        volatility: The range of the volatility ν that is the stock's own.
        common_volatility: The range of the volatility σ that comes from the market.
        horizon: The final time T.
    """

    def __init__(
        self,
        wealth: Sequence[float] = (0.0, 1.0),
        risk_tolerance: Sequence[float] = (5.0, 5.5),
        competition: Sequence[float] = (0.0, 1.0),
        mean_return: Sequence[float] = (0.1, 0.35),
        volatility: Sequence[float] = (0.2, 0.4),
        common_volatility: Sequence[float] = (0.2, 0.4),
        horizon: float = 1.0,
    ) -> None:
        super().__init__(
            state_dim=6,
            control_dim=1,
            noise_dim=1,
            horizon=horizon,
            common_noise_dim=1,
            state_names=_NAMES,
            control_names=["holding"],
        )
        ranges = [
            _range("wealth", wealth),
            _range("risk_tolerance", risk_tolerance, above=0),
            _range("competition", competition, least=0),
            _range("mean_return", mean_return),
            _range("volatility", volatility, least=0),
            _range("common_volatility", common_volatility, least=0),
        ]
        self.low, self.high = torch.stack(ranges, 1)
        if self.high[2] > 1:
            raise InputError(f"competition is {competition!r}: keep it within 0 and 1.")
        if not (self.low[4] or self.low[5]):
            raise InputError(
                f"volatility is {volatility!r} and common_volatility is {common_volatility!r}, so some "
                "stocks have next to no risk, and no holding is large enough: start one range above 0."
            )
        if self.low[2] == 1 and not self.high[4]:
            raise InputError(
                f"competition is {competition!r} and volatility is 0, so all try to outdo the crowd in one "
                "risk, and there is no equilibrium: lower the first, or raise the second."
            )

    def sample_initial(self, n: int) -> Tensor:
        return self.low + (self.high - self.low) * torch.rand(n, 6)

    def drift(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return _on_wealth(u * z[:, 3:4])

    def diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return _on_wealth(u * z[:, 4:5])[..., None]

    def common_diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return _on_wealth(u * z[:, 5:6])[..., None]

    def running_cost(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return z.new_zeros(len(z))

    def terminal_cost(self, z: Tensor, population: Population) -> Tensor:
        return torch.exp(-(z[:, 0] - z[:, 2] * population.mean[:, 0]) / z[:, 1])

    def reference(self) -> Any:
        return PortfoliosReference(self.horizon)


class PortfoliosReference:
    """π = (δμ + θσK) / (σ² + ν²), where K = E πσ is the volatility of the given crowd's mean wealth."""

    def __init__(self, horizon: float) -> None:
        self._horizon = horizon

    def value(self, t: Any, z: Any, crowd: Any) -> Tensor:
        z = as_states(z, 6)
        crowd = as_states(crowd, 6).to(z)
        x, delta, theta, mu, nu, sigma = z.T
        exposure = _exposure(crowd)
        own, theirs = _holding(z, exposure), _holding(crowd, exposure)
        # The drift and the variance of x − θm, which are constant.
        gain = own * mu - theta * (theirs * crowd[:, 3]).mean()
        variance = (own * nu) ** 2 + (own * sigma - theta * exposure) ** 2
        left = self._horizon - as_times(t, self._horizon, len(z))[:, 0].to(z)
        return torch.exp(-(x - theta * crowd[:, 0].mean() + left * (gain - variance / (2 * delta))) / delta)

    def control(self, t: Any, z: Any, crowd: Any) -> Tensor:
        z = as_states(z, 6)
        return _holding(z, _exposure(as_states(crowd, 6).to(z)))[:, None]


def _holding(z: Tensor, exposure: Tensor | float) -> Tensor:
    _, delta, theta, mu, nu, sigma = z.T
    return (delta * mu + theta * sigma * exposure) / (sigma**2 + nu**2)


def _exposure(crowd: Tensor) -> Tensor:
    """The fixed point K of E πσ, which is linear in K."""
    at_0, at_1 = ((_holding(crowd, guess) * crowd[:, 5]).mean() for guess in (0.0, 1.0))
    return at_0 / (1 + at_0 - at_1)


def _on_wealth(change: Tensor) -> Tensor:
    return torch.nn.functional.pad(change, (0, 5))


def _range(name: str, given: Sequence[float], **limits: float) -> Tensor:
    ends = require_numbers(name, given, (2,), **limits)
    if ends[0] > ends[1]:
        raise InputError(f"{name} is {given!r}: give the low end of the range first.")
    return ends
