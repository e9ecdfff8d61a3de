"""The simulated cost of a solution with common noise, and its errors where there is a reference."""

import math

import torch
from torch import Tensor

from lightning_mfg.evaluation.estimate import own_stream
from lightning_mfg.evaluation.extended.scores import Exact, has_optimal_cost
from lightning_mfg.evaluation.metrics import MeanWithError, RelativeError
from lightning_mfg.evaluation.scenarios.sizes import (
    crowd_size,
    effort_of,
    mixing_and_span,
    path_steps,
    present_units,
)
from lightning_mfg.evaluation.scenarios.tracers import trace
from lightning_mfg.method.crowd.resampling import PER_SECTOR
from lightning_mfg.method.ranks import Ranks
from lightning_mfg.method.scenarios.equilibrium import ScenarioEquilibrium
from lightning_mfg.method.scenarios.march import first_agents
from lightning_mfg.method.scenarios.worlds import Agents, Society, Worlds, evenly

# Each of these is a pair: for a score on the way, and for the last one.
_PATHS, _STEPS = (8, 64), (12, 50)
_SCORED, _LARGE, _LARGE_NUMBERS = (4, 16), (256, 2048), (2**12, 2**15)
_TRACERS, _TIMES, _POINTS = 16, 10, 256


def excess_of(
    solved: ScenarioEquilibrium, crowd: Worlds, steps: int, span: float, own: Society | None = None
) -> Tensor:
    """By scenario: what its agents pay beyond what v says, or beyond the ergodic cost, in the steady law."""
    z, weights = crowd.members(max(_TRACERS, PER_SECTOR * crowd.space.sectors))
    found = trace(solved, crowd, z[None, :, None], steps, span, own, unbiased=True)
    excess = found.excess / span if solved.game.options.ergodic else found.excess
    return (excess[0, :, 0] * weights).sum(1) - found.revenue


def scenario_scores(
    solved: ScenarioEquilibrium, exact: Exact | None, final: bool, ranks: Ranks
) -> dict[str, float]:
    """The cost is the mean of v over large crowds, plus the mean excess over some scenarios."""
    game, options, zero = solved.game, solved.game.options, solved.game.time(0)
    thorough, society = final and effort_of(solved) == 1, solved.society
    size = max(
        solved.settings.group_size, min(_LARGE[thorough], _LARGE_NUMBERS[thorough] // game.state_dim // 2 * 2)
    )
    cost, above, best = (MeanWithError(sync_on_compute=ranks.size > 1).to(game.device) for _ in range(3))
    with own_stream(game.device, 1, ranks.rank):
        span = mixing_and_span(solved, present_units(solved))[1]
        steps, span = path_steps(solved, span, 2, _STEPS[False], _STEPS[thorough])
        count = max(_PATHS[False], round(_PATHS[thorough] / math.sqrt(1 + game.state_dim / 25)))
        crowd = society.worlds(
            zero, solved.starts(count, crowd_size(solved) if thorough else solved.settings.group_size)
        )
        gaps = excess_of(solved, crowd, steps, span)
        for index, gap in enumerate(gaps):
            agents = (
                crowd.agents.rows(slice(index, index + 1))
                if options.stationary
                else first_agents(game, 1, size, None)
            )
            (z,), (weights,) = agents
            if options.ergodic:
                cost.update(weights.double() @ solved.generator(crowd).average_cost(z).double() + gap)
                continue
            cost.update(
                learnt := weights.double() @ solved.value(zero, z, society.worlds(zero, agents)).double()
                + gap
            )
            if exact:
                best.update(optimum := weights.double() @ exact("value", 0.0, z, _sample(agents)).double())
                above.update(learnt - optimum)
        scores = dict(zip(("cost", "cost_stderr"), cost.compute().tolist(), strict=True))
        if exact and has_optimal_cost(solved):
            optimum, (excess, error) = best.compute()[0], above.compute()
            scores |= {"rc": float(excess / optimum), "rc_stderr": float(error / optimum.abs())}
        return scores | (
            _errors(solved, exact, solved.starts(_SCORED[thorough], size), ranks) if exact else {}
        )


def _errors(solved: ScenarioEquilibrium, exact: Exact, first: Agents, ranks: Ranks) -> dict[str, float]:
    """The value's at time 0, and the control's over all times, in fresh scenarios of these large crowds."""
    game, settings, values = solved.game, solved.settings, []
    orders = {"re1": 1, "re_inf": math.inf, "control_error": 2}
    errors = {
        name: RelativeError(x, sync_on_compute=ranks.size > 1).to(game.device) for name, x in orders.items()
    }
    each = max(1, settings.time_steps // _TIMES)
    crowds = solved.unfold(first, math.ceil(settings.time_steps / each) - 1, each * settings.substeps)
    for row, crowd in enumerate(crowds):
        t, (z, weights) = float(crowd.t[0]) * (not game.options.stationary), crowd.members(_POINTS)
        u = solved.control(crowd.t[:1], z.flatten(0, 1), crowd).unflatten(0, weights.shape)
        for index, roots in enumerate(weights.sqrt()[..., None]):
            sample = _sample(crowd.agents.rows(slice(index, index + 1)))
            errors["control_error"].update(roots * u[index], roots * exact("control", t, z[index], sample))
            values += [] if row else [exact("value", 0.0, z[index], sample)]
        if not row:
            learnt, known = solved.value(crowd.t[:1], z.flatten(0, 1), crowd), torch.cat(values)
            learnt = learnt + (known - learnt).mean() if game.options.ergodic else learnt  # It has no level.
            for name in ("re1", "re_inf"):
                errors[name].update(learnt, known)
    return {name: float(error.compute()) for name, error in errors.items()}


def _sample(agents: Agents) -> Tensor:
    """One scenario's states with equal weights, as a user would give them."""
    (z,), (weights,) = agents
    return z if weights.max() == weights.min() else evenly(agents, max(_LARGE[True], 4 * len(z)))
