"""What a run of a game with common noise has learnt, held still."""

from collections.abc import Iterator
from contextlib import nullcontext
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.method.crowd.resampling import in_order, resampled
from lightning_mfg.method.crowd.weighted import Table, WeightedCrowd
from lightning_mfg.method.networks.frozen import EXACT_DERIVATIVES
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.planner.tolls import terminal_toll
from lightning_mfg.method.scenarios.buffer import ScenarioBuffer
from lightning_mfg.method.scenarios.generator import ScenarioGenerator
from lightning_mfg.method.scenarios.march import advance, common_luck, first_agents
from lightning_mfg.method.scenarios.worlds import Agents, Policy, Society, Worlds, evenly, policy_of, tallies
from lightning_mfg.method.streams import own_stream

_PARTNERS = 128
_GONE = 1e-20  # The weight of an agent who has left, so that an empty crowd has finite means.
_APART = 4  # Steps in which the copies of a training scenario's agent part.
_MIXING_TIMES, _MOST_STEPS = 4.0, 300
_POOLED_SCENARIOS, _POOLED_NUMBERS, _POOLED_KEPT, _POOLED_STREAM = 256, 2**18, 4096, 12
_STEADY_SCENARIOS, _STEADY_STEPS = (
    64,
    (18, 10),
)  # So many stretches of so many steps. The first third is left out.


class Scenarios(NamedTuple):
    """S scenarios of N agents at R times: t (R,), z (R, S, N, d), weights (R, S, N) and u (R, S, N, m)."""

    t: Tensor
    z: Tensor
    weights: Tensor
    u: Tensor


