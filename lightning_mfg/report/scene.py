"""What the figures of one game share: its runs, its names, and a sample of paths."""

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
from lightning_mfg.problem.placing import in_any_precision
from lightning_mfg.report.components import Picked
from lightning_mfg.report.history import Curve, read_history
from lightning_mfg.report.series import drawable
from lightning_mfg.report.style import shortened
from lightning_mfg.report.subject import Subject

_STREAM, _MOST_TIMES, _LONGEST_NAME = 7, 101, 48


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
        self.picked = Picked()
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
            return self.solution.simulate(max(16, min(500, 200_000 // self.dim)))

    @cached_property
    def times(self) -> np.ndarray:
        return self.time_indices * self.horizon / (len(self.paths.t) - 1)

    def coordinate(self, index: int) -> np.ndarray:
        """One coordinate of the paths, (times, n)."""
        return drawable(self.paths.z[:, :, index])[self.time_indices]

    def name(self, index: int) -> str:
        return shortened(self.options.state_label(index), _LONGEST_NAME)

    def control_name(self, index: int) -> str:
        return shortened(self.options.control_label(index), _LONGEST_NAME)

    @property
    def value_name(self) -> str:
        return "relative value v" if self.options.ergodic else "value v"

    def ask(self, source: Subject | Reference, what: str, t: float, *z: np.ndarray) -> np.ndarray:
        """A solution's or the reference's `value`, `control` or `mean`, with one row for each state."""
        states = [torch.from_numpy(x).to(self._like.dtype) for x in z]
        with torch.no_grad():
            answer = in_any_precision(getattr(source, what), float(t), *states)
            return drawable(answer).reshape(len(z[0]) if z else 1, -1)

    def drift(self, t: float, z: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The game's, under these controls and in the crowd of that time."""
        game = self.solution._equilibrium.game
        states, controls = (torch.from_numpy(x).to(self._like) for x in (z, u))
        with torch.no_grad():
            return drawable(game.drift(game.time(t), states, controls, self._crowd(t)))

    def _crowd(self, t: float) -> Any:
        return self.solution._equilibrium.crowd

    @cached_property
    def landmarks(self) -> list[tuple[str, np.ndarray]]:
        """Names and positions (k, d): k is 1 for a point."""
        marks = [(str(name), drawable(mark)) for name, mark in in_any_precision(self.game.landmarks).items()]
        for name, mark in marks:
            if mark.ndim > 2 or not mark.size or (mark.shape[-1:] != (self.dim,) and self.dim > 1):
                raise InputError(
                    f"{type(self.game).__name__}.landmarks gave {name!r} the shape {mark.shape}: "
                    f"give a point ({self.dim},) or a path (k, {self.dim})."
                )
        return [(name, mark.reshape(-1, self.dim)) for name, mark in marks]

    @cached_property
    def time_indices(self) -> np.ndarray:
        count = len(self.paths.t)
        return np.linspace(0, count - 1, min(count, _MOST_TIMES)).round().astype(int)
