"""Before the first iteration of a game with common noise: its units, its aggregate states, its scenarios."""

import copy
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from lightning_mfg.method.crowd.motion import jumps_of
from lightning_mfg.method.crowd.weighted import WeightedCrowd
from lightning_mfg.method.crowd.weighted_buffer import WeightedBuffer
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.scenarios.buffer import ScenarioBuffer
from lightning_mfg.method.scenarios.variation import varied
from lightning_mfg.method.survey import extended_start
from lightning_mfg.method.survey.extended_traits import set_region
from lightning_mfg.method.survey.start import any_rank
from lightning_mfg.problem.joint import JointGame

_PILOT_SCENARIOS, _ROWS = 8, 256


@torch.no_grad()
def start(networks: Networks, buffer: ScenarioBuffer) -> None:
    """The units are those of all scenarios together, in which the common noise is like any other."""
    game, settings, chart = buffer.game, buffer.settings, networks.chart
    assert chart is not None and chart.summary is not None
    size = _PILOT_SCENARIOS * buffer.size
    particles = max(size * (4 if buffer.stationary else buffer.steps + 1), settings.batch_size)
    pilot = WeightedBuffer(game, replace(settings, group_size=size, num_particles=particles), buffer.ranks)
    pilot.units = networks.units
    extended_start.start(networks, pilot, None)
    shared = _aggregates(game, networks, pilot.crowd(), pilot.sample(_ROWS)[buffer.steps // 2])
    chart.summary.shared.copy_(buffer.ranks.mean([shared.float()])[0] == 1)
    buffer.step = pilot.step
    buffer.adopt(replace(settings, substeps=pilot.settings.substeps))
    buffer.fill(pilot.census)
    agents = varied(game, networks, buffer.agents, settings.exploration)
    chart.summary.follow(*agents, networks.scales, buffer.ranks, 1.0)


@torch.no_grad()
def start_from(weights: Mapping[str, Tensor], networks: Networks, buffer: ScenarioBuffer) -> bool:
    """After `start`: take a neighbour's weights, and fill the buffer with the scenarios of their control.

    Gives False, and changes nothing, if the game has other traits, or if those scenarios are not finite.
    """
    chart, own, agents = networks.chart, copy.deepcopy(networks.state_dict()), buffer.agents
    assert chart is not None
    traits, movable = chart.traits, chart.movable
    networks.load_state_dict(weights)
    if chart.traits == traits and torch.equal(chart.movable, movable):
        set_region(buffer.game, chart, networks.scales.state_centre, networks.scales.state)
        buffer.fill(buffer.census)
        if not any_rank(~buffer.z.isfinite().all(), buffer.ranks):
            return True
    networks.load_state_dict(own)
    buffer.z, buffer.weights = agents
    return False


def _aggregates(game: JointGame, networks: Networks, crowd: WeightedCrowd, z: Tensor) -> Tensor:
    """The components, free of walls, in which all agents start alike and nothing can part them."""
    space, scales, t = game.space, networks.scales, game.rand(len(z), 1) * game.horizon
    u = scales.control_centre + scales.control * (game.rand(len(z), game.control_dim) - 0.5)
    u = u if game.control_bounds is None else u.clamp(*game.control_bounds)
    starts, noise = game.sample_initial(_ROWS), game.randn(len(z), game.common_dim)
    shared = (starts == starts[0]).all(0) & space.low.isinf() & space.high.isinf()
    shared &= (game.variances(game.diffusion(t, z, u, crowd).own, z) == 0).all(0)
    if game.options.jump_count:
        shared &= (jumps_of(game, crowd, t, z, u).targets == z[:, None]).all(1).all(0)

    def motion(z: Tensor, u: Tensor) -> Tensor:
        return torch.cat(
            [game.drift(t, z, u, crowd), game.common_shock(game.common_diffusion(t, z, u, crowd), noise)]
        )

    beside = space.nearest(z.roll(1, 0) + scales.state * space.flows * game.randn(*z.shape))
    while shared.any():
        same = (
            (motion(z, u) - motion(torch.where(shared, z, beside), u.roll(1, 0))).nan_to_num(0).eq(0).all(0)
        )
        if same[shared].all():
            break
        shared &= same
    return shared
