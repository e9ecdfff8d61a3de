"""A run's folder: claimed by one process, and written a whole file at a time."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from lightning_mfg.method.networks.own_body import Bodies
from lightning_mfg.problem.errors import InputError
from lightning_mfg.training.checkpoints.files import replacing
from lightning_mfg.training.checkpoints.saved import Saved, open_checkpoint
from lightning_mfg.training.errors import writing

LAST = Path("checkpoints", "last.ckpt")
CONFIG, METRICS, REPORT = "config.yaml", "metrics.json", "report.html"


def new_folder(parent: Path, prefix: str) -> Path:
    """`parent/<prefix>_<n>`, with the next number. Of two runs that start at once, only one gets it."""
    with writing(parent):
        parent.mkdir(parents=True, exist_ok=True)
        taken = [path.name.removeprefix(f"{prefix}_") for path in parent.glob(f"{prefix}_*")]
        number = max((int(text) for text in taken if text.isdecimal()), default=-1)
        while True:
            number += 1
            with suppress(FileExistsError):
                (folder := parent / f"{prefix}_{number}").mkdir()
                return folder


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out. The system lifts the lock when the process ends, however it ends."""
    with ExitStack() as stack:
        with writing(folder):
            try:
                _lock(folder, stack)
            except (BlockingIOError, filelock.Timeout):
                raise InputError(
                    f"{folder} is in use by a run that is still going: stop that one, or set another "
                    "`default_root_dir`."
                ) from None
        yield


def _lock(folder: Path, stack: ExitStack) -> None:
    if sys.platform == "win32":  # It cannot lock a folder.
        stack.enter_context(filelock.FileLock(folder / ".lock", timeout=0))
        return
    import fcntl

    stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError:
        pass  # Some network file systems have no locks.


def remove(folder: Path) -> None:
    """A run's folder, and the game's if it holds no other."""
    shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):
        folder.parent.rmdir()


def open_run(path: str | os.PathLike[str], name: str = "ckpt_path", bodies: Bodies | None = None) -> Saved:
    """A checkpoint file, or the last one of a run's folder. `name` is the setting that gave the path."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{name} is {path!r}: give the path of a run's folder or of its {LAST}.")
    if os.path.isdir(file := Path(path).expanduser()):
        file /= LAST.name if os.path.isfile(file / LAST.name) else LAST
    if not os.path.isfile(file):
        raise InputError(f"{name}: there is no file {file}. Give a run's folder, or its {LAST}.")
    saved = open_checkpoint(file)
    saved.bodies = bodies or {}
    return saved


def folder_of(checkpoint: Path) -> Path | None:
    """The folder of the run that a checkpoint belongs to, unless it was moved."""
    path = checkpoint if len(checkpoint.parts) > 2 else checkpoint.absolute()
    return path.parent.parent if path.parent.name == LAST.parent.name else None


def write_text(path: Path, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode())


def discard(*paths: Path) -> None:
    for path in paths:
        with writing(path):
            path.unlink(missing_ok=True)


def copy_history(source: Path, folder: Path) -> None:
    """Bring a run's TensorBoard events along, so that the curves of its continuation start at 0."""
    for events in source.glob("events.out.tfevents.*"):
        with suppress(OSError):  # The curves are not worth a run.
            shutil.copyfile(events, folder / events.name)
