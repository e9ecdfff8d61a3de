"""The mean state over a finite horizon: of the whole crowd, and of each kind of agent."""

import numpy as np

from lightning_mfg.report import frame
from lightning_mfg.report.crowd_scene import CrowdScene
from lightning_mfg.report.series import at_least, band, drawable, finite, reference_line
from lightning_mfg.report.sheet import Sheet
from lightning_mfg.report.style import BLUE, MUTED
from lightning_mfg.report.subject import Subject

_TIMES = 51
_ALL_OF = 3  # With no more components than this, all are drawn.


def mean(sheet: Sheet, scene: CrowdScene) -> None:
    """A circle's mean would depend on where it is cut, and is left out."""
    few = not scene.picked.states and len(scene.continuous) <= _ALL_OF
    shown = [index for index in (scene.continuous if few else scene.listed) if not scene.periods[index]]
    times, kinds = scene.moments(_TIMES), scene.groups if len(scene.groups) > 1 else []
    whole = np.stack([drawable(solution.mean(times)[:, shown]) for solution in scene.solutions])
    finite(whole)
    parts = np.array([_by_kind(scene, s, times, shown) for s in scene.solutions if kinds])
    whole[scene.gone(times)] = np.nan
    if kinds:
        parts[scene.gone(times)] = np.nan
    exact = None
    if scene.reference is not None:
        exact = np.stack([scene.ask(scene.reference, "mean", t)[0, shown] for t in times])
    for column, axes in sheet.stack([f"mean of {scene.name(index)}" for index in shown], "time t"):
        keys = [(band(axes, times, parts[:, :, k, column], x.color), x.label) for k, x in enumerate(kinds)]
        color, label = (MUTED, "whole crowd") if kinds else (BLUE, "learnt")
        keys.append((band(axes, times, whole[..., column], color), label))
        keys = [(frame.key(line), name) for line, name in keys]
        if exact is not None:
            keys.append((reference_line(axes, times, exact[:, column]), "reference"))
        at_least(axes, 0.1 * scene.visited[:, shown[column]].std())
        axes.set_xlim(0, scene.horizon)
    sheet.legend(keys if len(keys) > 1 else [])


def _by_kind(scene: CrowdScene, solution: Subject, times: np.ndarray, shown: list[int]) -> np.ndarray:
    """(times, kinds, shown), and NaN where a kind has nobody. The particles are known at grid times alone."""
    known, means = scene.grid_times(len(times)), []
    for t in known:
        z = drawable(solution.population(t))
        members = np.stack([scene.among(z, kind) for kind in scene.groups])
        means.append(members @ z[:, shown] / members.sum(1, keepdims=True))
    return np.apply_along_axis(lambda column: np.interp(times, known, column), 0, np.array(means))
