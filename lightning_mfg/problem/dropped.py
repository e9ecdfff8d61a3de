"""The parts of a game that the solver would never see, so that it would solve another game."""

import inspect
from collections.abc import Iterator
from typing import Any

from lightning_mfg.problem.attributes import held, is_constant
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game, arguments_of, disagreement, options_of
from lightning_mfg.problem.options import ATTRIBUTES, KEYWORDS
from lightning_mfg.problem.probe import METHODS, inputs_of, methods_of
from lightning_mfg.problem.usage import ignores_argument, is_read, namespaces

_ABSENT = object()
# Every method that the solver looks for, and how many arguments it gives it.
_ARITY = {method: len(inputs_of(method)) + 1 for method in METHODS}
_ARITY |= {"sample_initial": 1, "initial_guess": 1, "reference": 0, "planner_reference": 0, "landmarks": 0}
# The methods that an option switches on: that option, and the fix where it is missing.
_SWITCHES = {
    "jumps": (
        "jump_count",
        "super().__init__ got no jump_count: pass it the number of kinds of jump, as in jump_count=1, or "
        "jump_count=0 to switch them off",
    ),
    "common_diffusion": (
        "common_noise_dim",
        "super().__init__ got no common_noise_dim: pass it the number of Brownian motions that all agents "
        "share, as in common_noise_dim=1, or common_noise_dim=0 to switch them off",
    ),
    "exit_cost": (
        "",
        'no wall absorbs: pass super().__init__ a domain with one, as in mfg.Interval(0, 1, wall="absorb"), '
        "or take the method away, as with exit_cost = None",
    ),
}
# Where a game lacks one of these, a method with its arguments and one of these words was meant for it.
_WORDS = {
    "terminal_cost": ("terminal", "final", "end"),
    "exit_cost": ("exit", "boundary", "absorption", "absorbing", "stopping"),
    "jumps": ("jump", "jumps"),
    "common_diffusion": ("common",),
    "initial_guess": ("guess",),
}


def require_whole(game: Game) -> None:
    """Raise an `InputError` for such a part. None of the game's methods is called."""
    for find in (_unheard_options, _hidden_methods, _uncalled_methods, _misspelt_methods, _misspelt_options):
        for fault in find(game):
            raise fault


def _unheard_options(game: Game) -> Iterator[InputError]:
    kind, options, arguments = type(game), options_of(game), arguments_of(game)
    for name in ATTRIBUTES + KEYWORDS:
        value = held(game, name, _ABSENT)
        is_helper = name in KEYWORDS and callable(value) and is_read(game, name)
        if not (value is _ABSENT or is_helper or options.agree(name, value)):
            yield disagreement(game, name, value, options)
        if is_constant(kind, name) and not (
            options.agree(name, getattr(kind, name)) or _is_default(game, name)
        ):
            yield disagreement(game, name, getattr(kind, name), options)
        given = arguments.get(name)
        if given is not None and not options.agree(name, given) and ignores_argument(kind.__init__, name):
            yield InputError(
                f"{kind.__name__}.__init__ takes {name}, and never uses it: pass {name}={name} to "
                "super().__init__."
            )


def _is_default(game: Game, name: str) -> bool:
    """Whether the class's attribute is only the default of an argument, as that of a dataclass is."""

    def default(kind: Any) -> Any:
        return getattr(inspect.signature(kind.__init__).parameters.get(name), "default", _ABSENT)

    value, own = getattr(type(game), name), default(type(game))
    owner = next(kind for kind in type(game).__mro__ if name in vars(kind))
    return value is None or value is default(owner) or arguments_of(game).get(name, own) is not own


def _hidden_methods(game: Game) -> Iterator[InputError]:
    """Those of a base class that is listed after `Game`, whose own defaults then come first."""
    kinds = type(game).__mro__
    for later in kinds[kinds.index(Game) + 1 :]:
        for method in _ARITY:
            inherited = getattr(held(game, method), "__func__", None) is vars(Game).get(method, _ABSENT)
            if inherited and method in vars(later):
                yield InputError(
                    f"{later.__name__}.{method} would never be called, since the default in mfg.Game comes "
                    f"first: list {later.__name__} first among the bases of {type(game).__name__}."
                )


