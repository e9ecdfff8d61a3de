"""Two kinds of agent, each of which watches both means. The game and its constants are this project's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_mfg.games._common import integrate, require_numbers, sample_path
from lightning_mfg.problem.arguments import as_states, as_times, is_one_time
from lightning_mfg.problem.domain import Discrete
from lightning_mfg.problem.errors import InputError, require_number
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.population import Population


class TwoPopulations(Game):
    """Two kinds of agent, each drawn to its own mixture of the two kinds' means, and to its own goal.

    The state is a position x and a kind i, 0 or 1, which never changes. The control u is the velocity, and mⱼ
    is the mean position of kind j. f is the running cost and g the terminal cost. The exact solution is
    known.

        dX = u dt + σ dB
        f  = u² / 2 + κᵢ (x − Σⱼ Mᵢⱼ mⱼ)² / 2
        g  = (x − aᵢ)² / 2

    Args:
        share: The share of all agents that is of kind 1.
        weights: For each kind, the weight κᵢ of the squared distance from its mixture of the means.
        coupling: The 2 × 2 matrix M, whose row i holds the mixture of kind i.
        goals: For each kind, the position aᵢ at which it wants to end.
        starts: For each kind, the mean of its Gaussian start.
        spread: The standard deviation of both starts.
        volatility: The volatility σ of the position.
        horizon: The final time T.
    """

    def __init__(
        self,
        share: float = 0.5,
        weights: Sequence[float] = (1.0, 2.0),
        coupling: Sequence[Sequence[float]] = ((0.5, -0.5), (0.8, 0.0)),
        goals: Sequence[float] = (1.0, -1.0),
        starts: Sequence[float] = (-1.0, 1.0),
        spread: float = 0.3,
        volatility: float = 0.3,
        horizon: float = 1.0,
    ) -> None:
        super().__init__(
            state_dim=2,
            control_dim=1,
            horizon=require_number("horizon", horizon, above=0),
            domain=[None, Discrete(2)],
            state_names=["position", "kind"],
            control_names=["velocity"],
        )
        self.share = require_number("share", share, above=0)
        if share >= 1:
            raise InputError(f"share is {share!r}: set it to a number below 1.")
        self.weights = require_numbers("weights", weights, (2,), least=0)
        self.coupling = require_numbers("coupling", coupling, (2, 2))
        self.goals = require_numbers("goals", goals, (2,))
        self.starts = require_numbers("starts", starts, (2,))
        self.spread = require_number("spread", spread, least=0)
        self.volatility = require_number("volatility", volatility, least=0)

    def sample_initial(self, n: int) -> Tensor:
        kind = (torch.rand(n) < self.share).long()
        x = self.starts[kind] + self.spread * torch.randn(n)
        return torch.stack([x, kind.to(x)], -1)

    def drift(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return torch.cat([u, torch.zeros_like(u)], -1)

    def diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> float:
        return self.volatility

    def running_cost(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        kind, means = z[:, 1].long(), torch.stack([population.given(1, j).mean[:, 0] for j in (0, 1)], -1)
        aim = (self.coupling[kind] * means).sum(-1)
        return 0.5 * u[:, 0] ** 2 + 0.5 * self.weights[kind] * (z[:, 0] - aim) ** 2

    def terminal_cost(self, z: Tensor, population: Population) -> Tensor:
        return 0.5 * (z[:, 0] - self.goals[z[:, 1].long()]) ** 2

    def reference(self) -> "TwoPopulationsReference":
        return TwoPopulationsReference(self)


class TwoPopulationsReference:
    """v = Pᵢ x² / 2 + rᵢ x + sᵢ and u = −Pᵢ x − rᵢ, where r = R m + q is affine in the two means."""

    def __init__(self, game: TwoPopulations) -> None:
        given = game.weights, game.coupling, game.goals, game.starts
        weights, coupling, goals, starts = (x.double().cpu().numpy() for x in given)

        def riccati(t: float, y: np.ndarray) -> np.ndarray:
            p, q, slopes = y[:2], y[2:4], y[4:].reshape(2, 2)
            both = np.diag(p) + slopes
            change = p[:, None] * slopes + slopes @ both + weights[:, None] * coupling
            return np.concatenate([p * p - weights, both @ q, change.ravel()])

        def mean_rate(t: float, m: np.ndarray) -> np.ndarray:
            y = self._riccati(t)
            return -y[:2] * m - y[2:4] - y[4:].reshape(2, 2) @ m

        def constant_rate(t: float, _: np.ndarray) -> np.ndarray:
            p, m = self._riccati(t)[:2], self._means(t)
            r = -mean_rate(t, m) - p * m
            return 0.5 * (r * r - game.volatility**2 * p - weights * (coupling @ m) ** 2)

        self._game = game
        self._riccati = integrate(riccati, game.horizon, 0, [1, 1, *-goals, 0, 0, 0, 0])
        self._means = integrate(mean_rate, 0, game.horizon, list(starts))
        self._constant = integrate(constant_rate, game.horizon, 0, list(goals**2 / 2))

    def value(self, t: Any, z: Any) -> Tensor:
        z = as_states(z, 2)
        p, r, s = self._coefficients(t, z)
        return (0.5 * p * z[:, :1] ** 2 + r * z[:, :1] + s)[:, 0]

    def control(self, t: Any, z: Any) -> Tensor:
        z = as_states(z, 2)
        p, r, _ = self._coefficients(t, z)
        return -p * z[:, :1] - r

    def mean(self, t: Any) -> Tensor:
        m, share = sample_path(self._means, as_times(t, self._game.horizon).cpu()), self._game.share
        mean = torch.stack([m[:, 0].lerp(m[:, 1], share), torch.full_like(m[:, 0], share)], -1)
        return (mean[0] if is_one_time(t) else mean).to(torch.get_default_dtype())

    def _coefficients(self, t: Any, z: Tensor) -> list[Tensor]:
        """P, r and s for each row's kind, each of shape (n, 1)."""
        times = as_times(t, self._game.horizon, len(z)).to(z.device)
        y, m, s = (sample_path(path, times) for path in (self._riccati, self._means, self._constant))
        r = y[:, 2:4] + (y[:, 4:].reshape(-1, 2, 2) * m[:, None]).sum(-1)
        return [torch.where(z[:, 1:] == 0, x[:, :1], x[:, 1:2]).to(z) for x in (y, r, s)]
