"""The benchmark's results as Markdown, JSON and a plot."""

import json
import statistics
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.ticker import NullFormatter

from lightning_mfg.benchmark.cases import CASES, RECIPES
from lightning_mfg.benchmark.runs import RESULT
from lightning_mfg.games.published import PUBLISHED, RC_NOTE
from lightning_mfg.report.style import Picture, styled
from lightning_mfg.runs.folder import write_text
from lightning_mfg.training.checkpoints.files import replacing
from lightning_mfg.training.checkpoints.saved import versions

SPEED = "speed.json"
_ERRORS = {
    "re1": "RE1",
    "re_inf": "RE∞",
    "rc": "\\|RC\\|",
    "rc_stderr": "RC's s.e.",
    "rc_paper": "\\|RC\\|, paper's way",
    "control_error": "control",
    "mean_error": "mean",
}
_COSTS = {"peak_memory_mb": "MB", "seconds": "s"}
Row = dict[str, Any]


def write_results(out: Path) -> str:
    """Summarise the finished runs of these versions in `out`. Gives the Markdown."""
    groups = defaultdict(list)
    for path in sorted(out.glob(f"runs/*/*/*/{RESULT}")):
        run = json.loads(path.read_text())
        if run.get("versions") == versions():
            groups[run["game"], run["recipe"]].append(run)
    rows = [_row(groups[game, recipe]) for game in CASES for recipe in RECIPES if (game, recipe) in groups]
    speed = json.loads((out / SPEED).read_text()) if (out / SPEED).exists() else None
    text = "\n".join(filter(None, [_accuracy_table(rows), _race_table(rows), _speed_table(speed)]))
    write_text(out / "results.md", text)
    write_text(out / "results.json", json.dumps({"rows": rows, "speed": speed}, indent=1) + "\n")
    if any(run["seconds_and_re1"] for row in rows for run in row["runs"]):
        with styled(), replacing(out / "error_against_time.png") as stream:
            _plot(rows).savefig(stream, format="png", dpi=110)
    return text


def publish(
    out: Path, name: str, figures: dict[str, Any], text: str, plot: Callable[[Any], Picture] | None = None
) -> None:
    write_text(out / f"{name}.json", json.dumps(figures, indent=1) + "\n")
    write_text(out / f"{name}.md", text)
    if plot:
        with styled(), replacing(out / f"{name}.png") as stream:
            plot(figures).savefig(stream, format="png", dpi=110)
    print(f"\n{text}\nThe files are {out / name}.*")


def _row(runs: list[Row]) -> Row:
    game = runs[0]["game"]
    row: Row = {"game": game, "recipe": runs[0]["recipe"], "mean": {}, "sd": {}, "published": None}
    for key in (*_ERRORS, *_COSTS):
        figures = [run["metrics"].get(key) for run in runs]
        whole = None not in figures  # A mean that left a diverged run out would flatter the row.
        row["mean"][key] = statistics.fmean(map(abs, figures)) if whole else None
        row["sd"][key] = statistics.stdev(map(abs, figures)) if whole and len(runs) > 1 else None
    if paper := PUBLISHED.get(game):
        means = paper.means | {"peak_memory_mb": paper.memory_mb, "seconds": paper.seconds}
        row["published"] = {"mean": means, "sd": paper.sds}
        row["seconds_to_published_re1"] = [
            next((seconds for seconds, error in run["seconds_and_re1"] if error <= paper.means["re1"]), None)
            for run in runs
        ]
    return row | {"runs": runs}


def markdown_table(header: list[str], lines: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(cells)} |\n" for cells in (header, ["---"] * len(header), *lines))


def _figures(row: Row, digits: int = 1) -> list[str]:
    cells = []
    for key in (*_ERRORS, *_COSTS):
        mean, sd = row["mean"].get(key), row["sd"].get(key)
        spread = (
            f" ({sd:.{digits}e})" if sd is not None and key in ("re1", "re_inf", "rc", "rc_paper") else ""
        )
        cells.append(
            "–" if mean is None else f"{mean:,.0f}" if key in _COSTS else f"{mean:.{digits}e}{spread}"
        )
    return [cell.replace("e-0", "e-") for cell in cells]


