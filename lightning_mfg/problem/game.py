"""The base class of every game."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self

import torch
from torch import Tensor

from lightning_mfg.problem.domain import Part
from lightning_mfg.problem.errors import InputError, require_count, require_number
from lightning_mfg.problem.options import Options, checked_options
from lightning_mfg.problem.population import Population


class Reference(Protocol):
    """An exact solution, called like a `Solution`. Scoring always passes `t` as one number.

    With common noise, `value` and `control` take a third argument: a sample (k, d) of the crowd at that time.
    """

    def value(self, t: Any, z: Any) -> Tensor: ...

    def control(self, t: Any, z: Any) -> Tensor: ...

    def mean(self, t: Any) -> Tensor: ...


class Game(ABC):
    """A mean-field game: one agent's dynamics and costs, given the crowd.

    The agent follows dZ = drift dt + diffusion dB on [0, horizon], and minimises the expected integral of
    the running cost plus the terminal cost. With n rows, `t` is (n, 1), one time per row; `z` is
    (n, state_dim); `u` is (n, control_dim).

    Args:
        state_dim: Number of components of the state.
        control_dim: Number of components of the control; the state's by default.
        noise_dim: Number of Brownian motions; the state's dimension by default.
        horizon: The final time T. With `math.inf` the game is stationary, and its methods get `t` = 0.
        control_bounds: `(low, high)`, each a number or one per component. A side may be infinite.
        discount: ρ. In the value at time t, a cost at time s counts exp(−ρ(s − t)). With no horizon, no
            discount and no exit, the agent minimises the long-run average cost.
        domain: One for all components, or a list with one for each: None for the whole line, an `Interval`,
            a `Circle` or a `Discrete`.
        jump_count: The number k of kinds of jump. Above 0, the solver calls `jumps`.
        common_noise_dim: The number q₀ of Brownian motions that all agents share. Above 0, the solver calls
            `common_diffusion`, and `population` is the crowd of the row's own scenario.
        state_names: One for each component, for the figures.
        control_names: The same for the control.
    """

    _arguments: dict[str, Any]
    __options = Options()

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        game = super().__new__(cls)
        game._arguments = _named_arguments(cls, args, kwargs)
        return game

    def __init__(
        self,
        state_dim: int,
        control_dim: int | None = None,
        noise_dim: int | None = None,
        horizon: float = 1.0,
        control_bounds: tuple[Any, Any] | None = None,
        *,
        discount: float = 0.0,
        domain: Part | Sequence[Part] = None,
        jump_count: int = 0,
        common_noise_dim: int = 0,
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
    ) -> None:
        self.state_dim = require_count("state_dim", state_dim)
        self.control_dim = (
            self.state_dim if control_dim is None else require_count("control_dim", control_dim)
        )
        self.noise_dim = self.state_dim if noise_dim is None else require_count("noise_dim", noise_dim, 0)
        endless = isinstance(horizon, float) and horizon == math.inf
        self.horizon = math.inf if endless else require_number("horizon", horizon, above=0)
        self.control_bounds = None if control_bounds is None else _box(control_bounds, self.control_dim)
        sizes = self.state_dim, self.control_dim
        self.__options = checked_options(
            sizes, self.horizon, discount, domain, (jump_count, common_noise_dim), state_names, control_names
        )

    if not TYPE_CHECKING:  # A type checker would take any attribute to exist.

        def __getattr__(self, name: str) -> Any:
            if name in ("state_dim", "control_dim", "noise_dim", "horizon", "control_bounds"):
                raise InputError(
                    f"{type(self).__name__}.__init__ did not call super().__init__: "
                    "begin it with super().__init__(state_dim=...)."
                )
            return object.__getattribute__(self, name)

    @abstractmethod
    def sample_initial(self, n: int) -> Tensor:
        """n states at time 0, shape (n, d), drawn with torch's global generator."""

    @abstractmethod
    def drift(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        """The drift b, shape (n, d)."""

    @abstractmethod
    def diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor | float:
        """σ, not σ²: a number, (n, 1), a diagonal (n, d), or a matrix (n, d, q)."""

    @abstractmethod
    def running_cost(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        """The cost per unit of time f, shape (n,)."""

    def terminal_cost(self, z: Tensor, population: Population) -> Tensor:
        """The cost g of ending in z, shape (n,). It is 0 by default."""
        return z.new_zeros(len(z))

    def exit_cost(self, t: Tensor, z: Tensor, population: Population) -> Tensor:
        """The cost of leaving through an absorbing wall, on which z lies, shape (n,). It is 0 by default."""
        return z.new_zeros(len(z))

    def jumps(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> tuple[Tensor, Tensor]:
        """For each of the k kinds of jump, its rate and the state that it leads to: (n, k) and (n, k, d)."""
        raise InputError("jump_count is above 0, but there is no such method: define it, or leave that out.")

    def common_diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor | float:
        """σ₀, the effect of the noise that all share: in any form of `diffusion`, with q₀ for q."""
        raise InputError(
            "common_noise_dim is above 0, but there is no such method: define it, or leave that out."
        )

    def reference(self) -> Reference | None:
        """The exact solution, where one is known. It is used for scoring only."""
        return None

    def initial_guess(self, t: Tensor) -> Tensor | None:
        """One state for each row's time, shape (n, d), from a first guess of the crowd.

        Without it the guess is the paths under a first control, which is zero in most games.
        """
        return None

    def landmarks(self) -> dict[str, Tensor]:
        """Named points (d,), or paths (k, d) at evenly spaced times from 0 to T, for the figures."""
        return {}


def options_of(game: Game) -> Options:
    return game._Game__options  # type: ignore[attr-defined]


def span_of(game: Game) -> float:
    """The horizon; or 1 for a stationary game, in which all times are alike."""
    return 1.0 if options_of(game).stationary else game.horizon


def arguments_of(game: Game) -> dict[str, Any]:
    """The arguments that the game was built with, by name, defaults included."""
    return dict(game._arguments)


def _named_arguments(cls: type[Game], args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    signature = inspect.signature(cls.__init__)
    try:
        bound = signature.bind(None, *args, **kwargs)
    except TypeError:
        return {}  # Either a copy, which gets its attributes next, or a wrong call, which __init__ reports.
    bound.apply_defaults()
    named: dict[str, Any] = {}
    for name, value in list(bound.arguments.items())[1:]:
        kind = signature.parameters[name].kind
        if kind is inspect.Parameter.VAR_KEYWORD:
            named.update(value)
        elif kind is not inspect.Parameter.VAR_POSITIONAL or value:
            named[name] = value
    return named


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
