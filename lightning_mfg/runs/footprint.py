"""How many numbers a run holds at its peak, as a formula in its sizes.

Nothing of those sizes is made or looped over. The parts are added, although their peaks come at different
times, because a process seldom gives memory back. The factors are rounded up from measured peaks.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Self

from lightning_mfg.evaluation.accuracy.budget import budget_for
from lightning_mfg.evaluation.estimate import sample_size
from lightning_mfg.evaluation.extended.assessment import (
    FULL_EFFORT,
    PATH_NUMBERS,
    RECORD_NUMBERS,
    STARTS,
    STEP_NUMBERS,
)
from lightning_mfg.evaluation.extended.probes import MOST_KINDS
from lightning_mfg.evaluation.scenarios.probes import MOST_STARTS
from lightning_mfg.method.course import BLOCK, FEW_DIMENSIONS
from lightning_mfg.method.crowd.resampling import PER_SECTOR
from lightning_mfg.method.networks.chart import marks_are_indexed, most_features
from lightning_mfg.method.networks.embedded import KEPT_PIECES, SHORTEST_PIECE
from lightning_mfg.method.networks.frame import DENSE_LIMIT
from lightning_mfg.method.networks.local import WAVES
from lightning_mfg.method.networks.pieces import piece_numbers
from lightning_mfg.method.paths import rows_at_once
from lightning_mfg.method.polish import SHORTEST_POLISHED_RUN
from lightning_mfg.method.settings import ROWS_PER_SCENARIO, Settings
from lightning_mfg.problem.domain import Interval
from lightning_mfg.problem.game import Game, options_of

_SURVEYED, _TRIALS = 1024, 99 * 64  # Rows of the survey, and of its search for a first control.
_CHECKED = 2048  # The most states at which the verdict of an ordinary game tries its networks.
_PATH_STEPS = 206  # Of an extended game's verdict.
_FRESH_SCENARIOS, _FEWEST_SCENARIOS = 192, 16  # That the verdict or the report moves at once.
_DRAWN_AGENTS, _DRAWN_NUMBERS = 2**14, 2**17  # At each time of the report's scenarios.


@dataclass(frozen=True)
class Job:
    """The sizes of a game and of its settings, any of which can be changed alone.

    Attributes:
        discrete, marks, sectors: The discrete components, all their values, and the combinations of those.
        iterations: The most that the run may reach.
    """

    settings: Settings
    stationary: bool
    walls: bool
    state_dim: int
    control_dim: int
    noise_dim: int
    common_noise_dim: int
    jump_count: int
    discrete: int
    marks: int
    sectors: int
    iterations: int
    num_particles: int
    batch_size: int
    group_size: int
    partners: int
    time_steps: int
    width: int
    depth: int
    test_functions: int
    crowd_features: int

    @classmethod
    def of(cls, game: Game, settings: Settings) -> Self:
        options = options_of(game)
        values = options.discrete.values()
        return cls(
            settings,
            options.stationary,
            any(isinstance(part, Interval) for part in options.parts),
            *(game.state_dim, game.control_dim, game.noise_dim, options.common_noise_dim, options.jump_count),
            *(len(values), sum(values), math.prod(values), max(settings.effort, settings.course.cap)),
            **{
                each.name: getattr(settings, each.name)
                for each in fields(cls)
                if hasattr(settings, each.name)
            },
        )

    @property
    def dim(self) -> int:
        return max(self.state_dim, self.control_dim)

    @property
    def continuous(self) -> int:
        return max(0, self.state_dim - self.discrete)

    @property
    def noises(self) -> int:
        return self.noise_dim + self.common_noise_dim

    @property
    def stencil(self) -> int:
        """The most points of a residual's mirrored step. With a few noises it takes a whole set of signs."""
        return 3 if self.noises <= 1 else 9 if 2 < self.noises <= FEW_DIMENSIONS else 5

    @property
    def effort(self) -> float:
        return min(1, self.iterations / FULL_EFFORT)

    @property
    def seen(self) -> int:
        """The inputs of a network that describe the crowd."""
        return (2 * self.continuous + self.marks + self.crowd_features) * self.settings.common

    @property
    def features(self) -> int:
        """All inputs of an extended game's network."""
        return (
            self.seen
            + self.continuous * most_features(self.continuous, self.walls)
            + self.discrete
            + self.marks
        )

    @property
    def held(self) -> int:
        """Those of them that a row writes out."""
        indexed = marks_are_indexed(self.marks, self.continuous, self.dim, self.settings.common)
        return self.features + (self.discrete * self.width - self.marks) * indexed

    @property
    def particle(self) -> int:
        """What sorting takes for each."""
        return 5 * self.state_dim + 20

    @property
    def move(self) -> int:
        """What a step takes for each particle, outside the networks. It branches at each kind of jump."""
        return 12 * self.dim + 5 * self.noises + (2 + self.jump_count) * self.particle


