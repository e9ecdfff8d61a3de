"""The torch modes in which a game's own code runs.

On a GPU or in double precision that is `Placing`. It brings along the tensors that are not attributes of the
game: globals, closures, members of members, and those that a method makes from Python numbers. Each goes to a
GPU once, since a copy from the CPU makes the host wait, and cannot be replayed.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_map_only
from torch.utils.weak import WeakTensorKeyDictionary

F = TypeVar("F", bound=Callable[..., Any])
_GIVES_ROWS = {"clone", "repeat", "tile", "expand", "broadcast_to"}
_FROM_NUMBERS = {"tensor", "as_tensor", "asarray", "new_tensor"}
_MOVES = {"to", "cuda", "type_as"}
_OF_PRECISION = re.compile("double|half|dtype", re.IGNORECASE)  # In the message of an error.
_KEPT, _MOST_BYTES = 256, 2**16  # Tensors that are known by their numbers.


class Placing(TorchFunctionMode):
    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__()
        self.device, self.dtype = device, dtype
        self._moved = WeakTensorKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.device, self.dtype)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if self.device.type != "cpu":
            if name in _FROM_NUMBERS and (made := self._made(func, name, args, kwargs)) is not None:
                return made
            if name in _MOVES and self._moves_here(name, args, kwargs):  # Its result may be written to.
                return func(self._once(args[0], args[0].dtype).clone(), *args[1:], **kwargs)
            if name in ("__getitem__", "__setitem__") and args[0].device.type == self.device.type:
                args = (args[0], self._index(args[1]), *args[2:])
        # An operation on misplaced tensors alone is left alone, since its result may be read on the host.
        # One that gives rows to write into, or a view that a later move would fill out, is not.
        mixed = len({(x.device.type, self._is_misplaced(x)) for x in _tensors(args, kwargs)}) > 1
        if mixed or name in _GIVES_ROWS or name.startswith("new_") or name.endswith("_like"):
            args = [x if _writes(name) and i == 0 else self._fetch(x) for i, x in enumerate(args)]
            kwargs = {key: self._fetch(x) for key, x in kwargs.items()}
        return func(*args, **kwargs)

    def _is_misplaced(self, x: Tensor) -> bool:
        return x.device.type != self.device.type or (x.is_floating_point() and x.dtype != self.dtype)

    def _fetch(self, x: Any) -> Any:
        if type(x) in (list, tuple):
            return type(x)(self._fetch(item) for item in x)
        if isinstance(x, Tensor) and self._is_misplaced(x):
            return self._once(x, self.dtype if x.is_floating_point() else x.dtype)
        return x

    def _once(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """x on the device. Nobody may write to the result."""
        if x.device.type != "cpu" or self.device.type == "cpu" or x.grad_fn or x.layout != torch.strided:
            return x.to(self.device, dtype)
        if x.nbytes <= _MOST_BYTES:
            return constant_on(x, self.device, dtype)
        base = x if x._base is None else x._base  # A view, such as A.T, is a new object in each call.
        moved, view = self._moved.setdefault(base, {}), (dtype, x.data_ptr(), x.shape, x.stride())
        version = 0 if x.is_inference() else x._version
        if view not in moved or moved[view][0] != version:
            with torch.inference_mode(False):
                moved[view] = version, x.detach().to(self.device, dtype)
        return moved[view][1]

    def _made(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
        """The result of a call such as `torch.tensor([1.0, 0.0])`, unless it is of another kind."""
        data = args[-1] if len(args) == 1 + (name == "new_tensor") else None
        device = kwargs.get("device") or (args[0].device if name == "new_tensor" else self.device)
        if data is None or torch.device(device).type != self.device.type or kwargs.get("requires_grad"):
            return None
        if _holds(data, lambda x: isinstance(x, Tensor) and (x.device.type != "cpu" or x.requires_grad)):
            return None
        made = func(*args, **kwargs | {"device": "cpu"})
        return self._once(data if made is data else made, made.dtype).clone()

    def _moves_here(self, name: str, args: Any, kwargs: dict[str, Any]) -> bool:
        places = [x.device if isinstance(x, Tensor) else x for x in (*args[1:], *kwargs.values())]
        kinds = [torch.device(x).type for x in places if isinstance(x, str | torch.device)]
        return args[0].device.type == "cpu" and self.device.type in ([name] if name == "cuda" else kinds)

    def _index(self, index: Any) -> Any:
        """Torch would make a tensor of a list, as in z[:, [0, 2]], and copy it in each call."""
        if type(index) is tuple:
            return tuple(map(self._index, index))
        if type(index) is list and index and all(type(x) is int for x in index):
            return constant_on(torch.tensor(index, device="cpu"), self.device, torch.long)
        return index


class Casting(Placing):
    """On the CPU in single precision, where only a tensor of another precision can be out of place.

    A mode slows every operation, so only a method that has failed for such a tensor runs in it. There, only
    the operations that refuse it get it converted: a result is the same before and after the first failure.
    """

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(device, dtype)
        self._methods: set[Any] = set()
        self._strict: set[Any] = set()  # The operations, each with the types that it refused.

    def apply(self, method: Callable[..., Any], given: Sequence[Any]) -> Any:
        key = id(getattr(method, "__func__", method))  # A game need not be hashable.
        if key not in self._methods:
            draws = torch.get_rng_state()
            try:
                return method(*given)
            except RuntimeError as error:
                if not _OF_PRECISION.search(str(error)):
                    raise
            torch.set_rng_state(draws)
            self._methods.add(key)
        with self:
            return method(*given)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        dtypes = [x.dtype for x in _tensors(args, kwargs) if x.is_floating_point()]
        if len(set(dtypes)) < 2:
            return func(*args, **kwargs)
        if (func, *dtypes) not in self._strict:
            try:
                return func(*args, **kwargs)
            except RuntimeError:
                self._strict.add((func, *dtypes))
        written = args[0] if _writes(getattr(func, "__name__", "")) else kwargs.get("out")
        dtype = written.dtype if isinstance(written, Tensor) and written.is_floating_point() else self.dtype

        def converted(x: Tensor) -> Tensor:
            return x.to(dtype) if x.is_floating_point() else x

        args, kwargs = tree_map_only(Tensor, converted, (args, kwargs))
        return func(*args, **kwargs)


def in_any_precision(function: Callable[..., Any], *given: Any) -> Any:
    """Call the user's code that is not placed, such as a reference, whatever precisions it mixes."""
    return Casting(torch.device("cpu"), torch.float64).apply(function, given)


