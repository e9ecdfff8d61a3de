"""Games of every kind that a user may bring, each with an exact solution.

In each of `KINDS`, `on=False` takes the feature under test away.
"""

import math

import numpy as np
import torch
from linear_games import Linear, matrix
from scipy.optimize import brentq

import lightning_mfg as mfg

SCALAR = {"A": [[0.0]], "B": [[1.0]], "Q": [[1.0]], "G": [[1.0]]}
PLANE = {"A": torch.zeros(2, 2), "B": torch.eye(2), "Q": torch.eye(2), "G": torch.eye(2)}


class Herding(Linear):
    """The base of the games whose feature is not the crowd: they too lean towards its mean."""

    def aim(self, t, population):
        return 0.5 * population.mean


class LongHorizon(Herding):
    def __init__(self, on=True):
        super().__init__(**SCALAR | {"A": [[0.3]], "Q": [[0.2]], "G": [[3.0]]}, horizon=5.0 if on else 1.0)


class Underactuated(Herding):
    """Three states, one control and two noises. Without the feature the hidden states have no effect."""

    def __init__(self, on=True):
        A = [[0, 2.0 * on, 0], [0, -0.3, 1.5], [-0.5 * on, 0, -0.5]]
        weights = torch.diag(torch.tensor([2.0, 0.2, 0.2]))
        super().__init__(
            A=A, B=[[0], [0], [1.5]], Q=weights, G=weights, noise=[[0.2, 0], [0, 0.3], [0.1, 0.2]]
        )


class PartialNoise(Herding):
    """Noise on the first component only, in proportion to it. Without the feature both have it."""

    def __init__(self, on=True):
        F = [[[0.5, 0], [0, 0]], [[0, 0], [0, 0.0 if on else 1.1]]]
        super().__init__(**PLANE, noise=torch.zeros(2, 2), F=F)


class NoNoise(Herding):
    def __init__(self, on=True):
        super().__init__(**SCALAR, noise=[[0.0]], F=[[[0.0 if on else 1.0]]])


class CorrelatedNoise(Herding):
    """A hedge: the control sets the exposure to one risk, which is correlated with two that are given."""

    def __init__(self, on=True):
        rho = 0.8 * on
        noise = 0.6 * matrix([[0, 0, 0], [rho, math.sqrt(1 - rho**2), 0], [rho / 2, 0.3, 0.7]])
        wealth = torch.ones(3, 3) + 0.2 * torch.eye(3)
        B = [[0.3], [0], [0]]
        super().__init__(
            A=torch.zeros(3, 3), B=B, Q=0.3 * wealth, G=wealth, noise=noise, start=[0.3, 0.2, 0.0]
        )

    def leverage(self, t, population):
        return torch.zeros(1, 3, 3, 1).index_put((torch.tensor(0),) * 4, torch.tensor(1.0))


class ControlledNoise(Herding):
    def __init__(self, on=True):
        super().__init__(**SCALAR)
        self.on = on

    def leverage(self, t, population):
        return t.new_full((1, 1, 1, 1), 0.8 * self.on)


class Switched(Linear):
    def __init__(self, on=True):
        super().__init__(**SCALAR)
        self.on = float(on)


class CrowdInDrift(Switched):
    def push(self, t, population):
        return self.on * population.mean


class CrowdInNoise(Switched):
    def leverage(self, t, population):
        return (self.on * population.mean)[..., None, None]


class CrowdAtEnd(Switched):
    def goal(self, population):
        return -2 * self.on * population.mean


class MeanControl(Switched):
    def price(self, t, population):
        return 1.5 * self.on * population.control_mean


class Expectation(Switched):
    def aim(self, t, population):
        return -self.on * population.expect(torch.square)

    def goal(self, population):
        return self.on * population.expect(torch.sin)


class Pairwise(Switched):
    """Each agent pays for its squared distance from the others' mirror images."""

    def aim(self, t, population):
        return -self.on * population.mean

    def rent(self, t, population):
        return self.on * (population.expect(torch.square) - population.mean**2)[:, 0] / 2

    def running_cost(self, t, z, u, population):
        # The same cost as `aim` and `rent` give the reference.
        return u[:, 0] ** 2 / 2 + population.pairwise(lambda x, y: (x + self.on * y).square().sum(-1) / 2, z)


