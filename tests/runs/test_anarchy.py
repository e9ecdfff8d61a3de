"""`mfg.price_of_anarchy` and `lightning-mfg anarchy`."""

import copy
import json
import math

import numpy as np
import pytest
from herd import Herd
from roaming import SMALL
from running import DATA, MODEL, TINY, assert_same_run, cli, refusal, signal_at
from scenario_games import CommonLQ

import lightning_mfg as mfg
from lightning_mfg.runs.anarchy import Anarchy, _distance


def anarchy(root, game, callbacks=(), **options):
    trainer = {"accelerator": "cpu", "enable_progress_bar": False, "limit_val_batches": 0}
    options = {"max_steps": 6, "model": MODEL, "data": DATA | SMALL} | options
    return mfg.price_of_anarchy(game, log_dir=root, trainer=trainer | {"callbacks": [*callbacks]}, **options)


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    return anarchy(tmp_path_factory.mktemp("logs"), Herd())


def restated(found, game, planner):
    """With other metrics for each of its runs."""
    runs = [copy.copy(x) for x in (found.game, found.planner)]
    for run, changes in zip(runs, (game, planner), strict=True):
        run.metrics = run.metrics | {"converged": True, "control_error_estimate": 0, "cost_stderr": 1e-3}
        run.metrics |= changes
    return Anarchy(*runs)


def words(result):
    return " ".join(str(result).split())


def test_it_compares_a_run_of_each_objective_and_writes_what_it_found(found):
    cost, best = (x.metrics["cost"] for x in (found.game, found.planner))
    assert [x.metrics.get("objective") for x in (found.game, found.planner)] == [None, "planner"]
    assert (found.value, found.gap) == (cost / best, cost - best) and cost != best
    written = json.loads((found.folder / "anarchy.json").read_text())
    assert (written["value"], written["error"], written["converged"]) == (found.value, found.error, False)
    assert (found.folder / "anarchy.png").stat().st_size > 5000
    assert mfg.load(found.planner.folder, Herd()).metrics == found.planner.metrics


def test_the_picture_has_each_crowds_mean_on_both_sides(found):
    left, right, _ = found.plot().axes
    for axes in (left, right):
        for line, run in zip(axes.lines, (found.game, found.planner), strict=True):
            t, mean = line.get_data()
            assert mean == pytest.approx(np.array([run.population(x).mean() for x in t]), abs=0.03)
    assert [x.get_linestyle() for x in (*left.lines, *right.lines)] == ["-", "--", "--", "-"]


def test_the_distance_is_relative_to_the_games_control(found):
    other = copy.copy(found.game)
    other.control = lambda t, z: 1.25 * found.game.control(t, z)
    assert _distance(found.game, other) == pytest.approx(0.25, rel=1e-4)


@pytest.mark.parametrize(
    ("game", "planner", "said"),
    [
        ({"cost": 2.0, "converged": False}, {"cost": 1.0}, "The equilibrium did not pass its verdict"),
        ({"cost": 2.0}, {"cost": 1.0, "converged": False}, "The planner did not pass its verdict"),
        ({"cost": -1.0}, {"cost": -2.0}, "no meaning unless both are clearly above 0"),
        ({"cost": 1.0}, {"cost": 1.1}, "has not found the optimum"),
    ],
)
def test_it_says_when_its_figure_cannot_be_relied_on(game, planner, said, found):
    result, sound = restated(found, game, planner), restated(found, {"cost": 2.0}, {"cost": 1.0})
    assert said in words(result) and said not in words(sound) and sound.converged
    assert result.converged == ("verdict" not in said) == ("NOT" not in result.plot().get_suptitle())
    assert math.isnan(result.value) == ("no meaning" in said)


def test_after_a_stop_the_same_call_goes_on_and_then_only_loads(found, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        anarchy(tmp_path, Herd(), [signal_at(3)])
    resumed = anarchy(tmp_path, Herd())
    assert_same_run(resumed.planner.folder, found.planner.folder)
    again = anarchy(tmp_path, Herd(), [signal_at(1)])
    assert found.value == resumed.value == again.value and len(list(tmp_path.rglob("version_*"))) == 2


def test_steady_crowds_with_a_discount_are_drawn_with_a_warning_about_their_costs(found, tmp_path):
    steady = anarchy(tmp_path, Herd(horizon=math.inf, discount=1.0))
    assert "its own steady crowd" in words(steady) and "steady" not in words(found)
    assert steady.plot().axes[0].get_ylabel() == "density"


def test_the_command_prints_the_price_and_draws_finite_states(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    short = [*TINY, "--data.group_size", 16, "--trainer.max_steps", 2, "--trainer.accelerator", "cpu"]
    assert cli("anarchy", "--model.game", "Epidemic", *short) == 0
    (file,) = tmp_path.glob("logs/Epidemic/anarchy_*/anarchy.json")
    assert f"{json.loads(file.read_text())['gap']:.6g} ± " in capsys.readouterr().out
    assert file.with_suffix(".png").exists()
    assert cli("anarchy", "--help") == 0 and "anarchy.png" in capsys.readouterr().out


def test_a_trial_writes_nothing(tmp_path):
    options = {"model": MODEL, "data": DATA | SMALL, "trainer": {"fast_dev_run": True}, "log_dir": tmp_path}
    assert mfg.price_of_anarchy(Herd(), **options).folder is None and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model.game LQ2 --model.objective planner", "solves for both"),
        ("--model.game LQ2 --ckpt_path last", "finds its own two"),
        ("--model.game LQ2 --model.recipe paper", "does not support a game with a planner"),
        ("", "model.game is not set"),
    ],
)
def test_a_refusal_comes_before_either_run(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert message in refusal(capsys, "anarchy", *flags.split()) and not list(tmp_path.iterdir())


def test_an_unknown_argument_is_named():
    with pytest.raises(mfg.InputError, match=r"tolerence is not an argument of solve.*tolerance"):
        mfg.price_of_anarchy(Herd(), tolerence=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("common_noise_dim", [0, 1])
def test_the_price_of_a_linear_quadratic_game_is_the_exact_one_within_its_error(common_noise_dim, tmp_path):
    game = CommonLQ(1, common_noise_dim)
    found = mfg.price_of_anarchy(game, log_dir=tmp_path, model={"report": False})
    off = abs(found.value - game.reference().cost / game.planner_reference().cost)
    print(f"{found!r}: off by {off:.1e}")
    assert found.converged and off < min(1e-3, 3 * found.error) and found.error < 3e-3
