"""Runs the gallery's scripts, and records what their pages show: a figure each, and results.json.

Each script makes one call of `solve`, `sweep` or `price_of_anarchy`, leaves its errors in a dict `errors`,
and saves the figure NAME.png. This program times that call, and keeps its runs so that `--redraw` can run
the rest of the script again without training.
"""

import argparse
import contextlib
import itertools
import json
import platform
import runpy
import tempfile
import time
from functools import partial
from importlib import import_module
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import torch
from PIL import Image

import lightning_mfg as mfg

HERE = Path(__file__).resolve().parent
PAGES = sorted(path.stem for path in HERE.glob("*.py") if path.stem != "run")
SOLVERS = ("solve", "sweep", "price_of_anarchy")
QUIET = {"model": {"report": False}, "trainer": {"enable_progress_bar": False, "accelerator": "cpu"}}
ESTIMATES = ("control_error_estimate", "value_error_estimate", "crowd_error_estimate")


def execute(name, call, folder):
    """Run a script in `folder`, with `call(solver, ...)` for its solver. Gives its errors and its output."""
    lines = []
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.chdir(folder))
        stack.callback(plt.close, "all")
        for solver in SOLVERS:
            stack.enter_context(mock.patch.object(mfg, solver, partial(call, getattr(mfg, solver))))
        own = {"print": lambda *parts: lines.append(" ".join(map(str, parts)))}
        names = runpy.run_path(str(HERE / f"{name}.py"), own, "__main__")
    return {key: float(error) for key, error in names["errors"].items()}, "\n".join(lines)


class KeptCall:
    """A script's call of the solver. It trains in `folder`, or with `redraw` opens what is kept there."""

    def __init__(self, folder, redraw):
        self.folder, self.redraw, self.note = folder, redraw, folder / "kept.json"

    def __call__(self, solver, *arguments, **settings):
        asked = f"{solver.__name__} {[x for x in arguments if isinstance(x, list)]} {settings}"
        result = (self.reopen if self.redraw else self.train)(asked, solver, arguments, settings)
        self.runs = runs_of(result)
        return result

    def train(self, asked, solver, arguments, settings):
        # A sweep would go on from the runs of an old folder, and seem to take no time.
        log_dir = next(x for n in itertools.count() if not (x := self.folder / f"run_{n}").exists())
        import_module("lightning_mfg.runs.run")  # Importing Lightning is no part of the time.
        began = time.process_time()
        result = solver(*arguments, **QUIET | settings, log_dir=log_dir)
        self.measured = {
            "processor_seconds": round(time.process_time() - began, 1),
            "processor": processor(),
            "threads": torch.get_num_threads(),
            "torch": torch.__version__.split("+")[0],
            "seed": settings.get("seed", 0),
        }
        kept = {"asked": asked, "folder": str(result.folder.relative_to(self.folder))}
        self.note.write_text(json.dumps(kept | {"measured": self.measured}, indent=1), "utf-8")
        return result

    def reopen(self, asked, solver, arguments, settings):
        kept = json.loads(self.note.read_text("utf-8")) if self.note.exists() else {}
        if kept.get("asked") != asked:
            raise SystemExit(f"{self.folder} has no run with the script's settings: leave out --redraw.")
        self.measured, folder = kept["measured"], Path(kept["folder"])
        before = set(self.folder.rglob("metrics.json"))
        if solver.__name__ == "solve":
            result = mfg.load(self.folder / folder, *arguments)
            changed = result.metrics.get("converged") is None
        else:
            result = solver(*arguments, **QUIET | settings, log_dir=self.folder / folder.parts[0])
            changed = set(self.folder.rglob("metrics.json")) != before
        if changed:
            self.note.unlink()  # Its time is that of another game.
            raise SystemExit(f"The game has changed since the run in {self.folder}: leave out --redraw.")
        return result


def runs_of(result):
    """The verdict of each run in a solution, a sweep or a price of anarchy."""
    if isinstance(result, mfg.Solution):
        solutions = {"equilibrium": result}
    elif hasattr(result, "solutions"):
        argument = result.table().columns[0]
        solutions = {f"{argument} = {x}": y for x, y in zip(result.values, result.solutions, strict=True)}
    else:
        solutions = {"equilibrium": result.game, "planner": result.planner}
    keys = ("converged", "iterations", *ESTIMATES)
    return {name: {key: run.metrics[key] for key in keys} for name, run in solutions.items()}


def processor():
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text("utf-8").splitlines()
        return next(line for line in lines if line.startswith("model name")).split(":")[1].strip()
    return platform.processor() or platform.machine()


def record(name, runs, redraw, out=HERE):
    """Run one script, and write its figure and its entry of results.json into `out`."""
    call = KeptCall(runs.resolve() / name, redraw)
    with tempfile.TemporaryDirectory() as scratch:
        errors, output = execute(name, call, scratch)
        (out / "images").mkdir(exist_ok=True)
        with Image.open(Path(scratch, f"{name}.png")) as figure:
            small = figure.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        small.save(out / "images" / f"{name}.png", optimize=True)
    path = out / "results.json"
    results = json.loads(path.read_text("utf-8")) if path.exists() else {}
    results[name] = {"command": f"python docs/gallery/run.py {name}", **call.measured}
    results[name] |= {"runs": call.runs, "errors": errors, "output": output}
    path.write_text(json.dumps(dict(sorted(results.items())), indent=1, ensure_ascii=False) + "\n", "utf-8")
    print(f"{name}, {call.measured['processor_seconds']} processor seconds:\n{output}\n", flush=True)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pages", nargs="*", metavar="PAGE", help=f"all by default: {', '.join(PAGES)}")
    parser.add_argument("--runs", type=Path, default=Path("logs/gallery"), help="where the runs are kept")
    parser.add_argument("--redraw", action="store_true", help="use the kept runs, and train nothing")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.pages if name not in PAGES]:
        parser.error(f"{unknown[0]} is not a page of the gallery: choose from {', '.join(PAGES)}.")
    torch.set_num_threads(1)
    plt.switch_backend("agg")
    for name in options.pages or PAGES:
        record(name, options.runs, options.redraw)


if __name__ == "__main__":
    main()
