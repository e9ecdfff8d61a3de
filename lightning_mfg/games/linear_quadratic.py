"""The paper's three linear-quadratic games (its section 4.1)."""

import math
from typing import Any

import torch
from torch import Tensor

from lightning_mfg.games._common import circle, squared_norm
from lightning_mfg.games.linear_quadratic_reference import LinearQuadraticReference
from lightning_mfg.problem.errors import require_count, require_number
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.population import Population


class LinearQuadratic(Game):
    """The common form of `LQ1`, `LQ2` and `LQ3`. `LQ2` has its defaults, and describes its arguments."""

    radius = (0.0, 0.0)  # |z*(t)| = radius[0] + radius[1] · t

    def __init__(
        self,
        dim: int = 1,
        reversion: float = 1.0,
        target_pull: float = 0.0,
        control_cost: float | None = None,
        spread_cost: float | None = None,
        tracking_cost: float | None = None,
        final_cost: float | None = None,
        volatility: float | None = None,
        half_width: float = 1.0,
        full_rank: bool = False,
        guess_drift: float = 5.0,
        horizon: float = 1.0,
    ) -> None:
        super().__init__(require_count("dim", dim), horizon=horizon)
        self.reversion, self.target_pull = reversion, target_pull
        self.control_cost, self.spread_cost, self.tracking_cost, self.final_cost = (
            1 / dim if cost is None else cost
            for cost in (control_cost, spread_cost, tracking_cost, final_cost)
        )
        require_number("control_cost", self.control_cost, above=0)
        self.volatility = 0.5 / math.sqrt(dim) if volatility is None else volatility
        self.half_width, self.full_rank, self.guess_drift = half_width, full_rank, guess_drift
        # The target stays in the plane of these two rows.
        self.plane = circle(torch.tensor([[0.0], [0.25]]), dim).round()

    def target_weights(self, t: Tensor) -> Tensor:
        """z*(t) in the two directions of `plane`, shape (n, 2)."""
        cos, sin = torch.cos(2 * math.pi * t), torch.sin(2 * math.pi * t)
        length = (math.ceil(self.state_dim / 2) * cos**2 + self.state_dim // 2 * sin**2).sqrt()
        # At d = 1 the direction is sign(cos 2πt), which is 0/0 at t = ¼ and ¾. It is taken as 0 there.
        scale = torch.where(length > 1e-6, (self.radius[0] + self.radius[1] * t) / length, 0)
        return scale * torch.cat([cos, sin], -1)

    def target(self, t: Tensor) -> Tensor:
        return self.target_weights(t) @ self.plane.to(t)

    def sample_initial(self, n: int) -> Tensor:
        if self.full_rank:
            return self.half_width / math.sqrt(3) * torch.randn(n, self.state_dim)
        return (self.half_width * (2 * torch.rand(n, 1) - 1)).repeat(1, self.state_dim)

    def drift(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        drift = u.add(population.mean - z, alpha=self.reversion) if self.reversion else u
        return (
            drift.add(self.target(t) - population.mean, alpha=self.target_pull) if self.target_pull else drift
        )

    def diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> float:
        return self.volatility

    def running_cost(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return 0.5 * (
            self.control_cost * squared_norm(u)
            + self.spread_cost * squared_norm(z - population.mean)
            + self.tracking_cost * squared_norm(z - self.target(t))
        )

    def terminal_cost(self, z: Tensor, population: Population) -> Tensor:
        return 0.5 * self.final_cost * squared_norm(z - self.target(z.new_full((1, 1), self.horizon))) + 0.5

    def initial_guess(self, t: Tensor) -> Tensor:
        noise = self.volatility * t.sqrt() * torch.randn(len(t), self.state_dim)
        return self.sample_initial(len(t)) + self.guess_drift * t + noise

    def reference(self) -> LinearQuadraticReference:
        return LinearQuadraticReference(self)

    def landmarks(self) -> dict[str, Tensor]:
        return (
            {"target": self.target(torch.linspace(0, self.horizon, 201)[:, None])} if any(self.radius) else {}
        )


class LQ1(LinearQuadratic):
    """LQ-1: agents keep together and end near the origin.

    It is the game `LQ2` with its target at the origin, and with other defaults. With those, the dynamics, the
    running cost f and the terminal cost g are as follows, where m is the crowd's mean.

        dZ = u dt + 0.5 / √d dB
        f  = (|u|² + |z − m|² / d) / 2
        g  = (|z|² / d + 1) / 2

    Args:
        dim: The dimension d of the state and of the control.
        reversion: The rate at which an agent drifts to the crowd's mean.
        control_cost: The weight of the squared control. None is 1 / d.
        tracking_cost: The weight of the squared distance from the origin, on the way. None is 1 / d.
        **constants: Any other argument of `LQ2`.
    """

    def __init__(
        self,
        dim: int = 1,
        reversion: float = 0.0,
        control_cost: float | None = 1.0,
        tracking_cost: float | None = 0.0,
        **constants: Any,
    ) -> None:
        super().__init__(dim, reversion, control_cost=control_cost, tracking_cost=tracking_cost, **constants)


class LQ2(LinearQuadratic):
    """LQ-2: agents follow a target round the unit circle, and keep together.

    f is the running cost, g the terminal cost, and m the crowd's mean. The target `z*` has the length 1, and
    at time t points along the vector with the components sin(2πt + iπ/2). The exact solution is known.

        dZ = (u + c₀ (m − Z) + c₁ (z* − m)) dt + c_σ dB
        f  = (c₂ |u|² + c₃ |z − m|² + c₄ |z − z*|²) / 2
        g  = (c₅ |z − z*(T)|² + 1) / 2

    Args:
        dim: The dimension d of the state and of the control.
        reversion: The rate c₀ at which an agent drifts to the crowd's mean.
        target_pull: The rate c₁ at which the crowd's mean drifts to the target. A negative one repels it.
        control_cost: The weight c₂ of the squared control. None is 1 / d.
        spread_cost: The weight c₃ of the squared distance from the crowd's mean. None is 1 / d.
        tracking_cost: The weight c₄ of the squared distance from the target, on the way. None is 1 / d.
        final_cost: The weight c₅ of that distance at the end. None is 1 / d.
        volatility: The volatility c_σ of each component. None is 0.5 / √d.
        half_width: The crowd starts on a line, at s·(1, …, 1), with s uniform within ± this.
        full_rank: Start instead from a Gaussian with independent components, each of the same variance as s.
        guess_drift: The first guess of the crowd moves at this speed in each component. It is wrong on
            purpose, and does not change the equilibrium.
        horizon: The final time T.
    """

    radius = (1.0, 0.0)


class LQ3(LinearQuadratic):
    """LQ-3: agents follow a helix that repels their mean.

    It is the game `LQ2` with a target `z*` of the length 2t at time t. f is the running cost, g the terminal
    cost, and m the crowd's mean. With the defaults:

        dZ = (u + (m − Z) − 0.5 (z* − m)) dt + 0.5 / √d dB
        f  = (|u|² + |z − m|² + |z − z*|²) / 2d
        g  = (|z − z*(T)|² / d + 1) / 2

    Args:
        dim: The dimension d of the state and of the control.
        target_pull: The rate at which the crowd's mean drifts to the target. A negative one repels it.
        **constants: Any other argument of `LQ2`.
    """

    radius = (0.0, 2.0)

    def __init__(self, dim: int = 1, target_pull: float = -0.5, **constants: Any) -> None:
        super().__init__(dim, target_pull=target_pull, **constants)
