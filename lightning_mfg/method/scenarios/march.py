"""The random map with common noise: scenarios begin, and their agents move under one shock."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.method.course import FEW_DIMENSIONS
from lightning_mfg.method.crowd.march import FENCE
from lightning_mfg.method.crowd.motion import Luck
from lightning_mfg.method.crowd.resampling import in_order, resampled
from lightning_mfg.method.crowd.weighted import movable
from lightning_mfg.method.scenarios.worlds import Agents, Society, Worlds, tallies
from lightning_mfg.problem.domain_contract import JumpCheck
from lightning_mfg.problem.joint import JointGame
from lightning_mfg.problem.space import Space

_POOL, _POOL_NUMBERS = 32, 2**20  # Initial states drawn for each one that is kept; and the most numbers.
_MOST_TILT, _ROUNDING = 0.5, 1e-4
_LEAST_MASS, _LEAST_SURVIVAL = 1e-12, 1e-9


class Move(NamedTuple):
    """The agents after a step, and their crowds when they began to glide and half way."""

    end: Agents
    start: Worlds
    middle: Worlds


def first_agents(game: JointGame, count: int, size: int, census: Tensor | None) -> Agents:
    """So many scenarios of stratified initial states, each with the masses and the means of the census.

    With none, the scenarios have no sampling error in common.
    """
    space, each = game.space, max(1, min(_POOL, _POOL_NUMBERS // (count * size * game.state_dim)))
    pool = game.sample_initial(count * size * each)
    z, weights = resampled(space, pool.view(count, size * each, -1), pool.new_ones(count, size * each), size)
    if census is None:
        return Agents(z, weights / weights.sum(1, keepdim=True))
    own, sectors = tallies(space, z, torch.ones_like(z[..., 0])), space.sector(z)[..., None]
    shift = (census[:, 1:] / census[:, :1]).to(z) - own[..., 1:] / own[..., :1]
    z = z + shift.gather(1, sectors.expand_as(z)).nan_to_num(0, 0, 0) * movable(space, pool)
    weights = (census[:, :1].to(z) / own[..., :1]).gather(1, sectors)[..., 0]
    return Agents(z, weights / weights.sum(1, keepdim=True))


def common_luck(game: JointGame, count: int) -> Tensor:
    """The common noise of a step's two halves, (2, count, q₀)."""
    return game.randn(2, count, game.common_dim)


def advance(
    society: Society,
    t: Tensor,
    agents: Agents,
    h: Tensor,
    common: Tensor,
    number: int,
    copies: int = 1,
    check: JumpCheck | None = None,
    tidy: bool = True,
) -> Move:
    """Step `number`, from the times t and of the lengths h, both (S, 1).

    The scenarios are `copies` blocks, whose agents share their own luck. With a `check`, a jump that is not
    valid is an error. If `tidy`, the agents are sorted. That lowers their noise, but an agent then has other
    luck in a crowd that differs ever so little.
    """
    jumps = society.game.options.jump_count > 0
    if jumps and number % 2:  # Gliding and jumping take turns to go first, so that their errors cancel.
        agents = _hop(society, t, agents, h, check)
    start = society.worlds(t, agents)
    move = _glide(start, h, common, copies, tidy) if society.units.glides else Move(agents, start, start)
    return move._replace(end=_hop(society, t, move.end, h, check)) if jumps and not number % 2 else move


def _glide(start: Worlds, h: Tensor, common: Tensor, copies: int, tidy: bool) -> Move:
    society, (z, weights), seen = start.society, start.agents, [start]
    space, units, rows = society.space, society.units, weights.numel()

    def halfway(states: Tensor) -> Worlds:
        seen.append(society.worlds(start.t + h / 2, Agents(states.view_as(z), weights)))
        return seen[-1]

    t, lengths = start.per_row(start.t, rows), start.per_row(h, rows)
    luck = _luck(society.game, common, z.shape[1], copies)
    glide = society.glide(t, z.flatten(0, 1), start.controls(), lengths, luck, lambda _: start, halfway)
    reach = torch.where((space.flows > 0) & (space.periods == 0), FENCE * units.state, math.inf)
    end = glide.end.clamp(units.centre - reach, units.centre + reach).view_as(z)
    if glide.crossings is not None:
        survival = torch.as_tensor(glide.survival).clamp_min(_LEAST_SURVIVAL).view_as(weights)
        return Move(_thinned(society, end, weights * survival, z.shape[1]), *seen)
    return Move(Agents(*in_order(space, end, weights)) if tidy else Agents(end, weights), *seen)


