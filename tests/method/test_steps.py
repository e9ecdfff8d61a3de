"""Residuals and time steps converge at their orders, and simulated costs have no bias."""

import math
from unittest import mock

import numpy as np
import pytest
import torch
from toys import Walk, crowd_of

from lightning_mfg.method.crowd import random_map
from lightning_mfg.method.crowd.own_crowd import resting_control, simulate_crowd
from lightning_mfg.method.crowd.random_map import euler_step, midpoint_step
from lightning_mfg.method.paths import quiet_costs
from lightning_mfg.method.residuals import (
    aimed_noise,
    block_size,
    coefficients,
    euler_residual,
    mirrored_residual,
    sign_noise,
)
from lightning_mfg.problem.placed import PlacedGame

NODES, WEIGHTS = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(12))
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def placed(dim=1, **arguments):
    return PlacedGame(Walk(dim, **arguments), dtype=torch.float64)


def order(error, h=0.02):
    return math.log2(abs(error(h)) / abs(error(h / 2)))


def value(t, z):
    return torch.exp(0.5 * t[:, 0] + z.sum(1))


def residual_error(residual, sigma, noise, weights):
    """At (0.3, 0.2), with b = u = 0.7: the expected residual less f + ∂v/∂t + b v′ + σ² v″ / 2."""
    game, one = placed(diffusion=lambda *_: sigma), torch.ones(len(weights), 1, dtype=torch.float64)
    t, z, u = 0.3 * one, 0.2 * one, 0.7 * one
    exact = 0.5 * 0.7**2 + value(t, z) * (0.5 + 0.7 + sigma**2 / 2)
    at = coefficients(game, None, t, z, u, noise)
    return lambda h: (residual(value, t, z, at, h).mean(0) - exact) @ weights


def test_euler_residual_is_of_order_one():
    error = residual_error(euler_residual, 0.6, NODES[None, :, None], WEIGHTS)
    assert order(error) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("sigma", "least"), [(0.6, 1), (0.0, 2)])
def test_mirrored_residual_is_of_order_one_and_two_without_noise(sigma, least):
    error = residual_error(mirrored_residual, sigma, sign_noise(placed(), 1), torch.ones(1).double())
    assert order(error) > least - 0.05


@pytest.mark.parametrize("noise_dim", [1, 2, 5, 11])
def test_mirrored_residual_finds_the_curvature_under_correlated_noise(noise_dim):
    """Row by row for up to two noises, and on average for more. The steep slope adds no variance."""
    n, sigma, curvature = (
        32_000,
        torch.randn(3, noise_dim).double() / noise_dim**0.5,
        torch.randn(3, 3).double(),
    )
    game = placed(3, noise_dim=noise_dim, diffusion=lambda t, z, *_: sigma.expand(len(z), -1, -1))
    t, z = game.rand(n, 1), game.randn(n, 3)
    at = coefficients(game, None, t, z, 0 * z, sign_noise(game, n))
    found = mirrored_residual(lambda t, z: ((z @ curvature + 1e3) * z).sum(1), t, z, at, 1e-3)
    errors = found.mean(0) - (sigma.T @ curvature @ sigma).trace()
    if noise_dim <= 2:
        assert errors.abs().max() < 1e-7
    else:
        size = block_size(n)  # The rows of a block share their noise.
        assert abs(errors.mean()) < 4 * errors.std() / (n / size) ** 0.5 < 1
        assert abs(torch.corrcoef(found)[0, 1]) < 0.06


@pytest.mark.parametrize(("noise_dim", "turns"), [(3, 4), (4, 4), (5, 8), (8, 8)])
def test_few_noises_have_exactly_their_covariance_over_some_turns_and_the_two_are_unrelated(noise_dim, turns):
    game = placed(3, noise_dim=noise_dim, diffusion=lambda t, z, *_: z.new_ones(len(z), 3, noise_dim))
    noise = torch.stack([sign_noise(game, 64, turn) for turn in range(turns**2)])
    errors = noise[..., None] * noise[..., None, :] - torch.eye(noise_dim)
    assert errors.any() and not errors.unflatten(0, (turns, turns)).sum(1).any()
    assert not torch.einsum("tnij,tnkl->nijkl", *errors.unbind(1)).any()


def test_aimed_noise_finds_the_curvature_of_a_skewed_ridge_row_by_row_and_keeps_its_covariance():
    n, sigma, normal = 32_000, torch.randn(3, 5).double(), torch.randn(3).double()
    game = placed(3, noise_dim=5, diffusion=lambda t, z, *_: sigma.expand(len(z), -1, -1))
    t, z = game.rand(n, 1), game.randn(n, 3)

    def ridge(t, z):
        return (z @ normal).square()

    noise = aimed_noise(game, ridge, t, z, sigma.expand(n, -1, -1), sign_noise(game, n))
    found = mirrored_residual(ridge, t, z, coefficients(game, None, t, z, 0 * z, noise), 1e-3)
    assert (found - (normal @ sigma).square().sum()).abs().max() < 1e-7
    both = torch.cat(
        tuple(noise * torch.randn(2, n, 1).sign()), 1
    )  # The residual takes each with both signs.
    torch.testing.assert_close(both.T @ both / n, torch.eye(10).double(), atol=0.07, rtol=0)


