"""The keys of a config, what each means, and messages in their terms."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from lightning_mfg.games import BUILT_IN
from lightning_mfg.method.keywords import ARGUMENTS, as_keywords
from lightning_mfg.method.settings import TYPES, as_count, flag
from lightning_mfg.problem.errors import InputError, suggestion
from lightning_mfg.problem.game import Game
from lightning_mfg.runs.game_spec import GameSpec
from lightning_mfg.training.errors import FitError

# Each setting's key, with its type. A new field of `Settings` needs no word here.
SETTINGS: dict[str, type] = {flag(name): kind for name, kind in TYPES.items()}
MODEL_OPTIONS: dict[str, type] = {"model.recipe": str, "model.grid_reference": bool, "model.report": bool}
MODEL_OPTIONS |= {"model.start": str}
# The other keys are described where they are arguments: in the module and the data module.
HELP = {
    "config": "A YAML file of these settings. Flags override it, and a later file an earlier one. Default: "
    "none.",
    "print_config": "Print the whole config, with the recipe's values, and stop. Default: off.",
    "seed_everything": "The same seed gives the same run; true draws one. Default: 0.",
    "ckpt_path": "A checkpoint or a run's folder to go on from; last is the game's newest run with this "
    "objective and start. Default: none.",
    "model.game": f"{', '.join(BUILT_IN)}, or my_game.MyGame for a class in my_game.py. Set its arguments "
    "with --model.game.NAME VALUE; --print_config lists them. Default: the checkpoint's.",
    **dict.fromkeys(
        ("model", "data", "trainer"), "Several of the settings below, as {name: value, ...}. Default: none."
    ),
    "model.start": "A run of the same game with other arguments, as a warm start. Default: none.",
    "model.report": "Draw report.html and the figures. Default: true.",
    "trainer.max_steps": "Exactly so many policy iterations; with a tolerance, at most so many. Default: as "
    "many as the tolerance needs; paper: 9000.",
    "trainer.max_time": "DD:HH:MM:SS, after which the fit saves and scores what it has. Default: no limit.",
    "trainer.fast_dev_run": "Try the game out in this many iterations, and write nothing. Default: false.",
    "trainer.accelerator": "cpu, gpu or auto, which takes a GPU if there is one. Default: auto.",
    "trainer.strategy": "ddp, a DDPStrategy by class_path, or auto: ddp for several ranks. Default: auto.",
    "trainer.devices": "Ranks on each node; auto takes all GPUs. Default: 1, or those that the launcher "
    "started.",
    "trainer.num_nodes": "Machines. Default: 1, or those of the launcher.",
    "trainer.precision": "32-true, 64-true, 16-mixed or bf16-mixed. Default: 32-true.",
    "trainer.default_root_dir": "Where the runs' folders go. Default: logs.",
    "trainer.logger": "Loggers to use beside TensorBoard, by class_path; false logs nothing. Default: true.",
    "trainer.callbacks": "Callbacks by class_path, also from a file in the current folder. Default: none.",
    "trainer.plugins": "Lightning's plugins by class_path, such as a SLURMEnvironment. Default: none.",
    "trainer.profiler": "simple, advanced or pytorch: print where the time went. Default: none.",
    "trainer.log_every_n_steps": "Iterations between logged losses. Default: a 200th of max_steps, or 5.",
    "trainer.val_check_interval": "Iterations between scores, or a share of the run. Default: an eighth of "
    "max_steps; 250 with a tolerance.",
    "trainer.limit_val_batches": "0 leaves out all scores but the last. Default: 1.",
    "trainer.num_sanity_val_steps": "Validations before training, for your callbacks alone. Default: 0.",
    "trainer.enable_checkpointing": "false saves only at the end and at a stop. Default: true.",
    "trainer.enable_progress_bar": "false prints only the closing table. Default: true.",
    "trainer.enable_model_summary": "Print the networks' sizes before the fit. Default: false.",
    "trainer.deterministic": "Have torch use deterministic algorithms on a GPU. Default: as torch is set.",
    "trainer.benchmark": "Have cuDNN try its algorithms, for bodies with convolutions. Default: as torch is "
    "set.",
    "trainer.detect_anomaly": "Have autograd name the operation that made a NaN, slowly. Default: false.",
}
TRAINER_OPTIONS = tuple(key.removeprefix("trainer.") for key in HELP if key.startswith("trainer."))
KEYS = (
    *("seed_everything", "ckpt_path", "model.game"),
    *MODEL_OPTIONS,
    *("model.value_body", "model.control_body"),
    *(key for key in SETTINGS if not key.startswith("trainer.")),
    *(f"trainer.{name}" for name in TRAINER_OPTIONS),
)
_BY_STEPS = "a run is counted in policy iterations, so set trainer.max_steps."
_INSTEAD = {
    **dict.fromkeys(("max_epochs", "min_epochs", "min_steps"), _BY_STEPS),
    **dict.fromkeys(("limit_train_batches", "overfit_batches"), _BY_STEPS),
    "check_val_every_n_epoch": "set trainer.val_check_interval, in iterations.",
    "accumulate_grad_batches": "raise data.batch_size.",
    "gradient_clip_val": "the fast recipe's optimizer clips by itself, so leave it out.",
    "seed": "set seed_everything.",
}


@dataclass
class Request:
    """What the user asked for, in a command or a call. `given` has only the keys that they set."""

    game: Game | GameSpec
    given: dict[str, Any] = field(default_factory=dict)
    command: str = "fit"


def section_of(given: Mapping[str, Any], name: str) -> dict[str, Any]:
    return {key.partition(".")[2]: x for key, x in given.items() if key.startswith(f"{name}.")}


def require_key(key: str) -> None:
    if key in KEYS:
        return
    name = key.rpartition(".")[2]
    elsewhere = [known for known in KEYS if known.rpartition(".")[2] == name]
    fix = suggestion(key, KEYS, "`lightning-mfg fit --help` lists the settings.")
    fix = f"did you mean {elsewhere[0]}?" if elsewhere else _INSTEAD.get(name, fix)
    raise InputError(f"{key} is not a setting: {fix}")


def whole_where_due(key: str, value: Any) -> Any:
    counts = SETTINGS.get(key) is int or key in ("trainer.log_every_n_steps", "seed_everything")
    return as_count(value) if counts else value


def as_flags(text: str, **others: str) -> str:
    """The Lightning classes name their arguments in backticks. Here those become flags."""
    flags = {key.rpartition(".")[2]: f"--{key}" for key in KEYS} | others

    def restated(found: re.Match[str]) -> str:
        return " ".join(filter(None, (flags[found[1]], found[2]))) if found[1] in flags else found[0]

    return re.sub(r'`(\w+)(?:="([^"`]*)"|=\.\.\.)?`', restated, text)


@contextmanager
def in_flags(**others: str) -> Iterator[None]:
    """An error in here names flags. `others` are flags that a command has in place of the usual ones."""
    try:
        yield
    except (InputError, FitError) as error:
        error.args = (as_flags(str(error), **others),)
        raise


@contextmanager
def in_keywords() -> Iterator[None]:
    """An error in here names the arguments of `solve`, and any other setting by its key."""
    keys = {key.rpartition(".")[2]: key for key in KEYS if key not in (*ARGUMENTS.values(), "model.game")}
    try:
        yield
    except (InputError, FitError) as error:
        text = re.sub(r"`(\w+)`", lambda found: keys.get(found[1], found[0]), str(error))
        error.args = (as_keywords(as_flags(text)),)
        raise
