"""The size of the crowd's error."""

import math

import torch
from torch import Tensor

from lightning_mfg.evaluation.accuracy.feedback import Outcome
from lightning_mfg.evaluation.accuracy.fresh_crowd import outline
from lightning_mfg.evaluation.accuracy.learnt import Learnt

_STILL = 0.05  # The states' size is at least this share of their distance from zero.
_CHANCE = 3  # The particles' shape counts where its squared error is this many times what sampling explains.


class CrowdDistance:
    """The learnt crowd against simulated ones, relative to the size of the states.

    The means count in full, with their sampling error. The particles are a finite sample whatever the run's
    quality, so their shape counts only beyond what that explains.
    """

    def __init__(self, learnt: Learnt) -> None:
        solved = learnt.solved
        self.outlines = torch.stack([outline(z) for z in solved.particles]).double()
        self.outlines[:, 0] = means = solved.crowd.means.double()
        variances = torch.stack([z.var(0, correction=0).sum() for z in solved.particles]).double()
        size = variances.mean() + means.var(0).sum()
        self.size = size.maximum(
            _STILL**2 * (means.square().sum(1).mean() + learnt.state_scale.square().sum())
        )
        self.sampling = variances / self.size * 2 / solved.counts  # Mirrored pairs count as one draw.

    def squares(self, pair: list[Outcome]) -> Tensor:
        """The squared relative error at each grid time."""
        first, second = (self.outlines - each.outlines for each in pair)
        products, noise = (first * second).sum(2) / self.size, (first - second).square().sum(2) / self.size
        # The replicates' noise is spread over the components, and so averages out in many dimensions.
        means = products[:, 0].clamp_min(0) + noise[:, 0] / (2 * math.sqrt(first.shape[2]))
        return means + (products[:, 1:].mean(1) - _CHANCE * self.sampling).clamp_min(0)
