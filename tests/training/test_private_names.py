"""Each private name of Lightning that we use is still there, and still does what we use it for."""

import inspect

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy
from stock import QUIET

import lightning_mfg as mfg
from lightning_mfg.training import private


def test_a_strategy_can_be_left_without_a_launcher():
    private.without_launcher(strategy := DDPStrategy())
    assert Trainer(strategy=strategy, devices=2, **QUIET).strategy.launcher is None
    assert Trainer(strategy="ddp", devices=2, **QUIET).strategy.launcher is not None


def test_the_loop_still_broadcasts_sigterm_through_the_method_that_we_replace():
    loop = (trainer := Trainer(**QUIET)).fit_loop.epoch_loop
    before = set(vars(loop))
    private.without_sigterm_broadcast(trainer)
    (name,) = set(vars(loop)) - before
    assert "broadcast" in inspect.getsource(getattr(type(loop), name))
    assert f"self.{name}()" in inspect.getsource(loop.advance)


def test_a_step_can_be_counted_with_no_optimizer():
    trainer = Trainer(**QUIET)
    trainer.strategy.connect(mfg.MeanFieldModule(mfg.LQ2()))
    private.count_step(trainer)
    assert trainer.global_step == 1


def test_the_launchers_that_copy_the_process_are_told_from_the_others():
    for name, copies in (("ddp_spawn", True), ("ddp_notebook", True), ("ddp", False)):
        assert private.in_launched_copy(Trainer(strategy=name, devices=2, **QUIET)) == copies


def test_a_checkpoints_interval_can_be_read():
    assert private.steps_between_saves(ModelCheckpoint(every_n_train_steps=7)) == 7
    assert private.steps_between_saves(ModelCheckpoint()) == 0
