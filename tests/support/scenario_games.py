"""Games with common noise, with answers that do not use the solver.

`GAMES` gives, for each name, a function of no arguments that builds the game. A reference has
`value(t, z, crowd)` and `control(t, z, crowd)`, where `crowd` is a sample (k, d) of one scenario at the
time that all rows share. Those of `ON_PATH` hold only for a crowd that the equilibrium can reach at that
time, and the others for any crowd. Some games have a `planner_reference()` too, as in `planner_games`.
"""

import math
from functools import partial
from types import SimpleNamespace

import extended_answers as answers
import numpy as np
import torch
from extended_answers import TAU, Lazy
from extended_finite import TwoPopulations, draw
from extended_steady import Steered, apart
from planner_games import Density, Pairwise, on_line
from quadratic_games import (
    CommonLQ,
    Congestion,
    Contagion,
    Herding,
    PairwiseHerding,
    SteadyHerding,
    SteeredRisk,
    backwards,
)

import lightning_mfg as mfg
from lightning_mfg.games._common import integrate


class VarianceGame(mfg.Game):
    """The common noise scales the crowd, and the control depends on its variance, not on its mean."""

    def __init__(self, sigma=0.4, common=0.35, kappa=2.0):
        super().__init__(state_dim=1, common_noise_dim=1)
        self.sigma, self.common, self.kappa = sigma, common, kappa

    def sample_initial(self, n):
        return 0.5 + 0.7 * torch.randn(n, 1)

    def drift(self, t, z, u, population):
        return u

    def diffusion(self, t, z, u, population):
        return self.sigma

    def common_diffusion(self, t, z, u, population):
        return self.common * z

    def running_cost(self, t, z, u, population):
        variance = population.expect(torch.square) - population.mean**2
        return (u * u / 2 + z * z / 2 - self.kappa * z * variance)[:, 0]

    def terminal_cost(self, z, population):
        return z[:, 0] ** 2 / 2

    def reference(self):
        return VarianceAnswer(self)


class VarianceAnswer:
    """v = P z²/2 + (A V + C) z + D V² + E V + F, where V is the crowd's variance."""

    def __init__(self, game):
        own, shared = game.sigma**2, game.common**2

        def rate(P, A, C, D, E, F):
            growth = shared - 2 * P  # Of V.
            return [
                P * P - shared * P - 1,
                game.kappa - 3 * A * (shared - P),
                P * C - own * A,
                A * A / 2 - 2 * D * growth - 4 * shared * D,
                A * C - 2 * own * D - E * growth,
                C * C / 2 - own * E - own * P / 2,
            ]

        self.at = backwards(rate, game.horizon, [1, 0, 0, 0, 0, 0])
        ends = torch.tensor([[-0.2], [1.2]], dtype=torch.float64)  # With the mean and variance of the start.
        self.cost = self.value(0, ends, ends).mean().item()

    def value(self, t, z, crowd):
        (P, A, C, D, E, F), V, x = self.at(t), crowd.var(correction=0), z[:, 0]
        return P * x * x / 2 + (A * V + C) * x + D * V * V + E * V + F

    def control(self, t, z, crowd):
        P, A, C, *_ = self.at(t)
        return -P * z - A * crowd.var(correction=0) - C


class MatrixAnswer:
    """v = w·Mw/2 and u = −(Mw)₀, where w starts with the agent's x and ends with 1. Each kind has its M.

    The game gives `coordinates(z, crowd)`, which is w; `final`, the matrices at T; and `closed_loop(M)`: for
    each kind the matrices of w's drift, of f and of w's covariance, all with the agent's own u left out.
    """

    def __init__(self, game):
        self.game, shape = game, game.final.shape

        def rate(*flat):
            M = np.reshape(flat, shape)
            drift, cost, noise = game.closed_loop(M)
            change = M[:, :, :1] * M[:, :1] - cost - M @ drift - (M @ drift).swapaxes(1, 2)
            change[:, -1, -1] -= (M * noise).sum((1, 2))
            return change.ravel()

        self.at = backwards(rate, game.horizon, game.final.ravel())

    def _slopes(self, t, z, crowd):
        M, w = z.new_tensor(self.at(t)).view(self.game.final.shape), self.game.coordinates(z, crowd)
        return (M[z[:, 1].round().long() if len(M) > 1 else 0] @ w[..., None])[..., 0], w

    def value(self, t, z, crowd):
        slopes, w = self._slopes(t, z, crowd)
        return (slopes * w).sum(1) / 2

    def control(self, t, z, crowd):
        return -self._slopes(t, z, crowd)[0][:, :1]


