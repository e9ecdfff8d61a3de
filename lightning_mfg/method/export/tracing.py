"""A function of tensors as a program of torch's operations, for any number of rows.

`torch.export` cannot do this alone. It follows no call of autograd, and takes each `len(z)` for a constant.
So the function is run at two sizes, and each number that differs between the runs is put back as a size.
"""

import operator
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor, fx
from torch.export import Dim, ExportedProgram
from torch.fx.experimental.proxy_tensor import make_fx

from lightning_mfg.problem.derivatives import TRACED

# The rows n and the agents k of the two runs. As they are primes, a product of them shows its factors.
SIZES = (53, 59), (61, 67)
_POWERS = range(3)
_ATEN = torch.ops.aten


class _Program(torch.nn.Module):
    """Gives the arguments their names."""

    def __init__(self, operations: fx.GraphModule) -> None:
        super().__init__()
        self.operations = operations

    def forward(self, t: Tensor, z: Tensor, crowd: Tensor | None = None) -> Tensor:
        return self.operations(t, z) if crowd is None else self.operations(t, z, crowd)


def program_of(function: Callable[..., Tensor], examples: Sequence[tuple[Tensor, ...]]) -> ExportedProgram:
    """`examples` holds t, z and perhaps a crowd, at each of `SIZES`."""
    token = TRACED.set(True)
    try:
        function(*examples[0])  # What it makes on first use is then a constant in both runs.
        first, second = (make_fx(function)(*example) for example in examples)
    finally:
        TRACED.reset(token)
    _free_sizes(first.graph, second.graph)
    _respell(first.graph)
    first.graph.eliminate_dead_code()
    first.recompile()
    rows = Dim("n")
    shapes = ({0: rows}, {0: rows}, {0: Dim("k")})[: len(examples[0])]
    program = torch.export.export(_Program(first), examples[0], dynamic_shapes=shapes)
    for node in program.graph.nodes:  # They would put the user's paths in the file.
        node.meta.pop("stack_trace", None)
    return program


def _respell(graph: fx.Graph) -> None:
    """Other spellings of what ONNX's converter or its runtime cannot take."""
    for node in list(graph.nodes):
        dtype = getattr(node.meta.get("val"), "dtype", None)
        if node.target is _ATEN.clamp.default and dtype and dtype.is_floating_point:
            node.args = tuple(float(x) if type(x) is int else x for x in node.args)
        elif node.target is _ATEN.where.self and dtype == torch.bool:
            condition, *choices = node.args
            with graph.inserting_before(node):
                sides = condition, graph.call_function(_ATEN.logical_not.default, (condition,))
                pairs = zip(sides, choices, strict=True)
                node.args = tuple(graph.call_function(_ATEN.logical_and.default, pair) for pair in pairs)
            node.target = _ATEN.logical_or.default


def _free_sizes(graph: fx.Graph, other: fx.Graph) -> None:
    if [node.target for node in graph.nodes] != [node.target for node in other.nodes]:
        raise ValueError("its steps depend on the number of rows")
    inputs = [node for node in graph.nodes if node.op == "placeholder"][1:]

    def freed(one: Any, two: Any) -> Any:
        if isinstance(one, list | tuple):
            return (list if isinstance(one, list) else tuple)(map(freed, one, two))
        if type(one) is not int or one == two:
            return one
        for i, j in product(_POWERS, _POWERS):
            here, there = (n**i * k**j for n, k in SIZES)
            if one % here == 0 and one // here * there == two:
                size: Any = one // here
                for tensor in inputs[:1] * i + inputs[1:] * j:
                    rows = graph.call_function(_ATEN.sym_size.int, (tensor, 0))
                    size = rows if size == 1 else graph.call_function(operator.mul, (size, rows))
                return size
        raise ValueError("a size in it is no multiple of the number of rows")

    for node, twin in zip(list(graph.nodes), other.nodes, strict=True):
        with graph.inserting_before(node):
            node.args = freed(node.args, twin.args)
