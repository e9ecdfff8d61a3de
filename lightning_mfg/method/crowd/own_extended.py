"""The crowd that a control of an extended game makes, when the agents see each other."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.method.course import BLOCK
from lightning_mfg.method.crowd.march import Front, March, first_front
from lightning_mfg.method.crowd.motion import Motion
from lightning_mfg.method.crowd.resampling import resampled
from lightning_mfg.method.crowd.step_length import step_for
from lightning_mfg.method.crowd.weighted import Table, WeightedCrowd
from lightning_mfg.method.settings import Settings
from lightning_mfg.problem.domain_contract import require_valid_jumps

_LATE = {"density", "control_mean", "at"}  # What a front cannot tell of itself.
_KEPT = 4  # A stationary table holds so many fronts.


class Simulated(NamedTuple):
    table: Table
    front: Front


@torch.no_grad()
def settled_crowd(
    motion: Motion, guess: WeightedCrowd, settings: Settings, census: Tensor, count: int, sweeps: int
) -> Simulated:
    """Each sweep sees a mixture of those before. Up to a horizon, one is all that most games need."""
    game, space, crowd = motion.game, motion.space, guess.with_partners(guess.partners)
    stationary, crowd.asked = game.options.stationary, set()
    front = first_front(game, count, census.clone())
    for number in range(sweeps):
        march = March(motion, crowd, check=require_valid_jumps)
        if stationary:
            table, front = march.whole(front, BLOCK, step_for(motion, crowd, game.time(0), front), 2)
            table = table.pooled()
        else:
            h = game.horizon / settings.time_steps / settings.substeps
            table, _ = march.whole(
                first_front(game, count, census.clone()), settings.time_steps + 1, h, settings.substeps
            )
        kept = count * (_KEPT if stationary else 1)
        if number:
            table = crowd.table.towards(table, 0.5, space, kept)
        else:
            table = Table(*resampled(space, table.z, table.weights, kept), table.tallies)
        if not (stationary or crowd.asked & _LATE):
            break
        crowd, asked = WeightedCrowd(space, game.horizon, table, guess.partners), crowd.asked
        crowd.asked = asked
    return Simulated(table, front)
