"""How large, how wide and how long the scenarios are on which a solution is judged."""

import math

import torch

from lightning_mfg.evaluation.extended.excess import steps_for
from lightning_mfg.evaluation.extended.mixing import Mixing, mixing_in, span_for, units_at
from lightning_mfg.method.crowd.march import Front
from lightning_mfg.method.crowd.step_length import fastest_rate
from lightning_mfg.method.crowd.units import Units
from lightning_mfg.method.scenarios.equilibrium import ScenarioEquilibrium
from lightning_mfg.method.scenarios.worlds import Agents

_FULL_EFFORT = 500  # A run of fewer iterations gets less.
_LARGER, _MOST_AGENTS = 4, 256
_MIXING_STEPS = 400
_LONGEST = 4.0  # In training's steps.
_STABLE = 0.8  # A step times the fastest rate.


def effort_of(solved: ScenarioEquilibrium) -> float:
    return min(1.0, solved.settings.effort / _FULL_EFFORT)


def crowd_size(solved: ScenarioEquilibrium) -> int:
    """More agents than training has, so that a fault of its small crowds shows."""
    size = solved.settings.group_size
    return max(2 * size, min(_LARGER * size, _MOST_AGENTS)) if effort_of(solved) == 1 else size


def present_units(solved: ScenarioEquilibrium) -> Units:
    return units_at(solved.networks.units(), solved.game.space, solved.agents.z.flatten(0, 1))


def path_steps(
    solved: ScenarioEquilibrium, span: float, longer: float, least: int, most: int
) -> tuple[int, float]:
    """The steps of a path, and its span. They only multiply an error, and so are `longer` than training's.

    But they must be stable. So up to a horizon they may be twice the `most`, and with none the span is cut.
    """
    h, game, (z, weights) = float(solved.move_length), solved.game, solved.agents
    if game.options.stationary:
        return steps_for(span, 2 * h, least, most), min(span, most * _LONGEST * h)
    t = (torch.arange(len(z), device=z.device, dtype=z.dtype)[:, None] + 0.5) * (span / len(z))
    crowd, front = solved.society.worlds(t, solved.agents), Front(z.flatten(0, 1), weights.flatten())
    rate = float(fastest_rate(crowd.society, crowd, crowd.per_row(t, len(front.z)), front))
    return steps_for(
        span, min(longer * h, _STABLE / rate if 0 < rate < math.inf else h), least, 2 * most
    ), span


def mixing_and_span(solved: ScenarioEquilibrium, units: Units) -> tuple[Mixing | None, float]:
    """With no horizon, how soon an agent forgets where it was, in one crowd; and how long a path must be."""
    game, chart = solved.game, solved.networks.chart
    if not game.options.stationary:
        return None, game.horizon
    assert chart is not None
    crowd = solved.society.worlds(game.time(0), Agents(*(x[:1] for x in solved.agents)))
    most = math.ceil(_MIXING_STEPS * effort_of(solved))
    mixing = mixing_in(
        crowd.society, chart, crowd, crowd.agents.z[0], units, float(solved.move_length), max(10, most)
    )
    return mixing, max(span_for(game.options.discount, mixing), float(solved.move_length))
