"""One component of a weighted crowd: its moments, and its density as a carpet over time."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, PowerNorm

from lightning_mfg.report.crowd_scene import CrowdScene
from lightning_mfg.report.series import finite

_SHADES = LinearSegmentedColormap.from_list("carpet", ["#ffffff", "#bfdbfe", "#60a5fa", "#2563eb"])
_POINTS = 161


class Cloud(NamedTuple):
    """A crowd at R times: `t` (R,), states (R, n, d), and weights (R, n) that add up to the mass.

    It may pool several `scenarios` of a common noise, one after the other.
    """

    t: np.ndarray
    z: np.ndarray
    weights: np.ndarray
    scenarios: int = 1

    def density(self, scene: CrowdScene, row: int, points: np.ndarray, chosen: Any = True) -> np.ndarray:
        """Of the `chosen` agents at one time, in the scene's shown components, times their mass."""
        count = self.z.shape[1]
        families = np.arange(count) * self.scenarios // count if self.scenarios > 1 else None
        return scene.smoothed(self.z[row][:, scene.shown], self.weights[row] * chosen, points, families)


def average(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over the last axis, that of the agents. It is NaN where all have left."""
    return np.where(weights > 0, x * weights, 0).sum(-1) / weights.sum(-1)


def deviation(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.sqrt(average((x - average(x, weights)[..., None]) ** 2, weights))


def densities(cloud: Cloud, scene: CrowdScene, limits: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """Points along the scene's one component, and the density there times the mass, (R, points)."""
    x = np.linspace(*limits, _POINTS)
    return x, np.array([cloud.density(scene, row, x[:, None]) for row in range(len(cloud.t))])


def ceiling(tables: list[np.ndarray]) -> float:
    """The top of a scale for several crowds. It cuts off a few times at which all are in one place."""
    return float(np.quantile(finite(np.concatenate([table.max(1) for table in tables])), 0.9)) or 1.0


def carpet(axes: Axes, t: np.ndarray, x: np.ndarray, table: np.ndarray, top: float) -> Any:
    axes.grid(False)
    axes.set(xlim=(t[0], t[-1]), ylim=(x[0], x[-1]))
    norm = PowerNorm(0.7, 0, top)
    return axes.pcolormesh(t, x, table.T, cmap=_SHADES, norm=norm, shading="gouraud", rasterized=True)
