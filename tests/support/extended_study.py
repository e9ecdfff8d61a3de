"""Holds runs of `solve` on extended games against their answers, and the verdict against the true errors.

    python tests/support/extended_study.py run study.jsonl  # every game, with the defaults
    python tests/support/extended_study.py run study.jsonl Cournot Exit --steps 0 100 --seeds 1
    python tests/support/extended_study.py show study.jsonl

Each run appends one line, and a run that the file holds already is skipped.
"""

import argparse
import json
import math
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from calibration import fault, is_close, read
from extended_answers import Synchrony
from extended_further import FURTHER
from extended_games import GAMES, NO_ANSWER

import lightning_mfg as mfg
from lightning_mfg.problem.game import options_of

ALL = GAMES | FURTHER | NO_ANSWER
TIMES, FINITE_TIMES, STATES, CELLS = 20, 1000, 1024, {1: 400, 2: 100}
COLUMNS = ("cost", "mean", "mass", "density", "interest")


def relative(found, exact, order):
    found, exact = (torch.cat([x.double().flatten() for x in side]) for side in (found, exact))
    return float((found - exact).norm(order) / exact.norm(order))


def density_error(solution, answer, t):
    """In L1, over a box that holds the crowd."""
    crowd, space = solution.population(t), solution._equilibrium.game.space
    low, high = crowd.amin(0) - crowd.std(0), crowd.amax(0) + crowd.std(0)
    low = torch.where(space.periods > 0, 0, low.maximum(space.low))
    high = torch.where(space.periods > 0, space.periods, high.minimum(space.high))
    shares = (torch.arange(CELLS[len(low)]) + 0.5) / CELLS[len(low)]
    z = torch.lerp(low, high, torch.cartesian_prod(*[shares] * len(low)).view(-1, len(low)))
    return float((solution.density(t, z) - answer.density(t, z)).abs().mean() * (high - low).prod())


