"""`lightning-mfg anarchy`."""

_HELP = """usage: lightning-mfg anarchy [flags of fit]

Solve a game and its planner's problem, and give the price of anarchy: the equilibrium's cost over the
planner's. It writes the two runs, anarchy.json and anarchy.png. For example:

  lightning-mfg anarchy --model.game LQ2 --model.tolerance 3e-3

The flags are those of `lightning-mfg fit`, and serve both runs; --model.start and --model.grid_reference
serve the game's alone. The same command again goes on from the runs that it has."""


def anarchy(words: list[str]) -> None:
    if {"-h", "--help"} & set(words):
        print(_HELP)
        return
    from lightning_mfg.runs.anarchy import run_anarchy
    from lightning_mfg.runs.lightning_cli import reading_requests

    with reading_requests() as read:
        run_anarchy(read(words), python=False)
