"""The networks as functions of (t, z) alone, whose derivatives of any order are those of their values."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch
from torch import nn

_Module = TypeVar("_Module", bound=nn.Module)

# Training uses a clamp whose gradient is not its derivative. Where this is set, the networks use torch's.
EXACT_DERIVATIVES = ContextVar("exact_derivatives", default=False)


@contextmanager
def exact_derivatives() -> Iterator[None]:
    token = EXACT_DERIVATIVES.set(True)
    try:
        yield
    finally:
        EXACT_DERIVATIVES.reset(token)


@torch.inference_mode(False)
def frozen(networks: _Module) -> _Module:
    """A copy that shares the networks' memory, and whose weights take no gradient."""
    shared = {id(x): nn.Parameter(x.detach(), requires_grad=False) for x in networks.parameters()}
    return copy.deepcopy(networks, shared | {id(x): x for x in networks.buffers()})
