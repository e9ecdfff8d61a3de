"""`make test-gpu`: what only a real GPU can show."""

import math
import signal

import lightning as L
import pytest
import torch
from bare import with_recipes
from running import TINY, At, Walk, assert_same_run, contents, output, signal_at, solve, started
from stock import fit

import lightning_mfg as mfg
from lightning_mfg.games import BUILT_IN
from lightning_mfg.games.published import PUBLISHED
from lightning_mfg.method import iteration
from lightning_mfg.method.replay import graphs
from lightning_mfg.method.replay.replay import Replay
from lightning_mfg.method.settings import RECIPES
from lightning_mfg.problem.extended import extensions
from lightning_mfg.training.callbacks import guard
from lightning_mfg.training.replaying import NOT_REPLAYED

pytestmark = pytest.mark.gpu
GPU = {"accelerator": "gpu"}
CUDA = torch.device("cuda", 0)


class Replays(L.Callback):
    def on_train_end(self, trainer, module):
        self.count = module.replay.count


def on_gpu(root, game=None, *, callbacks=(), trainer=None, **options):
    """The solution, and how many of its iterations were replayed."""
    trainer = GPU | {"callbacks": [replays := Replays(), *callbacks]} | (trainer or {})
    return solve(root, game, trainer=trainer, **options), replays.count


@pytest.mark.parametrize(("game", "recipe"), with_recipes([*BUILT_IN.values(), Walk]))
def test_every_game_runs_and_every_ordinary_one_is_replayed(game, recipe, tmp_path, capsys):
    solution, count = on_gpu(tmp_path, game(), recipe=recipe, trainer={"deterministic": True})
    assert count == (0 if extensions(game()) else 7), capsys.readouterr().out
    assert solution.metrics["cost"] is not None and solution.simulate(256).z.isfinite().all()


@pytest.mark.parametrize("precision", ["32-true", "16-mixed", "bf16-mixed", "64-true"])
@pytest.mark.parametrize("recipe", RECIPES)
def test_a_replayed_run_equals_an_unreplayed_one(recipe, precision, tmp_path, monkeypatch):
    options = {"recipe": recipe, "max_steps": 70, "trainer": {"precision": precision, "deterministic": True}}
    replayed, count = on_gpu(tmp_path, Walk(), **options)
    monkeypatch.setattr(graphs, "graphs_on", lambda device: None)
    ordinary, none = on_gpu(tmp_path, Walk(), **options)
    assert (count, none) == (67, 0)
    assert_same_run(replayed.folder, ordinary.folder)


@pytest.mark.parametrize("precision", ["32-true", "16-mixed", "bf16-mixed"])
def test_a_default_solve_takes_the_gpu_and_is_within_the_papers_error(precision, tmp_path, capsys):
    trainer = {"precision": precision, "callbacks": [replays := Replays()]}
    metrics = mfg.solve(mfg.LQ2(), log_dir=tmp_path, model={"report": False}, trainer=trainer).metrics
    assert metrics["re1"] <= PUBLISHED["lq2"].means["re1"] and replays.count > 0.95 * metrics["iterations"]
    assert (metrics["converged"] or precision != "32-true") and NOT_REPLAYED not in capsys.readouterr().out


@pytest.mark.parametrize("recipe", RECIPES)
def test_a_stock_trainer_replays_and_waits_for_the_gpu_only_where_it_logs(recipe, tmp_path, monkeypatch):
    monkeypatch.setattr(guard, "_LONGEST_FOR_A_LOG", 1e6)  # However slow this machine is.

    def refusing(mode):
        return lambda _: torch.cuda.set_sync_debug_mode(mode)

    # From after the optimizers' bases are first captured, to before the first log.
    callbacks = At(6, refusing("error")), At(24, refusing("default"))
    options = {"max_steps": 30, "val_check_interval": 30, "log_every_n_steps": 25, "precision": "16-mixed"}
    try:
        trainer = fit(tmp_path, *callbacks, model={"recipe": recipe}, **GPU, **options)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert trainer.global_step == 30 and trainer.lightning_module.replay.count == 27


