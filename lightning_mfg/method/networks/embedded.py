"""The value and the control of an extended game: layers on a chart's features, and gated paths round them."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.utils.checkpoint import checkpoint

from lightning_mfg.method.networks.chart import Chart
from lightning_mfg.method.networks.edges import EDGES, FEATURES
from lightning_mfg.method.networks.frame import DENSE_LIMIT
from lightning_mfg.method.networks.layers import TIME_FEATURES, time_features, zero_linear
from lightning_mfg.method.networks.pieces import in_pieces, piece_numbers
from lightning_mfg.method.networks.scales import Scales
from lightning_mfg.method.networks.structured import NARROWEST, SHORTEST_FADE
from lightning_mfg.method.networks.summary import Seen, Sight
from lightning_mfg.method.settings import Settings
from lightning_mfg.problem.derivatives import in_transform
from lightning_mfg.problem.game import Game, options_of, span_of
from lightning_mfg.problem.precision import full_precision

_RANK = 32  # Of a mixer that may not be dense.
_GATE_SIZE = 0.3
SHORTEST_PIECE = 128  # More than the rows from which an export is traced.
KEPT_PIECES = 4  # The layers of up to so many are kept for a gradient.


class _Mixer(nn.Module):
    """A linear map that starts at zero: dense, or in many dimensions a diagonal plus a low rank."""

    def __init__(self, inputs: int, outputs: int, dim: int) -> None:
        super().__init__()
        dense, self.outputs = dim <= DENSE_LIMIT, outputs
        self.down = nn.Identity() if dense else nn.Linear(inputs, _RANK, bias=False)
        self.up = zero_linear(inputs if dense else _RANK, outputs)
        self.diagonal = None if dense else nn.Parameter(torch.zeros(outputs))
        self.size = max(1, inputs) ** -0.5

    def forward(self, x: Tensor) -> Tensor:
        mixed = self.up(self.down(x)) * self.size
        if self.diagonal is None:
            return mixed
        return mixed + self.diagonal * nn.functional.pad(x, (0, self.outputs - x.shape[1]))

    def restate(self, factors: Tensor) -> None:
        self.up.weight.mul_(factors[:, None])
        if self.diagonal is not None:
            self.diagonal.mul_(factors)


def _seen(settings: Settings, chart: Chart) -> int:
    """The number of a network's inputs that describe the crowd."""
    return chart.summary.mean_count + settings.crowd_features if chart.summary else 0


