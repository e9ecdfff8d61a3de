"""An open checkpoint: its game, its settings and its solution, each checked before it is used."""

import copy
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from lightning_mfg import __version__
from lightning_mfg.evaluation.estimate import own_stream
from lightning_mfg.games import BUILT_IN
from lightning_mfg.games.building import build_game, takes
from lightning_mfg.games.description import difference, require_game
from lightning_mfg.method.course import Course
from lightning_mfg.method.crowd.buffer import Shard
from lightning_mfg.method.equilibrium import equilibrium_of
from lightning_mfg.method.iteration import make_buffer
from lightning_mfg.method.networks.own_body import Bodies
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.ranks import ALONE, Ranks
from lightning_mfg.method.settings import TYPES, Settings, flag, resolve
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.extended import extensions
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.precision import PRECISIONS, without_tf32
from lightning_mfg.problem.snapshot import first_change
from lightning_mfg.solution import Solution
from lightning_mfg.training.checkpoints.bodies import require_bodies
from lightning_mfg.training.checkpoints.files import damaged, foreign, read_tensors, reading
from lightning_mfg.training.checkpoints.shards import FOLDER, ShardFiles
from lightning_mfg.training.checkpoints.standing import Standing, withdrawn

FORMAT = 5
KEY = "lightning_mfg"  # Our entry in Lightning's dict.
SNAPSHOT = "snapshot"  # In our entry: what the game returned. Format 1 has none.
UNKNOWN = "unknown"  # The start of a run that was warm before format 5.
DATA_KEY = "CrowdDataModule"  # Where Lightning puts the data module's state.
LARGEST_SOLUTION = 2**30  # Bytes of particles above which a solution holds those of one rank alone.
_CONTENTS = {"global_step": int, "state_dict": dict, DATA_KEY: dict}
_RECORD = {"game": dict, "settings": dict, "given": dict, "metrics": dict, "seed": int}
_RECORD |= {"recipe": str, "precision": str, "seconds": float}
_GAME = {"name": str, "class_path": str, "arguments": dict, "fingerprints": dict}
_RENAMED = {"networks.level.rates": "networks.time_offset.rates"}  # Format 3 uses the old name anew.


