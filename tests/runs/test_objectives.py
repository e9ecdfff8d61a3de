"""A run knows whether it is the game's or the planner's, and says so."""

import json

import pytest
import stock
import yaml
from formats import files
from herd import Herd, Marked
from roaming import SMALL, small
from running import TINY, assert_same_run, cli, contents, last, refusal

import lightning_mfg as mfg
from lightning_mfg.report.compare import write_comparison

SHORT = [*TINY, "--data.group_size", 32, "--trainer.max_steps", 2, "--trainer.accelerator", "cpu"]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("runs")


@pytest.fixture(scope="module")
def planner(root):
    return small(root, Herd(), objective="planner", model={"report": True})


@pytest.fixture(scope="module")
def game(root, planner):
    """It is the newer of the two, and has a planner's networks."""
    return small(root, Herd(), model={"network": "embedded"})


def test_a_planners_files_say_what_they_are_of(planner, game):
    assert json.loads((planner.folder / "metrics.json").read_text())["objective"] == "planner"
    assert yaml.safe_load((planner.folder / "config.yaml").read_text())["model"]["objective"] == "planner"
    page = (planner.folder / "report.html").read_text()
    assert "Herd, the planner&#x27;s optimum" in page and "Cost to all" in page
    assert "objective" not in game.metrics
    loaded = mfg.load(planner.folder, Herd())
    assert loaded.metrics == planner.metrics
    assert loaded.value(0.5, [[1.0]]) == planner.value(0.5, [[1.0]]) != game.value(0.5, [[1.0]])


def test_the_command_solves_validates_and_repeats_a_planners_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert cli("fit", "--model.game", "LQ2", "--model.objective", "planner", *SHORT) == 0
    printed, folder = capsys.readouterr().out, tmp_path / "logs/LQ2/version_0"
    assert "the planner's problem of LQ2" in printed and "cost to all" in printed
    assert "the paper" not in printed
    assert cli("validate", "--ckpt_path", folder) == 0
    assert "planner's optimum" in capsys.readouterr().out
    assert cli("fit", "--config", folder / "config.yaml") == 0
    assert_same_run(tmp_path / "logs/LQ2/version_1", folder)


@pytest.mark.parametrize("objective", ["game", "planner"])
def test_a_run_is_scored_and_drawn_against_the_reference_of_its_own_objective(objective, tmp_path):
    model = {"report": True, "network": "embedded"}
    solution = small(tmp_path, marked := Marked(), objective=objective, model=model)
    assert "control_error" in solution.metrics and marked.asked == {objective}
    loaded = mfg.load(solution.folder, marked := Marked())
    loaded.plot("controls")
    assert marked.asked == {objective}


def test_a_planner_with_no_reference_of_its_own_has_no_errors(tmp_path):
    marked = Marked()
    marked.planner_reference = lambda: None
    assert "control_error" not in small(tmp_path, marked, objective="planner").metrics and not marked.asked


def test_a_stock_trainer_learns_the_objective_from_a_checkpoint(tmp_path):
    folder = small(tmp_path, Marked(), objective="planner").folder
    module, data = stock.parts(marked := Marked(), data=SMALL, time_steps=8)
    stock.trainer_in(tmp_path, mfg.Scores(), max_steps=6).fit(module, data, ckpt_path=last(folder))
    assert module.solution().metrics["objective"] == "planner" and marked.asked == {"planner"}


def test_a_resume_keeps_its_objective_and_refuses_the_other(planner, game, tmp_path):
    assert small(tmp_path, Herd(), ckpt_path=planner.folder, max_steps=5).metrics["objective"] == "planner"
    for run, other in ((planner, "game"), (game, "planner")):
        with pytest.raises(mfg.InputError, match=rf"model\.objective is {other}, but the checkpoint's is"):
            small(tmp_path, Herd(), ckpt_path=run.folder, objective=other, max_steps=5)


@pytest.mark.parametrize("name", ["format_2", "format_3_walls"])
def test_a_checkpoint_from_before_there_were_objectives_is_the_games(name, capsys):
    path = files(name)[0]
    assert "objective" not in contents(path)["lightning_mfg"]["settings"]
    line = refusal(capsys, "fit", "--ckpt_path", path, "--model.objective", "planner")
    assert "model.objective is planner, but the checkpoint's is game" in line


@pytest.mark.parametrize("objective", ["game", "planner"])
def test_last_is_the_newest_run_of_the_same_objective(objective, root, planner, game, capsys):
    asked = {"objective": objective} if objective == "planner" else {}
    solution = small(root, Herd(), ckpt_path="last", trainer={"enable_progress_bar": True}, **asked)
    assert "Resuming" in capsys.readouterr().out
    assert_same_run(solution.folder, (planner if asked else game).folder)


def test_a_planner_starts_from_the_equilibrium_where_the_networks_allow(game, tmp_path):
    assert small(tmp_path, Herd(), objective="planner", start=game).metrics["started_from_neighbour"]
    with pytest.raises(mfg.InputError, match="start is the game's equilibrium, on structured networks"):
        small(tmp_path, Herd(), objective="planner", start=small(tmp_path, Herd()))


def test_a_sweep_of_planners_starts_each_from_the_last(tmp_path):
    sizes = {"model": {"time_steps": 4, "width": 8}, "data": SMALL, "max_steps": 2, "log_dir": tmp_path}
    found = mfg.sweep(lambda fee: Herd(fee=fee), [0, 1], objective="planner", **sizes)
    assert [x.metrics["objective"] for x in found.solutions] == ["planner"] * 2
    assert "planner" in found.plot().axes[0].get_ylabel()
    assert mfg.sweep(lambda fee: Herd(fee=fee), [0], **sizes).folder != found.folder


def test_the_two_objectives_are_not_averaged_in_one_report(planner, game, tmp_path):
    with pytest.raises(mfg.InputError, match="one the planner's optimum"):
        write_comparison([game, planner], tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"objective": "social"}, "model.objective is 'social'.*game, planner"),
        ({"objective": "planner", "model": {"objective": "game"}}, "given twice"),
        ({"objective": "planner", "recipe": "paper"}, "model.recipe is paper.*a planner"),
        ({"objective": "planner", "model": {"grid_reference": True}}, "grid_reference finds the game's"),
        ({"crowd_features": -1}, "model.crowd_features is -1"),
    ],
)
def test_what_does_not_go_together_is_refused_and_leaves_nothing(arguments, message, tmp_path):
    with pytest.raises(mfg.InputError, match=message):
        small(tmp_path, Herd(), **arguments)
    assert not list(tmp_path.iterdir())
