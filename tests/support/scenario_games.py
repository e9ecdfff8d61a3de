"""Games with common noise, each with an answer that does not use the solver.

`GAMES` gives, for each name, a function of no arguments that builds the game. A reference has
`value(t, z, crowd)` and `control(t, z, crowd)`, where `crowd` is a sample (k, d) of one scenario at the
time that all rows share. A planner's value is the marginal social one, whose mean over the crowd is the cost
to all.
"""

from functools import partial

import torch

import lightning_mfg as mfg
from lightning_mfg.games._common import integrate


def backwards(rate, horizon, final):
    """The solution of y′ = rate(*y) that ends in `final`, as a function of the time that all rows share."""
    path = integrate(lambda t, y: rate(*y), horizon, 0, final)
    return lambda t: path(float(torch.as_tensor(t).flatten()[0])).tolist()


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


class CommonLQ(mfg.Game):
    """In each coordinate dX = (X + m + u) dt + dW + σ₀ dB, f = (x² + (x − m)² + u²)/2, g = f at u = 0.

    One common noise moves all coordinates alike, `dim` of them move one each, and any other number act
    through a dense matrix. Each coordinate gets the variance `common`² from them.
    """

    def __init__(self, dim=1, common_noise_dim=1, common=0.5):
        super().__init__(state_dim=dim, common_noise_dim=common_noise_dim)
        self.common, self.loadings = common if common_noise_dim else 0.0, None
        if common_noise_dim not in (0, 1, dim):
            mix = torch.randn(dim, common_noise_dim, generator=torch.Generator().manual_seed(0))
            self.loadings = common * mix / mix.norm(dim=1, keepdim=True)

    def sample_initial(self, n):
        return 1 + 0.2 * torch.randn(n, self.state_dim)

    def drift(self, t, z, u, population):
        return z + population.mean + u

    def diffusion(self, t, z, u, population):
        return 1.0

    def common_diffusion(self, t, z, u, population):
        return self.common if self.loadings is None else self.loadings.expand(len(z), -1, -1)

    def running_cost(self, t, z, u, population):
        return self.terminal_cost(z, population) + (u * u).sum(-1) / 2

    def terminal_cost(self, z, population):
        return (z * z + (z - population.mean) ** 2).sum(-1) / 2

    def reference(self):
        return CommonLQAnswer(self, planner=False)

    def planner_reference(self):
        return CommonLQAnswer(self, planner=True)


class CommonLQAnswer:
    """In each coordinate v = P y²/2 + H m y + G m²/2 + c and u = −P y − H m, with y = z − m."""

    def __init__(self, game, planner):
        def rate(P, H, G, c):
            return [
                P * P - 2 * P - 2,
                H * H - (4 if planner else 3) * H - 1,
                2 * G * (H - 2) - 1 - H * H,
                -(P + game.common**2 * G) / 2,
            ]

        self.at = backwards(rate, game.horizon, [2, 1, 1, 0])
        P, _, G, c = self.at(0)
        self.cost = game.state_dim * (P * 0.2**2 / 2 + G / 2 + c)

    def value(self, t, z, crowd):
        (P, H, G, c), m = self.at(t), crowd.mean(0)
        return (P * (z - m) ** 2 / 2 + H * m * (z - m) + G * m * m / 2 + c).sum(-1)

    def control(self, t, z, crowd):
        (P, H, *_), m = self.at(t), crowd.mean(0)
        return -P * (z - m) - H * m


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
}
