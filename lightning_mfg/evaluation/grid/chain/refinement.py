"""From a game to its reference: the initial law, a box that holds the crowd, and then two finer lattices."""

import torch
from torch import Tensor

from lightning_mfg.evaluation.grid.chain.equilibrium import ChainGame
from lightning_mfg.evaluation.grid.chain.lattice import Lattice
from lightning_mfg.evaluation.grid.chain.reference import ChainReference
from lightning_mfg.evaluation.grid.guess import Guess, InitialLaw, own_guess
from lightning_mfg.evaluation.grid.settling import (
    USELESS,
    NotFinite,
    require_determined,
    require_settled,
    sampling_error,
    settle,
    settle_stably,
)
from lightning_mfg.problem.contract import check_game
from lightning_mfg.problem.errors import InputError, require_count
from lightning_mfg.problem.placed import PlacedGame

_CHUNK, _CHUNKS, _BINS = 2**16, 64, 2**14
_MOST_STATES = {False: 2100, True: 33000}  # With a horizon, and without one.
_ROUNDS, _TAIL, _MARGIN = 12, 1e-6, 0.1
_SETTLED, _UNSETTLED = 2e-6, 2e-4  # The crowd's distance from the equilibrium: the aim, and the most allowed.
_OF_A_CELL = 0.02  # On a coarse lattice that much is allowed too, since the spacing's error is larger.
_ROUGHLY, _ROUGH_SWEEPS = 1e-5, 80  # The aim and the most sweeps on the coarsest lattice.
_MOST_SWEEPS, _MOST_ROWS = 300, 4_000_000  # On one lattice: the rows are counted over all its sweeps.
_BLURRED = 0.05  # The most error of the crowd's mean, against its spread.
_UNMOVED = 1e-3  # The most that a wider box may change the value, or move that mean.


