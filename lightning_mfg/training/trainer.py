"""Lightning's Trainer, set up for policy iterations, and kept quiet."""

import logging
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.cli import instantiate_class
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.precision import MixedPrecision
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lightning_mfg.problem.errors import InputError, require_count
from lightning_mfg.training.checkpoint import SafeCheckpointIO
from lightning_mfg.training.hardware import Hardware
from lightning_mfg.training.plan import Plan
from lightning_mfg.training.strategy import ShardedStrategy

_VALIDATIONS, _FEWEST_BETWEEN, _LOGGED_POINTS = 8, 10, 200


def make_trainer(plan: Plan, hardware: Hardware, callbacks: list[Callback]) -> Trainer:
    """The run's own logger is added once it has a folder."""
    given, steps = plan.trainer, plan.settings.max_steps
    plugins = [SafeCheckpointIO(plan.saved), *objects(given, "plugins")]
    precision: Any = plan.precision
    if precision == "16-mixed" and hardware.accelerator == "cpu":  # Lightning would turn it into bf16.
        plugins.append(MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu")))
        precision = None
    if not hardware.launched and "plugins" not in given:  # Lightning's search for MPI would start it.
        plugins.append(LightningEnvironment())
    interval = given.get("val_check_interval", max(_FEWEST_BETWEEN, steps // _VALIDATIONS))
    if isinstance(interval, float):  # As in Lightning, a share of the one epoch.
        interval = round(interval * steps) if interval <= 1 else round(interval)
    if isinstance(limit := given.get("max_time"), str) and not re.fullmatch(r"\d+(:\d\d){3}", limit.strip()):
        raise InputError(
            f'trainer.max_time is {limit!r}: write DD:HH:MM:SS, as in "00:01:30:00" for 90 minutes.'
        )
    logged = given.get("log_every_n_steps", max(1, steps // _LOGGED_POINTS))
    options: dict[str, Any] = {"enable_model_summary": False, "num_sanity_val_steps": 0} | given
    options |= {
        "accelerator": hardware.accelerator,
        "devices": hardware.devices if hardware.accelerator == "cuda" else len(hardware.devices),
        "num_nodes": hardware.nodes,
        "strategy": ShardedStrategy() if hardware.distributed else "auto",
        "precision": precision,
        "plugins": plugins,
        "max_steps": steps,
        "val_check_interval": require_count("trainer.val_check_interval", interval),
        "check_val_every_n_epoch": None,
        "limit_val_batches": float(given.get("limit_val_batches") != 0),  # A validation is all or nothing.
        "log_every_n_steps": require_count("trainer.log_every_n_steps", logged),
        "callbacks": callbacks,
        "logger": False,
        "default_root_dir": plan.root,
        "enable_checkpointing": True,
        "enable_autolog_hparams": False,
        "use_distributed_sampler": False,
        "inference_mode": False,  # The verdict takes gradients.
    }
    if "profiler" in given:
        (options["profiler"],) = objects(given, "profiler") or [None]
    try:
        trainer = Trainer(**options)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"The trainer section is not valid: {' '.join(str(error).split())}") from None
    # `Guard` takes the place of both. Lightning's handler runs a collective in the middle of another, which
    # can deadlock, and its check of that handler's flag waits for the device in every iteration.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None  # type: ignore[method-assign]
    return trainer


def objects(trainer: dict[str, Any], key: str) -> list[Any]:
    """The callbacks, loggers, plugins or profiler of a section, given as objects or by `class_path`."""
    given = trainer.get(key)
    if given is None or isinstance(given, bool):
        return []
    items = [
        instantiate_class((), item) if isinstance(item, dict) and "." in item.get("class_path", "") else item
        for item in (given if isinstance(given, list | tuple) else [given])
    ]
    kind = {"callbacks": Callback, "logger": Logger}.get(key, object)
    for item in items:
        if not isinstance(item, kind):
            raise InputError(
                f"trainer.{key} holds {item!r}: give a Lightning {kind.__name__}, or its full class_path."
            )
    return items


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's tips, and warnings about choices that are not the user's."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels, thread_hook = [logger.level for logger in loggers], threading.excepthook

    def unless_tensorboard_failed_to_write(failure: threading.ExceptHookArgs) -> None:
        # Its thread hands the error to the next write, which reports it in one line.
        ours = type(failure.thread).__module__.startswith("tensorboard")
        if not (ours and isinstance(failure.exc_value, OSError)):
            thread_hook(failure)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        warnings.filterwarnings("ignore", message=r".*`lr_scheduler\.step\(\)` before")  # A skipped overflow.
        threading.excepthook = unless_tensorboard_failed_to_write
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            threading.excepthook = thread_hook
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


@contextmanager
def denormals_flushed() -> Iterator[None]:
    """Optimizers' moments decay into denormal numbers, on which a CPU is many times slower."""
    flushed_before = float(torch.tensor(1e-30, dtype=torch.float32) * 1e-10) == 0
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(flushed_before)
