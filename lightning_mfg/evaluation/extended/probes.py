"""One step of policy improvement at states of the crowd, each along one component of the control.

The best control needs the true cost to go only where a change of the control would lead: a little way along
the drift or the noise, and at the jumps' targets. Paths from those points, on common luck, give it.
"""

import math

import torch
from torch import Tensor

from lightning_mfg.evaluation.accuracy.improvement import lowest
from lightning_mfg.evaluation.accuracy.minimise import minimise
from lightning_mfg.method.course import FEW_DIMENSIONS
from lightning_mfg.method.crowd.constraint import allowed
from lightning_mfg.method.crowd.motion import Jumps, jumps_of
from lightning_mfg.method.crowd.resampling import PER_SECTOR, Ladder
from lightning_mfg.method.crowd.units import Units
from lightning_mfg.method.extended.equilibrium import ExtendedEquilibrium
from lightning_mfg.problem.derivatives import with_slope
from lightning_mfg.problem.population import Crowd

_NUDGE = 0.05  # Of the control, and of the state, in their scales.
_SHOCK = 0.3  # In scales of the state.
_RADIUS = 3.0  # In scales of the control.
_NEAR = 0.1  # Likewise. Between controls so near, rounding would decide which has the lower residual.
_CANDIDATES, _AT_WALLS = 64, 0.25
# The control switches where it changes by this share of its size, in one of so many parts of the horizon.
_SWITCH, _MOMENTS = 0.02, 1024
_WATCHED = 2**21  # The most numbers in the states at which switches are looked for.
_MOST_WATCHED = 256  # And the most states at one time.
MOST_KINDS = 16  # Of jump, from whose targets paths are laid.


