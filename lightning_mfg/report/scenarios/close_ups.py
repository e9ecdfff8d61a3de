"""A few scenarios in full: their crowds, and the value and the control in those."""

import numpy as np
from matplotlib.figure import FigureBase

from lightning_mfg.report.extended import fields, frame
from lightning_mfg.report.extended.scene import COLORS, Kind
from lightning_mfg.report.marginals import average, carpet, ceiling, densities
from lightning_mfg.report.scenarios.scene import ScenarioScene
from lightning_mfg.report.series import extent, finite
from lightning_mfg.report.style import INK, colorbar

TYPICAL = 1  # The first and the last scenario are the extremes.
_POINTS, _GONE = 61, 1e-3


def crowds(figure: FigureBase, scene: ScenarioScene) -> None:
    lead, period, keys = scene.lead, float(scene.periods[scene.lead]), []
    low, high = (
        (0.0, period) if period else np.clip(extent(scene.close_ups.z[..., lead], 0.03), *scene.ends[:, lead])
    )
    found = [densities(view.cloud, lead, (low, high), period > 0) for view in scene.views]
    top = ceiling([sheet for _, sheet in found])
    panels = frame.grid(figure, len(found), 2, "time t", scene.name(lead), sharey=True)
    for number, (axes, view, (x, sheet)) in enumerate(zip(panels, scene.views, found, strict=True), 1):
        t, z, weights = view.cloud
        shades = carpet(axes, t, x, sheet, top)
        axes.set_title(f"scenario {number}", fontsize=9)
        if not period:
            mean = np.where(weights.sum(1) > _GONE, average(z[..., lead], weights), np.nan)
            keys.append((axes.plot(t, mean, color=INK, linewidth=1.1)[0], "the crowd's mean"))
    colorbar(figure, panels, shades, "density × mass" if scene.drains else "density")
    frame.finish(figure, keys)


def value(figure: FigureBase, scene: ScenarioScene) -> None:
    fields.value(figure, scene.views[TYPICAL])


def controls(figure: FigureBase, scene: ScenarioScene) -> None:
    fields.controls(figure, scene.views[TYPICAL])


def controls_by_scenario(figure: FigureBase, scene: ScenarioScene) -> None:
    """Each curve spans its own scenario's crowd."""
    axes, t, column = figure.add_subplot(), float(scene.moments(3).mean()), fields.control_columns(scene)[0]
    kind, keys, references, seen = commonest(scene), [], [], []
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
    frame.finish(figure, keys + references)


def commonest(scene: ScenarioScene) -> Kind:
    return max(scene.kinds, key=lambda kind: scene.among(scene.visited, kind).sum())
