"""Whole paths of single agents in an extended game. Training never needs them; judging its result does."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.method.crowd.motion import Glide, Luck, Motion, Time, hop
from lightning_mfg.method.extended.equilibrium import ExtendedEquilibrium
from lightning_mfg.method.paths import Paths
from lightning_mfg.method.scenarios.equilibrium import ScenarioEquilibrium
from lightning_mfg.problem.population import Crowd

# The crowd when the agents are at these states, and those who are marked have not left.
Sees = Callable[[Tensor, Tensor], Crowd]
_RECORDS, _USUAL_STEPS, _MOST_STEPS = 100, 200, 1000  # With no horizon.
_MIXING_TIMES = 4.0


class Stride(NamedTuple):
    """A step's end and its glide; and who jumped out through a wall, before that glide and after it."""

    end: Tensor
    glide: Glide
    out_before: Tensor
    out_after: Tensor


def stride(
    motion: Motion,
    sees: Callable[[Tensor], Crowd],
    t: Tensor,
    z: Tensor,
    h: Time,
    number: int,
    copies: int = 1,
) -> Stride:
    """Step `number` of a path. The rows are `copies` blocks, which share their luck, and are one scenario."""
    game, n = motion.game, len(z) // copies
    luck = Luck(
        game.randn(2, n, game.noise_dim).repeat(1, copies, 1), game.rand(2, n, 1).repeat(1, copies, 1)
    )
    if common := game.options.common_noise_dim:
        luck.halves[:, 1:, :common] = luck.halves[:, :1, :common]
    return stride_with(motion, (sees, sees), t, z, h, number, luck, game.rand(3, n).repeat(1, copies))


def stride_with(
    motion: Motion,
    views: tuple[Callable[[Tensor], Crowd], Callable[[Tensor], Crowd]],
    t: Tensor,
    z: Tensor,
    h: Time,
    number: int,
    luck: Luck,
    draws: Tensor,
) -> Stride:
    """With the glide's luck, and uniform draws (3, n) for the jumps. The second view is from half way."""
    (sees, later), jumps = views, motion.game.options.jump_count > 0
    before = after = torch.zeros_like(draws[0], dtype=torch.bool)
    if jumps and number % 2:  # Gliding and jumping take turns to go first.
        z, before = hop(motion, t, z, h, draws, sees(z))
    if motion.units.glides:
        glide = motion.glide(t, z, motion.control(t, z, sees(z)), h, luck, sees, later)
    else:
        glide = Glide(z, z, motion.control(t + h / 2, z, sees(z)), None, None)
    z = glide.end
    if jumps and not number % 2:
        z, after = hop(motion, t, z, h, draws, later(z))
    return Stride(z, glide, before, after)


def members(solved: ExtendedEquilibrium, row: int, n: int) -> Tensor:
    """n states of the crowd at one of its times, in random order and with equal weights."""
    z, weights = (x[row : row + 1] for x in solved.crowd.table[:2])
    rungs = weights[0].double().cumsum(0)
    marks = (torch.randperm(n, device=z.device) + solved.game.rand(1).double()) * (rungs[-1] / n)
    return z[0, torch.searchsorted(rungs, marks).clamp_max(len(rungs) - 1)]


def usual_starts(solved: ExtendedEquilibrium, n: int) -> Tensor:
    """Where the agents begin whose cost is the game's: in a steady crowd, or else where newcomers do."""
    options = solved.game.options
    return (
        members(solved, 0, n) if options.stationary and not options.absorbs else solved.game.sample_initial(n)
    )


@torch.no_grad()
def play(
    solved: ExtendedEquilibrium | ScenarioEquilibrium,
    z: Tensor,
    mixing_time: float | None,
    sees: Sees | None = None,
) -> Paths:
    """The paths from z. An agent who has left stays where it did, with a control of 0.

    With no horizon they last some mixing times. The cost then includes the value where they end, or in an
    ergodic game is the average over them. With common noise the agents are one scenario, and its crowd.
    """
    game, options, h = solved.game, solved.game.options, float(solved.move_length)
    motion = solved.society if isinstance(solved, ScenarioEquilibrium) else solved.motion
    records, each = solved.settings.time_steps, solved.settings.substeps
    if options.stationary:
        steps = min(_MIXING_TIMES * mixing_time / h, _MOST_STEPS) if mixing_time else _USUAL_STEPS
        records, each = _RECORDS, max(1, round(steps / _RECORDS))
    present, cost = torch.ones_like(z[:, 0], dtype=torch.bool), torch.zeros_like(z[:, 0])

    def seen(x: Tensor) -> Crowd:
        if isinstance(solved, ScenarioEquilibrium):
            return solved.crowd_of(x, present)
        return sees(x, present) if sees else solved.crowd

    def value(t: Tensor, x: Tensor) -> Tensor:
        if isinstance(solved, ScenarioEquilibrium):
            return solved.value(t, x, solved.crowd_of(x, present))
        return solved.value(t, x)

    states, controls, presence = [], [], []
    for number in range(records * each):
        t = game.time(number * h)
        if not number % each:
            states.append(z)
            controls.append(motion.control(t, z, seen(z)) * present[:, None])
            presence.append(present)
        end, glide, before, after = stride(motion, seen, t, z, h, number)
        t, crowd = t + h / 2, seen(glide.middle)
        spent = h * game.current_running_cost(t, glide.middle, glide.u, crowd)
        if walls := game.space.absorbing:
            crossed = torch.zeros_like(present)
            end = torch.where(before[:, None], glide.middle, end)
            if glide.crossings is not None:
                crossed = (game.rand(len(z)) >= glide.survival) & ~before
                end = torch.where(crossed[:, None], motion.exit_points(glide), end)
            leaves = crossed | before | after
            exits = walls.onto(end, walls.distances(end).argmin(1))
            end = torch.where(leaves[:, None], exits, end)
            spent = torch.where(leaves, spent / 2 + game.exit_cost(t, exits, crowd), spent)
        cost += torch.where(present, spent * game.discount_factor(t), 0)
        z = torch.where(present[:, None], end, z)
        present = present & ~leaves if walls else present
    t = game.time(records * each * h)
    if options.ergodic:
        cost = cost / t[0]
    else:
        last = value(t, z) if options.stationary else game.current_terminal_cost(z, seen(z))
        cost += torch.where(present, last * game.discount_factor(t), 0)
    times = torch.linspace(0, records * each * h, records + 1, dtype=torch.float64).to(z)
    z, present = torch.stack([*states, z]), torch.stack([*presence, present])
    return Paths(times, z, torch.stack(controls), cost, present, options)
