import errno
import itertools
import os
import random
import re
import resource
import shlex
import shutil
import signal
import sys

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import Timer
from running import (
    TINY,
    At,
    Walk,
    assert_same_run,
    cli,
    contents,
    events,
    in_child,
    last,
    refusal,
    signal_at,
    solve,
)

import lightning_mfg as mfg
from lightning_mfg.training.callbacks import autosave


def stopped(root, game=None, at=7, trainer=None, **options):
    with pytest.raises(KeyboardInterrupt):
        solve(root, game, trainer={"callbacks": [signal_at(at)]} | (trainer or {}), **options)
    return next(root.glob("*/version_0"))


@pytest.mark.quick_cases("fast-32-true", "paper-32-true")
@pytest.mark.parametrize(
    ("recipe", "precision"),
    [("fast", "32-true"), ("paper", "32-true"), ("fast", "16-mixed"), ("fast", "64-true")],
)
def test_resumed_run_equals_uninterrupted_run(recipe, precision, tmp_path):
    trainer = {"precision": precision, "limit_val_batches": 1.0}
    options = {"max_steps": 48, "recipe": recipe, "seed": 5, "trainer": trainer}
    whole = solve(tmp_path / "whole", Walk(), **options)
    folder = stopped(tmp_path / "parts", Walk(), **options)
    assert contents(folder)["global_step"] == 7
    # The rest is the checkpoint's. The second stop falls on a validation.
    with pytest.raises(SystemExit, match="143"):
        mfg.solve(Walk(), ckpt_path=folder, trainer={"callbacks": [signal_at(20, signal.SIGTERM)]})
    resumed = mfg.solve(Walk(), ckpt_path=folder, model={"report": False})
    assert resumed.folder == folder
    assert_same_run(whole.folder, folder)
    assert resumed.metrics["cost"] == whole.metrics["cost"]
    assert [event.step for event in events(folder).Scalars("loss/value")] == list(range(1, 49))


def test_the_printed_command_resumes_the_run(tmp_path, capsys):
    folder = stopped(tmp_path / "a folder")
    words = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert shutil.which(words[0]) and cli(*words[words.index("fit") :]) == 0
    assert_same_run(folder, solve(tmp_path).folder)


def test_a_game_that_no_command_can_name_is_resumed_from_python(tmp_path, capsys):
    folder = stopped(tmp_path, Walk(door=torch.ones(2)))
    assert (
        capsys.readouterr().out.splitlines()[-1].strip()
        == f"mfg.solve(game, ckpt_path={str(last(folder))!r})"
    )


@pytest.mark.thorough
def test_max_time_ends_a_fit_early_and_counts_afresh_at_a_resume(tmp_path):
    limit = {"max_time": {"seconds": 600}}

    def use_up_the_time(trainer):
        next(x for x in trainer.callbacks if isinstance(x, Timer))._offset = 600

    early = solve(tmp_path / "timed", max_steps=40, trainer=limit | {"callbacks": [At(5, use_up_the_time)]})
    assert early.metrics["iterations"] == 5
    assert (
        cli("fit", "--ckpt_path", early.folder, "--trainer.max_time", "00:00:10:00", "--model.report=false")
        == 0
    )
    assert_same_run(early.folder, solve(tmp_path, max_steps=40).folder)


