"""A command line and its config files, as a game and the flags that are left for the parser."""

import json
import re
from collections.abc import Iterator
from typing import Any

from lightning_mfg.problem.errors import InputError
from lightning_mfg.runs.config_file import parse_yaml, read_config
from lightning_mfg.runs.game_spec import GameSpec
from lightning_mfg.runs.options import KEYS, require_key, whole_where_due

WITH_CLASSES = (
    *("trainer.callbacks", "trainer.logger", "trainer.plugins", "trainer.profiler", "trainer.strategy"),
    *("model.value_body", "model.control_body"),
)
_SECTIONS = ("model", "data", "trainer", "model.game.init_args", "model.game.dict_kwargs")
_TEXTS = ("ckpt_path", "model.start", "trainer.default_root_dir", "trainer.devices")


def read_flags(words: list[str]) -> tuple[GameSpec, dict[str, list[str]]]:
    """The game, and for each other key its flags. A flag overrides the configs, and a config those before it.

    The game stays out of the parser's hands, which would import what a `class_path` names before any check.
    """
    game, flags = GameSpec(), dict[str, list[str]]()
    for key, value in _settings(words):
        if key in ("model.game", "model.game.class_path"):
            if not isinstance(value, str | None):
                raise InputError(f"model.game is {value!r}: name a game, such as LQ2 or my_game.MyGame.")
            # Another game has other arguments. The same class may have moved to another file.
            if value and game.name and game.name.rpartition(".")[2] != value.rpartition(".")[2]:
                game.arguments = {}
            game.name = value or game.name
        elif key.startswith("model.game."):
            game.arguments[re.sub(r"^model\.game\.(init_args\.|dict_kwargs\.)?", "", key)] = value
        elif value is None and key in KEYS:
            flags.pop(key, None)
        else:
            value = whole_where_due(key, value)
            text = json.dumps(value, default=str) if isinstance(value, dict | list | bool | None) else value
            earlier = flags.get(owner := _owner(key), [])
            flags[owner] = [*earlier * (owner in WITH_CLASSES), f"--{key}={text}"]
    return game, flags


def flag_value(key: str, text: str) -> Any:
    """A number, a word, a quoted text or brackets, as in a config. Any other text stays as it is."""
    if key in _TEXTS or _owner(key) != key:  # The parser knows the types of a class's arguments.
        return None if text == "null" else text
    as_yaml = re.fullmatch(r"""\s*([\[{"'].*|[-+−]?[\w.][\w.,+−-]*|~)\s*""", text, re.DOTALL)
    return parse_yaml(text, f"--{key}") if as_yaml else text


def _settings(words: list[str]) -> Iterator[tuple[str, Any]]:
    # Another game's name clears the arguments, so it comes before those that flags set.
    for key, text in sorted(_pairs(words), key=lambda pair: (pair[0] != "config", pair[0] != "model.game")):
        if key != "config":
            yield from _flattened(key, flag_value(key, text))
            continue
        config = read_config(text)
        try:
            yield from (pair for item in config.items() for pair in _flattened(*item))
        except InputError as error:
            raise InputError(f"{text}: {error}") from None


def _flattened(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if key in _SECTIONS or (key == "model.game" and isinstance(value, dict)):
        if not isinstance(value, dict | None):
            raise InputError(f"{key} is {value!r:.80}: it is a section, so put `name: value` lines under it.")
        for name in sorted(value or {}, key=lambda name: name != "class_path"):
            yield from _flattened(f"{key}.{name}", value[name])  # type: ignore[index]
    else:
        require_key("model.game" if key.startswith("model.game.") else _owner(key))
        yield key, value


def _pairs(words: list[str]) -> Iterator[tuple[str, str]]:
    for word in (left := iter(words)):
        if not word.startswith("--") and word != "-c":
            flag = "--config" if word.endswith((".yaml", ".yml", ".json")) else "--ckpt_path"
            hint = f"did you mean {flag} {word}?" if re.search(r"/|\.\D", word) else "write --name value."
            raise InputError(f"{word!r} has no flag before it: {hint}")
        key, equals, text = ("--config" if word == "-c" else word).removeprefix("--").partition("=")
        if not equals and (text := next(left, "--")).startswith("--"):
            if key != "config":
                list(_flattened(key, None))  # A flag that does not exist is refused as such.
            raise InputError(f"--{key} has no value: write one after it (true or false for a switch).")
        yield key, text


def _owner(key: str) -> str:
    """`trainer.callbacks+` and `trainer.callbacks.patience` both belong to `trainer.callbacks`."""
    return next((name for name in WITH_CLASSES if key.startswith((f"{name}.", f"{name}+"))), key)
