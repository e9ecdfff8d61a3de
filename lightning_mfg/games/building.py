"""A game from arguments that were typed, or read from a file."""

import inspect
import re
from typing import Any

from lightning_mfg.problem.attributes import from_factory
from lightning_mfg.problem.errors import InputError, suggestion
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.options import MOST_COMPONENTS


def parameters_of(kind: type[Game]) -> dict[str, inspect.Parameter]:
    """The named arguments of a game, with those that its `**kwargs` hand on to a base class."""
    found: dict[str, inspect.Parameter] = {}
    for base in kind.__mro__:
        if "__init__" in vars(base) and base is not object:
            own = list(inspect.signature(vars(base)["__init__"]).parameters.values())[1:]
            for parameter in own:
                if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
                    found.setdefault(parameter.name, parameter)
            if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in own):
                break
    return found


def defaults_of(kind: type[Game]) -> dict[str, Any]:
    parameters = parameters_of(kind).items()
    return {
        key: p.default for key, p in parameters if p.default is not p.empty and not from_factory(p.default)
    }


def takes(kind: type[Game], key: str) -> bool:
    """Keywords that reach past the last subclass may be ones that the game reads from **kwargs itself."""
    own = inspect.signature(kind.__init__).parameters.values()
    parameters, open_ended = parameters_of(kind), any(x.kind is x.VAR_KEYWORD for x in own)
    return key in parameters or (open_ended and "state_dim" in parameters)


def build_game(kind: type[Game], arguments: dict[str, Any]) -> Game:
    """The game, from arguments that were typed or read from a file."""
    name, parameters = kind.__name__, parameters_of(kind)
    if inspect.isabstract(kind):
        raise InputError(f"{name} lacks {', '.join(sorted(kind.__abstractmethods__))}: define each of them.")
    for key in arguments:
        if not takes(kind, key):
            listed = f"its arguments are {', '.join(parameters)}." if parameters else "it takes none."
            raise InputError(
                f"model.game.{key} is not an argument of {name}: {suggestion(key, parameters, listed)}"
            )
    for key, parameter in inspect.signature(kind.__init__).parameters.items():
        if key in parameters and parameter.default is parameter.empty and key not in arguments:
            raise InputError(f"{name} needs its argument {key}: give --model.game.{key}.")
    typed = {key: _typed(key, value, parameters.get(key)) for key, value in arguments.items()}
    try:
        return kind(**typed)
    except (InputError, MemoryError, RuntimeError) as error:
        if isinstance(error, InputError) and str(error).split(" ")[0] in parameters:
            raise InputError(f"model.game.{error}") from None
        sizes = {key: value for key, value in typed.items() if type(value) is int}
        too_large = re.search(f"allocate memory|at most {MOST_COMPONENTS:,}", str(error))
        if not sizes or not (too_large or isinstance(error, MemoryError)):
            raise
        largest = max(sizes, key=lambda key: sizes[key])
        raise InputError(f"{name} itself does not fit in memory: lower --model.game.{largest}.") from None


def _typed(key: str, value: Any, parameter: inspect.Parameter | None) -> Any:
    if parameter is None:
        return value
    hint = type(parameter.default) if parameter.annotation is parameter.empty else parameter.annotation
    kinds = set((hint.__name__ if isinstance(hint, type) else str(hint)).split(" | "))
    if value is None and ("None" in kinds or parameter.default is None):
        return None
    kinds.discard("None")
    if kinds == {"bool"} and not isinstance(value, bool):
        raise InputError(f"model.game.{key} is {value!r}: set it to true or false.")
    if kinds in ({"int"}, {"float"}) and type(value) not in (int, float):
        try:
            value = float(str(value))  # A number in quotes.
        except ValueError:
            raise InputError(f"model.game.{key} is {value!r}: set it to a number.") from None
    if kinds == {"int"} and isinstance(value, float) and value.is_integer():
        return int(value)
    return tuple(value) if isinstance(parameter.default, tuple) and isinstance(value, list) else value
