"""Where the grid goes: the initial law, the times, and a box that holds the equilibrium's paths."""

import math

import torch
from torch import Tensor

from lightning_mfg.evaluation.grid.bellman import moves
from lightning_mfg.evaluation.grid.crowd import GridCrowd, KernelTables
from lightning_mfg.evaluation.grid.fixed_point import GridGame, calm_control
from lightning_mfg.evaluation.grid.spline import Grid
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.placed import PlacedGame

_CHUNK, _CHUNKS, _BINS = 2**16, 128, 384
_SCOUTS, _MARGIN, _ROUNDS = 4096, 0.08, 16


def initial_law(game: PlacedGame) -> tuple[Tensor, Tensor]:
    """Eight million draws, gathered into small bins: each bin's centre of mass, and its mass."""
    first, d = game.sample_initial(_CHUNK), game.state_dim
    low, width = first.amin(0), (first.amax(0) - first.amin(0)).clamp_min(1e-300)
    counts, sums = first.new_zeros(_BINS**d), first.new_zeros(d, _BINS**d)
    for _ in range(_CHUNKS):
        z = game.sample_initial(_CHUNK)
        cell = ((z - low) / width * _BINS).clamp(0, _BINS - 1).long()
        index = cell[:, 0] if d == 1 else cell[:, 0] * _BINS + cell[:, 1]
        counts += torch.bincount(index, minlength=len(counts))
        sums += torch.stack([torch.bincount(index, column, len(counts)) for column in z.T])
    filled = counts > 0
    return (sums[:, filled] / counts[filled]).T, counts[filled] / counts.sum()


def grid_times(horizon: float, split: int) -> Tensor:
    """24 steps, each split evenly. They shorten near T, where a steep terminal cost makes a layer."""
    lengths = torch.tensor([6] * 12 + [3] * 6 + [1] * 6).repeat_interleave(split)
    return torch.cat([lengths.new_zeros(1), lengths.cumsum(0)]).double() / (96 * split) * horizon


def explore(game: PlacedGame, starts: tuple[Tensor, Tensor], points: int, split: int) -> tuple[GridGame, int]:
    """A rough equilibrium on a box that fits it, and the `split` of the steps that the drift needs.

    Each round solves on a box, and sends out agents under that control. The next box goes round their paths.
    """
    scouts = game.sample_initial(_SCOUTS)
    core = torch.stack([scouts.amin(0), scouts.amax(0)])
    width = torch.where(core[1] > core[0], core[1] - core[0], torch.where(core[0] == 0, 1, core[0].abs()))
    box, solved = _valid_box(game, [_widened(core, 0.25 * width), _widened(core, 0.01 * width)], core), None
    leap = torch.ones_like(box)
    for attempt in range(_ROUNDS):
        grid = Grid(box[0], box[1], points)
        split = max(split, _stable_split(game, grid))
        solved = GridGame(game, KernelTables(grid), grid_times(game.horizon, split), starts, solved)
        # The first boxes are too wrong to deserve many sweeps.
        solved.settle(1e-3, 4 + 4 * attempt)
        paths, width = _paths(solved, scouts), box[1] - box[0]
        span = torch.stack([paths.amin(0), paths.amax(0)]).clamp(*_widened(box, 10 * width))
        bulk = paths.sort(0).values[[len(paths) // 1000, -1 - len(paths) // 1000]].clamp(*span)
        # A component that never changes keeps the width that it has.
        margin = torch.where(span[1] - span[0] > 1e-9 * width, _MARGIN * (span[1] - span[0]), width / 2)
        # Agents who leave in numbers may be bound for anywhere, so that side leaps, and further each time.
        left = torch.stack([bulk[0] < box[0], bulk[1] > box[1]])
        ample = torch.where(left, _widened(span, leap * width), _widened(span, margin))
        leap = torch.where(left, 3 * leap, 1)
        wanted = _valid_box(game, [ample, _widened(span, margin), span, bulk, box], core)
        growth = torch.stack([box[0] - wanted[0], wanted[1] - box[1]]) / width
        if growth.max() < _MARGIN / 2 and growth.min() > -_MARGIN and (attempt or solved.change < 1e-2):
            return solved, split
        box = wanted
    raise InputError(
        f"The grid reference found no box that holds the crowd of {type(game.original).__name__}: it was "
        f"still moving after {_ROUNDS} rounds. Check that the cost is bounded below, or weaken the coupling."
    )


def _widened(box: Tensor, margin: Tensor) -> Tensor:
    return box + box.new_tensor([[-1], [1]]) * margin


def _paths(solved: GridGame, z: Tensor) -> Tensor:
    """All states that agents from z visit. Their steps are interpolated, so they may leave the box."""
    visited = [z]
    with torch.random.fork_rng([]):  # The same noise in every round, so that the box can rest.
        for (t, h), u in zip(solved.steps, solved.controls, strict=True):
            centre, columns = moves(solved.game, solved.crowd, solved.game.time(t), u, h)
            parts = solved.grid.interpolate(torch.cat([centre, *columns], 1), z).unflatten(
                1, (-1, z.shape[1])
            )
            z = parts[:, 0] + (parts[:, 1:] * solved.game.randn(len(z), len(columns), 1)).sum(1)
            visited.append(z)
    return torch.cat(visited).nan_to_num()


def _valid_box(game: PlacedGame, candidates: list[Tensor], core: Tensor) -> Tensor:
    """Each side from the first candidate that leaves the game finite: a state may have to stay positive."""
    box = core.clone()
    for axis in range(game.state_dim):
        for side in range(2):
            for candidate in candidates:
                trial = box.clone()
                trial[side, axis] = candidate[side, axis]
                if _is_finite(game, trial):
                    box = trial
                    break
    # Where no side could move, the solver's own error will name the box.
    return torch.where(box[1] > box[0], box, candidates[0])


def _even_crowd(game: PlacedGame, grid: Grid) -> tuple[GridCrowd, Tensor]:
    count, u = len(grid.nodes), calm_control(game)
    times, weights = u.new_tensor([0, game.horizon]), u.new_full((2, count), 1 / count)
    return GridCrowd(KernelTables(grid), times, weights, u.repeat(2, 1)), u.repeat(count, 1)


def _is_finite(game: PlacedGame, box: Tensor) -> bool:
    crowd, u = _even_crowd(game, Grid(box[0], box[1], 7))
    t, z = game.time(0), crowd.grid.nodes
    try:
        results = [method(t, z, u, crowd) for method in (game.drift, game.diffusion, game.running_cost)]
        return all(torch.as_tensor(x).isfinite().all() for x in (*results, game.terminal_cost(z, crowd)))
    except (ValueError, AssertionError, IndexError):  # How a game refuses a state, if not with a NaN.
        return False


def _stable_split(game: PlacedGame, grid: Grid) -> int:
    """Enough steps that the drift's own pull, at its typical rate, takes at least two of them."""
    crowd, u = _even_crowd(game, Grid(grid.low, grid.high, 7))
    t, z, nudges = game.time(0), crowd.grid.nodes, 1e-6 * torch.diag(grid.spacing)
    columns = [(game.drift(t, z + e, u, crowd) - game.drift(t, z, u, crowd)) / e.sum() for e in nudges]
    rate = torch.linalg.eigvals(torch.stack(columns, 2).nan_to_num(0, 0, 0)).abs().amax(1).median()
    return min(16, math.ceil(float(rate) * game.horizon / 8 - 1e-3))
