"""The progress bar of a run."""

import math
import sys
from typing import Any

import numpy as np
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from lightning_mfg.evaluation.verdict import CHECKS, percent
from lightning_mfg.training.terminal import printable


class IterationBar(ProgressBar):
    """One bar for the whole run, in policy iterations. Lightning's counts epochs.

    It shows the latest score. In a run to a tolerance it grows with each round, and shows the worst estimate.
    A round that does not end the run leaves a line with all three, which shows what the run waits for.
    """

    def __init__(self) -> None:
        super().__init__()
        self.enabled = True
        self.bar: Any = None

    def disable(self) -> None:
        self.enabled = False

    def enable(self) -> None:
        self.enabled = True

    def print(self, *args: Any, **kwargs: Any) -> None:
        tqdm.write(printable(" ".join(map(str, args))))

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._verdict = pl_module.state.checked[0]
        live = sys.stdout.isatty() or "ipykernel" in sys.modules
        self.bar = tqdm(
            desc=printable(type(pl_module.game).__name__),
            total=pl_module.state.settings.max_steps,
            initial=pl_module.state.iterations,
            file=sys.stdout,
            disable=not self.enabled,
            dynamic_ncols=True,
            smoothing=0.05,
            mininterval=0.25 if live else 10,  # A log file keeps every refresh.
            maxinterval=60,
        )

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        self.bar.total, verdict = pl_module.state.settings.max_steps, pl_module.state.checked[0]
        self.bar.update()
        if verdict is not self._verdict:
            self._verdict = verdict
            self._show(trainer, refresh=True)
            if self.enabled and not pl_module.state.finished:
                self.print(_round_line(verdict, pl_module.state.iterations, self.bar.total))

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.bar is not None:
            self._show(trainer, refresh=False)

    def _show(self, trainer: Trainer, refresh: bool) -> None:
        latest, shown = trainer.callback_metrics, []
        if self._verdict:
            worst = np.max([self._verdict[check.key] for check in CHECKS])
            shown.append(f"error estimate {worst:.1e}")
        if "val/re1" in latest:
            shown.append(f"RE1 {latest['val/re1']:.1e}")
        elif "val/cost" in latest:
            shown.append(f"cost {latest['val/cost']:.4g}")
        self.bar.set_postfix_str(", ".join(shown), refresh=refresh)

    def on_train_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()


def _round_line(verdict: dict[str, Any], done: int, total: int) -> str:
    figures = {check.key.partition("_")[0]: verdict[check.key] for check in CHECKS}
    shown = ", ".join(
        f"{name} {percent(x) if math.isfinite(x) else 'not finite'}" for name, x in figures.items()
    )
    return f"Estimated errors after {done:,} iterations: {shown}. Going on to {total:,}."
