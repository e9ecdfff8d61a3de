"""After each round: whether a run to a tolerance goes on, for how long, and with more of what."""

import math
from dataclasses import replace

import pytest
from bare import started
from exact_games import AWKWARD
from hypothesis import given
from hypothesis import strategies as st

import lightning_mfg as mfg
from lightning_mfg.evaluation.rounds import after_round
from lightning_mfg.evaluation.verdict import CHECKS, advice, checks_in, shortfall
from lightning_mfg.method.settings import continued, resolve
from lightning_mfg.training.neighbour import Neighbour


def verdict(error, *causes):
    return {check.key: error for check in CHECKS} | {f"cause_{cause}": True for cause in causes}


def whole_run(error_after, *causes, fixed=(), **given):
    """The settings after each round, where the estimates are this function of the iterations."""
    rounds = [resolve("fast", mfg.LQ2(), **given)]
    while not rounds[-1].course.outcome:
        rounds.append(after_round(rounds[-1], verdict(error_after(rounds[-1].max_steps), *causes), 1, fixed))
        assert len(rounds) < 30
    return rounds


@given(
    st.floats(1e-4, 0.5),
    st.floats(1e-3, 10),
    st.floats(0, 2),
    st.none() | st.integers(1, 50_000),
    st.lists(st.sampled_from(["partners", "sampling", "time_step", "value"]), unique=True),
)
def test_every_run_ends_within_its_cap_and_at_the_first_round_that_meets_the_tolerance(
    tolerance, first, power, cap, causes
):
    def error(iterations):
        return first * (100 / iterations) ** power

    *rounds, last = whole_run(error, *causes, tolerance=tolerance, max_steps=cap)
    met = [shortfall(verdict(error(x.max_steps)), tolerance) <= 1 for x in rounds]
    assert not any(met[:-1]) and met[-1] == (last.course.outcome == "met")
    assert not met[-1] or error(last.max_steps) <= tolerance
    assert last.max_steps <= last.course.cap == (cap or 20_000) and last.ends_at(last.max_steps)
    assert [x.course.begin for x in rounds[1:]] == [x.max_steps for x in rounds[:-1]]
    assert not any(x.ends_at(x.max_steps) for x in rounds)


@pytest.mark.parametrize("tolerance", [None, 1e-3])
@pytest.mark.parametrize("error", [0.1, math.nan])
def test_estimates_that_do_not_fall_end_the_run_long_before_its_cap(error, tolerance):
    last = whole_run(lambda _: error, "value", tolerance=tolerance)[-1]
    assert last.course.outcome == "stalled" and last.max_steps < last.course.cap / 2


def test_one_noisy_estimate_near_the_tolerance_does_not_end_a_run_but_a_floor_there_does():
    assert whole_run(lambda n: 5e-3 if n < 2000 else 2e-3, tolerance=3e-3)[-1].course.outcome == "met"
    last = whole_run(lambda _: 5e-3, tolerance=3e-3)[-1]
    assert last.course.outcome == "stalled" and last.max_steps < 4000


def test_a_round_after_small_estimates_only_refines_and_one_that_spoils_a_pass_is_not_the_last():
    first, second, third, last = whole_run(lambda n: 0.1 if 1000 < n < 2000 else 0.02)
    assert [x.refines for x in (first, second, third)] == [False, True, False]
    assert second.max_steps < 2000 < last.max_steps


def test_estimates_that_fall_slowly_are_followed_only_for_a_tolerance_that_was_asked_for():
    asked, default = (whole_run(lambda n: 1.5 / n**0.5, tolerance=x)[-1] for x in (2e-2, None))
    assert (asked.course.outcome, default.course.outcome) == ("met", "stalled")


@pytest.mark.parametrize(
    ("cause", "grown"),
    [
        ("partners", "partners"),
        ("sampling", "group_size"),
        ("magnified", "group_size"),
        ("time_step", "substeps"),
    ],
)
def test_what_is_blamed_grows_unless_the_user_has_set_it(cause, grown):
    def sizes(*causes, fixed=()):
        last = whole_run(lambda _: 0.1, *causes, fixed=fixed, tolerance=1e-2)[-1]
        return {name: getattr(last, name) for name in ("partners", "group_size", "substeps")}

    plain, blamed = sizes("value"), sizes(cause)
    assert [name for name in plain if blamed[name] > plain[name]] == [grown]
    assert sizes(cause, fixed=[grown]) == plain


def test_a_tolerance_tightens_the_verdict_and_never_loosens_it():
    def passes(error, tolerance):
        metrics = verdict(error) | {"tolerance": tolerance}
        return all(check.passes(metrics) for check in checks_in(metrics))

    assert passes(0.02, None) and not passes(0.02, 0.01) and not passes(0.06, 0.1)
    assert shortfall(verdict(0.06), 0.1) < 1 < shortfall(verdict(0.028), 0.03)
    (tip,) = advice(verdict(0.06) | {"tolerance": 0.1, "tolerance_met": True})
    assert "looser" in tip


def test_a_default_run_that_passes_short_of_its_tolerance_says_what_limits_it():
    ending, cause = advice(verdict(0.02) | {"converged": True, "stalled": True, "limited_by_partners": True})
    assert "default tolerance" in ending and "no longer fell" in ending and "partners" in cause


def test_a_resume_reopens_a_finished_run_only_when_it_is_asked_for_more():
    game, before = mfg.LQ2(), whole_run(lambda _: 5e-3, tolerance=1e-2)[-1]

    def goes_on(settings, **given):
        return not continued(settings, "fast", game, ("32-true",) * 2, given).ends_at(settings.max_steps)

    assert not goes_on(before, tolerance=1e-2) and goes_on(before, tolerance=1e-3)
    default = replace(before, tolerance=None)
    assert not goes_on(default) and goes_on(default, max_steps=before.max_steps + 1)


def test_a_default_run_that_passes_goes_far_only_for_a_larger_crowd_or_a_tolerance():
    def error(iterations):
        return 20 / iterations

    plain, asked = (whole_run(error, "value", tolerance=x)[-1] for x in (None, 8e-3))
    assert plain.course.outcome == "capped" and plain.max_steps < 1500 and error(plain.max_steps) < 0.025
    assert asked.course.outcome == "met"
    second = replace(plain, course=replace(plain.course, outcome=""))
    assert after_round(second, verdict(0.02, "magnified"), 1, ()).group_size > second.group_size


@pytest.mark.parametrize(("error", "ends"), [(0.02, True), (0.024, False)])
def test_a_default_run_is_content_with_the_error_of_a_neighbour_that_fell_short(error, ends):
    game, theirs = mfg.LQ2(), whole_run(lambda _: 0.018, "value")[-1]
    first = Neighbour({}, theirs, {}, None).resolve("fast", game, "32-true", {})
    assert 3 * first.max_steps <= theirs.max_steps
    assert bool(after_round(first, verdict(error, "value"), 1, ()).course.outcome) == ends


@pytest.mark.parametrize(
    ("given", "length"),
    [({"tolerance": 3e-2}, 500), ({"tolerance": 3e-2, "max_steps": 300}, 300), ({"max_steps": 150}, 150)],
)
def test_a_control_of_the_noise_gets_no_short_first_round_unless_the_user_asks(given, length):
    assert started(AWKWARD["merton"](), **given).settings.max_steps == length
