"""The data module: one rank's shard of the particles, the batches drawn from it, and its refresh."""

import itertools
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from lightning.pytorch import LightningDataModule, Trainer
from torch import Tensor

from lightning_mfg.games.description import describe, difference, require_game
from lightning_mfg.method.batch import Batch
from lightning_mfg.method.crowd.buffer import Buffer
from lightning_mfg.method.iteration import make_buffer, make_iteration
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.ranks import Ranks
from lightning_mfg.method.settings import Settings
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.precision import denormals_flushed, without_tf32
from lightning_mfg.training.arguments import given_settings
from lightning_mfg.training.blame import Blame
from lightning_mfg.training.checkpoints.files import reading
from lightning_mfg.training.checkpoints.io import store_shards
from lightning_mfg.training.checkpoints.saved import open_checkpoint
from lightning_mfg.training.run_state import RunState
from lightning_mfg.training.stream import Stream

_EPOCHS, _SHORTEST_EPOCH, _EPOCH_TO_A_TOLERANCE = 8, 10, 250


class CrowdDataModule(LightningDataModule):
    """Owns the buffer of particles that stands for the crowd. Each rank holds a shard of it.

    Every iteration gets a batch from the buffer, and the buffer is refreshed after the iteration's steps. An
    epoch is the stretch between two validations, and the Trainer's `val_check_interval` sets its length. By
    default it has 250 iterations in a run to a tolerance, and is an eighth of any other run.

    Args:
        game: The module's game.
        num_particles: Particles that represent the crowd, over all times and ranks. Default: by dimension;
            paper: 1024000.
        batch_size: Training points in an iteration, over all ranks. Default: 64 to 512, by dimension;
            paper: 102400.
        buffer: Which particles move in an iteration. relay moves one group at every time, and scattered
            moves the batch. Games with walls, jumps, densities, no horizon or a planner always use weighted,
            and games with common noise always use scenarios. Default: relay; paper: scattered.
        group_size: Particles that move together: at each time for relay, in all for weighted, and in one
            scenario with common noise. Default: by dimension.
        partners: Particles that `pairwise` averages over in training; `expect` uses eight times as many.
            Default: 32; 128 for relay in one dimension.
        substeps: Parts into which a particle's step is cut. Raise it for stiff dynamics. The scattered buffer
            ignores it. Default: 1; weighted takes up to 4 if the game needs them.
    """

    buffer: Buffer

    def __init__(
        self,
        game: Game,
        *,
        num_particles: int | None = None,
        batch_size: int | None = None,
        buffer: str | None = None,
        group_size: int | None = None,
        partners: int | None = None,
        substeps: int | None = None,
        **unknown: Any,
    ) -> None:
        given = given_settings("CrowdDataModule", locals(), unknown)
        super().__init__()
        self.game, self.given, self.mid_iteration = require_game(game), given, False
        self._saved: dict[str, Any] = {}
        self.save_hyperparameters(given)

    def draw(self) -> Batch:
        """This rank's part of the next batch: random particles, and training points at or beside them."""
        with self._blame.in_draw():
            return self._method.batch_at(self.buffer.draw())

    def refresh(self, batch: Batch) -> None:
        """Apply the random map: particles take a step under the control, and those at T start again at 0."""
        with self._blame.in_move():
            self._method.move(batch)

    def train_dataloader(self) -> "_Turns":
        assert self.trainer is not None
        return _Turns(_epoch_length(self.trainer, self.buffer.settings))

    def val_dataloader(self) -> range:
        return range(1)  # The scores are of the whole buffer.

    def start(self, networks: Networks, state: RunState) -> Blame:
        """Make the buffer, with the particles of a checkpoint or an earlier fit, or else a first guess."""
        trainer, saved, self._saved = self.trainer, self._saved, {}
        assert trainer is not None and state.seed is not None
        game = PlacedGame(state.game, trainer.strategy.root_device, state.dtype)
        game.unseen, ranks = state.checked_game(state.dtype), Ranks(trainer.global_rank, trainer.world_size)
        self.buffer = make_buffer(game, state.settings, ranks)
        self._stream = Stream(game.device, state.seed, ranks.rank, state.iterations)
        self._method = make_iteration(networks, self.buffer)
        self._method.iteration, self._blame = state.iterations, Blame(self._method)
        if (shards := saved.get("shards") or state.particles()) is None:
            with self.iteration():
                self._blame.start(state.neighbour.weights if state.neighbour else None)
            state.settings = self.buffer.settings
        else:
            with reading(Path(trainer.ckpt_path or "The checkpoint")):
                self.buffer.load(shards)
                if len(saved.get("streams", ())) == ranks.size:
                    self._stream.restore(saved["streams"][ranks.rank])
        state.buffer, state.shards, self.mid_iteration = self.buffer, None, False
        return self._blame

    @contextmanager
    def iteration(self) -> Iterator[None]:
        """Holds a draw, the steps and the refresh."""
        self.mid_iteration = True
        with self._stream.drawing(), without_tf32(), denormals_flushed():
            yield
        self._stream.commit()
        self.mid_iteration = False

    def state_dict(self) -> dict[str, Any]:
        """Every rank's shard and random stream, since Lightning writes only what rank 0 returns."""
        assert self.trainer is not None
        streams: list[dict[str, Tensor]] = self.buffer.ranks.gather(self._stream.committed)
        return store_shards(self.trainer, self.buffer) | {"streams": streams}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._saved = state_dict

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: str | os.PathLike[str], game: Game | None = None, **arguments: Any
    ) -> Self:
        """A data module with a checkpoint's settings. The particles come with its module, or its resume."""
        saved = open_checkpoint(checkpoint_path, "checkpoint_path")
        return cls(saved.game(game), **saved.given("data") | arguments)


class _Turns:
    """An epoch's iterations, by number. The step draws its batch itself, so that the draw is replayed too."""

    def __init__(self, length: int) -> None:
        self.length = length

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[int]:
        return itertools.count()

    def state_dict(self) -> dict[str, Any]:
        """With this pair Lightning knows that an epoch can be resumed. All state is the data module's."""
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None: ...


def _epoch_length(trainer: Trainer, settings: Settings) -> int:
    iterations = settings.course.cap or settings.max_steps
    usual = _EPOCH_TO_A_TOLERANCE if settings.course.cap else max(_SHORTEST_EPOCH, iterations // _EPOCHS)
    interval = getattr(trainer, "val_check_interval", 1.0)  # There is none where it is a time.
    length = iterations if interval < 1 else min(iterations, usual)  # A share below 1 is of the whole run.
    length = interval if isinstance(interval, int) else length
    epochs = trainer.max_epochs or -1
    return max(length, math.ceil(iterations / epochs)) if epochs > 0 else length


def crowd_of(trainer: Trainer, game: Game) -> CrowdDataModule:
    """The Trainer's data module, which must be of this game."""
    data = trainer.datamodule  # type: ignore[attr-defined]
    if not isinstance(data, CrowdDataModule):
        raise InputError("The module needs its particles: give the Trainer datamodule=CrowdDataModule(game).")
    if data.game is not game and (found := difference(describe(data.game), game, "the data module's")):
        raise InputError(f"{found}: give the module and the data module the same game.")
    return data
