"""The numbers that change from one iteration to the next, where a replayed iteration can read them."""

import torch
from torch import Tensor


class Clock:
    """Tensors with no axes, on the run's device. The host sets them between iterations, and does not wait.

    Attributes:
        iteration: The iterations so far, on the host. Work that is replayed must read `step` instead.
        step: The same number, on the device.
        done: The share of the round that lies behind.
        early: Falls from 1 to 0 over the part of a round in which the scales are still being measured.
        limit: How many of its scales the control may lie from its centre.
    """

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        self.iteration, self.step = 0, torch.zeros((), dtype=torch.long, device=device)
        self.done, self.early, self.limit = (torch.zeros((), dtype=dtype, device=device) for _ in range(3))

    def set(self, iteration: int, done: float, early: float = 0.0, limit: float = torch.inf) -> "Clock":
        self.iteration = iteration
        hands: list[tuple[Tensor, float]] = [(self.step, iteration), (self.done, done)]
        for hand, number in (*hands, (self.early, early), (self.limit, limit)):
            hand.fill_(number)
        return self