def _uncalled_methods(game: Game) -> Iterator[InputError]:
    """One that has the solver's arguments is meant for it, even if the game's costs call it too."""
    for method, (_, fix) in _SWITCHES.items():
        if method in methods_of(game) or _is_switched_off(game, method) or _depth(game, method) is None:
            continue
        if _takes(getattr(game, method), _ARITY[method]) or not is_read(game, method):
            yield InputError(
                f"{type(game).__name__}.{method} would never be called by the solver, since {fix}."
            )


def _misspelt_methods(game: Game) -> Iterator[InputError]:
    """Nothing is amiss where the right name stands beside the other, or overrides it in a subclass."""
    for depth, name in _own_names(game):
        for method, arity in _ARITY.items():
            right = _depth(game, method)
            if (right is not None and right <= depth) or _is_switched_off(game, method):
                continue
            lacking = right is None and method in (*methods_of(game), "initial_guess")
            misspelt = _is_misspelt(name, method)
            reworded = lacking and set(name.lower().split("_")) & set(_WORDS.get(method, ()))
            if not (misspelt or reworded) or not callable(value := held(game, name)):
                continue
            if (_takes(value, arity) or (misspelt and lacking)) and not is_read(game, name):
                yield InputError(
                    f"{type(game).__name__}.{name} is never called, neither by the solver nor by the game: "
                    f"rename it to {method}. If it is meant for something else, begin its name with _."
                )


def _misspelt_options(game: Game) -> Iterator[InputError]:
    options = options_of(game)
    for _, name in _own_names(game):
        for option in ATTRIBUTES + KEYWORDS:
            if not _is_misspelt(name, option) or name.startswith(f"{option}_") or is_read(game, name):
                continue
            value = held(game, name)
            if value is not None and not callable(value) and not options.agree(option, value):
                yield InputError(
                    f"{type(game).__name__}.{name} is never read, neither by the solver nor by the game: "
                    f"pass {option}=self.{name} to super().__init__. If it is meant for something else, "
                    "begin its name with _."
                )


def _own_names(game: Game) -> Iterator[tuple[int, str]]:
    """The public names that are not the solver's, each with the place of its namespace."""
    for depth, space in enumerate(namespaces(game)):
        for name in space:
            if not name.startswith("_") and name not in (*_ARITY, *ATTRIBUTES, *KEYWORDS):
                yield depth, name


def _depth(game: Game, method: str) -> int | None:
    """The place of the namespace that defines the method; or None, if the game has none of its own."""
    for depth, space in enumerate(namespaces(game)):
        if method in space:
            return None if space[method] is None or space[method] is vars(Game).get(method) else depth
    return None


def _is_switched_off(game: Game, method: str) -> bool:
    """By a count of 0, in the call of `super().__init__` or as an attribute that agrees with that call."""
    count = _SWITCHES.get(method, ("",))[0]
    if not count or getattr(options_of(game), count):
        return False
    return count in options_of(game).switched_off or _depth(game, count) is not None


def _takes(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except (TypeError, ValueError):
        return False
    return True


def _is_misspelt(name: str, right: str) -> bool:
    """Apart from case and underscores, by a plural or a slip of the keys; in a long name by two slips.

    The first letter counts for more, since a preference is no reference. A number marks a variant.
    """
    name, right = (x.lower().replace("_", "") for x in (name, right))
    if name[-1].isdigit() or (name[0] != right[0] and len(right) < 10 and name != right[1:]):
        return False
    return name == f"{right}es" or _within(name, right, 1 if len(right) < 10 else 2)


def _within(a: str, b: str, edits: int) -> bool:
    """Whether their Damerau–Levenshtein distance is at most that."""
    if not a or not b:
        return len(a + b) <= edits
    if a[0] == b[0]:
        return _within(a[1:], b[1:], edits)
    rests = [(a[1:], b), (a, b[1:]), (a[1:], b[1:]), *[(a[2:], b[2:])] * (a[:2] == b[1::-1])]
    return edits > 0 and any(_within(*rest, edits - 1) for rest in rests)
