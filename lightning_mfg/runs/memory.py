"""How much memory a run needs, and how much there is."""

import os
from contextlib import suppress
from pathlib import Path

import torch

from lightning_mfg.evaluation.estimate import sample_size
from lightning_mfg.method.course import BLOCK
from lightning_mfg.method.networks.local import WAVES
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.settings import ROWS_PER_SCENARIO, Settings
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game, options_of
from lightning_mfg.runs.hardware import Hardware
from lightning_mfg.training.checkpoints.saved import too_large_for_a_solution
from lightning_mfg.training.peak_memory import read_table

_PROCESS = 550e6  # Python, torch and Lightning, in each further rank.
_LIBRARIES = 250e6  # What the first rank has yet to load when it checks.
_COUNTABLE = 1e10  # With more weights than this, a lower bound on their number will do.
_FURTHER_POINTS, _KEPT_FEATURES = 8, 60  # For each row of an extended game's batch.
_FRESH_SCENARIOS = 128  # That the verdict moves at once.
_FEWEST_DRAWN, _DRAWN_AGENTS, _DRAWN_NUMBERS, _KEPT_COPIES = (
    16,
    2**14,
    2**17,
    12,
)  # Of the report's scenarios.
_SORTING = (5, 20)  # The numbers that sorting takes for a particle: for each component, and besides.


def estimate(
    game: Game, settings: Settings, itemsize: int = 4, ranks: int = 1, on_gpu: bool = False
) -> dict[str, float]:
    """One rank's bytes at its peak, by the setting that they grow with. The game's own are not counted."""
    d, times = max(game.state_dim, game.control_dim), settings.time_steps + 1
    weights = 2 * (settings.depth - 1) * settings.width**2 + (d + 2) * settings.test_functions
    features = summary = 0  # What the networks of an extended game see of a state, and of a crowd.
    if weights + d * settings.width < _COUNTABLE:
        with torch.device("meta"):
            networks = Networks(game, settings)
        weights = sum(weight.numel() for weight in networks.parameters())
        features = networks.chart.size if networks.chart else 0
        summary = networks.chart.summary.size if networks.chart and networks.chart.summary else 0
    # Each layer keeps its input and its output, and the fast recipe has paths beside its layers.
    point = 2 * settings.depth * settings.width + 4 * d
    point += (12 * settings.width + 4 * d) * (settings.network != "plain")
    # A series on each axis, which a nonlinear game has; and the pass through the slopes keeps as much again.
    point = 2 * (point + 7 * WAVES * d) if settings.network == "structured" else point
    # The control, and v at up to five points a row.
    row = (6 if settings.residual == "mirrored" else 3) * point + 5 * settings.test_functions
    if (
        settings.extended
    ):  # Also at each jump's target, and at the further mirrored steps of an exact residual.
        row += (options_of(game).jump_count + _FURTHER_POINTS) * point + _KEPT_FEATURES * features
    batch, shard = settings.batch_size / ranks * row, settings.num_particles / ranks * (d + 4)
    copies = (2 if on_gpu else 1) * shard  # Scoring sorts a copy of the buffer, and a resume maps one.
    if on_gpu:  # Its allocator hands the batch's memory on to the scoring.
        batch, copies = (batch, 0) if batch > copies else (0, copies)
    tests = (d + 2) * settings.test_functions
    numbers = {
        "data.num_particles": shard + copies,
        "data.batch_size": batch,
        # Weights, gradients, two moments and the optimizer's temporaries.
        "model.width": 8 * (weights - tests),
        "model.test_functions": 8 * tests,
        # The verdict's fresh crowd, and a temporary of it.
        "model.time_steps": 2 * times * d * 4 * sample_size(game.state_dim, 512, settings.max_steps),
        "data.partners": min(settings.partners * times, settings.num_particles) * d,
    }
    if settings.common:
        numbers |= _of_scenarios(game, settings, ranks, features, summary)
    elif settings.extended:
        numbers |= _of_weighted_buffer(game, settings, ranks, features)
    return {key: count * itemsize for key, count in numbers.items()}


def _of_weighted_buffer(game: Game, settings: Settings, ranks: int, features: int) -> dict[str, float]:
    """A sweep ends by sorting the table together with all that the front has passed through."""
    options, particle = options_of(game), _SORTING[0] * game.state_dim + _SORTING[1]
    rows = BLOCK if options.stationary else settings.time_steps + 1
    # The verdict's front is up to four times as large, and each particle branches at each kind of jump.
    step = 4 * (3 * settings.width + 3 * features + (1 + options.jump_count) * particle)
    return {
        "data.num_particles": settings.num_particles / ranks * particle,
        "data.group_size": settings.group_size * (3 * rows * particle + step),
    }


