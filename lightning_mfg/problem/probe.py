"""A few rows of input for a game, and a small crowd, with which the contract check tries it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game, options_of
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Kernel, Statistic
from lightning_mfg.problem.results import (
    call,
    require_common_diffusion,
    require_diffusion,
    require_tensor,
    title,
)
from lightning_mfg.problem.stand_in import StandIn

METHODS = ("drift", "diffusion", "running_cost", "terminal_cost", "jumps", "exit_cost", "common_diffusion")
_TIMES = 5
_DISTANCES = [sign * 8.0**power for power in range(-1, 7) for sign in (1, -1)]


def methods_of(game: Game) -> list[str]:
    """Those of `METHODS` that the game's options ask for."""
    options = options_of(game)
    used = {
        "terminal_cost": not options.stationary,
        "jumps": options.jump_count,
        "exit_cost": options.absorbs,
        "common_diffusion": options.common_noise_dim,
    }
    return [method for method in METHODS if used.get(method, True)]


def inputs_of(method: str) -> tuple[str, ...]:
    """Which of t, z and u a method takes."""
    return {"terminal_cost": ("z",), "exit_cost": ("t", "z")}.get(method, ("t", "z", "u"))


class Rows(NamedTuple):
    t: Tensor
    z: Tensor
    u: Tensor


class Probe(StandIn):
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
        if game.options.parts:  # Every sector is tried, also those in which nobody starts.
            anywhere = (game.rand(*z.shape) * (game.space.high + 1)).floor()
            z = game.space.nearest(torch.where(game.space.flows > 0, z, anywhere) if jitter else z)
        u = self.controls(2 * n + _TIMES, size)
        t = (torch.arange(n, device=game.device)[:, None] + 0.1 + 0.8 * game.rand(n, 1)) * game.horizon / n
        t = 0 * t if game.options.stationary else t
        self.rows, self.others = (
            Rows(t, z[:n], u[:n]),
            Rows(0.9 * t.roll(n // 2, 0), z[n : 2 * n], u[n : 2 * n]),
        )
        self.noise = game.randn(n, game.noise_dim)
        self.common_noise = game.randn(n, game.options.common_noise_dim)
        self._states, self._controls = z[2 * n :].unflatten(0, (_TIMES, partners)), u[2 * n :]

    def output(self, method: str, rows: Rows) -> Tensor:
        """The method's result as (n, k), once its form is checked. A matrix σ is applied to a fixed noise."""
        game, n, name = self.game, len(rows.z), title(self.game, method)
        rows = rows._replace(z=in_domain(game, method, rows.z))
        t = game.time(game.horizon) if method == "terminal_cost" else rows.t
        with same_draws(game):
            given = {key: getattr(rows, key) for key in inputs_of(method)}
            result = call(game, method, **given, population=game.population(self, t, n))
        if method == "jumps":
            return _flat_jumps(game, result, n)
        if method == "diffusion":
            return game.shock(require_diffusion(game, result, n).to(game.device, game.dtype), self.noise)
        if method == "common_diffusion":
            sigma = require_common_diffusion(game, result, n)
            return game.common_shock(sigma.to(game.device, game.dtype), self.common_noise)
        if method == "drift":
            d = game.state_dim
            result = require_tensor(name, result, [(n, d)], "one velocity per row", f"a number or {(d,)}")
        else:
            result = require_tensor(name, result, [(n,)], "one cost per row", "a number")[:, None]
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


def far_trials(probe: Probe) -> Iterator[tuple[Probe, Rows]]:
    """Another crowd, and states and controls ever further from the first."""
    other = Probe(probe.game, probe.size, probe.jitter)
    yield other, other.others
    for distance in _DISTANCES:
        z, u = (x + distance * (x.abs() + probe.size) * torch.rand_like(x) for x in probe.rows[1:])
        yield probe, Rows(probe.rows.t, z, u)


def in_domain(game: PlacedGame, method: str, z: Tensor) -> Tensor:
    """The nearest states with which the solver could call this method."""
    if not game.options.parts:
        return z
    z, walls = game.space.nearest(z), game.space.absorbing
    if method != "exit_cost" or walls is None:
        return z
    return walls.onto(z, torch.arange(len(z), device=z.device) % len(walls.columns))


def _flat_jumps(game: PlacedGame, result: Any, n: int) -> Tensor:
    name, k = title(game, "jumps"), game.options.jump_count
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise InputError(
            f"{name} returned a {type(result).__name__}, expected a pair (rates, targets) of shapes "
            f"{(n, k)} and {(n, k, game.state_dim)}: return both."
        )
    first, second = "first a rate for each row and kind of jump", "second the whole state after each jump"
    rates = require_tensor(name, result[0], [(n, k)], first, f"a number or {(k,)}")
    targets = require_tensor(name, result[1], [(n, k, game.state_dim)], second, str((k, game.state_dim)))
    return torch.cat([x.to(game.device, game.dtype) for x in (rates, targets.flatten(1))], 1)


def same_draws(game: PlacedGame) -> Any:
    """A context after which torch's generators are as they were."""
    return torch.random.fork_rng([game.device] if game.device.type == "cuda" else [])


def unlike_sizes(game: PlacedGame) -> list[int]:
    """Numbers of rows that are none of the game's dimensions, so that no wrong shape passes by chance."""
    dimensions = game.state_dim, game.control_dim, game.noise_dim, game.options.common_noise_dim
    return [n for n in (7, 11, 13, 17, 19, 29, 31) if n not in (*dimensions, game.options.jump_count)]
