"""The crowd as a game sees it: row by row, each at its own time."""

import operator
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, Protocol, cast

import torch
from torch import Tensor

from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.options import SHOWN, Options
from lightning_mfg.problem.placing import unplaced

Statistic = Callable[[Tensor], Tensor]
Kernel = Callable[[Tensor, Tensor], Tensor]
Components = int | str | Iterable[int | str] | None  # Each by its index or its name.
MOST_IN_A_DENSITY = 3  # Continuous components.


class Crowd(Protocol):
    """A law of states and controls at every time.

    `t` is (n, 1), or (1, 1) where all rows share a time; a result may then have one row too.
    """

    horizon: float
    asked: set[str]  # What a game has used, such as "control_mean", "partners" or "at": each costs extra.

    def mean(self, t: Tensor) -> Tensor: ...

    def control_mean(self, t: Tensor) -> Tensor: ...

    def expect(self, fn: Statistic, t: Tensor) -> Tensor: ...

    def pairwise(self, fn: Kernel, z: Tensor, t: Tensor) -> Tensor: ...


class DetailedCrowd(Crowd, Protocol):
    """The crowd of an extended game. `q` is (n,) or (1,)."""

    def mass(self, t: Tensor) -> Tensor: ...

    def given(self, component: int, value: int) -> "DetailedCrowd": ...

    def density(self, z: Tensor, t: Tensor, components: tuple[int, ...]) -> Tensor: ...

    def quantile(self, q: Tensor, t: Tensor, component: int) -> Tensor: ...


def _once(answer: Callable[["Population"], Tensor]) -> Callable[["Population"], Tensor]:
    """As `cached_property`, whose lock `torch.compile` cannot follow."""
    name = answer.__name__

    @wraps(answer)
    def kept(population: "Population") -> Tensor:
        if name not in population._answers:
            population._answers[name] = answer(population)
        return population._answers[name]

    return kept


