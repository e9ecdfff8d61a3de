"""The answers to the planner's problems: known figures, and the costs of simulated crowds."""

import math

import planner_games
import pytest
import torch
from planner_games import GAMES
from quadratic_games import Sample

from lightning_mfg.problem.contract import check_game
from lightning_mfg.problem.placed import PlacedGame

ON_LINE = ["Expect", "Pairwise", "Density", "Reflected"]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.thorough
@pytest.mark.parametrize("name", GAMES)
def test_the_game_keeps_the_contract_and_its_planner_does_better(name):
    game = GAMES[name]()
    check_game(PlacedGame(game))
    assert game.planner_reference().cost < game.reference().cost - 1e-3


def test_known_figures():
    game = GAMES["LQ"]()
    figures = [(0.717695, 3.514618, 3.137538), (0.375460, 3.358671, 4.106210)]
    for answer, known in zip((game.reference(), game.planner_reference()), figures, strict=True):
        at_mean, above = answer.control(0, torch.tensor([[1.0], [2.0]]).double())[:, 0].tolist()
        assert (answer.mean(1).item(), answer.cost, -at_mean) == pytest.approx(known, abs=1e-6)
        assert at_mean - above == pytest.approx(2.703239, abs=1e-6)
    assert game.reference().cost / game.planner_reference().cost == pytest.approx(1.046431, abs=1e-6)
    assert GAMES["Discounted"]().planner_reference().mean(0).item() == pytest.approx(0.192)


class Cells(Sample):
    """A crowd with these shares in the cells of a grid: `z` holds the same cells for each kind."""

    def __init__(self, z, u, shares, width):
        self.z, self.u, self.shares, self.width, self.asked = z, u, shares, width, set()

    def average(self, values):
        return torch.tensordot(self.shares, values, 1)[None] / self.shares.sum()

    def mass(self, t):
        return self.shares.sum()[None]

    def density(self, z, t, components):
        return self.shares / self.shares.sum() / self.width

    def given(self, component, value):
        return Cells(self.z, self.u, self.shares * (self.z[:, component] == value), self.width)


def cost_to_all(game, control, z, shares, span, steps, ends):
    """By a chain on the cells, from the game's own methods. `ends` is "reflect", "absorb" or "ring"."""
    game, dt, total = PlacedGame(game, dtype=torch.float64), span / steps, 0
    cells = len(z[:, 0].unique())
    width = (z[1, 0] - z[0, 0]).item()

    def rates(t, shares):
        u = control(t, z)
        point = game.time(t), z, u, Cells(z, u, shares, width)
        m, flux = shares.view(-1, cells), (game.drift(*point)[:, 0] * shares).view(-1, cells)
        if ends == "ring":
            m, flux = (torch.cat([x[:, -1:], x, x[:, :1]], 1) for x in (m, flux))
        else:
            m = torch.cat([m[:, :1] * (-1 if ends == "absorb" else 1), m, m[:, -1:]], 1)
            flux = torch.cat([-flux[:, :1], flux, -flux[:, -1:]], 1)
        across = (flux[:, 1:] + flux[:, :-1]) / 2 - game.diffusion(*point) ** 2 / 2 * m.diff() / width
        return -across.diff().flatten() / width, shares @ game.running_cost(*point)

    for step in range(steps):
        change, cost = rates((step + 0.5) * dt, shares + dt / 2 * rates(step * dt, shares)[0])
        shares, total = shares + dt * change, total + dt * cost
    if game.options.stationary:
        return cost
    return total + shares @ game.terminal_cost(z, Cells(z, None, shares, width))


def grid(low, high, cells):
    return low + (high - low) * (torch.arange(cells).double()[:, None] + 0.5) / cells


def start_of(name, game):
    """The cells, their shares, the span and the number of steps, and what the ends do."""
    if name == "Kinds":
        z = torch.cartesian_prod(torch.arange(2).double(), grid(-2.4, 2.4, 160)[:, 0]).flip(1)
        bell = torch.exp(-((z[:, 0] + 1 - 2 * z[:, 1]) ** 2) / 0.18)
        return z, bell * (0.7 - 0.4 * z[:, 1]), 1.0, 250, "reflect"
    if name == "Cartel":
        z = grid(0, 3, 120)
        return z, torch.tensor(planner_games.answers.reserves(z[:, 0].numpy())), 5.0, 400, "absorb"
    if name == "ErgodicCrowding":
        z = grid(0, math.tau, 64)
        return z, game.planner_reference().density(0, z), 3.0, 400, "ring"
    z = grid(max(game.ends[0], -2.5), 3.0, 100)
    return z, torch.tensor(game.start(z[:, 0].numpy())), 1.0, 300, "reflect"


@pytest.mark.thorough
@pytest.mark.parametrize("name", [*ON_LINE, "Kinds", "ErgodicCrowding", "Cartel"])
def test_the_planners_control_has_its_cost_and_is_the_best_on_the_line_through_the_games(name):
    game = GAMES[name]()
    selfish, best = game.reference(), game.planner_reference()
    z, shares, *rest = start_of(name, game)

    def cost(share):
        def control(t, z):
            return best.control(t, z).lerp(selfish.control(t, z), share)

        return cost_to_all(game, control, z, shares / shares.sum(), *rest).item()

    down, least, up = map(cost, (-0.2, 0.0, 0.2))
    assert least == pytest.approx(best.cost, rel=2e-3)
    assert abs(0.1 * (down - up) / (down + up - 2 * least)) < 0.03  # Where the parabola is lowest.
