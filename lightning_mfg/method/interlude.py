"""Work in the middle of an iteration that no graph may hold: the collectives of several ranks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Interlude = Callable[[], object]
_HANDLER: ContextVar[Callable[[Interlude], object] | None] = ContextVar("interludes", default=None)


def between_graphs(work: Interlude) -> None:
    """Do work that changes tensors in place. A replay does it again, between the graphs on either side."""
    if handler := _HANDLER.get():
        handler(work)
    else:
        work()


@contextmanager
def interludes_given_to(handler: Callable[[Interlude], object]) -> Iterator[None]:
    token = _HANDLER.set(handler)
    try:
        yield
    finally:
        _HANDLER.reset(token)
