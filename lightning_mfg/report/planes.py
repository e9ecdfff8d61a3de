"""The control as a field of arrows, and the value, over the plane of two components."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from lightning_mfg.report import densities, frame, landmarks
from lightning_mfg.report.crowd_scene import CrowdScene, Kind
from lightning_mfg.report.series import extent, finite
from lightning_mfg.report.sheet import Sheet, title
from lightning_mfg.report.style import INK

_POINTS, _MOST_ROWS = 41, 3
_FEW_AGENTS, _FAINT = 0.01, 0.25  # A share of the peak density, and the opacity of the arrows below it.
_UNLIKE, _MOST_GAIN = 3.0, 20.0  # Panels share a scale unless their arrows differ by the first factor.
_LONGEST = 1.8  # In the arrows' spacing. One that is longer, and away from the crowd, is left out.


def control_field(sheet: Sheet, scene: CrowdScene) -> None:
    """A panel for each time and kind of agent, with its density under the arrows."""
    kinds = scene.kinds if len(scene.groups) > 1 else [scene.commonest]
    if scene.options.stationary or len(kinds) > _MOST_ROWS:
        cases = [(kind, float(scene.moments(3).mean())) for kind in kinds[: sheet.room]]
        columns = 3
    else:
        kinds = kinds if sheet.room is None else [scene.commonest]
        columns = sheet.room or 3
        shares = np.linspace(0, 1, columns).clip(max=0.99) if columns > 1 else [0.5]
        steps = scene.solution._equilibrium.settings.time_steps
        times = [min(round(share * steps) / steps, 0.99) * scene.horizon for share in shares]
        cases = [(kind, t) for kind in kinds for t in times]
    panels, keys = frame.plane_panels(sheet, scene, len(cases), columns)
    ticks, points = frame.mesh(scene, densities.POINTS[2])
    values = np.array([_density(scene, kind, t, points) for kind, t in cases])
    densities.shade(sheet, scene, panels, ticks, values, light=True)
    factors = _arrows(panels, scene, cases)
    alike = len(set(factors)) == 1
    for axes, (kind, t), factor in zip(panels, cases, factors, strict=True):
        when = "" if scene.options.stationary else f"t = {t:.3g}"
        title(axes, ", ".join(filter(None, (kind.label, when, "" if alike else f"arrows × {factor:g}"))))
        landmarks.at_time(axes, scene, t)
    key = Line2D([], [], color=INK, linewidth=1.1, marker=">", ms=4)
    sheet.legend([(key, f"{factors[0]:g} × " * alike + arrow_name(scene)), *keys])


def value_plane(sheet: Sheet, scene: CrowdScene) -> None:
    t, (ticks, points) = float(scene.moments(3).mean()), frame.mesh(scene, _POINTS)
    kinds = [scene.commonest] if sheet.room == 1 else scene.kinds
    panels, keys = frame.plane_panels(sheet, scene, len(kinds))
    values = np.array([scene.ask(scene.solution, "value", t, scene.through(t, x, points)) for x in kinds])
    values = values.reshape(-1, _POINTS, _POINTS)
    low, high = extent(values, 0)
    levels = MaxNLocator(16).tick_values(low, high)
    fine, mesh = frame.mesh(scene, densities.POINTS[2])
    for axes, kind, heights in zip(panels, kinds, values, strict=True):
        shades = axes.contourf(*ticks, np.ma.masked_invalid(heights.clip(low, high)), levels, cmap="viridis")
        densities.outline(axes, fine, _density(scene, kind, t, mesh), 0.9, "white", 1.2)
        title(axes, kind.label)
    when = "" if scene.options.stationary else f" at t = {t:.4g}"
    sheet.colorbar(panels, shades, scene.value_name + when, ticks=levels[::2])
    sheet.legend([(frame.edged(Line2D([], [], color="white", linewidth=1.2)), "90% of the crowd"), *keys])


def arrow_name(scene: CrowdScene) -> str:
    """The control, where it has a component for each of the state's, or else the drift that it gives."""
    if (columns := _columns(scene)) is None:
        return f"drift of ({', '.join(map(scene.name, scene.shown))})"
    return f"control ({', '.join(map(scene.control_name, columns))})"


def _columns(scene: CrowdScene) -> list[int] | None:
    return None if scene.steering is None else [scene.steering[index] for index in scene.shown]


def _density(scene: CrowdScene, kind: Kind, t: float, points: np.ndarray) -> np.ndarray:
    return np.nan_to_num(scene.density(scene.solution, t, kind, points))


def _arrows(panels: list[Axes], scene: CrowdScene, cases: list[tuple[Kind, float]]) -> list[float]:
    """Returns each panel's factor, at which the crowd's longest arrows about reach their neighbours."""
    count, limits = 11 if len(panels) > 1 else 15, np.array([scene.limits(index) for index in scene.shown])
    spacing, columns = np.ptp(limits, axis=1) / count, _columns(scene)
    cells = np.stack(np.meshgrid(*[np.arange(count) + 0.5] * 2), -1).reshape(-1, 2)
    points, arrows, near = limits[:, 0] + cells * spacing, [], []
    for kind, t in cases:
        z, density = scene.through(t, kind, points), _density(scene, kind, t, points)
        u = scene.ask(scene.solution, "control", t, z)
        arrows.append(scene.drift(t, z, u)[:, scene.shown] if columns is None else u[:, columns])
        near.append(density >= _FEW_AGENTS * density.max())
    lengths = np.linalg.norm(np.array(arrows) / spacing, axis=-1)
    longest = np.array([np.quantile(finite(x[inside]), 0.9) for x, inside in zip(lengths, near, strict=True)])
    if longest.max() <= _UNLIKE * longest.min():
        longest[:] = longest.max()
    # A control that is nearly 0 at one time must not be magnified until its noise looks like a field.
    factors = [_rounded(1.35 / x) if x > 0 else 1.0 for x in longest.clip(min=longest.max() / _MOST_GAIN)]
    for axes, arrow, length, inside, factor in zip(panels, arrows, lengths, near, factors, strict=True):
        drawn = np.isfinite(length) & (inside | (factor * length < _LONGEST))
        colors = to_rgba_array([INK] * len(points), np.where(inside, 0.9, _FAINT))
        look: dict[str, Any] = {
            "angles": "xy",
            "scale_units": "xy",
            "pivot": "middle",
            "width": 0.006,
            "minlength": 0.6,
        }
        axes.quiver(
            *points[drawn].T, *arrow[drawn].T, color=colors[drawn], scale=1 / factor, zorder=3, **look
        )
    return factors


def _rounded(x: float) -> float:
    """Down, to a number that is easy to read."""
    power = 10.0 ** math.floor(math.log10(x))
    return power * max(step for step in (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8) if step * power <= x * (1 + 1e-9))