@pytest.mark.quick_cases("1")
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_fit_killed_ten_times_ends_as_the_uninterrupted_one(ranks, tmp_path):
    steps, chance, folder = 120, random.Random(ranks), tmp_path / "killed" / "LQ2" / "version_0"

    def kill_after(calls):
        """Anywhere in the next iteration or two. Counted in calls and returns, since a timer may be late."""
        count = itertools.count()
        return lambda trainer: sys.setprofile(
            lambda *_: next(count) == calls and os.kill(os.getpid(), signal.SIGKILL)
        )

    def kill_in_the_next_save(trainer):
        def half_written(handle):
            os.ftruncate(handle, os.fstat(handle).st_size // 2)
            os.kill(os.getpid(), signal.SIGKILL)

        os.fsync = half_written

    def fit(*callbacks):
        trainer = {"devices": ranks, "callbacks": list(callbacks)}
        source = folder if last(folder).exists() else None
        solve(tmp_path / "killed", max_steps=steps, ckpt_path=source, trainer=trainer)

    for number, moment in enumerate(sorted(chance.sample(range(14, 100), 10))):
        done = contents(folder)["global_step"] if number else 0
        action = kill_in_the_next_save if number == 4 else kill_after(chance.randrange(20_000))
        killer = At(
            max(moment, done + 1), lambda trainer, kill=action: trainer.is_global_zero and kill(trainer)
        )
        assert in_child(lambda killer=killer: fit(killer)) == -signal.SIGKILL
        assert (folder / "checkpoints" / ".last.ckpt.partial").exists() or number != 4
    fit()
    assert_same_run(folder, solve(tmp_path, max_steps=steps, trainer={"devices": ranks}).folder)
    assert os.listdir(folder / "checkpoints") == ["last.ckpt"]


class Saves(Callback):
    def __init__(self, folder):
        self.folder, self.seen = folder, set()

    def on_train_batch_start(self, *_):
        if last(self.folder).exists():
            self.seen.add(contents(self.folder)["global_step"])


@pytest.mark.thorough
def test_checkpoints_come_every_tenth_of_a_run_and_by_the_clock(tmp_path, monkeypatch):
    by_count, by_clock = (Saves(tmp_path / "LQ2" / f"version_{n}") for n in (0, 1))
    solve(tmp_path, max_steps=35, trainer={"callbacks": [by_count]})
    assert by_count.seen == set(range(3, 35, 3))
    assert autosave.SAVE_SECONDS <= 300
    monkeypatch.setattr(autosave, "SAVE_SECONDS", 0)
    stopped(tmp_path, max_steps=10_000, trainer={"callbacks": [by_clock, signal_at(30)]})
    assert by_clock.seen


def test_a_run_killed_after_its_last_iteration_is_finished_by_a_resume(tmp_path):
    folder = stopped(tmp_path / "late", at=10)
    assert not (folder / "metrics.json").exists()
    assert solve(tmp_path / "late", ckpt_path=folder).metrics["re1"] == solve(tmp_path).metrics["re1"]
    assert (folder / "metrics.json").exists()


def test_a_finished_run_goes_on_in_a_new_folder_with_the_flags_given(tmp_path):
    first = solve(tmp_path).folder
    before = last(first).read_bytes()
    flags = ["--trainer.max_steps", 20, "--model.learning_rate", 1e-6, "--data.batch_size", 16]
    assert cli("fit", "--config", first / "config.yaml", "--ckpt_path", last(first), *flags) == 0
    second = first.with_name("version_1")
    assert last(first).read_bytes() == before
    assert contents(second)["global_step"] == 20
    assert contents(second)["lightning_mfg"]["settings"]["batch_size"] == 16
    rates = {event.step: event.value for event in events(second).Scalars("lr/value")}
    assert rates[5] > 1e-4 and 1e-7 < rates[11] <= 1e-6
    name = max(contents(first)["state_dict"], key=lambda key: "value_net" in key and "weight" in key)
    assert 0 < (contents(second)["state_dict"][name] - contents(first)["state_dict"][name]).abs().max() < 1e-4


@pytest.fixture(scope="module")
def halfway(tmp_path_factory):
    return stopped(tmp_path_factory.mktemp("halfway"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model.game LQ1", "model.game is LQ1, but the checkpoint's is LQ2"),
        ("--model.game.dim 2", "model.game.dim is 2, but the checkpoint's is 1"),
        ("--model.game.reversion 3", "model.game.reversion is 3"),
        ("--model.width 16", "model.width is 16, but the checkpoint's is 8"),
        ("--model.recipe paper", "model.recipe is paper"),
        ("--data.num_particles 640", "data.num_particles is 640"),
        ("--seed_everything 1", "seed_everything is 1"),
        ("--trainer.max_steps 3", "done 7 iterations already"),
    ],
)
def test_a_resume_that_cannot_obey_a_flag_is_refused_by_name(flags, message, halfway, capsys):
    assert message in refusal(capsys, "fit", "--ckpt_path", halfway, *flags.split())


def test_another_root_and_precision_are_obeyed_at_a_resume(halfway, tmp_path):
    solution = solve(tmp_path, ckpt_path=halfway, trainer={"precision": "64-true"})
    assert solution.folder == tmp_path / "LQ2" / "version_0" and solution.mean(0).dtype == torch.float64
    assert contents(halfway)["global_step"] == 7


def test_a_run_that_is_still_going_is_not_resumed_into(tmp_path, capsys):
    lines = []
    second = At(5, lambda _: lines.append(refusal(capsys, "fit", "--ckpt_path", tmp_path / "LQ2/version_0")))
    solve(tmp_path, trainer={"callbacks": [second]})
    assert "still going" in lines[0]


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("room", [20_000, 100], ids=["for the events", "for nothing"])
def test_a_full_disk_is_one_line_and_leaves_the_last_checkpoint_whole(ranks, room, tmp_path):
    def fill(trainer):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))

    def fit():
        with pytest.raises(mfg.FitError, match=r"^Cannot write .*File too large"):
            solve(tmp_path, max_steps=40, trainer={"devices": ranks, "callbacks": [At(6, fill)]})

    assert in_child(fit) == 0
    with pytest.warns(UserWarning, match="unfinished"):
        assert mfg.load(tmp_path / "LQ2" / "version_0").metrics["iterations"] == 4
    assert os.listdir(tmp_path / "LQ2" / "version_0" / "checkpoints") == ["last.ckpt"]


