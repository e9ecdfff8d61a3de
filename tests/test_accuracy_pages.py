"""The pages on tolerances, the verdict and the grid: their code runs, and they agree with the program."""

import re
from functools import partial, partialmethod

import pytest
from pages import run_page, text_of

import lightning_mfg as mfg
from lightning_mfg.evaluation import verdict
from lightning_mfg.method.course import extended_length, first_length

SHORT = {"max_steps": 3, "model": {"time_steps": 5, "width": 8, "report": False}}


@pytest.fixture
def short_runs(monkeypatch):
    for function in ("solve", "sweep"):
        monkeypatch.setattr(mfg, function, partial(getattr(mfg, function), **SHORT))


def test_every_cause_is_explained_beside_the_words_of_its_advice():
    quoted = dict(re.findall(r'^\| `(\w+)` \| "(.*?)" \|', text_of("convergence.md"), re.MULTILINE))
    assert quoted.keys() == verdict._ADVICE.keys()
    for cause, words in quoted.items():
        assert verdict.advice({f"cause_{cause}": True})[0].startswith(words)


@pytest.mark.parametrize(
    "metrics",
    [
        {"tolerance": 0.01, "stalled": True},
        {"tolerance": 0.01, "capped": True},
        {"tolerance": 0.2, "tolerance_met": True, "control_error_estimate": 0.1},
    ],
)
def test_each_way_of_ending_short_is_explained(metrics):
    assert f'"{verdict.advice(metrics)[0].partition(". ")[0].removesuffix(".")}"' in text_of("convergence.md")


def test_the_table_of_first_rounds_is_the_solvers():
    rows = re.findall(r"^\|.*?((?: \| [\d,]+){5}) \|$", text_of("tolerance.md"), re.MULTILINE)
    lengths = [*(partial(first_length, dim=dim) for dim in (8, 200, 201)), extended_length]
    expected = [[length(tolerance) for tolerance in (3e-2, 1e-2, 3e-3, None, 1e-6)] for length in lengths]
    assert [[int(x.replace(",", "")) for x in row.split("|")[1:]] for row in rows] == expected


@pytest.mark.thorough
def test_the_page_on_tolerances_starts_warm_and_sweeps(short_runs, tmp_path, monkeypatch):
    page = run_page("tolerance.md", tmp_path, monkeypatch)
    assert page.nearby.metrics["started_from_neighbour"]
    assert page.sweep.table()["volatility"].tolist() == [0.4, 0.5, 0.6] and len(page.final_means) == 3


@pytest.mark.thorough
def test_the_page_on_the_verdict_measures_two_exploitabilities(short_runs, tmp_path, monkeypatch):
    monkeypatch.setattr(mfg, "exploitability", partial(mfg.exploitability, max_steps=3))
    monkeypatch.setattr(
        mfg.Solution, "exploitability", partialmethod(mfg.Solution.exploitability, max_steps=3)
    )
    page = run_page("convergence.md", tmp_path, monkeypatch)
    assert page.learnt.stderr > 0 and page.guessed.stderr > 0


@pytest.mark.thorough
def test_the_page_on_the_grid_runs_both_checks(short_runs, tmp_path, monkeypatch):
    monkeypatch.setattr(mfg, "grid_reference", partial(mfg.grid_reference, points=65))
    page = run_page("grid.md", tmp_path, monkeypatch)
    exact = page.game.reference().control(0.5, page.z)
    assert page.grid.control(0.5, page.z).flatten().tolist() == pytest.approx(exact.flatten(), abs=0.02)
    assert 0 < page.chain.mass(0.5) < 1
    assert page.finite.gaps[2].value > page.finite.gaps[8].value > 0
