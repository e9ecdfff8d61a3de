"""Fits on a GPU's path, with real numbers: its branches, and records of operations as its graphs."""

import itertools
import signal
from functools import partial

import lightning as L
import pytest
import torch
from coordinate_games import Vehicles, Wells
from exact_games import Rotated
from formats import files
from further_games import Quota
from lightning.pytorch.plugins import MixedPrecision
from published_games import Deadline, DiscountedLQ, PriceFormation, Quadcopter
from recording import gpu_branches, replaying
from running import TINY, At, Walk, assert_identical, assert_same_run, cli, contents, signal_at, solve
from stock import fit
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import lightning_mfg as mfg
from lightning_mfg.games import BUILT_IN
from lightning_mfg.method import iteration
from lightning_mfg.method.crowd.damping import Damper
from lightning_mfg.method.replay import replay
from lightning_mfg.method.replay.trace import Trace
from lightning_mfg.method.soap import Soap
from lightning_mfg.problem.extended import extensions
from lightning_mfg.training.callbacks import guard

LINE = "The iterations are not replayed"
ORDINARY = {name: game for name, game in BUILT_IN.items() if not extensions(game())}
# One for each term that a layout can have.
ORDINARY |= {"wide": partial(mfg.LQ2, 210), "turned": partial(Rotated, 12), "paired": partial(Vehicles, 5)}
ORDINARY |= {"wells": partial(Wells, 4), "rough": Deadline, "askew": Quota, "enveloped": DiscountedLQ}
ORDINARY |= {"prices": PriceFormation, "steered": Quadcopter}


class Risky(Walk):
    def diffusion(self, t, z, u, population):
        return 0.3 + 0.1 * u.tanh()


def state_of(trainer):
    module = trainer.lightning_module
    optimizers = [optimizer.state_dict() for optimizer in trainer.optimizers]
    gradients = [weight.grad for weight in module.parameters()]
    return [module.state_dict(), module.crowd.buffer.state(), optimizers, module.state.losses, gradients]


def both_ways(root, game=mfg.LQ2, callbacks=lambda: (), max_steps=24, precision="32-true", **model):
    """An ordinary fit and a replayed one."""

    def run():
        torch.manual_seed(0)
        fp16 = precision == "16-mixed" and MixedPrecision(precision, "cpu", torch.amp.GradScaler("cpu"))
        options = {"plugins": [fp16]} if fp16 else {"precision": precision}
        made = {name: x() if callable(x) else x for name, x in model.items()}
        options |= {"max_steps": max_steps, "enable_checkpointing": False, "limit_val_batches": 0}
        return fit(root, *callbacks(), game=game(), model=made, **options)

    with gpu_branches():
        ordinary = run()
    with replaying():
        return ordinary, run()


def assert_replayed_exactly(ordinary, replayed, captures=1):
    assert replayed.global_step == ordinary.global_step
    assert replayed.lightning_module.replay.count == ordinary.global_step - 3 * captures
    assert_identical(state_of(ordinary), state_of(replayed), "state")


@pytest.mark.parametrize("game", [*ORDINARY.values(), Risky], ids=[*ORDINARY, "risky"])
def test_replay_gives_the_weights_and_particles_of_the_ordinary_loop(game, tmp_path):
    assert_replayed_exactly(*both_ways(tmp_path, game, learning_rate=2e-3))


@pytest.mark.parametrize("game", ["LQ2", "SystemicRisk", "Barrier", "CrowdMotion", "OptimalExecution"])
def test_replay_gives_those_of_the_paper_recipe(game, tmp_path):
    assert_replayed_exactly(*both_ways(tmp_path, ORDINARY[game], max_steps=12, recipe="paper"))


