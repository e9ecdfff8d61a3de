"""`lightning-mfg benchmark`, with real runs that are cut short."""

import json
import statistics

import pytest
import torch

import lightning_mfg as mfg
from lightning_mfg.benchmark import main
from lightning_mfg.benchmark.cases import CASES, RECIPES, fit_settings
from lightning_mfg.benchmark.speed import count_flops
from lightning_mfg.games.published import RC_NOTE
from lightning_mfg.method.settings import resolve
from lightning_mfg.runs.folder import locked
from lightning_mfg.training.errors import FitError

SHORT = ["--games", "lq2", "--trainer.max_steps", "8", "--model.time_steps", "4"]


def test_it_writes_the_table_and_goes_on_from_the_runs_that_it_has(tmp_path, capsys):
    assert main([*SHORT, "--seeds", "1", "--out", str(tmp_path)]) == 0
    (first,) = tmp_path.glob("runs/lq2/fast/seed_0/*/*/metrics.json")
    written = first.stat().st_mtime_ns
    assert main([*SHORT, "--seeds", "2", "--out", str(tmp_path)]) == 0
    assert first.stat().st_mtime_ns == written and capsys.readouterr().out.count("1 run to do") == 2

    errors = [json.loads(path.read_text())["re1"] for path in tmp_path.glob("runs/**/metrics.json")]
    (row,) = json.loads((tmp_path / "results.json").read_text())["rows"]
    assert len(set(errors)) == 2
    assert (row["mean"]["re1"], row["sd"]["re1"]) == pytest.approx(
        (statistics.mean(errors), statistics.stdev(errors))
    )
    text = (tmp_path / "results.md").read_text()
    header, _, own, published = (line[2:-2].split(" | ") for line in text.splitlines()[:4])
    own, published = (dict(zip(header, cells, strict=True)) for cells in (own, published))
    assert (published["recipe"], published["RE1"]) == ("*published*", "9.92e-3 (2.41e-3)")
    assert (published["\\|RC\\|"], published["\\|RC\\|, paper's way"]) == ("–", "9.84e-3 (3.24e-3)")
    assert float(own["mean"]) == pytest.approx(row["mean"]["mean_error"], rel=0.06) and RC_NOTE in text
    assert (tmp_path / "error_against_time.png").read_bytes().startswith(b"\x89PNG")

    with pytest.raises(mfg.InputError, match="another --out"):
        main(["--games", "lq2", "--out", str(tmp_path)])


@pytest.mark.thorough
def test_a_run_that_fails_is_named_and_the_exit_is_not_zero(tmp_path, capsys):
    assert main(["--games", "lq1", "--seeds", "1", "--out", str(tmp_path), "--data.batch_size", "-2"]) == 1
    assert "lq1, fast, seed 0: failed" in (text := capsys.readouterr().out) and "data.batch_size" in text


@pytest.mark.parametrize(
    ("words", "message"),
    [(["--games", "lq9"], "lq9"), (["--seeds", "0"], "--seeds"), (["--seed", "1"], "--seed ")],
)
def test_bad_input_is_named(words, message, tmp_path):
    with pytest.raises(mfg.InputError, match=message):
        main([*words, "--out", str(tmp_path)])


def test_a_folder_that_cannot_be_used_points_to_out(tmp_path):
    with locked(tmp_path), pytest.raises(mfg.InputError, match=r"in use.*another --out\.$"):
        main([*SHORT, "--out", str(tmp_path)])
    (tmp_path / "file").touch()
    with pytest.raises(FitError, match="set --out to a folder"):
        main([*SHORT, "--out", str(tmp_path / "file" / "folder")])


@pytest.mark.parametrize("recipe", RECIPES)
def test_each_recipe_is_made_of_settings_that_exist(recipe):
    keys = {key.partition(".")[2]: x for key, x in fit_settings(CASES["lq1"], recipe, 0).items()}
    given = {
        key: x
        for key, x in keys.items()
        if key.split(".")[0] not in ("game", "report", "enable_progress_bar")
    }
    settings = resolve(given.pop("recipe", "fast"), mfg.LQ1(), **given)
    assert (settings == resolve("fast", mfg.LQ1())) == (recipe == "fast")


def test_on_eight_gpus_the_paper_recipe_is_the_published_one():
    keys = fit_settings(CASES["lq1"], "paper", 8)
    assert (keys["trainer.devices"], keys["trainer.precision"]) == (8, "16-mixed")
    assert not any(key.startswith("data.") for key in keys)


def test_a_default_run_takes_a_five_hundredth_of_the_published_flops():
    assert count_flops(mfg.LQ2(), "paper", 1) > 500 * count_flops(mfg.LQ2(), "fast", 2)


@pytest.mark.thorough
def test_a_run_of_another_game_or_version_is_not_taken_for_done(tmp_path, monkeypatch):
    def runs():
        assert main([*SHORT, "--seeds", "1", "--out", str(tmp_path)]) == 0
        (row,) = json.loads((tmp_path / "results.json").read_text())["rows"]
        return [run["run"] for run in row["runs"]]

    assert runs() == runs() == ["version_0"]
    monkeypatch.setitem(CASES["lq2"].arguments, "volatility", 0.7)
    assert runs() == ["version_1"]
    (path,) = tmp_path.glob("runs/**/version_1/checkpoints/last.ckpt")
    saved = torch.load(path)
    saved["lightning_mfg"]["versions"]["torch"] = "2.0.0"
    torch.save(saved, path)
    assert runs() == ["version_2"]
