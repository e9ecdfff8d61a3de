"""Before an extended game's first iteration: a first crowd, and a first measure of its units.

This reads numbers back from the device, as no iteration does.
"""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from lightning_mfg.method.crowd.march import Front, March, census_of, first_front
from lightning_mfg.method.crowd.motion import Motion
from lightning_mfg.method.crowd.own_extended import settled_crowd
from lightning_mfg.method.crowd.step_length import STEP_TIMES_RATE, fastest_rate, step_for
from lightning_mfg.method.crowd.weighted import Table, WeightedCrowd, tally
from lightning_mfg.method.crowd.weighted_buffer import WeightedBuffer
from lightning_mfg.method.networks.scales import moments, or_else, pooled
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.survey.extended_control import Trial
from lightning_mfg.method.survey.extended_follow import state_moments, with_region
from lightning_mfg.method.survey.extended_traits import find_traits, set_region
from lightning_mfg.method.survey.start import any_rank
from lightning_mfg.problem.domain_contract import require_valid_jumps

_ROWS, _TRIAL_ROWS = 1024, 64
_FIRST_ROWS = 3  # Of a stationary game's first crowd, two steps apart: enough to spread out a point.
_FIRST_FENCE = 1e3
_MOST_SUBSTEPS, _LEEWAY = 4, 2.0
_NEIGHBOURS_SWEEPS = 6


@torch.no_grad()
def start(networks: Networks, buffer: WeightedBuffer, fixed_crowd: WeightedCrowd | None) -> None:
    """Measure the game at its initial states, simulate a constant control, and measure it again there."""
    game, space, scales, chart = buffer.game, buffer.space, networks.scales, networks.chart
    assert chart is not None
    (census,) = buffer.ranks.mean([census_of(game)])
    front = first_front(game, buffer.group, census)
    rest = front.z.new_zeros(len(front.z), game.control_dim)
    rest = rest if game.control_bounds is None else rest.clamp(*game.control_bounds)
    table = Table(front.z[None], front.weights[None], tally(space, *front, rest)[None])
    for simulated in (False, True):
        crowd = fixed_crowd or WeightedCrowd(space, game.horizon, table, buffer.settings.partners)
        t, z = _rows(buffer, table)
        _measure_states(networks, buffer, z)
        _measure_control(networks, buffer, crowd, t, z)
        find_traits(game, crowd, t, z, chart, scales, buffer.ranks)
        motion = Motion(game, networks.control, networks.units())
        _choose_step(buffer, motion, crowd, t, z)
        if not simulated:
            march = March(motion, crowd, require_valid_jumps, fence=_FIRST_FENCE)
            rows = _FIRST_ROWS if buffer.stationary else buffer.steps + 1
            table, front = march.whole(
                front, rows, buffer.move_length, 2 if buffer.stationary else buffer.settings.substeps
            )
            table = (
                table.pooled()
                if buffer.stationary
                else table
                if fixed_crowd
                else _guessed(buffer, motion, crowd, table)
            )
            buffer.fill(table, front, census)
            table = buffer.table
    _measure_costs(networks, buffer, crowd, t, z, motion.control(t, z, crowd))


@torch.no_grad()
def start_from(weights: Mapping[str, Tensor], networks: Networks, buffer: WeightedBuffer) -> bool:
    """After `start`: take a neighbour's weights, and fill the buffer with the crowd of their control.

    Gives False, and changes nothing, if the game has other traits, or if that crowd is not finite.
    """
    theirs = copy.deepcopy(networks)
    theirs.load_state_dict(weights)
    assert networks.chart is not None and theirs.chart is not None
    if theirs.chart.traits != networks.chart.traits or not torch.equal(
        theirs.chart.still, networks.chart.still
    ):
        return False
    motion = Motion(buffer.game, theirs.control, theirs.units())
    found = settled_crowd(
        motion, buffer.crowd(), buffer.settings, buffer.census, buffer.group, _NEIGHBOURS_SWEEPS
    )
    if any_rank(~found.table.tallies.isfinite().all(), buffer.ranks):
        return False
    networks.load_state_dict(weights)
    set_region(buffer.game, networks.chart, networks.scales.state_centre, networks.scales.state)
    buffer.fill(found.table, found.front, buffer.census)
    if buffer.stationary:
        (buffer.step,) = buffer.ranks.mean(
            [step_for(motion, buffer.crowd(), buffer.game.time(0), found.front)]
        )
    return True


def _rows(buffer: WeightedBuffer, table: Table) -> tuple[Tensor, Tensor]:
    game, (times, count, _) = buffer.game, table.z.shape
    t = game.rand(_ROWS, 1) * game.horizon * (not buffer.stationary)
    time_index = (t[:, 0] * ((times - 1) / game.horizon)).round().long()
    return t, table.z[time_index, torch.randint_like(time_index, count)]