def test_a_folder_that_cannot_be_made_is_one_line(tmp_path, capsys):
    (tmp_path / "file").touch()
    words = ["fit", "--model.game", "LQ1", "--trainer.default_root_dir", tmp_path / "file", *TINY]
    line = refusal(capsys, *words, status=1)
    assert (
        re.search(r"Cannot write.*A file stands.*--trainer\.default_root_dir", line) and "space" not in line
    )


@pytest.mark.parametrize(
    ("number", "fix"),
    [(errno.EACCES, "permissions"), (errno.EROFS, "Check the path"), (errno.ENOSPC, "space")],
)
def test_a_folder_is_called_full_only_when_it_is(number, fix, tmp_path, monkeypatch):
    def refuse(*_, **__):  # The tests may run as root, whom no permission stops.
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "mkdir", refuse)
    with pytest.raises(mfg.FitError, match=fix) as caught:
        solve(tmp_path)
    assert ("space" in str(caught.value)) == (number == errno.ENOSPC)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("where", ["the game's running cost", "a gradient"])
def test_a_non_finite_number_stops_all_ranks_and_is_never_saved(ranks, where, tmp_path):
    turned = []

    class Turns(Walk):
        def running_cost(self, t, z, u, population):
            cost = super().running_cost(t, z, u, population)
            if not turned:
                return cost
            if where == "a gradient" and cost.requires_grad:
                self.hook = cost.register_hook(lambda gradient: gradient * torch.nan)
            return cost if where == "a gradient" else cost * torch.nan

    # On the last rank only, and in the very iteration that ends in a save.
    turn = At(8, lambda trainer: trainer.global_rank == ranks - 1 and turned.append(True))
    with pytest.raises(mfg.FitError, match=f"{where} became non-finite.*iteration 4 is intact"):
        solve(
            tmp_path,
            Turns(),
            max_steps=40,
            recipe="paper",
            model={"joint_step": True, "inner_steps": 1},
            trainer={"devices": ranks, "callbacks": [turn]},
        )
    saved = contents(tmp_path / "Turns" / "version_0")
    assert saved["global_step"] == 4 and all(x.isfinite().all() for x in saved["state_dict"].values())
