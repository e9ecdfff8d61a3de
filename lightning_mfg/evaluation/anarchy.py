"""How much more an equilibrium costs than the planner's optimum, and how well that is known."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from lightning_mfg.evaluation.verdict import CONTROL


class Price(NamedTuple):
    """The ratio of the costs and their difference, each with its error. A ratio with no meaning is NaN."""

    value: float
    error: float
    gap: float
    gap_error: float


def price_of(game: Mapping[str, Any], planner: Mapping[str, Any], distance: float, steady: bool) -> Price:
    """From the metrics of the two runs.

    The cost to all is taken to be a parabola in the control, with its bottom at the planner's and the height
    `gap` at the game's. An error of the game's control that is r times the way between the two then moves it
    by up to gap (2r + r²), and such an error of the planner's by gap r².

    Args:
        distance: That between the two controls, relative to the size of the game's.
        steady: Whether each cost is taken from its own steady crowd, which the planner does not minimise.
    """
    (cost, noise, off), (best, best_noise, best_off) = (
        [
            math.nan if metrics.get(key) is None else metrics[key]
            for key in ("cost", "cost_stderr", CONTROL.key)
        ]
        for metrics in (game, planner)
    )
    gap = cost - best
    # Controls that are no further apart than their errors leave a gap that is itself all error.
    # The planner's control is at most 1 + distance times the size of the game's.
    nearness = 1 / max(distance, 1e-300)
    r, best_r = min(1, off * nearness), min(1, best_off * (nearness + 1))
    error = math.hypot(noise, abs(gap) * (2 * r + r**2))
    best_error = math.hypot(best_noise, abs(gap) * (2 * best_r * steady + best_r**2))
    gap_error = math.hypot(error, best_error)
    if not (cost > 0 and best > 0) or best <= best_error:
        return Price(math.nan, math.nan, gap, gap_error)
    return Price(cost / best, math.hypot(error, cost / best * best_error) / best, gap, gap_error)
