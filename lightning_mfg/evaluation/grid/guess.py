"""Where a grid's search for an equilibrium starts: the initial law, and a guess of the crowd."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.problem.placed import PlacedGame

_DRAWS, _TIMES = 4096, 25


class Guess(NamedTuple):
    """A crowd as particles, at evenly spaced times from 0 to T; or at one time, with no horizon.

    Attributes:
        states, weights: (times, n, d), and the share of all agents that each stands for, (times, n).
        controls: (times, n, m).
    """

    states: Tensor
    weights: Tensor
    controls: Tensor

    def on(self, deposit: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """The weights on a grid, with a row for each time."""
        return torch.stack([deposit(*crowd) for crowd in zip(self.states, self.weights, strict=True)])

    def times(self, horizon: float) -> Tensor:
        return torch.linspace(0, horizon, len(self.states), dtype=torch.float64)


class InitialLaw(NamedTuple):
    """Many draws, gathered into small bins: each bin's centre of mass (n, d), and its mass (n,)."""

    states: Tensor
    masses: Tensor
    draws: int

    def error_of_mean(self, weights: Tensor, values: Tensor) -> float:
        """Twice the standard error of the mean of `values`, over this law as `weights` on a grid."""
        variance = (weights * (values - (weights * values).sum()).square()).sum()
        return 2 * float(variance.abs() / self.draws) ** 0.5

    def redrawn(self) -> "InitialLaw":
        """With a random error in the masses, as large as their sampling error."""
        masses = (self.masses + (self.masses / self.draws).sqrt() * torch.randn_like(self.masses)).clamp_min(
            0
        )
        return self._replace(masses=masses / masses.sum())


def own_guess(game: PlacedGame) -> Guess | None:
    """The game's `initial_guess`, under the calm control."""
    times = torch.linspace(0, game.horizon, 1 if game.options.stationary else _TIMES, dtype=game.dtype)
    if (z := game.initial_guess(times.repeat_interleave(_DRAWS)[:, None])) is None:
        return None
    states = game.space.nearest(z).view(len(times), _DRAWS, -1)
    weights = torch.full_like(states[..., 0], 1 / _DRAWS)
    return Guess(states, weights, calm_control(game).expand(*weights.shape, -1))


def calm_control(game: PlacedGame) -> Tensor:
    """Zero, or just inside the nearest bound, on which a cost may be singular."""
    u = torch.zeros(game.control_dim, dtype=game.dtype)
    if game.control_bounds is None:
        return u
    low, high = game.control_bounds
    margin = 0.01 * (high - low).minimum(u.clamp(low, high).abs() + 1)
    return u.clamp(low + margin, high - margin)
