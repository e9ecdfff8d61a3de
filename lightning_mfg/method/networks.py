"""The three networks: value θ, control α and test function η."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from lightning_mfg.method.axes import DIMENSIONS, Axes, AxisPath
from lightning_mfg.method.frozen import EXACT_DERIVATIVES
from lightning_mfg.method.layers import PlainBody, ShapedBody
from lightning_mfg.method.scales import Scales
from lightning_mfg.method.settings import Settings
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.placed import full_precision

NAMES: tuple[str, ...] = ("value", "control", "test")


def has_axes(game: Game, settings: Settings) -> bool:
    return settings.network == "shaped" and game.state_dim in DIMENSIONS


class ValueNetwork(nn.Module):
    """v(t, z), which is the terminal cost g at t = T."""

    def __init__(self, game: Game, settings: Settings) -> None:
        super().__init__()
        self.horizon = game.horizon
        sizes = (game.state_dim, 1, settings.width, settings.depth)
        self.body = ShapedBody(*sizes, quadratic=True) if settings.network == "shaped" else PlainBody(*sizes)
        if settings.network == "shaped":
            self.layer_width = nn.Parameter(torch.zeros(1))
        self.axis_path = AxisPath(game.state_dim) if has_axes(game, settings) else None

    def forward(
        self, t: Tensor, z: Tensor, terminal_cost: Tensor, scales: Scales, axes: Axes | None
    ) -> Tensor:
        if isinstance(self.body, PlainBody):
            return torch.where(t[:, 0] >= self.horizon * (1 - 1e-6), terminal_cost, self.body(t, z)[:, 0])
        s = t / self.horizon
        final = (terminal_cost - scales.terminal_centre) * (scales.layer / (1 + scales.layer) / scales.value)
        inner = self.body(s, scales.standard(z), scales.extent, final[:, None])
        if self.axis_path and axes:
            inner = axes.add(inner, self.axis_path, s, z)
        inner = scales.terminal_centre + scales.value * inner[:, 0]
        # g fades over a learnt length, as it does in a linear-quadratic game.
        s, length = s[:, 0], scales.layer * torch.exp(2 * self.layer_width.clamp(-4, 4))
        weight = s / (1 + (1 - s) / length).clamp_min(0.1)
        return torch.lerp(inner, terminal_cost, weight) + scales.running_centre * (self.horizon - t[:, 0])


class ControlNetwork(nn.Module):
    """u(t, z), inside the game's bounds."""

    low: Tensor | None
    high: Tensor | None

    def __init__(self, game: Game, settings: Settings) -> None:
        super().__init__()
        self.horizon = game.horizon
        sizes = (game.state_dim, game.control_dim, settings.width, settings.depth)
        self.body = ShapedBody(*sizes, quadratic=False) if settings.network == "shaped" else PlainBody(*sizes)
        self.axis_path = AxisPath(game.state_dim, game.control_dim) if has_axes(game, settings) else None
        for name, side in zip(("low", "high"), game.control_bounds or (None, None), strict=True):
            self.register_buffer(name, None if side is None else side.clone(), persistent=False)

    def forward(self, t: Tensor, z: Tensor, scales: Scales, axes: Axes | None) -> Tensor:
        if isinstance(self.body, PlainBody):
            u, clamp = self.body(t, z), torch.clamp
        else:
            inner = self.body(t / self.horizon, scales.standard(z), scales.extent)
            if self.axis_path and axes:
                inner = axes.add(inner, self.axis_path, t / self.horizon, z)
            u, clamp = torch.addcmul(scales.control_centre, scales.control, inner), _ClampWithReturn.apply
        clamp = torch.clamp if EXACT_DERIVATIVES.get() else clamp
        return (
            u
            if self.low is None or self.high is None
            else clamp(u, self.low.to(u.dtype), self.high.to(u.dtype))
        )


