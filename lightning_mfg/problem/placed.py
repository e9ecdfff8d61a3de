"""A game on a device and in a precision, whether or not its author gave thought to either."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from lightning_mfg.problem.attributes import MODULE_STORES, set_attributes, set_to_evaluate, slots_of
from lightning_mfg.problem.constants import Constants
from lightning_mfg.problem.differences import Unseen, with_differences
from lightning_mfg.problem.errors import InputError, raised_in
from lightning_mfg.problem.game import Game, options_of, span_of
from lightning_mfg.problem.placing import Casting, Placing, without_placing
from lightning_mfg.problem.population import Crowd, Population
from lightning_mfg.problem.precision import full_precision
from lightning_mfg.problem.space import Space
from lightning_mfg.problem.watch import Watch

# While a game's method runs anywhere but on the CPU in single precision: its device and its precision.
PLACE: ContextVar[tuple[torch.device, torch.dtype] | None] = ContextVar("place", default=None)


class PlacedGame:
    """The solver's one door to a game. `t` is (n, 1), or (1, 1) where all rows share a time.

    `original` is the game as it was given, and is never changed. `user_game` is a copy with its tensors and
    modules placed: `apply` its methods inside `context()`. `running_cost` and `terminal_cost` are discounted
    to time 0; the other costs are in money of their own time.

    Attributes:
        unseen: By method, the components of z whose slopes come from differences. The contract check sets it.
        watch: If set, it is shown every result.
        fusion: If set, it gives a function's compiled form, or else its second argument's result.
    """

    def __init__(
        self, game: Game, device: torch.device | str = "cpu", dtype: torch.dtype = torch.float32
    ) -> None:
        self.original, self.device, self.dtype = game, torch.device(device), dtype
        self.state_dim, self.control_dim, self.horizon = game.state_dim, game.control_dim, span_of(game)
        self.options = options_of(game)
        self.noise_dim = max(game.noise_dim, 1)
        self.control_bounds: tuple[Tensor, Tensor] | None = self._place(self.options.control_bounds)
        self.user_game = self._placed_copy(game)
        self._constants, self._placing = Constants(game, self.device, dtype), Placing(self.device, dtype)
        self._casting = Casting(self.device, dtype)
        self._end = self.time(self.horizon)
        self.unseen: dict[str, Unseen] = {}
        self.watch: Watch | None = None
        self.fusion: Callable[..., Any] | None = None

    @cached_property
    def space(self) -> Space:
        with torch.inference_mode(False):
            return Space(self.options.parts, self.state_dim, self.device, self.dtype)

    def population(self, crowd: Crowd, t: Tensor, rows: int) -> Population:
        return Population(crowd, t, rows, self.options)

    def time(self, t: float) -> Tensor:
        """One time for all rows, shape (1, 1)."""
        return torch.full((1, 1), t, device=self.device, dtype=self.dtype)

    def randn(self, *shape: int) -> Tensor:
        return torch.randn(shape, device=self.device, dtype=self.dtype)

    def rand(self, *shape: int) -> Tensor:
        return torch.rand(shape, device=self.device, dtype=self.dtype)

    def sample_initial(self, n: int) -> Tensor:
        with self._named("sample_initial", {"n": n}), self.context():
            z = self.apply(self.user_game.sample_initial, n).detach().to(self.device, self.dtype).contiguous()
        return self._watched("sample_initial", self.space.nearest(z) if self.options.parts else z, {})

    def initial_guess(self, t: Tensor) -> Tensor | None:
        with self._named("initial_guess", {"t": t}), self.context():
            guess = self.apply(self.user_game.initial_guess, t)
        if guess is None:
            return None
        return self._watched("initial_guess", guess.detach().to(self.device, self.dtype), {"t": t})

    def drift(self, t: Tensor, z: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return self._flowing(self._call("drift", t, z, u, crowd))

    def diffusion(self, t: Tensor, z: Tensor, u: Tensor, crowd: Crowd) -> Tensor | float:
        return self._call("diffusion", t, z, u, crowd)

    def common_diffusion(self, t: Tensor, z: Tensor, u: Tensor, crowd: Crowd) -> Tensor | float:
        return self._call("common_diffusion", t, z, u, crowd)

    def running_cost(self, t: Tensor, z: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        cost = self.current_running_cost(t, z, u, crowd)
        return cost * self.discount_factor(t) if self.options.discount else cost

    def terminal_cost(self, z: Tensor, crowd: Crowd) -> Tensor:
        cost = self.current_terminal_cost(z, crowd)
        return cost * math.exp(-self.options.discount * self.horizon) if self.options.discount else cost

    def discount_factor(self, t: Tensor) -> Tensor:
        """What money of the times t is worth at time 0, (n,)."""
        return torch.exp(-self.options.discount * t[:, 0])

    def current_running_cost(self, t: Tensor, z: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return self._call("running_cost", t, z, u, crowd)

    def current_terminal_cost(self, z: Tensor, crowd: Crowd) -> Tensor:
        with self._named("terminal_cost", {"z": z}), self.context():
            cost = self._result("terminal_cost", z, self.population(crowd, self._end, len(z)))
            cost = cost.to(self.device, self.dtype)
        return self._watched("terminal_cost", cost, {"z": z})

    def exit_cost(self, t: Tensor, z: Tensor, crowd: Crowd) -> Tensor:
        times = self._for_each_row(t, z)
        with self._named("exit_cost", {"t": times, "z": z}), self.context():
            cost = self._result("exit_cost", times, z, self.population(crowd, t, len(z)))
            cost = cost.to(self.device, self.dtype)
        return self._watched("exit_cost", cost, {"t": t, "z": z})

    def given_jumps(self, t: Tensor, z: Tensor, u: Tensor, crowd: Crowd) -> tuple[Tensor, Tensor]:
        """The rates (n, k) and the targets (n, k, d), as the game gives them."""
        times = self._for_each_row(t, z)
        with self._named("jumps", {"t": times, "z": z, "u": u}), self.context():
            pair = self._result("jumps", times, z, u, self.population(crowd, t, len(z)))
            rates, targets = (x.to(self.device, self.dtype) for x in pair)
        return rates, self._watched("jumps", targets, {"t": t, "z": z, "u": u}, rates)

    def variances(self, sigma: Tensor | float, z: Tensor) -> Tensor:
        """The diagonal of σσᵀ, shaped like the states z."""
        if not isinstance(sigma, Tensor):
            return self._flowing(torch.full_like(z, sigma**2))
        squares = _distinct(sigma).square().sum(2) if sigma.ndim == 3 else sigma.square()
        return self._flowing(squares.expand_as(z))

    def effects(self, sigma: Tensor | float, z: Tensor) -> Tensor:
        """Not zero where a Brownian motion moves a row, (n, q)."""
        return self._effects(sigma, z, self.noise_dim)

    def _effects(self, sigma: Tensor | float, z: Tensor, count: int) -> Tensor:
        if isinstance(sigma, Tensor) and sigma.ndim == 3:
            found = (_distinct(sigma) * self.space.flows[:, None]).abs().sum(1).expand(len(sigma), -1)
        else:
            found = self.variances(sigma, z)
            found = found if count == self.state_dim else found.sum(1, keepdim=True)
        return nn.functional.pad(found, (0, count - found.shape[1]))

    def shock(self, sigma: Tensor | float, noise: Tensor) -> Tensor:
        """σζ, shape (..., n, d), for noise ζ of shape (..., n, q) and σ in any of its forms."""
        return self._flowing(self._shock(sigma, noise))

    def common_shock(self, sigma: Tensor | float, noise: Tensor) -> Tensor:
        """The same for σ₀, and noise of shape (..., n, q₀). One common noise may move every component."""
        return self._flowing(self._shock(sigma, noise))

    def _flowing(self, change: Tensor) -> Tensor:
        """Only jumps move a discrete component."""
        return change * self.space.flows if self.options.parts and self.space.discrete else change

    def _shock(self, sigma: Tensor | float, noise: Tensor) -> Tensor:
        if not isinstance(sigma, Tensor) or sigma.ndim < 3:
            # The noise has another width than the state only where σ is zero, or all share one noise.
            noise = noise if noise.shape[-1] == self.state_dim else noise[..., :1]
            return (sigma * noise).expand(*noise.shape[:-1], self.state_dim)
        noise = noise[..., : sigma.shape[-1]]
        with full_precision(self.device):
            if _distinct(sigma) is not sigma:
                return noise @ sigma[0].T
            return torch.einsum("ndq,...nq->...nd", sigma, noise)

    @contextmanager
    def fusing(self, fusion: Callable[..., Any] | None) -> Iterator[None]:
        self.fusion = fusion
        try:
            yield
        finally:
            self.fusion = None

    def context(self) -> AbstractContextManager[Any]:
        """Run the user's code in here: what it makes or reads lands on this device, in this precision."""
        return full_precision(self.device) if self._has_torchs_defaults else self._other_defaults()

    def apply(self, method: Callable[..., Any], *given: Any) -> Any:
        """Call one of the user's methods, inside `context()`."""
        return self._casting.apply(method, given) if self._has_torchs_defaults else method(*given)

    @property
    def _has_torchs_defaults(self) -> bool:
        return self.device.type == "cpu" and self.dtype == torch.get_default_dtype() == torch.float32

    @contextmanager
    def _other_defaults(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(full_precision(self.device))
            stack.callback(PLACE.reset, PLACE.set((self.device, self.dtype)))
            if self.dtype != torch.get_default_dtype():
                stack.callback(torch.set_default_dtype, torch.get_default_dtype())
                torch.set_default_dtype(self.dtype)
            if self.device.type != "cpu":
                stack.enter_context(self.device)
                # A distribution's checks of its arguments would wait for the host.
                stack.callback(Distribution.set_default_validate_args, Distribution._validate_args)
                Distribution.set_default_validate_args(False)
            stack.enter_context(self._placing)
            yield

    def _call(self, method: str, t: Tensor, z: Tensor, u: Tensor, crowd: Crowd) -> Any:
        def at(states: Tensor) -> Tensor | float:
            times = self._for_each_row(t, z)
            with self._named(method, {"t": times, "z": states, "u": u}):
                with self.context():
                    result = self._result(method, times, states, u, self.population(crowd, t, len(z)))
                return result.to(self.device, self.dtype) if isinstance(result, Tensor) else float(result)

        sloped = method in self.unseen and z.requires_grad and torch.is_grad_enabled()
        result = with_differences(at, z, self.unseen[method]) if sloped else at(z)
        return self._watched(method, result, {"t": t, "z": z, "u": u})

    def with_rows(self, method: str, result: Any, given: Sequence[Any]) -> Any:
        """What a method returned for these arguments, with a constant repeated for each row."""
        applied = partial(self.apply, getattr(self.user_game, method))
        with self.context():
            return self._constants.with_rows(method, result, applied, given)

    def _result(self, method: str, *given: Any) -> Any:
        function = getattr(self.user_game, method)
        applied = partial(self.apply, function)
        if self.fusion is None:
            return self._constants.with_rows(method, applied(*given), applied, given)

        def uncompiled(*arguments: Any) -> Any:
            with mode or nullcontext():
                return applied(*arguments)

        with without_placing() as mode:  # A method that needs the mode does not compile.
            result = self.fusion(function, uncompiled)(*given)
        return self._constants.with_rows(method, result, applied, given)

    def _for_each_row(self, t: Tensor, z: Tensor) -> Tensor:
        return z.new_zeros(len(z), 1) if self.options.stationary else t.expand(len(z), 1).contiguous()

    @contextmanager
    def _named(self, method: str, given: dict[str, Any]) -> Iterator[None]:
        """An exception in here keeps its type and traceback, and names the game's method."""
        try:
            yield
        except InputError as error:
            error.args = (f"{type(self.original).__name__}.{method}: {error}",)
            raise
        except Exception as error:
            error.add_note(raised_in(f"{type(self.original).__name__}.{method}", given) + ".")
            raise

    def _watched(self, method: str, result: Any, given: dict[str, Tensor], *others: Tensor) -> Any:
        if self.watch is not None:
            for each in (*others, result):
                self.watch.see(method, each, given, self.device)
        return result

    def _placed_copy(self, game: Game) -> Game:
        placed, attributes = copy.copy(game), vars(game)
        if isinstance(game, nn.Module):
            attributes = attributes | {name: dict(attributes[name]) for name in MODULE_STORES}
        set_attributes(placed, self._place(attributes), self._place(slots_of(game)))
        if isinstance(placed, nn.Module):
            set_to_evaluate(placed)
        return placed

    def _place(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.detach().to(self.device, self.dtype if value.is_floating_point() else None)
        if isinstance(value, nn.Module):
            return copy.deepcopy(value).to(self.device, self.dtype).requires_grad_(False)
        if isinstance(value, Distribution):
            placed_law = copy.copy(value)
            vars(placed_law).update(self._place(vars(value)))
            return placed_law
        if type(value) is dict:
            items = list(value.values())
            return value if (new := self._place(items)) is items else dict(zip(value, new, strict=True))
        if type(value) in (list, tuple):
            placed = [self._place(item) for item in value]
            return value if all(a is b for a, b in zip(placed, value, strict=True)) else type(value)(placed)
        return value


def _distinct(sigma: Tensor) -> Tensor:
    """Of one matrix that is expanded over the rows, a single row."""
    return sigma[:1] if sigma.stride(0) == 0 and not sigma.requires_grad else sigma
