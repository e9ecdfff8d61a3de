"""The finite game: N agents who see each other, under the control that was learnt for infinitely many."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_mfg.evaluation.estimate import Estimate, own_stream
from lightning_mfg.evaluation.extended.fellows import pool_costs
from lightning_mfg.evaluation.scores import score
from lightning_mfg.method.crowd.random_map import euler_step
from lightning_mfg.method.equilibrium import Equilibrium, Solved
from lightning_mfg.method.scenarios.equilibrium import ScenarioEquilibrium
from lightning_mfg.problem.errors import InputError, require_count
from lightning_mfg.problem.population import Kernel, Statistic
from lightning_mfg.problem.precision import without_tf32

_POOLS, _POOL_SIZE, _POOL_NUMBERS, _MOST_AGENTS = 8, 2048, 2**17, 4096
_PASSES = 6  # For dynamics that look at the crowd's future.
_PAIR_BLOCK = 2**18


@dataclass(frozen=True)
class FiniteGame:
    """An agent's cost against the number of agents. Print it for a table.

    Attributes:
        mean_field: The cost among infinitely many agents.
        costs: For each N, the cost among N.
        gaps: For each N, that cost less the mean-field one. It is known more exactly than either.
    """

    mean_field: Estimate
    costs: dict[int, Estimate]
    gaps: dict[int, Estimate]

    def __str__(self) -> str:
        rows = [("agents", "cost", "above the mean-field cost")]
        rows += [(str(n), str(cost), str(self.gaps[n])) for n, cost in self.costs.items()]
        rows.append(("mean field", str(self.mean_field), ""))
        width = max(len(row[1]) for row in rows)
        return "\n".join(f"{n:>10}  {cost:<{width}}  {gap}".rstrip() for n, cost, gap in rows)


@torch.no_grad()
@without_tf32()
def finite_game_of(
    solved: Solved, metrics: Mapping[str, Any], agents: Iterable[int], seed: int, count_self: bool
) -> FiniteGame:
    """The work of `mfg.finite_game`. The mean-field cost comes from `metrics`, if it is there."""
    if isinstance(solved, ScenarioEquilibrium):
        raise InputError(
            "finite_game does not support a game with common noise. There solution.simulate(n) is the game "
            "of n agents in one scenario: average its cost over many calls."
        )
    given = list(agents) if isinstance(agents, Iterable) else [agents]
    sizes = sorted({require_count("agents", n, 2) for n in given})
    if not sizes or sizes[-1] > _MOST_AGENTS:
        raise InputError(f"agents is {given}: give numbers from 2 to {_MOST_AGENTS}, such as (2, 8, 32).")
    game, seed = solved.game, require_count("seed", seed, 0)
    count = max(8 * sizes[-1], min(_POOL_SIZE, _POOL_NUMBERS // game.state_dim))

    def play(size: int, pool: int) -> Tensor:
        with own_stream(game.device, 8, seed, pool):
            if not isinstance(solved, Equilibrium):
                return pool_costs(
                    solved, count, size if size < count else None, count_self, metrics.get("mixing_time")
                )
            return _costs(solved, count, size, max(256, 2 * sizes[-1]), count_self)

    # A pool of agents plays as one crowd, and then, from the same starts and noise, in games of N. The luck
    # of the pool as a whole, which is of order 1 / √count, cancels in the difference.
    samples = torch.zeros(len(sizes), _POOLS, dtype=torch.float64)
    for pool in range(_POOLS):
        together = play(count, pool)
        for row, size in enumerate(sizes):
            apart = play(size, pool)
            samples[row, pool] = float((apart - together[: len(apart)]).mean())
            if not samples[row, pool].isfinite():
                raise InputError(
                    f"The cost among {size} agents is not finite: the game may divide by the others' spread "
                    "or mean, which can be 0 among a few. Leave the smallest numbers out of agents."
                )
    if metrics.get("cost") is None or metrics.get("cost_stderr") is None:
        metrics = score(solved, None, final=True)
    limit = Estimate(metrics["cost"], metrics["cost_stderr"])
    gaps = {
        size: Estimate(float(row.mean()), float(row.std()) / math.sqrt(_POOLS))
        for size, row in zip(sizes, samples, strict=True)
    }
    costs = {n: Estimate(limit.value + x.value, math.hypot(limit.stderr, x.stderr)) for n, x in gaps.items()}
    return FiniteGame(limit, costs, gaps)


def _costs(solved: Equilibrium, count: int, size: int, partners: int, count_self: bool) -> Tensor:
    """The cost of each agent, when as many of `count` as fit play in games of `size`."""
    game, steps = solved.game, solved.settings.time_steps
    h, used = game.horizon / steps, count // size * size
    starts, noise_seed = game.sample_initial(count)[:used], int(torch.randint(2**31, ()))
    first = solved.control(game.time(0), starts)
    others = _Others(game.horizon, steps, size, partners, count_self, starts, first)
    for method in (game.drift, game.diffusion):
        method(game.time(0), starts, first, others)
    looks_ahead = "at" in others.asked
    game.running_cost(game.time(0), starts, first, others)
    game.terminal_cost(starts, others)
    # A cost that looks at other times needs the paths first, and then a second pass to be charged.
    passes = _PASSES if looks_ahead else 2 if "at" in others.asked else 1
    if passes > 1:
        others.keep_history()
    for _ in range(passes):
        z, total = starts, torch.zeros(used, device=game.device, dtype=torch.float64)
        with own_stream(game.device, noise_seed):
            for time_index in range(steps):
                t, noise = game.time(time_index * h), game.randn(count, game.noise_dim)[:used]
                u = solved.control(t, z)
                others.record(time_index, z, u)
                total += h * game.running_cost(t, z, u, others)
                z = euler_step(game, others.control, others, t, z, noise, h).end
        others.record(steps, z, solved.control(game.time(game.horizon), z))
    return total + game.terminal_cost(z, others)


class _Others:
    """A `Crowd` in which each row sees the others of its own game, which is `size` consecutive rows."""

    def __init__(
        self, horizon: float, steps: int, size: int, partners: int, count_self: bool, z: Tensor, u: Tensor
    ) -> None:
        self.horizon, self.steps, self.size, self.partners = horizon, steps, size, min(partners, size - 1)
        self.own_share = count_self / size
        self.asked: set[str] = set()
        self._z, self._u, self._latest = z[None].clone(), u[None].clone(), u

    def keep_history(self) -> None:
        self._z, self._u = (x.repeat(self.steps + 1, 1, 1) for x in (self._z, self._u))

    def record(self, time_index: int, z: Tensor, u: Tensor) -> None:
        time_index = min(time_index, len(self._z) - 1)
        self._z[time_index], self._u[time_index], self._latest = z, u, u

    def control(self, t: Tensor, z: Tensor) -> Tensor:
        """The controls that were recorded last."""
        return self._latest

    def mean(self, t: Tensor) -> Tensor:
        return self._average(self._z, t, lambda z: z)

    def control_mean(self, t: Tensor) -> Tensor:
        return self._average(self._u, t, lambda u: u)

    def expect(self, fn: Statistic, t: Tensor) -> Tensor:
        return self._average(self._z, t, fn)

    def pairwise(self, fn: Kernel, z: Tensor, t: Tensor) -> Tensor:
        """Each row meets the next `partners` round its game, so that all are met equally often."""
        rows = torch.arange(len(z), device=z.device)[:, None]
        seat, shifts = rows % self.size, torch.arange(1, self.partners + 1, device=z.device)
        first = self._time_index(t)[:, None] * len(z) + rows - seat
        total, flat = z.new_zeros(()), self._z.flatten(0, 1)
        for part in shifts.split(_PAIR_BLOCK // z.numel() + 1):
            index = seat + part
            index = first + torch.where(index < self.size, index, index - self.size)
            others = flat.index_select(0, index.flatten()).unflatten(0, index.shape)
            total = total + fn(z[:, None], others).sum(1)
        if not self.own_share:
            return total / self.partners
        return torch.lerp(total / self.partners, fn(z[:, None], flat[first + seat])[:, 0], self.own_share)

    def _time_index(self, t: Tensor) -> Tensor:
        return (t[:, 0] * (self.steps / self.horizon)).round().long().clamp(0, len(self._z) - 1)

    def _average(self, table: Tensor, t: Tensor, fn: Statistic) -> Tensor:
        time_indices, place = self._time_index(t).unique(return_inverse=True)
        values = fn(table[time_indices].flatten(0, 1))
        games = values.double().unflatten(0, (len(time_indices), -1, self.size))
        means = (
            ((games.sum(2, keepdim=True) - games) / (self.size - 1)).lerp(games, self.own_share).flatten(1, 2)
        )
        return means[place, torch.arange(table.shape[1], device=t.device)].to(values.dtype)
