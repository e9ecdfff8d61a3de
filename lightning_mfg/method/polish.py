"""At a round's end: a Gauss–Newton step in the weights in which the value is linear, and one for the control.

By then descent has found good hidden layers and ridges, but is slow to combine them. Least squares does that
at once, for the price of some twenty iterations.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.method.batch import Batch
from lightning_mfg.method.crowd.buffer import Draw
from lightning_mfg.method.crowd.statistics import TabulatedCrowd
from lightning_mfg.method.exploration import explore, with_outliers
from lightning_mfg.method.networks.layers import RidgeBody, Terms
from lightning_mfg.method.networks.scales import gradient_of
from lightning_mfg.method.objective import Objective
from lightning_mfg.method.residuals import MOST_IN_TURN, whole_noise
from lightning_mfg.problem.precision import full_precision

SHORTEST_POLISHED_RUN = 100  # Iterations. Before that, the layers are not worth combining.
_ROWS_PER_ITERATION, _FEWEST_ROWS, _MOST_ROWS = 12, 3072, 2**14
_LARGEST_BATCH, _MOST_BATCHES = 1024, 64  # For each rank. They bound the memory and the time.
_MOST_PASSES, _WORTH_ANOTHER = 2, 0.7  # The second is the share of the value's loss that a pass removed.
_FAR, _FAR_WEIGHT = 4.0, 1e-3  # In spreads. So far off, a step is charged this share of its square.
_PARTNERS = 128  # Descent averages their noise over many more batches.
_CANDIDATES = 128  # A row in four is the outermost of so many. An even draw would give the tails away.
_TRIAL_SHARE = 0.25  # Further rows, which tell how much of a step to take.
_SHAPES_PER_DIMENSION, _MOST_SHAPES = 14, 48  # The ridges overlap, and span little more than so many.
_DAMPING, _FLOOR = 1e-6, 1e-3  # Of each weight's own curvature, plus the second times the mean one.
# Large weights that cancel would magnify every step of a later round, which then diverges.
_LONGEST_FOR_VALUE, _LONGEST_FOR_CONTROL = 10.0, 3.0
_CHARGES = (0, 1e-3, 1e-2, 0.1, 1)  # On a step's square. With the last, no step can be too long.
_HUBER = 2.0  # In mean sizes of the residual.
_PROBE, _LEAST_CURVATURE = 0.01, 0.1  # In scales of the control; as a share of the mean curvature.


def can_polish(objective: Objective) -> bool:
    """It needs a residual with no noise, which is dear with many Brownian motions."""
    networks, game, settings = objective.networks, objective.game, objective.settings
    return (
        networks.polishable
        and all(weight.requires_grad for weight in networks.parameters())
        and game.noise_dim <= MOST_IN_TURN
        and settings.residual == "mirrored"
        and settings.effort >= SHORTEST_POLISHED_RUN
    )


@torch.no_grad()
def polish(objective: Objective, batch_at: Callable[[Draw], Batch]) -> None:
    """Policy evaluation and then policy improvement, each on new batches. All ranks must call it."""
    buffer, game = objective.buffer, objective.game
    rows = min(max(_ROWS_PER_ITERATION * objective.settings.length, _FEWEST_ROWS), _MOST_ROWS)
    stride = math.ceil(buffer.batch_size / _LARGEST_BATCH)
    size = buffer.batch_size // stride // 2 * 2

    def batches(rows: float) -> Iterator[Batch]:
        for _ in range(min(math.ceil(rows / (size * buffer.ranks.size)), _MOST_BATCHES)):
            draw = buffer.draw()
            index, time_index, z = (x[::stride][:size] for x in (draw.index, draw.time_index, draw.z))
            batch = batch_at(Draw(index, time_index, z))
            if isinstance(batch.crowd, TabulatedCrowd):
                batch.crowd = batch.crowd.with_partners(max(batch.crowd.partners, _PARTNERS))
            candidates = buffer.sample(_CANDIDATES)[batch.draw.time_index]
            z = with_outliers(batch.z, candidates, objective.networks.scales.state)
            yield replace(batch, z=z, noise=whole_noise(game, len(z)))

    def far_off(batch: Batch) -> Batch:
        return replace(batch, z=explore(game, objective.networks, batch.crowd, batch.t, batch.draw.z, _FAR))

    def step(fit: _Fit, rows: float) -> Tensor:
        change = fit.newton_step(batches(rows), map(far_off, batches(_TRIAL_SHARE * rows)))
        return fit.take(change, list(batches(_TRIAL_SHARE * rows)))

    with full_precision(game.device):
        for _ in range(_MOST_PASSES):
            gain = step(_Value(objective), rows)
            # A row gives an equation for each component of the control.
            step(_Control(objective), rows / math.ceil(game.control_dim / 2))
            if not gain > _WORTH_ANOTHER:
                break


def _short_solution(matrix: Tensor, side: Tensor, to_weights: Tensor, longest: float) -> Tensor:
    """`to_weights` times the solution, damped until no entry is above `longest`. Zero if there is none."""
    lengths, price = to_weights.T @ to_weights, side.new_zeros(())
    for charge in _CHARGES:
        root, failed = torch.linalg.cholesky_ex(matrix + charge * price * lengths)
        solution = torch.cholesky_solve(side[:, None], root)[:, 0]
        if failed == 0 and (step := to_weights @ solution).abs().max() <= longest:
            return step
        price = price if charge else side @ solution / longest**2
    return to_weights.new_zeros(len(to_weights))


class _Rows(NamedTuple):
    """Slopes in the gates, (n, shapes, time features), and in the rest; and two derivatives of the loss."""

    gated: Tensor
    plain: Tensor
    slope: Tensor
    curvature: Tensor


class _Fit(ABC):
    """One network's loss: a sum over rows, of functions of numbers that are linear in `weights`."""

    weights: list[Tensor]
    longest: float  # The most that a step changes any of them.

    def __init__(self, objective: Objective, body: RidgeBody) -> None:
        self.objective, self.networks, self.body = objective, objective.networks, body
        self.ranks, self.basis = objective.buffer.ranks, torch.empty(0)

    @abstractmethod
    def look(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Each row's number, and the loss's slope in it."""

    @abstractmethod
    def rows(self, batch: Batch) -> _Rows: ...

    def trust(self, gain: Tensor) -> Tensor | float:
        """How much to take of a step that removes this share of a loss whose least is zero."""
        return 1.0

    def newton_step(self, batches: Iterator[Batch], far: Iterator[Batch]) -> Tensor:
        """For all of `weights` in a row. It is zero if the equations cannot be solved.

        It is kept small on the `far` batches, where terms that cancel in the crowd would not.
        """
        matrix = side = torch.zeros((), dtype=torch.float64)
        held = (
            x._replace(slope=torch.zeros_like(x.slope), curvature=_FAR_WEIGHT * x.curvature)
            for x in map(self.rows, far)
        )
        for rows in chain(map(self.rows, batches), held):
            columns = torch.cat([rows.gated.flatten(1), rows.plain], 1).nan_to_num_(0, 0, 0).double()
            matrix = columns.T @ (columns * rows.curvature[:, None]) + matrix
            side = rows.slope.double() @ columns + side
        matrix, side = self.ranks.mean([matrix, side])
        shape, sizes = rows.gated.shape[1:], [rows.gated[0].numel(), rows.plain.shape[1]]
        # A gate is damped by what its own curvature was before the turn to the principal axes.
        gated, plain = matrix.diagonal().split(sizes)
        gated = gated.view(shape).sum(0).repeat(shape[0]) / len(self.basis)
        matrix.diagonal().add_(torch.cat([gated, plain + _FLOOR * plain.mean()]), alpha=_DAMPING)
        to_weights = torch.block_diag(
            torch.kron(self.basis.double(), torch.eye(shape[1]).to(matrix)), torch.eye(sizes[1]).to(matrix)
        )
        step = _short_solution(matrix, -side, to_weights, self.longest).to(self.basis.dtype)
        self.ranks.follow_first([step])  # Another processor may round differently.
        return step

    def take(self, step: Tensor, trials: list[Batch]) -> Tensor:
        """As much of the step as is best on the trials, which may be none. Gives the `gain` of `trust`."""
        parts = step.split([weight.numel() for weight in self.weights])
        starts = [weight.clone() for weight in self.weights]

        def move(share: Tensor | float) -> None:
            for weight, start, part in zip(self.weights, starts, parts, strict=True):
                weight.copy_(start + share * part.view_as(start))

        before, first = map(torch.cat, zip(*map(self.look, trials), strict=True))
        move(1.0)
        after, last = map(torch.cat, zip(*map(self.look, trials), strict=True))
        # Along the step the loss is close to a parabola, with these slopes at its two ends.
        whole, first, last = self.ranks.mean(
            [before @ first, (after - before) @ first, (after - before) @ last]
        )
        share = torch.where(first < 0, first / (first - last.clamp_min(0)), 0)
        gain = -share * (2 * first + share * (last - first)) / whole
        move((share * self.trust(gain)).nan_to_num(0, 0, 0))
        return gain

    def _residuals(self, batch: Batch, u: Tensor) -> Tensor:
        return self.objective.residuals(batch, batch.z, u)[0].mean(0) * self.objective.weights(batch.t)

    def _shapes(self, gated: Tensor) -> Tensor:
        """The gates' slopes (..., gates) along their principal axes, which the first batch sets."""
        if not len(self.basis):
            rows = gated.flatten(0, -2).nan_to_num(0, 0, 0).double()
            (moments,) = self.ranks.mean([rows.T @ rows])
            sizes = (moments.diagonal() + _FLOOR * moments.diagonal().mean()).clamp_min(1e-60).rsqrt()
            count = min(_SHAPES_PER_DIMENSION * self.objective.game.state_dim, _MOST_SHAPES)
            axes = torch.linalg.eigh(moments * sizes * sizes[:, None]).eigenvectors[:, -count:]
            self.basis = (sizes[:, None] * axes).to(gated.dtype).contiguous()
            self.ranks.follow_first([self.basis])
        return gated @ self.basis

    @contextmanager
    def _recorded(self) -> Iterator[list[Terms]]:
        terms: list[Terms] = []
        with self.body.register_forward_hook(lambda *call: terms.append(call[-1])), torch.enable_grad():
            yield terms


class _Value(_Fit):
    """Huber's loss of the residual."""

    longest = _LONGEST_FOR_VALUE

    def __init__(self, objective: Objective) -> None:
        net, self.bent = objective.networks.value_net, objective.networks.layout.bent
        super().__init__(objective, net.body)
        self.weights = [*net.body.linear_weights(), *[net.factor.weight] * self.bent]
        self.limit: Tensor | None = None

    def look(self, batch: Batch) -> tuple[Tensor, Tensor]:
        residuals = self._residuals(batch, self.networks.control(batch.t, batch.z))
        return residuals, residuals * self._curvature(residuals)

    def rows(self, batch: Batch) -> _Rows:
        u = self.networks.control(batch.t, batch.z)
        with self._recorded() as terms:
            residuals, seen = self._residuals(batch, u), terms[0]
            reach = gradient_of(residuals.sum(), seen.result)
        gated, plain = (x[:, 0] for x in self.body.slopes_in_weights(seen))
        if self.bent and seen.final is not None:
            plain = torch.cat([plain, seen.hidden * seen.final], 1)
        # A residual is made of the values at several points, which follow each other in blocks.
        gated, time, plain = (
            x.unflatten(0, (-1, len(u))) for x in (self._shapes(gated), seen.time * reach, plain * reach)
        )
        gated, curvature = gated.permute(1, 2, 0) @ time.transpose(0, 1), self._curvature(residuals)
        return _Rows(gated, plain.sum(0), residuals * curvature, curvature)

    def trust(self, gain: Tensor) -> Tensor:
        """What they cannot fit, such as a kink in time, is noise in the step. Descent saw more rows."""
        return gain.clamp(0, 1)

    def _curvature(self, residuals: Tensor) -> Tensor:
        if self.limit is None:
            self.limit = _HUBER * self.ranks.mean([residuals.abs().mean()])[0]
        return (self.limit / residuals.abs()).nan_to_num(1).clamp_max(1)


class _Control(_Fit):
    """The mean residual. Its curvature comes from a probe, and the trials mend what that misses."""

    longest = _LONGEST_FOR_CONTROL

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective, objective.networks.control_net.body)
        self.weights = self.body.linear_weights()

    def look(self, batch: Batch) -> tuple[Tensor, Tensor]:
        seen, slope, _ = self._pushed(batch)
        return seen.result.flatten(), slope.flatten()

    def rows(self, batch: Batch) -> _Rows:
        (seen, slope, u), unit = self._pushed(batch), self.networks.scales.control
        shift = _PROBE * unit * torch.randn_like(u).sign()
        if bounds := self.objective.game.control_bounds:
            shift = (u + shift).clamp(*bounds) - u
        curvature = ((self._pushed(batch, shift)[1] - slope) * unit / shift).nan_to_num(0, 0, 0).abs()
        # At a bound that binds there is no slope, and the network may go where it likes.
        curvature = curvature.maximum(_LEAST_CURVATURE * curvature.mean(0)) * (slope != 0)
        gated, plain = self.body.slopes_in_weights(seen)
        gated = self._shapes(gated)[..., None] * seen.time[:, None, None]
        return _Rows(*(x.flatten(0, 1) for x in (gated, plain, slope, curvature)))

    def _pushed(self, batch: Batch, shift: Tensor | float = 0.0) -> tuple[Terms, Tensor, Tensor]:
        """The body's terms, the residual's slope in its result, and the control."""
        with self._recorded() as terms:
            u = self.networks.control(batch.t, batch.z) + shift
            slope = gradient_of(self._residuals(batch, u).sum(), terms[0].result)
        return terms[0], slope.nan_to_num(0, 0, 0), u.detach()
