"""The code of the README, the first page and the tutorial runs as it is printed, but draws no report."""

import re
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

import lightning_mfg as mfg

DOCS = Path(__file__).parents[1] / "docs"


def code_of(name):
    return "\n".join(re.findall(r"```python\n(.*?)```", (DOCS / name).read_text("utf-8"), re.DOTALL))


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def shorten(monkeypatch, max_steps=None):
    short = partial(mfg.solve, max_steps=max_steps, model={"report": False}, trainer={"accelerator": "cpu"})
    monkeypatch.setattr(mfg, "solve", short)


def test_the_readmes_game_draws_a_picture_of_the_shape_that_it_shows(monkeypatch):
    shorten(monkeypatch, 3)
    exec(code_of("../README.md"), {"__name__": "__main__"})
    drawn, shown = (plt.imread(path).shape for path in ("crowd.png", DOCS / "images" / "crowd.png"))
    assert drawn == shown


def test_the_first_page_runs(monkeypatch):
    shorten(monkeypatch, 3)
    exec(code_of("index.md"), {})
    assert Path("banks.png").stat().st_size


def test_the_tutorial_meets_its_closed_form_draws_and_exports(monkeypatch):
    shorten(monkeypatch)
    exec(code_of("tutorial.md"), names := {"__name__": "__main__"})
    assert names["solution"].metrics["converged"]
    assert names["control_error"] < 0.01 and names["mean_error"] < 0.01
    assert Path("producers.pdf").stat().st_size
    t, z = torch.rand(5, 1), 1 + torch.rand(5, 1)
    torch.testing.assert_close(names["control"](t, z), names["solution"].control(t, z))
    torch.testing.assert_close(names["again"].control(t, z), names["solution"].control(t, z))
