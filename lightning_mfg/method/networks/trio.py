"""The three networks: value θ, control α and test function η."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from lightning_mfg.method.course import FEW_DIMENSIONS
from lightning_mfg.method.crowd.units import Units
from lightning_mfg.method.networks.chart import Chart
from lightning_mfg.method.networks.embedded import EmbeddedControl, EmbeddedValue, softened
from lightning_mfg.method.networks.factors import Factors
from lightning_mfg.method.networks.frame import Frame, Layout
from lightning_mfg.method.networks.frozen import EXACT_DERIVATIVES
from lightning_mfg.method.networks.layers import PlainBody
from lightning_mfg.method.networks.level import Level
from lightning_mfg.method.networks.own_body import Bodies, OwnBody, OwnControl, OwnValue
from lightning_mfg.method.networks.scales import Scales
from lightning_mfg.method.networks.shaped import DIMENSIONS, Axes, ShapedControl, ShapedValue
from lightning_mfg.method.networks.structured import StructuredControl, StructuredValue
from lightning_mfg.method.networks.summary import Seen
from lightning_mfg.method.networks.time_offset import TimeOffset
from lightning_mfg.method.ranks import Ranks
from lightning_mfg.method.settings import Settings
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game, options_of, span_of
from lightning_mfg.problem.precision import full_precision

NAMES: tuple[str, ...] = ("value", "control", "test")


class PlainValue(nn.Module):
    """The paper's v(t, z): layers before T, and the terminal cost g at T."""

    def __init__(self, game: Game, settings: Settings, own: nn.Module | None = None) -> None:
        super().__init__()
        self.horizon, self.body = game.horizon, _plain_body(game, settings, 1, own, differenced=True)

    def forward(self, t: Tensor, z: Tensor, terminal_cost: Tensor, *_: Any) -> Tensor:
        return _at_end(t, self.horizon, terminal_cost, self.body(t, z)[:, 0])


class PlainControl(nn.Module):
    def __init__(self, game: Game, settings: Settings, own: nn.Module | None = None) -> None:
        super().__init__()
        self.body = _plain_body(game, settings, game.control_dim, own)

    def forward(self, t: Tensor, z: Tensor, *_: Any) -> Tensor:
        return self.body(t, z)


def _plain_body(
    game: Game, settings: Settings, outputs: int, own: nn.Module | None, differenced: bool = False
) -> nn.Module:
    if own is not None:
        return OwnBody(own)
    return PlainBody(game.state_dim, outputs, settings.width, settings.depth, differenced)


def _at_end(t: Tensor, horizon: float, terminal_cost: Tensor, before: Tensor) -> Tensor:
    return torch.where(t[:, 0] >= horizon * (1 - 1e-6), terminal_cost, before)


