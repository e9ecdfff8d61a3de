"""Linear-quadratic games, with or without common noise, and their answers for the game and the planner."""

import math

import numpy as np
import torch
from extended_steady import Steered

from lightning_mfg.games._common import integrate

SETTLED = 60.0  # A time in which the ODEs of a game with no horizon come to rest.


def backwards(rate, horizon, final):
    """The solution of y′ = rate(*y) that ends in `final`, as a function of the time that all rows share."""
    path = integrate(lambda t, y: rate(*y), min(horizon, SETTLED), 0, final)
    return lambda t: path(np.ravel(t)[0] if horizon < math.inf else 0).tolist()


class Sample:
    """The `Crowd` that these states and controls make, at any time."""

    def __init__(self, z, u):
        self.z, self.u, self.asked = z, u, set()

    def average(self, values):
        return values.mean(0, keepdim=True)

    def mean(self, t):
        return self.average(self.z)

    def control_mean(self, t):
        return self.average(self.u)

    def expect(self, fn, t):
        return self.average(fn(self.z))

    def pairwise(self, fn, z, t):
        return self.average(fn(z[:, None], self.z[None]).transpose(0, 1))[0]

    def given(self, component, value):
        return Sample(*(x[self.z[:, component] == value] for x in (self.z, self.u)))


class Quadratic(Steered):
    """In each coordinate dX = u dt + σ dW + σ₀ dB, f = (x² + (x − m)² + u²)/2, and g is f at u = 0.

    The class attributes tell the answer what a subclass has changed. In them y = x − m.
    """

    weights = (2.0, 1.0, 1.0)  # Of y²/2, m y and m²/2, in f and g.
    growth = (0.0, 0.0)  # Of x and m, in the drift.
    congestion = 0.0  # Of u × the mean control, in f.
    steering = 0.0  # Of u, in a σ₀ that has no other term.
    jump = (0.0, 1.0, 0.0)  # λ, α and k: at the rate λ, y jumps to α y + k m.
    spread = 0.2

    def __init__(self, dim=1, common_noise_dim=1, common=0.5, discount=0.0, **options):
        super().__init__(state_dim=dim, common_noise_dim=common_noise_dim, discount=discount, **options)
        self.common, self.rate = common if common_noise_dim else 0.0, discount

    def sample_initial(self, n):
        return 1 + self.spread * torch.randn(n, self.state_dim)

    def common_diffusion(self, t, z, u, population):
        return self.common

    def running_cost(self, t, z, u, population):
        return self.terminal_cost(z, population) + (u * u).sum(-1) / 2

    def terminal_cost(self, z, population):
        return (z * z + (z - population.mean) ** 2).sum(-1) / 2

    def reference(self):
        return QuadraticAnswer(self, planner=False)

    def planner_reference(self):
        return QuadraticAnswer(self, planner=True)


class QuadraticAnswer:
    """In each coordinate v = P y²/2 + H m y + G m²/2 + c and u = −L y − K m. A planner has H = G.

    With no crowd, m is its mean over the scenarios. With no horizon, `cost` is the mean of v in the long run,
    or with no discount the average cost.
    """

    def __init__(self, game, planner):
        (q, h, Q), (a, pull), (rate, keep, k) = game.weights, game.growth, game.jump
        kappa, steering, rho, dim = game.congestion, game.steering**2, game.rate, game.state_dim

        def gains(P, H):
            K = H / (1 + (2 if planner else 1) * kappa + steering * H)
            return P / (1 + steering * P), K, a + pull + rate * k - K

        def noise(P, G):
            return (game.sigma**2 * P + game.common**2 * G) / 2

        def change(P, H, G, c):
            L, K, growth = gains(P, H)
            own = q + L * L * (1 + steering * P) + (2 * (a - L) + rate * (keep**2 - 1) - rho) * P
            mixed = h + L * K * (1 + kappa + steering * H) + (a - L + growth - rho) * H
            mixed += rate * (keep - 1) * (k * P + H)
            shared = Q + K * K * (1 + 2 * kappa + steering * G) + (2 * growth - rho) * G + rate * k * k * P
            return [-own, -shared if planner else -mixed, -shared, rho * c - noise(P, G)]

        self.gains, self.dim = gains, dim
        self.at = backwards(change, game.horizon, [q, Q if planner else h, Q, 0])
        P, H, G, c = self.at(0)
        if game.horizon < math.inf:
            self.path = integrate(lambda t, m: gains(*self.at(t)[:2])[2] * m, 0, game.horizon, [1])
            self.cost = dim * (P * game.spread**2 / 2 + G / 2 + c)
            return
        L, _, growth = gains(P, H)
        usual = (P * game.sigma**2 / (L - a) - G * game.common**2 / growth) / 4  # The mean of v − c.
        level = noise(P, G) / rho if rho else -usual
        self.at, self.path = lambda t: (P, H, G, level), lambda t: [0.0]
        self.cost = dim * (usual + level if rho else noise(P, G))

    def mean(self, t):
        return torch.full((self.dim,), self.path(float(t))[0])

    def value(self, t, z, crowd=None):
        (P, H, G, c), m = self.at(t), self.mean(t) if crowd is None else crowd.mean(0)
        return (P * (z - m) ** 2 / 2 + H * m * (z - m) + G * m * m / 2 + c).sum(-1)

    def control(self, t, z, crowd=None):
        (L, K, _), m = self.gains(*self.at(t)[:2]), self.mean(t) if crowd is None else crowd.mean(0)
        return -L * (z - m) - K * m


