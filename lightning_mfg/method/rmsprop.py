"""The paper's optimizer."""

from collections.abc import Iterable

import torch
from torch import Tensor

from lightning_mfg.method.stepper import Stepper


class RMSprop(Stepper):
    """Torch's RMSprop with its defaults, and with its state. Torch's own reads a rate from a CPU's tensor."""

    def __init__(self, params: Iterable[Tensor], lr: float, maximize: bool = False) -> None:
        super().__init__(params, {"lr": lr, "alpha": 0.99, "eps": 1e-8, "maximize": maximize})

    def _updates(self, weights: list[Tensor], gradients: list[Tensor], rate: Tensor) -> list[Tensor]:
        (group,), states = self.param_groups, [self.state[weight] for weight in weights]
        for weight, state in zip(weights, states, strict=True):
            state["step"] = state["step"].to(weight.device) if state else weight.new_zeros(())
            if "square_avg" not in state:
                state["square_avg"] = torch.zeros_like(weight)
        torch._foreach_add_([state["step"] for state in states], 1)
        squares = [state["square_avg"] for state in states]
        torch._foreach_mul_(squares, group["alpha"])
        torch._foreach_addcmul_(squares, gradients, gradients, 1 - group["alpha"])
        sizes = torch._foreach_sqrt(squares)
        torch._foreach_add_(sizes, group["eps"])
        return list(torch._foreach_div(gradients, sizes))
