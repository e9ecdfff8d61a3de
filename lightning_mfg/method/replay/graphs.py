"""CUDA graphs: all that the replay asks of the GPU."""

import gc
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from typing import Protocol

import torch


class Graphs(Protocol):
    """Graphs that share their memory, and are replayed in the order of their capture."""

    def graph(self) -> AbstractContextManager[Callable[[], object]]:
        """The operations in here have no effect. Calling what it gives then does them."""

    def leave_room(self, size: int) -> bool:
        """Whether the work could still run beside them, with so many bytes more."""


class CudaGraphs:
    def __init__(self, device: torch.device) -> None:
        self.device, self._pool = device, torch.cuda.graph_pool_handle()
        if torch.cuda.mem_get_info(device)[0] < torch.cuda.memory_reserved(device):
            torch.cuda.empty_cache()  # A capture can neither use nor free what is cached.
        self._reserved = torch.cuda.memory_reserved(device)
        self._cached = self._reserved - torch.cuda.memory_allocated(device)

    @contextmanager
    def graph(self) -> Iterator[Callable[[], object]]:
        graph = torch.cuda.CUDAGraph()
        torch.cuda.synchronize(self.device)
        with torch.cuda.stream(_stream(self.device)), _undisturbed():
            # In the default mode, a look at an event by NCCL's watchdog thread would spoil the capture.
            graph.capture_begin(self._pool, capture_error_mode="thread_local")
            try:
                with _waits_refused():
                    yield graph.replay
            finally:
                self._end(graph)
        torch.cuda.synchronize(self.device)

    def leave_room(self, size: int) -> bool:
        own = torch.cuda.memory_reserved(self.device) - self._reserved
        return own + size < torch.cuda.mem_get_info(self.device)[0] + self._cached

    def _end(self, graph: torch.cuda.CUDAGraph) -> None:
        try:
            graph.capture_end()
        except RuntimeError:
            # Torch's generator refuses to draw after a spoilt capture, until another one has ended.
            with suppress(RuntimeError):
                (empty := torch.cuda.CUDAGraph()).capture_begin(capture_error_mode="thread_local")
                empty.capture_end()
            raise


def graphs_on(device: torch.device) -> Callable[[torch.device], Graphs] | None:
    """What makes this device's graphs, if it has any."""
    return CudaGraphs if device.type == "cuda" else None


@cache
def _stream(device: torch.device) -> torch.cuda.Stream:
    """The default stream cannot capture, and each further one keeps a workspace for cuBLAS."""
    return torch.cuda.Stream(device)


@contextmanager
def _undisturbed() -> Iterator[None]:
    """The garbage collector might free an old graph, which is not allowed during a capture."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Synchronization debug mode|The CUDA Graph is empty")
            yield
    finally:
        if collecting:
            gc.enable()


@contextmanager
def _waits_refused() -> Iterator[None]:
    """Torch then raises before it waits for the GPU, and the capture can still be ended in good order."""
    before = torch.cuda.get_sync_debug_mode()
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode(before)
