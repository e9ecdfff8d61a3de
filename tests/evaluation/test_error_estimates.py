"""The estimates with no reference, on exact solutions with errors of known size planted in them."""

import math

import pytest
import torch
from bare import trained
from calibration import true_errors
from exact_games import (
    AWKWARD,
    SCALAR,
    Bounded,
    ControlledNoise,
    CorrelatedNoise,
    CrowdInNoise,
    Expectation,
    Herding,
    OtherTimes,
)
from linear_games import Linear
from modes import Work
from planted import Planted, deadline_answer, linear_answer, quadratic_answer, ring_answer
from published_games import Deadline, Kuramoto, LogCongestion, PeriodicAversion, PriceFormation
from wide_games import ManyGoals

import lightning_mfg as mfg
from lightning_mfg.evaluation.accuracy.learnt import Learnt
from lightning_mfg.evaluation.accuracy.minimise import minimise
from lightning_mfg.evaluation.accuracy.smoothness import has_jumps
from lightning_mfg.evaluation.verdict import CHECKS, CONTROL, advice, judge

SHORT = {"max_steps": 500}  # The length of run whose budget most of these tests get.


def scaled(function, factor):
    return lambda t, z: factor * function(t, z)


def estimates(found):
    return [found[check.key] for check in CHECKS]


def causes(found):
    return {key.removeprefix("cause_") for key in found if key.startswith("cause_")}


def assert_near_truth(solved, names=("control", "value"), rel=0.3):
    found, truth = judge(solved), true_errors(solved)
    for name in names:
        assert found[f"{name}_error_estimate"] == pytest.approx(truth[name], rel=rel, abs=4e-3), name
    return found


class Walk(mfg.Game):
    """dZ = u dt + σ dB with f = u² / 2 and g = z² / 2, in each component: v = z² / 2 (2 − t) + a constant."""

    def __init__(self, dim=1, sigma=0.5, **options):
        super().__init__(dim, **options)
        self.sigma = sigma

    def sample_initial(self, n):
        return torch.randn(n, self.state_dim)

    def drift(self, t, z, u, population):
        return u

    def diffusion(self, t, z, u, population):
        return self.sigma

    def running_cost(self, t, z, u, population):
        return u.square().sum(1) / 2

    def terminal_cost(self, z, population):
        return z.square().sum(1) / 2

    def value(self, t, z):
        return (z**2 / (2 - t) + self.sigma**2 * (2 - t).log()).sum(1) / 2

    def control(self, t, z):
        return -z / (2 - t)

    def known_answer(self, t, z):
        t = torch.tensor([[t]])
        return self.value(t, z), self.control(t, z)


LINEAR = {
    "a control in σ": ControlledNoise,
    "three noises": CorrelatedNoise,
    "the crowd in σ": CrowdInNoise,
    "moments of the crowd": Expectation,
    "other times": OtherTimes,
    "no noise and one start": AWKWARD["from rest"],
    "a steep end": AWKWARD["steep end"],
}
SLOW = ("the crowd in σ", "moments of the crowd", "other times")  # Their exact solutions take long.


@pytest.mark.quick_cases("a steep end")
@pytest.mark.parametrize("name", [pytest.param(x, marks=[pytest.mark.slow] * (x in SLOW)) for x in LINEAR])
def test_a_wrong_control_is_measured_and_an_exact_value_is_not_blamed(name):
    value, control = linear_answer(game := LINEAR[name]())
    found = assert_near_truth(Planted(game, value, scaled(control, 1.05), **SHORT))
    assert not found["converged"] and "control" in causes(found)


@pytest.mark.quick_cases("a steep end")
@pytest.mark.parametrize("name", ["a control in σ", "no noise and one start", "a steep end"])
def test_a_wrong_value_is_measured_and_an_exact_control_is_not_blamed(name):
    value, control = linear_answer(game := LINEAR[name]())
    found = assert_near_truth(Planted(game, scaled(value, 1.05), control, **SHORT), ["value"])
    assert CONTROL.passes(found)  # It is not 0, since the paths' noise is in proportion to v's error.
    assert not found["converged"] and "value" in causes(found)