class _Embedded(nn.Module):
    """In few dimensions the last hidden layer sets the gates. In many, only time and the marks do.

    With common noise, what it sees of the crowd comes before the chart's features, and counts as more lines.
    """

    def __init__(self, game: Game, settings: Settings, chart: Chart, outputs: int, gates: int) -> None:
        super().__init__()
        self.sight = Sight(chart.summary, settings.crowd_features) if chart.summary else None
        options, width = options_of(game), settings.width
        self.horizon, self.stationary, self.discount = span_of(game), options.stationary, options.discount
        times = 1 if self.stationary else TIME_FEATURES
        self.first = nn.Linear(_seen(settings, chart) + chart.size, width, bias=False)
        self.clock = nn.Linear(times, width, bias=False)
        nn.init.normal_(self.first.weight, std=0.5)
        layers = [part for _ in range(settings.depth - 1) for part in (nn.Linear(width, width), nn.SiLU())]
        self.hidden = nn.Sequential(nn.SiLU(), *layers)
        self.last = zero_linear(width, outputs, bias=True)
        self.gates = zero_linear(width if chart.few else times + chart.mark_count, gates, bias=chart.few)
        self.edge_in, self.edge_out = (zero_linear(EDGES * FEATURES, size) for size in (width, outputs))
        self.input_size = game.state_dim**-0.5 if chart.few else 1 / game.state_dim

    def by_rows(
        self, function: Callable[..., Tensor], chart: Chart, seen: Seen | None, *rows: Tensor
    ) -> Tensor:
        """`function(seen, *rows)`, in pieces that free their layers for the next.

        The value is asked for at many points a row. If their layers are too many to keep for a gradient, they
        are computed again when it is taken.
        """
        width = self.first.in_features - chart.size + chart.held + sum(self.last.weight.shape)
        if torch.is_grad_enabled():
            few = len(rows[0]) * width <= KEPT_PIECES * piece_numbers(rows[0].is_cpu)
            if few or in_transform() or not isinstance(self, EmbeddedValue):
                return function(seen, *rows)
            function = partial(checkpoint, function, use_reentrant=False, preserve_rng_state=False)

        def piece(*parts: Tensor) -> Tensor:
            return function(seen._replace(rows=parts[-1]), *parts[:-1]) if seen else function(None, *parts)

        return in_pieces(piece, width, *rows, *(seen[1:] if seen else ()), least=SHORTEST_PIECE)

    def with_crowd(self, features: Tensor, chart: Chart, seen: Seen | None) -> Tensor:
        if not (self.sight and chart.summary):
            return features
        crowd = self.sight(seen, features)
        return torch.cat([crowd, chart.summary.zoomed(features, crowd)], 1)

    def inner(self, t: Tensor, z: Tensor, features: Tensor, chart: Chart) -> tuple[Tensor, Tensor]:
        """The layers' outputs, and the gates."""
        direct, of_value = None, isinstance(self, EmbeddedValue)
        with full_precision(t.device):
            time = torch.ones_like(t) if self.stationary else time_features(t / self.horizon)
            if (
                chart.traits.edged and of_value
            ):  # With boundary layers, v could meet g at T and leave it at once.
                time = nn.functional.pad(time[:, :-2], (0, 2))
            if chart.indexed:
                inner = self.clock(time).add(
                    chart.linear(features, z, self.first.weight), alpha=self.input_size
                )
            else:
                inner = torch.addmm(self.clock(time), features, self.first.weight.T, alpha=self.input_size)
            if chart.traits.edged:
                steps, bumps, width = chart.edges(t / self.horizon, z)
                inner = inner + self.edge_in(steps)
                direct = self.edge_out(steps if of_value else bumps / width.clamp_min(NARROWEST))
        hidden = self.hidden(inner).to(features.dtype)
        with full_precision(t.device):
            outputs = self.last(hidden) if direct is None else self.last(hidden) + direct
            if chart.indexed:
                further = slice(chart.size, None if of_value else 0)  # The control has no use for its others.
                gates = nn.functional.linear(hidden, self.gates.weight[further], self.gates.bias[further])
                return outputs, torch.cat([chart.outputs_for(self.gates, hidden, z), gates], 1) * _GATE_SIZE
            if chart.few:
                return outputs, self.gates(hidden) * _GATE_SIZE
            marks = features[:, features.shape[1] - chart.mark_count :]
            return outputs, self.gates(torch.cat([time.expand(len(marks), -1), marks], 1))

    def idle(self, chart: Chart) -> set[Tensor]:
        """The weights of the terms that this game does not have."""
        return set() if chart.traits.edged else {self.edge_in.weight, self.edge_out.weight}


class EmbeddedValue(_Embedded):
    """It never leaves full precision, since the residual divides its rounding by a short step.

    With no horizon it lacks the value's level, which `rate` and the networks' `Level` hold.
    """

    def __init__(self, game: Game, settings: Settings, chart: Chart) -> None:
        seen = _seen(settings, chart)
        lines, pairs = seen + chart.line_count, chart.line_count if seen else 0
        super().__init__(game, settings, chart, 1, seen + chart.size + pairs + 2 * lines)
        # The gates of the features, of each line times its mean, of the squares, and of the mixer.
        self.parts = [seen + chart.held, pairs, lines, lines]
        self.mixer = _Mixer(lines, lines, game.state_dim) if lines > 1 else None
        self.layer_width = nn.Parameter(torch.zeros(1))
        self.of_kind = zero_linear(chart.size, 1)
        self.path_size = game.state_dim**-0.5

    def forward(
        self,
        t: Tensor,
        z: Tensor,
        terminal_cost: Tensor,
        scales: Scales,
        chart: Chart,
        seen: Seen | None = None,
    ) -> Tensor:
        return self.by_rows(partial(self._value, scales, chart), chart, seen, z, t, terminal_cost)

    def _value(
        self, scales: Scales, chart: Chart, seen: Seen | None, z: Tensor, t: Tensor, terminal_cost: Tensor
    ) -> Tensor:
        with full_precision(z.device):
            features = self.with_crowd(chart(t, z, scales, 1.25), chart, seen)
            inner, gates = self.inner(t, z, features, chart)
            gates, paired, squared, crossed = gates.split(self.parts, 1)
            x = features[:, : squared.shape[1]]
            bend = squared * x
            if self.mixer:
                bend = torch.addcmul(bend, 1 + crossed, self.mixer(x))
            path = torch.linalg.vecdot(gates, features).add(torch.linalg.vecdot(bend, x), alpha=0.5)
            if count := paired.shape[1]:
                path = path + torch.linalg.vecdot(paired * x[:, :count], x[:, -count:])
            v = torch.addcmul(
                scales.terminal_centre, scales.value, inner[:, 0].add(path, alpha=self.path_size)
            )
        if self.stationary:
            return v
        if not chart.traits.rough_end:
            weight = scales.fading(t / self.horizon, self.layer_width, SHORTEST_FADE)
            # At an exit v is the exit cost up to the very end, which may differ from the terminal cost there.
            v = torch.lerp(v, terminal_cost, weight * chart.staying(t, z, scales) if chart.ending else weight)
        return torch.addcmul(v, scales.running_centre, self.annuity(t))

    def annuity(self, t: Tensor) -> Tensor:
        """What a cost of 1 in each unit of time up to the horizon comes to."""
        left = self.horizon - t[:, 0]
        return torch.expm1(-self.discount * left) / -self.discount if self.discount else left

    def rate(self, z: Tensor, scales: Scales, chart: Chart) -> Tensor:
        """With no horizon, how much more than the others an agent's kind costs in a unit of time."""
        with full_precision(z.device):
            features, still = chart(z[:, :1], z, scales, 1.25), chart.still[chart.owners]
            return chart.linear(features, z, self.of_kind.weight * still)[:, 0] * (scales.value * chart.pace)

    def idle(self, chart: Chart) -> set[Tensor]:
        parts = (
            (self.layer_width, not self.stationary),
            (self.of_kind.weight, self.stationary and chart.traits.kinds),
        )
        return super().idle(chart) | {weight for weight, used in parts if not used}

    def restate_output(self, factor: Tensor, shift: Tensor) -> None:
        """Change the output to output × factor + shift."""
        lines = self.parts[-1]
        for weight in (*self.last.parameters(), self.of_kind.weight, self.edge_out.weight):
            weight.mul_(factor)
        for weight in self.gates.parameters():
            weight[: len(weight) - lines].mul_(factor)
        if self.mixer:
            self.mixer.restate(factor.expand(lines))
        self.last.bias.add_(shift)


