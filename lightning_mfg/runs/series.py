"""Runs that belong together, as a sweep's do. Asked for again, they are found, and finished if need be."""

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning_mfg.games.description import describe, plain
from lightning_mfg.problem.errors import InputError
from lightning_mfg.runs import folder as files
from lightning_mfg.runs.options import SETTINGS, Request
from lightning_mfg.runs.plan import Plan, make_plan
from lightning_mfg.runs.run import solution_of
from lightning_mfg.solution import Solution
from lightning_mfg.training.neighbour import Neighbour


def solved_in(
    root: Path, given: dict[str, Any], plan: Plan, last: Solution | None, *, python: bool, closing: bool
) -> Solution:
    """The run that `root` holds of this very game, finished if need be; or else a new one from `last`."""
    given = given | {"trainer.default_root_dir": root}
    for file in sorted(root.glob(f"*/version_*/{files.LAST}"), key=lambda x: x.stat().st_mtime_ns)[-1:]:
        with suppress(InputError):  # It is damaged, or of another game.
            saved = files.open_run(file, bodies=plan.bodies)
            standing = saved.standing(saved.game(plan.game))
            standing.require_same_game("")
            if saved.objective != plan.settings.objective:
                continue
            if standing.caveats():
                given["ckpt_path"] = file
                continue
            solution = saved.solution(plan.game, standing)
            solution.folder = files.folder_of(file)
            return solution
    if last:
        given["model.start"] = None
        with suppress(InputError):  # The value changes the game's dimensions, or brings in common noise.
            given["model.start"] = Neighbour.of(last, plan.game)
    return solution_of(make_plan(Request(plan.game, given)), python=python, closing=closing)


def folder_for(prefix: str, name: str, plan: Plan) -> Path:
    """The same for the same first game and settings, so that a series finds its earlier runs."""
    deciding = {key: x for key, x in plan.given.items() if key in SETTINGS or not key.startswith("trainer.")}
    deciding |= {"trainer.precision": plan.precision, "model.report": None, "bodies": repr(plan.bodies)}
    known = []
    for key, value in sorted(deciding.items()):
        with suppress(TypeError):
            known.append((key, plain(value)))
    game = describe(plan.game) | {"class_path": None}
    digest = hashlib.sha256(repr((name, game, known)).encode()).hexdigest()[:8]
    return plan.root / type(plan.game).__name__ / f"{prefix}_{digest}"
