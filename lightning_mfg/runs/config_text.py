"""The config that a run writes, with which it can be repeated."""

import ast
import inspect
import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from lightning_mfg.games.description import describe, plain
from lightning_mfg.method.course import DEFAULT_TOLERANCE
from lightning_mfg.method.settings import Settings
from lightning_mfg.problem.game import Game
from lightning_mfg.runs.options import KEYS, SETTINGS

_NULLS = "null leaves a setting to the recipe, or to its default. The recipe's value stands beside it."


class _Dumper(yaml.SafeDumper):
    """Quotes text that would be read back as a number, such as 1e3 or 0,1."""


_Dumper.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+−]?[\d.][\d._,eE+−-]*$"), None)


def config_text(
    game: Game | None, given: Mapping[str, Any], settings: Settings | None, nulls: bool = True
) -> str:
    """What was left to the recipe stays so, with its value in a comment."""
    lines, section, notes = [], "", [_NULLS] * nulls
    for key in sorted(KEYS, key=lambda key: ("", "model", "data", "trainer").index(key.rpartition(".")[0])):
        own_section, _, name = key.rpartition(".")
        value, comment = given.get(key), ""
        if key == "model.game" and game is not None:
            described = describe(game)
            class_path, remarks = _importable(described["class_path"])
            value = {"class_path": class_path, "init_args": described["arguments"]}
            if left_out := ", ".join(described["fingerprints"]):
                comment = f"not plain data, so left out: {left_out}"
                remarks += [
                    "To repeat this run, name a subclass that supplies the arguments which are left out."
                ]
            notes += remarks
        elif value is None and key in SETTINGS and settings:
            comment = _left_to_recipe(settings, name)
        try:
            value = plain(value)
        except TypeError:
            value, comment = None, "not plain data, so left out"
        if value is None and not nulls:
            continue
        if own_section != section:
            lines.append(f"{(section := own_section)}:")
        first, *rest = yaml.dump({name: value}, Dumper=_Dumper, sort_keys=False, width=10_000).splitlines()
        own = [f"{first}  # {comment}" if comment else first, *rest]
        lines += [f"  {line}" if section else line for line in own]
    return "\n".join([f"# {note}" for note in notes] + lines) + "\n"


def _left_to_recipe(settings: Settings, name: str) -> str:
    cap = settings.course.cap
    if name == "tolerance":
        return str(DEFAULT_TOLERANCE) if cap else "none, since the run has a fixed length"
    return f"at most {cap}" if name == "max_steps" and cap else str(getattr(settings, name))


def _importable(class_path: str) -> tuple[str, list[str]]:
    """The name under which another process can import a game, and what the reader must know to use it."""
    module, _, name = class_path.rpartition(".")
    if module != "__main__" and "<locals>" not in module:
        return class_path, []
    if module == "__main__" and (script := _guarded_script()):
        return f"{script.stem}.{name}", [
            f"To repeat this run, start it in the folder that holds {script.name}."
        ]
    return class_path, [
        f"{name} was defined in a script, a notebook or a function, from which it cannot be imported.",
        f"To repeat this run, save the class in my_game.py, and set class_path below to my_game.{name}.",
    ]


def _guarded_script() -> Path | None:
    """The main script, if importing it would not start this run again, nor skip its classes."""
    main = sys.modules["__main__"]
    frames = [x for x in inspect.stack(0) if x.frame.f_globals is vars(main) and x.function == "<module>"]
    with suppress(AttributeError, IndexError, OSError, SyntaxError, TypeError, ValueError):
        script, line = Path(main.__file__), frames[-1].lineno  # type: ignore[arg-type]
        for node in ast.parse(script.read_bytes()).body:
            guards = isinstance(node, ast.If) and ast.unparse(node.test) == "__name__ == '__main__'"
            if guards and node.lineno <= line <= (node.end_lineno or 0) and script.stem.isidentifier():
                return None if any(isinstance(x, ast.ClassDef) for x in ast.walk(node)) else script
    return None
