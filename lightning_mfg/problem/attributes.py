"""What a game holds, whether it is a plain class, a dataclass or an `nn.Module`."""

import dataclasses
import inspect
import reprlib
from collections.abc import Callable, Collection
from typing import Any

from torch import Tensor, nn

# Where an `nn.Module` keeps its parameters, buffers and submodules.
MODULE_STORES = ("_parameters", "_buffers", "_modules")


def slots_of(game: object) -> dict[str, Any]:
    """The attributes that `vars` leaves out."""
    state = object.__getstate__(game)
    return state[1] if isinstance(state, tuple) else {}


def held(game: object, name: str, default: Any = None) -> Any:
    """As `getattr`, also where a property or the game's own `__getattr__` fails in some other way."""
    try:
        return getattr(game, name)
    except Exception:
        return default


def is_constant(kind: type, name: str) -> bool:
    """Whether the class holds a value of that name, and not a method, a property or a slot."""
    return hasattr(kind, name) and not hasattr(inspect.getattr_static(kind, name), "__get__")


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


def free_names(kind: type[nn.Module], names: Collection[str]) -> None:
    """Torch refuses a parameter, a buffer or a submodule with a name that can be read, unless it has one."""

    def with_room(register: Callable[..., None], store: str) -> Callable[..., None]:
        def registered(module: nn.Module, name: str, *args: Any, **kwargs: Any) -> None:
            if name in names:
                vars(module)[store].setdefault(name, None)
            register(module, name, *args, **kwargs)

        return registered

    methods = "register_parameter", "register_buffer", "add_module"
    for method, store in zip(methods, MODULE_STORES, strict=True):
        if getattr(kind, method) is getattr(nn.Module, method):
            setattr(kind, method, with_room(getattr(kind, method), store))


def brief(value: Any) -> str:
    """An attribute, in a part of one line."""
    if isinstance(value, tuple) and all(isinstance(x, Tensor) for x in value):
        value = tuple(x.tolist() for x in value)
    short = reprlib.Repr()
    short.maxother = 60
    return " ".join(short.repr(value).split())


def set_to_evaluate(game: nn.Module) -> None:
    """`game.eval()`, also for a dataclass that is frozen."""
    vars(game)["training"] = False
    for child in game.children():
        child.eval()
