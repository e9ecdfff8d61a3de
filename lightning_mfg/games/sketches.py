"""A few sums that stand for an array of any size, and tell an edit of it from another machine's rounding."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch

from lightning_mfg.problem.stand_in import pattern

Sketch = dict[str, list[Any]]
_SUMS = 251  # A prime, so that the entries of one sum lie in all of a matrix's columns.
# How far an entry may move, as shares of itself and of the largest. It may come from single precision.
_OF_ITSELF, _OF_LARGEST = 2e-6, 1e-6


def sketch_of(value: Any) -> Sketch | None:
    """In plain data. It is None unless the value is a number, or an array of numbers in any form."""
    if (numbers := _numbers(value)) is None:
        return None
    x = np.zeros((-(-numbers.size // _SUMS), min(_SUMS, numbers.size)))
    x.reshape(-1)[: numbers.size] = numbers.reshape(-1)
    # What is not finite is told by its kind and its place.
    odd = np.flatnonzero(~np.isfinite(x))
    marks = np.nan_to_num(x.flat[odd], nan=1, posinf=2, neginf=3) @ (1.0 + odd)
    x.flat[odd] = 0
    x /= (largest := np.abs(x).max(initial=0)) or 1.0
    weights = pattern(len(x), 1, 0)[:, 0].numpy()
    weights = weights + np.sign(weights)
    slack = _OF_ITSELF * np.sqrt(weights**2 @ x**2) + _OF_LARGEST * np.linalg.norm(weights)
    # Whole numbers are exact, but for floats so large that all of them are whole.
    whole = numbers.dtype.kind != "f" or (largest < 2**23 and (numbers == numbers.round()).all())
    return {
        "shape": list(numbers.shape),
        "not_finite": [float(marks)],
        "sums": (weights @ x * largest).tolist(),
        "slack": (slack * largest * (1e-8 if whole else 1)).tolist(),
    }


def alike(one: Sketch, other: Sketch) -> bool:
    if (one["shape"], one["not_finite"]) != (other["shape"], other["not_finite"]):
        return False
    gaps = np.abs(np.subtract(one["sums"], other["sums"]))
    return bool((gaps <= np.maximum(one["slack"], other["slack"])).all())


def roughly(sketch: Sketch) -> str:
    """So few digits that nearly every machine gets the same."""
    return f"{np.abs(sketch['sums']) @ (1.0 + np.arange(len(sketch['sums']))):.3g}"


def _numbers(value: Any) -> np.ndarray | None:
    with suppress(TypeError, ValueError, RuntimeError):
        if isinstance(value, torch.Tensor):
            value = value.detach().cpu()
            value = value.float() if value.dtype == torch.bfloat16 else value
        if isinstance(value, int | float | list | tuple) or hasattr(value, "__array__"):
            numbers = np.asarray(value)
            numbers = np.stack([numbers.real, numbers.imag]) if numbers.dtype.kind == "c" else numbers
            return numbers if numbers.dtype.kind in "biuf" else None
    return None
