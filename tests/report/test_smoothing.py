"""The density that the figures draw has the humps of the crowd, and none of its noise."""

import numpy as np
import pytest
from scipy.stats import norm

from lightning_mfg.report.smoothing import smoothed

LINE = np.linspace(-5, 5, 401)
FREE = (-np.inf, np.inf)


def density(x, ends=FREE, circle=False, families=None, points=LINE):
    weights, ends = np.full(len(x), 1 / len(x)), np.array(ends)[:, None]
    return smoothed(
        x[:, None], weights, points[:, None], np.array([0.02]), ends, np.array([circle]), families
    )


def humps(y):
    return int(np.sum((y[1:-1] > y[:-2]) & (y[1:-1] >= y[2:]) & (y[1:-1] > 0.01 * y.max())))


@pytest.mark.parametrize("count", [64, 512, 4096])
def test_a_gaussian_crowd_has_one_hump(count):
    found = [density(np.random.default_rng(seed).normal(size=count)) for seed in range(40)]
    assert {humps(y) for y in found} == {1}
    assert np.mean([np.abs(y - norm.pdf(LINE)).max() for y in found]) < 0.7 / np.sqrt(count)


@pytest.mark.parametrize(("share", "apart"), [(0.5, 2.0), (0.1, 3.0)])
def test_a_crowd_of_two_groups_has_two_humps_with_their_shares(share, apart):
    for seed in range(10):
        random = np.random.default_rng(seed)
        y = density(apart * ((random.random(1024) < share) - 0.5) + 0.5 * random.normal(size=1024))
        assert humps(y) == 2
        assert np.trapezoid(y[LINE >= 0], LINE[LINE >= 0]) == pytest.approx(share, abs=0.05)


def test_a_stray_agent_does_not_cost_two_groups_their_humps():
    random = np.random.default_rng(0)
    y = density(np.r_[random.choice([-1.0, 1.0], 150) + 0.3 * random.normal(size=150), 4.8])
    assert y[200] < 0.6 * min(y[160], y[240])


def test_agents_who_share_a_shock_make_no_humps_of_their_own():
    scenarios, as_if_independent = np.arange(32).repeat(128), []
    for seed in range(10):
        random = np.random.default_rng(seed)
        x = random.normal(size=32)[scenarios] + 0.1 * random.normal(size=len(scenarios))
        assert humps(density(x, families=scenarios)) == 1
        as_if_independent.append(humps(density(x)))
    assert np.median(as_if_independent) > 1


def test_a_wall_leaves_no_dent_and_a_circle_no_seam():
    random, unit = np.random.default_rng(0), np.linspace(0, 1, 101)
    assert density(random.random(4096), (0, 1), points=unit) == pytest.approx(1, abs=0.1)
    y = density((0.05 + 0.1 * random.normal(size=4096)) % 1, (0, 1), True, points=unit)
    assert y[[0, 5, -1]] == pytest.approx(norm.pdf([0, 0.05, 0], 0.05, 0.1), rel=0.1)


def test_a_ring_in_the_plane_keeps_its_hole_and_its_weight():
    random = np.random.default_rng(0)
    angle = random.uniform(0, 2 * np.pi, 2048)
    x = 2 * np.c_[np.cos(angle), np.sin(angle)] + 0.3 * random.normal(size=(2048, 2))
    points = np.stack(np.meshgrid(LINE[::5], LINE[::5]), -1).reshape(-1, 2)
    y = smoothed(
        x, np.full(2048, 0.5 / 2048), points, np.full(2, 0.05), np.array([FREE] * 2).T, np.zeros(2, bool)
    )
    assert y.sum() * 0.125**2 == pytest.approx(0.5, abs=0.01) and y[len(y) // 2] < 0.01 * y.max()
