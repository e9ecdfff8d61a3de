"""The callback that keeps a run from being lost: checkpoints, signals, and numbers that are not finite."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from lightning_mfg.method.iteration import FAULTS
from lightning_mfg.training.checkpoint import write_checkpoint
from lightning_mfg.training.errors import FitError, Stopped
from lightning_mfg.training.module import MeanFieldModule
from lightning_mfg.training.strategy import on_rank_zero

SAVE_SECONDS = 240.0  # Leaves a minute of the five for the iteration that is under way.
_POLL_SECONDS, _LONGEST_STRIDE = 0.25, 20
_PATIENCE = 5.0  # Launchers repeat a signal at once. One that comes this much later is the user's.
_CAUSES = (*FAULTS, "a gradient")
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]


class Guard(Checkpoint):
    """Saves every tenth of a run, every four minutes, and at a stop.

    A signal only sets a flag, which the ranks read together between iterations. Reading waits for the device,
    so it is done a few times a second, and before each save.
    """

    path: Path

    def __init__(self, module: MeanFieldModule, periodic: bool = True) -> None:
        self.module, self.periodic = module, periodic
        self.saved_at: int | None = None
        self._signal, self._signal_time, self._training = 0, 0.0, False

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        main = threading.current_thread() is threading.main_thread()
        self._caught = _SIGNALS if main else []
        before = {number: signal.signal(number, self._on_signal) for number in self._caught}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _on_signal(self, number: int, frame: Any) -> None:
        insists = number == self._signal == signal.SIGINT and time.monotonic() > self._signal_time + _PATIENCE
        if not self._signal:
            self._signal, self._signal_time = number, time.monotonic()
            insists = not self._training  # Before and after the iterations there is nothing to save.
        if insists:
            raise Stopped(number)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._last_save = self._last_poll = time.monotonic()
        self._polled_at, self._stride, self._training = self.module.iterations, 1, True

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        done, total = self.module.iterations, self.module.plan.settings.max_steps
        due = done == total or (self.periodic and done % max(1, total // 10) == 0)
        alone_and_stopped = self._signal and trainer.world_size == 1
        if due or alone_and_stopped or done >= self._polled_at + self._stride:
            self._poll(trainer, due)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # `max_time` or a callback may have ended the fit between two saves.
        self._poll(trainer, self.saved_at != self.module.iterations)
        self._training = False

    def _poll(self, trainer: Trainer, save: bool) -> None:
        done, now = self.module.iterations, time.monotonic()
        pace = (now - self._last_poll) / max(1, done - self._polled_at)
        late = float(self.periodic and now + pace - self._last_save > SAVE_SECONDS)
        stop, late, pace = self._agree(trainer, int(self.module.method.fault), self._signal, late, pace)
        if (save or stop or late) and self.saved_at != done:
            self._agree(trainer, self._fault_in_state())
            self._save(trainer)
        if stop:
            raise Stopped(int(stop))
        self._stride = max(1, min(_LONGEST_STRIDE, int(_POLL_SECONDS / max(pace, 1e-6))))
        self._polled_at, self._last_poll = done, time.monotonic()

    def _agree(self, trainer: Trainer, fault: int, *figures: float) -> list[float]:
        """Each figure's maximum over the ranks. A fault on any of them ends all."""
        # The earliest cause in the list wins: a rank's neighbours see only what follows from it.
        agreed = [-fault if fault else -math.inf, *figures]
        if trainer.world_size > 1:
            shared = torch.tensor(agreed, device=self.module.device, dtype=torch.float32)
            dist.all_reduce(shared, dist.ReduceOp.MAX)
            agreed = shared.tolist()
        if math.isfinite(agreed[0]):
            raise FitError(self._explain(str(_CAUSES[-int(agreed[0])])))
        return agreed[1:]

    def _fault_in_state(self) -> int:
        """What the last step broke shows in no loss yet, and must not be saved."""
        module, buffer = self.module, self.module.data.buffer
        if not all(bool(x.isfinite().all()) for x in module.parameters()):
            return _CAUSES.index("a gradient")
        if module.scaler is not None and module.scaler.get_scale() < 2**-14:  # No scale is small enough.
            return _CAUSES.index("a gradient")
        if not all(bool(x.isfinite().all()) for x in (buffer.sums, buffer.means, buffer.control_means)):
            return _CAUSES.index("the particles")
        return (
            0 if all(bool(x.isfinite().all()) for x in module.networks.scales.buffers()) else len(FAULTS) - 1
        )

    def _save(self, trainer: Trainer) -> None:
        # Trainer.save_checkpoint would leave the other ranks at its barrier if rank 0 could not write.
        contents = trainer._checkpoint_connector.dump_checkpoint(weights_only=False)
        on_rank_zero(trainer, lambda: write_checkpoint(contents, self.path))
        self.saved_at, self._last_save = self.module.iterations, time.monotonic()

    def _explain(self, cause: str) -> str:
        fix = "Lower --model.learning_rate, and check the game for a division by 0, a log or a root near 0."
        if cause.startswith("the game's"):
            fix = "Check it for a log, root, division or exp that leaves its range, and clamp the argument."
        fix = self.module.blame.explain(cause) or fix
        if self.module.scaler is not None:
            fix += " If fp16 overflows, use --trainer.precision bf16-mixed."
        kept = "" if self.saved_at is None else f" The checkpoint of iteration {self.saved_at} is intact."
        return f"Stopped at iteration {self.module.iterations}: {cause} became non-finite. {fix}{kept}"
