"""The module, the data module and `Scores`, as a Lightning user meets them."""

import csv
import inspect
import pickle
import signal
from collections import Counter

import lightning as L
import numpy as np
import pytest
import torch
from formats import answers, files
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from lightning.pytorch.callbacks import (
    EarlyStopping,
    LambdaCallback,
    ModelCheckpoint,
    OnExceptionCheckpoint,
    WeightAveraging,
)
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.strategies import SingleDeviceStrategy
from running import At, Walk, assert_identical, assert_same_run, last, solve
from stock import fit, parts, script, trainer_in

import lightning_mfg as mfg
from lightning_mfg.evaluation.scores import score
from lightning_mfg.games.published import PUBLISHED
from lightning_mfg.method.settings import TYPES
from lightning_mfg.training.arguments import require_supported


def best(trainer):
    return trainer.checkpoint_callback.best_model_path


def re1_of(solution):
    return score(solution._equilibrium, solution.game.reference(), final=False)["re1"]


@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_a_stock_trainer_takes_the_steps_of_solve_and_gives_its_verdict(recipe, tmp_path):
    trainer = fit(tmp_path, mfg.Scores(), model={"seed": 3, "recipe": recipe})
    ours, solved = trainer.lightning_module.solution(), solve(tmp_path, seed=3, recipe=recipe, max_steps=20)
    assert trainer.global_step == 20
    assert_same_run(best(trainer), solved.folder)
    spent = dict.fromkeys(("seconds", "peak_memory_mb"))
    assert ours.metrics | spent == solved.metrics | spent and "converged" in ours.metrics
    assert trainer.callback_metrics["val/re1"] == pytest.approx(solved.metrics["re1"])
    assert mfg.load(best(trainer)).metrics == ours.metrics


@pytest.mark.parametrize(("recipe", "steps"), [("fast", 3), ("paper", 5)])
def test_every_step_passes_lightnings_hooks(recipe, steps, tmp_path):
    calls = Counter()

    class Counts(L.Callback):
        def on_before_backward(self, trainer, module, loss):
            calls["before"] += 1

        def on_after_backward(self, trainer, module):
            calls["after"] += 1

        def on_before_optimizer_step(self, trainer, module, optimizer):
            calls[trainer.optimizers.index(optimizer)] += 1

    fit(tmp_path, Counts(), model={"recipe": recipe}, max_steps=4)
    inner = 4 * (steps - 1) // 2
    assert calls == {"before": 4 * steps, "after": 4 * steps, 0: inner, 1: inner, 2: 4}


def test_a_hook_can_change_the_gradients_that_are_stepped_on(tmp_path):
    class Freezes(L.Callback):
        def on_before_optimizer_step(self, trainer, module, optimizer):
            if optimizer is trainer.optimizers[1]:
                optimizer.zero_grad(set_to_none=False)

    before, after = (
        parts(recipe="paper")[0],
        fit(tmp_path, Freezes(), model={"recipe": "paper"}).lightning_module,
    )
    for name, same in (("value", False), ("control", True)):
        assert all(map(torch.equal, before.networks.weights(name), after.networks.weights(name))) == same


def test_each_batch_is_drawn_from_the_buffer_as_the_last_step_left_it(tmp_path):
    moved, batches = [], []

    class Looks(L.Callback):
        def on_train_start(self, trainer, module):
            draw = trainer.datamodule.draw
            trainer.datamodule.draw = lambda: batches.append(draw()) or batches[-1]

        def on_train_batch_start(self, trainer, *_):
            self.before = trainer.datamodule.buffer.z.clone()

        def on_train_batch_end(self, trainer, *_):
            batch = batches.pop()
            assert torch.equal(batch.z, self.before[batch.draw.index]) and not batches
            rows = (trainer.datamodule.buffer.z != self.before).any(1).nonzero()[:, 0]
            moved.append(set(rows.tolist()) == set(batch.draw.index.tolist()))

    fit(tmp_path, Looks(), model={"recipe": "paper"}, max_steps=25)
    assert moved == [True] * 25


def test_a_callback_that_draws_changes_neither_the_run_nor_is_changed_by_it(tmp_path):
    draws = []
    noisy = fit(tmp_path / "noisy", *(At(i, lambda _: draws.append(torch.rand(()))) for i in (2, 9)))
    assert_same_run(best(noisy), best(fit(tmp_path)))
    assert draws[0] != draws[1]


