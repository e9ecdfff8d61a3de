"""The progress bar of a run."""

import sys
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm


class IterationBar(ProgressBar):
    """One bar for the whole run, in policy iterations, with the latest score. Lightning's counts epochs."""

    def __init__(self) -> None:
        super().__init__()
        self.enabled = True
        self.bar: Any = None

    def disable(self) -> None:
        self.enabled = False

    def enable(self) -> None:
        self.enabled = True

    def print(self, *args: Any, **kwargs: Any) -> None:
        tqdm.write(" ".join(map(str, args)))

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        live = sys.stdout.isatty() or "ipykernel" in sys.modules
        self.bar = tqdm(
            desc=type(pl_module.game).__name__,
            total=trainer.max_steps,
            initial=pl_module.state.iterations,
            file=sys.stdout,
            disable=not self.enabled,
            dynamic_ncols=True,
            smoothing=0.05,
            mininterval=0.25 if live else 10,  # A log file keeps every refresh.
            maxinterval=60,
        )

    def on_train_batch_end(self, *_: Any) -> None:
        self.bar.update()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        latest = trainer.callback_metrics
        if self.bar is not None and "val/cost" in latest:
            shown = (
                f"RE1 {latest['val/re1']:.1e}" if "val/re1" in latest else f"cost {latest['val/cost']:.4g}"
            )
            self.bar.set_postfix_str(shown, refresh=False)

    def on_train_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()
