"""What a user does with the solution of a game with common noise."""

import math

import pytest
import torch
from bare import trained
from herd import Weather
from roaming import Shaken
from scenario_games import CommonLQ, VarianceGame
from scenario_study import errors_in_scenarios
from toys import Walk

import lightning_mfg as mfg
from lightning_mfg.evaluation.finite_game import finite_game_of
from lightning_mfg.evaluation.scores import score
from lightning_mfg.evaluation.verdict import advice, judge
from lightning_mfg.solution import Solution


@pytest.fixture(scope="module")
def solution():
    return Solution(trained(VarianceGame(), max_steps=400))


def test_the_control_follows_the_variance_of_any_given_crowd(solution):
    torch.manual_seed(0)
    answer, z, draw = solution.game.reference(), torch.linspace(-0.5, 1.5, 9)[:, None], torch.randn(4000, 1)
    narrow, wide = (0.5 + width * draw for width in (0.45, 0.7))
    for crowd in (narrow, wide):
        torch.testing.assert_close(
            solution.control(0.3, z, crowd), answer.control(0.3, z, crowd), rtol=0, atol=0.02
        )
        torch.testing.assert_close(
            solution.value(0.3, z, crowd), answer.value(0.3, z, crowd), rtol=0, atol=0.02
        )
    assert (answer.control(0.3, z, wide) - answer.control(0.3, z, narrow)).abs().min() > 0.1
    assert torch.equal(solution.control(0.3, z, wide[:, 0].numpy()), solution.control(0.3, z, wide))


def test_the_verdict_and_the_scores_agree_with_a_users_own_scenarios(solution):
    verdict, answer = judge(solution._equilibrium), solution.game.reference()
    errors, scores = (
        errors_in_scenarios(solution, answer, 4, 1000),
        score(solution._equilibrium, answer, final=True),
    )
    assert verdict["converged"] and errors["control"] < 1e-2
    assert errors["control"] / 3 < verdict["control_error_estimate"] < 4 * errors["control"]
    assert errors["control"] / 3 < scores["control_error"] < 3 * errors["control"]
    assert scores["cost"] == pytest.approx(answer.cost, rel=1e-2)


@pytest.mark.thorough
def test_a_run_that_is_held_to_the_mean_fails_and_is_told_why():
    verdict = judge(trained(VarianceGame(), max_steps=400, crowd_features=0))
    assert not verdict["converged"] and verdict["cause_features"]
    assert "crowd_features" in " ".join(advice(verdict))


@pytest.mark.thorough
def test_a_common_noise_that_dwarfs_each_crowd_leaves_the_control_accurate():
    game = mfg.SystemicRisk(correlation=0.97, half_width=0.3, horizon=3.0)
    solved = trained(game, max_steps=800)
    assert solved.networks.chart.summary.zoom > 2
    assert errors_in_scenarios(Solution(solved), game.reference(), 4, 500)["control"] < 1e-2


def test_the_control_cannot_see_the_future_of_the_noise(solution, monkeypatch):
    def scenario(later_shock):
        """The common noise is the same up to half time, and then pushes one way."""
        draws, randn = iter(range(10**6)), solution._equilibrium.game.randn

        def with_a_future(*shape):
            noise = randn(*shape)
            noise[..., 0] += later_shock * (next(draws) >= 25)
            return noise

        with monkeypatch.context() as patch:
            patch.setattr(solution._equilibrium.game, "randn", with_a_future)
            torch.manual_seed(0)
            return solution.simulate(500)

    boom, bust = scenario(0.3), scenario(-0.3)
    assert boom.z[-1].var() > 2 * bust.z[-1].var()
    assert torch.equal(boom.u[:26], bust.u[:26]) and not torch.equal(boom.u[26], bust.u[26])
    # In both futures it is the answer of agents who do not know which will come.
    exact = solution.game.reference().control(0.5, boom.z[25], boom.z[25])
    assert (boom.u[25] - exact).norm() < 0.015 * exact.norm()


@pytest.mark.thorough
def test_each_simulation_is_one_scenario_and_many_give_the_law_of_an_outcome(solution):
    torch.manual_seed(0)
    runs = [solution.simulate(400) for _ in range(40)]
    variances, costs = torch.stack([torch.stack([x.z[-1].var(), x.cost.mean()]) for x in runs]).T
    assert variances.log().std() > 0.2  # Agents who were independent would give 0.07.
    assert abs(costs.mean() - solution.game.reference().cost) < 3 * costs.std() / math.sqrt(40)
    means = torch.stack([x.z[25].mean() for x in runs])
    assert abs(means.mean() - solution.mean(0.5)) < 3 * means.std() / math.sqrt(40)
    assert [solution.simulate(n).z.shape for n in (1, 3)] == [(51, 1, 1), (51, 3, 1)]


def test_at_the_start_the_crowd_is_known(solution):
    torch.manual_seed(0)
    z, crowd = torch.tensor([[0.0], [1.0]]), solution.game.sample_initial(50_000)
    torch.testing.assert_close(solution.control(0, z), solution.control(0, z, crowd), rtol=0, atol=0.01)