@pytest.mark.parametrize("hook", ["on_train_batch_end", "on_validation_end", "on_train_epoch_end"])
@pytest.mark.parametrize("interval", [1.0, 0.25])
def test_a_callback_always_finds_the_losses_of_the_latest_iteration(hook, interval, tmp_path):
    fresh = []

    def look(trainer, module, *_):
        if not trainer.sanity_checking:
            fresh.append(trainer.callback_metrics["loss/value"] == module.state.losses["loss/value"])

    fit(
        tmp_path,
        LambdaCallback(**{hook: look}),
        max_steps=23,
        val_check_interval=interval,
        log_every_n_steps=7,
    )
    assert fresh and all(fresh)


def test_a_csv_logger_gets_losses_and_scores_against_the_iteration(tmp_path):
    logger = CSVLogger(tmp_path)
    trainer = fit(tmp_path, mfg.Scores(), logger=logger, log_every_n_steps=5, max_steps=25)
    with open(f"{logger.log_dir}/metrics.csv") as file:
        rows = list(csv.DictReader(file))
    for key, steps in (
        ("loss/value", [5, 10, 15, 20, 25]),
        ("loss/test", [5, 10, 15, 20, 25]),
        ("val/re1", [10, 20, 25]),
    ):
        assert [int(row["step"]) for row in rows if row[key]] == steps
    assert float(rows[-1]["val/re1"]) == pytest.approx(trainer.lightning_module.solution().metrics["re1"])
    assert "width: 8" in (tmp_path / "lightning_logs/version_0/hparams.yaml").read_text()


@pytest.mark.parametrize("monitor", ["loss/value", "val/re1"])
@pytest.mark.parametrize(("options", "steps"), [({}, 10), ({"val_check_interval": 4}, 4)])
def test_early_stopping_ends_a_fit_on_a_loss_or_a_score(monitor, options, steps, tmp_path):
    trainer = fit(
        tmp_path, mfg.Scores(), EarlyStopping(monitor, stopping_threshold=1e9), max_steps=80, **options
    )
    assert trainer.global_step == trainer.lightning_module.solution().metrics["iterations"] == steps
    assert trainer.lightning_module.solution().metrics["converged"] is False


@pytest.mark.filterwarnings("ignore:This run is unfinished")
@pytest.mark.parametrize("when", [{}, {"every_n_train_steps": 7}])
def test_model_checkpoint_judges_each_file_by_its_own_score(when, tmp_path):
    keep = ModelCheckpoint(monitor="val/re1", save_top_k=-1, **when)
    fit(tmp_path, mfg.Scores(), keep, max_steps=25)
    assert len(keep.best_k_models) == 3
    for path, monitored in keep.best_k_models.items():
        assert float(monitored) == pytest.approx(re1_of(mfg.load(path)), rel=1e-5)


@settings(max_examples=6, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([{}, {"every_n_train_steps": 7}, {"every_n_train_steps": 10}]),
    st.sampled_from(
        [{}, {"val_check_interval": 6}, {"val_check_interval": 6, "check_val_every_n_epoch": None}]
    ),
    st.sampled_from(["fast", "paper"]),
)
def test_a_resume_from_any_file_of_model_checkpoint_ends_bit_for_bit(tmp_path_factory, when, options, recipe):
    root = tmp_path_factory.mktemp("resumed")

    def run(name, source=None, **model):
        watch = EarlyStopping("loss/value", patience=100)
        keep = ModelCheckpoint(root / name, "{step}", save_top_k=-1, **when)
        trainer = fit(root, watch, keep, game=Walk(), model=model, ckpt_path=source, max_steps=22, **options)
        trainer.save_checkpoint(root / f"{name}.ckpt")
        return root / f"{name}.ckpt"

    whole = run("whole", recipe=recipe, seed=4)
    for source in sorted((root / "whole").iterdir())[:2]:
        assert_same_run(whole, run(source.stem, source))  # The seed and the recipe are the checkpoint's.


def test_ckpt_path_last_and_a_module_with_no_settings_resume_the_run(tmp_path):
    stop = At(10, lambda trainer: setattr(trainer, "should_stop", True))
    fit(tmp_path, stop, ModelCheckpoint(tmp_path / "kept", save_last=True))
    game, trainer = (
        mfg.LQ2(),
        trainer_in(tmp_path, ModelCheckpoint(tmp_path / "kept", save_last=True), max_steps=-1),
    )
    trainer.fit(mfg.MeanFieldModule(game), mfg.CrowdDataModule(game), ckpt_path="last")
    assert_same_run(best(trainer), solve(tmp_path, max_steps=20).folder)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": {"width": 16}}, "width is 16, but the checkpoint's is 8"),
        ({"model": {"recipe": "paper"}}, "`recipe` is paper"),
        ({"game": mfg.LQ2(reversion=3)}, "reversion is 3"),
    ],
)
def test_a_resume_of_another_problem_is_refused(change, message, tmp_path):
    with pytest.raises(mfg.InputError, match=message):
        fit(tmp_path, ckpt_path=best(fit(tmp_path, max_steps=2)), **change)


