"""One step of policy improvement at some agents of each of some scenarios."""

import copy

import torch
from torch import Tensor

from lightning_mfg.evaluation.estimate import new_seed, own_stream
from lightning_mfg.evaluation.extended.probes import Probes
from lightning_mfg.method.crowd.resampling import picked
from lightning_mfg.method.crowd.units import Units
from lightning_mfg.method.scenarios.equilibrium import ScenarioEquilibrium
from lightning_mfg.method.scenarios.worlds import Agents, Society, Worlds

MOST_STARTS = 32  # In one scenario. The regression on all starts costs the cube of their number.


class ScenarioProbes(Probes):
    """Where the control steers the noise, it hedges against the crowd's shock, and some points need that too.

    Attributes:
        crowds: The scenarios; and for such points, the same after the shock, and after its mirror image.
        members: For each of those, the numbers of its points. The lists are made equally long by repeats.
    """

    noise_nudge = 0.5  # The crowds differ in their rounding, which a small one would magnify.

    def __init__(self, solved: ScenarioEquilibrium, units: Units, crowd: Worlds, count: int) -> None:
        self.equilibrium, self.game, self.units, self.crowd = solved, solved.game, units, crowd
        self.seed, self.crowds, self.shocked = new_seed(), crowd.agents, 0
        z, weights = crowd.members(count)
        if count > MOST_STARTS:
            shares = (torch.arange(MOST_STARTS).to(z) + self.game.rand(len(z), 1)) / MOST_STARTS
            index = (shares * count).long().clamp_max(count - 1)
            z, weights = picked(z, index), weights.gather(1, index)
        self.t = crowd.per_row(crowd.t, weights.numel())
        self._follow(crowd.society)
        self._aim(z.flatten(0, 1), weights.flatten().double())
        sides = [[self.shocked + side, self.shocked + side + 2] for side in range(2 * bool(self.shocked))]
        sides.insert(0, [i for i in range(len(self.points)) if not any(i in side for side in sides)])
        self.members = [(side * 2 * len(sides[0]))[: max(map(len, sides))] for side in sides]

    def among(self, society: Society) -> "ScenarioProbes":
        """The same starts, in crowds that follow another policy."""
        probes = copy.copy(self)
        probes._follow(society)
        return probes

    def _follow(self, society: Society) -> None:
        with own_stream(self.game.device, self.seed):
            self.generator = self.equilibrium.generator(society.worlds(self.crowd.t, self.crowd.agents))
            self.generator.prepare()

    def _shock_reach(self, reach: Tensor, first: int) -> Tensor:
        game, crowd, (z, weights) = self.equilibrium.game, self.crowd, self.crowd.agents
        common = self.noise[0].unflatten(0, (len(z), -1))[:, 0, : game.common_dim]
        t, common = (crowd.per_row(x, weights.numel()) for x in (crowd.t, common))
        sigma = game.common_diffusion(t, z.flatten(0, 1), crowd.controls(), crowd)
        reach = reach.view(len(z), -1).amin(1, keepdim=True) * (1 if game.space.walls else 2)
        shock = game.common_shock(sigma, common).view_as(z) * reach[..., None]
        self.crowds = Agents(game.space.inside(torch.cat([z, z + shock, z - shock])), weights.repeat(3, 1))
        self.shocked = first
        return crowd.per_row(reach[:, 0], len(self.t))
