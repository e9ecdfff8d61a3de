"""The callback that scores a run: now and then as it trains, and in full at its end."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.trainer.states import TrainerFn

from lightning_mfg.evaluation.branch import on_branch_of
from lightning_mfg.evaluation.estimate import own_stream
from lightning_mfg.evaluation.grid import grid_reference
from lightning_mfg.evaluation.rounds import ending
from lightning_mfg.evaluation.scores import score
from lightning_mfg.evaluation.verdict import CHECKS, judge
from lightning_mfg.method.equilibrium import Solved, equilibrium_of
from lightning_mfg.problem.errors import InputError, raised_in
from lightning_mfg.problem.game import Game, Reference
from lightning_mfg.problem.precision import without_tf32
from lightning_mfg.problem.watch import Watch
from lightning_mfg.training.blame import describe, watching
from lightning_mfg.training.checkpoints.saved import objective_in_metrics
from lightning_mfg.training.module import MeanFieldModule
from lightning_mfg.training.peak_memory import peak_megabytes
from lightning_mfg.training.readers import monitored_saves, monitors_a_score, read_after_validation
from lightning_mfg.training.run_state import checksum


class Scores(Callback):
    """Logs `val/cost` at each validation, and `val/re1`, `val/rc` and other errors if there is a reference.

    At the end of a fit, and in `Trainer.validate`, it scores in full and adds the verdict. Both are then in
    `module.solution().metrics`. A callback that monitors a score always sees that of the present weights.

    Args:
        reference: An exact solution to score against. By default it is the game's `reference()`, and in a
            planner's run its `planner_reference()`.
        verdict: False leaves the verdict to `Trainer.validate`.
    """

    def __init__(self, reference: Reference | None = None, *, verdict: bool = True) -> None:
        self.reference, self.verdict = reference, verdict
        self.latest: dict[str, float] = {}
        self.fault: str | None = None  # The game's part in final scores that are not finite.

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if not isinstance(pl_module, MeanFieldModule):
            raise InputError(f"Scores is for a MeanFieldModule, and got a {type(pl_module).__name__}.")
        self._own: dict[str, Reference | None] = {}  # By objective.
        self._reference(pl_module)
        self._scored, self._logged = "", ""  # The checksums of the weights that were last scored, and logged.
        self._round = pl_module.state.checked[0]
        pl_module.state.verdict_due = True

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        done, verdict = pl_module.state.iterations, pl_module.state.checked[0]
        # A round's estimates. Those of the last round are logged with the full scores.
        if verdict and verdict is not self._round and not pl_module.state.finished:
            for logger in trainer.loggers:
                logger.log_metrics({f"val/{x.key}": verdict[x.key] for x in CHECKS}, step=done)
        self._round = verdict
        if self.verdict and pl_module.state.finished:  # In time for the checkpoints of the last iteration.
            self._conclude(pl_module)
            self._show(trainer)
        elif any(done % every == 0 for every in monitored_saves(trainer)):
            self._score(pl_module)
            self._show(trainer)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.sanity_checking:
            return
        state, validating = pl_module.state, trainer.state.fn == TrainerFn.VALIDATING
        if not validating and (state.finished or trainer.should_stop) and not state.metrics:
            # The full scores of this iteration follow, and the loggers get those.
            if read_after_validation(trainer):
                self._score(pl_module)
                self._show(trainer)
            return
        if validating:
            self._conclude(pl_module)
        else:
            self._score(pl_module)
        shown = "val/re1" if "re1" in self.latest else "val/cost"
        for name, figure in (*self._scalars().items(), ("step", float(state.iterations))):
            pl_module.log(name, figure, batch_size=1, prog_bar=name == shown, sync_dist=True)
        self._logged = self._scored if self._scored == state.scored else ""

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        # An epoch that was cut short has had no validation.
        if any(monitors_a_score(callback) for callback in trainer.callbacks):  # type: ignore[attr-defined]
            self._score(pl_module)
            self._show(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self.verdict and self._logged != (weights := _checksum(pl_module)):
            if not weights == self._scored == pl_module.state.scored:
                self._conclude(pl_module)
            self._show(trainer)
            for logger in trainer.loggers:  # `log` is not allowed in this hook.
                logger.log_metrics(self._scalars(), step=pl_module.state.iterations)

    def _reference(self, module: MeanFieldModule) -> Reference | None:
        """A checkpoint that is read after `setup` may turn out to be a planner's."""
        if not self.reference and (objective := module.state.settings.objective) not in self._own:
            self._own[objective] = own_reference(module)
        return self.reference or self._own[module.state.settings.objective]

    def _follow_branch(self, module: MeanFieldModule, solved: Solved) -> None:
        reference = on_branch_of(solved, self._reference(module))
        if self.reference:
            self.reference = reference
        else:
            self._own[module.state.settings.objective] = reference

    def _score(self, module: MeanFieldModule) -> None:
        if self._scored != _checksum(module):
            with self._scoring(module) as solved:
                self.latest = score(solved, self._reference(module), final=False, ranks=module.method.ranks)

    def _conclude(self, module: MeanFieldModule) -> None:
        state, ranks, game, watch = module.state, module.method.ranks, module.method.game, Watch()
        with self._scoring(module) as solved, watching(game, watch):
            self._follow_branch(module, solved)
            scores, (verdict, weights) = (
                score(solved, self._reference(module), final=True, ranks=ranks),
                state.checked,
            )
            # The last round's check is the verdict. One that is not finite is taken again, to see why.
            if weights != _checksum(module) or not math.isfinite(sum(verdict.values())):
                verdict = judge(solved, ranks)
        verdict = verdict | ending(state.settings, verdict)
        self.latest = scores | {key: float(verdict[key]) for key in ("converged", *(x.key for x in CHECKS))}
        spent = {
            "iterations": state.iterations,
            "seconds": round(state.seconds, 2),
            "peak_memory_mb": round(peak_megabytes(game.device, ranks), 1),
        }
        # JSON has no NaN.
        state.metrics = {
            key: x if math.isfinite(x) else None for key, x in (spent | scores | verdict).items()
        }
        state.metrics |= {"grid_reference": True} if module.grid_reference else {}
        state.metrics |= objective_in_metrics(state.settings)
        state.scored, state.standing = self._scored, None
        fault = ranks.first_found(describe(watch, game))
        failed = fault and None in state.metrics.values()
        self.fault = f"Some scores are not finite. While they were taken, {fault}" if failed else None
        if self.fault and self.verdict:
            warnings.warn(self.fault, stacklevel=2)

    @contextmanager
    def _scoring(self, module: MeanFieldModule) -> Iterator[Solved]:
        """The verdict takes gradients. Whatever a reference draws, nobody else must notice."""
        buffer = module.crowd.buffer
        with torch.inference_mode(False), torch.no_grad(), without_tf32(), own_stream(buffer.game.device, 0):
            yield equilibrium_of(module.networks, buffer)
        self._scored = _checksum(module)

    def _scalars(self) -> dict[str, float]:
        return {f"val/{key}": value for key, value in self.latest.items()}

    def _show(self, trainer: Trainer) -> None:
        """To the callbacks alone."""
        device = trainer.strategy.root_device
        trainer.callback_metrics.update(
            {k: torch.tensor(x, device=device) for k, x in self._scalars().items()}
        )


def _checksum(module: MeanFieldModule) -> str:
    return checksum(module.networks.state_dict(), module.state.iterations)


def own_reference(module: MeanFieldModule) -> Reference | None:
    return reference_of(module.game, module.grid_reference, module.state.settings.planner)


def reference_of(game: Game, grid: bool, planner: bool = False) -> Reference | None:
    """The equilibrium, exact or on a grid, is no answer to a planner's problem."""
    if grid and not planner:
        return grid_reference(game)
    name = "planner_reference" if planner else "reference"
    try:
        return getattr(game, name, lambda: None)()
    except Exception as error:
        error.add_note(raised_in(f"{type(game).__name__}.{name}", {}) + ".")
        raise