@pytest.mark.parametrize("weights_only", [False, True])
def test_load_and_load_from_checkpoint_give_the_solution_of_the_fit(weights_only, tmp_path):
    trainer = fit(tmp_path, ModelCheckpoint(save_weights_only=weights_only), game=Walk(), precision="64-true")
    module = mfg.MeanFieldModule.load_from_checkpoint(best(trainer), game=Walk())
    expected = answers(trainer.lightning_module.solution())
    assert answers(module.solution()) == answers(mfg.load(best(trainer), Walk())) == expected
    assert module.hparams.width == 8
    with pytest.raises(mfg.InputError, match=r"game=\.\.\."):
        mfg.MeanFieldModule.load_from_checkpoint(best(trainer))
    if weights_only:
        with pytest.raises(mfg.InputError, match="no optimizers"):
            fit(tmp_path, game=Walk(), ckpt_path=best(trainer))


def test_a_runs_checkpoint_is_validated_by_a_stock_trainer_with_the_same_figures(tmp_path):
    run = solve(tmp_path)
    module = mfg.MeanFieldModule.load_from_checkpoint(last(run.folder))
    data = mfg.CrowdDataModule.load_from_checkpoint(last(run.folder))
    (scores,) = trainer_in(tmp_path, mfg.Scores()).validate(module, data, verbose=False)
    for key in ("re1", "cost", "control_error_estimate"):
        assert scores[f"val/{key}"] == pytest.approx(run.metrics[key], rel=1e-6)


@pytest.mark.filterwarnings("ignore:This checkpoint has format 1")
@pytest.mark.parametrize("name", ["format_1", "format_2"])
def test_the_classes_open_and_resume_a_checkpoint_of_each_format(name, tmp_path):
    module = mfg.MeanFieldModule.load_from_checkpoint(path := files(name)[0])
    assert answers(module.solution()) == answers(mfg.load(path))
    trainer = trainer_in(tmp_path, max_steps=22)
    trainer.fit(mfg.MeanFieldModule(module.game), mfg.CrowdDataModule(module.game), ckpt_path=path)
    assert_same_run(best(trainer), solve(tmp_path, module.game, ckpt_path=path, max_steps=22).folder)


def test_a_second_fit_goes_on_from_the_first_and_leaves_its_solution_alone(tmp_path):
    module, data = parts(learning_rate=1e-9, recipe="paper")
    trainer_in(tmp_path, max_steps=3).fit(module, data)
    first, particles = module.solution(), data.buffer.z.clone()
    before, seen = answers_of(first), []
    trainer_in(tmp_path, At(1, lambda _: seen.append(data.buffer.z.clone())), max_steps=30).fit(module, data)
    assert torch.equal(seen[0], particles) and answers_of(first) == before != answers_of(module.solution())


def answers_of(solution):
    return solution.population(0.5).tolist(), solution.value(0.5, [[0.0]]).tolist()


def test_a_verdict_does_not_outlive_its_weights_or_its_game(tmp_path):
    trainer = fit(tmp_path, mfg.Scores(), game=Walk(), max_steps=2)
    module = trainer.lightning_module
    assert module.solution().metrics["converged"] is False
    module.networks.weights("value")[0].data += 1
    assert "converged" not in module.solution().metrics
    (edited := Walk()).pull = 2.0
    with pytest.warns(UserWarning, match="verdict is withdrawn"):
        loaded = mfg.MeanFieldModule.load_from_checkpoint(best(trainer), edited)
    (unscored := trainer_in(tmp_path)).validate(*(pair := parts(edited)), ckpt_path=best(trainer))
    assert loaded.solution().metrics["converged"] is pair[0].solution().metrics["converged"] is None
    unscored.save_checkpoint(tmp_path / "again.ckpt")
    assert "converged" not in mfg.load(tmp_path / "again.ckpt", edited).metrics


