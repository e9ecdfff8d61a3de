"""The value and the control as curves along one component of the state."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from lightning_mfg.report import frame
from lightning_mfg.report.crowd_scene import CrowdScene, Kind
from lightning_mfg.report.series import band, extent, finite
from lightning_mfg.report.sheet import Keys, Sheet, title
from lightning_mfg.report.style import BLUE, GREEN, MUTED

CONTROL_TIMES = (0.0, 0.5, 0.99)
_OF_TIMES = (BLUE, GREEN, "#f59e0b")
_POINTS, _RUG, _MOST_ROWS = 81, 300, 3
_NARROWEST = 0.25  # Of the view. A crowd in one point still gets a curve.


class _Quantity(NamedTuple):
    """A column of the value or the control, and the view whose lead component it is drawn against."""

    what: str
    column: int
    name: str
    view: CrowdScene


def value(sheet: Sheet, scene: CrowdScene) -> None:
    _curves(sheet, scene, [_Quantity("value", 0, scene.value_name, scene)])


def controls(sheet: Sheet, scene: CrowdScene) -> None:
    columns = scene.controls if any(scene.picked) else sheet.fitting(scene.controls)
    _curves(
        sheet,
        scene,
        [_Quantity("control", k, scene.control_name(k), scene.narrowed(scene.partner(k))) for k in columns],
    )


def _curves(sheet: Sheet, scene: CrowdScene, quantities: list[_Quantity]) -> None:
    """Colours tell the times apart; or the kinds of agent, and the times then get panels."""
    times = [0.0] if scene.options.stationary else [share * scene.horizon for share in CONTROL_TIMES]
    count, several, keys = len(quantities), len(scene.kinds) > 1, []
    if several and len(times) > 1 and count <= _MOST_ROWS and sheet.room in (None, len(times) * count):
        panels = sheet.panels(len(times) * count, len(times), share="")
        for number, axes in enumerate(panels):
            quantity, t = quantities[number // len(times)], times[number % len(times)]
            keys += _panel(axes, quantity, [t])
            axes.set(xlabel=scene.name(quantity.view.lead))
            axes.set_ylabel("" if number % len(times) else quantity.name)
            title(axes, f"t = {t:.4g}")
        return sheet.legend(keys)
    shared, leads = sheet.overlays(count), [scene.name(quantity.view.lead) for quantity in quantities]
    if len(times) > 1 and (several or shared):
        times = times[1:2]
    apart = len(set(leads)) > 1
    for number, axes in sheet.stack([x.name for x in quantities], leads[0], "" if apart else "x"):
        limits = axes.get_xlim()
        keys += _panel(axes, quantities[number], times, rug=not (shared and apart))
        if apart:
            axes.set_xlabel(", ".join(leads) + ", in that order" if shared else leads[number])
        if shared and number:
            axes.set_xlim(min(limits[0], axes.get_xlim()[0]), max(limits[1], axes.get_xlim()[1]))
        if len(times) == 1 and not scene.options.stationary:
            title(axes, f"t = {times[0]:.4g}")
    sheet.legend(keys)


def _panel(axes: Axes, quantity: _Quantity, times: list[float], rug: bool = True) -> Keys:
    what, column, _, scene = quantity
    keys, notes, seen = [], [], []
    for t in times:
        for kind in scene.kinds:
            x = np.linspace(*(_span(scene, t) if len(times) > 1 else scene.span(kind)), _POINTS)
            z = scene.through(t, kind, x[:, None])
            if len(times) > 1:
                kind = Kind(kind.values, f"t = {t:.4g}", _OF_TIMES[times.index(t)])
            seen.append(np.stack([scene.field(run, what, t, z)[:, column] for run in scene.solutions]))
            keys.append((band(axes, x, seen[-1], kind.color), kind.label or "learnt"))
            if scene.reference is not None:
                keys[-1][0].set_linewidth(2.6)  # The reference mostly lies on it.
                notes.append(
                    frame.reference(axes, x, scene.field(scene.reference, what, t, z)[:, column], kind)
                )
            if len(times) == 1 and rug:
                ticks = _rug(axes, scene, t, kind)
                notes += [(ticks, "the crowd")] * (len(scene.kinds) == 1)
    finite(np.stack(seen))
    axes.margins(y=0.1)
    frame.uncover(axes, [line for line, _ in keys])
    if len(scene.continuous) > 1:  # Else the slope would be taken for a partial derivative.
        notes.append((Line2D([], [], linestyle=""), "the other components follow"))
    return [(frame.key(line), name) for line, name in keys] + notes + frame.along(axes, scene)


def _span(scene: CrowdScene, t: float) -> tuple[float, float]:
    """Where the crowd is at that time, and so where the curve was learnt."""
    low, high = scene.limits(scene.lead)
    if scene.periods[scene.lead]:
        return low, high
    first, last = extent(scene.sample(t)[:, scene.lead], 0.1)
    pad = max(0, _NARROWEST * (high - low) - (last - first)) / 2
    return max(low, first - pad), min(high, last + pad)


def _rug(axes: Axes, scene: CrowdScene, t: float, kind: Kind) -> Any:
    z = scene.sample(t)
    count = round(_RUG / len(scene.kinds) * scene.mass(t))
    x = z[scene.among(z, kind), scene.lead][:count]
    style: dict[str, Any] = {"color": kind.color if kind.label else MUTED, "alpha": 0.4, "ms": 7, "mew": 0.7}
    return axes.plot(x, np.full_like(x, 0.04), "|", transform=axes.get_xaxis_transform(), **style)[0]
