"""Several scenarios at once, each of which is its own crowd."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.method.crowd.constraint import allowed
from lightning_mfg.method.crowd.motion import Motion
from lightning_mfg.method.crowd.resampling import Ladder
from lightning_mfg.method.crowd.units import Units
from lightning_mfg.method.crowd.weighted import Table, WeightedCrowd
from lightning_mfg.method.networks.summary import Seen
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.problem.joint import JointGame
from lightning_mfg.problem.population import Crowd, Kernel
from lightning_mfg.problem.precision import full_precision
from lightning_mfg.problem.space import Space

# A control that sees each row's crowd, and knows nothing of constraining walls.
Policy = Callable[[Tensor, Tensor, "Worlds"], Tensor]
_PAIRS = 2**13  # In one scenario. With more, `pairwise` takes a sample of the agents.


class Agents(NamedTuple):
    """Those of S scenarios: states (S, N, d), and weights (S, N) that add up to each scenario's mass."""

    z: Tensor
    weights: Tensor

    def rows(self, index: Tensor | slice) -> "Agents":
        return Agents(self.z[index], self.weights[index])


class Society(Motion):
    """How agents move who all follow one policy. `partners` is the fewest that `pairwise` averages over."""

    def __init__(self, game: JointGame, policy: Policy, units: Units, partners: int) -> None:
        self.game, self.space, self.policy, self.units = game, game.space, policy, units
        self.partners = partners

    game: JointGame

    def control(self, t: Tensor, z: Tensor, crowd: Crowd) -> Tensor:
        assert isinstance(crowd, Worlds)
        return allowed(self.game, crowd, t, z, self.policy(t, z, crowd), self.units)

    def worlds(self, t: Tensor, agents: Agents, whole: bool = False) -> "Worlds":
        return Worlds(self, t.expand(len(agents.z), 1), agents, whole)

    def following(self, policy: Policy) -> "Society":
        return Society(self.game, policy, self.units, self.partners)


class Worlds(WeightedCrowd):
    """The crowds of S scenarios, at the times t, (S, 1). The rows of a call are S blocks of equal size.

    If `whole`, no average is ever taken over a sample of the agents, so that it is smooth in their states.
    """

    def __init__(self, society: Society, t: Tensor, agents: Agents, whole: bool) -> None:
        table = Table(*agents, tallies(society.space, *agents))
        super().__init__(society.space, society.game.horizon, table, society.partners)
        self.society, self.t, self.agents, self.whole = society, t, agents, whole
        self._own: dict[object, Tensor] = {}  # What is the same in every view.

    def per_row(self, x: Tensor, rows: int) -> Tensor:
        """From one entry for each scenario."""
        return x.repeat_interleave(rows // len(self.t), 0)

    def summaries(self, networks: Networks) -> Tensor:
        assert networks.chart is not None and networks.chart.summary is not None
        if (summary := networks.chart.summary) not in self._own:
            with torch.inference_mode(False), torch.no_grad(), full_precision(self.t.device):
                self._own[summary] = summary(*self.agents, networks.scales)
        return self._own[summary]

    def seen(self, networks: Networks, rows: int) -> Seen:
        return Seen(self.summaries(networks), blocks(len(self.t), rows, self.t.device))

    def controls(self, t: Tensor | None = None) -> Tensor:
        """Those of the agents, (S × N, m). A constraint that reads their mean sees that of the free ones."""
        if "controls" not in self._own:
            society, z = self.society, self.agents.z.flatten(0, 1)
            t = self.per_row((self.t if t is None else t).detach(), len(z))
            with torch.inference_mode(False), torch.no_grad():
                self._own["controls"] = free = society.policy(t, z, self)
                crowd = Worlds(society, self.t, self.agents, self.whole) if self._conditions else self
                crowd._own = self._own
                self._own["controls"] = allowed(society.game, crowd, t, z, free, society.units)
        return self._own["controls"]

    def control_mean(self, t: Tensor) -> Tensor:
        u = self.controls(t[:: len(t) // len(self.t)]).unflatten(0, self.agents.weights.shape)
        return self.per_row((self._shares()[..., None] * u).sum(1), len(t))

    def pairwise(self, fn: Kernel, z: Tensor, t: Tensor) -> Tensor:
        count = max(self.partners, _PAIRS * len(self.t) // max(1, len(z)))
        return super(Worlds, self.with_partners(count)).pairwise(fn, z, t)

    def sample(self, count: int, centred: bool = False) -> tuple[Tensor, Tensor]:
        """An average of a function, which is `centred` elsewhere, is here taken over all agents."""
        if centred or self.whole or 2 * count > self.agents.z.shape[1]:
            return self.agents.z, self._weights()
        return super().sample(count)

    def others(self, count: int, at_end: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        t = torch.full_like(self.t, self.horizon) if at_end else self.t
        z, weights = self.sample(count)
        return t, z if z is self.agents.z else self._centred(z, weights), weights

    def members(self, count: int) -> tuple[Tensor, Tensor]:
        """So many states of each scenario, at random places along its agents, with their weights."""
        return Ladder(self.space, *self.agents).draw(count)

    def locate(self, t: Tensor) -> tuple[Tensor, Tensor]:
        return blocks(len(self.t), len(t), t.device)[None], t.new_ones(1, len(t))


def policy_of(networks: Networks, limit: Tensor | None = None) -> Policy:
    return lambda t, z, crowd: networks.control(t, z, limit, seen=crowd.seen(networks, len(z)))


def evenly(agents: Agents, count: int) -> Tensor:
    """So many states of the first scenario, with equal weights."""
    rungs = agents.weights[0].double().cumsum(0)
    marks = (torch.arange(count, device=rungs.device) + 0.5) * (rungs[-1] / count)
    return agents.z[0, torch.searchsorted(rungs, marks).clamp_max(len(rungs) - 1)]


def tallies(space: Space, z: Tensor, weights: Tensor, of: Tensor | None = None) -> Tensor:
    """Each scenario's mass in each sector, and its total there `of` something, by default of the state."""
    terms = torch.cat([weights[..., None], (z if of is None else of) * weights[..., None]], 2)
    if space.sectors == 1:
        return terms.sum(1, keepdim=True)
    sectors = space.sector(z)[..., None].expand_as(terms)
    totals = terms.new_zeros(len(z), space.sectors, terms.shape[2], dtype=torch.float64)
    return totals.scatter_add_(1, sectors, terms.double()).to(z.dtype)


def blocks(count: int, rows: int, device: torch.device) -> Tensor:
    """The number of each row's block."""
    assert rows % count == 0
    return torch.arange(rows, device=device) // max(1, rows // count)
