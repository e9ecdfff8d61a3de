import pytest
import torch
from running import At, Walk, assert_identical, contents, solve
from stock import fit
from torch.utils._python_dispatch import TorchDispatchMode

import lightning_mfg as mfg
from lightning_mfg.games.published import PUBLISHED

HALVES = {"16-mixed": torch.float16, "bf16-mixed": torch.bfloat16}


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

    # With no inner layer, or in the user's bodies, nothing is halved. A power of two scales exactly.
    bodies = {f"{name}_body": torch.nn.Linear(2, 1) for name in ("value", "control") if recipe == "paper"}
    for precision in ("32-true", "16-mixed"):
        trainer = {"precision": precision, "callbacks": [At(4, keep)]}
        model = {"depth": 1, "residual_step": 1.0} | bodies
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
@pytest.mark.parametrize("precision", HALVES)
def test_half_precision_stays_within_the_papers_error(precision, tmp_path):
    trainer = {"precision": precision, "accelerator": "cpu"}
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
