"""Simulated agents over a finite horizon: their paths, and the crowd's animation."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.patches import Rectangle

from lightning_mfg.report import densities, frame, landmarks
from lightning_mfg.report.animation import Film, Move
from lightning_mfg.report.crowd_scene import CrowdScene
from lightning_mfg.report.plain_scene import PlainScene
from lightning_mfg.report.series import drawable, finite, reference_line
from lightning_mfg.report.sheet import Keys, Sheet
from lightning_mfg.report.style import INK, MUTED, TIME

_AGENTS, _PROJECTED = {1: 30, 2: 12}, 40


def paths(sheet: Sheet, scene: CrowdScene) -> None:
    """In the plane of two components, or else each against time."""
    if len(scene.listed) == 2 and sheet.room in (None, 1):
        return sheet.legend(_paths(sheet, sheet.one(), scene))
    panels = zip(frame.each(sheet, scene.listed, "time t"), scene.listed, strict=True)
    sheet.legend([key for axes, index in panels for key in _paths(sheet, axes, scene.narrowed(index))])


def projection(sheet: Sheet, scene: PlainScene) -> None:
    assert scene.track is not None
    (name, directions), axes, times = scene.track, sheet.one(), scene.moments(101)
    z = drawable(scene.paths.z[:, :_PROJECTED])[scene.time_indices] @ directions
    finite(z)
    steps = np.stack([z[:-1], z[1:]], 2).reshape(-1, 2, 2)
    _by_time(sheet, axes, scene, steps, scene.times[:-1].repeat(z.shape[1]))
    means = drawable(scene.solution.mean(times)) @ directions
    keys: Keys = [(axes.plot(*means.T, color="#f9a8d4", linewidth=3.2)[0], "the crowd's mean")]
    if scene.reference is not None:
        exact = np.concatenate([scene.ask(scene.reference, "mean", t) for t in times]) @ directions
        keys.append((reference_line(axes, *exact.T), "reference"))
    marks = [(label, mark @ directions, style) for label, mark, style in landmarks.marks(scene)]
    keys += [(axes.plot(*mark.T, **style)[0], label) for label, mark, style in marks]
    axes.set(xlabel=f"first direction of the plane of {name}", ylabel="second direction", aspect="equal")
    low, high = np.nanmin(z, (0, 1)), np.nanmax(z, (0, 1))
    if 0 < (half := 0.56 * max(high - low)) < 0.2 * max(np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())):
        # The agents would be a speck. They get the axes, and the whole goes above them, in an inset.
        x, y = (low + high) / 2
        y += max(0, min(0.4 * half, 0.9 * half - (high - low)[1] / 2))
        axes.set(xlim=(x - half, x + half), ylim=(y - half, y + half))
        whole = axes.inset_axes((0.03, 0.64, 0.33, 0.33), xticks=[], yticks=[], aspect="equal")
        whole.spines[:].set_visible(True)
        whole.plot(*means.T, color=INK, linewidth=1)
        whole.add_patch(Rectangle((x - half, y - half), 2 * half, 2 * half, fill=False, color=MUTED, lw=0.8))
        for _, mark, style in marks:
            whole.plot(*mark.T, **style)
    sheet.legend(keys)


def _by_time(sheet: Sheet, axes: Axes, scene: CrowdScene, steps: np.ndarray, times: np.ndarray) -> None:
    axes.add_collection(LineCollection(list(steps), colors=TIME(times / scene.horizon), linewidths=0.9))
    sheet.colorbar(axes, ScalarMappable(Normalize(0, scene.horizon), TIME), "time t")


def _paths(sheet: Sheet, axes: Axes, scene: CrowdScene) -> Keys:
    z, present, groups = _agents(scene)
    each = _AGENTS[len(scene.shown)] // len(scene.groups)
    chosen = np.concatenate([np.flatnonzero(groups[0] == i)[:each] for i in range(len(scene.groups))])
    chosen = np.r_[chosen, np.setdiff1d(np.arange(z.shape[1]), chosen)][: each * len(scene.groups)]
    z, present, groups = (x[:, chosen] for x in (z, present, groups))
    periods = scene.periods[scene.shown]
    if len(scene.shown) == 1:
        z, periods = np.dstack([np.broadcast_to(scene.times[:, None], present.shape), z]), np.r_[0, periods]
        axes.set(ylabel=scene.name(scene.lead), xlim=(0, scene.horizon))
        keys = frame.along(axes, scene, upright=True) + landmarks.in_time(axes, scene, scene.shown)
    else:
        axes.set(xlabel=scene.name(scene.shown[0]), ylabel=scene.name(scene.shown[1]))
        keys = frame.plane(axes, scene)
        keys.append((axes.plot(*z[0].T, "o", color=INK, mfc="white", ms=4, mew=0.9, zorder=3)[0], "start"))
    for number, kind in enumerate(scene.groups):
        steps = present[:-1] & (groups[:-1] == number)
        segments, rows = _segments(z[:-1][steps], z[1:][steps], periods)
        if len(scene.shown) == 2 and len(scene.groups) == 1:
            _by_time(sheet, axes, scene, segments, scene.times[steps.nonzero()[0][rows]])
        else:
            axes.add_collection(LineCollection(list(segments), colors=kind.color, alpha=0.6, linewidths=0.8))
    if len(exits := z[1:][present[:-1] & ~present[1:]]):
        keys.append((axes.plot(*exits.T, "o", color=INK, ms=4, mew=0, zorder=5)[0], "exit"))
    return frame.kind_keys(scene.groups) + keys


def stage(film: Film, axes: Axes, scene: CrowdScene, time_indices: np.ndarray) -> tuple[Move, list[Any]]:
    show, moving, keys = (_curves if len(scene.shown) == 1 else _dots)(axes, scene, time_indices)
    movers = []
    for name, mark, style in landmarks.marks(scene):
        if len(mark) > 1:
            foot = axes.get_xaxis_transform() if len(scene.shown) == 1 else axes.transData
            (marker,) = axes.plot([], [], "o", color=style["color"], mec=INK, mew=0.7, ms=8, transform=foot)
            movers.append((marker, mark[:, scene.shown]))
            keys.append((marker, name))
    Sheet(film).legend(frame.kind_keys(scene.groups) + keys)

    def move(number: int) -> None:
        show(number)
        for marker, mark in movers:
            place = landmarks.position(mark, scene.times[time_indices[number]] / scene.horizon)
            marker.set_data(*np.r_[place, 0.06][:2, None])

    return move, [*moving, *(marker for marker, _ in movers)]


def _curves(axes: Axes, scene: CrowdScene, time_indices: np.ndarray) -> tuple[Move, list[Any], Keys]:
    (x,), values = densities.estimates(scene, scene.times[time_indices])
    areas = [axes.fill(x, 0 * x, color=kind.color, alpha=0.2, linewidth=0)[0] for kind in scene.groups]
    lines = [axes.plot(x, 0 * x, color=kind.color)[0] for kind in scene.groups]
    axes.set(
        xlabel=scene.name(scene.lead), ylabel=densities.label(scene), ylim=(0, densities.ceiling(values))
    )

    def show(number: int) -> None:
        for area, line, curve in zip(areas, lines, values[:, number], strict=True):
            area.set_xy(np.column_stack([np.r_[x[0], x, x[-1]], np.r_[0, curve, 0]]))
            line.set_ydata(curve)

    return show, [*areas, *lines], frame.along(axes, scene) + frame.points(axes, scene)


def _dots(axes: Axes, scene: CrowdScene, time_indices: np.ndarray) -> tuple[Move, list[Any], Keys]:
    z, present, groups = (x[time_indices] for x in _agents(scene))
    size = 14 if z.shape[1] > 100 else 28
    dots = [axes.scatter([], [], s=size, color=kind.color, alpha=0.7, linewidths=0) for kind in scene.groups]
    axes.set(xlabel=scene.name(scene.shown[0]), ylabel=scene.name(scene.shown[1]))

    def show(number: int) -> None:
        for group, cloud in enumerate(dots):
            cloud.set_offsets(z[number, present[number] & (groups[number] == group)])

    return show, dots, frame.plane(axes, scene)


def _agents(scene: CrowdScene) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The simulated agents' shown components, (times, n, 1 or 2); who has not left; and the group of each."""
    z = np.dstack([scene.coordinate(index) for index in scene.shown])
    finite(z)
    groups = np.zeros(z.shape[:2])
    for index, count in scene.options.discrete.items() if len(scene.groups) > 1 else ():
        groups = count * groups + scene.coordinate(index)
    present = scene.paths.present
    return z, groups >= 0 if present is None else drawable(present)[scene.time_indices] > 0, groups


def _segments(starts: np.ndarray, ends: np.ndarray, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Steps, (n, 2, 2), and the row of each. One that crosses a seam is there twice, once at each edge."""
    turns = np.round((ends - starts) / np.where(periods > 0, periods, np.inf)) * periods
    twice = np.flatnonzero(turns.any(1))
    entering = np.stack([starts + turns, ends], 1)[twice]
    return np.concatenate([np.stack([starts, ends - turns], 1), entering]), np.r_[: len(starts), twice]
