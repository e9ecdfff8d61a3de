"""Runs that belong together, as a sweep's do. Asked for again, they are found, and finished if need be."""

import hashlib
from contextlib import suppress
from pathlib import Path

from lightning_mfg.games.description import outline, plain
from lightning_mfg.runs.options import SETTINGS, Request
from lightning_mfg.runs.plan import Plan, make_plan
from lightning_mfg.runs.reuse import Answer
from lightning_mfg.runs.run import solution_of
from lightning_mfg.solution import Solution


def solved_in(root: Path, plan: Plan, answer: Answer | None, *, python: bool, closing: bool) -> Solution:
    """The solution of the `answer`, which is finished if need be; or else that of a new run in `root`."""
    if answer and answer.complete:
        solution = answer.saved.solution(plan.game, answer.standing)
        solution.folder = answer.folder
        return solution
    given = plan.given | {"trainer.default_root_dir": root, "ckpt_path": None}
    if answer:
        given |= {"trainer.default_root_dir": answer.folder.parents[1], "ckpt_path": answer.saved.path}
    given["model.start"] = plan.neighbour
    return solution_of(make_plan(Request(plan.game, given)), python=python, closing=closing)


def folder_for(prefix: str, name: str, plan: Plan) -> Path:
    """The same for the same first game, start and settings, so that a series finds its earlier runs."""
    deciding = {key: x for key, x in plan.given.items() if key in SETTINGS or not key.startswith("trainer.")}
    deciding |= {"trainer.precision": plan.precision, "model.report": None, "bodies": repr(plan.bodies)}
    deciding |= {"model.start": plan.neighbour.identity} if plan.neighbour else {}
    known = []
    for key, value in sorted(deciding.items()):
        with suppress(TypeError):
            known.append((key, plain(value)))
    game = outline(plan.game) | {"class_path": None}
    digest = hashlib.sha256(repr((name, game, known)).encode()).hexdigest()[:8]
    return plan.root / type(plan.game).__name__ / f"{prefix}_{digest}"
