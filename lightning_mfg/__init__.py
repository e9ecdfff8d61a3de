"""A solver for high-dimensional mean-field games."""

# Each name is imported when it is first used: torch takes seconds, and Lightning as many again.
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_mfg.api import finite_game, load, solve, sweep
    from lightning_mfg.evaluation.exploitability import exploitability
    from lightning_mfg.evaluation.grid import grid_reference
    from lightning_mfg.games import (
        LQ1,
        LQ2,
        LQ3,
        Barrier,
        CrowdMotion,
        Flocking,
        OptimalExecution,
        SystemicRisk,
        TargetTracking,
    )
    from lightning_mfg.problem.errors import InputError
    from lightning_mfg.problem.game import Game
    from lightning_mfg.problem.population import Population
    from lightning_mfg.solution import Solution
    from lightning_mfg.training.callbacks.scores import Scores
    from lightning_mfg.training.datamodule import CrowdDataModule
    from lightning_mfg.training.errors import FitError
    from lightning_mfg.training.module import MeanFieldModule

__version__ = "0.2.0"

__all__ = [
    "LQ1",
    "LQ2",
    "LQ3",
    "Barrier",
    "CrowdDataModule",
    "CrowdMotion",
    "FitError",
    "Flocking",
    "Game",
    "InputError",
    "MeanFieldModule",
    "OptimalExecution",
    "Population",
    "Scores",
    "Solution",
    "SystemicRisk",
    "TargetTracking",
    "exploitability",
    "finite_game",
    "grid_reference",
    "load",
    "solve",
    "sweep",
]

# The names that are not those of games.
_HOMES = {
    "CrowdDataModule": "training.datamodule",
    "FitError": "training.errors",
    "Game": "problem.game",
    "InputError": "problem.errors",
    "MeanFieldModule": "training.module",
    "Population": "problem.population",
    "Scores": "training.callbacks.scores",
    "Solution": "solution",
    "exploitability": "evaluation.exploitability",
    "finite_game": "api",
    "grid_reference": "evaluation.grid",
    "load": "api",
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
