"""The exact solution of the linear-quadratic games, from the paper's ODEs."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_mfg.games._common import integrate, sample_path, squared_norm
from lightning_mfg.problem.arguments import as_states, as_times, is_one_time


class LinearQuadraticReference:
    """v = a |z − m|² / 2 + b·(z − m) + γ + ½, and u = −(a (z − m) + b) / c₂.

    m is fixed at time 0 and b at T. Writing b = P m + q splits them: P and q run backwards, then m forwards.
    All vectors stay in the target's plane, so the ODEs have the same size at every d.
    """

    def __init__(self, game: Any) -> None:
        """`game` is a `LinearQuadratic`, whose file imports this one."""
        c0, c1, c2 = game.reversion, game.target_pull, game.control_cost
        c3, c4, c5 = game.spread_cost, game.tracking_cost, game.final_cost
        self._game, self._plane, end = game, game.plane.double(), game.horizon
        lengths = squared_norm(self._plane).numpy()

        def target(t: float) -> np.ndarray:
            """As the game's `target_weights`, which through torch would take most of the time."""
            direction = np.array([math.cos(2 * math.pi * t), math.sin(2 * math.pi * t)])
            length = math.sqrt(lengths @ direction**2)
            return direction * ((game.radius[0] + game.radius[1] * t) / length if length > 1e-6 else 0.0)

        def riccati(t: float, y: np.ndarray) -> list[float]:
            a, p, q = y[0], y[1], y[2:]
            rate_q = (c0 + p / c2) * q + (c4 - c1 * p) * target(t)
            return [a * a / c2 + 2 * c0 * a - c3 - c4, p * p / c2 + (c0 + c1) * p - c4, *rate_q]

        def mean_rate(t: float, m: np.ndarray) -> np.ndarray:
            y = self._riccati(t)
            return -(y[1] * m + y[2:]) / c2 + c1 * (target(t) - m)

        def constant_rate(t: float, _: np.ndarray) -> list[float]:
            y, m = self._riccati(t), self._mean(t)
            costs = lengths @ ((y[1] * m + y[2:]) ** 2 / c2 + c4 * (m - target(t)) ** 2)
            return [-0.5 * (costs + game.volatility**2 * game.state_dim * y[0])]

        self._riccati = integrate(riccati, end, 0, [c5, c5, *(-c5 * target(end))])
        self._mean = integrate(mean_rate, 0, end, [0, 0])
        self._constant = integrate(
            constant_rate, end, 0, [c5 / 2 * lengths @ (target(end) - self._mean(end)) ** 2]
        )

    def value(self, t: Any, z: Any) -> Tensor:
        z = as_states(z, self._game.state_dim)
        a, b, offset, constant = self._terms(t, z)
        return ((0.5 * a * offset + b) * offset).sum(-1).add(constant + 0.5).to(z.dtype)

    def control(self, t: Any, z: Any) -> Tensor:
        z = as_states(z, self._game.state_dim)
        a, b, offset, _ = self._terms(t, z)
        return (-(a * offset + b) / self._game.control_cost).to(z.dtype)

    def mean(self, t: Any) -> Tensor:
        mean = sample_path(self._mean, as_times(t, self._game.horizon).cpu()) @ self._plane
        return (mean[0] if is_one_time(t) else mean).to(torch.get_default_dtype())

    def _terms(self, t: Any, z: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        times, plane = as_times(t, self._game.horizon, len(z)).to(z.device), self._plane.to(z.device)
        y, m = sample_path(self._riccati, times), sample_path(self._mean, times)
        b = (y[:, 1:2] * m + y[:, 2:]) @ plane
        return y[:, :1], b, z - m @ plane, sample_path(self._constant, times)[:, 0]
