"""The callback that keeps a run from being lost: it saves now and then, at a signal and at an exception."""

import signal
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint

from lightning_mfg.training.callbacks.guard import Guard
from lightning_mfg.training.checkpoints.shards import STAGING, remove_folders
from lightning_mfg.training.errors import FitError, NotFinite, Stopped

SAVE_SECONDS = 240.0  # Leaves a minute of the five for the iteration that is under way.
_SAVES, _LONGEST_TO_A_TOLERANCE = 10, 250
_SIGNALS = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGBREAK")  # Only Windows has the last, and lacks the third.


class Autosave(Guard, Checkpoint):
    """Saves to one file every tenth of a run, every four minutes, and at a stop. A signal raises `Stopped`.

    `ModelCheckpoint` cannot stand in: under manual optimization it never saves by the clock, and on Ctrl-C it
    saves nothing.

    Args:
        periodic: False saves only at the end and at a stop.
        signals: Those that stop the run, besides SIGINT, SIGTERM, SIGUSR1 and Windows' Ctrl-Break.
    """

    path: Path

    def __init__(self, periodic: bool = True, signals: Sequence[int] = ()) -> None:
        super().__init__()
        self.periodic = periodic
        self.signals = {getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)} | {*signals}
        self.saved_at: int | None = None
        self._training = False

    @property
    def dirpath(self) -> Path:
        return self.path.parent

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        self._take_signals(self.signals)
        try:
            yield
        finally:
            self._return_signals()

    def _on_signal(self, number: int, frame: Any) -> None:
        first = not self._signal
        super()._on_signal(number, frame)
        if first and not self._training:  # Before and after the iterations there is nothing to save.
            self._obey(number)

    def _obey(self, number: int) -> None:
        raise Stopped(number)

    def on_validation_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._take_signals(self.signals)  # Each call of the Trainer puts Lightning's handlers in.

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._take_signals(self.signals)
        super().on_train_start(trainer, pl_module)
        self._last_save, self._training = time.monotonic(), True
        if trainer.is_global_zero:
            remove_folders(self.dirpath / STAGING)  # What a kill in the middle of a save left.

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        # A ModelCheckpoint in the same folder would take our file's name if it saved first.
        for other in trainer.checkpoint_callbacks:
            if (
                isinstance(other, ModelCheckpoint)
                and Path(other.dirpath or "").resolve() == self.dirpath.resolve()
            ):
                for name in ("CHECKPOINT_NAME_LAST", "filename"):
                    if getattr(other, name) == self.path.stem:
                        setattr(other, name, f"{self.path.stem}-v1")

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._save(trainer, pl_module)  # A fit that is stopped before its first iteration has no other hook.

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._poll(trainer, pl_module, ending=True)
        self._training = False

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if isinstance(exception, NotFinite) and self.saved_at is not None:
            exception.args = (f"{exception} The checkpoint of iteration {self.saved_at} is intact.",)
        # Such as a callback's. Several ranks cannot save, since the others may not have met it.
        between_iterations = self._training and not pl_module.crowd.mid_iteration and trainer.world_size == 1
        if (
            between_iterations
            and pl_module.state.iterations
            and not isinstance(exception, FitError | Stopped)
        ):
            with suppress(Exception):
                self._save(trainer, pl_module)
        self._training = False

    def _save_is_due(self, module: Any) -> bool:
        done, settings = module.state.iterations, module.state.settings
        every = max(1, (settings.course.cap or settings.max_steps) // _SAVES)
        if settings.course.cap:
            every = min(every, _LONGEST_TO_A_TOLERANCE)
        return module.state.finished or (self.periodic and done % every == 0)

    def _poll_is_due(self, trainer: Trainer, module: Any) -> bool:
        return self._save_is_due(module) or super()._poll_is_due(trainer, module)

    def _poll(self, trainer: Trainer, module: Any, ending: bool = False) -> None:
        stop, late = self._agree(trainer, module, self._last_save + SAVE_SECONDS)
        if ending or stop or (late and self.periodic) or self._save_is_due(module):
            self._save(trainer, module)
        if stop:
            raise Stopped(stop)

    def _save(self, trainer: Trainer, module: Any) -> None:
        if self.saved_at != module.state.iterations:
            trainer.save_checkpoint(self.path, weights_only=False)
            self.saved_at, self._last_save = module.state.iterations, time.monotonic()
