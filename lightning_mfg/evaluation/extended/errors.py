"""The relative errors of the control and the value, from what policy improvement finds at some probes."""

import math
from typing import NamedTuple

from torch import Tensor

from lightning_mfg.evaluation.accuracy.norms import mean_size, relative, upper_mean
from lightning_mfg.evaluation.extended.probes import Probes
from lightning_mfg.method.crowd.units import Units

# The best control may be zero if it is below the first share of the learnt one, or if the crowd's error moves
# it by the second share of itself. Errors are then relative to at least the third share of a control that
# would move the state by its spread in the game's own time.
_VANISHING, _DROWNED, _NOTICEABLE = 0.6, 0.25, 0.1


class Outcome(NamedTuple):
    """In some crowd, for each of two replicates: the improvement (2, n, m), and V − v (2, n)."""

    steps: Tensor
    excess: Tensor


class ProbedErrors:
    """`own` is the outcome in the learnt crowd, and `corrected` that in the equilibrium's."""

    probes: Probes
    units: Units
    own: Outcome
    corrected: Outcome

    def _vector(self, steps: Tensor) -> Tensor:
        return (steps.mean(0).nan_to_num(0, 0, 0) * self.probes.weights.sqrt()[:, None]).flatten()

    def _length(self, steps: Tensor) -> float:
        return float(self._vector(steps).norm())

    def _control_error(self, outcome: Outcome) -> Tensor:
        probes, game, (first, second) = self.probes, self.probes.game, outcome.steps.double()
        error = upper_mean((first * second).sum(1), probes.weights).sqrt()
        learnt = (probes.weights @ probes.u.double().square().sum(1)).sqrt()
        cross = (
            probes.weights
            @ (probes.u * (first + second)).sum(1).nan_to_num(0, 0, 0)
            * math.sqrt(game.control_dim)
        )
        best = (
            (learnt**2 + cross + probes.weights @ (first * second).sum(1).nan_to_num(0, 0, 0))
            .clamp_min(0)
            .sqrt()
        )
        if best >= max(_VANISHING * learnt, self._length(self.corrected.steps - self.own.steps) / _DROWNED):
            return relative(error, best)
        moved = probes.u + self.units.control
        moved = moved if game.control_bounds is None else moved.clamp(*game.control_bounds)
        before, after = (game.drift(probes.t, probes.z, u, probes.generator.crowd) for u in (probes.u, moved))
        effect = (probes.weights @ ((after - before) / self.units.state).double().square().mean(1)).sqrt()
        reach = (self.units.control.norm() * self.units.pace / effect).nan_to_num(0, 0, 0)
        return relative(error, best.maximum(_NOTICEABLE * reach))

    def _value_error(self, outcome: Outcome) -> Tensor:
        weights, value, excess = self.probes.weights, self.probes.value.double(), outcome.excess
        if self.probes.game.options.ergodic:  # The level is a matter of choice, and the average cost is not.
            excess = excess - (excess.nan_to_num(0, 0, 0) @ weights)[:, None]
        size = weights @ (value + excess.mean(0).nan_to_num(0, 0, 0)).abs()
        if self.probes.game.options.ergodic:
            size = size + self.probes.generator.level.rates[0].abs() / self.units.pace
        return relative(mean_size(excess[0], excess[1], weights), size)
