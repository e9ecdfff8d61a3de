"""A first control for games in which doing nothing is a catastrophe, such as a fall or an explosion.

Policy iteration needs a first control whose crowd and costs are of the size of the equilibrium's. This one is
the linear feedback about the best path of a typical agent, found by iterative linear-quadratic regulation
(Li and Todorov, 2004), without noise and in a crowd that stands still.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_mfg.method.networks.feedback import Model, Plan
from lightning_mfg.method.networks.scales import gradient_of
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd

_STEPS, _ROUNDS, _LEAST_GAIN = 50, 20, 2e-3
_DIFFERENCE = 0.5  # In scales: wide, so that a kink in a cost shows as curvature.
_ROWS_AT_ONCE = 1024


def best_plan(
    game: PlacedGame, crowd: Crowd, start: Tensor, rest: Tensor, state: Tensor, control: Tensor
) -> tuple[Plan, Model]:
    """From a typical initial state (d,) and a resting control (m,), with the scales of both."""
    regulator = _Regulator(game, crowd, state, control)
    # The first path stays put. The dynamics would not let it, but unlike theirs it cannot overflow.
    plan = Plan(
        start.repeat(_STEPS + 1, 1), rest.repeat(_STEPS, 1), start.new_zeros(_STEPS, len(rest), len(start))
    )
    cost = torch.inf
    for _ in range(_ROUNDS if len(start) <= 32 else 4):
        better, lower = regulator.improve(plan)
        if not lower < cost:
            break
        plan, cost, gain = better, lower, cost - lower
        if gain < _LEAST_GAIN * abs(cost):
            break

    return plan, regulator.backward(plan)[2]


class _Regulator:
    def __init__(self, game: PlacedGame, crowd: Crowd, state: Tensor, control: Tensor) -> None:
        self.game, self.crowd, self.h = game, crowd, game.horizon / _STEPS
        self.units, self.dim = torch.cat([state, control]), len(state)
        self.t = torch.arange(_STEPS).to(state)[:, None] * self.h

    def step(self, t: Tensor, z: Tensor, u: Tensor) -> Tensor:
        middle = z + self.h / 2 * self.game.drift(t, z, u, self.crowd)
        return z + self.h * self.game.drift(t + self.h / 2, middle, u, self.crowd)

    def improve(self, plan: Plan) -> tuple[Plan, float]:
        """The best of several steps towards the optimum of the game's quadratic model, and its cost."""
        game, (shifts, gains, _) = self.game, self.backward(plan)
        lengths = 0.5 ** torch.arange(8).to(shifts)[:, None]
        states, controls, cost = [plan.z[:1].repeat(len(lengths), 1)], [], torch.zeros_like(lengths[:, 0])
        for k, t in enumerate(self.t[:, None]):
            u = plan.u[k] + lengths * shifts[k] + (states[k] - plan.z[k]) @ gains[k].T
            controls.append(u if game.control_bounds is None else u.clamp(*game.control_bounds))
            states.append(self.step(t, states[k], controls[k]))
            cost += self.h * game.running_cost(t, states[k], controls[k], self.crowd)
        costs = (cost + game.terminal_cost(states[-1], self.crowd)).nan_to_num(
            torch.inf, torch.inf, torch.inf
        )
        best = costs.argmin()
        return Plan(torch.stack(states)[:, best], torch.stack(controls)[:, best], gains), float(costs[best])

    def backward(self, plan: Plan) -> tuple[Tensor, Tensor, Model]:
        """Riccati's recursion, in double precision: the controls' shifts and gains, and the cost to go."""
        game, d, units = self.game, self.dim, self.units
        points = torch.cat([plan.z[:-1], plan.u], 1)
        ends, jacobians = self._linear(
            lambda t, x: self.step(t, x[:, :d], x[:, d:]) / units[:d], points, 0.02
        )
        misses = ends - plan.z[1:].double() / units[:d]
        slopes, curvatures = self._quadratic(
            lambda t, x: self.h * game.running_cost(t, x[:, :d], x[:, d:], self.crowd), points
        )
        last = torch.cat([plan.z[-1:], plan.u[-1:]], 1)
        p, big_p = self._quadratic(lambda t, x: game.terminal_cost(x[:, :d], self.crowd), last)
        p, big_p, solutions = p[0, :d], big_p[0, :d, :d], []
        models = [(p, big_p)]
        for k in reversed(range(_STEPS)):
            q = slopes[k] + jacobians[k].T @ (p + big_p @ misses[k])
            big_q = curvatures[k] + jacobians[k].T @ big_p @ jacobians[k]
            # A control that costs nothing still takes steps of a finite length.
            brake = torch.diag(1e-3 * big_q.diagonal()[d:] + 1e-12 * big_q.trace().abs() + 1e-300)
            both = -torch.linalg.solve_ex(big_q[d:, d:] + brake, torch.cat([q[d:, None], big_q[d:, :d]], 1))[
                0
            ]
            p, big_p = q[:d] + big_q[:d, d:] @ both[:, 0], big_q[:d, :d] + big_q[:d, d:] @ both[:, 1:]
            big_p = (big_p + big_p.T) / 2
            solutions.append(both)
            models.append((p, big_p))
        both = torch.stack(solutions[::-1]).to(units) * units[d:, None]
        p, big_p = (torch.stack(x[::-1]).to(units) / units[:d] for x in zip(*models, strict=True))
        return both[..., 0], both[..., 1:] / units[:d], Model(p, big_p / units[:d, None])

    def _linear(
        self, function: Callable[[Tensor, Tensor], Tensor], points: Tensor, step: float
    ) -> tuple[Tensor, Tensor]:
        """A function's values (k, j) at points (k, d + m), and its Jacobians in the scales' units."""
        moves = torch.diag(step * self.units)
        x = points[:, None] + torch.cat([torch.zeros_like(moves[:1]), moves, -moves])
        t = self.t[: len(points)].repeat_interleave(x.shape[1], 0)
        rows = zip(t.split(_ROWS_AT_ONCE), x.flatten(0, 1).split(_ROWS_AT_ONCE), strict=True)
        values = torch.cat([function(*part) for part in rows]).double().unflatten(0, x.shape[:2])
        ahead, behind = values[:, 1:].chunk(2, 1)
        return values[:, 0].nan_to_num(0, 0, 0), (ahead - behind).mT.nan_to_num(0, 0, 0) / (2 * step)

    def _quadratic(self, cost: Callable[[Tensor, Tensor], Tensor], points: Tensor) -> tuple[Tensor, Tensor]:
        """A cost's gradients, and its Hessians with the signs taken off their eigenvalues."""

        @torch.enable_grad()
        def slope(t: Tensor, x: Tensor) -> Tensor:
            x = x.detach().requires_grad_()
            return gradient_of(cost(t, x).sum(), x) * self.units

        slopes, hessians = self._linear(slope, points, _DIFFERENCE)
        sizes, basis = torch.linalg.eigh((hessians + hessians.mT) / 2)
        return slopes, basis * sizes.abs()[:, None] @ basis.mT
