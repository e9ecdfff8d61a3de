"""The losses and steps are those of the paper's Algorithm 1."""

import copy
import itertools
import math

import pytest
import torch
from bare import started, trained, with_recipes
from coordinate_games import Vehicles, Wells
from further_games import Quota
from toys import TINY, Walk, iterate, shake, tiny

import lightning_mfg as mfg
from lightning_mfg.games import BUILT_IN
from lightning_mfg.method.iteration import PolicyIteration, train
from lightning_mfg.method.losses import half_means, pointwise_loss, slope_loss, weak_loss
from lightning_mfg.method.networks.trio import NAMES
from lightning_mfg.method.optimizers import make_optimizers
from lightning_mfg.method.settings import RECIPES
from lightning_mfg.method.steps import FAULTS


def test_paper_recipe_is_algorithm_1_written_out():
    """Three iterations on LQ-3, from the same weights, particles, index sets and noise."""
    d, steps, iterations, r = 2, 4, 3, 6
    h, batches, starts = 1 / steps, [], []
    game = mfg.LQ3(d)
    game.sample_initial = lambda n: starts.append(torch.rand(n, d)) or starts[-1]
    sizes = {
        "time_steps": steps,
        "width": 16,
        "test_functions": r,
        "num_particles": 200,
        "batch_size": 40,
        "test_spacing": "printed",
    }
    method = started(game, "paper", dtype=torch.float64, max_steps=iterations, **sizes)
    theta, alpha, eta = (
        [weight.detach().clone().requires_grad_() for weight in method.networks.weights(name)]
        for name in NAMES
    )
    time_index, z = method.buffer.time_index.clone(), method.buffer.z.clone()
    starts.clear()
    batch_at = method.batch_at
    method.batch_at = lambda draw: batches.append(batch_at(draw)) or batches[-1]
    train(method)

    def network(weights, t, z):
        assert len(weights) == 2 * (6 + 1)
        x = torch.cat([t, z], 1)
        for matrix, bias in zip(weights[:-2:2], weights[1:-2:2], strict=True):
            x = torch.relu(x @ matrix.T + bias)
        return x @ weights[-2].T + weights[-1]

    def target(t):
        y = torch.sin(2 * math.pi * t + torch.arange(1, d + 1).double() * math.pi / 2)
        return 2 * t * y / y.norm(dim=1, keepdim=True)

    def v(t, z):
        g = (z - target(torch.ones_like(t))).square().sum(1) / (2 * d) + 0.5
        return torch.where(t[:, 0] == 1, g, network(theta, t, z)[:, 0])

    def rho(t, z):
        return torch.sin((1 + 10 * torch.arange(r)) * (torch.cat([t, z], 1) @ eta[0].T + eta[1]))

    def phi(t, z, m, zeta):
        b = network(alpha, t, z) + (m - z) - 0.5 * (target(t) - m)
        return z + b * h + 0.5 / math.sqrt(d) * math.sqrt(h) * zeta

    def increment(t, z, m, zeta):
        f = sum(x.square().sum(1) for x in (network(alpha, t, z), z - m, z - target(t))) / (2 * d)
        return (h * f + v(t + h, phi(t, z, m, zeta)) - v(t, z)) * (t[:, 0] < 1) / h

    def product(t, z, m, zeta):
        first, second = (rho(t, z) * increment(t, z, m, zeta)[:, None]).chunk(2)
        return first.mean(0) @ second.mean(0) / r

    squares = {weight: torch.zeros_like(weight) for weight in theta + alpha + eta}

    def rmsprop(weights, loss, rate):
        for weight, gradient in zip(weights, torch.autograd.grad(loss, weights), strict=True):
            squares[weight] = 0.99 * squares[weight] + 0.01 * gradient**2
            weight.data += rate * gradient / (squares[weight].sqrt() + 1e-8)

    assert len(batches) == len(starts) == iterations
    for i, (batch, fresh) in enumerate(zip(batches, starts, strict=True)):
        means = torch.stack([z[time_index == n].mean(0) for n in range(steps + 1)])
        chosen, rate = batch.draw.index, 3 / math.sqrt(d) * 0.01 ** (i / iterations)
        assert len(chosen.unique()) == 40
        x = (time_index[chosen, None].double() * h, z[chosen], means[time_index[chosen]], batch.noise[0])
        for _ in range(2):
            rmsprop(theta, product(*x), -1e-3 * rate)
            rmsprop(alpha, increment(*x).mean(), -1e-3 * rate)
        rmsprop(eta, product(*x), 1e-2 * rate)
        z[chosen] = torch.where(x[0] == 1, fresh, phi(*x).detach())
        time_index[chosen] = (time_index[chosen] + 1) % (steps + 1)

    for name, weights in zip(NAMES, (theta, alpha, eta), strict=True):
        torch.testing.assert_close(method.networks.weights(name), weights, atol=1e-7, rtol=0)
    torch.testing.assert_close(
        (method.buffer.time_index, method.buffer.z), (time_index, z), atol=1e-7, rtol=0
    )


