"""A few scenarios in full: their crowds, and the value and the control in those."""

import numpy as np

from lightning_mfg.report import frame, planes
from lightning_mfg.report.crowd_scene import Kind
from lightning_mfg.report.extended import states
from lightning_mfg.report.marginals import average, carpet, ceiling, densities
from lightning_mfg.report.scenarios.scene import ScenarioScene
from lightning_mfg.report.series import extent, finite
from lightning_mfg.report.sheet import Sheet, title
from lightning_mfg.report.style import COLORS, INK

TYPICAL = 1  # The first and the last scenario are the extremes.
_POINTS, _GONE = 61, 1e-3


def crowds(sheet: Sheet, scene: ScenarioScene) -> None:
    lead, period, keys = scene.lead, float(scene.periods[scene.lead]), []
    low, high = (
        (0.0, period) if period else np.clip(extent(scene.close_ups.z[..., lead], 0.03), *scene.ends[:, lead])
    )
    numbers = [TYPICAL] if sheet.room == 1 else range(len(scene.views))[: sheet.room]
    panels = sheet.panels(len(numbers), 2, "time t", scene.name(lead), share="xy")
    found = [densities(scene.views[number].cloud, scene.narrowed(lead), (low, high)) for number in numbers]
    top = ceiling([table for _, table in found])
    for number, axes, (x, table) in zip(numbers, panels, found, strict=True):
        t, z, weights, _ = scene.views[number].cloud
        shades = carpet(axes, t, x, table, top)
        title(axes, f"scenario {number + 1}")
        if not period:
            mean = np.where(weights.sum(1) > _GONE, average(z[..., lead], weights), np.nan)
            keys.append((axes.plot(t, mean, color=INK, linewidth=1.1)[0], "the crowd's mean"))
    sheet.colorbar(panels, shades, "density × mass" if scene.drains else "density")
    sheet.legend(keys)


def value(sheet: Sheet, scene: ScenarioScene) -> None:
    states.value(sheet, scene.views[TYPICAL])


def controls(sheet: Sheet, scene: ScenarioScene) -> None:
    states.controls(sheet, scene.views[TYPICAL])


def control_field(sheet: Sheet, scene: ScenarioScene) -> None:
    planes.control_field(sheet, scene.views[TYPICAL])


def controls_by_scenario(sheet: Sheet, scene: ScenarioScene) -> None:
    """Each curve spans its own scenario's crowd."""
    axes, t, column = sheet.one(), float(scene.moments(3).mean()), scene.controls[0]
    kind, keys, references, seen = scene.commonest, [], [], []
    for number, (view, color) in enumerate(zip(scene.views, COLORS, strict=False), 1):
        low, high = np.clip(extent(view.sample(t)[:, scene.lead], 0.02), *scene.ends[:, scene.lead])
        z = view.through(t, kind, (x := np.linspace(low, high, _POINTS))[:, None])
        seen.append(view.field(scene.solution, "control", t, z)[:, column])
        keys.append((axes.plot(x, seen[-1], color=color)[0], f"scenario {number}"))
        if scene.reference is not None:
            exact = view.field(scene.reference, "control", t, z)[:, column]
            references.append(frame.reference(axes, x, exact, Kind((), "scenario", color)))
    finite(np.array(seen))
    when = "" if scene.options.stationary else f" at t = {t:.4g}"
    axes.set(xlabel=scene.name(scene.lead), ylabel=scene.control_name(column) + when)
    sheet.legend(keys + references)