class Population:
    """The crowd, as a game's methods see it. The solver makes it, and passes it to them as `population`.

    Every answer has one row for each of the method's n rows, and describes the crowd at that row's own time.
    Below, Y is the state of another agent, drawn from the crowd at that time. No gradient flows into the
    crowd, since one agent cannot move it.

    A population is a view of the agents who have not left through an absorbing wall, and `given` narrows the
    view. All answers but `mass` are averages over the agents in the view: multiply by `mass` for a total.
    """

    def __init__(self, crowd: Crowd, t: Tensor, rows: int, options: Options = Options()) -> None:  # noqa: B008
        self._crowd, self._t, self._rows = crowd, t.detach() if t.requires_grad else t, rows
        self._options = options
        self._answers: dict[str, Tensor] = {}

    @property
    @_once
    @unplaced
    def mean(self) -> Tensor:
        """The mean state, shape (n, d)."""
        return self._per_row(self._crowd.mean(self._t))

    @property
    @_once
    @unplaced
    def control_mean(self) -> Tensor:
        """The mean control, shape (n, m)."""
        self._crowd.asked.add("control_mean")
        return self._per_row(self._crowd.control_mean(self._t))

    @unplaced
    def expect(self, fn: Statistic) -> Tensor:
        """The mean of a function over the crowd, E fn(Y): shape (n,), or (n, j) for a vector.

        For example, `population.expect(lambda y: y.square().sum(-1))` is the crowd's second moment.

        Args:
            fn: Maps any number k of states, shape (k, d), to (k,) or (k, j).
        """

        def checked(y: Tensor) -> Tensor:
            result = fn(y)
            if not isinstance(result, Tensor) or result.ndim == 0 or len(result) != len(y):
                raise InputError(
                    f"The function given to population.expect returned {_describe(result)} for states of "
                    f"shape {tuple(y.shape)}, expected ({len(y)},) or ({len(y)}, j): one result per state. "
                    "Reduce over the last axis only; expect takes the mean."
                )
            return result.to(y.dtype)

        self._crowd.asked.add("partners")
        return self._per_row(self._crowd.expect(checked, self._t))

    @unplaced
    def pairwise(self, fn: Kernel, z: Tensor) -> Tensor:
        """The mean of an interaction with the others, E fn(z, Y): shape (n,), or (n, j) for a vector.

        It is differentiable in `z`. For example, the crowding near each agent is
        `population.pairwise(lambda x, y: torch.exp(-(x - y).square().sum(-1)), z)`.

        Args:
            fn: Gives a number or a vector for each pair of an agent's state `x` and another's state `y`. The
                two broadcast against each other, with the state on the last axis: write `x[..., 0]`, and
                reduce with `dim=-1`.
            z: The states that the method was given, shape (n, d).
        """
        self._require_rows("pairwise", z)

        def checked(x: Tensor, y: Tensor) -> Tensor:
            result = fn(x, y)
            pairs = (len(x), y.shape[1])
            shape = result.shape if isinstance(result, Tensor) else ()
            if len(shape) < 2 or shape[0] not in (1, pairs[0]) or shape[1] not in (1, pairs[1]):
                raise InputError(
                    f"The function given to population.pairwise returned {_describe(result)} for x of shape "
                    f"{tuple(x.shape)} and y of shape {tuple(y.shape)}, expected {pairs}, or that with a "
                    "last axis: one result per pair. Index the state as x[..., i], and reduce with dim=-1."
                )
            return result.to(y.dtype).expand(*pairs, *shape[2:])

        self._crowd.asked.add("partners")
        return self._per_row(self._crowd.pairwise(checked, z, self._t))

    @property
    @_once
    @unplaced
    def mass(self) -> Tensor:
        """The share of all agents that is in this view, and has not left, shape (n,)."""
        if not (self._options.absorbs or self._options.discrete):
            return self._t.new_ones(self._rows)
        return self._per_row(self._detailed("mass").mass(self._t))

    @unplaced
    def density(self, z: Tensor, components: Components = None) -> Tensor:
        """The crowd's density at z, shape (n,): positive, differentiable in `z`, and with an integral of 1.

        In a discrete component it is a probability.

        Args:
            z: One point for each row: a whole state, or just the listed components.
            components: The indices or names of those whose joint density is wanted; all by default. At most
                three of them may be continuous.
        """
        self._require_rows("density", z)
        z, listed = placed_for_density(z, components, self._dim, self._options)
        return self._per_row(self._detailed("density").density(z, self._t, listed))

    @unplaced
    def quantile(self, q: Tensor | float, component: int | str = 0) -> Tensor:
        """The value of a component below which a share q of the crowd lies, shape (n,).

        Args:
            q: The share, from 0 to 1: a number, or one for each row. 0.5 gives the median.
            component: The index or the name of the component.
        """
        if isinstance(q, Tensor) and q.numel() in (1, self._rows):
            shares = q.detach().to(self._t).flatten().clamp(0, 1)
        elif isinstance(q, int | float) and 0 <= q <= 1:
            shares = self._t.new_full((1,), q)
        else:
            raise InputError(
                f"population.quantile got q = {_describe(q) if isinstance(q, Tensor) else repr(q)}: give a "
                "number from 0 to 1, or one per row."
            )
        index = _component("population.quantile", component, self._dim, self._options)
        return self._per_row(self._detailed("quantile").quantile(shares, self._t, index))

    @unplaced
    def given(self, component: int | str, value: Tensor | int) -> "Population":
        """The part of the crowd in which a discrete component has a given value, as a `Population`.

        For example, `population.given(1, 0).mean` is the mean state of the agents with `z[:, 1] == 0`, and
        `population.given(1, 0).mass` is their share of all agents.

        Args:
            component: The index or the name of a component whose domain is `Discrete`.
            value: A whole number, or one for each row, such as `z[:, 1]` for each agent's own kind.
        """
        index = _component("population.given", component, self._dim, self._options)
        if (count := self._options.discrete.get(index)) is None:
            raise InputError(
                f"population.given got {self._options.component(index)}, which is not discrete: declare it "
                "as mfg.Discrete(k) in domain, or use population.expect with a condition."
            )
        crowd = self._detailed("given")
        if isinstance(value, Tensor) and value.numel() in (1, self._rows):
            views = [crowd.given(index, each) for each in range(count)]
            choice = value.detach().to(self._t).flatten().round().clamp(0, count - 1).long()
            return self._view(cast(Crowd, _ByRow(views, self._per_row(choice))), self._t)
        if isinstance(value, Tensor) or value not in range(count):
            raise InputError(
                f"population.given got the value {_describe(value) if isinstance(value, Tensor) else value} "
                f"for {self._options.component(index)}: give a whole number from 0 to {count - 1}, or one "
                "per row."
            )
        return self._view(crowd.given(index, int(value)), self._t)

    @unplaced
    def at(self, t: Tensor | float) -> "Population":
        """The crowd at another time, as a `Population`. Not for a game with common noise, or a planner.

        Args:
            t: A number, or one time for each row, such as `t - 0.1` for a delay. A time outside [0, T] is
                moved to the nearer end.
        """
        if self._options.common_noise_dim:
            raise InputError(
                "population.at is not supported with common noise. No agent knows the crowd of a later time, "
                "which depends on shocks that are still to come, and that of an earlier time is not kept: "
                "use the present crowd, and carry what is to be remembered in a component of the state."
            )
        times = t.to(self._t) if isinstance(t, Tensor) else torch.full_like(self._t[:1], t)
        if times.numel() not in (1, self._rows):
            raise InputError(
                f"population.at got times of shape {tuple(times.shape)}: "
                f"give one number, or one time per row, ({self._rows}, 1)."
            )
        self._crowd.asked.add("at")
        return self._view(self._crowd, times.reshape(-1, 1).clamp(0, self._crowd.horizon))

    @property
    def _dim(self) -> int:
        rows = None if self._options.common_noise_dim else 1  # Scenarios go by the rows' places.
        return len(self._options.parts) or self._crowd.mean(self._t[:rows]).shape[1]

    def _view(self, crowd: Crowd, t: Tensor) -> "Population":
        return Population(crowd, t, self._rows, self._options)

    def _detailed(self, name: str) -> DetailedCrowd:
        self._crowd.asked.add(name)
        if not hasattr(self._crowd, name):
            raise InputError(
                f"population.{name} was called here, but not when the solver first tried the game, which is "
                "how it finds what to keep of the crowd: call it whatever the arguments are."
            )
        return cast(DetailedCrowd, self._crowd)

    def _require_rows(self, name: str, z: Tensor) -> None:
        if not isinstance(z, Tensor) or z.ndim != 2 or len(z) != self._rows:
            raise InputError(
                f"population.{name} got z of {_describe(z)}, expected ({self._rows}, d): "
                "pass the states that the method was given."
            )

    def _per_row(self, values: Tensor) -> Tensor:
        return values.expand(self._rows, *values.shape[1:])


