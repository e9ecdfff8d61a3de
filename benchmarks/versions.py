"""Whole solves, timed beside those of another version's default."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch

from lightning_mfg.benchmark.cases import CASES
from lightning_mfg.benchmark.runs import hardware
from lightning_mfg.benchmark.tables import markdown_table
from lightning_mfg.problem.errors import InputError
from lightning_mfg.training.errors import FitError

_OWN = Path(__file__).parents[1]
_RUNS = {"other": {}, "default": {}, "tolerance": {"tolerance": 1e-2, "max_steps": 2000}}
# It may use only what every version has. The first run pays for the imports.
_PROGRAM = """
import json, sys, time
import lightning_mfg as mfg
name, constants, arguments = json.loads(sys.argv[1])
quiet = {"model": {"report": False}, "trainer": {"enable_progress_bar": False}}
mfg.solve(mfg.LQ2(), max_steps=2, **quiet)
began = time.perf_counter()
solution = mfg.solve(game := getattr(mfg, name)(**constants), **quiet, **arguments)
metrics = solution.metrics | {"seconds": time.perf_counter() - began}
if "control_error" not in metrics:
    from lightning_mfg.evaluation.grid import grid_reference
    from lightning_mfg.evaluation.scores import score
    metrics |= score(solution._equilibrium, grid_reference(game), final=True)
print(json.dumps(metrics))
"""


def compare(other: Path, games: Sequence[str], seeds: int, at_once: int) -> Iterator[dict[str, Any]]:
    """The results so far, after each game. `other` holds the other version's package."""
    if not (other / "lightning_mfg" / "__init__.py").is_file():
        raise InputError(f"{other} has no folder lightning_mfg: give a checkout of a version.")
    threads = max(1, torch.get_num_threads() // at_once)

    def run(game: str, kind: str, seed: int) -> dict[str, Any]:
        case, home = CASES[game], other.resolve() if kind == "other" else _OWN
        request = json.dumps([case.game, case.arguments, _RUNS[kind] | {"seed": seed}])
        environment = os.environ | {"PYTHONPATH": str(home), "OMP_NUM_THREADS": str(threads)}
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-c", _PROGRAM, request]
            done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise FitError(f"The run of {case.title} from {home} failed: {done.stderr.strip()[-300:]}")
        metrics = json.loads(done.stdout.splitlines()[-1])
        print(f"{case.title}, {kind}, seed {seed}: {metrics['seconds']:.1f} s", flush=True)
        return {"game": game, "kind": kind, "seed": seed, "metrics": metrics}

    wanted = [(game, kind, seed) for seed in range(seeds) for game in games for kind in _RUNS]
    with ThreadPoolExecutor(at_once) as pool:
        runs = []
        for result in pool.map(run, *zip(*wanted, strict=True)):
            runs.append(result)
            if len(runs) % len(_RUNS) == 0:
                yield {"hardware": hardware(threads, at_once), "runs": runs}


def comparison_table(comparison: dict[str, Any]) -> str:
    def mean(game: str, kind: str, key: str) -> float | None:
        own = [x["metrics"].get(key) for x in comparison["runs"] if (x["game"], x["kind"]) == (game, kind)]
        return None if None in own else statistics.fmean(own)

    lines = []
    for game in dict.fromkeys(run["game"] for run in comparison["runs"]):
        line = [CASES[game].title]
        for kind in _RUNS:
            seconds, error = mean(game, kind, "seconds") or 0.0, mean(game, kind, "control_error")
            line += [f"{seconds:.0f}", "–" if error is None else f"{error:.1e}".replace("e-0", "e-")]
            line += [] if kind == "other" else [f"{(mean(game, 'other', 'seconds') or 0.0) / seconds:.1f}"]
        lines.append(line)
    header = ["game", "other: s", "control", "default: s", "control", "times faster"]
    header += ["tolerance 0.01: s", "control", "times faster"]
    return markdown_table(header, lines) + f"\nMeasured on {comparison['hardware']}.\n"
