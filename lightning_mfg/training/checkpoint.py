"""Checkpoint files: written whole or not at all, and read without running anything."""

import os
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import CheckpointIO

from lightning_mfg.evaluation.estimate import own_stream
from lightning_mfg.games import BUILT_IN
from lightning_mfg.method.equilibrium import Equilibrium
from lightning_mfg.method.iteration import make_buffer
from lightning_mfg.method.networks import Networks
from lightning_mfg.method.settings import Settings, resolve
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.snapshot import first_change
from lightning_mfg.solution import Solution
from lightning_mfg.training.folder import LAST, replacing
from lightning_mfg.training.game_spec import GameSpec, build_game, difference, find_game, require_game
from lightning_mfg.training.hardware import PRECISIONS
from lightning_mfg.training.standing import Standing, withdrawn

FORMAT = 2
KEY = "lightning_mfg"  # Our entry in Lightning's dict.
SNAPSHOT = "snapshot"  # In our entry: what the game returned. Format 1 has none.
DATA_KEY = "CrowdDataModule"  # Where Lightning puts the data module's state.
_RECORD = {"game": dict, "settings": dict, "given": dict, "metrics": dict, "seed": int}
_RECORD |= {"recipe": str, "precision": str, "seconds": float}
_GAME = {"name": str, "class_path": str, "arguments": dict, "fingerprints": dict}


@dataclass
class Saved:
    """An open checkpoint. Its tensors are mapped from the file, and read when they are used."""

    path: Path
    contents: dict[str, Any]

    @property
    def record(self) -> dict[str, Any]:
        return self.contents[KEY]

    @property
    def iterations(self) -> int:
        return self.contents["global_step"]

    @property
    def folder(self) -> Path | None:
        """The folder of the run that it belongs to, unless it was moved."""
        path = self.path if len(self.path.parts) > 2 else self.path.absolute()
        return path.parent.parent if path.parent.name == LAST.parent.name else None

    def game(self, given: Game | GameSpec | None = None) -> Game:
        """The checkpoint's game. Only the caller can name one that is not built in."""
        described = self.record["game"]
        if given is None or isinstance(given, GameSpec):
            spec = given or GameSpec()
            if spec.name is None and (described["class_path"] not in BUILT_IN or described["fingerprints"]):
                raise InputError(
                    f"{self.path} is of the game {described['class_path']!r}, which it cannot build by "
                    "itself: name the game with --model.game, or in Python with mfg.load(path, game=...)."
                )
            kind = find_game(spec.name or described["class_path"])
            same = kind.__name__ == described["name"]
            with own_stream(torch.device("cpu"), self.record["seed"]):
                given = build_game(kind, (described["arguments"] if same else {}) | spec.arguments)
        require_game(given)
        with self.reading():
            found = difference(described, given)
        if found:
            raise InputError(f"{found}: give the game as it was, or start a new run without the checkpoint.")
        return given

    def settings(self, game: Game) -> Settings:
        """The settings as they were resolved, whatever the recipe says today."""
        stored = self.record["settings"]
        known = {field.name: stored[field.name] for field in fields(Settings) if field.name in stored}
        with self.reading():
            settings = resolve(self.record["recipe"], game, precision=self.record["precision"], **known)
            # Check the sizes that the file claims against what it holds, before anything is allocated.
            with torch.device("meta"):
                expected = {key: x.shape for key, x in Networks(game, settings).state_dict().items()}
            if expected != {key: x.shape for key, x in self._weights().items()}:
                raise ValueError("its networks are not those of its settings")
            held = sum(shard["z"].numel() for shard in self.contents[DATA_KEY]["shards"])
            if 4 * held < settings.num_particles * game.state_dim:  # Shares are rounded down.
                raise ValueError("particles are missing")
        return settings

    def standing(self, game: Game) -> Standing:
        """Calls the game's methods, and holds what they return against the snapshot."""
        snapshot, steps = self.record.get(SNAPSHOT), self.settings(game).max_steps
        with self.reading():
            change = None if snapshot is None else first_change(game, snapshot)
        judged = "converged" in self.record["metrics"]
        return Standing(self.path, change, snapshot is not None, self.iterations, steps, judged)

    def solution(self, game: Game, standing: Standing | None = None) -> Solution:
        """On the CPU, with the particles of all ranks. It carries the caveats of a `standing`."""
        settings, dtype = self.settings(game), PRECISIONS[self.record["precision"]]
        placed = PlacedGame(game, "cpu", dtype)
        with self.reading(), own_stream(placed.device, 0), torch.inference_mode(False):
            networks = Networks(game, settings).to(dtype)
            networks.load_state_dict(self._weights())
            buffer = make_buffer(placed, settings)
            buffer.load(self.contents[DATA_KEY]["shards"])
            solved = Equilibrium(networks, buffer)
        progress = {"iterations": self.iterations, "seconds": self.record["seconds"]}
        metrics = progress | self.record["metrics"]
        solution = Solution(
            solved, withdrawn(metrics) if standing and standing.change else metrics, self.folder
        )
        solution._caveats = standing.caveats() if standing else {}
        return solution

    def own_solution(self, game: Game) -> Solution:
        """For the run that has just scored this checkpoint with this game, which needs no comparing."""
        return self.solution(
            game, Standing(self.path, None, True, self.iterations, self.settings(game).max_steps, True)
        )

    def _weights(self) -> dict[str, torch.Tensor]:
        return {key.removeprefix("networks."): x for key, x in self.contents["state_dict"].items()}

    @contextmanager
    def reading(self) -> Iterator[None]:
        """What fails in here fails because the file is not what it claims to be."""
        try:
            yield
        except torch.cuda.OutOfMemoryError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
            raise _damaged(self.path, str(error).partition("\n")[0].rstrip(".:")) from None


