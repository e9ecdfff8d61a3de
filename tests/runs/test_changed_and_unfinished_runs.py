"""A verdict holds for the game that was solved, and for a run that came to its end."""

import json
import shutil
import warnings

import pytest
import torch
from formats import files
from running import At, Walk, cli, contents, last, refusal, signal_at, solve

import lightning_mfg as mfg

NAMED = ["--model.game", "running.Walk"]


@pytest.fixture(scope="module")
def passed(tmp_path_factory):
    """A short run, with the verdict of a good one."""
    folder = solve(tmp_path_factory.mktemp("passed"), Walk(), max_steps=4).folder
    saved = contents(folder)
    saved["lightning_mfg"]["metrics"] |= {"converged": True, "control_error_estimate": 1e-3}
    torch.save(saved, last(folder))
    return folder


@pytest.fixture
def edited(monkeypatch):
    """The door moves, by an edit of the class."""
    monkeypatch.setattr(Walk, "terminal_cost", lambda self, z, _: (z + self.door).square().sum(-1))


def files_in(folder):
    return {path: path.read_bytes() for path in folder.parent.rglob("*") if path.is_file()}


def test_the_same_game_keeps_its_verdict_with_no_warning(passed):
    with warnings.catch_warnings(action="error"):
        solution = mfg.load(passed, Walk())
    assert solution.metrics["converged"] is True and repr(solution).startswith(
        "Solution(Walk, converged=True"
    )


def test_load_withdraws_the_verdict_of_a_game_with_an_attribute_set_later(passed):
    game, z = Walk(), torch.zeros(1, 2)
    game.pull = 1.01
    with pytest.warns(UserWarning, match=r"Walk\.running_cost returns .* verdict is withdrawn") as caught:
        solution = mfg.load(passed, game)
    assert caught[0].filename == __file__ and "verdict withdrawn" in repr(solution)
    assert solution.metrics["converged"] is None and "control_error_estimate" not in solution.metrics
    assert solution.plot().get_suptitle() == "Walk (verdict withdrawn)"
    assert torch.equal(solution.control(0, z), mfg.load(passed, Walk()).control(0, z))


def test_an_edit_that_matters_only_where_the_crowd_goes_later_is_noticed(tmp_path):
    class Carried(Walk):
        toll = 1.0

        def drift(self, t, z, u, population):
            return 20 + u

        def terminal_cost(self, z, population):
            return self.toll * (z[:, 0] > 18)

    folder = solve(tmp_path, Carried(), max_steps=2, recipe="paper").folder
    Carried.toll = 2.0
    with pytest.warns(UserWarning, match="terminal_cost returns 2 where it gave 1 in the run"):
        mfg.load(folder, Carried())


@pytest.mark.parametrize("command", ["fit --trainer.max_steps 9 --ckpt_path", "report"])
def test_a_resume_and_a_report_of_an_edited_game_are_refused(command, passed, edited, capsys):
    before = files_in(passed)
    line = refusal(capsys, *command.split(), passed, *NAMED)
    assert "Walk.terminal_cost returns" in line and "Give the game as it was" in line
    assert files_in(passed) == before


def test_validate_judges_the_old_solution_afresh_in_an_edited_game_and_says_so(
    passed, edited, tmp_path, capsys
):
    root = ["--trainer.default_root_dir", tmp_path, "--model.report", "false"]
    assert cli("validate", "--ckpt_path", passed, *NAMED, *root) == 0
    assert "old solution in the game as it is now" in capsys.readouterr().out
    fresh = json.loads((tmp_path / "Walk/validation_0/metrics.json").read_text())
    assert (
        fresh["converged"] is False and fresh["cost"] != contents(passed)["lightning_mfg"]["metrics"]["cost"]
    )


@pytest.mark.parametrize(
    ("at", "words"), [(3, "3 of 10 iterations, and has no verdict"), (10, "before the verdict")]
)
def test_a_stopped_run_says_that_it_is_unfinished(at, words, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        solve(tmp_path, trainer={"callbacks": [signal_at(at)]})
    with pytest.warns(UserWarning, match=f"unfinished.*{words}"):
        solution = mfg.load(tmp_path / "LQ2/version_0")
    assert repr(solution) == "Solution(LQ2, unfinished)"


def test_a_fit_that_ended_early_keeps_its_verdict_and_says_that_it_is_unfinished(tmp_path, capsys):
    stop = At(3, lambda trainer: setattr(trainer, "should_stop", True))
    solution = solve(tmp_path, trainer={"callbacks": [stop]})
    assert repr(solution).startswith("Solution(LQ2, unfinished, converged=False")
    assert cli("report", solution.folder) == 0
    assert "unfinished: it stopped after 3 of 10 iterations." in capsys.readouterr().err
    assert "<h2>Unfinished</h2>" in (solution.folder / "report.html").read_text("utf-8")


@pytest.mark.parametrize("steps", [20, 21], ids=["to its verdict", "further"])
def test_format_1_says_that_it_has_no_record_until_it_is_resumed(steps, tmp_path, capsys):
    with pytest.warns(UserWarning, match="format 1, which has no record"):
        old = mfg.load(shutil.copy(files("format_1")[0], tmp_path))
    assert old.metrics["converged"] is False
    folder = solve(tmp_path, old.game, ckpt_path=files("format_1")[0], max_steps=steps).folder
    assert "format 1, which has no record" in capsys.readouterr().out
    with warnings.catch_warnings(action="error"):
        game = mfg.load(folder).game
    game.terminal_cost = lambda z, population: z.sum(-1)
    with pytest.warns(UserWarning, match="verdict is withdrawn"):
        mfg.load(folder, game)