class CommonLQ(Quadratic):
    """The drift is X + m + u.

    One common noise moves all coordinates alike, `dim` of them move one each, and any other number act
    through a dense matrix. Each coordinate gets the variance `common`² from them.
    """

    growth = (1.0, 1.0)

    def __init__(self, dim=1, common_noise_dim=1, common=0.5):
        super().__init__(dim, common_noise_dim, common)
        self.loadings = None
        if common_noise_dim not in (0, 1, dim):
            mix = torch.randn(dim, common_noise_dim, generator=torch.Generator().manual_seed(0))
            self.loadings = common * mix / mix.norm(dim=1, keepdim=True)

    def drift(self, t, z, u, population):
        return z + population.mean + u

    def common_diffusion(self, t, z, u, population):
        return self.common if self.loadings is None else self.loadings.expand(len(z), -1, -1)


class Herding(Quadratic):
    """The place costs (x + m)²/2, and an agent does not count what it adds to m."""

    sigma, weights = 0.4, (1.0, 2.0, 4.0)

    def terminal_cost(self, z, population):
        return ((z + population.mean) ** 2).sum(-1) / 2


class SteadyHerding(Herding):
    terminal_cost = Steered.terminal_cost

    def __init__(self, discount=0.5):
        super().__init__(discount=discount, horizon=math.inf)

    def running_cost(self, t, z, u, population):
        return ((z + population.mean) ** 2 + u * u).sum(-1) / 2


class PairwiseHerding(Herding):
    """The place costs E (x + Y)²/2 − E (Y − m)²/2, which is the same."""

    def terminal_cost(self, z, population):
        return (
            population.pairwise(lambda x, y: x * x / 2 + x * y, z).sum(-1) + (population.mean**2).sum(-1) / 2
        )


class Congestion(Quadratic):
    """f = (x² + u²)/2 + 2 u ū and g = x²/2: moving with the crowd is dear."""

    sigma, weights, congestion = 0.3, (1.0, 1.0, 1.0), 2.0

    def running_cost(self, t, z, u, population):
        return super().running_cost(t, z, u, population) + 2 * (u * population.control_mean).sum(-1)

    def terminal_cost(self, z, population):
        return (z * z).sum(-1) / 2


class Contagion(Quadratic):
    """f = (x² + u²)/2 and g = x²/2. At the rate 1 an agent jumps to x/2 + 3m/2."""

    sigma, weights, jump = 0.3, (1.0, 1.0, 1.0), (1.0, 0.5, 1.0)

    def __init__(self, common_noise_dim=1):
        super().__init__(1, common_noise_dim, jump_count=1)

    def jumps(self, t, z, u, population):
        return torch.ones_like(z), (z / 2 + 1.5 * population.mean)[:, None]

    def terminal_cost(self, z, population):
        return (z * z).sum(-1) / 2


class SteeredRisk(Herding):
    """σ₀ = 0.6 u, so whoever moves is exposed to the common noise."""

    steering = 0.6

    def __init__(self):
        super().__init__(common=0.0)

    def common_diffusion(self, t, z, u, population):
        return 0.6 * u
