"""The ways in which a run ends early, other than bad input.

Messages here name an argument of the module or the Trainer in backticks, as in `learning_rate`.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_NO_ROOM = {errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", None)}


class FitError(RuntimeError):
    """A run that cannot go on: a number is not finite, a file cannot be written, or a rank is gone."""


class NotFinite(FitError):
    """All ranks raise this together."""


class Stopped(BaseException):
    """A signal ended the run. Like KeyboardInterrupt, it passes through `except Exception`."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number


@contextmanager
def writing(path: Path | str) -> Iterator[None]:
    """Turn a failed write into one line."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        # torch.save wraps the file's own error in a RuntimeError.
        cause = error if isinstance(error, OSError) else error.__context__
        if isinstance(error, FitError) or not isinstance(cause, OSError):
            raise
        raise FitError(f"Cannot write {path}: {cause.strerror or cause}. {_fix(cause.errno)}") from None


def _fix(number: int | None) -> str:
    elsewhere = "set `default_root_dir` to a folder that can be written."
    if number in _NO_ROOM:
        return f"Free some space there, or {elsewhere} Earlier checkpoints are intact."
    if number in (errno.EACCES, errno.EPERM):
        return f"Check the folder's permissions, or {elsewhere}"
    if number in (errno.ENOTDIR, errno.EEXIST):
        return f"A file stands where a folder is needed: move it, or {elsewhere}"
    return f"Check the path, or {elsewhere}"
