"""An extended game's first control, its size, and the pace at which things then happen."""

import math

import torch
from torch import Tensor

from lightning_mfg.method.crowd.motion import jumps_of
from lightning_mfg.method.networks.scales import gradient_of
from lightning_mfg.method.ranks import Ranks
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd
from lightning_mfg.problem.probe import same_draws

# The sizes that are tried: so many in a decade, from 1e-6 to 1e6, and some decades past the control's reach.
_PER_DECADE, _DECADES, _BEYOND = 4, 6, 3
_MOST_APART = 8  # More components of the control than this are searched together.
_SINGULAR = 30.0  # A bound is soft if the cost is so many times steeper there than at the first control.
_SOFTNESS, _LEAST_SHARE = 0.3, 0.01
_OF_FIRST = 0.25  # A size is at least this share of the first control.


class Trial:
    """Constant controls, tried at states z and times t. `scale` is the state's."""

    def __init__(
        self, game: PlacedGame, crowd: Crowd, t: Tensor, z: Tensor, scale: Tensor, ranks: Ranks
    ) -> None:
        self.game, self.crowd, self.t, self.z, self.scale, self.ranks = game, crowd, t, z, scale, ranks
        endless = z.new_full((game.control_dim,), math.inf)
        self.low, self.high = game.control_bounds or (-endless, endless)
        self.sizes = self._ladder()
        m = game.control_dim
        self.lines = torch.eye(m).to(z) if m <= _MOST_APART else z.new_ones(1, m)

    def first_control(self) -> Tensor:
        """Along each line, the control with the least running cost.

        If more is always better, as with consumption, it is the one that keeps the state most nearly still.
        """
        rest, zero = torch.zeros_like(self.low).clamp(self.low, self.high), len(self.sizes)
        u = self._off_bounds(rest)
        for line in self.lines:
            steps = torch.cat([-self.sizes.flip(0), self.sizes[:1] * 0, self.sizes])[:, None]
            tried = torch.where(line > 0, rest + steps, u).clamp(self.low, self.high)
            costs, moves = self._table(tried)
            best, at_rest = costs.argmin(), costs[zero]
            if costs[best] >= at_rest - 1e-6 * at_rest.abs() and at_rest.isfinite():
                best = torch.as_tensor(zero)
            elif min(costs[0], costs[-1]) <= costs[best] + 1e-6 * costs[best].abs():
                side = steps[:, 0] > 0 if costs[-1] <= costs[0] else steps[:, 0] < 0
                best = self._stillest(
                    torch.where(side | (costs[0] + costs[-1]).isfinite(), moves, math.inf), costs, best
                )
            u = tried[best]
        return u

    def softness(self, u: Tensor, size: Tensor) -> Tensor:
        """(2, m), for `Chart`."""
        here = self._cost_slope(u).abs()
        sides = []
        for bound in (self.low, self.high):
            at = torch.where(bound.isfinite(), bound, u)
            steep = torch.stack(
                [self._cost_slope(torch.where(line > 0, at, u)) * line for line in self.lines]
            )
            steep = steep.diagonal() if len(self.lines) > 1 else steep[0]
            # At an inner minimum the slope is 0, so the cost's rise over one size counts too.
            usual = here.maximum(self._cost_slope(self._clamped(u + (u - at).sign() * size)).abs())
            singular = bound.isfinite() & (at != u) & ~(steep.abs() <= _SINGULAR * usual)
            sides.append(torch.where(singular, _SOFTNESS * (u - at).abs().minimum(size), 0))
        return torch.stack(sides)

    def sizes_at(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The size of each component of the control, and the pace."""
        game, options = self.game, self.game.options
        natural = max(self._natural_pace(u), options.discount, 0 if options.stationary else 1 / game.horizon)
        effect = self._effect(u)
        stake = self._stake(u, natural)
        # The size at which the control's own cost equals what is at stake, if it has such a cost.
        base, sizes = self._table(u[None])[0], torch.full_like(u, math.nan)
        for line in self.lines:
            ups, downs = (self._clamped(u + side * self.sizes[:, None] * line) for side in (1, -1))
            rises = [self._table(x)[0] - base for x in (ups, downs)]
            rise = torch.where(
                (ups != u).any(1) & (downs != u).any(1), (rises[0] + rises[1]) / 2, rises[0].maximum(rises[1])
            )
            if stake > 0 and (rise >= stake).any():
                sizes = torch.where(line > 0, self.sizes[(rise >= stake).long().argmax()], sizes)
        paces = (sizes * effect).nan_to_num(0, 0, 0)
        pace = (
            max(natural, float(paces.square().mean().sqrt()) * (game.state_dim / game.control_dim) ** -0.5)
            or 1.0
        )
        # A control that is dear beside the game's own motion is used only a little.
        sizes = sizes * (paces / pace).clamp(0.1, 1)
        sizes = torch.where(sizes.isfinite() & (effect > 0), sizes, pace / effect)
        sizes = torch.where(sizes.isfinite(), sizes, torch.where(u != 0, u.abs(), 1))
        sizes = sizes.maximum(_OF_FIRST * u.abs())
        inside = (u - self.low).minimum(self.high - u)
        sizes = torch.where(inside > _LEAST_SHARE * sizes, sizes.minimum(2 * inside), sizes)
        return sizes.minimum((self.high - self.low) / 2), u.new_tensor(pace)

    def _stillest(self, moves: Tensor, costs: Tensor, otherwise: Tensor) -> Tensor:
        moves = torch.where(costs.isfinite(), moves, math.inf)
        least, finite, zero = moves.min(), moves[moves.isfinite()], len(self.sizes)
        if not len(finite) or finite.max() <= least * (1 + 1e-4):
            return otherwise
        if moves[zero - 1 : zero + 2].min() > least * 1.01:
            return moves.argmin()
        # Rest is stillest, as in eating a cake. Take what moves the state by a scale in the game's own time.
        options = self.game.options
        pace = options.discount + (0 if options.stationary else 1 / self.game.horizon) or 1.0
        near = ((moves - least).clamp_min(1e-30) / pace).log().abs()
        return torch.where(costs <= costs[zero], near, math.inf).argmin()

    def _ladder(self) -> Tensor:
        rest = torch.zeros_like(self.low).clamp(self.low, self.high)
        with same_draws(self.game):
            reach = -self._effect(self._off_bounds(rest)).log10().nan_to_num(0, 0, 0)
        first = min(-_DECADES, math.floor(reach.min()) - _BEYOND)
        last = max(_DECADES, math.ceil(reach.max()) + _BEYOND)
        count = _PER_DECADE * (last - first) + 1
        return torch.logspace(first, last, count, device=rest.device, dtype=rest.dtype)

    def _off_bounds(self, rest: Tensor) -> Tensor:
        inside = torch.where(rest == self.low, 1, -1) * ((self.high - self.low) / 2).clamp_max(1) + rest
        return torch.where((rest == self.low) | (rest == self.high), inside, rest)

    def _clamped(self, u: Tensor) -> Tensor:
        return u.clamp(self.low, self.high)

    def _table(self, tried: Tensor) -> tuple[Tensor, Tensor]:
        """For each control, the mean running cost and the size of the drift; infinite where not finite."""
        game, n = self.game, len(self.z)
        point = (
            self.t.repeat(len(tried), 1),
            self.z.repeat(len(tried), 1),
            tried.repeat_interleave(n, 0),
            self.crowd,
        )
        watch, game.watch = game.watch, None  # These controls may well be out of the game's range.
        costs = game.current_running_cost(*point).view(-1, n).double().mean(1)
        moves = (game.drift(*point) / self.scale).double().square().sum(1).view(-1, n).mean(1).sqrt()
        game.watch = watch
        costs, moves = (x.nan_to_num(math.inf, math.inf, math.inf) for x in self.ranks.mean([costs, moves]))
        return costs, moves

    @torch.enable_grad()
    def _cost_slope(self, u: Tensor) -> Tensor:
        rows = u.repeat(len(self.z), 1).requires_grad_()
        watch, self.game.watch = self.game.watch, None
        cost = self.game.current_running_cost(self.t, self.z, rows, self.crowd).mean()
        self.game.watch = watch
        return self.ranks.mean([gradient_of(cost, rows).sum(0)])[0]

    def _natural_pace(self, u: Tensor) -> float:
        game, point = self.game, (self.t, self.z, u.repeat(len(self.z), 1), self.crowd)
        moves = (game.drift(*point) / self.scale).square().mean(1).sqrt()
        moves = moves + (game.variances(game.diffusion(*point), self.z) / self.scale**2).mean(1)
        if game.options.jump_count:
            moves = moves + jumps_of(game, self.crowd, *point[:3]).rates.sum(1)
        return float(self.ranks.mean([moves.nan_to_num(0, 0, 0).mean()])[0])

    @torch.enable_grad()
    def _effect(self, u: Tensor) -> Tensor:
        """The rate at which a unit of each component of the control moves an agent by a scale."""
        game, rows = self.game, u.repeat(len(self.z), 1).requires_grad_()
        parts = [game.drift(self.t, self.z, rows, self.crowd) / self.scale]
        if game.options.jump_count:
            rates, targets, _ = jumps_of(game, self.crowd, self.t, self.z, rows)
            parts += [rates, (rates.detach()[..., None] * targets / self.scale).flatten(1)]
        moves = torch.cat(parts, 1)
        slope = gradient_of((moves * torch.randn_like(moves)).sum(), rows).nan_to_num(0, 0, 0)
        return self.ranks.mean([slope.square().mean(0)])[0].sqrt()

    def _stake(self, u: Tensor, pace: float) -> float:
        """How much the costs vary with the state, in a unit of time and for one component of the control."""
        game, z = self.game, self.z
        cost = game.current_running_cost(self.t, z, u.repeat(len(z), 1), self.crowd)
        stake = _spread(cost)
        if not game.options.stationary:
            stake = stake + _spread(game.current_terminal_cost(z, self.crowd)) / game.horizon
        if walls := game.space.absorbing:
            exits = walls.onto(z, torch.arange(len(z), device=z.device) % len(walls.columns))
            stake = stake + cost.nanmean().abs() + pace * _spread(game.exit_cost(self.t, exits, self.crowd))
        share = 1.0 if len(self.lines) == game.control_dim else game.control_dim**0.5
        return float(self.ranks.mean([stake.nan_to_num(0, 0, 0)])[0]) * share


def _spread(x: Tensor) -> Tensor:
    x = torch.where(x.isfinite(), x, torch.nan)
    return (x - x.nanmedian()).abs().nanmean()  # That of a constant is exactly 0.
