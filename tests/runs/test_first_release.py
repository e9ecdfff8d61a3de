"""A run of version 0.1.0 opens whole and goes on, though no new run has its networks or its checks."""

import json
import shutil

import pytest
from formats import files
from lightning.pytorch import Trainer
from running import TINY, cli, contents, last, refusal, solve

import lightning_mfg as mfg

pytestmark = pytest.mark.filterwarnings("ignore:This checkpoint has format 1")
CONFIG = "model:\n  game: {class_path: LQ2, init_args: {dim: 2}}\n  network: shaped\n  report: false\n"


def old_run(folder):
    last(folder).parent.mkdir(parents=True)
    shutil.copy(files("format_1")[0], last(folder))
    (folder / "config.yaml").write_text(CONFIG)
    (folder / "metrics.json").write_text(json.dumps(record_of(folder)["metrics"]))
    return folder


def record_of(folder):
    return contents(folder)["lightning_mfg"]


@pytest.fixture
def old(tmp_path):
    return old_run(tmp_path / "LQ2" / "version_0")


def test_it_keeps_every_figure_and_its_verdict(old):
    solution = mfg.load(old)
    assert solution.metrics == json.loads((old / "metrics.json").read_text())
    assert {"value_gap", "crowd_gap", "response_gap"} < solution.metrics.keys()
    assert "converged=False" in repr(solution)


def test_its_page_says_whose_verdict_it_is_and_lists_its_figures(old):
    assert cli("report", old) == 0
    page = (old / "report.html").read_text("utf-8")
    assert "<h2>Not converged</h2>" in page and "that of version 0.1.0" in page
    assert "lightning-mfg validate" in page and "value_gap" in page and "0.137973" in page


@pytest.mark.thorough
def test_a_page_of_several_such_runs_says_so_for_each(old, tmp_path):
    assert cli("report", old, old_run(old.with_name("version_1")), "--out", tmp_path / "both") == 0
    assert (tmp_path / "both/report.html").read_text("utf-8").count("that of version 0.1.0") == 2


def test_it_resumes_from_a_config_that_names_its_networks(old, tmp_path):
    given = "--config", old / "config.yaml", "--trainer.default_root_dir", tmp_path
    assert cli("fit", *given, "--ckpt_path", old, "--trainer.max_steps", 21) == 0
    record = record_of(old.with_name("version_1"))
    assert record["settings"]["network"] == "shaped" and record["metrics"]["iterations"] == 21
    assert "control_error_estimate" in record["metrics"] and "value_gap" not in record["metrics"]


def test_a_warm_start_from_it_begins_at_its_control(old, tmp_path):
    solution = solve(tmp_path, mfg.LQ2(dim=2), start=old, max_steps=1, model={"learning_rate": 1e-9})
    assert solution.metrics["started_from_neighbour"]
    place = 0.3, [[0.5, -0.5], [0.0, 1.0]]
    assert solution.control(*place).allclose(mfg.load(old).control(*place), atol=1e-4)


def test_a_new_run_cannot_choose_its_networks(tmp_path, capsys):
    given = "fit", "--model.game", "LQ2", *TINY, "--trainer.default_root_dir", tmp_path, "--model.network"
    assert "leave it out" in refusal(capsys, *given, "shaped") and not list(tmp_path.iterdir())
    assert "shaped" not in refusal(capsys, *given, "other")
    trainer, game = Trainer(accelerator="cpu", max_steps=1, barebones=True), mfg.LQ2()
    with pytest.raises(mfg.InputError, match=r"is shaped.*leave it out"):
        trainer.fit(mfg.MeanFieldModule(game, network="shaped"), mfg.CrowdDataModule(game))
