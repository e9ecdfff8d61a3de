"""The devices of a run, checked against the machine."""

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch.plugins.environments import TorchElasticEnvironment

from lightning_mfg.method.settings import Settings
from lightning_mfg.problem.errors import InputError, require_choice, require_count
from lightning_mfg.runs import slurm

_CPU_PARTICLES, _CPU_BATCH = 20_480, 2_048  # A size of the paper's recipe that a CPU can finish.
_NO_MPS = " Apple's GPU cannot be used: it has no double precision, which the scores need."


@dataclass(frozen=True)
class Hardware:
    """`devices` lists one node's, by index. `launcher` names what started the ranks, if the run does not."""

    accelerator: str
    devices: list[int]
    nodes: int
    distributed: bool
    launcher: str | None

    @property
    def launched(self) -> bool:
        return self.launcher is not None

    @property
    def ranks(self) -> int:
        return len(self.devices) * self.nodes

    def __str__(self) -> str:
        if self.accelerator == "cuda":
            return f"{self.ranks} GPU{'s' * (self.ranks > 1)}"
        return "the CPU" if self.ranks == 1 else f"{self.ranks} CPU ranks"


def choose_hardware(
    trainer: dict[str, Any], settings: Settings, gpu_pays: Callable[[], bool] = lambda: True
) -> Hardware:
    """One GPU if it works and pays, else the CPU, unless `trainer` or a launcher says otherwise."""
    accelerator, strategy = trainer.get("accelerator", "auto"), trainer.get("strategy", "auto")
    if accelerator == "mps":
        raise InputError(
            f"trainer.accelerator is 'mps'.{_NO_MPS} To run here, add: {_flags_for(0, settings)}"
        )
    require_choice("trainer.accelerator", accelerator, ("auto", "cpu", "gpu", "cuda"))
    if isinstance(strategy, str) and strategy not in ("auto", "ddp"):
        raise InputError(
            f"trainer.strategy is {strategy!r}: set it to one of auto, ddp, or to a DDPStrategy."
        )
    gpus, (launcher, launch) = torch.cuda.device_count(), _launch()
    on_gpu = accelerator in ("gpu", "cuda")
    if accelerator == "auto" and gpus:
        on_gpu = bool(launcher) or _meant_for_gpus(trainer) or gpu_pays()
    per_node, nodes = launch or (1, 1)
    if launch and on_gpu and gpus < per_node:
        raise InputError(_too_few_for_the_launch(launcher, per_node, gpus))
    if on_gpu and gpus and (fault := gpu_fault(_first(trainer.get("devices"), gpus, launcher))):
        if accelerator != "auto":
            raise InputError(
                f"The GPU cannot be used ({fault}). Update its driver, or install a torch that suits it. "
                f"To run on the CPU, add: {_flags_for(0, settings)}"
            )
        print(f"The GPU cannot be used ({fault}), so this run takes the CPU.", flush=True)
        on_gpu = False
    every = per_node if launch else max(gpus, 1) if on_gpu else 1
    devices = _devices(trainer.get("devices", per_node), every)
    nodes = require_count("trainer.num_nodes", trainer.get("num_nodes", nodes))
    if launch and launch != (len(devices), nodes):
        raise InputError(
            f"{launcher} started {launch[0]} processes on each of {launch[1]} nodes, but the run asks for "
            f"{len(devices)} on {nodes}: set --trainer.devices {launch[0]} --trainer.num_nodes {launch[1]}."
        )
    if on_gpu and max(devices) >= gpus:
        raise InputError(
            f"trainer.devices asks for {max(devices) + 1} GPU{'s' * (max(devices) > 0)}, and this machine "
            f"has {gpus or 'none'}.{_NO_MPS * torch.backends.mps.is_available()} To run here, add: "
            f"{_flags_for(gpus, settings)}"
        )
    if nodes > 1 and not launch and "MASTER_ADDR" not in os.environ:
        raise InputError(
            f"trainer.num_nodes is {nodes}, but no launcher joins the nodes: start the run with torchrun or "
            "srun, or set --trainer.num_nodes 1."
        )
    distributed = strategy != "auto" or len(devices) * nodes > 1
    if distributed and dist.is_initialized() and dist.get_world_size() != len(devices) * nodes:
        raise InputError(
            f"This process is one of a group of {dist.get_world_size()} already: ask for as many in "
            "trainer.devices, or for one."
        )
    return Hardware("cuda" if on_gpu else "cpu", devices, nodes, distributed, launcher)


