"""The conditions on the value at the walls and at the horizon, as misfits that descent lowers."""

import torch
from torch import Tensor

from lightning_mfg.method.extended.cover import ON_WALL
from lightning_mfg.method.extended.generator import Generator, Residuals
from lightning_mfg.problem.population import Crowd

_BLIND = 1e-3  # Of the horizon: about the longest step of a residual.
# In scales: the spacing of the points that give the slope at a wall. It is about that of a residual's points.
# With a finer one, v could meet the wall's condition in a layer that no residual sees.
INSET = 0.035


def wall_slope(values: Tensor) -> Tensor:
    """Inwards and per scale, from v on a wall and at one and two insets from it."""
    return (4 * values[1] - 3 * values[0] - values[2]) / (2 * INSET)


class Boundary:
    """At a batch's rows that lie on a wall, and at some of its states moved to the horizon.

    Noise makes v's slope vanish at a reflecting wall, and v equal the exit cost at an absorbing one. With no
    noise the residual alone rules a reflecting wall, and an exit counts where the agent heads for it.
    """

    def __init__(self, generator: Generator, t: Tensor, z: Tensor, which: Tensor | None) -> None:
        self.generator, self.game, space = generator, generator.game, generator.space
        self.which = which if space.reflecting or space.absorbing else None
        self.t, self.z, times, points = t[ON_WALL], z[ON_WALL], [], []
        if self.which is not None and (walls := space.walls):
            self.columns, self.signs = walls.columns[self.which, None], walls.signs[self.which]
            inset = INSET * self.signs[:, None] * generator.networks.scales.state[self.columns]
            for k in range(3 if space.reflecting else 1):
                times.append(self.t)
                points.append(self.z.scatter_add(1, self.columns, k * inset))
        self.ends = z[1::2] if generator.chart.traits.rough_end else z[:0]
        if len(self.ends):
            times.append(torch.full_like(t[1::2], self.game.horizon))
            points.append(self.ends)
        self.extra = list(zip(times, points, strict=True))

    def clearance(self, t: Tensor, z: Tensor) -> Tensor:
        """From 0 on a jump of the terminal cost at the horizon, to 1 far from there."""
        return self.generator.chart.edges.clearance(t / self.game.horizon, z, _BLIND)

    def misfits(self, crowd: Crowd, found: Residuals) -> list[Tensor]:
        """In units of the value. `found` holds the values at `extra`."""
        at_walls, at_end = found.extra.split([len(found.extra) - len(self.ends), len(self.ends)])
        misfits = [at_end - self.generator.terminal_cost(self.ends, crowd)] if len(self.ends) else []
        if self.generator.chart.traits.edged:
            misfits = [
                x * (self.clearance(self.game.time(self.game.horizon), self.ends) > 0) for x in misfits
            ]
        if self.which is None or not len(self.z):
            return misfits
        space, values = self.generator.space, at_walls.view(-1, len(self.z))
        noisy = found.variances[ON_WALL].gather(1, self.columns)[:, 0] > 0
        total = torch.zeros_like(values[0])
        for walls in (space.reflecting, space.absorbing):
            if walls is None:
                continue
            own = (walls.columns == self.columns) & (walls.signs == self.signs[:, None])
            here = (own & (walls.distances(self.z) == 0)).any(1)
            if walls is space.reflecting:
                total = torch.where(here & noisy, wall_slope(values), total)
            else:
                points = torch.where(here[:, None], self.z, walls.onto(self.z, own.long().argmax(1)))
                gap = values[0] - self.game.exit_cost(self.t, points, crowd)
                leaves = found.drift[ON_WALL].gather(1, self.columns)[:, 0] * self.signs < 0
                # An agent who is worse off than by leaving must learn of the exit, before it can head there.
                tempted = (gap > 0) & self.generator.chart.steered[self.columns[:, 0]].bool()
                total = torch.where(here & (noisy | leaves | tempted), gap, total)
        return [*misfits, total]
