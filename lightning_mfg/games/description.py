"""A game in plain data, and the difference between two."""

import inspect
import re
from typing import Any

import numpy as np

from lightning_mfg.games import BUILT_IN
from lightning_mfg.games.building import defaults_of
from lightning_mfg.games.sketches import Sketch, alike, roughly, sketch_of
from lightning_mfg.problem.dropped import require_whole
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game, arguments_of, options_of

_SHAPE = ("state_dim", "control_dim", "noise_dim", "horizon")
# A description has only those that the game asks for.
_OPTIONS = ("discount", "domain", "jump_count", "common_noise_dim")
_MOST_ITEMS = 1000  # A longer list is data, not a setting.
_NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]?\d+)?)")


def require_game(game: object) -> Game:
    if inspect.isclass(game) and issubclass(game, Game):
        raise InputError(f"game is the class {game.__name__}: call it, as in {game.__name__}().")
    if not isinstance(game, Game):
        raise InputError(f"game is {game!r}: give an instance of lightning_mfg.Game, such as mfg.LQ2().")
    require_whole(game)
    return game


def describe(game: Game) -> dict[str, Any]:
    """The game in plain data. An argument that is not plain has a fingerprint, and an array a sketch too."""
    kind, arguments, fingerprints, sketches = type(game), {}, {}, {}
    built_in = BUILT_IN.get(kind.__name__) is kind
    # With all of a built-in game's constants on record, a later change of a default cannot reach a run.
    for key, value in ((defaults_of(kind) if built_in else {}) | arguments_of(game)).items():
        try:
            arguments[key] = plain(value)
        except TypeError:
            fingerprints[key] = "a function" if callable(value) else f"a {type(value).__name__}"
            if sketch := sketch_of(value):
                fingerprints[key], sketches[key] = f"an array of shape {tuple(sketch['shape'])}", sketch
    return {
        "name": kind.__name__,
        "class_path": kind.__name__ if built_in else f"{kind.__module__}.{kind.__qualname__}",
        "arguments": arguments,
        "fingerprints": fingerprints,
        "sketches": sketches,
        **{name: plain(getattr(game, name)) for name in _SHAPE},
        **options_of(game).described(),
    }


def plain(value: Any, depth: int = 8) -> Any:
    """A copy made of what YAML and a safe checkpoint can hold, or a TypeError."""
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or type(value) in (bool, int, float, str):
        return value
    if depth and type(value) in (list, tuple) and len(value) <= _MOST_ITEMS:
        return [plain(item, depth - 1) for item in value]
    if depth and type(value) is dict and len(value) <= _MOST_ITEMS and all(type(k) is str for k in value):
        return {key: plain(item, depth - 1) for key, item in value.items()}
    raise TypeError(f"{type(value).__name__} is not plain data")


def outline(game: Game) -> dict[str, Any]:
    """The description with so few digits of its arrays that nearly every machine gets the same."""
    described = describe(game)
    for key, sketch in described.pop("sketches").items():
        described["fingerprints"][key] += f" and size {roughly(sketch)}"
    return described


def difference(saved: dict[str, Any], game: Game, whose: str = "the checkpoint's") -> str | None:
    """The first thing in which a game is not the one described. Rounding in the last bits is none."""
    now = describe(game)
    if now["name"] != saved["name"]:
        return f"model.game is {now['name']}, but {whose} is {saved['name']}"
    defaults = defaults_of(type(game))
    ours, theirs = (defaults | side["arguments"] | side["fingerprints"] for side in (now, saved))
    for key in (key for key in ours if key in theirs):
        value, was = ours[key], theirs[key]
        one, other = now["sketches"].get(key), saved.get("sketches", {}).get(key)
        if one and key in saved["fingerprints"] and "sketches" not in saved:
            # Formats 1 to 4 have a checksum, which rounding changes, or no more than a type's name.
            was = was.partition(" with checksum")[0] if was.startswith("an array") else value
        if _same(value, was, one, other):
            continue
        if one and other and value == was:
            return f"model.game.{key} is an array with other numbers than {whose}"
        return f"model.game.{key} is {value}, but {whose} is {was}"
    for key in (*_OPTIONS, *_SHAPE):
        value, was = now.get(key, "none"), saved.get(key, "none")
        if value != was and not _same(_taken_apart(value), _taken_apart(was)):
            return f"the game's {key} is {value}, but {whose} is {was}"
    return None


def _same(value: Any, was: Any, one: Sketch | None = None, other: Sketch | None = None) -> bool:
    """`one` and `other` are the sketches of what is not plain data."""
    if (one := one or sketch_of(value)) and (other := other or sketch_of(was)):
        return alike(one, other)
    if isinstance(value, dict) and isinstance(was, dict):
        return value.keys() == was.keys() and all(_same(x, was[key]) for key, x in value.items())
    if isinstance(value, list | tuple) and isinstance(was, list | tuple):
        return len(value) == len(was) and all(map(_same, value, was))
    return value is was or repr(value) == repr(was)


def _taken_apart(fact: object) -> list[str | float]:
    """Into numbers and the text between them, since a domain is described by its text."""
    return [float(x) if index % 2 else x for index, x in enumerate(_NUMBER.split(str(fact)))]
