"""The benchmark's runs: each a process of its own, so that its peak memory is its own too."""

import json
import os
import platform
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lightning_mfg.api import load
from lightning_mfg.benchmark.cases import CASES, fit_settings
from lightning_mfg.evaluation.grid import grid_reference
from lightning_mfg.evaluation.scores import score
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Reference
from lightning_mfg.report.history import read_history
from lightning_mfg.runs.folder import LAST, METRICS, discard, write_text
from lightning_mfg.runs.lightning_cli import reading_requests
from lightning_mfg.runs.plan import make_plan
from lightning_mfg.runs.reuse import Answer, answer_in
from lightning_mfg.training.checkpoints.saved import versions

RESULT = "result.json"


def hardware(threads: int, jobs: int = 1) -> str:
    name = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text("utf-8").splitlines()
        name = next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    text = f"{name}, {threads} thread{'s' * (threads > 1)}" + (
        f" each for {jobs} runs at once" if jobs > 1 else ""
    )
    if torch.cuda.is_available():
        text += f", {torch.cuda.device_count()} × {torch.cuda.get_device_name()}"
    return f"{text}, torch {torch.__version__}"


@dataclass(frozen=True)
class Job:
    """One game, recipe and seed, with any further flags of `fit`."""

    out: Path
    game: str
    recipe: str
    seed: int
    flags: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.game}, {self.recipe}, seed {self.seed}"

    @property
    def root(self) -> Path:
        return self.out / "runs" / self.game / self.recipe / f"seed_{self.seed}"

    def words(self) -> list[str]:
        """The flags of its `fit`."""
        gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
        keys = fit_settings(CASES[self.game], self.recipe, gpus)
        keys |= {"seed_everything": self.seed, "trainer.default_root_dir": self.root}
        words = [f"--{key}={str(x).lower() if isinstance(x, bool) else x}" for key, x in keys.items()]
        return [*words, *self.flags]

    def answer(self) -> Answer | None:
        """Its saved run, if that is of this game and these settings, and of the versions that it measures."""
        if not any(self.root.glob(f"*/version_*/{LAST.as_posix()}")):
            return None
        with suppress(InputError), reading_requests() as read:  # The fit will report it.
            found = answer_in([self.root], make_plan(read(self.words())))
            return found if found and found.saved.record.get("versions") == versions() else None
        return None

    def keep_if_done(self) -> bool:
        """Whether its result is that of a run which answers it. Any other is taken out of the tables."""
        if not (path := self.root / RESULT).exists():
            return False
        found = self.answer()
        if found and found.complete and json.loads(path.read_bytes()).get("run") == found.folder.name:
            return True
        discard(path)
        return False

    def fit(self, threads: int, log: Any) -> "subprocess.Popen[bytes] | None":
        """Start the fit, from its checkpoint if it has one. None if it has finished already."""
        if (found := self.answer()) and found.complete:
            return None
        resume = [f"--ckpt_path={found.saved.path}"] if found else []
        command = [sys.executable, "-m", "lightning_mfg", "fit", *self.words(), *resume]
        environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
        return subprocess.Popen(command, env=environment, stdout=log, stderr=subprocess.STDOUT)

    def record(self, machine: str) -> dict[str, Any]:
        """Write down a finished fit. A game with no exact solution is scored against the grid."""
        if (found := self.answer()) is None:
            raise InputError(f"The run of {self} left no checkpoint: leave checkpointing on.")
        metrics = json.loads(((folder := found.folder) / METRICS).read_bytes())
        if "re1" not in metrics:
            metrics |= score(load(folder)._equilibrium, _grid(self.game), final=True)
        history = read_history(folder)
        curve = []
        if "val/re1" in history and "time/seconds" in history:
            steps, errors = history["val/re1"]
            points = zip(np.interp(steps, *history["time/seconds"]).tolist(), errors.tolist(), strict=True)
            curve = [point for point in points if np.isfinite(point[1])]
        result = {"game": self.game, "recipe": self.recipe, "seed": self.seed, "hardware": machine}
        result |= {"metrics": {k: x if x is None or np.isfinite(x) else None for k, x in metrics.items()}}
        result |= {"seconds_and_re1": curve, "run": folder.name, "versions": versions()}
        write_text(self.root / RESULT, json.dumps(result, indent=1) + "\n")
        return result


@cache
def _grid(game: str) -> Reference:
    return grid_reference(CASES[game].build())
