"""Axes that show the domain: its walls, the seams of its circles, and a legend that tells them apart."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from lightning_mfg.problem.domain import Circle, Interval
from lightning_mfg.report import landmarks
from lightning_mfg.report.crowd_scene import CrowdScene, Kind
from lightning_mfg.report.series import reference_line
from lightning_mfg.report.sheet import Keys, Sheet
from lightning_mfg.report.style import INK, MUTED, RED

_EDGES: dict[str, tuple[str, dict[str, Any]]] = {
    "reflect": ("reflecting wall", {"color": INK, "lw": 2.4}),
    "absorb": ("absorbing wall", {"color": RED, "lw": 2.4, "ls": (0, (2.5, 1.2))}),
    "constrain": ("constraining wall", {"color": "#7c3aed", "lw": 2.8, "ls": (0, (1, 0.8))}),
    "seam": ("joined ends", {"color": MUTED, "lw": 1.2, "ls": (0, (5, 2, 1, 2)), "clip_on": False}),
}
_MARGIN = 0.035


def along(axes: Axes, scene: CrowdScene, upright: bool = False) -> Keys:
    """Give the lead component the horizontal axis, or the `upright` one."""
    (axes.set_ylim if upright else axes.set_xlim)(_view(scene, scene.lead))
    line = axes.axhline if upright else axes.axvline
    return [(line(place, zorder=4, **style), name) for place, name, style in _edges(scene, scene.lead)]


def plane(axes: Axes, scene: CrowdScene) -> Keys:
    """Give the shown components the two axes, and mark the landmarks."""
    limits, keys = np.array([scene.limits(index) for index in scene.shown]), []
    for side, index in enumerate(scene.shown):
        for place, name, style in _edges(scene, index):
            corners = limits.copy()
            corners[side] = place
            keys.append((axes.plot(*corners, zorder=4, **style)[0], name))
    widths = np.ptp(limits, axis=1)
    if widths.max() < 2 * widths.min():  # They are probably in one unit.
        axes.set_aspect("equal")
    axes.set(xlim=_view(scene, scene.shown[0]), ylim=_view(scene, scene.shown[1]))
    axes.grid(False)
    return keys + landmarks.in_plane(axes, scene)


def plane_panels(sheet: Sheet, scene: CrowdScene, count: int, columns: int = 3) -> tuple[list[Axes], Keys]:
    """Panels that share their axes."""
    columns = 2 if count == 4 and columns == 3 else columns
    panels = sheet.panels(count, columns, *map(scene.name, scene.shown), share="xy")
    return panels, [key for axes in panels for key in plane(axes, scene)]


def zoom(axes: Axes, points: np.ndarray) -> None:
    """Narrow a plane to these points (n, 2), and keep its shape."""
    widths = np.abs(np.diff([axes.get_xlim(), axes.get_ylim()]))[:, 0]
    if 0 < (share := 1.25 * np.max(np.ptp(points, axis=0) / widths)) < 1:
        x, y = (points.min(0) + points.max(0))[:, None] / 2 + np.outer(share * widths, [-0.5, 0.5])
        axes.set(xlim=x, ylim=y)


def each(sheet: Sheet, components: list[int], x: str) -> list[Axes]:
    """A panel for each component."""
    count = len(components)
    return sheet.panels(count, 1 if count < 3 else 2 if count == 4 else 3, x)


def mesh(scene: CrowdScene, count: int) -> tuple[list[np.ndarray], np.ndarray]:
    """So many points along each shown component, and all their combinations; the first varies fastest."""
    ticks = [np.linspace(*scene.limits(index), count) for index in scene.shown]
    return ticks, np.stack(np.meshgrid(*ticks), -1).reshape(-1, len(ticks))


def points(axes: Axes, scene: CrowdScene) -> Keys:
    """Mark the landmarks that stand still, at the foot of axes that run along the lead component."""
    foot = axes.get_xaxis_transform()
    return [
        (axes.plot(mark[:, scene.lead], [0.06], transform=foot, **style)[0], name)
        for name, mark, style in landmarks.marks(scene)
        if len(mark) == 1
    ]


def key(line: Line2D) -> Line2D:
    """For the legend: the curve's colour, without the width or the markers that it was given."""
    return Line2D([], [], color=line.get_color())


def edged(line: Line2D) -> Line2D:
    """So that a white key can be seen."""
    line.set_path_effects([withStroke(linewidth=3.2, foreground="#3b528b")])
    return line


def kind_keys(kinds: list[Kind]) -> Keys:
    return [(Line2D([], [], color=kind.color), kind.label) for kind in kinds if kind.label]


def reference(axes: Axes, x: np.ndarray, y: np.ndarray, kind: Kind, width: float = 1.3) -> tuple[Line2D, str]:
    """Draw a reference's curve, in a dark shade of its kind's colour. Returns the key for all such curves."""
    line, sample = reference_line(axes, x, y), Line2D([], [])
    line.set_linewidth(width)
    sample.update_from(line)
    if kind.label:
        line.set_color(tuple(0.45 * np.array(to_rgb(kind.color))))
    return sample, "reference"


def uncover(axes: Axes, lines: list[Line2D]) -> None:
    """Widen each curve that later ones cover, so that it shows on both sides of them."""
    near = 0.004 * np.ptp(axes.get_ylim())
    curves = [np.asarray(line.get_xydata()).T for line in lines]
    for number, (line, (x, y)) in enumerate(zip(lines, curves, strict=True)):
        gaps = [np.interp(x, a, b, np.nan, np.nan) - y for a, b in curves[number + 1 :]]
        covers = sum(float(np.mean(np.abs(gap) < near)) > 0.9 for gap in gaps)
        line.set_linewidth(line.get_linewidth() + 2.6 * covers)


def _view(scene: CrowdScene, index: int) -> tuple[float, float]:
    low, high = scene.limits(index)
    margin = 0 if scene.periods[index] or not _edges(scene, index) else _MARGIN * (high - low)
    return low - margin, high + margin


def _edges(scene: CrowdScene, index: int) -> list[tuple[float, str, dict[str, Any]]]:
    part, (low, high) = scene.part(index), scene.limits(index)
    if isinstance(part, Circle):
        return [(place, *_EDGES["seam"]) for place in (low, high)]
    walls = part.walls if isinstance(part, Interval) else []
    return [(place, *_EDGES[kind]) for place, _, kind in walls if low <= place <= high]
