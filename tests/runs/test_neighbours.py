"""A new run that starts from the solution of a neighbouring game."""

import shutil

import pytest
import torch
from running import TINY, Walk, assert_same_run, cli, contents, refusal, signal_at, solve

import lightning_mfg as mfg

QUIET = {"model": {"report": False}, "trainer": {"enable_progress_bar": False, "accelerator": "cpu"}}


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return solve(tmp_path_factory.mktemp("logs"))


class Step(Walk):
    def __init__(self, at=0.2, height=1.0):
        super().__init__(pull=0.0)
        self.at, self.height = at, height

    def terminal_cost(self, z, population):
        return self.height * (z[:, 0] < self.at) + z.square().sum(-1)


@pytest.mark.thorough
def test_a_neighbour_takes_a_third_of_the_iterations_to_the_same_tolerance(tmp_path):
    cold = mfg.solve(mfg.LQ1(), tolerance=1e-2, log_dir=tmp_path, **QUIET)
    before = cold.control(0.5, [[0.5]])
    warm = mfg.solve(
        mfg.LQ1(final_cost=1.1, horizon=1.1), tolerance=1e-2, start=cold, log_dir=tmp_path, **QUIET
    )
    assert warm.metrics["converged"] and warm.metrics["started_from_neighbour"]
    assert (
        warm.metrics["control_error"] <= 1e-2 and 3 * warm.metrics["iterations"] <= cold.metrics["iterations"]
    )
    assert warm.folder != cold.folder and torch.equal(cold.control(0.5, [[0.5]]), before)


@pytest.mark.thorough
def test_a_solution_its_folder_and_the_flag_give_the_same_run_and_the_config_repeats_it(tiny, tmp_path):
    runs = [solve(tmp_path, mfg.LQ2(volatility=0.6), start=x).folder for x in (tiny, tiny.folder, None)]
    flags = [
        "--model.game.volatility",
        0.6,
        "--trainer.max_steps",
        10,
        "--trainer.default_root_dir",
        tmp_path,
    ]
    assert cli("fit", "--model.game", "LQ2", *TINY, *flags, "--model.start", tiny.folder) == 0
    assert cli("fit", "--config", runs[0] / "config.yaml") == 0
    for other in (runs[1], tmp_path / "LQ2/version_3", tmp_path / "LQ2/version_4"):
        assert_same_run(runs[0], other)
    with pytest.raises(AssertionError):
        assert_same_run(runs[0], runs[2])


@pytest.mark.thorough
def test_the_networks_shapes_come_from_the_neighbour_on_any_number_of_ranks(tiny, tmp_path):
    trainer = {"devices": 2, "accelerator": "cpu", "precision": "64-true"}
    found = mfg.solve(
        mfg.LQ2(), max_steps=4, start=tiny, log_dir=tmp_path, model={"report": False}, trainer=trainer
    )
    assert contents(found.folder)["lightning_mfg"]["settings"]["width"] == 8
    assert found.metrics["started_from_neighbour"]


@pytest.mark.thorough
def test_a_resume_is_bit_for_bit_and_needs_the_neighbour_no_more(tiny, tmp_path):
    start = shutil.copytree(tiny.folder, tmp_path / "neighbour")
    whole = solve(tmp_path / "whole", mfg.LQ2(volatility=0.6), start=start)
    with pytest.raises(KeyboardInterrupt):
        solve(tmp_path, mfg.LQ2(volatility=0.6), start=start, trainer={"callbacks": [signal_at(4)]})
    shutil.rmtree(start)
    run = tmp_path / "LQ2/version_0"
    assert cli("fit", "--config", run / "config.yaml", "--ckpt_path", run) == 0
    assert_same_run(whole.folder, run)


@pytest.mark.parametrize(
    ("game", "options", "words"),
    [
        (mfg.LQ2(dim=2), {}, "has state_dim 1, and this game has 2"),
        (mfg.LQ3(), {}, "a solution of LQ2, not LQ3"),
        (mfg.LQ2(), {"model": {"width": 16}}, "width is 16, but start was solved with 8"),
        (mfg.LQ2(), {"model": {"value_body": torch.nn.Linear(2, 1)}}, "other networks"),
        (mfg.LQ2(), {"start": 3}, "give a Solution"),
        (mfg.LQ2(), {"start": "nowhere"}, "there is no file nowhere"),
    ],
)
def test_a_start_that_does_not_fit_is_refused_before_anything_is_written(
    game, options, words, tiny, tmp_path
):
    with pytest.raises(mfg.InputError, match=words):
        solve(tmp_path, game, **{"start": tiny} | options)
    assert not list(tmp_path.iterdir())


def test_the_command_refuses_another_dimension_in_one_line(tiny, capsys):
    flags = "--model.game", "LQ2", "--model.game.dim", 3, "--model.start", tiny.folder
    assert "state_dim 1" in refusal(capsys, "fit", *flags)


@pytest.mark.thorough
def test_a_game_that_needs_other_terms_starts_from_nothing_and_says_so(tmp_path, capsys):
    smooth = solve(tmp_path, Step(height=0.0))
    warm, cold = (solve(tmp_path, Step(), start=start) for start in (smooth, None))
    assert "The neighbour was not used" in capsys.readouterr().out
    assert "started_from_neighbour" not in warm.metrics
    assert_same_run(warm.folder, cold.folder)


@pytest.mark.thorough
def test_the_networks_follow_a_jump_that_has_moved(tmp_path):
    first = solve(tmp_path, Step(0.2))
    second = solve(tmp_path, Step(0.3), start=first)
    frames = [x._equilibrium.networks.frame for x in (first, second)]
    places = [x.centre[0] + x.spread[0] * x.edges.offsets[0] / x.edges.normals[0, 0] for x in frames]
    assert second.metrics["started_from_neighbour"] and places == pytest.approx([0.2, 0.3], abs=0.01)
    assert frames[0].edges.normals[0, 0] * frames[1].edges.normals[0, 0] > 0