def test_two_half_batch_loss_and_its_gradient_are_unbiased():
    """Over every batch of four independent draws from three points."""
    tests, residual = torch.randn(3, 5).double(), torch.randn(3).double().requires_grad_()
    truth = (tests * residual[:, None]).mean(0).square().mean()
    batches = [list(rows) for rows in itertools.product(range(3), repeat=4)]
    expected = torch.stack([weak_loss(half_means(tests[rows], residual[rows])) for rows in batches]).mean()
    torch.testing.assert_close(expected, truth)
    torch.testing.assert_close(torch.autograd.grad(expected, residual), torch.autograd.grad(truth, residual))
    one_mean = torch.stack([(tests[rows] * residual[rows, None]).mean(0).square().mean() for rows in batches])
    assert one_mean.mean() > 1.2 * truth


@pytest.mark.parametrize("recipe", RECIPES)
def test_half_batches_that_a_buffer_draws_give_an_unbiased_loss(recipe):
    buffer = tiny(Walk(), recipe, num_particles=2000, batch_size=4).buffer
    draws = [buffer.draw() for _ in range(3000)]
    points = torch.stack([torch.stack([draw.z[:, 0] - 1, draw.time_index - 2], 1) for draw in draws])
    losses = torch.stack([weak_loss(half_means(batch, torch.ones(4))) for batch in points])
    truth, error = points.mean((0, 1)).square().mean(), losses.std() / len(losses) ** 0.5
    assert abs(losses.mean() - truth) < 4 * error < points.mean(1).square().mean() - truth


def test_pointwise_gradient_does_not_take_noise_for_error():
    """Residuals 0.1 ± noise, where the parameter scales the noise alone."""
    size = torch.tensor(0.5, requires_grad=True)
    residuals = 0.1 + size * torch.tensor([[1.0, 1, -1, -1], [1, -1, 1, -1]])
    crossed, plain = (
        torch.autograd.grad(pointwise_loss(residuals, independent), size, retain_graph=True)[0]
        for independent in (True, False)
    )
    assert abs(crossed) < 1e-7 and plain > 0.1


def test_slope_gradient_does_not_take_noise_for_error():
    size = torch.tensor(0.3, requires_grad=True)
    slopes = (0.1 + size * torch.tensor([[1.0, 1, -1, -1], [1, -1, 1, -1]]))[..., None]
    crossed, plain = (
        torch.autograd.grad(slope_loss(x), size, retain_graph=True)[0] for x in (slopes, slopes[:1])
    )
    assert abs(crossed) < 1e-7 and plain > 0.1


@pytest.mark.thorough
def test_a_short_run_learns_a_weight_for_each_of_many_coordinates():
    game = Vehicles(12)
    solved = trained(game, max_steps=400, time_steps=20, width=8, batch_size=64, num_particles=2688)
    z = solved.particles[5]
    value, control = game.known_answer(0.5, z)
    assert (solved.control(solved.game.time(0.5), z) - control).norm() < 0.1 * control.norm()
    assert (solved.value(solved.game.time(0.5), z) - value).norm() < 0.02 * value.norm()


