"""The names of a game's components reach its messages, and change nothing else."""

import math

import numpy as np
import pytest
import torch
from bare import trained
from running import solve
from sampler import sample
from toys import TINY, Walk

import lightning_mfg as mfg
from lightning_mfg.games.description import describe
from lightning_mfg.problem.contract import check_game
from lightning_mfg.problem.extended import extensions
from lightning_mfg.problem.game import options_of
from lightning_mfg.problem.placed import PlacedGame

NAMES = {"state_names": ["wealth", "mood"], "control_names": ["saving", "effort"]}
LIMIT = [mfg.Interval(-9.0, math.inf, "constrain"), None]


def named(**changes):
    game, options = Walk(2), {key: changes.pop(key) for key in ("domain", "jump_count") if key in changes}
    mfg.Game.__init__(game, 2, **NAMES, **options)
    vars(game).update(changes)
    return game


def options(dim, **names):
    mfg.Game.__init__(game := Walk(), dim, control_dim=1, **names)
    return options_of(game)


def test_a_component_has_its_name_or_a_symbol():
    assert [options(12).state_label(i) for i in (0, 11)] == ["z₁", "z₁₂"]
    assert (options(1).state_label(0), options(12).control_label(0)) == ("z", "u")
    given = options(2, state_names=np.array(["a", "b"]), control_names="push")
    assert (given.state_label(1), given.control_label(0)) == ("b", "push")
    assert type(given.state_label(1)) is str


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("ab", "a list of 2 strings"),
        (["a"], "a list of 2 strings"),
        (["a", 2], "a list of 2 strings"),
        ({"a", "b"}, "a list of 2 strings"),
        (2, "a list of 2 strings"),
        (["a", " "], "an empty name"),
        (["a", "a"], "'a' 2 times"),
    ],
)
def test_bad_names_are_refused(names, message):
    with pytest.raises(mfg.InputError, match=f"state_names.*{message}"):
        options(2, state_names=names)


def test_names_change_neither_the_solver_nor_its_numbers_nor_the_record_of_the_game():
    games = named(), Walk(2)
    assert not extensions(games[0]) and describe(games[0]) == describe(games[1])
    one, other = (trained(game, **TINY | {"max_steps": 2}).networks for game in games)
    assert all(map(torch.equal, one.parameters(), other.parameters()))


def first_alone(t, z, u, population):
    return u[:, :1].expand(-1, 2)


def moody(**changes):
    start = {"sample_initial": lambda n: torch.cat([torch.rand(n, 1), torch.zeros(n, 1)], 1)}
    return named(domain=[None, mfg.Discrete(2)], **start | changes)


FAULTS = {
    r"for component 1 \(mood\), which is outside": named(domain=[None, mfg.Interval(0, 1)]),
    r"noise in component 0 \(wealth\)": named(domain=LIMIT),
    r"leads component 0 \(wealth\)": named(
        domain=LIMIT, diffusion=lambda *_: 0, drift=lambda t, z, u, p: u * torch.tensor([0, 1]) - 1
    ),
    r"reaches u\[:, 1\] \(effort\)": named(drift=first_alone, running_cost=lambda *_: 0),
    r"term in z\[:, 1\] \(mood\)": named(terminal_cost=lambda z, p: z.sum(-1) + z[:, 1].detach()),
    r"rate -1 for jump 0 at z = \(wealth: \S+, mood: ": named(jump_count=1, jumps=lambda *_: (-1, [[0, 0]])),
    r"target 2 for component 1 \(mood\)": moody(jump_count=1, jumps=lambda *_: (1, [[0, 2]])),
    r"component 0 \(wealth\), which is not discrete": moody(terminal_cost=lambda z, p: p.given(0, 1).mass),
    r"value 2 for component 1 \(mood\)": moody(terminal_cost=lambda z, p: p.given(1, 2).mass),
    "from 0 to 1, for wealth, mood": named(terminal_cost=lambda z, p: p.quantile(0.5, 2)),
    "component 'moods': .* for wealth, mood": named(terminal_cost=lambda z, p: p.density(z, "moods")),
}


@pytest.mark.parametrize("message", FAULTS)
def test_the_contract_check_names_the_component(message):
    with pytest.raises(mfg.InputError, match=message):
        check_game(PlacedGame(FAULTS[message]))


def test_a_number_that_is_not_finite_in_a_run_is_placed_by_the_names(tmp_path):
    game = named(
        sample_initial=lambda n: 0.01 * torch.randn(n, 2),
        drift=lambda t, z, u, p: torch.where(z > 0.3, math.nan, u),
    )
    with pytest.raises(mfg.InputError, match=r"z = \(wealth: \S+, mood: \S+\), u = \(saving: "):
        solve(tmp_path, game)


def test_the_grid_names_the_place_where_the_game_is_not_finite():
    game = moody(terminal_cost=lambda z, p: (1.5 - z[:, 0]).log(), drift=first_alone)
    with pytest.raises(mfg.InputError, match=r"not finite.*\(wealth: \S+, mood: "):
        mfg.grid_reference(game, points=33)


def test_a_component_of_the_crowd_can_be_asked_for_by_its_name():
    solution, z = sample("constrained"), torch.tensor([[0.3, 1.0], [0.6, 0.0]])
    solved = solution._equilibrium
    crowd = solved.game.population(solved.crowd, solved.game.time(0), 2)
    assert torch.equal(solution.density(0, z[:, 0], "wealth"), solution.density(0, z[:, 0], 0))
    assert torch.equal(crowd.density(z, ["income level", "wealth"]), crowd.density(z))
    assert torch.equal(
        crowd.given("income level", 1).quantile(0.5, "wealth"), crowd.given(1, 1).quantile(0.5)
    )
