"""How much memory a run needs, how much there is, and what to lower if that is too little."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import psutil
import torch

from lightning_mfg.method.settings import Settings, flag, resolve
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game, arguments_of
from lightning_mfg.runs.footprint import Job, numbers_of
from lightning_mfg.runs.hardware import Hardware
from lightning_mfg.training.checkpoints.saved import too_large_for_a_solution
from lightning_mfg.training.peak_memory import read_table

_PROCESS = 550e6  # Python, torch and Lightning, in each further rank.
_LIBRARIES = 250e6  # What the first rank has yet to load when it checks, and the report's figures.
_SETTINGS = (
    *("group_size", "num_particles", "batch_size", "time_steps", "partners"),
    *("width", "depth", "test_functions", "crowd_features"),
)
_DIMENSIONS = ("state_dim", "control_dim", "noise_dim", "common_noise_dim", "jump_count")
_SMALL, _WORTH_NAMING = 4, 0.1  # A game's size that is no cause; and the least share that a cause explains.


def estimate(
    game: Game, settings: Settings, itemsize: int = 4, ranks: int = 1, on_gpu: bool = False
) -> dict[str, float]:
    """One rank's bytes at the peak of a whole run, in parts. What the game's own code makes is left out."""
    return _of_rank(Job.of(game, settings), itemsize, ranks, on_gpu)


def on_host(
    game: Game, settings: Settings, itemsize: int, hardware: Hardware, solutions: int = 1
) -> dict[str, float]:
    """One node's bytes of main memory in a fit or a resume, from above. So many ranks open the solution."""
    return _of_node(Job.of(game, settings), itemsize, hardware, solutions)


def require_memory(game: Game, settings: Settings, itemsize: int, hardware: Hardware, solutions: int) -> None:
    """Refuse a run that would be killed for its memory, perhaps hours in."""

    def require(parts: Callable[[Job], dict[str, float]], available: float, where: str) -> None:
        if (needed := sum(parts(Job.of(game, settings)).values())) > available:
            raise InputError(
                f"This run needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB is "
                f"free {where}: {_remedy(game, settings, parts, available)}."
            )

    if hardware.accelerator == "cuda":
        card = min(torch.cuda.get_device_properties(index).total_memory for index in hardware.devices)
        require(lambda job: _of_rank(job, itemsize, hardware.ranks, on_gpu=True), card, "on each GPU")
    require(lambda job: _of_node(job, itemsize, hardware, solutions), available_bytes(), "on this machine")


def _of_rank(job: Job, itemsize: int, ranks: int, on_gpu: bool) -> dict[str, float]:
    return {part: count * itemsize for part, count in numbers_of(job, ranks, on_gpu).items()}


def _of_node(job: Job, itemsize: int, hardware: Hardware, solutions: int) -> dict[str, float]:
    local, on_gpu = len(hardware.devices), hardware.accelerator == "cuda"
    own = _of_rank(job, itemsize, hardware.ranks, on_gpu)
    particles = job.num_particles * (job.state_dim + 4) * itemsize
    shard = particles / hardware.ranks
    if on_gpu:  # The shard and the weights pass through on their way to and from the files.
        own = {"weights": own["weights"], "buffer": shard}
    # A solution maps the file, and holds a buffer and a table of it. That is more than a gather takes.
    large = too_large_for_a_solution(job.num_particles, job.state_dim, itemsize)
    return {part: local * size for part, size in own.items()} | {
        "solutions": solutions * 3 * (shard if large else particles),
        "libraries": _LIBRARIES,
        "processes": (local - 1) * _PROCESS,
    }


def _remedy(
    game: Game, settings: Settings, parts: Callable[[Job], dict[str, float]], available: float
) -> str:
    """The cause is the size that saves most at a usual value. The game's count only if no settings will do.

    So a setting that the recipe has fitted to a large game is never blamed for that game's size.
    """
    job, recipe = Job.of(game, settings), resolve("fast", game, objective=settings.objective)
    usual = {name: min(getattr(job, name), getattr(recipe, name)) for name in _SETTINGS}
    changes = {f"--{flag(name)}": {name: size} for name, size in usual.items()}
    if sum(parts(replace(job, **usual)).values()) > available:
        changes |= _smaller_games(game, job)
    needed = sum((now := parts(job)).values())
    savings = {name: needed - sum(parts(replace(job, **sizes)).values()) for name, sizes in changes.items()}
    savings["--trainer.devices"] = now.get("processes", 0)
    cause = max(savings, key=lambda name: savings[name])
    if savings[cause] < _WORTH_NAMING * needed:
        return "free some, or run it where there is more"
    return f"lower {cause}, which accounts for {savings[cause] / 1e9:,.1f} GB"


def _smaller_games(game: Game, job: Job) -> dict[str, dict[str, int]]:
    """For each of the game's sizes, in words, what changes if it is small."""

    def flags(size: int) -> str:
        keys = [key for key, value in arguments_of(game).items() if type(value) is int and value == size]
        return f" (set by --model.game.{keys[0]})" if len(keys) == 1 and keys[0] not in _DIMENSIONS else ""

    sizes = {name: size for name in _DIMENSIONS if (size := getattr(job, name)) > _SMALL}
    # A dimension that equals the state's has followed it.
    tied = [name for name in _DIMENSIONS[:-1] if getattr(job, name) == job.state_dim]
    changes = {
        f"the game's {name} of {size:,}{flags(size)}": dict.fromkeys(tied if name in tied else [name], _SMALL)
        for name, size in sizes.items()
        if name not in tied[1:]
    }
    if job.sectors > _SMALL:  # The recipe gives each of their combinations particles of its own.
        fewer = {name: max(2, getattr(job, name) * _SMALL // job.sectors) for name in _SETTINGS[:2]}
        fewer |= {"sectors": _SMALL, "marks": _SMALL}
        changes[
            f"the number of Discrete values in the game's domain, {job.sectors:,}{flags(job.sectors)}"
        ] = fewer
    return changes


def available_bytes(root: Path = Path("/")) -> float:
    """What the machine has free, or less where a container or a job's control group sets a limit."""
    limits: list[float] = [psutil.virtual_memory().total]
    with suppress(OSError, KeyError):
        limits.append(1024 * read_table(root / "proc/meminfo")["MemAvailable"])
    groups = []
    with suppress(OSError):
        groups = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text("utf-8").splitlines()]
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
                limits.append(int((group / most).read_text("utf-8")))
                # Cached files give way when memory is needed, so they are not counted as used.
                limits.append(limits[-1] - read_table(group / "memory.stat").get(used, 0))
    return min(limits)
