"""`Solution.plot`: the report's figures, one at a time."""

from matplotlib.figure import Figure

from lightning_mfg.problem.errors import InputError, require_choice
from lightning_mfg.report.scene import Scene
from lightning_mfg.report.selection import entries_of, overview_of, scene_of
from lightning_mfg.report.style import MUTED, PANEL, SCREEN_DPI, NothingToDraw, Picture, shortened, styled
from lightning_mfg.report.subject import Subject
from lightning_mfg.report.summary import subject

_VERDICTS = {True: ": converged", False: ": not converged", None: ""}


def plot(solution: Subject, name: str | None = None) -> Figure:
    """The figure of this name, or an overview of four. pyplot does not know it, so Jupyter shows it once."""
    scene = scene_of([solution])
    figure = _overview(scene) if name is None else _named(scene, name)
    figure.set_dpi(SCREEN_DPI)
    return figure


def _named(scene: Scene, name: str) -> Figure:
    entries = {entry.name: entry for entry in entries_of(scene)}
    require_choice("The figure's name", name, list(entries))
    with scene.apart():
        if lack := entries[name].lacks(scene):
            others = entries[name].instead(scene)
            raise InputError(f"The figure {name!r} needs a game with {lack}: choose {others}.")
    try:
        return entries[name].draw(scene)
    except NothingToDraw as reason:
        raise InputError(f"The figure {name!r} cannot be drawn: {reason}.") from None


def _overview(scene: Scene) -> Figure:
    with styled(), scene.apart():
        entries = overview_of(scene)
        picture = Picture((2 * PANEL[0], 2 * PANEL[1]))
        verdict = _VERDICTS[scene.solution.metrics.get("converged")]
        verdict += "".join(f" ({caveat})" for caveat in scene.solution._caveats)
        title = shortened(subject(scene.game, scene.solution.metrics), 60)
        picture.suptitle(title + verdict, fontsize=14, fontweight="bold")
        panels = picture.subfigures(2, 2, squeeze=False, wspace=0.04, hspace=0.04)
        for panel, entry in zip(panels.flat, entries, strict=False):
            assert entry.paint is not None
            try:
                entry.paint(panel, scene)
            except NothingToDraw as reason:
                for axes in list(panel.axes):
                    axes.remove()
                panel.text(0.5, 0.5, f"Not drawn: {reason}.", ha="center", color=MUTED, fontsize=9)
            panel.suptitle(entry.title, fontsize=11)
    return picture
