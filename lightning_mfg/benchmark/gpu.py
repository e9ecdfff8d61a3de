"""`lightning-mfg benchmark --gpu`: whole solves and their iterations, on a GPU and on the CPU beside it."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from lightning_mfg.benchmark.runs import hardware
from lightning_mfg.benchmark.tables import markdown_table
from lightning_mfg.problem.errors import InputError
from lightning_mfg.report.history import read_history
from lightning_mfg.runs.folder import METRICS
from lightning_mfg.training.errors import FitError
from lightning_mfg.training.replaying import NOT_REPLAYED


class Kind(NamedTuple):
    """A built-in game with its arguments, and further keys of a config. Some are too large for a CPU."""

    title: str
    game: str
    arguments: dict[str, Any] = {}  # noqa: RUF012
    keys: dict[str, Any] = {}  # noqa: RUF012
    devices: tuple[str, ...] = ("cpu", "gpu")


_PAPER = {"model.recipe": "paper", "trainer.precision": "16-mixed"}
_CUT_SHORT = _PAPER | {"trainer.max_time": "00:00:01:30", "trainer.log_every_n_steps": 10}
KINDS = {
    "lq2": Kind("LQ-2, d = 1", "LQ2"),
    "lq2_d1000": Kind("LQ-2, d = 1,000", "LQ2", {"dim": 1000}),
    "lq2_d10000": Kind("LQ-2, d = 10,000", "LQ2", {"dim": 10_000}),
    "lq2_d100000": Kind("LQ-2, d = 100,000", "LQ2", {"dim": 100_000}, devices=("gpu",)),
    "nonlinear": Kind("target tracking", "TargetTracking"),
    "pairwise": Kind("flocking", "Flocking"),
    "walls": Kind("Cournot", "Cournot"),
    "jumps": Kind("epidemic", "Epidemic"),
    "steady": Kind("Aiyagari", "Aiyagari"),
    "common": Kind("portfolios, with common noise", "Portfolios"),
    "planner": Kind("the planner of LQ-2", "LQ2", keys={"model.objective": "planner"}),
    "paper": Kind("`paper`, d = 1", "LQ2", keys=_PAPER, devices=("gpu",)),
    "paper_d1000": Kind("`paper`, d = 1,000, for 90 s", "LQ2", {"dim": 1000}, _CUT_SHORT, ("gpu",)),
}
_DOORS = ("Python", "command line")
_PROGRAM = """
import json, sys, time
import lightning_mfg as mfg
import lightning_mfg.runs.run
name, arguments, sections = json.loads(sys.argv[1])
began = time.perf_counter()
mfg.solve(getattr(mfg, name)(**arguments), **sections)
print(time.perf_counter() - began)
"""


def measure(kinds: Sequence[str]) -> Iterator[dict[str, Any]]:
    """The results so far, after each kind of game."""
    if not torch.cuda.is_available():
        raise InputError("--gpu compares a GPU with the CPU, and this machine has no GPU: leave it out.")
    runs = []
    for name in kinds:
        runs += [timed(name, device, door) for device in KINDS[name].devices for door in _DOORS]
        yield {"hardware": hardware(torch.get_num_threads()), "runs": runs}


def timed(name: str, device: str, door: str) -> dict[str, Any]:
    """One run in a fresh process. Both times include the start of CUDA, and the command's the imports."""
    kind = KINDS[name]
    keys = kind.keys | {"trainer.accelerator": device, "model.report": False}
    if door == "Python":
        sections: dict[str, dict[str, Any]] = {}
        for key, value in keys.items():
            sections.setdefault(key.partition(".")[0], {})[key.partition(".")[2]] = value
        words = ["-c", _PROGRAM, json.dumps([kind.game, kind.arguments, sections])]
    else:
        keys = {"model.game": kind.game} | {f"model.game.{k}": x for k, x in kind.arguments.items()} | keys
        words = [
            "-m",
            "lightning_mfg",
            "fit",
            *(f"--{k}={json.dumps(x).strip(chr(34))}" for k, x in keys.items()),
        ]
    with tempfile.TemporaryDirectory() as root:
        began = time.perf_counter()
        done = subprocess.run([sys.executable, *words], cwd=root, capture_output=True, text=True)
        seconds = time.perf_counter() - began
        if done.returncode:
            raise FitError(
                f"The run of {kind.title} on the {device.upper()} failed: {done.stderr.strip()[-300:]}"
            )
        (folder,) = Path(root).glob("logs/*/version_0")
        steps, times = read_history(folder)["time/seconds"]
        metrics = json.loads((folder / METRICS).read_text())
    seconds = float(done.stdout.splitlines()[-1]) if door == "Python" else seconds
    print(f"{kind.title}, {device.upper()}, {door}: {seconds:.1f} s", flush=True)
    found = {"kind": name, "device": device, "door": door, "seconds": seconds, "metrics": metrics}
    replayed = device == "gpu" and NOT_REPLAYED not in done.stdout
    return found | {"ms": 1e3 * float(np.median(np.diff(times) / np.diff(steps))), "replayed": replayed}


def table(results: dict[str, Any]) -> str:
    runs, lines = {(x["kind"], x["device"], x["door"]): x for x in results["runs"]}, []
    for name, device in dict.fromkeys(key[:2] for key in runs):
        own, metrics = (python := runs[name, device, "Python"]), python["metrics"]
        line = [
            KINDS[name].title,
            device.upper() + ", replayed" * own["replayed"],
            f"{metrics['iterations']:,}",
        ]
        for door, key in (("Python", "ms"), *((door, "seconds") for door in _DOORS)):
            time_taken, cpu = runs[name, device, door][key], runs.get((name, "cpu", door))
            line.append(
                f"{time_taken:.1f}" + (f" ({cpu[key] / time_taken:.1f}×)" if cpu and device != "cpu" else "")
            )
        figures = (metrics.get(key) for key in ("re1", "control_error", "control_error_estimate"))
        lines.append([*line, *("–" if x is None else f"{x:.1e}" for x in figures), str(metrics["converged"])])
    header = ["game", "device", "iterations", "ms an iteration", "Python: s", "command line: s"]
    header += ["RE1", "control", "its estimate", "converged"]
    note = f"\nIn brackets, how many times faster than the CPU. Measured on {results['hardware']}.\n"
    return markdown_table(header, lines) + note
