import pytest
import torch
from bare import with_recipes
from running import TINY, At, Walk, assert_identical, contents, output, signal_at, solve, started
from stock import fit
from torch.utils._python_dispatch import TorchDispatchMode

import lightning_mfg as mfg
from lightning_mfg.games import BUILT_IN
from lightning_mfg.games.published import PUBLISHED

HALVES = {"16-mixed": torch.float16, "bf16-mixed": torch.bfloat16}
GPU = {"accelerator": "gpu"}
# `is_available` would start CUDA's driver in this process.
needs_gpu = pytest.mark.skipif(not torch.cuda.device_count(), reason="needs a GPU")


@pytest.mark.parametrize("precision", HALVES)
def test_mixed_precision_halves_the_inner_layers_alone(precision, tmp_path):
    made, in_game, autocast_in_backward = {}, set(), set()

    class Watched(Walk):
        def drift(self, t, z, u, population):
            in_game.update([t.dtype, z.dtype, u.dtype, (z @ z.T).dtype])
            return u

    def watch(trainer):
        in_game.clear()
        for name, layer in trainer.lightning_module.networks.named_modules():
            if isinstance(layer, torch.nn.Linear):
                layer.register_forward_hook(
                    lambda _, __, y, name=name: made.setdefault(name, y.dtype) and None
                )
                layer.weight.register_hook(
                    lambda _: autocast_in_backward.add(torch.is_autocast_enabled("cpu"))
                )

    # The contract check and the saves call the game in double precision, so only iterations are watched.
    in_training = set()
    callbacks = [At(2, watch), At(9, lambda trainer: in_training.update(in_game))]
    trainer = {"precision": precision, "callbacks": callbacks, "enable_checkpointing": False}
    solution = solve(tmp_path, Watched(), trainer=trainer)
    assert {dtype for name, dtype in made.items() if "hidden" in name} == {HALVES[precision]}
    assert {dtype for name, dtype in made.items() if "hidden" not in name} == in_training == {torch.float32}
    assert autocast_in_backward == {False}
    assert ("MixedPrecision" in contents(solution.folder)) == (precision == "16-mixed")


@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_the_scalers_factor_reaches_no_optimizer(recipe, tmp_path):
    gradients = []

    def keep(trainer):
        gradients.append([weight.grad for weight in trainer.lightning_module.parameters()])

    # With no inner layer nothing is halved, and a power of two scales exactly.
    for precision in ("32-true", "16-mixed"):
        trainer = {"precision": precision, "callbacks": [At(4, keep)]}
        model = {"depth": 1, "residual_step": 1.0}
        solve(tmp_path, recipe=recipe, max_steps=4, model=model, trainer=trainer)
    assert_identical(*gradients, "gradients")


def switches():
    try:
        general = torch.get_float32_matmul_precision()
    except RuntimeError:
        general = "mixed"
    return general, torch.backends.cuda.matmul.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision


@pytest.mark.quick_cases("<lambda>0-solve", "<lambda>0-<lambda>")
@pytest.mark.parametrize("run", [solve, lambda root, game: fit(root, mfg.Scores(), game=game, max_steps=3)])
@pytest.mark.parametrize(
    "switch_on",
    [
        lambda: torch.set_float32_matmul_precision("high"),
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
        lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
    ],
)
def test_tf32_reaches_no_matrix_product_and_the_users_setting_comes_back(switch_on, run, tmp_path):
    seen = set()

    class Products(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if (
                function.overloadpacket.__name__ in ("mm", "addmm", "addmm_", "bmm")
                and args[-1].dtype == torch.float32
            ):
                seen.add(switches())
            return function(*args, **(kwargs or {}))

    try:
        switch_on()
        before = switches()
        with Products():
            run(tmp_path, Walk())
        assert seen == {("highest", "ieee", "ieee")} and switches() == before
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.slow
@pytest.mark.parametrize("accelerator", ["cpu", pytest.param("gpu", marks=needs_gpu)])
@pytest.mark.parametrize("precision", HALVES)
def test_half_precision_stays_within_the_papers_error(precision, accelerator, tmp_path):
    trainer = {"precision": precision, "accelerator": accelerator}
    solution = mfg.solve(mfg.LQ2(), log_dir=tmp_path, model={"report": False}, trainer=trainer)
    assert solution.metrics["re1"] <= PUBLISHED["lq2"].means["re1"]


@pytest.mark.slow
def test_the_paper_recipe_on_two_ranks_in_fp16_is_within_a_factor_of_two_of_fp32(tmp_path):
    def errors(precision, seed):
        trainer = {"accelerator": "cpu", "devices": 2, "precision": precision}
        options = {
            "recipe": "paper",
            "max_steps": 3000,
            "seed": seed,
            "log_dir": tmp_path,
            "trainer": trainer,
        }
        model = {"width": 32, "depth": 3, "test_functions": 128, "report": False}
        model |= {"learning_rate": 1e-3, "test_learning_rate": 1e-2}
        solution = mfg.solve(
            mfg.LQ2(), model=model, data={"num_particles": 10_240, "batch_size": 1024}, **options
        )
        assert ("MixedPrecision" in contents(solution.folder)) == (precision == "16-mixed")
        print(precision, seed, {key: solution.metrics[key] for key in ("re1", "control_error", "seconds")})
        return [solution.metrics[key] for key in ("re1", "control_error")]

    single, half = (
        torch.tensor([errors(x, seed) for seed in range(3)]).mean(0) for x in ("32-true", "16-mixed")
    )
    assert single[0] < 0.05 and (half <= 2 * single).all()


@needs_gpu
@pytest.mark.parametrize(("game", "recipe"), with_recipes([*BUILT_IN.values(), Walk]))
def test_every_game_runs_on_a_gpu(game, recipe, tmp_path):
    solution = solve(tmp_path, game(), recipe=recipe, trainer=GPU | {"precision": "16-mixed"})
    assert solution.metrics["cost"] is not None and solution.simulate(4).z.isfinite().all()


@needs_gpu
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


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_two_gpus_share_a_fit(tmp_path):
    flags = ["--trainer.devices", 2, "--trainer.precision", "16-mixed", "--trainer.max_steps", 20]
    with started(tmp_path, "fit", "--model.game", "LQ2", *TINY, *flags) as process:
        text = output(process)
    assert process.returncode == 0 and "2 GPUs" in text, text
    first, second = contents(tmp_path / "logs/LQ2/version_0")["CrowdDataModule"]["shards"]
    assert not torch.equal(first["z"], second["z"]) and torch.equal(first["means"], second["means"])
