"""What the figures of an extended game share: its kinds of agent, and views that stay inside its domain."""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lightning_mfg.evaluation.grid.chain.reference import ChainReference
from lightning_mfg.problem.domain import Circle, Discrete, Interval, Part
from lightning_mfg.problem.game import Reference
from lightning_mfg.report.scene import Scene
from lightning_mfg.report.series import drawable, extent
from lightning_mfg.report.style import BLUE, GREEN, ORANGE, shortened
from lightning_mfg.report.subject import Subject

COLORS = (BLUE, ORANGE, GREEN, "#c026d3", "#0891b2", "#a16207")
_TIMES, _NUMBERS, _FEW = 11, 200_000, 20  # The samples' times, the size of each, and too few rows to go by.
_GONE = 1e-3  # A crowd with less mass than this has no say in the view.
_REACH = 2.0  # A wall is brought into view from this many widths of the crowd.
_CORRELATED = 0.25
_ON_WALL, _LEAST_ATOM = 1e-5, 0.005  # Of the view's width, and of the crowd.


class Kind(NamedTuple):
    """A value for each discrete component. With no values it is the whole crowd."""

    values: tuple[int, ...]
    label: str
    color: str


EVERYONE = Kind((), "", BLUE)


class ExtendedScene(Scene):
    """With no horizon, all is taken at t = 0, and nothing is simulated."""

    def part(self, index: int) -> Part:
        return self.options.parts[index] if self.options.parts else None

    @cached_property
    def discrete(self) -> list[int]:
        return list(self.options.discrete)

    @cached_property
    def continuous(self) -> list[int]:
        return [index for index in range(self.dim) if not isinstance(self.part(index), Discrete)]

    @cached_property
    def periods(self) -> np.ndarray:
        """Each component's, and 0 off the circles."""
        return np.array([x.period if isinstance(x, Circle) else 0.0 for x in map(self.part, range(self.dim))])

    @cached_property
    def ends(self) -> np.ndarray:
        """Each component's walls, (2, d), and infinite where it has none."""
        parts = map(self.part, range(self.dim))
        return np.array(
            [(x.low, x.high) if isinstance(x, Interval) else (-math.inf, math.inf) for x in parts]
        ).T

    def moments(self, count: int) -> np.ndarray:
        """So many evenly spaced times, or the one that stands for all."""
        return np.zeros(1) if self.options.stationary else np.linspace(0, self.horizon, count)

    @property
    def drains(self) -> bool:
        """Whether the crowd dwindles. In a steady one, newcomers replace those who leave."""
        return self.options.absorbs and not self.options.stationary

    def mass(self, t: float) -> float:
        return float(self.solution.mass(t).nan_to_num()) if self.drains else 1.0

    def gone(self, times: np.ndarray) -> np.ndarray:
        """(runs, times): where too few remain to have a mean or shares."""
        return np.stack([drawable(solution.mass(times)) <= _GONE for solution in self.solutions])

    @property
    def grid_reference(self) -> ChainReference | None:
        """Unlike a game's own reference, it knows the crowd's density and mass."""
        return self.reference if isinstance(self.reference, ChainReference) else None

    @cached_property
    def combinations(self) -> list[tuple[int, ...]]:
        return list(itertools.product(*map(range, self.options.discrete.values())))

    def label(self, values: tuple[int, ...]) -> str:
        most = 20 if len(values) == 1 else 8
        pairs = zip(self.discrete, values, strict=True)
        return ", ".join(f"{shortened(self.name(index), most)} = {value}" for index, value in pairs)

    @cached_property
    def kinds(self) -> list[Kind]:
        """All combinations of the discrete values; or of many, a few spread evenly over those in use."""
        listed = self.combinations
        if len(listed) > len(COLORS):
            seen = set(map(tuple, self.visited[:, self.discrete].tolist()))
            listed = [values for values in listed if values in seen] or listed
            listed = [
                listed[i] for i in np.unique(np.linspace(0, len(listed) - 1, len(COLORS)).round().astype(int))
            ]
        return [
            Kind(values, self.label(values), color) for values, color in zip(listed, COLORS, strict=False)
        ]

    @property
    def groups(self) -> list[Kind]:
        """What the crowd is split into: its kinds, unless they are too many to be all drawn."""
        return self.kinds if len(self.combinations) <= len(COLORS) else [EVERYONE]

    def among(self, z: np.ndarray, kind: Kind) -> np.ndarray:
        """Which of the states (…, d) are of the kind."""
        return np.all(z[..., self.discrete[: len(kind.values)]] == kind.values, axis=-1)

    def sample(self, t: float) -> np.ndarray:
        """Members of the crowd, at about that time."""
        return self._samples[np.abs(self.moments(_TIMES) - t).argmin()]

    @cached_property
    def visited(self) -> np.ndarray:
        """Members of the crowd at all times."""
        return np.concatenate(self._samples)

    @cached_property
    def shown(self) -> list[int]:
        """The first two continuous components that are not constant, of which there may be one or none."""
        if len(self.continuous) < 2:
            return self.continuous
        constant = np.ptp(self.visited[:, self.continuous], axis=0) == 0
        moving = [index for index, still in zip(self.continuous, constant, strict=True) if not still]
        return moving[:2] or self.continuous[:1]

    @cached_property
    def lead(self) -> int:
        return self.shown[0]

    def limits(self, index: int) -> tuple[float, float]:
        """A whole circle; or the range that holds each kind, the landmarks and the walls near them."""
        if self.periods[index]:
            return 0.0, float(self.periods[index])
        values = [extent(self.visited[:, index], 0.05), *(self._range(kind, index) for kind in self.kinds)]
        held = np.concatenate([np.ravel(values), *(mark[:, index] for _, mark in self.landmarks)])
        low, high, (bottom, top) = np.nanmin(held), np.nanmax(held), self.ends[:, index]
        reach = _REACH * (high - low)
        return float(bottom if low - bottom < reach else low), float(top if top - high < reach else high)

    def span(self, kind: Kind) -> tuple[float, float]:
        """The part of the lead component's limits where the kind goes, and so where its value was learnt."""
        (low, high), (first, last) = self.limits(self.lead), self._range(kind, self.lead)
        if len(self.kinds) == 1 or self.periods[self.lead]:
            return low, high
        near = 0.1 * (high - low)
        return low if first < low + near else first, high if last > high - near else last

    def through(self, t: float, kind: Kind, points: np.ndarray) -> np.ndarray:
        """States whose first shown components are `points`, (n, 1 or 2), through the middle of the kind.

        The other components follow them by their regression in the crowd, as far as the walls allow.
        """
        z, given = self._members(self.sample(t), kind), self.shown[: points.shape[1]]
        centre, circles = z.mean(0), self.periods > 0
        turns = np.exp(2j * np.pi * z[:, circles] / self.periods[circles]).mean(0)
        centre[circles] = np.angle(turns) / (2 * np.pi) % 1 * self.periods[circles]
        centred = np.nan_to_num(z - centre) * ~circles
        slopes = np.linalg.pinv(centred[:, given]) @ centred
        slopes *= (centred[:, given] @ slopes).std(0) > _CORRELATED * centred.std(0)
        states = centre + (points - centre[given]) @ slopes
        states[:, given], states[:, self.discrete] = points, kind.values
        return states.clip(*self.ends)

    def field(self, source: Subject | Reference, what: str, t: float, z: np.ndarray) -> np.ndarray:
        """As `ask`. An ergodic game's value has no level, so a reference's is moved to the learnt one."""
        values = self.ask(source, what, t, z)
        return values + self._level if what == "value" and source is self.reference else values

    def density(
        self, source: Subject | ChainReference, t: float, kind: Kind, points: np.ndarray
    ) -> np.ndarray:
        """That of being at these points of the shown components, of the kind, and not having left."""
        z = np.column_stack([points, np.tile(kind.values, (len(points), 1))])
        components = self.shown + self.discrete[: len(kind.values)]
        order = np.argsort(components)  # With all components listed, z is read as whole states.
        density = drawable(source.density(float(t), z[:, order], sorted(components)))
        return density * drawable(source.mass(float(t))) if self.drains else density

    def on_walls(self) -> list[tuple[float, float]]:
        """The place of each wall that some of a steady crowd stand on, and their share."""
        x, (low, high) = self.visited[:, self.lead], self.limits(self.lead)
        shares = [
            (end, np.mean(np.abs(x - end) < _ON_WALL * (high - low))) for end in self.ends[:, self.lead]
        ]
        return [(float(end), float(share)) for end, share in shares if share >= _LEAST_ATOM]

    @cached_property
    def _samples(self) -> list[np.ndarray]:
        samples: list[np.ndarray] = []
        for t in self.moments(_TIMES):
            gone = bool(samples) and self.drains and not self.solution.mass(t) > _GONE
            count = max(4 * _FEW, _NUMBERS // self.dim)
            samples.append(samples[-1] if gone else drawable(self.solution.population(t)[:count]))
        return samples

    @cached_property
    def _level(self) -> float:
        if self.reference is None or not self.options.ergodic:
            return 0.0
        z = self.visited[:1000]
        return float(
            np.mean(self.ask(self.solution, "value", 0, z) - self.ask(self.reference, "value", 0, z))
        )

    def _members(self, z: np.ndarray, kind: Kind) -> np.ndarray:
        chosen = self.among(z, kind)
        return z[chosen] if chosen.sum() >= _FEW else z

    def _range(self, kind: Kind, index: int) -> tuple[float, float]:
        return extent(self._members(self.visited, kind)[:, index], 0.05)