def test_a_control_that_is_the_best_for_a_wrong_value_fails_however_large_the_fixed_cost():
    class Rent(Walk):
        def running_cost(self, t, z, u, population):
            return super().running_cost(t, z, u, population) + 100

    game = Rent()
    found = judge(
        Planted(
            game,
            lambda t, z: 1.1 * game.value(t, z) + 100 * (1 - t[:, 0]),
            scaled(game.control, 1.1),
            **SHORT,
        )
    )
    assert found["control_error_estimate"] == pytest.approx(0.1, rel=0.2) and causes(found) == {"value"}


def test_an_exact_solution_passes_with_no_figure_at_zero():
    game = Herding(**SCALAR)
    found = judge(Planted(game, *linear_answer(game), **SHORT))
    assert found["converged"] and not causes(found) and not advice(found)
    assert all(0 < found[check.key] < check.limit / 2 for check in CHECKS)


def test_an_error_late_in_the_horizon_counts_where_costs_are_discounted_to_nothing():
    class Discounted(Walk):
        """f = exp(−10 t) (u² + 11 z²) / 2, for which u = −z."""

        def running_cost(self, t, z, u, population):
            return ((-10 * t).exp() * (u**2 + 11 * z**2) / 2)[:, 0]

        def terminal_cost(self, z, population):
            return self.value(torch.ones(1, 1), z)

        def value(self, t, z):
            return ((-10 * t).exp() * (z**2 + self.sigma**2 / 10) / 2)[:, 0]

        def control(self, t, z):
            return -z

    game = Discounted()
    solved = Planted(game, game.value, lambda t, z: -z * (1 + 0.3 * t**4), **SHORT)
    assert not assert_near_truth(solved, ["control"])["converged"]


def test_an_error_in_a_narrow_strip_of_states_is_found():
    game = Walk()
    solved = Planted(
        game, game.value, lambda t, z: game.control(t, z) + 0.4 * (-(((z - 1) / 0.03) ** 2)).exp(), **SHORT
    )
    assert not assert_near_truth(solved, ["control"])["converged"]


@pytest.mark.parametrize("moment", [0.5, 0.53])
def test_a_brief_error_is_neither_missed_nor_counted_many_times(moment):
    def control(t, z):
        return game.control(t, z) + 0.4 * (-(((t - moment) / 0.008) ** 2)).exp()

    game = Walk()
    assert not assert_near_truth(Planted(game, game.value, control, **SHORT), ["control"])["converged"]


def test_a_cost_that_jumps_in_time_is_no_error():
    """v follows the jump smoothly, as a network does, so its residual has two spikes that cancel."""

    class Tariff(Walk):
        def running_cost(self, t, z, u, population):
            return super().running_cost(t, z, u, population) + 3 * (t[:, 0] > 0.425)

    def value(t, z):
        return game.value(t, z) + 3 * (0.575 - torch.nn.functional.softplus(t[:, 0] - 0.425, beta=300))

    game = Tariff()
    assert judge(Planted(game, value, game.control, **SHORT))["value_error_estimate"] < 3e-3


def test_a_bound_that_binds_is_no_error():
    exact = (game := Bounded()).reference()

    def value(t, z):
        u = exact.control(t, z)
        return ((1 - t) * u**2 / 2 + 1.5 * (z + (1 - t) * u + exact.final) ** 2)[:, 0]

    assert max(estimates(judge(Planted(game, value, exact.control, **SHORT)))[:2]) < 5e-3
    assert_near_truth(Planted(game, value, scaled(exact.control, 0.94), **SHORT), ["control"])


def test_a_cost_with_a_kink_in_each_control_hides_no_error():
    class Fees(Walk):
        def running_cost(self, t, z, u, population):
            return (u**2 / 2 + u.abs() / 2).sum(1)

        def control(self, t, z):
            return -torch.nn.functional.softshrink(z, 0.5) / (2 - t)

        def value(self, t, z):
            u = self.control(t, z)
            return ((1 - t) * (u**2 + u.abs()) + (z + (1 - t) * u) ** 2).sum(1) / 2

    game = Fees(dim=20, sigma=0.0)
    assert_near_truth(Planted(game, game.value, lambda t, z: 1.06 * game.control(t, z) + 1e-3, **SHORT))


