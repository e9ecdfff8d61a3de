"""Of a game's equilibria on a grid, the one that a run is to be scored against."""

import torch

from lightning_mfg.evaluation.grid.chain.reference import ChainReference
from lightning_mfg.evaluation.grid.guess import Guess
from lightning_mfg.evaluation.grid.reference import GridReference
from lightning_mfg.evaluation.grid.refinement import reference_from
from lightning_mfg.method.equilibrium import Equilibrium, Solved
from lightning_mfg.method.extended.equilibrium import ExtendedEquilibrium
from lightning_mfg.method.scenarios.equilibrium import ScenarioEquilibrium
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Reference

_PARTICLES, _TIMES = 1024, 8
_SAME = 0.03  # A run that is nearer than this to an equilibrium has found that one.


@torch.no_grad()
def on_branch_of(solved: Solved, reference: Reference | None) -> Reference | None:
    """A grid's equilibrium gives way to the one that it reaches from the run's crowd, if that is much nearer.

    The run only says where the grid starts. So a run that has found no equilibrium still shows its errors.
    """
    if not isinstance(reference, GridReference | ChainReference) or isinstance(solved, ScenarioEquilibrium):
        return reference
    crowd = _crowd_of(solved)
    distance = _distance(crowd, reference, solved.game.horizon)
    if not distance > _SAME:
        return reference
    try:
        other = reference_from(reference.game, reference.points, crowd)
    except InputError:
        return reference
    return other if _distance(crowd, other, solved.game.horizon) < distance / 2 else reference


def _crowd_of(solved: Equilibrium | ExtendedEquilibrium) -> Guess:
    game = solved.game
    if isinstance(solved, Equilibrium):
        z = solved.particles[:, :_PARTICLES]
        weights = torch.full_like(z[..., 0], 1 / z.shape[1])
    else:
        z, weights, _ = solved.crowd.table
    if game.options.stationary:
        z, weights = z[:1], weights[:1] / weights[0].sum()
    times = torch.linspace(0, game.horizon, len(z)).tolist()
    u = torch.stack([solved.control(game.time(t), states) for t, states in zip(times, z, strict=True)])
    return Guess(*(x.to("cpu", torch.float64) for x in (z, weights, u)))


def _distance(crowd: Guess, reference: Reference, horizon: float) -> float:
    """The relative error of the crowd's controls, plus that of its mean against its spread."""
    rows = slice(None, None, max(1, len(crowd.states) // _TIMES))
    times, (z, weights, u) = crowd.times(horizon)[rows].tolist(), (x[rows] for x in crowd)
    exact = torch.stack([reference.control(t, states) for t, states in zip(times, z, strict=True)])
    means, shares = torch.stack([reference.mean(t) for t in times])[:, None], weights[..., None]
    errors, sizes = ((shares * x.square()).sum() for x in (u - exact, u.abs().maximum(exact.abs())))
    shifts, spreads = (shares * (z - means)).sum(1).square().sum(), (shares * (z - means).square()).sum()
    return float((errors / sizes.clamp_min(1e-300)).sqrt() + (shifts / spreads.clamp_min(1e-300)).sqrt())
