"""Which equilibrium the grid ends on, that it has reached it, and when there is none to give."""

import copy
import math

import extended_further
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import lightning_mfg as mfg
from lightning_mfg.evaluation.grid.settling import Run, settle, settle_stably
from lightning_mfg.problem.errors import InputError

UPPER, LOWER = 1.0162, -0.8960  # The stable solutions of 2m = 0.1 + 2 tanh 2m.
WALLS = {"domain": mfg.Interval(-4, 4)}
STEADY = {"horizon": math.inf, "discount": 1.0}


class Huggett(extended_further.Huggett):
    """The interest rate is `rate` less `slope` times mean wealth. At 0.036099, mean wealth is 0."""

    def __init__(self, rate, slope=0.0, wealth=0.0):
        super().__init__()
        self.rate, self.slope, self.wealth = rate, slope, wealth

    def sample_initial(self, n):
        assets = (self.wealth + 0.15) * 2 * torch.rand(n) - 0.15
        return torch.stack([assets, (torch.rand(n) < 0.5).float()], 1)

    def drift(self, t, z, u, population):
        r = self.rate - self.slope * population.mean[:, :1]
        return torch.cat([0.1 + 0.1 * z[:, 1:] + r * z[:, :1] - u, 0 * u], 1)


def herd(m):
    return 2 * torch.tanh(2 * m)


class Aim(mfg.Game):
    """dZ = (u + wind) dt + 0.3 dB, and agents want to be at aim(m): always, or with a horizon at its end."""

    def __init__(self, aim=herd, start=0.1, spread=0.2, guess=None, wind=0.0, dim=1, **options):
        super().__init__(dim, **options)
        self.aim, self.start, self.spread, self.guess, self.wind = aim, start, spread, guess, wind

    def sample_initial(self, n):
        return self.start + self.spread * torch.randn(n, self.state_dim)

    def drift(self, t, z, u, population):
        return u + self.wind

    def diffusion(self, t, z, u, population):
        return 0.3

    def running_cost(self, t, z, u, population):
        return u.square().sum(1) / 2 + (self.miss(z, population) if self.horizon == math.inf else 0)

    def miss(self, z, population):
        return (z - self.aim(population.mean)).square().sum(1) / 2

    def initial_guess(self, t):
        if self.guess is None:
            return None
        return self.sample_initial(len(t)) + (self.guess - self.start) * (t if self.horizon == 1 else 1)


class Arrive(Aim):
    """The final mean solves 2m = start + wind + aim(m)."""

    def terminal_cost(self, z, population):
        return self.miss(z, population)


@pytest.mark.quick_cases("0.06")
@pytest.mark.parametrize("rate", [0.05, 0.051, 0.06])
def test_households_who_save_for_ever_have_no_steady_crowd(rate):
    with pytest.raises(InputError, match="found no box"):
        mfg.grid_reference(Huggett(rate))


@pytest.mark.quick_cases("100-0.0")
@pytest.mark.parametrize(("slope", "wealth"), [(100, 0.0), (100, 0.5), (1000, 0.0)])
def test_a_steep_price_clears_the_market(slope, wealth):
    game = Huggett(0.03, slope, wealth)
    assert 0.03 - slope * float(mfg.grid_reference(game).mean(0.0)[0]) == pytest.approx(0.036099, abs=1e-4)


def test_a_constraint_that_no_control_can_keep_is_refused():
    class Sinking(Aim):
        def drift(self, t, z, u, population):
            return u - 2 * population.mean

    game = Sinking(start=1.0, spread=0.0, control_bounds=(-0.1, 0.1), domain=mfg.Interval(1, 2, "constrain"))
    game.diffusion = lambda *_: 0.0
    with pytest.raises(InputError, match="obey the constraining wall"):
        mfg.grid_reference(game, points=33)


