"""From a guess of the crowd to the equilibrium that damped best responses reach, on either kind of grid.

A sweep turns the crowd x that agents face into the crowd Φ(x) that they make. Heavily damped sweeps follow
the flow x′ = Φ(x) − x, but strong feedback makes that flow stiff. So it is followed by implicit steps, on a
linear model of the sweeps so far. The steps grow while the model predicts well, and end as Anderson's.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import torch
from torch import Tensor

from lightning_mfg.evaluation.grid.guess import InitialLaw
from lightning_mfg.evaluation.grid.secants import Secants, worst
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.placed import PlacedGame

# As shares of the box: the longest first step from a crowd that is near, the shortest step worth taking,
# a move that tests stability, and one that leaves an unstable equilibrium.
_NEAR, _STUCK, _PROBE, _KICK = 0.05, 1e-11, 1e-4, 2e-3
_MOST_PROBES, _MOST_KICKS = 10, 4
USELESS = 2e-2  # The most relative error of the value.
_NEUTRAL = 3e-5  # A mode that grows or decays more slowly runs along a family of equilibria.
_SLOW = 3  # Feedback that magnifies the sampling error of the initial law more than this makes it count.


class NotFinite(InputError):
    """The game gave a number that is not finite, somewhere on the grid."""


@dataclass(frozen=True)
class Feedback:
    """What the sweeps so far have shown of the game. It carries over from one grid to the next.

    Attributes:
        stiffness: The most by which a sweep magnifies a change of the crowd.
        slowness: The distance to the equilibrium over the move of one sweep, in the slowest mode.
        quickness: The rate of the fastest mode, by which a price magnifies an error of the crowd.
        sensitivity: The change of v(0, ·) for each unit by which the crowd changes.
        stable: Whether a small push was seen to die out.
    """

    stiffness: float = 1.0
    slowness: float = 1.0
    quickness: float = 1.0
    sensitivity: float = 0.0
    stable: bool = False

    def carried(self, same_box: bool) -> "Feedback":
        """On another box the crowd may end at another equilibrium."""
        return replace(self, stable=self.stable and same_box)


class Run(ABC):
    """A game on one grid, after a sweep or before the first.

    Attributes:
        faced, made: The crowd before and after the sweep, each as one table with a row for each time.
        unrest: How far the best response itself may still be from its limit.
        feasible: Whether agents could obey the game's constraints in the crowd that they faced.
        distance: How far the crowd may be from the equilibrium at the worst time, as a share of the box.
    """

    game: PlacedGame
    starts: InitialLaw
    faced: Tensor
    made: Tensor
    feedback = Feedback()
    unrest, feasible, distance = 0.0, True, math.inf

    @abstractmethod
    def swept(self, faced: Tensor, tolerance: float) -> Self:
        """A new run, with the best response to the nearest valid crowd, sought from this run's control."""

    @abstractmethod
    def gauge(self) -> Callable[[Tensor], Tensor]:
        """A linear map that takes a change of the crowd to shares of the box, (times, …, k)."""

    @abstractmethod
    def push(self) -> Tensor:
        """A random change of the crowd."""

    @abstractmethod
    def value_distance(self, other: Self) -> float:
        """The mean difference of v(0, ·), in units of cost."""

    @abstractmethod
    def restarted(self, starts: InitialLaw) -> Self:
        """A run from another initial law, with this one as its guess."""

    @property
    def change(self) -> Tensor:
        return self.made - self.faced

    @property
    def least_value(self) -> float:
        """A floor for the value's size, which may be 0 at the equilibrium alone: what a small move makes."""
        below = self.gauge()(self.made)
        spread = worst(below.minimum(1 - below).clamp_min(0))  # As a share of the box.
        return 0.1 * spread * self.feedback.sensitivity + 1e-300

    @property
    def unsettled(self) -> float:
        """The error of v(0, ·) that is due to `distance`."""
        return 2 * self.feedback.sensitivity * self.distance


R = TypeVar("R", bound=Run)


def settle(run: R, tolerance: float, sweeps: int, *, guessed: bool = False) -> R:
    """Sweep until `distance` is within `tolerance`, or the sweeps are spent.

    Args:
        guessed: The crowd may be far from any equilibrium, so the first step is half of a sweep's own.
    """
    feedback = run.feedback
    run = run if hasattr(run, "made") else run.swept(run.faced, tolerance)
    model, failures, radius = Secants(run.gauge()), 0, math.inf if guessed else _NEAR
    best, least = run, math.inf
    for count in range(sweeps + 1):
        change = run.change
        moved = max(worst(run.gauge()(change)), run.unrest)
        # On the way to an equilibrium the moves may grow. Once there, steps that lead off it are not kept.
        if moved < least or not feedback.stable:
            best, least = run, moved
        strictness = max(feedback.slowness, feedback.quickness / 10)
        if strictness * moved <= tolerance or count == sweeps or radius < _STUCK:
            break
        accuracy = min(0.03 * moved, 1e-2)
        # Where even short steps fail, the fault may lie with the response that they are compared with.
        if run.unrest > 0.3 * moved or failures == 2:
            run, model, failures = run.swept(run.faced, accuracy / 10), Secants(run.gauge()), 0
            continue
        residual = model.measure(change)
        size = float(residual.norm())
        radius = 0.5 * size if radius == math.inf else radius
        step, expected, unexplained = model.step(change, radius, 1 / feedback.stiffness, not feedback.stable)
        length, trial = float(model.measure(step).norm()), _tried(run, step, accuracy)
        # A long step keeps the crowd's shape only to first order. A plain one from there mends the rest.
        if trial and length > 2 * size and (model.measure(trial.change) - expected).norm() > 0.3 * size:
            trial = _tried(trial, trial.change / feedback.stiffness, accuracy)
        if trial is None:
            radius = length / 4
            continue
        found = model.measure(trial.change)
        miss = float((found - expected).norm())
        if miss > max(0.6 * size, 3 * unexplained):
            model.forget_most()
        miss /= max(size, float(expected.norm()))
        gain = model.add(trial.faced - run.faced, trial.made - run.made, run.value_distance(trial))
        # A step that is longer than a sweep's own may pass an equilibrium, so it must go as predicted.
        helps = float(found.norm()) < (1.5 if found @ residual > 0 else 1) * size
        if miss < 0.7 or (helps and (length <= max(1.01 * size, 2 * _KICK) or feedback.stable)):
            run, radius, failures = trial, max(radius, (3 if miss < 0.3 else 1.5) * length), 0
            feedback = replace(feedback, stiffness=max(gain, 0.7 * feedback.stiffness, 1))
        else:
            failures += 1
            radius = length / 2**failures
    sensitivity = max(model.sensitivity, feedback.sensitivity * feedback.stable)
    best.feedback, best.distance = replace(feedback, sensitivity=sensitivity), feedback.slowness * least
    return best


