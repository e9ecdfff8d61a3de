"""What the figures of a plain game share: one with a horizon, and no walls, jumps or common noise."""

from functools import cached_property

import numpy as np
import torch

from lightning_mfg.report.crowd_scene import CrowdScene, Kind
from lightning_mfg.report.series import drawable, mean_and_sd

MANY_DIMENSIONS = 10  # In more, two coordinates hardly move the value.
_ENOUGH = 1000
_ON_A_LINE, _MOST_COMPARED = 0.99, 32  # A correlation; and the dimension up to which the others mean much.


class PlainScene(CrowdScene):
    def choose(self) -> list[int]:
        """In many dimensions, a crowd that lies along a line in their plane is drawn in the first alone."""
        pair = super().choose()
        if self.dim <= MANY_DIMENSIONS or len(pair) < 2:
            return pair
        rows = np.concatenate([z[:, pair] - z[:, pair].mean(0) for z in self._samples])
        return pair[:1] if abs(np.corrcoef(rows.T)[0, 1]) > _ON_A_LINE else pair

    def followed(self, column: int) -> int:
        if self.picked.states or self.dim > _MOST_COMPARED:
            return self.shown[0]
        strength = np.abs(self._correlations(self._centred(self.paths.u[:, :, [column]])[:, 0], slice(-1)))
        return int(strength.argmax()) if strength.any() else self.shown[0]

    def density(self, source: object, t: float, kind: Kind, points: np.ndarray) -> np.ndarray:
        """In many dimensions a run keeps too few particles for a density, and simulated agents join them."""
        x = drawable(self.solution.population(t)[:, self.shown])
        if len(x) < _ENOUGH and self.dim > MANY_DIMENSIONS:
            row = round(t / self.horizon * (len(self.paths.t) - 1))
            x = np.concatenate([x, drawable(self.paths.z[row][:, self.shown])])
        return self.smoothed(x, np.full(len(x), 1 / len(x)), points)

    @cached_property
    def across(self) -> int:
        """The coordinate that the value's landscape runs along."""
        return self.partner(self.controls[0])

    def line(self, t: float, along: np.ndarray) -> np.ndarray:
        """States on the line through the crowd's mean at time t, whose coordinate `across` is `along`."""
        mean = drawable(self.solution.mean(t))
        states = mean + (along - mean[self.across])[:, None] * self._slope
        states[:, self.across] = along
        return states

    @cached_property
    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and SD of each coordinate at time 0."""
        return mean_and_sd(drawable(self.solution.population(0.0)))

    @cached_property
    def track(self) -> tuple[str, np.ndarray] | None:
        """The first landmark whose path spans a plane, and two orthonormal directions in that, (d, 2)."""
        for name, mark in self.landmarks if self.dim > 2 else ():
            if len(mark) > 2 and np.isfinite(mark).all():
                _, sizes, directions = np.linalg.svd(mark - mark[0], full_matrices=False)
                if sizes[1] > 1e-3 * sizes[0] > 1e3 * sizes[2]:
                    return name, (
                        directions[:2] * np.sign(directions[:2] @ np.arange(self.dim)[::-1])[:, None]
                    ).T
        return None

    @cached_property
    def _slope(self) -> np.ndarray:
        """How each coordinate moves with the one `across`, (d,), so that a slice stays within the crowd."""
        z = self._centred(self.paths.z)
        correlations = self._correlations(z[:, self.across], slice(None))
        # Thousands of chance correlations would add up to a direction of their own.
        real = np.abs(correlations) > min(0.6, 4 / np.sqrt(self.paths.z.shape[1]))
        slope = np.nan_to_num(real * correlations * z.std(0) / z[:, self.across].std())
        slope[self.across] = 1
        return slope

    @staticmethod
    def _centred(paths: torch.Tensor) -> np.ndarray:
        """Rows from about ten times, each less the mean of its time."""
        rows = drawable(paths[:: max(1, len(paths) // 10)])
        return np.nan_to_num(rows - rows.mean(1, keepdims=True)).reshape(-1, paths.shape[-1])

    def _correlations(self, x: np.ndarray, times: slice) -> np.ndarray:
        z = self._centred(self.paths.z[times])
        return np.nan_to_num(x @ z / (np.linalg.norm(x) * np.linalg.norm(z, axis=0)))
