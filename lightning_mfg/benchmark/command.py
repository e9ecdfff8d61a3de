"""`lightning-mfg benchmark`."""

import argparse
import json
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path
from typing import NoReturn

import torch

from lightning_mfg.benchmark import gpu
from lightning_mfg.benchmark.cases import CASES, RECIPES
from lightning_mfg.benchmark.runs import RESULT, Job, hardware
from lightning_mfg.benchmark.speed import measure_speed
from lightning_mfg.benchmark.tables import SPEED, publish, write_results
from lightning_mfg.games.published import PUBLISHED
from lightning_mfg.problem.errors import InputError, require_count
from lightning_mfg.runs.folder import locked, write_text
from lightning_mfg.runs.options import in_flags
from lightning_mfg.training.errors import writing


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See lightning-mfg benchmark --help.")


def _parser() -> _Parser:
    parser = _Parser(
        prog="lightning-mfg benchmark",
        description="Run games, seeds and recipes, and write the paper's table beside the published figures. "
        "Run it again to go on after a stop. Flags of fit, such as --trainer.max_steps, apply to every run.",
        allow_abbrev=False,
    )
    games, recipes = ", ".join(CASES), ", ".join(RECIPES)
    add = parser.add_argument
    add("--games", nargs="+", choices=CASES, metavar="GAME", help=f"of {games}; the paper's seven by default")
    add(
        "--recipes",
        nargs="+",
        choices=RECIPES,
        default=["fast"],
        metavar="RECIPE",
        help=f"any of {recipes}; fast by default",
    )
    add("--seeds", type=int, default=5, help="run seeds 0 to SEEDS − 1 (default: 5)")
    add("--jobs", type=int, default=1, help="runs at once; they share the threads (default: 1)")
    add(
        "--speed",
        action="store_true",
        help="measure the speed ratios, and run only the --games given; off by default",
    )
    add(
        "--gpu",
        nargs="*",
        choices=gpu.KINDS,
        metavar="KIND",
        help=f"instead, time a GPU beside the CPU on these of {', '.join(gpu.KINDS)}, or on all; "
        "off by default",
    )
    add("--out", type=Path, default=Path("logs/benchmark"), help="the folder (default: logs/benchmark)")
    return parser


@in_flags(default_root_dir="--out")
def main(argv: list[str]) -> int:
    parser = _parser()
    options, flags = parser.parse_known_args(argv)
    if unknown_flags := [
        x for x in flags if x.startswith("--") and x.split(".")[0] not in ("--model", "--data", "--trainer")
    ]:
        parser.error(f"{unknown_flags[0]} is not a flag of the benchmark")
    seeds, at_once, out = (
        require_count("--seeds", options.seeds),
        require_count("--jobs", options.jobs),
        options.out,
    )
    games = options.games or ([] if options.speed else list(PUBLISHED))
    # Seeds come last, so that a stopped benchmark has a little of every row.
    jobs = [
        Job(out, game, recipe, seed, tuple(flags))
        for seed in range(seeds)
        for game in dict.fromkeys(games)
        for recipe in dict.fromkeys(options.recipes)
    ]
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    if options.gpu is not None:
        if flags or options.speed:
            parser.error(f"{(flags or ['--speed'])[0]} does not go with --gpu")
        for found in gpu.measure(options.gpu or list(gpu.KINDS)):
            publish(out, "gpu", found, gpu.table(found))
        return 0
    with locked(out):
        _require_same_flags(out, flags)
        failed = _run([job for job in jobs if not job.keep_if_done()], at_once, out)
        if options.speed:
            write_text(out / SPEED, json.dumps(measure_speed(), indent=1) + "\n")
        print(f"\n{write_results(out)}\nThe tables, their JSON and the plot are in {out}.")
    return 1 if failed else 0


def _require_same_flags(out: Path, flags: list[str]) -> None:
    record = out / "flags.json"
    started = any(out.glob(f"runs/*/*/*/{RESULT}")) or any(out.glob("runs/**/*.ckpt"))
    if started and record.exists() and (before := json.loads(record.read_text())) != flags:
        raise InputError(
            f"{out} holds runs made with {' '.join(before) or 'no further flags'}: "
            "give the same flags to go on, or another --out."
        )
    write_text(record, json.dumps(flags))


def _run(waiting: list[Job], at_once: int, out: Path) -> int:
    """Gives the number of runs that failed."""
    threads = max(1, torch.get_num_threads() // at_once)
    machine, total, ended, failed = hardware(threads, at_once), len(waiting), 0, 0
    running: dict[Job, subprocess.Popen[bytes] | None] = {}
    print(f"{total} run{'s' * (total != 1)} to do, on {machine}.", flush=True)
    with ExitStack() as stack:
        stack.callback(_stop, running)
        while waiting or running:
            while waiting and len(running) < at_once:
                job = waiting.pop(0)
                with writing(job.root):
                    job.root.mkdir(parents=True, exist_ok=True)
                    with (job.root / "output.txt").open("wb") as log:
                        running[job] = job.fit(threads, log)
            time.sleep(0.1)
            for job, process in list(running.items()):
                if process is not None and process.poll() is None:
                    continue
                del running[job]
                ended += 1
                if process is not None and process.returncode:
                    failed += 1
                    lines = (job.root / "output.txt").read_text(errors="replace").strip().splitlines()
                    outcome = f"failed: {lines[-1] if lines else f'exit status {process.returncode}'}"
                else:
                    metrics = job.record(machine)["metrics"]
                    outcome = f"RE1 {metrics['re1'] or float('nan'):.1e} in {metrics['seconds']:.0f} s"
                    write_results(out)
                print(f"[{ended}/{total}] {job}: {outcome}", flush=True)
    return failed


def _stop(running: dict[Job, "subprocess.Popen[bytes] | None"]) -> None:
    """Let the fits that are under way save their checkpoints."""
    for process in filter(None, running.values()):
        try:
            process.wait(5)  # A Ctrl-C in a terminal has reached it too.
        except subprocess.TimeoutExpired:
            process.terminate()
            process.wait()
