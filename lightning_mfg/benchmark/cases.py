"""What the benchmark can run: games, and recipes as flags of `fit`."""

import math
from dataclasses import dataclass
from typing import Any

from lightning_mfg.games import BUILT_IN
from lightning_mfg.games.published import PUBLISHED
from lightning_mfg.problem.game import Game


@dataclass(frozen=True)
class Case:
    title: str
    game: str
    arguments: dict[str, Any]

    def build(self) -> Game:
        return BUILT_IN[self.game](**self.arguments)


def _full_rank(dim: int) -> Case:
    return Case(f"full-rank LQ-2, d = {dim}", "LQ2", {"dim": dim, "full_rank": True, "volatility": 0.5})


CASES = {name: Case(row.title, row.game, row.arguments) for name, row in PUBLISHED.items()} | {
    "target_tracking": Case("target tracking", "TargetTracking", {}),
    "barrier": Case("barrier", "Barrier", {}),
    "lq2_full_d100": _full_rank(100),
    "lq2_full_d1000": _full_rank(1000),
    "lq1_d10000": Case("LQ-1, d = 10,000", "LQ1", {"dim": 10_000}),
    "lq2_d10000": Case("LQ-2, d = 10,000", "LQ2", {"dim": 10_000}),
}

# The fast recipe with one ingredient taken out.
_WITHOUT: dict[str, dict[str, Any]] = {
    "no-weak-loss": {"model.weak_weight": 0},
    "no-pointwise-loss": {"model.pointwise_weight": 0},
    "no-slope-loss": {"model.slope_weight": 0},
    "no-mirroring": {"model.residual": "euler"},
    "no-soap": {"model.optimizer": "adam"},
    "no-shaping": {"model.network": "plain"},
    "no-exploration": {"model.exploration": 0},
    "no-damping": {"model.damping": 0},
    "no-relay": {"data.buffer": "scattered", "data.num_particles": 2048},
}
RECIPES = ("fast", "paper", "paper-cpu", "paper-cpu-printed", *_WITHOUT)


def fit_settings(case: Case, recipe: str, gpus: int) -> dict[str, Any]:
    """The keys of a config that run this recipe on this game."""
    keys: dict[str, Any] = {"model.game": case.game} | {
        f"model.game.{k}": x for k, x in case.arguments.items()
    }
    keys |= {"model.report": False, "trainer.enable_progress_bar": False}
    if not recipe.startswith("paper"):
        return keys | _WITHOUT.get(recipe, {})
    keys["model.recipe"] = "paper"
    if recipe == "paper":
        return keys | ({"trainer.devices": gpus, "trainer.precision": "16-mixed"} if gpus else {})
    # A fiftieth of the particles, with the learning rates divided by about the root of that.
    rate = 3 / math.sqrt(case.build().state_dim) / 7
    keys |= {"data.num_particles": 20_480, "data.batch_size": 2048, "trainer.max_steps": 4000}
    keys |= {"model.learning_rate": rate * 1e-3, "model.test_learning_rate": rate * 1e-2}
    return keys | ({"model.test_spacing": "printed"} if recipe.endswith("printed") else {})
