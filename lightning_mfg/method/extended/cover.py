"""Training points of an extended game: on the crowd's paths, beside them, far off, and at the walls.

An agent must know the value wherever it could go, which includes sectors and exits that nobody uses yet.
"""

import math

import torch
from torch import Tensor

from lightning_mfg.method.constants import constant
from lightning_mfg.method.crowd.motion import Motion
from lightning_mfg.method.networks.chart import Chart
from lightning_mfg.problem.population import Crowd

# Of each eight rows, the first and the fifth stay on the paths, and the others go beside them. Further:
_ROLES, _FAR, _LANDED, _NEAR_WALL, _ON_WALL = 8, 3, 5, 6, 7
_BESIDE, _WIDE = 2.5, 5.0  # In scales, for each unit of the setting `exploration`.
_FURTHEST = 4.0
_IN_REACH = 5.0  # In scales. A wall further from the crowd plays no part, unless it is an exit.
_CLOSEST = 2e-3  # In scales.
ON_WALL = slice(_ON_WALL, None, _ROLES)


def cover(
    motion: Motion, chart: Chart, crowd: Crowd, t: Tensor, z: Tensor, reach: float
) -> tuple[Tensor, Tensor | None]:
    """The points, from particles z; and the number of the wall that each `ON_WALL` row was sent to."""
    game, space, scale = motion.game, motion.space, motion.units.state
    n, moving = len(z), chart.movable
    leaves, far, landed, near_wall, on_wall = _roles(n, z.device)
    if reach:
        far = far | ((near_wall | on_wall) & (game.rand(n, 1) < 0.5))
        few = 1.0 if chart.few else 0.3  # In many dimensions a long step in every one leads nowhere of use.
        size = torch.where(far, _WIDE * few, _BESIDE * few * leaves) * game.rand(n, 1) * reach
        if game.options.stationary and chart.few:  # A few go as far as the residual's fence.
            size = size * (1 + _FURTHEST * far * game.rand(n, 1) ** 3)
        z = z + size * scale * moving * space.flows * game.randn(*z.shape)
        if space.walls or space.circles or space.discrete:
            anywhere = torch.lerp(chart.region[0], chart.region[1], game.rand(*z.shape))
            boxed = (moving > 0) & (chart.region[1] > chart.region[0])
            z = torch.where(far & boxed & (game.rand(*z.shape) < few), anywhere, z)
        if walls := space.walls:
            z = walls.pushed(z, 2 * (-walls.distances(z)).clamp_min(0))
        z = space.nearest(z)
        if chart.traits.leaps:
            kind = torch.randint(game.options.jump_count, (n,), device=z.device)
            target = motion.jumps(t, z, crowd).targets[torch.arange(n, device=z.device), kind]
            z = torch.where(landed & target.isfinite(), target, z)
    if not (walls := space.walls):
        return z, None
    counts = walls.distances(motion.units.centre) < _IN_REACH * scale[walls.columns]
    counts = counts | (chart.region[(walls.signs < 0).long(), walls.columns] == walls.places)
    counts = counts & (moving[walls.columns] > 0)
    which = (game.rand(n, len(counts)) + counts).argmax(1)
    there = walls.onto(z, which)
    gap = (
        (math.log(_CLOSEST) * game.rand(n, 1)).exp()
        * near_wall
        * (walls.signs * scale[walls.columns])[which, None]
    )
    there = space.inside(there.scatter_add(1, walls.columns[which, None], gap))
    return torch.where((near_wall | on_wall) & counts[which, None], there, z), which[ON_WALL]


@constant
def _roles(n: int, device: torch.device) -> tuple[Tensor, ...]:
    role = torch.arange(n, device=device)[:, None] % _ROLES
    return role % 4 > 0, role == _FAR, role == _LANDED, role == _NEAR_WALL, role == _ON_WALL