def _of_scenarios(
    game: Game, settings: Settings, ranks: int, features: int, summary: int
) -> dict[str, float]:
    """All scenarios move at once, and those of a batch take each step of its residual too."""
    d, size, jumps = max(game.state_dim, game.control_dim), settings.group_size, options_of(game).jump_count
    step = 4 * settings.width + 3 * features + 3 * summary + (1 + jumps) * (_SORTING[0] * d + _SORTING[1])
    drawn = max(2, settings.batch_size / ROWS_PER_SCENARIO / ranks)
    stencil = step + (1 + _FURTHER_POINTS) * (2 + jumps) * (summary + 2 * d)
    kept = _KEPT_COPIES * (settings.time_steps + 1)  # The report keeps its scenarios at all times.
    return {
        "data.num_particles": settings.num_particles / ranks * step,
        "data.group_size": size * (drawn * stencil + _FRESH_SCENARIOS * step + _FEWEST_DRAWN * kept * d),
        "model.time_steps": kept * min(_DRAWN_NUMBERS, _DRAWN_AGENTS * d),
    }


def on_host(
    game: Game, settings: Settings, itemsize: int, hardware: Hardware, solutions: int = 1
) -> dict[str, float]:
    """One node's bytes of main memory in a fit or a resume, from above. So many ranks open the solution."""
    local, on_gpu = len(hardware.devices), hardware.accelerator == "cuda"
    own = estimate(game, settings, itemsize, hardware.ranks, on_gpu)
    particles = settings.num_particles * (game.state_dim + 4) * itemsize
    shard = particles / hardware.ranks
    if on_gpu:  # The shard and the weights pass through on their way to and from the files.
        own = {key: own[key] for key in ("model.width", "model.test_functions")} | {
            "data.num_particles": shard
        }
    parts = {key: local * size for key, size in own.items()}
    # A solution maps the file, and holds a buffer and a table of it. That is more than a gather takes.
    large = too_large_for_a_solution(game, settings, itemsize)
    parts["data.num_particles"] += solutions * 3 * (shard if large else particles) + _LIBRARIES
    return parts | {"trainer.devices": (local - 1) * _PROCESS}


def require_memory(game: Game, settings: Settings, itemsize: int, hardware: Hardware, solutions: int) -> None:
    """Refuse a run that would be killed for its memory, perhaps hours in."""
    if (size := 1e3 * game.state_dim * itemsize) > available_bytes():
        raise InputError(
            f"A thousand states alone need {size / 1e9:,.1f} GB of memory, more than is free: lower the "
            "game's dimension (--model.game.dim for a built-in one)."
        )
    if hardware.accelerator == "cuda":
        card = min(torch.cuda.get_device_properties(index).total_memory for index in hardware.devices)
        _require(estimate(game, settings, itemsize, hardware.ranks, on_gpu=True), card, "on each GPU")
    _require(on_host(game, settings, itemsize, hardware, solutions), available_bytes(), "on this machine")


def _require(parts: dict[str, float], available: float, where: str) -> None:
    needed, largest = sum(parts.values()), max(parts, key=lambda key: parts[key])
    if needed > available:
        raise InputError(
            f"This run needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB is free "
            f"{where}: lower --{largest}, which accounts for {parts[largest] / 1e9:,.1f} GB."
        )


def available_bytes(root: Path = Path("/")) -> float:
    """What the machine has free, or less where a container or a job's control group sets a limit."""
    limits = [float("inf")]
    with suppress(ValueError, OSError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, KeyError):
        limits.append(1024 * read_table(root / "proc/meminfo")["MemAvailable"])
    groups = []
    with suppress(OSError):
        groups = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    for _, controllers, path in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, most, used = (
            ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss")
            if controllers
            else ("sys/fs/cgroup", "memory.max", "anon")
        )
        own = Path(path.lstrip("/"))
        for group in (root / mount / folder for folder in (own, *own.parents)):
            with suppress(OSError, ValueError):  # "max" means no limit.
                limits.append(int((group / most).read_text()))
                # Cached files give way when memory is needed, so they are not counted as used.
                limits.append(limits[-1] - read_table(group / "memory.stat").get(used, 0))
    return min(limits)
