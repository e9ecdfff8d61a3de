"""Where a component of the state can be: on the line, between walls, on a circle, or among a few values."""

import math
from dataclasses import dataclass
from itertools import accumulate
from numbers import Real
from operator import mul
from typing import Any

from lightning_mfg.problem.errors import InputError, require_count, require_number

WALLS = ("reflect", "absorb", "constrain")
MOST_SECTORS = 1024


@dataclass(frozen=True)
class Interval:
    """A component of the state that stays from `low` to `high`. Give it in a game's `domain`.

    Each finite end is a wall, of one of three kinds:

    - `"reflect"` pushes the agent back, at no cost.
    - `"absorb"` ends the agent's game. It pays `Game.exit_cost`, and leaves the crowd.
    - `"constrain"` forbids any control that would cross the wall, as a borrowing limit does. The noise in
      this component must vanish at the wall.

    Args:
        low: The lower end, or `-math.inf` for none.
        high: The upper end, or `math.inf` for none.
        wall: The kind of both walls, or a pair of kinds for the lower and the upper one.
    """

    low: float
    high: float
    wall: str | tuple[str, str] = "reflect"

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            side = getattr(self, name)
            if isinstance(side, bool) or not isinstance(side, Real) or math.isnan(side):
                raise InputError(f"Interval's {name} is {side!r}: give a number, or math.inf for no wall.")
            object.__setattr__(self, name, float(side))
        if not self.low < self.high:
            raise InputError(f"Interval is from {self.low:g} to {self.high:g}: low must be below high.")
        pair = tuple(self.wall) if isinstance(self.wall, list | tuple) else (self.wall, self.wall)
        if len(pair) != 2 or not all(isinstance(kind, str) and kind in WALLS for kind in pair):
            raise InputError(
                f"Interval's wall is {self.wall!r}: give one of {', '.join(WALLS)}, or a pair of them for "
                "the low and the high side."
            )
        object.__setattr__(self, "wall", pair[0] if pair[0] == pair[1] else pair)

    @property
    def walls(self) -> list[tuple[float, int, str]]:
        """For each finite side: its place, the sign of the way in, and what it does."""
        pair = (self.wall, self.wall) if isinstance(self.wall, str) else self.wall
        sides = zip((self.low, self.high), (1, -1), pair, strict=True)
        return [side for side in sides if math.isfinite(side[0])]


@dataclass(frozen=True)
class Circle:
    """A periodic component of the state, such as an angle. Give it in a game's `domain`.

    It lies in [0, period), and an agent who leaves at one end comes back at the other. The game's methods
    should be periodic in it.

    Args:
        period: The length of the circle, such as `2 * math.pi` for an angle.
    """

    period: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "period", require_number("Circle's period", self.period, above=0))


@dataclass(frozen=True)
class Discrete:
    """A component of the state with the values 0, …, k − 1. Give it in a game's `domain`.

    `z` holds the value as a float, so index a table with `z[:, i].long()`. Only `Game.jumps` changes it: the
    drift and the noise in this component are ignored. One that never jumps is a kind of agent, which gives a
    game of several populations; `Population.given` looks at one of them.

    Args:
        k: The number of values.
    """

    k: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", require_count("Discrete's k", self.k))


Part = Interval | Circle | Discrete | None


def parts_of(domain: Any, dim: int) -> tuple[Part, ...]:
    """One for each component, from the `domain` of a game. There are none if every component is free."""
    listed = isinstance(domain, list | tuple)
    if listed and len(domain) != dim:
        raise InputError(
            f"domain has {len(domain)} entries, and the state {dim} components: give one for each, with None "
            "for one that is free, or a single one for all."
        )
    given = list(domain) if listed else [domain]
    for part in given:
        if not isinstance(part, Interval | Circle | Discrete | None):
            raise InputError(
                f"domain holds {part!r}: give None, mfg.Interval(low, high), mfg.Circle(period) or "
                "mfg.Discrete(k)."
            )
    given = [None if isinstance(part, Interval) and not part.walls else part for part in given]
    if not any(given):
        return ()
    parts = tuple(given if listed else given * dim)
    sectors = accumulate((part.k for part in parts if isinstance(part, Discrete)), mul)
    if any(count > MOST_SECTORS for count in sectors):  # The whole product may have a million digits.
        raise InputError(
            f"domain has more than {MOST_SECTORS:,} combinations of discrete values, which is not supported: "
            "use fewer values, or an Interval for a component that has many."
        )
    return parts
