"""The game that a config names."""

import importlib
import inspect
import os
import sys
from dataclasses import dataclass, field
from typing import Any

from lightning_mfg.games import BUILT_IN
from lightning_mfg.problem.errors import InputError, suggestion
from lightning_mfg.problem.game import Game
from lightning_mfg.runs.classes import look_in_current_folder
from lightning_mfg.training.checkpoints.saved import Saved


@dataclass
class GameSpec:
    """What a config and its flags say of the game. At a resume, either part may be left out."""

    name: str | None = None
    arguments: dict[str, Any] = field(default_factory=dict)


def find_game(name: str) -> type[Game]:
    """A built-in game, or `module.Class` from the current folder or the installed packages."""
    if name in BUILT_IN:
        return BUILT_IN[name]
    module_name, _, class_name = name.rpartition(".")
    of_another_script = module_name == "__main__" and not hasattr(sys.modules["__main__"], class_name)
    if of_another_script or "<locals>" in module_name:
        raise InputError(
            f"model.game is {name!r}, which was defined in a script, a notebook or a function: save the "
            f"class in my_game.py, and give --model.game my_game.{class_name}."
        )
    choices = f"use one of {', '.join(BUILT_IN)}, or my_game.MyGame for a class in my_game.py."
    if not module_name or name.endswith(".py") or not all(map(str.isidentifier, name.split("."))):
        raise InputError(f"model.game is {name!r}, which is not known: {suggestion(name, BUILT_IN, choices)}")
    look_in_current_folder()
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        if not f"{module_name}.".startswith(f"{error.name}."):
            raise  # The user's file was found, and one of its own imports failed.
        raise InputError(
            f"model.game is {name!r}, but there is no module {module_name}: run from the folder that holds "
            f"{module_name.replace('.', os.sep)}.py, or install it."
        ) from None
    games = {
        key: value
        for key, value in vars(module).items()
        if inspect.isclass(value) and issubclass(value, Game) and value is not Game
    }
    if class_name not in games:
        fix = (
            f"name one of its games ({', '.join(games)})." if games else "subclass lightning_mfg.Game there."
        )
        raise InputError(f"model.game is {name!r}, but {module_name} has no game {class_name}: {fix}")
    return games[class_name]


def game_of(saved: Saved, asked: Game | GameSpec) -> Game:
    """A checkpoint's game. What `asked` leaves out is as it was in the run."""
    if isinstance(asked, GameSpec):
        asked = saved.rebuilt_game(
            find_game(asked.name) if asked.name else saved.built_in_game(), asked.arguments
        )
    return saved.game(asked)
