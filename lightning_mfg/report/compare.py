"""One page for several runs of a game, with their mean and 2 SD bands."""

from collections.abc import Sequence
from itertools import takewhile
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lightning_mfg.evaluation.verdict import CHECKS
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game, arguments_of
from lightning_mfg.report import summary
from lightning_mfg.report.caveats import caveats
from lightning_mfg.report.gallery import gallery, write_file
from lightning_mfg.report.markup import Html, document, table, tag
from lightning_mfg.report.selection import scene_of
from lightning_mfg.report.subject import Subject

_BANDS = (
    "Curves are the mean of the runs, and bands reach 2 sample SD either side; on a logarithmic axis, above "
    "only. Numbers that are not finite are left out."
)
_LENGTHS = (
    " The runs differ in length: at each iteration the mean and band are of those that reached it, and thin "
    "lines show each run."
)


def write_comparison(solutions: Sequence[Subject], out: Path) -> Path:
    """Write the page and return its path. `out` is a folder, or the page's own name if it ends in .html."""
    out = Path(out)
    named = out.suffix.lower() in (".html", ".htm")
    page = out if named else out / "report.html"
    figures = page.with_name("figures" if page.stem == "report" else f"{page.stem}_figures")
    names = _names(solutions)
    _check(solutions, names, page)

    # Crowds and landscapes are of one run: a sound one, if there is any.
    first = min(range(len(solutions)), key=lambda index: _rank(solutions[index]))
    scene = scene_of([solutions[first], *solutions[:first], *solutions[first + 1 :]])
    sections, _ = gallery(scene, figures, f" Run: {names[first]}.")
    runs = [solution.metrics for solution in solutions]
    uneven = len({metrics.get("iterations") for metrics in runs}) > 1
    contents = document(
        f"{summary.subject(scene.game, runs[0])}: {len(runs)} runs",
        summary.header(scene.game, runs[0], f" · {len(runs)} runs"),
        *(box for solution, name in zip(solutions, names, strict=True) for box in caveats(solution, name)),
        _verdict(runs, names),
        summary.tiles(runs),
        tag("h2", "The runs"),
        _table(runs, names),
        tag("p", _BANDS + (_LENGTHS if uneven else ""), class_="muted"),
        *sections,
        summary.about(scene.game),
    )
    write_file(page, contents)
    return page


def _rank(solution: Subject) -> tuple[bool, bool]:
    return not solution.metrics.get("converged"), not solution.mean(solution.game.horizon).isfinite().all()


def _names(solutions: Sequence[Subject]) -> list[str]:
    """Each run's folder, less the part that all share."""
    folders = [Path(solution.folder).resolve() for solution in solutions if solution.folder]
    if not folders or len(folders) < len(solutions):
        return [f"run {index + 1}" for index in range(len(solutions))]
    parents = zip(*(folder.parent.parts for folder in folders), strict=False)
    shared = len(list(takewhile(lambda parts: len(set(parts)) == 1, parents)))
    return [str(Path(*folder.parts[shared:])) for folder in folders]


def _check(solutions: Sequence[Subject], names: Sequence[str], page: Path) -> None:
    if not solutions:
        raise InputError("There are no runs to compare: give the folder of each.")
    for index, (solution, name) in enumerate(zip(solutions, names, strict=True)):
        if name in names[:index]:
            raise InputError(
                f"The run {solution.folder} is given twice, which would narrow the bands: give it once."
            )
        if difference := _difference(solutions[0].game, solution.game):
            raise InputError(
                f"{names[0]} and {name} solve different games ({difference}), so their mean has no meaning: "
                "report on each game by itself."
            )
        if solution._equilibrium.settings.planner != solutions[0]._equilibrium.settings.planner:
            raise InputError(
                f"Of {names[0]} and {name}, one is the game's equilibrium and one the planner's optimum, so "
                "their mean has no meaning: report on each by itself. `lightning-mfg anarchy` compares them."
            )
        own = solution.folder and Path(solution.folder, "report.html").resolve()
        if len(solutions) > 1 and page.resolve() == own:
            raise InputError(
                f"{page} is the report of the run {name}: write the comparison to another folder."
            )


def _difference(a: Game, b: Game) -> str | None:
    if type(a).__qualname__ != type(b).__qualname__:
        return f"{type(a).__name__} and {type(b).__name__}"
    first, second = (
        arguments_of(game) | {key: getattr(game, key) for key in ("state_dim", "control_dim", "horizon")}
        for game in (a, b)
    )
    for key in first | second:
        if _plain(first.get(key)) != _plain(second.get(key)):
            return f"{key} is {summary.described(first.get(key))} and {summary.described(second.get(key))}"
    return None


def _plain(value: Any) -> Any:
    """An argument in a form that `==` compares. Of a function or an object, only the type can be."""
    if isinstance(value, torch.Tensor | np.ndarray):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return value if isinstance(value, Number | str | None) else type(value).__name__


def _verdict(runs: Sequence[summary.Metrics], names: Sequence[str]) -> Html:
    verdicts = [metrics.get("converged") for metrics in runs]
    items = [
        tag(
            "li",
            tag("span", tag("b", f"{summary.WORDS[verdict]}: "), name),
            *summary.failures(metrics),
            class_=summary.TONES[verdict],
        )
        for verdict, name, metrics in zip(verdicts, names, runs, strict=True)
        if not verdict
    ]
    lead = "The means and bands include these runs too." if items else "Every check passed in every run."
    overall = False if False in verdicts else None if items else True
    return summary.verdict_box(overall, f"{verdicts.count(True)} of {len(runs)} runs converged", lead, items)


def _table(runs: Sequence[summary.Metrics], names: Sequence[str]) -> Html:
    titles = {check.key: f"Estimated error of {check.title}" for check in CHECKS} | summary.headlines(runs[0])
    keys = [key for key in titles if any(key in metrics for metrics in runs)]
    rows = [
        [name, summary.WORDS[metrics.get("converged")]]
        + [summary.number(metrics.get(key, "–"), 5 if key == "cost" else 3) for key in keys]
        for name, metrics in zip(names, runs, strict=True)
    ]
    return tag(
        "div",
        table(rows, ["Run", "Verdict", *(titles[key] for key in keys)]),
        class_="card scroll",
    )
