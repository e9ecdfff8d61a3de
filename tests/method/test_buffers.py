"""Both particle buffers hold the law of the paths, keep their statistics, and survive being saved."""

import io

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from toys import TINY, Walk, move_once, tiny

from lightning_mfg.method.crowd.sampling import (
    balanced_starts,
    distinct_indices,
    mirrored_noise,
    neighbourly_noise,
    signs,
    stratified_starts,
)
from lightning_mfg.method.iteration import make_buffer
from lightning_mfg.method.ranks import Ranks
from lightning_mfg.method.settings import resolve
from lightning_mfg.problem.placed import PlacedGame

LAYOUTS = pytest.mark.parametrize("layout", ["relay", "scattered"])


def move(buffer, times, control=lambda t, z: -z):
    for _ in range(times):
        move_once(buffer, control)


def by_time(buffer):
    """All the particles of each grid time."""
    if buffer.settings.buffer == "relay":
        return list(buffer.by_time()[0])
    return [buffer.z[buffer.time_index == time_index] for time_index in range(buffer.steps + 1)]


def latest(buffer):
    """The particles of each grid time that the crowd's means follow."""
    return list(buffer.front) if buffer.settings.buffer == "relay" else by_time(buffer)


def assert_sums_are_a_recount(buffer):
    assert buffer.counts.tolist() == [len(z) for z in latest(buffer)]
    recount = torch.stack([z.double().sum(0) for z in latest(buffer)])
    torch.testing.assert_close(buffer.sums.double(), recount, atol=1e-4, rtol=1e-6)


@LAYOUTS
def test_buffer_settles_to_the_law_of_the_paths_from_a_wrong_guess(layout):
    """Z starts as N(1, ¼), with dZ = (2 + m / 5) dt + dB / 2, where m is the crowd's own mean."""
    game = Walk(
        drift=lambda t, z, u, population: u + 0.2 * population.mean,
        initial_guess=lambda t: -20 + 5 * torch.rand(len(t), 1),
    )
    sizes = {"num_particles": 10_000, "batch_size": 5000, "group_size": 200}
    buffer = tiny(game, "paper", buffer=layout, **sizes).buffer
    assert buffer.means.max() < -15
    move(buffer, 80, lambda t, z: torch.full_like(z, 2.0))
    for time_index, z in enumerate(by_time(buffer)):
        t = time_index / 4
        mean = 11 * (1.05**time_index if layout == "scattered" else torch.e ** (0.2 * t)) - 10
        assert len(z) == pytest.approx(2000, rel=0.1)
        assert buffer.means[time_index] == pytest.approx(mean, abs=0.06)
        assert stats.kstest(z[:, 0], stats.norm(mean, (0.25 + 0.25 * t) ** 0.5).cdf).pvalue > 1e-3


@LAYOUTS
def test_mean_control_settles_too(layout):
    game = Walk(running_cost=lambda t, z, u, population: population.control_mean[:, 0])
    buffer = tiny(game, "paper", buffer=layout, num_particles=200, batch_size=100, group_size=20).buffer
    for _ in range(40):
        crowd = buffer.crowd()
        buffer.game.running_cost(*[torch.zeros(1, 1)] * 3, crowd)
        move_once(buffer, lambda t, z: 1 + 2 * t, crowd)
    torch.testing.assert_close(buffer.control_means[:, 0], torch.linspace(1, 3, 5), atol=1e-3, rtol=0)


@LAYOUTS
@given(st.integers(2, 6), st.integers(2, 120), st.integers(0, 12))
def test_running_sums_equal_a_recount(layout, steps, particles, moves):
    sizes = {"time_steps": steps, "num_particles": particles, "batch_size": None, "group_size": 4}
    buffer = tiny(Walk(2), "paper", buffer=layout, **sizes).buffer
    move(buffer, moves)
    assert_sums_are_a_recount(buffer)
    for mean, z in zip(buffer.means, latest(buffer), strict=True):
        assert torch.allclose(mean, z.mean(0), atol=1e-5) if len(z) else mean.isfinite().all()