def test_a_control_at_the_wrong_one_of_two_local_minima_fails():
    class AllOrNothing(Walk):
        """Effort has a concave cost. None is a local minimum, and all of it is better."""

        def running_cost(self, t, z, u, population):
            return (u - u**2)[:, 0]

        def terminal_cost(self, z, population):
            return -z[:, 0] / 2

    game = AllOrNothing(control_bounds=(0, 1))
    idle = Planted(game, lambda t, z: -z[:, 0] / 2, lambda t, z: 0 * z, **SHORT)
    busy = Planted(game, lambda t, z: (t - 1 - z)[:, 0] / 2, lambda t, z: 0 * z + 1, **SHORT)
    assert judge(idle)["control_error_estimate"] > 0.5 and judge(busy)["converged"]


def test_a_control_that_should_be_zero_is_judged_by_what_it_does():
    class Idle(Walk):
        def terminal_cost(self, z, population):
            return torch.ones(len(z))

        def running_cost(self, t, z, u, population):
            return u[:, 0] ** 2 / 2 + 1

    for size, passes in ((0.0, True), (1e-4, True), (0.02, False)):
        solved = Planted(Idle(), lambda t, z: 2 - t[:, 0], lambda t, z, size=size: size * z, **SHORT)
        assert judge(solved)["converged"] == passes


def test_a_stiff_price_does_not_magnify_the_estimate():
    value, control = quadratic_answer(game := PriceFormation())
    solved = Planted(game, value, lambda t, z: control(t, z) + 0.008 * (5 * t).cos(), **SHORT)
    assert assert_near_truth(solved, ["control"])["converged"]


class NearCritical(Linear):
    """Agents overtake the crowd's mean so eagerly that it runs to many times its start."""

    def __init__(self, eagerness):
        super().__init__(**SCALAR, start=[0.2], spread=0.1)
        self.eagerness = eagerness

    def goal(self, population):
        return self.eagerness * population.mean


def test_a_crowd_that_magnifies_an_error_is_followed():
    """The planted control is within 2% of the best response to its own crowd, but not of the equilibrium."""
    solved = Planted(NearCritical(2.1), *linear_answer(NearCritical(2.08)), **SHORT)
    assert true_errors(solved)["control"] > 0.07
    assert not assert_near_truth(solved, ["control"])["converged"]


def test_a_slow_drift_that_the_crowd_almost_sustains_is_not_hidden_by_a_quick_error():
    """The oscillators' common phase drifts. The control is within 1% of the best one in its own crowd."""
    value, control = ring_answer(game := Kuramoto())
    solved = Planted(
        game,
        lambda t, z: value(t, z - 0.01 * t),
        lambda t, z: control(t, z - 0.01 * t) + 0.008 * (3 * z).sin() + 0.005,
        **SHORT,
    )
    found, truth = judge(solved), true_errors(solved)["control"]
    assert truth > 0.05 and truth / 2 < found["control_error_estimate"] < 2 * truth
    assert "magnified" in causes(found) and "--data.group_size" in advice(found)[0]


def test_a_crowd_that_lags_behind_its_control_is_named():
    game = Herding(**SCALAR)
    solved = Planted(game, *linear_answer(game), **SHORT)
    solved.crowd.means += 0.1
    found = judge(solved)
    assert found["control_error_estimate"] < 5e-3 and found["crowd_error_estimate"] > 0.1
    assert causes(found) == {"crowd"} and "--model.damping" in advice(found)[0]


def test_a_crowd_of_the_wrong_shape_fails_though_its_mean_and_variance_are_right():
    game = Walk()
    solved = Planted(game, game.value, game.control, agents=4096, **SHORT)
    solved.particles = solved.particles.sign() * solved.particles.std(1, keepdim=True)
    assert [check.passes(judge(solved)) for check in CHECKS[2:]] == [False]


@pytest.mark.slow
def test_a_stiff_game_with_a_logarithm_of_its_density_passes_when_it_is_right():
    game = PeriodicAversion()
    assert max(estimates(judge(Planted(game, *ring_answer(game))))[:2]) < 1e-2


def test_too_few_partners_for_a_logarithm_are_named():
    game = LogCongestion(floor=1e-8)
    found = judge(Planted(game, lambda t, z: z[:, 0] ** 2, lambda t, z: -2 * z, max_steps=100))
    assert "partners" in causes(found) and "--data.partners" in advice(found)[0]


def test_a_jump_in_the_terminal_cost_is_seen():
    game = Deadline()
    found = assert_near_truth(Planted(game, *deadline_answer(game, blur=0.01, fine=0.8)), rel=0.5)
    assert not found["converged"]


