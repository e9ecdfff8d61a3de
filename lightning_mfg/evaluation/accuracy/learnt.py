"""A solution as the estimates use it: differentiable in the state, and with its sizes measured."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_mfg.evaluation.estimate import mean_square
from lightning_mfg.method.equilibrium import Equilibrium
from lightning_mfg.method.paths import rows_at_once
from lightning_mfg.method.residuals import coefficients, mirrored_residual
from lightning_mfg.problem.population import Crowd

_JUST_BEFORE = 1 - 2e-6  # As a share of T. At T itself a value network may switch to the terminal cost.
_SURVEY_ROWS = 2048
_LEAST_SCALE = 0.1  # A component that hardly varies gets this share of the scale that the networks use.


class Learnt:
    """The value and the control, and what a sample of the particles shows of the game.

    Attributes:
        t, z, u: The sample, over all times before T, and its controls.
        state_scale, control_scale: The size of each component.
        noise_scale: Each component's standard deviation of noise in a unit of time.
        movable: Which components of the state ever change.
        controls_noise: Whether σ depends on the control.
        crowd_in_drift, crowd_in_noise, uses_crowd: Whether b, σ, or any method looks at the crowd.
        uses_partners: Whether any calls `expect` or `pairwise`.
        pairs_in_value: Whether g calls `pairwise`, which makes every call of v dear.
    """

    def __init__(self, solved: Equilibrium, partners: int) -> None:
        self.solved, self.game, self.particles = solved, solved.game, solved.particles
        game, scales, self.time_steps = self.game, solved.networks.scales, solved.settings.time_steps
        self.crowd = solved.crowd.with_partners(partners)
        n = min(_SURVEY_ROWS, max(rows_at_once(game.state_dim) // 4, min(rows_at_once(game.state_dim), 256)))
        time_index = torch.arange(n, device=game.device) * self.time_steps // n
        self.t = time_index[:, None].to(game.dtype) * (game.horizon / self.time_steps)
        self.z = self.particles[time_index, torch.randint_like(time_index, self.particles.shape[1])]
        self.u = self.control(self.t, self.z)
        self.state_scale = self._scale(self.z.std(0), scales.state)
        self.control_scale = self._scale(mean_square(self.u).sqrt(), scales.control)

        in_drift, in_noise, in_costs, at_end = watchers = [_Watched(self.crowd) for _ in range(4)]
        drift = game.drift(self.t, self.z, self.u, in_drift)
        sigma, other = (
            game.diffusion(self.t, self.z, u, in_noise) for u in (self.u, self.nearby_control(self.u))
        )
        noise = game.randn(n, game.noise_dim)
        shock = game.shock(sigma, noise)
        self.noise_scale = mean_square(shock).sqrt()
        self.movable = (drift != 0).any(0) | (self.noise_scale > 0)
        self.controls_noise = bool((game.shock(other, noise) != shock).any())
        game.running_cost(self.t, self.z, self.u, in_costs)
        game.terminal_cost(self.z, at_end)
        self.crowd_in_drift, self.crowd_in_noise = in_drift.seen, in_noise.seen
        self.pairs_in_value = at_end.paired
        self.uses_crowd = any(each.seen for each in watchers)
        self.uses_partners = any("partners" in each.asked for each in watchers)

    def value(self, t: Tensor, z: Tensor) -> Tensor:
        return self.solved.value(t.clamp_max(_JUST_BEFORE * self.game.horizon), z)

    def control(self, t: Tensor, z: Tensor) -> Tensor:
        u = self.solved.networks.control(t, z)
        if self.game.control_bounds is None or not u.requires_grad:
            return u
        # For training's sake the network passes gradients through a bound that binds. The truth is zero.
        low, high = self.game.control_bounds
        return torch.where((u > low) & (u < high), u, u.detach())

    def bounded(self, u: Tensor) -> Tensor:
        return u if self.game.control_bounds is None else u.clamp(*self.game.control_bounds)

    def nearby_control(self, u: Tensor) -> Tensor:
        """Controls a random hundredth of their size away."""
        return self.bounded(u + 0.01 * self.control_scale * torch.randn_like(u))

    def residual(self, crowd: Crowd, t: Tensor, z: Tensor, u: Tensor, noise: Tensor, step: float) -> Tensor:
        """R, the rate at which cost builds up beyond what v foresees, (n,). `noise` is (k, n, q)."""
        at = coefficients(self.game, crowd, t, z, u, noise)
        return mirrored_residual(self.value, t.expand(len(z), 1), z, at, step).mean(0)

    def balanced_noise(self, signs: Tensor, first: int, count: int) -> Tensor:
        """Up to `count` noises (k, n, q): the signs (n, q) times the Walsh functions from number `first` on.

        The cross terms of v's curvature cancel over consecutive ones, and exactly over a whole period.
        """
        bits = (self.game.noise_dim - 1).bit_length() if self.noise_scale.any() else 0
        numbers = first + torch.arange(min(count, 2**bits), device=signs.device)
        shared = numbers[:, None] & torch.arange(signs.shape[1], device=signs.device)
        parity = (shared[..., None] >> torch.arange(bits, device=signs.device)).sum(-1) & 1
        return signs * (1 - 2 * parity)[:, None]

    def _scale(self, measured: Tensor, of_networks: Tensor) -> Tensor:
        if self.solved.settings.network != "plain":
            return measured.maximum(_LEAST_SCALE * of_networks)
        return torch.where(measured > 0, measured, 1)


class _Watched:
    """A crowd that notes whether it was looked at."""

    def __init__(self, crowd: Crowd) -> None:
        self.horizon, self._crowd = crowd.horizon, crowd
        self.seen = self.paired = False
        self.asked: set[str] = set()

    def mean(self, t: Tensor) -> Tensor:
        return self._look().mean(t)

    def control_mean(self, t: Tensor) -> Tensor:
        return self._look().control_mean(t)

    def expect(self, fn: Callable[[Tensor], Tensor], t: Tensor) -> Tensor:
        return self._look().expect(fn, t)

    def pairwise(self, fn: Callable[[Tensor, Tensor], Tensor], z: Tensor, t: Tensor) -> Tensor:
        self.paired = True
        return self._look().pairwise(fn, z, t)

    def _look(self) -> Crowd:
        self.seen = True
        return self._crowd
