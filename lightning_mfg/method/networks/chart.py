"""What the networks of an extended game see of a state, and what is measured of such a game."""

import math
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_mfg.method.course import FEW_DIMENSIONS
from lightning_mfg.method.networks.edges import Edges
from lightning_mfg.method.networks.frame import DENSE_LIMIT
from lightning_mfg.method.networks.scales import Scales
from lightning_mfg.method.networks.summary import Summary
from lightning_mfg.problem.game import Game, options_of, span_of
from lightning_mfg.problem.space import Space

# Up to so many continuous components: harmonics on a circle, waves on a line, and layers at a wall.
_COUNTS = ((3, 4, 4, 4), (32, 3, 2, 2), (math.inf, 1, 0, 1))
_SPACING = 0.75  # Of the waves, in radians per scale.
_CORE = 2.0  # Beyond so many scales the waves grow longer, as a heavy tail needs.
_WIDEST_LAYER, _LAYER_RATIO = 0.5, 4.0  # In scales.
_THINNEST = 0.2  # Of noise's own layer, σ² / drift. A thinner one could only cheat the wall's condition.
_AT_THE_END = 1e-3  # The variance of an exit's layer at the horizon, in squared scales.
_MOST_DENSE_MARKS = 32  # Up to here a product with the weights is as quick as looking them up.


class Traits(NamedTuple):
    """What the survey found. It is kept on the host, so that what a game lacks costs nothing."""

    glides: bool = True  # The drift or the noise moves an agent.
    steers_jumps: bool = True  # The jumps depend on the control.
    steers_noise: bool = False
    leaps: bool = False  # A jump changes a continuous component.
    holds_end: bool = False  # The terminal cost is smooth and not zero, so the value is built on it.
    rough_end: bool = False  # It jumps, or reads the density, so the value is fitted to it.
    soft: bool = False  # A cost is singular at a bound of the control.
    kinds: bool = False  # Some components never change.
    types: bool = False  # Continuous ones among them.
    edged: bool = False  # The jumps of the terminal cost were found.
    noises: int = 0  # The Brownian motions that have an effect.


