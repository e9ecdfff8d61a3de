"""The solution of a neighbouring game, from which a new run starts."""

import hashlib
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.settings import Settings, resolve
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.extended import extensions
from lightning_mfg.problem.game import Game, options_of
from lightning_mfg.solution import Solution
from lightning_mfg.training.checkpoints.files import reading
from lightning_mfg.training.checkpoints.saved import UNKNOWN, Saved, open_checkpoint

_DIMENSIONS = ("state_dim", "control_dim", "noise_dim")
_SHAPES = ("network", "width", "depth", "test_functions", "time_steps")
_FOUND = ("partners", "group_size", "substeps")  # What the neighbour's rounds found that they needed.


@dataclass(frozen=True)
class Neighbour:
    """All that a start needs, without the neighbour's game or particles.

    Attributes:
        game: Its class's name, and its dimensions.
        path: Where it is kept, if anywhere.
    """

    game: Mapping[str, Any]
    settings: Settings
    weights: Mapping[str, Tensor]
    path: Path | None

    @classmethod
    def of(cls, start: object, game: Game) -> "Neighbour":
        """From a `Solution`, a checkpoint or its path. It is checked against the game that it is to serve."""
        if isinstance(start, str | os.PathLike):
            start = open_checkpoint(start, "`start`")
        if isinstance(start, Saved):
            _require_same_kind(start.record["game"], game)
            _require_same_solver(start, game)
            with reading(start.path):
                start = cls(start.record["game"], start.stored_settings(game), start.weights(), start.path)
        elif isinstance(start, Solution):
            solved = start._equilibrium
            start = cls(_kind_of(start.game), solved.settings, solved.networks.state_dict(), start.folder)
        if not isinstance(start, cls):
            raise InputError(f"`start` is {start!r:.80}: give a Solution, or the path of a finished run.")
        _require_same_kind(start.game, game)
        _require_same_solver(start.settings, game)
        if start.settings.extended:
            with torch.device("meta"):
                networks = Networks(game, start.settings)
            if not start._fits(networks):
                raise InputError(
                    "`start` has networks for other walls, circles or discrete values, or only one of the "
                    "two games has a horizon: leave it out."
                )
        if not all(bool(x.isfinite().all()) for x in start.weights.values()):
            raise InputError("`start` has weights that are not finite: start from another run, or from none.")
        return start

    @cached_property
    def identity(self) -> str:
        """Of the weights, so it is the same for a solution, its folder, and a copy of that on any machine."""
        digest = hashlib.sha256()
        for _, tensor in sorted(self.weights.items()):
            digest.update(tensor.detach().cpu().double().numpy().tobytes())
        return digest.hexdigest()[:16]

    def require_start_of(self, saved: Saved) -> None:
        if saved.start not in (self.identity, UNKNOWN):
            began = "from another solution" if saved.start else "from none"
            raise InputError(
                f"`start` is given, but the run of {saved.path} began {began}, and a run cannot change its "
                "start: leave it out, or start a new run without the checkpoint."
            )

    def resolve(
        self, recipe: str, game: Game, precision: str, given: Mapping[str, Any], gpu: bool = False
    ) -> Settings:
        """The settings of a run from here. Its networks have the neighbour's shapes."""
        theirs = self.settings
        if given.get("objective") == "planner" and not theirs.extended:
            raise InputError(
                f"`start` is the game's equilibrium, on {theirs.network} networks, and a planner's are "
                'embedded: leave it out, or solve it with `network="embedded"`.'
            )
        shapes = {name: getattr(theirs, name) for name in (*_SHAPES, *["crowd_features"] * theirs.common)}
        for name, was in shapes.items():
            if given.get(name, was) != was:
                raise InputError(
                    f"`{name}` is {given[name]}, but `start` was solved with {was}, and its networks are "
                    "taken as they are: leave one of the two out."
                )
        # A neighbour that was solved to the same tolerance shows how hard the game is.
        asked = given.get("tolerance"), given.get("objective", "game")
        alike = theirs.course.cap and (theirs.tolerance, theirs.objective) == asked
        cold = (
            (theirs.course.inherited or theirs.max_steps)
            if alike
            else replace(theirs, tolerance=given.get("tolerance")).first_length(game.state_dim)
        )
        ours = resolve(recipe, game, precision=precision, gpu=gpu, inherited=cold, **shapes | dict(given))
        found = [name for name in _FOUND if name not in given and theirs.buffer != "scattered"]
        short = alike and theirs.course.outcome in ("stalled", "capped")
        excused = (theirs.course.excused or theirs.course.shortfall) if short else 0.0
        return replace(
            ours,
            course=replace(ours.course, excused=excused if math.isfinite(excused) else 0.0),
            **{name: max(getattr(ours, name), getattr(theirs, name)) for name in found},
        )

    def _fits(self, networks: Networks) -> bool:
        ours, theirs = (
            {k: x.shape for k, x in side.items()} for side in (networks.state_dict(), self.weights)
        )
        return ours == theirs

    def require_fit(self, networks: Networks) -> None:
        if not self._fits(networks):
            raise InputError(
                "`start` has other networks than this run: give the `value_body` and `control_body` that it "
                "was solved with, and no others."
            )


def _kind_of(game: Game) -> dict[str, Any]:
    return {"name": type(game).__name__} | {name: getattr(game, name) for name in _DIMENSIONS}


def _require_same_solver(theirs: Saved | Settings, game: Game) -> None:
    if theirs.common != bool(options_of(game).common_noise_dim):
        has, lacks = ("with", "none") if theirs.common else ("without", "some")
        raise InputError(
            f"`start` is a solution of a game {has} common noise, and this game has {lacks}. Only with it do "
            "the networks see the crowd, so they do not carry over: leave it out."
        )
    if not theirs.extended and (uses := extensions(game)):
        raise InputError(
            f"`start` is a solution of a game without {' and '.join(uses)}, for which its networks are not "
            "built: leave it out."
        )


def _require_same_kind(theirs: Mapping[str, Any], game: Game) -> None:
    for key, ours in _kind_of(game).items():
        if ours != theirs.get(key):
            found = f"is a solution of {theirs[key]}, not {ours}" if key == "name" else ""
            raise InputError(
                f"`start` {found or f'has {key} {theirs.get(key)}, and this game has {ours}'}: a neighbour "
                "is the same game with other arguments, in the same dimensions. Leave it out."
            )