class _ClampWithReturn(torch.autograd.Function):
    """A clamp that passes those gradients from outside the box whose descent leads back into it."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, low: Tensor, high: Tensor) -> Tensor:
        clamped = u.clamp(low, high)
        ctx.save_for_backward((u - clamped).sign())
        return clamped

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (side,) = ctx.saved_tensors
        return torch.where(side * gradient >= 0, gradient, 0), None, None


class TestNetwork(nn.Module):
    """ρ(t, z) = sin(c ⊙ (W (t, z) + b)): r test functions, each with its own scale c."""

    __test__ = False  # For pytest, which would take the name for one of its own.
    frequencies: Tensor

    def __init__(self, game: Game, settings: Settings) -> None:
        super().__init__()
        count, shaped = settings.test_functions, settings.network == "shaped"
        self.time_scale = 1 / game.horizon if shaped else 1.0
        self.state_scale = 1 / math.sqrt(game.state_dim) if shaped else 1.0
        self.linear = nn.Linear(1 + game.state_dim, count)
        highest = (
            settings.test_scale if settings.test_spacing == "even" else 1 + (count - 1) * settings.test_scale
        )
        self.register_buffer("frequencies", torch.linspace(1, highest, count), persistent=False)

    def forward(self, t: Tensor, z: Tensor, scales: Scales) -> Tensor:
        with full_precision(z.device):
            point = torch.cat([t * self.time_scale, scales.standard(z) * self.state_scale], 1)
            return torch.sin(self.frequencies * self.linear(point))


class Networks(nn.Module):
    """The three networks, and the scales and axes that they share."""

    def __init__(self, game: Game, settings: Settings) -> None:
        super().__init__()
        self.value_net = ValueNetwork(game, settings)
        self.control_net = ControlNetwork(game, settings)
        self.test_net = TestNetwork(game, settings)
        self.scales = Scales(game.state_dim, game.control_dim)
        self.axes = Axes(game.state_dim) if has_axes(game, settings) else None

    def value(self, t: Tensor, z: Tensor, terminal_cost: Tensor) -> Tensor:
        return self.value_net(t, z, terminal_cost, self.scales, self.axes)

    def control(self, t: Tensor, z: Tensor, rein: float | None = None) -> Tensor:
        """With a `rein`, it keeps within that many scales of its centre."""
        u, scales = self.control_net(t, z, self.scales, self.axes), self.scales
        if rein is None:
            return u
        return _ClampWithReturn.apply(
            u, *(scales.control_centre + side * scales.control for side in (-rein, rein))
        )

    def test(self, t: Tensor, z: Tensor) -> Tensor:
        return self.test_net(t, z, self.scales)

    def weights(self, name: str) -> list[nn.Parameter]:
        """The parameters of one of `NAMES`."""
        return list(self.get_submodule(f"{name}_net").parameters())

    def axis_weights(self, name: str) -> list[Tensor]:
        path = getattr(self.get_submodule(f"{name}_net"), "axis_path", None)
        return list(path.parameters()) if path else []

    def wide_weights(self, name: str) -> list[Tensor]:
        body = getattr(self.get_submodule(f"{name}_net"), "body", None)
        return body.wide_weights() if isinstance(body, ShapedBody) else []

    @torch.no_grad()
    def keep_outputs(self, before: dict[str, Tensor]) -> None:
        """Undo in the weights a change of the scales, which were `before`.

        If the control moved with them, its set point would follow the crowd that it is meant to hold.
        """
        now, value, control = self.scales, self.value_net.body, self.control_net.body
        assert isinstance(value, ShapedBody) and isinstance(control, ShapedBody)
        stretch, shift = (
            now.state / before["state"],
            (now.state_centre - before["state_centre"]) / before["state"],
        )
        for body in (value, control):
            body.restate_input((before["extent"], now.extent), stretch, shift)
        value.restate_output((before["value"] / now.value)[None])
        shift = (before["control_centre"] - now.control_centre) / now.control
        control.restate_output(before["control"] / now.control, shift)
        if self.value_net.axis_path and self.control_net.axis_path:
            self.value_net.axis_path.restate_output((before["value"] / now.value)[None])
            self.control_net.axis_path.restate_output(before["control"] / now.control)
