"""From a request to all that decides a run: its game, its settings, and any checkpoint."""

import copy
import os
import secrets
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from lightning_mfg.evaluation.estimate import own_stream
from lightning_mfg.games.building import build_game
from lightning_mfg.games.description import outline, require_game
from lightning_mfg.method.networks.own_body import Bodies
from lightning_mfg.method.settings import Settings, continued, flag, merged, require_unchanged, resolve
from lightning_mfg.problem.errors import InputError, require_choice, require_count
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.precision import PRECISIONS, precision_named
from lightning_mfg.runs import slurm
from lightning_mfg.runs.classes import instance
from lightning_mfg.runs.config_text import config_text
from lightning_mfg.runs.folder import CONFIG, LAST, METRICS, folder_of, open_run
from lightning_mfg.runs.game_spec import GameSpec, find_game, game_of
from lightning_mfg.runs.options import SETTINGS, Request, section_of, whole_where_due
from lightning_mfg.training.checkpoints.saved import Saved, versions
from lightning_mfg.training.neighbour import Neighbour

_DEFAULTS: dict[str, Any] = {"seed_everything": 0, "model.recipe": "fast", "trainer.precision": "32-true"}
_SEED_OF_LAUNCH = "PL_GLOBAL_SEED"


@dataclass
class Plan:
    """What the user asked for, checked and complete.

    Attributes:
        given: The config's keys that the user set, now or in the run that this one goes on from.
        bodies: The user's own networks.
        job: Under SLURM, what finds this run again after a requeue.
        note: What the user is told first.
        neighbour: What a new run starts from.
    """

    game: Game
    settings: Settings
    given: dict[str, Any]
    bodies: Bodies
    saved: Saved | None = None
    command: str = "fit"
    job: str | None = None
    note: str | None = None
    neighbour: Neighbour | None = None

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
        return section_of(self.given, "trainer")

    @property
    def root(self) -> Path:
        return _root(self.given)

    def folder_to_continue(self) -> Path | None:
        """An unfinished run goes on in its own folder. A finished one is never written to again."""
        saved = self.saved
        if saved is None or (folder := folder_of(saved.path)) is None or saved.path.name != LAST.name:
            return None
        ended = saved.stored_settings(self.game).ends_at(saved.iterations) and (folder / METRICS).exists()
        moved = (
            "trainer.default_root_dir" in self.given and self.root.resolve() != folder.resolve().parent.parent
        )
        # One that a stock Trainer wrote into a folder of that name is not a run's.
        return None if ended or moved or not (folder / CONFIG).exists() else folder

    def on_gpu(self) -> "Plan":
        """With a GPU's sizes. A run that goes on from a checkpoint keeps those that it has."""
        if self.saved:
            return self
        return replace(self, settings=_new_settings(self.game, self.given, self.neighbour, gpu=True))

    def config(self, nulls: bool = True) -> str:
        made_by = " and ".join(f"{name} {version}" for name, version in versions().items())
        return f"{config_text(self.game, self.given, self.settings, nulls)}# Written by {made_by}.\n"


def make_plan(request: Request) -> Plan:
    given, game = _checked(request.given), request.game
    job, note = None, None
    if request.command == "fit":
        described = outline(game) if isinstance(game, Game) else game
        job = slurm.mark(
            f"{described} {sorted((k, x) for k, x in given.items() if isinstance(x, int | float | str))}"
        )
    path, objective = given.pop("ckpt_path", None), given.get("model.objective")
    if job and (earlier := slurm.earlier_run(_root(given), job)):
        path = earlier
    elif path == "last" and not os.path.exists(path) and not (path := _latest(given, game, objective)):
        note = f"ckpt_path is last, and {_root(given)} holds no run of this game"
        note += " from this start" * ("model.start" in given)
        if other := _latest(given, game, "game" if objective == "planner" else "planner"):
            note += f" with model.objective {objective or 'game'} ({folder_of(other)} has the other)"
        if request.command != "fit" or (isinstance(game, GameSpec) and game.name is None):
            raise InputError(f"{note}: give the path of a run, or set trainer.default_root_dir.")
        note += ", so this one starts from the beginning."
    if path is not None and given.get("trainer.fast_dev_run"):
        raise InputError("trainer.fast_dev_run tries out a new run: leave it out, or leave out ckpt_path.")
    plan = _new(game, given) if path is None else _resumed(open_run(path), game, given)
    if request.command == "fit" and plan.saved:
        _require_changes_used(plan, plan.saved)
    return replace(plan, command=request.command, job=job, note=note)


def bodies_in(given: dict[str, Any], seed: int) -> Bodies:
    """Copies, so that a run leaves the user's modules as they were."""
    keys = {name: key for name in ("value", "control") if given.get(key := f"model.{name}_body") is not None}
    specs = {name: {"class_path": x} if isinstance(x := given[key], str) else x for name, key in keys.items()}
    with own_stream(torch.device("cpu"), seed):
        return copy.deepcopy({name: instance(keys[name], spec, nn.Module) for name, spec in specs.items()})


def _checked(asked: dict[str, Any]) -> dict[str, Any]:
    given = {key: whole_where_due(key, value) for key, value in asked.items() if value is not None}
    for key in ("model.report", "model.grid_reference"):
        require_choice(key, given.get(key, True), (True, False))
    require_choice("model.objective", given.get("model.objective", "game"), ("game", "planner"))
    if "trainer.precision" in given:
        given["trainer.precision"] = precision_named(given["trainer.precision"])
    if "seed_everything" in given and not isinstance(given["seed_everything"], bool):
        if require_count("seed_everything", seed := given["seed_everything"], 0) >= 2**32:
            raise InputError(f"seed_everything is {seed}: set it to a whole number below 2**32.")
        given["seed_everything"] = int(seed)
    if not isinstance(root := given.get("trainer.default_root_dir", ""), str | os.PathLike):
        raise InputError(f"trainer.default_root_dir is {root!r}: set it to the path of a folder.")
    return given | (
        {"trainer.default_root_dir": os.fspath(root)} if "trainer.default_root_dir" in given else {}
    )


