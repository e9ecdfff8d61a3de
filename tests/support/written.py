"""One game, written as a plain class, as dataclasses and as modules. A command line can name each."""

from dataclasses import dataclass, field

import torch
from torch import nn

import lightning_mfg as mfg


class Equations(mfg.Game):
    def sample_initial(self, n):
        return torch.randn(n, 2)

    def drift(self, t, z, u, population):
        return u

    def diffusion(self, t, z, u, population):
        return self.sigma

    def running_cost(self, t, z, u, population):
        return u.square().sum(-1) + self.pull * (z - population.mean).square().sum(-1)

    def terminal_cost(self, z, population):
        return (z - 1).square().sum(-1)


class Plain(Equations):
    def __init__(self, pull=1.0, sigma=(0.25, 0.5), horizon=2.0):
        super().__init__(2, horizon=horizon, state_names=["stock", "debt"])
        self.pull, self.sigma = pull, sigma


def _as_dataclass(name, **options):
    class Fields(Equations):
        pull: float = 1.0
        sigma: list[float] = field(default_factory=lambda: [0.25, 0.5])
        horizon: float = 2.0

        def __post_init__(self):
            super().__init__(2, horizon=self.horizon, state_names=["stock", "debt"])

    Fields.__name__ = Fields.__qualname__ = name
    return dataclass(**options)(Fields)


Data, Frozen = _as_dataclass("Data"), _as_dataclass("Frozen", frozen=True)
Slots = _as_dataclass("Slots", frozen=True, slots=True, kw_only=True)


def _hold(game, pull, sigma):
    game.pull = nn.Parameter(torch.tensor(float(pull)))
    game.register_buffer("sigma", torch.tensor(sigma))
    game.gap = nn.Sequential(nn.Linear(2, 2), nn.Dropout())
    game.gap[0].load_state_dict({"weight": torch.eye(2), "bias": -torch.ones(2)})


class GameFirst(Equations, nn.Module):
    def __init__(self, pull=1.0, sigma=(0.25, 0.5), horizon=2.0):
        super().__init__(2, horizon=horizon, state_names=["stock", "debt"])
        _hold(self, pull, sigma)

    def terminal_cost(self, z, population):
        return self.gap(z).square().sum(-1)


class ModuleFirst(nn.Module, mfg.Game):
    def __init__(self, pull=1.0, sigma=(0.25, 0.5), horizon=2.0):
        super().__init__(2, horizon=horizon, state_names=["stock", "debt"])
        _hold(self, pull, sigma)

    sample_initial, drift, diffusion = Equations.sample_initial, Equations.drift, Equations.diffusion
    running_cost, terminal_cost = Equations.running_cost, GameFirst.terminal_cost


DATACLASSES, MODULES = [Data, Frozen, Slots], [GameFirst, ModuleFirst]
