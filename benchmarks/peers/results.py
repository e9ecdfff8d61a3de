"""A race as a table and a plot."""

import math
from typing import Any

from benchmarks.peers.race import GRID, OURS
from lightning_mfg.benchmark.tables import markdown_table
from lightning_mfg.report.style import BLUE, GREEN, MUTED, ORANGE, RED, Picture, label_powers, legend

_COLOURS = {OURS: BLUE, GRID: GREEN, "mean-field-tools": ORANGE, "MFGLib": RED}
_AIM = 1e-2
Answer = dict[str, Any]


def front(answers: list[Answer], solver: str) -> list[Answer]:
    """A solver's answers that are better than all of its quicker ones."""
    kept: list[Answer] = []
    for answer in sorted((x for x in answers if x["solver"] == solver), key=lambda x: x["seconds"]):
        if answer["control_error"] < (kept[-1]["control_error"] if kept else math.inf):
            kept.append(answer)
    return kept


def _seconds_to(answers: list[Answer], error: float) -> str:
    return next((f"{x['seconds']:.1f}" for x in answers if x["control_error"] <= error), "not reached")


def table(race: dict[str, Any]) -> str:
    lines, notes = [], [f"Measured on {race['hardware']}."]
    for game in race["games"]:
        ours = front(game["answers"], OURS)
        for solver in _COLOURS:
            if answers := front(game["answers"], solver):
                best = answers[-1]
                figures = [f"{best['control_error']:.1e}".replace("e-0", "e-"), f"{best['seconds']:.1f}"]
                same = "" if solver == OURS else _seconds_to(ours, best["control_error"])
                lines.append(
                    [game["title"], solver, _seconds_to(answers, _AIM), best["settings"], *figures, same]
                )
        if game["game"] == "hjb_d100" and ours:
            found, exact = (ours[-1][key] for key in ("value_at_origin", "exact_value_at_origin"))
            notes.append(f"On {game['title']}, v(0, 0) is {found:.4f}, against the exact {exact:.4f}.")
    notes += [f"{peer} did not run: {why}." for peer, why in race["missing"].items()]
    header = ["game", "solver", f"s to {_AIM:g}", "best with", "best control", "s to that", "our s to that"]
    return markdown_table(header, lines) + "\n" + "\n".join(notes) + "\n"


def plot(race: dict[str, Any]) -> Picture:
    games, entries = race["games"], {}
    columns = min(3, len(games))
    rows = math.ceil(len(games) / columns)
    figure = Picture((max(5.0, 3.6 * columns), 3 * rows + 0.4))
    for number, game in enumerate(games, 1):
        axes = figure.add_subplot(rows, columns, number)
        axes.axhline(_AIM, color=MUTED, ls=":", lw=1)
        for solver, colour in _COLOURS.items():
            if answers := front(game["answers"], solver):
                points = ([x[key] for x in answers] for key in ("seconds", "control_error"))
                entries[solver] = axes.plot(*points, "o-", color=colour, ms=3.5, lw=1.2)[0]
        axes.set(
            title=game["title"], xlabel="seconds", ylabel="error of the control", xscale="log", yscale="log"
        )
        axes.set_xlim(min(1, axes.get_xlim()[0]), max(100, axes.get_xlim()[1]))
        axes.set_ylim(min(1e-3, axes.get_ylim()[0]), max(1e-1, axes.get_ylim()[1]))
        label_powers(axes.xaxis)
        label_powers(axes.yaxis)
    legend(figure, [(line, solver) for solver, line in entries.items()])
    return figure
