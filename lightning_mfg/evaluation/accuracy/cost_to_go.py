"""What following the learnt control truly costs from each start, less what v says, and the slope of that.

By Itô's formula the difference is the expected integral of the residual R along the path, plus the mismatch
g − v(T⁻) at its end. Both vanish for the exact solution, so a path's noise and its time step only multiply
the error that is being measured.
"""

import math
from bisect import bisect_right
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.evaluation.accuracy.budget import Budget
from lightning_mfg.evaluation.accuracy.improvement import Excess, Hamiltonian
from lightning_mfg.evaluation.accuracy.learnt import Learnt
from lightning_mfg.evaluation.accuracy.smoothness import Smoothness
from lightning_mfg.evaluation.accuracy.starts import Starts
from lightning_mfg.evaluation.accuracy.timeline import Timeline
from lightning_mfg.evaluation.estimate import new_seed, own_stream
from lightning_mfg.method.crowd.sampling import signs
from lightning_mfg.method.paths import rows_at_once
from lightning_mfg.problem.derivatives import with_slope
from lightning_mfg.problem.population import Crowd

# (t, z, u, noise, step) → a cost per unit of time, as `Learnt.residual` in a given crowd.
Rate = Callable[[Tensor, Tensor, Tensor, Tensor, float], Tensor]
# Differences reach half as far as the noise has carried a path, which adds a quarter to its variance.
_WIDTH, _WIDTH_LIMITS = 0.5, (0.02, 0.25)  # The limits are in scales of the state.
_TERMINAL_DIFFERENCES = 24
_LATE_RADIUS = 50  # In sizes of the control: the trust region after the last sampled time.


class _Leg(NamedTuple):
    """Each path's first state and its last; and for all steps in a row, the rows of each.

    Attributes:
        path, time, dt: Whose row it is, and when its step begins and how long it is, (rows, 1).
        middle, drift: The state and the drift half way.
        share: A uniform number, which gives each row its own time within the step.
    """

    first: Tensor
    end: Tensor
    path: Tensor
    time: Tensor
    dt: Tensor
    middle: Tensor
    drift: Tensor
    share: Tensor


