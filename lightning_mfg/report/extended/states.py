"""Figures with one number for each discrete value: the shares, and all of a game with only finite states."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from lightning_mfg.report import curves, frame
from lightning_mfg.report.crowd_scene import CrowdScene
from lightning_mfg.report.series import band, drawable, finite, mean_and_sd, reference_line
from lightning_mfg.report.sheet import Keys, Sheet
from lightning_mfg.report.style import BLUE, COLORS, INK

_MOST_PANELS, _TIMES = 3, 121


def value(sheet: Sheet, scene: CrowdScene) -> None:
    if scene.continuous:
        return curves.value(sheet, scene)
    _field(sheet, scene, "value", {0: scene.value_name})


def controls(sheet: Sheet, scene: CrowdScene) -> None:
    if scene.continuous:
        return curves.controls(sheet, scene)
    columns = scene.controls if scene.picked.controls else scene.controls[: sheet.room]
    _field(sheet, scene, "control", {column: scene.control_name(column) for column in columns})


def split_by(scene: CrowdScene, room: int | None = None) -> list[int]:
    """The discrete components whose shares are drawn."""
    return [i for i in scene.picked.states if i in scene.discrete] or scene.discrete[: room or _MOST_PANELS]


def shares(sheet: Sheet, scene: CrowdScene) -> None:
    times = scene.moments(_TIMES if shares_change(scene) else 1)
    listed, keys = split_by(scene, sheet.room), []
    panels = _panels(sheet, scene, len(listed), times)
    for axes, index in zip(panels, listed, strict=True):
        count = scene.options.discrete[index]
        t, z = times.repeat(count), np.tile(np.arange(count), len(times))[:, None]
        runs = np.stack([drawable(s.density(t, z, [index])).reshape(-1, count) for s in scene.solutions])
        runs[scene.gone(times)] = np.nan
        name, grid = scene.name(index), scene.grid_reference
        exact = None if grid is None else drawable(grid.density(t, z, [index])).reshape(-1, count)
        labels = [f"{name} = {k}" if len(listed) == 1 else f"value {k}" for k in range(count)]
        quantity = "share" if len(listed) == 1 or len(times) == 1 else f"share by\n{name}"
        keys += _by_state(sheet, axes, times, runs, exact, name, labels, quantity, from_zero=True)
    sheet.legend(keys)


def shares_change(scene: CrowdScene) -> bool:
    return not scene.options.stationary and (scene.options.jump_count > 0 or scene.drains)


def mass(sheet: Sheet, scene: CrowdScene) -> None:
    axes, times = sheet.one(), scene.moments(101)
    runs = np.stack([drawable(solution.mass(times)) for solution in scene.solutions])
    finite(runs)
    line = band(axes, times, runs, BLUE)
    if grid := scene.grid_reference:
        exact = reference_line(axes, times, drawable(grid.mass(times)))
        sheet.legend([(line, "learnt"), (exact, "reference")])
    axes.set(xlabel="time t", ylabel="share that has not left", xlim=(0, scene.horizon), ylim=(0, 1.03))


def _field(sheet: Sheet, scene: CrowdScene, what: str, columns: dict[int, str]) -> None:
    """The named columns of the value or the control, in each combination of the discrete components."""
    z, keys = np.array(scene.combinations, dtype=float), []
    times = scene.moments(_TIMES if len(z) <= 100 else 11) * (0.99 if what == "control" else 1)
    runs = np.array([[scene.field(s, what, t, z) for t in times] for s in scene.solutions])
    exact = None
    if scene.reference is not None:
        exact = np.array([scene.field(scene.reference, what, t, z) for t in times])
    name = scene.name(0) if scene.dim == 1 else "combination"
    labels = [scene.label(values) for values in scene.combinations]
    panels = _panels(sheet, scene, len(columns), times)
    for axes, (column, quantity) in zip(panels, columns.items(), strict=True):
        known = None if exact is None else exact[..., column]
        keys += _by_state(sheet, axes, times, runs[..., column], known, name, labels, quantity)
    sheet.legend(keys)


def _panels(sheet: Sheet, scene: CrowdScene, count: int, times: np.ndarray) -> list[Axes]:
    if len(times) == 1:
        return sheet.panels(count, 1 if count <= _MOST_PANELS else 3, share="")
    panels = sheet.panels(count, 1 if count <= _MOST_PANELS else 3, "time t")
    for axes in panels:
        axes.set_xlim(0, scene.horizon)
    return panels


def _by_state(
    sheet: Sheet,
    axes: Axes,
    times: np.ndarray,
    runs: np.ndarray,
    exact: np.ndarray | None,
    name: str,
    labels: list[str],
    quantity: str,
    from_zero: bool = False,
) -> Keys:
    """`runs` is (runs, times, states): bars for one time, else curves, or a map if the states are many."""
    finite(runs)
    states, (mean, sd), keys = np.arange(len(labels)), mean_and_sd(runs), []
    whole = MaxNLocator(integer=True, min_n_ticks=1)
    if len(times) == 1:
        if len(states) <= len(COLORS):
            axes.bar(states, mean[0], 0.7, color=COLORS[: len(states)], alpha=0.75)
        else:  # One outline is drawn far sooner than a thousand bars.
            axes.stairs(mean[0], np.arange(len(states) + 1) - 0.5, fill=True, color=BLUE, alpha=0.75)
        if len(runs) > 1:
            axes.vlines(states, mean[0] - 2 * sd[0], mean[0] + 2 * sd[0], color=INK, alpha=0.4, linewidth=3)
        if exact is not None:
            x = (states[:, None] + [-0.45, 0.45, np.nan]).ravel()
            keys.append((reference_line(axes, x, exact[0].repeat(3)), "reference"))
        axes.set(xlabel=name, ylabel=quantity)
        axes.xaxis.set_major_locator(whole)
    elif len(states) > len(COLORS):
        sheet.colorbar(axes, axes.pcolormesh(times, states, mean.T, shading="nearest"), quantity)
        axes.set_ylabel(name)
        axes.grid(False)
        axes.yaxis.set_major_locator(whole)
    else:
        keys = [(band(axes, times, runs[..., k], COLORS[k]), label) for k, label in enumerate(labels)]
        if from_zero:
            axes.update_datalim([(0, 0)])
            axes.autoscale_view()
        frame.uncover(axes, [line for line, _ in keys])
        keys += [(reference_line(axes, times, exact[:, k]), "reference") for k in states if exact is not None]
        axes.set_ylabel(quantity)
    return keys
