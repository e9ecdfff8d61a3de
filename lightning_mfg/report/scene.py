"""What the figures of one game share: its runs, a sample of paths, and a view of few coordinates."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lightning_mfg.evaluation.estimate import own_stream
from lightning_mfg.method.paths import Paths
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Reference, options_of
from lightning_mfg.report.history import Curve, read_history
from lightning_mfg.report.series import drawable, extent, finite, mean_and_sd
from lightning_mfg.report.style import shortened, symbol
from lightning_mfg.report.subject import Subject

_STREAM, _MOST_TIMES, _LONGEST_NAME = 7, 101, 30


class Scene:
    """Runs of one game. Curves show them all; crowds and landscapes show the first, `solution`.

    All is computed when a figure first asks for it.
    """

    def __init__(
        self, solutions: Sequence[Subject], reference: Reference | None = None, folder: Path | None = None
    ) -> None:
        self.solutions, self.solution, self.game = solutions, solutions[0], solutions[0].game
        self.dim, self.horizon, self.options = self.game.state_dim, self.game.horizon, options_of(self.game)
        self._reference, self._folder = reference, folder
        self._like = self.solution._equilibrium.game.time(0)

    def apart(self) -> Any:
        """Draw in here: a game may use torch's generator anywhere, and the user's stream must not move."""
        return own_stream(self._like.device, _STREAM)

    @cached_property
    def reference(self) -> Reference | None:
        """The equilibrium is no answer to a planner's problem."""
        own = getattr(self.game, "planner_reference" if self.planner else "reference", lambda: None)
        return own() if self._reference is None else self._reference

    @property
    def planner(self) -> bool:
        return self.solution._equilibrium.settings.planner

    @cached_property
    def histories(self) -> list[dict[str, Curve]]:
        return [read_history(s.folder or self._folder, s.metrics.get("iterations")) for s in self.solutions]

    @cached_property
    def paths(self) -> Paths:
        with self.apart():
            return self.solution.simulate(max(16, min(500, 50_000 // self.dim)))

    @cached_property
    def times(self) -> np.ndarray:
        return self.time_indices * self.horizon / (len(self.paths.t) - 1)

    def coordinate(self, index: int) -> np.ndarray:
        """One coordinate of the paths, (times, n)."""
        return drawable(self.paths.z[:, :, index])[self.time_indices]

    def name(self, index: int) -> str:
        names = self.options.state_names
        return shortened(names[index], _LONGEST_NAME) if names else symbol("z", index, self.dim)

    def control_name(self, index: int) -> str:
        names = self.options.control_names
        return shortened(names[index], _LONGEST_NAME) if names else symbol("u", index, self.game.control_dim)

    @cached_property
    def shown(self) -> list[int]:
        """The coordinates that the crowd is drawn in: the first two that are not constant."""
        z = self.paths.z[:, :16]
        constant = (z.amax((0, 1)) == z.amin((0, 1))).cpu().numpy()
        return sorted(np.argsort(constant, kind="stable")[:2].tolist())

    @cached_property
    def lead(self) -> int:
        """The coordinate that slices run along: that which the first control follows most closely."""
        if self.game.control_dim == self.dim or self.dim > 32:
            return self.shown[0]
        strength = np.abs(self._correlations(self._centred(self.paths.u[:, :, :1])[:, 0], slice(-1)))
        return int(strength.argmax()) if strength.any() else self.shown[0]

    @cached_property
    def slope(self) -> np.ndarray:
        """How each coordinate moves with the lead one, (d,), so that a slice stays within the crowd."""
        z = self._centred(self.paths.z)
        correlations = self._correlations(z[:, self.lead], slice(None))
        # Thousands of chance correlations would add up to a direction of their own.
        real = np.abs(correlations) > min(0.6, 4 / np.sqrt(self.paths.z.shape[1]))
        slope = np.nan_to_num(real * correlations * z.std(0) / z[:, self.lead].std())
        slope[self.lead] = 1
        return slope

    def line(self, t: float, along: np.ndarray) -> np.ndarray:
        """States on the line through the crowd's mean at time t, whose lead coordinate is `along`."""
        mean = drawable(self.solution.mean(t))
        states = mean + (along - mean[self.lead])[:, None] * self.slope
        states[:, self.lead] = along
        return states

    @cached_property
    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and SD of each coordinate at time 0."""
        return mean_and_sd(drawable(self.solution.population(0.0)))

    def ask(self, source: Subject | Reference, what: str, t: float, *z: np.ndarray) -> np.ndarray:
        """A solution's or the reference's `value`, `control` or `mean`, with one row for each state."""
        states = [torch.from_numpy(x).to(self._like.dtype) for x in z]
        with torch.no_grad():
            return drawable(getattr(source, what)(float(t), *states)).reshape(len(z[0]) if z else 1, -1)

    @cached_property
    def landmarks(self) -> list[tuple[str, np.ndarray]]:
        """Names and positions (k, d): k is 1 for a point."""
        marks = [(str(name), drawable(mark)) for name, mark in self.game.landmarks().items()]
        for name, mark in marks:
            if mark.ndim > 2 or not mark.size or (mark.shape[-1:] != (self.dim,) and self.dim > 1):
                raise InputError(
                    f"{type(self.game).__name__}.landmarks gave {name!r} the shape {mark.shape}: "
                    f"give a point ({self.dim},) or a path (k, {self.dim})."
                )
        return [(name, mark.reshape(-1, self.dim)) for name, mark in marks]

    def limits(self, index: int) -> tuple[float, float]:
        """The range of a coordinate that holds the crowd and the landmarks."""
        values = [np.array(extent(self.coordinate(index), 0.03))]
        return extent(finite(np.concatenate(values + [mark[:, index] for _, mark in self.landmarks])), 0.05)

    @cached_property
    def time_indices(self) -> np.ndarray:
        count = len(self.paths.t)
        return np.linspace(0, count - 1, min(count, _MOST_TIMES)).round().astype(int)

    @staticmethod
    def _centred(paths: torch.Tensor) -> np.ndarray:
        """Rows from about ten times, each less the mean of its time."""
        rows = drawable(paths[:: max(1, len(paths) // 10)])
        return np.nan_to_num(rows - rows.mean(1, keepdims=True)).reshape(-1, paths.shape[-1])

    def _correlations(self, x: np.ndarray, times: slice) -> np.ndarray:
        z = self._centred(self.paths.z[times])
        return np.nan_to_num(x @ z / (np.linalg.norm(x) * np.linalg.norm(z, axis=0)))
