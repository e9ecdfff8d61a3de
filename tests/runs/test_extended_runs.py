"""Games with domains, jumps, densities or no horizon, through `solve`, the command line and Lightning."""

import json
import math
import shutil
from functools import partial

import pytest
import stock
import torch
import yaml
from modes import OneDevice
from roaming import BOX, SMALL, Everything, Transition, roam, small
from running import CONFIGS, TINY, assert_same_run, cli, contents, last, signal_at
from toys import iterate, tiny

import lightning_mfg as mfg
from lightning_mfg.method.course import BLOCK
from lightning_mfg.method.settings import resolve
from lightning_mfg.runs import launch
from lightning_mfg.runs.memory import estimate
from lightning_mfg.runs.summary import closing_table
from lightning_mfg.training.checkpoints import shards

GAMES = {"finite": Everything, "steady": mfg.Aiyagari}
BOTH = pytest.mark.parametrize("kind", GAMES)
CONFIGURED = ["aiyagari", "cournot", "epidemic", "evacuation", "kuramoto", "ring_road", "two_populations"]
LENGTH, HALT = BLOCK + 3, BLOCK // 2  # A run ends one sweep of the crowd, and is stopped in its middle.
TWO = {"devices": 2}
slowly = partial(pytest.param, marks=pytest.mark.slow)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    return {kind: small(root, make(), max_steps=LENGTH) for kind, make in GAMES.items()}


def stopped(root, game, **trainer):
    with pytest.raises(KeyboardInterrupt):
        small(root, game, max_steps=LENGTH, trainer=trainer | {"callbacks": [signal_at(HALT)]})
    (folder,) = root.glob("*/version_0")
    assert "passed_z" in contents(folder)["CrowdDataModule"]["shards"][0]
    return folder


def answers(solution):
    z = solution.population(0.5)[:5]
    return [
        x.tolist() for x in (z, *(f(0.5, z) for f in (solution.value, solution.control, solution.density)))
    ]


def is_scored(solution):
    return None not in solution.metrics.values() and solution.metrics["converged"] is False


