"""Monte Carlo estimates, the random streams that make them repeatable, and small tools for both."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_mfg.method.streams import own_stream as own_stream


@dataclass(frozen=True)
class Estimate:
    """A figure that was found by simulation.

    Attributes:
        value: The estimate.
        stderr: Its standard error.
    """

    value: float
    stderr: float

    def __str__(self) -> str:
        return f"{self.value:.6g} ± {self.stderr:.2g}"


def new_seed() -> int:
    """A key for `own_stream`, drawn from the present stream."""
    return int(torch.randint(2**62, (), device="cpu"))


def sample_size(dim: int, most: int, max_steps: int) -> int:
    """How many paths a check can afford: fewer in many dimensions, and fewer after a short run."""
    size = min(most, most * 128 // dim) * min(1, max_steps / 500)
    return max(most // 16, int(size)) // 16 * 16


def mean_square(x: Tensor) -> Tensor:
    """Over the first axis."""
    return x.square().mean(0)


def locate(times: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """For each t, the last of the rising `times` before it, and how far it is on the way to the next."""
    before = (torch.searchsorted(times, t.contiguous(), right=True) - 1).clamp(0, len(times) - 2)
    return before, ((t - times[before]) / (times[before + 1] - times[before])).clamp(0, 1)
