"""Arrays made fit to draw, and curves with a band over several runs."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from lightning_mfg.report.style import INK, NothingToDraw

# Beyond this a run has diverged, and squares or axis limits would overflow.
_LARGEST = 1e36


def drawable(values: Any) -> np.ndarray:
    """Doubles on the host, with NaN, which matplotlib leaves out, for all that is not finite."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().double().numpy()
    array = np.asarray(values, dtype=np.float64)
    return np.where(np.abs(array) < _LARGEST, array, np.nan)


def finite(values: np.ndarray) -> np.ndarray:
    """The finite entries, of which there must be some."""
    kept = values[np.isfinite(values)]
    if not kept.size:
        raise NothingToDraw("its numbers are not finite, so the run has diverged")
    return kept


def extent(values: np.ndarray, margin: float = 0.08) -> tuple[float, float]:
    """An interval, never empty, that holds the values but for a few outliers."""
    low, high = np.quantile(finite(values), [0.001, 0.999])
    size = max(abs(low), abs(high))
    pad = margin * (high - low) if high - low > 1e-9 * size else 0.05 * size or 1.0
    return float(low - pad), float(high + pad)


def mean_and_sd(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the finite entries of each column. The sample SD needs two of them, and is otherwise NaN."""
    count = np.isfinite(rows).sum(0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.nansum(rows, 0) / count
        return mean, np.sqrt(np.nansum((rows - mean) ** 2, 0) / np.where(count > 1, count - 1, np.nan))


def reference_line(axes: Axes, x: np.ndarray, y: np.ndarray) -> Line2D:
    return axes.plot(x, y, color=INK, linestyle=(0, (3, 2.5)), linewidth=1.3)[0]


def at_least(axes: Axes, height: float) -> None:
    """Widen the view. A curve that stands still would be magnified until its noise fills the axes."""
    low, high = axes.dataLim.intervaly
    pad = max(0, np.nan_to_num(height) - (high - low)) / 2
    axes.update_datalim([(0, low - pad), (0, high + pad)], updatex=False)
    axes.autoscale_view()


def band(axes: Axes, x: np.ndarray, rows: np.ndarray, color: str, *, log: bool = False) -> Line2D:
    """The mean of the runs' rows ± 2 SD. A log axis cannot show the lower edge, and gets the upper half."""
    mean, sd = mean_and_sd(rows)
    if len(rows) > 1:
        low, high = mean if log else mean - 2 * sd, mean + 2 * sd
        if len(x) == 1:
            axes.vlines(x, low, high, color=color, alpha=0.25, linewidth=6)
        else:
            axes.fill_between(x, low, high, color=color, alpha=0.18, linewidth=0)
    return axes.plot(x, mean, color=color, marker="o" if len(x) <= 25 else "", markersize=3.5)[0]
