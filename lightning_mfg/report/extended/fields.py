"""The value and the control of an extended game, for each kind of agent."""

from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from lightning_mfg.report.extended import frame, states
from lightning_mfg.report.extended.scene import ExtendedScene, Kind
from lightning_mfg.report.fields import CONTROL_TIMES
from lightning_mfg.report.series import band, extent, finite
from lightning_mfg.report.style import MUTED, colorbar

_POINTS, _PLANE_POINTS, _ARROW_EVERY, _RUG = 81, 41, 4, 300


def value(figure: FigureBase, scene: ExtendedScene) -> None:
    (_curves if scene.shown else states.field)(figure, scene, "value", {0: _value_name(scene)})


def controls(figure: FigureBase, scene: ExtendedScene) -> None:
    columns = {index: scene.control_name(index) for index in control_columns(scene)}
    (_curves if scene.shown else states.field)(figure, scene, "control", columns)


def control_columns(scene: ExtendedScene) -> list[int]:
    """The components of the control that are drawn."""
    if matching := arrow_columns(scene):
        return matching if len(scene.continuous) == 2 else matching[:1]
    most = 2 if scene.shown and not scene.options.stationary else states.MOST_PANELS
    return list(range(min(scene.game.control_dim, most)))


def value_plane(figure: FigureBase, scene: ExtendedScene) -> None:
    t, (ticks, points) = scene.moments(3).mean(), frame.mesh(scene, _PLANE_POINTS)
    panels, keys = frame.plane_panels(figure, scene, len(scene.kinds))
    sheets = [scene.through(t, kind, points) for kind in scene.kinds]
    values = np.array([scene.ask(scene.solution, "value", t, z) for z in sheets])
    values = values.reshape(-1, _PLANE_POINTS, _PLANE_POINTS)
    low, high = extent(values, 0)
    levels = MaxNLocator(16).tick_values(low, high)
    for axes, kind, sheet in zip(panels, scene.kinds, values, strict=True):
        shades = axes.contourf(*ticks, np.ma.masked_invalid(sheet.clip(low, high)), levels, cmap="viridis")
        axes.set_title(kind.label, fontsize=9)
    if arrow_columns(scene):
        _arrows(panels, scene, t, sheets)
    when = "" if scene.options.stationary else f" at t = {t:.4g}"
    colorbar(figure, panels, shades, _value_name(scene) + when, ticks=levels[::2])
    frame.finish(figure, keys)


def arrow_columns(scene: ExtendedScene) -> list[int]:
    """In the plane, where the control has a component for each of the state's: those of the shown ones."""
    if len(scene.shown) < 2:
        return []
    if scene.game.control_dim == len(scene.continuous):
        return [scene.continuous.index(index) for index in scene.shown]
    return scene.shown if scene.game.control_dim == scene.dim else []


def _arrows(panels: list[Axes], scene: ExtendedScene, t: float, sheets: list[np.ndarray]) -> None:
    """With one scale for all kinds, at which the longest arrow about reaches its neighbour."""
    some = slice(_ARROW_EVERY // 2, None, _ARROW_EVERY)
    places = [z.reshape(_PLANE_POINTS, _PLANE_POINTS, -1)[some, some].reshape(-1, scene.dim) for z in sheets]
    arrows = [scene.ask(scene.solution, "control", t, z)[:, arrow_columns(scene)] for z in places]
    scale = np.nan_to_num(np.linalg.norm(arrows, axis=-1)).max() * _PLANE_POINTS / _ARROW_EVERY
    for axes, z, u in zip(panels, places, arrows, strict=True) if scale else ():
        axes.quiver(*z[:, scene.shown].T, *u.T, color="white", angles="xy", pivot="middle", scale=scale)


def _value_name(scene: ExtendedScene) -> str:
    return "relative value v" if scene.options.ergodic else "value v"


def _curves(figure: FigureBase, scene: ExtendedScene, what: str, columns: dict[int, str]) -> None:
    """A panel for each time and column, with a curve for each kind."""
    steady, keys, seen = scene.options.stationary, [], []
    times = [0.0] if steady else [share * scene.horizon for share in CONTROL_TIMES]
    count = len(times) * len(columns)
    panels = frame.grid(figure, count, 1 if steady else len(columns), scene.name(scene.lead), "")
    spans = [np.linspace(*scene.span(kind), _POINTS) for kind in scene.kinds]
    for row, t in enumerate(times):
        own = panels[row * len(columns) :][: len(columns)]
        lines: dict[Axes, list[Line2D]] = {axes: [] for axes in own}
        for kind, x in zip(scene.kinds, spans, strict=True):
            z = scene.through(t, kind, x[:, None])
            seen.append(np.stack([scene.field(solution, what, t, z) for solution in scene.solutions]))
            exact = None if scene.reference is None else scene.field(scene.reference, what, t, z)
            for axes, column in zip(own, columns, strict=True):
                lines[axes].append(band(axes, x, seen[-1][..., column], kind.color))
                if exact is not None:
                    keys.append(frame.reference(axes, x, exact[:, column], kind))
                rug = _rug(axes, scene, t, kind)
        for axes, name in zip(own, columns.values(), strict=True):
            if steady:
                axes.set_ylabel(name if count == 1 else fill(name, 16))
            else:
                axes.set_title("" if row else name, fontsize=10)
                axes.set_ylabel(f"t = {t:.4g}" if axes is own[0] else "")
            axes.margins(y=0.1 if count == 1 else 0.3)
            frame.uncover(axes, lines[axes])
    finite(np.stack(seen))
    keys = frame.kind_keys([kind._replace(label=kind.label or "learnt") for kind in scene.kinds]) + keys
    keys += [(rug, "the crowd")] * (len(scene.kinds) == 1)
    frame.finish(figure, keys + [key for axes in panels for key in frame.along(axes, scene)])


def _rug(axes: Axes, scene: ExtendedScene, t: float, kind: Kind) -> Any:
    z = scene.sample(t)
    count = round(_RUG / len(scene.kinds) * scene.mass(t))
    x = z[scene.among(z, kind), scene.lead][:count]
    style: dict[str, Any] = {"color": kind.color if kind.label else MUTED, "alpha": 0.4, "ms": 7, "mew": 0.7}
    return axes.plot(x, np.full_like(x, 0.04), "|", transform=axes.get_xaxis_transform(), **style)[0]