class Probes:
    """n starts, spread over the times, the crowd, and the components of the control.

    Attributes:
        weights: The share of all times and agents that each stands for. A rare kind counts for more.
        points: (P, n, d). The first are the starts themselves.
        factors: (P, n). With them, the excesses at the points add up to a slope in the start's component.
    """

    noise_nudge = _NUDGE  # That of the control, where it steers the noise.

    def __init__(self, solved: ExtendedEquilibrium, units: Units, n: int) -> None:
        self.game, self.generator, self.units = solved.game, solved.generator, units
        game, (z, weights, _) = self.game, solved.crowd.table
        count = max(n if len(z) == 1 else _CANDIDATES, PER_SECTOR * game.space.sectors)
        number = torch.arange(n, device=game.device)
        z, weights = Ladder(game.space, z, weights).draw(count)
        shares = (number + game.rand(n)) / n
        place = ((number * (math.sqrt(5) - 1) / 2 + game.rand(1)) % 1 if len(z) > 1 else shares) * count
        worth = torch.ones_like(shares)
        if len(z) > 1:
            shares, worth = _near_switches(solved, z, weights, shares)
        self.t = shares[:, None] * game.horizon * (len(z) > 1)
        chosen = (shares * (len(z) - 1)).round().long(), place.long().clamp_max(count - 1)
        self._aim(z[chosen], (weights[chosen] * worth).double())

    def _aim(self, z: Tensor, weights: Tensor) -> None:
        """Take these starts at the times `t`, and give each its component and its points."""
        game, units, crowd, n = self.game, self.units, self.generator.crowd, len(z)
        self.z, self.weights, number = z, self._fair(z, weights), torch.arange(n, device=game.device)
        self.component = (number + number // game.control_dim * (game.control_dim <= 8)) % game.control_dim
        self.component = torch.randperm(game.control_dim, device=game.device)[self.component]
        self.direction = (
            torch.zeros(n, game.control_dim).to(z).scatter_(1, self.component[:, None], 1) * units.control
        )
        self.free, self.value = self.generator.control_in(crowd)(self.t, z), self.generator.value(self.t, z)
        self.u = allowed(game, crowd, self.t, z, self.free, self.generator.networks.units())
        self.noise = self.generator.noise(n)
        self.points, self.factors = self._stencil()

    def step(self, crowd: Crowd, excess: Tensor) -> Tensor:
        """From the learnt control to the best one in this crowd, (n, m), given the excesses (P, n).

        It is scaled to stand for all components of the control.
        """
        slope = (self.factors * torch.where(self.factors != 0, excess, 0)).sum(0).to(self.z)
        base = self._moved(crowd, self.free, torch.zeros_like(self.t))
        # At a wall a residual's points move inwards, and only a shorter step than training's shows that.
        stretch = _AT_WALLS if self.game.space.walls and not self.generator.chart.traits.steers_noise else 1.0
        # With no motion, the control changes a residual's step but not its points, and so only adds rounding.
        moves = self.units.glides
        pace = None if moves else self.generator.residuals(crowd, self.t, self.z, base, self.noise).pace

        def hamiltonian(share: Tensor) -> Tensor:
            u = self._moved(crowd, base, share)
            found = self.generator.residuals(crowd, self.t, self.z, u, self.noise, stretch, pace=pace)
            return found.by_noise.mean(0) + slope * self._along(u - base)

        low, high = -_RADIUS * torch.ones_like(self.t), _RADIUS * torch.ones_like(self.t)
        if bounds := self.game.control_bounds:
            ends = [
                ((side - base) / self.units.control).gather(1, self.component[:, None]) for side in bounds
            ]
            low, high = low.maximum(ends[0]), high.minimum(ends[1])
        one = self.z.new_ones(1)
        best = minimise(lambda x: with_slope(hamiltonian, x)[1], 0 * low, (low, high), one, _RADIUS * one)
        rivals = [0 * low, low, low / 3, high / 3, high]
        best = lowest(hamiltonian, best, [torch.where((x - best).abs() < _NEAR, best, x) for x in rivals])
        step = torch.where(slope.isfinite()[:, None], self._moved(crowd, base, best) - base, torch.nan)
        return step * math.sqrt(self.game.control_dim) + (base - self.u)

    def _moved(self, crowd: Crowd, u: Tensor, share: Tensor) -> Tensor:
        u = u + share * self.direction
        u = u if self.game.control_bounds is None else u + (u.clamp(*self.game.control_bounds) - u).detach()
        return allowed(self.game, crowd, self.t, self.z, u, self.generator.networks.units())

    def _along(self, change: Tensor) -> Tensor:
        return (change / self.units.control).gather(1, self.component[:, None])[:, 0]

    def _stencil(self) -> tuple[Tensor, Tensor]:
        game, space, crowd, scale, t, z = (
            self.game,
            self.game.space,
            self.generator.crowd,
            self.units.state,
            self.t,
            self.z,
        )
        traits = self.generator.chart.traits
        pair = [self._moved(crowd, self.u, torch.full_like(t, side * _NUDGE)) for side in (1, -1)]
        points, factors = [z], [torch.zeros_like(t[:, 0])]
        way = (game.drift(t, z, pair[0], crowd) - game.drift(t, z, pair[1], crowd)) / scale
        if way.any():
            length = way.norm(dim=1, keepdim=True)
            # The value's rounding grows with the dimension.
            nudge = min(_NUDGE * max(1, game.state_dim / FEW_DIMENSIONS) ** 0.6, 1.0)
            ends = [space.inside(z + (side * nudge * scale * way / length).nan_to_num(0)) for side in (1, -1)]
            factor = (length[:, 0] ** 2 / (space.gap(*ends) / scale * way).sum(1)).nan_to_num(0, 0, 0)
            points, factors = points + ends, [*factors, factor, -factor]
        if traits.steers_noise:
            wide = [
                self._moved(crowd, self.u, torch.full_like(t, side * self.noise_nudge)) for side in (1, -1)
            ]
            ratio = self._along(pair[0] - pair[1]) / self._along(wide[0] - wide[1])
            shocks = [game.shock(game.diffusion(t, z, u, crowd), self.noise[0]) for u in wide]
            reach = (_SHOCK / torch.stack([(x / scale).norm(dim=1) for x in shocks]).amax(0)).nan_to_num(
                1, 1, 1
            )
            if walls := space.walls:
                room = walls.distances(z) / torch.stack([walls.inward(x).abs() for x in shocks]).amax(0)
                reach = reach.minimum(room.nan_to_num(math.inf).amin(1)).clamp_min(reach / 10)
            reach = self._shock_reach(reach, len(points))
            for sign, shock in zip((1, -1), shocks, strict=True):
                points += [space.inside(z + side * reach[:, None] * shock) for side in (1, -1)]
                factors += [sign / (2 * reach**2) * ratio] * 2
        if traits.steers_jumps:
            up, down = (jumps_of(game, crowd, t, z, u) for u in pair)
            if game.options.jump_count > MOST_KINDS:
                up, down = self._some_kinds(up, down)
            factors[0] = (down.rates - up.rates).sum(1)
            up_rates, down_rates = (x.rates if x.exits is None else x.rates * ~x.exits for x in (up, down))
            sides = [(up.targets, up_rates), (down.targets, -down_rates)]
            if torch.equal(up.targets, down.targets):
                sides = [(up.targets, up_rates - down_rates)]
            for targets, rates in sides:
                used = (rates != 0).any(0)
                points += torch.where(rates[..., None] != 0, targets, z[:, None])[:, used].unbind(1)
                factors += rates[:, used].unbind(1)
        return torch.stack(points), (torch.stack(factors) / self._along(pair[0] - pair[1])).nan_to_num(
            0, 0, 0
        )

    def _some_kinds(self, up: Jumps, down: Jumps) -> tuple[Jumps, Jumps]:
        """A sample of each row's jumps, in proportion to what the control changes, with rates that make up.

        Each path takes a residual at every kind's target, so paths from all would cost the square of that.
        """
        moved = (self.game.space.gap(up.targets, down.targets) / self.units.state).norm(dim=2)
        sizes = ((up.rates - down.rates).abs() + up.rates.maximum(down.rates) * moved).nan_to_num(0, 0, 0)
        below = sizes.double().cumsum(1)
        marks = (torch.arange(MOST_KINDS).to(below) + self.game.rand(len(sizes), 1)) / MOST_KINDS
        kinds = torch.searchsorted(below, marks * below[:, -1:]).clamp_max(sizes.shape[1] - 1)
        chosen = torch.arange(len(sizes), device=kinds.device)[:, None], kinds
        worth = (sizes.sum(1, keepdim=True) / (MOST_KINDS * sizes[chosen])).nan_to_num(0, 0, 0)
        up, down = (
            Jumps(x.rates[chosen] * worth, x.targets[chosen], None if x.exits is None else x.exits[chosen])
            for x in (up, down)
        )
        return up, down

    def _shock_reach(self, reach: Tensor, first: int) -> Tensor:
        """How far along their shocks the four points lie that begin with this number."""
        return reach

    def _fair(self, z: Tensor, weights: Tensor) -> Tensor:
        """Half of the weight goes to the kinds of agent in equal parts."""
        space, weights = self.game.space, weights / weights.sum()
        kind = self.generator.kind(z)
        shares = weights.new_zeros(space.sectors).index_add_(0, kind, weights)
        return weights * (1 + 1 / (shares[kind] * (shares > 0).sum())) / 2


def _near_switches(
    solved: ExtendedEquilibrium, z: Tensor, weights: Tensor, shares: Tensor
) -> tuple[Tensor, Tensor]:
    """Even shares of the horizon, with up to half moved to where the control switches; and their weights.

    A switch that is a little early or late is a large error for a short time, which even times would miss.
    """
    edges = torch.linspace(0, 1, _MOMENTS + 1).to(shares)
    rows, width = (edges[1:] * (len(z) - 1)).round().long(), max(z.shape[2], solved.game.control_dim)
    stride = math.ceil(z.shape[1] * max(_MOMENTS * width / _WATCHED, 1 / _MOST_WATCHED))
    z, weights = z[:, ::stride][rows], weights[:, ::stride][rows]
    before, after = (
        solved.networks.control(t.repeat_interleave(z.shape[1])[:, None], z.flatten(0, 1))
        for t in (edges[:-1] * solved.game.horizon, edges[1:] * solved.game.horizon)
    )
    change, size = ((weights * u.square().sum(1).view_as(weights)).sum(1) for u in (after - before, after))
    sharp = ((change / size.mean()).sqrt() / _SWITCH - 1).nan_to_num(0, 0, 0).clamp_min(0)
    if not sharp.any():
        return shares, torch.ones_like(shares)
    sharp = torch.nn.functional.max_pool1d(sharp[None], 5, 1, 2)[0]
    chances = 1 + sharp / sharp.mean().clamp_min(1)
    below = chances.cumsum(0)
    cell = torch.searchsorted(below, shares * below[-1]).clamp_max(_MOMENTS - 1)
    moved = (cell + 1 - (below[cell] - shares * below[-1]) / chances[cell]) / _MOMENTS
    return moved.clamp(0, 1), 1 / chances[cell]
