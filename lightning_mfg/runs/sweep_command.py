"""`lightning-mfg sweep`."""

from lightning_mfg.problem.errors import InputError
from lightning_mfg.runs.flags import flag_value

_EXAMPLE = "lightning-mfg sweep --model.game LQ2 --model.game.volatility 0.3 0.4 0.5"
_HELP = f"""usage: lightning-mfg sweep --FLAG VALUE VALUE ... [flags of fit]

Solve a game for each value of one flag, and write sweep.csv and sweep.png. For example:

  {_EXAMPLE}

The flag that has several values is the one that is swept; commas may stand for the spaces. Where it is an
argument of the game, each run starts from the one before. The other flags are those of `lightning-mfg fit`,
but the runs' reports are drawn only with --model.report true.

After a stop, the same command goes on from the runs that it has. A run that fails does not end the sweep,
and makes the exit status 1."""


def sweep(words: list[str]) -> int:
    if {"-h", "--help"} & set(words):
        print(_HELP)
        return 0
    flag, texts, others = _swept(words)
    from lightning_mfg.runs.lightning_cli import reading_requests
    from lightning_mfg.runs.sweep import run_sweep

    with reading_requests() as read:
        requests = [read([*others, f"{flag}={text}"]) for text in texts]
        values = [flag_value(flag, text) for text in texts]
        of_game = flag.startswith("--model.game.")
        done = run_sweep(
            flag.rpartition(".")[2].lstrip("-"), values, requests.__getitem__, python=False, warm=of_game
        )
    return int(None in done.solutions)


def _swept(words: list[str]) -> tuple[str, list[str], list[str]]:
    """The flag with several values, those values, and the other words."""
    groups: list[list[str]] = []
    for word in words:
        if word.startswith("--") or word == "-c" or not groups:
            groups.append(word.split("=", 1))
        else:
            groups[-1].append(word)
    swept, others = [], []
    for flag, *texts in groups:
        # A comma in brackets belongs to one value, such as a point.
        parts = [x for text in texts for x in ([text] if set(text) & set("[{(") else text.split(",")) if x]
        if len(parts) > 1 and flag.startswith("--"):
            swept.append((flag, parts))
        else:
            others += [flag, *texts]
    if len(swept) != 1:
        found = f"{' and '.join(flag for flag, _ in swept)} each have" if swept else "No flag has"
        raise InputError(f"{found} several values: give them to exactly one, as in `{_EXAMPLE}`.")
    return *swept[0], others
