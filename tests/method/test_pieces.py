"""Work in pieces, and marks that are looked up, give what the plain calculation gives."""

import copy
import math

import pytest
import torch
from bare import started
from hypothesis import given
from hypothesis import strategies as st
from sized_games import Ring, Sized
from toys import shake

import lightning_mfg as mfg
from lightning_mfg.evaluation.extended import probes
from lightning_mfg.evaluation.extended.refit import Refit
from lightning_mfg.method.crowd import weighted
from lightning_mfg.method.crowd.weighted import Table, WeightedCrowd, tally
from lightning_mfg.method.equilibrium import equilibrium_of
from lightning_mfg.method.networks import chart, embedded, pieces
from lightning_mfg.method.networks.pieces import in_pieces
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.problem.space import Space

SMALL = {"time_steps": 4, "group_size": 16, "num_particles": 320, "batch_size": 32, "width": 8}


def shaken(game):
    method = started(game, dtype=torch.float64, max_steps=2, **SMALL)
    with torch.no_grad():
        shake(method.networks)
    return method


def losses_and_gradients(method):
    torch.manual_seed(1)
    losses, _ = method.objective.losses(method.batch_at(method.buffer.draw()), ("value", "control"), 0.0)
    total, weights = losses["value"] + losses["control"], list(method.networks.parameters())
    return total, *torch.autograd.grad(total, weights, materialize_grads=True)


@given(st.integers(0, 40), st.integers(1, 21), st.integers(1, 9))
def test_pieces_follow_the_width_of_a_row(rows, power, least):
    x, shared, lengths = torch.randn(rows, 3), torch.randn(1, 3), []

    def function(x, shared):
        lengths.append(len(x))
        return x * shared

    assert torch.equal(in_pieces(function, 2**power, x, shared, least=least), x * shared)
    assert sum(lengths) == rows and max(lengths) == min(rows, max(least, 2**20 // 2**power))


@pytest.mark.parametrize(
    "game",
    [Sized(2, jumps=3, walls=True), Sized(2, jumps=3, common=1, values=3), Sized(9, walls=True)],
    ids=["jumps", "common noise", "slopes"],
)
def test_small_pieces_give_the_same_losses_and_gradients(game, monkeypatch):
    method = shaken(game)
    whole = losses_and_gradients(method)
    for module in (pieces, embedded):
        monkeypatch.setattr(module, "piece_numbers", lambda on_cpu: 200)
    monkeypatch.setattr(embedded, "SHORTEST_PIECE", 7)
    torch.testing.assert_close(losses_and_gradients(method), whole)


@pytest.mark.parametrize(
    "game", [Ring(40), Sized(3, values=40, walls=True, horizon=math.inf)], ids=["ring", "kinds"]
)
def test_marks_by_index_give_the_networks_of_marks_in_full(game, monkeypatch):
    method = shaken(game)
    monkeypatch.setattr(chart, "_MOST_DENSE_MARKS", 100)
    dense = copy.copy(method)
    dense.networks = Networks(game, method.settings).double()
    dense.networks.load_state_dict(method.networks.state_dict())
    dense.objective = type(method.objective)(dense.networks, method.buffer)
    assert method.networks.chart.indexed and not dense.networks.chart.indexed
    torch.testing.assert_close(losses_and_gradients(method), losses_and_gradients(dense))

    @torch.no_grad()
    def refitted(method):
        torch.manual_seed(2)
        solved = equilibrium_of(method.networks, method.buffer)
        found = probes.Probes(solved, method.networks.units(), 32)
        return Refit(found)(0.01 * found.direction).control(found.t, found.z)

    torch.testing.assert_close(refitted(method), refitted(dense))


def crowd_in(*parts):
    space = Space(parts, len(parts), torch.device("cpu"), torch.float64)
    z = space.nearest(4 * torch.rand(2, 60, len(parts), dtype=torch.float64) - 0.5)
    weights = torch.rand(2, 60, dtype=torch.float64).softmax(1)
    tallies = torch.stack([tally(space, x, w, x) for x, w in zip(z, weights, strict=True)])
    return WeightedCrowd(space, 1.0, Table(z, weights, tallies), 60)


@pytest.mark.parametrize("components", [(0,), (2,), (0, 2)])
def test_the_density_in_discrete_components_is_the_share_of_those_values(components):
    crowd = crowd_in(mfg.Discrete(3), None, mfg.Discrete(4))
    z, t = torch.randint(-1, 5, (50, 3)).double(), torch.rand(50, 1).double()
    alike = (z[:, None, None, components] == crowd.table.z[..., components]).all(3)
    before, after = (alike * crowd.table.weights).sum(2).T
    torch.testing.assert_close(crowd.density(z, t, components), before.lerp(after, t[:, 0]))


def test_partners_in_parts_give_the_same_average(monkeypatch):
    crowd, z, t = crowd_in(None, mfg.Discrete(3)), torch.randn(9, 2).double(), torch.rand(9, 1).double()
    whole = crowd.pairwise(lambda x, y: (x - y).cos(), z, t)
    monkeypatch.setattr(weighted, "_PAIR_BLOCK", 7 * z.numel())
    torch.testing.assert_close(crowd.pairwise(lambda x, y: (x - y).cos(), z, t), whole)


@torch.no_grad()
def test_a_sample_of_many_kinds_of_jump_gives_the_slope_of_all(monkeypatch):
    method = shaken(Sized(1, jumps=100, steered=True))

    def slopes():
        torch.manual_seed(2)
        found = probes.Probes(equilibrium_of(method.networks, method.buffer), method.networks.units(), 400)
        jumped = [0, *range(3, len(found.points))]
        excess = 5 + (found.points[..., 0] - found.z[:, 0]).exp()
        return len(found.points), (found.factors * excess)[jumped].sum(0)

    points, sampled = slopes()
    monkeypatch.setattr(probes, "MOST_KINDS", 100)
    all_points, exact = slopes()
    assert (points, all_points) == (19, 103)
    assert float(sampled.sum()) == pytest.approx(float(exact.sum()), rel=0.03)
