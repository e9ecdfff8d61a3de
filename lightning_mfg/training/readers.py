"""Whether any callback may look at a figure now. One that none can see need not be logged, nor computed."""

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar, Timer

from lightning_mfg.training import private


def read_at_each_iteration(trainer: Trainer) -> bool:
    return any(
        not isinstance(callback, ModelCheckpoint) or private.steps_between_saves(callback)
        for callback in _with_hooks(trainer, "on_train_batch_start", "on_train_batch_end")
    )


def read_after_validation(trainer: Trainer) -> bool:
    return bool(_with_hooks(trainer, "on_validation_epoch_end", "on_validation_end"))


def monitors_a_score(callback: Callback) -> bool:
    return str(getattr(callback, "monitor", "")).startswith("val/")


def monitored_saves(trainer: Trainer) -> list[int]:
    """The intervals of the checkpoints that go by a score and count iterations, not validations."""
    savers = [
        x for x in trainer.checkpoint_callbacks if isinstance(x, ModelCheckpoint) and monitors_a_score(x)
    ]
    return [every for every in map(private.steps_between_saves, savers) if every]


def overridden(owner: object, base: type, hooks: tuple[str, ...]) -> str | None:
    """The first of these hooks that is not the base class's own."""
    own = (x for x in hooks if getattr(getattr(owner, x), "__func__", None) is not getattr(base, x))
    return next(own, None)


def _with_hooks(trainer: Trainer, *hooks: str) -> list[Callback]:
    """The user's callbacks that have any of these hooks."""
    return [
        callback
        for callback in trainer.callbacks  # type: ignore[attr-defined]
        if not isinstance(callback, ProgressBar | Timer)
        and not type(callback).__module__.startswith("lightning_mfg.")
        and overridden(callback, Callback, hooks)
    ]
