"""The LightningModule: three networks, and Algorithm 1 as its training step."""

import copy
import os
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Self

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.plugins import Precision
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor, nn

from lightning_mfg.evaluation.rounds import check
from lightning_mfg.games.description import require_game
from lightning_mfg.method.networks.own_body import checked_bodies
from lightning_mfg.method.networks.trio import NAMES, Networks
from lightning_mfg.method.optimizers import make_optimizers, make_schedules, set_rates
from lightning_mfg.method.replay.replay import Replay, renew_accumulators
from lightning_mfg.method.settings import require_fit_for_new_run
from lightning_mfg.method.steps import Iteration
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.precision import full_precision
from lightning_mfg.solution import Solution
from lightning_mfg.training import private
from lightning_mfg.training.arguments import given_settings, require_grid_applies, require_supported
from lightning_mfg.training.blame import Blame
from lightning_mfg.training.callbacks.guard import Guard
from lightning_mfg.training.checkpoints.io import use_safe_checkpoints
from lightning_mfg.training.checkpoints.plain_state import make_plain, restore_types
from lightning_mfg.training.checkpoints.saved import DATA_KEY, KEY, SNAPSHOT, Saved, open_checkpoint
from lightning_mfg.training.checkpoints.shards import gathered_if_small
from lightning_mfg.training.datamodule import CrowdDataModule, crowd_of
from lightning_mfg.training.finite import require_finite_state, require_resolvable
from lightning_mfg.training.readers import read_at_each_iteration
from lightning_mfg.training.replaying import replay_for
from lightning_mfg.training.run_state import RunState, checksum
from lightning_mfg.training.same_problem import require_same, require_same_game, snapshot_of
from lightning_mfg.training.scaling import scaler_of, unscaled


