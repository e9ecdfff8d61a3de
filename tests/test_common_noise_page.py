"""The code of "Common noise" and of "The planner" runs as it is printed, but for fewer iterations."""

from functools import partial

import pytest
from pages import require_contract, run_page

import lightning_mfg as mfg

SHORT = {"max_steps": 3, "model": {"time_steps": 10, "width": 8, "report": False}}


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    for function in ("solve", "price_of_anarchy"):
        monkeypatch.setattr(mfg, function, partial(getattr(mfg, function), **SHORT))


def test_the_banks_default_together_in_some_scenarios_and_not_in_others(tmp_path, monkeypatch):
    page = run_page("common-noise.md", tmp_path, monkeypatch)
    assert page.defaults.min() < 0.2 and page.defaults.max() > 0.6
    require_contract(page.Cycle())


def test_the_planners_page_solves_both_and_draws_them(tmp_path, monkeypatch):
    page = run_page("planner.md", tmp_path, monkeypatch)
    assert page.optimum.metrics["objective"] == page.price.planner.metrics["objective"] == "planner"
    assert (tmp_path / "anarchy.png").stat().st_size > 10_000