def moments(scheme, game, z, h):
    """The mean and variance after one step from z at t = 0.3, by quadrature over its noise and its bridge."""
    noise, bridge = torch.cartesian_prod(NODES, NODES).T[..., None]
    weights = torch.outer(WEIGHTS, WEIGHTS).flatten()
    with mock.patch.object(random_map, "mirrored_noise", lambda *_: bridge):
        end = scheme(game, lambda t, z: -z, None, game.time(0.3), torch.full_like(noise, z), noise, h).end[
            :, 0
        ]
    return end @ weights, (end - end @ weights).square() @ weights


def test_midpoint_step_is_of_weak_order_two_with_a_nonlinear_drift_and_noise():
    game = placed(drift=lambda t, z, u, population: u * z)
    # For dZ = −Z² dt + dB / 2 from 1, the generator L gives E Z = 1 + h Lz + h² L²z / 2 + O(h³).
    assert order(lambda h: moments(midpoint_step, game, 1.0, h)[0] - (1 - h + h**2 * (2 - 0.25) / 2)) > 2.9


@pytest.mark.parametrize(("scheme", "expected"), [(euler_step, 1), (midpoint_step, 2)])
def test_weak_order_of_a_step_with_a_linear_drift(scheme, expected):
    game = placed(drift=lambda t, z, u, population: u + t)

    def mean_error(h):
        return moments(scheme, game, 2.0, h)[0] - (0.3 + h - 1 + (2.0 + 0.7) * math.exp(-h))

    def variance_error(h):
        return moments(scheme, game, 2.0, h)[1] - 0.25 * (1 - math.exp(-2 * h)) / 2

    # One step's error is one order above that of a whole path.
    assert [order(mean_error), order(variance_error)] == pytest.approx([expected + 1] * 2, abs=0.1)


@pytest.mark.parametrize(("scheme", "expected"), [(euler_step, 1), (midpoint_step, 2)])
def test_order_of_a_step_with_a_nonlinear_drift_and_no_noise(scheme, expected):
    game = placed(drift=lambda t, z, u, population: u * z, diffusion=lambda *_: 0.0)
    assert order(lambda h: moments(scheme, game, 1.0, h)[0] - 1 / (1 + h)) > expected + 0.9


@pytest.mark.parametrize("scheme", [euler_step, midpoint_step])
def test_noise_that_depends_on_the_state_is_read_as_itos(scheme):
    game = placed(drift=lambda t, z, u, population: 0 * u, diffusion=lambda t, z, u, population: z)
    assert list(moments(scheme, game, 2.0, 0.1)) == pytest.approx([2, 4 * 0.1])


def test_every_form_of_sigma_gives_the_same_shock():
    game, noise = placed(3), torch.randn(2, 5, 3).double()
    one, matrix = torch.ones(5, 1).double(), 0.4 * torch.eye(3).double()
    for sigma in (0.4, 0.4 * one, 0.4 * one.repeat(1, 3), matrix.expand(5, 3, 3), matrix.repeat(5, 1, 1)):
        torch.testing.assert_close(game.shock(sigma, noise), 0.4 * noise)


def test_control_variate_cuts_variance_and_adds_no_bias_even_when_it_is_wrong():
    game, starts = placed(), torch.ones(4000, 1).double()
    right, wrong = (
        quiet_costs(game, resting_control(game), None, variate, starts, 10)
        for variate in (lambda t, z: z[:, 0] ** 2, lambda t, z: torch.sin(3 * z[:, 0]))
    )
    assert right.std() < 1e-9 and right.mean() == pytest.approx(1.25)
    assert abs(wrong.mean() - 1.25) < 4 * wrong.std() / len(wrong) ** 0.5


def test_simulated_agents_see_each_other():
    game = placed(drift=lambda t, z, u, population: population.mean)
    crowd, paths = simulate_crowd(game, resting_control(game), 64, 20, 4)
    torch.testing.assert_close(crowd.means, crowd_of(paths).means)
    assert crowd.means[-1] / crowd.means[0] == pytest.approx(math.e, rel=1e-3)


def test_simulated_agents_see_the_crowds_future():
    game = placed(drift=lambda t, z, u, population: 0.2 * population.at(1.0).mean)
    crowd, _ = simulate_crowd(game, resting_control(game), 64, 20, 4)
    assert crowd.means[-1] / crowd.means[0] == pytest.approx(1 / (1 - 0.2), rel=2e-3)
