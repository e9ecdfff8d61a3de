"""What a game holds, whether it is a plain class, a dataclass or an `nn.Module`."""

import dataclasses
import inspect
from typing import Any

from torch import nn

# Where an `nn.Module` keeps its parameters, buffers and submodules.
MODULE_STORES = ("_parameters", "_buffers", "_modules")


def slots_of(game: object) -> dict[str, Any]:
    """The attributes that `vars` leaves out."""
    state = object.__getstate__(game)
    return state[1] if isinstance(state, tuple) else {}


def set_attributes(game: object, attributes: dict[str, Any], slots: dict[str, Any]) -> None:
    """Past any `__setattr__`, which in a frozen dataclass refuses."""
    vars(game).update(attributes)
    for name, value in slots.items():
        object.__setattr__(game, name, value)


def restored(kind: Any, attributes: dict[str, Any], slots: dict[str, Any]) -> Any:
    game = object.__new__(kind)
    set_attributes(game, attributes, slots)
    return game


def fields_of(game: object) -> list[str]:
    """The names of a dataclass's fields. Any other game has none."""
    return [field.name for field in dataclasses.fields(game)] if dataclasses.is_dataclass(game) else []


def from_factory(default: object) -> bool:
    """Whether this is what a dataclass's `__init__` shows for the default of a `default_factory`."""
    return type(default).__module__ == "dataclasses"


def mend_super(kind: type) -> None:
    """`dataclass(slots=True)` makes its class anew, and before Python 3.14 leaves `super()` with the old."""
    if not {"__slots__", "__dataclass_fields__"} <= vars(kind).keys():
        return
    for method in filter(inspect.isfunction, vars(kind).values()):
        cell = dict(zip(method.__code__.co_freevars, method.__closure__ or (), strict=True)).get("__class__")
        if (
            cell
            and vars(cell.cell_contents).get("__dataclass_fields__") is vars(kind)["__dataclass_fields__"]
        ):
            cell.cell_contents = kind


def set_to_evaluate(game: nn.Module) -> None:
    """`game.eval()`, also for a dataclass that is frozen."""
    vars(game)["training"] = False
    for child in game.children():
        child.eval()
