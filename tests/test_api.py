import json
import os
import random

import numpy as np
import pytest
import torch
import yaml
from lightning.pytorch.callbacks import EarlyStopping
from running import DATA, MODEL, At, Walk, assert_identical, assert_same_run, contents, events, last, solve

import lightning_mfg as mfg
from lightning_mfg.evaluation.estimate import own_stream
from lightning_mfg.method.iteration import PolicyIteration, make_buffer, train
from lightning_mfg.method.networks.trio import NAMES, Networks
from lightning_mfg.method.settings import resolve
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.precision import denormals_flushed
from lightning_mfg.training.stream import TRAINING_STREAM


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    options = {"limit_val_batches": 1.0, "log_every_n_steps": 5}
    return solve(tmp_path_factory.mktemp("run"), max_steps=30, model={"report": True}, trainer=options)


def test_a_run_leaves_its_files_in_a_numbered_folder(run):
    assert run.folder.parts[-2:] == ("LQ2", "version_0")
    for name in ("config.yaml", "metrics.json", "report.html", "checkpoints/last.ckpt"):
        assert (run.folder / name).stat().st_size > 0
    assert run.metrics == json.loads((run.folder / "metrics.json").read_text())
    assert run.metrics["iterations"] == 30 and run.metrics["converged"] is False
    assert run.metrics.keys() >= {"seconds", "peak_memory_mb", "cost", "cost_stderr", "re1", "re_inf", "rc"}
    assert run.metrics.keys() >= {"rc_stderr", "control_error", "mean_error"}


def test_tensorboard_counts_iterations_and_ends_on_the_final_scores(run):
    log = events(run.folder)
    for tag in ("time/seconds", *(f"{kind}/{name}" for kind in ("loss", "lr") for name in NAMES)):
        assert [event.step for event in log.Scalars(tag)] == [1, 5, 10, 15, 20, 25, 30]
    for key in ("re1", "re_inf", "rc", "rc_stderr", "control_error", "mean_error", "cost"):
        assert [event.step for event in log.Scalars(f"val/{key}")] == [10, 20, 30]
        assert log.Scalars(f"val/{key}")[-1].value == pytest.approx(run.metrics[key])
    assert log.Tags()["images"]


def test_the_same_seed_gives_the_same_run_however_often_it_is_scored(run, tmp_path):
    again, other = solve(tmp_path, max_steps=30), solve(tmp_path, max_steps=30, seed=1)
    assert_same_run(run.folder, again.folder)
    assert again.metrics["re1"] == run.metrics["re1"] != other.metrics["re1"]
    assert (again.folder.name, other.folder.name) == ("version_0", "version_1")


@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_lightning_takes_the_steps_of_the_bare_loop(recipe, tmp_path):
    game = Walk()
    saved = contents(solve(tmp_path, game, recipe=recipe, seed=3, max_steps=12).folder)
    settings = resolve(
        recipe, game, max_steps=12, **DATA, **{k: x for k, x in MODEL.items() if k != "report"}
    )
    torch.manual_seed(3)
    method = PolicyIteration(Networks(game, settings), make_buffer(PlacedGame(game), settings))
    with own_stream(method.game.device, TRAINING_STREAM, 3, 0, 0), denormals_flushed():
        method.start()
        train(method)
    assert saved["global_step"] == 12
    assert_identical(saved["state_dict"], method.networks.state_dict(prefix="networks."), "weights")
    assert_identical(saved["CrowdDataModule"]["shards"], [method.buffer.state()], "particles")


def test_a_checkpoint_that_was_copied_away_gives_the_same_solution(run, tmp_path):
    (copy := tmp_path / "copy.ckpt").write_bytes(last(run.folder).read_bytes())
    loaded, z = mfg.load(copy), torch.linspace(-1, 1, 5)[:, None]
    assert torch.equal(loaded.value(0.3, z), run.value(0.3, z))
    assert torch.equal(loaded.control(0.3, z), run.control(0.3, z))
    assert loaded.metrics == run.metrics and loaded.folder is None