def test_the_value_has_the_slope_that_the_control_follows(solution):
    z, crowd = torch.linspace(0, 1, 5)[:, None], 0.5 + 0.6 * torch.randn(500, 1)
    slope = torch.func.grad(lambda x: solution.value(0.5, x, crowd).sum())(z)
    torch.testing.assert_close(-slope, solution.control(0.5, z, crowd), rtol=0, atol=0.01)
    (same,) = torch.autograd.grad(solution.value(0.5, z.requires_grad_(), crowd).sum(), z)
    torch.testing.assert_close(same, slope)


@pytest.mark.parametrize(
    ("call", "says"),
    [
        (lambda s: s.control(0.5, [[0.0]]), r"control\(t, z, crowd\)"),
        (lambda s: s.value([0.0, 0.5], [[0.0], [1.0]]), r"value\(t, z, crowd\)"),
        (lambda s: s.population(0.5), r"simulate\(n\)"),
        (lambda s: s.control(0.5, [[0.0]], torch.zeros(3, 2)), r"crowd has shape \(3, 2\)"),
        (lambda s: s.control(0.5, [[0.0]], []), "crowd has shape"),
        (lambda s: s.control(0.5, [[0.0]], [math.nan]), "not finite"),
        (lambda s: finite_game_of(s._equilibrium, {}, [2], 0, True), r"simulate\(n\)"),
        (lambda s: mfg.grid_reference(s.game), "common noise"),
    ],
)
def test_a_call_with_no_meaning_says_what_to_call(solution, call, says):
    with pytest.raises(mfg.InputError, match=says):
        call(solution)


def test_with_no_common_noise_a_crowd_is_refused():
    with pytest.raises(mfg.InputError, match="no common noise"):
        Solution(trained(Walk(1), max_steps=2)).control(0.5, [[0.0]], [[1.0]])


@pytest.mark.thorough
def test_agents_on_an_exit_have_left_the_crowd():
    solution = Solution(trained(Weather(), max_steps=25))
    torch.manual_seed(0)
    paths = max((solution.simulate(200) for _ in range(6)), key=lambda x: (~x.present[-2]).sum())
    crowd, present = paths.z[-2], paths.present[-2]
    assert 0 < present.sum() < 200
    seen = solution._given(solution._equilibrium, "control", 0.9, crowd)
    assert float(seen.mass(torch.zeros(1, 1))) == pytest.approx(float(present.float().mean()))
    torch.testing.assert_close(seen.mean(torch.zeros(1, 1))[0], crowd[present].mean(0))
    assert 0 < solution.mass(1.0) < solution.mass(0.5) < 1


@pytest.mark.thorough
def test_a_solution_cannot_be_exploited(solution):
    assert solution.exploitability(max_steps=100).value < 1e-3 * solution.game.reference().cost


@pytest.mark.thorough
def test_a_control_that_is_off_by_a_constant_can_be_exploited():
    """With no effect of the crowd on an agent, c beside the best control costs c² T / 2."""
    answer = (game := VarianceGame(kappa=0.0)).reference()

    def control(t, z):
        return 0.3 - torch.tensor([answer.at(x)[0] for x in t.unique()])[t.unique(return_inverse=True)[1]] * z

    assert mfg.exploitability(game, control, max_steps=200).value == pytest.approx(0.045, rel=0.1)


@pytest.mark.slow
def test_a_users_control_may_read_the_crowd():
    game = CommonLQ()
    gains = [
        mfg.exploitability(game, answer.control, max_steps=300).value
        for answer in (game.reference(), game.planner_reference())
    ]
    assert gains[0] < 2e-3 and gains[1] > 0.05


@pytest.mark.quick_cases("game-1.0")
@pytest.mark.parametrize("horizon", [1.0, math.inf])
@pytest.mark.parametrize("objective", ["game", "planner"])
def test_common_noise_combines_with_all_else(horizon, objective):
    sizes = {"time_steps": 10, "batch_size": 32, "group_size": 16, "num_particles": 64}
    solved = trained(Shaken(horizon, objective == "planner"), objective=objective, max_steps=3, **sizes)
    figures = judge(solved) | score(solved, None, final=False)
    assert not figures["converged"] and "cause_overflow" not in figures and math.isfinite(figures["cost"])
    solution = Solution(solved, {"mixing_time": 0.01})
    paths = solution.simulate(20)
    for answer in (
        paths.cost,
        solution.value(0.5, paths.z[1], paths.z[1]),
        solution.density(0.5, paths.z[0]),
    ):
        assert answer.shape == (20,) and answer.isfinite().all()


def test_a_scenario_too_small_to_be_a_crowd_says_so():
    sizes = {"time_steps": 10, "batch_size": 32, "group_size": 16, "num_particles": 64}
    solution = Solution(trained(Shaken(), max_steps=1, **sizes))
    with pytest.warns(UserWarning, match="n = 2 agents are each other's crowd") as caught:
        paths = solution.simulate(2, [[0.3, 1.0, 0.0], [0.5, 0.5, 0.0]])
    assert paths.z.isfinite().all() and caught[0].filename == __file__