class Saved:
    """Making one checks the file's form. Set `bodies` to the user's own modules, where the run had any."""

    def __init__(self, path: Path, contents: Any) -> None:
        record = contents.get(KEY) if isinstance(contents, dict) else None
        if not isinstance(record, dict) or type(record.get("format")) is not int:
            raise foreign(path)
        if record["format"] > FORMAT:
            raise InputError(
                f"{path} has checkpoint format {record['format']}, and this version reads up to format "
                f"{FORMAT}: upgrade lightning-mfg."
            )
        for part, kinds in ((contents, _CONTENTS), (record, _RECORD), (record.get("game"), _GAME)):
            for key, kind in kinds.items():
                if not isinstance(part, dict) or not isinstance(part.get(key), kind):
                    raise damaged(path, f"it lacks {key}")
        if record["precision"] not in PRECISIONS:
            raise damaged(path, "its precision is unknown")
        if record["format"] < 3:
            contents["state_dict"] = {_RENAMED.get(key, key): x for key, x in contents["state_dict"].items()}
        self.path, self.contents, self.record = path, contents, record
        self.iterations: int = contents["global_step"]
        self.bodies: Bodies = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process opens the file itself."""
        return open_checkpoint, (self.path,), {"bodies": self.bodies}

    @property
    def objective(self) -> str:
        """Formats 1 to 3 know only the game."""
        return self.record["settings"].get("objective", "game")

    @property
    def start(self) -> str | None:
        """The identity of the neighbour that the run began from, or None."""
        with reading(self.path):
            warm = self.record["settings"].get("course", {}).get("inherited")
        return self.record.get("start", UNKNOWN if warm else None)

    @property
    def common(self) -> bool:
        """As that of `Settings`, which cannot be had without the run's game."""
        return self.record["settings"].get("buffer") == "scenarios"

    @property
    def extended(self) -> bool:
        return self.common or self.record["settings"].get("buffer") == "weighted"

    @property
    def drew_on_a_gpu(self) -> bool:
        return any("cuda" in stream for stream in self.contents[DATA_KEY].get("streams", ()))

    @cached_property
    def shards(self) -> Sequence[Shard]:
        data = self.contents[DATA_KEY]
        with reading(self.path):
            return (
                ShardFiles(self.path, data[FOLDER], len(data["streams"]))
                if FOLDER in data
                else data["shards"]
            )

    def given(self, section: str = "") -> dict[str, Any]:
        """The settings that the run's user chose: all, or those of the "model" or the "data"."""
        keys, stored = {name: flag(name) for name in TYPES}, self.record["given"]
        return {name: stored[key] for name, key in keys.items() if key in stored and key.startswith(section)}

    def game(self, given: Game | None = None) -> Game:
        """The checkpoint's game. Only the caller can give one that is not built in."""
        described = self.record["game"]
        if given is None:
            given = self.rebuilt_game(self.built_in_game(), {})
        require_game(given)
        with reading(self.path):
            found = difference(described, given)
        if not found and not self.extended and (uses := extensions(given)):
            found = f"The game has changed since {self.path} was written, and now has {' and '.join(uses)}"
        if found:
            raise InputError(f"{found}: give the game as it was, or start a new run without the checkpoint.")
        return given

    def built_in_game(self) -> type[Game]:
        described = self.record["game"]
        if described["class_path"] not in BUILT_IN or described["fingerprints"]:
            raise InputError(
                f"{self.path} is of the game {described['class_path']!r}, which it cannot build by itself: "
                "name the game with `game=...`."
            )
        return BUILT_IN[described["class_path"]]

    def rebuilt_game(self, kind: type[Game], arguments: dict[str, Any]) -> Game:
        """A game of this class, with the run's seed, and its arguments where no others are given.

        Those that the class has lost since, as by a new name, are left out. The snapshot tells if they count.
        """
        described = self.record["game"]
        earlier = described["arguments"] if kind.__name__ == described["name"] else {}
        lost = [(key, x) for key, x in earlier.items() if not takes(kind, key)]
        kept = dict(item for item in (earlier | arguments).items() if item not in lost)
        with own_stream(torch.device("cpu"), self.record["seed"]):
            return build_game(kind, kept)

    def stored_settings(self, game: Game) -> Settings:
        """The settings as they were resolved, whatever the recipe says today."""
        stored = self.record["settings"]
        known = {name: stored[name] for name in TYPES if name in stored}
        with reading(self.path):
            settings = resolve(self.record["recipe"], game, precision=self.record["precision"], **known)
            # Format 1 has no course: a fixed length, and no leaps.
            course = Course(**stored.get("course", {}))
            if not 0 <= course.begin < stored["max_steps"]:
                raise ValueError("its round has no length")
            return replace(settings, max_steps=stored["max_steps"], course=course)

    def settings(self, game: Game) -> Settings:
        """The stored ones, held against the file's tensors."""
        require_bodies(self.path, self.record, self.bodies, self.contents["state_dict"], game)
        settings = self.stored_settings(game)
        with reading(self.path):
            # Check the sizes that the file claims against what it holds, before anything is allocated.
            with torch.device("meta"):
                expected = {
                    key: x.shape for key, x in Networks(game, settings, self.bodies).state_dict().items()
                }
            if expected != {key: x.shape for key, x in self.weights().items()}:
                raise ValueError("its networks are not those of its settings")
            # A shard in a file of its own is opened only by the rank that needs it.
            held = self.contents[DATA_KEY]["shards"]
            if FOLDER not in self.contents[DATA_KEY] and (
                4 * sum(shard["z"].numel() for shard in held) < settings.num_particles * game.state_dim
            ):
                raise ValueError("particles are missing")  # The factor is for shares that are rounded down.
        return settings

    @without_tf32()
    def standing(self, game: Game) -> Standing:
        """Calls the game's methods, and holds what they return against the snapshot."""
        snapshot, steps = self.record.get(SNAPSHOT), self.settings(game).max_steps
        with reading(self.path):
            change = None if snapshot is None else first_change(game, snapshot)
        judged, due = "converged" in self.record["metrics"], self.record.get("verdict_due", True)
        return Standing(self.path, change, snapshot is not None, self.iterations, steps, judged, due)

    def require_resumable(self, game: Game) -> None:
        if not all(key in self.contents for key in ("optimizer_states", "loops")):
            raise InputError(
                f"{self.path} holds no optimizers, as with save_weights_only: it can be loaded and "
                "validated, but for a resume use a whole checkpoint."
            )
        self.standing(game).require_same_game("start a new run without the checkpoint")

    def solution(self, game: Game, standing: Standing | None = None) -> Solution:
        """On the CPU. It carries the caveats of a `standing`."""
        settings, dtype = self.settings(game), PRECISIONS[self.record["precision"]]
        metrics = {"iterations": self.iterations, "seconds": self.record["seconds"]} | self.record["metrics"]
        with reading(self.path), own_stream(torch.device("cpu"), 0), torch.inference_mode(False):
            networks = Networks(game, settings, copy.deepcopy(self.bodies)).to(dtype)
            networks.load_state_dict(self.weights())
            return make_solution(game, settings, networks, self.shards, metrics, standing)

    def own_solution(self, game: Game) -> Solution:
        """For the run that has just scored this checkpoint with this game, which needs no comparing."""
        steps = self.stored_settings(game).max_steps
        return self.solution(game, Standing(self.path, None, True, self.iterations, steps, True))

    def weights(self) -> dict[str, torch.Tensor]:
        return {key.removeprefix("networks."): x for key, x in self.contents["state_dict"].items()}


