"""The crowds of a game's equilibrium and of its planner's optimum, side by side."""

from contextlib import nullcontext
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from lightning_mfg.report.components import picked
from lightning_mfg.report.crowd_scene import CrowdScene
from lightning_mfg.report.marginals import Cloud, average, carpet, ceiling, densities, deviation
from lightning_mfg.report.scenarios.draws import draw_scenarios
from lightning_mfg.report.selection import scene_of
from lightning_mfg.report.series import drawable, extent
from lightning_mfg.report.sheet import Keys, Sheet, sheet_on, title
from lightning_mfg.report.style import BLUE, COLORS, INK, MUTED, ORANGE, NothingToDraw, Picture, styled
from lightning_mfg.report.subject import Subject
from lightning_mfg.report.summary import number

_TIMES, _NUMBERS, _AGENTS, _MOST_ROWS = 51, 100_000, 4096, 2
_NAMES = ("equilibrium", "planner")
_MEANS: tuple[dict[str, Any], ...] = ({"color": INK}, {"color": ORANGE})
_OTHER: dict[str, Any] = {"ls": (0, (3, 2.5)), "lw": 1.3}


def anarchy_figure(
    game: Subject, planner: Subject, headline: str, ax: Any = None, components: Any = None
) -> Figure:
    """A column for each, and a row for each of the components in which they differ most.

    One Axes gets the equilibrium's panel, which has the planner's curves too.
    """
    scene, rows = scene_of([game]), list(picked(game.game, components).states)
    with styled() if ax is None else nullcontext(), scene.apart():
        sheet = Sheet(picture := Picture()) if ax is None else sheet_on(ax)
        with sheet.drawing():
            clouds = [_cloud(solution, scene) for solution in (game, planner)]
            rows = rows or _most_different(clouds, max(1, (sheet.room or 2 * _MOST_ROWS) // 2), ax is None)
            columns, keys = 1 if sheet.room == 1 == len(rows) else 2, []
            panels = sheet.panels(columns * len(rows), columns, share="")
            for row, index in enumerate(rows):
                keys += _row(sheet, panels[columns * row :][:columns], clouds, scene, index)
            pooled = ", over many scenarios" if scene.options.common_noise_dim else ""
            for axes, name, solution in zip(panels, _NAMES, (game, planner), strict=False):
                title(axes, f"The {name}{pooled}: cost {number(solution.metrics.get('cost'), 5)}")
            if ax is None:
                picture.set_size_inches(8.0, 1.6 + 2.5 * len(rows))
                picture.suptitle(headline, fontsize=12, fontweight="bold")
            sheet.legend(keys)
    return cast(Figure, sheet.figure)


def _row(sheet: Sheet, pair: list[Axes], clouds: list[Cloud], scene: CrowdScene, index: int) -> Keys:
    paint = _shares if index in scene.discrete else _steady if len(clouds[0].t) == 1 else _in_time
    try:
        keys = paint(sheet, pair, clouds, scene, index)
    except NothingToDraw as reason:
        pair[0].text(0, 0.5, f"Not drawn: {reason}.", color=MUTED, transform=pair[0].transAxes)
        return []
    pair[-1].set_ylim(pair[0].get_ylim())
    return keys


def _cloud(solution: Subject, scene: CrowdScene) -> Cloud:
    if scene.options.common_noise_dim:
        with scene.apart():  # The two meet the same scenarios.
            return draw_scenarios(solution).pooled(scene.options.stationary)
    steps, count = solution._equilibrium.settings.time_steps, max(16, min(_AGENTS, _NUMBERS // scene.dim))
    times = scene.moments(min(_TIMES, steps + 1))
    crowds = [solution.population(t) for t in times]
    count = min(count, *map(len, crowds))
    z = np.stack([drawable(x[np.arange(count) * len(x) // count]) for x in crowds])
    return Cloud(times, z, drawable(solution.mass(times))[:, None].repeat(count, 1) / count)


def _most_different(clouds: list[Cloud], count: int, or_fewer: bool) -> list[int]:
    """By the crowds' means and spreads. With `or_fewer`, those that hardly differ are left out."""
    means, spreads = (
        np.array([moment(x.z.transpose(2, 0, 1), x.weights) for x in clouds])
        for moment in (average, deviation)
    )
    apart = np.hypot(*(np.nan_to_num(x[0] - x[1]) for x in (means, spreads))).mean(1)
    apart = np.nan_to_num(apart / np.nan_to_num(spreads).mean((0, 2)), posinf=0)
    order = np.argsort(-apart, kind="stable")[:count]
    return sorted(int(index) for index in order if apart[index] >= 0.2 * or_fewer * apart[order[0]])


def _tables(clouds: list[Cloud], scene: CrowdScene, index: int) -> tuple[np.ndarray, list[np.ndarray]]:
    period = float(scene.periods[index])
    seen = np.concatenate([x.z[..., index][x.weights > 0] for x in clouds])
    low, high = (0.0, period) if period else np.clip(extent(seen, 0.03), *scene.ends[:, index])
    found = [densities(cloud, scene.narrowed(index), (low, high)) for cloud in clouds]
    return found[0][0], [table for _, table in found]


def _other(pair: list[Axes]) -> str:
    return "the planner's crowd" if len(pair) == 1 else "the other crowd"


def _in_time(sheet: Sheet, pair: list[Axes], clouds: list[Cloud], scene: CrowdScene, index: int) -> Keys:
    (x, tables), keys = _tables(clouds, scene, index), []
    for side, axes in enumerate(pair):
        shades = carpet(axes, clouds[side].t, x, tables[side], ceiling(tables))
        axes.set_xlabel("time t")
        for other, cloud in enumerate(() if scene.periods[index] else clouds):
            mean = np.where(cloud.weights.sum(1) > 1e-3, average(cloud.z[..., index], cloud.weights), np.nan)
            (line,) = axes.plot(cloud.t, mean, **_MEANS[other] | (_OTHER if other != side else {}))
            keys += [(line, f"the {_NAMES[other]}'s mean")] * (other == side or len(pair) == 1)
    pair[0].set_ylabel(scene.name(index))
    sheet.colorbar(pair, shades, "density × mass" if scene.drains else "density")
    return keys


def _steady(_: Sheet, pair: list[Axes], clouds: list[Cloud], scene: CrowdScene, index: int) -> Keys:
    x, tables = _tables(clouds, scene, index)
    for side, axes in enumerate(pair):
        axes.fill_between(x, tables[side][0], color=BLUE, alpha=0.15, linewidth=0)
        axes.plot(x, tables[side][0], color=BLUE)
        (other,) = axes.plot(x, tables[1 - side][0], color=INK, **_OTHER)
        axes.set(xlabel=scene.name(index), xlim=(x[0], x[-1]))
    pair[0].set(ylabel="density", ylim=(0, None))
    return [(other, _other(pair))]


def _shares(_: Sheet, pair: list[Axes], clouds: list[Cloud], scene: CrowdScene, index: int) -> Keys:
    values, keys = np.arange(scene.options.discrete[index]), []
    shares = [np.array([average(x.z[..., index] == k, x.weights) for k in values]) for x in clouds]
    at_end = len(clouds[0].t) > 1 and len(values) > len(COLORS)
    for side, axes in enumerate(pair):
        own, other = shares[side], shares[1 - side]
        if len(clouds[side].t) == 1 or at_end:
            edges = np.arange(len(values) + 1) - 0.5
            axes.stairs(own[:, -1], edges, fill=True, color=BLUE, alpha=0.4)
            axes.stairs(other[:, -1], edges, color=INK, **_OTHER)
            axes.set_xlabel(scene.name(index))
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            continue
        for k, color in zip(values, COLORS, strict=False):
            keys.append((axes.plot(clouds[side].t, own[k], color=color)[0], f"{scene.name(index)} = {k}"))
            axes.plot(clouds[1 - side].t, other[k], color=color, alpha=0.6, **_OTHER)
        axes.set(xlabel="time t", xlim=(0, scene.horizon))
    pair[0].set(ylabel="share at T" if at_end else "share", ylim=(0, None))
    return [*keys, (Line2D([], [], color=INK, **_OTHER), _other(pair))]
