"""The game on one grid, and a sweep of it: values backwards, and then the crowd forwards."""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from lightning_mfg.evaluation.grid.bellman import Backup, derivative, landings, moves
from lightning_mfg.evaluation.grid.crowd import GridCrowd, KernelTables, between
from lightning_mfg.evaluation.grid.guess import Guess, InitialLaw, calm_control
from lightning_mfg.evaluation.grid.settling import NotFinite, Run
from lightning_mfg.problem.placed import PlacedGame


class GridGame(Run):
    """The game with Euler steps between `times`, on the grid of `kernels`.

    A row of `faced` or `made` holds the weights on the nodes, and then the mean control.

    Args:
        guess: What to start from: a run on any other grid and times, or particles. None is the crowd under
            no control, or if the bounds do not allow that, the initial law.

    Attributes:
        clipped: For each axis, how far the edges of the box held an agent back, on average and in all.
    """

    def __init__(
        self,
        game: PlacedGame,
        kernels: KernelTables,
        times: Tensor,
        starts: InitialLaw,
        guess: "GridGame | Guess | None",
    ) -> None:
        self.game, self.kernels, self.grid, self.times = game, kernels, kernels.grid, times
        self.steps = list(zip(times[:-1].tolist(), times.diff().tolist(), strict=True))
        self.starts, self.start, nodes = starts, self.grid.deposit(*starts[:2]), self.grid.nodes
        self.values = nodes.new_zeros(len(times), len(nodes))
        self.controls: Tensor = calm_control(game).repeat(len(self.steps), len(nodes), 1)
        self.clipped, self._fresh = torch.zeros_like(nodes[0]), not isinstance(guess, GridGame)
        if isinstance(guess, GridGame):
            (weights, control_means), controls, old = guess._parts(guess.faced), guess.controls, guess.grid
            if old is not self.grid:
                inside = nodes.clamp(old.low, old.high)
                weights = torch.stack([self.grid.deposit(old.nodes, time_index) for time_index in weights])
                controls = torch.stack(
                    [old.interpolate(u, inside).clamp(u.amin(0), u.amax(0)) for u in controls]
                )
            self.controls = between(guess.times[:-1], controls, times[:-1])
            self.feedback = guess.feedback.carried(old.low is self.grid.low)
            self.faced = between(guess.times, torch.cat([weights, control_means], 1), times)
        elif guess is not None:
            control_means = (guess.weights[..., None] * guess.controls).sum(1)
            table = torch.cat([guess.on(self.grid.deposit), control_means], 1)
            self.faced = between(guess.times(game.horizon), table, times)
        else:
            self.faced = torch.cat([self.start, self.controls[0, 0]]).repeat(len(times), 1)
        self.crowd: GridCrowd = GridCrowd(kernels, times, *self._parts(self.faced))
        if guess is None and not self.controls.any():
            self.faced = self._forward()

    @property
    def cost(self) -> float:
        return float(self.start @ self.values[0])

    def swept(self, faced: Tensor, tolerance: float) -> Self:
        run = copy.copy(self)
        run.faced, run.crowd = faced, GridCrowd(self.kernels, self.times, *self._parts(faced))
        run.values, run.controls = self.values.clone(), self.controls.clone()
        run._backward()
        run.made = run._forward()
        return run

    def gauge(self) -> Callable[[Tensor], Tensor]:
        """The change of the distribution function, in which ripples cancel; and that of the mean control."""
        size, asked = self._control_size(), "control_mean" in self.crowd.asked

        def measure(change: Tensor) -> Tensor:
            weights, control_means = self._parts(change)
            below = weights.reshape(len(weights), *[self.grid.points] * self.grid.dim)
            for axis in range(1, below.ndim):
                below = below.cumsum(axis)
            # A shift of the whole crowd counts most: it is what a strong coupling feeds back.
            shift = weights @ self.grid.nodes / (self.grid.high - self.grid.low)
            parts = [below.flatten(1), 3 * weights.shape[1] ** 0.5 * shift]
            if asked:
                parts.append((0.2 * control_means / size).repeat(1, max(1, weights.shape[1] // len(size))))
            return torch.cat(parts, 1)

        return measure

    def push(self) -> Tensor:
        """Agents step aside, each by the same at all times."""
        grid, size = self.grid, self._control_size()
        aside = grid.nodes + 0.1 * grid.spacing * (2 + self.game.randn(*grid.nodes.shape))
        weights = torch.stack([grid.deposit(aside, row) - row for row in self.crowd.weights])
        control_means = size * self.game.randn(len(size)) / grid.points
        return torch.cat([weights, control_means.expand(len(weights), -1)], 1)

    def value_distance(self, other: Self) -> float:
        return float(self.start.abs() @ (self.values[0] - other.values[0]).abs())

    def restarted(self, starts: InitialLaw) -> Self:
        return type(self)(self.game, self.kernels, self.times, starts, self)

    def _parts(self, table: Tensor) -> tuple[Tensor, Tensor]:
        return table[:, : len(self.start)], table[:, len(self.start) :]

    def _control_size(self) -> Tensor:
        sizes = torch.einsum("ln,lnm->m", self.crowd.weights[:-1].abs(), self.controls.abs())
        return (sizes / len(self.steps)).clamp_min(1e-100)

    def _backward(self) -> None:
        game, crowd, reach = self.game, self.crowd, self._reach()
        self.values[-1] = self._finite(game.terminal_cost(self.grid.nodes, crowd), game.horizon)
        for time_index, (t, h) in reversed(list(enumerate(self.steps))):
            first = self.controls[min(time_index + self._fresh, len(self.steps) - 1)]
            backup = Backup(game, crowd, t, h, self.values[time_index + 1], reach)
            self.controls[time_index], value = backup.solve(first, crowd.weights[time_index])
            self.values[time_index] = self._finite(value, t)
        self._fresh = False

    def _forward(self) -> Tensor:
        """Each step sees the times that are already moved, so the crowd in the drift needs no iteration."""
        old, weights = self.crowd, self.start
        self.crowd = GridCrowd(self.kernels, self.times, old.weights.clone(), old.control_means.clone())
        self.crowd.asked, self.clipped = old.asked, self._beyond(self.starts.states[None], self.starts.masses)
        for time_index, ((t, h), u) in enumerate(zip(self.steps, self.controls, strict=True)):
            self.crowd.update(time_index, weights, weights @ u)
            ends = self._finite(landings(*moves(self.game, self.crowd, self.game.time(t), u, h)), t)
            self.clipped += self._beyond(ends, weights)
            weights = self.grid.deposit(ends.flatten(0, 1), weights.repeat(len(ends)) / len(ends))
        self.crowd.update(len(self.steps), weights, self.crowd.control_means[-2])
        return torch.cat([self.crowd.weights, self.crowd.control_means], 1)

    def _beyond(self, ends: Tensor, weights: Tensor) -> Tensor:
        return weights @ (ends - ends.clamp(self.grid.low, self.grid.high)).abs().mean(0)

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
            raise NotFinite(
                f"The grid reference of {type(self.game.original).__name__} is not finite at t = {t:.3g}, "
                f"on the box from {low} to {high}. Keep the game finite there with .clamp(), and its cost "
                "bounded below with control_bounds."
            )
        return result
