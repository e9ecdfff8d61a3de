"""The callback that every fit has: it stops on numbers that are not finite, and holds signals back."""

import signal
import threading
import time
from collections.abc import Iterable
from typing import Any

from lightning.pytorch import Callback, Trainer

from lightning_mfg.training import private
from lightning_mfg.training.finite import agree
from lightning_mfg.training.scaling import scaler_of

_POLL_SECONDS, _LONGEST_STRIDE = 0.25, 20
_LONGEST_FOR_A_LOG = 5.0  # Seconds. A look at a replayed run is put off for so long, to share a log's wait.
_PATIENCE = 5.0  # Launchers repeat a signal at once. One that comes this much later is the user's.


class Guard(Callback):
    """A signal only sets a flag, which the ranks read together between two iterations.

    The handlers for Ctrl-C, SIGTERM and SLURM's requeue are called then. At once they would save half an
    iteration, or start a collective in the middle of another. Reading waits for the GPU, so it is done a few
    times a second, or with the next log. A second Ctrl-C does not wait.
    """

    def __init__(self) -> None:
        self._signal, self._signal_time = 0, 0.0
        self._handlers: dict[int, Any] = {}

    @classmethod
    def among(cls, trainer: Trainer) -> bool:
        return any(isinstance(callback, cls) for callback in trainer.callbacks)  # type: ignore[attr-defined]

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._polled_at, self._last_poll, self._stride = pl_module.state.iterations, time.monotonic(), 1
        self._most = 1  # The iterations that a poll may wait for a log.
        # Every rank is handed a SIGTERM at the same poll, so Lightning need not ask after each iteration.
        private.without_sigterm_broadcast(trainer)
        environment = getattr(trainer.strategy, "cluster_environment", None)
        requeue = getattr(environment, "requeue_signal", getattr(signal, "SIGUSR1", None))
        self._take_signals(
            x for x in (signal.SIGINT, signal.SIGTERM, requeue) if x and callable(signal.getsignal(x))
        )

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        if self._poll_is_due(trainer, pl_module):
            self._poll(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._poll(trainer, pl_module)
        self._return_signals()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self._return_signals()

    def _poll_is_due(self, trainer: Trainer, module: Any) -> bool:
        if self._signal and trainer.world_size == 1:
            return True
        done, every = module.state.iterations, trainer.log_every_n_steps  # type: ignore[attr-defined]
        waits = module.replay.count and not (every and done % every == 0)
        return done - self._polled_at >= (self._most if waits else self._stride)

    def _poll(self, trainer: Trainer, module: Any) -> None:
        number, _ = self._agree(trainer, module)
        if number in self._handlers:
            self._obey(number)

    def _agree(self, trainer: Trainer, module: Any, deadline: float = float("inf")) -> tuple[int, bool]:
        """The signal that any rank has had, and whether any would pass its deadline in the next iteration."""
        done, now = module.state.iterations, time.monotonic()
        pace = (now - self._last_poll) / max(1, done - self._polled_at)
        number, late, pace = agree(
            module.blame, scaler_of(trainer), self._signal, now + pace > deadline, pace
        )
        self._stride = max(1, min(_LONGEST_STRIDE, int(_POLL_SECONDS / max(pace, 1e-6))))
        self._most = max(1, int(_LONGEST_FOR_A_LOG / max(pace, 1e-6)))
        self._polled_at, self._last_poll = done, now
        return int(number), bool(late)

    def _on_signal(self, number: int, frame: Any) -> None:
        if not self._signal:
            self._signal, self._signal_time = number, time.monotonic()
        elif number == self._signal == signal.SIGINT and time.monotonic() > self._signal_time + _PATIENCE:
            self._obey(number)

    def _obey(self, number: int) -> None:
        self._signal = 0
        self._handlers[number](number, None)

    def _take_signals(self, numbers: Iterable[int]) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                self._handlers.setdefault(number, signal.signal(number, self._on_signal))

    def _return_signals(self) -> None:
        while self._handlers:
            number, handler = self._handlers.popitem()
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