@pytest.mark.parametrize("precision", ["16-mixed", "bf16-mixed", "64-true"])
@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_replay_is_exact_in_every_precision(recipe, precision, tmp_path):
    ordinary, replayed = both_ways(tmp_path, max_steps=14, precision=precision, recipe=recipe)
    assert_replayed_exactly(ordinary, replayed)
    assert ordinary.precision_plugin.state_dict() == replayed.precision_plugin.state_dict()


@pytest.mark.parametrize(
    "model",
    [
        {"optimizer": "adam", "inner_steps": 2, "joint_step": False},
        {"network": "plain", "residual": "euler", "data": {"buffer": "scattered"}},
        {"value_body": lambda: nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1))},
        {"start": files("format_1_wide")[0], "game": partial(mfg.Barrier, 10)},
    ],
    ids=["alternating", "mixed", "own", "shaped"],
)
def test_replay_is_exact_with_other_settings(model, tmp_path):
    assert_replayed_exactly(*both_ways(tmp_path, **model))


def test_replay_is_exact_through_leaps_new_starts_and_a_second_round(tmp_path):
    ordinary, replayed = both_ways(tmp_path, max_steps=260, tolerance=0.02, time_steps=40, width=2)
    assert replayed.lightning_module.state.settings.course.begin
    assert_replayed_exactly(ordinary, replayed, captures=2)


@pytest.fixture(params=["rate", "damping"])
def planted_schedule(request, monkeypatch):
    """A number that changes with the iteration is taken from Python."""
    if request.param == "rate":
        updates = Soap._updates
        monkeypatch.setattr(Soap, "_updates", lambda self, *given: self.wind() or updates(self, *given))
    else:
        turn, begin, observe = [0], iteration.PolicyIteration.begin_iteration, Damper.observe

        def counting(self, optimizers):
            turn[0] = self.iteration
            begin(self, optimizers)

        monkeypatch.setattr(iteration.PolicyIteration, "begin_iteration", counting)
        monkeypatch.setattr(Damper, "observe", lambda self, x, *rest: observe(self, x * (1 + turn[0]), *rest))


def test_a_planted_schedule_would_make_a_replay_wrong(planted_schedule, tmp_path, monkeypatch):
    monkeypatch.setattr(Trace, "difference", lambda *_: None)
    with pytest.raises(AssertionError, match="state"):
        assert_replayed_exactly(*both_ways(tmp_path))


def test_a_planted_schedule_is_noticed_and_the_run_stays_right(planted_schedule, tmp_path, capsys):
    ordinary, replayed = both_ways(tmp_path)
    assert_identical(state_of(ordinary), state_of(replayed), "state")
    (line,) = capsys.readouterr().out.splitlines()
    assert LINE in line and "Python number" in line and not replayed.lightning_module.replay.count


class Reads(Walk):
    def drift(self, t, z, u, population):
        return u if z.abs().max() < 1e3 else 0 * u


class Clips(L.Callback):
    calls = 0

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.calls += 1
        nn.utils.clip_grad_value_(optimizer.param_groups[0]["params"], 1e-3)


def hook_a_layer(trainer):
    trainer.lightning_module.networks.test_net.register_forward_hook(lambda *_: None)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"game": Reads}, "drift (test_replayed_fits.py, line"),
        ({"callbacks": lambda: [Clips()]}, "Clips has the hook on_before_optimizer_step"),
        ({"callbacks": lambda: [At(1, hook_a_layer)]}, "a hook is registered"),
        ({"game": mfg.Cournot}, "walls"),
    ],
    ids=["game", "callback", "layer", "extended"],
)
def test_what_cannot_be_replayed_runs_as_it_is_and_one_line_says_why(options, reason, tmp_path, capsys):
    ordinary, replayed = both_ways(tmp_path, max_steps=8, **options)
    assert_identical(state_of(ordinary), state_of(replayed), "state")
    (line,) = capsys.readouterr().out.splitlines()
    assert LINE in line and reason in line
    assert all(x.calls == 3 * 8 for x in replayed.callbacks if isinstance(x, Clips))


