"""A small game whose planner disagrees with its agents, with or without common noise."""

import torch

import lightning_mfg as mfg


class Herd(mfg.Game):
    """All pay for the crowd's mean, which no single agent can move."""

    def __init__(self, common=0.0, fee=0.0, horizon=1.0, discount=0.0):
        super().__init__(1, horizon=horizon, discount=discount, common_noise_dim=int(common > 0))
        self.common, self.fee = common, fee

    def sample_initial(self, n):
        return 1 + 0.3 * torch.randn(n, 1)

    def drift(self, t, z, u, population):
        return u - z

    def diffusion(self, t, z, u, population):
        return 0.3

    def common_diffusion(self, t, z, u, population):
        return self.common

    def running_cost(self, t, z, u, population):
        return (u * u / 2 + (z - population.mean) ** 2 + population.mean**2)[:, 0] + self.fee


class Marked(Herd):
    """Its references are no answers. They note which of them is asked."""

    def __init__(self, common=0.0):
        super().__init__(common)
        self.asked = set()

    def reference(self):
        return _Mark(self.asked, "game")

    def planner_reference(self):
        return _Mark(self.asked, "planner")


class _Mark:
    def __init__(self, asked, name):
        self.asked, self.name = asked, name

    def value(self, t, z, *crowd):
        return self.control(t, z, *crowd)[:, 0]

    def control(self, t, z, *crowd):
        self.asked.add(self.name)
        return 1 + z * z

    def mean(self, t):
        return torch.ones(1)
