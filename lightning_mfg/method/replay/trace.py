"""A dry run that lists a piece of work's operations, and the tensors that outlive it.

A graph repeats the operations that it captured, with the same Python numbers and at the same addresses. So it
is right exactly if every repetition of the work has the same trace.
"""

import os
import traceback
from collections.abc import Callable, Iterator
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_mfg.method.interlude import interludes_given_to
from lightning_mfg.method.streams import generators_kept
from lightning_mfg.problem import placing

aten = torch.ops.aten
_READS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_INDEXES = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_COPIES = (aten._to_copy, aten.copy_)


class Trace(TorchDispatchMode):
    """Runs the work, without its interludes, and then puts back all tensors and random numbers.

    Attributes:
        operations: Each with its numbers, and with the place and the shape of each tensor.
        inputs: The tensors that were there before, by their storage. They must outlive a graph.
        state: The storages of those that the work changes, each as one flat tensor.
        obstacle: The first thing that a graph cannot repeat.
    """

    def __init__(self, work: Callable[[], object], device: torch.device) -> None:
        super().__init__()
        self.device = device
        self.operations: list[tuple[Any, ...]] = []
        self.inputs: dict[int, Tensor] = {}
        self.state: list[Tensor] = []
        self.obstacle: str | None = None
        self._made: dict[int, int] = {}  # By storage, the number of the operation that made it.
        self._before: dict[int, Tensor] = {}
        try:
            with generators_kept(device), interludes_given_to(lambda _: None), self:
                work()
        except Exception as error:  # A fault of the work itself is raised again when it runs in earnest.
            self.obstacle = self.obstacle or f"its dry run raised {first_line(error)}"
        finally:
            for now, before in zip(self.state, self._before.values(), strict=True):
                now.copy_(before)
            self._before = {}

    def difference(self, earlier: "Trace") -> str | None:
        """What a graph of the earlier work would get wrong in this one."""
        for one, other in zip_longest(self.operations, earlier.operations, fillvalue=("the end",)):
            if one[0] != other[0]:
                return f"it takes other steps from one iteration to the next ({other[0]}, then {one[0]})"
            if one != other:
                return f"{one[0]} is given another Python number, or another tensor, than it was before"
        return None

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func.is_view and func is not aten.lift_fresh.default:
            for x in tensors_in(args[0]):
                self._place(x)
            return func(*args, **kwargs)
        if func is aten.lift_fresh.default:  # A tensor of Python numbers, which no operation made.
            self._made[_storage(args[0])] = len(self.operations)
        given = list(tensors_in(args, list(kwargs.values())))
        described = func, self._described(args), self._described(list(kwargs.values()))
        changed = [x for x in written(func, args, kwargs) if _storage(x) in self.inputs]
        for x in changed:
            if _storage(x) not in self._before:
                self.state.append(whole_storage(x))
                self._before[_storage(x)] = self.state[-1].clone()
        result = func(*args, **kwargs)
        results, known = list(tensors_in(result)), {_storage(x) for x in given}
        self._made |= {_storage(x): len(self.operations) for x in results if _storage(x) not in known}
        if not self.obstacle and (found := self._obstacle(func, given, results, bool(changed))):
            self.obstacle = f"{_caller()} {found}"
        if any(x.device.type == self.device.type for x in given + results):
            self.operations.append(described)
        return result

    def _obstacle(self, func: Any, given: list[Tensor], results: list[Tensor], changes: bool) -> str | None:
        tags = set(func.tags)
        host = [x for x in given + results if x.device.type != self.device.type]
        if len(host) == len(given + results):
            random = bool(host) and torch.Tag.nondeterministic_seeded in tags
            return "changes a tensor or draws random numbers on the CPU" if random or changes else None
        lifted = func is aten.lift_fresh.default and self.device.type != "cpu"
        if lifted or any(x.ndim or func.overloadpacket in _COPIES for x in host):
            return "copies numbers between the CPU and the GPU"
        if func.overloadpacket in _INDEXES:  # Only a mask makes a shape depend on the data.
            reads = func.overloadpacket is aten.index and any(x.dtype == torch.bool for x in given[1:])
        else:
            reads = bool(tags & _READS)
        return "reads a tensor's numbers, as `if`, `.item()` and a mask do" if reads else None

    def _described(self, x: Any) -> Any:
        if isinstance(x, list | tuple):
            return [self._described(item) for item in x]
        if not isinstance(x, Tensor):
            return repr(x) if isinstance(x, int | float | complex | torch.dtype) else None  # NaN equals NaN.
        if x.device.type != self.device.type and not x.ndim:  # A kernel takes it as a number.
            return self._place(x) and repr(x.item())
        return self._place(x), x.storage_offset(), x.shape

    def _place(self, x: Tensor) -> tuple[str, int]:
        if (storage := _storage(x)) in self._made:
            return "made", self._made[storage]
        self.inputs.setdefault(storage, x)
        return "given", storage


def tensors_in(*values: Any) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(*value)


def written(func: Any, args: Any, kwargs: dict[str, Any]) -> Iterator[Tensor]:
    """The tensors that an operation changes in place."""
    for number, argument in enumerate(func._schema.arguments if func._schema.is_mutable else ()):
        if argument.alias_info and argument.alias_info.is_write:
            yield from tensors_in(args[number] if number < len(args) else kwargs.get(argument.name))


def whole_storage(x: Tensor) -> Tensor:
    """All of x's memory, as a flat tensor that autograd knows nothing of."""
    return torch.empty(0, dtype=x.dtype, device=x.device).set_(x.untyped_storage())


def first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0].rstrip('.')}"


def _caller() -> str:
    """The innermost code that is neither torch's nor a mode of ours."""
    inside = (os.path.dirname(torch.__file__), __file__, placing.__file__)
    for frame in reversed(traceback.extract_stack()):
        if not frame.filename.startswith(inside):
            return f"{frame.name} ({os.path.basename(frame.filename)}, line {frame.lineno})"
    return "a backward pass"  # On a GPU it has a thread of its own.


def _storage(x: Tensor) -> int:
    return x.untyped_storage()._cdata
