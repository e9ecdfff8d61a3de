"""What a module knows of its run besides the weights: the settings, how far it is, and its results."""

import hashlib
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor

from lightning_mfg.games.description import describe, plain
from lightning_mfg.method.crowd.buffer import Buffer, Shard
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.settings import Settings, continued, flag, merged, require_unchanged, resolve
from lightning_mfg.problem.contract import check_game
from lightning_mfg.problem.differences import Unseen
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.precision import PRECISIONS, precision_named
from lightning_mfg.solution import Solution
from lightning_mfg.training.checkpoints.bodies import body_results
from lightning_mfg.training.checkpoints.saved import DATA_KEY, FORMAT, KEY, Saved, make_solution, versions
from lightning_mfg.training.checkpoints.standing import Standing
from lightning_mfg.training.neighbour import Neighbour

_COLUMNS = 251  # A prime, so that exchanging a matrix's rows changes the sums.


class RunState:
    """Its `record` is our entry in a checkpoint, and `adopt` reads one back.

    Attributes:
        settings: Final only after `settle`, when the data module and the Trainer are known.
        losses: Those of the last iteration, by the names under which they are logged.
        metrics: The final scores and the verdict, once `Scores` has given them.
        scored: The checksum of the weights that those are of. A callback may swap in others, as in averaging.
        checked: The verdict at the end of the last round, and the checksum of the weights that it is of.
        neighbour: What a new run starts from.
        start: The identity of the neighbour that the run began from, as `Saved.start` has it.
        verdict_due: Whether a run that has no verdict is unfinished.
        buffer: The particles in training.
        shards: Every rank's particles, where they are known between two calls of the Trainer.
        standing: What a reader must be told of the checkpoint that the weights came from.
    """

    def __init__(self, game: Game, recipe: str | None, own_settings: dict[str, Any], start: object) -> None:
        self.neighbour = None if start is None else Neighbour.of(start, game)
        self.start = self.neighbour.identity if self.neighbour else None
        self.game, self._own_recipe, self._own_settings = game, recipe, own_settings
        self.recipe, self.precision, self.given = recipe or "fast", "32-true", dict(own_settings)
        self.settings = self._resolved(self.precision, own_settings)
        self.checked: tuple[dict[str, Any], str] = {}, ""
        self.seed: int | None = None
        self.iterations, self.precision_is_new, self.verdict_due = 0, True, False
        self.losses: dict[str, Tensor] = {}
        self.metrics: dict[str, Any] = {}
        self.scored: str | None = None
        self.buffer: Buffer | None = None
        self.shards: Sequence[Shard] | None = None
        self.standing: Standing | None = None
        self._unseen: dict[torch.dtype, dict[str, Unseen]] = {}
        self._born = time.monotonic()

    @property
    def dtype(self) -> torch.dtype:
        return PRECISIONS[self.precision]

    @property
    def finished(self) -> bool:
        return self.settings.ends_at(self.iterations)

    @property
    def check_is_due(self) -> bool:
        return self.iterations >= self.settings.max_steps and not self.finished

    @property
    def seconds(self) -> float:
        """The time since the module was made, and that of the runs which it goes on from."""
        return time.monotonic() - self._born

    def checked_game(self, dtype: torch.dtype) -> dict[str, Unseen]:
        """Hold the game to its contract, once. Gives the slopes that are left to differences."""
        if dtype not in self._unseen:
            check_game(placed := PlacedGame(self.game, "cpu", dtype))
            self._unseen[dtype] = placed.unseen
        return self._unseen[dtype]

    def settle(self, trainer: Trainer, data_settings: dict[str, Any]) -> None:
        """Make the settings final. Those of a trained module change only where a resume may."""
        given, precision = self._own_settings | data_settings, precision_named(trainer.precision)
        if trainer.state.fn == TrainerFn.FITTING and trainer.max_steps > 0:
            given["max_steps"] = trainer.max_steps
        self.checked_game(PRECISIONS[precision])
        trained = self.particles() is not None
        if trained:
            self.given = merged(self.given, given)
            precisions = self.precision, precision
            self.settings = continued(self.settings, self.recipe, self.game, precisions, self.given)
        else:
            self.given, self.settings = (
                given,
                self._resolved(precision, given, trainer.strategy.root_device.type == "cuda"),
            )
        self.precision_is_new, self.precision = not trained or precision != self.precision, precision
        if self.seed is None:  # Lightning's seed_everything and torch.manual_seed both set it.
            self.seed = trainer.strategy.broadcast(torch.initial_seed() % 2**32)

    def _resolved(self, precision: str, given: dict[str, Any], gpu: bool = False) -> Settings:
        if self.neighbour:
            return self.neighbour.resolve(self.recipe, self.game, precision, given, gpu)
        return resolve(self.recipe, self.game, precision=precision, gpu=gpu, **given)

    def count_from(self, iterations: int) -> None:
        """A new Trainer counts from 0, so the module's rounds so far become one new round."""
        if iterations < self.iterations:
            course = replace(self.settings.course, begin=0, shortfall=0.0, outcome="")
            self.settings = replace(self.settings, course=course)
        self.iterations = iterations

    def advance(self, losses: dict[str, Tensor]) -> None:
        self.iterations, self.losses = self.iterations + 1, losses
        self.metrics, self.standing = {}, None

    def facts(self, networks: Networks) -> dict[str, Any]:
        """What all ranks must have in common, besides the game."""
        facts = {"recipe": self.recipe, "precision": self.precision, "the iteration": self.iterations}
        facts["the neighbour"] = self.neighbour and self.neighbour.identity
        return asdict(self.settings) | facts | {"the own bodies": _names_of_bodies(networks)}

    def particles(self) -> Sequence[Shard] | None:
        """Every rank's. Where only this rank's are at hand, they stand in for the others'."""
        if self.shards is None and self.buffer is not None:
            return [self.buffer.state()] * self.buffer.ranks.size
        return self.shards

    def metrics_of(self, weights: Mapping[str, Tensor]) -> dict[str, Any]:
        return self.metrics if self.metrics and self.scored == checksum(weights, self.iterations) else {}

    def solution(self, networks: Networks) -> Solution:
        if (shards := self.particles()) is None:
            raise InputError("The module has no solution yet: fit it, or use load_from_checkpoint.")
        metrics = {"iterations": self.iterations, "seconds": round(self.seconds, 2)}
        metrics |= self.metrics_of(networks.state_dict())
        return make_solution(self.game, self.settings, networks, shards, metrics, self.standing)

    def record(self, networks: Networks, weights: Mapping[str, Tensor]) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "game": describe(self.game),
            "versions": versions(),
            "bodies": _names_of_bodies(networks),
            "body_results": body_results(networks.bodies, weights, self.game),
            "start": self.start,
            "recipe": self.recipe,
            "seed": self.seed,
            "precision": self.precision,
            "settings": plain(asdict(self.settings)),
            "given": plain({flag(name): x for name, x in self.given.items()}),
            "seconds": self.seconds,
            "losses": {name: loss.cpu() for name, loss in self.losses.items()},
            "metrics": {} if self.standing and self.standing.change else self.metrics_of(weights),
            "verdict_due": self.verdict_due,
        }

    def without_weights(self, networks: Networks, weights: Mapping[str, Tensor]) -> dict[str, Any]:
        """The least of a checkpoint that `adopt` needs, but for its state dict."""
        data = {"shards": self.particles()}
        return {"global_step": self.iterations, KEY: self.record(networks, weights), DATA_KEY: data}

    def adopt(self, saved: Saved) -> None:
        record = saved.record
        self.settings = saved.settings(saved.game(self.game))
        require_unchanged("`recipe`", self._own_recipe or record["recipe"], record["recipe"])
        self.recipe, self.precision, self.seed = record["recipe"], record["precision"], record["seed"]
        self.given = merged(saved.given(), self._own_settings)
        self.settings = continued(self.settings, self.recipe, self.game, (self.precision,) * 2, self.given)
        if self.neighbour:
            self.neighbour.require_start_of(saved)
        self.start = saved.start
        self.iterations, self.losses = saved.iterations, dict(record.get("losses", {}))
        self.metrics, self.shards, self.buffer = dict(record["metrics"]), saved.shards, None
        self.scored = checksum(saved.contents["state_dict"], self.iterations) if self.metrics else None
        self._born = time.monotonic() - record["seconds"]


def checksum(weights: Mapping[str, Tensor], iteration: int) -> str:
    """Of the iteration too, since the crowd moves also when a step is skipped.

    The weights' bits are added up where they are, exactly, so that only a few numbers leave a GPU.
    """
    sums = []
    for tensor in weights.values():
        bits = (
            tensor.detach()
            .flatten()
            .clone(memory_format=torch.contiguous_format)
            .view(torch.int32 if tensor.itemsize >= 4 else torch.uint8)
        )
        whole = len(bits) // _COLUMNS * _COLUMNS
        sums += [bits[:whole].view(-1, _COLUMNS).sum(0, dtype=torch.int32), bits[whole:]]
    return hashlib.sha256(str(iteration).encode() + torch.cat(sums).cpu().numpy().tobytes()).hexdigest()


def _names_of_bodies(networks: Networks) -> dict[str, str]:
    return {name: type(body).__name__ for name, body in networks.bodies.items()}