class OtherTimes(Switched):
    """The drift remembers the crowd, and the cost looks ahead. Without the feature both see it now."""

    def push(self, t, population):
        return 1.5 * population.at(t - 0.6 * self.on).mean - 1.5 * population.mean

    def aim(self, t, population):
        return 2 * population.at(t + self.on).mean - 2 * population.mean


class StrongCoupling(Switched):
    """A best response to this crowd overshoots it many times over, so a plain fixed point swings apart."""

    def aim(self, t, population):
        return -20 * self.on * population.mean

    def goal(self, population):
        return -10 * self.on * population.mean


class Together(Herding):
    """Most of the features at once."""

    def __init__(self, on=True):
        noise = [[0.0, 0.0], [0.3, 0.1], [0.2, -0.2]]
        A, B = [[0, 0.5, 0], [0, -0.2, 0.3], [0, 0, -0.4]], [[0, 0], [1, 0], [0.3, 0.8]]
        super().__init__(A=A, B=B, Q=0.5 * torch.eye(3), G=torch.eye(3), noise=noise, horizon=2.5)
        self.on = float(on)

    def push(self, t, population):
        return 0.3 * self.on * population.at(t - 0.5).mean

    def leverage(self, t, population):
        shape = t.new_tensor([[[0, 0], [0, 0]], [[1, 0], [0, 0]], [[0, 0], [0, 1]]])
        return self.on * (0.3 + 0.2 * population.mean[:, :1, None, None]) * shape

    def price(self, t, population):
        return self.on * population.control_mean

    def goal(self, population):
        return -self.on * population.mean


class Dense(Linear):
    """Random matrices, with nothing isotropic about them."""

    def __init__(self, dim=30):
        generator = torch.Generator().manual_seed(dim)
        A, B, Q, G, noise, pull = torch.randn(6, dim, dim, generator=generator).double() / math.sqrt(dim)
        eye = torch.eye(dim)
        costs = {"Q": (Q @ Q.T + 0.2 * eye) / dim, "G": (G @ G.T + 0.2 * eye) / dim, "R": eye / dim}
        super().__init__(A=0.5 * A, B=eye + 0.5 * B, noise=0.3 * noise, start=[0.5] * dim, **costs)
        self.pull = 0.5 * pull

    def aim(self, t, population):
        return population.mean @ self.pull.to(t).T


class Bounded(mfg.Game):
    """A walk at limited speed to a goal that flees the crowd. With no noise, each agent keeps one speed."""

    def __init__(self, on=True):
        self.limit = 1.0 if on else 1e3
        super().__init__(1, control_bounds=(-self.limit, self.limit / 2))

    def sample_initial(self, n):
        return 5 * torch.rand(n, 1) - 2

    def drift(self, t, z, u, population):
        return u

    def diffusion(self, t, z, u, population):
        return 0.0

    def running_cost(self, t, z, u, population):
        return u[:, 0] ** 2 / 2

    def terminal_cost(self, z, population):
        return 1.5 * (z + population.mean)[:, 0] ** 2

    def reference(self):
        return BoundedReference(self.limit)


class BoundedReference:
    def __init__(self, limit):
        self.limit, starts = limit, torch.linspace(-2, 3, 20001).double()[:, None]

        def excess(final):
            self.final = final
            return 0.5 + self.control(0.0, starts).mean().item() - final

        excess(brentq(excess, -3, 3))

    def control(self, t, z):
        return (-3 * (z + self.final) / (1 + 3 * (1 - t))).clamp(-self.limit, self.limit / 2)

    def value(self, t, z):
        u = self.control(t, z)
        return ((1 - t) * u**2 / 2 + 1.5 * (z + (1 - t) * u + self.final) ** 2)[:, 0]

    def mean(self, t):
        return torch.tensor([0.5 + t * (self.final - 0.5)])


