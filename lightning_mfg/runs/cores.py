"""Sharing a machine's cores with other runs.

Between two of torch's operations its threads wait by spinning, which is quickest while each has a core. When
another program has the cores, a thread spins away the very time that it is waiting for, and a run takes ten
times as long. Fewer threads would mend that, but would round differently, and a seed must give the same
result on a busy machine. GNU OpenMP, which torch uses on Linux, stops spinning when a process has more of its
threads than cores (see GOMP_SPINCOUNT in its manual). So while the cores are contested, a run keeps idle
threads.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch

_PERIOD = 0.1  # Seconds between two looks.
# The share of its time that a thread waits for a core: above the first they are contested, and below the
# second, for so many looks on end, they are free again.
_CONTESTED, _FREE, _CALM_LOOKS = 0.2, 0.02, 5


@contextmanager
def sharing_cores() -> Iterator[None]:
    threads, ended = torch.get_num_threads(), threading.Event()
    watcher = threading.Thread(target=_watch, args=(threads, ended), daemon=True)
    if threads == 1 or sys.platform != "linux":
        yield
        return
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()


def _watch(threads: int, ended: threading.Event) -> None:
    assert sys.platform == "linux"
    shares = (waited / threads for waited in _waiting(ended))
    while any(share > _CONTESTED for share in shares):
        with _idle_teams(-(-(len(os.sched_getaffinity(0)) + 1 - threads) // (threads - 1))):
            calm = 0
            for share in shares:
                if (calm := (calm + 1) * (share < _FREE)) == _CALM_LOOKS:
                    break


def _waiting(ended: threading.Event) -> Iterator[float]:
    """For each period, how many of this process's threads were waiting for a core, on average."""
    before = _waited()
    while not ended.wait(_PERIOD):
        now = _waited()
        yield sum(x - before.get(task, x) for task, x in now.items()) / _PERIOD
        before = now


def _waited() -> dict[Path, float]:
    """The seconds so far, for each thread."""
    found = {}
    for path in Path("/proc/self/task").glob("*/schedstat"):
        with suppress(OSError):  # The thread has ended.
            found[path] = int(path.read_bytes().split()[1]) / 1e9
    return found


@contextmanager
def _idle_teams(count: int) -> Iterator[None]:
    """Each thread of Python that has run a parallel operation keeps a team of OpenMP's until it ends."""
    dismissed = threading.Event()

    def lead() -> None:
        torch.ones(2**17, device="cpu")
        dismissed.wait()

    leaders = [threading.Thread(target=lead, daemon=True) for _ in range(count)]
    try:
        for leader in leaders:
            leader.start()
        yield
    finally:
        dismissed.set()
        for leader in leaders:
            leader.join()
