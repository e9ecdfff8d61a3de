"""Errors that the user can mend, and the checks on plain values that raise them."""

import difflib
import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real


class InputError(ValueError):
    """Bad input. The message names the cause and the fix, so the command line prints it with no traceback."""


def raised_in(name: str, given: Mapping[str, object]) -> str:
    """The start of the note on an exception from a game's method."""
    shapes = ", ".join(
        f"{key} of shape {tuple(x.shape)}" if hasattr(x, "shape") else f"{key} = {x}"
        for key, x in given.items()
        if key != "population"
    )
    return f"Raised in {name}, which was called with {shapes or 'no arguments'}"


def require_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}: set it to a whole number of at least {least}.")
    return int(value)


def require_number(
    name: str, value: object, *, above: float | None = None, least: float | None = None
) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} is {value!r}: set it to a finite number.")
    number = float(value)
    if above is not None and number <= above:
        raise InputError(f"{name} is {value!r}: set it to a number above {above:g}.")
    if least is not None and number < least:
        raise InputError(f"{name} is {value!r}: set it to a number of at least {least:g}.")
    return number


def require_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        raise InputError(f"{name} is {value!r}: set it to one of {', '.join(map(str, choices))}.")


def suggestion(word: str, known: Iterable[str], otherwise: str) -> str:
    """The fix for a name that is not known: the nearest one that is, if any is near."""
    by_lower_case = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.8 if len(word) > 5 else 0.65)
    return f"did you mean {by_lower_case[near[0]]}?" if near else otherwise
