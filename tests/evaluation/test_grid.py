import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sketch import Sketch

from lightning_mfg.evaluation.grid import grid_reference
from lightning_mfg.evaluation.grid.crowd import GridCrowd, KernelTables
from lightning_mfg.evaluation.grid.spline import Grid
from lightning_mfg.games import LQ2, Barrier, OptimalExecution, TargetTracking
from lightning_mfg.problem.errors import InputError


def square(x):
    return x.square().sum(-1)


def near_one(n):
    return 1 + 0.3 * torch.randn(n, 1)


def free(t, z, u, p):
    return 0 * t[:, 0]


def relative(got, exact):
    return float((got - exact).abs().max() / exact.abs().max())


@pytest.fixture(scope="module")
def execution():
    return grid_reference(OptimalExecution(), points=41)


def test_grid_matches_the_odes_of_lq2_in_two_dimensions():
    game = LQ2(dim=2)
    grid, exact, z = grid_reference(game, points=21), game.reference(), game.sample_initial(500)
    assert grid.cost == pytest.approx(1.062092, rel=1e-3)
    for t in (0, 0.37, 0.99):
        assert relative(grid.value(t, z), exact.value(t, z)) < 1e-3
        assert relative(grid.control(t, z), exact.control(t, z)) < 2e-3
        assert (grid.mean(t) - exact.mean(t)).abs().max() < 1e-3


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("game", "points", "cost", "slack", "means"),
    [
        (TargetTracking, 21, 2.182, 0.002, [[-0.095, 0.004], [0.951, 0.024]]),
        (Barrier, None, 2.443, 0.001, [[0.415, -0.426], [0.852, -0.264]]),
    ],
)
def test_grid_matches_an_independent_solution_of_the_nonlinear_games(game, cost, slack, means, points):
    grid = grid_reference(game(), points=points)
    assert grid.cost == pytest.approx(cost, abs=slack)
    assert (grid.mean([0.5, 1.0]) - torch.tensor(means)).abs().max() < 0.01


def test_grid_follows_the_mean_control_and_knows_its_error(execution):
    game = OptimalExecution()
    z = game.sample_initial(1000)
    error = (execution.value(0, z) - game.reference().value(0, z)).abs().mean()
    assert error < 1e-3 * execution.cost
    assert error / 10 < execution.error < 1e-3 * execution.cost


def test_grid_is_called_like_a_solution(execution):
    t, z = torch.tensor([0.0, 0.4, 1.0]), torch.tensor([[1.0], [0.5], [0.1]])
    for method in (execution.value, execution.control):
        alone = torch.cat([method(float(time), state.numpy()) for time, state in zip(t, z, strict=True)])
        torch.testing.assert_close(method(t, z), alone.float())
    assert (execution.mean(0.5).shape, execution.mean(np.array([0, 1.0])).shape) == ((1,), (2, 1))
    with pytest.raises(InputError, match="horizon"):
        execution.value(2, z)


def test_grid_repeats_itself_and_leaves_the_random_state(execution):
    before = torch.get_rng_state()
    assert grid_reference(OptimalExecution(), points=41).cost == execution.cost
    assert torch.equal(before, torch.get_rng_state())


# Each is a game, then its exact cost and final mean, where those are known.
EXACT = {
    "control in the noise": (
        Sketch(
            sample_initial=near_one,
            drift=lambda t, z, u, p: u / 2,
            diffusion=lambda t, z, u, p: u / 2,
            running_cost=free,
            terminal_cost=lambda z, p: torch.exp(-z[:, 0]),
        ),
        math.exp(-1.5 + 0.3**2 / 2),
        2,
    ),
    "a bound that binds, and no noise": (
        Sketch(
            bounds=(-1, 1),
            sample_initial=lambda n: 2 + torch.rand(n, 1),
            diffusion=lambda *_: 0,
            running_cost=free,
        ),
        7 / 6,
        1.5,
    ),
    "positive states, and a cost that is singular at the bound": (
        Sketch(
            bounds=(0, math.inf),
            sample_initial=lambda n: 1 + torch.rand(n, 1),
            drift=lambda t, z, u, p: -u * z,
            diffusion=lambda t, z, u, p: 0.2 * z,
            running_cost=lambda t, z, u, p: -(u * z).log()[:, 0],
            terminal_cost=lambda z, p: -z.log()[:, 0],
        ),
        2 - 2 * math.log(2) + 0.03,
        0.75,
    ),
    "one start, far from its goal, in large units": (
        Sketch(
            horizon=250,
            sample_initial=lambda n: torch.full((n, 1), 1e4),
            diffusion=lambda *_: 0,
            running_cost=lambda t, z, u, p: 250 * square(u),
            terminal_cost=lambda z, p: square(z - 3e4),
        ),
        2e8,
        2e4,
    ),
    "two controls and three noises, in small units": (
        Sketch(
            1,
            2,
            3,
            sample_initial=lambda n: 1e-3 * near_one(n),
            drift=lambda t, z, u, p: u[:, :1] + 1e-3 * u[:, 1:],
            diffusion=lambda t, z, u, p: 1e-4 * torch.tensor([1.0, 2.0, 2.0]).expand(len(z), 1, 3),
            running_cost=lambda t, z, u, p: square(u * torch.tensor([1e3, 1.0])),
            terminal_cost=lambda z, p: square(1e3 * z) / 2,
        ),
        1.09 / 4 + 0.09 * math.log(2) / 2,
        0.5e-3,
    ),
    "a coupling under which plain iteration diverges": (
        Sketch(
            sample_initial=near_one, terminal_cost=lambda z, p: 10 * z[:, 0] * p.expect(lambda y: y[:, 0])
        ),
        10 / 11 - 50 / 121,
        1 / 11,
    ),
    "the crowd's future, through a kernel that changes with time": (
        Sketch(
            sample_initial=near_one,
            running_cost=lambda t, z, u, p: (
                square(u) / 2 + p.at(1.0).pairwise(lambda x, y: t * (x * y)[..., 0], z)
            ),
            terminal_cost=lambda z, p: 0 * z[:, 0],
        ),
        0.375 - 0.75**2 / 15,
        0.75,
    ),
}