def _measure_states(networks: Networks, buffer: WeightedBuffer, z: Tensor) -> None:
    space, scales, chart = buffer.space, networks.scales, networks.chart
    assert chart is not None
    centre, spread = state_moments(space, z, buffer.ranks)
    # For a crowd in one point: a part of the domain, or else its distance from a wall or from zero.
    otherwise = or_else(centre.abs(), torch.ones_like(centre))
    otherwise = or_else((centre - space.low).minimum(space.high - centre) / 2, otherwise)
    otherwise = or_else(space.periods / 8, otherwise.minimum((space.high - space.low) / 4))
    spread = or_else(spread * (spread > 1e-5 * centre.abs()), otherwise)
    set_region(buffer.game, chart, centre, spread)
    scales.state_centre.copy_(centre)
    scales.state.copy_(with_region(spread if chart.few else pooled(spread), chart.region))


def _measure_control(
    networks: Networks, buffer: WeightedBuffer, crowd: WeightedCrowd, t: Tensor, z: Tensor
) -> None:
    scales, chart = networks.scales, networks.chart
    assert chart is not None
    trial = Trial(buffer.game, crowd, t[:_TRIAL_ROWS], z[:_TRIAL_ROWS], scales.state, buffer.ranks)
    u = trial.first_control()
    size, pace = trial.sizes_at(u)
    scales.control_centre.copy_(u)
    scales.control.copy_(size if chart.few else pooled(size))
    chart.pace.copy_(pace)
    chart.softness.copy_(trial.softness(u, size))


def _choose_step(buffer: WeightedBuffer, motion: Motion, crowd: WeightedCrowd, t: Tensor, z: Tensor) -> None:
    rate = fastest_rate(motion, crowd, t, Front(z, torch.ones_like(z[:, 0])))
    (rate,) = buffer.ranks.mean([rate.maximum(motion.units.pace * buffer.stationary)])
    if buffer.stationary:
        buffer.step = STEP_TIMES_RATE / rate
    elif math.isfinite(needed := float(rate) * buffer.h / (_LEEWAY * STEP_TIMES_RATE)):
        substeps = max(buffer.settings.substeps, min(_MOST_SUBSTEPS, math.ceil(needed)))
        buffer.adopt(replace(buffer.settings, substeps=substeps))


def _guessed(buffer: WeightedBuffer, motion: Motion, crowd: WeightedCrowd, table: Table) -> Table:
    """The game's own guess of the crowd, if it has one."""
    game, (times, count, _) = buffer.game, table.z.shape
    t = torch.arange(times, device=game.device, dtype=game.dtype).repeat_interleave(count)[:, None] * buffer.h
    if (z := game.initial_guess(t)) is None:
        return table
    z = game.space.nearest(z)
    rows = (
        z.view_as(table.z),
        torch.full_like(table.weights, 1 / count),
        motion.control(t, z, crowd).unflatten(0, (times, count)),
    )
    return Table(*rows[:2], torch.stack([tally(game.space, *row) for row in zip(*rows, strict=True)]))


def _measure_costs(
    networks: Networks, buffer: WeightedBuffer, crowd: WeightedCrowd, t: Tensor, z: Tensor, u: Tensor
) -> None:
    game, scales, chart, options = buffer.game, networks.scales, networks.chart, buffer.game.options
    assert chart is not None
    moved = u + scales.control * (game.rand(*u.shape) - 0.5)
    moved = (
        moved
        if game.control_bounds is None
        else moved.clamp((u + game.control_bounds[0]) / 2, (u + game.control_bounds[1]) / 2)
    )
    running = game.current_running_cost(t, z, moved, crowd)
    end = torch.zeros_like(running) if options.stationary else game.current_terminal_cost(z, crowd)
    leaving = end
    if walls := game.space.absorbing:
        leaving = game.exit_cost(
            t, walls.onto(z, torch.arange(len(z), device=z.device) % len(walls.columns)), crowd
        )
    centres, spreads = moments(torch.stack([running, end, leaving], 1), buffer.ranks)
    size = (spreads[0] + options.absorbs * centres[0].abs()) / chart.pace + spreads[1:].max() / 2
    scales.value.copy_(or_else(size, or_else(centres[0].abs() / chart.pace, scales.value)))
    scales.terminal_centre.copy_(centres[2])
    scales.running_centre.copy_(centres[0] * (not options.stationary and not options.absorbs))
    scales.layer.copy_((1 / (chart.pace * game.horizon)).clamp(0.02, 1))
