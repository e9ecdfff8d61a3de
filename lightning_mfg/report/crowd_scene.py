"""How the figures see a crowd: its kinds of agent, the components drawn, and views inside its domain."""

import copy
import itertools
import math
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from lightning_mfg.evaluation.grid.chain.reference import ChainReference
from lightning_mfg.problem.domain import Circle, Discrete, Interval, Part
from lightning_mfg.problem.game import Reference
from lightning_mfg.report.components import MOST_COMPONENTS
from lightning_mfg.report.scene import Scene
from lightning_mfg.report.series import drawable, extent
from lightning_mfg.report.smoothing import smoothed
from lightning_mfg.report.style import BLUE, COLORS, shortened
from lightning_mfg.report.subject import Subject

_TIMES, _NUMBERS, _FEW = 11, 200_000, 20  # The samples' times, the size of each, and too few rows to go by.
_GONE = 1e-3  # A crowd with less mass than this has no say in the view.
_REACH = 2.0  # A wall is brought into view from this many widths of the crowd.
_CORRELATED, _CHANCE = 0.25, 4.0  # A correlation counts above the first, and above so many standard errors.
_FEW_CONTROLS = 4  # Drawn of a control that has too many components to draw all.
_FINEST = {1: 1 / 300, 2: 1 / 120}  # The least SD of a drawn density, as a share of the view.
_ON_WALL, _LEAST_ATOM = 1e-5, 0.005  # Of the view's width, and of the crowd.


class Kind(NamedTuple):
    """A value for each discrete component. With no values it is the whole crowd."""

    values: tuple[int, ...]
    label: str
    color: str


EVERYONE = Kind((), "", BLUE)