def test_a_game_with_constants_on_the_cpu_is_replayed_and_one_that_reads_numbers_is_not(tmp_path, capsys):
    turn = torch.tensor([[0.0, 1.0], [-1.0, 0.0]])

    class Careless(Walk):
        def drift(self, t, z, u, population):
            return u[:, [1, 0]] + z @ (0.1 * turn.T) + torch.tensor([0.0, -0.1])

    class Reads(Walk):
        def drift(self, t, z, u, population):
            return u if z.abs().max() < 1e3 else 0 * u

    assert [on_gpu(tmp_path, game())[1] for game in (Careless, Reads)] == [7, 0]
    assert capsys.readouterr().out.count(NOT_REPLAYED) == 1


def test_the_gpu_goes_on_after_a_capture_that_was_spoilt():
    x, said = torch.zeros(4, device=CUDA), []

    def work():
        x.add_(1 + 0 * torch.rand_like(x))
        torch.cuda.synchronize()  # No trace sees this, and no capture allows it.
        return {}

    replay = Replay(CUDA, say=said.append)
    for _ in range(6):
        replay(work)
    assert x.tolist() == [6] * 4 and len(said) == 1 and replay.count == 0


@pytest.mark.parametrize("recipe", RECIPES)
def test_a_stopped_run_resumes_to_the_same_result(recipe, tmp_path):
    options = {"recipe": recipe, "max_steps": 22, "trainer": {"deterministic": True}}
    whole, _ = on_gpu(tmp_path / "whole", **options)
    with pytest.raises(SystemExit):
        on_gpu(tmp_path, callbacks=[signal_at(9, signal.SIGTERM)], **options)
    resumed, count = on_gpu(tmp_path, ckpt_path=tmp_path / "LQ2" / "version_0", **options)
    assert count == 10
    assert_same_run(whole.folder, resumed.folder)


def test_a_run_moves_between_a_gpu_and_the_cpu(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        solve(tmp_path, trainer=GPU | {"callbacks": [signal_at(3)]})
    folder = tmp_path / "LQ2" / "version_0"
    with pytest.raises(KeyboardInterrupt):
        solve(tmp_path, ckpt_path=folder, trainer={"callbacks": [signal_at(6)]})
    solution = solve(tmp_path, ckpt_path=folder, trainer=GPU)
    on_cpu = solve(tmp_path, ckpt_path=folder)
    assert solution.metrics["iterations"] == 10
    assert solution.metrics["mean_error"] == pytest.approx(on_cpu.metrics["mean_error"], rel=1e-3)


def test_the_papers_steps_are_compiled_and_replayed(tmp_path, monkeypatch):
    options = {"model": {"recipe": "paper"}, "max_steps": 8} | GPU
    plain = fit(tmp_path, **options).lightning_module
    monkeypatch.setattr(iteration, "repays_compiling", lambda *_: True)
    fused = fit(tmp_path, **options).lightning_module
    assert all(fused.method.fusion.compiled.values()) and fused.replay.count == 5
    torch.testing.assert_close(fused.state_dict(), plain.state_dict(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("gpus", [1, 2])
@pytest.mark.parametrize("recipe", RECIPES)
def test_the_command_line_replays_under_nccl(recipe, gpus, tmp_path):
    if torch.cuda.device_count() < gpus:
        pytest.skip("needs two GPUs")
    flags = ["--trainer.strategy", "ddp", "--trainer.devices", gpus, "--trainer.precision", "16-mixed"]
    flags += ["--model.recipe", recipe, "--trainer.max_steps", 20]
    with started(tmp_path, "fit", "--model.game", "LQ2", *TINY, *flags) as process:
        text = output(process)
    assert process.returncode == 0 and f"{gpus} GPU" in text, text
    assert NOT_REPLAYED not in text and "AccumulateGrad" not in text, text
    first, *others = contents(tmp_path / "logs/LQ2/version_0")["CrowdDataModule"]["shards"]
    assert len(others) == gpus - 1 and math.isfinite(first["z"].sum())
    assert all(
        not torch.equal(first["z"], x["z"]) and torch.equal(first["means"], x["means"]) for x in others
    )
