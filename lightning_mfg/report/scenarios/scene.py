"""What the figures of a game with common noise share: many small scenarios, and a few large ones."""

from functools import cached_property
from typing import Any

import numpy as np
import torch

from lightning_mfg.method.scenarios.equilibrium import ScenarioEquilibrium
from lightning_mfg.problem.game import Reference
from lightning_mfg.report.crowd_scene import CrowdScene, Kind
from lightning_mfg.report.marginals import Cloud, average, deviation
from lightning_mfg.report.scenarios.draws import Draws, draw_close_ups, draw_scenarios
from lightning_mfg.report.series import drawable
from lightning_mfg.report.subject import Subject

_TIMES, _SAMPLE, _NUMBERS, _GONE = 11, 4096, 200_000, 1e-3
_SAME, _STILL = 1e-4, 0.02  # In a component's spread over all times and scenarios.


class ScenarioScene(CrowdScene):
    """Its crowd is that of all scenarios together, in which no value or control has a meaning."""

    @cached_property
    def draws(self) -> Draws:
        with self.apart():
            return draw_scenarios(self.solution)

    @cached_property
    def close_ups(self) -> Draws:
        with self.apart():
            return draw_close_ups(self.solution)

    @cached_property
    def views(self) -> list["OneScenario"]:
        return [OneScenario(self, self.close_ups.one(number)) for number in range(self.close_ups.z.shape[1])]

    @cached_property
    def aggregate(self) -> list[int]:
        """The components that vary, and yet are the same for all agents of a scenario."""
        within, whole = self._spreads
        return [i for i in self.continuous if within[i] < _SAME * whole[i]]

    @cached_property
    def own(self) -> list[int]:
        """The continuous components in which a scenario's agents differ."""
        return [i for i in self.continuous if i not in self.aggregate and self._spreads[0][i] > 0]

    @cached_property
    def moving(self) -> list[int]:
        """The continuous components whose mean or spread changes, and which are no circles."""
        x, weights = np.moveaxis(self.draws.z, -1, 0), self.draws.weights
        # With no horizon the scenarios may be too short to change, but they start apart.
        means = average(x, weights).std((1, 2)) if self.options.stationary else 0
        change = means + sum(np.nan_to_num(f(x, weights).std(1)).mean(1) for f in (average, deviation))
        moves, lines = change > _STILL * self._spreads[1], [i for i in self.continuous if not self.periods[i]]
        return [i for i in lines if moves[i]] or lines[:1]

    def choose(self) -> list[int]:
        """Agents are drawn in what tells them apart, but for their fixed traits."""
        changing = [i for i in self.own if self.periods[i] or i in self.moving]
        return changing[:2] or (self.own or self.aggregate or self.continuous)[:1]

    def density(self, source: object, t: float, kind: Kind, points: np.ndarray) -> np.ndarray:
        """From the scenarios at hand. The solution's own is finer, and would take longer than all figures."""
        cloud = self.draws.pooled(self.options.stationary)
        row = int(np.abs(cloud.t - t).argmin())
        return cloud.density(self, row, points, self.among(cloud.z[row], kind))

    @cached_property
    def _spreads(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each component: the most within a scenario, and that over all."""
        z = np.nan_to_num(self.draws.z)
        return z.std(2).max((0, 1)), z.std((0, 1, 2))

    @cached_property
    def _samples(self) -> list[np.ndarray]:
        return _members(
            self.draws.pooled(self.options.stationary), min(_SAMPLE, _NUMBERS // self.dim), _TIMES
        )


class OneScenario(CrowdScene):
    """Values and controls are those in this scenario's crowd; with no horizon, in its last."""

    def __init__(self, scene: ScenarioScene, cloud: Cloud) -> None:
        super().__init__(scene.solutions, scene.reference)
        self.cloud, self.listed, self.picked = cloud, scene.listed, scene.picked
        self._crowds = _members(cloud, cloud.z.shape[1], len(cloud.t))

    def sample(self, t: float) -> np.ndarray:
        return self._crowds[self._row(t)]

    def mass(self, t: float) -> float:
        return float(np.nansum(self.cloud.weights[self._row(t)]))

    def ask(self, source: Subject | Reference, what: str, t: float, *z: np.ndarray) -> np.ndarray:
        states, crowd = (torch.from_numpy(x).to(self._like.dtype) for x in (*z, self.sample(t)))
        with torch.no_grad():
            return drawable(getattr(source, what)(float(t), states, crowd)).reshape(len(states), -1)

    def density(self, source: object, t: float, kind: Kind, points: np.ndarray) -> np.ndarray:
        return self.cloud.density(self, self._row(t), points, self.among(self.cloud.z[self._row(t)], kind))

    def _crowd(self, t: float) -> Any:
        solved, z = self.solution._equilibrium, torch.from_numpy(self.sample(t)).to(self._like)
        assert isinstance(solved, ScenarioEquilibrium)
        return solved.crowd_of(z, torch.ones_like(z[:, 0]))

    def _row(self, t: float) -> int:
        return -1 if self.options.stationary else int(np.abs(self.cloud.t - t).argmin())

    @cached_property
    def _samples(self) -> list[np.ndarray]:
        return self._crowds[:: max(1, (len(self._crowds) - 1) // (_TIMES - 1))]


def _members(cloud: Cloud, count: int, times: int) -> list[np.ndarray]:
    """At evenly spaced times, so many states with equal weights. A crowd that has gone stays as it was."""
    found: list[np.ndarray] = []
    marks = (np.random.default_rng(0).permutation(count) + 0.5) / count
    for row in np.linspace(0, len(cloud.t) - 1, times if len(cloud.t) > 1 else 1).round().astype(int):
        rungs = np.nan_to_num(cloud.weights[row]).cumsum()
        index = np.searchsorted(rungs, marks * rungs[-1]).clip(max=len(rungs) - 1)
        found.append(found[-1] if found and rungs[-1] <= _GONE else cloud.z[row, index])
    return found
