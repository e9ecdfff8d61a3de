"""The crowds of a game's equilibrium and of its planner's optimum, side by side."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from lightning_mfg.report.extended import frame
from lightning_mfg.report.extended.scene import COLORS, ExtendedScene
from lightning_mfg.report.marginals import Cloud, average, carpet, ceiling, densities, deviation
from lightning_mfg.report.scenarios.draws import draw_scenarios
from lightning_mfg.report.series import drawable, extent
from lightning_mfg.report.style import BLUE, INK, MUTED, ORANGE, NothingToDraw, Picture, colorbar, styled
from lightning_mfg.report.subject import Subject
from lightning_mfg.report.summary import number

_TIMES, _NUMBERS, _AGENTS, _MOST_ROWS = 51, 100_000, 4096, 2
_NAMES = ("equilibrium", "planner")
_MEANS: tuple[dict[str, Any], ...] = ({"color": INK}, {"color": ORANGE})
_OTHER: dict[str, Any] = {"ls": (0, (3, 2.5)), "lw": 1.3}


def anarchy_figure(game: Subject, planner: Subject, title: str) -> Picture:
    """A column for each, and a row for each of the components in which they differ most."""
    scene = ExtendedScene([game])
    with styled(), scene.apart():
        clouds = [_cloud(solution, scene) for solution in (game, planner)]
        rows = _most_different(clouds, scene)
        figure, keys = Picture((8.0, 1.6 + 2.5 * len(rows))), []
        figure.suptitle(title, fontsize=12, fontweight="bold")
        panels = figure.subplots(len(rows), 2, sharey="row", squeeze=False)
        for pair, index in zip(panels, rows, strict=True):
            try:
                paint = _shares if index in scene.discrete else _steady if len(clouds[0].t) == 1 else _in_time
                keys += paint(figure, list(pair), clouds, scene, index)
            except NothingToDraw as reason:
                pair[0].text(0, 0.5, f"Not drawn: {reason}.", color=MUTED, transform=pair[0].transAxes)
        pooled = ", over many scenarios" if scene.options.common_noise_dim else ""
        for axes, name, solution in zip(panels[0], _NAMES, (game, planner), strict=True):
            axes.set_title(f"The {name}{pooled}: cost {number(solution.metrics.get('cost'), 5)}", fontsize=10)
        frame.finish(figure, keys)
    return figure


def _cloud(solution: Subject, scene: ExtendedScene) -> Cloud:
    if scene.options.common_noise_dim:
        with scene.apart():  # The two meet the same scenarios.
            return draw_scenarios(solution).pooled(scene.options.stationary)
    steps, count = solution._equilibrium.settings.time_steps, max(16, min(_AGENTS, _NUMBERS // scene.dim))
    times = scene.moments(min(_TIMES, steps + 1))
    crowds = [solution.population(t) for t in times]
    count = min(count, *map(len, crowds))
    z = np.stack([drawable(x[np.arange(count) * len(x) // count]) for x in crowds])
    return Cloud(times, z, drawable(solution.mass(times))[:, None].repeat(count, 1) / count)


def _most_different(clouds: list[Cloud], scene: ExtendedScene) -> list[int]:
    """By the crowds' means and spreads. Components that hardly differ are left out, but for the first."""
    means, spreads = (
        np.array([moment(x.z.transpose(2, 0, 1), x.weights) for x in clouds])
        for moment in (average, deviation)
    )
    apart = np.hypot(*(np.nan_to_num(x[0] - x[1]) for x in (means, spreads))).mean(1)
    apart = np.nan_to_num(apart / np.nan_to_num(spreads).mean((0, 2)), posinf=0)
    order = np.argsort(-apart, kind="stable")[:_MOST_ROWS]
    return sorted(int(index) for index in order if apart[index] >= 0.2 * apart[order[0]])


def _sheets(clouds: list[Cloud], scene: ExtendedScene, index: int) -> tuple[np.ndarray, list[np.ndarray]]:
    period = float(scene.periods[index])
    seen = np.concatenate([x.z[..., index][x.weights > 0] for x in clouds])
    low, high = (0.0, period) if period else np.clip(extent(seen, 0.03), *scene.ends[:, index])
    found = [densities(cloud, index, (low, high), period > 0) for cloud in clouds]
    return found[0][0], [sheet for _, sheet in found]


def _in_time(
    figure: Picture, pair: list[Axes], clouds: list[Cloud], scene: ExtendedScene, index: int
) -> frame.Keys:
    (x, sheets), keys = _sheets(clouds, scene, index), []
    for side, axes in enumerate(pair):
        shades = carpet(axes, clouds[side].t, x, sheets[side], ceiling(sheets))
        axes.set_xlabel("time t")
        for other, cloud in enumerate(() if scene.periods[index] else clouds):
            mean = np.where(cloud.weights.sum(1) > 1e-3, average(cloud.z[..., index], cloud.weights), np.nan)
            (line,) = axes.plot(cloud.t, mean, **_MEANS[other] | (_OTHER if other != side else {}))
            keys += [(line, f"the {_NAMES[side]}'s mean")] * (other == side)
    pair[0].set_ylabel(scene.name(index))
    colorbar(figure, pair, shades, "density × mass" if scene.drains else "density")
    return keys


def _steady(
    _: Picture, pair: list[Axes], clouds: list[Cloud], scene: ExtendedScene, index: int
) -> frame.Keys:
    x, sheets = _sheets(clouds, scene, index)
    for side, axes in enumerate(pair):
        axes.fill_between(x, sheets[side][0], color=BLUE, alpha=0.15, linewidth=0)
        axes.plot(x, sheets[side][0], color=BLUE)
        (other,) = axes.plot(x, sheets[1 - side][0], color=INK, **_OTHER)
        axes.set(xlabel=scene.name(index), xlim=(x[0], x[-1]))
    pair[0].set(ylabel="density", ylim=(0, None))
    return [(other, "the other crowd")]


def _shares(
    _: Picture, pair: list[Axes], clouds: list[Cloud], scene: ExtendedScene, index: int
) -> frame.Keys:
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
    return [*keys, (Line2D([], [], color=INK, **_OTHER), "the other crowd")]
