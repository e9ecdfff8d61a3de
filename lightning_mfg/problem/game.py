"""The base class of every game."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import wraps
from typing import TYPE_CHECKING, Any, Protocol, Self, SupportsIndex, TypeAlias, TypeVar, cast

import numpy as np
from torch import Tensor, nn

from lightning_mfg.problem.attributes import (
    brief,
    fields_of,
    free_names,
    from_factory,
    held,
    is_constant,
    mend_super,
    restored,
    slots_of,
)
from lightning_mfg.problem.domain import Part
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.options import ATTRIBUTES, KEYWORDS, Options, checked_options
from lightning_mfg.problem.population import Population

Result: TypeAlias = Tensor | float | np.ndarray | Sequence[Any]  # With rows, only a tensor.
_Init = TypeVar("_Init", bound=Callable[..., None])


class Reference(Protocol):
    """An exact solution, called like a `Solution`. Scoring always passes `t` as one number.

    With common noise, `value` and `control` take a third argument: a sample (k, d) of the crowd at that time.
    """

    def value(self, t: Any, z: Any) -> Tensor:
        """The cost to go from each state, shape (n,)."""

    def control(self, t: Any, z: Any) -> Tensor:
        """The feedback control, shape (n, m)."""

    def mean(self, t: Any) -> Tensor:
        """The crowd's mean state, shape (d,)."""


def _idle_in_a_modules_bare_call(init: _Init) -> _Init:
    """`nn.Module.__init__()` hands on to `Game.__init__` also where the game calls both by name."""

    @wraps(init)
    def unless_bare(self: Any, *args: Any, **kwargs: Any) -> None:
        if args or kwargs or not getattr(type(self), "call_super_init", False):
            init(self, *args, **kwargs)

    return cast(_Init, unless_bare)


