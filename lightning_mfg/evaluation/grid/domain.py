"""Where the grid goes: the initial law, the times, and a box that holds the equilibrium's paths."""

import math

import torch
from torch import Tensor

from lightning_mfg.evaluation.grid.bellman import moves
from lightning_mfg.evaluation.grid.crowd import GridCrowd, KernelTables
from lightning_mfg.evaluation.grid.fixed_point import GridGame
from lightning_mfg.evaluation.grid.guess import Guess, InitialLaw, calm_control
from lightning_mfg.evaluation.grid.settling import settle, settle_stably
from lightning_mfg.evaluation.grid.spline import Grid
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.placed import PlacedGame

_CHUNK, _CHUNKS, _BINS = 2**16, 128, 384
SETTLED, SWEEPS = 2e-5, 60  # The aim for the crowd's distance from the equilibrium, and the most sweeps.
_SCOUTS, _MARGIN, _ROUNDS = 4096, 0.08, 16
_TAIL = 5e-3  # The share of the initial variance that may lie past each side of the box.
_ASTRAY = 3e-2  # A crowd that is further than this from an equilibrium does not shrink the box.


def initial_law(game: PlacedGame) -> InitialLaw:
    """From eight million draws."""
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
    return InitialLaw((sums[:, filled] / counts[filled]).T, counts[filled] / counts.sum(), _CHUNK * _CHUNKS)


def grid_times(horizon: float, split: int) -> Tensor:
    """24 steps, each split evenly. They shorten near T, where a steep terminal cost makes a layer."""
    lengths = torch.tensor([6] * 12 + [3] * 6 + [1] * 6).repeat_interleave(split)
    return torch.cat([lengths.new_zeros(1), lengths.cumsum(0)]).double() / (96 * split) * horizon


def explore(game: PlacedGame, starts: InitialLaw, points: int, guess: Guess | None) -> tuple[GridGame, int]:
    """A rough equilibrium on a box that fits it, and the `split` of the steps that the drift needs.

    Each round solves on a box, and sends out agents under that control. The next box goes round their paths.
    """
    scouts = game.sample_initial(_SCOUTS)
    core = _core(scouts, starts)
    width = torch.where(core[1] > core[0], core[1] - core[0], torch.where(core[0] == 0, 1, core[0].abs()))
    box = _valid_box(game, [_widened(core, 0.25 * width), _widened(core, 0.01 * width)], core)
    if guess is None:
        kernels = KernelTables(Grid(box[0], box[1], points))
        calm = GridGame(game, kernels, grid_times(game.horizon, 1), starts, None)
        guessed = _paths(calm, scouts).clamp(*_widened(box, 10 * width))
    else:
        guessed = guess.states.flatten(0, 1)
    box = _valid_box(game, [_hull(torch.cat([box, _bulk(guessed)])), box], core)
    leap, split, solved = torch.ones_like(box), 1, None
    for attempt in range(_ROUNDS):
        grid = Grid(box[0], box[1], points)
        split = max(split, _stable_split(game, grid))
        solved = GridGame(game, KernelTables(grid), grid_times(game.horizon, split), starts, solved or guess)
        # The first boxes are too wrong to deserve many sweeps.
        solved = settle(solved, 1e-3, min(4 + 6 * attempt, 20), guessed=not attempt)
        wanted, leap = _next_box(solved, scouts, core, leap)
        if wanted is None and not solved.feedback.stable:
            origin = GridGame(game, solved.kernels, solved.times, starts, guess).faced
            solved = settle_stably(solved, origin, SETTLED, SWEEPS)
            wanted, leap = _next_box(solved, scouts, core, leap)
        if wanted is None:
            return solved, split
        box = wanted
    raise InputError(
        f"The grid reference found no box that holds the crowd of {type(game.original).__name__}: it was "
        f"still moving after {_ROUNDS} rounds. Check that the cost is bounded below, weaken the coupling, "
        "or give an initial_guess near a stable equilibrium."
    )


def _next_box(solved: GridGame, scouts: Tensor, core: Tensor, leap: Tensor) -> tuple[Tensor | None, Tensor]:
    """A box round the paths from `scouts`, or None if the run's own fits; and each side's next leap."""
    box = torch.stack([solved.grid.low, solved.grid.high])
    paths, width = _paths(solved, scouts), box[1] - box[0]
    span = _hull(torch.cat([paths, core])).clamp(*_widened(box, 10 * width))
    bulk = _bulk(paths).clamp(*span)
    # A component that never changes keeps the width that it has.
    margin = torch.where(span[1] - span[0] > 1e-9 * width, _MARGIN * (span[1] - span[0]), width / 2)
    # Agents who leave in numbers may be bound for anywhere, so that side leaps, and further each time.
    left = torch.stack([bulk[0] < box[0], bulk[1] > box[1]])
    ample = torch.where(left, _widened(span, leap * width), _widened(span, margin))
    wanted = _valid_box(solved.game, [ample, _widened(span, margin), span, bulk, box], core)
    if solved.distance > _ASTRAY:  # The next sweeps may want the room that this one has left.
        wanted = _hull(torch.cat([wanted, box]))
    growth = torch.stack([box[0] - wanted[0], wanted[1] - box[1]]) / width
    fits = growth.max() < _MARGIN / 2 and growth.min() > -_MARGIN
    return None if fits else wanted, torch.where(left, 3 * leap, 1)


def _core(scouts: Tensor, starts: InitialLaw) -> Tensor:
    """The box round the scouts, stretched over a tail of the initial law that holds much of its variance."""
    squares = starts.masses[:, None] * (starts.states - starts.masses @ starts.states) ** 2
    ordered, order = starts.states.sort(0)
    below = squares.gather(0, order).cumsum(0).T.contiguous()
    ends = torch.searchsorted(below, below[:, -1:] * below.new_tensor([_TAIL, 1 - _TAIL]))
    return _hull(torch.cat([scouts, ordered.gather(0, ends.T)]))


def _hull(z: Tensor) -> Tensor:
    return torch.stack([z.amin(0), z.amax(0)])


def _bulk(z: Tensor) -> Tensor:
    return z.sort(0).values[[len(z) // 1000, -1 - len(z) // 1000]]


def _widened(box: Tensor, margin: Tensor) -> Tensor:
    return box + box.new_tensor([[-1], [1]]) * margin


def _paths(solved: GridGame, z: Tensor) -> Tensor:
    """All states that agents from z visit. Their steps are interpolated, so they may leave the box."""
    visited, draws = [z], torch.Generator().manual_seed(0)  # The same in every round, so the box can rest.
    for (t, h), u in zip(solved.steps, solved.controls, strict=True):
        centre, columns = moves(solved.game, solved.crowd, solved.game.time(t), u, h)
        parts = solved.grid.interpolate(torch.cat([centre, *columns], 1), z).unflatten(1, (-1, z.shape[1]))
        noise = torch.randn(len(z), len(columns), 1, generator=draws, dtype=z.dtype)
        z = parts[:, 0] + (parts[:, 1:] * noise).sum(1)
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
