"""What a game's methods return at fixed points, kept with a run so that a later edit of the game is noticed.

A checkpoint holds a snapshot, so the way from its points to its results is part of the format. A snapshot
of formats 2 to 4 is not `whole`: it has no first guess, and all parts of its crowd look alike.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_mfg.problem.extended import extensions
from lightning_mfg.problem.game import Game, options_of, span_of
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.probe import in_domain, inputs_of, methods_of
from lightning_mfg.problem.stand_in import RowCrowd, VariedCrowd, in_every_sector, pattern

_NUMBERS, _FEWEST_ROWS, _MOST_ROWS = 2**16, 8, 256
_MOST_COLUMNS, _KEPT_DRAWS = 16, 16
_LAWS = ("sample_initial", "initial_guess")  # These draw, and so are compared as samples.
# How far a result may move: as a share of its range over the points, and of its size. The game's constants
# may have been computed in single precision, on another machine or with other threads.
_OF_RANGE, _OF_SIZE, _OF_LARGEST = 3e-5, 4e-6, 3e-7
_OF_SIZE_IN_DOUBLE, _UNDERFLOW = 1e-9, 1e-36


class Points(NamedTuple):
    """A run's particles z (n, d) at `times`, its controls there, and the scales (d,) and (m,) of both."""

    z: Tensor
    u: Tensor
    state_scale: Tensor
    control_scale: Tensor


