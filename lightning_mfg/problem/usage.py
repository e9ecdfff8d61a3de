"""Which of a game's names its own code reads, as its bytecode shows. It tells a helper from a slip."""

import dis
import inspect
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial, partialmethod
from types import CodeType, FunctionType, MethodType
from typing import Any

from torch import nn

from lightning_mfg.problem.attributes import fields_of, slots_of
from lightning_mfg.problem.game import Game

_READS = {"LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "LOAD_CONST"}  # A constant may go to `getattr`.
# The methods that a dataclass is given name all its fields.
_OF_A_DATACLASS = ("__init__", "__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__")


def namespaces(game: Game) -> list[dict[str, Any]]:
    """What the game and each of its own classes define, in the order in which Python looks a name up."""
    classes = [kind for kind in type(game).__mro__ if kind not in (*Game.__mro__, nn.Module)]
    return [vars(game) | slots_of(game), *(dict(vars(kind)) for kind in classes)]


def is_read(game: Game, name: str) -> bool:
    """Whether the game's code reads that attribute anywhere but in the attribute itself."""
    skipped = {name, "__annotate_func__", *(_OF_A_DATACLASS if fields_of(game) else ())}
    waiting = [x for space in namespaces(game) for key, x in space.items() if key not in skipped]
    seen = {id(kind) for kind in type(game).__mro__}
    while waiting:
        if id(value := waiting.pop()) in seen:
            continue
        seen.add(id(value))
        waiting += _parts(value)
        for step in _instructions(value.__code__) if isinstance(value, FunctionType) else ():
            if step.opname in _READS and name in _operands(step):
                return True
            # A function or a class in the same file may be handed the game.
            found = value.__globals__.get(step.argval) if step.opname == "LOAD_GLOBAL" else None
            if callable(found) and getattr(found, "__module__", None) == value.__globals__.get("__name__"):
                waiting.append(found)
    return False


def ignores_argument(function: Any, name: str) -> bool:
    """Whether the function never looks at the argument of that name, or at the `**` that holds it."""
    if not isinstance(function := inspect.unwrap(function), FunctionType):
        return False
    code, parameters = function.__code__, inspect.getfullargspec(function)
    name = name if name in parameters.args + parameters.kwonlyargs else parameters.varkw or name
    all_at_once = {"locals", "vars", "currentframe"} & set(code.co_names)
    return not all_at_once and not any(
        ("LOAD_FAST" in step.opname or step.opname == "LOAD_DEREF") and name in _operands(step)
        for step in _instructions(code)
    )


def _parts(value: Any) -> list[Any]:
    """Where the code of a method, a property, a decorator or a class is."""
    if isinstance(value, MethodType | staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, partial | partialmethod | cached_property):
        return [value.func]
    if isinstance(value, property):
        return [value.fget]
    if inspect.isclass(value):
        return list(vars(value).values())
    parts = [value.__wrapped__] if callable(value) and hasattr(value, "__wrapped__") else []
    for cell in value.__closure__ or () if isinstance(value, FunctionType) else ():
        with suppress(ValueError):  # The cell is empty.
            parts.append(cell.cell_contents)
    return parts


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _operands(step: dis.Instruction) -> tuple[Any, ...]:
    return step.argval if isinstance(step.argval, tuple) else (step.argval,)
