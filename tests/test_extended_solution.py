"""What a solution offers for games with domains, jumps, densities, a discount or no horizon."""

import math

import numpy as np
import pytest
import torch
from bare import started
from roaming import BOX, SMALL, Everything, roam
from torch.func import jacfwd, jacrev, vmap
from toys import TINY, shake

import lightning_mfg as mfg
from lightning_mfg.method.equilibrium import equilibrium_of
from lightning_mfg.method.iteration import train

GAMES = {
    "finite": Everything,
    "steady": mfg.Aiyagari,
    "ergodic": lambda: roam(domain=mfg.Circle(1.0), horizon=math.inf),
    "exit": lambda: roam(domain=mfg.Interval(0.0, 1.0, "absorb"), horizon=math.inf),
    "plain": lambda: roam(2),
}
EACH = pytest.mark.parametrize("kind", GAMES)


def solution_of(game, steps=2, **given):
    train(method := started(game, dtype=torch.float64, **TINY | SMALL | {"max_steps": steps} | given))
    shake(method.networks, 0.02)
    return mfg.Solution(equilibrium_of(method.networks, method.buffer))


@pytest.fixture(scope="module")
def solutions():
    return {kind: solution_of(make()) for kind, make in GAMES.items()}


def differences(function, z, column, step=1e-6):
    shift = step * torch.eye(z.shape[1], dtype=z.dtype)[column]
    return (function(z + shift) - function(z - shift)) / (2 * step)


def assert_slopes(function, z):
    """In the first component: by autograd, and by both modes of `torch.func`."""
    expected, x = differences(function, z, 0).reshape(len(z), -1)[:, 0], z.clone().requires_grad_()
    (slope,) = torch.autograd.grad(function(x).reshape(len(z), -1)[:, 0].sum(), x)
    rows = [vmap(mode(lambda x: function(x[None]).flatten()[0]))(z) for mode in (jacrev, jacfwd)]
    for found in (slope, *rows):
        assert found[:, 0].tolist() == pytest.approx(expected.tolist(), rel=1e-4, abs=1e-6)


@EACH
def test_shapes_and_forms_of_input(kind, solutions):
    solution = solutions[kind]
    z, game = solution.population(0.3)[:5], solution.game
    for name, shape in (("value", (5,)), ("control", (5, game.control_dim)), ("density", (5,))):
        found = getattr(solution, name)(0.3, z)
        assert found.shape == shape and found.isfinite().all() and not found.requires_grad
        assert torch.allclose(getattr(solution, name)(np.full(5, 0.3), z.tolist()), found)
    assert solution.mean(0.3).shape == (game.state_dim,) and solution.mass(0.3).shape == ()
    assert solution.mean([0, 1]).shape == (2, game.state_dim) and solution.mass([0, 1]).shape == (2,)
    assert torch.equal(solution.density(0.3, z, 0), solution.density(0.3, z[:, 0], [0]))


@EACH
@pytest.mark.parametrize("name", ["value", "control", "density"])
def test_derivatives_are_those_of_the_values(name, kind, solutions):
    function, z = getattr(solutions[kind], name), solutions[kind].population(0.3)[:6]
    z[:, 0] = torch.linspace(0.2137, 0.7137, 6)
    assert_slopes(lambda x: function(0.3, x), z)
    assert_slopes(lambda t: function(t, z[:1].expand(len(t), -1)), torch.tensor([[0.3], [0.6]]).double())


def test_the_control_obeys_a_constraining_wall_and_has_its_slope():
    wall = mfg.Interval(0.0, math.inf, "constrain")
    game = roam(domain=wall, diffusion=lambda *_: 0.0, drift=lambda t, z, u, p: u - 3 * z - 50)
    solution = solution_of(game)
    solution._equilibrium.networks.scales.control_centre.zero_()
    assert float(solution.control(0.5, [0.0])) == pytest.approx(50)
    near = torch.tensor([[1e-5], [1e-4]]).double()
    assert (differences(lambda x: solution.control(0.5, x), near, 0) < -10).all()
    assert_slopes(lambda x: solution.control(0.5, x), near)


def test_with_no_horizon_any_time_will_do(solutions):
    solution, z = solutions["steady"], torch.tensor([[0.5, 1.0]])
    for t in (-3.0, 1e9, math.inf):
        assert torch.equal(solution.value(t, z), solution.value(0, z))
        assert torch.equal(solution.population(t), solution.population(0))


def test_a_state_outside_the_domain_is_refused_and_has_no_density(solutions):
    solution = solutions["finite"]
    for z, message in (([-0.1, 1, 0], "-0.1 in component 0"), ([0.5, 1, 0.5], "0.5 in component 2")):
        with pytest.raises(mfg.InputError, match=message):
            solution.control(0.3, z)
        assert solution.density(0.3, z) == 0
    assert solution.value(0.3, [0.5, -1.5, 1]) == pytest.approx(solution.value(0.3, [0.5, 0.5, 1]))


