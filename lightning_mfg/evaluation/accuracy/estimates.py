"""The three error estimates of a solution, and the figures that show where an error comes from."""

import math
from statistics import fmean
from typing import NamedTuple

from lightning_mfg.evaluation.accuracy.budget import (
    budget_for,
    with_more_partners,
    with_more_paths,
    with_more_work,
)
from lightning_mfg.evaluation.accuracy.crowd_distance import CrowdDistance
from lightning_mfg.evaluation.accuracy.feedback import Replicate
from lightning_mfg.evaluation.accuracy.learnt import Learnt
from lightning_mfg.evaluation.accuracy.norms import Norms, relative
from lightning_mfg.evaluation.accuracy.partner_bias import partner_bias
from lightning_mfg.evaluation.accuracy.sampled_times import sampled_indices
from lightning_mfg.evaluation.accuracy.smoothness import smoothness_of
from lightning_mfg.evaluation.accuracy.starts import Starts
from lightning_mfg.evaluation.accuracy.timeline import Timeline
from lightning_mfg.method.equilibrium import Equilibrium, Solved
from lightning_mfg.method.extended.equilibrium import ExtendedEquilibrium
from lightning_mfg.method.scenarios.equilibrium import ScenarioEquilibrium

_NONLINEAR = 0.01  # With such a bias from training's partners, that of the usual number here would show.
_SMOOTHED = 0.8  # Differences blur the residual, and so show only about this share of an error beside a jump.


class Clues(NamedTuple):
    """What tells the causes of an error apart.

    Attributes:
        control_in_learnt_crowd, value_in_learnt_crowd: The errors, if the learnt crowd were right.
        control_against_value: The control's, if the learnt value were right too.
        crowd_sampling_error: The crowd's error that the number of particles alone would give.
        partner_bias: What training's few partners do to the cost, relative to the value's spread.
        step_times_stiffness: The step of training's particles, times the rate at which paths meet or part.
        magnified: The control's error, if the crowd gives most of it back; or else 0.
        unseen: With common noise, the share of the residual that follows what the networks do not see.
    """

    control_in_learnt_crowd: float
    value_in_learnt_crowd: float
    control_against_value: float
    crowd_sampling_error: float
    partner_bias: float
    step_times_stiffness: float
    magnified: float
    unseen: float = 0.0


def is_finite(solved: Solved) -> bool:
    """Whether there is anything to estimate."""
    if isinstance(solved, ScenarioEquilibrium):
        crowd = solved.society.worlds(t := solved.game.time(0), solved.agents)
        return bool((crowd.controls().sum() + solved.value(t, solved.agents.z[:, 0], crowd).sum()).isfinite())
    particles = solved.crowd.table.z if isinstance(solved, ExtendedEquilibrium) else solved.particles
    t, z = solved.game.time(0), particles[0]
    return bool((particles.sum() + solved.control(t, z).sum() + solved.value(t, z).sum()).isfinite())


class Assessment:
    """Simulates both replicates, from this rank's particles and the present random stream."""

    def __init__(self, solved: Equilibrium) -> None:
        dim = max(solved.game.state_dim, solved.game.control_dim)
        self.learnt = learnt = Learnt(solved, budget_for(solved.settings, dim).partners)
        smoothness = smoothness_of(learnt)
        budget = budget_for(solved.settings, dim, smoothness.rough)
        self.timeline = Timeline(
            learnt, sampled_indices(learnt, budget.times), budget.steps, budget.most_steps, smoothness.rough
        )
        work = max(1, self.timeline.steps / (budget.steps * budget.samples)) * (
            1 + learnt.controls_noise + 3 * learnt.pairs_in_value
        )
        work *= max(1, len(self.timeline.time_indices) / budget.times)
        budget = with_more_work(budget, work * math.sqrt(smoothness.noises / 2))
        self.partner_bias = partner_bias(learnt)
        if self.partner_bias > _NONLINEAR:
            budget = with_more_partners(budget)
        if smoothness.rough:
            budget = with_more_paths(budget)
        starts = Starts(learnt, self.timeline, budget.starts, smoothness.step)
        self.replicates = [Replicate(learnt, self.timeline, starts, smoothness, budget) for _ in range(2)]
        self.norms, self.crowd = Norms(learnt, starts), CrowdDistance(learnt)
        self.corrected = [each.corrected for each in self.replicates]
        # A crowd that magnifies an error magnifies a replicate's noise too, alike at all starts. That can
        # cancel the error in one replicate, and so in their product. Here the noise is left in.
        self.magnified = fmean(each.magnified for each in self.replicates)
        self.control_unit = self.norms.control_unit(self.corrected) * (_SMOOTHED if smoothness.rough else 1)

    def figures(self) -> list[float]:
        """The errors of the control, the value and the crowd. NaN stands for a simulation that blew up."""
        norms = self.norms
        control = norms.size([each.step for each in self.corrected]).clamp_min(self.magnified)
        figures = (
            relative(control, self.control_unit),
            norms.value(self.corrected),
            self.crowd.squares(self.corrected).mean().sqrt(),
        )
        return [float(figure) for figure in figures]

    def clues(self) -> Clues:
        norms, own = self.norms, [each.in_learnt_crowd() for each in self.replicates]
        return Clues(
            float(norms.size([each.step for each in own]) / self.control_unit),
            float(norms.value(own)),
            float(
                norms.size([each.hamiltonian.greedy_step() for each in self.replicates]) / self.control_unit
            ),
            float(self.crowd.sampling.mean().sqrt()),
            self.partner_bias,
            self.timeline.stiffness * self.learnt.solved.move_length,
            float(self.magnified / self.control_unit),
        )