class Paths:
    """`repeats` paths from each start, under the learnt control in a given crowd.

    Where σ depends on the control each has a twin on common noise, and the two begin on either side of the
    start, along the shock of `first_noise`.

    The way back goes by legs: runs of steps whose rows are few enough for one call of the rate. It takes each
    leg's steps again from the states, unless all are few enough to keep their graphs.
    """

    def __init__(
        self,
        learnt: Learnt,
        timeline: Timeline,
        starts: Starts,
        crowd: Crowd,
        smoothness: Smoothness,
        budget: Budget,
    ) -> None:
        repeats, self.samples = budget.repeats, 1 if smoothness.rough else budget.samples
        self.learnt, self.timeline, self.crowd, self.smoothness = learnt, timeline, crowd, smoothness
        self.game = game = learnt.game
        self.seed, self.repeats, self.copies = new_seed(), repeats, 1 + learnt.controls_noise
        self.first_noise = signs(game, len(starts.z), game.noise_dim)
        self.signs = self._copied(signs(game, repeats * len(starts.z), game.noise_dim))
        self.began, points = starts.t.repeat_interleave(repeats * self.copies, 0), starts.z[:, None]
        self.reach = math.sqrt(game.horizon / learnt.time_steps)
        if learnt.controls_noise:
            shock = self.reach * game.shock(
                game.diffusion(starts.t, starts.z, starts.u, crowd), self.first_noise
            )
            points = torch.stack([starts.z + shock, starts.z - shock], 1)
        points = points.repeat_interleave(repeats, 0).flatten(0, 1)
        # The paths under way in each step. Those of a sampled time join the others when it comes.
        joining = len(points) // starts.shape[0]
        self.sizes = [
            joining * bisect_right(timeline.first_steps, number) for number in range(timeline.steps)
        ]
        self.legs: list[tuple[range, Tensor, _Leg | None]] = []  # Each with its paths' first states.
        z, keeps = points[:0], sum(self.sizes) <= rows_at_once(self._cost_of_a_row())
        for numbers in self._runs_of_steps():
            first = torch.cat([z, points[len(z) : self.sizes[numbers[-1]]]])
            with torch.set_grad_enabled(keeps):
                leg = self._leg(numbers, first)
            self.legs.append((numbers, first, leg if keeps else None))
            z = leg.end.detach()
        self.ends, self._keeps = z, keeps

    def excess(self) -> Excess:
        """V − v, where V is the cost to go in the paths' own crowd."""
        learnt, game, end = self.learnt, self.game, self.game.time(self.game.horizon)
        last_sampled = self.timeline.times[self.timeline.first_steps[-1]]

        def rate(t: Tensor, z: Tensor, u: Tensor, noise: Tensor, step: float) -> Tensor:
            # Just before a jump in g the best control has no bound, and what the learnt one loses there moves
            # the best control of all earlier times. So late, V is close to v, and v can tell what that is.
            if self.smoothness.rough and t.min() >= last_sampled:
                u = u + Hamiltonian(learnt, t, z, noise[0], _LATE_RADIUS).greedy_step().nan_to_num(0)
            return learnt.residual(self.crowd, t, z, u, noise, step)

        return self._sum(
            rate,
            lambda z: game.terminal_cost(z, self.crowd) - learnt.value(end.expand(len(z), 1), z),
            self.samples,
        )

    def change(self, other: Crowd) -> Excess:
        """How V changes in another crowd, to first order."""
        learnt, game, own, span = self.learnt, self.game, self.crowd, self.reach**2

        def rate(t: Tensor, z: Tensor, u: Tensor, noise: Tensor, step: float) -> Tensor:
            if learnt.crowd_in_noise:
                return learnt.residual(other, t, z, u, noise, step) - learnt.residual(
                    own, t, z, u, noise, step
                )
            costs = game.running_cost(t, z, u, other) - game.running_cost(t, z, u, own)
            if not learnt.crowd_in_drift:
                return costs
            # Two values of v give its slope along the change of the drift, where two residuals take ten.
            offset = span / 2 * (game.drift(t, z, u, other) - game.drift(t, z, u, own))
            after, before = learnt.value(t.repeat(2, 1), torch.cat([z + offset, z - offset])).chunk(2)
            return costs + (after - before) / span

        return self._sum(rate, lambda z: game.terminal_cost(z, other) - game.terminal_cost(z, own))

    def _sum(self, rate: Rate, final: Callable[[Tensor], Tensor], samples: int = 1) -> Excess:
        """The integral of a rate plus a final term, and its slope at the start, by the steps' adjoint."""
        game = self.game
        if self.smoothness.rough:
            with own_stream(game.device, self.seed, self.timeline.steps):
                total = final(self.ends)
                slope = self._differences(final, game.horizon, self.ends, _TERMINAL_DIFFERENCES)
        else:
            total, slope = with_slope(final, self.ends)
        total, slope = total.double(), slope.clone()
        for numbers, z, kept in reversed(self.legs):
            with torch.enable_grad(), own_stream(game.device, self.seed, numbers[0], 1):
                leg = kept or self._leg(numbers, z)
                spent, slope[: len(z)] = self._back(numbers, leg, slope[: len(z)], rate, samples)
            total.index_add_(0, leg.path, spent.double())
        total, slope = (x.unflatten(0, (-1, self.repeats, self.copies)).mean(1) for x in (total, slope))
        return Excess(total.mean(1), slope.mean(1), (slope[:, 0] - slope[:, -1]) / (2 * self.reach))

    def _runs_of_steps(self) -> list[range]:
        """The steps of a leg share the residual's step. With differences each step is a leg."""
        # A CPU slows down once a call outgrows its cache.
        most = rows_at_once(self._cost_of_a_row()) // (4 if self.signs.is_cpu else 1)
        runs, most = [range(1)], 0 if self.smoothness.rough else most
        for number in range(1, self.timeline.steps):
            first = runs[-1][0]
            fits = self.samples * sum(self.sizes[first : number + 1]) <= most
            if fits and self._residual_step(first) == self._residual_step(number):
                runs[-1] = range(first, number + 1)
            else:
                runs.append(range(number, number + 1))
        return runs

    def _cost_of_a_row(self) -> int:
        """In components of a state. A GPU takes far more rows at once before it is busy."""
        return 2 * self.game.state_dim if self.signs.is_cpu else math.ceil(self.game.state_dim / 4)

    def _residual_step(self, number: int) -> float:
        return min(self.smoothness.step, self.timeline.step(number)[1])

    def _leg(self, numbers: range, first: Tensor) -> _Leg:
        first, game = first.detach().requires_grad_(), self.game
        z, rows = first[:0], []
        for number in numbers:
            z = torch.cat([z, first[len(z) : self.sizes[number]]])
            with own_stream(game.device, self.seed, number):
                z, middle, drift = self._step(number, z)
                share = self._copied(game.rand(len(z) // self.copies, 1))
            times = (torch.full_like(share, x) for x in self.timeline.step(number))
            rows.append((torch.arange(len(z), device=z.device), *times, middle, drift, share))
        return _Leg(first, z, *map(torch.cat, zip(*rows, strict=True)))

    def _back(
        self, numbers: range, leg: _Leg, costate: Tensor, rate: Rate, samples: int
    ) -> tuple[Tensor, Tensor]:
        """What each of a leg's rows adds to the integral, and the costate before the leg."""
        step, count, dt = self._residual_step(numbers[0]), self.smoothness.noises, leg.dt
        noises = [self.learnt.balanced_noise(self.signs[: self.sizes[k]], count * k, count) for k in numbers]
        noise = torch.cat(noises, 1).repeat(1, samples, 1)
        # Each row has its own time within the step, so that what the game does at one instant is no bias.
        shares = (leg.share + torch.arange(samples, device=dt.device).view(-1, 1, 1)) / samples
        later = step / 2 + (dt - step) * shares
        t, middle = (
            (leg.time + later).flatten(0, 1),
            (leg.middle + (later - dt / 2) * leg.drift).flatten(0, 1),
        )

        def rate_at(x: Tensor) -> Tensor:
            return rate(t, x, self.learnt.control(t, x), noise, step)

        if self.smoothness.rough:
            time, length = self.timeline.step(numbers[0])
            with torch.no_grad():
                spent, slope = rate_at(middle), self._differences(rate_at, time + length / 2, middle, 1)
            moving = (slope * middle).sum(1)
        else:
            spent = moving = rate_at(middle).view(samples, -1).mean(0)
        total = (leg.end * costate).sum() + (dt[:, 0] * moving).sum()
        (costate,) = torch.autograd.grad(total, leg.first, retain_graph=self._keeps)
        return dt[:, 0] * spent.detach(), costate

    def _step(self, number: int, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A midpoint step's end, and the state and the drift half way."""
        game, crowd, (time, dt) = self.game, self.crowd, self.timeline.step(number)
        t = game.time(time + dt / 2)
        halves = game.randn(len(z) // self.copies, 2, game.noise_dim) * math.sqrt(dt / 2)
        first, second = self._copied(halves).unbind(1)
        u = self.learnt.control(t, z)
        sigma = game.diffusion(t, z, u, crowd)
        middle = z + dt / 2 * game.drift(t, z, u, crowd) + game.shock(sigma, first)
        drift = game.drift(t, middle, self.learnt.control(t, middle), crowd)
        return z + dt * drift + game.shock(sigma, first + second), middle, drift

    def _differences(
        self, function: Callable[[Tensor], Tensor], time: float, z: Tensor, count: int
    ) -> Tensor:
        """A function's slope from central differences in random directions, which see its jumps."""
        learnt, (least, most) = self.learnt, _WIDTH_LIMITS
        carried = learnt.noise_scale * (time - self.began[: len(z)]).clamp_min(0).sqrt()
        width = (_WIDTH * carried).clamp(least * learnt.state_scale, most * learnt.state_scale)
        radii = [(2 * k + 1) / count for k in range(count)]
        slope = torch.zeros_like(z)
        for radius in radii:
            direction = self._copied(signs(self.game, len(z) // self.copies, z.shape[1])) * learnt.movable
            offset = radius * width * direction
            # A point beside the path may lie where the game is not defined.
            rise = (function(z + offset) - function(z - offset)).nan_to_num(0, 0, 0)
            slope += radius * rise[:, None] * direction
        return slope / (2 * width * sum(radius**2 for radius in radii))

    def _copied(self, x: Tensor) -> Tensor:
        return x if self.copies == 1 else x.repeat_interleave(self.copies, 0)
