"""The pieces of the method for common noise: many crowds at once, their step, and their buffer."""

import math

import pytest
import torch
from bare import started
from herd import Weather
from scenario_games import GAMES, VarianceGame
from toys import refresh

import lightning_mfg as mfg
from lightning_mfg.method.iteration import train
from lightning_mfg.method.scenarios.generator import ScenarioGenerator
from lightning_mfg.method.scenarios.march import advance, common_luck, first_agents
from lightning_mfg.method.scenarios.worlds import Agents


def society_of(game, control=0.0, **given):
    method = started(game, max_steps=25, dtype=torch.float64, **given)
    return method, method.buffer.society().following(lambda t, z, crowd: control + 0 * z[:, :1])


@pytest.mark.quick_cases("1")
@pytest.mark.parametrize("seed", range(4))
def test_each_row_sees_the_crowd_of_its_own_scenario(seed):
    method, society = society_of(Weather())
    society = society.following(lambda t, z, crowd: z[:, 1:2] ** 2)
    torch.manual_seed(seed)
    count, size, rows = (int(torch.randint(2, 9, ())) for _ in range(3))
    z = torch.rand(count, 2 * size, 3, dtype=torch.float64)
    z[..., 2] = torch.arange(2 * size) % 2
    weights, x = torch.rand_like(z[..., 0]) / size / 2, torch.rand(count * rows, 3, dtype=torch.float64)
    t = method.game.time(0.5)
    seen = method.game.population(society.worlds(t, Agents(z, weights)), t, len(x))
    for row in range(len(x)):
        y, w = z[row // rows], weights[row // rows]
        shares, moody = w / w.sum(), w * y[:, 2]
        pairs = [
            (seen.mass, w.sum()),
            (seen.mean, shares @ y),
            (seen.control_mean, shares @ y[:, 1:2] ** 2),
            (seen.expect(torch.sin), shares @ y.sin()),
            (seen.pairwise(lambda a, b: (a - b).square().sum(-1), x), shares @ (x[row] - y).square().sum(1)),
            (seen.given(2, 1).mean, moody @ y / moody.sum()),
            (seen.given(2, 1).control_mean, moody @ y[:, 1:2] ** 2 / moody.sum()),
        ]
        for found, exact in pairs:
            torch.testing.assert_close(found[row], exact)
        assert shares @ (y[:, 1] <= seen.quantile(0.5, 1)[row]).double() >= 0.5


def rates_of_change(method, society, agents, statistic):
    """Of a statistic of each crowd, by a residual's step: its drift, and the size of its common shock."""
    crowd = society.worlds(method.game.time(0.5), agents)
    step, moved = ScenarioGenerator(method.networks, crowd, 0.02)._stencil
    before, after = statistic(*moved.agents).view(-1, len(agents.z)).tensor_split([1])
    return (after.mean(0) - before[0]) / step[:, 0], (after - after.mean(0)).abs().mean(0) / step[:, 0].sqrt()


@pytest.mark.parametrize("size", [2, 8, 64])
def test_a_few_agents_have_the_drift_and_the_shock_of_an_infinite_crowd(size):
    method, society = society_of(game := VarianceGame(), control=0.7)
    agents = Agents(z := method.game.randn(5, size, 1), torch.full_like(z[..., 0], 1 / size))

    def variance(z, weights):
        return (weights * z[..., 0] ** 2).sum(1) - (weights * z[..., 0]).sum(1) ** 2

    drift, shock = rates_of_change(method, society, agents, variance)
    torch.testing.assert_close(drift, game.sigma**2 + game.common**2 * variance(*agents), rtol=2e-3, atol=0)
    torch.testing.assert_close(shock, 2 * game.common * variance(*agents), rtol=2e-3, atol=0)


@pytest.mark.thorough
def test_the_step_moves_mass_by_the_jumps_and_out_through_an_exit():
    method, society = society_of(Weather())
    # A density of (1 − x) / 2 on [−1, 1] loses σ² / 2 times its slope at the exit.
    x = 1 - 2 * ((torch.arange(2**18, dtype=torch.float64) + 0.5) / 2**18).sqrt()
    z = torch.stack([0 * x, x, 0 * x], 1)[None]
    agents = Agents(z, torch.full_like(z[..., 0], 1 / len(x)))
    lost, _ = rates_of_change(method, society, agents, lambda z, weights: weights.sum(1))
    turned, _ = rates_of_change(method, society, agents, lambda z, weights: (weights * z[..., 2]).sum(1))
    assert float(lost) == pytest.approx(-(0.4**2) / 4, rel=0.2)
    assert float(turned) == pytest.approx(0.5, rel=0.01)


def test_a_density_and_a_quantile_are_those_of_the_rows_own_scenario():
    method, society = society_of(VarianceGame())
    centres = torch.arange(3.0, dtype=torch.float64)
    z = (torch.special.ndtri((torch.arange(256) + 0.5) / 256) + centres[:, None])[..., None]
    t = method.game.time(0.5)
    seen = method.game.population(society.worlds(t, Agents(z, torch.full_like(z[..., 0], 1 / 256))), t, 3)
    torch.testing.assert_close(seen.quantile(0.5), centres, rtol=0, atol=0.01)
    exact = (-(centres**2) / 2).exp() / math.sqrt(2 * math.pi)
    torch.testing.assert_close(seen.density(0 * centres[:, None]), exact, rtol=0.05, atol=0)


def test_one_shock_moves_a_whole_scenario_and_no_other():
    method, society = society_of(game := mfg.SystemicRisk(correlation=0.6))
    placed, h = method.game, method.game.time(0.02).expand(6, 1)
    agents, luck = first_agents(placed, 6, 64, method.buffer.census), common_luck(placed, 6)
    end = advance(society, 0 * h, agents, h, luck, 0).end
    expected = game.volatility * 0.6 * math.sqrt(0.01) * luck.sum(0)
    torch.testing.assert_close(end.z.mean(1) - agents.z.mean(1), expected)


class Follower(Weather):
    """All start alike in the first component, which has no noise of their own, but follows the second."""

    def drift(self, t, z, u, population):
        return torch.stack([z[:, 1] - z[:, 0], u[:, 0], 0 * z[:, 2]], 1)


@pytest.mark.quick_cases("Weather-shared0")
@pytest.mark.parametrize(
    ("make", "shared"),
    [(Weather, [1, 0, 0]), (Follower, [0, 0, 0]), (mfg.KrusellSmith, [0, 0, 1]), (GAMES["Crowded"], [0, 1])],
)
def test_an_aggregate_state_is_found_and_stays_the_same_for_all(make, shared):
    train(method := started(make(), max_steps=5))
    assert method.networks.chart.summary.shared.tolist() == shared
    column = method.buffer.z[..., torch.tensor(shared).bool()]
    assert torch.equal(column, column[:, :1].expand_as(column))
    assert not any(shared) or column.std() > 0


def test_jumps_and_resampling_leave_a_mean_that_they_do_not_move():
    method, society = society_of(mfg.KrusellSmith())
    society.units = society.units._replace(glides=False)
    agents, h = method.buffer.agents, method.game.time(0.3).expand(len(method.buffer.z), 1)
    end = advance(society, 0 * h, agents, h, common_luck(method.game, len(h)), 0).end
    before, after = ((z[..., 0] * weights).sum(1) for z, weights in (agents, end))
    torch.testing.assert_close(after, before)
    assert not torch.equal(end.z, agents.z)


def test_the_buffer_regenerates():
    method = started(GAMES["CommonLQ"](), max_steps=3)
    method.buffer.z += 10
    train(method)
    fresh = method.buffer.z.mean((1, 2)) < 5
    assert fresh.tolist() == [True] * 3 + [False] * (len(fresh) - 3)


def test_a_crowd_that_an_early_control_would_ruin_waits():
    method = started(mfg.KrusellSmith(), max_steps=25)
    society = method.buffer.society().following(lambda t, z, crowd: 1e3 + 0 * z[:, :1])
    method.buffer.society = lambda: society
    for iteration in range(10):
        refresh(method.buffer, iteration)
    assert (method.buffer.z[..., 0].mean(1) > 0).all()


class Enough(Exception):
    pass


@pytest.mark.quick_cases("0")
@pytest.mark.parametrize("seed", range(3))
def test_a_control_of_the_noise_does_not_run_off_before_the_curvature_is_learnt(seed):
    game = mfg.Portfolios()
    method, z = started(game, seed=seed), game.sample_initial(4096)
    largest = game.reference().control(0, z, z).max()

    def after(iteration):
        assert method.buffer.crowd().controls().abs().max() < 5 * largest
        if iteration == 60:
            raise Enough

    with pytest.raises(Enough):
        train(method, after)
