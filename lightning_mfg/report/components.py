"""The `components` of a `plot`: from indices and names to the components of the state and the control."""

import operator
from typing import Any, NamedTuple

from lightning_mfg.problem.errors import InputError, suggestion
from lightning_mfg.problem.game import Game, options_of

MOST_COMPONENTS = 12


class Picked(NamedTuple):
    """What the user chose to draw. Where it is empty, the figure chooses."""

    states: tuple[int, ...] = ()
    controls: tuple[int, ...] = ()


def picked(game: Game, components: Any) -> Picked:
    """An index is the state's, from 0. A name is the game's own, or z₂ or u₂, which can be typed z2 or u2."""
    if components is None:
        return Picked()
    listed = components.tolist() if hasattr(components, "tolist") else components
    listed = list(listed) if isinstance(listed, list | tuple | range) else [listed]
    if not 0 < len(listed) <= MOST_COMPONENTS:
        raise InputError(f"components has {len(listed)} entries: give from 1 to {MOST_COMPONENTS}.")
    found = [
        _named(game, entry) if isinstance(entry, str) else ("z", _index(game, entry)) for entry in listed
    ]
    if len(set(found)) < len(found):
        raise InputError(f"components is {listed!r:.80}, which names one twice: give each once.")
    return Picked(*(tuple(index for of, index in found if of == letter) for letter in "zu"))


def _index(game: Game, entry: Any) -> int:
    entry = entry.tolist() if hasattr(entry, "tolist") else entry
    if isinstance(entry, bool) or not hasattr(entry, "__index__"):
        raise InputError(f"components has {entry!r:.60}: give an index or a name, or a list of them.")
    index, dim = operator.index(entry), game.state_dim
    if not -dim <= index < dim:
        fix = "give 0" if dim == 1 else f"give an index from 0 to {dim - 1}"
        raise InputError(f"components has {index}, but the state's dimension is {dim}: {fix}.")
    return index % dim


def _named(game: Game, name: str) -> tuple[str, int]:
    options = options_of(game)
    states = {options.state_label(index): ("z", index) for index in range(game.state_dim)}
    controls = {options.control_label(index): ("u", index) for index in range(game.control_dim)}
    typed = {
        f"{letter}{index + 1}": (letter, index) for letter, index in (*states.values(), *controls.values())
    }
    if found := (typed | controls | states).get(name):
        return found
    some = [", ".join(list(names)[:6]) + ", …" * (len(names) > 6) for names in (states, controls)]
    known = f"give an index, a name of the state ({some[0]}) or one of the control ({some[1]})."
    fix = suggestion(name, [*options.state_names, *options.control_names], known)
    raise InputError(f"components has {name!r:.60}, which is no name in {type(game).__name__}: {fix}")