def freeze(trainer):
    trainer.lightning_module.networks.value_net.body.first.requires_grad_(False)


def reload(trainer):
    for optimizer in trainer.optimizers:
        optimizer.load_state_dict(
            torch.utils._pytree.tree_map_only(torch.Tensor, torch.clone, optimizer.state_dict())
        )


def rebind(trainer):
    for weight in trainer.lightning_module.parameters():
        weight.data = 0.9 * weight.data


def slow_down(trainer):
    trainer.optimizers[0].param_groups[0]["lr"] = 0.0


@pytest.mark.parametrize(
    ("action", "recipe", "captures"),
    [(freeze, "paper", 2), (reload, "fast", 2), (rebind, "fast", 2), (slow_down, "fast", 1)],
)
def test_a_replay_follows_what_a_callback_changes(action, recipe, captures, tmp_path):
    assert_replayed_exactly(*both_ways(tmp_path, callbacks=lambda: [At(9, action)], recipe=recipe), captures)


def test_a_number_that_changes_between_two_epochs_ends_the_replay(tmp_path, capsys):
    numbers = {}

    class Annealed(Walk):
        def diffusion(self, t, z, u, population):
            return numbers["sigma"]

    class Anneals(L.Callback):
        def setup(self, *_, **__):
            numbers["sigma"] = 0.2

        def on_train_epoch_end(self, trainer, _):
            numbers["sigma"] = 0.2 if trainer.global_step < 20 else 0.1

    ordinary, replayed = both_ways(tmp_path, Annealed, lambda: [Anneals()], max_steps=30)
    assert_identical(state_of(ordinary), state_of(replayed), "state")
    assert replayed.lightning_module.replay.count == 17 and "Python number" in capsys.readouterr().out


def test_each_iteration_hands_the_callbacks_losses_of_its_own(tmp_path):
    class Keeps(L.Callback):
        def __init__(self):
            self.losses = []

        def on_train_batch_end(self, trainer, module, outputs, *_):
            self.losses.append(outputs)

    kept = [trainer.callbacks[0].losses for trainer in both_ways(tmp_path, callbacks=lambda: [Keeps()])]
    assert_identical(*kept, "losses")


