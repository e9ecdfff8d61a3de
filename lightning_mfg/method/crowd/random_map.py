"""One step of the state's dynamics. With a buffer's reset at T, it is the paper's random map Φ."""

import math
from collections.abc import Callable
from typing import NamedTuple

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
    u = control(t, z)
    sigma = game.diffusion(t, z, u, crowd)
    # Half way, the Brownian motion is half of its whole step plus an independent bridge.
    halfway = noise + mirrored_noise(game, len(z))
    shock = game.shock(sigma, noise * math.sqrt(h))
    middle = z.add(game.drift(t, z, u, crowd), alpha=h / 2).add_(
        game.shock(sigma, halfway), alpha=math.sqrt(h) / 2
    )
    u = control(t, middle)
    return Step(z.add(game.drift(t, middle, u, crowd), alpha=h).add_(shock), shock, t, middle, u)
