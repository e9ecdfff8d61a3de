"""The simulated cost of an extended game's solution, and its errors where there is a reference."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lightning_mfg.evaluation.estimate import own_stream, sample_size
from lightning_mfg.evaluation.extended.assessment import path_span
from lightning_mfg.evaluation.extended.excess import Excess, steps_for
from lightning_mfg.evaluation.extended.mixing import mixing_of, present_units
from lightning_mfg.evaluation.metrics import MeanWithError, RelativeError
from lightning_mfg.method.crowd.motion import Motion
from lightning_mfg.method.crowd.resampling import Ladder, in_order
from lightning_mfg.method.extended.equilibrium import ExtendedEquilibrium
from lightning_mfg.method.extended.walk import usual_starts
from lightning_mfg.method.paths import rows_at_once
from lightning_mfg.method.planner.tolls import terminal_toll
from lightning_mfg.method.ranks import Ranks
from lightning_mfg.method.scenarios.equilibrium import ScenarioEquilibrium

# The reference's "value", "control" or "mean", at one time and some states.
Exact = Callable[..., Tensor]
_REPLICATES, _PATHS, _FEW_PATHS, _STARTS_PER_PATH = 16, 1024, 128, 64
_POOL, _POOL_NUMBERS = 64, 2**19
_MOST_STEPS, _FEW_STEPS, _SHORT_RUN = 200, 20, 500
_CONTROL_POINTS, _CONTROL_TIMES, _VALUE_POINTS = 4096, 25, 1000


def costs_of(
    solved: ExtendedEquilibrium, motion: Motion, z: Tensor, span: float, most_steps: int, late: bool = False
) -> Tensor:
    """What each start pays under the motion's control beyond what v says; or beyond the ergodic cost.

    That is averaged over the `late` part of the paths alone, if the starts are not in their steady law.
    """
    steps = steps_for(span, float(solved.move_length), min(_FEW_STEPS, most_steps), most_steps)
    paths = Excess(solved.generator, motion, torch.zeros_like(z[:, :1]), z, 1, steps, span)
    totals = paths.totals(solved.crowd, unbiased=True)
    if not solved.game.options.ergodic:
        return totals.excess
    return totals.late_rate if late else totals.excess / span


def extended_scores(
    solved: ExtendedEquilibrium, exact: Exact | None, final: bool, ranks: Ranks
) -> dict[str, float]:
    """The cost is the mean of v over many starts, plus the mean excess over a few paths."""
    game, options, zero = solved.game, solved.game.options, solved.game.time(0)
    thorough = final and solved.settings.effort >= _SHORT_RUN
    paths = max(
        _REPLICATES, sample_size(game.state_dim, _PATHS if final else _FEW_PATHS, solved.settings.effort)
    )
    solved, most, span = (
        solved.seen_through(4 * solved.settings.partners),
        _MOST_STEPS if thorough else _FEW_STEPS,
        game.horizon,
    )
    cost, above, best = (MeanWithError(sync_on_compute=ranks.size > 1).to(game.device) for _ in range(3))
    with own_stream(game.device, 1, ranks.rank):
        if options.stationary:
            span = path_span(
                solved, mixing_of(solved, present_units(solved), float(solved.move_length), most)
            )
            span = min(span, 2 * most * float(solved.move_length))
        gaps = costs_of(solved, solved.motion, usual_starts(solved, paths), span, most) - _revenue(solved)
        for gap in gaps.view(_REPLICATES, -1).mean(1):
            z = _even_starts(
                solved, min(paths * _STARTS_PER_PATH // _REPLICATES, rows_at_once(game.state_dim))
            )
            if options.ergodic:
                cost.update(solved.generator.average_cost(z).double().mean() + gap)
                continue
            cost.update(learnt := solved.value(zero, z).double().mean() + gap)
            if exact:
                best.update(optimum := exact("value", 0.0, z).double().mean())
                above.update(learnt - optimum)
        scores = dict(zip(("cost", "cost_stderr"), cost.compute().tolist(), strict=True))
        if exact and has_optimal_cost(solved):
            optimum, (excess, error) = best.compute()[0], above.compute()
            scores |= {"rc": float(excess / optimum), "rc_stderr": float(error / optimum.abs())}
        return scores | (_errors(solved, exact, ranks) if exact else {})


def has_optimal_cost(solved: ExtendedEquilibrium | ScenarioEquilibrium) -> bool:
    """Whether that is the mean of a reference's value. Where agents leave, a planner's holds tolls too."""
    options = solved.game.options
    return not (options.ergodic or (solved.networks.planner and options.absorbs))


def _revenue(solved: ExtendedEquilibrium) -> Tensor | float:
    """What a planner's tolls come to, which is no cost to all. It is zero unless agents leave."""
    game = solved.game
    if not (solved.networks.planner and game.options.absorbs):
        return 0.0
    toll = solved.generator.toll(solved.crowd)
    worth = game.discount_factor(toll.others.t)
    total = torch.trapezoid(toll.revenue * worth, toll.others.t[:, 0])
    return total + worth[-1] * terminal_toll(game, solved.crowd).revenue[0]


def _even_starts(solved: ExtendedEquilibrium, n: int) -> Tensor:
    """Evenly spaced ones of a larger draw, which has less noise."""
    step = max(1, min(_POOL, _POOL_NUMBERS // (n * solved.game.state_dim)))
    pool = usual_starts(solved, step * n)[None]
    return in_order(solved.game.space, pool, pool[..., 0])[0][0, int(torch.randint(step, ())) :: step]


def _errors(solved: ExtendedEquilibrium, exact: Exact, ranks: Ranks) -> dict[str, float]:
    game, table, space = solved.game, solved.crowd.table, solved.game.space
    orders = {"re1": 1, "re_inf": math.inf, "control_error": 2}
    errors = {
        name: RelativeError(x, sync_on_compute=ranks.size > 1).to(game.device) for name, x in orders.items()
    }
    z = usual_starts(solved, min(_VALUE_POINTS, rows_at_once(game.state_dim)))
    learnt, known = solved.value(game.time(0), z), exact("value", 0.0, z)
    if game.options.ergodic:  # Its value has no level.
        learnt = learnt + (known - learnt).mean()
    for name in ("re1", "re_inf"):
        errors[name].update(learnt, known)
    rows = range(0, max(1, len(table.z) - 1), max(1, len(table.z) // _CONTROL_TIMES))
    count = max(min(_CONTROL_POINTS, rows_at_once(game.state_dim)) // len(rows), 4 * space.sectors)
    (z, weights), distances = Ladder(space, *table[:2]).draw(count), []
    for row in rows:
        t, roots = row * game.horizon / solved.settings.time_steps, weights[row, :, None].sqrt()
        errors["control_error"].update(
            roots * solved.control(game.time(t), z[row]), roots * exact("control", t, z[row])
        )
        distances.append((solved.crowd.mean(game.time(t))[0] - exact("mean", t)).norm())
    (square,) = ranks.mean([(weights * z.square().sum(2)).sum() / weights.sum()])
    mean_error = {"mean_error": float(torch.stack(distances).max() / square.sqrt())}
    return {name: float(error.compute()) for name, error in errors.items()} | mean_error
