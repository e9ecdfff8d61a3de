"""A researcher's own module as the body of the value or the control network.

It maps rows (time, state), (n, 1 + d), to (n, 1) for the value or (n, m) for the control. It takes the place
of the layers and of every path beside them. The solver adds only the game's units and the terminal cost.
"""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from lightning_mfg.method.networks.frame import Frame
from lightning_mfg.method.networks.layers import Gauge, time_features
from lightning_mfg.method.networks.scales import Scales
from lightning_mfg.method.networks.structured import SHORTEST_FADE
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.precision import full_precision

Bodies = Mapping[str, nn.Module]  # By "value" and "control".
_TRIAL_ROWS = 7


class OwnBody(nn.Module):
    """Runs outside autocast, since the residual would divide its rounding by the step."""

    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self.net = net

    def forward(self, t: Tensor, z: Tensor) -> Tensor:
        with full_precision(z.device):
            return self.net(torch.cat([t.expand(len(z), 1), z], 1)).to(z.dtype).reshape(len(z), -1)


class _RescaledBody(OwnBody):
    """Between two affine maps, which take up each new measure of the game's units. It starts at zero."""

    stretch: Tensor
    shift: Tensor

    def __init__(self, net: nn.Module, dim: int, outputs: int) -> None:
        super().__init__(net)
        self.gain, self.bias = (nn.Parameter(torch.zeros(outputs)) for _ in range(2))
        self.register_buffer("stretch", torch.ones(dim))
        self.register_buffer("shift", torch.zeros(dim))

    def forward(self, t: Tensor, z: Tensor) -> Tensor:
        return torch.addcmul(self.bias, self.gain, super().forward(t, z * self.stretch + self.shift))

    def restate_input(self, gauge: Gauge, back: Gauge, stretch: Tensor, shift: Tensor) -> None:
        self.shift.addcmul_(self.stretch, shift)
        self.stretch.mul_(stretch)


class _Own(nn.Module):
    """What the solver asks of a network with measured scales. This one has no paths."""

    factors = None

    def __init__(self, game: Game, net: nn.Module, outputs: int) -> None:
        super().__init__()
        self.horizon, self.body = game.horizon, _RescaledBody(net, game.state_dim, outputs)

    def inner(self, s: Tensor, z: Tensor, scales: Scales, *_: Any) -> tuple[Tensor]:
        return (self.body(s, scales.standard(z)),)

    def restate_output(self, factor: Tensor, shift: Tensor | None = None) -> None:
        self.body.gain.mul_(factor)
        self.body.bias.mul_(factor).add_(0 if shift is None else shift)

    def restate_local(self, *_: Any) -> None:
        """There are no local paths."""

    def local_weights(self) -> list[Tensor]:
        return []

    def decays(self, scales: Scales) -> list[Any]:
        return []

    def idle(self, layout: Any) -> set[Tensor]:
        return set()


class OwnValue(_Own):
    def __init__(self, game: Game, net: nn.Module) -> None:
        super().__init__(game, net, 1)
        self.layer_width = nn.Parameter(torch.zeros(1))

    def forward(self, t: Tensor, z: Tensor, terminal_cost: Tensor, scales: Scales, frame: Any) -> Tensor:
        s = t / self.horizon
        v = scales.terminal_centre + scales.value * self.inner(s, z, scales)[0][:, 0]
        if not (isinstance(frame, Frame) and frame.layout.rough_terminal):
            v = torch.lerp(v, terminal_cost, scales.fading(s, self.layer_width, SHORTEST_FADE))
        return v + scales.running_centre * (self.horizon - t[:, 0])


class OwnControl(_Own):
    def __init__(self, game: Game, net: nn.Module) -> None:
        super().__init__(game, net, game.control_dim)

    def forward(self, t: Tensor, z: Tensor, scales: Scales, frame: Any) -> Tensor:
        s = t / self.horizon
        u = torch.addcmul(scales.control_centre, scales.control, self.inner(s, z, scales)[0])
        if not (isinstance(frame, Frame) and frame.feedback and frame.layout.steered):
            return u
        with full_precision(z.device):  # Where doing nothing is a catastrophe, the first crowd needs it.
            return u + frame.feedback(time_features(s), z)

    def say(self, frame: Frame) -> float:
        return 1.0


def checked_bodies(game: Game, value: object, control: object) -> dict[str, nn.Module]:
    """Those that are given, once each is seen to be a function of single rows, with the right shapes."""
    bodies = {}
    for name, net, outputs in (("value", value, 1), ("control", control, game.control_dim)):
        if net is None:
            continue
        shapes = f"(n, {1 + game.state_dim}), the time and the state, to (n, {outputs})"
        if not isinstance(net, nn.Module):
            raise InputError(f"{name}_body is {net!r}: give an instance of nn.Module that maps {shapes}.")
        if fault := _fault_of(net, 1 + game.state_dim, outputs):
            raise InputError(f"{name}_body must map rows {shapes}, but {fault}")
        bodies[name] = net
    if len(bodies) == 2 and set(bodies["value"].parameters()) & set(bodies["control"].parameters()):
        raise InputError(
            "value_body and control_body share weights, which two losses would pull apart: give each its own."
        )
    return bodies


@torch.no_grad()
def _fault_of(net: nn.Module, inputs: int, outputs: int) -> str | None:
    if any(isinstance(x, nn.parameter.UninitializedParameter) for x in net.parameters()):
        return "it has a lazy layer with no size yet: call it once, or state the layer's size."
    net = copy.deepcopy(net).to("cpu", torch.float64).train()
    rows = torch.arange(_TRIAL_ROWS * inputs, dtype=torch.float64).sin().view(_TRIAL_ROWS, inputs)
    with torch.random.fork_rng([]):
        try:
            whole, part = net(rows), net(rows[:-2])
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            return f"it raised {type(error).__name__}: {str(error).partition(chr(10))[0]}. Check its inputs."
    found = tuple(whole.shape) if isinstance(whole, Tensor) else type(whole).__name__
    if found != (_TRIAL_ROWS, outputs) and (outputs > 1 or found != (_TRIAL_ROWS,)):
        return f"for {_TRIAL_ROWS} rows it returned {found}: change its last layer."
    if not torch.allclose(whole[:-2], part):
        return (
            "a row's result is random, not finite, or depends on the other rows: take out dropout and batch "
            "normalisation."
        )
    return None
