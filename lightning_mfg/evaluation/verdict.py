"""Whether to trust a solution, from estimates that need no reference; and if not, what to try."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from lightning_mfg.evaluation.accuracy.estimates import Assessment, Clues, is_finite
from lightning_mfg.evaluation.estimate import own_stream
from lightning_mfg.evaluation.extended.assessment import ExtendedAssessment
from lightning_mfg.evaluation.scenarios.assessment import ScenarioAssessment
from lightning_mfg.method.course import DEFAULT_TOLERANCE
from lightning_mfg.method.equilibrium import Solved
from lightning_mfg.method.extended.equilibrium import ExtendedEquilibrium
from lightning_mfg.method.ranks import ALONE, Ranks
from lightning_mfg.method.scenarios.equilibrium import ScenarioEquilibrium

Metrics = Mapping[str, Any]


@dataclass(frozen=True)
class Check:
    """One figure of `metrics.json`, and the most that it may be."""

    key: str
    title: str
    limit: float

    def passes(self, metrics: Metrics) -> bool:
        figure = metrics.get(self.key)
        return figure is not None and figure <= self.limit

    def sentence(self, metrics: Metrics) -> str:
        """The figure in plain words, with no full stop."""
        figure = metrics.get(self.key)
        if figure is None or not math.isfinite(figure):
            return f"the error of {self.title} is not finite"
        if figure > 1:  # One Newton step cannot tell how far beyond.
            return f"{self.title} is off by more than 100%"
        return f"{self.title} is {'within' if self.passes(metrics) else 'off by'} about {percent(figure)}"


# A run that is 5% off must fail, and one within 1% must pass: the limit leaves a factor of 2 on either side.
CONTROL = Check("control_error_estimate", "the control", 0.025)
VALUE = Check("value_error_estimate", "the value", 0.025)
# What the crowd's error does to the other two is counted in them.
CROWD = Check("crowd_error_estimate", "the crowd", 0.05)
CHECKS = (CONTROL, VALUE, CROWD)

# By cause. Settings are written as flags, and `as_keywords` restates them for Python.
_ADVICE = {
    "overflow": "A simulation under the learnt control gave numbers that are not finite. Look for overflow "
    "in the game, or a logarithm or root outside its domain. If the losses rose in training, lower "
    "--model.learning_rate.",
    "unsettled": "The crowd never settles: under the learnt control it was still spreading or moving at the "
    "end of a long simulation, so the game may have no stationary equilibrium. Confine the agents with a "
    "wall or a cost, or give a finite horizon. If the crowd is only slow, raise --model.time_steps. A run of "
    "under a few hundred iterations can look like this in any game.",
    "partners": "A cost is nonlinear in `pairwise` or `expect`, and so few partners bias it. Raise "
    "--data.partners, or widen the kernel.",
    "features": "The errors follow a shape of the crowd that the networks do not see: they have too few "
    "features of it. Raise --model.crowd_features in a new run.",
    "time_step": "The state moves too far within one step of the particles. Raise --data.substeps, or "
    "--model.time_steps, and raise --trainer.max_steps with it.",
    "sampling": "The solution fits its own particles, but the game magnifies their sampling error. Raise "
    "--data.num_particles and --data.group_size.",
    "magnified": "The crowd follows an error of the control and gives most of it back, as near a phase "
    "transition. It settles slowly, and magnifies its own noise. Raise --data.group_size and "
    "--data.num_particles fourfold, and --trainer.max_steps.",
    "crowd": "The learnt crowd is not yet the one that the control makes. Raise --trainer.max_steps. If the "
    "cost swings from one score to the next, raise --model.damping.",
    "control": "The control is not yet the best one for the learnt value. Raise --trainer.max_steps. If that "
    "does not help, raise --data.batch_size or --model.width.",
    "value": "The learnt value, or its slope, is not yet that of the control's true cost. Raise "
    "--trainer.max_steps. If that does not help, raise --model.width, or smooth the costs' jumps and kinks.",
}
_MORE_STEPS = (
    r"Raise --trainer.max_steps. (If that does not help, )?|, and (raise )?--trainer.max_steps( with it)?"
)
_OUTCOMES = {
    "stalled": "The run stopped short of {}, since its estimates no longer fell quickly enough.",
    "capped": "The run stopped short of {}, at the most iterations that it may take. To go on, resume it "
    "with {}.",
}
# These two go with the control's limit, and shrink with a tolerance.
_STIFF = 0.25  # With a step this long for the dynamics, the particles' variance is about 1% off.
_BIASED = 0.05  # As a share of the value's spread.
_EXPLAINS = 0.5  # A cause is named if it alone gives this share of the error.


def judge(solved: Solved, ranks: Ranks = ALONE) -> dict[str, Any]:
    """For `metrics.json`: `converged`, the figures, and any `cause_<name>`. All ranks must call it.

    A run that passes, but misses the default tolerance, gets `limited_by_<name>` for its causes.
    """
    device = solved.game.device
    keys = [check.key for check in CHECKS]
    tolerance = solved.settings.tolerance
    asked = {"tolerance": tolerance} if tolerance else {}
    aims = _aims(tolerance) if solved.settings.course.cap else CHECKS

    def shared(own: Sequence[float]) -> list[float]:
        return ranks.mean([torch.tensor(own, device=device, dtype=torch.float64)])[0].tolist()

    with torch.inference_mode(False), torch.no_grad(), own_stream(device, 6, ranks.rank):
        if shared([is_finite(solved)]) != [1]:
            return {"converged": False, **dict.fromkeys(keys, math.nan), **asked, "cause_overflow": True}
        assessment = _assessment(solved)
        figures = dict(zip(keys, shared(assessment.figures()), strict=True)) | asked
        if isinstance(assessment, ExtendedAssessment | ScenarioAssessment) and assessment.mixing:
            step, mixing, unsettled = shared(
                [float(solved.move_length), assessment.mixing.time, assessment.unsettled]
            )
            figures |= {"time_step": step, "mixing_time": mixing, "settled": not unsettled}
            if unsettled:  # Then there is no crowd to be near to.
                figures[CROWD.key] = max(figures[CROWD.key], 1.01)
                return {"converged": False, **figures, "cause_unsettled": True}
        converged = all(check.passes(figures) for check in checks_in(figures))
        met = all(aim.passes(figures) for aim in aims)
        causes = []
        if not (converged and met):
            causes = _causes(figures, Clues(*shared(assessment.clues())), CHECKS if met else aims)
    prefix = "limited_by" if converged else "cause"
    return {"converged": converged, **figures, **{f"{prefix}_{cause}": True for cause in causes}}


def _assessment(solved: Solved) -> Assessment | ExtendedAssessment | ScenarioAssessment:
    if isinstance(solved, ScenarioEquilibrium):
        return ScenarioAssessment(solved)
    return ExtendedAssessment(solved) if isinstance(solved, ExtendedEquilibrium) else Assessment(solved)


def _aims(tolerance: float | None) -> tuple[Check, ...]:
    """What a run to this tolerance must reach. One near the verdict's limits goes on until it passes."""
    if tolerance is None:
        return tuple(replace(c, limit=DEFAULT_TOLERANCE * c.limit / CONTROL.limit) for c in CHECKS)
    rough = tolerance > CROWD.limit
    return tuple(replace(c, limit=tolerance if rough else min(tolerance, c.limit)) for c in CHECKS)


