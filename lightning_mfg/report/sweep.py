"""The figure of a sweep: the cost and the error estimates against the argument."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from numbers import Real
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lightning_mfg.evaluation.verdict import CHECKS
from lightning_mfg.report.sheet import Keys, Sheet, sheet_on
from lightning_mfg.report.style import (
    BLUE,
    GREEN,
    MUTED,
    ORANGE,
    RED,
    Picture,
    label_powers,
    shortened,
    styled,
)
from lightning_mfg.report.summary import described

_WIDE = 30  # Positive values that span more than this factor get a logarithmic axis.


Rows = Sequence[Mapping[str, Any]]


def sweep_figure(name: str, rows: Rows, planner: bool = False, ax: Any = None) -> Figure:
    """From the rows of its table. One Axes gets the cost alone.

    Values that are not numbers stand side by side, in their order. Where a value comes twice, the line
    follows the order of the runs, and so shows any loop.
    """
    values = [row[name] for row in rows]
    numeric = all(isinstance(x, Real) and not isinstance(x, bool) for x in values)
    places = np.array(values if numeric else range(len(values)), dtype=float)
    order = places.argsort(kind="stable") if len(set(places)) == len(places) else np.arange(len(places))
    x, rows = places[order], [rows[index] for index in order]
    with styled() if ax is None else nullcontext():
        sheet = Sheet(picture := Picture()) if ax is None else sheet_on(ax)
        with sheet.drawing():
            above, *below = panels = sheet.panels(1 if sheet.room == 1 else 2, 1, shortened(name, 60))
            above.set_ylabel("the planner's cost to all" if planner else "cost")
            keys = _costs(above, x, rows) + [key for axes in below for key in _estimates(axes, x, rows)]
            for axes in panels:
                if not numeric:
                    axes.set_xticks(x, [shortened(described(y), 12) for y in values], parse_math=False)
                elif 0 < _WIDE * x.min() < x.max():
                    axes.set(xscale="log")
                    label_powers(axes.xaxis)
            if ax is None:
                picture.set_size_inches(6.0, 5.6)
            sheet.legend(keys)
    return cast(Figure, sheet.figure)


def _column(rows: Rows, key: str) -> np.ndarray:
    return np.array([row[key] for row in rows], dtype=float)


def _costs(axes: Axes, x: np.ndarray, rows: Rows) -> Keys:
    cost, passed = _column(rows, "cost"), _column(rows, "converged") == 1
    axes.plot(x, cost, color=MUTED, linewidth=1)
    keys: Keys = []
    for shown, style, label in (
        (passed, {"marker": "o", "color": MUTED}, "converged"),
        (~passed & np.isfinite(cost), {"marker": "X", "color": RED, "ms": 9}, "not converged"),
    ):
        keys += [(axes.plot(x[shown], cost[shown], ls="none", **style)[0], label)] if shown.any() else []
    failed = [at for at, row in zip(x, rows, strict=True) if row["error"]]
    return keys + [(axes.axvline(at, color=RED, ls=":"), "failed") for at in failed]


def _estimates(axes: Axes, x: np.ndarray, rows: Rows) -> Keys:
    keys: Keys = []
    for check, color in zip(CHECKS, (BLUE, ORANGE, GREEN), strict=True):
        estimates = np.where(_column(rows, check.key) > 0, _column(rows, check.key), np.nan)
        keys.append((axes.plot(x, estimates, "o-", color=color, ms=4, linewidth=1)[0], check.title))
    axes.set(ylabel="estimated relative error", yscale="log")
    low, high = axes.get_ylim()
    axes.set_ylim(low / 1.6, high * 1.6)
    label_powers(axes.yaxis)
    return keys
