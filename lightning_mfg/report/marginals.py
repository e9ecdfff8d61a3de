"""One component of a weighted crowd: its moments, and its density as a carpet over time."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from scipy.ndimage import gaussian_filter1d

from lightning_mfg.report.series import finite

_SHADES = LinearSegmentedColormap.from_list("carpet", ["#ffffff", "#bfdbfe", "#60a5fa", "#2563eb"])
_BINS = 120


class Cloud(NamedTuple):
    """A crowd at R times: `t` (R,), states (R, n, d), and weights (R, n) that add up to the mass."""

    t: np.ndarray
    z: np.ndarray
    weights: np.ndarray


def average(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over the last axis, that of the agents. It is NaN where all have left."""
    return np.where(weights > 0, x * weights, 0).sum(-1) / weights.sum(-1)


def deviation(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.sqrt(average((x - average(x, weights)[..., None]) ** 2, weights))


def densities(
    cloud: Cloud, index: int, limits: tuple[float, float], circle: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The middles of the bins, and the density there times the mass, (R, bins)."""
    edges, x = np.linspace(*limits, _BINS + 1), cloud.z[..., index]
    step, rows = edges[1] - edges[0], []
    for values, weights, spread in zip(x, cloud.weights, deviation(x, cloud.weights), strict=True):
        kept = np.isfinite(values + weights)
        counts = np.histogram(values[kept], edges, weights=weights[kept])[0]
        blur = np.clip(np.nan_to_num(1.06 * spread * len(values) ** -0.2 / step), 0.6, _BINS / 20)
        rows.append(gaussian_filter1d(counts / step, blur, mode="wrap" if circle else "reflect"))
    return edges[:-1] + step / 2, np.array(rows)


def ceiling(sheets: list[np.ndarray]) -> float:
    """The top of a scale for several crowds. It cuts off a few times at which all are in one place."""
    return float(np.quantile(finite(np.concatenate([sheet.max(1) for sheet in sheets])), 0.9)) or 1.0


def carpet(axes: Axes, t: np.ndarray, x: np.ndarray, sheet: np.ndarray, top: float) -> Any:
    axes.grid(False)
    axes.set(xlim=(t[0], t[-1]), ylim=(x[0], x[-1]))
    return axes.pcolormesh(t, x, sheet.T, cmap=_SHADES, norm=PowerNorm(0.7, 0, top), shading="gouraud")