def shortfall(verdict: Metrics, tolerance: float | None) -> float:
    """The worst estimate, as a multiple of what a run to this tolerance, or to the default, must reach."""
    ratios = [verdict[aim.key] / aim.limit for aim in _aims(tolerance)]
    return max(ratios) if all(map(math.isfinite, ratios)) else math.inf


def blamed(metrics: Metrics) -> list[str]:
    """The causes of a failure, or of a tolerance that was missed."""
    return [x for x in _ADVICE if metrics.get(f"cause_{x}") or metrics.get(f"limited_by_{x}")]


def checks_in(metrics: Metrics) -> list[Check]:
    """The checks that these metrics were judged by. A tolerance can only tighten their limits."""
    checks = [replace(c, limit=min(c.limit, metrics.get("tolerance") or c.limit)) for c in CHECKS]
    return [c for c in checks if c.key in metrics]


def advice(metrics: Metrics) -> list[str]:
    """What to try, for each cause of a failure. Settings are named by their flags."""
    found, tolerance = [_ADVICE[cause] for cause in blamed(metrics)], metrics.get("tolerance")
    failed = not all(check.passes(metrics) for check in checks_in(metrics))
    if failed and metrics.get("tolerance_met"):
        return ["The tolerance is met, but is looser than the verdict's limits. Lower --model.tolerance."]
    aim = "its tolerance" if tolerance else f"the default tolerance of {100 * DEFAULT_TOLERANCE:g}%"
    more = "a larger --trainer.max_steps" if tolerance else "a --model.tolerance"
    ending = [text.format(aim, more) for outcome, text in _OUTCOMES.items() if metrics.get(outcome)]
    if tolerance and metrics.get("stalled"):  # There `max_steps` is a cap that was not reached.
        found = [re.sub(_MORE_STEPS, "", tip).replace(". raise", ". Raise") for tip in found]
    return ending + found


def percent(share: float) -> str:
    """To two digits, and with no exponent."""
    if share <= 0:
        return "0%"
    digits = 1 - math.floor(math.log10(100 * share))
    return f"{round(100 * share, digits):,.{max(digits, 0)}f}%"


def _causes(figures: Mapping[str, float], clues: Clues, checks: Sequence[Check]) -> list[str]:
    """The likely causes of the checks that failed."""
    of_control, of_value, of_crowd = checks
    strictness = min(1, of_control.limit / CONTROL.limit)
    causes = ["partners"] * (clues.partner_bias > _BIASED * strictness)
    if not all(math.isfinite(figures[check.key]) for check in CHECKS):
        return causes or ["overflow"]
    control, value, crowd = (figures[check.key] for check in CHECKS)
    causes += ["features"] * (clues.unseen > _EXPLAINS)
    from_crowd = not of_crowd.passes(figures)
    if not of_control.passes(figures):
        causes += ["magnified"] * (clues.magnified > _EXPLAINS * control)
        if clues.control_in_learnt_crowd < _EXPLAINS * control:
            from_crowd = True
        else:
            causes.append("control" if clues.control_against_value > _EXPLAINS * control else "value")
    elif not of_value.passes(figures):
        if clues.value_in_learnt_crowd < _EXPLAINS * value:
            from_crowd = True
        else:
            causes.append("value")
    if from_crowd and not causes:
        causes.append("sampling" if crowd < clues.crowd_sampling_error / 2 else "crowd")
    return causes + ["time_step"] * (clues.step_times_stiffness > _STIFF * strictness**0.5)