class Chart(nn.Module):
    """The features are periodic on a circle, have layers at each wall, and mark each discrete value.

    Attributes:
        pace: The rate at which things happen to an agent.
        noise: Each component's variance in a unit of time.
        still: 1 for a component that never changes.
        steered: 1 for a component whose drift depends on the control.
        region: The box, (2, d), that training covers besides the crowd. With no wall near it has no width.
        softness: The width, (2, m), over which a control fades into each bound, or 0.
        noisy: Each Brownian motion's place among those that have an effect.
        owners: The component of each feature.
        indexed: Whether the marks are too many to write out. A row then holds only those that are 1, one for
            each discrete component, and `places` says which they are.
        summary: With common noise, what the networks see of the crowd.
    """

    pace: Tensor
    noise: Tensor
    still: Tensor
    steered: Tensor
    region: Tensor
    softness: Tensor
    noisy: Tensor
    flags: Tensor
    owners: Tensor
    lines: Tensor
    wave_columns: Tensor
    wave_rates: Tensor
    wave_scaled: Tensor
    wave_phases: Tensor
    wave_sizes: Tensor
    wall_columns: Tensor
    wall_places: Tensor
    wall_signs: Tensor
    exit_columns: Tensor
    exit_places: Tensor
    widths: Tensor
    marked: Tensor
    marks: Tensor
    first_marks: Tensor
    last_values: Tensor

    def __init__(self, game: Game) -> None:
        super().__init__()
        options, dim, self.traits = options_of(game), game.state_dim, Traits()
        with torch.device("cpu"):
            space = Space(options.parts, dim, torch.device("cpu"), torch.float64)
        self.few, self.horizon = len(space.continuous) <= FEW_DIMENSIONS, span_of(game)
        self.ending = options.absorbs and not options.stationary
        harmonics, waves, layers = _counts(len(space.continuous))
        periods = space.periods.tolist()
        rows = [
            (i, 2 * math.pi * k / periods[i], 0, k) for i in space.circles for k in range(1, harmonics + 1)
        ]
        rows += [(i, _SPACING * k, 1, 2 * k) for i in space.lines for k in range(1, waves + 1)]
        walls, exits = (
            [x.tolist() for x in each or ()] or [[]] * 3 for each in (space.walls, space.absorbing)
        )
        marks = [(i, value) for i, k in options.discrete.items() for value in range(k)]
        fixed: dict[str, Any] = {
            "lines": space.lines + space.discrete,
            "wave_columns": [row[0] for row in rows] * 2,
            "wall_columns": walls[0],
            "exit_columns": exits[0],
            "marked": [mark[0] for mark in marks],
        }
        fixed["owners"] = (
            fixed["lines"] + fixed["wave_columns"] + walls[0] * (layers + self.ending) + fixed["marked"]
        )
        fixed["first_marks"] = list(accumulate(space.sizes, initial=len(fixed["owners"]) - len(marks)))[:-1]
        fixed["last_values"] = [k - 1 for k in space.sizes]
        for name, numbers in fixed.items():
            self.register_buffer(name, torch.tensor(numbers, dtype=torch.long), persistent=False)
        fixed = {
            "wave_rates": [row[1] for row in rows] * 2,
            "wave_scaled": [row[2] for row in rows] * 2,
            "wave_phases": [0] * len(rows) + [math.pi / 2] * len(rows),
            "wave_sizes": [1 / row[3] for row in rows] * 2,
            "wall_places": walls[1],
            "wall_signs": walls[2],
            "exit_places": exits[1],
            "widths": [[_WIDEST_LAYER / _LAYER_RATIO**k] for k in range(layers)],
            "marks": [mark[1] for mark in marks],
        }
        for name, numbers in fixed.items():  # In double precision until the run's is known.
            self.register_buffer(name, torch.tensor(numbers, dtype=torch.float64), persistent=False)
        self.register_buffer("pace", torch.ones(()))
        self.register_buffer("noise", torch.zeros(dim))
        self.register_buffer("still", torch.zeros(dim))
        self.register_buffer("steered", torch.zeros(dim))
        self.register_buffer("region", torch.zeros(2, dim))
        self.register_buffer("softness", torch.zeros(2, game.control_dim))
        noises = options.common_noise_dim + max(1, game.noise_dim)
        self.register_buffer("noisy", torch.zeros(noises, dtype=torch.long))
        self.register_buffer("flags", torch.zeros(len(Traits._fields), dtype=torch.long))
        self.edges = Edges(dim)  # In the state's own coordinates.
        self.summary = Summary(space) if options.common_noise_dim else None
        self.register_load_state_dict_post_hook(Chart.read_traits)
        self.line_count, self.mark_count, self.size = len(space.lines), len(marks), len(self.owners)
        self.indexed = marks_are_indexed(
            len(marks), len(space.continuous), max(dim, game.control_dim), bool(self.summary)
        )
        self.held = self.size - (len(marks) - len(space.discrete)) * self.indexed

    @property
    def movable(self) -> Tensor:
        """1 for a component in which one agent could be elsewhere, in the same crowd."""
        return (1 - self.still) * (1 - self.summary.shared) if self.summary else 1 - self.still

    def read_traits(self, *_: Any) -> None:
        *flags, noises = self.flags.tolist()
        self.traits = Traits(*map(bool, flags), noises)  # type: ignore[call-arg]

    def set_traits(self, traits: Traits) -> None:
        self.flags.copy_(torch.tensor(traits))
        self.traits = traits

    def staying(self, t: Tensor, z: Tensor, scales: Scales) -> Tensor:
        """The chance, (n,), that noise alone does not take an agent to an exit before the horizon."""
        columns = self.exit_columns
        variances = self.noise[columns] * (self.horizon - t).clamp_min(0)
        variances = variances + _AT_THE_END * scales.state[columns] ** 2
        return ((z.index_select(1, columns) - self.exit_places).abs() * (2 * variances).rsqrt()).erf().prod(1)

    def forward(self, t: Tensor, z: Tensor, scales: Scales, power: float) -> Tensor:
        """(n, held). Lines come first, and marks last. A layer's height is this power of its width."""
        x = scales.standard(z)
        parts = [x.index_select(1, self.lines)]
        if len(columns := self.wave_columns):
            stretched = (x.index_select(1, columns) / _CORE).asinh() * _CORE
            angles = torch.lerp(z.index_select(1, columns), stretched, self.wave_scaled)
            parts.append(torch.addcmul(self.wave_phases, angles, self.wave_rates).sin() * self.wave_sizes)
        if len(columns := self.wall_columns):
            scale = scales.state[columns]
            y = (z.index_select(1, columns) - self.wall_places) * (self.wall_signs / scale)
            noise = self.noise[columns] / scale**2
            heights = 2 * self.widths**power / (1 + (_THINNEST * noise / self.pace / self.widths) ** 2)
            parts.append(((y[:, None] / -self.widths).exp() * heights).flatten(1))
            if self.ending:
                parts.append((-y * (noise * (self.horizon - t).clamp_min(0) + _AT_THE_END).rsqrt()).exp())
        if self.indexed:
            parts.append(torch.ones_like(parts[0][:, self.line_count :]))
        elif len(self.marked):
            parts.append((z.index_select(1, self.marked) == self.marks).to(z.dtype))
        return torch.cat(parts, 1)

    def places(self, z: Tensor) -> Tensor:
        """Those of each row's marks among all features, (n, discrete components)."""
        values = z.detach().index_select(1, self.lines[self.line_count :]).nan_to_num(0, 0, 0).round().long()
        return self.first_marks + values.clamp_min(0).minimum(self.last_values)

    def linear(self, features: Tensor, z: Tensor, weight: Tensor) -> Tensor:
        """The features of the states z, times weights (outputs, size) that are laid out for all marks."""
        if not self.indexed:
            return nn.functional.linear(features, weight)
        count = self.size - self.mark_count
        columns = nn.functional.embedding(self.places(z), weight.T.contiguous())
        return torch.addmm(
            (features[:, count:, None] * columns).sum(1), features[:, :count], weight.T[:count]
        )

    def outputs_for(self, layer: nn.Linear, x: Tensor, z: Tensor) -> Tensor:
        """Of a layer with an output for each feature: those that `indexed` rows at the states z hold."""
        places, count = self.places(z), self.size - self.mark_count
        own = (nn.functional.embedding(places, layer.weight) * x[:, None]).sum(2) + layer.bias[places]
        return torch.cat([nn.functional.linear(x, layer.weight[:count], layer.bias[:count]), own], 1)


def marks_are_indexed(marks: int, continuous: int, dim: int, common: bool) -> bool:
    """With common noise or many components a row is wide anyway, and other terms mix its marks."""
    return marks > _MOST_DENSE_MARKS and continuous <= FEW_DIMENSIONS and dim <= DENSE_LIMIT and not common


def most_features(continuous: int, walls: bool) -> int:
    """That a chart has for each continuous component."""
    harmonics, waves, layers = _counts(continuous)
    return max(2 * harmonics, 1 + 2 * waves + 2 * (layers + 1) * walls)


def _counts(continuous: int) -> tuple[int, int, int]:
    return next(row[1:] for row in _COUNTS if continuous <= row[0])
