"""A game of huge or tiny numbers is solved as in any other units, or told its scale and the fix."""

import math
import re

import pytest
import torch
from bare import started
from hypothesis import given, settings
from hypothesis import strategies as st
from running import solve
from sketch import Sketch

import lightning_mfg as mfg
from lightning_mfg.games import BUILT_IN
from lightning_mfg.problem.magnitudes import require_in_range
from lightning_mfg.problem.placed import PlacedGame


class InUnits(mfg.Game):
    """One game, whose costs, states and controls are about as large as their arguments."""

    def __init__(self, costs=1.0, states=1.0, controls=1.0, walls=False):
        super().__init__(1, domain=[mfg.Interval(-1.5 * states, 1.5 * states)] if walls else None)
        self.costs, self.states, self.controls = costs, states, controls

    def sample_initial(self, n):
        return self.states * (2 * torch.rand(n, 1) - 0.7)

    def drift(self, t, z, u, population):
        return u / self.controls * self.states

    def diffusion(self, t, z, u, population):
        return 0.4 * self.states

    def running_cost(self, t, z, u, population):
        x = (z - population.mean / 2) / self.states
        return self.costs * ((u / self.controls).square() + x.square() + torch.cos(3 * x))[:, 0]


def refusal(root, game, error=mfg.InputError, **options):
    with pytest.raises(error) as caught:
        solve(root, game, **options)
    assert "\n" not in str(caught.value) and "learning" not in str(caught.value)
    return str(caught.value)


def named_scale(text, what):
    return math.log10(float(re.search(f"scale of the game's {what} is about (\\S+),", text)[1]))


@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_costs_of_1e25_are_named_with_the_fix(recipe, tmp_path):
    text = refusal(tmp_path, InUnits(costs=1e25), recipe=recipe)
    assert named_scale(text, "costs") == pytest.approx(25, abs=1) and "64-true" in text
    assert not list(tmp_path.iterdir())


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.sampled_from(["costs", "states", "controls"]), st.integers(-60, 60), st.booleans())
def test_a_scale_is_named_just_if_single_precision_cannot_hold_it(what, digits, walls):
    game = InUnits(**{what: 10.0**digits}, walls=walls)
    require_in_range(PlacedGame(game, dtype=torch.float64))
    if abs(digits) > 17:
        with pytest.raises(mfg.InputError) as caught:
            require_in_range(PlacedGame(game))
        assert named_scale(str(caught.value), what) == pytest.approx(digits, abs=1)
    elif abs(digits) < 17:
        require_in_range(PlacedGame(game))


def test_the_fix_gives_the_solution_of_the_game_in_ordinary_units(tmp_path):
    options = {"trainer": {"precision": "64-true"}, "model": {"optimizer": "adam"}}
    own, other = (solve(tmp_path, game, **options) for game in (InUnits(), InUnits(1e25, 1e-25, 1e30)))
    z = torch.linspace(-1, 1, 5).double()[:, None]
    torch.testing.assert_close(other.control(0.5, 1e-25 * z) / 1e30, own.control(0.5, z), atol=1e-4, rtol=0)
    assert other.metrics["cost"] / 1e25 == pytest.approx(own.metrics["cost"], rel=1e-4)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_game_with_walls_finds_the_size_of_its_control_in_any_unit(unit):
    own, other = (started(InUnits(controls=x, walls=True), time_steps=4).networks.scales for x in (1.0, unit))
    assert float(other.control) / unit == pytest.approx(float(own.control), rel=1e-3)
    assert float(other.value) == pytest.approx(float(own.value), rel=1e-3)


def test_small_states_are_named_where_the_control_is_their_speed():
    game = Sketch(sample_initial=lambda n: 1e-25 * torch.randn(n, 1), diffusion=lambda *_: 1e-25)
    with pytest.raises(mfg.InputError, match=r"scale of the game's states is about \de-2[56]"):
        require_in_range(PlacedGame(game))


@pytest.mark.parametrize(
    "game",
    [
        Sketch(
            terminal_cost=lambda z, _: -torch.exp(-(z[:, 0] - 12).square()),
            running_cost=lambda t, z, u, _: u[:, 0] ** 2,
        ),
        Sketch(drift=lambda t, z, u, _: torch.sigmoid(500 * u)),
        Sketch(running_cost=lambda t, z, u, _: (u[:, 0].abs() + 1e-10) ** -3),
        *(make() for make in BUILT_IN.values()),
    ],
    ids=["far reward", "saturated", "singular at rest", *BUILT_IN],
)
def test_a_game_of_ordinary_size_is_let_through(game):
    state = torch.get_rng_state()
    require_in_range(PlacedGame(game))
    assert torch.equal(state, torch.get_rng_state())


def test_a_huge_penalty_that_the_crowd_meets_later_is_named(tmp_path):
    def running_cost(t, z, u, population):
        return (u.square() + z.square() + 1e25 * (z - 1).clamp_min(0))[:, 0]

    starts = {"sample_initial": lambda n: torch.rand(n, 1), "running_cost": running_cost}
    text = refusal(tmp_path, Sketch(**starts))
    assert named_scale(text, "costs") > 22 and "lower the penalty" in text


def test_the_learning_rate_is_blamed_only_once_a_step_can_have_done_harm(tmp_path):
    assert "so large a scale" in refusal(tmp_path, InUnits(states=1e15), mfg.FitError, recipe="paper")
    with pytest.raises(mfg.FitError, match="learning_rate"):
        solve(tmp_path, InUnits(), recipe="paper", model={"learning_rate": 1e12})
