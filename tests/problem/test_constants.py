"""A constant with no rows means the same as its repetition, however many rows there are."""

import math

import numpy as np
import pytest
import torch
from bare import trained
from hypothesis import given, settings
from hypothesis import strategies as st
from modes import OneDevice
from toys import TINY, Walk, crowd_of, iterate, tiny

import lightning_mfg as mfg
from lightning_mfg.evaluation.verdict import judge
from lightning_mfg.problem.constants import Constants
from lightning_mfg.problem.contract import check_game
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.planner import require_plannable

CONTAINERS = [torch.clone, torch.Tensor.double, torch.Tensor.tolist, torch.Tensor.numpy]
CONTAINERS += [lambda x: tuple(x.numpy())]
EXIT = mfg.Interval(-2.0, 4.0, "absorb")
OPTIONS = ("noise_dim", "horizon", "domain", "jump_count", "common_noise_dim")


def walk(dim=2, **changes):
    game = Walk(dim)
    mfg.Game.__init__(game, dim, **{key: changes.pop(key) for key in OPTIONS if key in changes})
    vars(game).update(changes)
    return game


def constant(value):
    return lambda *_: value


def repeated(value):
    return lambda t, z, *_: value.expand(len(z), *value.shape)


def loadings(*shape):
    """Not symmetric, and exact in any precision."""
    return torch.randint(1, 16, shape, generator=torch.Generator().manual_seed(1)) / 64


def point(n, dim):
    return torch.rand(n, 1), torch.randn(n, dim), torch.randn(n, dim), crowd_of(torch.randn(3, 5, dim))


def assert_same(one, other):
    assert all(map(torch.equal, one.networks.parameters(), other.networks.parameters()))


@settings(max_examples=200)
@given(
    st.integers(1, 3),
    st.integers(1, 3),
    st.lists(st.integers(1, 4), min_size=1, max_size=3),
    st.sampled_from(["d", "dq", "n1", "nd", "ndq"]),
    st.sampled_from(CONTAINERS),
    st.sampled_from(["diffusion", "common_diffusion"]),
)
def test_each_form_of_sigma_gives_its_own_shock_at_any_numbers_of_rows(d, q, counts, form, contain, method):
    q = q if "q" in form else d
    whole = loadings(5, d, q)

    def sigma(t, z, u, population):
        rows = whole[: len(z)]
        forms = {"n1": rows[:, :1, 0], "nd": rows[..., 0], "ndq": rows}
        return forms[form] if "n" in form else contain(whole[0, :, 0] if form == "d" else whole[0])

    game = PlacedGame(walk(d, noise_dim=q, common_noise_dim=q, **{method: sigma}))
    for n in counts:
        matrices = whole[:n] if "n" in form else whole[:1].repeat(n, 1, 1)
        if "q" not in form:
            matrices = torch.diag_embed(matrices[:, : 1 if form == "n1" else d, 0].expand(n, d))
        noise, found = torch.randn(n, q), getattr(game, method)(*point(n, d))
        torch.testing.assert_close(game.shock(found, noise), (matrices @ noise[..., None])[..., 0])
        torch.testing.assert_close(game.variances(found, torch.zeros(n, d)), matrices.square().sum(2))


def test_telling_a_matrix_from_rows_costs_one_call_and_no_random_numbers():
    counts = []

    def sigma(t, z, u, population):
        counts.append(len(z))
        near = population.at(t / 2).pairwise(lambda x, y: (x - y).square(), z=z)
        return near + population.mean * population.expect(torch.cos) + 0 * torch.rand_like(z)

    def result(game):
        torch.manual_seed(0)
        return game.diffusion(*point(2, 2)), torch.rand(1)

    game = PlacedGame(walk(diffusion=sigma))
    assert all(map(torch.equal, result(game), result(game)))
    assert counts == [2, 3, 2]


def test_a_sigma_that_changes_between_the_two_forms_that_look_alike_is_refused():
    game = PlacedGame(walk(diffusion=lambda t, z, u, p: torch.eye(2) if len(z) == 3 else z))
    game.diffusion(*point(3, 2))
    with pytest.raises(mfg.InputError, match=r"Walk\.diffusion.*constant matrix in one call"):
        game.diffusion(*point(4, 2))


def crowded(t, z, u, population):
    return (u.square() + (z - population.mean).square()).sum(-1)