class _ByRow:
    """A `DetailedCrowd` in which each row sees the view of its own `choice`."""

    def __init__(self, views: list[Any], choice: Tensor) -> None:
        self._views, self._choice = views, choice
        self.horizon, self.asked = views[0].horizon, views[0].asked

    def given(self, component: int, value: int) -> "_ByRow":
        return _ByRow([view.given(component, value) for view in self._views], self._choice)

    def __getattr__(self, name: str) -> Callable[..., Tensor]:
        def chosen(*arguments: Any) -> Tensor:
            answers = [getattr(view, name)(*arguments) for view in self._views]
            rows = torch.arange(len(self._choice), device=self._choice.device)
            return torch.stack([x.expand(len(rows), *x.shape[1:]) for x in answers])[self._choice, rows]

        return chosen


def placed_for_density(
    z: Tensor, components: Components, dim: int, options: Options
) -> tuple[Tensor, tuple[int, ...]]:
    """Whole states with z's entries in their places, and the components in rising order."""
    several = isinstance(components, Iterable) and not isinstance(components, str)
    given: Any = range(dim) if components is None else components if several else [components]
    listed = [_component("density", each, dim, options) for each in given]
    if not listed or len(set(listed)) < len(listed):
        raise InputError(f"density got the components {listed}: list one or more, and each once.")
    if (count := len(set(listed) - set(options.discrete))) > MOST_IN_A_DENSITY:
        raise InputError(
            f"density was asked for {count} continuous components, and can be estimated for at most three: "
            "list those that matter, as in density(z, components=[0, 1]), or use pairwise with a kernel."
        )
    if z.shape[1] not in (dim, len(listed)):
        raise InputError(f"density got z of shape {tuple(z.shape)}: give whole states, of {dim} components.")
    if z.shape[1] != dim:
        columns = dict(zip(listed, z.unbind(1), strict=True))
        z = torch.stack([columns.get(index, torch.zeros_like(z[:, 0])) for index in range(dim)], 1)
    return z, tuple(sorted(listed))


def _component(caller: str, given: Any, dim: int, options: Options) -> int:
    if isinstance(given, str) and given in options.state_names:
        return options.state_names.index(given)
    try:
        return range(dim)[operator.index(given)]
    except (TypeError, IndexError):
        fix = f"give a number from 0 to {dim - 1}"
        if options.state_names:
            fix += f", for {', '.join(options.state_names[:SHOWN])}{', …' * (dim > SHOWN)}"
        raise InputError(f"{caller} got component {given!r}: {fix}.") from None


def _describe(result: object) -> str:
    return f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else f"a {type(result).__name__}"
