"""A solver for high-dimensional mean-field games.

State a game as a subclass of `Game`, or take a built-in one such as `LQ2`. `solve(game)` gives a `Solution`,
with the control, the value and the crowd, and `solution.metrics["converged"]` says whether to trust it.
"""

# Each name is imported when it is first used: torch takes seconds, and Lightning as many again.
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_mfg.api import finite_game, load, price_of_anarchy, solve, sweep
    from lightning_mfg.evaluation.exploitability import exploitability
    from lightning_mfg.evaluation.grid import grid_reference
    from lightning_mfg.games import (
        LQ1,
        LQ2,
        LQ3,
        Aiyagari,
        Barrier,
        Cournot,
        CrowdMotion,
        Epidemic,
        Evacuation,
        Flocking,
        KrusellSmith,
        Kuramoto,
        OptimalExecution,
        Portfolios,
        RingRoad,
        SystemicRisk,
        TargetTracking,
        TwoPopulations,
    )
    from lightning_mfg.problem.domain import Circle, Discrete, Interval
    from lightning_mfg.problem.errors import InputError
    from lightning_mfg.problem.game import Game
    from lightning_mfg.problem.population import Population
    from lightning_mfg.solution import Solution
    from lightning_mfg.training.callbacks.scores import Scores
    from lightning_mfg.training.datamodule import CrowdDataModule
    from lightning_mfg.training.errors import FitError
    from lightning_mfg.training.module import MeanFieldModule

__version__ = "0.3.0"

__all__ = [
    "LQ1",
    "LQ2",
    "LQ3",
    "Aiyagari",
    "Barrier",
    "Circle",
    "Cournot",
    "CrowdDataModule",
    "CrowdMotion",
    "Discrete",
    "Epidemic",
    "Evacuation",
    "FitError",
    "Flocking",
    "Game",
    "InputError",
    "Interval",
    "KrusellSmith",
    "Kuramoto",
    "MeanFieldModule",
    "OptimalExecution",
    "Population",
    "Portfolios",
    "RingRoad",
    "Scores",
    "Solution",
    "SystemicRisk",
    "TargetTracking",
    "TwoPopulations",
    "exploitability",
    "finite_game",
    "grid_reference",
    "load",
    "price_of_anarchy",
    "solve",
    "sweep",
]

# The names that are not those of games.
_HOMES = {
    "Circle": "problem.domain",
    "CrowdDataModule": "training.datamodule",
    "Discrete": "problem.domain",
    "FitError": "training.errors",
    "Game": "problem.game",
    "InputError": "problem.errors",
    "Interval": "problem.domain",
    "MeanFieldModule": "training.module",
    "Population": "problem.population",
    "Scores": "training.callbacks.scores",
    "Solution": "solution",
    "exploitability": "evaluation.exploitability",
    "finite_game": "api",
    "grid_reference": "evaluation.grid",
    "load": "api",
    "price_of_anarchy": "api",
    "solve": "api",
    "sweep": "api",
}


def __dir__() -> list[str]:
    return sorted(__all__)


if not TYPE_CHECKING:  # A type checker would take any name for one of ours.

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES.get(name, 'games')}"), name)
        return globals()[name]
