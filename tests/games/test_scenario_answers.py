"""The answers to games with common noise: known figures, and the master equation."""

import math

import pytest
import torch
from quadratic_games import Sample
from scenario_games import GAMES, NO_ANSWER, ON_PATH

import lightning_mfg as mfg
from benchmarks.peers.race import scenario
from lightning_mfg.problem.contract import check_game
from lightning_mfg.problem.placed import PlacedGame

ANYWHERE = [name for name in GAMES if name not in ON_PATH and "100" not in name]
PLANNED = [name for name in ANYWHERE if hasattr(GAMES[name](), "planner_reference")]
COPIES, STEP = 2000, 1e-5


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def change(game, value, t, z, u, crowd):
    """f − ρv + the rate at which `value(t, z, crowd)` changes, for agents at z in an infinite crowd."""
    both, controls, now = torch.cat([z, crowd.z]), torch.cat([u, crowd.u]), game.time(t)
    point, (n, k), h = (now, both, controls, crowd), (len(z), len(crowd.z)), 1e-3

    def at(states, time=t):
        return value(time, states[:n], states[n:])

    def shocks(sigma, count):
        return [game.shock(sigma, way.expand(n + k, -1)) for way in torch.eye(count).double()]

    v, move = at(both), STEP * game.drift(*point)
    total = (at(both + move, t + STEP) - at(both - move, t - STEP)) / (2 * STEP)
    for shock in shocks(game.common_diffusion(*point), game.options.common_noise_dim):
        total += (at(both + h * shock) + at(both - h * shock) - 2 * v) / (2 * h * h)
    for shock in shocks(game.diffusion(*point), game.noise_dim):
        ends = [both + h * shock, both - h * shock]  # Half of the crowd goes each way.
        split = torch.cat([end[n:] for end in ends])
        total += (sum(value(t, end[:n], split) for end in ends) - 2 * v) / (2 * h * h)
    if game.options.jump_count:
        rates, targets = game.given_jumps(*point)
        for rate, target in zip(rates.T, targets.unbind(1), strict=True):
            total += rate[:n] * (value(t, target[:n], crowd.z) - v)
            for i in range(k):  # One of the many agents at this state jumps.
                many = crowd.z.repeat(COPIES, 1)
                many[i] = target[n + i]
                total += rate[n + i] * COPIES * (value(t, z, many) - v)
    return total + game.current_running_cost(*point)[:n] - game.options.discount * v


def situation(name, reference):
    game = PlacedGame(GAMES[name](), dtype=torch.float64)
    answer, z = getattr(game.original, reference)(), game.sample_initial(12)
    z[:, 0] = 1.3 * z[:, 0] - 0.1
    crowd = Sample(z, answer.control(0.3, z, z))
    if not game.options.stationary:
        last, cost = answer.value(game.horizon, z, z), game.current_terminal_cost(z, crowd)
        torch.testing.assert_close(*(x.mean() if "planner" in reference else x for x in (last, cost)))
    return game, answer, crowd, answer.cost if game.options.ergodic else 0.0


@pytest.mark.parametrize("name", GAMES | NO_ANSWER)
def test_the_game_keeps_the_contract(name):
    check_game(PlacedGame((GAMES | NO_ANSWER)[name]()))


@pytest.mark.parametrize("name", ANYWHERE)
def test_the_answer_solves_the_master_equation(name):
    game, answer, crowd, average = situation(name, "reference")
    way = 0.1 * torch.randn_like(crowd.u)
    down, best, up = (change(game, answer.value, 0.3, crowd.z, crowd.u + s * way, crowd) for s in (-1, 0, 1))
    assert (best - average).abs().max() < (1e-3 if game.options.jump_count else 1e-5)
    assert (up - down).abs().max() < 1e-6 < (up + down - 2 * best).mean()


@pytest.mark.parametrize("name", PLANNED)
def test_no_change_of_all_controls_betters_the_planner(name):
    game, answer, crowd, average = situation(name, "planner_reference")

    def to_all(t, z, others):
        return answer.value(t, others, others).mean().expand(len(z))

    def rate(u):
        return change(game, to_all, 0.3, crowd.z, u, Sample(crowd.z, u)).mean()

    way = 0.1 * (1 + torch.randn_like(crowd.u))
    down, best, up = (rate(crowd.u + s * way) for s in (-1, 0, 1))
    assert abs(best - average) < (1e-3 if game.options.jump_count else 1e-5)
    assert abs(up - down) < 1e-6 < up + down - 2 * best
    many, z = crowd.z.repeat(COPIES, 1), crowd.z[:1] + 0.3
    added = (len(many) + 1) * to_all(0.3, z, torch.cat([many, z])) - len(many) * to_all(0.3, z, many)
    assert added.item() == pytest.approx(answer.value(0.3, z, many).item(), rel=1e-4)


