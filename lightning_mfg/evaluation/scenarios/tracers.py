"""What following a control truly costs, less what the learnt value says, in a scenario whose future is drawn.

A tracer is an agent who shares a scenario's common noise and sees its crowd, but is no part of it. As in any
extended game, its excess is the sum of the residual along its path, and of v's misfits at the walls and at
the end. A feature of the crowd that matters, and that the networks do not see, shows in that residual.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.evaluation.extended.excess import EDGE, STRETCH
from lightning_mfg.method.crowd.motion import Luck, Sees
from lightning_mfg.method.extended.boundary import INSET, wall_slope
from lightning_mfg.method.extended.walk import stride_with
from lightning_mfg.method.planner.tolls import terminal_toll
from lightning_mfg.method.scenarios.equilibrium import ScenarioEquilibrium
from lightning_mfg.method.scenarios.generator import ScenarioGenerator
from lightning_mfg.method.scenarios.march import advance, common_luck
from lightning_mfg.method.scenarios.worlds import Society, Worlds


class Traced(NamedTuple):
    """V − v at each start; and each scenario's sum of a planner's tolls, which is 0 unless agents leave."""

    excess: Tensor
    revenue: Tensor


def trace(
    solved: ScenarioEquilibrium,
    crowd: Worlds,
    z: Tensor,
    steps: int,
    span: float,
    own: Society | None = None,
    unbiased: bool = False,
) -> Traced:
    """From the states z, (copies, S, P, r, d), in copies × S scenarios. Copies share their luck, as do the P.

    The crowds follow their own policy, and the tracers that of `own`, by default the solution's. With no
    horizon the paths last for `span`.
    """
    game, options, own, shape = solved.game, solved.game.options, own or solved.society, z.shape[:-1]
    copies, count, _, starts = shape
    shares = [*EDGE, *[1.0] * steps, *(() if options.stationary else reversed(EDGE))]
    t, agents, z = crowd.t, crowd.agents, z.flatten(0, -2)
    unit = (torch.full_like(t, span) if options.stationary else game.horizon - t) / sum(shares)
    weights, worth, spent, lengths, revenue = (
        torch.ones_like(z[:, 0]),
        torch.ones_like(t[:, 0]),
        [],
        [],
        0 * t[:, 0],
    )
    taxed = solved.networks.planner and options.absorbs

    def spread(x: Tensor) -> Tensor:
        """From (k, S, r, j), or that for each copy, to all rows."""
        x = x.reshape(len(x), -1, count, 1, starts, x.shape[-1])
        return x.expand(-1, *shape, -1).flatten(1, -2)

    for number, share in enumerate(shares):
        common = common_luck(game, count)
        move = advance(
            crowd.society, t, agents, share * unit, common.repeat(1, copies, 1), number, copies, tidy=unbiased
        )
        noise = [common[:, :, None].expand(-1, -1, starts, -1), game.randn(2, count, starts, game.own_dim)]
        luck = Luck(spread(torch.cat(noise, 3)), spread(game.rand(2, count, starts, 1)))
        times, h = (crowd.per_row(x, len(z)) for x in (t, share * unit))
        draws, middle = spread(game.rand(3, count, starts, 1))[..., 0], move.middle
        z, glide, before, after = stride_with(
            own, (_always(move.start), _always(middle)), times, z, h, number, luck, draws
        )

        times, fade = times + h / 2, torch.exp(-options.discount / 2 * h[:, 0])
        weights, generator = (
            weights * fade * ~before,
            solved.generator(middle, copies, 1 if unbiased else STRETCH),
        )
        if unbiased:
            residuals = generator.unbiased(middle, times, glide.middle, glide.u)
        else:
            signs = spread(generator.noise(copies * count * starts))
            residuals = generator.residuals(middle, times, glide.middle, glide.u, signs).by_noise.mean(0)
        lengths.append(weights * h[:, 0] * (1 + glide.survival) / 2)
        found = lengths[-1] * (residuals - generator.level.rate(times))
        found = found + weights * _pushed(generator, times, glide.middle, glide.pushes)
        if glide.crossings is not None:
            exits = own.exit_points(glide)
            misfit = game.exit_cost(times, exits, middle) - generator.value(times, exits)
            found = found + weights * (1 - glide.survival) * misfit
        spent.append(torch.where(weights > 0, found, 0).double())
        fading = torch.exp(-options.discount / 2 * share * unit[:, 0])
        if taxed:
            revenue = revenue + worth * fading * share * unit[:, 0] * generator.toll(middle).revenue
        t, agents, worth = t + share * unit, move.end, worth * fading**2
        weights = weights * fade * glide.survival * ~after

    late, excess = slice(2 * len(shares) // 3, None), torch.stack(spent).sum(0)
    if not options.stationary:
        last, end = crowd.society.worlds(t, agents), game.time(game.horizon)
        generator = solved.generator(last)
        misfit = generator.terminal_cost(z, last) - generator.value(end, z)
        excess = excess + torch.where(weights > 0, weights * misfit, 0)
        revenue = revenue + worth * terminal_toll(game, last).revenue if taxed else revenue
    elif options.discount:  # What is left gathers the excess at the mean rate.
        rate = torch.stack(spent[late]).nanmean() / torch.stack(lengths[late]).mean().clamp_min(1e-30)
        excess = excess + weights * rate / options.discount
    return Traced(excess.view(shape), revenue)


def _always(crowd: Worlds) -> Sees:
    return lambda _: crowd


def _pushed(generator: ScenarioGenerator, t: Tensor, z: Tensor, pushes: Tensor | None) -> Tensor:
    """What the reflecting wall that pushes most adds to v, though it costs nothing."""
    if (walls := generator.space.reflecting) is None or pushes is None:
        return torch.zeros_like(z[:, 0])
    lengths, which = pushes.max(1)
    columns, there = walls.columns[which], walls.onto(z, which)
    scale = generator.networks.scales.state[columns]
    inset = (INSET * walls.signs[which] * scale)[:, None]
    values = [generator.learnt(t, there.scatter_add(1, columns[:, None], k * inset)) for k in range(3)]
    return torch.where(lengths > 0, lengths * wall_slope(torch.stack(values)) / scale, 0)
