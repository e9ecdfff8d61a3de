"""A stock Trainer, from a config's `trainer` section."""

import copy
import os
import re
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelSummary, ProgressBar
from lightning.pytorch.plugins import CheckpointIO, LayerSync, Precision
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment, SLURMEnvironment
from lightning.pytorch.plugins.precision import MixedPrecision
from lightning.pytorch.profilers import Profiler
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lightning_mfg.problem.errors import InputError, require_count
from lightning_mfg.runs.classes import instance, instances
from lightning_mfg.runs.hardware import Hardware
from lightning_mfg.runs.plan import Plan
from lightning_mfg.training import private
from lightning_mfg.training.callbacks.progress import IterationBar
from lightning_mfg.training.checkpoints.io import SafeCheckpointIO

# A log costs a CPU a good part of a small iteration, and makes the host wait for a GPU.
_LOGGED_POINTS, _LOGGED_EVERY = 200, 10


def plugins_of(plan: Plan, hardware: Hardware) -> list[Any]:
    """The user's."""
    if hardware.launcher == "srun":  # Lightning insists on a variable that `srun --ntasks` does not set.
        os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(len(hardware.devices)))
    kinds = Precision, ClusterEnvironment, CheckpointIO, LayerSync
    return instances("trainer.plugins", plan.trainer.get("plugins"), kinds)


def make_trainer(plan: Plan, hardware: Hardware, callbacks: list[Callback], plugins: list[Any]) -> Trainer:
    """The run's loggers are added once it has a folder."""
    given, cap = plan.trainer, plan.settings.course.cap
    steps = cap or plan.settings.max_steps
    if isinstance(limit := given.get("max_time"), str) and not re.fullmatch(r"\d+(:\d\d){3}", limit.strip()):
        raise InputError(
            f'trainer.max_time is {limit!r}: write DD:HH:MM:SS, as in "00:01:30:00" for 90 minutes.'
        )
    least = _LOGGED_EVERY if hardware.accelerator == "cuda" else 1
    logged = given.get("log_every_n_steps", _LOGGED_EVERY if cap else max(least, steps // _LOGGED_POINTS))
    plugins = _with_our_plugins(plugins, plan, hardware)
    options: dict[str, Any] = {"enable_model_summary": False, "num_sanity_val_steps": 0} | given
    options |= {
        "accelerator": hardware.accelerator,
        "devices": hardware.devices if hardware.accelerator == "cuda" else len(hardware.devices),
        "num_nodes": hardware.nodes,
        "strategy": _strategy(given.get("strategy", "auto"), hardware),
        "precision": None if any(isinstance(x, Precision) for x in plugins) else plan.precision,
        "plugins": plugins,
        "max_steps": given.get("max_steps", -1) if cap else steps,
        "max_epochs": -1,
        "limit_val_batches": float(given.get("limit_val_batches") != 0),  # A validation is all or nothing.
        "log_every_n_steps": require_count("trainer.log_every_n_steps", logged),
        "callbacks": _with_their_callbacks(callbacks, given),
        "logger": False,
        "default_root_dir": plan.root,
        "enable_checkpointing": True,
        "enable_autolog_hparams": False,
    }
    if (interval := given.get("val_check_interval")) is not None:
        if isinstance(interval, float):  # A share of the run.
            interval = round(interval * steps) if interval <= 1 else round(interval)
        options["val_check_interval"] = require_count("trainer.val_check_interval", interval)
        options["check_val_every_n_epoch"] = None
    if not isinstance(profiler := given.get("profiler"), str):
        options["profiler"] = next(iter(instances("trainer.profiler", profiler, Profiler)), None)
    try:
        trainer = Trainer(**options)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise refused_by_lightning(error) from None
    return trainer


def refused_by_lightning(error: Exception) -> InputError:
    return InputError(f"The trainer section is not valid: {' '.join(str(error).split())}")


def _strategy(given: Any, hardware: Hardware) -> DDPStrategy | str:
    if not hardware.distributed:
        return "auto"
    # A Trainer leaves its own devices and ports in the strategy, and the user's may serve another run.
    strategy = (
        DDPStrategy()
        if isinstance(given, str)
        else copy.copy(instance("trainer.strategy", given, DDPStrategy))
    )
    private.without_launcher(strategy)
    return strategy


def _with_our_plugins(plugins: list[Any], plan: Plan, hardware: Hardware) -> list[Any]:
    # Without srun, a SLURMEnvironment says only how to requeue.
    plugins = [x for x in plugins if hardware.launcher == "srun" or not isinstance(x, SLURMEnvironment)]
    ours: dict[type, Any] = {CheckpointIO: SafeCheckpointIO(plan.saved)}
    if plan.precision == "16-mixed" and hardware.accelerator == "cpu":  # Lightning would turn it into bf16.
        ours[Precision] = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    if hardware.launcher not in ("srun", "torchrun"):  # Lightning's search for MPI would start it.
        ours[ClusterEnvironment] = LightningEnvironment()
    return plugins + [
        plugin for kind, plugin in ours.items() if not any(isinstance(x, kind) for x in plugins)
    ]


def _with_their_callbacks(ours: list[Callback], given: dict[str, Any]) -> list[Callback]:
    theirs = instances("trainer.callbacks", given.get("callbacks"), Callback)
    if given.get("enable_progress_bar", True) and not any(isinstance(x, ProgressBar) for x in theirs):
        theirs.append(IterationBar())
    if given.get("enable_model_summary") and not any(isinstance(x, ModelSummary) for x in theirs):
        theirs.append(ModelSummary(max_depth=2))  # Down to the three networks.
    return ours + theirs
