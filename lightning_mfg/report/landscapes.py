"""The value of a plain game, on lines through the crowd."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from lightning_mfg.problem.game import Reference
from lightning_mfg.report.plain_scene import PlainScene
from lightning_mfg.report.series import band, drawable, extent, finite, reference_line
from lightning_mfg.report.sheet import Sheet
from lightning_mfg.report.style import BLUE, INK
from lightning_mfg.report.subject import Subject


def value(sheet: Sheet, scene: PlainScene) -> None:
    _over_time(sheet, scene, _landscape(scene, scene.solution), "value v", "viridis")


def value_error(sheet: Sheet, scene: PlainScene) -> None:
    assert scene.reference is not None
    error = np.abs(_landscape(scene, scene.solution) - _landscape(scene, scene.reference))
    _over_time(sheet, scene, error, "|v − reference|", "magma")


def diagonal(sheet: Sheet, scene: PlainScene) -> None:
    mean, sd = scene.start
    finite(mean)
    sd, axes = np.nan_to_num(sd), sheet.one()
    if not sd.any():  # All start in one point: go as far as they will spread.
        sd = np.nan_to_num(drawable(scene.paths.z[:, :16].flatten(0, 1).std(0)))
    # √3 SD is the half-width of a uniform law, so that the paper's games get the paper's −1 ≤ s ≤ 1.
    s, size = np.linspace(-np.sqrt(3), np.sqrt(3), 61), np.sqrt(np.mean(sd**2))
    if scene.dim == 1 or (np.ptp(mean) <= size and sd.max() <= 3 * sd.min()):
        s = mean.mean() + s * (size or 0.05 * abs(mean.mean()) or 1.0)
        states = np.repeat(s[:, None], scene.dim, 1)
        name = scene.name(0) if scene.dim == 1 else "s"
        axes.set(xlabel=name, ylabel=f"v(0, {name})" if scene.dim == 1 else "v(0, s·1)")
    else:  # The line s·1 would miss this crowd, or mix its units.
        states = mean + s[:, None] * sd
        axes.set(xlabel="s, in standard deviations of each coordinate", ylabel="v(0, mean + s·SD)")
    learnt = np.stack([scene.ask(solution, "value", 0, states)[:, 0] for solution in scene.solutions])
    finite(learnt)
    entries = [(band(axes, s, learnt, BLUE), "learnt")]
    if scene.reference is not None:
        entries.append((reference_line(axes, s, scene.ask(scene.reference, "value", 0, states)), "reference"))
        sheet.legend(entries)


def _points(scene: PlainScene) -> int:
    """Points along an axis: fewer where each is a long vector."""
    return 61 if scene.dim <= 200 else 31 if scene.dim <= 2000 else 21


def _grid(scene: PlainScene) -> tuple[np.ndarray, np.ndarray]:
    points = _points(scene)
    times = np.linspace(0, scene.horizon, 1 + (points - 1) * 2 // 3)
    return times, np.linspace(*extent(scene.coordinate(scene.across), 0.03), points)


def _landscape(scene: PlainScene, source: Subject | Reference) -> np.ndarray:
    times, along = _grid(scene)
    return np.stack([scene.ask(source, "value", t, scene.line(t, along))[:, 0] for t in times], 1)


def _over_time(sheet: Sheet, scene: PlainScene, values: np.ndarray, label: str, colors: str) -> None:
    axes, (times, along), z = sheet.one(), _grid(scene), scene.coordinate(scene.across)
    # Far from the crowd nothing was learnt, and what is there must not use up the colours.
    low, high = (np.interp(times, scene.times, edge) for edge in (z.min(1), z.max(1)))
    visited = values[(along[:, None] >= low) & (along[:, None] <= high)]
    _shade(sheet, axes, times, along, values, label, colors, visited)
    axes.plot(scene.times, z[:, :16], color=INK, alpha=0.2, linewidth=1.5)
    axes.plot(scene.times, z[:, :16], color="white", alpha=0.8, linewidth=0.7)
    axes.set(xlabel="time t", ylabel=scene.name(scene.across), xlim=times[[0, -1]], ylim=along[[0, -1]])


def _shade(
    sheet: Sheet,
    axes: Axes,
    x: np.ndarray,
    y: np.ndarray,
    values: np.ndarray,
    label: str,
    colors: str,
    scale: np.ndarray | None = None,
) -> None:
    """Filled contours, whose colours reach little beyond the values in `scale`, where that is given."""
    kept = finite(values)
    if scale is not None and np.isfinite(scale).sum() > 20:
        low, high = extent(kept.clip(*extent(scale, 0.5)), 0)
    else:
        low, high = extent(kept, 0)
    contours = np.asarray(MaxNLocator(16).tick_values(low, high))
    beyond = ["neither", "min", "max", "both"][
        int(kept.min() < contours[0]) + 2 * int(kept.max() > contours[-1])
    ]
    shades = axes.contourf(x, y, np.ma.masked_invalid(values), contours, cmap=colors, extend=beyond)
    axes.grid(False)
    sheet.colorbar(axes, shades, label, ticks=contours[::2])
