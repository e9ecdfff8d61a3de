"""`torch.compile` for the pieces of an iteration whose time goes to passes over large tensors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FunctionType
from typing import Any, TypeVar, cast

import torch

from lightning_mfg.problem.precision import full_precision

F = TypeVar("F", bound=Callable[..., Any])
_UNFUSED = ContextVar("unfused", default=False)
# Iterations × a rank's rows × width. On an H100, compiling a bare script of the paper's steps took half a
# minute and saved two fifths of an iteration. At d = 1 and at d = 1,000 it broke even near this.
_BREAK_EVEN = 5e10


def repays_compiling(device: torch.device, work: float) -> bool:
    return device.type == "cuda" and work > _BREAK_EVEN


@contextmanager
def unfused() -> Iterator[None]:
    """Nothing runs compiled in here, so that each operation can be seen."""
    token = _UNFUSED.set(True)
    try:
        yield
    finally:
        _UNFUSED.reset(token)


class Fusion:
    """Compiles each function that it is given, once. One that torch cannot compile whole runs as it is.

    Attributes:
        compiled: By function, its compiled form; or None where that has failed.
    """

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.compiled: dict[Callable[..., Any], Callable[..., Any] | None] = {}

    def __call__(self, function: F, otherwise: Callable[..., Any] | None = None) -> F:
        """The function, compiled. `otherwise` takes its place wherever it is not."""

        def fused(*arguments: Any) -> Any:
            if function not in self.compiled:
                self.compiled[function] = _compiled(function, self.device.type)
            if not _UNFUSED.get() and (compiled := self.compiled[function]):
                half = torch.is_autocast_enabled(kind := self.device.type) and torch.get_autocast_dtype(kind)
                try:
                    with full_precision(self.device):
                        return compiled(half, *arguments)
                except Exception:  # A fault of the function itself is raised again below.
                    self.compiled[function] = None
            return (otherwise or function)(*arguments)

        return cast(F, fused)


def _compiled(function: Callable[..., Any], kind: str) -> Callable[..., Any]:
    # Autocast is entered inside, or the compiled backward pass would halve the layers that are kept in fp32.
    def whole(half: Any, *arguments: Any) -> Any:
        with torch.autocast(kind, half or None, enabled=bool(half), cache_enabled=False):
            return function(*arguments)

    # Torch keeps only a few compiled forms of one piece of code, so each function gets a copy of this.
    own = FunctionType(whole.__code__.replace(), whole.__globals__, closure=whole.__closure__)
    return torch.compile(own, fullgraph=True, dynamic=False)