class Rotated(mfg.Game):
    """Independent nonlinear games of one dimension, mixed by a rotation: neither isotropic nor quadratic.

    Along each hidden axis y, an agent pays u² / 2 on the way, and a·log cosh(2 (y − b + m / 2)) at the end.
    """

    volatility, spread = 0.5, 0.6

    def __init__(self, dim=100):
        super().__init__(dim)
        generator = torch.Generator().manual_seed(dim)
        self.axes = torch.linalg.qr(torch.randn(dim, dim, generator=generator)).Q
        self.heights, self.goals = torch.linspace(0.2, 0.8, dim), torch.rand(dim, generator=generator) * 2 - 1

    def final_costs(self, y, mean):
        x = 2 * (y - self.goals + mean / 2)
        return self.heights * (torch.logaddexp(x, -x) - math.log(2))

    def sample_initial(self, n):
        return self.spread * torch.randn(n, self.state_dim)

    def drift(self, t, z, u, population):
        return u

    def diffusion(self, t, z, u, population):
        return self.volatility

    def running_cost(self, t, z, u, population):
        return u.square().mean(-1) / 2

    def terminal_cost(self, z, population):
        return self.final_costs(z @ self.axes, population.mean @ self.axes).mean(-1)

    def reference(self):
        return RotatedReference(self)


class RotatedReference:
    """Each axis on a grid, by the Cole–Hopf transform: ψ = exp(−v / σ²) solves the heat equation."""

    def __init__(self, game):
        self.game, self.y = game, torch.linspace(-6, 6, 801).double()[:, None]
        self.final = torch.zeros(game.state_dim).double()
        for _ in range(40):
            self.final = self.hidden_mean(1.0)

    def smooth(self, table, duration):
        variance = self.game.volatility**2 * duration
        return torch.softmax(-((self.y - self.y.T) ** 2) / (2 * variance + 1e-12), 1) @ table

    def psi(self, t):
        return self.smooth(
            torch.exp(-self.game.final_costs(self.y, self.final) / self.game.volatility**2), 1 - t
        )

    def hidden_mean(self, t):
        initial = torch.exp(-(self.y**2) / (2 * self.game.spread**2))
        density = self.psi(t) * self.smooth(initial / self.psi(0.0), t)
        return (self.y * density).sum(0) / density.sum(0)

    def look_up(self, table, z):
        position = ((z.double() @ self.game.axes.double() + 6) / 12 * 800).clamp(0, 799.999)
        return torch.lerp(
            table.gather(0, position.long()), table.gather(0, position.long() + 1), position.frac()
        )

    def value(self, t, z):
        return self.look_up(-(self.game.volatility**2) * self.psi(t).log(), z).mean(-1)

    def control(self, t, z):
        slopes = torch.gradient(self.game.volatility**2 * self.psi(t).log(), spacing=12 / 800, dim=0)[0]
        return self.look_up(slopes, z) @ self.game.axes.double().T

    def mean(self, t):
        return self.game.axes.double() @ self.hidden_mean(t)


class Restated(mfg.Game):
    """A game in other units: states are origin + length × z, and so on. A length may be one per component."""

    def __init__(self, game, length=1.0, origin=0.0, effort=1.0, money=1.0, duration=1.0):
        bounds = game.control_bounds and tuple(effort * side for side in game.control_bounds)
        super().__init__(game.state_dim, game.control_dim, game.noise_dim, duration * game.horizon, bounds)
        self.inner = mfg.problem.placed.PlacedGame(game).user_game
        self.game, self.length = game, torch.as_tensor(length).float().expand(game.state_dim)
        self.origin, self.effort, self.money, self.duration = origin, effort, money, duration

    def original(self, z):
        return (z - self.origin) / self.length

    def arguments(self, t, z, u, population):
        return t / self.duration, self.original(z), u / self.effort, RestatedPopulation(self, population)

    def sample_initial(self, n):
        return self.origin + self.length * self.inner.sample_initial(n)

    def drift(self, *arguments):
        return self.length / self.duration * self.inner.drift(*self.arguments(*arguments))

    def diffusion(self, t, z, u, population):
        sigma, unit = (
            self.inner.diffusion(*self.arguments(t, z, u, population)),
            self.length / self.duration**0.5,
        )
        return sigma * unit[:, None] if np.ndim(sigma) == 3 else sigma * unit.expand_as(z)

    def running_cost(self, *arguments):
        return self.money / self.duration * self.inner.running_cost(*self.arguments(*arguments))

    def terminal_cost(self, z, population):
        return self.money * self.inner.terminal_cost(self.original(z), RestatedPopulation(self, population))

    def reference(self):
        return RestatedReference(self, self.game.reference())


