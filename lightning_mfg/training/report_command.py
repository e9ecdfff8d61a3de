"""`lightning-mfg report`: pages for runs that exist already."""

import argparse
import sys
from pathlib import Path

from lightning_mfg.problem.errors import InputError
from lightning_mfg.training.checkpoint import open_checkpoint
from lightning_mfg.training.errors import placed_by, writing
from lightning_mfg.training.flags import Flags
from lightning_mfg.training.folder import REPORT, new_folder
from lightning_mfg.training.run import reference_of
from lightning_mfg.training.summary import say

DESCRIPTION = "Draw a run's report again, or compare several runs."


@placed_by("--out")
def report(words: list[str]) -> None:
    parser = argparse.ArgumentParser("lightning-mfg report", description=DESCRIPTION, allow_abbrev=False)
    parser.add_argument("runs", metavar="RUN", nargs="*", help="A run's folder, or a checkpoint.")
    parser.add_argument("--out", type=Path, help="The folder to write. For one run it is the run's own.")
    parser.add_argument("--model.game", metavar="GAME", help="Needed for a game that is not built in.")
    of_model, others, left = [], [], iter(words)
    for word in left:
        if word.startswith("--model."):
            of_model += [word] if "=" in word else [word, next(left, "--")]
        else:
            others.append(word)
    options, unknown = parser.parse_known_intermixed_args(others)
    flags = Flags.read(of_model)
    if unknown := unknown + sorted(flags.keys):
        raise InputError(f"{unknown[0]} is not a setting of report, which takes --out and --model.game.")
    if not options.runs:
        raise InputError(
            "report needs a run: give its folder, as in `lightning-mfg report logs/LQ2/version_0`."
        )
    checkpoints = [open_checkpoint(path, "RUN") for path in options.runs]
    solutions = []
    for saved in checkpoints:
        standing = saved.standing(game := saved.game(flags.game))
        standing.require_same_game(
            "solve the new one; `lightning-mfg validate` scores the old solution in it"
        )
        solutions.append(saved.solution(game, standing))
    for path, solution in zip(options.runs, solutions, strict=True):
        for caveat in solution._caveats.values():
            print(f"{path}: {caveat}", file=sys.stderr)
    first = solutions[0]
    if len(solutions) == 1:
        from lightning_mfg.report.page import write_report

        out = options.out or first.folder or new_folder(Path("logs"), "report")
        reference = reference_of(first.game, bool(first.metrics.get("grid_reference")))
        with writing(out):
            out.mkdir(parents=True, exist_ok=True)
            write_report(first, out, reference=reference)
        say(str(out / REPORT))
    else:
        from lightning_mfg.report.compare import write_comparison

        out = options.out or new_folder(first.folder.parent if first.folder else Path("logs"), "comparison")
        with writing(out):
            say(str(write_comparison(solutions, out)))