@pytest.mark.thorough
@pytest.mark.parametrize("game", [Wells(2), Quota()])
def test_a_short_run_learns_a_second_well_and_a_jump_that_lies_askew(game):
    solved = trained(game, max_steps=300, time_steps=25, width=24)
    z, t = solved.particles[15], 0.6 * game.horizon
    control = game.known_answer(t, z)[1]
    assert (solved.control(solved.game.time(t), z) - control).norm() < 0.08 * control.norm()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("recipe", RECIPES)
def test_each_step_moves_only_its_own_network_and_the_right_way(recipe, name):
    rates = {"learning_rate": 1e-6, "test_learning_rate": 1e-6}
    method = tiny(mfg.LQ2(2), recipe, dtype=torch.float64, **rates)
    shake(method.networks)
    batch, stage = (
        method.batch_at(method.buffer.draw()),
        next(stage for stage in method.stages if name in stage),
    )
    before, losses = copy.deepcopy(method.networks), method.losses(batch, stage)
    used = method.networks.used_weights(name)
    losses[name].backward(inputs=used)
    method.average_gradients(losses)
    make_optimizers(method.networks, method.settings)[name].step()
    for other in NAMES:
        same = all(map(torch.equal, before.weights(other), method.networks.weights(other)))
        assert same == (other != name)
    change = method.losses(batch, stage)[name] - losses[name]
    assert change > 0 if name == "test" else change < 0


@pytest.mark.parametrize("joint_step", [False, True])
@pytest.mark.parametrize(("inner", "test"), [(1, 1), (3, 2), (1, 2)])
def test_networks_take_j_and_k_steps(joint_step, inner, test):
    method = tiny(Walk(), "paper", inner_steps=inner, test_steps=test, joint_step=joint_step)
    iterate(method, [0])
    assert [sum(name in stage for stage in method.stages) for name in NAMES] == [inner, inner, test]


@pytest.mark.parametrize("recipe", RECIPES)
def test_same_seed_gives_the_same_run_and_another_seed_another(recipe):
    runs = [trained(mfg.Barrier(), recipe, seed=seed, **TINY | {"max_steps": 3}) for seed in (1, 1, 2)]
    assert torch.equal(runs[0].particles, runs[1].particles)
    assert all(map(torch.equal, runs[0].networks.parameters(), runs[1].networks.parameters()))
    assert not torch.equal(runs[0].particles, runs[2].particles)


@pytest.mark.parametrize(("make", "recipe"), with_recipes(BUILT_IN.values()))
def test_training_never_asks_for_the_exact_solution(make, recipe, monkeypatch):
    monkeypatch.setattr(make, "reference", lambda self: pytest.fail("Training asked for the reference."))
    trained(make(), recipe, **TINY | {"max_steps": 2})


@pytest.mark.parametrize("name", ["drift", "diffusion", "running_cost", "terminal_cost"])
@pytest.mark.parametrize("recipe", RECIPES)
def test_first_thing_that_is_not_finite_is_remembered(recipe, name):
    method = tiny(Walk(), recipe)
    iterate(method, [0])
    assert method.fault == 0
    right = getattr(method.game.user_game, name)
    setattr(method.game.user_game, name, lambda *args: right(*args) * math.nan)
    iterate(method, [1, 2])
    assert FAULTS[method.fault] == f"the game's {name.replace('_', ' ')}"


def test_best_response_sees_the_fixed_crowd_and_not_its_own():
    seen = []
    own = tiny(Walk(drift=lambda t, z, u, population: seen.append(population.mean) or u))
    fixed = own.buffer.crowd()
    fixed.means = torch.full_like(fixed.means, 7.0)
    seen.clear()
    iterate(PolicyIteration(own.networks, own.buffer, lambda: fixed), [0, 1])
    assert seen and all((mean == 7).all() for mean in seen)
