"""`python -m benchmarks peers` and `python -m benchmarks versions`."""

import argparse
import sys
from pathlib import Path

from benchmarks import versions
from benchmarks.peers import race, results
from lightning_mfg.benchmark.cases import CASES
from lightning_mfg.benchmark.tables import publish
from lightning_mfg.cli import exit_status
from lightning_mfg.games.published import PUBLISHED
from lightning_mfg.problem.errors import require_count
from lightning_mfg.runs.options import in_flags
from lightning_mfg.training.errors import writing


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Race this solver against others.")
    races = parser.add_subparsers(dest="race", required=True)
    peers = races.add_parser("peers", help="race the grid and any installed libraries")
    older = races.add_parser("versions", help="time whole solves beside those of another version")
    older.add_argument("folder", type=Path, help="where the other version is checked out")
    older.add_argument("--seeds", type=int, default=5, help="run seeds 0 to SEEDS - 1 (default: 5)")
    older.add_argument("--jobs", type=int, default=1, help="runs at once, sharing the threads (default: 1)")
    for each, games, default in ((peers, race.GAMES, race.GAMES), (older, CASES, PUBLISHED)):
        add = each.add_argument
        add("--games", nargs="+", choices=games, default=list(default), help="default: %(default)s")
        add("--out", type=Path, default=Path("logs/benchmark"), help="the folder (default: %(default)s)")
    return parser


@in_flags(default_root_dir="--out")
def main(words: list[str]) -> int:
    options = _parser().parse_args(words)
    with writing(options.out):
        options.out.mkdir(parents=True, exist_ok=True)
    if options.race == "peers":
        for found in race.race(options.games):
            publish(options.out, "peers", found, results.table(found), results.plot)
    else:
        seeds, at_once = require_count("--seeds", options.seeds), require_count("--jobs", options.jobs)
        for found in versions.compare(options.folder, options.games, seeds, at_once):
            publish(options.out, "versions", found, versions.comparison_table(found))
    return 0


if __name__ == "__main__":
    sys.exit(exit_status(main, sys.argv[1:]))
