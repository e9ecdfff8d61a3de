"""Solving to a tolerance: after each round, whether to go on, for how long, and with more of what."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from lightning_mfg.evaluation.verdict import CHECKS, CONTROL, blamed, judge, shortfall
from lightning_mfg.method.course import DEFAULT_TOLERANCE, in_blocks
from lightning_mfg.method.equilibrium import equilibrium_of
from lightning_mfg.method.settings import Settings, fitted_to_length
from lightning_mfg.method.steps import Iteration

_MARGIN = 1.5  # A round aims this far below the tolerance.
# It is at most this many times as long as the run so far: more while a check costs much beside a round.
_EARLY_GROWTH, _EARLY, _LATE_GROWTH = 2.5, 400, 1.25
_NEARLY_PASSED = 1.2  # A run that is within this factor of passing the verdict has not stalled.
_NEAR, _NEAR_UNTIL = 2.0, 2500  # Nor, this near its tolerance, on the word of two early and noisy estimates.
_AS_GOOD = 1.25  # A default run is content within this factor of a neighbour that missed the tolerance.
# Errors fall as a power of the iterations. Below this one they have stalled, once the run is this long. A run
# that nobody asked for a tolerance goes on only while that pays well.
_LEAST_POWER, _LEAST_POWER_BY_DEFAULT, _PATIENCE = 0.3, 0.75, 1000
_MOST_MOVED = 2**15  # Numbers in a group. With more, the move would be nearly all of an iteration.
_HOPELESS = 10  # They have also stalled if, at their power, they need this many times the cap.
_GROWTH, _LARGEST_GROUP, _MOST_NUMBERS, _MOST_PARTNERS, _MOST_SUBSTEPS = 4, 256, 2**25, 512, 4


def check(method: Iteration, fixed: Collection[str] = ()) -> tuple[dict[str, Any], Settings]:
    """At a round's end: the verdict, and the settings with which the run goes on or ends.

    The `fixed` settings are the user's, and stay. All ranks must call it.
    """
    verdict = judge(equilibrium_of(method.networks, method.buffer), method.ranks)
    return verdict, after_round(method.settings, verdict, method.game.state_dim, fixed)


def after_round(settings: Settings, verdict: Mapping[str, Any], dim: int, fixed: Collection[str]) -> Settings:
    course, done = settings.course, settings.max_steps
    missed = shortfall(verdict, settings.tolerance)
    remedies = {key: x for key, x in _remedies(settings, blamed(verdict), dim).items() if key not in fixed}

    def ended(outcome: str) -> Settings:
        return replace(settings, course=replace(course, shortfall=missed, outcome=outcome))

    if missed <= 1 or done >= course.cap:
        return ended("met" if missed <= 1 else "capped")
    # Another round would treble the time. For a default run that passes, only a larger crowd repays that.
    enough = (done >= _PATIENCE and "group_size" not in remedies) or missed <= _AS_GOOD * course.excused
    if enough and settings.tolerance is None and all(check.passes(verdict) for check in CHECKS):
        return ended("capped")
    nearly = 1 < max(verdict[check.key] / check.limit for check in CHECKS) < _NEARLY_PASSED
    nearly |= missed < _NEAR and done < _NEAR_UNTIL
    # A round that spoilt a solution which had passed gets another, which may mend it.
    aim = min(settings.tolerance or DEFAULT_TOLERANCE, CONTROL.limit)
    nearly |= 0 < course.shortfall * aim <= CONTROL.limit < missed * aim
    if not remedies and not nearly and _has_stalled(settings, missed):
        return ended("stalled")
    most = _EARLY_GROWTH if done < _EARLY else _LATE_GROWTH
    length = in_blocks(done * min(max(_MARGIN * missed - 0.75, 1), most))
    # What is left must not be too short for a round of its own.
    end = course.cap if 2 * (done + length) > course.cap + done else done + length
    if end - done < settings.length / 2 and course.begin:
        return ended("capped")
    grown = replace(settings, max_steps=end, course=replace(course, begin=done, shortfall=missed), **remedies)
    return grown if "num_particles" in fixed else fitted_to_length(grown, dim)


def ending(settings: Settings, verdict: Mapping[str, Any]) -> dict[str, bool]:
    """For `metrics.json`: how a run started, and how one to a tolerance ended."""
    course, found = settings.course, {}
    if course.cap:
        found["tolerance_met"] = shortfall(verdict, settings.tolerance) <= 1
    if course.outcome in ("stalled", "capped"):
        found[course.outcome] = True
    return found | ({"started_from_neighbour": True} if course.inherited else {})


def _has_stalled(settings: Settings, missed: float) -> bool:
    course, done = settings.course, settings.max_steps
    if done < _PATIENCE or not course.shortfall:
        return False
    if not math.isfinite(missed):
        return True
    power = math.log(course.shortfall / missed) / math.log(done / course.begin)
    if power < (_LEAST_POWER if settings.tolerance else _LEAST_POWER_BY_DEFAULT):
        return True
    return bool(settings.tolerance) and math.log(missed) / power > math.log(_HOPELESS * course.cap / done)


def _remedies(settings: Settings, causes: Collection[str], dim: int) -> dict[str, Any]:
    """The settings that must grow for these causes, and still can."""
    if settings.buffer == "scattered":
        return {}
    remedies: dict[str, Any] = {}
    if "partners" in causes and settings.partners < _MOST_PARTNERS:
        remedies["partners"] = min(_GROWTH * settings.partners, _MOST_PARTNERS)
    # Then the leaps may be the cause, and they end.
    leapt = settings.max_steps <= settings.course.leaps_until
    if "time_step" in causes and settings.substeps < _MOST_SUBSTEPS and not leapt:
        remedies["substeps"] = 2 * settings.substeps
    if settings.extended:
        return remedies
    largest = _LARGEST_GROUP if settings.tolerance else _LARGEST_GROUP // _GROWTH
    largest = min(largest, _MOST_MOVED // dim)
    if {"sampling", "magnified"} & set(causes) and _GROWTH * settings.group_size <= largest and not leapt:
        remedies["group_size"] = _GROWTH * settings.group_size
        if _GROWTH * settings.num_particles * dim <= _MOST_NUMBERS:
            remedies["num_particles"] = _GROWTH * settings.num_particles
        elif remedies["group_size"] * (settings.time_steps + 1) > settings.num_particles:
            del remedies["group_size"]
    return remedies
