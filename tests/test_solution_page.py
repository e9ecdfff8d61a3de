"""The code of "Using a solution" runs as it is printed, but at a small size."""

import re
from pathlib import Path

import pytest
from running import solve

import lightning_mfg as mfg

PAGE = (Path(__file__).parents[1] / "docs" / "solution.md").read_text(encoding="utf-8")


def test_the_page_runs_and_its_three_controls_agree(tmp_path, monkeypatch):
    solution = solve(tmp_path, mfg.LQ2(dim=2), trainer={"limit_val_batches": 1.0})
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(mfg, "solve", lambda game: solution)
    page, expected = {}, solution.control(0.5, [0.0, 0.0])[0].tolist()
    for code in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(code, page)
    for u in (page["u"], page["control"](page["torch"].full((1, 1), 0.5), page["torch"].zeros(1, 2))):
        assert u[0].tolist() == pytest.approx(expected, abs=1e-5)
    assert page["gain"].shape == (2, 2) and list(page["table"].columns) == ["z₁", "z₂"]
    assert page["again"].metrics == solution.metrics