@pytest.mark.thorough
@pytest.mark.parametrize("order", [1, -1])
def test_averaged_weights_never_get_the_scores_of_the_raw_ones(order, tmp_path):
    averaging = WeightAveraging(avg_fn=torch.optim.swa_utils.get_ema_avg_fn(0.9))
    trainer = fit(tmp_path, *[averaging, mfg.Scores()][::order])
    module, data = trainer.lightning_module, trainer.datamodule
    assert ("re1" in module.solution().metrics) == (order == 1)
    for solution in (module.solution(), mfg.load(best(trainer))) if order == 1 else [module.solution()]:
        assert solution.metrics.get("re1", re1_of(solution)) == pytest.approx(re1_of(solution))
    trainer_in(tmp_path, mfg.Scores()).validate(module, data, verbose=False)
    assert module.solution().metrics["re1"] == pytest.approx(re1_of(module.solution()))


def test_ctrl_c_waits_for_the_end_of_the_iteration(tmp_path):
    def interrupt(trainer, module, optimizer):
        if trainer.global_step == 7 and optimizer is trainer.optimizers[1]:
            signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    with pytest.raises(SystemExit):
        fit(
            tmp_path,
            LambdaCallback(on_before_optimizer_step=interrupt),
            OnExceptionCheckpoint(tmp_path, "stop"),
        )
    signal.signal(signal.SIGINT, handler)
    assert_same_run(best(fit(tmp_path / "a", ckpt_path=tmp_path / "stop.ckpt")), best(fit(tmp_path / "b")))


def test_a_validation_before_the_fit_does_not_change_it_and_the_module_then_pickles(tmp_path):
    module, data = parts()
    trainer_in(tmp_path, mfg.Scores()).validate(module, data, verbose=False)
    (trainer := trainer_in(tmp_path / "a")).fit(module, data)
    assert_same_run(best(trainer), best(fit(tmp_path / "b")))
    assert answers_of(pickle.loads(pickle.dumps(module)).solution()) == answers_of(module.solution())


def test_validation_by_the_clock_is_refused_on_several_ranks(tmp_path):
    assert fit(tmp_path, val_check_interval={"seconds": 600}, max_steps=2).global_step == 2
    with pytest.raises(mfg.InputError, match="give it in iterations"):
        require_supported(trainer_in(tmp_path, val_check_interval={"seconds": 1}, devices=2, strategy="ddp"))


def test_subclasses_write_checkpoints_that_load_and_resume(tmp_path):
    class Module(mfg.MeanFieldModule): ...

    class Data(mfg.CrowdDataModule): ...

    def run(source=None):
        module, data = parts()
        L.seed_everything(0, verbose=False)
        trainer = trainer_in(tmp_path, ModelCheckpoint(save_top_k=-1))
        trainer.fit(
            Module(module.game, **module.hparams), Data(module.game, **data.hparams), ckpt_path=source
        )
        return best(trainer)

    whole = run()
    assert_same_run(whole, run(next(tmp_path.glob("checkpoints/*step=10.ckpt"))))
    assert type(Module.load_from_checkpoint(whole)) is Module


def test_fast_dev_run_tries_everything_once_and_writes_nothing(tmp_path):
    trainer = fit(tmp_path, mfg.Scores(), fast_dev_run=True, logger=True)
    assert trainer.global_step == 1 and {"loss/value", "val/re1"} <= trainer.callback_metrics.keys()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("options", [{"max_steps": -1, "max_epochs": 3}, {"max_steps": 31, "max_epochs": 1}])
def test_epochs_never_cut_the_schedule_short(options, tmp_path, monkeypatch):
    monkeypatch.setattr("lightning_mfg.method.settings._SIZES", ((1, 31, 32, 4, 8, 4),))
    assert fit(tmp_path, **options).global_step == 31


def test_the_report_is_drawn_where_the_logs_are(tmp_path):
    trainer = fit(tmp_path, model={"report": True}, logger=True, max_steps=2)
    assert "LQ2" in (tmp_path / "lightning_logs/version_0/report.html").read_text("utf-8")
    assert trainer.log_dir.endswith("version_0")


def test_a_number_that_is_not_finite_ends_the_fit_and_is_never_saved(tmp_path):
    def ruin(trainer):
        trainer.lightning_module.networks.weights("value")[0].data.fill_(torch.nan)

    with pytest.raises(mfg.FitError, match=r"non-finite\. Lower `learning_rate`"):
        fit(tmp_path, At(20, ruin))
    assert [path.name for path in tmp_path.glob("checkpoints/*")] == ["epoch=0-step=10.ckpt"]


