"""A game in plain data, and the difference between two."""

import hashlib
import inspect
from typing import Any

import numpy as np
import torch

from lightning_mfg.games import BUILT_IN
from lightning_mfg.games.building import defaults_of
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import ATTRIBUTES, Game, arguments_of, not_initialised, options_of

_SHAPE = ("state_dim", "control_dim", "noise_dim", "horizon")
# A description has only those that the game asks for.
_OPTIONS = ("discount", "domain", "jump_count", "common_noise_dim")
_MOST_ITEMS = 1000  # A longer list is data, not a setting.


def require_game(game: object) -> Game:
    if inspect.isclass(game) and issubclass(game, Game):
        raise InputError(f"game is the class {game.__name__}: call it, as in {game.__name__}().")
    if not isinstance(game, Game):
        raise InputError(f"game is {game!r}: give an instance of lightning_mfg.Game, such as mfg.LQ2().")
    if not all(hasattr(game, name) for name in ATTRIBUTES):
        raise not_initialised(game)
    return game


def describe(game: Game) -> dict[str, Any]:
    """The game in plain data. An argument that is not plain is known only by a fingerprint."""
    kind, arguments, fingerprints = type(game), {}, {}
    built_in = BUILT_IN.get(kind.__name__) is kind
    # With all of a built-in game's constants on record, a later change of a default cannot reach a run.
    for key, value in ((defaults_of(kind) if built_in else {}) | arguments_of(game)).items():
        try:
            arguments[key] = plain(value)
        except TypeError:
            fingerprints[key] = _fingerprint(value)
    return {
        "name": kind.__name__,
        "class_path": kind.__name__ if built_in else f"{kind.__module__}.{kind.__qualname__}",
        "arguments": arguments,
        "fingerprints": fingerprints,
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


def _fingerprint(value: Any) -> str:
    if isinstance(value, torch.Tensor) and value.layout == torch.strided:
        value = value.detach().cpu().float().numpy()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        digest = hashlib.sha256(value.astype("<f4").tobytes()).hexdigest()[:8]
        return f"an array of shape {value.shape} with checksum {digest}"
    return "a function" if callable(value) else f"a {type(value).__name__}"


def difference(saved: dict[str, Any], game: Game, whose: str = "the checkpoint's") -> str | None:
    """The first thing in which a game is not the one described."""
    now = describe(game)
    if now["name"] != saved["name"]:
        return f"model.game is {now['name']}, but {whose} is {saved['name']}"
    defaults = defaults_of(type(game))
    ours, theirs = (defaults | side["arguments"] | side["fingerprints"] for side in (now, saved))
    pairs = [(f"model.game.{key}", ours[key], theirs[key]) for key in ours if key in theirs]
    pairs += [(f"the game's {key}", now.get(key, "none"), saved.get(key, "none")) for key in _OPTIONS]
    for name, value, was in [*pairs, *((f"the game's {key}", now[key], saved[key]) for key in _SHAPE)]:
        value, was = (list(x) if isinstance(x, tuple) else x for x in (value, was))
        if value is not was and value != was and repr(value) != repr(was):
            return f"{name} is {value}, but {whose} is {was}"
    return None
