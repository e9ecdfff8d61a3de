"""`lightning-mfg fit` and `validate`: LightningCLI over the module, the data module and the Trainer."""

import argparse
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import yaml
from jsonargparse import DefaultHelpFormatter, Namespace
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from lightning_mfg.problem.errors import InputError
from lightning_mfg.runs.classes import look_in_current_folder
from lightning_mfg.runs.config_text import config_text
from lightning_mfg.runs.flags import WITH_CLASSES, Flags
from lightning_mfg.runs.launch import leave_ranks
from lightning_mfg.runs.options import HELP, MODEL_OPTIONS, SETTINGS, TRAINER_OPTIONS, Request, in_flags
from lightning_mfg.runs.plan import make_plan
from lightning_mfg.runs.run import started
from lightning_mfg.runs.summary import say
from lightning_mfg.training.datamodule import CrowdDataModule
from lightning_mfg.training.module import MeanFieldModule

# The Trainer's types for these would promise too much, or refuse in words that name no fix.
_NARROWED: dict[str, type] = {"max_steps": int, "enable_checkpointing": bool}
_NARROWED |= dict.fromkeys(("accelerator", "precision", "default_root_dir"), str)
_TYPES = MODEL_OPTIONS | SETTINGS | {f"trainer.{name}": kind for name, kind in _NARROWED.items()}
_ABOUT_A_CLASS = 'No module named|has no attribute|required|not accept|not a subclass|Parser key "\\w+"'
_KINDS = {int: "a whole number", float: "a number", bool: "true or false", str: "a name"}


def run_command(words: list[str], descriptions: Mapping[str, str]) -> None:
    look_in_current_folder()
    with in_flags(), ExitStack() as stack:
        stack.callback(leave_ranks)  # Those of torchrun or srun: this process has no further run for them.
        MeanFieldCLI(words, descriptions, stack)


@contextmanager
def reading_requests() -> Iterator[Callable[[list[str]], Request]]:
    """For a command that makes several runs. What it gives reads the flags of one `fit`."""
    look_in_current_folder()
    with in_flags(), ExitStack() as stack:
        stack.callback(leave_ranks)
        yield _Reader(["fit"], dict.fromkeys(MeanFieldCLI.subcommands(), ""), stack).read


