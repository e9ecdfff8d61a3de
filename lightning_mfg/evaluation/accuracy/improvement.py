"""One step of policy improvement at the starts: the best control against the true cost to go."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.evaluation.accuracy.learnt import Learnt
from lightning_mfg.evaluation.accuracy.minimise import minimise
from lightning_mfg.evaluation.estimate import new_seed, own_stream
from lightning_mfg.problem.derivatives import with_slope
from lightning_mfg.problem.population import Crowd

_RADIUS = 2  # In sizes of the control. Where moving is free, the Hamiltonian alone puts no end to a step.
# A stiff price can make most steps longer than that. They are not cut, since the feedback takes them back.
_MOST_CUT, _WIDENINGS = 0.1, (1, 5, 25, 125)
_RANDOM_RIVALS = 4
# A rival must be lower by this share of the rivals' typical distance, and by so many units in the last place.
_CLEARLY, _ROUNDINGS = 1e-3, 16
_MOST_NOISES = 16
_CURVATURE_STEP = 0.25  # As a share of the time step.


class Excess(NamedTuple):
    """At each start, a cost to go, (n,), and its slope in z, (n, d).

    `bend`, (n, d), is its curvature times the start's own shock. Only a control in σ needs that.
    """

    value: Tensor
    slope: Tensor
    bend: Tensor

    def plus(self, other: "Excess") -> "Excess":
        return Excess(*(a + b for a, b in zip(self, other, strict=True)))


class Improvement(NamedTuple):
    """The change of the control at each start, and the Hamiltonian's mean gradient along it: (n, m) each."""

    step: Tensor
    gradient: Tensor


class Hamiltonian:
    """f + ∇V · b + tr(σσᵀ ∇²V) / 2 at the points (t, z), as a function of u, with V = v + an excess.

    `first_noise` is that along whose shock the excess's curvature was measured.
    """

    def __init__(
        self, learnt: Learnt, t: Tensor, z: Tensor, first_noise: Tensor, radius: float = _RADIUS
    ) -> None:
        self.learnt, self.first_noise, self.seed = learnt, first_noise, new_seed()
        self.t, self.z, self.u = t, z, learnt.control(t, z)
        self.value, self.slope = with_slope(lambda x: learnt.value(t, x), z)
        self.radius = radius * learnt.control_scale.norm()
        self.widenings: tuple[int, ...] = _WIDENINGS

    def improve(self, crowd: Crowd, excess: Excess) -> Improvement:
        learnt, game, t, z = self.learnt, self.learnt.game, self.t, self.z
        costate = self.slope + excess.slope

        def hamiltonian(u: Tensor) -> Tensor:
            total = game.running_cost(t, z, u, crowd) + (costate * game.drift(t, z, u, crowd)).sum(1)
            return total + self._diffusion(crowd, u, excess.bend) if learnt.controls_noise else total

        def gradient(u: Tensor) -> Tensor:
            return with_slope(hamiltonian, u)[1]

        def descend(start: Tensor, radius: Tensor) -> Tensor:
            return minimise(gradient, start, game.control_bounds, learnt.control_scale, radius)

        u = self.u
        with own_stream(game.device, self.seed):
            rivals = self._rivals()
            for widening in self.widenings:
                best = descend(u, radius := widening * self.radius)
                if ((best - u).norm(dim=1) > 0.99 * radius).double().mean() <= _MOST_CUT:
                    break
            self.widenings = (widening,)  # Steps in different crowds are compared, so they must be cut alike.
            if (other := lowest(hamiltonian, best, rivals)).ne(best).any():
                other = lowest(hamiltonian, other, [descend(other, radius)])
                best = lowest(hamiltonian, best, [other])
        first = total = gradient(u)
        if game.control_bounds is not None:  # At an inner minimum the gradient is zero, but not at a bound.
            total = first + gradient(best) * (
                (best <= game.control_bounds[0]) | (best >= game.control_bounds[1])
            )
        return Improvement(torch.where(first.isfinite(), best - u, torch.nan), total / 2)

    def greedy_step(self) -> Tensor:
        """The step to the best control against v itself, in the learnt crowd."""
        nothing = Excess(*map(torch.zeros_like, (self.value, self.z, self.z)))
        return self.trusted(self.improve(self.learnt.crowd, nothing).step)

    def trusted(self, step: Tensor) -> Tensor:
        """A step, cut to the trust region and the bounds."""
        step = step * (self.radius / step.norm(dim=1, keepdim=True)).clamp_max(1)
        return self.learnt.bounded(self.u + step) - self.u

    def _rivals(self) -> list[Tensor]:
        """Controls to hold against a local minimum, as with a concave cost or a fixed cost of acting."""
        learnt, u = self.learnt, self.u
        rivals = [u, torch.zeros_like(u), -u]
        rivals += [u + learnt.control_scale * torch.randn_like(u) for _ in range(_RANDOM_RIVALS)]
        rivals += [torch.where(side.isfinite(), side, u) for side in learnt.game.control_bounds or ()]
        return [learnt.bounded(rival) for rival in rivals]

    def _diffusion(self, crowd: Crowd, u: Tensor, bend: Tensor) -> Tensor:
        """The last term: v's part from mirrored steps, and the excess's to first order."""
        learnt, game, t, z = self.learnt, self.learnt.game, self.t, self.z
        sigma, step = game.diffusion(t, z, u, crowd), _CURVATURE_STEP * game.horizon / learnt.time_steps
        shocks = game.shock(sigma, learnt.balanced_noise(self.first_noise, 0, _MOST_NOISES))
        points = z + math.sqrt(step) * torch.cat([shocks, -shocks])
        values = learnt.value(t.repeat(len(points), 1), points.flatten(0, 1)).view(len(points), -1)
        return (values.mean(0) - self.value) / step + (bend * game.shock(sigma, self.first_noise)).sum(1)


def lowest(function: Callable[[Tensor], Tensor], best: Tensor, rivals: list[Tensor]) -> Tensor:
    """For each row `best`, or the rival with the lowest value if that is clearly lower."""
    own, values = function(best), torch.stack([function(rival) for rival in rivals])
    values = torch.where(values.isfinite(), values, own)
    least, which = values.min(0)
    margin = (
        _CLEARLY * (values - own).abs().sort(0).values[(len(values) - 1) // 2]
        + _ROUNDINGS * torch.finfo(own.dtype).eps * own.abs()
    )
    for number, rival in enumerate(rivals):
        best = torch.where(((which == number) & (least < own - margin))[:, None], rival, best)
    return best
