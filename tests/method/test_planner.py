"""The toll is what one more agent adds to the others' costs, and a planner's verdict is not the game's."""

import math

import pytest
import torch
from bare import started, trained
from extended_steady import Steered
from planner_games import GAMES

import lightning_mfg as mfg
from lightning_mfg.evaluation.verdict import judge
from lightning_mfg.method.crowd.weighted import Table, WeightedCrowd, tally
from lightning_mfg.method.planner.toll import Others, Toll
from lightning_mfg.method.settings import resolve
from lightning_mfg.problem.placed import PlacedGame

READINGS = {
    "mean": lambda z, u, p: (z[:, 0] - p.mean[:, 0] ** 2).square(),
    "control_mean": lambda z, u, p: u[:, 0] * p.control_mean[:, 0].exp(),
    "expect": lambda z, u, p: z[:, 0] * p.expect(lambda y: y[:, 0].sin()).square(),
    "pairwise": lambda z, u, p: p.pairwise(lambda x, y: (x - 2 * y)[..., 0].cos(), z).square(),
    "nested": lambda z, u, p: p.pairwise(lambda x, y: (x * y - p.mean[:, None])[..., 0].square(), z),
    "given": lambda z, u, p: p.given(1, z[:, 1]).mean[:, 0].square() * z[:, 0] + p.given(1, 0).mass ** 2,
}


class Reader(mfg.Game):
    def __init__(self, cost, **options):
        super().__init__(2, 1, domain=[None, mfg.Discrete(2)], **options)
        self.cost = cost

    def sample_initial(self, n):
        return torch.cat([torch.randn(n, 1), torch.randint(2, (n, 1))], 1)

    def drift(self, t, z, u, population):
        return torch.cat([u, 0 * u], 1)

    def diffusion(self, t, z, u, population):
        return 0.3

    def running_cost(self, t, z, u, population):
        return self.cost(z, u, population)

    def terminal_cost(self, z, population):
        return 0 * z[:, 0]


class WholeCrowd(WeightedCrowd):
    def sample(self, count, centred=False):
        return self.table.z, self._weights()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", READINGS)
def test_the_toll_is_the_slope_of_the_others_costs_in_an_agents_weight(name, seed):
    torch.manual_seed(seed)
    game = PlacedGame(Reader(READINGS[name]), dtype=torch.float64)
    z, t = game.sample_initial(12), game.time(0)
    z[:2, 1] = torch.arange(2)
    weights, u = game.rand(12).softmax(0), z[:, :1].cos()

    def crowd(weights):
        return WholeCrowd(
            game.space, 1.0, Table(z[None], weights[None], tally(game.space, z, weights, u)[None]), 12
        )

    def others_cost(agent, share):
        moved = (1 - share) * weights + share * (torch.arange(12) == agent)
        return weights @ game.running_cost(t, z, u, crowd(moved))

    toll = Toll(
        crowd(weights), Others(t, z[None], weights[None]), lambda tape, t, z: game.running_cost(t, z, u, tape)
    )
    slopes = [(others_cost(agent, 1e-4) - others_cost(agent, -1e-4)) / 2e-4 for agent in range(12)]
    torch.testing.assert_close(toll(t, z, u), torch.stack(slopes), rtol=5e-3, atol=5e-3)
    assert torch.stack(slopes).abs().max() > 0.05


@pytest.mark.parametrize(
    ("cost", "named"),
    [
        (lambda z, u, p: p.quantile(0.5), "population.quantile"),
        (lambda z, u, p: p.at(0.0).mean[:, 0], "population.at"),
        (lambda z, u, p: p.density(z + torch.tensor([1.0, 0.0])), "at another place"),
        (lambda z, u, p: p.mean[:, 0].detach() * z[:, 0], "gradient leaves out"),
    ],
)
def test_what_would_leave_out_an_effect_on_the_others_is_refused_by_name(cost, named):
    resolve("fast", Reader(cost))
    with pytest.raises(mfg.InputError, match=named):
        resolve("fast", Reader(cost), objective="planner")


class Leavers(Steered):
    def __init__(self, **options):
        options = {"common_noise_dim": 0} | options
        super().__init__(state_dim=1, horizon=math.inf, domain=[mfg.Interval(-1, 1, "absorb")], **options)

    def sample_initial(self, n):
        return torch.zeros(n, 1)

    def running_cost(self, t, z, u, population):
        return u[:, 0] ** 2 + 1

    def common_diffusion(self, t, z, u, population):
        return 0.1


@pytest.mark.parametrize(
    ("options", "given"), [({}, {"objective": "planner"}), ({"common_noise_dim": 1}, {})]
)
def test_an_exit_with_no_horizon_is_refused_by_name(options, given):
    with pytest.raises(mfg.InputError, match="an absorbing wall and no horizon"):
        resolve("fast", Leavers(**options), **given)


@pytest.mark.thorough
def test_an_equilibrium_passes_as_one_and_fails_as_a_planners_optimum():
    solved = trained(GAMES["ControlMean"](), max_steps=300, network="embedded")
    assert judge(solved)["converged"]
    solved.networks.planner = True
    assert judge(solved)["control_error_estimate"] > 0.3


def test_with_no_effect_on_the_others_the_planner_learns_what_the_game_does():
    losses = []
    for objective in ("game", "planner"):
        method = started(
            Reader(lambda z, u, p: (u[:, 0] - z[:, 0]).square()), objective=objective, max_steps=5
        )
        losses.append(method.losses(method.batch_at(method.buffer.draw()), ("value", "control")))
    assert losses[0] == losses[1] and losses[0]["value"] > 0
