"""Small valid games over all combinations of the options, each from a seed."""

import math
import random
from typing import NamedTuple

import numpy as np
import torch

import lightning_mfg as mfg

PARTS = [
    *[None] * 4,
    mfg.Interval(0, 2),
    mfg.Interval(0, math.inf),
    mfg.Interval(0, 2, "absorb"),
    mfg.Interval(-math.inf, 2, "absorb"),
    mfg.Interval(0, 2, ("constrain", "absorb")),
    mfg.Interval(0, math.inf, "constrain"),
    mfg.Interval(0, 2, "constrain"),
    mfg.Circle(2),
    mfg.Discrete(1),
    mfg.Discrete(2),
    mfg.Discrete(3),
]
# The horizon, and the discount.
TIMES = [(1.0, 0.0), (1.0, 0.0), (2.0, 0.3), (8.0, 2.0), (math.inf, 0.5), (math.inf, 0.0)]
BOUNDS = [None, None, (-1, 1), (0, math.inf), (-math.inf, 0.5), (0.1, 0.3)]
NOISES = ["zero", "number", "diagonal", "column", "rows", "matrix", "matrices"]
STATISTICS = [
    "mean",
    "control_mean",
    "expect",
    "pairwise",
    "at",
    "density",
    "quantile",
    "given",
    "own",
    "mass",
]


class Design(NamedTuple):
    """`steers` are the methods that depend on the control, and `reads` pair a method with a statistic."""

    parts: list
    control_dim: int
    time: tuple
    bounds: tuple | None
    noises: dict  # By method: its form, and its number of Brownian motions.
    jump_count: int
    steers: list
    reads: list
    start: str
    leap: float  # A long one lands beyond the walls.
    pull: int  # With 0, no cost depends on the state.
    guess: bool
    ends: bool
    precision: str  # Of the game's own constants.
    objective: str

    @property
    def walls(self):
        return {kind for part in self.parts if isinstance(part, mfg.Interval) for *_, kind in part.walls}

    @property
    def refusals(self):
        """The words of each refusal that the manual foresees for this game."""
        planner, common = self.objective == "planner", "common_diffusion" in self.noises
        asked = {statistic for _, statistic in self.reads}
        foreseen = {
            "an absorbing wall and no horizon": (planner or common)
            and "absorb" in self.walls
            and self.time[0] == math.inf,
            "would move nothing": common and all(isinstance(part, mfg.Discrete) for part in self.parts),
            "population.at": (planner or common) and "at" in asked,
            "population.quantile": planner and "quantile" in asked,
            "an exit_cost that reads": planner and any(method == "exit_cost" for method, _ in self.reads),
        }
        return [words for words, applies in foreseen.items() if applies]


def design_of(seed):
    draw = random.Random(seed)
    d, free = draw.choice([1, 1, 1, 2, 2, 2, 3, 3, 5, 24]), draw.random() < 0.25
    parts = [None if free or i > 4 else draw.choice(PARTS) for i in range(d)]
    discrete = [isinstance(part, mfg.Discrete) for part in parts]
    noises = {}
    for method in ["diffusion", "common_diffusion"][: draw.choice([1, 1, 2])]:
        form = draw.choice(NOISES)
        counts = {"diffusion": [d, 0][: 1 + (form == "zero")], "common_diffusion": [1, d]}[method]
        noises[method] = form, draw.choice([1, 2, 4] if form.startswith("matri") else counts)
    jump_count = draw.choice([1, 2] if all(discrete) else [0, 0, 0, 1, 2])
    able = [method for method, (form, _) in noises.items() if form in ("column", "rows", "matrices")]
    able = [*["drift", *able] * (not all(discrete)), *["jumps"] * bool(jump_count)]
    steers = [method for method in able if draw.random() < (0.85 if method == "drift" else 0.5)] or able[:1]
    time, ends = draw.choice(TIMES), draw.random() < 0.7
    design = Design(
        parts,
        draw.choice([1, 2, d]),
        time,
        draw.choice(BOUNDS),
        noises,
        jump_count,
        steers,
        [],
        draw.choice(["spread", "spread", "point", "partly", "edge"]),
        draw.choice([0.1, 0.1, 3.0]),
        draw.choice([1, 1, 1, 0]),
        draw.random() < 0.2,
        ends and time[0] < math.inf,
        draw.choice(["float32", "float32", "float64"]),
        draw.choice(["game", "game", "planner"]),
    )
    readers = ["running_cost"] * 3 + ["drift", *able] + ["terminal_cost"] * design.ends
    readers += ["exit_cost"] * ("absorb" in design.walls)
    known = [x for x in STATISTICS if any(discrete) or x not in ("given", "own")]
    reads = [(draw.choice(readers), draw.choice(known)) for _ in range(draw.choice([0, 1, 2, 3]))]
    return design._replace(reads=reads)


