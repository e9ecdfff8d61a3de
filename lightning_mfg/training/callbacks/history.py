"""The callback that completes a run's curves."""

from typing import Any

from lightning.pytorch import Callback, Trainer

from lightning_mfg.method.networks.trio import NAMES
from lightning_mfg.training.errors import Stopped


class History(Callback):
    """Logs the learning rates and the time beside the losses, and all three at a run's two ends."""

    _lightning_logs = False  # Whether Lightning is about to log the losses of this iteration.

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        state = pl_module.state
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        self._lightning_logs = trainer.should_stop or state.iterations % every == 0
        if self._lightning_logs or state.iterations == 1 or state.finished:
            rates = zip(NAMES, trainer.optimizers, strict=True)
            scalars = {f"lr/{name}": optimizer.param_groups[0]["lr"] for name, optimizer in rates}
            scalars["time/seconds"] = state.seconds
            _log(trainer, state, scalars if self._lightning_logs else scalars | state.losses)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        # A stop at the end of an iteration comes just before Lightning would have logged it.
        if isinstance(exception, Stopped) and self._lightning_logs and trainer.training:
            _log(trainer, pl_module.state, pl_module.state.losses)

    def on_train_end(self, *_: Any) -> None:
        self._lightning_logs = False


def _log(trainer: Trainer, state: Any, scalars: dict[str, Any]) -> None:
    for logger in trainer.loggers:
        logger.log_metrics({name: float(x) for name, x in scalars.items()}, step=state.iterations)
