"""One gradient scaler for three optimizers, in fp16."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from lightning.pytorch import Trainer
from torch.amp import GradScaler

from lightning_mfg.method.stepper import Stepper


def scaler_of(trainer: Trainer) -> GradScaler | None:
    return getattr(trainer.precision_plugin, "scaler", None)


@contextmanager
def unscaled(scaler: GradScaler, optimizers: Sequence[Stepper]) -> Iterator[None]:
    """Step the optimizers in here. After an overflow none moves its weights, and the scale falls once.

    Lightning would read the overflow on the host, and update the scale between two optimizers that share a
    forward pass. The gradients are the ranks' mean by now, so all ranks see the same overflow.
    """
    for optimizer in optimizers:
        scaler.unscale_(optimizer)
    weights = [weight for optimizer in optimizers for weight in optimizer.param_groups[0]["params"]]
    gradients = [weight.grad for weight in weights if weight.grad is not None]
    overflow = ~torch.nn.utils.get_total_norm(gradients, torch.inf).isfinite()
    for gradient in gradients:
        gradient.masked_fill_(overflow, 0)
    for optimizer in optimizers:
        optimizer.finite = ~overflow
    try:
        yield
    finally:  # After a capture that failed in here, the scaler must be ready for the iteration itself.
        scaler.update()
