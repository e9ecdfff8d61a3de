"""A game's named points and paths, in each view of the crowd."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lightning_mfg.report.crowd_scene import CrowdScene
from lightning_mfg.report.style import INK, RED

# The first two points are marked as the paper marks its target and its barrier.
_POINTS = [("X", RED), ("o", "#facc15"), ("s", "#c026d3"), ("^", "#22d3ee"), ("D", "#ffffff"), ("v", INK)]
_PATHS = [RED, "#c026d3", INK, "#92400e"]


def marks(scene: CrowdScene) -> Iterator[tuple[str, np.ndarray, dict[str, Any]]]:
    """Each landmark's name, positions (k, d) and line style."""
    points, paths = cycle(_POINTS), cycle(_PATHS)
    for name, mark in scene.landmarks:
        if len(mark) == 1:
            marker, color = next(points)
            style = {"marker": marker, "color": color, "ms": 10, "mec": INK, "mew": 0.7, "ls": "none"}
        else:
            style = {"color": next(paths), "ls": (0, (4, 2)), "lw": 1.4}
        yield name, mark, style | {"zorder": 5}


def in_plane(axes: Axes, scene: CrowdScene) -> list[tuple[Any, str]]:
    """Draw them in the two shown coordinates. Returns the legend's entries."""
    return [(axes.plot(*mark[:, scene.shown].T, **style)[0], name) for name, mark, style in marks(scene)]


def at_time(axes: Axes, scene: CrowdScene, t: float) -> None:
    """In the plane, a dot where each one that moves is at that time."""
    for _, mark, style in () if scene.options.stationary else marks(scene):
        if len(mark) > 1:
            place = position(mark[:, scene.shown], t / scene.horizon)
            axes.plot(*place, "o", color=style["color"], mec=INK, mew=0.7, ms=7, zorder=5)


def in_time(axes: Axes, scene: CrowdScene, coordinates: list[int]) -> list[tuple[Any, str]]:
    """Draw them against time. A point holds at all times: it is a line, with its marker at T."""
    entries = []
    for name, mark, style in marks(scene):
        if len(mark) == 1:
            mark, style = (
                mark.repeat(2, 0),
                style | {"ls": ":", "lw": 1.4, "markevery": [1], "clip_on": False},
            )
        times = np.linspace(0, scene.horizon, len(mark))
        entries.append((axes.plot(times, *mark[:, coordinates].T, **style)[0], name))
    return entries


def position(mark: np.ndarray, share: float) -> np.ndarray:
    """Where a landmark is after this share of the horizon."""
    return np.array([np.interp(share, np.linspace(0, 1, len(mark)), column) for column in mark.T])
