"""The running and the terminal toll of a crowd, each made once."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_mfg.method.crowd.constraint import allowed
from lightning_mfg.method.crowd.random_map import Control
from lightning_mfg.method.crowd.units import Units
from lightning_mfg.method.crowd.weighted import WeightedCrowd
from lightning_mfg.method.planner.toll import Others, Toll
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.tape import Tape

# The value's residual with no toll, in a crowd and at (t, z, u).
Residual = Callable[[Tape, Tensor, Tensor, Tensor], Tensor]
_AT_END = 8  # So many times more of the others count at the horizon, which is only one time.


def terminal_toll(game: PlacedGame, crowd: WeightedCrowd) -> Toll:
    def make() -> Toll:
        others = Others(*crowd.others(_AT_END * crowd.partners, at_end=True))
        return Toll(crowd, others, lambda tape, t, z: game.current_terminal_cost(z, tape))

    return crowd.kept(("terminal toll", crowd.partners), make)


def running_toll(
    game: PlacedGame, crowd: WeightedCrowd, units: Units, control: Control, residual: Residual
) -> Toll:
    """Where the crowd also moves the others, that counts by their value. The control knows no constraint."""

    def costs(tape: Tape, t: Tensor, z: Tensor) -> Tensor:
        with torch.no_grad():
            u = control(t, z)
        if game.space.constraining:  # A wall that binds passes a change of the crowd on to the control.
            u = allowed(game, tape, t, z, u.requires_grad_(), units)
        trial = Tape(crowd, len(z))
        game.drift(t, z, u, trial), game.diffusion(t, z, u, trial)
        if game.options.jump_count:
            game.given_jumps(t, z, u, trial)
        return residual(tape, t, z, u) if trial.readings else game.current_running_cost(t, z, u, tape)

    def make() -> Toll:
        return Toll(crowd, Others(*crowd.others(max(2, crowd.partners // 2))), costs)

    return crowd.kept(("running toll", crowd.partners), make)