class Signal(mfg.Game):
    """Traders hold x, and all see the signal s: ds = −s dt + 0.8 dB, from 0.5.

    f = (u² + x²)/2 − x (s + m/2 + impact × ū) and g = x²/2. With no impact, ū is not read.
    """

    final = np.diag([1.0, 0, 0, 0])[None]

    def __init__(self, impact=0.0):
        super().__init__(state_dim=2, control_dim=1, common_noise_dim=1)
        self.impact = impact

    def sample_initial(self, n):
        return torch.stack([1 + 0.3 * torch.randn(n), torch.full((n,), 0.5)], -1)

    def drift(self, t, z, u, population):
        return torch.cat([u, -z[:, 1:]], -1)

    def diffusion(self, t, z, u, population):
        return torch.tensor([0.3, 0.0]).expand_as(z)

    def common_diffusion(self, t, z, u, population):
        return torch.tensor([0.0, 0.8]).expand_as(z)

    def running_cost(self, t, z, u, population):
        (x, s), flow = z.T, self.impact * population.control_mean[:, 0] if self.impact else 0
        return (u[:, 0] ** 2 + x * x) / 2 - x * (s + population.mean[:, 0] / 2 + flow)

    def terminal_cost(self, z, population):
        return z[:, 0] ** 2 / 2

    def coordinates(self, z, crowd):
        one = torch.ones_like(z[:, 0])
        return torch.stack([z[:, 0], crowd[:, 0].mean() * one, z[:, 1], one], -1)

    def closed_loop(self, M):
        x, m, s, _ = np.eye(4)
        flow = M[0, 0, 0] * (x - m) - M[0, 0]
        gain = np.outer(x, s + m / 2 + self.impact * flow)
        drift = np.outer(m, flow) - np.outer(s, s)
        return drift, np.outer(x, x) - gain - gain.T, np.diag([0.3**2, 0, 0.8**2, 0])

    def reference(self):
        return MatrixAnswer(self)


class Kinds(TwoPopulations):
    """The common noise moves the two kinds of `TwoPopulations` in opposite ways, by 0.5 and −0.3."""

    final = np.array([np.outer(miss, miss) for miss in ([1.0, 0, 0, -1], [1.0, 0, 0, 1])])

    def __init__(self):
        mfg.Game.__init__(self, 2, 1, domain=[None, mfg.Discrete(2)], common_noise_dim=1)
        self.share = 0.5

    def common_diffusion(self, t, z, u, population):
        return (0.5 - 0.8 * z[:, 1:]) * torch.tensor([1.0, 0.0])

    def coordinates(self, z, crowd):
        one, means = torch.ones_like(z[:, 0]), (crowd[crowd[:, 1] == j, 0].mean() for j in (0, 1))
        return torch.stack([z[:, 0], *(m * one for m in means), one], -1)

    def closed_loop(self, M):
        x, *means, _ = np.eye(4)
        drift = sum(np.outer(m, own[0, 0] * (x - m) - own[0]) for m, own in zip(means, M, strict=True))
        misses = np.array([[1, -0.5, 0.5, 0], [1, -0.8, 0, 0]]) * np.sqrt([[1], [2]])
        shocks = np.array([[0.5, 0.5, -0.3, 0], [-0.3, 0.5, -0.3, 0]])
        cost, noise = (rows[:, :, None] * rows[:, None] for rows in (misses, shocks))
        return drift, cost, noise + 0.3**2 * np.outer(x, x)

    def reference(self):
        return MatrixAnswer(self)


class Ripple(Steered):
    """Its costs are made so that v = φ(x) (A E φ(Y) + B) at all times, where φ = cos 2x.

    Three common noises shift the crowd, stretch it and ripple it. So its mean and variance do not tell E φ.
    """

    sigma, weights = 0.3, (0.5, 0.1)

    def __init__(self, common_noise_dim=3, domain=None):
        super().__init__(state_dim=1, common_noise_dim=common_noise_dim, domain=domain)

    def sample_initial(self, n):
        return 1.2 * torch.randn(n, 1)

    def shape(self, x):
        return (2 * x).cos(), -2 * (2 * x).sin(), -4 * (2 * x).cos()

    def loadings(self, x):
        return torch.cat([torch.full_like(x, 0.2), 0.1 * x, 0.3 * (2 * x).sin()], -1)

    def common_diffusion(self, t, z, u, population):
        return self.loadings(z)[:, None]

    def terms(self, x):
        """φ, φ′², what both noises add to the drift of φ, and its loadings on the common ones."""
        (phi, slope, bend), loadings = self.shape(x), self.loadings(x)
        variance = self.sigma**2 + loadings.square().sum(-1, keepdim=True)
        return torch.cat([phi, slope**2, variance * bend / 2, slope * loadings], -1)

    def running_cost(self, t, z, u, population):
        (A, B), own, all_ = self.weights, self.terms(z), population.expect(self.terms)
        level = A * all_[:, 0] + B
        crowds = own[:, 0] * (all_[:, 2] - level * all_[:, 1]) + (own * all_)[:, 3:].sum(1)
        return (u[:, 0] ** 2 + level**2 * own[:, 1]) / 2 - level * own[:, 2] - A * crowds

    def terminal_cost(self, z, population):
        A, B = self.weights
        return (self.shape(z)[0] * (A * population.expect(lambda y: self.shape(y)[0]) + B))[:, 0]

    def reference(self):
        return RippleAnswer(self)


