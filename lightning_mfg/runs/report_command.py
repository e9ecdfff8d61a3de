"""`lightning-mfg report`: pages for runs that exist already."""

import argparse
import sys
from pathlib import Path

from lightning_mfg.evaluation.branch import on_branch_of
from lightning_mfg.problem.errors import InputError
from lightning_mfg.runs.folder import REPORT, folder_of, new_folder, open_run
from lightning_mfg.runs.game_spec import game_of
from lightning_mfg.runs.lightning_cli import MeanFieldCLI
from lightning_mfg.runs.options import in_flags
from lightning_mfg.runs.plan import bodies_in
from lightning_mfg.runs.summary import say
from lightning_mfg.training.callbacks.scores import reference_of
from lightning_mfg.training.errors import writing

_BODIES = ("model.value_body", "model.control_body")


@in_flags(default_root_dir="--out")
def report(words: list[str], description: str) -> None:
    parser = argparse.ArgumentParser("lightning-mfg report", description=description, allow_abbrev=False)
    parser.add_argument("runs", metavar="RUN", nargs="*", help="A run's folder, or a checkpoint.")
    parser.add_argument(
        "--out", type=Path, help="The folder to write. Default: the run's own, or for several a new one."
    )
    parser.add_argument(
        "--model.game", metavar="GAME", help="Its class, as my_game.MyGame. Default: the run's, if built in."
    )
    for key in _BODIES:
        parser.add_argument(
            f"--{key}", metavar="CLASS", help="The run's own network, if it had one. Default: none."
        )
    of_model, others, left = [], [], iter(words)
    for word in left:
        if word.startswith("--model."):
            of_model += [word] if "=" in word else [word, next(left, "--")]
        else:
            others.append(word)
    options, unknown = parser.parse_known_intermixed_args(others)
    request = MeanFieldCLI("report").read(of_model)
    if unknown := unknown + sorted(set(request.given) - set(_BODIES)):
        raise InputError(f"{unknown[0]} is not a setting of report, which takes --out and --model.game.")
    if not options.runs:
        raise InputError(
            "report needs a run: give its folder, as in `lightning-mfg report logs/LQ2/version_0`."
        )
    bodies = bodies_in(request.given, seed=0)
    checkpoints = [open_run(path, "RUN", bodies) for path in options.runs]
    solutions = []
    for saved in checkpoints:
        standing = saved.standing(game := game_of(saved, request.game))
        standing.require_same_game(
            "solve the new one; `lightning-mfg validate` scores the old solution in it"
        )
        solutions.append(saved.solution(game, standing))
        solutions[-1].folder = folder_of(saved.path)
    for path, solution in zip(options.runs, solutions, strict=True):
        for caveat in solution._caveats.values():
            print(f"{path}: {caveat}", file=sys.stderr)
    first = solutions[0]
    if len(solutions) == 1:
        from lightning_mfg.report.page import write_report

        out = options.out or first.folder or new_folder(Path("logs"), "report")
        on_grid = bool(first.metrics.get("grid_reference"))
        reference = reference_of(first.game, on_grid, first._equilibrium.settings.planner)
        reference = on_branch_of(first._equilibrium, reference)
        with writing(out):
            out.mkdir(parents=True, exist_ok=True)
            write_report(first, out, reference=reference)
        say(str(out / REPORT))
    else:
        from lightning_mfg.report.compare import write_comparison

        out = options.out or new_folder(first.folder.parent if first.folder else Path("logs"), "comparison")
        with writing(out):
            say(str(write_comparison(solutions, out)))
