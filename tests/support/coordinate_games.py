"""Games in which each coordinate, block or kind of agent has constants of its own.

`known_answer(t, z)` takes one time and states (n, d), and gives the exact value (n,) and control (n, m).
"""

from functools import cached_property

import numpy as np
import torch
from scipy.integrate import solve_ivp

import lightning_mfg as mfg


class Wells(mfg.Game):
    """Each coordinate pays for its distance from two wells of its own, on the way and at the end."""

    sigma = 0.6

    def __init__(self, dim=300):
        super().__init__(dim)
        draws = torch.rand(3, dim, generator=torch.Generator().manual_seed(dim))
        self.depth, self.gap, self.middle = 0.3 + 0.7 * draws[0], 0.6 + 0.6 * draws[1], 0.6 * draws[2] - 0.3

    def potential(self, z):
        return self.depth * ((z - self.middle) ** 2 - self.gap**2) ** 2 / 2

    def sample_initial(self, n):
        return 0.6 * torch.randn(n, self.state_dim)

    def drift(self, t, z, u, population):
        return u

    def diffusion(self, t, z, u, population):
        return self.sigma

    def running_cost(self, t, z, u, population):
        return (u * u / 2 + self.potential(z)).sum(-1)

    def terminal_cost(self, z, population):
        return self.potential(z).sum(-1) / 2

    @cached_property
    def tables(self):
        """v on a grid, (101, 401, d). By the Cole–Hopf transform, exp(−v / σ²) solves a linear equation."""
        y, steps, variance = torch.linspace(-3.2, 3.2, 401).double()[:, None], 400, self.sigma**2
        heat = torch.softmax(-((y - y.T) ** 2) * steps / (2 * variance), 1)
        decay = torch.exp(-self.potential(y) / (2 * steps * variance))
        psi, kept = torch.exp(-self.potential(y) / (2 * variance)), []
        for step in range(steps + 1):
            kept += [(-variance * psi.log()).float()] * (step % 4 == 0)
            psi = decay * (heat @ (decay * psi))
        return torch.stack(kept[::-1])

    def known_answer(self, t, z):
        level = min(int(100 * t), 99)
        v = torch.lerp(self.tables[level], self.tables[level + 1], 100 * t - level)
        place = ((z + 3.2) / 0.016).clamp(0, 399.99)
        value, slope = (
            torch.lerp(table.gather(0, place.long()), table.gather(0, place.long() + 1), place.frac())
            for table in (v, torch.gradient(v, spacing=0.016, dim=0)[0])
        )
        return value.sum(-1), -slope


class Vehicles(mfg.Game):
    """Each vehicle has a position, a speed, an engine and weights of its own. The state is shuffled."""

    def __init__(self, count=200):
        super().__init__(2 * count, count, horizon=2.0)
        generator = torch.Generator().manual_seed(count)
        self.weights = torch.exp(0.5 * torch.randn(4, count, generator=generator))
        self.order = torch.randperm(2 * count, generator=generator)
        self.back = self.order.argsort()

    def parts(self, z):
        return z[:, self.order].chunk(2, 1)

    def sample_initial(self, n):
        positions, speeds = 0.5 * torch.randn(2, n, self.control_dim)
        return torch.cat([1 + positions, speeds], 1)[:, self.back]

    def drift(self, t, z, u, population):
        return torch.cat([self.parts(z)[1], u], 1)[:, self.back]

    def diffusion(self, t, z, u, population):
        return 0.2 * (self.back >= self.control_dim).expand_as(z)

    def running_cost(self, t, z, u, population):
        (x, v), (place, speed, effort, _) = self.parts(z), self.weights
        return (place * x * x + speed * v * v + effort * u * u).sum(-1) / 2

    def terminal_cost(self, z, population):
        return (self.weights[3] * self.parts(z)[0] ** 2).sum(-1) / 2

    @cached_property
    def riccati(self):
        place, speed, effort, final = self.weights.double().numpy()

        def rates(t, y):
            a, b, c, _ = y.reshape(4, -1)
            return -np.concatenate(
                [place - b * b / effort, a - b * c / effort, speed + 2 * b - c * c / effort, 0.02 * c]
            )

        last = np.concatenate([final, np.zeros(3 * len(final))])
        return solve_ivp(rates, (self.horizon, 0), last, rtol=1e-8, atol=1e-10, dense_output=True).sol

    def known_answer(self, t, z):
        (a, b, c, level), (x, v) = torch.tensor(self.riccati(t)).view(4, -1), self.parts(z)
        value = (a * x * x / 2 + b * x * v + c * v * v / 2 + level).sum(-1)
        return value, -(b * x + c * v) / self.weights[2]


class Portfolios(mfg.Game):
    """Lacker and Zariphopoulou's investors with exponential utility, who compare their wealth with the mean.

    There is no common noise. The state is wealth, then the investor's kind, which never changes: the
    tolerance of risk δ, the stock's return μ and volatility ν, and the weight θ of the mean.
    """

    def __init__(self):
        super().__init__(5, 1, 1)
        self.low, self.high = torch.tensor([0, 5, 0.1, 0.2, 0]), torch.tensor([1, 5.5, 0.35, 0.4, 1])

    def sample_initial(self, n):
        return torch.lerp(self.low, self.high, torch.rand(n, 5))

    def drift(self, t, z, u, population):
        return torch.nn.functional.pad(u * z[:, 2:3], (0, 4))

    def diffusion(self, t, z, u, population):
        return torch.nn.functional.pad(u * z[:, 3:4], (0, 4))[..., None]

    def running_cost(self, t, z, u, population):
        return torch.zeros(len(z))

    def terminal_cost(self, z, population):
        return torch.exp(-(z[:, 0] - z[:, 4] * population.mean[:, 0]) / z[:, 1])

    def known_answer(self, t, z):
        x, delta, mu, nu, theta = z.unbind(1)
        mean = 0.5 + 5.25 * (0.35**3 - 0.1**3) / 0.75 * 12.5  # E X₀ + E δ · E μ² · E ν⁻²
        value = torch.exp(-(x - theta * mean) / delta - (1 - t) * (mu / nu) ** 2 / 2)
        return value, (delta * mu / nu**2)[:, None]
