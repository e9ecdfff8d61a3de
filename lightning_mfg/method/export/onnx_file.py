"""A traced program in ONNX's format."""

from collections.abc import Callable
from importlib import import_module

import torch
from torch import Tensor
from torch.export import ExportedProgram

_INPUTS = {"t": "n", "z": "n", "crowd": "k"}  # With the name of each one's number of rows.


def as_onnx(program: ExportedProgram) -> bytes:
    names = list(_INPUTS)[: len(program.graph_signature.user_inputs)]
    shapes = [{0: _INPUTS[name]} for name in names]
    converted = torch.onnx.export(
        program, input_names=names, output_names=["u"], dynamic_shapes=shapes, dynamo=True, verbose=False
    )
    assert converted is not None
    model = converted.model_proto
    for node in model.graph.node:  # Where each came from, which is much of a small file.
        node.ClearField("metadata_props")
    return model.SerializeToString()


def run_by_onnxruntime(contents: bytes) -> Callable[..., Tensor]:
    session = import_module("onnxruntime").InferenceSession(contents, providers=["CPUExecutionProvider"])

    def run(*given: Tensor) -> Tensor:
        inputs = {name: x.numpy() for name, x in zip(_INPUTS, given, strict=False)}
        return torch.from_numpy(session.run(None, inputs)[0])

    return run