def open_checkpoint(path: str | os.PathLike[str], name: str = "ckpt_path") -> Saved:
    """A checkpoint file, or the last one of a run's folder. `name` is the setting that gave the path."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{name} is {path!r}: give the path of a run's folder or of its {LAST}.")
    file = Path(path).expanduser()
    if os.path.isdir(file):
        file /= LAST.name if os.path.isfile(file / LAST.name) else LAST
    if not os.path.isfile(file):
        raise InputError(f"{name}: there is no file {file}. Give a run's folder, or its {LAST}.")
    contents = _read(file)
    record = contents.get(KEY) if isinstance(contents, dict) else None
    if not isinstance(record, dict) or type(record.get("format")) is not int:
        raise _foreign(file)
    if record["format"] > FORMAT:
        raise InputError(
            f"{file} has checkpoint format {record['format']}, and this version reads up to format {FORMAT}: "
            "upgrade lightning-mfg."
        )
    whole = {"global_step": int, "state_dict": dict, "optimizer_states": list, "loops": dict, DATA_KEY: dict}
    for part, kinds in ((contents, whole), (record, _RECORD), (record.get("game"), _GAME)):
        for key, kind in kinds.items():
            if not isinstance(part, dict) or not isinstance(part.get(key), kind):
                raise _damaged(file, f"it lacks {key}")
    if record["precision"] not in PRECISIONS:
        raise _damaged(file, "its precision is unknown")
    return Saved(file, contents)


def _read(file: Path) -> Any:
    try:
        with file.open("rb") as stream:
            if not b"PK\x03\x04".startswith(stream.read(4)):
                raise _foreign(file)
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}. Check its permissions.") from None
    try:
        with zipfile.ZipFile(file) as archive:
            # torch compresses nothing, and does not look at the checksums that it writes.
            compressed = any(entry.compress_type != zipfile.ZIP_STORED for entry in archive.infolist())
            broken = None if compressed else archive.testzip()
    except Exception:
        raise _damaged(file, "it is cut off") from None
    if compressed:
        raise _foreign(file)
    if broken:
        raise _damaged(file, "a checksum is wrong")
    try:
        with warnings.catch_warnings(action="ignore"):
            # Windows cannot replace a file that is mapped.
            return torch.load(file, map_location="cpu", weights_only=True, mmap=os.name != "nt")
    except Exception:
        raise _foreign(file) from None


def _foreign(file: Path) -> InputError:
    return InputError(f"{file} is not a checkpoint of lightning-mfg: give a run's {LAST}.")


def _damaged(file: Path, how: str) -> InputError:
    return InputError(f"{file} is damaged ({how}): copy it again from its source, or use another checkpoint.")


def write_checkpoint(contents: dict[str, Any], path: Path) -> None:
    with replacing(path) as stream:
        torch.save(contents, stream)


class SafeCheckpointIO(CheckpointIO):
    """Lightning's door to the functions above. It hands over the checkpoint that was checked already."""

    def __init__(self, saved: Saved | None) -> None:
        self.saved = saved

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_checkpoint(checkpoint, Path(path))

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        saved = self.saved if self.saved and self.saved.path == Path(path) else open_checkpoint(path)
        # Each resume gets the whole of `max_time`, as each job gets its own time limit.
        callbacks = {name: x for name, x in saved.contents.get("callbacks", {}).items() if name != "Timer"}
        return saved.contents | {"callbacks": callbacks}

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
