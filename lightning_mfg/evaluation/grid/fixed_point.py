"""The equilibrium on one grid: values backwards, the crowd forwards, until the crowd repeats itself."""

import math

import torch
from torch import Tensor

from lightning_mfg.evaluation.grid.bellman import Backup, derivative, landings, moves
from lightning_mfg.evaluation.grid.crowd import GridCrowd, KernelTables, between
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.placed import PlacedGame

_MEMORY = 12  # Sweeps that Anderson's method combines.


class GridGame:
    """The game with Euler steps between `times`, on the grid of `kernels`.

    Args:
        starts: The initial law, as states and their masses.
        guess: A solution on any other grid and times, to start from.
    """

    def __init__(
        self,
        game: PlacedGame,
        kernels: KernelTables,
        times: Tensor,
        starts: tuple[Tensor, Tensor],
        guess: "GridGame | None",
    ) -> None:
        self.game, self.kernels, self.grid, self.times = game, kernels, kernels.grid, times
        self.steps = list(zip(times[:-1].tolist(), times.diff().tolist(), strict=True))
        self.start, nodes = self.grid.deposit(*starts), self.grid.nodes
        self.values = nodes.new_zeros(len(times), len(nodes))
        self.controls: Tensor = calm_control(game).repeat(len(self.steps), len(nodes), 1)
        weights, control_means = self.start.repeat(len(times), 1), self.controls[0, 0].repeat(len(times), 1)
        if guess is not None:
            weights, controls, old = guess.crowd.weights, guess.controls, guess.grid
            if old is not self.grid:
                inside = nodes.clamp(old.low, old.high)
                weights = torch.stack([self.grid.deposit(old.nodes, time_index) for time_index in weights])
                controls = torch.stack(
                    [old.interpolate(u, inside).clamp(u.amin(0), u.amax(0)) for u in controls]
                )
            self.controls = between(guess.times[:-1], controls, times[:-1])
            weights = between(guess.times, weights, times)
            control_means = between(guess.times, guess.crowd.control_means, times)
        self.crowd: GridCrowd = GridCrowd(kernels, times, weights, control_means)
        self.damping: float = 0.7 if guess is None else min(0.7, 2 * guess.damping)
        self.change, self._fresh = math.inf, guess is None

    @property
    def cost(self) -> float:
        return float(self.start @ self.values[0])

    def settle(self, tolerance: float, sweeps: int) -> None:
        """Sweep until `change` is within `tolerance`, by Anderson's method with a damping that adapts.

        `change` is how far a sweep moves the crowd at the worst time, as a share of the box.
        """
        count = len(self.start)
        tried: list[tuple[Tensor, Tensor, Tensor]] = []  # Crowds, what a sweep adds to each, and its measure.
        least = math.inf
        for _ in range(sweeps):
            before = torch.cat([self.crowd.weights, self.crowd.control_means], 1)
            self._backward()
            self._forward()
            residual = torch.cat([self.crowd.weights, self.crowd.control_means], 1) - before
            measure = self._measure(residual[:, :count], residual[:, count:])
            self.change = float(measure.abs().mean(1).max())
            if self.change <= tolerance:
                return
            if self.change > 1.5 * least:
                self.damping, least = max(self.damping / 2, 0.02), self.change
            least = min(least, self.change)
            # A shift of the whole crowd counts most: it is what a strong coupling feeds back.
            shift = residual[:, :count] @ self.grid.nodes / (self.grid.high - self.grid.low)
            measure = torch.cat([measure / measure.shape[1] ** 0.5, 10 * shift], 1)
            tried = [*tried[-_MEMORY:], (before, residual, measure.flatten())]
            measures = torch.stack([entry[2] for entry in tried])
            gram = measures @ measures.T
            shares = torch.linalg.solve(gram + 1e-6 * gram.diag().diag(), torch.ones_like(gram[0]))
            mixed = torch.zeros_like(before)
            for share, (crowd, added, _) in zip((shares / shares.sum()).tolist(), tried, strict=True):
                mixed.add_(crowd, alpha=share).add_(added, alpha=share * self.damping)
            self.crowd = GridCrowd(self.kernels, self.times, mixed[:, :count], mixed[:, count:])

    def _backward(self) -> None:
        game, crowd, reach = self.game, self.crowd, self._reach()
        self.values[-1] = self._finite(game.terminal_cost(self.grid.nodes, crowd), game.horizon)
        for time_index, (t, h) in reversed(list(enumerate(self.steps))):
            first = self.controls[min(time_index + self._fresh, len(self.steps) - 1)]
            backup = Backup(game, crowd, t, h, self.values[time_index + 1], reach)
            self.controls[time_index], value = backup.solve(first, crowd.weights[time_index])
            self.values[time_index] = self._finite(value, t)
        self._fresh = False

    def _forward(self) -> None:
        """Each step sees the times that are already moved, so the crowd in the drift needs no iteration."""
        old, weights = self.crowd, self.start
        self.crowd = GridCrowd(self.kernels, self.times, old.weights.clone(), old.control_means.clone())
        self.crowd.asked = old.asked
        for time_index, ((t, h), u) in enumerate(zip(self.steps, self.controls, strict=True)):
            self.crowd.update(time_index, weights, weights @ u)
            ends = self._finite(landings(*moves(self.game, self.crowd, self.game.time(t), u, h)), t)
            weights = self.grid.deposit(ends.flatten(0, 1), weights.repeat(len(ends)) / len(ends))
        self.crowd.update(len(self.steps), weights, self.crowd.control_means[-2])

    def _measure(self, weights: Tensor, control_means: Tensor) -> Tensor:
        """A change of the crowd, (grid times, k), as that of its distribution function: ripples cancel."""
        below = weights.view(len(weights), *[self.grid.points] * self.grid.dim)
        for axis in range(1, below.ndim):
            below = below.cumsum(axis)
        if "control_mean" not in self.crowd.asked:
            return below.flatten(1)
        size = torch.einsum("ln,lnm->m", self.crowd.weights[:-1].abs(), self.controls.abs()) / len(self.steps)
        rates = 0.2 * control_means / size.clamp_min(1e-300)
        return torch.cat([below.flatten(1), rates.repeat(1, max(1, weights.shape[1] // rates.shape[1]))], 1)

    @torch.enable_grad()
    def _reach(self) -> Tensor:
        """For each component, the control that would move a state across a quarter of the box in one step."""
        slopes = []
        for time_index in (0, len(self.steps) // 2, -1):
            u, t = (
                self.controls[time_index].clone().requires_grad_(),
                self.game.time(self.steps[time_index][0]),
            )
            ends = landings(*moves(self.game, self.crowd, t, u, self.steps[0][1])) / (
                self.grid.high - self.grid.low
            )
            slopes += [
                derivative(end[:, axis].sum(), u).abs().nanmean(0)
                for end in ends
                for axis in range(end.shape[1])
            ]
        reach = 0.25 / torch.stack(slopes).amax(0)
        reach = torch.where(reach.isfinite(), reach, 10 * self.controls.abs().amax((0, 1)) + 1)
        bounds = self.game.control_bounds
        return reach if bounds is None else reach.minimum(bounds[1] - bounds[0])

    def _finite(self, result: Tensor, t: float) -> Tensor:
        if not result.isfinite().all():
            low, high = (self.game.options.point("z", x.tolist()) for x in (self.grid.low, self.grid.high))
            raise InputError(
                f"The grid reference of {type(self.game.original).__name__} is not finite at t = {t:.3g}, "
                f"on the box from {low} to {high}. Keep the game finite there with .clamp(), and its cost "
                "bounded below with control_bounds."
            )
        return result


def calm_control(game: PlacedGame) -> Tensor:
    """Zero, or just inside the nearest bound, on which a cost may be singular."""
    u = torch.zeros(game.control_dim, dtype=game.dtype)
    if game.control_bounds is None:
        return u
    low, high = game.control_bounds
    margin = 0.01 * (high - low).minimum(u.clamp(low, high).abs() + 1)
    return u.clamp(low + margin, high - margin)
