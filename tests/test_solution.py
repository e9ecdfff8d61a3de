"""The forms of `t` and `z` that a solution takes, and what it gives back."""

import copy
import io
import math

import numpy as np
import pytest
import torch
from toys import Walk, iterate, shake, tiny

import lightning_mfg as mfg
from lightning_mfg import solution as solution_module
from lightning_mfg.method.equilibrium import Equilibrium
from lightning_mfg.method.settings import RECIPES


def solved(game, recipe="fast", **given):
    method = tiny(game, recipe, **given)
    shake(method.networks)
    iterate(method, range(3))
    return mfg.Solution(Equilibrium(method.networks, method.buffer))


@pytest.fixture(scope="module", params=RECIPES)
def solution(request):
    """Three states, one control, a horizon of 2, and a terminal cost that samples the crowd."""
    game = Walk(
        3,
        control_dim=1,
        horizon=2.0,
        initial_guess=lambda t: torch.randn(len(t), 3),
        drift=lambda t, z, u, population: u - z,
        terminal_cost=lambda z, population: population.pairwise(lambda x, y: (x - y).square().sum(-1), z),
    )
    return solved(game, request.param)


def test_every_form_of_t_and_z_gives_the_same_answer(solution):
    z = torch.tensor([[1.0, 0, 2], [3, -1, 0]])
    times = [1, np.float32(1), torch.tensor(1.0), [1.0], [1, 1], np.ones(2), torch.ones(2, 1).double()]
    states = [
        z.double(),
        z.long(),
        z.numpy(),
        z.tolist(),
        z.numpy()[::-1].copy()[::-1],
    ]
    for call, shape in ((solution.value, (2,)), (solution.control, (2, 1))):
        expected = call(1.0, z)
        assert expected.shape == shape
        for found in [call(t, z) for t in times] + [call(1.0, form) for form in states]:
            assert torch.equal(found, expected) and not found.requires_grad


def test_each_row_has_its_own_time_and_chunks_change_nothing(solution, monkeypatch):
    t, z = torch.tensor([0, 0.123, 1.7, 2, 0.5]), torch.randn(5, 3)
    singly = torch.cat([solution.value(float(time), state) for time, state in zip(t, z, strict=True)])
    torch.testing.assert_close(solution.value(t, z), singly)
    monkeypatch.setattr(solution_module, "rows_at_once", lambda dim: 2)
    torch.testing.assert_close(solution.value(t, z), singly)


def test_flat_array_is_many_states_in_one_dimension():
    solution, z = solved(Walk()), np.linspace(-1, 1, 5)
    assert torch.equal(solution.control(0, z), solution.control(0, z[:, None]))
    assert solution.value(0, 0.5).shape == (1,)


def test_no_states_give_no_rows(solution):
    assert solution.value(0, np.zeros((0, 3))).shape == (0,)
    assert solution.control(0, np.zeros((0, 3))).shape == (0, 1)


def test_mean_has_one_row_for_each_time(solution):
    assert solution.mean(0.3).shape == (3,) and solution.mean([0.3]).shape == (1, 3)
    torch.testing.assert_close(solution.mean(np.array([0, 0.5])).mean(0), solution.mean(0.25))


def test_population_is_a_copy_of_the_nearest_level(solution):
    first = solution.population(0.5)
    assert first.shape[1] == 3 and len(first.unique(dim=0)) == len(first)
    solution.population(0.5).zero_()
    assert torch.equal(solution.population(0.3), first) and torch.equal(solution.population(0.7), first)
    assert not torch.equal(solution.population(0.8), first)


def test_simulated_paths_follow_the_control(solution, monkeypatch):
    monkeypatch.setattr(solution_module, "rows_at_once", lambda dim: 4)
    paths = solution.simulate(7)
    assert paths.t.tolist() == [0, 0.5, 1, 1.5, 2]
    assert (paths.z.shape, paths.u.shape, paths.cost.shape) == ((5, 7, 3), (4, 7, 1), (7,))
    for t, z, u in zip(paths.t, paths.z, paths.u, strict=False):
        torch.testing.assert_close(u, solution.control(t, z))


def test_simulated_cost_is_the_running_cost_plus_the_terminal_one():
    paths = solved(
        Walk(horizon=2.0, running_cost=lambda t, z, u, population: t[:, 0] + 0 * u[:, 0])
    ).simulate(5)
    torch.testing.assert_close(paths.cost, 2 + paths.z[-1, :, 0] ** 2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s, z: s.value(2.1, z), r"t is 2.1: give times in \[0, 2\]"),
        (lambda s, z: s.control([0, -1], z), "t is -1"),
        (lambda s, z: s.mean(math.nan), "t is nan"),
        (lambda s, z: s.value([0, 1, 2], z), "one time per row"),
        (lambda s, z: s.value(np.zeros((2, 2)), z), r"t has shape \(2, 2\)"),
        (lambda s, z: s.value("noon", z), "t is a str"),
        (lambda s, z: s.value(0, z.T), r"z has shape \(3, 2\): give states of shape \(n, 3\)"),
        (lambda s, z: s.control(0, z[None]), "z has shape"),
        (lambda s, z: s.control(0, [[1, 2, 3], [4]]), "z is a list"),
        (lambda s, z: s.population([0, 1]), "one number"),
        (lambda s, z: s.simulate(0), "n is 0"),
    ],
)
def test_bad_argument_is_named(solution, call, words):
    with pytest.raises(mfg.InputError, match=words):
        call(solution, torch.zeros(2, 3))


