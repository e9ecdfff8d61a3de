"""Holds the verdict's estimates against the true errors, on games with a known answer.

    python tests/support/calibration.py run study.jsonl  # every game, at three lengths
    python tests/support/calibration.py run study.jsonl Deadline LQ2 --lengths 1 0.1 300
    python tests/support/calibration.py show study.jsonl --plot study.png

Each run appends one line, and a run that the file holds already is skipped. So a study can be stopped and
taken up again, and `--part 1/2` and `--part 2/2` share one between two processes.
"""

import argparse
import json
import math
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path

import torch
from bare import started, train_in_rounds
from exact_games import AWKWARD, KINDS, LARGER, Dense, Rotated
from published_games import LogCongestion, Obstacles, Quadcopter
from wide_games import Assets

from lightning_mfg.evaluation.grid import grid_reference
from lightning_mfg.evaluation.scores import score
from lightning_mfg.evaluation.verdict import CHECKS, judge
from lightning_mfg.games import BUILT_IN
from lightning_mfg.games.published import PUBLISHED
from lightning_mfg.method.equilibrium import Equilibrium
from lightning_mfg.method.iteration import train
from lightning_mfg.method.ranks import ALONE
from lightning_mfg.problem.extended import extensions
from lightning_mfg.training.peak_memory import peak_megabytes

WRONG, RIGHT = 0.05, 0.01  # A run further off than the first must fail, and one within the second must pass.
FACTOR, NEGLIGIBLE = 3, 3e-3  # An estimate is close if it is within the factor, or both are negligible.
LENGTHS, LONG_RUN = (1, 0.2, 0.05), 1800
STATES_PER_TIME = 512
SHOOTING_TIMES, SHOOTING_STATES = 4, 8  # The quadcopter's answer takes seconds for each state.


def with_known_answers(*modules):
    found = (vars(import_module(module)).items() for module in modules)
    return {
        name: kind
        for items in found
        for name, kind in items
        if isinstance(kind, type) and hasattr(kind, "known_answer") and not name.startswith("_")
    }


GAMES = {
    **with_known_answers("published_games", "wide_games", "coordinate_games", "further_games"),
    "Assets5000": partial(Assets, 5000),
    "LogCongestion": partial(LogCongestion, floor=1e-8),
    **{kind.__name__: kind for kind in (*KINDS, Dense, Rotated)},
    **AWKWARD,
    **LARGER,
    **{name: kind for name, kind in BUILT_IN.items() if not extensions(kind())},
    **{name: row.build for name, row in PUBLISHED.items() if row.arguments.get("dim", 1) > 1},
}


def answer_of(game):
    """(t, z) → the exact value and control; and the reference, where the game or the grid gives one."""
    if hasattr(game, "known_answer"):
        return game.known_answer, None
    reference = game.reference() or grid_reference(game)
    return lambda t, z: (reference.value(t, z), reference.control(t, z)), reference


def plain_cost(game, control, steps=400, paths=2000):
    """By Euler's steps, on the same draws for every control. For a game with no crowd, and a scalar σ."""
    torch.manual_seed(0)
    z, total, h = game.sample_initial(paths), 0, game.horizon / steps
    for step in range(steps):
        point = step * h, z, torch.as_tensor(control(step * h, z), dtype=z.dtype), None
        total = total + h * game.running_cost(*point)
        z = z + h * game.drift(*point) + h**0.5 * game.diffusion(*point) * torch.randn_like(z)
    return float((total + game.terminal_cost(z, None)).mean())