def times(game: Game) -> Tensor:
    """The rows' times as shares of the horizon, (n, 1): fewer in many dimensions, and some at each end."""
    rows = min(_MOST_ROWS, max(_FEWEST_ROWS, _NUMBERS // (game.state_dim + game.control_dim)))
    return _shares(1 << rows.bit_length() - 1)


def take_snapshot(game: Game, points: Points) -> dict[str, Any]:
    """Plain data for a checkpoint. It never fails for the game's sake: a call that raises is left out."""
    points = Points(*(x.detach().to("cpu", copy=True) for x in points))
    results: dict[str, dict[str, Any]] = {}
    # In double precision, so that neither the run's precision nor the machine's rounding shows.
    for double in (True, False):
        for name, call in _calls(game, points, double, whole=True):
            if name not in results and isinstance(result := _tried(call), Tensor):
                results[name] = {"double": double, "numbers": result}
        if len(results) == len(_LAWS) + 2 * len(methods_of(game)):
            break
    snapshot = {"points": list(points), "results": results, "bounds": _bounds(game), "whole": True}
    return snapshot | {"generator": _first_draws()}


def can_tell(game: Game, snapshot: dict[str, Any]) -> bool:
    """Whether the snapshot covers all that this game has."""
    guesses = type(game).initial_guess is not Game.initial_guess
    return "whole" in snapshot or not (guesses or extensions(game))


def first_change(game: Game, snapshot: dict[str, Any]) -> str | None:
    """The first thing that the game does differently, in words; or None."""
    title, points, results = type(game).__name__, Points(*snapshot["points"]), snapshot["results"]
    if not torch.allclose(_bounds(game), snapshot["bounds"], rtol=_OF_SIZE, atol=0):
        return f"{title}.control_bounds are not those of the run"
    calls = partial(_calls, game, points, whole="whole" in snapshot)
    if points.z.dtype != torch.float64:  # What the game caches when first called must suit the run.
        for _, call in calls(double=False):
            _tried(call)
    for double in {entry["double"] for entry in results.values()}:
        for name, call in calls(double):
            if name not in results or results[name]["double"] != double:
                continue
            method, was, now = f"{title}.{name.split()[0]}", results[name]["numbers"], _tried(call)
            if isinstance(now, Exception):
                return f"{method} raises {now!r} where it gave numbers in the run"
            if name in _LAWS:
                seeded = isinstance(again := _tried(call), Tensor) and again.allclose(now, equal_nan=True)
                alike = seeded and torch.allclose(_first_draws(), snapshot["generator"], atol=1e-4)
                if _other_starts(now, was, alike):
                    return f"{method} gives other states than in the run"
            elif (moved := _moved(now, was, double and points.z.dtype == torch.float64)).any():
                row, column = moved.nonzero()[0].tolist()
                if not name.split()[0].endswith("cost"):
                    return f"{method} returns other numbers than in the run"
                return (
                    f"{method} returns {now[row, column]:.7g} where it gave {was[row, column]:.7g} in the run"
                )
    return None


def _moved(now: Tensor, was: Tensor, fine: bool) -> Tensor:
    """Which results differ. One that was not finite may be anything now: the game may have been mended."""
    known = was.isfinite()
    if now.shape != was.shape:
        return known
    middle = torch.where(known, was, torch.nan).nanmedian(0).values
    # Medians, so that one point near a singularity does not widen the tolerance of all.
    spread = torch.where(known, (was - middle).abs(), torch.nan).nanmedian(0).values
    size = torch.maximum(was.abs(), middle.abs())
    slack = _OF_RANGE * torch.maximum(4 * spread, (was - middle).abs())
    # A result that is 0 but for rounding or underflow, such as the far tail of a bump.
    largest = (was - middle if was.shape[1] == 1 else was).nan_to_num(0, 0, 0).abs().max()
    slack = slack + _OF_LARGEST * largest + _UNDERFLOW
    gap = now - was
    moved = ~(gap.abs() <= slack + _OF_SIZE * size)
    if fine:  # A run in double precision may have a huge constant, which must not hide a change of the rest.
        moved |= (gap - gap.nanmedian(0).values).abs() > slack + _OF_SIZE_IN_DOUBLE * size
    return moved & known


def _other_starts(now: Tensor, was: Tensor, same_generator: bool) -> bool:
    """The rows are some draws, then the mean and the standard deviation of many, and the mean's error."""
    if now.shape != was.shape or not was.numel():
        return now.shape != was.shape
    rounding = _OF_SIZE * was.abs().amax(0) + _OF_LARGEST * was.abs().max()
    if same_generator:
        return bool((~((now - was).abs() <= _OF_RANGE * was[-2] + rounding) & was.isfinite()).any())
    # Another torch, or a guess with a generator of its own, draws other numbers. Only the law is the same.
    return bool(((now - was)[-3:-1].abs() > 10 * was[-1] + rounding).any())


def _calls(
    game: Game, points: Points, double: bool, whole: bool
) -> Iterator[tuple[str, Callable[[], Tensor]]]:
    """Each method on the crowd's paths and beside them, where an edit can open a better way."""
    dtype = torch.float64 if double else torch.float32
    place = cache(partial(PlacedGame, game, "cpu", dtype))  # Within a call, since this too may raise.
    z, u, state_scale, control_scale = (x.to(dtype) for x in points)
    t, span, options = span_of(game) * _shares(len(z)).to(z), span_of(game), options_of(game)
    crowd = VariedCrowd(span, z, u, state_scale, options) if whole else RowCrowd(span, z, u)
    distance = 2 ** (3 * pattern(len(z), 1, 1).to(z) - 2)  # From 1/32 of a scale to two.
    beside = z + distance * state_scale * pattern(len(z), game.state_dim, 2).to(z)
    beside = in_every_sector(beside, options, 7) if whole else beside
    other = u + control_scale * pattern(len(u), game.control_dim, 3).to(z)
    if options.control_bounds is not None:  # At most half way to a bound, where a cost may be singular.
        low, high = _bounds(game).to(z)
        other = other.clamp((u + low) / 2, (u + high) / 2)

    def law(method: str) -> Tensor:
        n = min(4096, max(_KEPT_DRAWS, 2**20 // game.state_dim))
        given = n if method == "sample_initial" else span * (pattern(n, 1, 8).to(z) + 1) / 2
        if (states := getattr(place(), method)(given)) is None:
            return torch.empty(0)
        draws = _folded(states)
        spread, mean = torch.std_mean(draws, 0)
        return torch.cat([draws[:_KEPT_DRAWS], torch.stack([mean, spread, spread / len(draws) ** 0.5])])

    def result(method: str, z: Tensor, u: Tensor) -> Tensor:
        placed = place()
        given = {"t": t, "z": in_domain(placed, method, z.clone()), "u": u.clone()}
        function = getattr(placed, "given_jumps" if method == "jumps" else method)
        found = function(*(given[name] for name in inputs_of(method)), crowd)
        if method == "jumps":
            found = torch.cat([found[0], found[1].flatten(1)], 1)
        if method == "diffusion":
            found = placed.shock(found, pattern(len(z), placed.noise_dim, 4).to(z))
        if method == "common_diffusion":
            found = placed.common_shock(found, pattern(len(z), placed.options.common_noise_dim, 6).to(z))
        return _folded(found.reshape(len(z), -1))

    for method in _LAWS:
        yield method, partial(law, method)
    for method in methods_of(game):
        yield method, partial(result, method, z, u)
        yield f"{method} beside", partial(result, method, beside, other)


def _tried(call: Callable[[], Tensor]) -> Tensor | Exception:
    """With draws from a fixed seed. Torch's generator is left as it was."""
    with torch.random.fork_rng([]), torch.no_grad(), warnings.catch_warnings(action="ignore"):
        torch.default_generator.manual_seed(0)
        try:
            return call()
        except Exception as error:
            return error


def _first_draws() -> Tensor:
    generator = torch.Generator().manual_seed(0)
    kinds = [(draw, dtype) for draw in (torch.randn, torch.rand) for dtype in (torch.float32, torch.float64)]
    return torch.cat([draw(32, generator=generator, dtype=dtype)[:4].double() for draw, dtype in kinds])


def _bounds(game: Game) -> Tensor:
    sides = options_of(game).control_bounds or (-torch.inf, torch.inf)
    return torch.stack(
        [torch.as_tensor(x, dtype=torch.float64).cpu().expand(game.control_dim) for x in sides]
    )


def _shares(rows: int) -> Tensor:
    """Off every round number, at which a game may switch."""
    even = (torch.arange(rows, dtype=torch.float64)[:, None] + 0.4871) / rows
    return (1.2 * even - 0.1).clamp(1.3e-4, 1 - 1.3e-4)


def _folded(result: Tensor) -> Tensor:
    """At most `_MOST_COLUMNS` columns: of more, each is a weighted sum of a run of them."""
    result = result.to(torch.float64, copy=True)
    if result.shape[1] <= _MOST_COLUMNS:
        return result
    weights = pattern(1, result.shape[1], 5)
    parts = (result * (weights + weights.sign())).tensor_split(_MOST_COLUMNS, 1)
    return torch.stack([part.sum(1) for part in parts], 1)
