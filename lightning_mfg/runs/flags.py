"""A command line and its config files, as one list of keys and values."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from lightning_mfg.problem.errors import InputError
from lightning_mfg.runs.config_file import parse_config, read_config
from lightning_mfg.runs.game_spec import GameSpec
from lightning_mfg.runs.options import SETTINGS, require_key, whole_where_due

_SECTIONS = ("model", "data", "trainer")
WITH_CLASSES: tuple[str, ...] = (
    "trainer.callbacks",
    "trainer.logger",
    "trainer.plugins",
    "trainer.profiler",
)
WITH_CLASSES += ("trainer.strategy", "model.value_body", "model.control_body")


@dataclass
class Flags:
    """What a command line sets. A flag overrides the configs, and a later config an earlier one.

    The game stays out of the parser's hands, which would import what a `class_path` names before any check.
    """

    game: GameSpec = field(default_factory=GameSpec)
    values: list[tuple[str, Any]] = field(default_factory=list)
    print_config: str | None = None

    @classmethod
    def read(cls, words: list[str]) -> "Flags":
        flags = cls()
        # Another game's name clears the arguments, so it comes before those that flags set.
        for key, text in sorted(
            _pairs(words), key=lambda pair: (pair[0] != "config", pair[0] != "model.game")
        ):
            if key == "print_config":
                flags.print_config = text
            elif key == "config":
                flags._set_config(text)
            elif key in _SECTIONS or key in SETTINGS or key.startswith("model.game"):
                flags._set(key, flag_value(key, text))
            else:
                flags._set(key, None if text == "null" else text)
        return flags

    @property
    def keys(self) -> set[str]:
        return {_owner(key) for key, _ in self.values}

    def for_parser(self) -> list[str]:
        return [
            f"--{key}={x if isinstance(x, str) else json.dumps(x, default=str)}" for key, x in self.values
        ]

    def _set_config(self, path: str) -> None:
        config = read_config(path)
        try:
            for key, value in config.items():
                self._set(str(key), value)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def _set(self, key: str, value: Any) -> None:
        if key in _SECTIONS:
            for name, item in _mapping(key, value).items():
                self._set(f"{key}.{name}", item)
        elif key == "model.game" or key.startswith("model.game."):
            self._set_game(key.removeprefix("model.game").removeprefix("."), value)
        else:
            require_key(_owner(key))
            if value is None or _owner(key) not in WITH_CLASSES:
                self.values = [pair for pair in self.values if pair[0] != key]
            if value is not None:
                self.values.append((key, whole_where_due(key, value)))

    def _set_game(self, key: str, value: Any) -> None:
        if key in ("init_args", "dict_kwargs"):
            self.game.arguments |= _mapping(f"model.game.{key}", value)
        elif key == "" and isinstance(value, dict):
            for name in sorted(value, key=lambda name: name != "class_path"):
                self._set_game(str(name), value[name])
        elif key not in ("", "class_path"):
            self.game.arguments[key.removeprefix("init_args.")] = value
        elif isinstance(value, str):
            # Another game has other arguments. The same class may have moved to another file.
            if (self.game.name or value).rpartition(".")[2] != value.rpartition(".")[2]:
                self.game.arguments = {}
            self.game.name = value
        elif value is not None:
            raise InputError(
                f"model.game is {value!r}: set it to a game's name, such as LQ2 or my_game.MyGame."
            )


def _pairs(words: list[str]) -> Iterator[tuple[str, str]]:
    left = list(words)
    while left:
        word = left.pop(0)
        key, equals, text = ("--config" if word == "-c" else word).removeprefix("--").partition("=")
        if not word.startswith("--") and word != "-c":
            flag = "--config" if word.endswith((".yaml", ".yml", ".json")) else "--ckpt_path"
            hint = f"did you mean {flag} {word}?" if "." in word or "/" in word else "write --name value."
            raise InputError(f"{word!r} has no flag before it: {hint}")
        if not equals and key != "print_config":
            if not left or left[0].startswith("--"):
                if key != "config" and not key.startswith("model.game."):
                    require_key(_owner(key))
                raise InputError(f"--{key} has no value: write one after it (true or false for a switch).")
            text = left.pop(0)
        yield key, text


def flag_value(key: str, text: str) -> Any:
    """A flag's value, read as it would be in a config."""
    try:
        return parse_config(f"value: {text}", f"--{key}")["value"]
    except InputError:
        if text.lstrip().startswith(("{", "[")):
            raise
        return text  # The setting's own check says what it should have been.


def _mapping(key: str, value: Any) -> dict[str, Any]:
    if value is not None and not isinstance(value, dict):
        raise InputError(f"{key} is {value!r}: it is a section, so put `name: value` lines under it.")
    return {str(name): item for name, item in (value or {}).items()}


def _owner(key: str) -> str:
    """`trainer.callbacks+` and `trainer.callbacks.patience` both belong to `trainer.callbacks`."""
    return next((name for name in WITH_CLASSES if key.startswith((f"{name}.", f"{name}+"))), key)
