"""What a game asks for in its call of `Game.__init__`, besides its sizes."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from lightning_mfg.problem.domain import Discrete, Interval, Part, parts_of
from lightning_mfg.problem.errors import InputError, require_count, require_number

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
SHOWN = 4  # Components of a state or a control in a message.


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
    state_dim: int = 1
    control_dim: int = 1

    def state_label(self, index: int) -> str:
        """The game's name for a component of the state; or z₁, z₂, …, or z where it is the only one."""
        return self.state_names[index] if self.state_names else _symbol("z", index, self.state_dim)

    def control_label(self, index: int) -> str:
        """The same for the control, with u for z."""
        return self.control_names[index] if self.control_names else _symbol("u", index, self.control_dim)

    def component(self, index: int) -> str:
        """Of the state, for a message: "component 0 (wealth)", or with no names "component 0"."""
        return f"component {index}{self._aside('z', index)}"

    def column(self, key: str, index: int) -> str:
        """Of "z" or "u", for a message: "u[:, 0] (consumption)", or with no names "u[:, 0]"."""
        return f"{key}[:, {index}]{self._aside(key, index)}"

    def point(self, key: str, numbers: Sequence[float], width: int | None = None) -> str:
        """A "t", "z" or "u" for a message. `width` is its length, if `numbers` are only the first few."""
        names, width = self._names(key), width or len(numbers)
        texts = [f"{names[i]}: {x:.4g}" if names else f"{x:.4g}" for i, x in enumerate(numbers[:SHOWN])]
        return texts[0] if width == 1 and not names else f"({', '.join(texts)}{', …' * (width > SHOWN)})"

    def _names(self, key: str) -> tuple[str, ...]:
        return {"z": self.state_names, "u": self.control_names}.get(key, ())

    def _aside(self, key: str, index: int) -> str:
        return f" ({names[index]})" if (names := self._names(key)) else ""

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
        *sizes,
    )


def _symbol(letter: str, index: int, count: int) -> str:
    return letter if count == 1 else letter + str(index + 1).translate(_SUBSCRIPTS)


def _names(argument: str, names: Any, count: int) -> tuple[str, ...]:
    if names is None:
        return ()
    ordered = isinstance(names, Iterable) and not isinstance(names, str | set | frozenset)
    listed = list(names) if ordered else [names]
    if len(listed) != count or not all(isinstance(name, str) for name in listed):
        wanted = "one string" if count == 1 else f"a list of {count} strings, one per component"
        raise InputError(f"{argument} is {names!r:.80}: give {wanted}.")
    if not all(name.strip() for name in listed):
        raise InputError(f"{argument} has an empty name: give each component one, or leave {argument} out.")
    name, uses = Counter(listed).most_common(1)[0]
    if uses > 1:
        raise InputError(f"{argument} has {str(name)!r:.80} {uses} times: give each component its own name.")
    return tuple(map(str, listed))
