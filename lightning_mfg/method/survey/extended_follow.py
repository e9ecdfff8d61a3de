"""An extended game's units, measured from its crowd and from batches while those still change much."""

import math

import torch
from torch import Tensor

from lightning_mfg.method.crowd.buffer import Buffer
from lightning_mfg.method.crowd.weighted_buffer import WeightedBuffer
from lightning_mfg.method.networks.scales import moments, or_else, pooled, towards
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.ranks import Ranks
from lightning_mfg.method.survey.extended_traits import set_region
from lightning_mfg.problem.space import Space

_STATE_RATE, _RATE = 0.06, 0.1
_LEAST_SHRINK = 0.7  # A scale that shrinks does so slowly: a crowd may end in one point.
_MOST_GROWTH = 3.0
_ROWS = 2048
_RUNNING_SHARE = 0.3  # Of the running cost's spread over the pace, in the value's scale.
_OF_REGION = 1 / 8  # A scale is at least this share of the region that training covers.


def state_moments(space: Space, z: Tensor, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """Each component's centre and spread. On a circle the spread is that of the points' chords."""
    centre, spread = moments(z, ranks)
    if space.circles:
        angles = (z * (2 * math.pi) / space.periods).nan_to_num(0, 0, 0)
        order = torch.hypot(*ranks.mean([angles.cos().mean(0), angles.sin().mean(0)]))
        spread = torch.where(
            space.periods > 0, (2 - 2 * order).clamp_min(0).sqrt() * space.periods / (2 * math.pi), spread
        )
    return torch.where(space.flows > 0, centre, space.high / 2), torch.where(
        space.flows > 0, spread, (space.high / 2).clamp_min(0.5)
    )


def with_region(spread: Tensor, region: Tensor) -> Tensor:
    return spread.maximum(_OF_REGION * (region[1] - region[0]))


@torch.no_grad()
def follow(
    networks: Networks,
    buffer: Buffer,
    t: Tensor,
    u: Tensor,
    cost: Tensor,
    v: Tensor,
    pace: Tensor,
) -> None:
    """From a batch's times, controls, running costs, values and paces. The outputs stay as they are.

    The state's scales move too, and so slowly that descent makes up for it.
    """
    game, ranks, scales, chart = buffer.game, buffer.ranks, networks.scales, networks.chart
    assert chart is not None
    z = buffer.z.flatten(0, 1)
    z = z[:: len(z) // _ROWS | 1]
    if isinstance(buffer, WeightedBuffer) and buffer.stationary:  # As in a batch, half are from the front.
        z = torch.cat([z, buffer.front.z.repeat(max(1, len(z) // len(buffer.front.z)), 1)])
    centre, spread = state_moments(game.space, z, ranks)
    spread = or_else(spread, scales.state).clamp(_LEAST_SHRINK**2 * scales.state, _MOST_GROWTH * scales.state)
    scales.state_centre.lerp_(centre, _STATE_RATE)
    scales.state.copy_(
        towards(scales.state, with_region(spread if chart.few else pooled(spread), chart.region), _STATE_RATE)
    )
    set_region(game, chart, scales.state_centre, scales.state)

    if not game.options.stationary:
        v = v - scales.running_centre * networks.value_net.annuity(t)
    # No far rows are among the even ones.
    columns = torch.cat([u, torch.stack([cost, v, pace - chart.pace], 1)], 1)[::2]
    centres, spreads = (x.split([game.control_dim, 1, 1, 1]) for x in moments(columns, ranks))
    floor = game.options.discount + (0 if game.options.stationary else 1 / game.horizon)
    chart.pace.copy_(
        towards(
            chart.pace, or_else(centres[3][0] + floor, chart.pace).maximum(_LEAST_SHRINK * chart.pace), _RATE
        )
    )
    if not (game.options.stationary or game.options.absorbs):
        scales.running_centre.lerp_(centres[1][0], _RATE)

    size = or_else(torch.hypot(spreads[0], 0.5 * centres[0]), scales.control)
    size = towards(
        scales.control, (size if chart.few else pooled(size)).maximum(_LEAST_SHRINK * scales.control), _RATE
    )
    middle = scales.control_centre.lerp(centres[0], _RATE)
    networks.control_net.restate_output(scales.control / size, (scales.control_centre - middle) / size)
    scales.control.copy_(size)
    scales.control_centre.copy_(middle)

    size = or_else(spreads[2][0] + _RUNNING_SHARE * spreads[1][0] / chart.pace, scales.value)
    size = towards(scales.value, size.maximum(_LEAST_SHRINK * scales.value), _RATE)
    middle = scales.terminal_centre.lerp(centres[2][0], _RATE)
    networks.value_net.restate_output(scales.value / size, (scales.terminal_centre - middle) / size)
    scales.value.copy_(size)
    scales.terminal_centre.copy_(middle)
