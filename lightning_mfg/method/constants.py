"""Small tensors that every iteration needs, and that are the same each time."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import ParamSpec, TypeVar

import torch

from lightning_mfg.problem.derivatives import in_transform

P = ParamSpec("P")
R = TypeVar("R")


def constant(build: Callable[P, R]) -> Callable[P, R]:
    """Builds once for each set of arguments, which must name the device. Nobody may write to the result."""
    kept: Callable[..., R] = lru_cache(32)(torch.inference_mode(False)(build))

    @wraps(build)
    def get(*args: P.args, **kwargs: P.kwargs) -> R:
        # What is made inside a transform or a trace is of no use outside it.
        return (build if in_transform() or torch.compiler.is_compiling() else kept)(*args, **kwargs)

    return get