@pytest.mark.parametrize("name", CONFIGURED)
def test_each_config_runs_and_its_folder_opens(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    short = [*TINY, "--data.group_size", 16, "--trainer.max_steps", 2, "--trainer.accelerator", "cpu"]
    assert cli("fit", "--config", CONFIGS / f"{name}.yaml", *short) == 0
    solution = mfg.load(next(tmp_path.glob("logs/*/version_0")))
    assert type(solution.game).__name__.lower() == name.replace("_", "") and is_scored(solution)
    assert ("mixing time" in capsys.readouterr().out) == (solution.game.horizon == math.inf)


def test_a_run_with_no_horizon_writes_plain_files_that_repeat_it(runs, tmp_path, capsys):
    folder = runs["steady"].folder
    metrics = json.loads((folder / "metrics.json").read_text(), parse_constant=pytest.fail)
    assert metrics == runs["steady"].metrics and metrics["mixing_time"] > metrics["time_step"] > 0
    config = yaml.safe_load((folder / "config.yaml").read_text())
    assert config["model"]["game"]["init_args"]["horizon"] == math.inf
    assert cli("fit", "--config", folder / "config.yaml", "--trainer.default_root_dir", tmp_path) == 0
    assert_same_run(tmp_path / "Aiyagari/version_0", folder)
    assert cli("validate", "--ckpt_path", folder, "--trainer.default_root_dir", tmp_path) == 0
    again = json.loads((tmp_path / "Aiyagari/validation_0/metrics.json").read_text())
    assert again["cost"] == pytest.approx(metrics["cost"], rel=1e-6)


@pytest.mark.parametrize("word", ["inf", ".inf"])
def test_a_flag_takes_the_horizon_away(word, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli("fit", "--model.game", "Cournot", "--model.game.horizon", word, "--print_config")
    assert yaml.safe_load(capsys.readouterr().out)["model"]["game"]["init_args"]["horizon"] == math.inf


def test_the_closing_table_of_a_stationary_game_has_its_times_and_says_what_the_cost_is(runs, tmp_path):
    metrics = runs["steady"].metrics | {"mixing_time": 12.34, "time_step": 0.25}
    discounted, ergodic = (
        " ".join(closing_table(game, metrics, tmp_path, None).split())
        for game in (mfg.Aiyagari(), roam(domain=BOX, horizon=math.inf))
    )
    assert "mixing time 12.3 time step 0.25" in discounted
    assert "long-run average" in ergodic and "long-run average" not in discounted


@BOTH
def test_a_loaded_run_answers_as_the_solved_one(kind, runs):
    assert is_scored(runs[kind])
    assert answers(mfg.load(runs[kind].folder, GAMES[kind]())) == answers(runs[kind])


@BOTH
def test_a_resume_within_a_sweep_is_exact(kind, runs, tmp_path):
    folder = stopped(tmp_path, GAMES[kind]())
    resumed = small(tmp_path, GAMES[kind](), max_steps=LENGTH, ckpt_path=folder)
    assert_same_run(resumed.folder, runs[kind].folder)
    assert resumed.metrics["cost"] == runs[kind].metrics["cost"]


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["finite", slowly("steady")])
def test_two_ranks_resume_exactly_and_one_can_go_on_from_them(kind, tmp_path):
    game = GAMES[kind]()
    whole = small(tmp_path / "whole", game, max_steps=LENGTH, trainer=TWO)
    first, second = contents(whole.folder)["CrowdDataModule"]["shards"]
    assert not torch.equal(first["z"], second["z"]) and torch.equal(first["tallies"], second["tallies"])
    folder = stopped(tmp_path / "parts", game, **TWO)
    shutil.copy(last(folder), tmp_path / "halted.ckpt")
    resumed = small(tmp_path, game, max_steps=LENGTH, ckpt_path=folder, trainer=TWO)
    assert_same_run(resumed.folder, whole.folder)
    alone = small(
        tmp_path, game, max_steps=LENGTH, ckpt_path=tmp_path / "halted.ckpt", trainer={"devices": 1}
    )
    assert is_scored(alone) and len(contents(alone.folder)["CrowdDataModule"]["shards"]) == 1
    assert alone.mean(0.5).tolist() == pytest.approx(whole.mean(0.5).tolist(), rel=0.2)


@pytest.mark.parametrize("kind", [slowly("finite"), "steady"])
def test_two_ranks_go_on_from_one_into_files_of_their_own(kind, runs, tmp_path, monkeypatch):
    monkeypatch.setattr(shards, "LARGEST_GATHER", 0)
    shutil.copy(last(runs[kind].folder), tmp_path / "one.ckpt")
    options = {"max_steps": LENGTH + 2, "ckpt_path": tmp_path / "one.ckpt", "trainer": TWO}
    solution = small(tmp_path, GAMES[kind](), **options)
    assert is_scored(solution) and len(list(solution.folder.glob("checkpoints/*/rank_*.pt"))) == 2
    assert answers(mfg.load(solution.folder, GAMES[kind]())) == answers(solution)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("precision", "kind"),
    [
        *[("16-mixed", "steady"), ("bf16-mixed", "finite"), slowly("64-true", "steady")],
        *[slowly("16-mixed", "finite"), slowly("bf16-mixed", "steady"), slowly("64-true", "finite")],
    ],
)
def test_each_precision_ends_a_sweep_near_the_crowd_of_single_precision(precision, kind, runs, tmp_path):
    solution = small(tmp_path, GAMES[kind](), max_steps=LENGTH, trainer={"precision": precision})
    z = solution.population(0.5)
    assert z.dtype == (torch.float64 if precision == "64-true" else torch.float32) and is_scored(solution)
    assert solution.mean(0.5).tolist() == pytest.approx(runs[kind].mean(0.5).tolist(), rel=0.2)
    assert solution.metrics["cost"] == pytest.approx(runs[kind].metrics["cost"], rel=0.3)


@pytest.mark.parametrize("kind", [slowly("finite"), "steady"])
def test_a_stock_trainer_makes_the_same_run(kind, runs, tmp_path):
    module, data = stock.parts(GAMES[kind](), data=SMALL, time_steps=8)
    trainer = stock.trainer_in(tmp_path, mfg.Scores(), max_steps=LENGTH)
    trainer.fit(module, data)
    assert answers(module.solution()) == answers(runs[kind])
    assert module.solution().metrics["cost"] == runs[kind].metrics["cost"]
    again = mfg.MeanFieldModule.load_from_checkpoint(trainer.checkpoint_callback.best_model_path, module.game)
    assert answers(again.solution()) == answers(runs[kind])


def test_a_run_to_a_tolerance_ends_at_its_cap(tmp_path):
    solution = small(tmp_path, mfg.Kuramoto(), tolerance=1e-3, max_steps=3)
    assert solution.metrics["capped"] and not solution.metrics["tolerance_met"]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kind", "game"), [("finite", Everything(fee=0.32)), ("steady", mfg.Aiyagari(productivity=0.101))]
)
def test_a_run_starts_from_a_neighbour(kind, game, runs, tmp_path):
    start = runs[kind] if kind == "finite" else runs[kind].folder
    solution = small(tmp_path, game, max_steps=1, start=start, model={"learning_rate": 1e-9})
    assert contents(solution.folder)["lightning_mfg"]["settings"]["course"]["inherited"]
    z = runs[kind].population(0.5)[:50]
    assert (solution.control(0.5, z) - runs[kind].control(0.5, z)).abs().median() < 1e-3


