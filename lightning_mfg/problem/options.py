"""What a game asks for in its call of `Game.__init__`, besides its sizes."""

import math
from dataclasses import dataclass
from typing import Any

from lightning_mfg.problem.domain import Discrete, Interval, Part, parts_of
from lightning_mfg.problem.errors import InputError, require_count, require_number


@dataclass(frozen=True)
class Options:
    """They are kept apart from the game's attributes, which may have the same names for other ends."""

    discount: float = 0.0
    stationary: bool = False
    parts: tuple[Part, ...] = ()
    jump_count: int = 0
    state_names: tuple[str, ...] = ()
    control_names: tuple[str, ...] = ()
    common_noise_dim: int = 0

    @property
    def absorbs(self) -> bool:
        """Whether an agent can leave."""
        return any(
            kind == "absorb" for part in self.parts if isinstance(part, Interval) for *_, kind in part.walls
        )

    @property
    def ergodic(self) -> bool:
        """Whether the cost is the long-run average."""
        return self.stationary and not self.discount and not self.absorbs

    @property
    def discrete(self) -> dict[int, int]:
        """The discrete components, and how many values each has."""
        return {index: part.k for index, part in enumerate(self.parts) if isinstance(part, Discrete)}

    def described(self) -> dict[str, Any]:
        """Those that change the problem, in plain data. Defaults are left out."""
        domain = ", ".join(map(str, self.parts if len(set(self.parts)) > 1 else self.parts[:1]))
        facts = {"discount": self.discount, "domain": domain, "jump_count": self.jump_count}
        facts["common_noise_dim"] = self.common_noise_dim
        return {name: fact for name, fact in facts.items() if fact}


def checked_options(
    sizes: tuple[int, int], horizon: float, discount: Any, domain: Any, counts: tuple[Any, Any], *names: Any
) -> Options:
    """`sizes` and `names` are those of the state, and then of the control.

    `counts` are those of the jumps and of the common noises.
    """
    return Options(
        require_number("discount", discount, least=0),
        horizon == math.inf,
        parts_of(domain, sizes[0]),
        require_count("jump_count", counts[0], 0),
        _names("state_names", names[0], sizes[0]),
        _names("control_names", names[1], sizes[1]),
        require_count("common_noise_dim", counts[1], 0),
    )


def _names(argument: str, names: Any, count: int) -> tuple[str, ...]:
    if names is None:
        return ()
    listed = [names] if isinstance(names, str) else names
    if (
        not isinstance(listed, list | tuple)
        or len(listed) != count
        or not all(type(x) is str for x in listed)
    ):
        raise InputError(f"{argument} is {names!r:.80}: give a list of {count} strings, one per component.")
    return tuple(listed)
