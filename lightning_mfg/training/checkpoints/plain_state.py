"""What callbacks put into a checkpoint, as data that can be read without running code."""

import io
import struct
import warnings
from collections import deque
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import torch

_TAG = "lightning_mfg.type"
_LIGHTNINGS_OWN = ("state_dict", "optimizer_states", "lr_schedulers", "loops", "CrowdDataModule")
_BACK = {
    "array": lambda tensor: tensor.numpy().copy(),
    "deque": lambda parts: deque(*parts),
    "path": Path,
}


def make_plain(checkpoint: dict[str, Any]) -> None:
    """Restate each callback's state, and each entry that one added. What cannot be restated is left out."""
    for holder, key in _foreign_entries(checkpoint):
        try:
            holder[key] = _plain(holder[key])
            torch.save(holder[key], stream := io.BytesIO())
            torch.load(io.BytesIO(stream.getvalue()), weights_only=True)
        except Exception:
            del holder[key]
            warnings.warn(
                f"The state of {key} is left out of the checkpoint, so it starts afresh at a resume. It "
                "holds an object that could be read only by running code: keep to numbers, text, arrays and "
                "tensors.",
                stacklevel=2,
            )


def restore_types(checkpoint: dict[str, Any]) -> None:
    if "callbacks" in checkpoint:
        checkpoint["callbacks"] = dict(checkpoint["callbacks"])
    for holder, key in _foreign_entries(checkpoint):
        holder[key] = _restored(holder[key])


def _foreign_entries(checkpoint: dict[str, Any]) -> list[tuple[dict[str, Any], str]]:
    states = checkpoint.get("callbacks", {})
    added = [key for key in checkpoint if key not in (*_LIGHTNINGS_OWN, "callbacks", "lightning_mfg")]
    return [(states, key) for key in states] + [(checkpoint, key) for key in added]


def _plain(x: Any) -> Any:
    if isinstance(x, np.generic):
        return x.item()
    if isinstance(x, np.ndarray):
        return {_TAG: "array", "of": torch.from_numpy(x.copy())}
    if isinstance(x, deque):
        return {_TAG: "deque", "of": (_plain(list(x)), x.maxlen)}
    if isinstance(x, PurePath):
        return {_TAG: "path", "of": str(x)}
    if isinstance(x, dict):
        return {_plain(key): _plain(item) for key, item in x.items()}
    return type(x)(map(_plain, x)) if type(x) in (list, tuple, set) else x


def _restored(x: Any) -> Any:
    if type(x) is dict:
        items = {key: _restored(item) for key, item in x.items()}
        return _BACK[x[_TAG]](items["of"]) if x.get(_TAG) in _BACK else items
    return type(x)(map(_restored, x)) if type(x) in (list, tuple) else x


class _NumberType:
    """Stands in for numpy's dtype, so that none of numpy's own unpickling runs."""

    def __init__(self, code: str, *_: Any) -> None:
        self.code = {"f8": "d", "f4": "f", "f2": "e", "i8": "q", "i4": "i", "b1": "?"}[code]

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.code = (">" if state[1] == ">" else "<") + self.code


def _number(kind: _NumberType, raw: bytes) -> Any:
    return struct.unpack(kind.code, raw)[0]


# Format 1 wrote the numpy numbers in a callback's state as they were.
NUMPY_NUMBERS: list[Any] = [(_NumberType, "numpy.dtype")]
NUMPY_NUMBERS += [(_number, f"numpy.{core}.multiarray.scalar") for core in ("core", "_core")]