def numbers_of(job: Job, ranks: int, on_gpu: bool) -> dict[str, float]:
    """Those of one rank, in parts."""
    # Weights, gradients, two moments and the optimizer's temporaries.
    numbers = {"weights": 8.0 * weights_of(job)}
    # The report's paths; or before training, each control that the survey tries, at each of its states.
    rows = (job.time_steps + 1) * max(16, min(500, 200_000 / job.state_dim))
    rows = max(2.5 * rows, 7 * _TRIALS) if job.settings.extended else rows
    numbers["survey or report"] = rows * (job.state_dim + job.control_dim)
    if not job.settings.extended:
        return numbers | _of_ordinary(job, ranks, on_gpu)
    piece = max(piece_numbers(not on_gpu), SHORTEST_PIECE * (job.held + job.width))
    numbers |= {"pieces": 12 * piece, "level": 4 * (job.time_steps + 1) ** 2 * (not job.stationary)}
    return numbers | (_of_scenarios if job.settings.common else _of_weighted_buffer)(job, ranks, on_gpu)


def weights_of(job: Job) -> int:
    """Those of the three networks, from above."""
    d, m, width = job.state_dim, job.control_dim, job.width
    shared = 2 * (job.depth - 1) * width * (width + 1) + (d + 2) * job.test_functions + (width + 1) * (m + 1)
    if job.settings.network == "plain":
        return shared + 2 * (d + 2) * width
    if not job.settings.extended:  # Each component has a series in time, and its gates.
        return shared + d * (1750 + 7 * width) + 150 * m + 500 * width
    lines = job.seen + job.continuous
    gates = width + 1 if job.continuous <= FEW_DIMENSIONS else 20 + job.marks
    mixers = lines**2 if d <= DENSE_LIMIT else 65 * lines
    mixers += job.features * m if job.dim <= DENSE_LIMIT else 33 * (job.features + m)
    sight = 2 * job.crowd_features * (job.seen + 50) * job.settings.common
    inputs = job.features * (2 * width + 1) + 120 * (width + m)  # With those of the time and of the edges.
    return shared + inputs + 3 * (job.features + lines) * gates + mixers + sight


def _of_ordinary(job: Job, ranks: int, on_gpu: bool) -> dict[str, float]:
    settings, d, times = job.settings, job.dim, job.time_steps + 1
    layers, structured = 2 * job.depth * job.width, settings.network == "structured"
    # Each layer keeps its input and its output, and the fast recipe has paths beside its layers.
    point = layers + 4 * d + (12 * job.width + 4 * d) * (settings.network != "plain")
    # A series on each axis, which a nonlinear game has; and the pass through the slopes keeps as much again.
    series = 7 * WAVES * job.state_dim * structured
    point = 2 * (point + series) if structured else point
    # The control, and v at up to five points a row.
    row = (6 if settings.residual == "mirrored" else 3) * point + 5 * job.test_functions + 8 * job.noises
    batch, shard = job.batch_size / ranks * row, job.num_particles / ranks * (job.state_dim + 4)
    # The verdict takes slopes of the residual too.
    budget = budget_for(replace(settings, max_steps=job.iterations), job.state_dim)
    sloped = max(min(_CHECKED, 2**17 / job.state_dim), budget.times * budget.starts * budget.samples)
    gates = 22 * job.width * (structured and job.state_dim > FEW_DIMENSIONS)
    batch = max(batch, sloped * 6 * (layers + gates + 1.5 * series + 8 * job.state_dim))
    checked = max(256, min(_CHECKED, rows_at_once(job.state_dim) / 4))
    copies = (2 if on_gpu else 1) * shard  # Scoring sorts a copy of the buffer, and a resume maps one.
    if on_gpu:  # Its allocator hands the batch's memory on to the scoring.
        batch, copies = (batch, 0) if batch > copies else (0, copies)
    numbers = {
        "buffer": shard + copies,
        "batch": batch,
        "verdict": checked * (28 * job.control_dim + 16 * job.noise_dim),
        "fresh crowds": 4 * times * job.state_dim * sample_size(job.state_dim, 512, job.iterations),
        "partners": min(job.partners * times, job.num_particles) * d,
    }
    if structured and d <= FEW_DIMENSIONS and job.iterations >= SHORTEST_POLISHED_RUN:
        # Seven matrices of the normal equations in double precision, and a batch's rows of them.
        unknowns = max(2, job.control_dim) * (job.width + 1) + 800
        equations = job.control_dim * min(job.batch_size, 1024)
        numbers["least squares"] = unknowns * (14 * unknowns + 6 * equations)
    return numbers


