"""Exploitability and the verdict: what tells a user with no reference how far off a solution is."""

import math

import numpy as np
import pytest
import torch
from bare import trained
from calibration import is_close, true_errors
from exact_games import AWKWARD, KINDS, Restated, StrongCoupling
from scipy.integrate import solve_ivp

import lightning_mfg as mfg
from lightning_mfg.evaluation import scores
from lightning_mfg.evaluation.scores import score
from lightning_mfg.evaluation.verdict import CHECKS, judge
from lightning_mfg.games import BUILT_IN
from lightning_mfg.problem.placed import PlacedGame

OPTIMUM = 0.5 + 1 / 6 + 1 / 8  # LQ-1 at d = 1, where the optimal control is −z.


def exact_gain(gain):
    """The cost of u = −gain × z in LQ-1 at d = 1, less the optimum. The mean stays at 0 under both."""
    rates = lambda t, y: [0.25 - 2 * gain * y[0], (1 + gain**2) * y[0] / 2]  # noqa: E731
    variance, spent = solve_ivp(rates, (0, 1), [1 / 3, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    return spent + variance / 2 + 0.5 - OPTIMUM


@pytest.mark.quick_cases("0.5-150")
@pytest.mark.parametrize("max_steps", [150, pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.parametrize("gain", [0.0, 0.5, 1.0])
def test_exploitability_is_the_exact_gain(gain, max_steps):
    found = mfg.exploitability(mfg.LQ1(), lambda t, z: -gain * z, max_steps=max_steps)
    print(f"\nFIGURES gain {gain}: {found}, exactly {exact_gain(gain):.6g}")
    if gain == 1:
        assert 0 <= found.value < 1e-3 * OPTIMUM
    else:
        assert (
            found.value == pytest.approx(exact_gain(gain), rel=0.1) and 0 < found.stderr < 0.05 * found.value
        )


@pytest.mark.thorough
def test_exploitability_is_against_the_crowd_that_the_control_makes():
    """Against a crowd that walks away at speed 2, the best response follows it part of the way."""
    found = mfg.exploitability(mfg.LQ1(), lambda t, z: np.full(z.shape, 2.0), max_steps=150)
    # With m = 2t, v = z² / 2 + w z + γ, where w′ = w + m and γ′ = w² / 2 − m² / 2 − 1 / 8.
    rates = lambda t, y: [y[0] + 2 * t, y[0] ** 2 / 2 - 2 * t**2 - 1 / 8]  # noqa: E731
    best = 1 / 6 + solve_ivp(rates, (1, 0), [0, 0.5], rtol=1e-10).y[1, -1]
    own = 2 + (1 / 3 + 1 / 8) / 2 + (4 + 1 / 3 + 1 / 4) / 2 + 0.5
    assert found.value == pytest.approx(own - best, rel=0.03)


@pytest.mark.parametrize(
    ("control", "message"),
    [(lambda t, z: z[:, 0], "control returned shape"), (lambda t, z: z * math.nan, "not finite")],
)
def test_a_faulty_control_is_named(control, message):
    with pytest.raises(mfg.InputError, match=message):
        mfg.exploitability(mfg.LQ1(), control, max_steps=2)


@pytest.fixture(scope="module")
def solved():
    return trained(mfg.LQ2(), max_steps=500, time_steps=40, batch_size=256, num_particles=20_000)


def failed(solved):
    figures = judge(solved)
    assert figures["converged"] == all(check.passes(figures) for check in CHECKS)
    return {check.key for check in CHECKS if not check.passes(figures)}


def test_a_good_solution_passes_and_cannot_be_exploited(solved):
    state = torch.get_rng_state()
    assert failed(solved) == set()
    assert mfg.Solution(solved).exploitability(max_steps=60).value < 1e-3
    assert torch.equal(state, torch.get_rng_state())


def test_the_estimates_of_a_trained_solution_are_near_its_true_errors(solved):
    found, truth = judge(solved), true_errors(solved)
    for name, key in (("control", "control"), ("value", "value"), ("crowd", "mean")):
        assert is_close(found[f"{name}_error_estimate"], truth[key]), name


def test_a_wrong_value_fails_its_check(solved, monkeypatch):
    value = solved.value
    monkeypatch.setattr(solved, "value", lambda t, z: 1.05 * value(t, z))
    assert failed(solved) == {"value_error_estimate"}


def test_a_wrong_crowd_fails_its_check(solved, monkeypatch):
    monkeypatch.setattr(solved, "particles", 1.5 * solved.particles)
    assert failed(solved) == {"crowd_error_estimate"}


def test_a_wrong_control_fails_its_check(solved, monkeypatch):
    control = solved.networks.control
    monkeypatch.setattr(solved.networks, "control", lambda t, z: 0.95 * control(t, z))
    assert failed(solved) == {"control_error_estimate"}


def test_the_simulated_cost_is_the_optimum_within_its_error(solved):
    found = score(solved, mfg.LQ2().reference(), final=True)
    assert abs(found["cost"] - 1.507136) < 4 * found["cost_stderr"] + 2e-3 and found["cost_stderr"] < 2e-3
    assert found["rc"] == pytest.approx(found["cost"] / 1.507136 - 1, abs=3 * found["cost_stderr"])


@pytest.mark.quick_cases("LQ2", "Barrier", "Kuramoto", "Cournot", "SystemicRisk")
@pytest.mark.parametrize("name", BUILT_IN)
def test_a_run_of_thirty_iterations_fails(name):
    assert failed(trained(BUILT_IN[name](), max_steps=30))


@pytest.mark.slow
@pytest.mark.parametrize("max_steps", [60, 200])
def test_every_run_that_is_five_percent_off_fails(max_steps):
    off = 0
    for build in (*KINDS, *AWKWARD.values(), mfg.LQ2, mfg.LQ3, mfg.SystemicRisk, mfg.OptimalExecution):
        solved = trained(game := build(), max_steps=max_steps)
        truth = true_errors(solved)
        if not (truth["control"] <= 0.05 and truth["value"] <= 0.05):
            off += 1
            assert failed(solved), type(game).__name__
    print(f"\nFIGURES {off} runs of {max_steps} iterations were more than 5% off")
    assert off


def test_units_do_not_change_a_short_run():
    """With the same seed, in double precision, and with Adam, which does not amplify rounding."""
    units = {"length": 2.0**13, "origin": 2.0**15, "effort": 1e-3, "money": 1e8, "duration": 250.0}
    settings = {"max_steps": 40, "time_steps": 20, "optimizer": "adam", "dtype": torch.float64}
    restated = Restated(StrongCoupling(), **units)
    restated.inner = PlacedGame(restated.game, dtype=torch.float64).user_game
    own, other = trained(StrongCoupling(), **settings), trained(restated, **settings)
    z = torch.linspace(0, 2, 9).double()[:, None]
    found = other.control(other.game.time(62.5), 2**15 + 2**13 * z) / 1e-3
    torch.testing.assert_close(found, own.control(own.game.time(0.25), z), atol=1e-4, rtol=1e-4)


@pytest.mark.thorough
def test_the_cost_of_a_stiff_game_keeps_its_fine_steps_after_a_short_run(monkeypatch):
    def steps_for(game):
        seen = []
        monkeypatch.setattr(scores, "quiet_costs", lambda *x: seen.append(x[-1]) or x[-2][:, 0].double())
        scores.score(trained(game, max_steps=100), None, final=False)
        return seen

    assert steps_for(mfg.LQ1()) == [40] and steps_for(mfg.LQ1(final_cost=50.0)) == [100]
