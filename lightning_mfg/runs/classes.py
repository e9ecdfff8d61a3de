"""Objects that a config names by their class: callbacks, loggers, a strategy, the networks' bodies."""

import argparse
import importlib
import os
import re
import sys
from typing import Any

from jsonargparse import ArgumentParser
from lightning.pytorch.cli import instantiate_class

from lightning_mfg.games.description import plain
from lightning_mfg.problem.errors import InputError


def look_in_current_folder() -> None:
    """A console script does not import from there by itself."""
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    importlib.invalidate_caches()


def instances(key: str, given: Any, kind: Any) -> list[Any]:
    """A key's objects: one or a list, each given as itself or as `{class_path, init_args}`."""
    if given is None or isinstance(given, bool):
        return []
    return [instance(key, item, kind) for item in (given if isinstance(given, list | tuple) else [given])]


def instance(key: str, given: Any, kind: Any) -> Any:
    made = _made(key, given, kind) if isinstance(given, dict) and "class_path" in given else given
    if not isinstance(made, kind):
        names = " or ".join(x.__name__ for x in (kind if isinstance(kind, tuple) else [kind]))
        raise InputError(f"{key} holds {made!r}: give a {names}, or its class_path.")
    return made


def not_made(key: str, error: argparse.ArgumentError) -> InputError:
    """The parser gives an account of each type that it tried. The first about a class says what is wrong."""
    cause = next((part for part in re.split(r"\n\s*- ", str(error)) if "path" in part), str(error))
    fix = f"check its class_path and its arguments, which `lightning-mfg fit --{key}.help CLASS` lists"
    return InputError(f"{key} cannot be made ({' '.join(cause.split()):.300}): {fix}.")


def _made(key: str, spec: dict[str, Any], kind: Any) -> Any:
    look_in_current_folder()
    try:
        plain(spec)
    except TypeError:  # From Python, with objects for arguments.
        return instantiate_class((), spec)
    parser = ArgumentParser(exit_on_error=False)
    parser.add_subclass_arguments(kind, "item", fail_untyped=False)
    try:
        parsed = parser.parse_object({"item": spec})
    except argparse.ArgumentError as error:
        raise not_made(key, error) from None
    return parser.instantiate(parsed).item
