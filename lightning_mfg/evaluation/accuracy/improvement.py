"""One step of policy improvement at the starts: the best control against the true cost to go."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.evaluation.accuracy.cost_to_go import Excess
from lightning_mfg.evaluation.accuracy.learnt import Learnt
from lightning_mfg.evaluation.accuracy.minimise import minimise
from lightning_mfg.evaluation.accuracy.starts import Starts
from lightning_mfg.evaluation.estimate import new_seed, own_stream, with_slope
from lightning_mfg.problem.population import Crowd

_RADIUS = 2  # In sizes of the control. Where moving is free, the Hamiltonian alone puts no end to a step.
# A stiff price can make most steps longer than that. They are not cut, since the feedback takes them back.
_MOST_CUT, _WIDENINGS = 0.1, (1, 5, 25, 125)
_MOST_NOISES = 16
_CURVATURE_STEP = 0.25  # As a share of the time step.


class Improvement(NamedTuple):
    """The change of the control at each start, and the Hamiltonian's gradient before it: (n, m) each."""

    step: Tensor
    gradient: Tensor


class Hamiltonian:
    """f + ∇V · b + tr(σσᵀ ∇²V) / 2 at the starts, as a function of the control, with V = v + an excess.

    `first_noise` is that along whose shock the excess's curvature was measured.
    """

    def __init__(self, learnt: Learnt, starts: Starts, first_noise: Tensor) -> None:
        self.learnt, self.starts, self.first_noise, self.seed = learnt, starts, first_noise, new_seed()
        self.slope = with_slope(lambda z: learnt.value(starts.t, z), starts.z)[1]
        self.radius = _RADIUS * learnt.control_scale.norm()
        self.widenings: tuple[int, ...] = _WIDENINGS

    def improve(self, crowd: Crowd, excess: Excess) -> Improvement:
        learnt, game, t, z = self.learnt, self.learnt.game, self.starts.t, self.starts.z
        costate = self.slope + excess.slope

        def hamiltonian(u: Tensor) -> Tensor:
            total = game.running_cost(t, z, u, crowd) + (costate * game.drift(t, z, u, crowd)).sum(1)
            return total + self._diffusion(crowd, u, excess.bend) if learnt.controls_noise else total

        def gradient(u: Tensor) -> Tensor:
            return with_slope(hamiltonian, u)[1]

        u = self.starts.u
        for widening in self.widenings:
            radius = widening * self.radius
            with own_stream(game.device, self.seed):
                step = minimise(gradient, u, game.control_bounds, learnt.control_scale, radius) - u
            if (step.norm(dim=1) > 0.99 * radius).double().mean() <= _MOST_CUT:
                break
        self.widenings = (widening,)  # Steps in different crowds are compared, so they must be cut alike.
        first = gradient(u)
        return Improvement(torch.where(first.isfinite(), step, torch.nan), first)

    def trusted(self, step: Tensor) -> Tensor:
        """A step, cut to the trust region and the bounds."""
        step = step * (self.radius / step.norm(dim=1, keepdim=True)).clamp_max(1)
        return self.learnt.bounded(self.starts.u + step) - self.starts.u

    def _diffusion(self, crowd: Crowd, u: Tensor, bend: Tensor) -> Tensor:
        """The last term, up to a constant: v's part from mirrored steps, and the excess's to first order."""
        learnt, game, t, z = self.learnt, self.learnt.game, self.starts.t, self.starts.z
        sigma, step = game.diffusion(t, z, u, crowd), _CURVATURE_STEP * game.horizon / learnt.levels
        shocks = game.shock(sigma, learnt.balanced_noise(self.first_noise, 0, _MOST_NOISES))
        points = z + math.sqrt(step) * torch.cat([shocks, -shocks])
        values = learnt.value(t.repeat(len(points), 1), points.flatten(0, 1)).view(len(points), -1)
        return values.mean(0) / step + (bend * game.shock(sigma, self.first_noise)).sum(1)
