"""A run gives way to others that want its cores, and computes the same."""

import os
import subprocess
import sys
import threading
import time
from contextlib import ExitStack

import pytest
import torch

from lightning_mfg.runs import cores

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="It rests on GNU OpenMP.")


def tasks():
    return len(os.listdir("/proc/self/task"))


def test_it_keeps_idle_threads_from_a_contest_until_a_calm(monkeypatch):
    held, before = [], threading.active_count()

    def waiting(ended):
        for share in [0, 0.1, 1, 0, 0.1, *[0] * 5, 0.1, 1]:
            yield share
            held.append(threading.active_count() > before)

    monkeypatch.setattr(cores, "_waiting", waiting)
    cores._watch(2, threading.Event())
    assert held == [False] * 2 + [True] * 7 + [False] * 2 + [True] and threading.active_count() == before


def crowded_out():
    """In a process of its own, since a fork does not survive OpenMP's threads."""
    torch.set_num_threads(max(2, count := len(os.sched_getaffinity(0))))
    x = torch.randn(2**20)
    alone, before, deadline = x.sum(), tasks(), time.monotonic() + 60
    with ExitStack() as stack, cores.sharing_cores():
        for _ in range(count):
            rival = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
            stack.callback(rival.kill)
        while tasks() < before + 1 + torch.get_num_threads():
            assert x.sum() == alone and time.monotonic() < deadline
        assert x.sum() == alone
    assert threading.active_count() == 1


def test_a_real_contest_is_noticed_and_changes_no_result():
    code = f"import runpy; runpy.run_path({__file__!r})['crowded_out']()"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
