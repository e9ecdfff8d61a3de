"""Fresh scenarios of a solution, as arrays to draw."""

from typing import NamedTuple

import numpy as np

from lightning_mfg.evaluation.estimate import sample_size
from lightning_mfg.method.scenarios.equilibrium import ScenarioEquilibrium
from lightning_mfg.report.marginals import Cloud, average, deviation
from lightning_mfg.report.series import drawable
from lightning_mfg.report.subject import Subject

_SCENARIOS, _FEWEST, _AGENTS, _CLOSE_UPS, _CLOSE_AGENTS = 128, 16, 128, 4, 512
_NUMBERS = 2**17  # In all states of one time.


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
        return Cloud(
            t, z.reshape(len(t), -1, z.shape[-1]), weights.reshape(len(t), -1) / z.shape[1], z.shape[1]
        )


def draw_scenarios(solution: Subject) -> Draws:
    """Many small ones. They are fewer in many dimensions, and after a short run."""
    dim, settings = solution.game.state_dim, solution._equilibrium.settings
    agents = max(settings.group_size, min(_AGENTS, _NUMBERS // (_SCENARIOS * dim)) // 16 * 16)
    count = min(sample_size(dim, _SCENARIOS, settings.effort), _NUMBERS // (agents * dim))
    return _drawn(solution, max(_FEWEST, count), agents)


def draw_close_ups(solution: Subject) -> Draws:
    """A few large ones, picked evenly from more along the direction in which their crowds differ most."""
    dim, settings = solution.game.state_dim, solution._equilibrium.settings
    agents = min(sample_size(dim, _CLOSE_AGENTS, settings.effort), _NUMBERS // (_FEWEST * dim) // 16 * 16)
    t, z, weights, u = _drawn(solution, _FEWEST, max(settings.group_size, agents))
    x = np.moveaxis(z, -1, 0)
    moments = np.stack([average(x, weights), deviation(x, weights)]) / x.std((1, 2, 3))[:, None, None]
    moments = np.nan_to_num(moments - moments.mean(-1, keepdims=True), posinf=0, neginf=0).reshape(
        -1, _FEWEST
    )
    order = np.linalg.eigh(moments.T @ moments)[1][:, -1].argsort()
    chosen = order[np.linspace(0, _FEWEST - 1, _CLOSE_UPS).round().astype(int)]
    return Draws(t, z[:, chosen], weights[:, chosen], u[:, chosen])


def _drawn(solution: Subject, count: int, agents: int) -> Draws:
    solved = solution._equilibrium
    assert isinstance(solved, ScenarioEquilibrium)
    return Draws(*map(drawable, solved.scenarios(count, agents, solution.metrics.get("mixing_time"))))