class Game(ABC):
    """A mean-field game: one agent's dynamics and costs, given the crowd.

    An agent with the state Z chooses a control u, to minimise its expected cost:

        dZ = b dt + σ dB,    cost = E[∫ f dt + g(Z at T)]

    To state a game, subclass this class, call `super().__init__` with the sizes, and define `sample_initial`,
    `drift` (b), `diffusion` (σ), `running_cost` (f) and, unless it is 0, `terminal_cost` (g). The other
    methods are optional.

    The solver calls a method on n agents at once, one in each row. `t` has the shape (n, 1), with a time for
    each row; the states `z` are (n, d); the controls `u` are (n, m); and `population` is the crowd at each
    row's time. A row's result must depend on that row alone. Compute it with torch, since the solver needs
    its gradients. The game is checked against these rules before any training.

    A result that is the same in every row may be returned as a constant, without the axis of the rows: a
    number, a tensor, a numpy array or a list of numbers. Each method gives the shapes.

    Each argument below can be read back, as in `game.discount`. The solver goes by this call alone, and
    refuses a game with a part that it would not see: an attribute that disagrees with the argument of its
    name, a method that no argument asks for, or a method whose name is misspelt.

    A game may be a dataclass, frozen or not, which calls `super().__init__` in its `__post_init__`. It may
    also inherit from `torch.nn.Module`, and then its parameters are constants, which are not trained. The
    solver works on a copy, whose tensors and modules are moved to the run's device and precision.

    Args:
        state_dim: The number d of components of the state.
        control_dim: The number m of components of the control. The default is d.
        noise_dim: The number q of an agent's own Brownian motions. The default is d.
        horizon: The final time T. With `math.inf` the game is stationary, and its methods get `t` = 0.
        control_bounds: The limits `(low, high)` of the control, each a number or one number for each
            component. A side may be infinite. By default the control is free.
        discount: The discount rate ρ. In the value at time t, a cost at time s counts exp(−ρ(s − t)). With no
            horizon, no discount and no exit, the agent minimises the long-run average cost.
        domain: Where the state can be: None for the whole line, an `Interval`, a `Circle` or a `Discrete`.
            Give one for all components, or a list with one for each.
        jump_count: The number k of kinds of jump. Above 0, the solver calls `jumps`. A game with that method
            must give the number, and 0 switches its jumps off.
        common_noise_dim: The number q₀ of Brownian motions that all agents share. Above 0, the solver calls
            `common_diffusion`, and `population` is the crowd of the row's own scenario, that is, of its
            path of the common noise. A game with that method must give the number, and 0 switches it off.
        state_names: A name for each component of the state, no two alike, for figures, tables and messages.
            The default is z₁, z₂, and so on. Names do not change the solution.
        control_names: The same for the control. The default is u₁, u₂, and so on.
    """

    state_dim: int
    control_dim: int
    noise_dim: int
    horizon: float
    control_bounds: tuple[Tensor, Tensor] | None
    discount: float
    domain: Part | Sequence[Part]
    jump_count: int
    common_noise_dim: int
    state_names: Sequence[str] | None
    control_names: Sequence[str] | None
    _arguments: dict[str, Any]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        mend_super(cls)
        if issubclass(cls, nn.Module):
            free_names(cls, KEYWORDS)
            if cls.__getattr__ is nn.Module.__getattr__:
                cls.__getattr__ = vars(Game)["__getattr__"]  # type: ignore[method-assign]
        if issubclass(cls, nn.Module) and cls.__mro__[cls.__mro__.index(nn.Module) + 1] is Game:
            cls.call_super_init = True  # With that base first, `super().__init__` must still get here.

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        game = super().__new__(cls)
        if isinstance(game, nn.Module):  # With that base second, nothing else would set it up.
            vars(game).update(vars(nn.Module()))
        vars(game)["_arguments"] = _named_arguments(cls, args, kwargs)
        return game

    @_idle_in_a_modules_bare_call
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
        jump_count: int | None = None,
        common_noise_dim: int | None = None,
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
    ) -> None:
        arguments = state_dim, control_dim, noise_dim, horizon, control_bounds
        keywords = discount, domain, jump_count, common_noise_dim, state_names, control_names
        options = checked_options(dict(zip(ATTRIBUTES + KEYWORDS, arguments + keywords, strict=True)))
        _note_factories(self)
        for name in ATTRIBUTES:
            _set_attribute(self, name, options)
        names = (list(listed) or None for listed in (options.state_names, options.control_names))
        shown = options.discount, copy.copy(domain), options.jump_count, options.common_noise_dim, *names
        vars(self).update(_Game__options=options, _Game__keywords=dict(zip(KEYWORDS, shown, strict=True)))
        for name in set(KEYWORDS) & self._arguments.keys():  # An argument overrides its default in the class.
            if is_constant(type(self), name) and options.agree(name, self._arguments[name]):
                vars(self).setdefault(name, self._arguments[name])

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        # A frozen dataclass with slots would keep its fields alone.
        if fields_of(self) and (slots := slots_of(self)):
            return restored, (type(self), vars(self), slots)
        return super().__reduce_ex__(protocol)

    if not TYPE_CHECKING:  # A type checker would take any attribute to exist.

        def __getattr__(self, name: str) -> Any:
            # As attributes, the keywords would overwrite the game's own, and hide that those disagree.
            if isinstance(self, nn.Module):
                with suppress(AttributeError):
                    return nn.Module.__getattr__(self, name)
            if name in (keywords := vars(self).get("_Game__keywords", ())):
                return keywords[name]
            if name in ATTRIBUTES and "_Game__options" not in vars(self):
                raise not_initialised(self)
            return object.__getattribute__(self, name)

    @abstractmethod
    def sample_initial(self, n: int) -> Tensor:
        """Draw n independent states from the crowd at time 0, shape (n, d).

        Use torch's global generator, as `torch.randn` does, and do not seed it.
        """

    @abstractmethod
    def drift(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Result:
        """The drift b, shape (n, d). A constant drift may be a number, or have the shape (d,)."""

    @abstractmethod
    def diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Result:
        """The volatility σ, which multiplies dB. It is not the variance σ².

        | σ is | for each row | as a constant |
        | --- | --- | --- |
        | the same in every component | (n, 1) | a number |
        | diagonal | (n, d) | (d,) |
        | a matrix | (n, d, q) | (d, q) |

        In the first two forms each component has a Brownian motion of its own, so `noise_dim` must be d,
        unless σ is 0.
        """

    @abstractmethod
    def running_cost(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Result:
        """The cost f per unit of time: shape (n,), or a number. For a reward, return its negative."""

    def terminal_cost(self, z: Tensor, population: Population) -> Result:
        """The cost g of being in z at the horizon: shape (n,), or a number. It is 0 by default."""
        return z.new_zeros(len(z))

    def exit_cost(self, t: Tensor, z: Tensor, population: Population) -> Result:
        """The cost of leaving at the point z of an absorbing wall: shape (n,), or a number. 0 by default."""
        return z.new_zeros(len(z))

    def jumps(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> tuple[Result, Result]:
        """The pair `(rates, targets)` of the k kinds of jump. Define it if `jump_count` is above 0.

        `rates` has the shape (n, k), and holds the expected number of jumps per unit of time. `targets` has
        the shape (n, k, d), and holds the whole state after each jump. Constant rates may be a number or
        (k,), and constant targets (k, d).
        """
        raise InputError("jump_count is above 0, but there is no such method: define it, or leave that out.")

    def common_diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Result:
        """The volatility σ₀ of the noise that all agents share. Define it if `common_noise_dim` is above 0.

        It has any form of `diffusion`, with q₀ for q. With q₀ = 1, a number or a diagonal gives the effect of
        that one Brownian motion on each component.
        """
        raise InputError(
            "common_noise_dim is above 0, but there is no such method: define it, or leave that out."
        )

    def reference(self) -> Reference | None:
        """The exact solution, where one is known. It is used to score a run, and never to train it.

        Return an object with the methods `value(t, z)`, `control(t, z)` and `mean(t)` of a `Solution`.
        """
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
    if "_Game__options" not in vars(game):
        raise not_initialised(game)
    return vars(game)["_Game__options"]


def not_initialised(game: Game) -> InputError:
    name = type(game).__name__
    if hasattr(type(game), "__dataclass_fields__"):
        return InputError(
            f"{name} is a dataclass that does not call super().__init__: give it a __post_init__(self) that "
            "begins with mfg.Game.__init__(self, state_dim=...)."
        )
    return InputError(
        f"{name}.__init__ did not call super().__init__: begin it with super().__init__(state_dim=...)."
    )


def span_of(game: Game) -> float:
    """The horizon; or 1 for a stationary game, in which all times are alike."""
    return 1.0 if options_of(game).stationary else game.horizon


def arguments_of(game: Game) -> dict[str, Any]:
    """The arguments that the game was built with, by name, defaults included."""
    return {name: value for name, value in game._arguments.items() if not from_factory(value)}


def disagreement(game: Game, name: str, value: Any, options: Options) -> InputError:
    """`value` is the game's attribute, and `options` are those of its call of `Game.__init__`."""
    own = (list(options.parts) or None) if name == "domain" else getattr(options, name)
    return InputError(
        f"{type(game).__name__} has {name} = {brief(value)}, but the solver goes by super().__init__, where "
        f"it is {brief(None if own == () else own)}: pass it {name}=self.{name}, and do not change it later. "
        "If the attribute means something else, rename it."
    )


def _note_factories(game: Game) -> None:
    """What a dataclass's factories gave are arguments too."""
    for name in fields_of(game):
        if from_factory(game._arguments.get(name)):
            game._arguments[name] = copy.copy(getattr(game, name))


def _set_attribute(game: Game, name: str, options: Options) -> None:
    """Refuse to overwrite a field or an attribute that was not handed on. A class's is checked later."""
    if isinstance(rule := getattr(type(game), name, None), property) and not rule.fset:
        return  # It may need attributes that are yet to be set, so it is checked before a run.
    value, earlier = held(game, name), vars(game).get("_Game__options")
    if not (
        value is None
        or value is rule
        or options.agree(name, value)
        or (earlier and earlier.agree(name, value))
    ):
        raise disagreement(game, name, value, options)
    object.__setattr__(game, name, copy.deepcopy(getattr(options, name)))  # The dataclass may be frozen.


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
