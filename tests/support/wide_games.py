"""Games whose many dimensions all count. `known_answer(t, z)` gives the exact value and control."""

import math

import numpy as np
import torch

import lightning_mfg as mfg


def sq(x):
    return (x * x).sum(-1)


def with_control(value, t, z, to_control):
    z = z.detach().double().requires_grad_()
    with torch.enable_grad():
        v = value(t, z)
        (slope,) = torch.autograd.grad(v.sum(), z)
    return v.detach().float(), to_control(slope).float()


class Assets(mfg.Game):
    """Five hundred holdings to unwind, each with its own trading cost and risk, and five risk factors."""

    def __init__(self, d=500):
        super().__init__(state_dim=d)
        random = np.random.default_rng(8)
        impact, own = np.exp(0.5 * random.normal(size=(2, d)))
        factors = random.normal(size=(d, 5)) * 2 / math.sqrt(d)
        self.impact, self.own, self.factors = (
            torch.tensor(x, dtype=torch.float32) for x in (impact, own, factors)
        )
        self.rates, self.modes = torch.linalg.eigh(
            torch.tensor((np.diag(own) + factors @ factors.T) / np.sqrt(np.outer(impact, impact)))
        )

    def sample_initial(self, n):
        return 1 + 0.5 * torch.randn(n, self.state_dim)

    def drift(self, t, z, u, population):
        return u

    def diffusion(self, t, z, u, population):
        return 0.2

    def running_cost(self, t, z, u, population):
        return ((self.impact * u * u + self.own * z * z).sum(-1) + sq(z @ self.factors)) / 2

    def terminal_cost(self, z, population):
        return torch.zeros(len(z))

    def known_answer(self, t, z):
        root, k = self.impact.double().sqrt(), self.rates.sqrt()
        slope = ((z.double() * root) @ self.modes * k * (k * (1 - t)).tanh()) @ self.modes.T * root
        noise = 0.02 * ((self.modes * root[:, None]).square().sum(0) * (k * (1 - t)).cosh().log()).sum()
        return ((slope * z).sum(-1) / 2 + noise).float(), (-slope / self.impact).float()


class ManyGoals(mfg.Game):
    """Each agent picks one of six goals in 50 dimensions. Each goal is an ellipsoid of its own."""

    sigma = 0.7

    def __init__(self, d=50):
        super().__init__(state_dim=d)
        random = np.random.default_rng(11)
        self.goals = torch.tensor(random.normal(size=(6, d)) * 2.5 / math.sqrt(d), dtype=torch.float32)
        self.variances = torch.tensor(np.exp(0.25 * random.normal(size=(6, d))) * 0.4, dtype=torch.float32)

    def sample_initial(self, n):
        return 0.5 * torch.randn(n, self.state_dim)

    def drift(self, t, z, u, population):
        return u

    def diffusion(self, t, z, u, population):
        return self.sigma

    def running_cost(self, t, z, u, population):
        return sq(u) / 2

    def terminal_cost(self, z, population):
        return self.value(1.0, z)

    def value(self, t, z):
        variances = self.variances + self.sigma**2 * (1 - t)
        logs = ((z[:, None] - self.goals) ** 2 / variances + (variances / 0.4).log()).sum(-1)
        return -(self.sigma**2) * torch.logsumexp(-logs / 2, 1)

    def known_answer(self, t, z):
        return with_control(self.value, t, z, lambda slope: -slope)


class SkewedWells(mfg.Game):
    """Forty choices between two wells, seen through a matrix that is no rotation."""

    sigma, variance = 0.7, 0.3

    def __init__(self, d=40):
        super().__init__(state_dim=d)
        random = np.random.default_rng(5)
        mix = np.eye(d) + 0.6 * random.normal(size=(d, d)) / math.sqrt(d)
        self.mix, self.unmix = (torch.tensor(x, dtype=torch.float32) for x in (mix, np.linalg.inv(mix)))
        self.wells = torch.tensor(random.uniform(0.6, 1.2, d), dtype=torch.float32)

    def sample_initial(self, n):
        return 0.6 * torch.randn(n, self.state_dim) @ self.mix.T

    def drift(self, t, z, u, population):
        return u @ self.mix.T

    def diffusion(self, t, z, u, population):
        return (self.sigma * self.mix).expand(len(z), -1, -1)

    def running_cost(self, t, z, u, population):
        return sq(u) / 2

    def terminal_cost(self, z, population):
        return self.value(1.0, z)

    def value(self, t, z):
        y, variance = z @ self.unmix.T.to(z), self.variance + self.sigma**2 * (1 - t)
        logs = torch.logaddexp(
            -((y - self.wells) ** 2) / (2 * variance), -((y + self.wells) ** 2) / (2 * variance)
        )
        return -(self.sigma**2) * (logs - math.log(variance / self.variance) / 2).sum(-1)

    def known_answer(self, t, z):
        return with_control(self.value, t, z, lambda slope: -slope @ self.mix.double())
