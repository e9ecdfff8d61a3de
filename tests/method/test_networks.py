"""What the networks promise whatever their weights, and the optimizer that moves them."""

import copy

import pytest
import torch
from coordinate_games import Vehicles, Wells
from published_games import Deadline
from torch import nn
from toys import TINY, Walk, shake, tiny
from wide_games import SkewedWells

from lightning_mfg.method.networks.factors import Factors
from lightning_mfg.method.networks.time_offset import TimeOffset
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.optimizers import make_optimizers, make_schedules
from lightning_mfg.method.ranks import ALONE
from lightning_mfg.method.settings import RECIPES, resolve
from lightning_mfg.method.soap import Soap


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize("horizon", [0.3, 1.0, 250.0])
def test_value_is_the_terminal_cost_at_the_end_and_only_there(recipe, horizon):
    networks, z, g = tiny(Walk(2, horizon=horizon), recipe).networks, torch.randn(9, 2), torch.randn(9)
    shake(networks)
    h = horizon / 100
    last = torch.full((9, 1), 99.0) * h  # T as a run reaches it, with its rounding.
    torch.testing.assert_close(networks.value(torch.full((9, 1), horizon), z, g), g)
    torch.testing.assert_close(networks.value(last + h, z, g), g, atol=1e-4 * horizon, rtol=1e-4)
    assert not torch.isclose(networks.value(last, z, g), g).any()


@pytest.mark.parametrize("recipe", RECIPES)
def test_control_stays_in_its_box_and_reaches_its_sides(recipe):
    networks = tiny(Walk(2, bounds=([-1, 0.5], [2, torch.inf])), recipe).networks
    shake(networks, 1.0)
    u = networks.control(torch.rand(2000, 1), 30 * torch.randn(2000, 2))
    assert (u[:, 0] >= -1).all() and (u[:, 0] <= 2).all() and (u[:, 1] >= 0.5).all()
    assert ((u[:, 0] == -1) | (u[:, 0] == 2)).any()


@pytest.mark.parametrize("bounds", [(0, 1), (2, 3), (-torch.inf, -5)])
def test_fast_control_starts_strictly_inside_its_box(bounds):
    u = tiny(Walk(bounds=bounds)).networks.control(torch.rand(9, 1), torch.randn(9, 1))
    assert ((bounds[0] < u) & (u < bounds[1])).all()


@pytest.mark.parametrize("side", [-1, 1])
def test_fast_control_has_a_way_back_into_its_box_and_none_further_out(side):
    networks = tiny(Walk(bounds=(-1, 1))).networks
    networks.scales.control_centre.fill_(3 * side)
    weights, t, z = networks.used_weights("control"), torch.rand(9, 1), torch.randn(9, 1)
    assert (networks.control(t, z) == side).all()
    outwards = torch.autograd.grad(-side * networks.control(t, z).sum(), weights)
    assert not any(gradient.any() for gradient in outwards)
    optimizer = torch.optim.Adam(weights, 0.02)
    for _ in range(100):
        optimizer.zero_grad()
        networks.control(t, z).square().sum().backward()
        optimizer.step()
    assert networks.control(t, z).abs().max() < 0.9


