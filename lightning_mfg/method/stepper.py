"""What the optimizers have in common: a step that reads nothing from the host, and so can be replayed."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from lightning_mfg.problem.precision import full_precision


class Stepper(torch.optim.Optimizer, ABC):
    """For one group of weights. Its `lr` reaches the steps through `wind`.

    Attributes:
        rate: The learning rate, on the weights' device.
        finite: In fp16, whether the gradients were. If not they are zero by now, and the weights stay.
    """

    def __init__(self, params: Iterable[Tensor], defaults: dict[str, Any]) -> None:
        super().__init__(params, defaults)
        self.rate = self.param_groups[0]["params"][0].new_full((), defaults["lr"])
        self.finite: Tensor | None = None

    def wind(self) -> None:
        """Before an iteration."""
        self.rate.fill_(self.param_groups[0]["lr"])

    def maintain(self, iterations: int) -> None:
        """After so many iterations: whatever is done only now and then."""

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        loss, (group,) = None if closure is None else closure(), self.param_groups
        weights = [weight for weight in group["params"] if weight.grad is not None]
        if not weights:
            return loss
        with full_precision(self.rate.device):
            rate = self.rate if self.finite is None else self.rate * self.finite
            updates = self._updates(weights, [weight.grad for weight in weights], rate)
            torch._foreach_mul_(updates, rate * self._length)
            torch._foreach_add_(weights, updates, alpha=1 if group["maximize"] else -1)
        return loss

    _length = 1.0  # That of an update of 1, in learning rates.

    @abstractmethod
    def _updates(self, weights: list[Tensor], gradients: list[Tensor], rate: Tensor) -> list[Tensor]:
        """New tensors: the way uphill."""
