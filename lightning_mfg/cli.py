"""The command line. `fit` and `validate` are the LightningCLI of `runs/lightning_cli.py`.

Only the command that runs is imported, so that `--help` answers at once.
"""

import io
import signal
import sys
from collections.abc import Callable, Sequence

from lightning_mfg import __version__
from lightning_mfg.problem.errors import InputError, suggestion
from lightning_mfg.training.errors import FitError, Stopped

_COMMANDS = {
    "fit": "Solve a game, or resume a run.",
    "validate": "Score a checkpoint, and give its verdict.",
    "sweep": "Solve a game for each of several values of one flag.",
    "anarchy": "Solve a game and its planner's problem, and give the price of anarchy.",
    "report": "Draw a run's report again, or compare several runs.",
    "benchmark": "Reproduce the paper's table on this hardware.",
}


def main(argv: Sequence[str] | None = None) -> int:
    return exit_status(_dispatch, list(sys.argv[1:] if argv is None else argv))


def exit_status(command: Callable[[list[str]], int], words: list[str]) -> int:
    """2 for bad input, 1 for a run that failed, and 128 + n after the signal n."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A pipe on Windows has no Greek letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return command(words)
    except (InputError, FitError) as error:
        print(f"Error: {error}", file=sys.stderr, flush=True)
        return 2 if isinstance(error, InputError) else 1
    except Stopped as stop:
        return 128 + stop.signal_number
    except KeyboardInterrupt:
        return 128 + signal.SIGINT


def _dispatch(words: list[str]) -> int:
    if not words or words[0] in ("-h", "--help"):
        commands = "\n".join(f"  {name:<11}{text}" for name, text in _COMMANDS.items())
        print(
            f"usage: lightning-mfg COMMAND [flags]\n\nA solver for mean-field games.\n\n{commands}\n"
            "  --version  Print the version.\n\n"
            "Try `lightning-mfg fit --model.game LQ2`. Each command has --help."
        )
        return 0 if words else 2
    command, *flags = words
    if command == "--version":
        print(f"lightning-mfg {__version__}")
    elif command == "benchmark":
        from lightning_mfg.benchmark import main as benchmark

        return benchmark(flags) or 0
    elif command == "sweep":
        from lightning_mfg.runs.sweep_command import sweep

        return sweep(flags)
    elif command == "anarchy":
        from lightning_mfg.runs.anarchy_command import anarchy

        anarchy(flags)
    elif command == "report":
        from lightning_mfg.runs.report_command import report

        report(flags, _COMMANDS[command])
    elif command in _COMMANDS:
        from lightning_mfg.runs.lightning_cli import run_command

        run_command(command, flags, _COMMANDS[command])
    else:
        fix = suggestion(command, [*_COMMANDS, "--version"], f"start with one of {', '.join(_COMMANDS)}.")
        raise InputError(f"{command!r} is not a command: {fix}")
    return 0
