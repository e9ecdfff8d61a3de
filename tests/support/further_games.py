"""Games that mix the kinds: skewed axes with running costs, long chains with growth, jumps that lie askew.

`known_answer(t, z)` takes one time and states (n, d), and gives the exact value (n,) and control (n, m).
"""

import math
from functools import cached_property

import numpy as np
import torch
from coordinate_games import Wells
from scipy.integrate import solve_ivp

import lightning_mfg as mfg


class SkewedValleys(Wells):
    """Wavy valleys, paid for on the way and at the end, along 24 directions that are not orthogonal."""

    def __init__(self, dim=24):
        super().__init__(dim)
        self.mix = torch.eye(dim) + torch.randn(dim, dim, generator=torch.Generator().manual_seed(1)) / 10
        self.unmix = self.mix.inverse()

    def potential(self, y):
        return self.depth * (y * y / 2 + 0.4 * torch.cos(2.5 * self.gap * y + 5 * self.middle))

    def sample_initial(self, n):
        return super().sample_initial(n) @ self.mix.T

    def drift(self, t, z, u, population):
        return u @ self.mix.T

    def diffusion(self, t, z, u, population):
        return (self.sigma * self.mix).expand(len(z), -1, -1)

    def running_cost(self, t, z, u, population):
        return super().running_cost(t, z @ self.unmix.T, u, population)

    def terminal_cost(self, z, population):
        return super().terminal_cost(z @ self.unmix.T, population)

    def known_answer(self, t, z):
        return super().known_answer(t, z @ self.unmix.T)


class Lifts(mfg.Game):
    """Forty lifts, each with a height, a speed and an acceleration, whose costs grow 55-fold over time."""

    growth = 1.0

    def __init__(self, count=40):
        super().__init__(3 * count, count, horizon=4.0)
        self.weights = torch.exp(0.4 * torch.randn(count, 3, generator=torch.Generator().manual_seed(2)))

    def sample_initial(self, n):
        return 0.3 + 0.5 * torch.randn(n, self.state_dim)

    def drift(self, t, z, u, population):
        return torch.cat([z.unflatten(1, (-1, 3))[..., 1:], u[..., None]], -1).flatten(1)

    def diffusion(self, t, z, u, population):
        return 0.25

    def running_cost(self, t, z, u, population):
        return torch.exp(self.growth * t[:, 0]) * ((z * z) @ self.weights.flatten() + (u * u).sum(-1)) / 2

    def terminal_cost(self, z, population):
        return torch.zeros(len(z))

    @cached_property
    def riccati(self):
        """v = exp(growth · t) (z·P z / 2 + level), block by block."""
        shift, weights = np.eye(3, k=1), torch.diag_embed(self.weights).double().numpy()

        def rates(t, y):
            p = y[1:].reshape(-1, 3, 3)
            change = weights + self.growth * p + shift.T @ p + p @ shift - p[:, :, 2:] @ p[:, 2:]
            return -np.append(self.growth * y[0] + 0.25**2 / 2 * np.einsum("kii", p).sum(), change)

        last = np.zeros(1 + weights.size)
        return solve_ivp(rates, (self.horizon, 0), last, rtol=1e-8, atol=1e-10, dense_output=True).sol

    def known_answer(self, t, z):
        y, x = torch.tensor(self.riccati(t)), z.double().unflatten(1, (-1, 3))
        slopes = torch.einsum("kij,nkj->nki", y[1:].view(-1, 3, 3), x)
        return math.exp(self.growth * t) * ((slopes * x).sum((1, 2)) / 2 + y[0]), -slopes[..., 2]


class Quota(mfg.Game):
    """A bonus for ending with a weighted sum of three outputs between two quotas: a cost with two jumps."""

    sigma, bonus, low, high = 0.7, 0.8, 0.6, 1.8

    def __init__(self):
        super().__init__(3, horizon=2.0)
        self.weights = torch.tensor([0.6, 0.64, -0.48])  # Of length 1.

    def sample_initial(self, n):
        return 0.5 * torch.randn(n, 3)

    def drift(self, t, z, u, population):
        return u

    def diffusion(self, t, z, u, population):
        return self.sigma

    def running_cost(self, t, z, u, population):
        return u.square().sum(-1) / 2

    def terminal_cost(self, z, population):
        total = z @ self.weights
        return 1 - self.bonus * ((total > self.low) & (total < self.high))

    def known_answer(self, t, z):
        spread, gain = self.sigma * math.sqrt(self.horizon - t), math.expm1(self.bonus / self.sigma**2)
        above, beyond = (((z @ self.weights).double() - quota) / spread for quota in (self.low, self.high))
        psi = 1 + gain * (torch.special.ndtr(above) - torch.special.ndtr(beyond))
        rise = (
            gain * (torch.exp(-(above**2) / 2) - torch.exp(-(beyond**2) / 2)) / (2 * math.pi) ** 0.5 / spread
        )
        return 1 - self.sigma**2 * psi.log(), self.sigma**2 * (rise / psi)[:, None] * self.weights