NOT_COMMON = {"common_noise_dim": 0}
KINDS = {
    "plain": ({}, {}),
    "extended": ({"domain": [EXIT] + [None] * 15}, {"group_size": 16}),
    "common noise": ({"common_noise_dim": 16}, {"group_size": 4}),
    "planner": ({}, {"objective": "planner", "group_size": 16}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_training_with_as_many_rows_as_components_reads_a_matrix_as_a_matrix(kind):
    (options, sizes), matrix, counts = KINDS[kind], loadings(16, 16), set()

    def noted(t, z, u, population):
        counts.add(len(z))
        return matrix

    def solved(sigma):
        game = walk(16, diffusion=sigma, common_diffusion=sigma, running_cost=crowded, **NOT_COMMON | options)
        return trained(game, **TINY | sizes | {"max_steps": 2})

    assert_same(solved(noted), solved(repeated(matrix)))
    assert 16 in counts


@pytest.mark.thorough
@pytest.mark.parametrize("kind", KINDS)
def test_telling_a_matrix_from_rows_in_any_call_leaves_the_training_as_it_was(kind, monkeypatch):
    (options, sizes), counts, with_rows = KINDS[kind], set(), Constants.with_rows

    def sigma(t, z, u, population):
        counts.add(len(z))
        near = population.pairwise(lambda x, y: (x - y).cos(), z)
        return 0.3 + 0.1 * near * population.expect(torch.cos) + 0.01 * population.mean

    def forgetful(self, *given):
        self._is_matrix.clear()
        return with_rows(self, *given)

    def solved():
        game = walk(16, diffusion=sigma, common_diffusion=sigma, running_cost=crowded, **NOT_COMMON | options)
        return trained(game, **TINY | sizes | {"max_steps": 2})

    usual = solved()
    monkeypatch.setattr(Constants, "with_rows", forgetful)
    assert_same(usual, solved())
    assert 17 in counts


@pytest.fixture(scope="module")
def twins():
    matrix = loadings(2, 2)
    games = (walk(diffusion=form(matrix), running_cost=crowded) for form in (constant, repeated))
    return [mfg.Solution(trained(game, **TINY | {"max_steps": 2})) for game in games]


CHECKS = {
    "two paths": lambda solution: solution.simulate(2).z.tolist(),
    "two agents": lambda solution: str(mfg.finite_game(solution, agents=[2])),
    "exploitability": lambda solution: str(solution.exploitability(max_steps=2)),
    "verdict": lambda solution: judge(solution._equilibrium),
}


@pytest.mark.parametrize("check", CHECKS)
def test_a_check_of_a_solution_reads_a_constant_matrix_as_its_repetition(check, twins):
    found = []
    for solution in twins:
        torch.manual_seed(0)
        found.append(CHECKS[check](solution))
    assert found[0] == found[1]


@pytest.mark.parametrize("domain", [pytest.param(None, marks=pytest.mark.thorough), mfg.Interval(-3.0, 5.0)])
def test_the_grid_reads_a_constant_matrix_as_its_one_volatility(domain):
    games = walk(1, domain=domain), walk(1, domain=domain, noise_dim=2, diffusion=constant([[0.3, 0.4]]))
    number, matrix = (mfg.grid_reference(game, points=65).cost for game in games)
    assert matrix == pytest.approx(number, rel=1e-3)


@pytest.mark.parametrize("dim", [7, 23])  # The numbers of rows with which a game is tried.
@pytest.mark.parametrize("form", ["diagonal", "matrix", "rows"])
def test_the_contract_holds_where_its_own_rows_are_as_many_as_the_components(dim, form):
    sigma = {"diagonal": constant(loadings(dim)), "matrix": constant(loadings(dim, dim))}
    sigma = sigma.get(form, lambda t, z, u, p: z.cos())
    game = walk(dim, diffusion=sigma, running_cost=lambda t, z, u, p: (u.square() + z.detach() + z).sum(-1))
    with pytest.warns(UserWarning, match="running_cost has a term in z"):
        check_game(PlacedGame(game))


def test_a_constant_does_not_hide_from_the_planner_what_it_cannot_solve():
    game = walk(diffusion=constant(torch.eye(2)), terminal_cost=lambda z, p: p.at(0.5).mean[:, 0])
    with pytest.raises(mfg.InputError, match=r"population\.at"):
        require_plannable(game)


@pytest.mark.parametrize("number", [0, 1.5, np.float32(1.5), np.array(1.5), torch.tensor(2)], ids=repr)
def test_a_number_is_a_cost_a_drift_or_a_rate_for_every_row(number):
    methods = dict.fromkeys(("drift", "running_cost", "terminal_cost", "exit_cost"), constant(number))
    methods |= {"diffusion": lambda t, z, u, p: u, "jumps": constant((number, [[0, 1], [1, 0]]))}
    check_game(game := PlacedGame(walk(domain=EXIT, jump_count=2, **methods)))
    t, z, u, crowd = point(2, 2)
    rates, targets = game.given_jumps(t, z, u, crowd)
    costs = game.running_cost(t, z, u, crowd), game.terminal_cost(z, crowd), game.exit_cost(t, z, crowd)
    assert [x.tolist() for x in costs] == [[float(number)] * 2] * 3
    assert rates.tolist() == game.drift(t, z, u, crowd).tolist() == [[float(number)] * 2] * 2
    assert targets.tolist() == [[[0, 1], [1, 0]]] * 2


def leaping(rates):
    return lambda t, z, u, p: (rates(t, z, u, p), torch.stack([z / 2, -z / 2], 1))


SHORT_AND_LONG = {
    "no running cost": lambda form: {"running_cost": form(torch.tensor(0.0))},
    "no terminal cost": lambda form: {"terminal_cost": form(torch.tensor(0.0))},
    "a drift": lambda form: {"drift": form(loadings(2)), "diffusion": lambda t, z, u, p: 0.5 + u},
    "a fee and rates": lambda form: {
        "domain": EXIT,
        "jump_count": 2,
        "exit_cost": form(torch.tensor(2.0)),
        "jumps": leaping(form(loadings(2))),
    },
}


@pytest.mark.parametrize("case", SHORT_AND_LONG)
def test_a_game_with_constants_is_trained_as_the_one_that_spells_them_out(case):
    def short(value):
        return constant(value.tolist())

    def long(value):
        return lambda first, *_: value.expand(len(first), *value.shape).clone()

    games = [walk(**SHORT_AND_LONG[case](form)) for form in (short, long)]
    check_game(PlacedGame(games[0]))
    assert_same(*(trained(game, **TINY | {"max_steps": 2}) for game in games))


def test_constants_reach_the_device_with_no_wait_for_the_host():
    game = walk(diffusion=constant(np.eye(2)), terminal_cost=constant(0))
    with OneDevice():
        iterate(method := tiny(game, "paper", device="meta"), range(2))
    assert all(x.is_meta for x in method.networks.parameters())


REFUSED = [
    ({"terminal_cost": lambda z, p: (z - 50).relu().sum()}, "terminal_cost.*no rows.*dim= missing"),
    ({"terminal_cost": lambda z, p: (z > 50).sum()}, "terminal_cost.*no rows.*dim= missing"),
    ({"terminal_cost": lambda z, p: float((z < -50).any())}, "terminal_cost.*no rows"),
    ({"terminal_cost": lambda z, p: p.mean[0, 0]}, r"terminal_cost.*no rows.*population\.mean\[0\]"),
    ({"running_cost": lambda t, z, u, p: t.mean()}, "running_cost.*no rows"),
    ({"running_cost": constant(math.inf)}, "running_cost returned inf"),
    ({"running_cost": constant([1.0])}, r"running_cost returned shape \(1,\).*or a constant: a number"),
    ({"drift": lambda t, z, u, p: u.sum(0)}, r"drift returned shape \(2,\) with no rows"),
    ({"drift": constant([1, 2, 3])}, r"drift returned shape \(3,\).*a number or \(2,\)"),
    ({"diffusion": lambda t, z, u, p: z.std(0)}, r"diffusion returned shape \(2,\) with no rows"),
    ({"diffusion": lambda t, z, u, p: z.T.cov()}, r"diffusion returned shape \(2, 2\) with no rows"),
    ({"diffusion": constant([0.1, 0.2, 0.3])}, r"shape \(3,\).*a number, \(2,\) or \(2, 2\)"),
    ({"diffusion": constant(np.ones((2, 3)))}, "Pass noise_dim=3"),
    ({"diffusion": constant([[0.1], [0.2]])}, "Pass noise_dim=1"),
    ({"diffusion": constant(torch.ones(3, 2)), "noise_dim": 3}, r"expected \(2, 3\).*Transpose"),
    ({"diffusion": constant([0.1, 0.2]), "noise_dim": 1}, r"constant diagonal.*constant one \(2, 1\)"),
    ({"diffusion": constant([0.1, math.nan])}, "diffusion returned nan"),
    ({"diffusion": constant([[0.1], [0.1, 0.2]])}, "diffusion returned a list"),
    ({"diffusion": constant(["0.1", "0.2"])}, "diffusion returned a list"),
    ({"diffusion": constant([torch.tensor(0.1)] * 2)}, r"a list.*torch\.stack"),
    ({"diffusion": constant(np.array([1j, 1]))}, "diffusion returned a numpy"),
    ({"diffusion": lambda t, z, u, p: np.ones(z.shape)}, "with torch, not numpy"),
    ({"jump_count": 1, "jumps": lambda t, z, u, p: (1.0, z)}, r"single kind of jump: use \[:, None\]"),
    ({"jump_count": 7, "jumps": lambda t, z, u, p: (t[:, 0], torch.ones(7, 2))}, r"jumps.*shape \(11,\)"),
    ({"jump_count": 1, "jumps": lambda t, z, u, p: (-1, z[:, None])}, "negative rate -1"),
    ({"horizon": math.inf, "terminal_cost": constant(1)}, "no end at which to pay it"),
]


@pytest.mark.parametrize(("changes", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_what_only_looks_like_a_constant_is_refused_in_one_line(changes, message):
    with pytest.raises(mfg.InputError, match=message) as caught:
        check_game(PlacedGame(walk(**changes)))
    assert "\n" not in str(caught.value)
