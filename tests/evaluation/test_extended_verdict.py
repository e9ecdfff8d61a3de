"""The verdict on extended games: short runs that are right, and the same with an error planted in them."""

import copy
from functools import cache

import pytest
import torch
from bare import trained
from extended_further import Wanderers
from extended_games import GAMES
from extended_steady import SteadyKuramoto
from extended_study import true_errors

import lightning_mfg as mfg
from lightning_mfg.evaluation.extended.probes import Probes
from lightning_mfg.evaluation.extended.slow_change import Effect, slow_change
from lightning_mfg.evaluation.verdict import advice, judge
from lightning_mfg.method.crowd.weighted import WeightedCrowd

SMALL = {"time_steps": 24, "batch_size": 128, "width": 32}
SIZES = {"Exit": {"group_size": 128}, "Switching": {}, "DiscountedLQ": {"group_size": 128}}


@cache
def short_run(name):
    return trained(GAMES[name](), max_steps=250, **SMALL | SIZES[name])


def control_error(solved):
    return true_errors(mfg.Solution(solved))["control"]


@pytest.mark.quick_cases("Exit")
@pytest.mark.parametrize("name", SIZES)
def test_a_right_solution_passes_and_one_whose_control_is_a_tenth_off_fails(name):
    solved = short_run(name)
    verdict = judge(solved)
    assert control_error(solved) < 0.02 and verdict["converged"]
    wrong = copy.copy(solved)
    wrong.networks = copy.deepcopy(solved.networks)
    wrong.networks.scales.control.mul_(1.1)
    wrong.networks.scales.control_centre.mul_(1.1)
    verdict, truth = judge(wrong), control_error(wrong)
    assert not verdict["converged"] and truth / 2 < verdict["control_error_estimate"] < 2 * truth


def test_a_crowd_that_the_control_does_not_make_fails():
    wrong = copy.copy(short_run("DiscountedLQ"))
    crowd = wrong.crowd
    z, _, tallies = crowd.table
    shift = 0.3 * z.std()
    moved = crowd.table._replace(z=z + shift, tallies=tallies + shift * torch.tensor([0, 1, 0]))
    wrong.crowd = WeightedCrowd(crowd.space, crowd.horizon, moved, crowd.partners)
    verdict = judge(wrong)
    assert not verdict["converged"] and 0.1 < verdict["crowd_error_estimate"] < 0.9


def test_the_mixing_time_is_that_of_the_feedback():
    verdict = judge(short_run("DiscountedLQ"))
    assert verdict["settled"] and verdict["mixing_time"] == pytest.approx(1, rel=0.25)  # The control is −z.
    assert verdict["mixing_time"] / 30 < verdict["time_step"] < verdict["mixing_time"] / 3


def test_a_switch_in_time_draws_starts_to_it_but_no_weight():
    solved = copy.copy(short_run("Switching"))
    solved.networks = copy.deepcopy(solved.networks)
    solved.networks.control = lambda t, z, limit=None: (t > 0.7).float().expand(len(z), 2)
    probes = Probes(solved, solved.networks.units(), 2000)
    near = (probes.t[:, 0] - 0.7).abs() < 0.02  # A fiftieth of the horizon.
    assert near.float().mean() > 0.15 and float(probes.weights[near].sum()) == pytest.approx(0.02, rel=0.2)


def test_a_control_that_is_zero_but_for_the_crowds_noise_is_not_measured_against_itself():
    solved = trained(SteadyKuramoto(coupling=0.4), max_steps=250, **SMALL)
    assert mfg.Solution(solved).control(0, torch.linspace(0, 6, 20)[:, None]).abs().max() < 0.02
    assert judge(solved)["control_error_estimate"] < 0.1


def test_a_crowd_that_never_settles_is_reported_as_that():
    verdict = judge(trained(Wanderers(), max_steps=150, group_size=128, **SMALL))
    assert not verdict["converged"] and not verdict["settled"] and "never settles" in advice(verdict)[0]


@pytest.mark.parametrize("echo", [0.8, 0.3, -0.9])
def test_a_change_that_the_crowd_gives_back_is_found_behind_a_small_residual(echo):
    echoes, residual = torch.tensor([echo, 0.2, -0.1]), torch.full((3,), 1e-3)

    def effect_of(steps, _):
        return Effect(echoes * steps, steps, steps)

    found = slow_change(effect_of, lambda x: x, residual, effect_of(residual, False), 1.0)
    if echo < 0.6:
        assert found is None
    else:
        error = float((residual + found[0].steps)[0])
        assert error == pytest.approx(1e-3 / (1 - echo), rel=0.02)


def test_rounding_hides_no_small_improvement():
    solved = short_run("DiscountedLQ")
    probes = Probes(solved, solved.networks.units(), 200)
    flat, tilted = (probes.step(solved.crowd, slope * probes.points[..., 0]) for slope in (0.0, 2e-3))
    assert (tilted - flat).flatten().tolist() == pytest.approx([-2e-3] * 200, rel=0.25)
