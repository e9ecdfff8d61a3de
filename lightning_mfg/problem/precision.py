"""The precisions of a run, and arithmetic as exact as its type, whatever is switched on for speed."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any

import torch

from lightning_mfg.problem.errors import InputError, require_choice

# The precision of the weights, the states and the game.
PRECISIONS = dict.fromkeys(("32-true", "16-mixed", "bf16-mixed"), torch.float32) | {"64-true": torch.float64}
_SHORT_NAMES = {"32": "32-true", "64": "64-true", "16": "16-mixed", "bf16": "bf16-mixed"}
_PARALLEL = 2**17  # Torch shares an operation on so many numbers among its threads.
# Each backend has a switch of its own beside the general one.
_MATMULS: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]


def precision_named(given: object) -> str:
    name = _SHORT_NAMES.get(str(given), str(given))
    if name in ("16-true", "bf16-true"):
        raise InputError(
            f"trainer.precision is {name}, which would round the residual away: use {name[:-4]}mixed, "
            "which keeps states and differences in fp32."
        )
    require_choice("trainer.precision", name, tuple(PRECISIONS))
    return name


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Leave autocast, if it is on."""
    kind = device.type
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


@contextmanager
def without_tf32() -> Iterator[None]:
    """Multiply fp32 matrices in fp32, and restore the user's setting afterwards.

    TF32 keeps 10 bits, and the residual divides that rounding by its step.
    """
    general, own = None, [backend.fp32_precision for backend in _MATMULS]
    with suppress(RuntimeError):  # It cannot be read once a backend's own switch disagrees with it.
        general = torch.get_float32_matmul_precision()
    if general == "highest" and set(own) <= {"none", "ieee"}:
        yield
        return
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        if general:
            torch.set_float32_matmul_precision(general)
        for backend, precision in zip(_MATMULS, own, strict=True):
            backend.fp32_precision = precision


@contextmanager
def denormals_flushed() -> Iterator[None]:
    """Optimizers' moments decay into denormal numbers, on which a CPU is many times slower.

    The switch is the calling thread's. A thread that starts while it is on inherits it for good, so
    torch's threads are started first.
    """
    if torch.get_num_threads() > 1:
        torch.ones(_PARALLEL, dtype=torch.uint8, device="cpu")
    flushed_before = 5e-324 * float(2) == 0  # Python's own arithmetic obeys the same switch.
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(flushed_before)