@pytest.fixture(scope="module", params=[("fast", 2), ("fast", 12), ("paper", 2)], ids=str)
def precise(request):
    """In double precision, with bounds that bind and a terminal cost that samples the crowd."""
    recipe, dim = request.param
    torch.manual_seed(0)
    game = Walk(
        dim,
        horizon=0.3,
        bounds=([-math.inf] * (dim - 1) + [5.0], math.inf),
        terminal_cost=lambda z, population: population.pairwise(lambda x, y: (x - y).cosh().sum(-1), z),
    )
    return solved(game, recipe, dtype=torch.float64)


def by_differences(function, x):
    steps = 1e-6 * torch.eye(x.numel(), dtype=x.dtype).view(-1, *x.shape)
    slopes = torch.stack([function(x + step) - function(x - step) for step in steps], -1) / 2e-6
    return slopes.view(*slopes.shape[:-1], *x.shape)


JACOBIANS = {
    "autograd": torch.autograd.functional.jacobian,
    "autograd, vectorised": lambda f, x: torch.autograd.functional.jacobian(f, x, vectorize=True),
    "jacrev": lambda f, x: torch.func.jacrev(f)(x),
    "jacfwd": lambda f, x: torch.func.jacfwd(f)(x),
}


@pytest.mark.parametrize("way", JACOBIANS)
def test_derivatives_in_t_and_z_are_those_of_the_values(precise, way):
    t, z = torch.tensor([0.02, 0.13, 0.29]).double(), 1 + torch.randn(3, precise.game.state_dim).double()
    for function, x in [
        (lambda z: precise.value(t, z), z),
        (lambda t: precise.value(t, z), t),
        (lambda z: precise.control(0.1, z), z),
        (lambda t: precise.control(t, z), t[0]),
        (precise.mean, t),
    ]:
        found, expected = JACOBIANS[way](function, x), by_differences(function, x)
        assert expected.abs().max() > 1e-4 and not found.requires_grad
        torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-6)


def test_a_control_at_its_bound_has_no_slope_whichever_way_it_is_pushed():
    solution, z = solved(Walk(bounds=(-1e-4, 1e-4))), torch.linspace(-30, 30, 9)[:, None].requires_grad_()
    u = solution.control(0.5, z)
    bound = u.abs() == 1e-4
    assert bound.any()
    for sign in (1, -1):
        assert not torch.autograd.grad(sign * u.sum(), z)[0][bound].any()


def test_grad_under_vmap_gives_each_row_its_slopes_and_checks_its_time(precise):
    t, z = torch.tensor([0.02, 0.13, 0.29]).double(), 1 + torch.randn(3, precise.game.state_dim).double()
    slopes = torch.func.vmap(torch.func.grad(lambda t, z: precise.value(t, z)[0], argnums=(0, 1)))
    in_t, in_z = slopes(t, z)
    torch.testing.assert_close(
        in_t, by_differences(lambda t: precise.value(t, z).sum(), t), rtol=1e-5, atol=1e-5
    )
    torch.testing.assert_close(
        in_z, by_differences(lambda z: precise.value(t, z).sum(), z), rtol=1e-5, atol=1e-5
    )
    torch.testing.assert_close(torch.func.vmap(precise.control)(t, z)[:, 0], precise.control(t, z))
    with pytest.raises(mfg.InputError, match=r"t is 1\.02"):
        slopes(t + 1, z)


def test_the_slope_in_t_is_kept_at_a_horizon_that_rounds_up():
    solution, z = solved(Walk(horizon=0.3)), torch.ones(1, 1)
    slope = torch.func.grad(lambda t: solution.value(t, z)[0])
    assert float(torch.tensor(0.3)) > 0.3
    assert slope(torch.tensor(0.3)).item() == pytest.approx(slope(torch.tensor(0.29999)).item(), rel=0.02)


def test_second_derivatives_are_right_also_in_a_large_batch():
    solution, z = solved(Walk(2)), torch.tensor([0.5, 1.5])

    def value(z):
        return solution.value(0.5, z)[0]

    slope = torch.func.grad(value)
    expected = torch.stack([slope(z + step) - slope(z - step) for step in 0.01 * torch.eye(2)]) / 0.02
    for found in (torch.func.hessian(value)(z), torch.autograd.functional.hessian(value, z)):
        torch.testing.assert_close(found, expected, rtol=1e-2, atol=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_result_with_a_gradient_is_read_copied_and_saved_like_a_plain_one(solution):
    z = torch.randn(4, 3)
    for call in (solution.value, solution.control):
        plain, result = call(1.0, z), call(1.0, z.clone().requires_grad_())
        assert result.requires_grad and type(result.detach()) is type(plain) is torch.Tensor
        np.testing.assert_array_equal(result.numpy(), plain)
        np.testing.assert_array_equal(np.asarray(torch.cat([2 * result, plain]).cpu())[:4], 2 * plain)
        assert float(result.max(0).values) == float(plain.max())
        torch.save({"result": result}, file := io.BytesIO())
        assert torch.equal(torch.load(io.BytesIO(file.getvalue()), weights_only=True)["result"], plain)
        assert torch.equal(copy.deepcopy(result), plain)
        result += 1
        assert torch.equal(result, plain + 1)
        with torch.no_grad():
            assert not call(1.0, z.clone().requires_grad_()).requires_grad


def test_a_result_serves_as_a_target_in_many_backward_passes_and_leaves_the_weights_alone(solution):
    z, weight = torch.randn(4, 3).requires_grad_(), torch.zeros((), requires_grad=True)
    networks = solution._equilibrium.networks
    networks.zero_grad()
    target = solution.value(1.0, z)
    for _ in range(2):
        (weight - target).sum().backward()
    torch.testing.assert_close(z.grad, -2 * torch.func.grad(lambda z: solution.value(1.0, z).sum())(z))
    assert weight.grad == 8 and all(x.grad is None for x in networks.parameters())
