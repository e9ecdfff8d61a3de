"""A start from the networks of a solved game that differs only in its arguments."""

import copy
from collections.abc import Mapping

import torch
from torch import Tensor

from lightning_mfg.method.crowd.buffer import ParticleBuffer
from lightning_mfg.method.crowd.own_crowd import simulate_crowd
from lightning_mfg.method.networks.frame import Frame
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.survey.start import any_rank, pilot_size


@torch.no_grad()
def start_from(weights: Mapping[str, Tensor], networks: Networks, buffer: ParticleBuffer) -> bool:
    """After `start`: take the neighbour's weights, and fill the buffer with the crowd of their control.

    Gives False, and changes nothing, if the game needs other terms than the neighbour's networks have, or if
    that crowd is not finite.
    """
    game, settings, theirs = buffer.game, buffer.settings, copy.deepcopy(networks)
    theirs.load_state_dict(weights)
    if networks.frame and theirs.frame:
        if not _same_terms(networks.frame, theirs.frame):
            return False
        theirs.frame.moving.copy_(networks.frame.moving)
        _move_edges(networks.frame, theirs.frame)
    crowd, paths = simulate_crowd(
        game, theirs.control, pilot_size(game), settings.time_steps, settings.partners
    )
    if any_rank(~paths.isfinite().all(), buffer.ranks):
        return False
    networks.load_state_dict(theirs.state_dict())
    crowd.asked |= {"control_mean"} if buffer.tracks_controls else set()
    buffer.fill(crowd, paths, guess=False)
    scales = networks.scales
    buffer.damper.units = torch.cat([scales.state, scales.state, scales.control])
    return True


def _same_terms(ours: Frame, theirs: Frame) -> bool:
    return (
        ours.layout == theirs.layout
        and torch.equal(ours.focus, theirs.focus)
        and (ours.layout.mixed or torch.equal(ours.anchors, theirs.anchors))
        and torch.equal(ours.neighbours.sort(0).values, theirs.neighbours.sort(0).values)
    )


def _move_edges(ours: Frame, theirs: Frame) -> None:
    """Put each of their planes on the nearest of this game's jumps, facing the way that it did."""
    if not ours.layout.rough_terminal:
        return
    used, normals = ours.edges.normals.any(1), ours.edges.normals / ours.spread
    offsets = ours.edges.offsets + normals @ (ours.centre - theirs.centre)
    new = torch.cat([normals * theirs.spread, offsets[:, None]], 1)[used]
    old = torch.cat([theirs.edges.normals, theirs.edges.offsets[:, None]], 1)
    new = torch.cat([new, -new])
    moved = new[torch.cdist(old, new).argmin(1)] * theirs.edges.normals.any(1, keepdim=True)
    theirs.edges.normals.copy_(moved[:, :-1])
    theirs.edges.offsets.copy_(moved[:, -1])