@torch.no_grad()
def true_errors(solved):
    """The control's relative error in L2 and the value's in L1, over all times, at the run's particles."""
    game, steps = solved.game, solved.settings.time_steps
    answer, reference = answer_of(game.original)
    slow = isinstance(game.original, Quadcopter)
    time_indices = range(0, steps, steps // SHOOTING_TIMES if slow else 1)
    sums = []
    for time_index in time_indices:
        z, t = (
            solved.particles[time_index, : SHOOTING_STATES if slow else STATES_PER_TIME],
            time_index / steps,
        )
        z, now = z[:: 2 if slow else 1], game.time(t * game.horizon)
        with torch.enable_grad():
            v, u = (torch.as_tensor(x).detach().double() for x in answer(t * game.horizon, z))
        value, control = solved.value(now, z), solved.control(now, z)
        if isinstance(game.original, Obstacles):  # All controls beyond the speed limit are alike.
            control = game.drift(now, z, control, solved.crowd)
        parts = (control - u).square(), u.square(), (value - v).abs(), v.abs()
        sums.append([float(part.sum()) for part in parts] + [float(v.mean())])
    sums = torch.tensor(sums, dtype=torch.float64)
    early, total = sums[torch.tensor(time_indices) < 0.95 * steps], sums.sum(0)
    errors = {
        "control": float((total[0] / total[1]).sqrt()),
        "value": float(total[2] / total[3]),
        "worst_control": float((early[:, 0] / early[:, 1]).sqrt().max()),
        "re1": float(sums[0, 2] / sums[0, 3]),
    }
    if reference is not None:
        errors["mean"] = score(solved, reference, final=False)["mean_error"]
    if isinstance(game.original, Obstacles):
        controls = lambda t, z: solved.control(game.time(t), z), lambda t, z: answer(t, z)[1]
        errors["cost"], errors["reference_cost"] = (plain_cost(game.original, u) for u in controls)
    if isinstance(game.original, Quadcopter):
        errors |= {"cost": score(solved, None, final=True)["cost"], "reference_cost": float(sums[0, 4])}
    return errors


def study(name, max_steps, seed):
    """One run's line. Times are of the processor, so that other work on the machine does not count."""
    torch.set_flush_denormal(True)
    start = time.process_time()
    method = started(GAMES[name](), max_steps=max_steps, seed=seed)
    if max_steps:
        train(method)
    verdict = judge(Equilibrium(method.networks, method.buffer)) if max_steps else train_in_rounds(method)
    solved = Equilibrium(method.networks, method.buffer)
    spent = {
        "iterations": solved.settings.max_steps,
        "seconds": time.process_time() - start,
        "peak_memory_mb": peak_megabytes(solved.game.device, ALONE),
    }
    return {"game": name, "max_steps": max_steps, "seed": seed, **spent, **verdict, **true_errors(solved)}


def read(path):
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def run(path, names, lengths, seeds, part):
    """Length 1 is the default run. Less is a share of 1,800 iterations, and more is their number."""
    multiprocessing.set_forkserver_preload(["torch", "scipy.linalg", "lightning_mfg.evaluation.rounds"])
    wanted = [
        (name, None if length == 1 else round(length * LONG_RUN if length < 1 else length), seed)
        for name in names
        for length in lengths
        for seed in seeds
    ]
    number, parts = map(int, part.split("/"))
    for key in wanted[number - 1 :: parts]:
        if key in {(line["game"], line["max_steps"], line["seed"]) for line in read(path)}:
            continue
        # A process for each run, so that the peak of memory is its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
            try:
                line = pool.submit(study, *key).result()
            except Exception as error:
                print(f"{key} raised {error!r}", flush=True)
                continue
        with path.open("a") as file:
            file.write(json.dumps(line) + "\n")
        print(row(line), flush=True)


def fault(line):
    """What is wrong with a run's verdict, if anything."""
    errors = line["control"], line["value"]
    if line["converged"]:
        return "" if all(error <= WRONG for error in errors) else "PASSES WRONGLY"
    return "FAILS WRONGLY" if all(error <= RIGHT for error in errors) else ""


def is_close(estimate, truth):
    return max(estimate, truth) < NEGLIGIBLE or truth / FACTOR <= estimate <= truth * FACTOR


def row(line):
    pairs = "  ".join(
        f"{name} {line[f'{name}_error_estimate']:.1e} / {line.get(truth, math.nan):7.1e}"
        for name, truth in (("control", "control"), ("value", "value"), ("crowd", "mean"))
    )
    causes = [key.removeprefix("cause_") for key in line if key.startswith("cause_")]
    return (
        f"{line['game']:<17}{line['iterations']:>5}  {pairs}  "
        f"{line['seconds']:3.0f} s  "
        f"{'passes' if line['converged'] else 'fails'} {' '.join(causes)} {fault(line)}"
    ).rstrip()


def show(lines):
    print("Estimate / truth, the crowd's against mean_error; and the time with the verdict.")
    print(*map(row, lines), sep="\n")
    print(f"{len(lines)} runs, {sum(bool(fault(line)) for line in lines)} with a wrong verdict.")
    for name in ("control", "value"):
        close = sum(is_close(line[f"{name}_error_estimate"], line[name]) for line in lines)
        print(f"The {name}'s estimate is within a factor of {FACTOR}, or both are negligible, in {close}.")


def plot(lines, path):
    from matplotlib.figure import Figure

    figure, ends = Figure(figsize=(9, 4.6), layout="constrained"), torch.tensor([1e-4, 3.0])
    limits = {check.key: check.limit for check in CHECKS}
    for axes, name in zip(figure.subplots(1, 2), ("control", "value"), strict=True):
        key = f"{name}_error_estimate"
        axes.fill_between(ends, ends / FACTOR, ends * FACTOR, color="0.92", label=f"within {FACTOR} times")
        axes.axhline(limits[key], color="0.3", linewidth=0.8, label="the limit")
        for error in (RIGHT, WRONG):
            axes.axvline(error, color="0.3", linewidth=0.8, linestyle=":")
        for passed, label, marker, colour in ((True, "passes", "o", "C0"), (False, "fails", "x", "C3")):
            points = torch.tensor([[x[name], x[key]] for x in lines if x["converged"] == passed]).view(-1, 2)
            points = points.nan_to_num(math.inf).clamp(*ends)  # What lies outside is drawn on the frame.
            axes.scatter(*points.T, s=18, marker=marker, color=colour, label=label, clip_on=False)
        axes.set(xscale="log", yscale="log", xlim=ends.tolist(), ylim=ends.tolist(), aspect="equal")
        axes.set(title=f"The {name}", xlabel="true relative error", ylabel="estimate, with no reference")
    figure.axes[0].legend(loc="upper left", frameon=False)
    figure.savefig(path, dpi=130)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=("run", "show"))
    parser.add_argument("file", type=Path)
    parser.add_argument("games", nargs="*", help=f"of {', '.join(GAMES)}")
    parser.add_argument("--lengths", nargs="+", type=float, default=LENGTHS, help=run.__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--part", default="1/1", help="which of how many processes this is")
    parser.add_argument("--plot", type=Path, help="where to draw estimate against truth")
    given = parser.parse_args(arguments)
    if unknown := set(given.games) - set(GAMES):
        parser.error(f"unknown games: {', '.join(sorted(unknown))}")
    if given.action == "run":
        run(given.file, given.games or list(GAMES), given.lengths, given.seeds, given.part)
    lines = [line for line in read(given.file) if line["game"] in (given.games or [line["game"]])]
    if given.action == "show":
        show(lines)
    if given.plot:
        plot(lines, given.plot)


if __name__ == "__main__":
    main()
