"""The code of "Common noise" and of "The planner" runs as it is printed, but for fewer iterations."""

import re
import sys
from functools import partial
from pathlib import Path
from types import ModuleType

import lightning_mfg as mfg

DOCS = Path(__file__).parents[1] / "docs"
SHORT = {"max_steps": 3, "model": {"time_steps": 26, "width": 8, "report": False}}


def run_page(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for function in ("solve", "price_of_anarchy"):
        monkeypatch.setattr(mfg, function, partial(getattr(mfg, function), **SHORT))
    page = ModuleType("page")
    page.mfg = mfg
    monkeypatch.setitem(sys.modules, "page", page)
    for code in re.findall(r"```python\n(.*?)```", (DOCS / name).read_text(encoding="utf-8"), re.DOTALL):
        exec(code, vars(page))
    return page


def test_the_banks_default_together_in_some_scenarios_and_not_in_others(tmp_path, monkeypatch):
    defaults = run_page("common-noise.md", tmp_path, monkeypatch).defaults
    assert defaults.min() < 0.2 and defaults.max() > 0.6


def test_the_planners_page_solves_both_and_draws_them(tmp_path, monkeypatch):
    page = run_page("planner.md", tmp_path, monkeypatch)
    assert page.optimum.metrics["objective"] == page.price.planner.metrics["objective"] == "planner"
    assert (tmp_path / "anarchy.png").stat().st_size > 10_000
