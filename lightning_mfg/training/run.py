"""A run from start to end, the same for the command line and for Python."""

import json
import os
import shutil
import sys
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, seed_everything
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.utilities.seed import isolate_rng

from lightning_mfg.evaluation.grid import grid_reference
from lightning_mfg.problem.contract import check_game
from lightning_mfg.problem.errors import InputError, raised_in
from lightning_mfg.problem.game import Game, Reference
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.solution import Solution
from lightning_mfg.training import folder as files
from lightning_mfg.training.blame import describe, on_any_rank
from lightning_mfg.training.checkpoint import KEY, SNAPSHOT, open_checkpoint, write_checkpoint
from lightning_mfg.training.data import CrowdDataModule
from lightning_mfg.training.errors import FitError, Stopped, writing
from lightning_mfg.training.guard import Guard
from lightning_mfg.training.hardware import Hardware
from lightning_mfg.training.memory import require_memory
from lightning_mfg.training.module import MeanFieldModule
from lightning_mfg.training.plan import Plan
from lightning_mfg.training.progress import History, IterationBar, RunLogger
from lightning_mfg.training.scoring import Scores
from lightning_mfg.training.standing import NO_RECORD
from lightning_mfg.training.strategy import is_follower, lost_ranks_reported, on_rank_zero
from lightning_mfg.training.summary import closing_table, resume_command, say
from lightning_mfg.training.trainer import denormals_flushed, make_trainer, objects, quiet_lightning


def reference_of(game: Game, grid: bool) -> Reference | None:
    if grid:
        return grid_reference(game)
    try:
        return game.reference()
    except Exception as error:
        error.add_note(raised_in(f"{type(game).__name__}.reference", {}) + ".")
        raise