class MeanFieldCLI(LightningCLI):
    """LightningCLI, in which a checkpoint never overrides a flag and never names a class to import."""

    def __init__(self, args: list[str], descriptions: Mapping[str, str], stack: ExitStack) -> None:
        self.stack = stack
        options: dict[str, Any] = {"exit_on_error": False, "formatter_class": _Help}
        by_command = {name: options | {"description": descriptions[name]} for name in self.subcommands()}
        super().__init__(
            args=args,
            parser_kwargs={"prog": "lightning-mfg"} | options | by_command,
            seed_everything_default=0,
            save_config_callback=None,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        """For each, the arguments of the Trainer's method that are not flags."""
        methods: dict[str, Any] = {"fit": Trainer.fit, "validate": Trainer.validate}
        return {
            name: set(inspect.signature(x).parameters) - {"self", "ckpt_path"} for name, x in methods.items()
        }

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--model.game", metavar="GAME")
        offered = set(TRAINER_OPTIONS) - set(_NARROWED)
        for section, kind, skipped, title in (
            ("model", MeanFieldModule, {"game"}, "The method (MeanFieldModule)"),
            ("data", CrowdDataModule, {"game"}, "The particles (CrowdDataModule)"),
            ("trainer", Trainer, set(inspect.signature(Trainer).parameters) - offered, "The run (Trainer)"),
        ):
            parser.add_class_arguments(kind, section, skip={*skipped}, fail_untyped=False, instantiate=False)
            parser.groups[section].title = title  # type: ignore[index]
        for name, narrow in _NARROWED.items():
            parser.groups["trainer"].add_argument(f"--trainer.{name}", type=narrow)  # type: ignore[index]
        parser.set_defaults({"trainer.devices": 1})
        parser.usage = (
            "%(prog)s [--config FILE] [--model.game GAME] [--ckpt_path RUN] [--SECTION.NAME VALUE ...]"
        )
        self.flag_parser = parser  # Both commands have the same flags.

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        command, *words = args
        if {"-h", "--help"} & set(words):
            parser.parse_args([command, "--help"])
        try:
            if words and re.match(r"--\w+\.\w+\.help", words[0]):
                parser.parse_args(args)  # Prints the help of a class, and exits.
        except argparse.ArgumentError as error:
            raise InputError(_in_one_line(error, Flags())) from None
        flags = Flags.read(words)
        try:
            parsed = yaml.safe_load(
                self.flag_parser.dump(parser.parse_args([command, *flags.for_parser()])[command])
            )
        except argparse.ArgumentError as error:
            raise InputError(_in_one_line(error, flags)) from None
        given = {key: _find(parsed, key) for key in flags.keys}
        if command == "validate" and "ckpt_path" not in given and flags.print_config is None:
            raise InputError("ckpt_path is not set: give --ckpt_path RUN/checkpoints/last.ckpt.")
        self.request = Request(flags.game, given, command)
        if flags.print_config is not None:
            nulls, named = "skip" not in flags.print_config, flags.game.name or "ckpt_path" in given
            say(make_plan(self.request).config(nulls) if named else config_text(None, given, None, nulls))
            raise SystemExit(0)
        # The plan reads the checkpoint and sets the seed, which at a resume is the checkpoint's.
        self.config = self.config_init = Namespace(
            {"subcommand": command, command: Namespace(seed_everything=False)}
        )

    def instantiate_classes(self) -> None:
        self.run = self.stack.enter_context(started(make_plan(self.request)))
        self.model, self.datamodule, self.trainer = self.run.module, self.run.data, self.run.trainer

    def fit(self, **_: Any) -> None:
        self.run.fit()

    def validate(self, **_: Any) -> None:
        self.run.validate()


class _Reader(MeanFieldCLI):
    """It starts no run."""

    def read(self, words: list[str]) -> Request:
        self.parse_arguments(self.parser, ["fit", *words])
        return self.request

    def instantiate_classes(self) -> None:
        vars(self).update(trainer=self, model=None, datamodule=None)  # Lightning looks for a `fit` there.

    def fit(self, **_: Any) -> None: ...


class _Help(DefaultHelpFormatter):
    """Each text states its own default. The parser's is null, which leaves a setting to the recipe."""

    def start_section(self, heading: str | None) -> None:
        # The last section would be headed by the first line of Trainer.fit's or Trainer.validate's docstring.
        super().start_section(heading if heading == "options" or "(" in str(heading) else "The checkpoint")

    def _expand_help(self, action: argparse.Action) -> str:
        return HELP.get(action.dest) or (action.help or "").replace("%%", "%")


def _find(parsed: Any, key: str) -> Any:
    for name in key.split("."):
        parsed = parsed.get(name)
    # The parser leaves a number as text where text would do too.
    counts = key in ("trainer.devices", "trainer.val_check_interval") and isinstance(parsed, str)
    return yaml.safe_load(parsed) if counts and re.fullmatch(r"-?\d+(\.\d+)?", parsed) else parsed


def _in_one_line(error: argparse.ArgumentError, flags: Flags) -> str:
    text = " ".join(str(error).split())
    for key, value in flags.values:
        if not re.search(rf"\b{re.escape(key := key.rstrip('+'))}\b", text):
            continue
        if key in WITH_CLASSES:
            # The parser gives an account of each type that it tried. One line of it says what is wrong.
            causes = re.findall(rf"[^\n]*(?:{_ABOUT_A_CLASS})[^\n]*", str(error))
            cause = f" ({causes[-1].strip(' -:')[:200]})" if causes else ""
            return (
                f"{key} is {value!r:.80}, which cannot be made{cause}: check its class_path and its "
                f"arguments, which `lightning-mfg fit --{key}.help CLASS` lists."
            )
        kind = (_TYPES | {"seed_everything": int, "trainer.fast_dev_run": bool}).get(key)
        fix = f"set it to {_KINDS[kind]}" if kind in _KINDS else "see `lightning-mfg fit --help`"
        return f"{key} is {value!r}: {fix}."
    return f"{text[:300]}: see `lightning-mfg fit --help`."
