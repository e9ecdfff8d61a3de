"""The figures that say most about a game, in one picture."""

import math
from typing import Any

from matplotlib.figure import SubFigure

from lightning_mfg.report.catalogue import Entry
from lightning_mfg.report.crowd_scene import CrowdScene
from lightning_mfg.report.plain_scene import MANY_DIMENSIONS, PlainScene
from lightning_mfg.report.scenarios.scene import ScenarioScene
from lightning_mfg.report.selection import entries_of
from lightning_mfg.report.sheet import Sheet
from lightning_mfg.report.style import MUTED, PANEL, NothingToDraw, Picture, shortened, styled
from lightning_mfg.report.summary import subject

_VERDICTS = {True: ": converged", False: ": not converged", None: ""}
_PANELS, _TIMES = 4, 4


def main_of(scene: CrowdScene) -> Entry:
    """The one figure that shows the crowd."""
    return _among(scene, ["crowd", "density", "scenarios", "shares", "mean", "control_mean"])[0]


def panels_of(scene: CrowdScene) -> list[Entry]:
    """Four figures. A steady game with no record of its training may have only three."""
    if isinstance(scene, ScenarioScene):
        names = ["mean", "scenarios", "controls", "value", "shares", "control_mean"]
    elif isinstance(scene, PlainScene) and scene.dim > MANY_DIMENSIONS and not scene.picked.states:
        names = ["crowd", "projection", "controls", "value", "mean"]
    elif len(scene.shown) == 2:
        names = [main_of(scene).name, "control_field", "value_plane", "controls", "value", "mean", "paths"]
    else:
        names = [main_of(scene).name, "snapshots", "controls", "value", "mass", "shares"]
    names += [
        name for key, name in (("re1", "errors"), ("cost", "cost")) if f"val/{key}" in scene.histories[0]
    ]
    return _among(scene, names)[:_PANELS]


def overview(scene: CrowdScene) -> Picture:
    with styled(), scene.apart():
        entries = panels_of(scene)
        film = [x for x in entries if x.name == "control_field" and not scene.options.stationary]
        picture, places = _layout(len(entries), len(scene.listed), bool(film))
        picture.palette = False
        verdict = _VERDICTS[scene.solution.metrics.get("converged")]
        verdict += "".join(f" ({caveat})" for caveat in scene.solution._caveats)
        title = shortened(subject(scene.game, scene.solution.metrics), 60)
        title += f" in {scene.dim:,} dimensions" * (scene.dim > MANY_DIMENSIONS)
        picture.suptitle(title + verdict, fontsize=14, fontweight="bold")
        for place, entry in zip(places, film + [x for x in entries if x not in film], strict=False):
            _paint(
                picture.add_subfigure(place), entry, scene, _TIMES if entry in film else _room(entry, scene)
            )
    return picture


def _layout(count: int, components: int, film: bool) -> tuple[Picture, list[Any]]:
    """Two by two. A row of times, the `film`, goes above three figures, and many components take rows."""
    if components > 2:
        picture = Picture((12.0, count * (1.2 + 2.0 * math.ceil(components / 3))))
        rows = picture.add_gridspec(count, 1)
        return picture, [rows[row] for row in range(count)]
    picture = Picture((12.0, 7.4) if film else (2 * PANEL[0], 2 * PANEL[1]))
    grid = picture.add_gridspec(2, 2 + film, wspace=0.04, hspace=0.04)
    return picture, [grid[0, :], grid[1, 0], grid[1, 1], grid[1, 2]] if film else [
        grid[k] for k in range(_PANELS)
    ]


def _room(entry: Entry, scene: CrowdScene) -> int | None:
    """A quarter of the picture holds a short stack of panels, and no row of them."""
    if len(scene.listed) > 2 or entry.name in ("mean", "scenarios"):
        return None
    return len(scene.controls) if entry.name == "controls" and len(scene.controls) == 2 else 1


def _paint(panel: SubFigure, entry: Entry, scene: CrowdScene, room: int | None) -> None:
    try:
        entry.draw_on(Sheet(panel, room=room), scene)
    except NothingToDraw as reason:
        for axes in list(panel.axes):
            axes.remove()
        panel.text(0.5, 0.5, f"Not drawn: {reason}.", ha="center", color=MUTED, fontsize=9, wrap=True)
    panel.suptitle(entry.heading(scene), fontsize=11, fontweight="bold")


def _among(scene: CrowdScene, names: list[str]) -> list[Entry]:
    """Those that the game has, and that can draw as many components as were chosen."""
    entries = {entry.name: entry for entry in entries_of(scene)}
    listed = [entries[name] for name in dict.fromkeys(names) if name in entries]
    return [entry for entry in listed if not entry.lacks(scene) and len(scene.picked.states) <= entry.most]
