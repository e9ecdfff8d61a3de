"""The figure of a sweep: the cost and the error estimates against the argument."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from lightning_mfg.evaluation.verdict import CHECKS
from lightning_mfg.report.style import (
    BLUE,
    GREEN,
    MUTED,
    ORANGE,
    RED,
    Picture,
    label_powers,
    legend,
    shortened,
    styled,
)

_WIDE = 30  # Positive values that span more than this factor get a logarithmic axis.


def sweep_figure(name: str, rows: Sequence[Mapping[str, Any]], planner: bool = False) -> Picture:
    """From the rows of its table. Values that are not numbers stand side by side, in their order."""
    values = [row[name] for row in rows]
    numeric = all(isinstance(x, Real) and not isinstance(x, bool) for x in values)
    places = np.array(values if numeric else range(len(values)), dtype=float)
    order = places.argsort(kind="stable")
    x, rows = places[order], [rows[index] for index in order]

    def column(key: str) -> np.ndarray:
        return np.array([row[key] for row in rows], dtype=float)

    with styled():
        figure = Picture((6.0, 5.6))
        above, below = figure.add_subplot(2, 1, 1), figure.add_subplot(2, 1, 2)
        above.sharex(below)
        cost, passed = column("cost"), column("converged") == 1
        above.plot(x, cost, color=MUTED, linewidth=1)
        entries: list[tuple[Any, str]] = []
        for shown, style, label in (
            (passed, {"marker": "o", "color": MUTED}, "converged"),
            (~passed & np.isfinite(cost), {"marker": "X", "color": RED, "ms": 9}, "not converged"),
        ):
            entries += (
                [(above.plot(x[shown], cost[shown], ls="none", **style)[0], label)] if shown.any() else []
            )
        failed = [
            above.axvline(at, color=RED, ls=":") for at, row in zip(x, rows, strict=True) if row["error"]
        ]
        entries += [(line, "failed") for line in failed[:1]]
        for check, color in zip(CHECKS, (BLUE, ORANGE, GREEN), strict=True):
            estimates = np.where(column(check.key) > 0, column(check.key), np.nan)
            entries.append((below.plot(x, estimates, "o-", color=color, ms=4, linewidth=1)[0], check.title))
        above.set(ylabel="the planner's cost to all" if planner else "cost")
        above.tick_params(labelbottom=False)
        below.set(xlabel=shortened(name, 60), ylabel="estimated relative error", yscale="log")
        low, high = below.get_ylim()
        below.set_ylim(low / 1.6, high * 1.6)
        label_powers(below.yaxis)
        if not numeric:
            below.set_xticks(x, [shortened(str(value), 12) for value in values])
        elif 0 < _WIDE * x[0] < x[-1]:
            below.set(xscale="log")
            label_powers(below.xaxis)
        legend(figure, entries)
    return figure
