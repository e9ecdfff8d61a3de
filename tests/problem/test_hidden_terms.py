"""The contract check holds gradients against differences."""

import math

import numpy as np
import published_games
import pytest
import torch
import wide_games
from scipy import special
from sketch import Sketch
from toys import crowd_of

from lightning_mfg.problem.contract import check_game
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.placed import PlacedGame

pytestmark = pytest.mark.filterwarnings("error")


def checked(game, dtype=torch.float32):
    check_game(placed := PlacedGame(game, dtype=dtype))
    return placed


def square(x):
    return x.square().sum(-1)


def expit(x):
    return torch.from_numpy(special.expit(x.detach().numpy()))


def costing(cost, dim=2, **options):
    """A game with this function added to its costs, of u and of z."""
    return Sketch(
        dim,
        running_cost=lambda t, z, u, p: square(u) / 2 + square(z) / 2 + cost(u) + cost(z),
        terminal_cost=lambda z, p: square(z) / 2 + cost(z),
        **options,
    )


def effort(term, dim=1, **options):
    return Sketch(dim, running_cost=lambda t, z, u, p: square(u) / 2 + term(u), **options)


def single_only(u):
    assert u.dtype == torch.float32
    return square(u)


class WrongSlope(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 2 * x

    @staticmethod
    def backward(ctx, gradient):
        return gradient


def one_column(x, column, values):
    return x + values[:, None] * (torch.arange(x.shape[1]) == column)


HIDDEN = {
    "scipy": (effort(lambda u: expit(u)[:, 0]), r"running_cost has a term in u\[:, 0\].*autograd gives"),
    "one factor of a product": (effort(lambda u: (u * u.detach())[:, 0]), r"running_cost.* u\[:, 0\]"),
    "a wrong backward": (effort(lambda u: WrongSlope.apply(u)[:, 0]), r"running_cost.* u\[:, 0\]"),
    "computed in fp32": (effort(lambda u: 0.1 * expit(u.float())[:, 1], 3), r"running_cost.* u\[:, 1\]"),
    "a game that runs in fp32 alone": (
        effort(lambda u: single_only(u) + expit(u)[:, 0]),
        r"running_cost.* u\[:, 0\]",
    ),
    "on one side only": (effort(lambda u: u.detach().relu()[:, 0]), r"running_cost.* u\[:, 0\]"),
    "beside a large constant": (effort(lambda u: 1e6 + expit(u)[:, 0]), r"running_cost.* u\[:, 0\]"),
    "within bounds": (effort(lambda u: expit(u)[:, 0], bounds=(0, 0.3)), r"running_cost.* u\[:, 0\]"),
    "small, among thousands of kinks and jumps": (
        effort(lambda u: (u.abs() + (u > 0.5)).sum(-1) + 0.02 * expit(u[:, 4217]), 10_000),
        r"running_cost.* u\[:, 4217\]",
    ),
    "in tiny units": (
        Sketch(
            sample_initial=lambda n: 1e-5 * torch.randn(n, 1),
            running_cost=lambda t, z, u, p: square(1e5 * u) + expit(1e5 * u)[:, 0],
        ),
        r"running_cost.* u\[:, 0\]",
    ),
    "one component of the drift": (
        Sketch(300, drift=lambda t, z, u, p: one_column(u, 7, 0.02 * u[:, 123].detach().sin())),
        r"drift has a term in u\[:, 123\]",
    ),
    "a component of the drift in small units": (
        Sketch(2, 1, drift=lambda t, z, u, p: torch.cat([1e4 * u, 1e-4 * (u + expit(u))], -1)),
        r"drift has a term in u\[:, 0\]",
    ),
    "a matrix σ": (
        Sketch(2, diffusion=lambda t, z, u, p: torch.diag_embed(u + expit(u))),
        r"diffusion has a term in u\[:, 0\]",
    ),
    "the terminal cost": (
        Sketch(40, terminal_cost=lambda z, p: square(z) + 0.1 * expit(z[:, 39])),
        r"terminal_cost has a term in z\[:, 39\]",
    ),
    "away from the start": (
        Sketch(
            sample_initial=lambda n: 0.01 * torch.randn(n, 1),
            terminal_cost=lambda z, p: square(z) + square((z.detach().abs() - 0.3).relu()),
        ),
        r"terminal_cost has a term in z\[:, 0\]",
    ),
    "through the crowd": (
        Sketch(terminal_cost=lambda z, p: square(z) + p.pairwise(lambda x, y: square(x - y), z.detach())),
        r"terminal_cost has a term in z\[:, 0\]",
    ),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_hidden_term_is_named_with_its_method_and_component(name):
    game, message = HIDDEN[name]
    with pytest.raises(InputError, match=rf"^Sketch\.{message}[^\n]*torch alone[^\n]*$"):
        checked(game)


def test_the_message_gives_both_slopes():
    game = Sketch(running_cost=lambda t, z, u, p: (2 * u + 3 * u.detach())[:, 0])
    with pytest.raises(InputError, match=r"autograd gives 2, and differences 5\."):
        checked(game)


def shifted_logsumexp(x):
    top = x.detach().amax(-1)
    return top + (x - top[:, None]).exp().sum(-1).log()


HONEST = {
    "indicators": costing(lambda x: (x > 0.4).sum(-1)),
    "nothing but indicators": Sketch(3000, terminal_cost=lambda z, p: (z.abs() > 0.5).sum(-1)),
    "kinks": costing(lambda x: x.abs().sum(-1) + x.norm(dim=-1) + x.clamp(-0.5, 0.3).sum(-1) + x.amax(-1)),
    "where": costing(lambda x: torch.where(x > 0.3, 5 - x, x**3).sum(-1)),
    "stairs": costing(lambda x: sum((k * x).floor().sum(-1) / k for k in (1, 30, 1000))),
    "a sawtooth": costing(lambda x: (50 * x % 1).sum(-1)),
    "fast waves": costing(lambda x: sum((10.0**k * x).sin().sum(-1) / 10**k for k in range(1, 9))),
    "one very fast wave": costing(lambda x: (1e8 * x).sin().sum(-1)),
    "a large constant": costing(lambda x: 1e12 + x.sum(-1)),
    "rounding to fp32": costing(lambda x: (1e3 + square(x.float())).float(), 50),
    "rounding to fp16": costing(lambda x: square(x.half().float())),
    "a game that runs in fp32 alone": costing(lambda x: single_only(x) + x.abs().sum(-1) + 1e4, 20),
    "a detach that changes no slope": costing(shifted_logsumexp),
    "a term too small to matter": costing(lambda x: 1e-5 * expit(x).sum(-1)),
    "starts on a kink": costing(
        lambda x: (x.relu() - (-x).relu()).sum(-1), sample_initial=lambda n: torch.randint(-1, 2, (n, 2))
    ),
    "a table by kind of agent": Sketch(
        sample_initial=lambda n: torch.randint(3, (n, 1)),
        terminal_cost=lambda z, p: torch.tensor([1.0, 5, 2])[z[:, 0].round().long()] * square(z),
    ),
    "a straight-through rounding": Sketch(drift=lambda t, z, u, p: u + ((3 * u).round() / 3 - u).detach()),
    "a delay that depends on the state": Sketch(drift=lambda t, z, u, p: u + p.at(t - z.abs()).mean),
    "jumps and kinks in ten thousand dimensions": costing(
        lambda x: (x.abs() + (x.abs() > 0.5) + (10 * x).floor()).sum(-1), 10_000
    ),
}
for unit in (1e-8, 1e8):
    HONEST[f"units of {unit:g}"] = Sketch(
        3,
        sample_initial=lambda n, unit=unit: unit * (100 + torch.randn(n, 3)),
        terminal_cost=lambda z, p, unit=unit: ((z - p.mean) / unit).abs().sum(-1) * unit,
        running_cost=lambda t, z, u, p, unit=unit: (u / unit).norm(dim=-1) + (z / unit).sin().sum(-1),
    )


@pytest.mark.parametrize("name", HONEST)
def test_an_honest_game_is_neither_refused_nor_warned_of(name):
    assert checked(HONEST[name]).unseen == {}


@pytest.mark.parametrize(
    "kind",
    [
        kind
        for module in (published_games, wide_games)
        for name, kind in vars(module).items()
        if isinstance(kind, type) and issubclass(kind, Game) and not name.startswith("_")
    ],
)
def test_the_models_of_the_literature_pass(kind):
    game = kind(floor=1e-3) if kind is published_games.LogCongestion else kind()
    assert checked(game).unseen == {}


@pytest.mark.parametrize(("dim", "hidden"), [(3, [1]), (40, [2, 31]), (20, list(range(20)))])
@pytest.mark.parametrize("method", ["drift", "diffusion", "running_cost"])
def test_a_hidden_term_in_z_alone_is_warned_of_and_gets_its_slope_from_differences(method, dim, hidden):
    def game(logistic):
        def term(t, z, u, p):
            result = u + z.sin() + t * logistic(z) * torch.from_numpy(np.isin(range(dim), hidden))
            return result.sum(-1) if method == "running_cost" else result

        return Sketch(dim, **{method: term})

    with pytest.warns(UserWarning, match=rf"Sketch\.{method} has a term in z\[:, {hidden[0]}\].*differences"):
        mended = checked(game(expit))
    assert mended.unseen[method].columns == hidden
    t, z, u = torch.rand(9, 1), torch.randn(9, dim).requires_grad_(), torch.randn(9, dim).requires_grad_()
    found = []
    for placed in (mended, checked(game(torch.sigmoid))):
        result = getattr(placed, method)(t, z, u, crowd_of(torch.randn(3, 4, dim)))
        weight = torch.tensor(math.pi, requires_grad=True)  # Training differentiates the slope again.
        slopes = torch.autograd.grad(weight * result.sum(), (z, u), create_graph=True)
        found.append([result, *slopes, *torch.autograd.grad(slopes[0].square().mean(), weight)])
    torch.testing.assert_close(*found, rtol=2e-3, atol=5e-3)
