"""What a game sees of the crowd."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from toys import Walk, crowd_of, iterate, move_once, tiny

from lightning_mfg import InputError, Population
from lightning_mfg.method.crowd import statistics as crowd_module
from lightning_mfg.method.settings import RECIPES


def kernel(x, y):
    return torch.exp(-(x - y).square().sum(-1))


@pytest.fixture
def table():
    """Five grid times over a horizon of 2, each with six particles in three dimensions."""
    return 0.5 * torch.randn(5, 6, 3)


def seen(table, times, rows=None):
    return Population(crowd_of(table, 2.0), torch.tensor(times)[:, None], rows or len(times))


def test_each_row_sees_the_crowd_at_its_own_time(table):
    population, own, z = seen(table, [1.5, 0.0, 2.0, 1.5]), table[[3, 0, 4, 3]], torch.randn(4, 3)
    torch.testing.assert_close(population.mean, own.mean(1))
    torch.testing.assert_close(population.control_mean, -own.mean(1))
    torch.testing.assert_close(population.expect(torch.sin), own.sin().mean(1))
    torch.testing.assert_close(population.expect(lambda y: y[:, 0] > 0), (own[..., 0] > 0).float().mean(1))
    torch.testing.assert_close(population.pairwise(kernel, z), kernel(z[:, None], own).mean(1))
    torch.testing.assert_close(population.pairwise(lambda x, y: y - x, z), own.mean(1) - z)


@given(st.floats(0, 2, width=32))
def test_crowd_is_interpolated_between_grid_times(t):
    population = seen(torch.linspace(0, 2, 5)[:, None, None].expand(5, 50, 1), [t, 0.0])
    assert population.mean[0] == pytest.approx(t, abs=1e-6)
    assert population.expect(lambda y: y)[0] == pytest.approx(t, abs=1e-6)
    assert population.pairwise(lambda x, y: y, torch.zeros(2, 1))[0] == pytest.approx(t, abs=0.5 / 99)


@pytest.mark.parametrize("t", [0.0, 0.7, 2.0])
def test_one_time_for_all_rows_is_that_time_in_each(table, t):
    shared, each, z = seen(table, [t], 4), seen(table, [t] * 4), torch.randn(4, 3)
    for ask in (lambda p: p.mean, lambda p: p.expect(torch.cos), lambda p: p.pairwise(kernel, z)):
        torch.testing.assert_close(ask(shared), ask(each))


def test_at_gives_the_crowd_at_other_times(table):
    population, means = seen(table, [0.5, 1.0]), table.mean(1)
    torch.testing.assert_close(population.at(2).mean, means[[4, 4]])
    torch.testing.assert_close(population.at(torch.tensor([[0.0], [1.5]])).mean, means[[0, 3]])
    torch.testing.assert_close(population.at(torch.tensor([-1.0, 9.0])).expect(lambda y: y), means[[0, 4]])
    torch.testing.assert_close(population.mean, means[[1, 2]])


def test_pairwise_is_differentiable_in_the_agents_state(table):
    population = seen(table.double(), [0.5, 1.2])
    z = torch.randn(2, 3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda z: population.pairwise(kernel, z), z)


def test_pairwise_in_blocks_is_the_same(table, monkeypatch):
    population, z = seen(table, [0.1, 1.2]), torch.randn(2, 3)
    whole = population.pairwise(kernel, z)
    monkeypatch.setattr(crowd_module, "_PAIR_BLOCK", 24)
    torch.testing.assert_close(population.pairwise(kernel, z), whole)


@pytest.mark.parametrize("layout", ["relay", "scattered"])
def test_expect_and_pairwise_are_unbiased_for_the_shard(layout):
    game = Walk(initial_guess=lambda t: 3 * t + torch.randn(len(t), 1))
    buffer = tiny(game, buffer=layout, num_particles=1000, partners=2, group_size=2).buffer
    own = buffer.by_time()[0][2] if layout == "relay" else buffer.z[buffer.time_index == 2]
    z, estimates = torch.ones(1, 1), []
    for _ in range(500):
        population = Population(buffer.crowd(), torch.full((1, 1), 0.5), 1)
        estimates.append(torch.cat([population.expect(torch.square)[0], population.pairwise(kernel, z)]))
    estimates, truth = torch.stack(estimates), torch.stack([own.square().mean(), kernel(z, own).mean()])
    assert ((estimates.mean(0) - truth).abs() < 4 * estimates.std(0) / 500**0.5).all()


@pytest.mark.parametrize("recipe", RECIPES)
def test_no_gradient_flows_into_the_crowd(recipe):
    views = []

    def drift(t, z, u, population):
        later = population.at(t + u[:, :1])
        views.extend([population.mean, population.control_mean, population.expect(torch.sin), later.mean])
        views.append(population.pairwise(kernel, z.detach()))
        return u

    iterate(tiny(Walk(drift=drift), recipe), [0, 1])
    assert views and not any(view.requires_grad for view in views)


@pytest.mark.parametrize("recipe", RECIPES)
def test_values_in_one_residual_share_their_partners_and_see_the_crowd_at_the_end(recipe):
    partners = []

    def terminal_cost(z, population):
        partners.append(population.pairwise(lambda x, y: y[..., 0], z))
        return partners[-1]

    method = tiny(
        Walk(terminal_cost=terminal_cost, initial_guess=lambda t: 40 * t + torch.rand_like(t)), recipe
    )
    batches = []
    for batch in [method.batch_at(method.buffer.draw()) for _ in range(12)]:
        partners.clear()
        for stage in method.stages:
            method.losses(batch, stage)
        batches.append(torch.cat(partners).unique())
    assert all(len(mean) == 1 and 40 <= mean <= 41 for mean in batches)
    assert len(torch.cat(batches).unique()) > 1  # A tiny buffer has few sets of partners, so some recur.


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda p, z: p.expect(lambda y: y.mean()), r"population.expect returned shape \(\)"),
        (lambda p, z: p.expect(lambda y: y.mean(0)), "one result per state"),
        (lambda p, z: p.expect(lambda y: 1.0), "returned a float"),
        (lambda p, z: p.pairwise(lambda x, y: (x - y).sum(), z), "dim=-1"),
        (lambda p, z: p.pairwise(lambda x, y: (x - y).sum(1), z), "one result per pair"),
        (lambda p, z: p.pairwise(lambda x, y: (x - y)[:, 0], z), r"x\[\.\.\., i\]"),
        (lambda p, z: p.pairwise(kernel, z[:1]), r"z of shape \(1, 3\)"),
        (lambda p, z: p.at(torch.zeros(3)), "one time per row"),
    ],
)
def test_wrong_use_is_named(table, ask, words):
    with pytest.raises(InputError, match=words):
        ask(seen(table, [0.5, 1.0]), torch.randn(2, 3))


def test_a_variance_from_expect_and_mean_stays_positive_while_the_crowd_moves():
    game = Walk(sample_initial=lambda n: 10 + 0.5 * torch.randn(n, 1))
    buffer = tiny(game, num_particles=2000, partners=32).buffer
    for _ in range(5):
        move_once(buffer, lambda t, z: 0 * z + 0.3)
    population = Population(buffer.crowd(), torch.tensor([[0.5], [1.0]]), 2)
    variance = population.expect(torch.square) - population.mean**2
    assert variance[:, 0].tolist() == pytest.approx([0.375, 0.5], rel=0.35)