@pytest.mark.quick_cases("control in the noise")
@pytest.mark.parametrize("name", EXACT)
def test_grid_solves_a_game_with(name):
    game, cost, mean = EXACT[name]
    grid = grid_reference(game, points=65)
    assert grid.cost == pytest.approx(cost, rel=1e-3)
    assert grid.mean(game.horizon).item() == pytest.approx(mean, rel=2e-3)


def test_a_kernel_that_changes_in_one_corner_is_not_taken_for_the_one_before():
    grid = box(1, 31)
    weights = torch.full((2, 31), 1 / 31).double()
    crowd = GridCrowd(KernelTables(grid), torch.tensor([0.0, 1.0]).double(), weights, weights[:, :1])
    for edge, count in ((1.95, 1), (1.85, 2), (1.95, 1)):
        share = crowd.pairwise(
            lambda x, y, edge=edge: (0 * x + (y > edge))[..., 0], grid.nodes, weights[:1, :1]
        )
        assert share.tolist() == pytest.approx([count / 31] * 31)


@pytest.mark.parametrize(
    ("game", "points", "message"),
    [
        (LQ2(dim=3), None, "3 state dimensions"),
        (LQ2, None, "an instance"),
        (LQ2(), 3, "points is 3"),
        (LQ2(dim=2), 1000, "at most"),
        (Sketch(running_cost=lambda t, z, u, p: u), None, "running_cost returned shape"),
        pytest.param(
            Sketch(terminal_cost=lambda z, p: square(z) + (9 * z[:, 0]).sin()),
            15,
            "cannot resolve",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_what_the_grid_cannot_do_is_refused(game, points, message):
    with pytest.raises(InputError, match=message):
        grid_reference(game, points=points)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terminal_cost", "message"),
    [
        (lambda z, p: -2 * square(z), "found no box"),
        (lambda z, p: 0.3 * (z * (p.mean - 1).sign()).sum(-1), "did not converge"),
    ],
)
def test_a_game_with_no_equilibrium_is_an_error(terminal_cost, message):
    with pytest.raises(InputError, match=message):
        grid_reference(
            Sketch(sample_initial=lambda n: near_one(n) + 0.1, terminal_cost=terminal_cost), points=33
        )


def box(dim, points):
    return Grid(-torch.ones(dim).double(), 2 * torch.ones(dim).double(), points)


def test_the_spline_error_falls_as_the_fourth_power_of_the_spacing():
    z, errors = torch.rand(500, 2).double(), []
    for grid in (box(2, 21), box(2, 41)):
        values = grid.nodes.prod(1, keepdim=True).sin()
        errors.append((grid.interpolate(values, z)[:, 0] - z.prod(1).sin()).abs().max())
    assert 12 < errors[0] / errors[1] < 24


@given(st.integers(1, 2), st.integers(7, 30), st.integers(0, 99))
def test_putting_mass_on_the_grid_adds_no_diffusion(dim, points, seed):
    torch.manual_seed(seed)
    grid, z, masses = box(dim, points), 3 * torch.rand(5, dim).double() - 1, torch.rand(5).double()
    weights = grid.deposit(z, masses)
    for power in range(3):
        torch.testing.assert_close(weights @ grid.nodes**power, masses @ z**power)
