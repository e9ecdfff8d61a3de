"""The code of "Walls, jumps, densities and no horizon" runs as it is printed, but for fewer iterations."""

from functools import partial

import pytest
import torch
from pages import require_contract, run_page
from roaming import SMALL

import lightning_mfg as mfg


def test_the_page_runs_and_its_economy_is_the_built_in_one(tmp_path, monkeypatch):
    short = partial(mfg.solve, max_steps=3, model={"time_steps": 8, "report": False}, data=SMALL)
    monkeypatch.setattr(mfg, "solve", short)
    page = run_page("extended.md", tmp_path, monkeypatch)
    z = page.steady.population(0)[:20]
    assert page.boom.value(50.0, z).tolist() == pytest.approx(page.steady.value(0, z).tolist(), rel=1e-5)
    assert 0 < page.corridor.mass(1.0) < 1
    point = 0, z, torch.rand(20, 1), type("Crowd", (), {"mean": torch.rand(20, 2)})
    assert torch.allclose(page.Savers().drift(*point), mfg.Aiyagari().drift(*point), atol=1e-6)
    require_contract(page.Entry())