def _tensors(args: Any, kwargs: dict[str, Any]) -> list[Tensor]:
    operands = [*args, *kwargs.values()]
    flat = [item for x in operands for item in (x if type(x) in (list, tuple) else (x,))]
    return [x for x in flat if isinstance(x, Tensor)]


def _writes(name: str) -> bool:
    """Whether the operation changes its first argument."""
    return name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))


def constant_on(x: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A CPU's tensor on the device, copied once for all with the same numbers. Nobody may write to it."""
    with _disable_current_modes():
        numbers = x.new_empty(x.numel()).copy_(x.detach().flatten()).view(torch.uint8).numpy().tobytes()
    return _copied(numbers, x.dtype, x.shape, device, dtype)


@lru_cache(_KEPT)
@torch.inference_mode(False)
def _copied(
    numbers: bytes, of: torch.dtype, shape: torch.Size, device: torch.device, to: torch.dtype
) -> Tensor:
    if not numbers:
        return torch.empty(shape, device=device, dtype=to)
    return torch.frombuffer(bytearray(numbers), dtype=of).view(shape).to(device, to)


def _holds(data: Any, found: Callable[[Any], bool]) -> bool:
    return any(_holds(x, found) for x in data) if isinstance(data, list | tuple) else found(data)


def unplaced(method: F) -> F:
    """For the solver's code that a game calls, which has its own reasons for each device and precision."""

    @wraps(method)
    def outside(*args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling() or not torch._C._is_torch_function_mode_enabled():
            return method(*args, **kwargs)
        with without_placing() as mode:
            # What the game hands over is its own: tensors to be placed, and functions to be run in the mode.
            args = tuple(_of_the_game(x, mode) for x in args)
            return method(*args, **{key: _of_the_game(x, mode) for key, x in kwargs.items()})

    return cast(F, outside)


@contextmanager
def without_placing() -> Iterator[Placing | None]:
    stack = torch.overrides._get_current_function_mode_stack()
    if stack and isinstance(stack[-1], Placing):
        with torch.overrides._pop_mode_temporarily() as mode:
            yield mode
    else:
        yield None


def _of_the_game(x: Any, mode: Placing | None) -> Any:
    if mode is None or not callable(x):
        return x if mode is None else mode._fetch(x)

    def placed(*args: Any) -> Any:
        with mode:
            return mode._fetch(x(*args))

    return placed