class RippleAnswer:
    def __init__(self, game):
        self.shape, self.weights = game.shape, game.weights

    def _level(self, crowd):
        return self.weights[0] * self.shape(crowd)[0].mean() + self.weights[1]

    def value(self, t, z, crowd):
        return self.shape(z)[0][:, 0] * self._level(crowd)

    def control(self, t, z, crowd):
        return -self.shape(z)[1] * self._level(crowd)


class Reflected(Ripple):
    """The same between reflecting walls at 0 and π/2, where φ is flat. One common noise shifts the crowd."""

    def __init__(self, wall="reflect"):
        super().__init__(1, mfg.Interval(0.0, math.pi / 2, wall))

    def sample_initial(self, n):
        return 0.2 + 0.8 * torch.rand(n, 1)

    def loadings(self, x):
        return torch.full_like(x, 0.3)


class Absorbed(Reflected):
    """The walls absorb, and φ = sin 2x is 0 on them. With A = 0 the answer does not depend on the crowd."""

    weights = (0.0, -0.3)

    def __init__(self):
        super().__init__("absorb")

    def shape(self, x):
        return (2 * x).sin(), 2 * (2 * x).cos(), -4 * (2 * x).sin()


class Moved:
    """The answer with no common noise, moved by `shift(t, crowd)`."""

    def __init__(self, still, shift):
        self.still, self.shift = still, shift

    @property
    def cost(self):
        return self.still.cost

    def value(self, t, z, crowd):
        return self.still.value(t, z - self.shift(t, crowd))

    def control(self, t, z, crowd):
        return self.still.control(t, z - self.shift(t, crowd))


class Shifted(Pairwise):
    """Only the gaps between agents count, and the common noise shifts all alike."""

    def __init__(self):
        super().__init__(common_noise_dim=1)

    def common_diffusion(self, t, z, u, population):
        return 0.5

    def reference(self, planner=False):
        still = Lazy(on_line, Pairwise, planner)
        return Moved(still, lambda t, crowd: crowd.mean() - still.mean(t))

    def planner_reference(self):
        return self.reference(planner=True)


class Crowded(Steered):
    """f = u²/2 + ((x − w)² + m(x)) / 2. The common noise moves the place w, and all agents with it."""

    sigma = 0.5

    def __init__(self):
        super().__init__(state_dim=2, control_dim=1, common_noise_dim=1)

    def sample_initial(self, n):
        return torch.nn.functional.pad(0.5 + 0.4 * torch.randn(n, 1), (0, 1))

    def drift(self, t, z, u, population):
        return torch.nn.functional.pad(u, (0, 1))

    def diffusion(self, t, z, u, population):
        return z.new_tensor([self.sigma, 0.0]).expand_as(z)

    def common_diffusion(self, t, z, u, population):
        return 0.4

    def running_cost(self, t, z, u, population):
        return (u[:, 0] ** 2 + (z[:, 0] - z[:, 1]) ** 2 + population.density(z, [0])) / 2

    def reference(self, planner=False):
        still = Lazy(on_line, Density, planner)
        return SimpleNamespace(
            value=lambda t, z, crowd: still.value(t, z[:, :1] - z[:, 1:]),
            control=lambda t, z, crowd: still.control(t, z[:, :1] - z[:, 1:]),
        )

    def planner_reference(self):
        return self.reference(planner=True)


class Kuramoto(Steered):
    """f = u²/2 + 2 E[1 − cos(z − Y)], and the common noise turns all alike."""

    def __init__(self, horizon=10.0):
        super().__init__(1, horizon=horizon, discount=0.5, domain=mfg.Circle(TAU), common_noise_dim=1)

    def sample_initial(self, n):
        return draw(lambda x: 1 + np.cos(x) / 2, TAU, n)

    def common_diffusion(self, t, z, u, population):
        return 0.7

    def running_cost(self, t, z, u, population):
        return u[:, 0] ** 2 / 2 + 2 * apart(z, population)

    def reference(self):
        still = Lazy(answers.kuramoto, 2.0, 0.5) if self.horizon == 10 else answers.Synchrony(2.0, 0.5)
        return Moved(still, lambda t, crowd: torch.atan2(crowd.sin().mean(), crowd.cos().mean()))