def _under_own_estimator(published: Row) -> Row:
    """The paper's RC goes in the column of the estimator that gave it."""
    return {
        name: {"rc_paper" if key == "rc" else key: x for key, x in figures.items()}
        for name, figures in published.items()
    }


def _accuracy_table(rows: list[Row]) -> str:
    if not rows:
        return ""
    lines = []
    for row, following in zip(rows, [*rows[1:], {"game": None}], strict=True):
        passed = f"{sum(run['metrics']['converged'] for run in row['runs'])} of {len(row['runs'])}"
        lines.append([CASES[row["game"]].title, row["recipe"], *_figures(row), passed])
        if row["published"] and following["game"] != row["game"]:
            lines.append(["", "*published*", *_figures(_under_own_estimator(row["published"]), 2), ""])
    machines = "; ".join(dict.fromkeys(run["hardware"] for row in rows for run in row["runs"]))
    return (
        markdown_table(["game", "recipe", *_ERRORS.values(), *_COSTS.values(), "converged"], lines)
        + f"\nMeans over seeds, with SDs in brackets. Measured on {machines}. Published on 8 × RTX 4090.\n"
        + f"{RC_NOTE}\n" * any(row["published"] for row in rows)
    )


def _race_table(rows: list[Row]) -> str:
    """The time to the published RE1: a paper recipe's over the fast one's."""
    timed = {(row["game"], row["recipe"]): row for row in rows if row["published"]}
    lines = []
    for (game, recipe), row in timed.items():
        fast = timed.get((game, "fast"), {}).get("seconds_to_published_re1", [None])
        if not recipe.startswith("paper") or None in fast:
            continue
        times = row["seconds_to_published_re1"]
        slow = statistics.fmean(
            x or run["metrics"]["seconds"] for x, run in zip(times, row["runs"], strict=True)
        )
        bound, quick = "more than " * (None in times), statistics.fmean(fast)
        lines.append(
            [CASES[game].title, recipe, f"{bound}{slow:.0f}", f"{quick:.1f}", f"{bound}{slow / quick:.0f}"]
        )
    header = ["game", "recipe", "seconds to the published RE1", "fast's seconds", "ratio"]
    return markdown_table(header, lines) if lines else ""


def _speed_table(speed: Row | None) -> str:
    if speed is None:
        return ""
    lines = [
        [name, f"{figure:,.0f}" if figure >= 100 else f"{figure:.2f}"]
        for name, figure in speed["figures"].items()
    ]
    return markdown_table(["speed", "figure"], lines) + f"\nMeasured on {speed['hardware']}.\n"


def _plot(rows: list[Row]) -> Picture:
    games = list(dict.fromkeys(row["game"] for row in rows if row["runs"][0]["seconds_and_re1"]))
    columns = min(3, len(games))
    figure = Picture((4 * columns, 3 * -(-len(games) // columns)))
    for number, game in enumerate(games, 1):
        axes = figure.add_subplot(-(-len(games) // columns), columns, number)
        for colour, row in enumerate(row for row in rows if row["game"] == game):
            for index, run in enumerate(run for run in row["runs"] if run["seconds_and_re1"]):
                label = None if index else row["recipe"]
                axes.plot(*zip(*run["seconds_and_re1"], strict=True), color=f"C{colour}", lw=1.2, label=label)
        if game in PUBLISHED:
            axes.axhline(PUBLISHED[game].means["re1"], color="black", ls="--", lw=1, label="published")
        axes.set(title=CASES[game].title, xlabel="seconds", ylabel="RE1", yscale="log")
        axes.yaxis.set_major_formatter("{x:.0e}")
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.legend(fontsize="small")
    return figure
