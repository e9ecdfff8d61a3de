"""A run from start to end, the same for the command line and for Python."""

import json
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import seed_everything
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.seed import isolate_rng

from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.precision import without_tf32
from lightning_mfg.runs import folder as files
from lightning_mfg.runs import slurm
from lightning_mfg.runs.classes import instances
from lightning_mfg.runs.cores import sharing_cores
from lightning_mfg.runs.gpu_choice import gpu_pays
from lightning_mfg.runs.hardware import Hardware, choose_hardware
from lightning_mfg.runs.launch import Followers, followers, join_ranks, lost_ranks_reported
from lightning_mfg.runs.logger import RunLogger, quiet_lightning
from lightning_mfg.runs.memory import require_memory
from lightning_mfg.runs.options import as_flags, section_of
from lightning_mfg.runs.plan import Plan
from lightning_mfg.runs.shell import command
from lightning_mfg.runs.summary import COLD_START, closing_table, opening, resume_command, say
from lightning_mfg.runs.trainer import make_trainer, plugins_of, refused_by_lightning
from lightning_mfg.solution import Solution
from lightning_mfg.training.callbacks.autosave import Autosave
from lightning_mfg.training.callbacks.history import History
from lightning_mfg.training.callbacks.scores import Scores, own_reference
from lightning_mfg.training.checkpoints.io import write_checkpoint
from lightning_mfg.training.checkpoints.saved import KEY, SNAPSHOT
from lightning_mfg.training.checkpoints.standing import NO_RECORD
from lightning_mfg.training.datamodule import CrowdDataModule
from lightning_mfg.training.errors import FitError, Stopped, writing
from lightning_mfg.training.finite import rounding_advice
from lightning_mfg.training.module import MeanFieldModule
from lightning_mfg.training.same_problem import snapshot_of

_VARIABLES = (
    *("PL_GLOBAL_SEED", "PL_SEED_WORKERS", "OMP_NUM_THREADS", "SLURM_NTASKS_PER_NODE"),
    *("LOCAL_RANK", "NODE_RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT", "CUBLAS_WORKSPACE_CONFIG"),
)


@contextmanager
def started(plan: Plan, *, python: bool = False) -> Iterator["Run"]:
    """This process's part of a run, with any further ranks under way."""
    hardware = choose_hardware(plan.trainer, plan.settings, lambda: gpu_pays(plan))
    plan = plan.on_gpu() if hardware.accelerator == "cuda" else plan
    solutions = len(hardware.devices) if python and hardware.launched else 1  # Each `solve` returns one.
    require_memory(plan.game, plan.settings, plan.dtype.itemsize, hardware, solutions)
    follow = partial(_follow, plan, hardware)
    with _environment_kept(), followers(hardware, follow) as others, sharing_cores():
        yield Run(plan, hardware, others, python=python)


def solution_of(plan: Plan, *, python: bool, closing: bool = True) -> Solution:
    """A whole fit, and its result. Without `closing` it prints only its progress bar and any warnings."""
    with started(plan, python=python) as run:
        run.closing = closing
        if (folder := run.fit()) is None:
            return run.module.solution()
    return run.solution(folder / files.LAST)


def _figures_in(folder: Path) -> list[Path]:
    """Those that its report shows. Any others are the user's."""
    page = (folder / files.REPORT).read_bytes() if (folder / files.REPORT).exists() else b""
    return [path for path in folder.glob("figures/*") if f'id="{path.stem}"'.encode() in page]


def _follow(plan: Plan, hardware: Hardware) -> None:
    getattr(Run(plan, hardware, Followers()), plan.command)()


@contextmanager
def _environment_kept() -> Iterator[None]:
    """Lightning and the launch write to the environment, and torch puts a rank before each traceback.

    A Trainer's `deterministic` would outlive it too.
    """
    deterministic = torch.get_deterministic_debug_mode()
    before, hook = {name: os.environ[name] for name in _VARIABLES if name in os.environ}, sys.excepthook
    try:
        yield
    finally:
        for name in _VARIABLES:
            os.environ.pop(name, None)
        os.environ.update(before)
        sys.excepthook = hook
        if torch.get_deterministic_debug_mode() != deterministic:  # Setting it imports the compiler.
            torch.set_deterministic_debug_mode(deterministic)


