"""Common noise, the planner, and both: through ranks, precisions, resumes, files and the command line."""

import json
import math
import shutil
from functools import partial

import pytest
import stock
import torch
from herd import Herd
from roaming import SMALL, small
from running import CONFIGS, TINY, assert_same_run, cli, contents, last, signal_at

import lightning_mfg as mfg
from lightning_mfg.method.course import BLOCK
from lightning_mfg.method.settings import resolve
from lightning_mfg.runs.memory import estimate
from lightning_mfg.training.checkpoints import shards

KINDS = {
    "planner": (Herd, "planner"),
    "common": (partial(Herd, 0.4), "game"),
    "both": (partial(Herd, 0.4), "planner"),
    "steady": (mfg.KrusellSmith, "game"),
}
ALL = pytest.mark.parametrize("kind", KINDS)
LENGTH, HALT = BLOCK + 3, BLOCK // 2
TWO = {"devices": 2}
slowly = partial(pytest.param, marks=pytest.mark.slow)


def run(root, kind, max_steps=LENGTH, **options):
    make, objective = KINDS[kind]
    return small(root, make(), objective=objective, max_steps=max_steps, **options)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    made = {}

    def solution(kind):
        if kind not in made:
            made[kind] = run(tmp_path_factory.mktemp(kind), kind)
        return made[kind]

    return solution


def stopped(root, kind, **trainer):
    with pytest.raises(KeyboardInterrupt):
        run(root, kind, trainer=trainer | {"callbacks": [signal_at(HALT)]})
    (folder,) = root.glob("*/version_0")
    return folder


def fields(solution):
    torch.manual_seed(0)
    z = solution.game.sample_initial(64)
    place = (0.5, z[:5], z) if solution._equilibrium.settings.common else (0.5, z[:5])
    return solution.value(*place), solution.control(*place)


def answers(solution):
    return [x.tolist() for x in (*fields(solution), solution.mean(0.5))]


def is_scored(solution):
    return None not in solution.metrics.values() and "control_error_estimate" in solution.metrics


@pytest.mark.quick_cases("planner", "common")
@ALL
def test_a_loaded_run_answers_as_the_solved_one(kind, whole):
    loaded = mfg.load(whole(kind).folder, KINDS[kind][0]())
    # As text, which has every digit: after so short a run the economy's mean overflows, on most seeds.
    assert is_scored(loaded) and repr(answers(loaded)) == repr(answers(whole(kind)))
    assert loaded.metrics.get("objective", "game") == KINDS[kind][1]


def test_with_common_noise_the_planner_learns_another_control(whole):
    assert not torch.allclose(fields(whole("both"))[1], fields(whole("common"))[1], atol=0.02)


