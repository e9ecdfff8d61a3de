"""What only a GPU would do, run with real numbers on the CPU: its branches, its placing and its sizes."""

import math
import sys

import lightning as L
import pytest
import torch
from recording import gpu_branches, gpu_placing
from running import At, contents, solve
from torch.utils._python_dispatch import TorchDispatchMode
from toys import Walk

import lightning_mfg as mfg
from lightning_mfg.games import BUILT_IN
from lightning_mfg.method.crowd import march
from lightning_mfg.method.settings import resolve
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.placing import Placing, constant_on
from lightning_mfg.runs import hardware
from lightning_mfg.runs.gpu_choice import gpu_pays
from lightning_mfg.runs.options import Request
from lightning_mfg.runs.plan import make_plan

aten = torch.ops.aten


class Deterministic(TorchDispatchMode):
    """Refuses what CUDA refuses under `deterministic=True`, outside the checks that are always on the CPU."""

    REFUSED = (
        aten.median.dim,
        aten.nanmedian.dim,
        aten.kthvalue.default,
        aten.histc.default,
        aten.put_.default,
    )

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func in self.REFUSED or (func is aten.bincount.default and len(args) > 1):
            frame = sys._getframe()
            while "lightning_mfg" not in frame.f_globals["__name__"]:
                frame = frame.f_back
            assert frame.f_globals["__name__"].endswith(("problem.gradients", "problem.snapshot")), func
        return func(*args, **kwargs or {})


@pytest.mark.quick_cases("LQ2", "Barrier", "Epidemic", "Aiyagari")
@pytest.mark.parametrize("name", BUILT_IN)
def test_a_gpus_branches_give_the_cpus_result_and_are_deterministic(name, tmp_path, monkeypatch):
    # A CPU draws no number there when it has read that none is needed, and its stream would fall behind.
    monkeypatch.setattr(march, "spread_out", torch.random.fork_rng([])(march.spread_out))
    options = {"max_steps": 3, "trainer": {"deterministic": True}}
    plain = solve(tmp_path, BUILT_IN[name](), **options)
    with gpu_branches(), gpu_placing(), Deterministic():
        branched = solve(tmp_path, BUILT_IN[name](), **options)
    weights = [contents(x.folder)["state_dict"] for x in (plain, branched)]
    torch.testing.assert_close(*weights, atol=1e-4, rtol=1e-3)
    assert branched.metrics["cost"] == pytest.approx(plain.metrics["cost"], rel=1e-3)
    assert math.isfinite(branched.metrics["control_error_estimate"])


def test_deterministic_does_not_outlive_the_run(tmp_path):
    seen = []
    look = At(2, lambda _: seen.append(torch.are_deterministic_algorithms_enabled()))
    solve(tmp_path, trainer={"deterministic": True, "callbacks": [look]})
    assert seen == [True] and not torch.are_deterministic_algorithms_enabled()


def test_the_mode_places_the_games_operations_and_none_of_the_crowds():
    double, seen = torch.ones(1, dtype=torch.float64), []

    class Crowd:
        def __init__(self):
            self.asked = set()

        def expect(self, fn, t):
            seen.append((double * t).dtype)
            return fn(t)

    def terminal_cost(z, population):
        return population.expect(lambda y: seen.append((double * y).dtype) or y[:, 0])

    with gpu_placing():
        PlacedGame(Walk(terminal_cost=terminal_cost)).terminal_cost(torch.zeros(3, 1), Crowd())
    assert seen == [torch.float64, torch.float32]


def test_a_constant_is_copied_once_for_its_numbers_and_again_for_others():
    numbers, cpu = torch.tensor([[1.0, 2.0], [3.0, 4.0]]), torch.device("cpu")
    first = constant_on(numbers.T, cpu, torch.float64)
    assert first.tolist() == [[1, 3], [2, 4]] and constant_on(numbers.T.clone(), cpu, torch.float64) is first
    assert constant_on(numbers.add_(1).T, cpu, torch.float64).tolist() == [[2, 4], [3, 5]]
    for other in (
        torch.tensor(2.5),
        torch.tensor([True, False]),
        torch.ones(0, 3),
        numbers[:, 0],
        numbers[:1, 0],
    ):
        assert torch.equal(constant_on(other, cpu, other.dtype), other)


def test_a_large_tensor_is_moved_again_once_it_has_been_changed():
    mode, large = Placing(torch.device("meta"), torch.float32), torch.zeros(200, 200)
    first = mode._fetch(large.T)
    assert mode._fetch(large.T) is first and mode._fetch(large) is not first
    large.add_(1)
    assert mode._fetch(large.T) is not first


