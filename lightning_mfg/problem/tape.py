"""A crowd that notes what a game reads of it, so that autograd can tell how much each reading matters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_mfg.problem.population import Kernel, Statistic


class Reading(NamedTuple):
    """One answer of the crowd, for each row. The game got `value + leaf`, and the leaf is zero.

    Attributes:
        kind: The method that was called.
        conditions: The view's, as pairs of a discrete component and its value.
        fn: That of `expect` or `pairwise`.
        z: The states of `pairwise` or `density`.
        components: Those of `density`.
    """

    kind: str
    conditions: frozenset[tuple[int, int]]
    view: Any
    value: Tensor
    leaf: Tensor
    fn: Any = None
    z: Tensor | None = None
    components: tuple[int, ...] = ()


class Tape:
    """A `DetailedCrowd` for calls with so many rows. `nudge` may change each answer, given its reading."""

    def __init__(self, crowd: Any, rows: int, nudge: Callable[[Reading], Tensor] | None = None) -> None:
        self.crowd, self.rows, self.nudge = crowd, rows, nudge
        self.horizon, self.asked = crowd.horizon, crowd.asked
        self.readings: list[Reading] = []
        self.conditions: frozenset[tuple[int, int]] = frozenset()

    def given(self, component: int, value: int) -> "Tape":
        view = Tape(self.crowd.given(component, value), self.rows, self.nudge)
        view.readings, view.conditions = self.readings, self.conditions | {(component, value)}
        return view

    def mean(self, t: Tensor) -> Tensor:
        return self._once("mean", t)

    def control_mean(self, t: Tensor) -> Tensor:
        return self._once("control_mean", t)

    def mass(self, t: Tensor) -> Tensor:
        return self._once("mass", t)

    def expect(self, fn: Statistic, t: Tensor) -> Tensor:
        return self._note("expect", self.crowd.expect(fn, t), fn)

    def pairwise(self, fn: Kernel, z: Tensor, t: Tensor) -> Tensor:
        return self._note("pairwise", self.crowd.pairwise(fn, z, t), fn, z.detach())

    def density(self, z: Tensor, t: Tensor, components: tuple[int, ...]) -> Tensor:
        return self._note("density", self.crowd.density(z, t, components), None, z.detach(), components)

    def quantile(self, q: Tensor, t: Tensor, component: int) -> Tensor:
        return self._note("quantile", self.crowd.quantile(q, t, component))

    def slopes(self, costs: Tensor) -> list[Tensor]:
        """Of each row's cost in each of its readings."""
        if not costs.requires_grad or not self.readings:
            return [torch.zeros_like(each.value) for each in self.readings]
        leaves = [each.leaf for each in self.readings]
        return list(torch.autograd.grad(costs.sum(), leaves, materialize_grads=True))

    def _once(self, kind: str, t: Tensor) -> Tensor:
        for reading in self.readings:
            if (reading.kind, reading.conditions) == (kind, self.conditions):
                return self._answer(reading.value, reading)
        return self._note(kind, getattr(self.crowd, kind)(t))

    def _note(self, kind: str, value: Tensor, *rest: Any) -> Tensor:
        value = value.expand(self.rows, *value.shape[1:])
        leaf = value.new_zeros(value.shape).requires_grad_()
        self.readings.append(Reading(kind, self.conditions, self.crowd, value.detach(), leaf, *rest))
        return self._answer(value, self.readings[-1])

    def _answer(self, value: Tensor, reading: Reading) -> Tensor:
        return value + (reading.leaf + self.nudge(reading) if self.nudge else reading.leaf)
