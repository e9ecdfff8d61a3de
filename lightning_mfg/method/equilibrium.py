"""What a run has learnt, held still: its networks and its crowd."""

import copy
from contextlib import nullcontext

import torch
from torch import Tensor

from lightning_mfg.method.crowd.buffer import Buffer, ParticleBuffer
from lightning_mfg.method.crowd.statistics import EXPECT_FACTOR, TabulatedCrowd
from lightning_mfg.method.crowd.weighted import Table, WeightedCrowd
from lightning_mfg.method.crowd.weighted_buffer import WeightedBuffer
from lightning_mfg.method.extended.equilibrium import ExtendedEquilibrium
from lightning_mfg.method.networks.frozen import EXACT_DERIVATIVES
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.scenarios.buffer import ScenarioBuffer
from lightning_mfg.method.scenarios.equilibrium import ScenarioEquilibrium
from lightning_mfg.method.scenarios.worlds import Agents
from lightning_mfg.problem.joint import JointGame
from lightning_mfg.problem.placed import PlacedGame


def equilibrium_of(networks: Networks, buffer: Buffer) -> "Solved":
    if isinstance(buffer, ScenarioBuffer):
        return ScenarioEquilibrium(networks, buffer)
    if isinstance(buffer, WeightedBuffer):
        return ExtendedEquilibrium(networks, buffer)
    assert isinstance(buffer, ParticleBuffer)
    return Equilibrium(networks, buffer)


class Equilibrium:
    """Its crowd has fixed partners, so a call gives the same answer twice. `t` is (n, 1) or (1, 1).

    `particles` is (N + 1, K, d); of each grid time's K, the first `counts[i]` are not repeats.
    """

    def __init__(self, networks: Networks, buffer: ParticleBuffer) -> None:
        self.networks, self.game, self.settings = networks, buffer.game, buffer.settings
        self.particles, self.counts = buffer.by_time()
        leap = buffer.leap_at(self.settings.max_steps - 1)
        self.move_length = buffer.h * (leap if leap > 1 else 1 / self.settings.substeps)
        partners = EXPECT_FACTOR * self.settings.partners
        self.crowd = TabulatedCrowd.fixed(
            self.game.horizon, buffer.means, buffer.control_means, self.particles, partners
        )

    def value(self, t: Tensor, z: Tensor) -> Tensor:
        """In money of time 0."""
        return self.networks.value(t, z, self.game.terminal_cost(z, self.crowd))

    def control(self, t: Tensor, z: Tensor) -> Tensor:
        with nullcontext() if EXACT_DERIVATIVES.get() else torch.no_grad():
            return self.networks.control(t, z)


Solved = Equilibrium | ExtendedEquilibrium | ScenarioEquilibrium


def moved(solved: Solved, device: torch.device, dtype: torch.dtype, with_crowd: bool = True) -> Solved:
    """A copy on that device and in that precision. Without its crowd it serves for the control alone."""
    result, game = copy.copy(solved), PlacedGame(solved.game.original, device, dtype)
    result.networks = copy.deepcopy(solved.networks).to(device, dtype)
    if isinstance(result, ScenarioEquilibrium):
        result.game, result.census = JointGame(game), result.census.to(device)
        result.agents = Agents(*(x.to(device, dtype) for x in result.agents))
    else:
        result.game = game
    if isinstance(result, ExtendedEquilibrium) or (isinstance(result, ScenarioEquilibrium) and with_crowd):
        crowd = solved.crowd
        assert isinstance(crowd, WeightedCrowd)
        table = Table(*(x.to(device, dtype) for x in crowd.table))
        result.crowd = WeightedCrowd(result.game.space, crowd.horizon, table, crowd.partners)
    return result
