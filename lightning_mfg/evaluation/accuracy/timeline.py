"""The steps of the simulations, through the sampled times, and shorter where the game is stiff or sudden."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from lightning_mfg.evaluation.accuracy.learnt import Learnt

_STEP_TIMES_RATE = 0.15  # A midpoint step of this length misses a stiff game's variance by about 0.3%.
# Near T a step takes at most the first share of the time that is left, until that is the second share of the
# last sampled interval. This resolves the value's boundary layer, which a jump in g makes very sharp.
_SMOOTH_END, _ROUGH_END = (0.5, 0.3), (0.25, 0.1)
_POWER_ITERATIONS, _PROBE = 3, 0.03
_INSTANTS, _MISSED_IN_A_STEP = 7, 1e-3  # The second is in scales of the state.


class Timeline:
    """A grid from 0 to T, which holds the sampled times.

    Attributes:
        time_indices: The particles' grid time at each sampled time.
        weights: The share of the horizon that each stands for.
        times: The grid.
        first_steps: Where in the grid each sampled time is.
        stiffness: The rate at which neighbouring paths meet or part, in the mean over the horizon.
    """

    def __init__(self, learnt: Learnt, time_indices: list[int], steps: int, most: int, rough: bool) -> None:
        game, count = learnt.game, learnt.time_steps
        self.time_indices = time_indices
        edges = [time_index / count * game.horizon for time_index in (*self.time_indices, count)]
        middles = [0, *((a + b) / 2 for a, b in pairwise(edges[:-1])), game.horizon]
        self.weights = learnt.z.new_tensor(middles).diff() / game.horizon

        rates = closed_loop_rates(learnt)
        self.stiffness = float(rates.mean())
        usual, needed = [], []
        for (a, b), for_time in zip(pairwise(edges), _steps_for_time(learnt, edges), strict=True):
            inside = rates[(learnt.t[:, 0] - (a + b) / 2).abs() <= (b - a) / 2 + game.horizon / count]
            rate = float(inside.square().mean().sqrt().nan_to_num(0, 0))
            usual.append(max(1, round(steps * (b - a) / game.horizon)))
            needed.append(max(usual[-1], for_time, math.ceil((b - a) * rate / _STEP_TIMES_RATE)))
        afforded = min(1, (most / steps - 1) * sum(usual) / max(1, sum(needed) - sum(usual)))

        self.times: list[float] = []
        self.first_steps: list[int] = []
        for (a, b), least, wanted in zip(pairwise(edges), usual, needed, strict=True):
            parts = least + round(afforded * (wanted - least))
            if rough and b < game.horizon:
                parts = max(parts, math.ceil((b - a) / (game.horizon - b) / _ROUGH_END[0]))
            self.first_steps.append(len(self.times))
            self.times += [a + (b - a) * part / parts for part in range(parts)]
        share, last = _ROUGH_END if rough else _SMOOTH_END
        while (left := game.horizon - self.times[-1]) > last * (game.horizon - edges[-2]):
            self.times.append(self.times[-1] + share * left)
        self.times.append(game.horizon)
        self.steps = len(self.times) - 1

    def step(self, number: int) -> tuple[float, float]:
        """When a step begins, and its length."""
        return self.times[number], self.times[number + 1] - self.times[number]


def _steps_for_time(learnt: Learnt, edges: list[float]) -> list[int]:
    """The steps that each interval needs, for how the drift at a few fixed states changes within it."""
    game, ends = learnt.game, learnt.z.new_tensor(edges)
    rows = torch.searchsorted(learnt.t[:, 0].contiguous(), ends[:-1]).clamp_max(len(learnt.z) - 1)
    shares = (torch.arange(_INSTANTS, device=ends.device) + 0.5) / _INSTANTS
    t = (ends[:-1, None] + ends.diff()[:, None] * shares).view(-1, 1)
    z = learnt.z[rows].repeat_interleave(_INSTANTS, 0)
    drifts = game.drift(t, z, learnt.control(t, z), learnt.crowd).unflatten(0, (-1, _INSTANTS))
    missed = (drifts.mean(1) - drifts[:, _INSTANTS // 2]) * ends.diff()[:, None] / learnt.state_scale
    sizes = missed.nan_to_num(0, 0, 0).square().mean(1).sqrt()
    return (sizes / _MISSED_IN_A_STEP).sqrt().ceil().clamp_max(_INSTANTS).long().tolist()


def closed_loop_rates(learnt: Learnt) -> Tensor:
    """At each sampled particle, the largest eigenvalue of the controlled drift's Jacobian, in size."""
    game, t, scale = learnt.game, learnt.t, learnt.state_scale
    drift = game.drift(t, learnt.z, learnt.u, learnt.crowd)
    direction, growths = torch.randn_like(learnt.z) * learnt.movable, []
    for _ in range(_POWER_ITERATIONS):
        z = learnt.z + _PROBE * scale * torch.nn.functional.normalize(direction, dim=1, eps=1e-30)
        direction = (game.drift(t, z, learnt.control(t, z), learnt.crowd) - drift) / (_PROBE * scale)
        direction = direction.nan_to_num(0, 0, 0)
        growths.append(direction.norm(dim=1))
    # Two steps together, since a position and a speed hand a disturbance back and forth.
    return (growths[-1] * growths[-2]).sqrt()
