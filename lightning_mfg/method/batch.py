"""What an iteration's steps share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from torch import Tensor

from lightning_mfg.method.crowd.buffer import Draw
from lightning_mfg.problem.population import Crowd

T = TypeVar("T")


@dataclass
class Batch:
    """All that is random in one iteration's inner steps. The first half of the rows is one half-batch."""

    draw: Draw
    t: Tensor
    z: Tensor
    noise: Tensor
    crowd: Crowd
    _known: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def until_step(self, name: str, compute: Callable[[], T]) -> T:
        """The one result that depends on this network alone. It is computed again after that has stepped."""
        if name not in self._known:
            self._known[name] = compute()
        return self._known[name]

    def outdate(self, names: tuple[str, ...]) -> None:
        """These networks are about to step."""
        self._known = {name: x for name, x in self._known.items() if name not in names}
        if "control" in names:
            self.draw.step = None