class CrowdScene(Scene):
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

    def grid_times(self, count: int, exactly: bool = False) -> np.ndarray:
        """The nearest times that have particles: each once, unless there must be `exactly` so many."""
        if self.options.stationary:
            return np.zeros(1)
        steps = self.solution._equilibrium.settings.time_steps
        times = np.linspace(0, steps, count).round() / steps * self.horizon
        return times if exactly else np.unique(times)

    @property
    def drains(self) -> bool:
        """Whether the crowd dwindles. In a steady one, newcomers replace those who leave."""
        return self.options.absorbs and not self.options.stationary

    def mass(self, t: float) -> float:
        return float(self.solution.mass(t).nan_to_num()) if self.drains else 1.0

    def gone_at(self, t: float) -> bool:
        return self.mass(t) <= _GONE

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
        most = 48 if len(values) == 1 else 20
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

    @property
    def commonest(self) -> Kind:
        return max(self.kinds, key=lambda kind: self.among(self.visited, kind).sum())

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

    def choose(self) -> list[int]:
        """The first two continuous components that are not constant, of which there may be one or none."""
        if len(self.continuous) < 2:
            return self.continuous
        return list(itertools.islice(filter(self.varies, self.continuous), 2)) or self.continuous[:1]

    def varies(self, index: int) -> bool:
        return bool(np.ptp(self.visited[:, index]) != 0)

    @cached_property
    def listed(self) -> list[int]:
        """The continuous components to draw: the user's, if there are any."""
        return (
            [i for i in self.picked.states if i in self.continuous] if self.picked.states else self.choose()
        )

    @property
    def shown(self) -> list[int]:
        """Those of a figure with room for two."""
        return self.listed[:2]

    @property
    def lead(self) -> int:
        return self.listed[0]

    def narrowed(self, index: int) -> Self:
        """The same scene, drawn in one component."""
        view = copy.copy(self)
        view.listed, view.visited, view._samples = [index], self.visited, self._samples
        return view

    @cached_property
    def steering(self) -> dict[int, int] | None:
        """The control's component for each of the state's, if it has one for all, or for the continuous."""
        for components in (self.continuous, range(self.dim)):
            if self.game.control_dim == len(components):
                return {index: column for column, index in enumerate(components)}
        return None

    @cached_property
    def controls(self) -> list[int]:
        """The components of the control to draw: the user's, those of the user's states, or all."""
        if self.picked.controls:
            return list(self.picked.controls)
        count = self.game.control_dim
        if self.steering and self.listed and (self.picked.states or count > MOST_COMPONENTS):
            return [self.steering[index] for index in self.listed]
        return list(range(count if count <= MOST_COMPONENTS else _FEW_CONTROLS))

    def partner(self, column: int) -> int:
        """The component of the state that one of the control is drawn against."""
        own = [
            index for index, k in (self.steering or {}).items() if k == column and index in self.continuous
        ]
        if own and (own[0] in self.listed or (not self.picked.states and self.varies(own[0]))):
            return own[0]
        return self.followed(column)

    def followed(self, column: int) -> int:
        """The same, where the control has no component for each of the state's."""
        return self.lead

    def limits(self, index: int) -> tuple[float, float]:
        """A whole circle; or the range that holds each kind, the landmarks and the walls near them."""
        if self.periods[index]:
            return 0.0, float(self.periods[index])
        if index not in self._limits:
            self._limits[index] = self._held(index)
        return self._limits[index]

    def _held(self, index: int) -> tuple[float, float]:
        values = [extent(self.visited[:, index], 0.05), *(self._range(kind, index) for kind in self.kinds)]
        pad = 0.05 * np.ptp(values)
        marks = [mark[:, index] + side for _, mark in self.landmarks for side in (-pad, pad)]
        held = np.concatenate([np.ravel(values), *marks])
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
        least = np.clip(_CHANCE / math.sqrt(len(z)), _CORRELATED, 0.6)
        slopes *= (centred[:, given] @ slopes).std(0) > least * centred.std(0)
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
        """That of being at these points of the shown components, of the kind, and not having left.

        The solver's own estimate is the sharper along a line that ends at a wall, but keeps more noise.
        """
        walled = len(self.shown) == 1 and np.isin(self.limits(self.lead), self.ends[:, self.lead]).any()
        if source is self.solution and not walled:
            z = drawable(self.solution.population(t)[:, self.shown + self.discrete])
            x, values = np.hsplit(z, [len(self.shown)])
            chosen = np.all(values[:, : len(kind.values)] == kind.values, axis=1)
            return self.smoothed(x, chosen * self.mass(t) / len(x), points)
        z = np.column_stack([points, np.tile(kind.values, (len(points), 1))])
        components = self.shown + self.discrete[: len(kind.values)]
        order = np.argsort(components)  # With all components listed, z is read as whole states.
        density = drawable(source.density(float(t), z[:, order], sorted(components)))
        return density * drawable(source.mass(float(t))) if self.drains else density

    def smoothed(
        self, x: np.ndarray, weights: np.ndarray, points: np.ndarray, families: np.ndarray | None = None
    ) -> np.ndarray:
        """The density at `points` of agents whose shown components are `x`, times their total weight."""
        periods, ends = self.periods[self.shown], self.ends[:, self.shown]
        least = _FINEST[len(self.shown)] * np.ptp([self.limits(index) for index in self.shown], axis=1)
        ends = np.where(periods > 0, [0 * periods, periods], ends)
        return smoothed(x, weights, points, least, ends, periods > 0, families)

    def on_walls(self) -> list[tuple[float, float]]:
        """The place of each wall that some of a steady crowd stand on, and their share."""
        x, (low, high) = self.visited[:, self.lead], self.limits(self.lead)
        shares = [
            (end, np.mean(np.abs(x - end) < _ON_WALL * (high - low))) for end in self.ends[:, self.lead]
        ]
        return [(float(end), float(share)) for end, share in shares if share >= _LEAST_ATOM]

    @cached_property
    def _limits(self) -> dict[int, tuple[float, float]]:
        return {}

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
        chosen, x = self.among(self.visited, kind), self.visited[:, index]
        return extent(x[chosen] if chosen.sum() >= _FEW else x, 0.05)
