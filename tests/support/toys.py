"""Small games, crowds and runs that the unit tests share."""

import torch
from bare import started

import lightning_mfg as mfg
from lightning_mfg.method.clock import Clock
from lightning_mfg.method.crowd.statistics import TabulatedCrowd
from lightning_mfg.method.iteration import iterate as one_iteration
from lightning_mfg.method.optimizers import make_optimizers

TINY = {
    "time_steps": 4,
    "width": 8,
    "depth": 2,
    "test_functions": 6,
    "num_particles": 160,
    "batch_size": 16,
    "partners": 4,
    "max_steps": 1000,
}


class Walk(mfg.Game):
    """The plainest game. A keyword replaces the method of its name by a function, which takes no `self`."""

    def __init__(self, dim=1, control_dim=None, noise_dim=None, horizon=1.0, bounds=None, **methods):
        super().__init__(dim, control_dim, noise_dim, horizon, bounds)
        vars(self).update(methods)

    def sample_initial(self, n):
        return 1 + 0.5 * torch.randn(n, self.state_dim)

    def drift(self, t, z, u, population):
        return u

    def diffusion(self, t, z, u, population):
        return 0.5

    def running_cost(self, t, z, u, population):
        return 0.5 * u.square().sum(-1)

    def terminal_cost(self, z, population):
        return z.square().sum(-1)


def tiny(game, recipe="fast", **given):
    return started(game, recipe, **TINY | given)


def iterate(method, iterations, optimizers=None):
    """The iterations of these numbers, at the full learning rates."""
    optimizers = optimizers or make_optimizers(method.networks, method.settings)
    for iteration in iterations:
        method.iteration = iteration
        one_iteration(method, optimizers)
    return optimizers


def refresh(buffer, iteration, draw=None, control=None, crowd=None):
    """The buffer's part of an iteration."""
    buffer.prepare(iteration)
    clock = Clock(buffer.game.device, buffer.game.dtype).set(iteration, buffer.settings.done(iteration))
    buffer.refresh(draw, None, control, crowd, clock)


def move_once(buffer, control, crowd=None, **options):
    """One application of the random map, in single steps."""
    buffer.prepare(buffer.settings.max_steps)
    buffer.move(buffer.draw(), None, control, crowd or buffer.crowd(), **options)


@torch.no_grad()
def shake(networks, size=0.1):
    """Leave the start, where layers of zeros hide the layers before them."""
    for weight in networks.parameters():
        weight += size * torch.randn_like(weight)


def crowd_of(particles, horizon=1.0):
    """The crowd of a table (times, k, d), with all its particles as partners. Its mean control is −mean."""
    means = particles.mean(1)
    return TabulatedCrowd.fixed(horizon, means, -means, particles, particles.shape[1])
