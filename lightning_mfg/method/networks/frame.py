"""What is measured of a game's structure before training, and then stays fixed. `survey` measures it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from lightning_mfg.method.course import FEW_DIMENSIONS
from lightning_mfg.method.networks.edges import Edges
from lightning_mfg.method.networks.envelope import Envelope
from lightning_mfg.method.networks.feedback import LARGEST, Feedback
from lightning_mfg.method.networks.layers import Gauge
from lightning_mfg.method.networks.whitening import Whitening
from lightning_mfg.problem.game import Game

LOCAL_FROM = FEW_DIMENSIONS + 1  # In fewer dimensions, the layers and the ridges cover every direction.
DENSE_LIMIT = 512  # Up to here the axes may be any directions. Above it nothing is d × d.
NEIGHBOURS = 4


class Layout(NamedTuple):
    """Which terms a game needs. It is kept on the host, so that the others cost nothing."""

    neighbours: int = 0  # The most that an axis has.
    bent: bool = False  # The game is not linear-quadratic.
    series: bool = False  # It bends along single axes, or within small blocks of them.
    turned: bool = False  # The axes are not the state's own coordinates.
    mixed: bool = False  # A control moves many axes.
    in_order: bool = False  # Control i moves axis i.
    rough_running: bool = False  # The running cost or the drift jumps.
    sloped: bool = False  # The value can be trained on the residual's slope.
    risky: bool = False  # The control moves σ.
    flat: bool = False  # Some controls cost nothing.
    rough_terminal: bool = False  # The terminal cost jumps.
    enveloped: bool = False  # The size of the costs changes over time.
    steered: bool = False  # The control starts from a stabilising feedback.
    focused: bool = False  # It bends, and fewer than LOCAL_FROM of its many coordinates count.

    @property
    def rough(self) -> bool:
        return self.rough_running or self.rough_terminal

    @property
    def gated(self) -> bool:
        """Whether, in many dimensions, the layers see each axis's square and set its gain."""
        return self.bent and not self.focused


class Frame(nn.Module):
    """The axes of the local paths, in spreads of the first crowd, and how they are coupled.

    Only `slope`, `control` and `whitening` change in training, as the scales do.
    """

    centre: Tensor
    spread: Tensor
    directions: Tensor  # (d, d), if `turned`.
    neighbours: Tensor  # (NEIGHBOURS, d)
    anchors: Tensor  # The axis that each control moves most, unless `mixed`.
    mix: Tensor  # (d, m): how a slope along each axis asks for each control, if `mixed`.
    control: Tensor  # The size of each control.
    slope: Tensor  # The size of the value's slope along an axis.
    shares: Tensor  # Each axis's own, as a multiple of that.
    moving: Tensor  # 0 for a component that never changes, such as an agent's kind.
    focus: Tensor  # Its columns pick the coordinates that count, if those are few. Any left over are 0.
    jump: Tensor  # The size of the terminal cost's jumps.
    flags: Tensor  # The layout, for checkpoints.

    def __init__(self, game: Game) -> None:
        super().__init__()
        dim, controls = game.state_dim, game.control_dim
        dense = dim if dim >= LOCAL_FROM and max(dim, controls) <= DENSE_LIMIT else 0
        self.layout = Layout()
        self.register_buffer("centre", torch.zeros(dim))
        self.register_buffer("spread", torch.ones(dim))
        self.register_buffer("directions", torch.eye(dense))
        self.register_buffer("neighbours", torch.arange(dim).repeat(NEIGHBOURS, 1))
        self.register_buffer("anchors", torch.arange(controls) % dim)
        self.register_buffer("mix", torch.zeros(dense, controls))
        self.register_buffer("control", torch.ones(controls))
        self.register_buffer("slope", torch.ones(()))
        self.register_buffer("shares", torch.ones(dim))
        self.register_buffer("moving", torch.ones(dim))
        self.register_buffer("focus", torch.eye(dim, min(dim, LOCAL_FROM - 1)))
        self.register_buffer("jump", torch.zeros(()))
        self.register_buffer("flags", torch.zeros(len(Layout._fields), dtype=torch.long))
        self.envelope, self.edges = Envelope(game.horizon), Edges(dim)
        self.whitening = Whitening(dim) if dim >= LOCAL_FROM else None
        self.feedback = Feedback(dim, controls) if dim + controls <= LARGEST else None
        self.register_load_state_dict_post_hook(Frame.read_layout)

    def read_layout(self, *_: Any) -> None:
        count, *flags = self.flags.tolist()
        self.layout = Layout(count, *map(bool, flags))

    @property
    def few(self) -> bool:
        """Whether so few coordinates count that the layers can hold the solution."""
        return len(self.centre) < LOCAL_FROM or self.layout.focused

    def gauges(self, extent: Tensor) -> tuple[Gauge, Gauge]:
        """How the first layers' weights act on the standardised state, and the way back."""
        if self.layout.focused:
            seen, size = self.focus.sum(1), self.focus.sum().sqrt()
            return lambda w: w * (seen / size), lambda w: w * size
        if self.whitening:
            return self.whitening, self.whitening.undo
        return lambda w: w / extent, lambda w: w * extent

    def standard(self, z: Tensor) -> Tensor:
        return (z - self.centre) / self.spread

    def forward(self, z: Tensor) -> Tensor:
        """The coordinates along the axes."""
        return linear(self.standard(z), self.directions) if self.layout.turned else self.standard(z)
