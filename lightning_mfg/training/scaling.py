"""One gradient scaler for three optimizers, in fp16."""

from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch.amp import GradScaler


def scaler_of(trainer: Trainer) -> GradScaler | None:
    return getattr(trainer.precision_plugin, "scaler", None)


def one_scaler_update(scaler: GradScaler | None, optimizers: list[Any]) -> Iterator[Any]:
    """The optimizers in turn, to be stepped. An overflow skips all of them, and lowers the scale once.

    Lightning updates the scale after each step, and would unscale the next one's gradients by the new scale.
    The gradients are the ranks' mean by now, so all ranks see the same overflow.
    """
    if scaler is None or len(optimizers) == 1:
        yield from optimizers
        return
    gradients = [
        [weight.grad for group in each.param_groups for weight in group["params"] if weight.grad is not None]
        for each in optimizers
    ]
    nan_at_overflow = 0 * torch.nn.utils.get_total_norm([x for own in gradients for x in own], torch.inf)
    before = scaler.state_dict()
    for optimizer, own in zip(optimizers, gradients, strict=True):
        own[0].add_(nan_at_overflow)
        scaler.load_state_dict(before)
        yield optimizer
