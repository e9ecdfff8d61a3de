"""Runs to a tolerance, as a user meets them."""

import json
import re

import lightning as L
import pytest
import torch
from running import DATA, MODEL, TINY, Walk, assert_same_run, cli, contents, events, refusal, signal_at, solve

import lightning_mfg as mfg
from lightning_mfg.evaluation.verdict import CHECKS
from lightning_mfg.method import course

QUIET = {"model": {"report": False}, "trainer": {"enable_progress_bar": False, "accelerator": "cpu"}}


@pytest.fixture
def short_rounds(monkeypatch):
    """The first round has 25 iterations."""
    monkeypatch.setattr(course, "_LONGEST_FIRST", 25)


def test_a_run_stops_at_its_tolerance_and_the_true_error_is_near_it(tmp_path):
    rough, fine = (mfg.solve(mfg.LQ3(), tolerance=x, log_dir=tmp_path, **QUIET).metrics for x in (3e-2, 1e-2))
    for metrics, tolerance in ((rough, 3e-2), (fine, 1e-2)):
        assert metrics["converged"] and metrics["tolerance_met"] and metrics["tolerance"] == tolerance
        assert all(metrics[check.key] <= tolerance for check in CHECKS)
        assert metrics["control_error"] <= 1.5 * tolerance
    assert rough["iterations"] < fine["iterations"] <= 600


def test_a_tolerance_that_is_not_met_fails_the_verdict_and_max_steps_is_its_cap(tmp_path, capsys):
    metrics = mfg.solve(mfg.LQ1(), tolerance=1e-5, max_steps=150, log_dir=tmp_path, **QUIET).metrics
    assert all(check.passes(metrics) for check in CHECKS)  # It would pass without the tolerance.
    assert (metrics["converged"], metrics["tolerance_met"], metrics["capped"]) == (False, False, True)
    text = " ".join(capsys.readouterr().out.split())
    assert metrics["iterations"] == 150 and "(limit 0.001%)" in text and "a larger max_steps" in text


def test_max_steps_alone_is_exact_and_has_no_rounds(tmp_path, short_rounds):
    metrics = solve(tmp_path, max_steps=37).metrics
    assert metrics["iterations"] == 37 and not {"tolerance", "tolerance_met", "capped"} & set(metrics)


@pytest.mark.quick_cases("1")
@pytest.mark.parametrize("devices", [1, 2])
def test_a_resume_is_bit_for_bit_in_any_round_and_as_the_buffer_grows(
    devices, tmp_path, short_rounds, monkeypatch
):
    monkeypatch.setattr("lightning_mfg.evaluation.rounds.blamed", lambda _: ["partners", "sampling"])
    monkeypatch.setattr(course, "_ALL_LEAPS_UP_TO", 10)  # No group grows after a round of leaps alone.
    options = {"tolerance": 1e-4, "max_steps": 60, "data": {"num_particles": None}}
    whole = solve(tmp_path / "whole", Walk(), trainer={"devices": devices}, **options)
    settings = contents(whole.folder)["lightning_mfg"]["settings"]
    assert (settings["course"]["begin"], settings["group_size"], settings["partners"]) == (25, 64, 128)
    path = None
    for stop in (25, 40):
        with pytest.raises(KeyboardInterrupt):
            trainer = {"devices": devices, "callbacks": [signal_at(stop)]}
            solve(tmp_path / "parts", Walk(), trainer=trainer, ckpt_path=path, **options)
        path = tmp_path / "parts/Walk/version_0"
        with pytest.warns(UserWarning, match="unfinished"):
            done = mfg.load(path, Walk()).metrics["iterations"]
        assert stop <= done <= stop + 6 * (devices - 1)  # Ranks look for a signal only now and then.
    parts = mfg.solve(Walk(), ckpt_path=path, trainer={"devices": devices}, model={"report": False})
    assert_same_run(whole.folder, parts.folder)
    assert all(parts.metrics[check.key] == whole.metrics[check.key] for check in CHECKS)


@pytest.mark.thorough
def test_a_finished_run_goes_on_to_a_tolerance_only_if_it_misses_it(tmp_path):
    first = mfg.solve(mfg.LQ1(), max_steps=100, log_dir=tmp_path, **QUIET)
    worst = max(first.metrics[check.key] for check in CHECKS)
    same, more = (
        mfg.solve(mfg.LQ1(), ckpt_path=first.folder, tolerance=x, **QUIET, log_dir=tmp_path).metrics
        for x in (0.5, worst / 2)
    )
    assert same["iterations"] == 100 < more["iterations"] and same["tolerance_met"] and more["tolerance_met"]


@pytest.mark.thorough
def test_the_command_shows_the_estimate_and_its_config_repeats_the_run(tmp_path, capsys, short_rounds):
    flags = ["--model.tolerance", "1e-4", "--trainer.max_steps", 50, "--trainer.default_root_dir", tmp_path]
    assert cli("fit", "--model.game", "LQ2", *TINY, *flags) == 0
    printed = capsys.readouterr().out
    rounds = re.findall(
        r"after (\d+) iterations: control \S+%, value \S+%, crowd \S+%\. Going on to 50", printed
    )
    assert "error estimate" in printed and len(rounds) == 1 and int(rounds[0]) < 50
    logged = events(tmp_path / "LQ2/version_0").Scalars("val/crowd_error_estimate")
    assert [event.step for event in logged] == [int(rounds[0]), 50]
    assert cli("fit", "--config", tmp_path / "LQ2/version_0/config.yaml") == 0
    assert_same_run(*(tmp_path / f"LQ2/version_{n}" for n in (0, 1)))
    assert json.loads((tmp_path / "LQ2/version_1/metrics.json").read_text())["tolerance"] == 1e-4


@pytest.mark.parametrize("tolerance", [0, -1, 1, "nan", "tight"])
def test_a_bad_tolerance_is_refused_in_one_line(tolerance, capsys):
    assert "model.tolerance is" in refusal(
        capsys, "fit", "--model.game", "LQ2", f"--model.tolerance={tolerance}"
    )


@pytest.mark.thorough
def test_a_stock_trainer_takes_the_rounds_that_solve_does(tmp_path, short_rounds):
    ours = solve(tmp_path, tolerance=1e-4, max_steps=50)
    L.seed_everything(0, verbose=False)
    module = mfg.MeanFieldModule(game := mfg.LQ2(), tolerance=1e-4, **MODEL)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = L.Trainer(max_steps=50, accelerator="cpu", callbacks=[mfg.Scores()], **quiet)
    trainer.fit(module, datamodule=mfg.CrowdDataModule(game, **DATA))
    z = torch.linspace(-1, 1, 5)[:, None]
    assert torch.equal(module.solution().control(0.3, z), ours.control(0.3, z))
    assert module.solution().metrics["converged"] is False
    again = L.Trainer(max_steps=50, accelerator="cpu", **quiet)
    again.fit(module, datamodule=mfg.CrowdDataModule(game, **DATA))
    assert again.global_step == 50 and module.solution().control(0.3, z).isfinite().all()
