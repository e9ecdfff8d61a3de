"""An extended game's residual, f + ∂ₜv + 𝓛v − ρv, from a mirrored step, the jumps and the discount."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from lightning_mfg.method.crowd.motion import jumps_of
from lightning_mfg.method.crowd.random_map import Control
from lightning_mfg.method.crowd.sampling import signs
from lightning_mfg.method.crowd.weighted import WeightedCrowd
from lightning_mfg.method.exploration import DomainGuard
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.planner.toll import Toll
from lightning_mfg.method.planner.tolls import running_toll, terminal_toll
from lightning_mfg.method.residuals import whole_set
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd
from lightning_mfg.problem.probe import same_draws
from lightning_mfg.problem.tape import Tape

STEP_TIMES_PACE = 0.02  # A `residual_step` of 1 is this share of the time in which things happen to a row.
_FENCE = (5.0, 7.0)  # In scales: where it begins to hold an agent back, and where it does so fully.
_AT_END = 1 - 1e-6
_MOST_EXACT = 4  # With more Brownian motions than this, a residual has noise.


Point = tuple[Tensor, Tensor]  # Times (n, 1) and states (n, d).


class Residuals(NamedTuple):
    """At n rows.

    Attributes:
        by_noise: The residual for each of k noises, (k, n).
        pace: How quickly things happen to each row.
        extra: The value at the further points that were asked for.
    """

    by_noise: Tensor
    value: Tensor
    pace: Tensor
    drift: Tensor
    variances: Tensor
    running_cost: Tensor
    extra: Tensor


class Generator:
    """`crowd` is the one whose terminal cost the value holds. `step` is the setting `residual_step`."""

    def __init__(self, game: PlacedGame, networks: Networks, crowd: Crowd, step: float) -> None:
        assert networks.chart is not None and networks.level is not None
        self.game, self.networks, self.crowd, self.step = game, networks, crowd, step
        self.chart, self.level, self.space, self.options = (
            networks.chart,
            networks.level,
            game.space,
            game.options,
        )
        self.by_kind = self.chart.traits.kinds and self.options.stationary and not self.options.absorbs

    @property
    def exact(self) -> bool:
        """Whether the mean over the noises has no noise itself."""
        return self.chart.traits.noises <= _MOST_EXACT

    @property
    def width(self) -> int:
        """The numbers in the widest tensor that a row's residual makes outside the networks."""
        game = self.game
        return max(game.state_dim * (1 + self.options.jump_count), game.control_dim, game.noise_dim)

    def noise(self, n: int) -> Tensor:
        """Signs (k, n, q): a set over which v's cross terms cancel, or else two independent ones."""
        game, count = self.game, self.chart.traits.noises
        if not self.exact:
            return signs(game, 2, n, game.noise_dim)
        pattern = whole_set(max(1, count), game.device, game.dtype)[:, self.chart.noisy]
        return pattern[:, None] * signs(game, n, game.noise_dim)

    def running_cost(self, crowd: Crowd, t: Tensor, z: Tensor, u: Tensor) -> Tensor:
        """For a planner, with the toll. A tape is what the toll itself is made from."""
        cost = self.game.current_running_cost(t, z, u, crowd)
        return (
            cost + self.toll(crowd)(t, z, u)
            if self.networks.planner and not isinstance(crowd, Tape)
            else cost
        )

    def terminal_cost(self, z: Tensor, crowd: Crowd) -> Tensor:
        cost = self.game.current_terminal_cost(z, crowd)
        if not self.networks.planner:
            return cost
        return cost + terminal_toll(self.game, cast(WeightedCrowd, crowd))(
            self.game.time(self.game.horizon), z
        )

    def toll(self, crowd: Crowd) -> Toll:
        def residual(tape: Tape, t: Tensor, z: Tensor, u: Tensor) -> Tensor:
            with same_draws(self.game):  # A toll is made at its first use, which must change no later draw.
                noise = self.noise(len(z))
            return self.residuals(tape, t, z, u, noise).by_noise.mean(0)

        crowd = cast(WeightedCrowd, crowd)
        return running_toll(self.game, crowd, self.networks.units(), self.control_in(crowd), residual)

    def learnt(self, t: Tensor, z: Tensor) -> Tensor:
        """The part of v that varies from one state to the next."""
        return self.networks.learnt_value(t, z, self._ending(z, self.crowd))

    def value(self, t: Tensor, z: Tensor) -> Tensor:
        """v, in money of its own time. Where it was fitted to the terminal cost, it only tends to that."""
        v = self.learnt(t, z) + self.level(t, self.kind(z))
        return v + self._kind_rate(z) / self.options.discount if self.by_kind and self.options.discount else v

    def value_to_the_end(self, t: Tensor, z: Tensor) -> Tensor:
        """v, which at the horizon is the terminal cost itself."""
        v = self.value(t, z)
        if not (self.chart.traits.rough_end or self.chart.ending):
            return v
        return torch.where(t[:, 0] >= _AT_END * self.game.horizon, self.terminal_cost(z, self.crowd), v)

    def kind(self, z: Tensor) -> Tensor:
        """The sector of the discrete components that never change."""
        return self.space.sector(z * self.chart.still)

    def average_cost(self, z: Tensor) -> Tensor:
        """In an ergodic game, that of an agent in each state."""
        return self.level.rate(z) + (self._kind_rate(z) if self.by_kind else 0)

    def residuals(
        self,
        crowd: Crowd,
        t: Tensor,
        z: Tensor,
        u: Tensor,
        noise: Tensor,
        stretch: float = 1.0,
        extra: Sequence[Point] = (),
        guard: DomainGuard | None = None,
        fenced: bool = False,
        pace: Tensor | None = None,
    ) -> Residuals:
        """Those of `learnt`. Less the level's rate, they are those of v. `t` is (n, 1).

        Paths that leave the training points behind allow false solutions, in which agents run off for good.
        If `fenced`, no drift leads further out from very far off, which rules those out.
        Residuals with the same `pace` share the rounding of their times.
        """
        game, space, scales, n = self.game, self.space, self.networks.scales, len(z)
        admit = guard.admit if guard else lambda x, axis=0: x
        drift, sigma = admit(game.drift(t, z, u, crowd)), game.diffusion(t, z, u, crowd)
        cost = admit(self.running_cost(crowd, t, z, u))
        noisy = not isinstance(sigma, float) or sigma != 0
        variances = admit(game.variances(sigma, z)).detach()
        if walls := space.reflecting:  # With no noise, an agent who pushes against the wall stays on it.
            held = (walls.distances(z) <= 0) & (variances[:, walls.columns] == 0)
            drift = walls.pushed(drift, (-walls.inward(drift)).clamp_min(0) * held)
        if fenced:
            x = scales.standard(z.detach()) * (space.periods == 0)
            drift = drift * (
                1 - ((x.abs() - _FENCE[0]) / (_FENCE[1] - _FENCE[0])).clamp(0, 1) * (drift * x > 0)
            )
        jumps = jumps_of(game, crowd, t, z, u) if self.options.jump_count else None
        rates = admit(jumps.rates) if jumps else None
        with torch.no_grad():
            if pace is None:
                moves = (drift / scales.state).square().mean(1).sqrt() + (variances / scales.state**2).mean(1)
                pace = self.chart.pace + (moves if rates is None else moves + rates.sum(1))
            step = self._lengths(pace, stretch)

        ends = torch.addcmul(z, drift, step, value=0.5)[None]
        if noisy:
            shocks = admit(game.shock(sigma, noise), axis=1) * step.sqrt()
            ends = torch.cat([ends + shocks, ends - shocks])
        points = torch.cat([torch.addcmul(z, drift, step, value=-0.5)[None], ends])
        if space.walls:  # The whole stencil moves in, so that the value is never asked for beyond a wall.
            low, high = points.detach().aminmax(dim=0)
            points = points + ((space.low - low).clamp_min(0) - (high - space.high).clamp_min(0))
        places = [(torch.cat([t - step / 2, *[t + step / 2] * len(ends)]), points.flatten(0, 1))]
        places += [(t, target) for target in admit(jumps.targets).unbind(1)] if jumps else []
        sizes = [n * len(points), n * self.options.jump_count, sum(len(x) for _, x in extra)]
        stencil, landed, further = self._values(t, [*places, *extra]).split(sizes)

        before, after = admit(stencil.view(-1, n), axis=1).split((1, len(ends)))
        rises = (after - before).unflatten(0, (1 + noisy, -1)).mean(0)
        here = before[0] + rises.mean(0) / 2
        steady = cost - self.options.discount * here if self.options.discount else cost
        if jumps and rates is not None:
            landed = landed.view(-1, n).T
            if jumps.exits is not None:
                paid = [game.exit_cost(t, target, crowd) for target in jumps.targets.unbind(1)]
                landed = torch.where(jumps.exits, torch.stack(paid, 1), landed)
            steady = steady + (rates * (admit(landed) - here[:, None])).sum(1)
        if self.by_kind:
            steady = steady - self._kind_rate(z)
        return Residuals(torch.addcdiv(steady, rises, step.T), here, pace, drift, variances, cost, further)

    def unbiased(self, crowd: Crowd, t: Tensor, z: Tensor, u: Tensor) -> Tensor:
        """The residual of `learnt`, extrapolated to a step of 0."""
        noise = self.noise(len(z))
        near, far = (self.residuals(crowd, t, z, u, noise, k).by_noise.mean(0) for k in (1, 2))
        return 2 * near - far

    def control_in(self, crowd: Crowd, limit: Tensor | None = None) -> Control:
        """The networks' control. It knows nothing of constraining walls."""
        return partial(self.networks.control, limit=limit)

    def _ending(self, z: Tensor, crowd: Crowd) -> Tensor:
        """The terminal cost, where the value is built on it."""
        return (
            self.terminal_cost(self.space.inside(z), crowd) if self.chart.traits.holds_end else z.new_zeros(1)
        )

    def _lengths(self, pace: Tensor, stretch: float) -> Tensor:
        return (stretch * self.step * STEP_TIMES_PACE / pace)[:, None]

    def _values(self, t: Tensor, points: list[Point]) -> Tensor:
        """`learnt` at all the points, of which the first are those of the steps from the times t."""
        times, z = zip(*points, strict=True)
        return self.learnt(t[:1] if self.options.stationary else torch.cat(times), torch.cat(z))

    def _kind_rate(self, z: Tensor) -> Tensor:
        return self.networks.value_net.rate(z, self.networks.scales, self.chart)