def settle_stably(run: R, origin: Tensor, tolerance: float, sweeps: int) -> R:
    """The same, but on a stable equilibrium. Off any other the crowd is pushed, to the side of `origin`."""
    run = settle(run, tolerance, sweeps)
    for _ in range(_MOST_KICKS):
        if run.feedback.stable or not run.distance <= _KICK / 4:
            break
        rates, modes = (model := _probed(run)).modes()
        sizes = [1.0, *(rate for rate in rates.abs().tolist() if rate > _NEUTRAL)]
        run.feedback = feedback = Feedback(
            run.feedback.stiffness, 1 / min(sizes), max(sizes), model.sensitivity
        )
        # A mode that turns faster than it grows only circles the equilibrium, and leads to no other.
        if (growing := rates.real > rates.imag.abs().clamp_min(_NEUTRAL)).any():
            fastest, towards = int((rates.real * growing).argmax()), _probe(run, model, origin - run.faced)
            lean = model.shares_of(model.measure((towards or run).made - run.made))
            side = complex(torch.linalg.pinv(modes)[fastest] @ lean.to(modes)) or 1
            kick = model.move((side * modes[:, fastest]).real)
            kicked = run.swept(run.faced + kick * (_KICK / model.measure(kick).norm()), tolerance)
            kicked = settle(kicked, tolerance, 2 * sweeps, guessed=True)
            if model.measure(kicked.faced - run.faced).norm() > _KICK / 2:
                run = kicked
                continue
        run.feedback = replace(feedback, stable=True)
        run = settle(run, tolerance, sweeps)
    return run


def sampling_error(run: Run, tolerance: float, sweeps: int) -> float:
    """The error of v(0, ·) that feedback makes of the initial law's: from solving with other draws."""
    if run.feedback.slowness <= _SLOW:
        return 0.0
    others = (settle(run.restarted(run.starts.redrawn()), tolerance, sweeps) for _ in range(4))
    return 3 * math.hypot(*map(run.value_distance, others)) / 2


def require_settled(run: R, allowed: float) -> R:
    name = type(run.game.original).__name__
    if not run.feasible:
        raise InputError(
            f"The grid reference of {name} found no equilibrium in which agents can obey the constraining "
            "wall: in the crowd that it ended on, no control keeps them inside. Widen control_bounds, or "
            "give an initial_guess that is nearer to the equilibrium."
        )
    if not run.distance <= allowed:
        raise InputError(
            f"The grid reference of {name} did not converge: its crowd or control may still be "
            f"{run.distance:.2%} from an equilibrium. The game may have none that is stable: weaken the "
            "interaction, add noise, or give an initial_guess."
        )
    if not run.feedback.stable:
        raise InputError(
            f"The grid reference of {name} found only unstable equilibria, from which best responses lead "
            "away: give an initial_guess near a stable one, or weaken the interaction."
        )
    return run


def require_determined(run: Run, share: float) -> None:
    """`share` is how much of the value the uncertainty of the crowd may change."""
    if not share <= USELESS:
        raise InputError(
            f"The grid cannot resolve {type(run.game.original).__name__}: its value is uncertain by "
            f"{share:.1%}, since it hinges on rare states, or on feedback that magnifies small errors. Cut "
            "off the initial law's tails, or weaken the interaction."
        )


def _probed(run: Run) -> Secants:
    """The answers to a random push, and to what is new in each answer, until they account for the push."""
    model, direction = Secants(run.gauge()), run.push()
    push = model.measure(direction)
    for _ in range(_MOST_PROBES):
        if (trial := _probe(run, model, direction)) is None:
            break
        model.add(trial.faced - run.faced, trial.made - run.made, run.value_distance(trial))
        if not model.pairs or model.left_of(push) < 3e-3:
            break
        direction = model.unexplored()
    return model


def _probe(run: R, model: Secants, direction: Tensor) -> R | None:
    length = _PROBE / run.feedback.stiffness / model.measure(direction).norm().clamp_min(1e-100)
    return _tried(run, length * direction, _PROBE / 100)


def _tried(run: R, step: Tensor, tolerance: float) -> R | None:
    """None where the game is not defined, or cannot be played, in that crowd."""
    try:
        trial = run.swept(run.faced + step, tolerance)
    except NotFinite:
        return None
    return trial if trial.feasible or not run.feasible else None