class EmbeddedControl(_Embedded):
    """Towards a bound at which a cost is singular, as consumption's is at 0, it fades exponentially."""

    def __init__(self, game: Game, settings: Settings, chart: Chart) -> None:
        size = _seen(settings, chart) + chart.size
        super().__init__(game, settings, chart, game.control_dim, 2 * size)
        self.mixer = _Mixer(size, game.control_dim, max(game.state_dim, game.control_dim))
        self.output_size = min(1, 2 / math.sqrt(game.control_dim))
        # Where the controls are the components' own, each also has a gated path from its own features.
        self.own = game.control_dim == game.state_dim - len(options_of(game).discrete) and not chart.few
        places = [i for i in range(game.state_dim) if i not in options_of(game).discrete]
        ranks = torch.zeros(game.state_dim, dtype=torch.long)
        ranks[places] = torch.arange(len(places))
        owners = chart.owners
        if chart.summary:
            owners = torch.cat([chart.summary.owners, owners.new_zeros(settings.crowd_features), owners])
        self.register_buffer("anchors", ranks[owners], persistent=False)

    anchors: Tensor

    def forward(self, t: Tensor, z: Tensor, scales: Scales, chart: Chart, seen: Seen | None = None) -> Tensor:
        return self.by_rows(partial(self._control, scales, chart), chart, seen, z, t)

    def _control(self, scales: Scales, chart: Chart, seen: Seen | None, z: Tensor, t: Tensor) -> Tensor:
        with full_precision(z.device):
            features = self.with_crowd(chart(t, z, scales, 0.5), chart, seen)
        inner, gates = self.inner(t, z, features, chart)
        with full_precision(z.device):
            gates, own = gates.split([features.shape[1], gates.shape[1] - features.shape[1]], 1)
            gated, mixer = torch.addcmul(features, gates, features), self.mixer
            mixed = chart.linear(gated, z, mixer.up.weight) * mixer.size if chart.indexed else mixer(gated)
            inner = mixed.add(inner, alpha=self.output_size)
            inner = inner.index_add(1, self.anchors, own * features) if self.own else inner
        return torch.addcmul(scales.control_centre, scales.control, inner)

    def restate_output(self, factors: Tensor, shift: Tensor) -> None:
        self.last.weight.mul_(factors[:, None])
        self.edge_out.weight.mul_(factors[:, None])
        self.last.bias.mul_(factors).add_(shift / self.output_size)
        self.mixer.restate(factors)
        if self.own:
            self.gates.weight[len(self.anchors) :].mul_(factors[self.anchors, None])


def softened(u: Tensor, low: Tensor, high: Tensor, softness: Tensor) -> Tensor:
    """u, kept strictly inside each bound that has a `softness`."""
    for side, sign, width in ((low, 1, softness[0]), (high, -1, softness[1])):
        side, safe = side.nan_to_num(0, 0, 0), width.clamp_min(1e-30) + (width == 0)
        u = torch.where(
            width > 0, side + sign * safe * softplus((sign * (u - side) / safe).clamp_min(-12)), u
        )
    return u