@pytest.mark.parametrize("game", [Everything(moods=3), Everything(horizon=math.inf)])
def test_a_neighbour_with_other_networks_is_refused(game, runs, tmp_path):
    for start in (runs["finite"], runs["finite"].folder):
        with pytest.raises(mfg.InputError, match="start has networks for other walls"):
            small(tmp_path, game, start=start)


@pytest.mark.thorough
def test_a_sweep_starts_anew_where_the_game_gains_a_wall_or_loses_its_horizon(tmp_path, monkeypatch):
    monkeypatch.setattr("lightning_mfg.runs.sweep._USEFUL", math.inf)
    games = [roam(), roam(domain=BOX), roam(domain=BOX, discount=0.1), roam(domain=BOX, horizon=math.inf)]
    sizes = {"model": {"time_steps": 4, "width": 8}, "data": SMALL, "trainer": {"limit_val_batches": 0}}
    found = mfg.sweep(lambda index: games[index], range(4), max_steps=2, log_dir=tmp_path, **sizes).solutions
    courses = [contents(x.folder)["lightning_mfg"]["settings"]["course"] for x in found]
    assert [bool(course["inherited"]) for course in courses] == [False, False, True, False]
    with pytest.raises(mfg.InputError, match="start is a solution of a game without a domain"):
        small(tmp_path, games[1], start=found[0].folder)
    with pytest.raises(mfg.InputError, match=r"game has changed .* now has population\.quantile"):
        mfg.load(found[0].folder, roam(running_cost=lambda t, z, u, p: u[:, 0] ** 2 + p.quantile(0.5)))


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_a_transition_begins_in_a_steady_crowd_and_ends_on_its_value(precision, runs, tmp_path):
    steady = runs["steady"]
    solution = small(tmp_path, Transition(steady), trainer={"precision": precision})
    z = steady.population(0)[:100]
    assert solution.value(10.0, z).tolist() == pytest.approx(steady.value(0, z).tolist(), rel=1e-5)
    assert solution.mean(0).tolist() == pytest.approx(steady.population(0).mean(0).tolist(), rel=1e-2)
    assert answers(mfg.load(solution.folder, Transition(mfg.load(steady.folder)))) == answers(solution)
    (other := mfg.load(steady.folder))._equilibrium.networks.level.sums.add_(1)
    with pytest.warns(UserWarning, match=r"Transition\.terminal_cost returns"):
        mfg.load(solution.folder, Transition(other))


@pytest.mark.thorough
@pytest.mark.parametrize("afresh", [False, slowly(True)])
def test_a_transition_reaches_a_second_rank(afresh, runs, tmp_path, monkeypatch):
    if afresh:
        monkeypatch.setattr(launch, "can_fork", lambda: False)
    assert is_scored(small(tmp_path, Transition(runs["steady"]), max_steps=2, trainer=TWO))


def test_a_transition_never_waits_for_the_host(runs):
    game = Transition(mfg.load(runs["steady"].folder))
    with OneDevice():
        iterate(tiny(game, device="meta", group_size=16), [0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"discount": 0.4}, "discount is 0.4, but the checkpoint's is 0.5"),
        ({"discount": 0}, "discount is none"),
        ({"jump_count": 1}, "jump_count is 1"),
        (
            {"domain": [mfg.Interval(0.0, 1.0, "absorb"), mfg.Circle(2.0), mfg.Discrete(2)]},
            "domain is .*absorb.*checkpoint's is .*reflect",
        ),
        ({"horizon": math.inf}, "horizon is inf"),
    ],
)
def test_a_changed_option_is_refused_on_load(changes, message, runs):
    domain = [mfg.Interval(0.0, 1.0, ("reflect", "absorb")), mfg.Circle(2.0), mfg.Discrete(2)]
    mfg.Game.__init__(
        game := Everything(), 3, **{"discount": 0.5, "domain": domain, "jump_count": 2} | changes
    )
    with pytest.raises(mfg.InputError, match=message):
        mfg.load(runs["finite"].folder, game)


@pytest.mark.parametrize(("attribute", "method"), [("leap", "jumps"), ("fee", "exit_cost")])
def test_a_changed_jump_or_exit_cost_withdraws_the_verdict(attribute, method, runs):
    vars(game := Everything())[attribute] *= 1.05
    with pytest.warns(UserWarning, match=rf"Everything\.{method} returns"):
        assert mfg.load(runs["finite"].folder, game).metrics["converged"] is None


@pytest.mark.parametrize(
    "make", [mfg.Aiyagari, mfg.Evacuation, Everything, partial(roam, 100, horizon=math.inf, discount=1)]
)
def test_a_default_run_is_expected_to_need_little_memory(make):
    game = make()
    assert 5e6 < sum(estimate(game, resolve("fast", game)).values()) < 1e9


@BOTH
def test_a_front_that_cannot_fit_in_memory_is_refused(kind, tmp_path):
    with pytest.raises(mfg.InputError, match=r"GB of memory.*group_size"):
        small(tmp_path, GAMES[kind](), data={"group_size": 10**9})
