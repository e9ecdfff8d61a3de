"""Games in which a planner does better than the equilibrium, with answers that do not use the solver.

`GAMES` gives, for each name, a function of no arguments that builds the game. Each has a `reference()` and a
`planner_reference()`, and both have the `cost` to all. A planner's value is the marginal social one, whose
mean over the crowd is the cost to all from then on. In an ergodic game that mean is 0. Where agents leave,
the value is 0 at the exit, and its mean exceeds the cost to all by the tolls that are still to come.
"""

import functools
import math
from functools import partial
from types import SimpleNamespace

import extended_answers as answers
import extended_finite as finite
import extended_steady as steady
import numpy as np
import torch
from extended_answers import TAU, Answer, Lazy
from published_games import _cells, _fixed_point, _Line
from quadratic_games import CommonLQ, Congestion, Contagion, Herding
from scipy import integrate, interpolate

import lightning_mfg as mfg


class Discounted(steady.DiscountedMean):
    """The toll is 2.375 m (z − m). With no discount the game is ergodic."""

    def planner_reference(self):
        def rest(m):
            return (1.5625 - 2.375) * m @ m + 0.18

        return answers.steady_quadratic(0, 1.5, 0.75 - 2.375, 0.6, rest, 0.3, self.rate)


class OnLine(steady.Steered):
    """f = u²/2 + the cost of a place, and g = `final` × that cost. The answers come from a grid.

    `on_grid(x, m)` takes the cells and their shares, with time first. It gives the cost of each cell, and
    what one more agent there adds to the mean cost of the others, up to a constant.
    """

    sigma, final, ends, centre, spread = 0.5, 0.5, (-3.5, 3.5), 0.5, 0.3

    def __init__(self, **options):
        super().__init__(state_dim=1, **options)

    def sample_initial(self, n):
        return self.centre + self.spread * torch.randn(n, 1)

    def running_cost(self, t, z, u, population):
        return u[:, 0] ** 2 / 2 + self.place(z, population)

    def terminal_cost(self, z, population):
        return self.final * self.place(z, population)

    def start(self, x):
        return answers._normal(x, self.centre, self.spread**2)

    def reference(self):
        return Lazy(on_line, type(self), False)

    def planner_reference(self):
        return Lazy(on_line, type(self), True)


@functools.cache
def on_line(kind, planner, fine=1):
    game = kind()
    x = _cells(*game.ends, 360 * fine)

    def field(t, m, u):
        cost, toll = game.on_grid(x, m)
        return cost + planner * (toll - (m * toll).sum(1, keepdims=True))

    costs = answers._effort(lambda place: place), lambda place: game.final * place
    return answers._from_line(
        _Line(x, "reflect", 1.0, 400 * fine, game.sigma, game.start(x), field, *costs, mix=0.3)
    )


class Expect(OnLine):
    """The place costs (x − 1)²/2 + (1 + x²/2) E sin 2Y / 2."""

    def place(self, z, population):
        return ((z - 1) ** 2 + (1 + z * z / 2) * population.expect(lambda y: (2 * y).sin()))[:, 0] / 2

    def on_grid(self, x, m):
        wave, harm = np.sin(2 * x), (1 + x * x / 2) / 2
        return (x - 1) ** 2 / 2 + np.outer(m @ wave, harm), np.outer(m @ harm, wave)


def lopsided(gap, library=torch):
    return gap * gap / 2 + library.exp(-2 * (gap - 0.3) ** 2)


class Pairwise(OnLine):
    """The place costs E lopsided(x − Y): it is worse to be just ahead of another than just behind."""

    def place(self, z, population):
        return population.pairwise(lambda x, y: lopsided((x - y)[..., 0]), z)

    def on_grid(self, x, m):
        kernel = lopsided(x[:, None] - x, np)
        return m @ kernel.T, m @ kernel


class Density(OnLine):
    """The place costs x²/2 + m(x)/2, with m the density."""

    final, spread = 0.0, 0.4

    def place(self, z, population):
        return (z[:, 0] ** 2 + population.density(z)) / 2

    def on_grid(self, x, m):
        density = m / (x[1] - x[0])
        return (x * x + density) / 2, density / 2


class Reflected(OnLine):
    """The place costs (x + m)²/2, which pushes the agent against a reflecting wall at 0."""

    final, ends = 0.0, (0.0, 3.5)

    def __init__(self):
        super().__init__(domain=mfg.Interval(0.0, math.inf))

    def sample_initial(self, n):
        return super().sample_initial(n).abs()

    def start(self, x):
        return super().start(x) + super().start(-x)

    def place(self, z, population):
        return (z + population.mean)[:, 0] ** 2 / 2

    def on_grid(self, x, m):
        mean = (m @ x)[:, None]
        return (x + mean) ** 2 / 2, 2 * mean * x


