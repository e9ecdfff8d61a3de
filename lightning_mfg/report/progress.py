"""Figures of the training: errors, cost and loss against iteration."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from lightning_mfg.games.published import published_row
from lightning_mfg.report.history import Curve, aligned
from lightning_mfg.report.scene import Scene
from lightning_mfg.report.series import band, finite
from lightning_mfg.report.sheet import Sheet
from lightning_mfg.report.style import BLUE, GREEN, ORANGE, NothingToDraw, label_powers


def errors(sheet: Sheet, scene: Scene) -> None:
    tags = {
        "val/re1": "value, mean (RE1)",
        "val/re_inf": "value, largest (RE∞)",
        "val/control_error": "control",
    }
    _curves(sheet, scene, tags, "relative error", log=True)


def rc(sheet: Sheet, scene: Scene) -> None:
    tags = {"val/rc": "|RC|"}
    if published_row(scene.game) and not scene.planner:
        tags["val/rc_paper"] = "the paper's estimator"
    _curves(sheet, scene, tags, "relative error of the cost, |RC|", log=True)


def cost(sheet: Sheet, scene: Scene) -> None:
    name = "cost to all" if scene.planner else "cost"
    _curves(sheet, scene, {"val/cost": name}, name, log=False)


def loss(sheet: Sheet, scene: Scene) -> None:
    _curves(sheet, scene, {"loss/test": "weak loss", "loss/value": "value's whole loss"}, "|loss|", log=True)


def _curves(sheet: Sheet, scene: Scene, tags: dict[str, str], label: str, *, log: bool) -> None:
    axes, drawn = sheet.one(), []
    entries: list[tuple[Any, str]] = []
    for order, ((tag, name), color) in enumerate(zip(tags.items(), (BLUE, ORANGE, GREEN), strict=False)):
        curves = [history[tag] for history in scene.histories if tag in history]
        if not curves:
            continue
        if log:
            curves = [_sizes(curve) for curve in curves]
        steps, rows = aligned(curves)
        if len({own[-1] for own, _ in curves}) > 1:  # Show why the mean jumps where a run ends.
            for curve in curves:
                axes.plot(*curve, color=color, alpha=0.45, linewidth=0.6)
        line = band(axes, steps, rows, color, log=log)
        line.set(zorder=5 - order, linewidth=1.8 if len(steps) <= 100 else 1.0)
        entries.append((line, name))
        drawn.append(rows.ravel())
    if not drawn:
        raise NothingToDraw("no TensorBoard record of it was found in the run's folder")
    finite(np.concatenate(drawn))
    if log:
        low, high = min(finite(np.concatenate(drawn))), axes.dataLim.y1
        axes.set(yscale="log", ylim=(low / 1.5, high * 1.5))
        if not sheet.given:
            label_powers(axes.yaxis)
    else:
        axes.ticklabel_format(axis="y", useOffset=False)
    axes.set(xlabel="iteration", ylabel=label, xlim=(0, 1.03 * max(1, axes.dataLim.x1)))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    sheet.legend(entries if len(tags) > 1 else [])


def _sizes(curve: Curve) -> Curve:
    """Absolute values for a log axis, where zero has no place."""
    steps, values = curve
    if (values == 0).all():
        raise NothingToDraw("it is zero throughout")
    return steps, np.where(values == 0, np.nan, np.abs(values))
