"""How fast the crowd that agents see follows the particles.

Particles take up to N iterations to show a change of the control. Where a best response overshoots the crowd
many times over, that delay makes the two swing apart. So the crowd has a speed limit, which bounds a swing
however strong the coupling is. The limit falls at each turn, and rises while the crowd keeps its direction.
"""

import torch
from torch import Tensor

_SHORTEST_MEMORY, _MEMORY_PER_ITERATION = 4.0, 0.1
_FIRST_SPEED, _LOWEST_SPEED = 0.002, 2e-4  # In units per iteration.
_LEAST_JOURNEY = 4.0  # A short run starts faster, so that it can take the crowd this many units.
_QUICK, _RECENT, _SLOW = 1 / 10, 1 / 25, 1 / 60
_STEADY, _BRAKE, _ACCELERATE = 0.7, 0.015, 0.03
_NOISE_MEMORY, _PRICE_MEMORY = 10.0, 20.0
_LEAST_SIGNAL = 0.4
_STILL, _HURRY = 0.2, 0.04


class Damper:
    """Watches the discrepancies: how each grid time's newest particles differ from the crowd's statistics.

    Attributes:
        units: The size of each statistic. They are fixed, or they would grow with a swing.
        quick: A short average of the discrepancies, in those units.
        recent: A longer one. Where the two agree, the particles take no notice of the crowd's move.
        heading: A long average of its direction. The two point apart when the crowd has overshot.
        speed: The limit.
        calm: The iterations over which the crowd must be averaged for its noise to fall below its error.
        stiffness: For each control, how many times its best response takes back a change of its mean.
        memory: The iterations over which the crowd must be averaged to keep to the limit.
    """

    SINCE_FORMAT_2 = ("calm", "stiffness")

    def __init__(self, time_count: int, features: int, like: Tensor) -> None:
        self.stiffness = like.new_zeros(())
        self.calm = like.new_zeros(())
        self.units = like.new_ones(features)
        self.quick, self.heading = (
            like.new_zeros(time_count, features),
            like.new_zeros(time_count, features),
        )
        self.recent = like.new_zeros(time_count, features)
        self.speed, self.memory = like.new_full((), _FIRST_SPEED), like.new_full((), _SHORTEST_MEMORY)

    def start(self, units: Tensor, guess_error: Tensor, length: int) -> None:
        """`guess_error` is how far, in units, the first guess lies from the paths under a resting control."""
        self.units, self.speed = units, self.speed.clamp_min(_LEAST_JOURNEY / length) + guess_error / 100

    def observe(self, discrepancy: Tensor, size: int, done: Tensor) -> None:
        """`size` components share the discrepancy's length. `done` is the share of the round.

        The discrepancy may be that of evenly spaced times alone, and may leave out the last statistics.
        """
        times, features = discrepancy.shape
        quick, recent, heading = (
            x[:: (len(x) - 1) // (times - 1), :features] for x in (self.quick, self.recent, self.heading)
        )
        novelty = (discrepancy / self.units[:features]).sub_(quick)
        quick.add_(novelty, alpha=_QUICK)
        noise, length = novelty.square().sum(), quick.norm().clamp_min(1e-15)
        # The part of the short average that is only the particles' noise has no heading, and moves nothing.
        square, direction = length * length, quick / length
        signal = square.sub(noise, alpha=_QUICK / 2).clamp_min(0)
        agreement = (direction * heading).sum().sub((signal / square).clamp_min(_LEAST_SIGNAL), alpha=_STEADY)
        heading.lerp_(direction, _SLOW)
        stillness = (_STILL - torch.dist(quick, recent) / length).clamp_min(0)
        recent.lerp_(quick, _RECENT)
        rise = (_ACCELERATE * agreement).add(stillness, alpha=_HURRY / _STILL) * (
            self.memory > _SHORTEST_MEMORY
        )
        change = torch.where(agreement < 0, _BRAKE * agreement, rise)
        self.speed.mul_(change.exp()).clamp_min_(_LOWEST_SPEED * (1 - done).square() + 1e-8)
        torch.div(_NOISE_MEMORY * noise, recent.square().sum().clamp_min(1e-30), out=self.calm)
        torch.div((signal / (times * size)).sqrt(), self.speed, out=self.memory).clamp_min_(_SHORTEST_MEMORY)

    def rate(self, damping: float, iteration: Tensor) -> Tensor:
        """The share of the way that the statistics go in an iteration. It falls as far as noise asks."""
        return 1 / (
            damping * self.memory.maximum(self.calm.clamp_max(2 * _MEMORY_PER_ITERATION * iteration))
        ).clamp_min(1)

    def control_rate(self, damping: float, iteration: Tensor) -> Tensor:
        """The same for each mean control. One of stiffness K needs 1 + K times the memory."""
        memory = (
            (_MEMORY_PER_ITERATION * iteration).clamp_min(_PRICE_MEMORY)
            * (1 + self.stiffness)
            * (self.stiffness > 0)
        )
        return self.rate(damping, iteration).minimum(1 / (damping * memory).clamp_min(1))

    def state(self) -> dict[str, Tensor]:
        return {
            name: getattr(self, name)
            for name in ("units", "quick", "recent", "heading", "speed", "memory", "calm", "stiffness")
        }