def chain_reference(
    game: PlacedGame, points: int | None, reasons: list[str], guess: Guess | None
) -> ChainReference:
    """`reasons` names what makes the game extended."""
    name, space, steady = type(game.original).__name__, game.space, game.options.stationary
    if len(space.continuous) > 1:
        raise InputError(
            f"{name} has {len(space.continuous)} continuous components, and the grid reference supports "
            f"{' and '.join(reasons)} with at most one: lower the dimension, or go without it."
        )
    points = (1025 if steady else 257) if points is None else require_count("points", points, 15)
    if space.continuous and points * space.sectors > _MOST_STATES[steady]:
        raise InputError(
            f"The grid of {name} would have {points * space.sectors:,} states, {points} points for each of "
            f"{space.sectors} combinations of discrete values, and the limit is {_MOST_STATES[steady]:,}: "
            "call grid_reference with fewer points, or use fewer values."
        )
    check_game(game)
    starts, cells = _initial_law(game), (points + 2) // 4
    # Where time is all that is discretised, and there are few states, short steps are cheap.
    steps = max(cells if space.continuous or space.sectors > 64 else 2 * cells, 16)
    steps = min(steps, 128 if space.continuous else 2**16 // max(space.sectors, 16))
    rough, at_edges = _explore(game, starts, max(cells, 8), steps, guess or own_guess(game))
    runs = [rough]
    for factor in (2, 4):
        lattice = Lattice(game, rough.lattice.box, factor * cells, factor * steps)
        run = ChainGame(game, lattice, starts, runs[-1])
        run = settle_stably(run, run.faced, _SETTLED, _sweeps(run, _MOST_SWEEPS))
        if _presses_on_an_end(run):
            raise _no_box(game, "on a finer grid it presses on an end of the box")
        runs.append(
            require_settled(run, max(_UNSETTLED, _OF_A_CELL / lattice.cells * bool(space.continuous)))
        )
    if game.options.absorbs and not game.options.discount and runs[2].trapped > 1e-2:
        raise InputError(
            f"On the grid {runs[2].trapped:.0%} of the agents of {name} never leave, so their cost until the "
            "exit has no meaning: give a discount or a horizon, or make sure that all can reach the exit."
        )
    others = at_edges + 2 * runs[2].unsettled + runs[1].unsettled
    others += sampling_error(rough, _ROUGHLY, _ROUGH_SWEEPS)
    if runs[2].law is runs[2].start:
        others += starts.error_of_mean(runs[2].start, runs[2].values[0])
    reference = ChainReference(runs[1], runs[2], points, others)
    first, second = _shifts(runs)
    shift = min(float(second.abs().max()), float((second - first / 2).abs().max()))  # Extrapolated or not.
    if not (reference.relative_error <= USELESS and shift <= _BLURRED):
        raise InputError(
            f"The grid cannot resolve {name}: its value is uncertain by {reference.relative_error:.1%}, and "
            f"its crowd by {shift:.1%}. Call grid_reference with more than points={points}, or smooth the "
            "game's sharpest feature."
        )
    sizes = (runs[2].crowd.weights * runs[2].values.abs()).sum((1, 2))
    require_determined(runs[2], others / max(float(sizes[0]), float(sizes.mean()), runs[2].least_value))
    return reference


def _initial_law(game: PlacedGame) -> InitialLaw:
    """From four million draws."""
    space, first = game.space, game.sample_initial(_CHUNK)
    axis, bins = (space.continuous[0], min(_BINS, 2**18 // space.sectors)) if space.continuous else (0, 1)
    low, high = first[:, axis].aminmax()
    low, width = 1.25 * low - 0.25 * high, (1.5 * (high - low)).clamp_min(1e-300)
    sums = first.new_zeros(1 + game.state_dim, bins * space.sectors)
    for _ in range(_CHUNKS):
        z = game.sample_initial(_CHUNK)
        index = space.sector(z) * bins + ((z[:, axis] - low) / width * bins).clamp(0, bins - 1).long()
        sums += torch.stack([torch.bincount(index, column, sums.shape[1]) for column in (None, *z.T)])
    sums = sums[:, sums[0] > 0]
    return InitialLaw((sums[1:] / sums[0]).T, sums[0] / sums[0].sum(), _CHUNK * _CHUNKS)


def _explore(
    game: PlacedGame, starts: InitialLaw, cells: int, steps: int, guess: Guess | None
) -> tuple[ChainGame, float]:
    """A rough equilibrium on a box that fits it, and the error of v(0, ·) that is due to the box's ends.

    An end that is no wall moves until nobody comes near it, and until moving it further changes nothing.
    """

    def rough(lattice: Lattice, last: ChainGame | None) -> ChainGame:
        run = ChainGame(game, lattice, starts, last or guess)
        return settle(run, 1e-4, _sweeps(run, _ROUGH_SWEEPS), guessed=last is None)

    def stable(run: ChainGame) -> ChainGame:
        origin = ChainGame(game, run.lattice, starts, guess).faced
        return settle_stably(run, origin, _ROUGHLY, _sweeps(run, _ROUGH_SWEEPS))

    space, solved = game.space, None
    if not space.lines:
        return stable(rough(Lattice(game, (0.0, float(space.periods.max()) or 1.0), cells, steps), None)), 0.0
    axis, outward = space.lines[0], _outward(game)
    walls = torch.stack([space.low, space.high])[:, axis]
    ends = core = torch.where(walls.isfinite(), walls, torch.stack(starts.states[:, axis].aminmax()))
    if guess is not None:
        ends = torch.stack(torch.cat([core, guess.states[..., axis].flatten()]).aminmax())
    ends = ends + 0.25 * outward * (float(ends.diff()) or float(ends.abs().max()) or 1.0)
    for attempt in range(_ROUNDS):
        solved = rough(Lattice(game, (float(ends[0]), float(ends[1])), cells, steps), solved)
        if _next_ends(solved, core, attempt) is None:
            solved = stable(solved)
        if (wanted := _next_ends(solved, core, attempt)) is not None:
            ends = wanted
            continue
        if not outward.any() or solved.distance > _UNSETTLED:
            return solved, 0.0
        try:
            wider = ChainGame(game, solved.lattice.widened(game, outward), starts, solved)
            wider = settle(wider, _ROUGHLY, _sweeps(wider, _ROUGH_SWEEPS))
        except NotFinite:  # The game ends there, and the crowd keeps away.
            return solved, 0.0
        values, lattice = solved.values[0], solved.lattice
        changes = wider.lattice.read(wider.values, lattice.t[:1], lattice.states).view_as(values) - values
        if game.options.ergodic:  # Its value has no level.
            changes += wider.cost - solved.cost - (solved.law * changes).sum()
        change, size = (float((solved.law * x.abs()).sum()) for x in (changes, values))
        if (
            change <= _UNMOVED * max(size, solved.least_value) + 2 * solved.unsettled
            and _shifts([solved, wider]).abs().max() <= _UNMOVED
        ):
            return solved, 2 * change
        solved, ends = wider, core.new_tensor(wider.lattice.box)
        core = ends - _MARGIN * outward * ends.diff()
    raise _no_box(game, f"it still changed with the box after {_ROUNDS} rounds")


def _next_ends(run: ChainGame, core: Tensor, attempt: int) -> Tensor | None:
    """A box round the crowd and `core`, or None if the run's own fits."""
    ends, outward = core.new_tensor(run.lattice.box), _outward(run.game)
    span = _span(run, _TAIL)
    span = torch.stack([span[0].minimum(core[0]), span[1].maximum(core[1])])
    room = (ends - span) * outward / ends.diff()
    cramped = (outward != 0) & (room < _MARGIN / 4)
    if not cramped.any() and (room.max() < 2 * _MARGIN or attempt >= _ROUNDS // 2 or span.diff() <= 0):
        return None
    reach = torch.where(cramped, 0.3 * (attempt + 1) * ends.diff(), _MARGIN * span.diff())
    return torch.where(cramped | (outward == 0), ends, span) + outward * reach


def _outward(game: PlacedGame) -> Tensor:
    """−1 and 1 for the lower and the upper end of the box, or 0 where that is a wall."""
    walls = torch.stack([game.space.low, game.space.high])[:, game.space.lines[0]]
    return walls.new_tensor([-1, 1]) * walls.isinf()


def _span(run: ChainGame, tail: float) -> Tensor:
    """The ends past which lies less than the share `tail` of every sector, at all times."""
    weights, lattice = run.crowd.weights, run.lattice
    shares = weights / weights.sum(2, keepdim=True).amax(0).clamp_min(1e-3)
    left, right = (
        (x.cumsum(2).amax((0, 1)) < tail).sum().clamp(max=lattice.cells) for x in (shares, shares.flip(2))
    )
    return torch.stack([lattice.edges[left], lattice.edges[-1 - right]])


def _presses_on_an_end(run: ChainGame) -> bool:
    if not run.game.space.lines:
        return False
    span = _span(run, max(100 * _TAIL, 0.3 / run.lattice.cells**2))  # Wide cells blur the crowd's tail.
    return bool(((span == span.new_tensor(run.lattice.box)) & (_outward(run.game) != 0)).any())


def _shifts(runs: list[ChainGame]) -> Tensor:
    """How far the crowd's mean moves from each run to the next, (runs − 1, times), against its spread."""
    lattice, weights = runs[-1].lattice, runs[-1].crowd.weights.sum(1)
    centre, times = (weights @ lattice.x).sum() / weights.sum(), runs[0].lattice.times[:, None]
    spread = (weights @ ((lattice.x - centre).abs() + 10 * lattice.widths)).max()
    means = [run.lattice.at(run.crowd.weights.sum(1) @ (run.lattice.x - centre), times) for run in runs]
    return torch.stack(means).diff(dim=0) / spread * (not lattice.closed)


def _sweeps(run: ChainGame, most: int) -> int:
    return min(max(_MOST_ROWS // len(run.lattice.z), 20), most)


def _no_box(game: PlacedGame, reason: str) -> InputError:
    return InputError(
        f"The grid reference found no box that holds the crowd of {type(game.original).__name__}: {reason}. "
        "Check that the cost is bounded below, and that the crowd settles."
    )
