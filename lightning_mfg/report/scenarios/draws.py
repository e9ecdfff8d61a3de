"""Fresh scenarios of a solution, as arrays to draw."""

from typing import Any, NamedTuple

import numpy as np
import torch

from lightning_mfg.evaluation.estimate import sample_size
from lightning_mfg.report.marginals import Cloud
from lightning_mfg.report.series import drawable
from lightning_mfg.report.subject import Subject

_SCENARIOS, _AGENTS, _NUMBERS = 128, 128, 2**17  # The last is for all states of one time.


class Draws(NamedTuple):
    """S scenarios of N agents at R times: `t` (R,), `weights` (R, S, N), and `z` and `u` (R, S, N, ·)."""

    t: np.ndarray
    z: np.ndarray
    weights: np.ndarray
    u: np.ndarray

    def one(self, number: int) -> Cloud:
        return Cloud(self.t, self.z[:, number], self.weights[:, number])

    def pooled(self, last: bool) -> Cloud:
        """All scenarios as one crowd: at each time, or at the `last` alone."""
        t, z, weights = (x[-1:] if last else x for x in self[:3])
        return Cloud(t, z.reshape(len(t), -1, z.shape[-1]), weights.reshape(len(t), -1) / z.shape[1])


@torch.no_grad()
def draw_scenarios(solution: Subject, count: int | None = None, agents: int | None = None) -> Draws:
    """By default many small ones: fewer in many dimensions, and fewer after a short run."""
    solved: Any = solution._equilibrium
    dim, settings = solution.game.state_dim, solved.settings
    agents = agents or max(settings.group_size, min(_AGENTS, _NUMBERS // (_SCENARIOS * dim)) // 16 * 16)
    count = count or max(16, min(sample_size(dim, _SCENARIOS, settings.effort), _NUMBERS // (agents * dim)))
    found = solved.scenarios(count, agents)
    return Draws(*map(drawable, (found.t, found.z, found.weights, found.u)))
