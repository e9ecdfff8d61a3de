"""The code of "The Lightning classes" runs as it is printed, but for fewer iterations."""

import re
from functools import partial
from pathlib import Path

import optuna

import lightning_mfg as mfg

PAGE = (Path(__file__).parents[1] / "docs" / "lightning.md").read_text(encoding="utf-8")
FIT, TUNING, BODIES = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


def test_the_fit_and_the_own_networks_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(mfg, "solve", partial(mfg.solve, max_steps=3, trainer={"accelerator": "cpu"}))
    exec(FIT.replace("max_steps=2000", "max_steps=3"), names := {})
    assert names["solution"].metrics["iterations"] == 3 and "converged" in names["solution"].metrics
    exec(BODIES.replace('model={"', 'model={"report": False, "'), names)
    assert names["same"].metrics == names["solution"].metrics


def test_the_objective_for_optuna_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(mfg, "solve", partial(mfg.solve, max_steps=3))
    exec(TUNING, names := {"mfg": mfg})
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(names["objective"], n_trials=1)
    assert study.best_value > 0
