"""Crowds that are only there to try a game's methods with.

A snapshot holds what a game makes of their answers, so these are part of a checkpoint's format.
"""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from lightning_mfg.problem.options import Options
from lightning_mfg.problem.population import Kernel, Statistic

_MOST_TIMES, _TRACE = 16, 1e-9


class StandIn:
    """Plausible details of a crowd."""

    _share = 1.0

    def mean(self, t: Tensor) -> Tensor:
        raise NotImplementedError

    def mass(self, t: Tensor) -> Tensor:
        return torch.full_like(t[:, 0], self._share)

    def given(self, component: int, value: int) -> Self:
        view = copy.copy(self)
        view._share = self._share / (3 + value + component / 8)
        return view

    def density(self, z: Tensor, t: Tensor, components: tuple[int, ...]) -> Tensor:
        mean = self.mean(t)
        x = ((z - mean) / (1 + mean.abs()))[:, list(components)]
        return (0.25 + self._share / 4) / (1 + x.square().sum(1))

    def quantile(self, q: Tensor, t: Tensor, component: int) -> Tensor:
        mean = self.mean(t)[:, component]
        return mean + (q - 0.5) * self._share * mean.abs() / 4


class RowCrowd(StandIn):
    """Rows of states and controls as a `Crowd`: runs of them are its grid times, and it is linear between."""

    def __init__(self, horizon: float, z: Tensor, u: Tensor) -> None:
        self.horizon, self.z, self.u = horizon, z, u
        self.asked: set[str] = set()
        self.time_count = min(_MOST_TIMES, len(z) // 2)
        self._weights = torch.ones_like(z[:, 0]).view(self.time_count, -1)

    def mean(self, t: Tensor) -> Tensor:
        return self._average(self.z, t)

    def control_mean(self, t: Tensor) -> Tensor:
        return self._average(self.u, t)

    def expect(self, fn: Statistic, t: Tensor) -> Tensor:
        return self._average(fn(self.z.clone()), t)

    def pairwise(self, fn: Kernel, z: Tensor, t: Tensor) -> Tensor:
        partners = self.z.unflatten(0, (self.time_count, -1))
        return self._between(lambda at: _mean(fn(z[:, None], partners[at]), self._weights[at]), t)

    def _average(self, values: Tensor, t: Tensor) -> Tensor:
        means = _mean(values.unflatten(0, (self.time_count, -1)), self._weights)
        return self._between(lambda time_index: means[time_index], t)

    def _between(self, at: Callable[[Tensor], Tensor], t: Tensor) -> Tensor:
        position = t[:, 0] * ((self.time_count - 1) / self.horizon)
        time_index = position.long().clamp(0, self.time_count - 2)
        earlier = at(time_index)
        return earlier.lerp(
            at(time_index + 1), (position - time_index).reshape(-1, *[1] * (earlier.ndim - 1))
        )


class VariedCrowd(RowCrowd):
    """One whose parts are real, so that two questions have the same answer only if they do in any crowd.

    Its rows have unequal weights and take every discrete value in turn, and it loses mass where agents leave.
    """

    def __init__(self, horizon: float, z: Tensor, u: Tensor, scale: Tensor, options: Options) -> None:
        super().__init__(horizon, in_every_sector(z, options, 10), u)
        self._scale, self._absorbs = scale, options.absorbs
        self._weights = self._all = self._uneven(11)

    def mass(self, t: Tensor) -> Tensor:
        shares = self._weights.sum(1) / self._all.sum(1)
        left = (0.1 + 0.3 * t[:, 0] / self.horizon) * self._absorbs
        return (1 - left) * self._between(lambda time_index: shares[time_index], t)

    def given(self, component: int, value: int) -> Self:
        """The other rows keep a trace of weight, so that a part with no row is still unlike all others."""
        view, within = copy.copy(self), (self.z[:, component] == value).view_as(self._weights)
        trace = _TRACE * self._uneven(12 + 1031 * component + value)
        view._weights = self._weights * torch.where(within, 1, trace)
        view.z = self.z.index_fill(1, torch.tensor(component), value)
        return view

    def density(self, z: Tensor, t: Tensor, components: tuple[int, ...]) -> Tensor:
        x = ((z - self.mean(t)) / self._scale)[:, list(components)]
        return (0.3 + self.mass(t) / 4) / (1 + x.square().sum(1))

    def quantile(self, q: Tensor, t: Tensor, component: int) -> Tensor:
        """From the least to the largest of all rows, with a median that is not the mean."""
        mean, (low, high) = self.mean(t)[:, component], self.z[:, component].aminmax()
        return mean + (high - mean) * q**2 - (mean - low) * (1 - q) ** 3

    def _uneven(self, key: int) -> Tensor:
        return 1.5 + pattern(self.time_count, len(self.z) // self.time_count, key).to(self.z)


def in_every_sector(z: Tensor, options: Options, key: int) -> Tensor:
    """The states, with each discrete component's values shared out evenly, also the rare ones."""
    columns, counts = list(options.discrete), torch.tensor(list(options.discrete.values()), dtype=torch.long)
    turns = pattern(len(z), len(columns), key).argsort(0) * counts.clamp_min(len(z)) // len(z)
    return z.index_copy(1, torch.tensor(columns, dtype=torch.long), (turns % counts).to(z))


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    """Over the second axis."""
    weights = weights.view(*weights.shape, *[1] * (values.ndim - 2))
    return (values * weights).sum(1) / weights.sum(1)


def pattern(rows: int, columns: int, key: int) -> Tensor:
    """Numbers in (−1, 1) with no order to them, from whole numbers, so that every machine gets the same."""
    x = torch.arange(rows)[:, None] * 7919 + torch.arange(columns) * 104_729 + key * 1_299_709
    for _ in range(3):
        x = ((x % (2**31 - 1)) ** 2 + 12_345) % (2**31 - 1)
    return (x % 2**20 + 0.5).double() / 2**19 - 1
