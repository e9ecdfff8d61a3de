"""What following a control truly costs from each start, less what the learnt value says.

That is the expected sum of the residual along the path, and of v's misfits where the path meets a wall or
ends. All vanish for the exact solution, so a path's noise and its steps only multiply what is measured.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.evaluation.estimate import new_seed, own_stream
from lightning_mfg.method.crowd.motion import Motion
from lightning_mfg.method.extended.boundary import INSET, wall_slope
from lightning_mfg.method.extended.generator import Generator
from lightning_mfg.method.extended.walk import stride
from lightning_mfg.method.networks.pieces import in_pieces
from lightning_mfg.method.paths import rows_at_once
from lightning_mfg.problem.population import Crowd

EDGE = (0.125, 0.25, 0.5)  # The first steps are shorter, and up to a horizon the last ones too.
_GONE = 1e-3  # The paths end when so little of their weight is left.
# The residual's step is twice training's. So the error of that one shows, and rounding counts for less.
STRETCH = 2.0


class Totals(NamedTuple):
    """V − v at each start; and for each path, the rate at which that grew in its last third."""

    excess: Tensor
    late_rate: Tensor


class _Record(NamedTuple):
    """One step of all paths: where its residual is taken, and its weight; any exit; what the walls added."""

    t: Tensor
    z: Tensor
    weights: Tensor
    exits: Tensor | None
    exit_weights: Tensor | None
    pushed: Tensor


class Excess:
    """Paths from the starts, in the generator's crowd. The rows are `copies` blocks, which share their luck.

    Args:
        t: The starts' times, (n, 1).
        span: With no horizon, how long the paths last.
    """

    def __init__(
        self, generator: Generator, motion: Motion, t: Tensor, z: Tensor, copies: int, steps: int, span: float
    ) -> None:
        self.generator, self.motion, self.copies, self.seed = generator, motion, copies, new_seed()
        game, crowd, options = generator.game, generator.crowd, generator.options
        shares = [*EDGE, *[1.0] * steps, *(() if options.stationary else reversed(EDGE))]
        unit = (torch.full_like(t, span) if options.stationary else game.horizon - t) / sum(shares)
        weights, self.records, self.lengths = torch.ones_like(z[:, 0]), [], []
        for number, share in enumerate(shares):
            h = share * unit
            end, glide, before, after = stride(motion, lambda _: crowd, t, z, h, number, copies)
            fade = torch.exp(-options.discount / 2 * h[:, 0])
            weights, survival = weights * fade * ~before, glide.survival
            exits = None if glide.crossings is None else motion.exit_points(glide)
            spent = weights * h[:, 0] * (1 + survival) / 2
            pushed = weights * self._pushed(t + h / 2, glide.middle, glide.pushes)
            leaving = None if exits is None else weights * (1 - survival)
            self.records.append(_Record(t + h / 2, glide.middle, spent, exits, leaving, pushed))
            self.lengths.append(h[:, 0])
            t, z, weights = t + h, end, weights * fade * survival * ~after
            if weights.mean() < _GONE:
                break
        self.ends, self.end_weights = z, weights

    def totals(self, crowd: Crowd, unbiased: bool = False) -> Totals:
        """Along the same paths in any crowd, which is right to first order in its difference from theirs."""
        generator, game, options = self.generator, self.generator.game, self.generator.options
        at_once = max(1, rows_at_once(generator.width) // (2 * len(self.ends)))
        with own_stream(game.device, self.seed):
            parts = [
                self._spent(self.records[i : i + at_once], crowd, unbiased)
                for i in range(0, len(self.records), at_once)
            ]
        spent, late = torch.cat(parts).double(), slice(2 * len(self.records) // 3, None)
        weights = torch.stack([record.weights for record in self.records[late]]).double()
        excess, rates = spent.sum(0), spent[late].sum(0) / weights.sum(0).mean().clamp_min(1e-300)
        if not options.stationary:
            end = game.time(game.horizon)
            misfit = generator.terminal_cost(self.ends, crowd) - generator.value(end, self.ends)
            return Totals(excess + torch.where(self.end_weights > 0, self.end_weights * misfit, 0), rates)
        if not options.ergodic and (left := float(self.end_weights.mean())) > _GONE:
            # What is left fades as it has of late, and gathers the excess at the mean rate.
            fading = (float(weights[0].mean() / self.lengths[late][0].mean()) - left) / float(
                weights.sum(0).mean()
            )
            excess = excess + self.end_weights * rates.mean() / max(fading, options.discount, 1e-30)
        return Totals(excess, rates)

    def _spent(self, records: list[_Record], crowd: Crowd, unbiased: bool) -> Tensor:
        generator, game = self.generator, self.generator.game
        t, z, weights, pushed = (torch.cat([record[i] for record in records]) for i in (0, 1, 2, 5))  # type: ignore[misc]

        def residual(t: Tensor, z: Tensor, noise: Tensor | None = None) -> Tensor:
            u = self.motion.control(t, z, crowd)
            if noise is None:
                return generator.unbiased(crowd, t, z, u)
            return generator.residuals(crowd, t, z, u, noise.transpose(0, 1), STRETCH).by_noise.mean(0)

        if unbiased:
            residuals = in_pieces(residual, generator.width, t, z)
        else:
            noise = generator.noise(len(z) // self.copies).unflatten(1, (len(records), 1, -1))
            noise = noise.expand(-1, -1, self.copies, -1, -1).flatten(1, 3)
            residuals = in_pieces(residual, generator.width, t, z, noise.transpose(0, 1))
        spent = torch.where(weights > 0, weights * (residuals - generator.level.rate(t)), 0) + pushed
        if records[0].exits is not None:
            exits, weights = (torch.cat([record[i] for record in records]) for i in (3, 4))  # type: ignore[misc]
            rows = (weights > _GONE**2).nonzero()[:, 0]
            if len(rows):
                misfit = game.exit_cost(t[rows], exits[rows], crowd) - generator.value(t[rows], exits[rows])
                spent[rows] += weights[rows] * misfit
        return spent.view(len(records), -1)

    def _pushed(self, t: Tensor, z: Tensor, pushes: Tensor | None) -> Tensor:
        """What a reflecting wall adds to v by pushing, though it costs nothing."""
        total, walls = torch.zeros_like(z[:, 0]), self.generator.space.reflecting
        if walls is None or pushes is None or not pushes.any():
            return total
        rows, which = pushes.nonzero().T
        columns, there = walls.columns[which], walls.onto(z[rows], which)
        scale = self.generator.networks.scales.state[columns]
        inset = (INSET * walls.signs[which] * scale)[:, None]
        points = torch.cat([there.scatter_add(1, columns[:, None], k * inset) for k in range(3)])
        slopes = wall_slope(self.generator.learnt(t[rows].repeat(3, 1), points).view(3, -1))
        return total.index_add_(0, rows, pushes[rows, which] * slopes / scale)


def steps_for(span: float, h: float, least: int, most: int) -> int:
    return min(max(math.ceil(span / h), least), most)