def test_a_solution_that_ignores_a_toll_fails():
    """No gradient shows the toll, and the rent that stands in for it leaves the value nearly right."""

    class Toll(Walk):
        def running_cost(self, t, z, u, population):
            return super().running_cost(t, z, u, population) + 0.3 * (z[:, 0] > 0) + 20

    game = Toll()
    solved = Planted(game, lambda t, z: game.value(t, z) + 20.15 * (1 - t[:, 0]), game.control, **SHORT)
    found = judge(solved)
    assert found["control_error_estimate"] > 0.05 and found["value_error_estimate"] < 0.01


@pytest.mark.parametrize(
    ("term", "jumps"),
    [(torch.sin, False), (torch.abs, False), (lambda z: 1e4 + 0 * z, False), (lambda z: 0.1 * (z > 1), True)],
)
def test_jumps_are_told_from_kinks_and_rounding(term, jumps):
    class Extra(Walk):
        def terminal_cost(self, z, population):
            return super().terminal_cost(z, population) + term(z[:, 0])

    game = Extra()
    with torch.no_grad():
        assert has_jumps(Learnt(Planted(game, game.value, game.control), partners=32)) == jumps


@pytest.mark.slow
def test_fifty_noises_and_a_value_that_is_far_from_quadratic_leave_little_noise():
    game = ManyGoals()

    def logs(t, z):
        variances = game.variances + game.sigma**2 * (1 - t[..., None])
        offsets = z[:, None] - game.goals
        return -(offsets**2 / variances + (variances / 0.4).log()).sum(-1) / 2, offsets / variances

    def control(t, z):
        weights, slopes = logs(t, z)
        return -(game.sigma**2) * (weights.softmax(1)[..., None] * slopes).sum(1)

    solved = Planted(game, lambda t, z: -(game.sigma**2) * logs(t, z)[0].logsumexp(1), control)
    assert max(estimates(judge(solved))[:2]) < 1e-2


def test_nothing_is_square_in_many_dimensions():
    game = Walk(dim=3001)
    solved = Planted(game, game.value, scaled(game.control, 1.06), agents=16, max_steps=40)
    with Work() as work:
        found = judge(solved)
    assert found["control_error_estimate"] == pytest.approx(0.06, rel=0.2)
    assert max(math.prod(shape) for shape in work.shapes) < 3001**2


def test_a_blow_up_fails_and_is_named():
    game = Walk()
    solved = Planted(game, lambda t, z: game.value(t, z) * (0.5 - t[:, 0]).sqrt(), game.control, max_steps=50)
    found = judge(solved)
    assert not found["converged"] and causes(found) == {"overflow"}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_verdict_repeats_itself_in_any_mode_and_leaves_the_random_state_alone(dtype):
    game = Walk()
    solved = Planted(game, game.value, scaled(game.control, 1.06), dtype=dtype, max_steps=50)
    state, found = torch.get_rng_state(), judge(solved)
    with torch.inference_mode():
        assert judge(solved) == found
    assert torch.equal(state, torch.get_rng_state())
    assert found["control_error_estimate"] == pytest.approx(0.06, rel=0.2)


@pytest.mark.slow
def test_the_papers_networks_with_their_kinks_get_true_estimates():
    small = {"width": 32, "depth": 2, "test_functions": 64, "num_particles": 20_000, "batch_size": 512}
    solved = trained(mfg.LQ2(), "paper", max_steps=200, **small)
    assert not assert_near_truth(solved, rel=0.5)["converged"]


def test_the_newton_step_copes_with_curvatures_that_differ_by_orders_and_with_bounds():
    mix = torch.eye(30) + 0.05 * torch.randn(30, 30)
    root = mix * torch.logspace(-1, 1, 30)
    curvature, goal = root.T @ root, torch.randn(64, 30)
    start, ones, radius = goal + 0.1 * torch.randn(64, 30), torch.ones(30), torch.tensor(10.0)
    found = minimise(lambda u: (u - goal) @ curvature, start, None, ones, radius)
    assert (found - goal).norm() < 0.15 * (start - goal).norm()
    found = minimise(lambda u: (u - goal) * curvature.diag(), 0 * goal, (-ones, ones), ones, radius)
    assert (found - goal.clamp(-1, 1)).norm() < 0.1 * goal.norm()