class Run:
    """Building one makes every check that needs no training, and writes nothing."""

    folder: Path

    def __init__(self, plan: Plan, hardware: Hardware, *, python: bool = False) -> None:
        """With `python`, advice names the arguments of `solve`, and else the flags."""
        self.plan, self.hardware, self.python = plan, hardware, python
        if not is_follower():
            require_memory(plan.game, plan.settings, plan.dtype.itemsize, hardware)
        with self._seeded(), quiet_lightning():
            self.data = CrowdDataModule(plan)
            checked = PlacedGame(plan.game, "cpu", plan.dtype)
            check_game(checked)
            self.module = MeanFieldModule(plan, self.data, checked.unseen)
            self.scores = Scores(
                self.module, reference_of(plan.game, plan.given.get("model.grid_reference", False))
            )
            self.guard = Guard(self.module, plan.trainer.get("enable_checkpointing", True))
            callbacks: list[Callback] = [History(self.module), self.scores, self.guard]
            theirs = objects(plan.trainer, "callbacks")
            if plan.trainer.get("enable_progress_bar", True) and not any(
                isinstance(x, ProgressBar) for x in theirs
            ):
                callbacks.append(IterationBar(self.module, self.scores))
            self.other_loggers = objects(plan.trainer, "logger")
            self.trainer = make_trainer(plan, hardware, callbacks + theirs)

    def fit(self) -> Path:
        """Train, score, and write the run's files. Gives its folder."""
        plan, module, source = self.plan, self.module, self.plan.saved.path if self.plan.saved else None
        standing = plan.saved.standing(plan.game) if plan.saved else None
        if standing:
            standing.require_same_game("start a new run without the checkpoint")
        with self._running(plan.folder_to_continue(), "version"):
            self._say(self._opening())
            if standing and not standing.recorded:
                self._say(NO_RECORD, always=True)
            if module.iterations < plan.settings.max_steps:
                with denormals_flushed():
                    self.trainer.fit(module, datamodule=self.data, ckpt_path=source)
                source = None
            self._say("Checking the solution …")
            metrics = self._validate(source)
            on_rank_zero(self.trainer, lambda: self._keep(metrics, source or self.folder / files.LAST))
            self._close(metrics, self.folder / files.LAST)
            if module.iterations < plan.settings.max_steps:
                self._say(
                    f"\nThe fit ended early. To go on:\n  {resume_command(self.plan.game, self.folder)}"
                )
            return self.trainer.strategy.broadcast(self.folder)

    def validate(self) -> Path:
        """Score a checkpoint, into a folder of its own. The scores are new, so the game may have changed."""
        saved = self.plan.saved
        assert saved is not None
        standing = saved.standing(self.plan.game)
        with self._running(None, "validation"):
            self._say(f"Checking {saved.path} …")
            remarks = {}
            if standing.change:
                remarks["game changed"] = (
                    f"{standing.changed}. These scores are of the old solution in the game as it is now."
                )
            remarks |= replace(standing, change=None, judged=True).caveats()
            for remark in remarks.values():
                self._say(remark, always=True)
            metrics = self._validate(saved.path) | {"seconds": round(saved.record["seconds"], 2)}
            metrics |= {key: x for key, x in saved.record["metrics"].items() if key == "peak_memory_mb"}
            on_rank_zero(self.trainer, lambda: self._write_metrics(metrics))
            self._close(metrics, saved.path, remarks)
            return self.folder

    @contextmanager
    def _seeded(self) -> Iterator[None]:
        """The caller's random state, gradient mode and environment come back as they were."""
        names = ("PL_GLOBAL_SEED", "PL_SEED_WORKERS")
        before = {name: os.environ[name] for name in names if name in os.environ}
        try:
            with isolate_rng(torch.cuda.is_initialized()), torch.inference_mode(False), torch.enable_grad():
                seed_everything(self.plan.seed, verbose=False)
                yield
        finally:
            for name in names:
                os.environ.pop(name, None)
            os.environ.update(before)

    @contextmanager
    def _running(self, continued: Path | None, prefix: str) -> Iterator[None]:
        plan, trainer, saved = self.plan, self.trainer, self.plan.saved
        with ExitStack() as stack:
            for context in (self._seeded(), quiet_lightning(), lost_ranks_reported()):
                stack.enter_context(context)
            self.folder = continued or plan.root  # Only rank 0 has a use for it.
            if trainer.is_global_zero:
                self.folder = continued or files.new_folder(plan.root / type(plan.game).__name__, prefix)
                stack.enter_context(files.locked(self.folder))
                files.write_text(self.folder / files.CONFIG, plan.config())
                if saved and saved.folder and not continued:
                    files.copy_history(saved.folder, self.folder)
            self.guard.path = self.folder / files.LAST
            self.logger = RunLogger(self.folder, self.module.iterations)
            trainer.loggers = (
                [] if plan.trainer.get("logger") is False else [self.logger, *self.other_loggers]
            )
            try:
                with self.guard.catching_signals():
                    yield
            except Stopped:
                self._say(self._farewell(), always=True)
                raise
            except InputError:
                if trainer.is_global_zero and not continued and not self.guard.path.exists():
                    shutil.rmtree(self.folder, ignore_errors=True)  # A run that was refused leaves nothing.
                raise
            except Exception as error:
                if not isinstance(error, FitError):
                    self._annotate(error)
                raise

    def _annotate(self, error: Exception) -> None:
        """Name a reference's method, as `PlacedGame` names the game's, and say what is saved."""
        reference = self.scores.reference
        for frame, _ in traceback.walk_tb(error.__traceback__):
            if reference is not None and frame.f_locals.get("self") is reference:
                name = f"{type(reference).__name__}.{frame.f_code.co_name}"
                error.add_note(f"Raised in {name}, the game's reference, which was called to score the run.")
                break
        if self.trainer.is_global_zero and self.guard.path.exists():
            at = "" if self.guard.saved_at is None else f" of iteration {self.guard.saved_at:,}"
            resume = resume_command(self.plan.game, self.folder)
            error.add_note(f"The checkpoint{at} is intact. To go on from it: {resume}")

    def _validate(self, source: Path | None) -> dict[str, Any]:
        self.trainer.limit_val_batches = 1.0  # 0 turns off the scores along the way, never the verdict.
        self.trainer.validate(self.module, datamodule=self.data, ckpt_path=source, verbose=False)
        buffer, metrics = self.data.buffer, self.scores.metrics
        fault = on_any_rank(describe(self.module.scoring_watch, buffer.game), buffer.ranks)
        if fault and None in metrics.values():
            self._say(f"Some scores are not finite. While they were taken, {fault}", always=True)
        return metrics

    def _keep(self, metrics: dict[str, Any], source: Path) -> None:
        """The weights were saved before scoring. Now the scores join them, to travel with the file."""
        contents = open_checkpoint(source).contents
        contents[KEY] |= {"metrics": metrics, "seconds": metrics["seconds"]}
        if SNAPSHOT not in contents[KEY]:  # A file of format 1 that had only its verdict left to get.
            contents[KEY][SNAPSHOT] = self.module.snapshot()
        write_checkpoint(contents, self.folder / files.LAST)
        self._write_metrics(metrics)

    def _write_metrics(self, metrics: dict[str, Any]) -> None:
        files.write_text(self.folder / files.METRICS, json.dumps(metrics, indent=2) + "\n")

    def _close(
        self, metrics: dict[str, Any], checkpoint: Path, caveats: dict[str, str] | None = None
    ) -> None:
        if self.trainer.is_global_zero and self.plan.given.get("model.report", True):
            try:
                solution = open_checkpoint(checkpoint).own_solution(self.plan.game)
                solution._caveats |= caveats or {}
                solution.metrics, solution.folder = metrics, self.folder
                self._report(solution)
            except Exception:  # The results are safe by now, and must still be shown.
                traceback.print_exc()
                print(
                    f"The report could not be drawn. Try: lightning-mfg report {checkpoint}", file=sys.stderr
                )
        rounding = self.module.rounding_advice()
        self._say(
            closing_table(self.plan.game, metrics, self.folder, rounding, python=self.python), always=True
        )

    def _report(self, solution: Solution) -> None:
        from lightning_mfg.report.page import write_report

        self.logger.finalize("success")
        with writing(self.folder / files.REPORT):
            figures = write_report(solution, self.folder, reference=self.scores.reference)
        if self.trainer.loggers:
            for name, figure in figures.items():
                self.logger.experiment.add_image(
                    f"figures/{name}", figure.pixels(), self.module.iterations, dataformats="HWC"
                )
            self.logger.finalize("success")

    def _opening(self) -> str:
        plan, done = self.plan, self.module.iterations
        d, recipe = plan.game.state_dim, plan.given["model.recipe"]
        return (
            f"{'Resuming' if plan.saved else 'Solving'} {type(plan.game).__name__} in {d:,} "
            f"dimension{'s' * (d > 1)}{f' at iteration {done:,}' if done else ''}: the {recipe} recipe on "
            f"{self.hardware}, into {self.folder}"
        )

    def _farewell(self) -> str:
        if not self.guard.path.exists():
            return "\nStopped. There was nothing to save yet."
        at = "" if self.guard.saved_at is None else f" and saved at iteration {self.guard.saved_at:,}"
        return f"\nStopped{at}. To resume:\n  {resume_command(self.plan.game, self.folder)}"

    def _say(self, text: str, always: bool = False) -> None:
        if self.trainer.is_global_zero and (always or self.plan.trainer.get("enable_progress_bar", True)):
            say(text)
