"""The race against other solvers, and against another version."""

import json
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from running import launched, output

import lightning_mfg as mfg
from benchmarks import versions
from benchmarks.__main__ import main
from benchmarks.peers import libraries, race, results
from benchmarks.peers.hjb import HanJentzenE


def test_the_exact_solution_has_the_published_value_and_solves_its_equation():
    assert float(HanJentzenE().reference().value(0.0, torch.zeros(1, 100))) == pytest.approx(4.5901, abs=2e-4)
    game, z = HanJentzenE(20), torch.randn(1, 20).double()
    exact = game.reference()
    slope = torch.func.grad(lambda x: exact.value(0.4, x).sum())(z)
    laplacian = torch.autograd.functional.hessian(lambda x: exact.value(0.4, x).sum(), z).view(20, 20).trace()
    in_time = (exact.value(0.401, z) - exact.value(0.399, z)) / 0.002
    assert float(in_time + laplacian) == pytest.approx(float(slope.square().sum()), abs=1e-4)
    torch.testing.assert_close(exact.control(0.4, z), -slope)
    torch.testing.assert_close(exact.value(1.0, z), game.terminal_cost(z, None))


@pytest.mark.thorough
def test_a_race_names_the_peers_that_are_missing_and_scores_the_others(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(race, "_TOLERANCES", (0.1,))
    monkeypatch.setattr(race, "_GRID_POINTS", {1: (33,)})
    monkeypatch.setattr(race, "_NEEDS", dict.fromkeys(race._NEEDS, ("no_such_library",)))
    assert main(["peers", "--games", "systemic_risk", "--out", str(tmp_path)]) == 0
    (game,) = json.loads((tmp_path / "peers.json").read_text())["games"]
    assert [x["solver"] for x in game["answers"]] == ["lightning-mfg", "grid"]
    assert all(0 < x["control_error"] < 0.05 for x in game["answers"])
    assert "MFGLib did not run" in capsys.readouterr().out and (tmp_path / "peers.png").stat().st_size > 5000


def test_scoring_scenarios_spread_by_the_common_noise_alone():
    torch.manual_seed(0)
    game = mfg.SystemicRisk(correlation=0.6)
    means = torch.stack([crowd.mean() for *_, crowd in race.scenario(game, game.reference().control)])
    assert float(means.diff().std()) * len(means) ** 0.5 == pytest.approx(0.5 * 0.6, rel=0.2)


def test_with_common_noise_a_control_is_scored_in_each_scenarios_crowd(monkeypatch):
    game = race.GAMES["systemic_risk_common"][1]()
    exact = game.reference().control
    monkeypatch.setattr(race, "_quietly", lambda _: SimpleNamespace(control=lambda *x: 1.02 * exact(*x)))
    monkeypatch.setattr(race, "mean_field_tools", lambda *_, **__: [(1, "", lambda t, z, _: exact(t, z))])
    seeing, blind = (x["control_error"] for x in race._in_scenarios(game, {}))
    assert seeing == pytest.approx(0.02, rel=1e-3) and blind > 0.05


def test_a_curve_keeps_only_the_answers_that_improve_on_all_quicker_ones():
    found = [(3, 0.2), (1, 0.5), (2, float("nan")), (4, 0.3), (5, 0.1)]
    answers = [{"solver": "grid", "seconds": s, "control_error": error} for s, error in found]
    assert [x["seconds"] for x in results.front(answers, "grid")] == [1, 3, 5]


@pytest.mark.slow
@pytest.mark.parametrize(("module", "arguments"), [("mfglib", {"states": 81}), ("mean_field_tools", {})])
def test_each_library_is_given_the_same_game(module, arguments):
    pytest.importorskip(module)
    game, z = mfg.SystemicRisk(), torch.linspace(-1, 1, 9)[:, None]
    *_, (_, _, control) = getattr(libraries, module)(game, **arguments)
    torch.testing.assert_close(control(0.5, z), game.reference().control(0.5, z), atol=0.06, rtol=0)


@pytest.mark.slow
def test_mean_field_tools_is_given_the_same_common_noise():
    pytest.importorskip("mean_field_tools")
    game, z = mfg.SystemicRisk(half_width=1.0, correlation=0.8), torch.linspace(-0.1, 0.7, 9)[:, None]
    *_, (_, _, control) = libraries.mean_field_tools(game, steps=25, rounds=8, rate=1e-2, batch=128)
    torch.testing.assert_close(control(0.7, z, z), game.reference().control(0.7, z, z), atol=0.06, rtol=0)


def test_the_races_start_from_a_clone_and_refuse_in_one_line(tmp_path):
    clone = Path(__file__).parents[2]
    with launched(clone, "-m", "benchmarks", "versions", tmp_path, "--out", tmp_path) as process:
        (line,) = output(process).splitlines()
    assert process.returncode == 2 and "has no folder lightning_mfg" in line


@pytest.mark.thorough
def test_a_comparison_runs_the_other_versions_own_package(tmp_path, monkeypatch):
    (tmp_path / "lightning_mfg").mkdir()
    Path(tmp_path / "lightning_mfg/__init__.py").write_text(
        "from types import SimpleNamespace\nLQ2 = dict\n"
        "def solve(game, **_): return SimpleNamespace(metrics={'control_error': 0.25})\n"
    )
    monkeypatch.setattr(versions, "_RUNS", {"other": {}, "default": {"max_steps": 3}})
    assert main(["versions", str(tmp_path), "--games", "lq2", "--seeds", "1", "--out", str(tmp_path)]) == 0
    other, ours = (run["metrics"] for run in json.loads((tmp_path / "versions.json").read_text())["runs"])
    assert other["control_error"] == 0.25 and "iterations" not in other and ours["iterations"] == 3
