"""The errors of the control, the value and the crowd, from two independent replicates at the same starts.

A replicate gives each error plus noise. The product of two is free of that noise, but for chance; one
standard error is added for the chance, so that doubt counts against a solution and no figure is zero.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.evaluation.accuracy.budget import (
    budget_for,
    with_more_partners,
    with_more_paths,
    with_more_work,
)
from lightning_mfg.evaluation.accuracy.feedback import Outcome, Replicate
from lightning_mfg.evaluation.accuracy.fresh_crowd import outline
from lightning_mfg.evaluation.accuracy.learnt import Learnt
from lightning_mfg.evaluation.accuracy.partner_bias import partner_bias
from lightning_mfg.evaluation.accuracy.smoothness import smoothness_of
from lightning_mfg.evaluation.accuracy.starts import Starts
from lightning_mfg.evaluation.accuracy.timeline import Timeline
from lightning_mfg.method.equilibrium import Equilibrium

_MOST_LOST = 0.02  # The share of the paths that may end where the game is not defined.
_NONLINEAR = 0.01  # With such a bias from training's partners, that of the usual number here would show.
_VANISHING = 0.25  # If the best control is below this share of the learnt one, it counts as zero,
_COSTLY = 0.1  # and errors are relative to a control that would cost this share of the value's spread.
_STILL = 0.05  # The states' size is at least this share of their distance from zero.
_CHANCE = 3  # The particles' shape counts where its squared error is this many times what sampling explains.


class Clues(NamedTuple):
    """What tells the causes of an error apart.

    Attributes:
        control_in_learnt_crowd, value_in_learnt_crowd: The errors, if the learnt crowd were right.
        control_against_value: The control's, if the learnt value were right too.
        crowd_sampling_error: The crowd's error that the number of particles alone would give.
        partner_bias: What training's few partners do to the cost, relative to the value's spread.
        step_times_stiffness: Training's time step, times the rate at which paths meet or part.
    """

    control_in_learnt_crowd: float
    value_in_learnt_crowd: float
    control_against_value: float
    crowd_sampling_error: float
    partner_bias: float
    step_times_stiffness: float


def is_finite(solved: Equilibrium) -> bool:
    """Whether there is anything to estimate."""
    t, z = solved.game.time(0), solved.particles[0]
    return bool((solved.particles.sum() + solved.control(t, z).sum() + solved.value(t, z).sum()).isfinite())


class Assessment:
    """Simulates both replicates, from this rank's particles and the present random stream."""

    def __init__(self, solved: Equilibrium) -> None:
        budget = budget_for(solved.settings, max(solved.game.state_dim, solved.game.control_dim))
        self.learnt = learnt = Learnt(solved, budget.partners)
        smoothness = smoothness_of(learnt)
        self.timeline = Timeline(learnt, budget.steps, smoothness.rough)
        budget = with_more_work(budget, self.timeline.steps / budget.steps * (1 + learnt.controls_noise))
        self.partner_bias = partner_bias(learnt)
        if self.partner_bias > _NONLINEAR:
            budget = with_more_partners(budget)
        if smoothness.rough:
            budget = with_more_paths(budget)
        starts = Starts(learnt, self.timeline, budget.starts, smoothness.step)
        self.replicates = [Replicate(learnt, self.timeline, starts, smoothness, budget) for _ in range(2)]
        self.errors, self.crowd = _Errors(learnt, starts), _CrowdErrors(learnt)
        self.corrected = [each.corrected for each in self.replicates]
        self.control_unit = self.errors.control_unit(self.corrected)

    def figures(self) -> list[float]:
        """The errors of the control, the value and the crowd; then the value, crowd and response gaps.

        NaN stands for a simulation that blew up.
        """
        errors, fresh = self.errors, [each.fresh for each in self.replicates]
        figures = (
            errors.size([each.step for each in self.corrected]) / self.control_unit,
            errors.value(self.corrected),
            self.crowd.squares(self.corrected).mean().sqrt(),
            errors.initial_value(self.corrected),
            self.crowd.squares(fresh).max().sqrt(),
            errors.gain(fresh) / errors.cost_size(),
        )
        return [float(figure) for figure in figures]

    def clues(self) -> Clues:
        errors, own = self.errors, [each.in_learnt_crowd() for each in self.replicates]
        return Clues(
            float(errors.size([each.step for each in own]) / self.control_unit),
            float(errors.value(own)),
            float(errors.size([each.greedy_step() for each in self.replicates]) / self.control_unit),
            float(self.crowd.sampling.mean().sqrt()),
            self.partner_bias,
            self.timeline.stiffness * self.learnt.game.horizon / self.learnt.levels,
        )


