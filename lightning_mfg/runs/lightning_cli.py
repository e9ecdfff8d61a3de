"""`lightning-mfg fit` and `validate`: LightningCLI over the module, the data module and the Trainer."""

import argparse
import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

import yaml
from jsonargparse import DefaultHelpFormatter, Namespace
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from lightning_mfg.problem.errors import InputError
from lightning_mfg.runs.classes import look_in_current_folder, not_made
from lightning_mfg.runs.config_text import config_text
from lightning_mfg.runs.flags import WITH_CLASSES, read_flags
from lightning_mfg.runs.launch import leave_ranks
from lightning_mfg.runs.options import HELP, MODEL_OPTIONS, SETTINGS, TRAINER_OPTIONS, Request, in_flags
from lightning_mfg.runs.plan import make_plan
from lightning_mfg.runs.run import started
from lightning_mfg.runs.summary import say
from lightning_mfg.training.datamodule import CrowdDataModule
from lightning_mfg.training.module import MeanFieldModule

# The Trainer's types for these would promise too much, or refuse in words that name no fix.
_NARROWED: dict[str, Any] = {"max_steps": int, "enable_checkpointing": bool, "devices": int | list[int] | str}
_NARROWED |= dict.fromkeys(("accelerator", "precision", "default_root_dir"), str)
_NARROWED |= {"val_check_interval": int | float}
_TYPES = {f"trainer.{name}": kind for name, kind in _NARROWED.items()} | MODEL_OPTIONS | SETTINGS
_TYPES["seed_everything"] = int
_KINDS: dict[Any, str] = {int: "a whole number", float: "a number", bool: "true or false", str: "a name"}


def run_command(command: str, words: list[str], description: str) -> None:
    with reading_requests(command, description) as read:
        request = read(words)
        if command == "validate" and "ckpt_path" not in request.given:
            raise InputError("ckpt_path is not set: give --ckpt_path RUN/checkpoints/last.ckpt.")
        with started(make_plan(request)) as run:
            getattr(run, command)()


@contextmanager
def reading_requests(command: str = "fit", description: str = "") -> Iterator[Callable[[list[str]], Request]]:
    """What it gives reads the flags of one run. A command may make several."""
    try:
        with in_flags():
            yield MeanFieldCLI(command, description).read
    finally:
        leave_ranks()  # Those of torchrun or srun: this process has no further run for them.


class MeanFieldCLI(LightningCLI):
    """LightningCLI, in which a checkpoint never overrides a flag and never names a class to import."""

    def __init__(self, command: str, description: str = "") -> None:
        look_in_current_folder()
        self.command = command
        usage = "%(prog)s [--config FILE] [--model.game GAME] [--ckpt_path RUN] [--SECTION.NAME VALUE ...]"
        options = {"prog": f"lightning-mfg {command}", "usage": usage, "description": description}
        super().__init__(
            run=False,
            parser_kwargs=options | {"exit_on_error": False, "formatter_class": _Help},
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--model.game", metavar="GAME")
        parser.add_argument("--ckpt_path", metavar="RUN")
        parser.add_argument("--model.start", metavar="RUN")
        offered = set(TRAINER_OPTIONS) - set(_NARROWED)
        for section, kind, skipped, title in (
            ("model", MeanFieldModule, {"game", "start"}, "The method (MeanFieldModule)"),
            ("data", CrowdDataModule, {"game"}, "The particles (CrowdDataModule)"),
            ("trainer", Trainer, set(inspect.signature(Trainer).parameters) - offered, "The run (Trainer)"),
        ):
            parser.add_class_arguments(kind, section, skip={*skipped}, fail_untyped=False, instantiate=False)
            parser.groups[section].title = title  # type: ignore[index]
        for name, narrow in _NARROWED.items():
            parser.groups["trainer"].add_argument(f"--trainer.{name}", type=narrow)  # type: ignore[index]

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = Namespace(seed_everything=False)  # The plan sets it: at a resume, to the checkpoint's.

    def instantiate_classes(self) -> None:
        """A `Run` does that, once the plan has read any checkpoint."""

    def read(self, words: list[str]) -> Request:
        """What the flags ask for. Those that only print something end the program."""
        if {"-h", "--help"} & set(words):
            self.parser.parse_args(["--help"])
        if words and (of_class := re.match(r"--(\w+\.\w+)\.help(=|$)", words[0])):
            self._parsed(of_class[1], words)
        printing = [word for word in words if word.partition("=")[0] == "--print_config"]
        game, flags = read_flags([word for word in words if word not in printing])
        given = {key: self._parsed(key, own) for key, own in flags.items()}
        request = Request(game, given, self.command)
        if printing:
            nulls, named = "skip" not in printing[-1], game.name or "ckpt_path" in given
            say(make_plan(request).config(nulls) if named else config_text(None, given, None, nulls))
            raise SystemExit(0)
        return request

    def _parsed(self, key: str, words: list[str]) -> Any:
        """One key's value, as plain data."""
        try:
            parsed = yaml.safe_load(self.parser.dump(self.parser.parse_args(words, defaults=False)))
        except argparse.ArgumentError as error:
            if key in WITH_CLASSES:
                raise not_made(key, error) from None
            kind, text = _KINDS.get(_TYPES.get(key)), words[-1].partition("=")[2]
            fix = f"set it to {kind}" if kind else "see `lightning-mfg fit --help`"
            raise InputError(f"{key} is {text!r:.80}: {fix}.") from None
        return reduce(dict.get, key.split("."), parsed)


class _Help(DefaultHelpFormatter):
    """Each text states its own default. The parser's is null, which leaves a setting to the recipe."""

    def _expand_help(self, action: argparse.Action) -> str:
        return HELP.get(action.dest) or (action.help or "").replace("%%", "%")
