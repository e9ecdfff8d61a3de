"""Lightning's callbacks and tools in `solve` and on the command line. None of them can cost a run."""

import logging
import sys
import threading
from collections import deque
from pathlib import Path

import numpy as np
import optuna
import pytest
import torch
from formats import files
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, Timer
from optuna_integration import PyTorchLightningPruningCallback
from running import TINY, At, assert_same_run, cli, contents, refusal, signal_at, solve
from stock import fit

import lightning_mfg as mfg

SCORED = {"limit_val_batches": 1.0}
FIT = ["fit", "--model.game", "LQ2", *TINY, "--trainer.max_steps", 4, "--trainer.accelerator", "cpu"]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


class Keeps(Callback):
    def __init__(self, state=None):
        self.state = state

    def state_dict(self):
        return self.state

    def load_state_dict(self, state):
        self.state = state


def test_numpy_in_a_callbacks_state_is_saved_and_comes_back(tmp_path):
    state = {
        "best": np.float64(0.5),
        "n": [np.int64(3)],
        "all": np.arange(3.0),
        "few": deque([np.float32(1)], 2),
    }
    first = solve(tmp_path, trainer={"callbacks": [Keeps(state | {"where": Path("a")})]})
    solve(tmp_path, ckpt_path=first.folder, max_steps=11, trainer={"callbacks": [later := Keeps()]})
    array = later.state.pop("all")
    assert type(array) is np.ndarray and array.tolist() == [0, 1, 2] and later.state["few"].maxlen == 2
    assert later.state == {"best": 0.5, "n": [3], "few": deque([1.0]), "where": Path("a")}


def test_a_state_that_cannot_be_read_safely_is_left_out_with_a_warning(tmp_path):
    class Adds(Callback):
        def on_save_checkpoint(self, trainer, module, checkpoint):
            checkpoint |= {"mean": np.float64(2), "function": print}

    with pytest.warns(UserWarning, match="The state of (Keeps|function) is left out"):
        trainer = fit(tmp_path, Keeps({"lock": threading.Lock()}), Adds(), max_steps=2)
    path = trainer.checkpoint_callback.best_model_path
    assert mfg.load(path).metrics["iterations"] == 2 and contents(path)["mean"] == 2


@pytest.mark.filterwarnings("ignore:This checkpoint has format 1")
def test_a_checkpoint_of_format_1_with_a_numpy_number_in_it_opens_and_resumes(tmp_path):
    numbers = [np.float64(0.25), np.float32(-2), np.int64(7), np.bool_(True)]
    torch.save(contents(files("format_1")[0]) | {"callbacks": {"Keeps": {"all": numbers}}}, "old.ckpt")
    solve(
        tmp_path,
        mfg.load("old.ckpt").game,
        ckpt_path="old.ckpt",
        max_steps=21,
        trainer={"callbacks": [kept := Keeps()]},
    )
    assert kept.state == {"all": numbers}


@pytest.mark.parametrize("options", [SCORED, {}, SCORED | {"val_check_interval": 10}])
def test_early_stopping_with_max_time_has_a_score_to_look_at(options, tmp_path):
    def use_up_the_time(trainer):
        next(x for x in trainer.callbacks if isinstance(x, Timer))._offset = 600

    callbacks = [At(3, use_up_the_time), stop := EarlyStopping("val/re1")]
    solution = solve(
        tmp_path, max_steps=40, trainer=options | {"max_time": {"seconds": 600}, "callbacks": callbacks}
    )
    assert solution.metrics["iterations"] == 3
    assert float(stop.best_score) == pytest.approx(solution.metrics["re1"])


@pytest.mark.parametrize("ranks", [1, 2])
def test_early_stopping_on_a_loss_stops_all_ranks(ranks, tmp_path):
    trainer = {"callbacks": [EarlyStopping("loss/value", stopping_threshold=1e9)], "devices": ranks}
    assert solve(tmp_path, max_steps=40, trainer=trainer).metrics["iterations"] == 10


@pytest.mark.parametrize("steps", [20, 23])
def test_model_checkpoint_judges_the_last_weights_by_their_own_score(steps, tmp_path):
    keep = ModelCheckpoint("theirs", "{step}", monitor="val/re1", save_top_k=-1)
    solution = solve(tmp_path, max_steps=steps, trainer=SCORED | {"callbacks": [keep]})
    assert float(keep.best_k_models[str(tmp_path / f"theirs/step={steps}.ckpt")]) == pytest.approx(
        solution.metrics["re1"]
    )


@pytest.mark.quick_cases("options0")
@pytest.mark.parametrize(
    "options",
    [
        {"save_last": "link", "monitor": "val/re1", "mode": "max"},
        {"filename": "last", "save_weights_only": True},
    ],
)
def test_a_model_checkpoint_cannot_take_the_runs_own_file(options, tmp_path):
    theirs = solve(
        tmp_path, max_steps=30, trainer={"callbacks": [ModelCheckpoint(every_n_train_steps=2, **options)]}
    )
    assert_same_run(theirs.folder, solve(tmp_path, max_steps=30).folder)
    assert (theirs.folder / "checkpoints/last-v1.ckpt").exists()


