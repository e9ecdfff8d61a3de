"""`Solution.plot`: the report's figures, one at a time."""

from matplotlib.figure import Figure

from lightning_mfg.problem.errors import InputError, require_choice
from lightning_mfg.report.catalogue import ENTRIES
from lightning_mfg.report.scene import Scene
from lightning_mfg.report.style import MUTED, PANEL, SCREEN_DPI, NothingToDraw, Picture, shortened, styled
from lightning_mfg.report.subject import Subject

_BY_NAME = {entry.name: entry for entry in ENTRIES}
_VERDICTS = {True: ": converged", False: ": not converged", None: ""}


def plot(solution: Subject, name: str | None = None) -> Figure:
    """The figure of this name, or an overview of four. pyplot does not know it, so Jupyter shows it once."""
    figure = _overview(Scene([solution])) if name is None else _named(Scene([solution]), name)
    figure.set_dpi(SCREEN_DPI)
    return figure


def _named(scene: Scene, name: str) -> Figure:
    require_choice("The figure's name", name, list(_BY_NAME))
    with scene.apart():
        lack = _BY_NAME[name].lacks(scene)
    if lack:
        raise InputError(f"The figure {name!r} needs a game with {lack}: choose another, such as 'value'.")
    try:
        return _BY_NAME[name].draw(scene)
    except NothingToDraw as reason:
        raise InputError(f"The figure {name!r} cannot be drawn: {reason}.") from None


def _overview(scene: Scene) -> Figure:
    with styled(), scene.apart():
        last = next((key for key in ("re1", "cost") if f"val/{key}" in scene.histories[0]), None)
        names = ["paths" if scene.dim == 1 else "snapshots", "value", "controls"]
        names.append({"re1": "errors", "cost": "cost", None: "mean"}[last])
        picture = Picture((2 * PANEL[0], 2 * PANEL[1]))
        verdict = _VERDICTS[scene.solution.metrics.get("converged")]
        verdict += "".join(f" ({caveat})" for caveat in scene.solution._caveats)
        picture.suptitle(shortened(type(scene.game).__name__, 60) + verdict, fontsize=14, fontweight="bold")
        panels = picture.subfigures(2, 2, squeeze=False, wspace=0.04, hspace=0.04)
        for panel, name in zip(panels.flat, names, strict=True):
            entry = _BY_NAME[name]
            assert entry.paint is not None
            try:
                entry.paint(panel, scene)
            except NothingToDraw as reason:
                for axes in list(panel.axes):
                    axes.remove()
                panel.text(0.5, 0.5, f"Not drawn: {reason}.", ha="center", color=MUTED, fontsize=9)
            panel.suptitle(entry.title, fontsize=11)
    return picture