class Run:
    """The public Lightning classes, with a folder round them.

    Building one makes every check that needs no training, and writes nothing.
    """

    folder: Path
    closing = True
    _solution: Solution | None = None

    def __init__(self, plan: Plan, hardware: Hardware, others: Followers, *, python: bool = False) -> None:
        """With `python`, advice names the arguments of `solve`, and else the flags."""
        self.plan, self.hardware, self.others, self.python = plan, hardware, others, python
        model: dict[str, Any] = {f"{name}_body": x for name, x in plan.bodies.items()} | {"report": False}
        model["start"] = plan.neighbour
        self.trial = bool(plan.trainer.get("fast_dev_run"))
        with self._apart():
            self.module = MeanFieldModule(plan.game, **section_of(plan.given, "model") | model)
            self.data = CrowdDataModule(plan.game, **section_of(plan.given, "data"))
            self.module.state.checked_game(plan.dtype)
            self.scores = Scores(own_reference(self.module), verdict=self.trial)
            self.requeue_signal = slurm.requeue_signal(plugins := plugins_of(plan, hardware))
            periodic = plan.trainer.get("enable_checkpointing", True)
            self.autosave = Autosave(periodic, [self.requeue_signal] if self.requeue_signal else [])
            self.other_loggers = instances("trainer.logger", plan.trainer.get("logger"), Logger)
            callbacks = [self.scores] if self.trial else [History(), self.scores, self.autosave]
            self.trainer = make_trainer(plan, hardware, [*callbacks], plugins)

    def fit(self) -> Path | None:
        """Train, score, and write the run's files. Gives its folder, which a fast_dev_run does not have."""
        plan, saved, state = self.plan, self.plan.saved, self.module.state
        if self.trial:
            self._try_out()
            return None
        if saved:
            saved.require_resumable(plan.game)
        with self._running(plan.folder_to_continue(), "version"):
            self._say(opening(plan, self.hardware, self.folder))
            if saved and SNAPSHOT not in saved.record:
                self._say(NO_RECORD, always=True)
            source = saved.path if saved else None
            if not saved or not plan.settings.ends_at(saved.iterations):
                self.trainer.fit(self.module, datamodule=self.data, ckpt_path=source)
                source = None
            self._say("Checking the solution …")
            metrics = self._validate(source)
            if plan.neighbour and not state.settings.course.inherited:
                self._say(COLD_START, always=True)
            if self.trainer.is_global_zero:
                self._keep(metrics, source or self.folder / files.LAST)
            self.trainer.strategy.barrier()
            self._close(metrics, self.folder / files.LAST)
            if not state.finished:
                self._say(f"\nThe fit ended early. To go on:\n  {self._resume()}")
            return self.folder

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
            if self.trainer.is_global_zero:
                self._write_metrics(metrics)
            self._close(metrics, saved.path, remarks)
            return self.folder

    def solution(self, checkpoint: Path) -> Solution:
        """Of the checkpoint that this run has scored. It is read once, for the report and for the caller."""
        if self._solution is None:
            self._solution = files.open_run(checkpoint, bodies=self.plan.bodies).own_solution(self.plan.game)
            self._solution.folder = self.folder
        return self._solution

    def _try_out(self) -> None:
        with self._joined():
            self.trainer.fit(self.module, datamodule=self.data)
        done = self.module.state.iterations
        self._say(
            f"fast_dev_run: the game passed its checks, and {done} iteration{'s' * (done > 1)}, the scores "
            "and the verdict ran. Nothing was written.",
            always=True,
        )

    @contextmanager
    def _apart(self) -> Iterator[None]:
        """Seeded and quiet. The caller's random state and gradient mode come back as they were."""
        with isolate_rng(torch.cuda.is_initialized()), torch.inference_mode(False), torch.enable_grad():
            seed_everything(self.plan.seed, verbose=False)
            with quiet_lightning(), without_tf32():
                yield

    @contextmanager
    def _joined(self) -> Iterator[None]:
        with self._apart(), lost_ranks_reported(self.others):
            if self.hardware.distributed:
                with self.autosave.catching_signals():
                    join_ranks(self.trainer, self.others)
            yield

    @contextmanager
    def _running(self, continued: Path | None, prefix: str) -> Iterator[None]:
        plan, trainer, saved = self.plan, self.trainer, self.plan.saved
        with self._joined(), ExitStack() as stack:
            self.folder = continued or plan.root
            if trainer.is_global_zero:
                self.folder = continued or files.new_folder(plan.root / type(plan.game).__name__, prefix)
                stack.enter_context(files.locked(self.folder))
                if continued:  # A fit that ended early has results, which this one makes out of date.
                    results = continued / files.METRICS, continued / files.REPORT
                    files.discard(*results, *_figures_in(continued))
                files.write_text(self.folder / files.CONFIG, plan.config())
                if plan.job:
                    files.write_text(self.folder / slurm.JOB, plan.job)
                if saved and not continued and (earlier := files.folder_of(saved.path)):
                    files.copy_history(earlier, self.folder)
            self.folder = trainer.strategy.broadcast(self.folder)
            self.autosave.path = self.folder / files.LAST
            self.logger = RunLogger(self.folder, saved.iterations if saved else 0)
            trainer.loggers = (
                [] if plan.trainer.get("logger") is False else [self.logger, *self.other_loggers]
            )
            try:
                with self.autosave.catching_signals():
                    yield
            except Stopped as stop:
                self._say(self._farewell(), always=True)
                if stop.signal_number == self.requeue_signal and trainer.is_global_zero:
                    say(slurm.requeue(self.folder))
                raise
            except (InputError, MisconfigurationException) as error:
                if trainer.is_global_zero and not continued and not self.autosave.path.exists():
                    stack.close()  # On Windows the lock is an open file, which cannot be deleted.
                    files.remove(self.folder)  # A run that was refused leaves nothing.
                if isinstance(error, InputError):
                    raise
                raise refused_by_lightning(error) from None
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
        if self.trainer.is_global_zero and self.autosave.path.exists():
            at = "" if self.autosave.saved_at is None else f" of iteration {self.autosave.saved_at:,}"
            error.add_note(f"The checkpoint{at} is intact. To go on from it: {self._resume()}")

    def _validate(self, source: Path | None) -> dict[str, Any]:
        self.trainer.limit_val_batches = 1.0  # 0 turns off the scores along the way, never the verdict.
        self.trainer.validate(self.module, datamodule=self.data, ckpt_path=source, verbose=False)
        if self.scores.fault:
            self._say(self.scores.fault, always=True)
        return self.module.state.metrics

    def _keep(self, metrics: dict[str, Any], source: Path) -> None:
        """The weights were saved before scoring. Now the scores join them, to travel with the file."""
        contents = files.open_run(source).contents
        if contents["global_step"] != metrics["iterations"]:
            raise FitError(f"{source} was replaced during the run: have your callbacks write to other files.")
        contents[KEY] |= {"metrics": metrics, "seconds": metrics["seconds"]}
        if SNAPSHOT not in contents[KEY]:  # A file of format 1 that had only its verdict left to get.
            contents[KEY][SNAPSHOT] = snapshot_of(self.module.networks, self.data.buffer)
        write_checkpoint(contents, self.folder / files.LAST, source)
        self._write_metrics(metrics)

    def _write_metrics(self, metrics: dict[str, Any]) -> None:
        files.write_text(self.folder / files.METRICS, json.dumps(metrics, indent=2) + "\n")

    def _close(
        self, metrics: dict[str, Any], checkpoint: Path, caveats: dict[str, str] | None = None
    ) -> None:
        if self.trainer.is_global_zero and self.plan.given.get("model.report", True):
            try:
                self._report(metrics, checkpoint, caveats or {})
            except Exception:  # The results are safe by now, and must still be shown.
                traceback.print_exc()
                print(f"The report could not be drawn. Try: {command('report', checkpoint)}", file=sys.stderr)
        rounding = rounding_advice(self.module.networks, self.module.state.settings)
        table = closing_table(
            self.plan.game, metrics, self.folder, rounding and as_flags(rounding), python=self.python
        )
        if self.closing:
            self._say(table, always=True)

    def _report(self, metrics: dict[str, Any], checkpoint: Path, caveats: dict[str, str]) -> None:
        from lightning_mfg.report.page import write_report

        solution = self.solution(checkpoint)
        solution._caveats |= caveats
        solution.metrics = dict(metrics)
        with writing(self.folder / files.REPORT):
            figures = write_report(solution, self.folder, reference=self.scores.reference)
        if self.trainer.loggers:
            for name, figure in figures.items():
                self.logger.log_png(
                    f"figures/{name}", figure.encoded(), figure.pixels().shape, metrics["iterations"]
                )
            self.logger.finalize("success")

    def _farewell(self) -> str:
        if not self.autosave.path.exists():
            return "\nStopped. There was nothing to save yet."
        at = "" if self.autosave.saved_at is None else f" and saved at iteration {self.autosave.saved_at:,}"
        ways = dict.fromkeys([self._resume(), resume_command(self.plan, self.folder)])
        return f"\nStopped{at}. To resume:\n  " + "\nor, in a shell:\n  ".join(ways)

    def _resume(self) -> str:
        return resume_command(self.plan, self.folder, python=self.python)

    def _say(self, text: str, always: bool = False) -> None:
        if self.trainer.is_global_zero and (
            always or (self.closing and self.plan.trainer.get("enable_progress_bar", True))
        ):
            say(text)