def test_a_fit_that_is_stopped_before_it_starts_can_be_resumed(tmp_path):
    stopped = solve(tmp_path, trainer={"max_time": "00:00:00:00"})
    assert stopped.metrics["iterations"] == 0
    assert_same_run(solve(tmp_path, ckpt_path=stopped.folder).folder, solve(tmp_path).folder)


def test_what_lightning_refuses_at_the_start_of_a_fit_is_one_line(tmp_path, capsys):
    assert "no logger" in refusal(
        capsys, *FIT, "--trainer.callbacks+=LearningRateMonitor", "--trainer.logger=false"
    )
    assert not list(tmp_path.glob("logs/*"))


def test_a_callback_that_raises_loses_no_iteration(tmp_path):
    trainer = {"callbacks": [EarlyStopping("val/misspelt")], "enable_checkpointing": False}
    with pytest.raises(RuntimeError, match="val/misspelt") as caught:
        solve(tmp_path, max_steps=40, trainer=trainer)
    assert "checkpoint of iteration 10 is intact" in caught.value.__notes__[0]
    resumed = solve(tmp_path, max_steps=40, ckpt_path=tmp_path / "LQ2/version_0")
    assert_same_run(resumed.folder, solve(tmp_path, max_steps=40).folder)


def test_a_callback_comes_from_a_file_in_the_current_folder(tmp_path, capsys):
    (tmp_path / "my_callbacks.py").write_text(
        "import lightning as L\n"
        "class Says(L.Callback):\n"
        "    def __init__(self, word): self.word = word\n"
        "    def on_train_end(self, trainer, module): print(self.word, trainer.global_step)\n"
    )
    assert cli(*FIT, "--trainer.callbacks+=my_callbacks.Says", "--trainer.callbacks.word=done") == 0
    assert cli("fit", "--config", "logs/LQ2/version_0/config.yaml") == 0
    assert capsys.readouterr().out.count("done 4") == 2
    assert "no_file" in refusal(capsys, *FIT, "--trainer.callbacks+=no_file.Says")


def test_the_profiler_and_the_model_summary_print(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "handlers", [caplog.handler])
    assert cli(*FIT, "--trainer.profiler", "simple", "--trainer.enable_model_summary", "true") == 0
    for words in (
        "FIT Profiler Report",
        "run_training_batch",
        "optimizer_step",
        "value_net",
        "Trainable params",
    ):
        assert words in caplog.text
    assert "GPU available" not in caplog.text


def test_fast_dev_run_writes_nothing(tmp_path, capsys):
    assert cli(*FIT, "--trainer.fast_dev_run", "true") == 0
    assert "1 iteration, the scores and the verdict ran" in capsys.readouterr().out
    solution = solve(tmp_path, trainer={"fast_dev_run": 3, "devices": 2})
    assert solution.metrics["iterations"] == 3 and solution.folder is None and not list(tmp_path.iterdir())


def test_ckpt_path_last_is_the_newest_run_of_the_same_game_or_a_new_one(tmp_path, capsys):
    assert "holds no run" in refusal(capsys, "validate", "--ckpt_path", "last")
    with pytest.raises(KeyboardInterrupt):
        solve("logs", max_steps=4, trainer={"callbacks": [signal_at(2)]})
    assert cli(*FIT, "--model.game.dim", 2, "--ckpt_path", "last") == 0
    assert "starts from the beginning" in capsys.readouterr().out
    assert cli(*FIT, "--model.game.dim", 1, "--ckpt_path", "last") == 0
    assert "Resuming LQ2 in 1 dimension at iteration 2" in capsys.readouterr().out
    assert_same_run("logs/LQ2/version_0", solve("other", max_steps=4).folder)
    assert cli("validate", "--ckpt_path", "last", "--model.report", "false") == 0
    assert "Checking logs/LQ2/version_0" in capsys.readouterr().out


@pytest.mark.thorough
@pytest.mark.parametrize("through", ["solve", "a stock Trainer"])
def test_an_optuna_study_prunes_the_trial_that_learns_nothing(through, tmp_path):
    def objective(trial):
        model = {"learning_rate": trial.suggest_float("rate", 1e-9, 1, log=True)}
        prune = PyTorchLightningPruningCallback(trial, "val/re1")
        if through == "solve":
            return solve(
                tmp_path, max_steps=40, model=model, trainer=SCORED | {"callbacks": [prune]}
            ).metrics["re1"]
        return float(
            fit(tmp_path, mfg.Scores(), prune, model=model, max_steps=40).callback_metrics["val/re1"]
        )

    study = optuna.create_study(pruner=optuna.pruners.MedianPruner(n_startup_trials=1, n_warmup_steps=2))
    for rate in (2e-2, 1e-9):
        study.enqueue_trial({"rate": rate})
    study.optimize(objective, n_trials=2)
    good, idle = study.trials
    assert (good.state.name, idle.state.name) == ("COMPLETE", "PRUNED")
    assert list(idle.intermediate_values) == [0, 1, 2] == list(good.intermediate_values)[:3]