class Defaults(Steered):
    """Banks hold reserves, and default at 0 for a cost of 2. Each default drags the others down."""

    sigma = 0.4

    def __init__(self):
        super().__init__(state_dim=1, domain=mfg.Interval(0.0, math.inf, "absorb"), common_noise_dim=1)

    def sample_initial(self, n):
        return 0.3 + torch.rand(n, 1)

    def drift(self, t, z, u, population):
        return u - (1 - population.mass[:, None])

    def common_diffusion(self, t, z, u, population):
        return 0.4

    def running_cost(self, t, z, u, population):
        return (2 * u * u + (z - population.mean) ** 2 / 4)[:, 0]

    def exit_cost(self, t, z, population):
        return torch.full_like(z[:, 0], 2.0)


class DenseLQ(mfg.Game):
    """dX = u dt + dW + dB / 2, f = (‖u‖² + ‖x‖² + ‖x − S m‖²_Q) / 2, g = ‖x‖² / 2, with dense Q and S."""

    def __init__(self, dim=30):
        super().__init__(state_dim=dim, common_noise_dim=dim)
        mix, turn = torch.randn(2, dim, dim, generator=torch.Generator().manual_seed(1)) / math.sqrt(dim)
        self.weights, self.target = mix @ mix.T, 0.8 * turn

    def sample_initial(self, n):
        return 0.5 + 0.5 * torch.randn(n, self.state_dim)

    def drift(self, t, z, u, population):
        return u

    def diffusion(self, t, z, u, population):
        return 1.0

    def common_diffusion(self, t, z, u, population):
        return 0.5

    def running_cost(self, t, z, u, population):
        gap = z - population.mean @ self.target.T
        return (u * u + z * z + gap @ self.weights * gap).sum(1) / 2

    def terminal_cost(self, z, population):
        return (z * z).sum(1) / 2

    def reference(self):
        return DenseLQAnswer(self)


class DenseLQAnswer:
    """v = xᵀP x / 2 + xᵀR m + mᵀG m / 2 + c."""

    def __init__(self, game):
        Q, S, one = game.weights.double().numpy(), game.target.double().numpy(), np.eye(game.state_dim)

        def rate(t, y):
            P, R, G = y[:-1].reshape(3, *one.shape)
            K = P + R
            matrices = [P @ P - Q - one, P @ R + R @ K + Q @ S, R.T @ R + G @ K + K.T @ G - S.T @ Q @ S]
            return np.append(matrices, -np.trace(P / 2 + (P + 2 * R + G) / 8))

        self.path = integrate(rate, game.horizon, 0, np.append([one, 0 * one, 0 * one], 0))

    def at(self, t, z, crowd):
        y = torch.as_tensor(self.path(float(t))).to(z)
        return *y[:-1].view(3, z.shape[1], -1), y[-1], crowd.mean(0)

    def value(self, t, z, crowd):
        P, R, G, c, m = self.at(t, z, crowd)
        return (z @ P * z).sum(1) / 2 + z @ R @ m + m @ G @ m / 2 + c

    def control(self, t, z, crowd):
        P, R, _, _, m = self.at(t, z, crowd)
        return -z @ P - R @ m


ON_PATH = {
    "Shifted": Shifted,
    "Crowded": Crowded,
    "Kuramoto": Kuramoto,
    "SteadyKuramoto": partial(Kuramoto, math.inf),
}

GAMES = {
    # Only z − m counts, so a start within ±1/2 is the published start on (0, 1).
    "SystemicRisk": partial(
        mfg.SystemicRisk, volatility=0.2, spread_cost=1.5, half_width=0.5, correlation=0.2
    ),
    "Portfolios": mfg.Portfolios,
    "VarianceGame": VarianceGame,
    "CommonLQ": CommonLQ,
    "CommonLQ10": partial(CommonLQ, 10, 10),
    "CommonLQ10OneNoise": partial(CommonLQ, 10, 1),
    "CommonLQ100": partial(CommonLQ, 100, 100),
    "CommonLQ100OneNoise": partial(CommonLQ, 100, 1),
    "DenseLQ": DenseLQ,
    "Matrix": partial(CommonLQ, 3, 2),
    "Herding": Herding,
    "SteeredRisk": SteeredRisk,
    "Aggregate": Signal,
    "Execution": partial(Signal, impact=1.0),
    "ControlMean": Congestion,
    "Pairwise": PairwiseHerding,
    "Kinds": Kinds,
    "Jumps": Contagion,
    "Reflected": Reflected,
    "Absorbed": Absorbed,
    "Discounted": SteadyHerding,
    "Ergodic": partial(SteadyHerding, discount=0.0),
    "Ripple": Ripple,
} | ON_PATH

NO_ANSWER = {"Defaults": Defaults, "KrusellSmith": mfg.KrusellSmith}