@pytest.mark.quick_cases("grid-no guess", "grid-a guess below", "chain-a guess below", "grid-a wind")
@pytest.mark.parametrize(
    ("arguments", "mean"),
    [
        pytest.param({}, UPPER, id="no guess"),
        pytest.param({"guess": -1.0}, LOWER, id="a guess below"),
        pytest.param({"guess": -0.07}, LOWER, id="just below the unstable one"),
        pytest.param({"guess": -0.03}, UPPER, id="just above the unstable one"),
        pytest.param({"start": 0.3, "wind": -1.0}, -1.3407, id="a wind"),
    ],
)
@pytest.mark.parametrize("options", [{}, WALLS], ids=["grid", "chain"])
def test_of_three_equilibria_the_guess_decides(options, arguments, mean):
    grid = mfg.grid_reference(Arrive(**arguments, **options), points=129 if options else 33)
    assert float(grid.mean(1.0)) == pytest.approx(mean, abs=1e-2 if options else 1e-3)


@pytest.mark.parametrize("guess", [-0.1, 0.05])
def test_the_guess_decides_with_no_horizon(guess):
    grid = mfg.grid_reference(Aim(start=-guess, guess=guess, **STEADY), points=257)
    assert float(grid.mean(0.0)) == pytest.approx(math.copysign(1.9987, guess), abs=1e-3)


@pytest.mark.quick_cases("chain")
@pytest.mark.parametrize("options", [{}, WALLS], ids=["grid", "chain"])
def test_a_crowd_that_starts_on_the_unstable_equilibrium_leaves_it(options):
    grid = mfg.grid_reference(Arrive(start=0.0, spread=0.0, **options), points=129 if options else 33)
    assert abs(float(grid.mean(1.0))) == pytest.approx(0.9575, abs=1e-2)


@pytest.mark.thorough
def test_an_equilibrium_that_best_responses_circle_is_found():
    turn = torch.tensor([[3.0, -4.0], [4.0, 3.0]])
    grid = mfg.grid_reference(Arrive(lambda m: m @ turn.to(m).T, start=1.0, dim=2), points=21)
    assert torch.allclose(
        grid.mean(1.0), torch.linalg.solve(2 * torch.eye(2) - turn, torch.ones(2)), atol=1e-3
    )


@pytest.mark.parametrize("rate", [1e-3, 1e-4])
def test_small_moves_are_not_taken_for_a_steady_crowd(rate):
    grid = mfg.grid_reference(Aim(lambda m: m + rate * (2 - m), start=1.0, **STEADY), points=257)
    assert float(grid.mean(0.0)) == pytest.approx(2, abs=1e-3)


def test_the_error_covers_what_slow_feedback_makes_of_the_draws():
    """The final mean is 1, so the aim is 1.9, and v(0, z) = (z − 1.9)² / 4 + 0.045 log 2."""
    grid = mfg.grid_reference(Arrive(lambda m: 1.9 + 1.9 * (m - 1)), points=33)
    exact = (1.8**2 + 0.2**2) / 4 + 0.045 * math.log(2)
    assert abs(grid.cost - exact) < grid.error < 0.02 * exact


@pytest.mark.quick_cases("chain")
@pytest.mark.parametrize("options", [{}, WALLS], ids=["grid", "chain"])
def test_the_error_covers_the_draws_of_the_initial_law(options):
    grid = mfg.grid_reference(Arrive(lambda m: 0 * m, **options))
    assert abs(grid.cost - (0.05 / 4 + 0.045 * math.log(2))) < grid.error < 2e-4


def test_a_value_that_is_zero_at_the_equilibrium_is_not_too_uncertain():
    class Balanced(Aim):
        def drift(self, t, z, u, population):
            return u - z

        def miss(self, z, population):
            return (z * population.mean)[:, 0]

    assert mfg.grid_reference(Balanced(**STEADY), points=257).cost == pytest.approx(0, abs=1e-6)


