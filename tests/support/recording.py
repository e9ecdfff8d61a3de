"""A GPU's graphs, acted on a CPU: a record of operations, replayed with its frozen numbers and addresses."""

from contextlib import contextmanager
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from lightning_mfg.method.replay import graphs
from lightning_mfg.method.replay.trace import tensors_in, whole_storage, written
from lightning_mfg.problem.placed import PlacedGame


def address(x):
    return x.untyped_storage().data_ptr()


def frozen(values):
    """The same memory, in the shapes that it has now."""
    return tree_map_only(torch.Tensor, lambda x: x.detach(), values)


class Record(TorchDispatchMode):
    """As in a capture, the operations leave no trace in earlier tensors, and cannot be read."""

    def __init__(self):
        super().__init__()
        self.operations, self.before, self.made = [], {}, {}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.ops.aten._local_scalar_dense.default:
            raise RuntimeError("operation not permitted when stream is capturing")
        given = {address(x) for x in tensors_in(args, list(kwargs.values()))}
        for x in written(func, args, kwargs):
            if address(x) not in self.before:
                self.before[address(x)] = whole_storage(x), whole_storage(x).clone()
        arguments = frozen((args, kwargs))
        result = func(*args, **kwargs)
        made = [(i, x.detach()) for i, x in enumerate(tensors_in(result)) if address(x) not in given]
        if made or (func._schema.is_mutable and torch.Tag.inplace_view not in func.tags):
            self.operations.append((func, *arguments, made))
        self.made |= {address(x): x for _, x in made}
        return result

    def __exit__(self, *error):
        super().__exit__(*error)
        for now, was in self.before.values():
            now.copy_(was)

    @torch.no_grad()
    @torch.autocast("cpu", enabled=False)
    def replay(self):
        for func, args, kwargs, made in self.operations:
            results = list(tensors_in(func(*args, **kwargs)))
            for number, x in made:
                whole_storage(x).copy_(whole_storage(results[number]))


class Records:
    """`captures` holds the records of each capture."""

    def __init__(self):
        self.captures = []

    def __call__(self, device):
        self.captures.append([])
        return self

    @contextmanager
    def graph(self):
        self.captures[-1].append(record := Record())
        with record:
            yield record.replay

    def leave_room(self, size):
        return True


def gpu_branches():
    """The solver takes the branches in which it reads no number on the host."""
    return patch.object(torch.Tensor, "is_cpu", property(lambda _: False))


def gpu_placing():
    """A game's methods run in the mode that moves its tensors, as they do on a GPU."""
    return patch.object(PlacedGame, "context", PlacedGame._other_defaults)


@contextmanager
def replaying(records=None):
    records = records or Records()
    with gpu_branches(), patch.object(graphs, "graphs_on", lambda device: records):
        yield records
