"""When a piece of work is replayed, and the checks that come first.

An iteration is a thousand small kernels, and Python takes ten times as long to launch them as a GPU to run
them. A graph launches them all at once, but it freezes every Python number and does not follow a name to a
new tensor. So the work keeps its state in tensors that it changes in place, and takes its numbers from a
`Clock`. Its first three calls run as they are, and show whether it does:

1. The first makes whatever is made on first use.
2. The second and the third are traced, and the traces must be the same.
3. The third is also captured and replayed, and must give what it gives unreplayed, from the same state.
"""

from collections.abc import Callable, Iterable
from contextlib import ExitStack

import torch
from torch import Tensor

from lightning_mfg.method.interlude import Interlude, interludes_given_to
from lightning_mfg.method.ranks import ALONE, Ranks
from lightning_mfg.method.replay import graphs
from lightning_mfg.method.replay.fusion import unfused
from lightning_mfg.method.replay.trace import Trace, first_line
from lightning_mfg.method.streams import generators_kept

Results = dict[str, Tensor]
Work = Callable[[], Results]
# The kernels are the same, but some add in any order, and the optimizers magnify that. A replay may differ by
# this share of what the work changes, and by so many units in the last place.
_SHARE_OF_CHANGE, _ROUNDINGS = 0.02, 8
_AT_ONCE = 2**24  # Numbers that are compared.


class Replay:
    """Does a piece of work again and again. All ranks must make the same calls.

    Args:
        say: Is told once why the work is not replayed, on a device that has graphs.
        objection: Gives a reason of the caller's not to capture, if there is one.

    Attributes:
        count: The calls that were replayed.
    """

    _phase: object
    _calls: int
    _audit_is_due: bool
    _trace: Trace | None

    def __init__(
        self,
        device: torch.device,
        ranks: Ranks = ALONE,
        say: Callable[[str], object] = lambda reason: None,
        objection: Callable[[], str | None] = lambda: None,
    ) -> None:
        self.device, self.ranks, self.count = device, ranks, 0
        self._say, self._objection, self._graphs = say, objection, graphs.graphs_on(device)
        self.forget()

    def __call__(self, work: Work, phase: Callable[[], object] = lambda: None) -> Results:
        """The work's results. It is captured anew in each `phase`: all that the host decides about it."""
        if self._graphs is None:
            return work()
        if (now := phase()) != self._phase:
            self.forget()
            self._phase = now
        if self._audit_is_due:
            self._audit_is_due = False
            if not self._go_on_unless(self._traced(work)):
                return work()
            self._show_gradients()
        if self._launches:
            self.count += 1
            return self._replayed()
        self._calls += 1
        if self._calls == 1:
            self._go_on_unless(self._objection())
            return work()
        if self._go_on_unless(self._traced(work)) and self._calls == 3:
            assert self._trace is not None
            if self._go_on_unless(self._capture(work, self._trace)):
                return self._compared(work, self._trace.state)
        return work()

    def audit(self) -> None:
        """Have the next call trace the work again, in case anything has changed it since its capture."""
        self._audit_is_due = bool(self._launches)

    def forget(self) -> None:
        """Free the graphs."""
        self._phase, self._calls, self._trace, self._audit_is_due = None, 0, None, False
        self._launches: list[Interlude] = []
        self._results: Results = {}
        self._gradients: list[tuple[Tensor, Tensor | None]] = []

    def _go_on_unless(self, reason: str | None) -> bool:
        if reason := self.ranks.first_found(reason):
            self.forget()
            self._graphs = None
            self._say(reason)
        return not reason

    def _traced(self, work: Work) -> str | None:
        """Gives what stands against a graph, in this trace or between it and the first."""
        with unfused():
            trace = Trace(work, self.device)
        self._trace = self._trace or trace
        return trace.obstacle or trace.difference(self._trace)

    def _capture(self, work: Work, trace: Trace) -> str | None:
        """Gives the reason, if it fails."""
        assert self._graphs is not None
        weights = [x for x in trace.inputs.values() if x.requires_grad and x.is_leaf]
        renew_accumulators(weights)
        try:
            memory = self._graphs(self.device)
            with generators_kept(self.device), ExitStack() as graph:

                def pause(interlude: Interlude) -> None:
                    graph.close()
                    self._launches += [interlude, graph.enter_context(memory.graph())]

                self._launches = [graph.enter_context(memory.graph())]
                with interludes_given_to(pause):
                    self._results = work()
        except Exception as error:
            return f"its capture raised {first_line(error)}"
        self._gradients = [(weight, weight.grad) for weight in weights]
        if not memory.leave_room(2 * sum(x.nbytes for x in trace.state)):
            return "the GPU has too little memory to check a replay"
        return None

    def _replayed(self) -> Results:
        for launch in self._launches:
            launch()
        return {name: x.clone() for name, x in self._results.items()}

    def _compared(self, work: Work, state: list[Tensor]) -> Results:
        """Do the work both ways from the same state. The unreplayed result stands."""
        before = [x.clone() for x in state]
        with generators_kept(self.device):
            replayed = [*self._replayed().values(), *(x.clone() for x in state)]
        for now, was in zip(state, before, strict=True):
            now.copy_(was)
        results = work()
        before = [*map(torch.zeros_like, results.values()), *before]
        same = all(map(_agrees, replayed, [*results.values(), *state], before))
        if self._go_on_unless(None if same else "a replay gave other numbers than the iteration itself"):
            self._show_gradients()
        return results

    def _show_gradients(self) -> None:
        """The graphs write to their own, and the work in Python has given the weights others."""
        for weight, gradient in self._gradients:
            weight.grad = gradient


@torch.no_grad()
def renew_accumulators(weights: Iterable[Tensor]) -> None:
    """Have autograd forget the streams on which it has gathered these weights' gradients.

    A weight keeps its `AccumulateGrad` node, and that its stream, while DDP or an old graph holds the node.
    A backward pass that reaches into another stream can spoil a capture. Only a change of type drops it.
    """
    for weight in weights:
        numbers = weight.data
        weight.data = numbers.new_empty(0, dtype=torch.float16)
        weight.data = numbers


def _agrees(replayed: Tensor, ordinary: Tensor, before: Tensor) -> bool:
    if (equal := torch.equal(replayed, ordinary)) or not ordinary.is_floating_point():
        return equal
    parts = zip(*(x.detach().flatten().split(_AT_ONCE) for x in (replayed, ordinary, before)), strict=True)
    gap, change, size = torch.stack([_distances(*part) for part in parts]).norm(dim=0)
    return bool(gap <= _SHARE_OF_CHANGE * change + _ROUNDINGS * torch.finfo(ordinary.dtype).eps * size)


def _distances(*tensors: Tensor) -> Tensor:
    """Of the second tensor from the first, from the third and from zero. NaN agrees with NaN alone."""
    replayed, ordinary, before = torch.stack(tensors).double()
    alike = (replayed == ordinary) | (replayed.isnan() & ordinary.isnan())
    sizes = (x.nan_to_num(0, 0, 0) for x in (before - ordinary, ordinary))
    return torch.stack([(replayed - ordinary).masked_fill(alike, 0), *sizes]).norm(dim=1)