def _new(game: Game | GameSpec, given: dict[str, Any]) -> Plan:
    given = _DEFAULTS | given
    if isinstance(given["seed_everything"], bool):  # As in Lightning, neither fixes it. The draw is recorded.
        given["seed_everything"] = int(os.environ.get(_SEED_OF_LAUNCH, secrets.randbits(31)))
    if isinstance(game, GameSpec):
        if game.name is None:
            raise InputError(
                "model.game is not set: name a game, as in --model.game LQ2, or give a --config."
            )
        with own_stream(torch.device("cpu"), given["seed_everything"]):  # A game may draw its constants.
            game = build_game(find_game(game.name), game.arguments)
    neighbour = None
    if (start := given.pop("model.start", None)) is not None:
        neighbour = _neighbour(start, require_game(game))
        given["model.start"] = os.fspath(neighbour.path) if neighbour.path else neighbour
    settings = _new_settings(require_game(game), given, neighbour)
    return Plan(game, settings, given, bodies_in(given, given["seed_everything"]), neighbour=neighbour)


def _new_settings(
    game: Game, given: dict[str, Any], neighbour: Neighbour | None, gpu: bool = False
) -> Settings:
    recipe, precision = given["model.recipe"], given["trainer.precision"]
    if neighbour:
        return neighbour.resolve(recipe, game, precision, _settings_in(given), gpu)
    return resolve(recipe, game, precision=precision, gpu=gpu, **_settings_in(given))


def _resumed(saved: Saved, asked: Game | GameSpec, given: dict[str, Any]) -> Plan:
    game, record = game_of(saved, asked), saved.record
    saved.bodies = bodies_in(given, record["seed"])
    before = saved.settings(game)
    fixed = {"seed_everything": record["seed"], "model.recipe": record["recipe"]}
    if isinstance(given.get("seed_everything"), bool):
        del given["seed_everything"]
    for key, was in fixed.items():
        require_unchanged(key, given.get(key, was), was)
    if neighbour := _start_at_resume(given, saved, game):
        neighbour.require_start_of(saved)
        given["model.start"] = neighbour.path and os.fspath(neighbour.path)
    if not isinstance(given.get("model.start", ""), str):  # The checkpoint is past its start.
        del given["model.start"]
    both = {flag(name): x for name, x in merged(saved.given(), _settings_in(given)).items()}
    given = fixed | {"trainer.precision": record["precision"]} | both | given
    precisions = record["precision"], given["trainer.precision"]
    settings = continued(before, record["recipe"], game, precisions, _settings_in(given))
    if settings.max_steps < saved.iterations:
        raise InputError(
            f"trainer.max_steps is {settings.max_steps}, but the checkpoint has done {saved.iterations} "
            "iterations already: raise it."
        )
    # Each resume gets the whole of `max_time`, as each job gets its own time limit.
    with suppress(AttributeError):
        saved.contents.get("callbacks", {}).pop("Timer", None)
    return Plan(game, settings, given, saved.bodies, saved)


def _require_changes_used(plan: Plan, saved: Saved) -> None:
    """With nothing left to train, the old result would pass for one with the new settings."""
    if not (plan.settings.ends_at(saved.iterations) and saved.record["metrics"]):
        return
    before = saved.stored_settings(plan.game)
    for name, value in _settings_in(plan.given).items():
        if name not in ("max_steps", "tolerance") and value != (was := getattr(before, name)):
            raise InputError(
                f"{flag(name)} is {value}, but the checkpoint's run has finished with {was}: to train it "
                "further, raise `max_steps` or lower `tolerance`; or start a new run without the checkpoint."
            )


def _neighbour(start: object, game: Game) -> Neighbour:
    return Neighbour.of(open_run(start, "`start`") if isinstance(start, str | os.PathLike) else start, game)


def _start_at_resume(given: dict[str, Any], saved: Saved, game: Game) -> Neighbour | None:
    """A run that had one does not need it any more, so it may have been deleted."""
    start = given.get("model.start")
    gone = isinstance(start, str | os.PathLike) and not Path(start).expanduser().exists()
    return None if start is None or (gone and saved.start) else _neighbour(start, game)


def _latest(given: dict[str, Any], game: Game | GameSpec, objective: str | None) -> Path | None:
    """The newest checkpoint of this game, objective and start. What is left open may be any."""
    named = type(game) if isinstance(game, Game) else game.name and find_game(game.name)
    files = _root(given).glob(f"{named.__name__ if named else '*'}/version_*/{LAST.as_posix()}")
    for file in sorted(files, key=lambda file: file.stat().st_mtime_ns, reverse=True):
        saved = open_run(file)  # A damaged one is reported, not passed over.
        if saved.objective != (objective or ("game" if named else saved.objective)):
            continue
        try:
            if named and (neighbour := _start_at_resume(given, saved, game_of(saved, game))):
                neighbour.require_start_of(saved)
        except InputError:
            continue  # The same class with other arguments, or from another start.
        return file
    return None


def _root(given: dict[str, Any]) -> Path:
    return Path(given.get("trainer.default_root_dir", "logs")).expanduser()


def _settings_in(given: dict[str, Any]) -> dict[str, Any]:
    return {key.partition(".")[2]: value for key, value in given.items() if key in SETTINGS}