@pytest.mark.parametrize(("spacing", "scales"), [("even", [1, 4, 7, 10]), ("printed", [1, 11, 21, 31])])
def test_test_functions_are_sines_at_the_stated_scales(spacing, scales):
    networks = Networks(Walk(), resolve("paper", Walk(), test_functions=4, test_spacing=spacing))
    (matrix, bias), x = networks.weights("test"), torch.rand(9, 2)
    expected = torch.sin(torch.tensor(scales) * (x @ matrix.T + bias))
    torch.testing.assert_close(networks.test(x[:, :1], x[:, 1:]), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("recipe", RECIPES)
def test_residuals_and_outputs_stay_in_single_precision_under_autocast(recipe):
    method = tiny(Walk(2), recipe)
    networks, batch = method.networks, method.batch_at(method.buffer.draw())
    shake(networks)
    with torch.autocast("cpu", torch.bfloat16):
        tests, u = networks.test(batch.t, batch.z), networks.control(batch.t, batch.z)
        losses = [loss for stage in method.stages for loss in method.losses(batch, stage).values()]
    assert all(x.dtype == torch.float32 for x in (u, *losses))
    assert torch.equal(tests, networks.test(batch.t, batch.z))
    assert not torch.equal(u, networks.control(batch.t, batch.z))


@pytest.mark.parametrize("network", ["structured", "shaped"])
@pytest.mark.parametrize("game", [Walk(3), Walk(12), Wells(12), SkewedWells(12), Vehicles(6), Deadline()])
def test_new_scales_of_the_outputs_leave_the_outputs_as_they_were(game, network):
    networks = tiny(game, network=network, dtype=torch.float64).networks
    t, z = torch.rand(9, 1).double(), torch.randn(9, game.state_dim).double()
    shake(networks)
    if networks.axes:
        networks.axes.gate.fill_(1)
    outputs = networks.control(t, z), networks.value(t, z, z[:, 0])
    with networks.keeping_outputs():
        networks.scales.value *= 7
        networks.scales.control *= 0.3
        networks.scales.control_centre += torch.randn(game.control_dim)
        if frame := networks.frame:
            networks.scales.state *= 1 + torch.rand(game.state_dim)
            networks.scales.state_centre += 1
            frame.slope *= 3
            frame.control *= 0.2 if frame.layout.mixed else torch.rand(game.control_dim) + 0.1
            if frame.whitening:
                frame.whitening.follow(5 * z, ALONE)
    torch.testing.assert_close((networks.control(t, z), networks.value(t, z, z[:, 0])), outputs)


def test_game_in_other_units_gives_the_same_losses():
    """States times 1e4 and far from zero, controls times 1e-2, costs times 1e8 and time times 250."""
    length, origin, push, cost, time = 1e4, 3e5, 1e-2, 1e8, 250.0
    restated = Walk(
        horizon=time,
        sample_initial=lambda n: origin + length * (1 + 0.5 * torch.randn(n, 1)),
        drift=lambda t, z, u, population: length / time * u / push,
        diffusion=lambda t, z, u, population: 0.5 * length / time**0.5,
        running_cost=lambda t, z, u, population: cost / time * 0.5 * (u[:, 0] / push) ** 2,
        terminal_cost=lambda z, population: cost * ((z[:, 0] - origin) / length) ** 2,
    )
    losses = []
    for game in (Walk(), restated):
        method = tiny(game, dtype=torch.float64)
        shake(method.networks)
        losses.append(method.losses(method.batch_at(method.buffer.draw()), method.stages[0]))
    torch.testing.assert_close(*losses, rtol=1e-6, atol=0)


def descend(optimizer, weights, loss, steps):
    for done in range(1, steps + 1):
        optimizer.zero_grad()
        if isinstance(optimizer, Soap):
            optimizer.wind()
        loss(*weights).backward()
        optimizer.step()
        if isinstance(optimizer, Soap):
            optimizer.maintain(done)


@pytest.mark.parametrize("maximize", [False, True])
def test_soap_without_rotations_is_adam_on_gradients_of_one_length(maximize):
    ours = nn.Parameter(1 + torch.rand(2, 2).double())
    theirs = copy.deepcopy(ours)
    for weight in (ours, theirs):
        weight.register_hook(lambda gradient: gradient / gradient.norm())
    descend(Soap([ours], 0.01, 0, maximize), [ours], lambda w: w.cosh().sum(), 30)
    adam = torch.optim.Adam([theirs], 0.01, (0.9, 0.99), eps=0, maximize=maximize)
    descend(adam, [theirs], lambda w: w.cosh().sum(), 30)
    torch.testing.assert_close(ours, theirs)


def test_soap_goes_on_at_full_speed_after_huge_gradients():
    weight = nn.Parameter(torch.zeros(1))
    optimizer = Soap([weight], 0.01, 0)
    descend(optimizer, [weight], lambda w: 1e4 * w.sum(), 20)
    descend(optimizer, [weight], lambda w: w.sum(), 300)
    before = weight.item()
    descend(optimizer, [weight], lambda w: w.sum(), 10)
    assert before - weight.item() > 0.5 * 10 * 0.01


def test_soap_beats_adam_where_the_narrow_valleys_are_oblique():
    left, right = (torch.linalg.qr(torch.randn(6, 6)).Q * torch.logspace(0, -1.5, 6) for _ in range(2))
    goal, errors = torch.randn(6, 6), []
    for longest_side in (6, 0):
        weight = nn.Parameter(torch.zeros(6, 6))
        optimizer = Soap([weight], 0.03, longest_side)
        descend(optimizer, [weight], lambda w: (left.T @ (w - goal) @ right).square().sum(), 300)
        errors.append((weight - goal).norm())
    assert errors[0] < 0.2 * errors[1]


def test_soap_clips_a_spike():
    ends = []
    for spike in (3.0, 1e9):
        weight = nn.Parameter(torch.zeros(3))
        optimizer = Soap([weight], 0.1, 0)
        for size in [1.0] * 5 + [-spike] + [1.0] * 5:
            weight.grad = torch.full((3,), size)
            optimizer.step()
        ends.append(weight)
    torch.testing.assert_close(*ends)


def test_soap_stands_still_on_zero_gradients_and_then_moves():
    weight = nn.Parameter(torch.ones(3, 4))
    optimizer = Soap([weight], 0.05, 8)
    descend(optimizer, [weight], lambda w: 0 * w.sum(), 25)
    assert (weight == 1).all()
    descend(optimizer, [weight], lambda w: w.square().sum(), 10)
    assert weight.norm() < 0.95 * 12**0.5


def test_soap_goes_on_bit_for_bit_from_its_saved_state():
    def loss(matrix, vector):
        return (matrix @ vector - 1).square().sum()

    first = [nn.Parameter(torch.randn(3, 4)), nn.Parameter(torch.randn(4))]
    optimizer = Soap(first, 0.01, 3)
    descend(optimizer, first, loss, 27)
    second = copy.deepcopy(first)
    resumed = Soap(second, 0.5, 3)
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    descend(optimizer, first, loss, 20)
    descend(resumed, second, loss, 20)
    assert all(map(torch.equal, first, second))


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize("max_steps", [1, 30, 5000])
def test_schedule_stretches_to_the_run_and_stays_positive(recipe, max_steps):
    settings = resolve(recipe, Walk(), **TINY | {"max_steps": max_steps})
    networks = Networks(Walk(), settings)
    schedule = make_schedules(make_optimizers(networks, settings), networks, settings)[0]
    factors = list(map(schedule.lr_lambdas[0], range(max_steps + 1)))
    assert min(factors) > 0 and 0.9 < max(factors) <= 1 and factors[-1] <= 0.0101


def test_factors_settle_on_the_directions_of_noisy_slopes():
    directions, factors = torch.linalg.qr(torch.randn(3000, 3)).Q, Factors(3000, 8)
    factors.follow(torch.zeros(32, 3000), ALONE, 0.0)
    for step in range(60):
        slopes = torch.randn(32, 3) @ directions.T + 0.01 * torch.randn(32, 3000) + 5
        factors.follow(slopes, ALONE, step / 60)
    torch.testing.assert_close(factors.basis.T @ factors.basis, torch.eye(8), atol=1e-4, rtol=0)
    assert torch.linalg.svdvals(factors.basis[:, :3].T @ directions).min() > 0.99


@pytest.mark.parametrize("seed", range(5))
def test_the_time_offset_is_smooth_and_right_after_rounds_of_few_rows(seed):
    torch.manual_seed(seed)
    offset, grid = TimeOffset(1.0, 100), torch.linspace(0, 1, 101)[:, None]
    for level in (1.0, -1.0):
        t = ((torch.arange(64) + torch.rand(10, 64)) / 64).view(-1, 1)
        offset.absorb(t, level * (1 + t[:, 0]) - offset.rate(t), ALONE)
        torch.testing.assert_close(offset.rate(grid), level * (1 + grid[:, 0]), atol=0.05, rtol=0)
        assert float(offset(grid)[0]) == pytest.approx(1.5 * level, abs=1e-3)
