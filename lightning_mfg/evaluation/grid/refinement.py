"""From a rough equilibrium to a reference: a finer grid, then shorter steps, then the limit of those."""

import torch
from torch import Tensor

from lightning_mfg.evaluation.estimate import own_stream
from lightning_mfg.evaluation.grid.chain.reference import ChainReference
from lightning_mfg.evaluation.grid.chain.refinement import chain_reference
from lightning_mfg.evaluation.grid.crowd import KernelTables
from lightning_mfg.evaluation.grid.domain import explore, grid_times, initial_law
from lightning_mfg.evaluation.grid.fixed_point import GridGame
from lightning_mfg.evaluation.grid.reference import GridReference
from lightning_mfg.evaluation.grid.spline import Grid
from lightning_mfg.problem.contract import check_game
from lightning_mfg.problem.errors import InputError, require_count
from lightning_mfg.problem.extended import extensions
from lightning_mfg.problem.game import Game, options_of
from lightning_mfg.problem.placed import PlacedGame

_POINTS, _MOST_POINTS = {1: 257, 2: 61}, {1: 4097, 2: 257}
_SETTLED, _UNSETTLED, _SWEEPS = (
    2e-5,
    5e-4,
    40,
)  # A sweep's change of the crowd: the aim, and the most allowed.
_ACCURATE, _USELESS = 1e-3, 2e-2  # The relative error of the value: the aim, and the most allowed.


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
        InputError: If the game has more dimensions or common noise, its crowd does not settle, or the grid
            cannot resolve it.
    """
    if not isinstance(game, Game):
        raise InputError(f"grid_reference got {game!r}: give it an instance of a Game, such as LQ2(dim=2).")
    if options_of(game).common_noise_dim:
        raise InputError(
            "grid_reference does not support a game with common noise, whose value depends on the whole "
            "crowd: go without it, or check the same game with common_noise_dim=0."
        )
    if reasons := extensions(game):
        with torch.inference_mode(False), torch.no_grad(), own_stream(torch.device("cpu"), 7):
            return chain_reference(PlacedGame(game, dtype=torch.float64), points, reasons)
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
        rough, split = explore(placed, starts, (points + 1) // 2, 1)
        _settle(rough)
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
    if not in_space + in_time <= _USELESS * unit:
        raise InputError(
            f"The grid cannot resolve {name}: its value is uncertain by {in_space / unit:.1%} from the "
            f"spacing and {in_time / unit:.1%} from the time step. Call grid_reference with more than "
            f"points={points}, or smooth the game's sharpest feature."
        )
    return GridReference(runs[-2], runs[-1], in_space + in_time)


def _settle(run: GridGame) -> GridGame:
    run.settle(_SETTLED, _SWEEPS)
    if not run.change <= _UNSETTLED:
        raise InputError(
            f"The grid reference of {type(run.game.original).__name__} did not converge: after {_SWEEPS} "
            f"sweeps the crowd still moves by {run.change:.2%} of the box in each. The game may have "
            "several equilibria or none: weaken the interaction, or add noise."
        )
    return run


def _distance(run: GridGame, difference: Tensor) -> float:
    return float(run.start @ difference.abs())


def _unit(run: GridGame) -> float:
    """The size of the value. Its mean over time stands in where costs and gains cancel at time 0."""
    sizes = (run.crowd.weights * run.values.abs()).sum(1)
    return max(float(sizes[0]), float(sizes.mean()), 1e-300)