def true_errors(solution, answer=None):
    """Relative ones, over all times and at the crowd's particles. Each kind of agent counts alike."""
    game, answer, space = solution.game, answer or solution.game.reference(), solution._equilibrium.game.space
    count = TIMES if space.continuous else FINITE_TIMES  # There many are cheap, and show a switch.
    times = [0.0] if game.horizon == math.inf else [game.horizon * (k + 0.5) / count for k in range(count)]
    crowds = [solution.population(t) for t in times]
    points = [
        (t, z[:: max(1, len(z) * len(times) // (8 * STATES)) | 1]) for t, z in zip(times, crowds, strict=True)
    ]
    if isinstance(answer, Synchrony):
        answer.phase = math.atan2(crowds[0].sin().mean(), crowds[0].cos().mean())
    roots = [solution.mass(t).sqrt() for t in times]
    controls, values = (
        [
            [getattr(side, name)(*point) * root for point, root in zip(points, roots, strict=True)]
            for side in (solution, answer)
        ]
        for name in ("control", "value")
    )
    if options_of(game).ergodic:  # Its value has no level.
        values[0][0] += (values[1][0] - values[0][0]).mean()
    errors = {"control": relative(*controls, 2), "value": relative(*values, 1)}
    still = solution._equilibrium.networks.chart.still.bool() & (space.flows == 0)
    kinds = [space.sector(z * still) for _, z in points]
    for kind in torch.cat(kinds).unique():
        own = ([u[k == kind] for u, k in zip(side, kinds, strict=True)] for side in controls)
        errors["control"] = max(errors["control"], relative(*own, 2))
    if lines := space.lines:  # The mean, beside its own size or the crowd's spread.
        last = times[-1] if game.horizon == math.inf or options_of(game).absorbs else game.horizon
        gap, exact = (solution.mean(last) - answer.mean(last))[lines], answer.mean(last)[lines]
        errors["mean"] = float(gap.norm() / max(exact.norm(), crowds[-1][:, lines].std(0).norm()))
    if options_of(game).absorbs and len(times) > 1:
        errors["mass"] = max(abs(float(solution.mass(t) - answer.mass(t))) for t in times)
    if hasattr(answer, "cost") and "cost" in solution.metrics:
        errors["cost"] = abs(solution.metrics["cost"] / float(answer.cost) - 1)
    if hasattr(answer, "density") and game.state_dim in CELLS and not space.discrete:
        errors["density"] = sum(density_error(solution, answer, t) for t in times) / len(times)
    if hasattr(answer, "interest"):  # In a year, and not relative.
        k = float(solution.mean(0)[0]) / (game.money * game.labour)
        errors["interest"] = abs(k ** (-2 / 3) / 30 - 0.05 - answer.interest / game.years)
    return errors


def study(name, max_steps=None, seed=0):
    """One run's line. The time is the processor's, so that other work on the machine does not count."""
    with tempfile.TemporaryDirectory() as root:
        start, quiet = time.process_time(), {"enable_progress_bar": False, "accelerator": "cpu"}
        game = ALL[name]()
        game.reference = type(None)  # Working out an answer is no part of a run's time.
        solution = mfg.solve(
            game, seed=seed, max_steps=max_steps, log_dir=root, model={"report": False}, trainer=quiet
        )
        line = {"game": name, "max_steps": max_steps, "seed": seed, **solution.metrics}
    line |= {"seconds": time.process_time() - start, "iterations": solution._equilibrium.settings.max_steps}
    del game.reference
    line["simulated_cost"] = line.pop("cost")
    return line | ({} if name in NO_ANSWER else true_errors(solution))


def estimate(line, name):
    return math.inf if (found := line[f"{name}_error_estimate"]) is None else found


def row(line):
    pairs = "  ".join(
        f"{name} {estimate(line, name):.1e} / {line.get(name, math.nan):7.1e}"
        for name in ("control", "value")
    )
    others = " ".join(f"{name} {line[name]:.1e}" for name in COLUMNS if name in line)
    causes = [key.removeprefix("cause_") for key in line if key.startswith("cause_")]
    return (
        f"{line['game']:<19}{line['seed']}{line['iterations']:>5} {line['seconds']:4.0f} s "
        f"{line['peak_memory_mb']:5.0f} MB  {pairs}  {'passes' if line['converged'] else 'fails'} "
        f"{' '.join(causes)} {fault(line) if 'control' in line else ''} {others}"
    ).rstrip()


def run(path, wanted, study=study):
    multiprocessing.set_forkserver_preload(["torch", "lightning.pytorch", "lightning_mfg.runs.run"])
    for key in wanted:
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


def show(lines):
    print("Game, seed, iterations, time and memory; estimate / truth; the verdict; and further true errors.")
    print(*map(row, lines), sep="\n")
    known = [line for line in lines if "control" in line]
    print(
        f"{len(known)} runs with an answer, {sum(bool(fault(line)) for line in known)} with a wrong verdict."
    )
    for name in ("control", "value"):
        close = sum(is_close(estimate(line, name), line[name]) for line in known)
        print(f"The {name}'s estimate is within a factor of 3, or both are negligible, in {close}.")


def main(arguments=None, games=ALL, study=study, description=__doc__):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=("run", "show"))
    parser.add_argument("file", type=Path)
    parser.add_argument("games", nargs="*", help=f"of {', '.join(games)}")
    parser.add_argument("--steps", nargs="+", type=int, default=[0], help="iterations; 0 is the default run")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    given = parser.parse_args(arguments)
    if unknown := set(given.games) - set(games):
        parser.error(f"unknown games: {', '.join(sorted(unknown))}")
    names = given.games or list(games)
    if given.action == "run":
        run(
            given.file,
            [(name, x or None, seed) for name in names for x in given.steps for seed in given.seeds],
            study,
        )
    show([line for line in read(given.file) if line["game"] in names])


if __name__ == "__main__":
    main()
