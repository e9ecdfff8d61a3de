"""A few rows of input for a game, and a small crowd, with which the contract check tries it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Kernel, Population, Statistic
from lightning_mfg.problem.results import call, require_diffusion, require_tensor, title

METHODS = ("drift", "diffusion", "running_cost", "terminal_cost")
_TIMES = 5


class Rows(NamedTuple):
    t: Tensor
    z: Tensor
    u: Tensor


class Probe:
    """Two batches of rows, and a `Crowd` that changes with time.

    States come from the initial law and controls from strictly inside the bounds: a game may be undefined
    anywhere else.

    Args:
        size: How far the controls are from rest. The game's units are not known yet.
        jitter: Spread the components in which all agents start alike; equal rows would hide a fault.
        rows: How many a batch has; a few by default.
    """

    def __init__(self, game: PlacedGame, size: float, jitter: bool, rows: int | None = None) -> None:
        self.game, self.horizon, self.size, self.jitter = game, game.horizon, size, jitter
        self.asked: set[str] = set()
        n, partners = unlike_sizes(game)[:2]
        n = rows or n
        z = game.sample_initial(2 * n + _TIMES * partners)
        if jitter:
            room = torch.where(z == 0, size, z.abs()) * (z == z[0]).all(0)
            z = z + 0.05 * room * game.rand(*z.shape)
        u = self.controls(2 * n + _TIMES, size)
        t = (torch.arange(n, device=game.device)[:, None] + 0.1 + 0.8 * game.rand(n, 1)) * game.horizon / n
        self.rows, self.others = (
            Rows(t, z[:n], u[:n]),
            Rows(0.9 * t.roll(n // 2, 0), z[n : 2 * n], u[n : 2 * n]),
        )
        self.noise = game.randn(n, game.noise_dim)
        self._states, self._controls = z[2 * n :].unflatten(0, (_TIMES, partners)), u[2 * n :]

    def output(self, method: str, rows: Rows) -> Tensor:
        """The method's result as (n, k), once its form is checked. A matrix σ is applied to a fixed noise."""
        game, n = self.game, len(rows.z)
        with same_draws(game):
            if method == "terminal_cost":
                result = call(game, method, z=rows.z, population=Population(self, game.time(game.horizon), n))
            else:
                result = call(game, method, **rows._asdict(), population=Population(self, rows.t, n))
        if method == "diffusion":
            return game.shock(require_diffusion(game, result, n).to(game.device, game.dtype), self.noise)
        if method == "drift":
            result = require_tensor(
                title(game, method), result, [(n, game.state_dim)], "one velocity per row"
            )
        else:
            result = require_tensor(title(game, method), result, [(n,)], "one cost per row")[:, None]
        return result.to(game.device, game.dtype)

    def controls(self, n: int, size: float | Tensor) -> Tensor:
        game = self.game
        share = 0.2 + 0.6 * game.rand(n, game.control_dim)
        upwards = (
            torch.arange(n, device=game.device)[:, None] % 2 == (game.rand(game.control_dim) < 0.5).long()
        )
        if game.control_bounds is None:
            return size * torch.where(upwards, share, -share)
        low, high = game.control_bounds
        rest = torch.zeros_like(low).clamp(low, high)
        reach = size * rest.abs().clamp_min(1)
        upwards = (upwards | (rest == low)) & (rest < high)
        return rest + share * torch.where(upwards, reach.minimum(high - rest), -reach.minimum(rest - low))

    def mean(self, t: Tensor) -> Tensor:
        return self._states.mean(1)[self._time_index(t)]

    def control_mean(self, t: Tensor) -> Tensor:
        return self._controls[self._time_index(t)]

    def expect(self, fn: Statistic, t: Tensor) -> Tensor:
        values = fn(self._states.flatten(0, 1).clone())
        return values.unflatten(0, self._states.shape[:2]).mean(1)[self._time_index(t)]

    def pairwise(self, fn: Kernel, z: Tensor, t: Tensor) -> Tensor:
        return fn(z[:, None], self._states[self._time_index(t)]).mean(1)

    def _time_index(self, t: Tensor) -> Tensor:
        return (t[:, 0] * (_TIMES / self.horizon)).long().clamp(0, _TIMES - 1)


def same_draws(game: PlacedGame) -> Any:
    """A context after which torch's generators are as they were."""
    return torch.random.fork_rng([game.device] if game.device.type == "cuda" else [])


def unlike_sizes(game: PlacedGame) -> list[int]:
    """Numbers of rows that are none of the game's dimensions, so that no wrong shape passes by chance."""
    return [n for n in (7, 11, 13, 17, 19) if n not in (game.state_dim, game.control_dim, game.noise_dim)]