@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_the_host_waits_for_a_replayed_run_only_where_it_logs(recipe, tmp_path, monkeypatch):
    monkeypatch.setattr(guard, "_LONGEST_FOR_A_LOG", 1e6)  # However slow this machine is.
    waits, trainers = set(), []

    class Waits(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func is torch.ops.aten._local_scalar_dense.default and trainers:
                waits.add(trainers[0].global_step)
            return func(*args, **kwargs or {})

    fp16 = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    options = {"log_every_n_steps": 25, "logger": L.pytorch.loggers.CSVLogger(tmp_path), "plugins": [fp16]}
    options |= {"max_steps": 60, "val_check_interval": 60, "enable_checkpointing": False}
    with replaying(), Waits():
        fit(tmp_path, At(7, trainers.append), model={"recipe": recipe}, **options)
    assert {step for step in waits if step < 59} == {25, 50}


@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_a_replayed_run_that_is_stopped_resumes_to_the_same_result(recipe, tmp_path):
    options = {"recipe": recipe, "max_steps": 22}
    with replaying():
        whole = solve(tmp_path / "whole", **options)
        with pytest.raises(SystemExit):
            solve(tmp_path, trainer={"callbacks": [signal_at(9, signal.SIGTERM)]}, **options)
        folder = tmp_path / "LQ2" / "version_0"
        assert contents(folder)["global_step"] == 9
        resumed = solve(tmp_path, ckpt_path=folder, **options)
    assert_same_run(whole.folder, resumed.folder)


@pytest.mark.parametrize("game", [mfg.LQ2, mfg.Flocking])
def test_a_whole_solve_has_the_same_scores_and_verdict_on_a_gpus_path(game, tmp_path):
    options = {"max_steps": 120, "model": {"time_steps": 20}}
    with gpu_branches():
        ordinary = solve(tmp_path, game(), **options)
    with replaying() as records:
        replayed = solve(tmp_path, game(), **options)
    # The first crowd, the iterations, the optimizers' bases, the time offset and the scores' paths.
    assert len(records.captures) >= 8
    assert_same_run(ordinary.folder, replayed.folder)
    spent = {"seconds": None, "peak_memory_mb": None}
    assert ordinary.metrics | spent == replayed.metrics | spent


def test_the_command_line_replays(tmp_path, monkeypatch, capsys):
    replays, launch = itertools.count(), replay.Replay._replayed
    monkeypatch.setattr(
        replay.Replay, "_replayed", lambda x: ("test" in x._results and next(replays), launch(x))[1]
    )
    with replaying():
        flags = [
            "--trainer.max_steps",
            10,
            "--trainer.default_root_dir",
            tmp_path,
            "--trainer.accelerator",
            "cpu",
        ]
        assert cli("fit", "--model.game", "LQ2", *TINY, *flags) == 0
    assert next(replays) == 1 + 7 and LINE not in capsys.readouterr().out


def test_a_replayed_run_still_names_the_method_that_failed(tmp_path):
    class Fails(Walk):
        def running_cost(self, t, z, u, population):
            return u.square().sum(-1) + spoilt

    spoilt = torch.zeros(())
    with replaying(), pytest.raises(mfg.FitError, match=r"Fails\.running_cost returned inf at t = "):
        solve(
            tmp_path,
            Fails(),
            max_steps=40,
            trainer={"callbacks": [At(12, lambda _: spoilt.fill_(torch.inf))]},
        )


class OnEveryRank(L.Callback):
    """Each rank takes a GPU's path, and rank 0 keeps the count of its replays."""

    def __init__(self, graphs):
        self.graphs = graphs

    def on_fit_start(self, *_):
        self.path = replaying() if self.graphs else gpu_branches()
        self.path.__enter__()

    def on_train_end(self, trainer, module):
        self.count = module.replay.count

    def on_fit_end(self, *_):
        self.path.__exit__(None, None, None)


@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_two_ranks_replay_the_stretches_between_their_collectives(recipe, tmp_path):
    callbacks = [OnEveryRank(graphs) for graphs in (False, True)]
    runs = [
        solve(tmp_path, recipe=recipe, max_steps=12, trainer={"devices": 2, "callbacks": [x]})
        for x in callbacks
    ]
    assert [x.count for x in callbacks] == [0, 9]
    assert_same_run(*(run.folder for run in runs))


def test_where_one_rank_cannot_replay_none_does(tmp_path, capsys):
    class ReadsOnRankOne(Walk):
        def drift(self, t, z, u, population):
            if torch.distributed.is_initialized() and torch.distributed.get_rank():
                z.sum().item()
            return u

    trainer = {"devices": 2, "callbacks": [callback := OnEveryRank(True)]}
    assert solve(tmp_path, ReadsOnRankOne(), trainer=trainer).metrics["iterations"] == 10
    assert callback.count == 0 and capsys.readouterr().out.count(LINE) == 1


@pytest.mark.thorough
def test_compiled_steps_are_the_papers(tmp_path, monkeypatch):
    options = {"model": {"recipe": "paper"}, "max_steps": 4, "precision": "64-true"}
    plain = fit(tmp_path, game=mfg.LQ3(3), **options).lightning_module
    monkeypatch.setattr(iteration, "repays_compiling", lambda *_: True)
    fused = fit(tmp_path, game=mfg.LQ3(3), **options).lightning_module
    assert len(fused.method.fusion.compiled) == 9 and all(fused.method.fusion.compiled.values())
    torch.testing.assert_close(fused.state_dict(), plain.state_dict(), atol=1e-9, rtol=0)
