"""Tiny runs, in this process and in others."""

import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import cloudpickle
import torch
from lightning.pytorch import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import lightning_mfg as mfg
from lightning_mfg.cli import main
from lightning_mfg.runs import launch

SUPPORT = Path(__file__).parent
CONFIGS = Path(__file__).parents[2] / "configs"
MODEL = {"time_steps": 4, "width": 8, "depth": 2, "test_functions": 8, "report": False}
DATA = {"num_particles": 320, "batch_size": 32}
TINY = [
    word
    for section, values in (("model", MODEL), ("data", DATA))
    for name, value in values.items()
    for word in (f"--{section}.{name}", str(value).lower())
]
PATIENCE = 240  # Seconds after which a process counts as hung.


def solve(root, game=None, *, max_steps=10, model=None, data=None, trainer=None, **options):
    return mfg.solve(
        game or mfg.LQ2(),
        max_steps=max_steps,
        log_dir=root,
        model=MODEL | (model or {}),
        data=DATA | (data or {}),
        trainer={"accelerator": "cpu", "enable_progress_bar": False, "limit_val_batches": 0}
        | (trainer or {}),
        **options,
    )


def cli(*words):
    return main([str(word) for word in words])


def refusal(capsys, *words, status=2):
    """The one line with which a command is refused."""
    capsys.readouterr()
    assert cli(*words) == status
    (line,) = capsys.readouterr().err.splitlines()
    return line


def last(folder):
    return Path(folder) / "checkpoints" / "last.ckpt"


def contents(folder):
    """Of a checkpoint, or of a run's last one."""
    return torch.load(folder if Path(folder).is_file() else last(folder), weights_only=True)


def assert_same_run(one, other):
    """Bit for bit: weights, optimizers, schedules, particles, random streams and the scaler."""
    one, other = contents(one), contents(other)
    assert one["global_step"] == other["global_step"]
    assert one.get("MixedPrecision") == other.get("MixedPrecision")
    for key in ("state_dict", "optimizer_states", "lr_schedulers", "CrowdDataModule"):
        assert_identical(one[key], other[key], key)


def assert_identical(one, other, where):
    if isinstance(one, dict):
        assert one.keys() == other.keys(), where
        for key in one:
            assert_identical(one[key], other[key], f"{where}.{key}")
    elif isinstance(one, list | tuple):
        for index, pair in enumerate(zip(one, other, strict=True)):
            assert_identical(*pair, f"{where}[{index}]")
    else:
        assert torch.equal(one, other) if isinstance(one, torch.Tensor) else one == other, where


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()


class At(Callback):
    """Calls `action(trainer)` before the iteration with this number, counted from 1."""

    def __init__(self, iteration, action):
        self.iteration, self.action = iteration, action

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step + 1 == self.iteration:
            self.action(trainer)


def signal_at(iteration, number=signal.SIGINT, rank=0):
    return At(iteration, lambda trainer: trainer.global_rank == rank and signal.raise_signal(number))


def in_child(work):
    """Run `work` in a process of its own, and give its exit status. A fork spares it the imports."""
    if launch.can_fork() and not torch.cuda.device_count():
        child = multiprocessing.get_context("fork").Process(target=work)
    else:
        child = multiprocessing.get_context("spawn").Process(
            target=_unpickled, args=(cloudpickle.dumps(work),)
        )
    child.start()
    child.join(PATIENCE)
    status = child.exitcode
    child.kill()
    assert status is not None, "the process hangs"
    return status


def _unpickled(work):
    cloudpickle.loads(work)()


def started(folder, *words, launcher=(), env=None):
    """`python -m lightning_mfg`, as `launched` runs it."""
    return launched(folder, *launcher, "-m", "lightning_mfg", *words, env=env)


@contextlib.contextmanager
def launched(folder, *words, env=None):
    """Python in a process group of its own, which is ended with the test."""
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(SUPPORT)]))
    process = subprocess.Popen(
        [sys.executable, *map(str, words)],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": path} | (env or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError, PermissionError):  # The second is macOS's, for a zombie.
            process.kill() if sys.platform == "win32" else os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        process.stdout.close()


def output(process):
    """All that was printed. It ends only when every rank has exited, since they share the pipe."""
    return process.communicate(timeout=PATIENCE)[0]


def gate_after(iteration):
    """The flags that hold a `started` fit after this iteration, for `held`."""
    return ["--trainer.callbacks+=gate.Gate", f"--trainer.callbacks.iteration={iteration}"]


@contextlib.contextmanager
def held(process, folder, ranks):
    """Gives the ranks' process ids once all wait at the gate, and lets them go on afterwards."""
    deadline, marks = time.monotonic() + PATIENCE, [folder / f"held_{rank}" for rank in range(ranks)]
    while not all(mark.exists() for mark in marks):
        assert process.poll() is None, output(process)
        assert time.monotonic() < deadline
        time.sleep(0.05)
    yield [int(mark.read_text()) for mark in marks]
    (folder / "go").touch()


def fake_scontrol(folder):
    """The environment in which SLURM's `scontrol` is a script that notes its arguments in `scontrol.log`."""
    (folder / "bin").mkdir(exist_ok=True)
    (folder / "bin/scontrol").write_text(f'#!/bin/sh\necho "$@" >> "{folder}/scontrol.log"\n')
    (folder / "bin/scontrol").chmod(0o755)
    return {"PATH": f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}"}


class Walk(mfg.Game):
    """A user's game: no reference, and no thought given to devices."""

    def __init__(self, pull=1.0, door=(1.0, 0.0), offset=0.0):
        super().__init__(state_dim=2)
        self.pull, self.door, self.offset = pull, torch.as_tensor(door) + offset, offset

    def sample_initial(self, n):
        return self.offset + 0.3 * torch.randn(n, 2)

    def drift(self, t, z, u, population):
        return u

    def diffusion(self, t, z, u, population):
        return 0.2

    def running_cost(self, t, z, u, population):
        crowding = population.pairwise(lambda x, y: torch.exp(-(x - y).square().sum(-1)), z)
        return 0.5 * (u - 0.1 * population.control_mean).square().sum(-1) + self.pull * crowding

    def terminal_cost(self, z, population):
        return (z - self.door).square().sum(-1)