@pytest.mark.parametrize("common", [False, True])
def test_a_jump_rate_that_turns_negative_in_training_is_an_error_on_a_gpu_too(common, tmp_path):
    class Turns(Walk):
        def __init__(self):
            mfg.Game.__init__(self, 1, jump_count=1, common_noise_dim=int(common))

        def jumps(self, t, z, u, population):
            return torch.full_like(z, -2.0 if turned else 1.0), z[:, None] + 0.1

    if common:
        Turns.common_diffusion = lambda *_: 0.1
    turned = []
    callbacks = [At(3, turned.append), At(8, lambda _: turned.clear())]
    with (
        gpu_branches(),
        pytest.raises(mfg.InputError, match=r"Turns\.jumps returned the negative rate -2 for"),
    ):
        solve(
            tmp_path, Turns(), max_steps=100, trainer={"callbacks": callbacks, "enable_checkpointing": False}
        )


def plan_of(game, **given):
    return make_plan(Request(game, {key.replace("__", "."): x for key, x in given.items()}))


class Reads(Walk):
    def drift(self, t, z, u, population):
        return u if z.abs().max() < 1e3 else 0 * u


class Hooked(L.Callback):
    def on_after_backward(self, *_): ...


@pytest.mark.parametrize(
    ("game", "given", "threads", "pays"),
    [
        (mfg.LQ2(), {}, 8, True),
        (mfg.Flocking(), {}, 8, True),
        (mfg.LQ2(), {"trainer__max_steps": 50}, 1, False),
        (mfg.LQ2(), {"trainer__callbacks": [Hooked()]}, 1, False),
        (Reads(), {}, 1, False),
        (mfg.Aiyagari(), {}, 1, False),
        (mfg.LQ2(), {"model__objective": "planner"}, 1, False),
        # Unreplayed, on an H100 and on one or eight cores: 28, 50 and 20 s; and at d = 10,000, 34 and 58 s.
        (Reads(1000), {}, 1, True),
        (Reads(1000), {}, 8, False),
        (Reads(10_000), {}, 8, True),
        (Reads(), {"model__recipe": "paper"}, 64, True),
    ],
)
def test_a_gpu_pays_for_a_replayed_run_and_for_a_large_one(game, given, threads, pays, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    assert gpu_pays(plan_of(game, **given)) == pays


@pytest.mark.parametrize(
    ("trainer", "pays", "taken"),
    [
        ({}, True, "cuda"),
        ({}, False, "cpu"),
        ({"accelerator": "gpu"}, False, "cuda"),
        ({"accelerator": "cpu"}, True, "cpu"),
        ({"devices": 2}, False, "cuda"),
        ({"devices": [1]}, False, "cuda"),
        ({"precision": "16-mixed"}, False, "cuda"),
    ],
)
def test_auto_takes_a_gpu_that_pays_or_that_the_trainer_is_meant_for(trainer, pays, taken, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(hardware, "gpu_fault", lambda index: None)
    assert hardware.choose_hardware(trainer, resolve("fast", mfg.LQ2()), lambda: pays).accelerator == taken


def test_a_resume_stays_on_the_kind_of_device_that_the_run_had(tmp_path):
    plan = plan_of(mfg.LQ2(), ckpt_path=solve(tmp_path).folder, trainer__max_steps=1000)
    assert not gpu_pays(plan) and plan.on_gpu().settings == plan.settings
    (stream,) = plan.saved.contents["CrowdDataModule"]["streams"]
    stream["cuda"] = stream["cpu"]
    assert gpu_pays(plan)


@pytest.fixture
def old_driver(monkeypatch):
    def refuse():
        raise RuntimeError(
            "The NVIDIA driver on your system is too old (found version 11040). Please update it."
        )

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "_lazy_init", refuse)


needs_no_gpu = pytest.mark.skipif(bool(torch.cuda.device_count()), reason="CUDA may have started already")


@needs_no_gpu
def test_auto_takes_the_cpu_beside_a_gpu_whose_driver_is_too_old(old_driver, tmp_path, capsys):
    solution = solve(tmp_path, max_steps=200, trainer={"accelerator": "auto"})
    assert solution.metrics["iterations"] == 200
    assert "The GPU cannot be used (The NVIDIA driver on your system is too old" in capsys.readouterr().out


@needs_no_gpu
def test_asking_for_such_a_gpu_is_refused_with_the_fix(old_driver, tmp_path):
    with pytest.raises(mfg.InputError, match=r"too old.*Update its driver.*accelerator.: .cpu"):
        solve(tmp_path, trainer={"accelerator": "gpu"})
    assert not list(tmp_path.iterdir())


def test_a_gpu_gets_a_larger_batch_where_that_is_nearly_free_unless_the_user_chose():
    def batches(game, **given):
        plan = plan_of(game, **given)
        return plan.settings.batch_size, plan.on_gpu().settings.batch_size

    assert batches(mfg.LQ2()) == (256, 1024) and batches(mfg.LQ2(1000)) == (64, 256)
    assert batches(mfg.LQ2(10_000)) == (64, 64) and batches(mfg.LQ2(), data__batch_size=100) == (100, 100)
    assert batches(mfg.LQ2(), data__num_particles=600) == (256, 600)
    assert batches(mfg.LQ2(), model__recipe="paper") == (102_400, 102_400)
