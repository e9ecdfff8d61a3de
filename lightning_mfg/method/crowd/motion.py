"""How an agent of an extended game moves in one step: it glides between the walls, and it jumps."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.method.crowd.constraint import allowed
from lightning_mfg.method.crowd.random_map import Control
from lightning_mfg.method.crowd.units import Units
from lightning_mfg.problem.domain_contract import JumpCheck
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd
from lightning_mfg.problem.space import Walls

Time = Tensor | float
Sees = Callable[[Tensor], Crowd]  # The crowd, when the agents are at these states.


class Luck(NamedTuple):
    """The Gaussian noise of a step's two halves, (2, n, q), and uniform draws for the walls, (2, n, 1)."""

    halves: Tensor
    dips: Tensor


class Glide(NamedTuple):
    """A step between two jumps.

    Attributes:
        middle, u: The state half way, and the control there.
        pushes: How far each reflecting wall pushed back against noise, (n, W).
        crossings: The chance that the path touched each absorbing wall, (n, W).
    """

    end: Tensor
    middle: Tensor
    u: Tensor
    pushes: Tensor | None
    crossings: Tensor | None

    @property
    def survival(self) -> Tensor | float:
        return 1.0 if self.crossings is None else (1 - self.crossings).prod(1)


class Jumps(NamedTuple):
    """Rates (n, k), targets inside the domain (n, k, d), and which jumps lead out through a wall."""

    rates: Tensor
    targets: Tensor
    exits: Tensor | None

    def chances(self, h: Time) -> Tensor:
        """Of each jump in an Euler step."""
        chances = self.rates * h
        return chances / chances.sum(1, keepdim=True).clamp_min(1)


def jumps_of(
    game: PlacedGame, crowd: Crowd, t: Tensor, z: Tensor, u: Tensor, check: JumpCheck | None = None
) -> Jumps:
    """A target beyond a wall lands on it. The `check` sees the rates and the targets as given."""
    rates, targets = game.given_jumps(t, z, u, crowd)
    if check:
        check(game, z, rates, targets)
    walls = game.space.absorbing
    exits = None if walls is None else (walls.distances(targets) <= 0).any(2)
    return Jumps(rates.clamp_min(0), game.space.nearest(targets), exits)


class Motion:
    """Under a control that knows nothing of constraining walls."""

    def __init__(self, game: PlacedGame, control: Control, units: Units) -> None:
        self.game, self.space, self.free_control, self.units = game, game.space, control, units

    def control(self, t: Tensor, z: Tensor, crowd: Crowd) -> Tensor:
        return allowed(self.game, crowd, t, z, self.free_control(t, z), self.units)

    def jumps(
        self, t: Tensor, z: Tensor, crowd: Crowd, u: Tensor | None = None, check: JumpCheck | None = None
    ) -> Jumps:
        if u is None:
            steered = self.units.steers_jumps
            u = self.control(t, z, crowd) if steered else self.units.control_centre.repeat(len(z), 1)
        return jumps_of(self.game, crowd, t, z, u, check)

    def glide(
        self, t: Tensor, z: Tensor, u: Tensor, h: Time, luck: Luck, sees: Sees, halfway: Sees | None = None
    ) -> Glide:
        """A midpoint step from the controls u. `halfway` gives the crowd there, if `sees` does not.

        Between the step's ends the path is a Brownian bridge. How far that dips beyond a reflecting wall is
        drawn from its exact law (Lépingle, 1995), and its chance to touch an absorbing one is counted.
        """
        game, space, crowd = self.game, self.space, sees(z)
        sigma = game.diffusion(t, z, u, crowd)
        first, second = game.shock(sigma, luck.halves * (h / 2) ** 0.5)
        variances = game.variances(sigma, z) * h if space.walls else z
        free = z + game.drift(t, z, u, crowd) * (h / 2) + first
        middle = self._kept_in(z, free, variances / 2, luck.dips[0])[0]
        t, crowd = t + h / 2, (halfway or sees)(middle)
        u = self.control(t, middle, crowd)
        if not isinstance(sigma, float):  # It may change along the path.
            second = game.shock(game.diffusion(t, middle, u, crowd), luck.halves[1] * (h / 2) ** 0.5)
        half = game.drift(t, middle, u, crowd) * (h / 2)
        end = z + 2 * half + first + second
        if walls := space.constraining:  # The drift there is 0, and would leave the agent short of the wall.
            end = walls.pushed(end, walls.inward(middle - z - half) * (walls.distances(free) < 0))
        crossings = None
        if walls := space.absorbing:
            product = walls.distances(z) * walls.distances(end).clamp_min(0)
            crossings = (-2 * product / variances[:, walls.columns].clamp_min(1e-30)).exp()
        end, pushes = self._kept_in(z, end, variances, luck.dips[1])
        return Glide(end, middle, u, pushes, crossings)

    def exit_points(self, glide: Glide) -> Tensor:
        """Where each path left, if it did: on the likeliest wall."""
        assert self.space.absorbing is not None and glide.crossings is not None
        return self.space.absorbing.onto(glide.middle, glide.crossings.argmax(1))

    def _kept_in(
        self, start: Tensor, end: Tensor, variances: Tensor, dips: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        walls: Walls | None = self.space.reflecting
        if walls is None:
            return self.space.inside(end), None
        before, after, variances = walls.distances(start), walls.distances(end), variances[:, walls.columns]
        lowest = (before + after - ((after - before).square() - 2 * variances * (1 - dips).log()).sqrt()) / 2
        pushes = (-lowest).clamp_min(0)
        return self.space.inside(walls.pushed(end, pushes)), pushes * (variances > 0)


def hop(motion: Motion, t: Tensor, z: Tensor, h: Time, draws: Tensor, crowd: Crowd) -> tuple[Tensor, Tensor]:
    """The jumps of single agents in a step, from uniform `draws` (3, n). Gives their states, and who left.

    It is Heun's method for the law of the state: half of the time two Euler steps, and else none.
    """
    rows, left = torch.arange(len(z), device=z.device), torch.zeros_like(draws[0], dtype=torch.bool)
    for time, draw in ((t, draws[0]), (t + h, draws[1])):
        jumps = motion.jumps(time, z, crowd)
        kind = (jumps.chances(h).cumsum(1) <= draw[:, None]).sum(1)
        moves = (kind < jumps.rates.shape[1]) & (draws[2] < 0.5) & ~left
        kind = kind.clamp_max(jumps.rates.shape[1] - 1)
        z = torch.where(moves[:, None], jumps.targets[rows, kind], z)
        left = left if jumps.exits is None else left | (moves & jumps.exits[rows, kind])
    return z, left