def _point(job: Job) -> int:
    """What an extended game's network keeps of a state for its gradient."""
    return (2 * job.depth + 2) * job.width + 8 * job.held


def _residuals(job: Job, rows: float, on_gpu: bool, slopes: bool = False) -> float:
    """What those of so many rows keep for their gradient. A pass through the `slopes` keeps all, twice."""
    points = rows * (job.stencil + job.jump_count)
    kept = min(points, KEPT_PIECES * piece_numbers(not on_gpu) / (job.held / 2 + job.width))
    layers = (2 * points if slopes else kept) * _point(job)
    return layers + points * (8 * job.state_dim + 80) + rows * 12 * (job.control_dim + job.noises)


def _batch(job: Job, ranks: int, on_gpu: bool, probes: float) -> float:
    """That of training, or the verdict's probes."""
    rows = job.batch_size / ranks
    training = _residuals(job, rows, on_gpu, job.continuous > FEW_DIMENSIONS)
    training += rows * (2 * _point(job) + 5 * job.test_functions)
    return max(training, _residuals(job, probes, on_gpu))


def _of_weighted_buffer(job: Job, ranks: int, on_gpu: bool) -> dict[str, float]:
    d, times = job.state_dim, BLOCK if job.stationary else job.time_steps + 1
    probes = max(16, STARTS * job.effort / math.sqrt(1 + d / 100))
    fresh = max(min(4 * job.group_size, 2**20 / d) * job.effort, 64, PER_SECTOR * job.sectors)
    # A sweep ends by sorting the table together with all that the front has passed through. The verdict does
    # so with a fresh front, and keeps three.
    passed = max(times * job.group_size, (100 if job.stationary else times) * fresh)
    # Paths start twice from beside each probe, and from the targets of its jumps.
    paths = 2 * probes * (7 + min(job.jump_count, MOST_KINDS))
    repeated = 6 if job.effort == 1 else 1
    records = paths * max(10, _PATH_STEPS * job.effort) * (d + RECORD_NUMBERS)
    step = paths * max(d * (1 + job.jump_count), job.control_dim, job.noises)
    # Those whose costs make a planner's toll. If the crowd moves them, they take a whole residual.
    others = max(4 * job.partners, 64, PER_SECTOR * job.sectors) * (1 if job.stationary else times)
    return {
        "buffer": (job.num_particles / ranks + passed) * (job.particle + 2 * d),
        "front": max(job.group_size, fresh, _SURVEYED) * job.move,
        "batch": _batch(job, ranks, on_gpu, probes),
        "paths": max(records, min(repeated * records, PATH_NUMBERS)),
        "step of the paths": 6 * max(step, min(repeated * step, STEP_NUMBERS)),
        "toll": _residuals(job, min(others, job.num_particles), on_gpu) * job.settings.planner,
    }


def _of_scenarios(job: Job, ranks: int, on_gpu: bool) -> dict[str, float]:
    d, size, times = job.state_dim, job.group_size, job.time_steps + 1
    fresh = max(_FEWEST_SCENARIOS, _FRESH_SCENARIOS * job.effort / math.sqrt(1 + d / 100))
    large = max(2 * size, min(4 * size, 256)) if job.effort == 1 else size
    drawn = max(2, job.batch_size / ROWS_PER_SCENARIO / ranks)
    # In a residual's step each agent splits in two and branches at its jumps, for each point of the stencil.
    stencil = job.stencil * (2 + job.jump_count) * (3 * d + 4) + 4 * job.seen
    agents = max(job.num_particles / ranks, fresh * large)
    pooled = min(256 * size, 2**18 / (8 + d))  # For the law of one agent over all scenarios.
    stepped = agents if job.stationary else max(drawn * size, fresh * large)
    probes = fresh / 4 * min(MOST_STARTS, max(8, PER_SECTOR * job.sectors))
    # The report keeps its scenarios at all times.
    kept = max(min(_DRAWN_NUMBERS, _DRAWN_AGENTS * d) / d * max(job.effort, 1 / 8), _FEWEST_SCENARIOS * size)
    return {
        "buffer": max(agents, pooled, kept, _SURVEYED) * job.move,
        "stencil": stepped * stencil,
        "batch": _batch(job, ranks, on_gpu, probes),
        "regression": 8 * probes**2,
        "scenarios of the report": 6 * times * kept * (d + job.control_dim + 1),
        "toll": _residuals(job, max(drawn, fresh) * large, on_gpu) * job.settings.planner,
    }
