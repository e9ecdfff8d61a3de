"""The LightningModule: three networks, and Algorithm 1 as its training step."""

import math
import time
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.optim import Optimizer

from lightning_mfg.evaluation.estimate import own_stream
from lightning_mfg.method.iteration import PolicyIteration
from lightning_mfg.method.networks import NAMES, Networks
from lightning_mfg.method.optimizers import make_optimizers, make_schedules
from lightning_mfg.problem.differences import Unseen
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.placed import full_precision
from lightning_mfg.problem.snapshot import Points, take_snapshot, times
from lightning_mfg.problem.watch import Watch
from lightning_mfg.training.blame import Blame
from lightning_mfg.training.checkpoint import KEY, SNAPSHOT
from lightning_mfg.training.data import CrowdDataModule
from lightning_mfg.training.plan import Plan

_MOST_ROUNDING = 0.05
_SNAPSHOT_STREAM = 101


class MeanFieldModule(LightningModule):
    """Descends on the value θ and the control α, and ascends on the test functions η.

    `global_step` counts policy iterations, however many optimizer steps each one takes.

    Attributes:
        unseen: What the contract check left to differences.
        scoring_watch: Sees the game's results in the last scores and the verdict.
    """

    method: PolicyIteration
    blame: Blame

    def __init__(self, plan: Plan, data: CrowdDataModule, unseen: dict[str, Unseen]) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.plan, self.data, self.unseen = plan, data, unseen
        self.scoring_watch = Watch()
        self.networks = Networks(plan.game, plan.settings).to(plan.dtype)
        self.iterations = plan.saved.iterations if plan.saved else 0
        self._born = time.monotonic() - (plan.saved.record["seconds"] if plan.saved else 0)

    @property
    def seconds(self) -> float:
        """The time spent on this run, over all of its resumes."""
        return time.monotonic() - self._born

    def setup(self, stage: str) -> None:
        game = self.data.buffer.game
        game.unseen, game.watch = self.unseen, self.scoring_watch if stage == "validate" else None

    def training_step(self, *_: Any) -> dict[str, Tensor]:
        method = self.method
        latest: dict[str, Tensor] = {}
        with self.blame.in_losses():
            batch = method.draw()
            for stage in method.stages:  # Policy evaluation, policy improvement, the test functions' ascent.
                losses = method.losses(batch, stage)
                self._step(losses)
                latest |= {name: loss.detach() for name, loss in losses.items()}
        with self.blame.in_move():
            method.move(batch, self.iterations)  # The random map, under the new control.
        self._end_iteration()
        return latest

    def validation_step(self, *_: Any) -> None:
        """The scores are a callback's, whose hooks run outside autocast."""

    def configure_optimizers(self) -> Any:
        self._optimizers = make_optimizers(self.networks, self.plan.settings)
        self._schedules = make_schedules(self._optimizers, self.networks, self.plan.settings)
        self._base_rates = [list(schedule.base_lrs) for schedule in self._schedules]
        return list(self._optimizers.values()), self._schedules

    def on_train_start(self) -> None:
        self.method = PolicyIteration(self.networks, self.data.buffer)
        self.method.iteration, self.blame = self.iterations, Blame(self.method)
        self.data.start_stream(self.iterations)
        if self.plan.saved is None:
            self.blame.start()
        checked = self.plan.saved and self.plan.saved.record["precision"] == self.plan.precision
        if not checked and (advice := self.rounding_advice()):
            raise InputError(advice)
        # A checkpoint restores its own learning rates, and a resume may have asked for others.
        for schedule, bases in zip(self._schedules, self._base_rates, strict=True):
            schedule.base_lrs = bases
            for group, base, factor in zip(
                schedule.optimizer.param_groups, bases, schedule.lr_lambdas, strict=True
            ):
                group["initial_lr"], group["lr"] = base, base * factor(self.iterations)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = self.plan.record() | {"seconds": self.seconds, "metrics": {}}
        if self.trainer.is_global_zero:
            checkpoint[KEY][SNAPSHOT] = self.snapshot()

    @torch.no_grad()
    def snapshot(self) -> dict[str, Any]:
        """What the game returns at some of the particles, of all times, and at their controls."""
        buffer, scales, shares = self.data.buffer, self.networks.scales, times(self.plan.game)
        game, n = buffer.game, len(shares)
        with own_stream(game.device, _SNAPSHOT_STREAM), full_precision(game.device):
            table = buffer.sample(max(2, n // 4))
            level = (shares[:, 0] * buffer.steps).round().long().to(game.device)
            z = table[level, torch.arange(n, device=game.device) % table.shape[1]].to(self.device)
            u = self.networks.control((game.horizon * shares).to(z), z)
        return take_snapshot(self.plan.game, Points(z, u, scales.state, scales.control))

    def learning_rates(self) -> dict[str, float]:
        return {name: self._optimizers[name].param_groups[0]["lr"] for name in NAMES}

    @property
    def scaler(self) -> torch.amp.GradScaler | None:
        return getattr(self.trainer.precision_plugin, "scaler", None)

    def rounding_advice(self) -> str | None:
        """Where this precision cannot resolve one step, what is lost and what to do."""
        settings, horizon = self.plan.settings, self.plan.game.horizon
        step = settings.residual_step * horizon / settings.time_steps
        states, value = (float(share) for share in self.networks.scales.rounding(horizon, step))
        # Scales that are not finite have another cause.
        if not (math.isfinite(states + value) and max(states, value) > _MOST_ROUNDING):
            return None
        what, fix = (
            ("states", "shift the states") if states >= value else ("value", "take constants off the costs")
        )
        double = self.plan.dtype == torch.float64
        return (
            f"{'fp64' if double else 'fp32'} cannot resolve a step of this game: rounding in the {what} is "
            f"{max(states, value):.0%} of one step's change, because of a large distance from zero. "
            + (f"Restate the game: {fix}." if double else f"Use --trainer.precision 64-true, or {fix}.")
        )

    def _step(self, losses: dict[str, Tensor]) -> None:
        together, scaler = _Together([self._optimizers[name] for name in losses]), self.scaler
        # Autocast would reach into the backward pass, and halve the layers that were kept in fp32.
        with full_precision(self.device):
            if scaler is None:
                self.method.set_gradients(losses)
                together.step()
            else:
                # The gradients are the ranks' mean, so all ranks see an overflow and skip the stage.
                self.method.set_gradients(losses, scaler.scale)
                scaler.step(together)  # type: ignore[arg-type]
                scaler.update()

    def _end_iteration(self) -> None:
        for schedule in self._schedules:
            schedule.step()
        self.iterations += 1
        progress = self.trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress
        progress.increment_ready()
        progress.increment_completed()


class _Together:
    """A stage's optimizers as one, so that the scaler steps all of them or none."""

    def __init__(self, optimizers: list[Optimizer]) -> None:
        self.optimizers = optimizers
        self.param_groups = [group for optimizer in optimizers for group in optimizer.param_groups]

    def step(self) -> None:
        for optimizer in self.optimizers:
            optimizer.step()
