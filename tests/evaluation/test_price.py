"""The error of the price of anarchy, where the cost to all is a parabola in a control of one number."""

import math

import pytest

from lightning_mfg.evaluation.anarchy import price_of

BEST, EQUILIBRIUM = 1.25, 1.0


def run(control, off=0.0, noise=0.0, level=3.0):
    cost = level + 4 * (control * (1 + off) - BEST) ** 2
    return {"cost": cost, "cost_stderr": noise, "control_error_estimate": abs(off)}


@pytest.mark.parametrize("off", [-0.01, 1e-3, 0.01])
def test_the_error_is_what_an_error_of_the_games_control_does(off):
    found = price_of(run(EQUILIBRIUM, off), run(BEST), BEST / (1 + off) - 1, False)
    assert abs(found.value - 3.25 / 3) == pytest.approx(found.error, rel=0.05)
    assert abs(found.gap - 0.25) == pytest.approx(found.gap_error, rel=0.05)


def test_an_error_of_the_planners_control_counts_at_second_order_unless_the_crowds_are_steady():
    found, steady = (price_of(run(EQUILIBRIUM), run(BEST, 1e-3), 0.25, x) for x in (False, True))
    assert abs(found.value - 3.25 / 3) == pytest.approx(found.error, rel=0.05)
    assert steady.error > 20 * found.error


def test_the_sampling_errors_add_in_squares():
    found = price_of(run(EQUILIBRIUM, noise=0.03), run(BEST, noise=0.04), 0.25, False)
    assert found.gap_error == pytest.approx(0.05)
    assert found.error == pytest.approx(found.value * math.hypot(0.03 / 3.25, 0.04 / 3))


def test_controls_that_agree_leave_a_gap_within_its_error():
    found = price_of(run(BEST, 0.01), run(BEST), 0.0, False)
    assert 0 < found.gap <= found.gap_error < 0.01


@pytest.mark.parametrize(("level", "noise"), [(0, 0), (-0.1, 0), (-5, 0), (0.01, 0.02)])
def test_costs_that_are_not_clearly_positive_have_a_gap_and_no_ratio(level, noise):
    found = price_of(run(EQUILIBRIUM, level=level), run(BEST, level=level, noise=noise), 0.25, False)
    assert math.isnan(found.value) and math.isnan(found.error) and found.gap == pytest.approx(0.25)


def test_a_run_that_diverged_gives_no_figure():
    lost = dict.fromkeys(run(BEST))
    assert all(map(math.isnan, price_of(lost, run(BEST), math.nan, False)))