@pytest.mark.parametrize(
    ("kind", "low", "high"), [("finite", 0, 1), ("steady", 0, 5), ("ergodic", 0, 1), ("plain", -3, 4)]
)
def test_a_density_integrates_to_one_and_has_the_crowds_mean(kind, low, high, solutions):
    solution, x = solutions[kind], torch.linspace(low, high, 2001).double()
    density = solution.density(0.5, x, components=0)
    assert float(torch.trapezoid(density, x)) == pytest.approx(1, abs=0.02)
    assert float(torch.trapezoid(density * x, x)) == pytest.approx(float(solution.mean(0.5)[0]), abs=0.05)


def test_mass_falls_only_where_agents_leave(solutions):
    mass = solutions["finite"].mass([0, 0.5, 1]).tolist()
    assert mass[0] == pytest.approx(1) and mass[0] > mass[1] > mass[2] > 0
    assert solutions["plain"].mass(1.0) == solutions["steady"].mass(0) == 1
    assert solutions["finite"].density(0.5, [0, 1], components=2).sum() == pytest.approx(1)


@pytest.mark.parametrize("kind", ["finite", "steady", "ergodic", "exit"])
def test_paths_stay_in_the_domain_and_those_who_left_stay_on_the_wall(kind, solutions):
    paths, space = solutions[kind].simulate(64), solutions[kind]._equilibrium.game.space
    assert paths.z.shape[:2] == paths.present.shape == (len(paths.t), 64) and len(paths.u) == len(paths.t) - 1
    assert torch.equal(space.nearest(paths.z), paths.z) and paths.cost.isfinite().all()
    gone = ~paths.present
    assert gone.any() == (kind in ("finite", "exit")) and (gone[1:] >= gone[:-1]).all()
    if gone.any():
        assert (space.absorbing.distances(paths.z[gone]).amin(1) == 0).all() and not paths.u[gone[:-1]].any()


def test_a_discount_alone_keeps_the_usual_solver_and_counts_money_of_its_own_time():
    costs = {
        "running_cost": lambda t, z, u, p: 1 + u.square().sum(1),
        "terminal_cost": lambda z, p: 3 + 0 * z[:, 0],
    }
    train(method := started(roam(discount=2.0, **costs), max_steps=60, time_steps=50, width=16))
    solution = mfg.Solution(equilibrium_of(method.networks, method.buffer))
    t = torch.tensor([0.0, 0.5, 1.0])
    exact = 0.5 + 2.5 * (-2 * (1 - t)).exp()
    assert method.settings.buffer == "relay"
    assert solution.value(t, torch.full((3, 1), 0.5)).tolist() == pytest.approx(exact.tolist(), rel=0.02)
    assert float(solution.simulate(16).cost.mean()) == pytest.approx(float(exact[0]), rel=0.02)


@pytest.mark.quick_cases("finite")
@pytest.mark.parametrize("kind", ["finite", "steady"])
def test_a_solution_has_an_exploitability(kind, solutions):
    found = solutions[kind].exploitability(max_steps=2)
    assert 0 <= found.value < math.inf and 0 < found.stderr < math.inf


@pytest.mark.quick_cases("inf-2.0-0.25")
@pytest.mark.parametrize(
    ("horizon", "discount", "exact"), [(1.0, 0.0, 0.5), (math.inf, 2.0, 0.25), (math.inf, 0.0, 0.5)]
)
def test_exploitability_of_a_control_that_only_wastes_effort(horizon, discount, exact):
    game = roam(
        domain=BOX, horizon=horizon, discount=discount, running_cost=lambda t, z, u, p: u[:, 0] ** 2 / 2
    )
    found = mfg.exploitability(game, lambda t, z: torch.ones_like(z), max_steps=3)
    assert found.value == pytest.approx(exact, rel=0.15)


def test_few_agents_pay_for_the_noise_of_each_others_mean(solutions):
    """Agents who stand still pay var × (1 + 1 / (N − 1)), and in the mean field var."""
    idle = {"drift": lambda t, z, u, p: 1e-6 * u, "diffusion": lambda *_: 0.0}
    found = mfg.finite_game(solution_of(roam(domain=BOX, **idle)), agents=(2, 5))
    assert [found.gaps[n].value for n in (2, 5)] == pytest.approx([0.03, 0.03 / 4], rel=0.1)


@pytest.mark.thorough
def test_the_finite_game_has_all_that_a_population_offers(solutions, monkeypatch):
    monkeypatch.setattr("lightning_mfg.evaluation.finite_game._POOL_SIZE", 64)
    monkeypatch.setattr("lightning_mfg.evaluation.finite_game._POOLS", 2)
    for kind, count_self in (("finite", False), ("finite", True), ("steady", False)):
        n = 3 if kind == "finite" else 24  # A few households may all own nothing.
        found = mfg.finite_game(solutions[kind], agents=[n], count_self=count_self)
        assert math.isfinite(found.costs[n].value) and found.gaps[n].value != 0
    with pytest.raises(mfg.InputError, match="both exits and no horizon"):
        mfg.finite_game(solutions["exit"])
