"""Several ranks on this machine: how they start, meet and end. The caller is rank 0, and the rest follow it.

Lightning's launchers do not serve `solve`. That of `ddp` runs the main script again from its top, that of
`ddp_spawn` imports it, and that of `ddp_notebook` forks, which cannot be done once CUDA is in use.
"""

import gc
import multiprocessing
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import cloudpickle
import psutil
import torch
import torch.distributed as dist
from lightning.fabric.plugins.environments.lightning import find_free_network_port
from lightning.pytorch import Trainer

from lightning_mfg.problem.errors import InputError
from lightning_mfg.runs.hardware import Hardware
from lightning_mfg.training.errors import FitError, Stopped

_GRACE = 10.0  # Seconds that a rank gets to notice by itself that the run is over.
# Ctrl-C reaches all ranks. Until a follower can save, it leaves the matter to rank 0.
_START = """import signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
from lightning_mfg.runs.launch import follow_pickled
follow_pickled(*sys.argv[1:])"""


class Followers:
    """The other ranks of this node. Each leaves the cause of its failure in a file."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self.processes: dict[int, Any] = {}

    def failure(self) -> str | None:
        """What ended the first follower that has failed, if any has."""
        for rank, process in self.processes.items():
            status = process.poll() if isinstance(process, subprocess.Popen) else process.exitcode
            with suppress(OSError):
                return f"Rank {rank} has ended: {Path(self.folder or '', str(rank)).read_text('utf-8')}"
            if status:
                return f"Rank {rank} has ended with status {status}, perhaps killed for its memory."
        return None

    def end(self) -> None:
        for process in self.processes.values():
            process.kill()  # Their part ended with the last collective.
            process.wait() if isinstance(process, subprocess.Popen) else process.join()


@contextmanager
def followers(hardware: Hardware, work: Callable[[], object]) -> Iterator[Followers]:
    """Run `work` in one more process for each further device, unless a launcher has started the ranks."""
    if hardware.launched or not hardware.distributed:
        yield Followers()
        return
    if dist.is_initialized():
        raise InputError(
            "This process is in a process group already, so it cannot lead one: call "
            "torch.distributed.destroy_process_group() first, or use one device."
        )
    count, threads = len(hardware.devices), torch.get_num_threads()
    each = threads if "OMP_NUM_THREADS" in os.environ else max(1, threads // count)
    pickled = _pickled_unless_forked(work, each) if count > 1 else b""
    each = 1 if pickled is None else each  # OpenMP's threads do not survive a fork.
    place = {"LOCAL_RANK": 0, "WORLD_SIZE": hardware.ranks, "OMP_NUM_THREADS": each}
    if hardware.nodes == 1:
        place |= {"NODE_RANK": 0, "MASTER_PORT": find_free_network_port()}
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, threads)
        torch.set_num_threads(each)
        os.environ.update({name: str(x) for name, x in place.items()})
        os.environ.update({"MASTER_ADDR": "127.0.0.1"} if hardware.nodes == 1 else {})
        others = Followers(folder := stack.enter_context(_scratch()))
        stack.callback(leave_ranks)
        stack.callback(others.end)
        if pickled:
            (folder / "work").write_bytes(pickled)
        for rank in range(1, count):
            others.processes[rank] = _fresh(rank, folder) if pickled else _forked(rank, folder, work)
        stack.callback((over := threading.Event()).set)
        threading.Thread(target=_abort_after_a_failure, args=(others, over), daemon=True).start()
        yield others


@contextmanager
def _scratch() -> Iterator[Path]:
    """Windows cannot delete a file that another program has open, which must not fail a run at its end."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        yield Path(folder)


def can_fork() -> bool:
    return sys.platform == "linux" and not torch.cuda.is_initialized()


def _pickled_unless_forked(work: Callable[[], object], threads: int) -> bytes | None:
    """A fork saves seconds of imports. With a GPU at hand, it fails if anything has touched CUDA."""
    if can_fork() and threads == 1 and not torch.cuda.device_count():
        return None
    try:
        return cloudpickle.dumps((torch.get_default_dtype(), work))
    except Exception as error:
        if can_fork():
            return None
        raise InputError(
            f"The game or a callback cannot be sent to the other ranks ({error}): take that object out of "
            "it, or start the script with torchrun."
        ) from None


