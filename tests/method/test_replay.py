"""What is replayed, what is refused, and why: on a record of operations that stands in for a CUDA graph."""

import itertools
import random
import re
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from recording import Records, replaying

from lightning_mfg.method.interlude import between_graphs
from lightning_mfg.method.replay.replay import Replay, renew_accumulators
from lightning_mfg.method.replay.trace import Trace

CPU, META = torch.device("cpu"), torch.device("meta")


class Counter:
    """Adds noise to a tensor in place, after whatever else `extra` does."""

    def __init__(self, extra=lambda counter: None):
        self.x, self.calls, self.extra = torch.ones(5), 0, extra

    def __call__(self):
        self.calls += 1
        self.extra(self)
        return {"sum": self.x.add_(torch.rand(5)).sum()}


def repeated(work, times=8, records=None, phase=lambda: None):
    said = []
    torch.manual_seed(1)
    with replaying(records):
        replay = Replay(CPU, say=said.append)
        return [replay(work, phase)["sum"] for _ in range(times)], replay.count, said


def plainly(work, times=8):
    torch.manual_seed(1)
    return [work()["sum"] for _ in range(times)]


@given(st.lists(st.integers(1, 7), min_size=1, max_size=4))
def test_replays_give_the_numbers_of_the_work_itself_through_any_phases(lengths):
    phases = [number for number, length in enumerate(lengths) for _ in range(length)]
    factors, now = iter(phases), []

    def phase():
        now.append(next(factors))
        return now[-1]

    results, count, said = repeated(Counter(lambda c: c.x.mul_(1 + now[-1])), len(phases), phase=phase)
    factors = iter(phases)
    assert results == plainly(Counter(lambda c: c.x.mul_(1 + next(factors))), len(phases))
    assert count == sum(max(0, length - 3) for length in lengths) and not said


def test_python_is_left_out_of_a_replay():
    few, many = Counter(), Counter()
    repeated(few, 4), repeated(many, 40)
    assert few.calls == many.calls


def test_a_cpu_replays_nothing_and_says_nothing():
    said, work = [], Counter()
    replay = Replay(CPU, say=said.append, objection=lambda: "a reason")
    for _ in range(6):
        replay(work)
    assert (work.calls, replay.count, said) == (6, 0, [])


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        (lambda c: c.x.mul_(1 - 1e-9 * c.calls), "another Python number"),
        (lambda c: c.x.add_(random.random()), "another Python number"),
        (lambda c: setattr(c, "x", c.x + 1), "another tensor"),
        (lambda c: c.x.add_(1) if c.calls % 4 == 0 else None, "other steps"),
        (lambda c: c.x.sum().item(), "reads a tensor's numbers"),
        (lambda c: c.x[c.x > 0], "reads a tensor's numbers"),
        (lambda c: c.x.add_(torch.from_numpy(np.random.rand(5))), "other numbers|another tensor"),
    ],
)
def test_work_that_a_graph_would_get_wrong_runs_unreplayed_and_one_line_says_why(extra, reason):
    results, count, said = repeated(Counter(extra))
    assert count == 0 and len(set(map(float, results))) == 8
    assert len(said) == 1 and re.search(reason, said[0])


class Faulty(Records):
    """Graphs that go wrong where no trace can see it."""

    def __init__(self, fault):
        super().__init__()
        self.fault = fault

    @contextmanager
    def graph(self):
        with super().graph() as replay:
            yield replay
        if self.fault == "raises":
            raise RuntimeError("CUDA error: operation failed due to a previous error during capture\nMore.")
        operations = self.captures[-1][-1].operations
        if self.fault == "loses a kernel":
            del operations[-2]
        if self.fault == "draws other numbers":
            operations.insert(0, operations[0])

    def leave_room(self, size):
        return self.fault != "fills the memory"


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("raises", "its capture raised RuntimeError: CUDA error"),
        ("loses a kernel", "other numbers"),
        ("draws other numbers", "other numbers"),
        ("fills the memory", "too little memory"),
    ],
)
def test_a_graph_that_goes_wrong_costs_nothing_but_time(fault, reason):
    results, count, (line,) = repeated(Counter(), records=Faulty(fault))
    assert results == plainly(Counter()) and count == 0
    assert reason in line and "\n" not in line


def test_an_interlude_runs_in_python_between_two_graphs():
    numbers, records = itertools.count(), Records()

    def extra(counter):
        shared = counter.x * 2
        between_graphs(lambda: shared.add_(next(numbers) >= 0))
        counter.x.add_(shared, alpha=0.1)

    results, count, _ = repeated(Counter(extra), records=records)
    assert next(numbers) == 8 + 1  # The comparison does one twice. Traces and the capture do none.
    assert results == plainly(Counter(extra)) and count == 5 and list(map(len, records.captures)) == [2]


def test_a_fault_of_the_work_itself_is_raised_as_it_is():
    with pytest.raises(ZeroDivisionError):
        repeated(Counter(lambda c: 1 / (c.calls < 2)))


def test_a_trace_leaves_tensors_and_random_numbers_as_they_were():
    work, before = Counter(), torch.get_rng_state()
    trace = Trace(work, CPU)
    assert (work.x == 1).all() and torch.equal(torch.get_rng_state(), before)
    assert [x.data_ptr() for x in trace.state] == [work.x.data_ptr()] and trace.obstacle is None


@pytest.mark.parametrize(
    ("work", "obstacle"),
    [
        (lambda x: x + torch.ones(3).to(META), "copies"),
        (lambda x: x[torch.arange(2)], "copies"),
        (lambda x: x * torch.rand(()), "random numbers on the CPU"),
        (lambda x: x * torch.ones(()).add(1), None),
    ],
)
def test_a_trace_sees_what_passes_between_the_cpu_and_a_device(work, obstacle):
    x = torch.ones(3, device=META)
    found = Trace(lambda: work(x), META).obstacle
    assert obstacle in found if obstacle else found is None


def test_a_weight_gets_a_new_accumulator_and_keeps_its_memory_and_its_hooks():
    weight, seen = torch.ones(3, requires_grad=True), []
    weight.register_hook(seen.append)
    held, address = (2 * weight).grad_fn.next_functions[0][0], weight.data_ptr()
    assert (2 * weight).grad_fn.next_functions[0][0] is held
    renew_accumulators([weight])
    assert (2 * weight).grad_fn.next_functions[0][0] is not held
    (2 * weight).sum().backward()
    assert weight.data_ptr() == address and weight.grad.tolist() == seen[0].tolist() == [2, 2, 2]