class Generated(mfg.Game):
    """Agents are drawn to 1 in each continuous component. All that they read of the crowd is bounded."""

    def __init__(self, seed: int = 0):
        self.design = design = design_of(seed)
        super().__init__(
            len(design.parts),
            design.control_dim,
            design.noises["diffusion"][1],
            design.time[0],
            design.bounds,
            discount=design.time[1],
            domain=design.parts,
            jump_count=design.jump_count,
            common_noise_dim=design.noises.get("common_diffusion", (None, 0))[1],
        )
        if "absorb" not in design.walls:
            self.exit_cost = None
        self.sizes = torch.tensor([getattr(part, "k", 0) for part in design.parts])
        self.round = torch.tensor([isinstance(part, mfg.Circle) for part in design.parts])

    def matrix(self, rows, columns):
        numbers = 0.6 + 0.4 * np.cos(np.arange(rows * columns)).reshape(rows, columns)
        return torch.tensor((numbers / columns).astype(self.design.precision))

    def gap(self, z):
        return torch.where(self.round, -(math.pi * z).sin() / math.pi, z - 1)

    def crowd(self, method, t, z, population):
        """What the method reads of the crowd, in one small number for each row."""
        kind = next((i for i, part in enumerate(self.design.parts) if isinstance(part, mfg.Discrete)), None)
        statistics = {
            "mean": lambda: population.mean[:, 0],
            "control_mean": lambda: population.control_mean[:, 0],
            "expect": lambda: population.expect(lambda y: self.gap(y).square())[:, -1],
            "pairwise": lambda: population.pairwise(lambda x, y: (math.pi * (x - y)).cos().mean(-1), z),
            "at": lambda: population.at(t - 0.2).mean[:, 0],
            "density": lambda: population.density(z, None if self.state_dim < 3 else [0, 2]),
            "quantile": lambda: population.quantile(0.5, self.state_dim - 1),
            "given": lambda: population.given(kind, 0).mass * population.given(kind, 0).mean[:, 0],
            "own": lambda: population.given(kind, z[:, kind]).expect(lambda y: self.gap(y)[:, 0]),
            "mass": lambda: population.mass,
        }
        read = [statistics[name]().tanh() for reader, name in self.design.reads if reader == method]
        return 0.1 * sum(read, torch.zeros(len(z)))[:, None]

    def push(self, method, u):
        """The control's effect on each component."""
        return u @ self.matrix(self.control_dim, self.state_dim) if method in self.design.steers else 0

    def sample_initial(self, n):
        spread = torch.ones(self.state_dim) * (self.design.start not in ("point", "edge"))
        spread[0] *= self.design.start != "partly"
        draws = torch.rand(n, self.state_dim) * spread
        draws = torch.where(self.sizes > 0, (draws * self.sizes).floor(), 0.5 + draws)
        return draws * (torch.rand(n, 1) < 0.5) if self.design.start == "edge" else draws

    def initial_guess(self, t):
        return self.sample_initial(len(t)) if self.design.guess else None

    def drift(self, t, z, u, population):
        return self.push("drift", u) - 0.5 * self.gap(z) + self.crowd("drift", t, z, population)

    def sigma(self, method, t, z, u, population):
        (form, count), d = self.design.noises[method], self.state_dim
        held = torch.tensor([["constrain" in str(part)] for part in self.design.parts])[:, 0]
        if form == "zero" or (
            form in ("number", "column") and held.any() and method not in self.design.steers
        ):
            return 0
        if form in ("number", "diagonal"):
            return 0.3 if form == "number" else (0.3 * ~held).tolist()
        if form == "matrix":
            return 0.4 * self.matrix(d, count) * ~held[:, None]
        rows = (
            0.3 + 0.1 * (self.push(method, u) + self.gap(z)).tanh() + self.crowd(method, t, z, population) / 2
        )
        room = torch.where(held, (z * (2 - z)).tanh().square(), 1)
        if form == "column":
            return rows.mean(1, keepdim=True) * room.prod(1, keepdim=True)
        return rows * room if form == "rows" else (rows * room)[..., None] * self.matrix(d, count)

    def diffusion(self, t, z, u, population):
        return self.sigma("diffusion", t, z, u, population)

    def common_diffusion(self, t, z, u, population):
        return self.sigma("common_diffusion", t, z, u, population)

    def jumps(self, t, z, u, population):
        push = self.push("jumps", u) + torch.zeros_like(z)
        rates = 1 + 0.5 * push[:, :1].tanh() + self.crowd("jumps", t, z, population)
        turned = (z + 1) % self.sizes.clamp_min(1)
        moved = z, z - 0.3 * self.gap(z) + self.design.leap * (0.5 + push).tanh()
        targets = [torch.where(self.sizes > 0, turned, x) for x in moved[-self.jump_count :]]
        return rates.expand(-1, self.jump_count), torch.stack(targets, 1)

    def cost(self, method, t, z, population):
        size = self.design.pull * self.gap(z).square().mean(-1)
        return size + (1 + size) * self.crowd(method, t, z, population)[:, 0]

    def running_cost(self, t, z, u, population):
        return 0.5 * u.square().sum(-1) + self.cost("running_cost", t, z, population)

    def terminal_cost(self, z, population):
        return self.cost("terminal_cost", self.horizon, z, population) if self.design.ends else 0

    def exit_cost(self, t, z, population):
        return self.cost("exit_cost", t, z, population)