def test_a_local_game_with_arguments_that_are_not_plain_data_is_solved_and_loaded(tmp_path):
    class Local(Walk):
        def __init__(self, door, cost, pull=np.float64(2)):  # noqa: B008
            super().__init__(pull, door)
            self.cost = cost

        def terminal_cost(self, z, population):
            return self.cost(z - self.door).sum(-1)

    solution = solve(tmp_path, Local(torch.ones(2), lambda x: x.square()))
    assert "re1" not in solution.metrics and solution.metrics["cost"] > 0
    config = yaml.safe_load((solution.folder / "config.yaml").read_text())
    assert config["model"]["game"]["init_args"] == {"pull": 2.0}
    loaded = mfg.load(solution.folder, Local(torch.ones(2), torch.square))
    assert torch.equal(loaded.value(0, torch.zeros(1, 2)), solution.value(0, torch.zeros(1, 2)))
    with pytest.raises(mfg.InputError, match=r"game=\.\.\."):
        mfg.load(solution.folder)
    with pytest.raises(mfg.InputError, match=r"model\.game\.door is an array"):
        mfg.load(solution.folder, Local(torch.zeros(2), torch.square))


def test_solving_leaves_the_callers_process_as_it_was(tmp_path):
    def state():
        denormal = float(torch.tensor(1e-30) * 1e-10)
        return torch.get_rng_state().tolist(), random.getstate(), dict(os.environ), denormal

    before = state()
    with torch.no_grad():
        solve(tmp_path, max_steps=2)
    assert state() == before


def test_a_game_beyond_fp32_is_refused_and_runs_in_fp64(tmp_path):
    game = Walk(offset=1e5)
    with pytest.raises(mfg.InputError, match=r"rounding in the states.*precision.: .64-true"):
        solve(tmp_path, game)
    assert not list(tmp_path.glob("*/version_*"))
    solution = solve(tmp_path, game, trainer={"precision": "64-true"})
    loaded = mfg.load(solution.folder, game)
    z = torch.full((2, 2), 1e5, dtype=torch.float64) + torch.tensor([[0.0], [1e-3]])
    assert loaded.value(0.5, z).dtype == torch.float64
    assert loaded.value(0.5, z).diff() != 0
    assert torch.get_default_dtype() == torch.float32


def test_a_broken_contract_is_refused_before_anything_is_written(tmp_path):
    class Column(Walk):
        def terminal_cost(self, z, population):
            return z.square().sum(-1, keepdim=True)

    with pytest.raises(mfg.InputError, match=r"Column\.terminal_cost"):
        solve(tmp_path, Column())
    assert not list(tmp_path.iterdir())


def test_a_report_that_fails_loses_no_result(tmp_path, capsys):
    def block_the_figures(trainer):
        (tmp_path / "LQ2" / "version_0" / "figures").write_text("not a folder")

    solution = solve(tmp_path, model={"report": True}, trainer={"callbacks": [At(1, block_the_figures)]})
    assert solution.metrics == json.loads((solution.folder / "metrics.json").read_text())
    printed = capsys.readouterr()
    assert "could not be drawn" in printed.err and "RE1" in printed.out


def test_lightnings_callbacks_can_monitor_a_score(tmp_path):
    stop = EarlyStopping("val/re1", stopping_threshold=1e9)
    solution = solve(tmp_path, max_steps=40, trainer={"callbacks": [stop], "limit_val_batches": 1.0})
    assert solution.metrics["iterations"] == contents(solution.folder)["global_step"] == 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"game": mfg.LQ2}, r"call it, as in LQ2\(\)"),
        ({"game": "LQ2"}, "give an instance"),
        ({"model": {"widht": 3}}, r"did you mean model\.width"),
        ({"model": {"batch_size": 4}}, r"did you mean data\.batch_size"),
        ({"data": {"batch_size": 4096}}, r"raise data\.num_particles"),
        ({"trainer": {"max_steps": 3}}, "given twice"),
        ({"trainer": {"max_epochs": 3}}, r"set trainer\.max_steps"),
        ({"trainer": {"callbacks": [3]}}, r"trainer\.callbacks"),
        ({"max_steps": -1}, r"trainer\.max_steps is -1"),
        ({"seed": -1}, "seed_everything is -1"),
        ({"recipe": "quick"}, "fast, paper"),
        ({"ckpt_path": "nowhere"}, "no file nowhere"),
    ],
)
def test_bad_arguments_name_the_setting_and_the_fix(options, message, tmp_path):
    with pytest.raises(mfg.InputError, match=message):
        solve(tmp_path, **options)
    assert not list(tmp_path.iterdir())
