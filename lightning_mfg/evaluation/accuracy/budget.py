"""How large the simulations may be, so that the estimates add a small share to a run of any length."""

import math
from dataclasses import dataclass, replace

from lightning_mfg.method.settings import Settings

# At this length of run, and in few dimensions, the sizes are the next two.
_USUAL_ITERATIONS, _STARTS_PER_TIME, _AGENTS = 2000, 40, 2048
_TIMES = 20  # A game that changes at a round share of the horizon then does so between two steps.
_FEWEST_STARTS, _FEWEST_AGENTS = 2, 32
_MOST_EFFORT = 4.0  # Beyond this, the simulations' noise is far below any error that matters.
_LEAST_EFFORT, _TRIAL_ITERATIONS = 0.25, 100  # Only a run that is shorter than the second gets less.
_DOUBLING_DIMENSION = 100  # Here a state costs the networks about twice what it does in one dimension.
# The steps are of second order, and are cut where a game is stiff, so fewer than training's will do.
_FEWEST_STEPS, _FINEST_SHARE = 6, 0.6
_SHARES_OF_STEPS = ((800, 0.2), (2500, 0.4), (math.inf, _FINEST_SHARE))  # By the run's iterations.
_USUAL_TIME_STEPS = 100  # A run with fewer is judged as finely as this, so that their error shows.
_CENSUS_NUMBERS, _LARGEST_CENSUS = 2**26, 2**21  # Half a second of drawing, or a mean that is good to 1e-3.
_FEWEST_PARTNERS, _MANY_PARTNERS = 64, 512  # Stratified, so worth many times as many independent ones.
_MOST_REFINEMENT, _ROUGH_REPEATS = 3, 6
_MOST_FEEDBACK_ROUNDS, _ITERATIONS_PER_ROUND = 5, 100


@dataclass(frozen=True)
class Budget:
    """The sizes of one replicate.

    Attributes:
        steps: Time steps over the horizon, before any are added where the game is stiff.
        most_steps: The most with those added.
        times: Evenly spaced times at which the errors are sampled, before any are added.
        starts: States at each sampled time.
        repeats: Paths from each start.
        samples: Times within each step at which a path takes the residual.
        agents: The size of a fresh crowd, a power of two.
        partners: Those of them that `pairwise` sees at a time.
        census: Initial states that are drawn to find their mean.
        rounds: The most crowds that are simulated to follow the feedback through the crowd.
    """

    steps: int
    most_steps: int
    times: int
    starts: int
    repeats: int
    samples: int
    agents: int
    partners: int
    census: int
    rounds: int


def budget_for(settings: Settings, dim: int, rough: bool = False) -> Budget:
    """A game that is `rough`, with jumps or kinks, always gets the finest steps."""
    effort = min(settings.effort / _USUAL_ITERATIONS, _MOST_EFFORT)
    share_of_steps = next(share for most, share in _SHARES_OF_STEPS if settings.effort <= most)
    share_of_steps = _FINEST_SHARE if rough else share_of_steps
    share_of_steps *= min(1.0, settings.effort / _TRIAL_ITERATIONS)
    # With few rows a step's cost is mostly its overhead, so a short run would gain little from fewer still.
    rows = max(effort, _LEAST_EFFORT * min(1, settings.effort / _TRIAL_ITERATIONS))
    rows /= math.sqrt(1 + dim / _DOUBLING_DIMENSION)
    steps = max(_FEWEST_STEPS, round(share_of_steps * max(settings.time_steps, _USUAL_TIME_STEPS)))
    return Budget(
        steps=steps,
        most_steps=_MOST_REFINEMENT * steps * (2 if share_of_steps == _SHARES_OF_STEPS[0][1] else 1),
        times=min(_TIMES, steps),
        starts=max(_FEWEST_STARTS, round(_STARTS_PER_TIME * rows)),
        repeats=1,
        samples=round(_FINEST_SHARE / max(share_of_steps, _SHARES_OF_STEPS[0][1]))
        if dim <= _DOUBLING_DIMENSION
        else 1,
        agents=max(_FEWEST_AGENTS, 2 ** round(math.log2(_AGENTS * rows / math.sqrt(1 + dim / 10)))),
        partners=max(settings.partners, _FEWEST_PARTNERS),
        census=round(
            min(min(1.0, settings.effort / _TRIAL_ITERATIONS) * _CENSUS_NUMBERS / dim, _LARGEST_CENSUS)
        ),
        rounds=min(_MOST_FEEDBACK_ROUNDS, 1 + settings.effort // _ITERATIONS_PER_ROUND),
    )


def with_more_work(budget: Budget, factor: float) -> Budget:
    """Where a start costs more than usual, as in a stiff game, fewer starts pay for most of that."""
    starts = round(budget.starts / factor**0.75)
    return replace(budget, starts=max(_FEWEST_STARTS, starts))


def with_more_paths(budget: Budget) -> Budget:
    """For jumps, which a path meets by chance. That noise falls faster with paths than with starts."""
    return replace(budget, repeats=_ROUGH_REPEATS, starts=max(_FEWEST_STARTS, budget.starts // 2))


def with_more_partners(budget: Budget) -> Budget:
    """For a cost that is nonlinear in its partners, whose bias falls as their number rises."""
    starts = max(_FEWEST_STARTS, budget.starts // 2)
    return replace(budget, partners=max(2 * budget.partners, _MANY_PARTNERS), starts=starts)
