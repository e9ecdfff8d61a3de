"""What a game asks for in its call of `Game.__init__`."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from lightning_mfg.problem.domain import Discrete, Interval, Part, parts_of
from lightning_mfg.problem.errors import InputError, require_count, require_number

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
SHOWN = 4  # Components of a state or a control in a message.
MOST_COMPONENTS = 10**7
# The arguments of `Game.__init__`: those that it sets as attributes, and those that go by keyword.
ATTRIBUTES = ("state_dim", "control_dim", "noise_dim", "horizon", "control_bounds")
KEYWORDS = ("discount", "domain", "jump_count", "common_noise_dim", "state_names", "control_names")


@dataclass(frozen=True)
class Options:
    """The arguments of `Game.__init__`, checked and in one form.

    Attributes:
        switched_off: The counts that were given as 0, and not just left out.
    """

    discount: float = 0.0
    parts: tuple[Part, ...] = ()
    jump_count: int = 0
    state_names: tuple[str, ...] = ()
    control_names: tuple[str, ...] = ()
    common_noise_dim: int = 0
    state_dim: int = 1
    control_dim: int = 1
    noise_dim: int = 1
    horizon: float = 1.0
    control_bounds: tuple[Tensor, Tensor] | None = field(default=None, compare=False)
    switched_off: tuple[str, ...] = ()

    def agree(self, name: str, value: Any) -> bool:
        """Whether a game's attribute says the same as the argument of that name."""
        try:
            if name == "domain":
                return parts_of(value, self.state_dim) == self.parts
            own = getattr(self, name)
            if name.endswith("_names"):
                return not own if value is None else _names(name, value, len(own)) == own
            if name == "control_bounds":
                free, m = (-math.inf, math.inf), self.control_dim
                return all(map(torch.equal, _box(free if value is None else value, m), _box(own or free, m)))
        except InputError:
            return False
        if name in ATTRIBUTES:  # The solver computes with these.
            return isinstance(value, Real if name == "horizon" else Integral) and float(value) == own
        if isinstance(value, Tensor) and value.numel() == 1:
            return bool(value.detach() == own)  # In the tensor's precision.
        return not own if value is None else isinstance(value, Real) and float(value) == own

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
    def stationary(self) -> bool:
        return self.horizon == math.inf

    @cached_property
    def absorbs(self) -> bool:
        """Whether an agent can leave."""
        return any(
            kind == "absorb" for part in self.parts if isinstance(part, Interval) for *_, kind in part.walls
        )

    @property
    def ergodic(self) -> bool:
        """Whether the cost is the long-run average."""
        return self.stationary and not self.discount and not self.absorbs

    @cached_property
    def discrete(self) -> dict[int, int]:
        """The discrete components, and how many values each has."""
        return {index: part.k for index, part in enumerate(self.parts) if isinstance(part, Discrete)}

    def described(self) -> dict[str, Any]:
        """Those that change the problem, in plain data. Defaults are left out."""
        domain = ", ".join(map(str, self.parts if len(set(self.parts)) > 1 else self.parts[:1]))
        facts = {"discount": self.discount, "domain": domain, "jump_count": self.jump_count}
        facts["common_noise_dim"] = self.common_noise_dim
        return {name: fact for name, fact in facts.items() if fact}


def checked_options(given: dict[str, Any]) -> Options:
    """From all the arguments of `Game.__init__`, by name."""

    def count(name: str, default: int, least: int) -> int:
        return default if given[name] is None else _size(name, given[name], least)

    d = _size("state_dim", given["state_dim"], 1)
    m, horizon, bounds = count("control_dim", d, 1), given["horizon"], given["control_bounds"]
    endless = isinstance(horizon, float) and horizon == math.inf
    return Options(
        state_dim=d,
        control_dim=m,
        noise_dim=count("noise_dim", d, 0),
        horizon=math.inf if endless else require_number("horizon", horizon, above=0),
        control_bounds=None if bounds is None else _box(bounds, m),
        discount=require_number("discount", given["discount"], least=0),
        parts=parts_of(given["domain"], d),
        jump_count=count("jump_count", 0, 0),
        common_noise_dim=count("common_noise_dim", 0, 0),
        state_names=_names("state_names", given["state_names"], d),
        control_names=_names("control_names", given["control_names"], m),
        switched_off=tuple(name for name in ("jump_count", "common_noise_dim") if given[name] == 0),
    )


def _size(name: str, value: Any, least: int) -> int:
    if (size := require_count(name, value, least)) > MOST_COMPONENTS:
        raise InputError(f"{name} is {size:,}, and at most {MOST_COMPONENTS:,} are supported: lower it.")
    return size


def _box(bounds: tuple[Any, Any], dim: int) -> tuple[Tensor, Tensor]:
    try:
        low, high = (torch.as_tensor(side, dtype=torch.float64).expand(dim).clone() for side in bounds)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"control_bounds is {bounds!r}: give (low, high), each a number or {dim} numbers, one per "
            "component of the control. Use math.inf for a side with no bound."
        ) from None
    if not (low < high).all():
        raise InputError(f"control_bounds is {bounds!r}: low must be below high in every component.")
    return low, high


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