@pytest.mark.parametrize("name", [name for name in ON_PATH if GAMES[name]().state_dim == 1])
def test_an_answer_that_moves_with_the_crowd_solves_the_equation_of_one_agent(name):
    """Seen from the crowd there is no common noise. The crowd is the equilibrium's, moved by 1."""
    game = PlacedGame(GAMES[name](), dtype=torch.float64)
    answer, (low, high) = game.original.reference(), (0, math.tau) if game.options.parts else (-3, 3)
    cells = torch.linspace(low, high, 20_001).double()[:, None]
    below = answer.still.density(0.3, cells).cumsum(0)
    crowd = 1 + cells[torch.searchsorted(below / below[-1], (torch.arange(2000).double() + 0.5) / 2000)]
    z, h = crowd[100:-100:100], 0.01

    def value(t, z):
        later = crowd if game.options.parts else crowd + answer.still.mean(t) - answer.still.mean(0.3)
        return answer.value(t, z, later)

    u, v, up, down = answer.control(0.3, z, crowd), value(0.3, z), value(0.3, z + h), value(0.3, z - h)
    torch.testing.assert_close(u[:, 0], (down - up) / (2 * h), atol=2e-3, rtol=0)
    rate = (value(0.3 + h, z) - value(0.3 - h, z)) / (2 * h) - u[:, 0] ** 2 - game.options.discount * v
    rate += game.original.sigma**2 / 2 * (up + down - 2 * v) / h**2
    assert (rate + game.current_running_cost(game.time(0.3), z, u, Sample(crowd, None))).abs().max() < 5e-3


def test_known_figures_of_systemic_risk():
    answer = GAMES["SystemicRisk"]().reference()
    z = (torch.arange(10_000).double()[:, None] + 0.5) / 10_000
    assert answer.control(0, [[-0.5]], z).item() == pytest.approx(1 + 0.131806, abs=1e-6)
    assert answer.value(0, z, z).mean().item() == pytest.approx(0.0113878, abs=1e-7)


def test_the_two_noises_of_systemic_risk_share_its_volatility():
    game, point = mfg.SystemicRisk(correlation=-0.6), [None] * 4
    assert (game.diffusion(*point), game.common_diffusion(*point)) == pytest.approx((0.4, -0.3))


@pytest.mark.parametrize("shock", [0.0, 0.3])
def test_krusell_and_smiths_economy_is_aiyagaris_at_the_present_productivity(shock):
    game, still = PlacedGame(mfg.KrusellSmith()), PlacedGame(mfg.Aiyagari(productivity=0.1 * math.exp(shock)))
    z, u = game.sample_initial(50), 0.05 + torch.rand(50, 1)
    z[:, 2] += shock
    ours, theirs = ((game.time(0), x, u, Sample(x, u)) for x in (z, z[:, :2]))

    def extended(x, last):
        return torch.nn.functional.pad(x, (0, 1), value=last)

    torch.testing.assert_close(game.drift(*ours), extended(still.drift(*theirs), -0.25 * shock))
    torch.testing.assert_close(game.common_diffusion(*ours), extended(0 * z[:, :2], 0.02))
    torch.testing.assert_close(game.running_cost(*ours), still.running_cost(*theirs))
    rates, targets = still.given_jumps(*theirs)
    torch.testing.assert_close(game.given_jumps(*ours), (rates, extended(targets, shock)))


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (mfg.SystemicRisk, {"correlation": 1.5}, "from −1 to 1"),
        (mfg.SystemicRisk, {"correlation": math.nan}, "correlation is nan"),
        (mfg.Portfolios, {"wealth": 1.0}, "a list of 2 numbers"),
        (mfg.Portfolios, {"wealth": (1, 0)}, "low end of the range first"),
        (mfg.Portfolios, {"risk_tolerance": (0, 1)}, "risk_tolerance has an entry"),
        (mfg.Portfolios, {"competition": (0, 2)}, "within 0 and 1"),
        (mfg.Portfolios, {"volatility": (0, 1), "common_volatility": (0, 1)}, "next to no risk"),
        (mfg.Portfolios, {"competition": (1, 1), "volatility": (0, 0)}, "no equilibrium"),
        (mfg.KrusellSmith, {"volatility": -1}, "volatility is -1"),
        (mfg.KrusellSmith, {"reversion": 0}, "reversion is 0"),
    ],
)
def test_a_constant_that_makes_no_game_is_refused(kind, arguments, message):
    with pytest.raises(mfg.InputError, match=message):
        kind(**arguments)


def test_the_mean_and_the_variance_do_not_tell_the_control_of_the_ripple_game():
    game = GAMES["Ripple"]()
    answer, probe = game.reference(), torch.tensor([[math.pi / 4]])
    last = [list(scenario(game, answer.control))[-1][2] for _ in range(40)]
    moments = torch.stack([torch.stack([torch.ones(()), z.mean(), z.var()]) for z in last])
    controls = torch.cat([answer.control(1, probe, z) for z in last])
    missed = controls - moments @ torch.linalg.lstsq(moments, controls).solution
    assert missed.norm() > 0.3 * controls.norm()


def test_known_figures_of_the_portfolios():
    game = mfg.Portfolios()
    z = game.low + (game.high - game.low) * torch.quasirandom.SobolEngine(6, True, 0).draw(2**18).double()
    answer = game.reference()
    assert answer.control(0, [0, 5, 1, 0, 0, 1], z).item() == pytest.approx(2.627169, abs=1e-5)
    assert answer.value(0, z, z).mean().item() == pytest.approx(0.946184, abs=2e-6)
