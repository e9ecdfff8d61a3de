"""Holds runs with common noise, and those of a planner, against their answers and their verdicts.

    python tests/support/scenario_study.py run study.jsonl VarianceGame PlannerDensity --seeds 1
    python tests/support/scenario_study.py show study.jsonl

Each run appends one line, and a run that the file holds already is skipped.
"""

import math
import tempfile
import time

import extended_study
import planner_games
import scenario_games
import torch
from extended_study import relative

import lightning_mfg as mfg
from lightning_mfg.problem.game import options_of

PLANNERS = {f"Planner{name}": make for name, make in planner_games.GAMES.items()}
BOTH = ("ControlMean", "Pairwise", "Jumps", "Discounted", "SteeredRisk")
PLANNERS |= {f"PlannerCommon{name}": scenario_games.GAMES[name] for name in BOTH}
NO_ANSWER = scenario_games.NO_ANSWER | {"CalmKrusellSmith": lambda: mfg.KrusellSmith(volatility=1e-4)}
ALL = scenario_games.GAMES | PLANNERS | NO_ANSWER
SCENARIOS, AGENTS, TIMES, POINTS = 8, 2000, 10, 250


def errors_in_scenarios(solution, answer, scenarios=SCENARIOS, agents=AGENTS):
    """As a user would find them: in simulated crowds, which the solution and the answer are both given."""
    pairs = {"control": ([], []), "value": ([], [])}
    with torch.random.fork_rng():
        torch.manual_seed(2024)
        for paths in (solution.simulate(agents) for _ in range(scenarios)):
            every = len(paths.u) // TIMES
            for row in range(every // 2, len(paths.u), every):
                t, crowd = float(paths.t[row]), paths.z[row]
                present = crowd[paths.present[row]]
                for name, (found, exact) in pairs.items():
                    found.append(getattr(solution, name)(t, present[:POINTS], crowd))
                    exact.append(getattr(answer, name)(t, present[:POINTS], present))
    if options_of(solution.game).ergodic:  # Its value has no level.
        found, exact = map(torch.cat, pairs["value"])
        pairs["value"] = [found - found.mean()], [exact - exact.mean()]
    errors = {"control": relative(*pairs["control"], 2), "value": relative(*pairs["value"], 1)}
    if hasattr(answer, "cost") and "cost" in solution.metrics:
        errors["cost"] = abs(solution.metrics["cost"] / float(answer.cost) - 1)
    return errors


def study(name, max_steps=None, seed=0):
    """One run's line. The time is the processor's, so that other work on the machine does not count."""
    game, objective = ALL[name](), "planner" if name in PLANNERS else "game"
    with tempfile.TemporaryDirectory() as root:
        start, quiet = time.process_time(), {"enable_progress_bar": False, "accelerator": "cpu"}
        game.reference = game.planner_reference = type(None)  # An answer is no part of a run's time.
        options = {"log_dir": root, "model": {"report": False}, "trainer": quiet}
        solution = mfg.solve(game, objective=objective, seed=seed, max_steps=max_steps, **options)
        line = {"game": name, "max_steps": max_steps, "seed": seed, **solution.metrics}
    line |= {"seconds": time.process_time() - start, "iterations": solution._equilibrium.settings.max_steps}
    del game.reference, game.planner_reference
    line["simulated_cost"] = line.pop("cost")
    if name in NO_ANSWER:
        return line | {"first_mean": float(solution.mean(min(game.horizon, 1.0))[0])}
    answer = game.planner_reference() if name in PLANNERS else game.reference()
    if options_of(game).common_noise_dim:
        return line | errors_in_scenarios(solution, answer)
    line |= extended_study.true_errors(solution, answer)
    return line | {"last_mean": float(solution.mean(game.horizon if game.horizon < math.inf else 0)[0])}


if __name__ == "__main__":
    extended_study.main(None, ALL, study, __doc__)
