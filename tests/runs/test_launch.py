"""How the ranks of `solve` start and end, in scripts, in notebooks, and when something goes wrong."""

import gc
import os
import signal
import sys
import threading
import time
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from jupyter_client.manager import start_new_kernel
from lightning.pytorch.strategies import DDPStrategy
from running import PATIENCE, SUPPORT, TINY, At, Walk, assert_same_run, cli, contents, launched, output, solve
from stock import script

import lightning_mfg as mfg
from lightning_mfg.runs import launch

TWO = {"devices": 2}
# As on a machine with GPUs, the ranks of the last two solves cannot be forked.
THREE_SOLVES = """
import lightning_mfg as mfg
from lightning_mfg.runs import launch
from running import Walk, solve

open("starts", "a").write("once")

class Pushed(Walk):
    def drift(self, t, z, u, population):
        return u + WIND

for WIND in (0.0, 1.0, 2.0):
    solution = solve(".", Pushed(), trainer={"devices": 2})
    launch.can_fork = lambda: False
"""


class Pushed(Walk):
    wind = 0.0

    def drift(self, t, z, u, population):
        return u + self.wind


@pytest.fixture(scope="module")
def one_by_one(tmp_path_factory):
    games = [Pushed() for _ in range(3)]
    for wind, game in enumerate(games):
        game.wind = float(wind)
    return [solve(tmp_path_factory.mktemp("single"), game, trainer=TWO).folder for game in games]


def assert_each_solved_its_own_game(folder, one_by_one):
    assert (folder / "starts").read_text() == "once" and len(os.listdir(folder / "Pushed")) == 3
    for number, expected in enumerate(one_by_one):
        assert_same_run(folder / f"Pushed/version_{number}", expected)


@pytest.mark.thorough
def test_three_solves_in_one_script_each_solve_their_own_game(one_by_one, tmp_path):
    script(tmp_path, THREE_SOLVES)
    assert_each_solved_its_own_game(tmp_path, one_by_one)


@pytest.mark.thorough
def test_three_solves_in_a_notebook_each_solve_their_own_game(one_by_one, tmp_path):
    env = os.environ | {"PYTHONPATH": str(SUPPORT), "IPYTHONDIR": str(tmp_path / "ipython")}
    kernel, client = start_new_kernel(PATIENCE, cwd=str(tmp_path), env=env)
    try:
        cell = "import sys; assert hasattr(sys, 'ps1')\n" + THREE_SOLVES
        reply = client.execute_interactive(cell, timeout=PATIENCE, output_hook=lambda _: None)["content"]
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)
    assert reply["status"] == "ok", reply
    assert_each_solved_its_own_game(tmp_path, one_by_one)


@pytest.mark.parametrize(("gpus", "used"), [(8, False), (0, True)])
def test_a_process_that_has_a_gpu_or_has_used_cuda_does_not_fork(gpus, used, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: used)
    assert launch._pickled_unless_forked(print, threads=1)


def test_what_cannot_be_sent_to_a_fresh_rank_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(launch, "can_fork", lambda: False)
    (game := Walk()).lock = threading.Lock()
    with pytest.raises(mfg.InputError, match=r"cannot be sent.*lock.*torchrun"):
        solve(tmp_path, game, trainer=TWO)


def test_ranks_whose_game_differs_are_refused(tmp_path):
    class ByRank(Walk):
        def terminal_cost(self, z, population):
            return (z - int(os.environ["LOCAL_RANK"])).square().sum(-1)

    with pytest.raises(mfg.InputError, match=r"On rank 1, ByRank\.terminal_cost returns .* on rank 0"):
        solve(tmp_path, ByRank(), trainer=TWO)
    assert not list(tmp_path.iterdir())


@pytest.mark.thorough
def test_a_follower_that_dies_before_the_rendezvous_is_reported_and_the_next_solve_works(
    tmp_path, monkeypatch
):
    class Killed(Walk):
        def reference(self):
            if os.environ["LOCAL_RANK"] == "1":
                os.kill(os.getpid(), signal.SIGKILL)

    with pytest.raises(mfg.FitError, match="Rank 1 has ended with status -9"):
        solve(tmp_path, Killed(), trainer=TWO)
    monkeypatch.setattr(launch, "can_fork", lambda: False)  # A fork would inherit what the failure left.
    assert solve(tmp_path, trainer=TWO).metrics["iterations"] == 10


