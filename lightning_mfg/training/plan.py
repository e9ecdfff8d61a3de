"""From a request to all that decides a run, with what a checkpoint allows at a resume."""

import os
import secrets
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch

from lightning_mfg.evaluation.estimate import own_stream
from lightning_mfg.method.settings import Settings, flag, resolve
from lightning_mfg.problem.errors import InputError, require_choice, require_count
from lightning_mfg.problem.game import Game
from lightning_mfg.training.checkpoint import FORMAT, Saved, open_checkpoint
from lightning_mfg.training.folder import LAST, METRICS
from lightning_mfg.training.game_spec import GameSpec, build_game, describe, find_game, plain, require_game
from lightning_mfg.training.hardware import PRECISIONS, precision_named
from lightning_mfg.training.options import SETTINGS, Request, config_text, whole_where_due

# Settings that shape nothing in a checkpoint. Any other must stay as it was.
_FREE_AT_RESUME = (
    *("max_steps", "learning_rate", "test_learning_rate", "batch_size", "partners", "inner_steps"),
    *(
        "test_steps",
        "joint_step",
        "weak_weight",
        "pointwise_weight",
        "slope_weight",
        "residual_step",
        "exploration",
        "damping",
    ),
)
_DEFAULTS: dict[str, Any] = {"seed_everything": 0, "model.recipe": "fast", "trainer.precision": "32-true"}
_SEED_OF_LAUNCH = "PL_GLOBAL_SEED"


@dataclass
class Plan:
    """`given` holds the config's keys that the user set, now or in the run that this one goes on from."""

    game: Game
    settings: Settings
    given: dict[str, Any]
    saved: Saved | None

    @property
    def seed(self) -> int:
        return self.given["seed_everything"]

    @property
    def precision(self) -> str:
        return self.given["trainer.precision"]

    @property
    def dtype(self) -> torch.dtype:
        return PRECISIONS[self.precision]

    @property
    def trainer(self) -> dict[str, Any]:
        return Request(self.game, self.given).section("trainer")

    @property
    def root(self) -> Path:
        return Path(self.given.get("trainer.default_root_dir", "logs")).expanduser()

    def folder_to_continue(self) -> Path | None:
        """An unfinished run goes on in its own folder. A finished one is never written to again."""
        saved = self.saved
        if saved is None or saved.folder is None or saved.path.name != LAST.name:
            return None
        ended = saved.iterations >= saved.settings(self.game).max_steps and (saved.folder / METRICS).exists()
        own_root = saved.folder.resolve().parent.parent
        moved = "trainer.default_root_dir" in self.given and self.root.resolve() != own_root
        return None if ended or moved else saved.folder

    def config(self, nulls: bool = True) -> str:
        return config_text(describe(self.game), self.given, self.settings, nulls)

    def record(self) -> dict[str, Any]:
        """What a checkpoint says of its run."""
        return {
            "format": FORMAT,
            "game": describe(self.game),
            "recipe": self.given["model.recipe"],
            "seed": self.seed,
            "precision": self.precision,
            "settings": plain(asdict(self.settings)),
            "given": plain({key: value for key, value in self.given.items() if key in SETTINGS}),
        }


def make_plan(request: Request) -> Plan:
    given = {key: whole_where_due(key, value) for key, value in request.given.items() if value is not None}
    for key in ("model.report", "model.grid_reference"):
        require_choice(key, given.get(key, True), (True, False))
    if "trainer.precision" in given:
        given["trainer.precision"] = precision_named(given["trainer.precision"])
    if "seed_everything" in given:
        given["seed_everything"] = _seed(given["seed_everything"])
    if not isinstance(root := given.get("trainer.default_root_dir", ""), str | os.PathLike):
        raise InputError(f"trainer.default_root_dir is {root!r}: set it to the path of a folder.")
    if "trainer.default_root_dir" in given:
        given["trainer.default_root_dir"] = os.fspath(root)
    if "ckpt_path" in given:
        return _resumed(open_checkpoint(given.pop("ckpt_path")), request.game, given)
    given = _DEFAULTS | given
    game = request.game
    if isinstance(game, GameSpec):
        if game.name is None:
            raise InputError(
                "model.game is not set: name a game, as in --model.game LQ2, or give a --config."
            )
        with own_stream(torch.device("cpu"), given["seed_everything"]):  # A game may draw its constants.
            game = build_game(find_game(game.name), game.arguments)
    settings = resolve(
        given["model.recipe"], require_game(game), precision=given["trainer.precision"], **_settings_in(given)
    )
    return Plan(game, settings, given, None)


def _resumed(saved: Saved, asked: Game | GameSpec, given: dict[str, Any]) -> Plan:
    game, record = saved.game(asked), saved.record
    before = saved.settings(game)
    fixed = {"seed_everything": record["seed"], "model.recipe": record["recipe"]}
    kept = fixed | {flag(name): x for name, x in asdict(before).items() if name not in _FREE_AT_RESUME}
    for key, was in kept.items():
        if given.get(key, was) != was:
            raise InputError(
                f"{key} is {given[key]}, but the checkpoint's is {was}, and a run cannot change it: "
                "leave it out, or start a new run without the checkpoint."
            )
    earlier = {key: value for key, value in record["given"].items() if key in SETTINGS}
    given = fixed | {"trainer.precision": record["precision"]} | earlier | given
    # What the recipe fits to the precision follows a change of precision.
    old, new = (
        asdict(resolve(record["recipe"], game, precision=precision))
        for precision in (record["precision"], given["trainer.precision"])
    )
    refitted = {name: new[name] for name in _FREE_AT_RESUME if new.get(name) != old.get(name)}
    changed = {name: x for name, x in _settings_in(given).items() if name in _FREE_AT_RESUME}
    settings = replace(before, **(refitted | changed))
    if settings.max_steps < saved.iterations:
        raise InputError(
            f"trainer.max_steps is {settings.max_steps}, but the checkpoint has done {saved.iterations} "
            "iterations already: raise it."
        )
    return Plan(game, settings, given, saved)


def _settings_in(given: dict[str, Any]) -> dict[str, Any]:
    return {key.partition(".")[2]: value for key, value in given.items() if key in SETTINGS}


def _seed(given: Any) -> int:
    if isinstance(given, bool):  # As in Lightning, neither fixes the seed. The one drawn is recorded.
        return int(os.environ.get(_SEED_OF_LAUNCH, secrets.randbits(31)))
    if require_count("seed_everything", given, 0) >= 2**32:
        raise InputError(f"seed_everything is {given}: set it to a whole number below 2**32.")
    return int(given)