class Pareto(Aim):
    """A geometric motion that is reflected at 1. Its steady law is Pareto's, and each agent pays its mean."""

    def __init__(self, index):
        super().__init__(start=2.0, spread=0.0, domain=mfg.Interval(1, math.inf), **STEADY)
        self.index = index

    def drift(self, t, z, u, population):
        return (1 - self.index) * z / 8 + 0 * u

    def diffusion(self, t, z, u, population):
        return z / 2

    def miss(self, z, population):
        return population.mean[:, 0]


def test_a_heavy_tail_gets_its_mean_or_is_refused():
    grid = mfg.grid_reference(Pareto(3.0))
    assert abs(grid.cost - 1.5) < grid.error < 0.01
    with pytest.raises(InputError, match=r"found no box|cannot resolve"):
        mfg.grid_reference(Pareto(0.9))


def test_an_initial_law_with_no_finite_cost_is_refused():
    game = Arrive(lambda m: 0 * m)
    game.sample_initial = lambda n: torch.distributions.Cauchy(0.0, 1.0).sample((n, 1))
    with pytest.raises(InputError, match="rare states"):
        mfg.grid_reference(game, points=33)


def test_a_crowd_that_presses_on_the_edge_of_where_the_game_is_finite_is_refused():
    class Rooted(Arrive):
        def terminal_cost(self, z, population):
            return super().terminal_cost(z, population) + 0 * z[:, 0].sqrt()

    with pytest.raises(InputError, match="press on an edge"):
        mfg.grid_reference(Rooted(lambda m: 0 * m - 2, start=1.0, spread=0.0), points=33)


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{}, WALLS], ids=["grid", "chain"])
def test_a_run_is_scored_against_the_equilibrium_that_it_found(options, tmp_path):
    """The neighbour leads the run to the lower equilibrium, where the grid alone would find the upper."""
    first = mfg.solve(Arrive(guess=-1.0, **options), max_steps=300, log_dir=tmp_path, model={"report": False})
    model = {"grid_reference": True, "report": False}
    solution = mfg.solve(Arrive(**options), start=first, max_steps=300, log_dir=tmp_path, model=model)
    assert float(solution.mean(1.0)) == pytest.approx(LOWER, abs=0.05)
    assert solution.metrics["control_error"] < 0.1 and solution.metrics["re1"] < 0.1


class Map(Run):
    """A crowd that is one number, and a sweep that adds `flow` of it."""

    def __init__(self, flow, x):
        self.flow, self.faced = flow, torch.tensor([[x]], dtype=torch.float64)

    def swept(self, faced, tolerance):
        run = copy.copy(self)
        run.faced, run.made = faced, faced + self.flow(faced)
        return run

    def gauge(self):
        return lambda change: change

    def push(self):
        return torch.ones_like(self.faced)

    def value_distance(self, other):
        return float((self.faced - other.faced).abs())

    def restarted(self, starts):
        raise NotImplementedError


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(-3, 0), st.floats(0.1, 0.5), st.floats(0.02, 0.98), st.booleans())
def test_the_search_ends_on_the_stable_point_next_to_its_start(log_rate, period, place, above):
    """The flow is 0 at each multiple of `period`, and the odd ones attract."""
    start = period * (place + above)
    run = Map(lambda x: 10**log_rate * period / math.pi * torch.sin(math.pi * x / period), start)
    run = settle_stably(settle(run, 1e-3, 80, guessed=True), run.faced, 1e-6, 200)
    assert run.feedback.stable and abs(float(run.faced) - period) <= 2 * run.distance + 1e-12 <= 3e-6


@pytest.mark.parametrize(("game", "cost"), [(mfg.Aiyagari, 282.4), (mfg.RingRoad, -0.7412)])
def test_a_coarse_chain_answers_within_its_error(game, cost):
    grid = mfg.grid_reference(game(), points=33)
    assert abs(grid.cost - cost) < grid.error < 0.02 * abs(cost)
