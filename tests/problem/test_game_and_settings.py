"""A game remembers how it was built, and bad arguments and settings are refused by name."""

import copy
import dataclasses
import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from toys import Walk

import lightning_mfg as mfg
from lightning_mfg.games import BUILT_IN
from lightning_mfg.method.settings import RECIPES, TYPES, flag, resolve
from lightning_mfg.problem.game import arguments_of


class Door(Walk):
    def __init__(self, width, aversion=1.0, *, locked=False, **more):
        super().__init__(dim=2)


def test_game_remembers_its_own_arguments_by_name_with_defaults():
    assert arguments_of(Door(3, colour="red")) == {
        "width": 3,
        "aversion": 1.0,
        "locked": False,
        "colour": "red",
    }


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda game: pickle.loads(pickle.dumps(game))]
)
@pytest.mark.parametrize("game", [Door(3, 0.5), mfg.LQ3(4, volatility=0.1)])
def test_arguments_survive_copying_and_pickling(game, duplicate):
    assert arguments_of(duplicate(game)) == arguments_of(game) != {}


@pytest.mark.parametrize("make", BUILT_IN.values())
def test_built_in_game_is_rebuilt_from_its_arguments(make):
    game = make(horizon=0.5)
    again = make(**arguments_of(game))
    assert again.horizon == 0.5 and repr(vars(again)) == repr(vars(game))


def test_wrong_call_and_missing_method_are_pythons_own_errors():
    with pytest.raises(TypeError, match="width"):
        Door()
    with pytest.raises(TypeError, match="running_cost"):
        type("Half", (mfg.Game,), {})(1)


def test_dimensions_default_to_the_states_and_bounds_go_to_each_component():
    game = Walk(3, bounds=(0, [1, 2, math.inf]))
    assert (game.control_dim, game.noise_dim) == (3, 3)
    assert torch.stack(game.control_bounds).tolist() == [[0, 0, 0], [1, 2, math.inf]]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"dim": 0}, "state_dim is 0"),
        ({"dim": True}, "state_dim is True"),
        ({"control_dim": 10**9, "bounds": (0, 1)}, "control_dim is 1,000,000,000, and at most"),
        ({"control_dim": 1.5}, "control_dim is 1.5"),
        ({"noise_dim": -1}, "noise_dim is -1"),
        ({"horizon": 0}, "horizon is 0"),
        ({"horizon": -math.inf}, "horizon is -inf"),
        ({"bounds": (1, 1)}, "low must be below high"),
        ({"bounds": (0, math.nan)}, "low must be below high"),
        ({"bounds": (0, None)}, "math.inf"),
        ({"bounds": (0, [1, 2])}, r"give \(low, high\)"),
        ({"bounds": 1}, r"give \(low, high\)"),
    ],
)
def test_bad_argument_of_a_game_is_named(arguments, words):
    with pytest.raises(mfg.InputError, match=words):
        Walk(**arguments)


@pytest.mark.parametrize(("dim", "width"), [(1, 104), (2, 104), (1000, 1008)])
def test_paper_recipe_has_the_published_settings(dim, width):
    published = {
        "max_steps": 9000,
        "time_steps": 100,
        "width": width,
        "depth": 6,
        "test_functions": 1200,
        "test_scale": 10,
        "learning_rate": 3e-3 / dim**0.5,
        "test_learning_rate": 3e-2 / dim**0.5,
        "inner_steps": 2,
        "test_steps": 1,
        "num_particles": 1_024_000,
        "batch_size": 2 * 1_024_000 // 20,
    }
    settings = resolve("paper", mfg.LQ1(dim))
    assert {name: getattr(settings, name) for name in published} == pytest.approx(published)


@pytest.mark.parametrize("recipe", RECIPES)
def test_recipe_looks_at_dimensions_and_not_at_the_game(recipe):
    assert resolve(recipe, mfg.LQ2(2)) == resolve(recipe, mfg.Barrier(2)) == resolve(recipe, Walk(2))


@pytest.mark.parametrize("steps", [400, 767, 768, 1535, 1536, None])
def test_a_run_renews_its_buffer_six_times(steps):
    settings = resolve("fast", mfg.LQ1(), max_steps=steps)
    groups = settings.num_particles // (101 * settings.group_size)
    assert 6 <= settings.max_steps / groups < 12


@pytest.mark.parametrize("recipe", RECIPES)
def test_given_setting_overrides_the_recipe_and_none_does_not(recipe):
    assert resolve(recipe, Walk(), width=7, depth=None) == dataclasses.replace(
        resolve(recipe, Walk()), width=7
    )


@given(st.sampled_from(RECIPES), st.integers(2, 10**7))
def test_batch_follows_a_buffer_that_is_given_alone(recipe, particles):
    assert 2 <= resolve(recipe, Walk(), num_particles=particles).batch_size <= particles


@pytest.mark.parametrize("name", TYPES)
def test_every_setting_refuses_nonsense_in_one_line_that_names_its_key(name):
    for value in (-1, math.nan, "many", [1]):
        with pytest.raises(mfg.InputError, match=rf"\A{flag(name)} is [^\n]*: set it to [^\n]*\Z"):
            resolve("fast", Walk(), **{name: value})


@pytest.mark.parametrize(
    ("recipe", "chosen", "words"),
    [
        ("slow", {}, "model.recipe is 'slow': set it to one of fast, paper"),
        ("fast", {"max_steps": 0}, "trainer.max_steps is 0"),
        ("fast", {"width": 2.5}, "model.width is 2.5"),
        ("fast", {"batch_size": 33}, "data.batch_size is 33.*even"),
        ("paper", {"batch_size": 64, "num_particles": 32}, "lower it, or raise data.num_particles"),
        ("paper", {"weak_weight": 0}, "both 0"),
    ],
)
def test_settings_that_cannot_work_name_the_fix(recipe, chosen, words):
    with pytest.raises(mfg.InputError, match=words):
        resolve(recipe, Walk(), **chosen)
