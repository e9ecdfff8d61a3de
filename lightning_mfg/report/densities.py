"""The crowd's density: steady, or over time; along one component, or in the plane."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from lightning_mfg.report import frame, landmarks, marginals
from lightning_mfg.report.crowd_scene import EVERYONE, CrowdScene, Kind
from lightning_mfg.report.series import drawable, finite
from lightning_mfg.report.sheet import Keys, Sheet, title
from lightning_mfg.report.style import INK, TIME

POINTS = {1: 241, 2: 96}
_BLUES = ["#ffffff", "#bfdbfe", "#60a5fa", "#2563eb", "#1e3a8a"]
_SHADES = LinearSegmentedColormap.from_list("density", _BLUES)
_CONTOURS = np.array([0.1, 0.4, 0.7])  # Of a kind's own peak, so that a rare kind is seen too.
_TIMES, _CARPET_TIMES = 6, 51
_PLATEAU = 0.7  # Of the peak. A contour above it would trace the ripples on a flat crowd.
_UNLIKE = 4.0  # Panels whose peaks differ by more than this factor are each shaded by their own.


def crowd(sheet: Sheet, scene: CrowdScene) -> None:
    """All times in one panel: contours in the plane, or else a carpet for each component."""
    if len(scene.listed) == 2 and sheet.room in (None, 1):
        return sheet.legend(_outlines(sheet, scene))
    keys = []
    for axes, index in zip(frame.each(sheet, scene.listed, "time t"), scene.listed, strict=True):
        keys += _carpet(sheet, axes, scene.narrowed(index))
    sheet.legend(keys)


def density(sheet: Sheet, scene: CrowdScene) -> None:
    if len(scene.listed) > 2:
        keys = _of_each(sheet, scene)
    elif len(scene.shown) == 1 and scene.options.stationary:
        keys = _steady(sheet.one(), scene)
    elif len(scene.shown) == 1:
        keys = _in_time(sheet, scene)
    elif sheet.room == 1 and not scene.options.stationary:
        keys = _outlines(sheet, scene)
    else:
        keys = _in_plane(sheet, scene)
    sheet.legend(keys)


def estimates(
    scene: CrowdScene, times: np.ndarray, kinds: list[Kind] | None = None
) -> tuple[list[np.ndarray], np.ndarray]:
    """The points along each shown component, and the densities there: (kinds, times, points)."""
    ticks, points = frame.mesh(scene, POINTS[len(scene.shown)])
    values = np.array(
        [[scene.density(scene.solution, t, kind, points) for t in times] for kind in kinds or scene.groups]
    )
    finite(values)
    return ticks, np.nan_to_num(values)


def ceiling(values: np.ndarray) -> float:
    """The top of a scale for (groups, times, points). It cuts off the spike of agents in one place."""
    peaks, inner = values.max((0, 2)), values[..., 8:-8].max()
    lasting = peaks[peaks > 0.02 * peaks.max()] if peaks.any() else peaks
    return float(1.08 * min(peaks.max(), 3 * np.median(lasting), 2 * inner or np.inf)) or 1.0


def label(scene: CrowdScene) -> str:
    return "density × mass" if scene.drains else "density"


def shade(
    sheet: Sheet,
    scene: CrowdScene,
    panels: list[Axes],
    ticks: list[np.ndarray],
    values: np.ndarray,
    light: bool = False,
) -> None:
    """Filled contours of each row of `values` in its panel. `light` ones can be drawn over."""
    peaks, name = values.max(1, keepdims=True), label(scene)
    if not scene.drains and peaks.max() > _UNLIKE * peaks.min() > 0:
        values, name = values / peaks, "density / its peak"
    levels = np.asarray(MaxNLocator(12).tick_values(0, ceiling(values[None]) / 1.08))
    beyond = "max" if values.max() > levels[-1] else "neither"
    colors = _SHADES(np.linspace(0, 0.6 if light else 1, len(levels) - (beyond == "neither")))
    for axes, heights in zip(panels, values, strict=True):
        shades = axes.contourf(
            *ticks, heights.reshape(len(ticks[1]), -1), levels, colors=colors, extend=beyond
        )
    sheet.colorbar(panels, shades, name, ticks=levels[::2])


def outline(
    axes: Axes, ticks: list[np.ndarray], values: np.ndarray, share: float, color: Any, width: float
) -> float:
    """The contour round the densest part of a crowd that holds this share of it. Returns its level."""
    ranked = np.sort(values)[::-1]
    level = float(min(ranked[np.searchsorted(ranked.cumsum(), share * ranked.sum())], _PLATEAU * ranked[0]))
    if values.min() < level < values.max():
        axes.contour(*ticks, values.reshape(len(ticks[1]), -1), [level], colors=[color], linewidths=width)
    return level


def _outlines(sheet: Sheet, scene: CrowdScene) -> Keys:
    times = scene.moments(_TIMES)
    ticks, values = estimates(scene, times)
    (axes,), keys = frame.plane_panels(sheet, scene, 1)
    held = [mark[:, scene.shown] for _, mark in scene.landmarks]
    for t, heights in zip(times, values.sum(0), strict=True):
        if scene.gone_at(t):
            continue
        color = TIME(t / scene.horizon)
        if (level := outline(axes, ticks, heights, 0.5, color, 1.7)) < heights.max():
            square = heights.reshape(len(ticks[1]), -1)
            axes.contourf(*ticks, square, [level, heights.max()], colors=[color], alpha=0.09)
            held.append(np.stack(np.meshgrid(*ticks), -1)[square >= level])
    if held and not scene.options.parts:
        frame.zoom(axes, np.concatenate(held))
    if not scene.periods[scene.shown].any():
        keys.insert(0, (axes.plot(*_means(scene)[1].T, color=INK, linewidth=1.1)[0], "mean"))
    _time_bar(sheet, [axes], scene, times)
    return [(Line2D([], [], ls="none", marker="o", ms=9, mfc="none", mec=TIME(0.25)), "densest half"), *keys]


def _carpet(sheet: Sheet, axes: Axes, scene: CrowdScene) -> Keys:
    times, keys = scene.grid_times(_CARPET_TIMES), []
    (x,), of_kinds = estimates(scene, times)
    values = of_kinds.sum(0)
    shades = marginals.carpet(axes, times, x, values, marginals.ceiling([values]))
    if not scene.periods[scene.lead]:
        t, means = _means(scene)
        keys.append((axes.plot(t, means, color=INK, linewidth=1.1)[0], "the crowd's mean"))
    axes.set_ylabel(scene.name(scene.lead))
    sheet.colorbar(axes, shades, label(scene))
    return keys + frame.along(axes, scene, upright=True) + landmarks.in_time(axes, scene, [scene.lead])


def _means(scene: CrowdScene) -> tuple[np.ndarray, np.ndarray]:
    times = scene.moments(101)
    return times, np.where(scene.gone(times)[0, :, None], np.nan, drawable(scene.solution.mean(times)))[
        :, scene.shown
    ]


def _time_bar(sheet: Sheet, panels: list[Axes], scene: CrowdScene, times: np.ndarray) -> None:
    sheet.colorbar(panels, ScalarMappable(Normalize(0, scene.horizon), TIME), "time t", ticks=times)


def _curves(axes: Axes, x: np.ndarray, curves: np.ndarray, colors: list[Any], top: float) -> Keys:
    keys = []
    for y, color in zip(curves, colors, strict=True):
        axes.fill_between(x, y, color=color, alpha=0.25 / max(2, len(curves)), linewidth=0)
        axes.plot(x, y, color=color)
        if y.max() > top:
            tip = axes.plot(x[y.argmax()], top, "^", color=color, mec="white", ms=9, clip_on=False, zorder=5)
            keys.append((tip[0], "peak above the scale"))
    axes.set_ylim(0, top)
    return keys


def _references(axes: Axes, scene: CrowdScene, kind: Kind, times: np.ndarray, x: np.ndarray) -> Keys:
    if (grid := scene.grid_reference) is None:
        return []
    width = 0.8 if len(times) > 1 else 1.3
    return [frame.reference(axes, x, scene.density(grid, t, kind, x[:, None]), kind, width) for t in times]


def _steady(axes: Axes, scene: CrowdScene) -> Keys:
    (x,), values = estimates(scene, np.zeros(1))
    keys = _curves(axes, x, values[:, 0], [kind.color for kind in scene.groups], ceiling(values))
    keys += [key for kind in scene.groups for key in _references(axes, scene, kind, np.zeros(1), x)]
    atoms = [
        (Line2D([], [], linestyle=""), f"{share:.1%} on the wall at {end:g}")
        for end, share in scene.on_walls()
    ]
    axes.set(xlabel=scene.name(scene.lead), ylabel=label(scene))
    return frame.kind_keys(scene.groups) + keys + frame.along(axes, scene) + atoms + frame.points(axes, scene)


def _at_times(axes: Axes, scene: CrowdScene, kind: Kind) -> Keys:
    times = scene.moments(_TIMES)
    (x,), values = estimates(scene, times, [kind] if kind.values else None)
    values = values.sum(0, keepdims=True)
    keys = _curves(axes, x, values[0], list(TIME(times / scene.horizon)), ceiling(values))
    axes.set_xlabel(scene.name(scene.lead))
    title(axes, kind.label)
    return (
        keys + _references(axes, scene, kind, times, x) + frame.along(axes, scene) + frame.points(axes, scene)
    )


def _in_time(sheet: Sheet, scene: CrowdScene) -> Keys:
    """A panel for each kind of agent. With room for one, they are drawn as one crowd."""
    kinds = [EVERYONE] if sheet.room == 1 else scene.groups
    panels = sheet.panels(len(kinds), min(len(kinds), 2 if len(kinds) == 4 else 3), y=label(scene), share="")
    keys = [key for axes, kind in zip(panels, kinds, strict=True) for key in _at_times(axes, scene, kind)]
    _time_bar(sheet, panels, scene, scene.moments(_TIMES))
    return keys


def _of_each(sheet: Sheet, scene: CrowdScene) -> Keys:
    """A panel for each component."""
    panels, keys = sheet.panels(len(scene.listed), 3, y=label(scene), share=""), []
    for axes, view in zip(panels, map(scene.narrowed, scene.listed), strict=True):
        keys += _steady(axes, view) if scene.options.stationary else _at_times(axes, view, EVERYONE)
    if not scene.options.stationary:
        _time_bar(sheet, panels, scene, scene.moments(_TIMES))
    return keys


def _in_plane(sheet: Sheet, scene: CrowdScene) -> Keys:
    times = scene.grid_times(sheet.room or _TIMES, exactly=True)
    ticks, values = estimates(scene, times)
    panels, keys = frame.plane_panels(sheet, scene, len(times))
    if len(values) == 1:
        shade(sheet, scene, panels, ticks, values[0])
    for axes, t, of_kinds in zip(panels, times, values.swapaxes(0, 1), strict=True):
        title(axes, "" if scene.options.stationary else f"t = {t:.3g}")
        landmarks.at_time(axes, scene, t)
        for kind, heights in zip(scene.groups, of_kinds, strict=True) if len(values) > 1 else ():
            if heights.max() > 1e-6 * values.max():
                square = heights.reshape(len(ticks[1]), -1)
                axes.contour(*ticks, square, _CONTOURS * heights.max(), colors=kind.color, linewidths=1.1)
    return frame.kind_keys(scene.groups) + keys
