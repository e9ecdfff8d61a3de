"""The particles' long steps early in a run, and the buffer's growth between rounds."""

import math
from dataclasses import replace

import pytest
import torch
from bare import started
from toys import Walk, refresh

from lightning_mfg.method.crowd.random_map import long_step
from lightning_mfg.problem.placed import PlacedGame


def moved(game, control, iterations, **given):
    buffer = started(game, max_steps=200, dtype=torch.float64, damping=0, **given).buffer
    for iteration in range(iterations):
        refresh(buffer, iteration, buffer.draw(), control, buffer.crowd())
    return buffer


def test_leaps_renew_the_crowd_in_a_fifth_of_the_iterations_with_the_right_law_at_every_grid_time():
    sizes = {"group_size": 8192, "num_particles": 101 * 8192}
    buffer, t = moved(Walk(), lambda t, z: -z, 21, **sizes), torch.linspace(0, 1, 101).double()
    torch.testing.assert_close(buffer.means[:, 0], (-t).exp(), atol=3e-3, rtol=0)
    torch.testing.assert_close(buffer.front.var(1)[:, 0], 0.125 + 0.125 * (-2 * t).exp(), atol=0, rtol=0.1)


def test_the_grid_times_within_a_leap_get_their_share_of_the_noise():
    game = Walk(sample_initial=lambda n: torch.zeros(n, 1))
    buffer = moved(game, lambda t, z: 0 * z, 2, group_size=2048, num_particles=101 * 2048)
    assert buffer.leap == 5
    assert buffer.front[1:6].var(1)[:, 0].tolist() == pytest.approx(
        [0.0025 * k for k in range(1, 6)], rel=0.1
    )


def test_a_drift_that_jumps_within_a_leap_gives_no_bias():
    game = Walk(drift=lambda t, z, u, population: u + (t > 0.33), diffusion=lambda *_: 0.0)
    buffer = moved(game, lambda t, z: 0 * z, 21, group_size=256, num_particles=101 * 256)
    assert float(buffer.means[-1] - buffer.means[0]) == pytest.approx(0.67, abs=5e-3)


@pytest.mark.parametrize("rate", [1, 40, 4000])
def test_a_long_step_does_not_overshoot_however_quickly_paths_meet(rate):
    game, z = PlacedGame(Walk(diffusion=lambda *_: 0.0)), torch.ones(1, 1)
    end = long_step(game, lambda t, z: -rate * z, None, game.time(0), z, 0 * z, 0.05, z / 2).end
    assert abs(end) < 1 and (rate > 1 or float(end) == pytest.approx(math.exp(-0.05), abs=2e-5))


def test_a_game_that_is_stiff_from_the_start_never_leaps():
    stiff = Walk(drift=lambda t, z, u, population: u - 30 * z)
    assert started(Walk(), max_steps=200).buffer.leap_at(0) == 5 and started(stiff).buffer.leap_at(0) == 1


def test_a_buffer_that_grows_keeps_its_crowd():
    buffer = moved(Walk(), lambda t, z: -z, 30)
    before, settings = buffer.z.mean((0, 2)), buffer.settings
    buffer.adopt(
        replace(settings, group_size=4 * settings.group_size, num_particles=8 * settings.num_particles)
    )
    assert buffer.z.shape == (128, 101, 64, 1) and torch.equal(buffer.z[buffer.newest], buffer.front)
    torch.testing.assert_close(buffer.z.mean((0, 2)), before)