class _ClampWithReturn(torch.autograd.Function):
    """A clamp that passes those gradients from outside the box whose descent leads back into it."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, low: Tensor, high: Tensor) -> Tensor:
        clamped = u.clamp(low, high)
        ctx.save_for_backward(u - clamped)
        return clamped

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (beyond,) = ctx.saved_tensors
        return gradient.masked_fill(beyond * gradient < 0, 0), None, None


class TestNetwork(nn.Module):
    """ρ(t, z) = sin(c ⊙ (W (t, z) + b)): r test functions, each with its own scale c."""

    __test__ = False  # For pytest, which would take the name for one of its own.
    frequencies: Tensor

    def __init__(self, game: Game, settings: Settings) -> None:
        super().__init__()
        count, scaled = settings.test_functions, settings.network != "plain"
        self.time_scale = 1 / game.horizon if scaled else 1.0
        self.state_scale = 1 / math.sqrt(game.state_dim) if scaled else 1.0
        self.linear = nn.Linear(1 + game.state_dim, count)
        self.register_buffer("frequencies", torch.empty(count), persistent=False)
        self.set_frequencies(settings)

    def set_frequencies(self, settings: Settings) -> None:
        count, scale = settings.test_functions, settings.test_scale
        highest = scale if settings.test_spacing == "even" else 1 + (count - 1) * scale
        self.frequencies = torch.linspace(1, highest, count).to(self.frequencies)

    def forward(self, t: Tensor, z: Tensor, scales: Scales) -> Tensor:
        with full_precision(z.device):
            point = torch.cat([t * self.time_scale, scales.standard(z) * self.state_scale], 1)
            return torch.sin(self.frequencies * self.linear(point))


_KINDS: dict[str, tuple[Any, Any]] = {
    "structured": (StructuredValue, StructuredControl),
    "shaped": (ShapedValue, ShapedControl),
    "plain": (PlainValue, PlainControl),
}


def _network(name: str, game: Game, settings: Settings, own: nn.Module | None, chart: Chart | None) -> Any:
    index = NAMES.index(name)
    if chart:
        if own is not None:
            raise InputError(
                f"`{name}_body` is not supported for a game with a domain, jumps, a density, quantiles, "
                "common noise, a planner or no horizon, whose networks are built to fit those: "
                "leave it out."
            )
        return (EmbeddedValue, EmbeddedControl)[index](game, settings, chart)
    if own is None:
        return _KINDS[settings.network][index](game, settings)
    if settings.network == "plain":
        return _KINDS["plain"][index](game, settings, own)
    return (OwnValue, OwnControl)[index](game, own)


class Networks(nn.Module):
    """The three networks, and what they share: the game's measured scales, and its frame, axes or chart."""

    low: Tensor | None
    high: Tensor | None

    def __init__(self, game: Game, settings: Settings, bodies: Bodies | None = None) -> None:
        super().__init__()
        self.kind, self.horizon, self.bodies = settings.network, span_of(game), dict(bodies or {})
        self.planner = settings.planner
        self.chart = Chart(game) if self.kind == "embedded" else None
        self.level = Level(game, settings.time_steps) if self.chart else None
        self.value_net, self.control_net = (
            _network(name, game, settings, self.bodies.get(name), self.chart) for name in NAMES[:2]
        )
        self.test_net = TestNetwork(game, settings)
        self.scales = Scales(game.state_dim, game.control_dim)
        self.axes = Axes(game.state_dim) if self.kind == "shaped" and game.state_dim in DIMENSIONS else None
        self.frame = Frame(game) if self.kind == "structured" else None
        self.time_offset = TimeOffset(game.horizon, settings.time_steps) if self.frame else None
        for name, side in zip(("low", "high"), options_of(game).control_bounds or (None, None), strict=True):
            self.register_buffer(name, None if side is None else side.clone(), persistent=False)

    @property
    def layout(self) -> Layout:
        return self.frame.layout if self.frame else Layout()

    @property
    def few(self) -> bool:
        """Whether so few coordinates count that the layers can hold the solution."""
        return guide.few if (guide := self.frame or self.chart) else True

    def units(self) -> Units:
        """Those of an extended game."""
        assert self.chart is not None
        scales, traits = self.scales, self.chart.traits
        sizes = scales.state_centre, scales.state, scales.control_centre, scales.control
        types = self.chart.still if traits.types else None
        return Units(*sizes, self.chart.pace, traits.glides, traits.steers_jumps, types)

    @property
    def polishable(self) -> bool:
        """Whether least squares suits them: they are ours and small, with no jumps, and moving has a cost."""
        small = max(len(self.scales.state), len(self.scales.control)) <= FEW_DIMENSIONS
        return bool(self.frame and small) and not (self.bodies or self.layout.rough or self.layout.flat)

    def value(self, t: Tensor, z: Tensor, terminal_cost: Tensor) -> Tensor:
        """v(t, z), which is the terminal cost g at t = T."""
        v = self.learnt_value(t, z, terminal_cost)
        v = v + self.time_offset(t) if self.time_offset else v
        return _at_end(t, self.horizon, terminal_cost, v) if self.layout.rough_terminal else v

    def learnt_value(self, t: Tensor, z: Tensor, terminal_cost: Tensor, seen: Seen | None = None) -> Tensor:
        """The part of v that descent moves: all but its time offset. Where g jumps, this only tends to g."""
        if seen:
            return self.value_net(t, z, terminal_cost, self.scales, self.chart, seen)
        if not (self.frame and self.layout.enveloped):
            return self.value_net(t, z, terminal_cost, self.scales, self.frame or self.axes or self.chart)
        size = self.frame.envelope
        return size(t) * self.value_net(t, z, terminal_cost / size.last(), self.scales, self.frame)

    def control(self, t: Tensor, z: Tensor, limit: Tensor | None = None, seen: Seen | None = None) -> Tensor:
        """u(t, z), inside the game's bounds. With a `limit`, also within that many scales of its centre."""
        scales, guide = self.scales, self.frame or self.axes or self.chart
        u = self.control_net(t, z, scales, guide, seen) if seen else self.control_net(t, z, scales, guide)
        plain = self.kind == "plain" or EXACT_DERIVATIVES.get() or not u.requires_grad
        clamp = torch.clamp if plain else _ClampWithReturn.apply
        if self.low is not None and self.high is not None:
            if self.chart and self.chart.traits.soft:
                u = softened(u, self.low.to(u.dtype), self.high.to(u.dtype), self.chart.softness)
            u = clamp(u, self.low.to(u.dtype), self.high.to(u.dtype))
        if limit is None:
            return u
        return clamp(u, *(scales.control_centre.addcmul(scales.control, limit, value=x) for x in (-1, 1)))

    def test(self, t: Tensor, z: Tensor) -> Tensor:
        return self.test_net(t, z, self.scales)

    def weights(self, name: str) -> list[nn.Parameter]:
        """The trained parameters of one of `NAMES`."""
        return [weight for weight in getattr(self, f"{name}_net").parameters() if weight.requires_grad]

    def used_weights(self, name: str) -> list[nn.Parameter]:
        """Its parameters that the game's layout has a use for."""
        net = getattr(self, f"{name}_net")
        guide = self.layout if self.frame else self.chart
        idle = net.idle(guide) if guide is not None and name != "test" else ()
        return [weight for weight in net.parameters() if weight not in idle]

    @property
    def factors(self) -> Factors | None:
        """In many dimensions, the directions of the value's layers, which the control's first ridges keep."""
        return self.control_net.factors if self.frame and not self.layout.focused else None

    @torch.enable_grad()
    def measure_factors(self, t: Tensor, z: Tensor, ranks: Ranks, done: float) -> None:
        if self.factors:
            z = z.detach().requires_grad_()
            body = self.value_net.inner(t / self.horizon, z, self.scales, self.frame, z.new_zeros(1, 1))
            (slopes,) = torch.autograd.grad(body[0].sum(), z)
            self.factors.follow(slopes * self.scales.state, ranks, done)
            self.aim_ridges()

    def aim_ridges(self) -> None:
        if self.factors:
            self.control_net.body.aim_ridges(self.factors.weights())

    @contextmanager
    def keeping_outputs(self) -> Iterator[None]:
        """A change of the scales in here is undone in the weights.

        If the control moved with the scales, its set point would follow the crowd that it is meant to hold.
        """
        now, frame, before = self.scales, self.frame, copy.deepcopy(self.scales)
        gauge = copy.deepcopy(frame.gauges(before.extent)[0]) if frame else lambda w: w / before.extent
        sizes = [frame.slope.clone(), frame.control.clone()] if frame else []
        yield
        back = frame.gauges(now.extent)[1] if frame else lambda w: w * now.extent
        stretch, shift = now.state / before.state, (now.state_centre - before.state_centre) / before.state
        with torch.no_grad():
            for net in (self.value_net, self.control_net):
                net.body.restate_input(gauge, back, stretch, shift)
            self.value_net.restate_output((before.value / now.value)[None])
            shift = (before.control_centre - now.control_centre) / now.control
            shift = shift / self.control_net.say(frame) if frame else shift
            self.control_net.restate_output(before.control / now.control, shift)
            if frame:
                self.value_net.restate_local(sizes[0] / frame.slope)
                self.control_net.restate_local(sizes[1] / frame.control, frame.layout.mixed)
