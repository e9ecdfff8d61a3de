"""SLURM: whether srun started the ranks, and a job that is put back in the queue before its time is up."""

import hashlib
import itertools
import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning.pytorch.plugins.environments import SLURMEnvironment

from lightning_mfg.problem.errors import InputError
from lightning_mfg.runs.folder import LAST

JOB = "slurm_job"  # In a run's folder: the job that wrote it, and which of the job's runs it is.
_REQUEUED = "requeued\n"
_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # From here on the ids are those of salloc's shell and the batch script.
_RUNS = itertools.count()


def tasks() -> tuple[int, int] | None:
    """The tasks a node and the nodes, where srun started this process as one of several."""
    if not SLURMEnvironment.detect() or not _is_task():
        return None
    count, nodes = int(os.environ["SLURM_NTASKS"]), int(os.environ.get("SLURM_NNODES", 1))
    if count % nodes:
        raise InputError(
            f"srun started {count} tasks on {nodes} nodes: give each node as many, with --ntasks-per-node."
        )
    return (count // nodes, nodes) if count > 1 else None


def _is_task() -> bool:
    """A batch script has the variables of all the job's tasks too, and counts itself as task 0."""
    if (step := os.environ.get("SLURM_STEP_ID", os.environ.get("SLURM_STEPID"))) is not None:
        return step.isdecimal() and int(step) < _FIRST_SPECIAL_STEP
    # A container may be handed only the variables that the rendezvous needs.
    handed_on = "MASTER_PORT" in os.environ and "SLURM_JOB_NODELIST" not in os.environ
    return "SLURM_PROCID" in os.environ and (os.environ["SLURM_PROCID"] != "0" or handed_on)


def requeue_signal(plugins: list[Any]) -> int | None:
    """The signal on which a batch job saves and is requeued: SIGUSR1, unless a `SLURMEnvironment` differs."""
    if SLURMEnvironment.job_id() is None:
        return None
    for plugin in plugins:
        if isinstance(plugin, SLURMEnvironment):
            return plugin.requeue_signal if plugin.auto_requeue else None
    return getattr(signal, "SIGUSR1", None)


def requeue(folder: Path) -> str:
    """Ask for it for the run in this folder, and say what came of that."""
    with suppress(OSError), (folder / JOB).open("a", encoding="utf-8") as file:
        file.write(_REQUEUED)
    job = os.environ["SLURM_JOB_ID"]
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    try:
        asked = subprocess.run(["scontrol", "requeue", job], capture_output=True, check=False)
    except OSError as error:
        return f"Job {job} could not be requeued (scontrol: {error.strerror})."
    if asked.returncode:
        return f"Job {job} could not be requeued ({' '.join(os.fsdecode(asked.stderr).split())})."
    return f"Job {job} is requeued, and will go on from this checkpoint by itself."


def mark(request: str) -> str | None:
    """What tells this run from the job's others, and is the same when the job starts again."""
    if SLURMEnvironment.job_id() is None:
        return None
    return f"{SLURMEnvironment.job_id()} {next(_RUNS)} {hashlib.sha256(request.encode()).hexdigest()[:16]}\n"


def earlier_run(root: Path, own_mark: str) -> Path | None:
    """The checkpoint of this same run, from before the job was requeued."""
    found = []
    for file in root.glob(f"*/version_*/{JOB}"):
        with suppress(OSError):
            # Within one start of a job, a command that is given twice means two runs.
            again = "SLURM_RESTART_COUNT" in os.environ
            if file.read_text("utf-8") in [own_mark + _REQUEUED] + [own_mark] * again:
                found.append(((file.parent / LAST).stat().st_mtime_ns, file.parent / LAST))
    return max(found)[1] if found else None
