"""A game from a few lambdas, for tests that vary one method at a time."""

import torch

from lightning_mfg.problem.game import Game


class Sketch(Game):
    """dZ = u dt + 0.3 dB with quadratic costs, but for the methods that are given."""

    def __init__(self, state_dim=1, control_dim=None, noise_dim=None, horizon=1.0, bounds=None, **methods):
        super().__init__(state_dim, control_dim, noise_dim, horizon, bounds)
        vars(self).update(methods)

    def sample_initial(self, n):
        return torch.randn(n, self.state_dim)

    def drift(self, t, z, u, population):
        return u

    def diffusion(self, t, z, u, population):
        return 0.3

    def running_cost(self, t, z, u, population):
        return 0.5 * u.square().sum(-1)

    def terminal_cost(self, z, population):
        return 0.5 * z.square().sum(-1)