def _hop(society: Society, t: Tensor, agents: Agents, h: Tensor, check: JumpCheck | None) -> Agents:
    """Heun's method: the mean of the crowd, and of what two Euler steps make of it."""

    def branched(t: Tensor, agents: Agents) -> Agents:
        crowd, (z, weights) = society.worlds(t, agents), agents
        u = crowd.controls() if society.units.steers_jumps else None
        jumps = society.jumps(crowd.per_row(t, weights.numel()), z.flatten(0, 1), crowd, u, check)
        chances = jumps.chances(crowd.per_row(h, weights.numel()))
        stay = (1 - chances.sum(1)).clamp_min(_LEAST_SURVIVAL).view_as(weights)
        chances = chances if jumps.exits is None else chances * ~jumps.exits
        moved = (chances * weights.reshape(-1, 1)).view(len(z), -1)
        targets = jumps.targets.reshape(len(z), -1, z.shape[2])
        return Agents(torch.cat([z, targets], 1), torch.cat([stay * weights, moved], 1))

    size = agents.z.shape[1]
    second = branched(t + h, _thinned(society, *branched(t, agents), size))
    z, weights = (torch.cat(pair, 1) for pair in zip(agents, second, strict=True))
    return _thinned(society, z, weights / 2, size)


def _thinned(society: Society, z: Tensor, weights: Tensor, size: int) -> Agents:
    total = weights.sum(1, keepdim=True)
    mass = total.clamp_min(_LEAST_MASS) if society.space.absorbing else 1
    old = Agents(z, weights * (mass / total))
    new = Agents(*resampled(society.space, *old, size))
    return _with_means(society.space, new, old) if len(society.space.lines) <= FEW_DIMENSIONS else new


def _with_means(space: Space, agents: Agents, wanted: Agents) -> Agents:
    """Reweighted to each sector's mean along the lines. Else resampling would pass for a common noise."""
    (z, weights), sectors = agents, space.sector(agents.z)[..., None].expand_as(agents.z)

    def means(agents: Agents, of: Tensor | None = None) -> Tensor:
        totals = tallies(space, *agents, of)
        return (totals[..., 1:] / totals[..., :1]).gather(1, sectors)

    gaps = z - (own := means(agents))
    variances = means(agents, gaps.square())
    varies = (variances > (_ROUNDING * own).square()) & (space.flows > 0) & (space.periods == 0)
    tilt = torch.where(varies, (means(wanted) - own) * gaps / variances, 0).sum(2).nan_to_num(0, 0, 0)
    # One factor for a whole scenario keeps each sector's mass as it is.
    return Agents(z, weights * (1 + tilt / (tilt.abs().amax(1, keepdim=True) / _MOST_TILT).clamp_min(1)))


def _luck(game: JointGame, common: Tensor, size: int, copies: int) -> Luck:
    """Neighbours get opposite noise of their own, so that a few agents move like very many."""
    count = common.shape[1] // copies
    half = game.randn(2, count, size // 2, game.own_dim)
    half = half * half.square().mean(2, keepdim=True).clamp_min(1e-12).rsqrt()
    own = torch.stack([half, -half], 3).flatten(2, 3).repeat(1, copies, 1, 1)
    halves = torch.cat([common[:, :, None].expand(-1, -1, size, -1), own], 3).flatten(1, 2)
    if not game.space.reflecting:
        return Luck(halves, halves)
    evenly = torch.arange(count * size, device=game.device, dtype=game.dtype)[:, None] * (math.sqrt(2) - 1)
    return Luck(halves, ((evenly + game.rand(2, 1, 1)) % 1).repeat(1, copies, 1))