def gpu_fault(index: int) -> str | None:
    """Why this GPU cannot run a kernel. Torch counts one whose driver is too old for it, or that is taken."""
    try:
        with warnings.catch_warnings(action="ignore"):
            torch.ones(1, device=torch.device("cuda", index)).add(1).item()
    except (RuntimeError, AssertionError, torch.cuda.DeferredCudaCallError) as error:
        return str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
    return None


def _meant_for_gpus(trainer: dict[str, Any]) -> bool:
    """Several devices, a device by its index and half precision are of little use on a CPU."""
    several = trainer.get("devices", 1) not in (1, "1") or trainer.get("num_nodes", 1) != 1
    return several or "mixed" in trainer.get("precision", "")


def _first(given: Any, gpus: int, launcher: str | None) -> int:
    """The GPU that this process will take."""
    devices = _devices(given or 1, gpus)
    if not launcher:
        return min(devices[0], gpus - 1)
    rank = int(os.environ.get("LOCAL_RANK", os.environ.get("SLURM_LOCALID", 0)))
    return min(devices[rank] if rank < len(devices) else rank, gpus - 1)


def _launch() -> tuple[str | None, tuple[int, int] | None]:
    """What started this process as a rank; and the processes a node and the nodes, where it tells."""
    if TorchElasticEnvironment.detect():
        per_node = int(os.environ["LOCAL_WORLD_SIZE"])
        return "torchrun", (per_node, int(os.environ["WORLD_SIZE"]) // per_node)
    if tasks := slurm.tasks():
        return "srun", tasks
    # Such as Lightning's own launcher, after a stock Trainer's fit in the same script.
    return "another launcher" if "LOCAL_RANK" in os.environ else None, None


def _too_few_for_the_launch(launcher: str | None, per_node: int, gpus: int) -> str:
    fix = f"start {gpus} on each node, with --nproc_per_node {gpus} --trainer.devices {gpus}."
    if launcher == "srun":
        fix = (
            f"every task must see all the GPUs of its node, so ask SLURM for --gpus-per-node={per_node}, in "
            "place of --gpus-per-task and with no --gpu-bind."
        )
    elif not gpus:
        fix = f"to run on the CPU, add --trainer.accelerator cpu --trainer.devices {per_node}."
    seen = f"{gpus} GPU{'s' * (gpus != 1)}"
    return f"{launcher} started {per_node} processes on this node, and this one sees {seen}: {fix}"


def _devices(given: Any, every: int) -> list[int]:
    if given in ("auto", -1, "-1"):
        return list(range(every))
    if isinstance(given, str) and given.replace(",", "").isdecimal():
        given = [int(part) for part in given.split(",") if part] if "," in given else int(given)
    if isinstance(given, list | tuple) and given:
        return [require_count("trainer.devices", index, 0) for index in given]
    if require_count("trainer.devices", given) > 1024:
        raise InputError(f"trainer.devices is {given}: it counts the devices of one node, so lower it.")
    return list(range(given))


def _flags_for(gpus: int, settings: Settings) -> str:
    if gpus:
        return f"--trainer.devices {gpus}"
    flags = "--trainer.accelerator cpu --trainer.devices 1 --trainer.precision 32-true"
    if settings.batch_size <= _CPU_BATCH:
        return flags
    # A smaller batch is noisier, so the rates fall with the root of the cut.
    cut = math.sqrt(settings.batch_size / _CPU_BATCH)
    return (
        f"{flags} --data.num_particles {_CPU_PARTICLES} --data.batch_size {_CPU_BATCH} "
        f"--model.learning_rate {settings.learning_rate / cut:.2g} "
        f"--model.test_learning_rate {settings.test_learning_rate / cut:.2g}"
    )
