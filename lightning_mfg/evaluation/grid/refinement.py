"""From a rough equilibrium to a reference: a finer grid, then shorter steps, then the limit of those."""

import torch
from torch import Tensor

from lightning_mfg.evaluation.estimate import own_stream
from lightning_mfg.evaluation.grid.chain.reference import ChainReference
from lightning_mfg.evaluation.grid.chain.refinement import chain_reference
from lightning_mfg.evaluation.grid.crowd import KernelTables
from lightning_mfg.evaluation.grid.domain import SETTLED, SWEEPS, explore, grid_times, initial_law
from lightning_mfg.evaluation.grid.fixed_point import GridGame
from lightning_mfg.evaluation.grid.guess import Guess, own_guess
from lightning_mfg.evaluation.grid.reference import GridReference
from lightning_mfg.evaluation.grid.settling import (
    USELESS,
    require_determined,
    require_settled,
    sampling_error,
    settle_stably,
)
from lightning_mfg.evaluation.grid.spline import Grid
from lightning_mfg.problem.contract import check_game
from lightning_mfg.problem.errors import InputError, require_count
from lightning_mfg.problem.extended import extensions
from lightning_mfg.problem.game import Game, options_of
from lightning_mfg.problem.placed import PlacedGame

_POINTS, _MOST_POINTS = {1: 257, 2: 61}, {1: 4097, 2: 257}
_UNSETTLED = 5e-4  # The most that the crowd may be from the equilibrium, as a share of the box.
_MOST_CLIPPED = 2e-3  # The most that the edges may hold agents back, against the crowd's spread.
_ACCURATE = 1e-3  # The aim for the relative error of the value.


def grid_reference(game: Game, *, points: int | None = None) -> GridReference | ChainReference:
    """Solve a game of one or two dimensions by backward induction on a grid, on the CPU.

    It uses the game's own methods alone, and gives the same answer every time. A game with a domain, jumps or
    no horizon, or that asks for a density or a quantile, may have one continuous component and any discrete
    ones. Its reference also has `density` and `mass`.

    Args:
        game: The game.
        points: Nodes along each axis: 257 in one dimension and 61 in two, by default; 1,025 with no
            horizon.

    Raises:
        InputError: If the game has more dimensions or common noise, its crowd does not settle on a stable
            equilibrium inside a box, or the grid cannot resolve it.
    """
    return reference_from(game, points, None)


def reference_from(game: Game, points: int | None, guess: Guess | None) -> GridReference | ChainReference:
    """The equilibrium that is reached from `guess`, or if that is None, from the game's own."""
    if not isinstance(game, Game):
        raise InputError(f"grid_reference got {game!r}: give it an instance of a Game, such as LQ2(dim=2).")
    if options_of(game).common_noise_dim:
        raise InputError(
            "grid_reference does not support a game with common noise, whose value depends on the whole "
            "crowd: go without it, or check the same game with common_noise_dim=0."
        )
    if reasons := extensions(game):
        with torch.inference_mode(False), torch.no_grad(), own_stream(torch.device("cpu"), 7):
            return chain_reference(PlacedGame(game, dtype=torch.float64), points, reasons, guess)
    name, dim = type(game).__name__, game.state_dim
    if dim > 2:
        raise InputError(
            f"{name} has {dim} state dimensions, and a grid reference needs 1 or 2: lower the dimension, "
            "or go without it."
        )
    points = _POINTS[dim] if points is None else require_count("points", points, 15)
    if points > _MOST_POINTS[dim]:
        raise InputError(f"points is {points}: set it to at most {_MOST_POINTS[dim]} for this game.")
    with torch.inference_mode(False), torch.no_grad(), own_stream(torch.device("cpu"), 7):
        placed = PlacedGame(game, dtype=torch.float64)
        check_game(placed)
        starts = initial_law(placed)
        rough, split = explore(placed, starts, (points + 1) // 2, guess or own_guess(placed))
        rough = _settle(rough)
        kernels = KernelTables(Grid(rough.grid.low, rough.grid.high, points))
        runs = [rough]
        for halvings in range(7 - 2 * dim):
            times = grid_times(game.horizon, split << halvings)
            runs = [*runs[-2:], _settle(GridGame(placed, kernels, times, starts, runs[-1]))]
            if halvings == 0:
                # Halving the spacing leaves at most a quarter of the error, a third of the change.
                coarse = rough.grid.interpolate(rough.values[:1].T, kernels.grid.nodes)[:, 0]
                in_space = _distance(runs[-1], runs[-1].values[0] - coarse) / 3
            elif halvings >= 2:
                first, second, third = (run.values[0] for run in runs)
                in_time, unit = _distance(runs[-1], 2 * third - 3 * second + first) / 3, _unit(runs[-1])
                if in_time <= _ACCURATE / 3 * unit:
                    break
        fine = runs[-1]
        in_crowd = _at_edges(fine) + 2 * fine.unsettled + runs[-2].unsettled
        in_crowd += starts.error_of_mean(fine.start, fine.values[0]) + sampling_error(rough, SETTLED, SWEEPS)
    if not in_space + in_time <= USELESS * unit:
        raise InputError(
            f"The grid cannot resolve {name}: its value is uncertain by {in_space / unit:.1%} from the "
            f"spacing and {in_time / unit:.1%} from the time step. Call grid_reference with more than "
            f"points={points}, or smooth the game's sharpest feature."
        )
    require_determined(fine, in_crowd / unit)
    return GridReference(runs[-2], runs[-1], in_space + in_time + in_crowd)


def _settle(run: GridGame) -> GridGame:
    return require_settled(settle_stably(run, run.faced, SETTLED, SWEEPS), _UNSETTLED)


def _at_edges(run: GridGame) -> float:
    """The error of v(0, ·) from agents whom the edges of the box held back. There must be few."""
    weights, nodes = run.crowd.weights, run.grid.nodes
    spread = (weights @ (nodes - (weights @ nodes).mean(0)).square()).amax(0).abs().sqrt() + run.grid.spacing
    if not (run.clipped <= _MOST_CLIPPED * spread).all():
        low, high = (run.game.options.point("z", x.tolist()) for x in (run.grid.low, run.grid.high))
        raise InputError(
            f"The grid reference found no box that holds the crowd of {type(run.game.original).__name__}: "
            f"agents press on an edge of the box from {low} to {high}. Keep the game finite beyond it with "
            ".clamp(), give it a domain, or for a heavy tail take the state's logarithm."
        )
    return 2 * run.feedback.sensitivity * float((run.clipped.abs() / (run.grid.high - run.grid.low)).sum())


def _distance(run: GridGame, difference: Tensor) -> float:
    return float(run.start @ difference.abs())


def _unit(run: GridGame) -> float:
    """The size of the value. Its mean over time stands in where costs and gains cancel at time 0."""
    sizes = (run.crowd.weights * run.values.abs()).sum(1)
    return max(float(sizes[0]), float(sizes.mean()), run.least_value)