@pytest.mark.quick_cases("both")
@ALL
def test_a_resume_is_exact(kind, whole, tmp_path):
    resumed = small(tmp_path, KINDS[kind][0](), max_steps=LENGTH, ckpt_path=stopped(tmp_path, kind))
    assert_same_run(resumed.folder, whole(kind).folder)
    assert resumed.metrics["cost"] == whole(kind).metrics["cost"]


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["planner", slowly("common"), "both", slowly("steady")])
def test_two_ranks_resume_exactly_and_one_can_go_on_from_them(kind, whole, tmp_path):
    both = run(tmp_path / "whole", kind, trainer=TWO)
    first, second = (shard["z"] for shard in contents(both.folder)["CrowdDataModule"]["shards"])
    assert is_scored(both) and not torch.equal(first, second)
    if kind != "planner":  # Each has half of the scenarios, and all of their agents.
        count, *rest = contents(whole(kind).folder)["CrowdDataModule"]["shards"][0]["z"].shape
        assert first.shape == (count // 2, *rest)
    folder = stopped(tmp_path / "parts", kind, **TWO)
    shutil.copy(last(folder), tmp_path / "halted.ckpt")
    assert_same_run(run(tmp_path, kind, ckpt_path=folder, trainer=TWO).folder, both.folder)
    alone = run(tmp_path, kind, ckpt_path=tmp_path / "halted.ckpt", trainer={"devices": 1})
    assert is_scored(alone) and alone.mean(0.5)[0].item() == pytest.approx(both.mean(0.5)[0].item(), rel=0.2)


@pytest.mark.thorough
def test_two_ranks_go_on_from_one_into_files_of_their_own(whole, tmp_path, monkeypatch):
    monkeypatch.setattr(shards, "LARGEST_GATHER", 0)
    shutil.copy(last(whole("common").folder), tmp_path / "one.ckpt")
    solution = run(tmp_path, "common", LENGTH + 2, ckpt_path=tmp_path / "one.ckpt", trainer=TWO)
    assert is_scored(solution) and len(list(solution.folder.glob("checkpoints/*/rank_*.pt"))) == 2
    assert answers(mfg.load(solution.folder, Herd(0.4))) == answers(solution)


@pytest.mark.quick_cases("16-mixed-both")
@pytest.mark.parametrize(
    ("precision", "kind"),
    [
        *[("16-mixed", "both"), ("bf16-mixed", "planner"), ("bf16-mixed", "common"), ("64-true", "both")],
        *[slowly("16-mixed", "planner"), slowly("16-mixed", "steady"), slowly("bf16-mixed", "both")],
    ],
)
def test_each_precision_ends_near_the_run_of_single_precision(precision, kind, whole, tmp_path):
    solution = run(tmp_path, kind, trainer={"precision": precision})
    assert fields(solution)[1].dtype == (torch.float64 if precision == "64-true" else torch.float32)
    assert is_scored(solution)
    assert solution.metrics["cost"] == pytest.approx(whole(kind).metrics["cost"], rel=0.3)


def test_a_stock_trainer_makes_the_same_run(whole, tmp_path):
    module, data = stock.parts(Herd(0.4), data=SMALL, time_steps=8, objective="planner")
    trainer = stock.trainer_in(tmp_path, mfg.Scores(), max_steps=LENGTH)
    trainer.fit(module, data)
    assert answers(module.solution()) == answers(whole("both"))
    again = mfg.MeanFieldModule.load_from_checkpoint(trainer.checkpoint_callback.best_model_path, module.game)
    assert answers(again.solution()) == answers(whole("both"))


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["systemic_risk_common", slowly("portfolios"), slowly("krusell_smith")])
def test_the_commands_fit_validate_and_report(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    short = [*TINY, "--data.group_size", 16, "--trainer.max_steps", 2, "--trainer.accelerator", "cpu"]
    assert cli("fit", "--config", CONFIGS / f"{name}.yaml", "--model.crowd_features", 3, *short) == 0
    assert "mean over the scenarios" in capsys.readouterr().out
    (folder,) = tmp_path.glob("logs/*/version_0")
    assert contents(folder)["lightning_mfg"]["settings"]["crowd_features"] == 3
    assert cli("validate", "--ckpt_path", folder) == 0 == cli("report", folder)
    first, again = (
        json.loads((x / "metrics.json").read_text()) for x in (folder, folder.with_name("validation_0"))
    )
    assert again["cost"] == pytest.approx(first["cost"], rel=1e-6)
    assert "Not drawn (Mean" not in (folder / "report.html").read_text()
    assert (folder / "figures/scenarios.png").exists()


def test_the_features_shape_the_networks_and_stay_at_a_resume(whole, tmp_path):
    bare = run(tmp_path, "common", 2, crowd_features=0)
    sizes = [
        sum(map(torch.numel, contents(x.folder)["state_dict"].values())) for x in (bare, whole("common"))
    ]
    assert sizes[0] < sizes[1]
    with pytest.raises(mfg.InputError, match=r"model\.crowd_features is 8, but the checkpoint's is 0"):
        run(tmp_path, "common", ckpt_path=bare.folder, crowd_features=8)


@pytest.mark.thorough
def test_a_neighbour_serves_only_where_both_games_have_common_noise(whole, tmp_path):
    options = {"max_steps": 1, "start": whole("common").folder, "model": {"learning_rate": 1e-9}}
    solution = small(tmp_path, Herd(0.42), **options)
    assert solution.metrics["started_from_neighbour"]
    assert (fields(solution)[1] - fields(whole("common"))[1]).abs().max() < 0.02
    for game, start, has in ((Herd(), "common", "with"), (Herd(0.4), "planner", "without")):
        with pytest.raises(mfg.InputError, match=f"start is a solution of a game {has} common noise"):
            small(tmp_path, game, start=whole(start))


@pytest.mark.thorough
def test_a_sweep_starts_anew_where_the_game_gains_common_noise(tmp_path, monkeypatch):
    monkeypatch.setattr("lightning_mfg.runs.sweep._USEFUL", math.inf)
    sizes = {"model": {"time_steps": 4, "width": 8}, "data": SMALL, "trainer": {"limit_val_batches": 0}}
    found = mfg.sweep(Herd, [0.0, 0.3, 0.4], max_steps=2, log_dir=tmp_path, **sizes).solutions
    assert ["started_from_neighbour" in x.metrics for x in found] == [False, False, True]


def test_a_changed_common_noise_withdraws_the_verdict(whole):
    (game := Herd(0.4)).common = 0.42
    with pytest.warns(UserWarning, match=r"Herd\.common_diffusion returns"):
        assert mfg.load(whole("common").folder, game).metrics["converged"] is None


@pytest.mark.parametrize("make", [partial(Herd, 0.4), mfg.KrusellSmith, mfg.Portfolios])
def test_a_default_run_is_expected_to_need_little_memory(make):
    game = make()
    assert 5e6 < sum(estimate(game, resolve("fast", game)).values()) < 1e9


@pytest.mark.parametrize("name", ["group_size", "num_particles"])
def test_scenarios_that_cannot_fit_in_memory_are_refused(name, tmp_path):
    with pytest.raises(mfg.InputError, match=rf"GB of memory.*{name}"):
        small(tmp_path, Herd(0.4), data={name: 10**10})
