"""A change of the control that is known at the starts, made into a function that a crowd can follow."""

import math
from bisect import bisect_right

import torch
from torch import Tensor

from lightning_mfg.evaluation.accuracy.fresh_crowd import Change
from lightning_mfg.evaluation.accuracy.learnt import Learnt
from lightning_mfg.evaluation.accuracy.starts import Starts
from lightning_mfg.evaluation.accuracy.timeline import Timeline

# The prior variances of a constant, of a linear part, of a local part, and of a sample's noise.
_CONSTANT, _LINEAR, _LOCAL, _NOISE = 10.0, 1.0, 0.5, 0.5
_STENCIL = 4
_MOST_ANISOTROPY, _FURTHEST = (
    0.1,
    4.0,
)  # A crowd's least spread, in scales; and how many spreads the fit reaches.


class Regression:
    """Kernel ridge regression at each sampled time, and cubic interpolation between them.

    In many dimensions it keeps the mean at each time, and the trend along any direction that is much wider
    than the rest.
    """

    def __init__(self, learnt: Learnt, timeline: Timeline, starts: Starts) -> None:
        self.shape, self.times = starts.shape, [timeline.times[step] for step in timeline.first_steps]
        self.spreads = starts.spreads.maximum(_MOST_ANISOTROPY * learnt.state_scale)
        self.points = self._standard(starts.z.unflatten(0, self.shape) - starts.centres, self.spreads)
        shares = starts.weights.view(self.shape)
        noise = torch.diag_embed(_NOISE * shares.mean(1, keepdim=True) / shares)
        self.inverse = torch.linalg.inv((_kernel(self.points, self.points) + noise).double()).to(noise.dtype)
        others = self._standard(starts.others - starts.centres, self.spreads)
        self.to_others = _kernel(others, self.points) @ self.inverse
        self.to_others *= (timeline.weights / self.shape[1]).sqrt()[:, None, None]

    def function(self, samples: Tensor) -> Change:
        coefficients = self.inverse @ samples.unflatten(0, self.shape)

        def change(time: float, z: Tensor) -> Tensor:
            # A stiff price magnifies what a straight line between two times would miss.
            first = max(0, min(bisect_right(self.times, time) - _STENCIL // 2, len(self.times) - _STENCIL))
            near, time = slice(first, first + _STENCIL), min(time, self.times[-1])
            knots = self.times[near]
            weights = [math.prod((time - b) / (a - b) for b in knots if b != a) for a in knots]
            x = self._standard(z - z.mean(0), self.spreads[near])
            return torch.tensordot(
                z.new_tensor(weights), _kernel(x, self.points[near]) @ coefficients[near], 1
            )

        return change

    def vector(self, samples: Tensor) -> Tensor:
        """That function at other particles, flat, and scaled so that its length is the root mean square."""
        return (self.to_others @ samples.unflatten(0, self.shape)).flatten().double()

    @staticmethod
    def _standard(centred: Tensor, spreads: Tensor) -> Tensor:
        return (centred / spreads).clamp_(-_FURTHEST, _FURTHEST)


def _kernel(x: Tensor, y: Tensor) -> Tensor:
    products = x @ y.mT
    closeness = products - x.square().sum(-1, keepdim=True) / 2 - y.square().sum(-1)[..., None, :] / 2
    return _CONSTANT + _LINEAR / x.shape[-1] * products + _LOCAL * closeness.clamp_(-20, 0).exp_()
