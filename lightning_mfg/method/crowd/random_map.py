"""One step of the state's dynamics. With a buffer's reset at T, it is the paper's random map Φ."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.method.crowd.sampling import mirrored_noise
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd

# A feedback control (t, z) → u, where t is (n, 1), or (1, 1) for all rows.
Control = Callable[[Tensor, Tensor], Tensor]


class Step(NamedTuple):
    """Where a step ends, the noise in that, and the point (t, z, u) at which its drift was taken."""

    end: Tensor
    shock: Tensor
    t: Tensor
    z: Tensor
    u: Tensor


def euler_step(
    game: PlacedGame, control: Control, crowd: Crowd, t: Tensor, z: Tensor, noise: Tensor, h: float
) -> Step:
    """The Euler–Maruyama step."""
    u = control(t, z)
    shock = game.shock(game.diffusion(t, z, u, crowd), noise * math.sqrt(h))
    return Step(z.add(game.drift(t, z, u, crowd), alpha=h) + shock, shock, t, z, u)


def midpoint_step(
    game: PlacedGame, control: Control, crowd: Crowd, t: Tensor, z: Tensor, noise: Tensor, h: float
) -> Step:
    """A step with the drift taken half way: of weak order two where σ depends on neither z nor u.

    σ is taken before the noise acts, as Itô's integral asks.
    """
    t = t + h / 2
    first, shock, halfway = _setting_out(game, control, crowd, t, z, noise, h)
    middle = halfway.add(first, alpha=h / 2).add_(z)
    u = control(t, middle)
    return Step(z.add(game.drift(t, middle, u, crowd), alpha=h).add_(shock), shock, t, middle, u)


def long_step(
    game: PlacedGame,
    control: Control,
    crowd: Crowd,
    t: Tensor,
    z: Tensor,
    noise: Tensor,
    h: float,
    at: Tensor,
) -> Step:
    """A midpoint step that may be long for the game. Each row takes its drift after the share `at` of it.

    If those are even on [0, 1], what the game does at an instant gives no bias. Where paths meet quickly the
    step does not overshoot: it is the implicit midpoint rule, for the rate that its two drifts show.
    """
    t = t.add(at, alpha=h)
    first, shock, halfway = _setting_out(game, control, crowd, t, z, noise, h)
    away = torch.addcmul(halfway, first, at, value=h)
    middle = z + away
    u = control(t, middle)
    change = game.drift(t, middle, u, crowd) - first
    rate = -(change * away).sum(1, keepdim=True) / away.square().sum(1, keepdim=True)
    drift = torch.addcdiv(first, change, (rate.nan_to_num(0, 0, 0).clamp_min(0) * at).mul_(h).add_(1))
    return Step(z.add(drift, alpha=h).add_(shock), shock, t, middle, u)


def _setting_out(
    game: PlacedGame, control: Control, crowd: Crowd, t: Tensor, z: Tensor, noise: Tensor, h: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The drift at z; and what the noise adds over the step, and over its first half."""
    u = control(t, z)
    sigma = game.diffusion(t, z, u, crowd)
    # Half way, the Brownian motion is half of its whole step plus an independent bridge.
    halfway = (noise + mirrored_noise(game, len(z))) * (math.sqrt(h) / 2)
    return game.drift(t, z, u, crowd), game.shock(sigma, noise * math.sqrt(h)), game.shock(sigma, halfway)