def test_the_arguments_are_the_settings():
    arguments = [inspect.signature(x).parameters for x in (mfg.MeanFieldModule, mfg.CrowdDataModule)]
    assert all(sum(name in each for each in arguments) == (name != "max_steps") for name in TYPES)
    assert_identical(dict(parts(width=np.int64(4), depth=2.0)[0].hparams)["width"], 4, "width")


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda _: mfg.MeanFieldModule(mfg.LQ2), "call it"),
        (lambda _: mfg.MeanFieldModule(mfg.LQ2(), widht=8), "did you mean width"),
        (lambda _: mfg.MeanFieldModule(mfg.LQ2(), width=0), "width is 0"),
        (lambda _: mfg.MeanFieldModule(mfg.LQ2(), batch_size=8), "give it to CrowdDataModule"),
        (lambda _: mfg.CrowdDataModule(mfg.LQ2(), max_steps=8), "give it to the Trainer"),
        (lambda _: mfg.MeanFieldModule(mfg.LQ2()).solution(), "no solution yet"),
        (lambda root: trainer_in(root).fit(parts()[0]), "datamodule=CrowdDataModule"),
        (
            lambda root: trainer_in(root).fit(parts()[0], parts(mfg.LQ2(2))[1]),
            "dim is 1, but the data module's is 2",
        ),
        (lambda root: fit(root, precision="bf16-true"), "use bf16-mixed"),
        (lambda root: fit(root, game=Walk(offset=1e5)), 'precision="64-true"'),
    ],
)
def test_a_mistake_is_named_with_its_fix(act, message, tmp_path):
    with pytest.raises(mfg.InputError, match=message):
        act(tmp_path)


def test_a_device_with_no_double_precision_is_refused(tmp_path):
    trainer = trainer_in(tmp_path, strategy=SingleDeviceStrategy("meta"))
    trainer.strategy.setup_environment = lambda: None
    with pytest.raises(mfg.InputError, match='not meta: give the Trainer `accelerator="cpu"`'):
        trainer.fit(*parts())


def test_defining_a_game_imports_no_lightning_and_importing_the_package_no_torch(tmp_path):
    script(
        tmp_path,
        """
        import sys
        import lightning_mfg as mfg
        assert "torch" not in sys.modules and "Scores" in dir(mfg) and not hasattr(mfg, "nothing")
        mfg.Game, mfg.LQ2(), mfg.solve, mfg.FitError
        assert "lightning" not in sys.modules and "matplotlib" not in sys.modules
        assert all(hasattr(mfg, name) for name in mfg.__all__)
        """,
    )


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_stock_trainer_reaches_the_accuracy_of_solve(ranks, tmp_path):
    printed = script(
        tmp_path,
        f"""
        import lightning as L
        import lightning_mfg as mfg

        L.seed_everything(0)
        module = mfg.MeanFieldModule(game := mfg.LQ2())
        options = dict(accelerator="cpu", devices={ranks}, strategy="{"ddp" if ranks > 1 else "auto"}")
        trainer = L.Trainer(max_steps=1600, callbacks=[mfg.Scores()], enable_progress_bar=False, **options)
        trainer.fit(module, datamodule=mfg.CrowdDataModule(game))
        """,
    )
    metrics = mfg.load(next(tmp_path.glob("lightning_logs/*/checkpoints/*.ckpt"))).metrics
    trainer = {"accelerator": "cpu", "devices": ranks}
    solved = mfg.solve(mfg.LQ2(), max_steps=1600, log_dir=tmp_path, model={"report": False}, trainer=trainer)
    print(ranks, metrics["re1"], solved.metrics["re1"])
    assert metrics["converged"] and metrics["re1"] <= PUBLISHED["lq2"].means["re1"] / 10, printed
    assert metrics["re1"] == pytest.approx(solved.metrics["re1"], rel=1e-6)


def test_the_paper_recipe_follows_the_print_at_its_own_batch_and_spreads_a_smaller_ones_frequencies(tmp_path):
    assert mfg.MeanFieldModule(mfg.LQ2(), recipe="paper").networks.test_net.frequencies[-1] == 11_991
    for asked, highest in (({}, 10), ({"test_spacing": "printed"}, 71)):
        trainer = fit(tmp_path, model={"recipe": "paper"} | asked, max_steps=2)
        trainer.save_checkpoint(path := tmp_path / "paper.ckpt")
        for module in (trainer.lightning_module, mfg.MeanFieldModule.load_from_checkpoint(path)):
            assert module.networks.test_net.frequencies[-1] == highest
