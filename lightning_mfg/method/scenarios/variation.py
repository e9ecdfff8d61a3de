"""Training crowds beside those of the scenarios.

The control follows the value's slope in the crowd wherever an agent can hedge against it, and the residual
needs that slope in any case. Scenarios alone may leave it free, as when the common noise is weak. And a
user's crowd is a sample, in which even the shares of the kinds are a little off.
"""

import torch

from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.scenarios.worlds import Agents
from lightning_mfg.problem.placed import PlacedGame

_STAY_EVERY = 4
_SHIFT, _STRETCH, _TILT, _CHANCE = 1.5, 0.75, 0.75, 2.0  # For each unit of the setting `exploration`.
_MOST_TILTED = 3.0  # In scales.


def varied(game: PlacedGame, networks: Networks, agents: Agents, reach: float) -> Agents:
    """Most crowds are shifted and stretched along free lines, and else reweighted."""
    chart, space, (z, weights) = networks.chart, game.space, agents
    assert chart is not None and chart.summary is not None
    count, moving, unbounded = len(z), 1 - chart.still, space.low.isinf() & space.high.isinf()
    size = (
        reach
        * game.rand(count, 1, 1)
        * (torch.arange(count, device=z.device) % _STAY_EVERY > 0)[:, None, None]
    )
    shifts, stretches = size * moving * unbounded * game.randn(2, count, 1, game.state_dim)
    mean = (z * weights[..., None]).sum(1, keepdim=True) / weights.sum(1)[:, None, None]
    stretches = (_STRETCH * stretches * (space.periods == 0)).expm1()
    z = space.inside(z + _SHIFT * shifts * networks.scales.state + stretches * (z - mean))
    x = chart.summary.coordinates(z, networks.scales).clamp(-_MOST_TILTED, _MOST_TILTED)
    tilted = (1 - moving * unbounded * (space.periods == 0))[chart.summary.owners[: x.shape[2]]]
    way = tilted * game.randn(count, 1, x.shape[2]) / tilted.sum().clamp_min(1).sqrt()
    new = weights * (size[..., 0] * (_TILT * (way * x).sum(2) + _CHANCE * game.randn(*weights.shape))).exp()
    mass = weights.sum(1, keepdim=True)
    if space.absorbing:
        mass = mass * (_TILT * size[:, 0] * game.randn(count, 1)).exp()
    return Agents(z, new * (mass / new.sum(1, keepdim=True)))
