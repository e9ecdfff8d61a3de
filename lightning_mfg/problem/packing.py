"""An object that holds a game, as bytes that any pickler can carry to another process.

Pickle alone falls short in two ways. It refuses a lambda or a local class, which games often hold. And
between processes torch sends a tensor as a handle to shared memory, which dies with the process that sent it.
"""

import io
import pickle
import sys
from functools import reduce
from types import FunctionType
from typing import Any, NamedTuple

import cloudpickle


class Packed(NamedTuple):
    """`named` holds the classes and functions of the running script.

    They are left to the caller's pickler, which knows whether the other process has that script too.
    """

    contents: bytes
    named: list[Any]


def packed(value: Any) -> Packed:
    stream, named = io.BytesIO(), []

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if not _is_named_in_script(item):
                return None
            named.append(item)
            return len(named) - 1

    Pickler(stream).dump(value)
    return Packed(stream.getvalue(), named)


def unpacked(pack: Packed) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> Any:
            return pack.named[index]

    return Unpickler(io.BytesIO(pack.contents)).load()


def _is_named_in_script(item: Any) -> bool:
    if not isinstance(item, type | FunctionType) or item.__module__ not in ("__main__", "__mp_main__"):
        return False
    script: Any = sys.modules.get(item.__module__)
    return (
        reduce(lambda owner, name: getattr(owner, name, None), item.__qualname__.split("."), script) is item
    )
