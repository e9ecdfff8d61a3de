"""The bodies of the value and control networks: the paper's plain one, and the fast recipe's, with ridges."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from lightning_mfg.method.constants import constant
from lightning_mfg.method.networks.activation import SiLU, ridge_sum
from lightning_mfg.problem.precision import full_precision

_WAVES, _RIDGE_SPEED = 6, 3
TIME_FEATURES = 2 * _WAVES + 4
_ALIGNMENT = 8  # A GPU multiplies half-precision matrices at full speed if their sides are multiples of this.

# Maps a first layer's weights, as descent moves them, to those that act on the standardised state; or back.
Gauge = Callable[[Tensor], Tensor]


def time_features(s: Tensor) -> Tensor:
    """Functions of the time s = t / T, (n, 1): a line, waves, and a steep final cost's boundary layers."""
    offsets, slopes = _time_lines(s.device, s.dtype)
    line, angles, layers = torch.addcmul(offsets, s, slopes).split((2, 2 * _WAVES, 2), 1)
    return torch.cat([line, angles.sin(), layers.clamp_min(0.25).reciprocal()], 1)


@constant
def _time_lines(device: torch.device, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """The offsets and slopes of the lines in s, of which each feature is one function."""
    waves = [(phase, math.pi * k) for phase in (0, math.pi / 2) for k in range(1, _WAVES + 1)]
    layers = [(1 + 1 / width, -1 / width) for width in (0.05, 0.01)]
    return torch.tensor([(1, 0), (-1, 2), *waves, *layers], dtype=dtype).T.contiguous().to(device).unbind()


def zero_linear(inputs: int, outputs: int, bias: bool = False) -> nn.Linear:
    layer = nn.Linear(inputs, outputs, bias=bias)
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def _hidden(width: int, depth: int, activation: type[nn.Module]) -> nn.Sequential:
    layers = [part for _ in range(depth - 1) for part in (nn.Linear(width, width), activation())]
    return nn.Sequential(activation(), *layers)


class PlainBody(nn.Module):
    """`depth` ReLU layers on (t, z), under autocast as in the paper.

    A result that is `differenced` has its last layer in full precision, since the residual divides the
    difference of two results by the step.
    """

    def __init__(self, dim: int, outputs: int, width: int, depth: int, differenced: bool) -> None:
        super().__init__()
        self.first, self.differenced = nn.Linear(1 + dim, width), differenced
        self.hidden = _hidden(width, depth, nn.ReLU)
        self.last = nn.Linear(width, outputs)

    def forward(self, t: Tensor, z: Tensor) -> Tensor:
        point, weight = torch.cat([t.expand(len(z), 1), z], 1), self.first.weight
        if not z.is_meta and torch.is_autocast_enabled(z.device.type):
            padding = (0, -point.shape[1] % _ALIGNMENT)
            point, weight = (nn.functional.pad(x, padding) for x in (point, weight))
        inner = self.hidden(linear(point, weight, self.first.bias))
        if not self.differenced:
            return self.last(inner).to(z.dtype)
        with full_precision(z.device):
            return self.last(inner.to(z.dtype))


class Terms(NamedTuple):
    """A `RidgeBody`'s result, and what that is linear in: the last hidden layer, and the ridges' parts."""

    result: Tensor
    hidden: Tensor
    time: Tensor
    along: Tensor
    final: Tensor | None


class RidgeBody(nn.Module):
    """SiLU layers on time features and a standardised state x, with a path round them. It starts at zero.

    The path is a sum of ridge functions along learnt directions, which time gates: a line and a step for a
    control, a parabola and a bend for a value. A value also has a gated multiple of the terminal cost.
    Autocast reaches the inner layers only.
    """

    def __init__(self, dim: int, outputs: int, width: int, depth: int, quadratic: bool, rank: int) -> None:
        super().__init__()
        self.output_scale = min(1, 2 * outputs**-0.5)
        self.first = nn.Linear(dim, width, bias=False)
        self.clock = nn.Linear(TIME_FEATURES, width, bias=False)
        self.hidden = _hidden(width, depth, SiLU)
        self.last = zero_linear(width, outputs, bias=True)
        self.directions = nn.Linear(dim, rank, bias=False)
        nn.init.normal_(self.directions.weight, std=0.25)
        self.offsets = nn.Linear(TIME_FEATURES, rank, bias=False)
        self.straight = (zero_linear if quadratic else nn.Linear)(TIME_FEATURES, rank, bias=False)
        self.bent = zero_linear(TIME_FEATURES, rank)
        self.mix = None if quadratic else zero_linear(rank, outputs)
        self.echo = zero_linear(TIME_FEATURES, 1) if quadratic else None

    def forward(
        self, time: Tensor, x: Tensor, gauge: Gauge, final: Tensor | None = None, extra: Tensor | None = None
    ) -> Terms:
        """`final` is the standardised terminal cost, (n, 1), and `extra` is added to the first layer."""
        with full_precision(x.device):
            first, directions = gauge(self.first.weight), gauge(self.directions.weight)
            inner = torch.addmm(time @ self.clock.weight.T, x, first.T)
            along = torch.addmm(time @ self.offsets.weight.T, x, directions.T, alpha=_RIDGE_SPEED)
        inner = self.hidden(inner if extra is None else inner + extra).to(x.dtype)
        with full_precision(x.device):
            straight, bent = linear(time, self.straight.weight), linear(time, self.bent.weight)
            if self.mix is None:
                assert self.echo is not None and final is not None
                result = self.last(inner).add(ridge_sum(along, straight, bent), alpha=1 / along.shape[1])
                result = torch.addcmul(result, linear(time, self.echo.weight), final)
            else:
                ridges, scale = torch.addcmul(straight * along, bent, along.tanh()), self.output_scale
                result = torch.addmm(self.last(inner), ridges, self.mix.weight.T, beta=scale, alpha=scale)
        return Terms(result, inner, time, along, final)

    def linear_weights(self) -> list[Tensor]:
        """Weights in which the result is linear: the gates, and then the last layer."""
        gates = [layer.weight for layer in (self.straight, self.bent, self.echo) if layer]
        return [*gates, self.last.weight, self.last.bias]

    def slopes_in_weights(self, terms: Terms) -> tuple[Tensor, Tensor]:
        """Each output's slopes in `linear_weights`, (n, outputs, ·): in each gate, and in the last layer.

        The first are still to be multiplied by the time features.
        """
        along, hidden = terms.along[:, None], terms.hidden
        if self.mix is None:
            assert terms.final is not None
            parts = torch.cat([along * along, (1 + along * along).sqrt()], 2) / terms.along.shape[1]
            gated = torch.cat([parts, terms.final[:, None]], 2)
        else:
            gated = torch.cat([x * self.mix.weight for x in (along, along.tanh())], 2)
        own = torch.eye(gated.shape[1], device=hidden.device, dtype=hidden.dtype)
        last = torch.cat(
            [(own[..., None] * hidden[:, None, None]).flatten(2), own.expand(len(hidden), -1, -1)], 2
        )
        return self.output_scale * gated, self.output_scale * last

    def wide_weights(self) -> list[Tensor]:
        """The matrices that have the state or the control for one side."""
        inputs: list[Tensor] = [self.first.weight, self.directions.weight]
        return inputs if self.mix is None else [*inputs, self.last.weight, self.mix.weight]

    @torch.no_grad()
    def aim_ridges(self, rows: Tensor) -> None:
        """Set the directions of the first ridges."""
        self.directions.weight[: len(rows)] = rows / _RIDGE_SPEED

    @torch.no_grad()
    def restate_input(self, gauge: Gauge, back: Gauge, stretch: Tensor, shift: Tensor) -> None:
        """Make up for the old x being the new x × stretch + shift. `back` undoes the new gauge."""
        for layer, bias, factor in (
            (self.first, self.clock, 1),
            (self.directions, self.offsets, _RIDGE_SPEED),
        ):
            acting = gauge(layer.weight)
            bias.weight[:, 0].add_((acting * shift).sum(1) * factor)
            layer.weight.copy_(back(acting * stretch))

    @torch.no_grad()
    def restate_output(self, factor: Tensor, shift: Tensor | None = None) -> None:
        """Change each output to output × factor + shift."""
        self.last.weight.mul_(factor[:, None])
        self.last.bias.mul_(factor)
        if shift is not None:
            self.last.bias.add_(shift / self.output_scale)
        for layer in (self.straight, self.bent) if self.mix is None else (self.mix,):
            layer.weight.mul_(factor[:, None])
