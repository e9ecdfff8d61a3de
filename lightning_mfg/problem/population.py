"""The crowd as a game sees it: row by row, each at its own time."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from lightning_mfg.problem.errors import InputError

Statistic = Callable[[Tensor], Tensor]
Kernel = Callable[[Tensor, Tensor], Tensor]


class Crowd(Protocol):
    """A law of states and controls at every time.

    `t` is (n, 1), or (1, 1) where all rows share a time; a result may then have one row too.
    """

    horizon: float
    asked: set[str]  # Which of "control_mean", "partners" and "at" a game has used: each costs extra.

    def mean(self, t: Tensor) -> Tensor: ...

    def control_mean(self, t: Tensor) -> Tensor: ...

    def expect(self, fn: Statistic, t: Tensor) -> Tensor: ...

    def pairwise(self, fn: Kernel, z: Tensor, t: Tensor) -> Tensor: ...


class Population:
    """The crowd at each row's own time. No gradient flows into it: one agent cannot move the crowd."""

    def __init__(self, crowd: Crowd, t: Tensor, rows: int) -> None:
        self._crowd, self._t, self._rows = crowd, t.detach() if t.requires_grad else t, rows

    @cached_property
    def mean(self) -> Tensor:
        """The mean state, shape (n, d)."""
        return self._per_row(self._crowd.mean(self._t))

    @cached_property
    def control_mean(self) -> Tensor:
        """The mean control, shape (n, m)."""
        self._crowd.asked.add("control_mean")
        return self._per_row(self._crowd.control_mean(self._t))

    def expect(self, fn: Statistic) -> Tensor:
        """E fn(Y) per row. `fn` maps states (k, d) to (k,) or (k, j)."""

        def checked(y: Tensor) -> Tensor:
            result = fn(y)
            if not isinstance(result, Tensor) or result.ndim == 0 or len(result) != len(y):
                raise InputError(
                    f"The function given to population.expect returned {_describe(result)} for states of "
                    f"shape {tuple(y.shape)}, expected ({len(y)},) or ({len(y)}, j): one result per state. "
                    "Reduce over the last axis only; expect takes the mean."
                )
            return result.to(y.dtype)

        self._crowd.asked.add("partners")
        return self._per_row(self._crowd.expect(checked, self._t))

    def pairwise(self, fn: Kernel, z: Tensor) -> Tensor:
        """E fn(z, Y) per row, differentiable in `z`.

        `fn(x, y)` broadcasts, with the state on the last axis, and gives a number or a vector per pair.
        """
        if z.ndim != 2 or len(z) != self._rows:
            raise InputError(
                f"population.pairwise got z of shape {tuple(z.shape)}, expected ({self._rows}, d): "
                "pass the states that the method was given."
            )

        def checked(x: Tensor, y: Tensor) -> Tensor:
            result = fn(x, y)
            pairs = (len(x), y.shape[1])
            shape = result.shape if isinstance(result, Tensor) else ()
            if len(shape) < 2 or shape[0] not in (1, pairs[0]) or shape[1] not in (1, pairs[1]):
                raise InputError(
                    f"The function given to population.pairwise returned {_describe(result)} for x of shape "
                    f"{tuple(x.shape)} and y of shape {tuple(y.shape)}, expected {pairs}, or that with a "
                    "last axis: one result per pair. Index the state as x[..., i], and reduce with dim=-1."
                )
            return result.to(y.dtype).expand(*pairs, *shape[2:])

        self._crowd.asked.add("partners")
        return self._per_row(self._crowd.pairwise(checked, z, self._t))

    def at(self, t: Tensor | float) -> "Population":
        """The crowd at other times: a number, or one per row. Times outside [0, T] go to the nearer end."""
        times = t.to(self._t) if isinstance(t, Tensor) else torch.full_like(self._t[:1], t)
        if times.numel() not in (1, self._rows):
            raise InputError(
                f"population.at got times of shape {tuple(times.shape)}: "
                f"give one number, or one time per row, ({self._rows}, 1)."
            )
        self._crowd.asked.add("at")
        return Population(self._crowd, times.reshape(-1, 1).clamp(0, self._crowd.horizon), self._rows)

    def _per_row(self, values: Tensor) -> Tensor:
        return values.expand(self._rows, *values.shape[1:])


def _describe(result: object) -> str:
    return f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else f"a {type(result).__name__}"
