"""The private names of Lightning that we use, all of them. None has a public counterpart."""

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher


def without_launcher(strategy: DDPStrategy) -> None:
    """For ranks that are started already. Lightning's launcher would be refused in a notebook."""
    strategy._configure_launcher = lambda: None  # type: ignore[method-assign]


def without_sigterm_broadcast(trainer: Trainer) -> None:
    """For a run that handles SIGTERM itself. Lightning's check waits for the GPU in every iteration."""
    trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None  # type: ignore[method-assign]


def count_step(trainer: Trainer) -> None:
    """Add one to `global_step`. Lightning would count each optimizer's steps, and none that is replayed."""
    progress = trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress
    progress.increment_ready()
    progress.increment_completed()


def in_launched_copy(trainer: Trainer) -> bool:
    """Whether this process is a rank of ddp_spawn or ddp_notebook, and will end with the Trainer's call."""
    return isinstance(trainer.strategy.launcher, _MultiProcessingLauncher)


def steps_between_saves(callback: ModelCheckpoint) -> int:
    """Its `every_n_train_steps`, or 0."""
    return callback._every_n_train_steps