@pytest.mark.thorough
def test_ctrl_c_ends_a_wait_for_a_rank_that_never_comes(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, time, torch.distributed as dist\n"
        "from running import Walk, solve\n"
        "class Late(Walk):\n"
        "    def reference(self): time.sleep(3600 * int(os.environ['LOCAL_RANK']))\n"
        "meet = dist.init_process_group\n"
        "dist.init_process_group = lambda *a, **k: (open('waiting', 'w').close(), meet(*a, **k))\n"
        "solve('.', Late(), trainer={'devices': 2})\n"
    )
    with launched(tmp_path, "script.py") as process:
        while not (tmp_path / "waiting").exists():
            assert process.poll() is None, output(process)
            time.sleep(0.05)
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in output(process)


def test_an_exception_on_a_follower_is_printed_and_named_by_rank_0(tmp_path, capfd):
    fails = At(5, lambda trainer: trainer.global_rank == 1 and {}["speed"])
    with pytest.raises(mfg.FitError, match=r"^Rank 1 has ended: KeyError: 'speed'\. Resume"):
        solve(tmp_path, trainer=TWO | {"callbacks": [fails]})
    assert "Traceback" in capfd.readouterr().err


def test_a_process_group_that_hangs_does_not_hold_back_an_exception(tmp_path, monkeypatch):
    released, destroy = threading.Event(), dist.destroy_process_group
    monkeypatch.setattr(dist, "destroy_process_group", released.wait)
    monkeypatch.setattr(launch, "_GRACE", 0.2)
    fails = At(5, lambda trainer: trainer.global_rank == 0 and {}["speed"])
    try:
        with pytest.raises(KeyError, match="speed"):
            solve(tmp_path, trainer=TWO | {"callbacks": [fails]})
    finally:
        released.set()
        destroy()


@pytest.mark.thorough
def test_a_ddp_strategys_own_timeout_holds_and_the_strategy_serves_again(tmp_path):
    strategy = DDPStrategy(timeout=timedelta(seconds=30))
    assert solve(tmp_path, trainer=TWO | {"strategy": strategy}).metrics["iterations"] == 10

    def hang(trainer):
        timeout = dist.group.WORLD._get_backend(torch.device("cpu")).options._timeout
        assert timeout == timedelta(seconds=30)
        dist.distributed_c10d._set_pg_timeout(timedelta(seconds=0.5))  # Spares the test the wait.
        time.sleep(3600 * trainer.global_rank)

    with pytest.raises(mfg.FitError, match=r"cannot be reached.*Timed out"):
        solve(tmp_path, trainer=TWO | {"strategy": strategy, "callbacks": [At(3, hang)]})


@pytest.mark.thorough
def test_a_config_gives_a_ddp_strategy_its_timeout(tmp_path, monkeypatch):
    timeouts, meet = [], dist.init_process_group
    monkeypatch.setattr(
        dist, "init_process_group", lambda *a, **k: (timeouts.append(k["timeout"]), meet(*a, **k))
    )
    words = ["--model.game", "LQ2", *TINY, "--trainer.max_steps", 2, "--trainer.default_root_dir", tmp_path]
    words += ["--trainer.accelerator", "cpu", "--trainer.devices", 2]
    assert (
        cli("fit", *words, "--trainer.strategy", "DDPStrategy", "--trainer.strategy.timeout", "0:03:00") == 0
    )
    assert cli("fit", "--config", tmp_path / "LQ2/version_0/config.yaml") == 0
    assert timeouts == [timedelta(minutes=3)] * 2
    assert len(contents(tmp_path / "LQ2/version_1")["CrowdDataModule"]["shards"]) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="Only there is a rank a fork.")
def test_a_forked_rank_leaves_the_garbage_of_an_earlier_run_alone(tmp_path):
    class Group:
        def __del__(self):
            (tmp_path / f"ended_by_{os.getpid()}").touch()

    gc.disable()
    try:
        group = Group()
        group.cycle = group
        del group
        launch._forked(1, tmp_path, gc.collect).join()
    finally:
        gc.enable()
    gc.collect()
    assert [path.name for path in tmp_path.iterdir()] == [f"ended_by_{os.getpid()}"]
