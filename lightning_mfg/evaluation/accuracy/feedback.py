"""One replicate's way from the learnt solution to the equilibrium: a Newton step on the fixed point.

Policy improvement in the control's own crowd gives a step δ. But the crowd follows a change of the control,
and the best control follows the crowd, by some linear map K. So the control's error is e = δ + K e. That can
be far smaller than δ, under a stiff price, or far larger, near a phase transition.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.evaluation.accuracy.budget import Budget
from lightning_mfg.evaluation.accuracy.cost_to_go import Paths
from lightning_mfg.evaluation.accuracy.fresh_crowd import CrowdSimulation
from lightning_mfg.evaluation.accuracy.improvement import Hamiltonian
from lightning_mfg.evaluation.accuracy.learnt import Learnt
from lightning_mfg.evaluation.accuracy.regression import Regression
from lightning_mfg.evaluation.accuracy.smoothness import Smoothness
from lightning_mfg.evaluation.accuracy.starts import Starts
from lightning_mfg.evaluation.accuracy.timeline import Timeline
from lightning_mfg.problem.population import Crowd

_TRIAL = 0.01  # The size of a trial change, as a share of the control's: linear, yet well above rounding.
_MOST_GAIN = 20  # Where K has an eigenvalue at 1, as in a symmetric game, noise must not grow without end.
_SOLVED = 0.3  # The rounds end when what is left of the equation is this share of the error,
_NEGLIGIBLE = 5e-4  # or this share of the control.
_HARMLESS = 5e-3  # So much of the control may hide in a slow change of the crowd that no round reached.
# The share of a change that comes back through the crowd: from which a slow change is looked for, and from
# which it is held to be there.
_SUSPECT, _MAGNIFYING = 0.25, 0.6
_MARGIN = 1.1  # The regression and the time steps lose about a tenth of K. That counts only near 1.


class Outcome(NamedTuple):
    """In some crowd: the improvement at the starts, V − v there, and the crowd's outlines."""

    step: Tensor
    gradient: Tensor
    value: Tensor
    outlines: Tensor


class Replicate:
    """Its own fresh crowd, and its own paths from the starts.

    Attributes:
        fresh: The outcome in the crowd that the learnt control makes.
        corrected: That in the equilibrium's crowd. Its step is the control's error.
        magnified: The size of the control's error, if the crowd gives most of it back; or else 0.
    """

    def __init__(
        self, learnt: Learnt, timeline: Timeline, starts: Starts, smoothness: Smoothness, budget: Budget
    ) -> None:
        self.learnt, self.starts = learnt, starts
        self.simulation = CrowdSimulation(learnt, timeline, budget)
        crowd, outlines = self.simulation.run()
        self.paths = Paths(learnt, timeline, starts, crowd, smoothness, budget)
        self.excess = self.paths.excess()
        self.hamiltonian = Hamiltonian(learnt, starts.t, starts.z, self.paths.first_noise)
        self.fresh = Outcome(*self.hamiltonian.improve(crowd, self.excess), self.excess.value, outlines)
        self.magnified = 0.0
        self.corrected = self._trusted(self._correct(Regression(learnt, timeline, starts), budget.rounds))

    def in_learnt_crowd(self) -> Outcome:
        return self._trusted(self._outcome(self.learnt.crowd, self.fresh.outlines))

    def _correct(self, regression: Regression, rounds: int) -> Outcome:
        """Solves x = δ + K x by GMRES, for the part x of the error that the regression hands to a crowd."""
        size, corrected = self.learnt.control_scale.double().norm(), self.fresh
        left = _known(corrected.step)
        wanted, trials, responses = regression.vector(left), [], []
        for _ in range(rounds):
            trial = left * float(_TRIAL * size / regression.vector(left).norm())
            if not trial.isfinite().all():
                break
            moved = self._outcome(*self.simulation.run(regression.function(trial)))
            trials.append(trial)
            responses.append(Outcome(*(a - b for a, b in zip(moved, self.fresh, strict=True))))
            tried = torch.stack([regression.vector(x) for x in trials], 1)
            returned = torch.stack([regression.vector(_known(each.step)) for each in responses], 1)
            echo = _echo(tried, returned)
            amounts = _least_squares(tried - returned, tried / _MOST_GAIN, wanted)
            columns = zip(self.fresh, *responses, strict=True)
            corrected = Outcome(*(_add(base, parts, amounts) for base, *parts in columns))
            change, error = _add(torch.zeros_like(left), trials, amounts), _known(corrected.step)
            left, gain = error - change, (regression.vector(change).norm() / wanted.norm()).clamp_min(1)
            # A trial that repeats the earlier ones would show only the noise of their differences.
            left = _add(left, trials, _least_squares(-tried, 0 * tried, regression.vector(left)))
            magnifies = len(trials) > 1 and echo > _MAGNIFYING
            self.magnified = _with_margin(tried, returned, wanted, echo) if magnifies else 0.0
            rest, enough = regression.vector(left).norm(), _SOLVED * self.starts.norm(error)
            may_hide = echo > _SUSPECT and _MOST_GAIN * rest > max(enough, _HARMLESS * size)
            if not may_hide and gain * rest <= max(enough, _NEGLIGIBLE * size):
                break
        return corrected

    def _outcome(self, crowd: Crowd, outlines: Tensor) -> Outcome:
        if not self.learnt.uses_crowd:
            return self.fresh._replace(outlines=outlines)
        excess = self.excess.plus(self.paths.change(crowd))
        return Outcome(*self.hamiltonian.improve(crowd, excess), excess.value, outlines)

    def _trusted(self, outcome: Outcome) -> Outcome:
        return outcome._replace(step=self.hamiltonian.trusted(outcome.step))


def _known(step: Tensor) -> Tensor:
    """A path that was lost asks for no change."""
    return step.nan_to_num(0, 0, 0)


def _echo(tried: Tensor, returned: Tensor) -> float:
    """K's largest eigenvalue, as far as the trials show it.

    The first trial is mostly of changes that the crowd soon forgets. So unless its response clearly opposes
    it, all that comes back counts.
    """
    if not returned.isfinite().all():
        return 0.0
    on_trials = (torch.linalg.pinv(tried.cpu(), rtol=1e-6) @ returned.cpu()).nan_to_num(0)
    largest = float(torch.linalg.eigvals(on_trials).real.max())
    first = tried.shape[1] == 1 and largest > -_SUSPECT
    return float(2 * returned.norm() / tried.norm()) if first else largest


def _with_margin(tried: Tensor, returned: Tensor, wanted: Tensor, echo: float) -> float:
    """The size of x, if K is as much stronger than it seems as it may be."""
    stronger = min(_MARGIN, max(1.0, (1 - 1 / _MOST_GAIN) / echo)) * returned
    amounts = _least_squares(tried - stronger, tried / (4 * _MOST_GAIN), wanted)
    return float((tried @ tried.new_tensor(amounts)).norm())


def _least_squares(matrix: Tensor, penalty: Tensor, wanted: Tensor) -> list[float]:
    """The x with the least |matrix x − wanted|² + |penalty x|²."""
    normal, right = (matrix.T @ matrix + penalty.T @ penalty).cpu(), (matrix.T @ wanted).cpu()
    if not normal.isfinite().all():
        return [math.nan] * len(normal)
    return (torch.linalg.pinv(normal, rtol=1e-12, hermitian=True) @ right).tolist()


def _add(base: Tensor, parts: list[Tensor], amounts: list[float]) -> Tensor:
    for part, amount in zip(parts, amounts, strict=True):
        base = base + amount * part
    return base
