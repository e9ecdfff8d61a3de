"""How long an agent of a stationary game takes to forget where it was."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.method.crowd.motion import Motion
from lightning_mfg.method.crowd.units import Units
from lightning_mfg.method.extended.equilibrium import ExtendedEquilibrium
from lightning_mfg.method.extended.walk import members, stride
from lightning_mfg.method.networks.chart import Chart
from lightning_mfg.method.ranks import ALONE
from lightning_mfg.method.survey.extended_follow import state_moments
from lightning_mfg.problem.population import Crowd
from lightning_mfg.problem.space import Space

_AGENTS, _NUMBERS = 512, 2**15
_SHIFT = 0.5  # In scales.
_MIXING_TIMES, _FOLDS_OF_DISCOUNT = 3.0, 4.0
_FOLDS, _FEWEST_STEPS = 1.5, 4
_LEAST_SCALE = 0.1  # A component that hardly varies gets this share of the scale that the networks use.


class Mixing(NamedTuple):
    """The time in which memory falls by a factor of e. If it did not `fade`, that is a lower bound."""

    time: float
    fades: bool


def present_units(solved: ExtendedEquilibrium) -> Units:
    """With the centre and the spread of the crowd as it is now."""
    return units_at(solved.networks.units(), solved.game.space, solved.crowd.table.z.flatten(0, 1))


def units_at(units: Units, space: Space, z: Tensor) -> Units:
    centre, spread = state_moments(space, z[:: max(1, len(z) // 8192) | 1], ALONE)
    return units._replace(centre=centre, state=spread.maximum(_LEAST_SCALE * units.state))


def mixing_of(solved: ExtendedEquilibrium, units: Units, h: float, most_steps: int) -> Mixing:
    z = members(solved, 0, max(16, min(_AGENTS, _NUMBERS // solved.game.state_dim)))
    return mixing_in(solved.motion, solved.generator.chart, solved.crowd, z, units, h, most_steps)


def span_for(discount: float, mixing: Mixing) -> float:
    """How long a path lasts with no horizon."""
    return min(_MIXING_TIMES * mixing.time, _FOLDS_OF_DISCOUNT / discount if discount else math.inf)


def mixing_in(
    motion: Motion, chart: Chart, crowd: Crowd, z: Tensor, units: Units, h: float, most_steps: int
) -> Mixing:
    """Each agent has a twin with the same luck, who starts a little way off, and in another sector."""
    game, space, n = motion.game, motion.space, len(z)
    anywhere = (game.rand(*z.shape) * (space.high + 1)).floor()
    other = torch.where(space.flows > 0, z + _SHIFT * units.state * game.randn(*z.shape), anywhere)
    z = torch.cat([z, space.nearest(torch.where(chart.still > 0, z, other))])

    def gaps(z: Tensor) -> Tensor:
        angles = (z * (2 * math.pi) / space.periods).nan_to_num(0, 0, 0)
        features = torch.stack([torch.where(space.periods > 0, angles.sin(), z), angles.cos()], 2)
        return features[:n] - features[n:]

    first, staying, last_above = gaps(z), z.new_ones(2 * n), 0
    for number in range(most_steps):
        z, glide, before, after = stride(motion, lambda _: crowd, game.time(0), z, h, number, 2)
        staying = staying * glide.survival * ~(before | after)
        memory = ((gaps(z) * first).sum(2) * staying.view(2, -1, 1).mean(0)).sum(0) / first.square().sum(
            (0, 2)
        )
        if not memory.nan_to_num(0).abs().max() < math.exp(-_FOLDS):
            last_above = number + 1
        # A memory that swings, as on a ring road, passes through 0 long before it has faded.
        elif number >= max(_FEWEST_STEPS, 1.5 * last_above):
            return Mixing((last_above + 0.5) * h / _FOLDS, True)
    return Mixing(last_above * h / _FOLDS, last_above < most_steps / 1.2)
