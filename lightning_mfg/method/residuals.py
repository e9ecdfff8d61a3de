"""The martingale increment M / h: zero in expectation when v is the value of the control."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.linalg import hadamard
from torch import Tensor

from lightning_mfg.method.constants import constant
from lightning_mfg.method.crowd.sampling import signs
from lightning_mfg.method.networks.scales import gradient_of
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd

Value = Callable[[Tensor, Tensor], Tensor]
MOST_IN_TURN = 8


class Coefficients(NamedTuple):
    """The game at a batch of points: b (n, d), σζ for each of k noises (k, n, d), and f (n,)."""

    drift: Tensor
    shocks: Tensor
    running_cost: Tensor


def coefficients(
    game: PlacedGame, crowd: Crowd, t: Tensor, z: Tensor, u: Tensor, noise: Tensor
) -> Coefficients:
    shocks = game.shock(game.diffusion(t, z, u, crowd), noise)
    return Coefficients(game.drift(t, z, u, crowd), shocks, game.running_cost(t, z, u, crowd))


def euler_end(z: Tensor, at: Coefficients, h: float) -> Tensor:
    """The state of Φx."""
    return z.add(at.drift, alpha=h).add(at.shocks[0], alpha=math.sqrt(h))


def increment(running_cost: Tensor, after: Tensor, before: Tensor, h: float) -> Tensor:
    """The paper's residual, f + (v(Φx) − v(x)) / h, shape (1, n)."""
    return (running_cost + (after - before) / h)[None]


def euler_residual(value: Value, t: Tensor, z: Tensor, at: Coefficients, h: float) -> Tensor:
    after, before = value(torch.cat([t + h, t]), torch.cat([euler_end(z, at, h), z])).chunk(2)
    return increment(at.running_cost, after, before, h)


def mirrored_residual(value: Value, t: Tensor, z: Tensor, at: Coefficients, step: float) -> Tensor:
    """The increment over a step centred on (t, z), averaged over ±ζ: shape (k, n), one row for each noise.

    The mirrored pair cancels the first-order noise, whose variance grows as 1 / step. Centring makes the
    error in the drift of second order in the step.
    """
    start, end, root = z.add(at.drift, alpha=-step / 2), z.add(at.drift, alpha=step / 2), math.sqrt(step)
    points = torch.cat([start[None], *(end.add(at.shocks, alpha=side) for side in (root, -root))])
    times = torch.cat([t - step / 2, *[t + step / 2] * (len(points) - 1)])
    before, after = value(times, points.flatten(0, 1)).view(len(points), -1).split((1, len(points) - 1))
    return at.running_cost.add((after - before).unflatten(0, (2, -1)).sum(0), alpha=0.5 / step)


def block_size(n: int) -> int:
    """A batch of n rows falls into blocks of this many, which are close in time. None crosses its middle."""
    return math.gcd(n // 2, 8)


def sign_noise(game: PlacedGame, n: int, turn: Tensor | int = 0) -> Tensor:
    """Noise for `mirrored_residual`, (k, n, q). With ±1 the diagonal of v's curvature is exact.

    One noise is exact for q = 1, and the mean of two for q = 2. Beyond that, two independent ones let the
    square of the residual be estimated without bias, and the rows of a block share theirs. Up to 8, each
    block takes the rows of a Hadamard matrix in turn, so that its errors cancel over four or eight turns.
    """
    if 2 < game.noise_dim <= MOST_IN_TURN:
        count = len(rows := whole_set(game.noise_dim, game.device, game.dtype))
        block = torch.arange(n, device=game.device) // block_size(n)
        first = block + turn
        return rows[torch.stack([first, first + block // count + turn // count]) % count]
    if game.noise_dim > 2:
        return signs(game, 2, n // block_size(n), game.noise_dim).repeat_interleave(block_size(n), 1)
    return whole_noise(game, n)


def whole_noise(game: PlacedGame, n: int) -> Tensor:
    """Signs (k, n, q) over which the mean residual has no noise at all. k is q, up to a power of two."""
    return whole_set(game.noise_dim, game.device, game.dtype)[:, None].expand(-1, n, -1)


@constant
def whole_set(count: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    return torch.tensor(hadamard(1 << (count - 1).bit_length())[:, :count]).to(device, dtype)


def aimed_noise(
    game: PlacedGame, value: Value, t: Tensor, z: Tensor, sigma: Tensor | float, noise: Tensor
) -> Tensor:
    """The noise (k, n, q), changed to ±1 along the direction in which v rises. Its covariance stays I.

    Signs give v's curvature exactly along the noise's own axes only. At a steep step that lies askew to
    them, the residual would be so noisy that Huber's loss clips it, and is biased.
    """
    with torch.enable_grad():
        still = torch.zeros_like(noise[0]).requires_grad_()
        rise = gradient_of(value(t, z + game.shock(sigma, still)).sum(), still).nan_to_num(0, 0, 0)
    rise = rise / rise.abs().amax(1, keepdim=True).clamp_min(torch.finfo(rise.dtype).tiny)
    along = torch.nn.functional.normalize(rise, dim=1)
    return noise + (signs(game, *noise.shape[:2], 1) - (noise * along).sum(2, keepdim=True)) * along
