"""`Solution.plot`: the report's figures, one at a time, in a figure of their own or in the user's axes."""

from typing import Any, cast

from matplotlib.figure import Figure

from lightning_mfg.problem.errors import InputError, suggestion
from lightning_mfg.report.catalogue import TRAINING, Entry
from lightning_mfg.report.components import picked
from lightning_mfg.report.crowd_scene import CrowdScene
from lightning_mfg.report.overview import main_of, overview, panels_of
from lightning_mfg.report.selection import KINDS, entries_of, scene_of
from lightning_mfg.report.sheet import Sheet, sheet_on
from lightning_mfg.report.style import SCREEN_DPI, NothingToDraw, quiet
from lightning_mfg.report.subject import Subject


def plot(solution: Subject, name: str | None = None, *, ax: Any = None, components: Any = None) -> Figure:
    """pyplot does not know a figure that is made here, so Jupyter shows it once."""
    if name is not None and not isinstance(name, str):
        raise InputError(f"The figure's name is {name!r:.60}: give a string. Axes go by keyword, as ax=ax.")
    sheet, scene = None if ax is None else sheet_on(ax), scene_of([solution])
    scene.picked = picked(solution.game, components)
    with scene.apart(), quiet():
        try:
            if sheet is None:
                figure = overview(scene) if name in (None, "overview") else _entry(scene, name).draw(scene)
                figure.set_dpi(SCREEN_DPI)
                return figure
            if name in (None, "overview"):
                _one_in_each(sheet, scene)
            else:
                _entry(scene, name).draw_on(sheet, scene)
            return cast(Figure, sheet.figure)
        except NothingToDraw as reason:
            raise InputError(f"The figure {name or 'overview'!r} cannot be drawn: {reason}.") from None


def _one_in_each(sheet: Sheet, scene: CrowdScene) -> None:
    entries = panels_of(scene)
    if len(sheet.given) > len(entries):
        raise InputError(
            f"With no name, plot has {len(entries)} figures for this game, and ax holds {len(sheet.given)}: "
            "pass fewer Axes, or name a figure for each."
        )
    for axes, entry in zip(sheet.given, entries, strict=False):
        entry.draw_on(Sheet(sheet.figure, [axes]), scene)


def _entry(scene: CrowdScene, name: Any) -> Entry:
    entries = {entry.name: entry for entry in entries_of(scene)}
    others = [x.name for x in entries.values() if x.section != TRAINING and not x.lacks(scene)]
    if name not in (*entries, "crowd"):
        choice = f"choose one of {', '.join(others)}."
        if kinds := [kind for kind, each in KINDS.items() if any(x.name == name for x in each)]:
            raise InputError(f"The figure {name!r} is only for {' or '.join(kinds)}: {choice}")
        near = suggestion(name, [*entries, "overview"], "")
        raise InputError(f"There is no figure {name!r}: {near + ' Else ' * bool(near)}{choice}")
    entry = main_of(scene) if name == "crowd" else entries[name]
    if lack := entry.lacks(scene):
        if scene.picked.states and not entry.lacks(scene_of(scene.solutions)):
            raise InputError(
                f"The figure {name!r} needs {lack}, and components has "
                f"{', '.join(map(scene.name, scene.picked.states))}: change it, or leave it out."
            )
        raise InputError(f"The figure {name!r} needs a game with {lack}: choose one of {', '.join(others)}.")
    return entry