@LAYOUTS
def test_draws_and_partners_come_from_their_own_level(layout):
    buffer = tiny(
        Walk(initial_guess=lambda t: 4 * t), buffer=layout, num_particles=2000, batch_size=500
    ).buffer
    draw, table = buffer.draw(), buffer.sample(7)
    assert torch.equal(draw.z[:, 0], draw.time_index.float()) and len(draw.z) == 500
    assert torch.equal(table, torch.arange(5.0)[:, None, None].expand(5, 7, 1))
    assert all(len(half.unique()) == 5 for half in draw.time_index.chunk(2))


@LAYOUTS
def test_weight_damps_the_crowds_mean(layout):
    buffer = tiny(Walk(), buffer=layout).buffer
    before = buffer.means.clone()
    move_once(buffer, lambda t, z: z + 50, weight=0.25)
    now = torch.stack([z.mean(0) for z in latest(buffer)])
    torch.testing.assert_close(buffer.means, 0.75 * before + 0.25 * now)


def loaded(shards, like, ranks):
    file = io.BytesIO()
    torch.save(shards, file)
    buffer = make_buffer(like.game, like.settings, ranks)
    buffer.load(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return buffer


@LAYOUTS
def test_saved_buffer_goes_on_bit_for_bit(layout):
    game = Walk(
        2, drift=lambda t, z, u, population: u + population.control_mean + population.expect(torch.sin)
    )
    first = tiny(game, buffer=layout, group_size=4).buffer
    move(first, 5)
    second = loaded([first.state()], first, Ranks())
    for buffer in (first, second):
        torch.manual_seed(1)
        move(buffer, 70)  # Past the initial states that were waiting.
    torch.testing.assert_close(second.state(), first.state(), atol=0, rtol=0)


@LAYOUTS
@pytest.mark.parametrize("counts", [(2, 1), (4, 2), (2, 8), (8, 1)])
def test_dealing_to_other_numbers_of_ranks_keeps_each_particle_once(layout, counts):
    whole = tiny(Walk(2), buffer=layout, num_particles=320, group_size=16).buffer
    move(whole, 6)
    buffers = [whole]
    for size in counts:
        shards = [buffer.state() for buffer in buffers]
        buffers = [loaded(shards, whole, Ranks(rank, size)) for rank in range(size)]
        for time_index, z in enumerate(by_time(whole)):
            dealt = torch.cat([by_time(buffer)[time_index] for buffer in buffers])
            assert sorted(dealt.tolist()) == sorted(z.tolist())
        for buffer in buffers:
            assert_sums_are_a_recount(buffer)
            assert torch.equal(buffer.means, whole.means) and len(buffer.draw().z) == 16 // size


@LAYOUTS
@pytest.mark.parametrize("size", [3, 7, 64])
def test_dealing_to_ranks_that_do_not_divide_the_buffer_keeps_times_apart(layout, size):
    whole = tiny(Walk(initial_guess=lambda t: 4 * t), buffer=layout).buffer
    buffer = loaded([whole.state()], whole, Ranks(size - 1, size))
    assert all((z == time_index).all() for time_index, z in enumerate(by_time(buffer)))
    assert_sums_are_a_recount(buffer)


def test_relay_goes_on_from_its_newest_particles_after_a_deal():
    whole = tiny(Walk(), buffer="relay", num_particles=320, group_size=16).buffer
    move(whole, 6)
    halves = [loaded([whole.state()], whole, Ranks(rank, 2)) for rank in range(2)]
    assert torch.equal(torch.cat([half.front for half in halves], 1), whole.front)


def test_each_rank_holds_its_share():
    game = Walk()
    settings = resolve("fast", game, **TINY | {"num_particles": 640, "group_size": 16})
    buffer = make_buffer(PlacedGame(game), settings, Ranks(1, 4))
    assert (buffer.batch_size, buffer.slots * buffer.group * 5) == (4, 160)


def skewed(n):
    first = -torch.rand(n).log()
    return torch.stack([first, first + torch.randn(n), torch.zeros(n)], 1)


def test_each_stratified_start_has_the_initial_law_and_their_mean_varies_less():
    game = PlacedGame(Walk(3, sample_initial=skewed))
    draws = torch.stack([stratified_starts(game, 6) for _ in range(500)])
    for z in draws.unbind(1):
        assert stats.kstest(z[:, 0], stats.expon.cdf).pvalue > 1e-3
        assert stats.kstest(z[:, 1] - z[:, 0], stats.norm.cdf).pvalue > 1e-3
    assert draws[..., 0].mean(1).var() < 0.7 / 6


def test_balanced_starts_keep_their_law_and_their_running_mean_near_its_mean():
    game, census = PlacedGame(Walk(8, sample_initial=lambda n: 5 + torch.rand(n, 8) ** 2)), torch.zeros(9)
    plain = torch.stack([stratified_starts(game, 512) for _ in range(12)])
    balanced = torch.stack([balanced_starts(game, 32, 16, census) for _ in range(12)])
    mean, variance = 5 + 1 / 3, 4 / 45
    for count in (200, 512):
        errors = [(z[:, :count].mean(1) - mean).square().mean() for z in (balanced, plain)]
        assert errors[0] < errors[1] / 4
    assert abs(balanced.var() / variance - 1) < 0.02 and (census[:-1] - mean).abs().max() < 1e-3


def test_balanced_starts_on_a_line_in_many_dimensions_have_the_mean_of_all_draws():
    game = PlacedGame(Walk(1000, sample_initial=lambda n: torch.rand(n, 1).repeat(1, 1000)))
    census = torch.zeros(1001)
    for _ in range(12):
        z = balanced_starts(game, 64, 8, census)
        assert abs(z.mean() - census[0]) < 2e-4 and (z == z[:, :1]).all()
        assert stats.kstest(z[:, 0], "uniform").statistic < 0.02


def test_every_group_of_stratified_starts_covers_the_law():
    z = stratified_starts(PlacedGame(Walk(sample_initial=lambda n: torch.rand(n, 1))), 256)
    assert ((z.view(16, 16).sort().values - (torch.arange(16) + 0.5) / 16).abs() < 1 / 16).all()


@given(st.integers(1, 70), st.sampled_from([1, 3, 5000]))
def test_stratified_starts_of_a_single_point_are_that_point(n, dim):
    game = PlacedGame(Walk(dim, sample_initial=lambda n: torch.ones(n, dim)))
    assert torch.equal(stratified_starts(game, n), torch.ones(n, dim))


@given(st.integers(1, 300), st.integers(0, 300) | st.integers(0, 2**40))
def test_indices_are_distinct_and_in_range(n, spare):
    index = distinct_indices(n + spare, n, torch.device("cpu"))
    assert len(index.unique()) == n and index.min() >= 0 and index.max() < n + spare


def test_every_index_is_as_likely_in_every_position():
    draws = torch.stack([distinct_indices(7, 3, torch.device("cpu")) for _ in range(3000)])
    assert all(stats.chisquare(column.bincount(minlength=7)).pvalue > 1e-3 for column in draws.T)


def test_neighbours_get_opposite_noise_which_cancels_in_a_smooth_statistic():
    game = PlacedGame(Walk())
    z = torch.randn(500, 16)
    noise = neighbourly_noise(game, z).view_as(z)
    assert stats.kstest(noise[:, 0], "norm").pvalue > 1e-3
    assert not noise.gather(1, z.argsort(1)).view(-1, 2).sum(1).any()
    paired = mirrored_noise(game, z.numel()).view_as(z)
    assert (z.cos() * noise).sum(1).var() < (z.cos() * paired).sum(1).var() / 3


def test_mirrored_noise_is_gaussian_and_signs_are_fair():
    game = PlacedGame(Walk(2))
    noise, flips = mirrored_noise(game, 4001), signs(game, 4000)
    assert noise.shape == (4001, 2) and torch.equal(noise[1::2], -noise[:-1:2])
    assert stats.kstest(noise[::2].flatten(), stats.norm.cdf).pvalue > 1e-3
    assert (flips.abs() == 1).all() and abs(flips.mean()) < 0.06
