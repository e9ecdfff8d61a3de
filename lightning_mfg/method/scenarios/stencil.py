"""Where each scenario's crowd is before and after the short step of a residual.

The crowd takes the step along with the agent, under the same common shock. Each of its members takes both
signs of its own noise, with half of its weight, so that a few of them have the drift of an infinite crowd.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.method.crowd.motion import jumps_of
from lightning_mfg.method.scenarios.worlds import Agents, Worlds


class Stencil(NamedTuple):
    """The steps' lengths, (S, 1); and (1 + 2k) × S crowds: before, after k shocks, and their mirrors."""

    step: Tensor
    worlds: Worlds


def stencil_of(crowd: Worlds, noise: Tensor, scale: Tensor, pace: Tensor, share: float) -> Stencil:
    """`noise`, (k, S × N, q), is that of the agents. A step is that share of their own time."""
    society, (z, weights) = crowd.society, crowd.agents
    game, space, count, rows = society.game, society.space, len(z), weights.numel()
    t, x, u = crowd.per_row(crowd.t, rows), z.flatten(0, 1), crowd.controls()
    drift, sigma = game.drift(t, x, u, crowd), game.diffusion(t, x, u, crowd)
    variances = game.variances(sigma, x)
    moves = (drift / scale).square().mean(1).sqrt() + (variances / scale**2).mean(1)
    jumps = jumps_of(game, crowd, t, x, u) if game.options.jump_count else None
    moves = moves + jumps.rates.sum(1) if jumps else moves
    step = share / (pace + moves.view_as(weights).mean(1, keepdim=True))
    h = crowd.per_row(step, rows)

    before = x if space.walls else torch.addcmul(x, drift, h, value=-0.5)
    common = game.common_shock(sigma.common, noise[..., : game.common_dim]) * h.sqrt()
    own = game.own_shock(sigma.own, noise[..., game.common_dim :]) * h.sqrt()
    after, own = torch.addcmul(before, drift, h) + torch.cat([common, -common]), own.repeat(2, 1, 1)
    sides = [torch.cat([before[None], after + own]), torch.cat([before[None], after - own])]
    states, shares = torch.stack(sides, 2), weights.reshape(1, rows, 1).repeat(1 + len(after), 1, 2) / 2
    if walls := space.walls:
        states, signs = _folded(crowd, states, (variances[:, walls.columns] > 0)[:, None])
        shares = shares * signs
    if jumps:
        chances = torch.cat(
            [torch.zeros_like(jumps.rates)[None], jumps.chances(h).expand(len(after), -1, -1)]
        )
        landed = chances if jumps.exits is None else chances * ~jumps.exits
        shares = torch.cat(
            [shares * (1 - chances.sum(2, keepdim=True)), landed * weights.reshape(rows, 1)], 2
        )
        states = torch.cat([states, jumps.targets.expand(len(states), -1, -1, -1)], 2)
    total = len(states) * count
    agents = Agents(space.inside(states).reshape(total, -1, space.dim), shares.reshape(total, -1))
    return Stencil(step, society.worlds(crowd.t.repeat(len(states), 1), agents, whole=True))


def _folded(crowd: Worlds, states: Tensor, noisy: Tensor) -> tuple[Tensor, Tensor]:
    """The method of images: noise that leads through a wall comes back, and at an exit with weight −1."""
    space = crowd.space
    assert space.walls is not None
    beyond, signs = (-space.walls.distances(states)).clamp_min(0), torch.ones_like(states[..., 0])
    if exits := space.absorbing:
        through = (exits.distances(states) < 0).any(-1)
        signs = torch.where(through, -((beyond > 0) & noisy).any(-1).to(signs), signs)
    return space.walls.pushed(states, beyond * (1 + noisy)), signs