class MeanFieldModule(LightningModule):
    """Finds a game's equilibrium by training three networks: the value, the control and the test functions.

    Fit it with a `CrowdDataModule`. The Trainer's `max_steps` and `global_step` count policy iterations; with
    no `max_steps` the fit goes on to a tolerance. A setting that is left out takes the recipe's value, or at
    a resume the checkpoint's.

    Args:
        game: The game.
        objective: game, for the equilibrium, or planner, for the control that is best for all together.
            Default: game.
        recipe: The set of defaults: fast, or paper for the published settings. Default: fast.
        tolerance: Go on until the estimated relative errors are at most this; `max_steps` is then a cap.
            Default: 0.008, unless `max_steps` is given; paper: none.
        start: A solution of the same game with other arguments, as a warm start. Default: none.
        time_steps: Number of steps into which the horizon is cut. With no horizon, the steps that the
            particles take between two updates of the crowd. Default: 100; 50 with common noise, and in most
            games with no horizon.
        network: Form of the value and control networks: structured, plain or embedded. Games with walls,
            jumps, densities, no horizon, common noise or a planner always use embedded. Default: structured;
            paper: plain.
        crowd_features: With common noise, the number of learnt features of the crowd that the networks see
            besides its means. With 0 they see only the means. Default: 8.
        width: Units in a hidden layer. Default: 64; paper: 104 up to d = 2, and 1008 above.
        depth: Hidden layers. Default: 3; paper: 6.
        value_body: Your own module for the value, from rows (t, z) to (n, 1). Default: none.
        control_body: Your own module for the control, from rows (t, z) to (n, m). Default: none.
        test_functions: Number r of test functions in the weak loss. Default: 128; paper: 1200.
        test_scale: The constant c that sets the frequencies of the test functions. Default: 10.
        test_spacing: With even, the test functions' frequencies are spread from 1 to c. With printed they
            follow the paper's formula, 1 + (j - 1) c. Default: even; paper: printed, unless the batch is
            smaller than the published one.
        residual: How the HJB residual is estimated: mirrored averages over a short step and its antithetic
            twin, and euler uses the particle's own step. Default: mirrored; paper: euler.
        residual_step: Length of the mirrored step, as a multiple of the time step. Default: 0.125; 1 in fp16
            and 2 in bf16. With embedded networks it is 0.125 in any precision, or 0.25 with common noise.
        weak_weight: Weight of the weak loss in the value's loss. Default: 0.1; paper: 1.
        pointwise_weight: Weight of the loss on each point's residual. Default: 1; paper: 0.
        slope_weight: Weight of the loss on the residual's gradient in the state. Default: 0.5; paper: 0.
        exploration: How far training points are moved off the crowd, in units of the crowd's width.
            Default: 0.4; paper: 0.
        optimizer: One of soap, adam and rmsprop. Default: soap; paper: rmsprop.
        learning_rate: Peak learning rate of the value and the control. Default: 0.025; paper:
            0.003 / sqrt(d).
        test_learning_rate: Peak learning rate of the test functions. Default: 0.004; paper: 0.03 / sqrt(d).
        inner_steps: Steps J of the value and the control in an iteration. Default: 1; paper: 2.
        test_steps: Steps K of the test functions in an iteration. Default: 1.
        joint_step: Whether one forward pass serves all three networks. Default: true; paper: false.
        damping: Agents see a running average of the crowd, and this multiplies its length. Raise it if the
            crowd oscillates; 0 turns it off. Default: 1; paper: 0.
        grid_reference: Score against a solution on a grid, in one or two dimensions. Default: false.
        report: Draw report.html in the Trainer's `log_dir` after a fit. Default: false.
    """

    crowd: CrowdDataModule
    method: Iteration
    blame: Blame
    replay: Replay
    _handing_over = False

    def __init__(
        self,
        game: Game,
        *,
        objective: str | None = None,
        recipe: str | None = None,
        tolerance: float | None = None,
        start: Any = None,
        time_steps: int | None = None,
        network: str | None = None,
        crowd_features: int | None = None,
        width: int | None = None,
        depth: int | None = None,
        value_body: nn.Module | None = None,
        control_body: nn.Module | None = None,
        test_functions: int | None = None,
        test_scale: float | None = None,
        test_spacing: str | None = None,
        residual: str | None = None,
        residual_step: float | None = None,
        weak_weight: float | None = None,
        pointwise_weight: float | None = None,
        slope_weight: float | None = None,
        exploration: float | None = None,
        optimizer: str | None = None,
        learning_rate: float | None = None,
        test_learning_rate: float | None = None,
        inner_steps: int | None = None,
        test_steps: int | None = None,
        joint_step: bool | None = None,
        damping: float | None = None,
        grid_reference: bool | None = None,
        report: bool | None = None,
        **unknown: Any,
    ) -> None:
        given = given_settings("MeanFieldModule", locals(), unknown)
        super().__init__()
        self.automatic_optimization = False
        self.grid_reference, self.report = bool(grid_reference), bool(report)
        self.state = RunState(require_game(game), recipe, given, start)
        require_grid_applies(self.grid_reference, self.state.settings)
        self.networks = Networks(game, self.state.settings, checked_bodies(game, value_body, control_body))
        if self.state.neighbour:
            self.state.neighbour.require_fit(self.networks)
        self.save_hyperparameters(given | ({"recipe": recipe} if recipe else {}))

    @property
    def game(self) -> Game:
        return self.state.game

    # Algorithm 1

    def training_step(self, batch: Any, batch_idx: int) -> dict[str, Tensor]:
        """One policy iteration. On a GPU it is replayed as a graph."""

        def iteration() -> dict[str, Tensor]:
            batch, latest = self.crowd.draw(), dict[str, Tensor]()
            # Policy evaluation (θ) and improvement (α) J times, then the test functions' ascent (η) K times.
            for stage in self.method.stages:
                with self.blame.in_losses():
                    latest |= self._step_networks(self.method.losses(batch, stage))
            # The random map moves the particles, under the improved control.
            self.crowd.refresh(batch)
            return latest

        with self.crowd.iteration(), self.blame.in_upkeep():
            self.method.begin_iteration(self._optimizers.values())
            losses = self.replay(iteration, self._phase)
            self.method.end_iteration(self._optimizers.values())
        self._count(losses)
        return losses

    def _phase(self) -> object:
        """A callback that loads an optimizer's state gives it other tensors."""
        return self.method.phase(), [id(optimizer.state) for optimizer in self._optimizers.values()]

    def _count(self, losses: dict[str, Tensor]) -> None:
        private.count_step(self.trainer)
        for schedule in self._schedules:
            schedule.step()
        self.state.advance({f"loss/{name}": loss for name, loss in losses.items()})
        if self.state.check_is_due:
            self._end_round()
        if self._read_at_each_iteration:
            self._log_losses()

    def _end_round(self) -> None:
        """Check the solution, and end the run or begin another round."""
        state = self.state
        require_finite_state(self.blame, scaler_of(self.trainer))
        with self.crowd.iteration(), full_precision(self.device):
            verdict, state.settings = check(self.method, state.given)
            self.crowd.buffer.adopt(state.settings)
        state.checked = verdict, checksum(self.networks.state_dict(), state.iterations)
        set_rates(self._schedules, self.networks, state.settings, state.iterations)

    def _step_networks(self, losses: dict[str, Tensor]) -> dict[str, Tensor]:
        """Step each network on the gradient of its own loss. Gives the losses' means over the ranks."""
        optimizers = [self._optimizers[name] for name in losses]
        strategy, scaler = self.trainer.strategy, scaler_of(self.trainer)
        # DDP's reducer expects one backward pass a step, so the gradients are averaged by hand. Autocast
        # would reach into the backward pass, and halve the layers that were kept in fp32.
        with getattr(strategy, "block_backward_sync", nullcontext)(), full_precision(self.device):
            for optimizer, (name, loss) in zip(optimizers, losses.items(), strict=True):
                optimizer.zero_grad()
                weights = self.method.weights(name)
                self.manual_backward(loss, inputs=weights, retain_graph=optimizer is not optimizers[-1])
            means = self.method.average_gradients(losses)
            with unscaled(scaler, optimizers) if scaler else nullcontext():
                for optimizer in optimizers:  # With Lightning's hooks, and without its use of the scaler.
                    Precision.optimizer_step(strategy.precision_plugin, optimizer, self, lambda: None)
        return means

    def on_train_batch_end(self, *_: Any) -> None:
        state, trainer = self.state, self.trainer
        trainer.should_stop |= state.finished and trainer.max_steps != state.iterations
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        ending = state.finished or trainer.should_stop or trainer.is_last_batch
        # Logging in every iteration would add a tenth to a small run.
        if not self._read_at_each_iteration and (ending or (every and state.iterations % every == 0)):
            self._log_losses()

    def _log_losses(self) -> None:
        for name, loss in self.state.losses.items():
            self.log(name, loss, batch_size=1)
        self.log("step", float(self.state.iterations), batch_size=1)  # The loggers' axis would start at 0.

    def validation_step(self, *_: Any) -> None:
        """The scores are those of the `Scores` callback."""

    def configure_optimizers(self) -> Any:
        self._optimizers = optimizers = make_optimizers(self.networks, self.state.settings)
        self._schedules = make_schedules(optimizers, self.networks, self.state.settings)
        named = [
            {"scheduler": x, "name": f"lr-{name}"} for name, x in zip(NAMES, self._schedules, strict=True)
        ]
        return list(optimizers.values()), named

    def configure_callbacks(self) -> list[Callback]:
        return [] if Guard.among(self.trainer) else [Guard()]

    # The result

    def solution(self) -> Solution:
        """The equilibrium as it stands, on the CPU. Further training does not change it."""
        return self.state.solution(self.networks)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: str | os.PathLike[str], game: Game | None = None, **arguments: Any
    ) -> Self:
        """The module of a checkpoint, on the CPU. No code from the file is run.

        Give the `game` unless it is built in, and any `value_body` or `control_body` that the run had.
        """
        for name in ("map_location", "weights_only", "strict"):  # Lightning's: here they have one answer.
            arguments.pop(name, None)
        saved = open_checkpoint(checkpoint_path, "checkpoint_path")
        arguments = {"recipe": saved.record["recipe"]} | saved.given("model") | arguments
        module = cls(saved.game(game), **arguments)
        module._adopt(saved)
        module.load_state_dict(saved.contents["state_dict"])
        module.state.standing = saved.standing(module.game)
        for caveat in module.state.standing.caveats().values():
            warnings.warn(caveat, stacklevel=2)
        return module

    # Before and after the iterations

    def setup(self, stage: str) -> None:
        require_supported(self.trainer)
        self.crowd = crowd_of(self.trainer, self.game)
        use_safe_checkpoints(self.trainer)
        self._settle()
        require_same_game(self.trainer, self.game)
        require_same(self.trainer, self.state.facts(self.networks))

    def _settle(self) -> None:
        """Join the settings of the module, the data module and the Trainer."""
        self.state.settle(self.trainer, self.crowd.given)
        self.networks.to(self.state.dtype)
        self.networks.test_net.set_frequencies(self.state.settings)  # They may follow the batch's size.

    def on_fit_start(self) -> None:
        if not self.trainer.ckpt_path:
            self.state.count_from(self.trainer.global_step)
        self._start()
        if self.state.precision_is_new:
            require_resolvable(self.networks, self.state.settings)
        self.trainer.should_stop |= self.state.finished

    def on_validation_start(self) -> None:
        if self.trainer.state.fn == TrainerFn.VALIDATING:
            if self.state.particles() is None:  # A look at an untrained module must not change its fit.
                self._untrained = copy.deepcopy(self.networks.state_dict())
            self._start()
        else:
            self.trainer.callback_metrics.update(self.state.losses)

    def _start(self) -> None:
        state = self.state
        if state.particles() is None and not state.neighbour:
            require_fit_for_new_run(state.settings)
        require_same(self.trainer, state.facts(self.networks))  # Each may have read a checkpoint by now.
        with torch.inference_mode(False), torch.enable_grad():
            self.blame = self.crowd.start(self.networks, state)
        self.method = self.blame.method

    def on_train_start(self) -> None:
        self._read_at_each_iteration = read_at_each_iteration(self.trainer)
        self.replay = replay_for(self, self.method)
        renew_accumulators(self.parameters())  # DDP has made them on a stream of its own.
        # A checkpoint restores its own learning rates, and a resume may have asked for others.
        set_rates(self._schedules, self.networks, self.state.settings, self.state.iterations)
        if self.state.check_is_due:  # A finished run that is asked for more.
            self._end_round()
            self.trainer.should_stop |= self.state.finished
        # Lightning may end an epoch before the first step of a resume, and a callback then looks for a loss.
        self.trainer.callback_metrics.update(self.state.losses)

    def on_train_epoch_start(self) -> None:
        self.replay.audit()

    def on_train_end(self) -> None:
        self.replay.forget()

    def teardown(self, stage: str) -> None:
        if weights := vars(self).pop("_untrained", None):
            self.networks.load_state_dict(weights)
            self.state.buffer = None
        if self.state.shards is None and self.state.buffer is not None:
            self.state.shards = gathered_if_small(self.state.buffer)
        self._handing_over = private.in_launched_copy(self.trainer)
        folder = self.report and stage == "fit" and self.trainer.log_dir  # All ranks must ask for it.
        if folder and self.trainer.is_global_zero:
            from lightning_mfg.report.page import write_report

            write_report(self.solution(), Path(folder))

    # Checkpoints

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        require_finite_state(self.blame, scaler_of(self.trainer))
        if self.crowd.mid_iteration:
            warnings.warn(
                "This checkpoint holds part of an iteration: its resume is not exact.", stacklevel=2
            )
        checkpoint[DATA_KEY] = checkpoint.pop(type(self.crowd).__qualname__)
        if self.trainer.is_global_zero:
            make_plain(checkpoint)
            snapshot = snapshot_of(self.networks, self.crowd.buffer)
            checkpoint[KEY] = self.state.record(self.networks, checkpoint["state_dict"]) | {
                SNAPSHOT: snapshot
            }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._adopt(saved := Saved(Path(str(self.trainer.ckpt_path)), checkpoint))
        if self.trainer.state.fn == TrainerFn.FITTING:
            saved.require_resumable(self.game)
        elif (standing := saved.standing(self.game)).change:
            self.state.standing = standing
        self._settle()
        restore_types(checkpoint)
        checkpoint[type(self.crowd).__qualname__] = checkpoint[DATA_KEY]

    def _adopt(self, saved: Saved) -> None:
        """Become the module that wrote a checkpoint, ready for its weights."""
        saved.bodies = self.networks.bodies
        self.state.adopt(saved)
        require_grid_applies(self.grid_reference, self.state.settings)
        with torch.random.fork_rng([]):
            self.networks = Networks(self.game, self.state.settings, saved.bodies).to(self.state.dtype)

    def __getstate__(self) -> dict[str, Any]:
        of_one_fit = ("crowd", "method", "blame", "replay", "_optimizers", "_schedules")
        return {key: x for key, x in super().__getstate__().items() if key not in of_one_fit}

    # Under ddp_spawn and ddp_notebook only a state dict returns to the user's process. The rest goes with it.

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        weights = super().state_dict(*args, **kwargs)
        if self._handing_over:
            return weights | {KEY: self.state.without_weights(self.networks, weights)}
        return weights

    def load_state_dict(self, state_dict: Any, *args: Any, **kwargs: Any) -> Any:
        if KEY in state_dict:
            rest, state_dict = state_dict[KEY], {key: x for key, x in state_dict.items() if key != KEY}
            self._adopt(Saved(Path("the result of rank 0"), rest | {"state_dict": state_dict}))
        return super().load_state_dict(state_dict, *args, **kwargs)
