"""Aiyagari's economy in continuous time.

After Achdou, Han, Lasry, Lions and Moll, "Income and wealth distribution in macroeconomics: a continuous-time
approach", Review of Economic Studies (2022).
"""

import math
from collections.abc import Sequence

import torch
from scipy.linalg import null_space
from torch import Tensor

from lightning_mfg.games._common import require_numbers
from lightning_mfg.problem.domain import Discrete, Interval
from lightning_mfg.problem.errors import InputError, require_number
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.population import Population


class Aiyagari(Game):
    """Households save against a fall in income, and cannot borrow.

    The state is wealth a ≥ 0 and an income level j, which jumps at random. The control is consumption c, and
    the running cost f is minus its utility. A firm rents all wealth as capital, k for each unit of labour,
    which sets the interest rate r and the wage w.

        da = (w yⱼ + r a − c) dt
        f  = c^(1 − γ) / (γ − 1),   or −log c at γ = 1
        r  = α A k^(α − 1) − δ,   w = (1 − α) A k^α,   k = E a / E y

    Args:
        incomes: The labour yⱼ that a household supplies at each income level.
        switching: The rate of jumps from each level to each other: one number, or a matrix with a row for
            each level that is left and 0 on its diagonal. The levels start in their steady shares.
        risk_aversion: The relative risk aversion γ.
        discount: The households' discount rate ρ.
        productivity: The firm's total factor productivity A.
        capital_share: The share α of capital in output, between 0 and 1.
        depreciation: The rate δ at which capital wears out.
        wealth: Wealth starts uniform from 0 to this.
        horizon: The final time T. By default there is none, and the steady state is found. With a finite one,
            wealth that is left at the end is worth nothing.
    """

    _shared_states: tuple[str, ...] = ()  # The names of further components, each with a common noise.

    def __init__(
        self,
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
        self.incomes = require_numbers("incomes", incomes, (None,), above=0)
        levels, shared = len(self.incomes), len(self._shared_states)
        super().__init__(
            state_dim=2 + shared,
            control_dim=1,
            horizon=horizon,
            control_bounds=(0.0, math.inf),
            discount=require_number("discount", discount, above=0),
            domain=[Interval(0.0, math.inf, wall="constrain"), Discrete(levels), *[None] * shared],
            jump_count=levels - 1,
            common_noise_dim=shared or None,
            state_names=["wealth", "income level", *self._shared_states],
            control_names=["consumption"],
        )
        self.risk_aversion = require_number("risk_aversion", risk_aversion, above=0)
        self.productivity = require_number("productivity", productivity, above=0)
        self.capital_share = require_number("capital_share", capital_share, above=0)
        if capital_share >= 1:
            raise InputError(f"capital_share is {capital_share!r}: set it to a number below 1.")
        self.depreciation = require_number("depreciation", depreciation, least=0)
        self.wealth = require_number("wealth", wealth, above=0)
        self.switching, self.shares = _chain(switching, levels)
        self.labour = float(self.shares @ self.incomes)

    def prices(self, capital: Tensor) -> tuple[Tensor, Tensor]:
        """The interest rate r and the wage w, where mean wealth is `capital`."""
        k, share = capital / self.labour, self.capital_share
        output = self.productivity * k**share
        return share * output / k - self.depreciation, (1 - share) * output

    def sample_initial(self, n: int) -> Tensor:
        wealth = self.wealth * torch.rand(n)
        level = (torch.rand(n, 1) > self.shares.cumsum(0)[:-1]).sum(-1)
        return torch.stack([wealth, level.to(wealth)], -1)

    def drift(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        interest, wage = self.prices(population.mean[:, 0])
        saving = wage * self.incomes[z[:, 1].long()] + interest * z[:, 0] - u[:, 0]
        return torch.stack([saving, torch.zeros_like(saving)], -1)

    def diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> float:
        return 0.0

    def jumps(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> tuple[Tensor, Tensor]:
        level, levels = z[:, 1:].long(), len(self.incomes)
        others = (level + torch.arange(1, levels, device=z.device)) % levels
        return self.switching[level, others], torch.stack([z[:, :1].expand_as(others), others.to(z)], -1)

    def running_cost(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        power = 1 - self.risk_aversion
        return -(u[:, 0] ** power / power if power else u[:, 0].log())


def _chain(switching: float | Sequence[Sequence[float]], levels: int) -> tuple[Tensor, Tensor]:
    """The matrix of rates, and the steady share of each level."""
    if hasattr(switching, "__len__") and not isinstance(switching, str):
        rates = require_numbers("switching", switching, (levels, levels), least=0)
    else:
        rates = require_number("switching", switching, above=0) * (1 - torch.eye(levels))
    if rates.diagonal().any():
        raise InputError(f"switching is {switching!r}: put 0 on its diagonal.")
    exact = rates.double().cpu()
    steady = null_space((exact - exact.sum(1).diag()).T.numpy())
    if steady.shape[1] != 1:
        raise InputError(
            f"switching is {switching!r}, so there is no single steady share: let rates link all levels."
        )
    return rates, rates.new_tensor(steady[:, 0] / steady.sum())
