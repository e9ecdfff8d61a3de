"""The game's units, measured again from a batch while the control and the crowd still change much."""

import torch
from torch import Tensor

from lightning_mfg.method.crowd.buffer import ParticleBuffer
from lightning_mfg.method.networks.envelope import Deflated
from lightning_mfg.method.networks.scales import gradient_of, towards, tracked
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.problem.population import Crowd

_RUNNING_SHARE = 0.3  # Of T ∇f, in the size of the slopes. It counts before v has learnt any.


@torch.no_grad()
def remeasure(
    networks: Networks, buffer: ParticleBuffer, crowd: Crowd, t: Tensor, z: Tensor, explored: Tensor
) -> None:
    """From particles z at times t, and the training points beside them. The networks' outputs stay."""
    game, scales, frame, ranks = buffer.game, networks.scales, networks.frame, buffer.ranks
    if frame and frame.layout.enveloped:
        game = Deflated(game, frame.envelope)
    u, explored_u = networks.control(t, z), networks.control(t, explored)
    # Where the crowd is a point, only the points beside it show how much the costs vary.
    with torch.set_grad_enabled(frame is not None):
        y = tracked(explored, frame is not None)
        f, g = game.running_cost(t, y, explored_u, crowd), game.terminal_cost(y, crowd)
        g = torch.where(g.isfinite(), g, scales.terminal_centre)
        v = networks.value_net(t, y, g, scales, frame or networks.axes)
        slopes = [gradient_of(x.sum(), y).nan_to_num(0, 0, 0) * scales.state for x in (f, v) if frame]
    f = torch.where(f.isfinite(), f, game.running_cost(t, z, u, crowd))
    v = v - scales.running_centre * (game.horizon - t[:, 0])
    if frame and networks.time_offset:
        v = v + networks.time_offset(t) / frame.envelope(t)
    final = game.terminal_cost(buffer.sample(16)[-1], crowd).mean().expand(len(z))
    with networks.keeping_outputs():
        scales.follow(z, explored_u, f, final, v, game.horizon, ranks)
        if frame is None:
            return
        scales.value.clamp_(min=frame.jump)
        running, learnt = ranks.mean([x.square().mean(1).sqrt().mean() for x in slopes])
        size = (_RUNNING_SHARE * game.horizon * running + learnt).maximum(frame.jump / z.shape[1] ** 0.5)
        frame.slope.copy_(towards(frame.slope, size.maximum(1e-3 * scales.value / z.shape[1]), 0.2))
        growth = scales.control / frame.control
        frame.control.mul_(growth.log().mean().exp() if frame.layout.mixed else growth)
        if frame.whitening:
            frame.whitening.follow(scales.standard(z), ranks)
