"""The residual of Algorithm 1's alternating steps, with nothing computed twice.

The steps share their particles and their noise. So the transition x → Φx stands until the control steps, v(x)
until the value does, and the test functions until they do. Only v(Φx) is new in every step.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_mfg.method.batch import Batch
from lightning_mfg.method.crowd.random_map import Step
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.residuals import coefficients, euler_end, increment
from lightning_mfg.problem.placed import PlacedGame


class _Transition(NamedTuple):
    """Φx, the running cost on the way and the terminal cost there; and the sums of u, b and σζ."""

    end: Tensor
    running_cost: Tensor
    terminal_cost: Tensor
    sums: list[Tensor]


class Alternation:
    def __init__(self, networks: Networks, game: PlacedGame, h: float) -> None:
        self.networks, self.game, self.h = networks, game, h

    def residuals(
        self, batch: Batch, name: str, limit: Tensor | None, fuse: Callable[..., Any]
    ) -> tuple[Tensor, list[Tensor]]:
        """Those (1, n) on which this network steps, and the quantities of `FAULTS` behind them."""
        networks, value = self.networks, fuse(self.networks.learnt_value)
        *moved, sums = batch.until_step("control", lambda: self._transition(batch, limit, fuse))
        end, running_cost, terminal_cost = moved if name == "control" else (x.detach() for x in moved)
        start_cost = batch.until_step("none", lambda: self.game.terminal_cost(batch.z, batch.crowd))
        before = batch.until_step("value", lambda: value(batch.t, batch.z, start_cost))
        with torch.set_grad_enabled(name != "test"), _held(networks.value_net, name == "control"):
            after = value(batch.t + self.h, end, terminal_cost)
        residuals = increment(running_cost, after, before if name == "value" else before.detach(), self.h)
        return residuals, [*sums, running_cost, torch.cat([terminal_cost, start_cost])]

    def _transition(self, batch: Batch, limit: Tensor | None, fuse: Callable[..., Any]) -> _Transition:
        t, z, game = batch.t, batch.z, self.game
        u = fuse(self.networks.control)(t, z, limit)
        at = coefficients(game, batch.crowd, t, z, u, batch.noise)
        end = fuse(euler_end)(z, at, self.h)
        batch.draw.step = Step(end.detach(), at.shocks[0].detach(), t, z, u.detach())
        sums = [x.detach().sum() for x in (u, at.drift, at.shocks)]
        return _Transition(end, at.running_cost, game.terminal_cost(end, batch.crowd), sums)


@contextmanager
def _held(net: nn.Module, wanted: bool) -> Iterator[None]:
    """The backward pass then keeps and computes nothing for this network's weights, even when compiled."""
    weights = [weight for weight in net.parameters() if weight.requires_grad and wanted]
    try:
        for weight in weights:
            weight.requires_grad_(False)
        yield
    finally:
        for weight in weights:
            weight.requires_grad_()