class _Errors:
    """Norms over the starts, of quantities that both replicates give."""

    def __init__(self, learnt: Learnt, starts: Starts) -> None:
        self.starts, self.horizon = starts, learnt.game.horizon
        self.time_weights = starts.weights.view(starts.shape).sum(1).double()

    def size(self, pair: list[Tensor]) -> Tensor:
        """The root mean square length of the vector that both estimate."""
        return self._upper_mean((pair[0].double() * pair[1]).sum(1), self.starts.weights).sqrt()

    def control_unit(self, pair: list[Outcome]) -> Tensor:
        """The size of the equilibrium's control, unless that is zero."""
        starts = self.starts
        first, second = ((starts.u + each.step.nan_to_num(0, 0, 0)).double() for each in pair)
        best, learnt = starts.mean((first * second).sum(1)).clamp_min(0).sqrt(), starts.norm(starts.u)
        if best >= _VANISHING * learnt:
            # The learnt control's own size is known from many more states than the starts.
            return (best + starts.control_size - learnt).maximum(best / 2)
        costly = learnt * (_COSTLY * self.value_spread() / self.gain(pair)).sqrt()
        return costly.maximum(best)

    def gain(self, pair: list[Outcome]) -> Tensor:
        """What an agent saves over the whole horizon by taking the step."""
        return self.horizon * self._upper_mean(self._gain_rates(pair), self.starts.weights)

    def value(self, pair: list[Outcome]) -> Tensor:
        """v against the cost of the improved control, which is V less the gain that is still to come."""
        starts = self.starts
        gains = (self._gain_rates(pair).nan_to_num(0, 0, 0) * starts.weights).view(starts.shape).sum(1)
        to_come = self.horizon * (gains.flip(0).cumsum(0).flip(0) - gains / 2).clamp_min(0)
        first, second = (each.value - to_come.repeat_interleave(starts.shape[1]) for each in pair)
        best = starts.value + ((first + second) / 2).nan_to_num(0, 0, 0)
        # An error beyond v's own size means that the step is too long to tell the best value's size.
        unit = starts.value_size * (starts.mean(best.abs()) / starts.mean(starts.value.abs())).clamp(0.5, 2)
        return self._mean_size(first, second, starts.weights) / unit

    def initial_value(self, pair: list[Outcome]) -> Tensor:
        n = self.starts.shape[1]
        return (
            self._mean_size(pair[0].value[:n], pair[1].value[:n], self.starts.weights[:n]) / self.cost_size()
        )

    def cost_size(self) -> Tensor:
        n, weights = self.starts.shape[1], self.starts.weights
        return (weights[:n] * self.starts.value[:n].abs()).sum().double() / weights[:n].sum()

    def value_spread(self) -> Tensor:
        """How much the value varies over times and states. A constant cost does not enter it."""
        starts = self.starts
        return starts.mean((starts.value - starts.mean(starts.value)).abs())

    def _gain_rates(self, pair: list[Outcome]) -> Tensor:
        first, second = pair
        return -(first.gradient.double() * second.step + second.gradient.double() * first.step).sum(1) / 4

    def _mean_size(self, first: Tensor, second: Tensor, weights: Tensor) -> Tensor:
        """The mean size of the number that both estimate: that of their average, less its share of noise."""
        average = ((first + second) / 2).nan_to_num(0, 0, 0)
        weights = weights.double() / weights.sum()
        signal = self._upper_mean(first * second, weights) / (weights * average**2).sum().clamp_min(1e-300)
        return (weights * average.abs()).sum() * signal.clamp_max(1).sqrt()

    @staticmethod
    def _upper_mean(products: Tensor, weights: Tensor) -> Tensor:
        """The mean of something that cannot be negative, plus its standard error."""
        kept = products.isfinite()
        if weights[~kept].sum() > _MOST_LOST * weights.sum():
            return products.new_full((), math.nan)
        products, weights = products[kept], weights[kept].double() / weights[kept].sum()
        mean = (weights * products).sum()
        return mean.clamp_min(0) + (weights * (products - mean)).norm()


class _CrowdErrors:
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
        """The squared relative error at each level."""
        first, second = (self.outlines - each.outlines for each in pair)
        products, noise = (first * second).sum(2) / self.size, (first - second).square().sum(2) / self.size
        # The replicates' noise is spread over the components, and so averages out in many dimensions.
        means = products[:, 0].clamp_min(0) + noise[:, 0] / (2 * math.sqrt(first.shape[2]))
        return means + (products[:, 1:].mean(1) - _CHANCE * self.sampling).clamp_min(0)
