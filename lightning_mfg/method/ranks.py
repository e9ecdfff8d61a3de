"""The processes that share a run, and the collectives that the method needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from lightning_mfg.method.interlude import between_graphs


@dataclass(frozen=True)
class Ranks:
    """This process's place in torch.distributed's default group. `Ranks()` works alone."""

    rank: int = 0
    size: int = 1

    def mean(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Each tensor's mean over the ranks, in one collective. No gradient flows through it."""
        if self.size == 1:
            return [tensor.detach() for tensor in tensors]
        flat = torch.cat([tensor.detach().reshape(-1) for tensor in tensors])
        between_graphs(lambda: dist.all_reduce(flat))
        parts = flat.div_(self.size).split([tensor.numel() for tensor in tensors])
        return [part.view_as(tensor).to(tensor.dtype) for part, tensor in zip(parts, tensors, strict=True)]

    def maximum(self, figures: Sequence[float], device: torch.device) -> list[float]:
        """Each figure's maximum over the ranks. It waits for the device."""
        if self.size == 1:
            return list(figures)
        shared = torch.tensor(figures, device=device, dtype=torch.float32)
        dist.all_reduce(shared, dist.ReduceOp.MAX)
        return shared.tolist()

    def gather(self, item: Any, everywhere: bool = True) -> list[Any]:
        """Every rank's item, which is pickled. If not `everywhere`, ranks other than 0 get none."""
        items = [item] * self.size if everywhere or self.rank == 0 else []
        if self.size > 1 and everywhere:
            dist.all_gather_object(items, item)
        elif self.size > 1:
            dist.gather_object(item, items or None)
        return items

    def first_found(self, found: str | None) -> str | None:
        """What the first rank to have found something found."""
        return next(filter(None, self.gather(found)), None)

    def follow_first(self, tensors: Sequence[Tensor]) -> None:
        """Overwrite each tensor with rank 0's."""
        for tensor in tensors if self.size > 1 else ():
            dist.broadcast(tensor, 0)

    def share(self, total: int, multiple: int = 1) -> int:
        """One rank's part of a total, rounded down to a multiple, and never nothing."""
        return max(1, total // (self.size * multiple)) * multiple


ALONE = Ranks()
