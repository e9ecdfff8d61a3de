"""The sizes of the control's and the value's errors, from two independent replicates at the same starts.

A replicate gives each error plus noise. The product of two is free of that noise, but for chance; one
standard error is added for the chance, so that uncertainty counts against a solution.
"""

import math

import torch
from torch import Tensor

from lightning_mfg.evaluation.accuracy.feedback import Outcome
from lightning_mfg.evaluation.accuracy.learnt import Learnt
from lightning_mfg.evaluation.accuracy.starts import Starts
from lightning_mfg.method.residuals import coefficients

_MOST_LOST = 0.02  # The share of the paths that may end where the game is not defined.
# If the best control is below the first share of the learnt one it counts as zero. Errors are then relative
# to a control that would move the state, or change the value, by the second share of their spreads.
_VANISHING, _NOTICEABLE = 0.25, 0.1


def relative(error: Tensor, unit: Tensor) -> Tensor:
    """No error at all is none in any unit, as where a bound holds the control at zero."""
    return torch.where(error == 0, 0, error / unit)


class Norms:
    """Norms over the starts, of quantities that both replicates give."""

    def __init__(self, learnt: Learnt, starts: Starts) -> None:
        self.learnt, self.starts, self.horizon = learnt, starts, learnt.game.horizon

    def size(self, pair: list[Tensor]) -> Tensor:
        """The root mean square length of the vector that both estimate."""
        return upper_mean((pair[0].double() * pair[1]).sum(1), self.starts.weights).sqrt()

    def control_unit(self, pair: list[Outcome]) -> Tensor:
        """The size of the equilibrium's control, unless that is zero."""
        starts = self.starts
        first, second = ((starts.u + each.step.nan_to_num(0, 0, 0)).double() for each in pair)
        best, learnt = starts.mean((first * second).sum(1)).clamp_min(0).sqrt(), starts.norm(starts.u)
        if best >= _VANISHING * learnt:
            # The learnt control's own size is known from many more states than the starts.
            return (best + starts.control_size - learnt).maximum(best / 2)
        costly = (_NOTICEABLE * self.value_spread() / self._gain(pair)).sqrt()
        return (learnt * costly.minimum(_NOTICEABLE / self._displacement(pair[0].step))).fmax(best)

    def _gain(self, pair: list[Outcome]) -> Tensor:
        """What an agent saves over the whole horizon by taking the step."""
        return self.horizon * upper_mean(self._gain_rates(pair), self.starts.weights)

    def value(self, pair: list[Outcome]) -> Tensor:
        """v against the cost of the improved control, which is V less the gain that is still to come."""
        starts = self.starts
        gains = (self._gain_rates(pair).nan_to_num(0, 0, 0) * starts.weights).view(starts.shape).sum(1)
        to_come = self.horizon * (gains.flip(0).cumsum(0).flip(0) - gains / 2).clamp_min(0)
        first, second = (each.value - to_come.repeat_interleave(starts.shape[1]) for each in pair)
        best = (starts.value + ((first + second) / 2).nan_to_num(0, 0, 0)).abs()
        if self.learnt.game.options.discount:  # The user sees the value in money of its own time.
            worth = self.learnt.game.discount_factor(starts.t)
            return relative(
                mean_size(first / worth, second / worth, starts.weights), starts.mean(best / worth)
            )
        best = starts.mean(best)
        unit = (best + starts.value_size - starts.mean(starts.value.abs())).maximum(best / 2)
        return relative(mean_size(first, second, starts.weights), unit)

    def value_spread(self) -> Tensor:
        """How much the value varies over times and states. A constant cost does not enter it."""
        starts = self.starts
        return starts.mean((starts.value - starts.mean(starts.value)).abs())

    def _displacement(self, step: Tensor) -> Tensor:
        """How far a step of the control moves the state over the horizon, in its worst component."""
        learnt, starts, game = self.learnt, self.starts, self.learnt.game
        noise = game.randn(1, len(step), game.noise_dim)
        old, new = (
            coefficients(game, learnt.crowd, starts.t, starts.z, u, noise)
            for u in (starts.u, starts.u + step)
        )
        moves = (
            self.horizon * (new.drift - old.drift) + math.sqrt(self.horizon) * (new.shocks - old.shocks)[0]
        )
        return (starts.weights @ (moves.nan_to_num(0) / learnt.state_scale).square()).max().sqrt()

    def _gain_rates(self, pair: list[Outcome]) -> Tensor:
        """Gradient times step, with one factor from each replicate."""
        first, second = pair
        return -(first.gradient.double() * second.step + second.gradient.double() * first.step).sum(1) / 2


def mean_size(first: Tensor, second: Tensor, weights: Tensor) -> Tensor:
    """The mean size of the number that both estimate: that of their average, less its share of noise."""
    average = ((first + second) / 2).nan_to_num(0, 0, 0)
    weights = weights.double() / weights.sum()
    signal = upper_mean(first * second, weights) / (weights * average**2).sum().clamp_min(1e-300)
    return (weights * average.abs()).sum() * signal.clamp_max(1).sqrt()


def upper_mean(products: Tensor, weights: Tensor) -> Tensor:
    """The mean of something that cannot be negative, plus its standard error."""
    kept = products.isfinite()
    if weights[~kept].sum() > _MOST_LOST * weights.sum():
        return products.new_full((), math.nan)
    products, weights = products[kept], weights[kept].double() / weights[kept].sum()
    mean = (weights * products).sum()
    return mean.clamp_min(0) + (weights * (products - mean)).norm()
