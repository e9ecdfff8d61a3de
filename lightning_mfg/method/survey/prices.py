"""Costs that rise steeply with the crowd's mean control, as a price does that must clear a market.

A best response takes back a change of that mean K times over, where K is the price's stiffness. So the first
guess of the mean must be good to one part in K, and the mean must then move K times more slowly.
"""

import copy

import torch
from torch import Tensor

from lightning_mfg.method.crowd.statistics import TabulatedCrowd
from lightning_mfg.method.networks.scales import Scales, gradient_of
from lightning_mfg.method.ranks import Ranks
from lightning_mfg.problem.placed import PlacedGame

_STIFF, _STIFFEST = 2.0, 1e4
_AGENTS, _NEWTON_STEPS = 8, 3


@torch.no_grad()
def clear_markets(
    game: PlacedGame, crowd: TabulatedCrowd, paths: Tensor, scales: Scales, ranks: Ranks
) -> Tensor:
    """Each control's stiffness, or 0 if it is mild.

    The stiff ones' means in `crowd` move, at each time, to where an agent who follows them and looks at the
    running cost alone has no wish to do otherwise.
    """
    count, step = len(paths), 0.01 * scales.control
    t = (torch.arange(count).to(paths) * (game.horizon / (count - 1))).repeat_interleave(_AGENTS)[:, None]
    z, means = paths[:, :_AGENTS].flatten(0, 1), scales.control_centre.repeat(count, 1)

    @torch.enable_grad()
    def slopes(own: Tensor, others: Tensor) -> Tensor:
        shifted = copy.copy(crowd)
        shifted.control_means = others
        u = own.repeat_interleave(_AGENTS, 0).requires_grad_()
        slope = gradient_of(game.running_cost(t, z, u, shifted).sum(), u)
        return ranks.mean([slope.unflatten(0, (count, _AGENTS)).mean(1)])[0]

    rest = slopes(means, means)
    price, curvature = (
        (slopes(*pair) - rest).mean(0) for pair in ((means, means + step), (means + step, means))
    )
    stiffness = (price / curvature).nan_to_num(0, 0, 0).clamp_max(_STIFFEST)
    stiff = stiffness > _STIFF
    for _ in range(_NEWTON_STEPS):
        rest = slopes(means, means)
        means = (
            means - (step * rest / (slopes(means + step, means + step) - rest)).nan_to_num(0, 0, 0) * stiff
        )
        means = means if game.control_bounds is None else means.clamp(*game.control_bounds)
    crowd.control_means = torch.where(stiff, means, crowd.control_means)
    return stiffness * stiff
