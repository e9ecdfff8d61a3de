"""What few partners do to a cost that is nonlinear in `pairwise`, such as the logarithm of a density."""

import math

import torch
from torch import Tensor

from lightning_mfg.evaluation.accuracy.learnt import Learnt
from lightning_mfg.method.crowd.statistics import EXPECT_FACTOR, TabulatedCrowd

_ROWS = 256


def partner_bias(learnt: Learnt) -> float:
    """The bias of a whole path's cost with as few partners as training had, relative to the value's spread.

    The many partners to compare with are the few of all the draws together, so a linear cost shows none.
    """
    game, means, few = learnt.game, learnt.solved.crowd, learnt.solved.settings.partners
    draws, every = min(EXPECT_FACTOR, learnt.particles.shape[1] // few), max(1, len(learnt.z) // _ROWS)
    if not learnt.uses_partners or draws < 2:
        return 0.0
    t, z, u = learnt.t[::every], learnt.z[::every], learnt.u[::every]

    def costs(first: int, partners: int) -> Tensor:
        particles = learnt.particles[:, : draws * few].roll(-first, 1)
        crowd = TabulatedCrowd.fixed(game.horizon, means.means, means.control_means, particles, partners)
        return game.horizon * game.running_cost(t, z, u, crowd) + game.terminal_cost(z, crowd)

    bias = torch.stack([costs(draw * few, few) for draw in range(draws)]).mean(0) - costs(0, draws * few)
    values = learnt.value(t, z)
    return float(bias.nan_to_num(math.inf).abs().mean() / (values - values.mean()).abs().mean())