class RestatedPopulation:
    def __init__(self, units, population):
        self.units, self.population = units, population

    @property
    def mean(self):
        return self.units.original(self.population.mean)

    @property
    def control_mean(self):
        return self.population.control_mean / self.units.effort

    def expect(self, fn):
        return self.population.expect(lambda y: fn(self.units.original(y)))

    def pairwise(self, fn, z):
        return self.population.pairwise(lambda x, y: fn(x, self.units.original(y)), z)

    def at(self, t):
        return RestatedPopulation(self.units, self.population.at(t * self.units.duration))


class RestatedReference:
    def __init__(self, units, reference):
        self.units, self.reference = units, reference

    def value(self, t, z):
        return self.units.money * self.reference.value(t / self.units.duration, self.units.original(z))

    def control(self, t, z):
        return self.units.effort * self.reference.control(t / self.units.duration, self.units.original(z))

    def mean(self, t):
        return self.units.origin + self.units.length * self.reference.mean(t / self.units.duration)


KINDS = [
    *(LongHorizon, Underactuated, PartialNoise, NoNoise, CorrelatedNoise, ControlledNoise, Bounded),
    *(CrowdInDrift, CrowdInNoise, CrowdAtEnd, MeanControl, Expectation, Pairwise, OtherTimes),
    *(StrongCoupling, Together),
]
UNITS = {
    "large": {"length": 1e4, "effort": 40.0, "money": 1e8, "duration": 250.0},
    "small": {"length": 1e-3, "effort": 1e-5, "money": 1e-7, "duration": 0.01},
    "far": {"origin": 50.0},
}


class Merton(mfg.Game):
    """Consumption and investment with logarithmic utility: undefined at zero, with noise that is chosen."""

    def __init__(self):
        super().__init__(1, 2, control_bounds=([1e-3, -math.inf], math.inf))

    def sample_initial(self, n):
        return 0.2 + 0.3 * torch.randn(n, 1).mul(0.7).exp()

    def drift(self, t, z, u, population):
        return z * (0.2 * u[:, 1:] - u[:, :1])

    def diffusion(self, t, z, u, population):
        return 0.4 * z * u[:, 1:]

    def running_cost(self, t, z, u, population):
        return -(u[:, 0] * z[:, 0]).log()

    def terminal_cost(self, z, population):
        return -z[:, 0].log()

    def reference(self):
        return MertonReference()


class MertonReference:
    def value(self, t, z):
        left = 2 - t
        return left * (math.log(left) - z[:, 0].log()) - 0.125 * (left**2 - 1) / 2

    def control(self, t, z):
        return torch.tensor([1 / (2 - t), 1.25]).expand(len(z), 2)

    def mean(self, t):
        return torch.tensor([(0.2 + 0.3 * math.exp(0.245)) * math.exp(0.25 * t) * (2 - t) / 2])


# Games that are hard for reasons of their own, with one exact solution each.
AWKWARD = {
    "merton": Merton,
    "long journey": lambda: Herding(**SCALAR | {"G": [[10.0]]}, start=[100.0], spread=1.0),
    "from rest": lambda: Herding(
        A=[[0, 1], [0, 0]],
        B=[[0], [1]],
        Q=[[1, 0], [0, 0]],
        G=10 * torch.eye(2),
        R=[[0.1]],
        noise=[[0], [0]],
        start=[1.0, 0.0],
        spread=0.0,
    ),
    "unstable": lambda: Herding(**SCALAR | {"A": [[1.0]]}, horizon=3.0),
    "steep end": lambda: Herding(**SCALAR | {"G": [[100.0]]}),
}

# Like those, with more states or faster growth.
LARGER = {
    "five states": lambda: Dense(5),
    "ten states": lambda: Dense(10),
    "explosive": lambda: Herding(**SCALAR | {"A": [[2.0]]}, horizon=3.0),
}
