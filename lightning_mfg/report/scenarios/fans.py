"""Fans: how a figure of the crowd differs from one scenario to the next."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lightning_mfg.report.marginals import average, deviation
from lightning_mfg.report.scenarios.scene import ScenarioScene
from lightning_mfg.report.series import at_least, finite
from lightning_mfg.report.sheet import Keys, Sheet
from lightning_mfg.report.style import BLUE, COLORS, INK

MOST_PANELS, _PATHS, _GONE = 3, 5, 1e-3
_BANDS = ((0.9, 0.14), (0.5, 0.24))  # The share of the scenarios that each holds, and its shade.
_LEAST_RANGE = 0.2  # In the agents' spread. Else a figure that stands still shows only its noise.


def mean(sheet: Sheet, scene: ScenarioScene) -> None:
    names = {i: scene.name(i) if i in scene.aggregate else f"mean of {scene.name(i)}" for i in of_mean(scene)}
    _of_agents(sheet, scene, {name: scene.draws.z[..., i] for i, name in names.items()}, average)


def spread(sheet: Sheet, scene: ScenarioScene) -> None:
    columns = {f"SD of {scene.name(i)}": scene.draws.z[..., i] for i in of_spread(scene)}
    _of_agents(sheet, scene, columns, deviation)


def control_mean(sheet: Sheet, scene: ScenarioScene) -> None:
    drawn = scene.controls if any(scene.picked) else sheet.fitting(scene.controls)
    _of_agents(
        sheet, scene, {f"mean of {scene.control_name(i)}": scene.draws.u[..., i] for i in drawn}, average
    )


def shares(sheet: Sheet, scene: ScenarioScene) -> None:
    columns = {
        f"share of {scene.name(i)} = {k}": 1.0 * (scene.draws.z[..., i] == k) for i, k in of_shares(scene)
    }
    _of_agents(sheet, scene, columns, average)


def mass(sheet: Sheet, scene: ScenarioScene) -> None:
    axes = sheet.one()
    sheet.legend(_fan(axes, scene.draws.t, scene.draws.weights.sum(2)))
    axes.set(xlabel="time t", ylabel="share that has not left", ylim=(0, 1.03))


def of_mean(scene: ScenarioScene) -> list[int]:
    """The first components that move, and an aggregate state if there is one."""
    if scene.picked.states:
        return [i for i in scene.listed if not scene.periods[i]]
    shared = [i for i in scene.moving if i in scene.aggregate][:1]
    return [i for i in scene.moving if i not in shared][:2] + shared


def of_spread(scene: ScenarioScene) -> list[int]:
    if scene.picked.states:
        return [i for i in of_mean(scene) if i in scene.own]
    return [i for i in scene.moving if i in scene.own][:2]


def of_shares(scene: ScenarioScene) -> list[tuple[int, int]]:
    """Components and values. Of two values, the second tells all."""
    counts = scene.options.discrete
    counts = {i: counts[i] for i in scene.picked.states if i in counts} or counts
    return [(i, k) for i, count in counts.items() for k in range(count == 2, count)][:MOST_PANELS]


def _of_agents(sheet: Sheet, scene: ScenarioScene, columns: dict[str, np.ndarray], moment: Any) -> None:
    """A panel for each of the `columns`, which hold a number for each time, scenario and agent."""
    t, weights = scene.draws.t, scene.draws.weights
    for number, axes in sheet.stack(list(columns), "time t"):
        x, color = list(columns.values())[number], COLORS[number] if sheet.overlays(len(columns)) else BLUE
        keys = _fan(axes, t, np.where(weights.sum(2) > _GONE, moment(x, weights), np.nan), color)
        at_least(axes, _LEAST_RANGE * np.nan_to_num(deviation(x, weights)).mean())
    sheet.legend(keys[: 2 if sheet.overlays(len(columns)) else None])


def _fan(axes: Axes, t: np.ndarray, values: np.ndarray, color: str = BLUE) -> Keys:
    """`values` is (times, scenarios). Those in which all have left are NaN, and do not count."""
    finite(values)
    axes.set_xlim(t[0], t[-1])
    some = np.isfinite(values).any(1)
    t, values, keys = t[some], values[some], []
    for share, shade in _BANDS:
        low, high = np.nanquantile(values, [(1 - share) / 2, (1 + share) / 2], axis=1)
        area = axes.fill_between(t, low, high, color=color, alpha=shade, linewidth=0)
        keys.append((area, f"{share:.0%} of the scenarios"))
    paths = axes.plot(t, values[:, :_PATHS], color=INK, alpha=0.55, linewidth=0.7)
    (median,) = axes.plot(t, np.nanmedian(values, axis=1), color=color)
    return [*keys, (median, "median"), (paths[0], "single scenarios")]
