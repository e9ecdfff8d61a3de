"""Which games are extended: those that need more than one smooth path through free space, up to a horizon."""

import math
import warnings
from contextlib import suppress

import torch

from lightning_mfg.problem.game import Game, options_of
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.probe import Probe, methods_of

# Up to this many e-folds, costs in money of time 0 stay within what one scale and its envelope can hold.
_MOST_FOLDS = 12.0
# Dimensions, and numbers in a row's result. A game with more may not fit in memory, which others report.
_MOST_TRIED, _MOST_NUMBERS = 10**5, 10**7


def extensions(game: Game) -> list[str]:
    """The names of what makes a game extended. To find what it asks of the crowd, its methods are tried."""
    options = options_of(game)
    asked = {
        "common noise": options.common_noise_dim > 0,
        "a domain": bool(options.parts),
        "jumps": options.jump_count > 0,
        "no horizon": options.stationary,
        "a discount that is large for its horizon": _MOST_FOLDS < options.discount * game.horizon < math.inf,
    }
    return [name for name, used in asked.items() if used] or details_asked(game)


def details_asked(game: Game) -> list[str]:
    """Which of "population.density" and "population.quantile" the game calls."""
    options, d = options_of(game), game.state_dim
    noises = options.noise_dim, options.common_noise_dim
    columns = max(1, options.jump_count, *(count for count in noises if count != d))
    if max(d, options.control_dim, columns) > _MOST_TRIED or d * columns > _MOST_NUMBERS:
        return []
    asked: set[str] = set()
    with torch.random.fork_rng([]), torch.no_grad(), warnings.catch_warnings(action="ignore"):
        torch.default_generator.manual_seed(0)
        with suppress(Exception):  # The contract check explains it.
            probe = Probe(PlacedGame(game), 1e-3, jitter=False)
            asked = probe.asked
            for method in methods_of(game):
                with suppress(Exception):
                    probe.output(method, probe.rows)
    return [f"population.{name}" for name in ("density", "quantile") if name in asked]