class Kinds(finite.TwoPopulations):
    def __init__(self):
        super().__init__(share=0.3)

    def planner_reference(self):
        return Lazy(planned_kinds, self.share)


@functools.cache
def planned_kinds(share):
    """v = P x²/2 + r x + s for each kind, which pays toll × (x − its mean)."""
    M, k, goals = np.array([[0.5, -0.5], [0.8, 0.0]]), np.array([[1], [2]]), np.array([1, -1])
    shares = np.array([[1 - share], [share]])

    def rates(y):
        P, r, _, m, V = y.reshape(5, 2, -1)
        aim = M @ m
        toll = M.T @ (shares * k * (aim - m)) / shares
        s = (r * r - 0.09 * P - k * aim * aim) / 2 + toll * m
        return np.concatenate([P * P - k, P * r + k * aim - toll, s, -P * m - r, 0.09 - 2 * P * V])

    def ends(first, last):
        (*_, m, V), (P, r, s, *_) = first.reshape(5, -1), last.reshape(5, -1)
        return np.concatenate([P - 1, r + goals, s - goals**2 / 2, m + goals, V - 0.09])

    path = answers._two_point(rates, ends, np.repeat([1, 0, 0, 0, 0.09], 2))
    return answers._mixture(lambda t: path(t).reshape(5, -1), shares[:, 0])


class ErgodicCrowding(steady.Steered):
    """f = u²/2 + 2 cos x + 3 m(x) on a circle, with m the density."""

    def __init__(self):
        super().__init__(state_dim=1, horizon=math.inf, domain=mfg.Circle(TAU))

    def sample_initial(self, n):
        return TAU * torch.rand(n, 1)

    def running_cost(self, t, z, u, population):
        return (u * u / 2 + 2 * z.cos())[:, 0] + 3 * population.density(z)

    def reference(self):
        return Lazy(ground_state, 3.0, False)

    def planner_reference(self):
        return Lazy(ground_state, 3.0, True)


@functools.cache
def ground_state(aversion, planner, n=128):
    """√m = exp(−v) is the lowest eigenfunction of −Δ/2 + the cost of a place. A planner counts m twice."""
    x, k = TAU * np.arange(n) / n, np.fft.fftfreq(n, 1 / n)[:, None]
    bend = np.fft.ifft(k * k / 2 * np.fft.fft(np.eye(n), axis=0), axis=0).real

    def lowest(m):
        levels, waves = np.linalg.eigh(bend + np.diag(2 * np.cos(x) + (1 + planner) * aversion * m))
        return levels[0], waves[:, 0] ** 2 * n / TAU

    level, m = lowest(_fixed_point(lambda m: lowest(m)[1], np.full(n, 1 / TAU), 0.2, 1e-10, plain=20))
    v = (m @ np.log(m) / m.sum() - np.log(m)) / 2
    v, density = (interpolate.CubicSpline([*x, TAU], [*y, y[0]], bc_type="periodic") for y in (v, m))
    return Answer(
        value=lambda t, z: v(z[:, 0]),
        control=lambda t, z: -v(z, 1),
        mean=lambda t: np.array([math.pi]),
        density=lambda t, z: density(z[:, 0]),
        cost=level - planner * aversion * m @ m / m.sum(),
    )


class Cartel(finite.Cournot):
    def planner_reference(self):
        return Lazy(cartel, self.rivalry)


@functools.cache
def cartel(rivalry):
    """Each producer acts as if the rivalry were twice as strong. Half of that is a toll."""
    doubled, t, x = answers.cournot(2 * rivalry), np.linspace(0, 5, 251), torch.tensor(_cells(0, 3, 240))
    sales = [
        float(doubled.mass(s) * doubled.density(s, x[:, None]) @ doubled.control(s, x[:, None])) for s in t
    ]
    tolls = integrate.simpson(np.exp(-0.2 * t) * rivalry * (np.array(sales) * 3 / 240) ** 2, x=t)
    return SimpleNamespace(**vars(doubled) | {"cost": doubled.cost - tolls})


GAMES = {
    "Discounted": Discounted,
    "LQ": partial(CommonLQ, common_noise_dim=0),
    "ControlMean": partial(Congestion, common_noise_dim=0),
    "Expect": Expect,
    "Pairwise": Pairwise,
    "Density": Density,
    "CommonNoise": Herding,
    "Reflected": Reflected,
    "Jumps": partial(Contagion, common_noise_dim=0),
    "Kinds": Kinds,
    "Ergodic": partial(Discounted, discount=0.0),
    "ErgodicCrowding": ErgodicCrowding,
    "Cartel": partial(Cartel, rivalry=2.0),
}
