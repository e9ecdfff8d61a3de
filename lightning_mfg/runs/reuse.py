"""Whether a saved run answers a request.

It does if it is of the same game, began from the same start, and had the same seed and settings.
`Saved.standing` compares the game, which is all that `load` asks about. A resume adds the start and the
settings that a run cannot change. A sweep, a price of anarchy and the benchmark ask about all of it.
"""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import yaml

from lightning_mfg.games import BUILT_IN
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.snapshot import can_tell
from lightning_mfg.runs import folder as files
from lightning_mfg.runs.options import SETTINGS
from lightning_mfg.runs.plan import Plan
from lightning_mfg.training.checkpoints.saved import SNAPSHOT, UNKNOWN, Saved
from lightning_mfg.training.checkpoints.standing import Standing


class Answer(NamedTuple):
    """A run that answers a request. Unless it is `complete`, it must be resumed first."""

    saved: Saved
    standing: Standing
    folder: Path
    complete: bool


def answer_in(roots: list[Path], plan: Plan) -> Answer | None:
    """The newest run with one of these as its `default_root_dir` that answers the plan of a new run."""
    found = [file for root in roots for file in root.glob(f"*/version_*/{files.LAST.as_posix()}")]
    for file in sorted(found, key=lambda file: file.stat().st_mtime_ns, reverse=True):
        with suppress(InputError):  # It is damaged, or of another game.
            saved, folder = files.open_run(file, bodies=plan.bodies), file.parents[1]
            if _same_settings(saved, plan) and _same_start(saved, folder, plan):
                standing = saved.standing(saved.game(plan.game))
                if not standing.change and _edits_show(saved, plan):
                    return Answer(saved, standing, folder, _complete(saved, standing, folder, plan))
    return None


def _same_settings(saved: Saved, plan: Plan) -> bool:
    """As they were given, since the rounds raise only those that were not."""
    record, usual = saved.record, {"model.objective": "game"}
    given = {key: x for key, x in plan.given.items() if key in SETTINGS}
    if not plan.settings.course.cap:  # A fixed length is on record also where the recipe chose it.
        given["trainer.max_steps"] = plan.settings.max_steps
    ours = plan.seed, plan.given["model.recipe"], plan.precision, usual | given
    return ours == (record["seed"], record["recipe"], record["precision"], usual | record["given"])


def _same_start(saved: Saved, folder: Path, plan: Plan) -> bool:
    if plan.neighbour is None or saved.start != UNKNOWN:
        return saved.start == (plan.neighbour and plan.neighbour.identity)
    with suppress(OSError, yaml.YAMLError, KeyError, TypeError):  # Before format 5, the config names it.
        named = yaml.safe_load((folder / files.CONFIG).read_bytes())["model"]["start"]
        return files.open_run(named).path.samefile(files.open_run(plan.given["model.start"]).path)
    return False


def _edits_show(saved: Saved, plan: Plan) -> bool:
    snapshot, built_in = saved.record.get(SNAPSHOT), type(plan.game) in BUILT_IN.values()
    return snapshot is not None and (built_in or can_tell(plan.game, snapshot))


def _complete(saved: Saved, standing: Standing, folder: Path, plan: Plan) -> bool:
    """Whether it is finished, with the scores and the files that the plan asks for."""
    wanted = [files.METRICS] + [files.REPORT] * plan.given.get("model.report", True)
    scored = "grid_reference" in saved.record["metrics"] or not plan.given.get("model.grid_reference")
    return scored and not standing.caveats() and all((folder / name).exists() for name in wanted)
