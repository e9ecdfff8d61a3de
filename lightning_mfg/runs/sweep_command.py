"""`lightning-mfg sweep`."""

import re
from itertools import pairwise

from lightning_mfg.games.building import parameters_of
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game
from lightning_mfg.runs.flags import flag_value
from lightning_mfg.runs.game_spec import GameSpec, find_game
from lightning_mfg.runs.options import SETTINGS

_EXAMPLE = "lightning-mfg sweep --model.game LQ2 --model.game.volatility 0.3 0.4 0.5"
_HELP = f"""usage: lightning-mfg sweep --FLAG VALUE VALUE ... [flags of fit]

Solve a game for each value of one flag, and write sweep.csv and sweep.png. For example:

  {_EXAMPLE}

The flag that has several values is the one that is swept. Commas may stand for the spaces, as in 0.3,0.4,
unless they could be decimal commas, as in 0,4. Where the flag is an argument of the game, each run starts
from the one before. The other flags are those of `lightning-mfg fit`, but the runs' reports are drawn only
with --model.report true.

After a stop, the same command goes on from the runs that it has. A run that fails does not end the sweep,
and makes the exit status 1."""


def sweep(words: list[str]) -> int:
    if {"-h", "--help"} & set(words):
        print(_HELP)
        return 0
    before, flag, texts, after = _swept(words)
    from lightning_mfg.runs.lightning_cli import reading_requests
    from lightning_mfg.runs.sweep import run_sweep

    with reading_requests() as read:
        _require_unambiguous(flag, texts, _takes_whole_numbers(flag, read([*before, *after]).game))
        texts = _values(texts)
        requests = [read([*before, f"{flag}={text}", *after]) for text in texts]
        values = [flag_value(flag.removeprefix("--"), text) for text in texts]
        of_game = flag.startswith("--model.game.")
        done = run_sweep(
            flag.rpartition(".")[2].lstrip("-"), values, requests.__getitem__, python=False, warm=of_game
        )
    return int(None in done.solutions)


def _swept(words: list[str]) -> tuple[list[str], str, list[str], list[str]]:
    """The words before the flag that has several values, that flag, its words, and those after them."""
    words = ["--config" if word == "-c" else word for word in words]
    starts = [index for index, word in enumerate(words) if word.startswith("--")]
    flags = {(i, j): [*words[i].split("=", 1), *words[i + 1 : j]] for i, j in pairwise([*starts, len(words)])}
    # Beside values with spaces between them, another flag's comma means what it means to `fit`.
    swept = [span for span, (_, *texts) in flags.items() if len(texts) > 1]
    swept = swept or [span for span, (flag, *texts) in flags.items() if len(_values(texts)) > 1]
    if len(swept) != 1:
        found = f"{' and '.join(flags[span][0] for span in swept)} each have" if swept else "No flag has"
        raise InputError(f"{found} several values: give them to exactly one, as in `{_EXAMPLE}`.")
    (start, end), (flag, *texts) = swept[0], flags[swept[0]]
    return words[:start], flag, texts, words[end:]


def _values(texts: list[str]) -> list[str]:
    """A comma in brackets or quotes belongs to one value, such as a point."""
    parts = ([text] if set(text) & set("[{(\"'") else text.split(",") for text in texts)
    return [part for own in parts for part in own if part.strip()]


def _takes_whole_numbers(flag: str, game: Game | GameSpec) -> bool:
    key = flag.removeprefix("--")
    if not key.startswith("model.game.") or not isinstance(game, GameSpec) or game.name is None:
        return SETTINGS.get(key) is int or key in ("seed_everything", "trainer.devices")
    parameter = parameters_of(find_game(game.name)).get(key.rpartition(".")[2])
    return parameter is not None and parameter.annotation in (int, "int")


def _require_unambiguous(flag: str, texts: list[str], whole: bool) -> None:
    for text in texts:
        if len(parts := _values([text])) > 1 and _reads_otherwise(parts, whole):
            raise InputError(
                f"{flag} {text:.40} is ambiguous, since a comma can be part of a number. Write a decimal "
                "point (0.4), no comma in thousands (1000), and spaces between the values (0.4 0.5)."
            )


def _reads_otherwise(parts: list[str], whole: bool) -> bool:
    """Whether a comma between them may stand between thousands, or be a decimal one."""
    if re.fullmatch(r"[-+−]?[1-9]\d{0,2}((,\d{3})+(\.\d+)?|(\.\d{3})+,\d+)", ",".join(parts)):
        return True
    if whole:
        return False
    # The halves of decimals, as in 0,4,0,5, go up and down. A list, as in 1,2,4, does not.
    if len(parts) > 2 and all(re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", part) for part in parts):
        steps = [float(b) - float(a) for a, b in pairwise(parts)]
        if min(steps) > 0 or max(steps) < 0:
            return False
    return any(re.fullmatch(r"[-+−]?\d+", a) and re.match(r"\d+(?![\d.])", b) for a, b in pairwise(parts))