def versions() -> dict[str, str]:
    return {"lightning-mfg": __version__, "torch": str(torch.__version__)}


def too_large_for_a_solution(num_particles: int, state_dim: int, itemsize: int) -> bool:
    return num_particles * state_dim * itemsize > LARGEST_SOLUTION


def objective_in_metrics(settings: Settings) -> dict[str, str]:
    """A game's metrics stay all numbers."""
    return {"objective": settings.objective} if settings.planner else {}


def make_solution(
    game: Game,
    settings: Settings,
    networks: Networks,
    shards: Sequence[Shard],
    metrics: dict[str, Any],
    standing: Standing | None,
) -> Solution:
    """On the CPU, from copies of the networks and the particles."""
    placed = PlacedGame(game, "cpu", networks.scales.value.dtype)
    large = too_large_for_a_solution(settings.num_particles, game.state_dim, placed.dtype.itemsize)
    one_shard = large or (isinstance(shards, list) and shards[0] is shards[-1])
    with own_stream(placed.device, 0), torch.inference_mode(False):
        # The batch plays no part here, and must not enlarge the buffer.
        buffer = make_buffer(
            placed, replace(settings, batch_size=2), Ranks(0, len(shards)) if one_shard else ALONE
        )
        buffer.load(shards)
        solved = equilibrium_of(copy.deepcopy(networks).cpu(), buffer)
        solved.settings = settings
    metrics = metrics | objective_in_metrics(settings)
    solution = Solution(solved, withdrawn(metrics) if standing and standing.change else metrics)
    solution._caveats = standing.caveats() if standing else {}
    return solution


def open_checkpoint(path: str | os.PathLike[str], name: str = "ckpt_path") -> Saved:
    """`name` is the argument that gave the path."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{name} is {path!r}: give the path of a checkpoint.")
    if not os.path.isfile(file := Path(path).expanduser()):
        raise InputError(f"{name}: there is no file {file}. Give the path of a checkpoint.")
    return Saved(file, read_tensors(file))
