"""Each solver's error against its time, on the same games and at the same points."""

import contextlib
import io
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from benchmarks.peers.hjb import HanJentzenE
from benchmarks.peers.libraries import Answers, Control, given_means, mean_field_tools, mfglib
from lightning_mfg.api import solve
from lightning_mfg.benchmark.cases import CASES
from lightning_mfg.benchmark.runs import hardware
from lightning_mfg.evaluation.estimate import own_stream
from lightning_mfg.evaluation.grid import grid_reference
from lightning_mfg.games import LQ2, SystemicRisk
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game, options_of
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.solution import Solution

OURS, GRID = "lightning-mfg", "grid"
GAMES: dict[str, tuple[str, Callable[[], Game]]] = {
    **{name: (CASES[name].title, CASES[name].build) for name in ("systemic_risk", "lq2")},
    "lq2_d2": ("LQ-2, d = 2", partial(LQ2, 2)),
    "target_tracking": ("target tracking, d = 2", CASES["target_tracking"].build),
    "hjb_d100": ("Han, Jentzen and E, d = 100", HanJentzenE),
    "systemic_risk_common": (
        "systemic risk, common noise",
        partial(SystemicRisk, volatility=0.2, spread_cost=1.5, half_width=0.5, correlation=0.2),
    ),
}
# The modules that each needs. Without opt_einsum, MFGLib is many times slower than it should be.
_NEEDS = {"mean-field-tools": ("mean_field_tools.deep_bsde",), "MFGLib": ("mfglib.alg", "opt_einsum")}
_TOLERANCES, _MOST_ITERATIONS = (3e-2, 1e-2, 3e-3), 1200
_GRID_POINTS, _TRUE_POINTS = {1: (17, 33, 65, 257), 2: (15, 21, 31)}, 61
_CHAIN_STATES, _TIMES, _STATES = (41, 81, 121), 100, 256
_SCENARIOS, _CROWD = 8, 2000


def race(names: Sequence[str]) -> Iterator[dict[str, Any]]:
    """The results so far, after each game."""
    missing = {peer: why for peer, modules in _NEEDS.items() if (why := _why_not(modules))}
    _quietly(LQ2(), max_steps=2)  # The first run of a process pays for the imports.
    games = []
    for name in names:
        title, build = GAMES[name]
        print(f"Racing on {title} …", flush=True)
        with own_stream(torch.device("cpu"), 8):
            on = _in_scenarios if options_of(game := build()).common_noise_dim else _on
            games.append({"game": name, "title": title, "answers": on(game, missing)})
        yield {"hardware": hardware(torch.get_num_threads()), "missing": missing, "games": games}


def _why_not(modules: Sequence[str]) -> str | None:
    try:
        for module in modules:
            import_module(module)
    except ImportError as error:
        return str(error)
    return None


def _quietly(game: Game, **arguments: Any) -> Solution:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        return solve(
            game, log_dir=folder, model={"report": False}, trainer={"accelerator": "cpu"}, **arguments
        )


def _scorer(exact: Control, points: Sequence[tuple[Any, ...]]) -> Callable[..., list[dict[str, Any]]]:
    """What scores a solver's answers. Each of the points holds the arguments of a control."""
    truth = torch.cat([exact(*point) for point in points])

    def error_of(control: Control) -> float:
        return float((torch.cat([control(*point) for point in points]) - truth).norm() / truth.norm())

    def rows(solver: str, answers: Answers) -> list[dict[str, Any]]:
        return [
            {"solver": solver, "settings": settings, "seconds": seconds, "control_error": error_of(control)}
            for seconds, settings, control in answers
        ]

    return rows


def _on(game: Game, missing: dict[str, str]) -> list[dict[str, Any]]:
    ours = []
    for tolerance in _TOLERANCES:
        began = time.perf_counter()
        solution = _quietly(game, tolerance=tolerance, max_steps=_MOST_ITERATIONS)
        ours.append((time.perf_counter() - began, f"tolerance {tolerance:g}", solution))
    # The errors are taken where the crowd goes, for which any good solution's particles will do.
    exact = game.reference() or grid_reference(game, points=_TRUE_POINTS)
    points = [
        (t, solution.population(t)[:_STATES]) for t in (k / _TIMES * game.horizon for k in range(_TIMES))
    ]
    rows = _scorer(exact.control, points)
    found = rows(OURS, ((seconds, settings, solution.control) for seconds, settings, solution in ours))
    origin = torch.zeros(1, game.state_dim)
    for row, (*_, solution) in zip(found, ours, strict=True):
        row["value_at_origin"], row["exact_value_at_origin"] = (
            float(x.value(0, origin)) for x in (solution, exact)
        )
    found += rows(GRID, _grids(game))
    if game.state_dim == 1 and "mean-field-tools" not in missing:
        found += rows("mean-field-tools", mean_field_tools(game))
    if game.state_dim == 1 and "MFGLib" not in missing:
        found += [row for states in _CHAIN_STATES for row in rows("MFGLib", mfglib(game, states))]
    return found


def _in_scenarios(game: Game, missing: dict[str, str]) -> list[dict[str, Any]]:
    """Neither the grid nor MFGLib has common noise."""
    exact: Any = game.reference()
    rows = _scorer(exact.control, [x for _ in range(_SCENARIOS) for x in scenario(game, exact.control)])
    began = time.perf_counter()
    solution = _quietly(game)
    found = rows(OURS, [(time.perf_counter() - began, "the defaults", solution.control)])
    if "mean-field-tools" not in missing:
        found += rows("mean-field-tools", mean_field_tools(game, steps=50, rate=1e-2, batch=128))
    return found


def scenario(original: Game, control: Control) -> Iterator[tuple[float, Tensor, Tensor]]:
    """The time, some states and the whole crowd, at each step under a fresh path of the common noise."""
    game = PlacedGame(original)
    z, h = game.sample_initial(_CROWD), game.horizon / _TIMES
    for t in (k * h for k in range(_TIMES)):
        yield t, z[:_STATES], z
        point = game.time(t), z, control(t, z, z), given_means(z.mean(0, keepdim=True))
        own, shared = game.randn(_CROWD, game.noise_dim), game.randn(1, game.options.common_noise_dim)
        shock = game.shock(game.diffusion(*point), own)
        shock = shock + game.common_shock(game.common_diffusion(*point), shared.expand(_CROWD, -1))
        z = z + h * game.drift(*point) + h**0.5 * shock


def _grids(game: Game) -> Answers:
    for points in _GRID_POINTS.get(game.state_dim, ()):
        began = time.perf_counter()
        with contextlib.suppress(InputError):  # It knows when it is too coarse.
            grid = grid_reference(game, points=points)
            yield time.perf_counter() - began, f"{points} points an axis", grid.control
