"""The nearest control that does not take the state through a constraining wall."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.method.crowd.units import Units
from lightning_mfg.problem.derivatives import TRACED, in_transform
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd

_NOTICE = 0.01  # A control may not reach the wall within this share of the game's own time.
_PASSES_PER_WALL, _MOST_PASSES = 2, 6
_MET = 1e-6  # In scales of the state, per unit of the game's time.


class Projection(NamedTuple):
    """The allowed controls, (n, m).

    Where a wall binds, `normal` is the slope in u of the drift away from it, and `way` the change of u that
    adds 1 to that drift. Elsewhere both are 0.
    """

    u: Tensor
    normal: Tensor
    way: Tensor

    def along_wall(self, gradient: Tensor) -> Tensor:
        """A gradient in u, less the part whose descent would lead through the wall."""
        return gradient - (gradient * self.way).sum(1, keepdim=True).clamp_min(0) * self.normal


def project(game: PlacedGame, crowd: Crowd, t: Tensor, z: Tensor, u: Tensor, units: Units) -> Projection:
    """Newton's steps onto each row's worst wall in turn. No gradient passes."""
    walls = game.space.constraining
    assert walls is not None
    t, z, u, weights = t.detach(), z.detach(), u.detach(), units.control.square()
    normal = way = torch.zeros_like(u)
    for _ in range(min(_MOST_PASSES, _PASSES_PER_WALL * len(walls.columns))):
        (excess, size), slope_of = _with_slope(lambda x: _excess(game, crowd, t, z, x, units), u)
        if u.is_cpu and not (in_transform() or TRACED.get()) and not (excess > _MET * size).any():
            break  # On a CPU, reading costs no wait.
        slope = -slope_of().nan_to_num(0, 0, 0)
        if game.control_bounds is not None:
            slope = slope * torch.where(slope > 0, u < game.control_bounds[1], u > game.control_bounds[0])
        step = (slope * weights / (slope.square() * weights).sum(1, keepdim=True)).nan_to_num(0, 0, 0)
        binds = (excess > _MET * size)[:, None]
        u = torch.where(binds, u + excess[:, None] * step, u)
        u = u if game.control_bounds is None else u.clamp(*game.control_bounds)
        normal, way = torch.where(binds, slope, normal), torch.where(binds, step, way)
    return Projection(u, normal, way)


def allowed(game: PlacedGame, crowd: Crowd, t: Tensor, z: Tensor, u: Tensor, units: Units) -> Tensor:
    """The allowed controls, with their true first derivatives."""
    if game.space.constraining is None:
        return u
    found = project(game, crowd, t, z, u, units)
    if not (torch.is_grad_enabled() and (u.requires_grad or z.requires_grad or in_transform())):
        return found.u
    u = found.u + (u - u.detach())
    excess = _excess(game, crowd, t, z, u, units)[0]
    return u + (excess - excess.detach())[:, None] * found.way


def _excess(
    game: PlacedGame, crowd: Crowd, t: Tensor, z: Tensor, u: Tensor, units: Units
) -> tuple[Tensor, Tensor]:
    """By how much each row's drift towards its worst wall is too large, and the unit of that drift."""
    walls = game.space.constraining
    assert walls is not None
    excess = -walls.inward(game.drift(t, z, u, crowd)) - walls.distances(z) * (units.pace / _NOTICE)
    sizes = units.state[walls.columns] * units.pace
    if len(sizes) == 1:
        return excess[:, 0], sizes
    worst = (excess.detach() / sizes).argmax(1)
    return excess.gather(1, worst[:, None])[:, 0], sizes[worst]


def _with_slope(
    function: Callable[[Tensor], tuple[Tensor, Tensor]], u: Tensor
) -> tuple[tuple[Tensor, Tensor], Callable[[], Tensor]]:
    """The function's results, and a way to the first one's gradient, which may not be needed."""
    if in_transform():
        first, back, second = torch.func.vjp(function, u, has_aux=True)  # type: ignore[misc]
        return (first, second), lambda: back(torch.ones_like(first))[0]
    with torch.inference_mode(False), torch.enable_grad():
        u = u.clone().requires_grad_()
        first, second = function(u)
        total = first.sum() + 0 * u.sum()
    return (first.detach(), second), lambda: torch.autograd.grad(total, u)[0]