class ScenarioEquilibrium:
    """A value and a control for any crowd. `t` is (n, 1) or (1, 1).

    Attributes:
        agents: Those of training's scenarios. With no horizon they stand for the steady law of the crowd.
        policy: What the crowds follow, if that is not the networks' control.
    """

    policy: Policy | None = None

    def __init__(self, networks: Networks, buffer: ScenarioBuffer) -> None:
        self.networks, self.game, self.settings = networks, buffer.game, buffer.settings
        self.move_length, self.census, self.agents = buffer.move_length, buffer.census, buffer.agents

    @property
    def society(self) -> Society:
        partners = max(self.settings.partners, _PARTNERS)
        return Society(self.game, self.policy or policy_of(self.networks), self.networks.units(), partners)

    def generator(self, crowd: Worlds, copies: int = 1, stretch: float = 1.0) -> ScenarioGenerator:
        return ScenarioGenerator(self.networks, crowd, stretch * self.settings.residual_step, copies)

    def value(self, t: Tensor, z: Tensor, crowd: Worlds) -> Tensor:
        """In money of its own time."""
        return self.generator(crowd).value_to_the_end(t, z)

    def control(self, t: Tensor, z: Tensor, crowd: Worlds) -> Tensor:
        with nullcontext() if EXACT_DERIVATIVES.get() else torch.no_grad():
            return crowd.society.control(t, z, crowd)

    def crowd_of(self, z: Tensor, present: Tensor) -> Worlds:
        """One scenario of agents with equal weights. Those who are not `present` have left."""
        weights = present.to(z).clamp_min(_GONE) / len(z)
        return self.society.worlds(self.game.time(0), Agents(z[None], weights[None]))

    def crowd_of_sample(self, z: Tensor) -> Worlds:
        """The same, where those who are on an absorbing wall have left."""
        z, walls = self.game.space.nearest(z), self.game.space.absorbing
        return self.crowd_of(z, (walls.distances(z) > 0).all(1) if walls else torch.ones_like(z[:, 0]))

    def ready(self, crowd: Worlds) -> Worlds:
        """With all that the value needs of it, some of which could not be made within torch.func."""
        crowd.summaries(self.networks)
        if self.networks.planner and not self.game.options.stationary:
            terminal_toll(self.game, crowd)
        return crowd

    def first_states(self, n: int) -> Tensor:
        """Those of one scenario, in random order and with equal weights."""
        if not self.game.options.stationary:
            return self.game.sample_initial(n)
        z = evenly(self.starts(1, max(self.settings.group_size, n + n % 2)), n)
        return z[torch.randperm(n, device=z.device)]

    def starts(self, count: int, size: int) -> Agents:
        """Scenarios of the initial law; or with no horizon, of the steady one."""
        game = self.game
        if not game.options.stationary:
            return first_agents(game, count, size, self.census)
        total = len(self.agents.z)
        chosen = self.agents.rows(
            torch.randperm(total, device=game.device).repeat(count // total + 1)[:count]
        )
        agents = Agents(*resampled(game.space, *chosen, size))
        *_, last = self.unfold(agents, 1, _APART)
        return last.agents

    @torch.no_grad()
    def unfold(
        self, agents: Agents, rows: int, each: int, society: Society | None = None, mirrored: bool = False
    ) -> Iterator[Worlds]:
        """The crowds at time 0, and after each of `rows` stretches of so many steps.

        If `mirrored`, the second half of the scenarios has the opposite common noise of the first.
        """
        society, game, count = society or self.society, self.game, len(agents.z)
        h = game.time(float(self.move_length)).expand(count, 1)
        for number in range(rows * each):
            if not number % each:
                yield society.worlds(number * h, agents)
            common = common_luck(game, count // 2 if mirrored else count)
            common = torch.cat([common, -common], 1) if mirrored else common
            agents = advance(society, number * h, agents, h, common, number).end
        yield society.worlds(rows * each * h, agents)

    @torch.no_grad()
    def scenarios(self, count: int, agents: int, mixing_time: float | None = None) -> Scenarios:
        """Fresh ones, at the grid times; with no horizon, over some mixing times. Uses torch's generator."""
        rows, each = self.settings.time_steps, self.settings.substeps
        if mixing_time:
            each = max(
                1, round(min(_MIXING_TIMES * mixing_time / float(self.move_length), _MOST_STEPS) / rows)
            )
        crowds = self.unfold(self.starts(count, agents), rows, each)
        found = [(x.t[0, 0], *x.agents, x.controls().unflatten(0, (count, agents))) for x in crowds]
        return Scenarios(*map(torch.stack, zip(*found, strict=True)))

    @cached_property
    def crowd(self) -> WeightedCrowd:
        """The law of one agent, over all scenarios. It is the same in every call."""
        game, size = self.game, self.settings.group_size
        count = max(2, min(_POOLED_SCENARIOS, _POOLED_NUMBERS // (size * (8 + game.state_dim))) // 2 * 2)
        with torch.inference_mode(False), torch.no_grad(), own_stream(game.device, _POOLED_STREAM):
            if game.options.stationary:
                crowds = self.unfold(
                    self.starts(min(count, _STEADY_SCENARIOS), size), *_STEADY_STEPS, mirrored=True
                )
                late = Table(
                    *map(
                        torch.cat, zip(*map(pooled, islice(crowds, _STEADY_STEPS[0] // 3, None)), strict=True)
                    )
                ).pooled()
                rows = [Table(*resampled(game.space, late.z, late.weights, 4 * _POOLED_KEPT), late.tallies)]
            else:
                steps = self.settings.time_steps, self.settings.substeps
                rows = [pooled(x) for x in self.unfold(self.starts(count, size), *steps, mirrored=True)]
        table = Table(*map(torch.cat, zip(*rows, strict=True)))
        return WeightedCrowd(game.space, game.horizon, table, _PARTNERS, stratified=False)


def pooled(crowd: Worlds) -> Table:
    """All scenarios as one time of a table."""
    space, (z, weights) = crowd.space, crowd.agents
    states, shares = z.flatten(0, 1)[None], weights.reshape(1, -1) / len(z)
    terms = torch.cat([states, crowd.controls()[None]], 2)
    totals = tallies(space, states, shares, terms)
    if states.shape[1] > _POOLED_KEPT:
        return Table(*resampled(space, states, shares, _POOLED_KEPT), totals)
    return Table(*in_order(space, states, shares), totals)
