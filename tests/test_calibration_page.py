"""The code of "Calibrate a parameter to data" runs as it is printed, but for fewer and shorter solves."""

import re
from pathlib import Path

import pytest

import lightning_mfg as mfg

PAGE = (Path(__file__).parents[1] / "docs" / "calibration.md").read_text(encoding="utf-8")
CODE = "\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL))


def test_each_solve_of_the_fit_but_the_first_is_a_warm_start(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solve = mfg.solve

    def short(game, *, tolerance, trainer, **arguments):
        solution = solve(game, max_steps=10, trainer=trainer | {"accelerator": "cpu"}, **arguments)
        solution.metrics["converged"] = True  # So short a run need not pass.
        return solution

    monkeypatch.setattr(mfg, "solve", short)
    exec(CODE.replace("max_nfev=8", "max_nfev=1").replace("in (1, 2, 3)", "in (1, 2)"), names := {})
    warm = [bool(x.metrics.get("started_from_neighbour")) for x in names["solutions"].values()]
    assert warm == [False, True]
    assert list(names["solutions"]) == pytest.approx([1.0, 1.1])
    assert names["solver_error"] > 0


@pytest.mark.slow
def test_the_fit_recovers_the_true_impact(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(CODE, names := {})
    assert abs(names["impact"] - names["TRUE_IMPACT"]) < 2 * names["data_error"] < 0.1
    assert names["solver_error"] < names["data_error"]