def _forked(rank: int, folder: Path, work: Callable[[], object]) -> Any:
    """It must not collect this process's garbage: ending an earlier run's process group would hang it."""
    arguments = rank, folder, os.getpid(), work
    process = multiprocessing.get_context("fork").Process(target=_follow, args=arguments, daemon=True)
    gc.freeze()
    try:
        process.start()
    finally:
        gc.unfreeze()
    return process


def _fresh(rank: int, folder: Path) -> "subprocess.Popen[bytes]":
    """A new interpreter, which finds modules where this one does and never sees the main script."""
    path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    return subprocess.Popen(
        [sys.executable, "-c", _START, str(rank), str(folder), str(os.getpid())],
        env=os.environ | {"LOCAL_RANK": str(rank), "PYTHONPATH": path},
        stdin=subprocess.DEVNULL,
    )


def follow_pickled(rank: str, folder: str, leader: str) -> None:
    def work() -> None:
        dtype, unpickled = pickle.loads(Path(folder, "work").read_bytes())
        torch.set_default_dtype(dtype)
        unpickled()

    _follow(int(rank), Path(folder), int(leader), work)


def _follow(rank: int, folder: Path, leader: int, work: Callable[[], object]) -> None:
    """It ends without a word to the process group: under NCCL, leaving that can hang."""
    os.environ["LOCAL_RANK"] = str(rank)
    warnings.simplefilter("ignore")  # Rank 0 gives the same ones.
    threading.Thread(target=_end_with, args=(leader,), daemon=True).start()
    failure = None
    try:
        work()
    except (Stopped, KeyboardInterrupt):
        failure = "it got a signal."
    except (InputError, FitError) as error:
        failure = str(error)
    except BaseException as error:
        traceback.print_exc()
        failure = f"{type(error).__name__}: {' '.join(str(error).split())}."
    with suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
        if failure:
            (folder / str(rank)).write_text(failure, "utf-8")
    os._exit(1 if failure else 0)


def _end_with(leader: int) -> None:
    if sys.platform == "win32":  # An orphan keeps its parent's id, and a venv's launcher is that parent.
        with suppress(psutil.NoSuchProcess):
            psutil.Process(leader).wait()
    else:
        while os.getppid() == leader:
            time.sleep(0.5)
    os._exit(1)


def _abort_after_a_failure(others: Followers, over: threading.Event) -> None:
    """Under NCCL rank 0 would wait for a lost follower until the timeout. Gloo notices by itself."""
    while not over.wait(0.5):
        if others.failure() and not over.wait(_GRACE):
            return _abort_nccl()


def _abort_nccl() -> None:
    if dist.is_initialized() and dist.get_backend() == "nccl" and (group := dist.group.WORLD) is not None:
        group.abort()


def join_ranks(trainer: Trainer, others: Followers) -> None:
    """The rendezvous. It is deaf to signals and to a follower's death, so it waits in a thread of its own."""
    raised: list[BaseException] = []

    def meet() -> None:
        try:
            trainer.strategy.setup_environment()
        except BaseException as error:
            raised.append(error)

    (thread := threading.Thread(target=meet, daemon=True)).start()
    try:
        while thread.is_alive():
            thread.join(0.05)
            if failure := others.failure():
                raise FitError(failure)
        if raised:
            raise raised[0]
    except BaseException:
        # torch has counted the group that never met, and would name the next one unlike new ranks do.
        # Leaving a group, even one of a single rank, sets the count back.
        if not dist.is_initialized():
            with _scratch() as folder:
                store = dist.FileStore(str(folder / "store"), 1)
                dist.init_process_group("gloo", store=store, rank=0, world_size=1)
                dist.destroy_process_group()
                del store  # It writes to its file as it ends.
        raise
    trainer.strategy.accelerator.setup_device(trainer.strategy.root_device)  # type: ignore[union-attr]


def leave_ranks() -> None:
    """Leave the process group, if there is one. This can hang, and must not hold back an exception."""

    def leave() -> None:
        _abort_nccl()
        dist.destroy_process_group()

    if dist.is_initialized():
        (thread := threading.Thread(target=leave, daemon=True)).start()
        thread.join(_GRACE)


@contextmanager
def lost_ranks_reported(others: Followers) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        first = str(error).partition("\n")[0]
        if isinstance(error, FitError) or not (isinstance(error, dist.DistError) or "gloo" in first.lower()):
            raise
        cause = others.failure() or f"Another rank has ended or cannot be reached ({first[-160:]})."
        raise FitError(f"{cause} Resume from the last checkpoint.") from None
