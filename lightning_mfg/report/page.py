"""One run's report.html."""

from pathlib import Path

from lightning_mfg.problem.game import Reference
from lightning_mfg.report import summary
from lightning_mfg.report.caveats import caveats
from lightning_mfg.report.gallery import gallery, opening, write_file
from lightning_mfg.report.markup import document
from lightning_mfg.report.selection import scene_of
from lightning_mfg.report.style import Picture
from lightning_mfg.report.subject import Subject

_MAIN = ("crowd", "snapshots", "paths", "mean", "value", "value_error", "diagonal", "controls")
_MAIN_EXTENDED = ("density", "shares", "mass", "spread", "control_mean", "scenarios", "control_field")


def write_report(
    solution: Subject, folder: Path, *, reference: Reference | None = None
) -> dict[str, Picture]:
    """Write report.html and figures/ into `folder`, and return the main figures, for TensorBoard.

    The curves come from the TensorBoard events in the solution's folder, or in `folder` if it has none.
    `reference` takes the place of the game's own.
    """
    folder, game, metrics = Path(folder), solution.game, solution.metrics
    scene = scene_of([solution], reference, folder)
    sections, pictures = gallery(scene, folder / "figures")
    overview, first = opening(scene, folder / "figures")
    page = document(
        f"{summary.subject(game, metrics)}: {summary.WORDS[metrics.get('converged')].lower()}",
        summary.header(game, metrics),
        *caveats(solution),
        summary.verdict(metrics),
        summary.tiles([metrics]),
        overview,
        *sections,
        summary.about(game),
        summary.all_metrics(game, metrics),
    )
    write_file(folder / "report.html", page)
    return first | {name: pictures[name] for name in (*_MAIN, *_MAIN_EXTENDED) if name in pictures}
