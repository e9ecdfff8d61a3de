"""What a run says of its accuracy when it ends, and the study that checks those figures."""

import json
import re

import pytest
from calibration import GAMES, fault, main
from planted import Planted

import lightning_mfg as mfg
from lightning_mfg.evaluation.scores import score
from lightning_mfg.evaluation.verdict import CHECKS, percent
from lightning_mfg.runs.summary import closing_table

SPENT = {"iterations": 10, "seconds": 1.0, "cost": 1.5, "cost_stderr": 1e-4}
PASSED = SPENT | {"converged": True} | dict(zip((c.key for c in CHECKS), (0.004, 3.1e-5, 0.012), strict=True))
FAILED = PASSED | {"converged": False, "control_error_estimate": 0.25, "cause_partners": True}


def words(text):
    return " ".join(text.split())


def test_the_estimates_lead_the_table_in_plain_words(tmp_path):
    text = words(closing_table(mfg.Barrier(), PASSED, tmp_path, None))
    assert text.startswith("Converged.") and "Raise" not in text
    assert text.index("the control is within about 0.40%") < text.index("cost 1.5 ± 1.0e-04")
    assert "the value is within about 0.0031%" in text and "sampling error alone" in text


def test_advice_is_for_the_cause_and_in_the_users_terms(tmp_path):
    rounding = "Use --trainer.precision 64-true, or shift the states."
    shell, python = (
        closing_table(mfg.Barrier(), FAILED, tmp_path, rounding, python=x) for x in (False, True)
    )
    assert "FAILED the control is off by about 25%" in words(shell) and "max_steps" not in shell
    assert "Raise --data.partners" in shell and "--trainer.precision 64-true" in shell
    assert 'Raise data={"partners": ...}' in python and 'trainer={"precision": "64-true"}' in python
    assert not re.search(r"--(data|model|trainer)", python)


def test_solve_gives_its_advice_as_arguments(tmp_path, capsys):
    quiet = {"model": {"report": False, "time_steps": 4}, "trainer": {"enable_progress_bar": False}}
    metrics = mfg.solve(mfg.LQ2(), max_steps=4, log_dir=tmp_path, **quiet).metrics
    text = capsys.readouterr().out
    assert "Raise max_steps" in text and "--trainer" not in text
    assert all(metrics[c.key] > 0 for c in CHECKS) and not [key for key in metrics if "gap" in key]


def test_the_papers_rc_stands_beside_its_own_estimator(tmp_path):
    text = closing_table(
        mfg.LQ1(), PASSED | {"rc": 1e-4, "rc_paper": 0.023, "mean_error": 2e-3}, tmp_path, None
    )
    assert re.search(r"\n  RC +1.00e-04\n  RC, paper's way +2.30e-02 +9.69e-03\n", text)
    assert re.search("mean error +2.00e-03", text) and "even an exact solution" in words(text)


def test_the_table_defines_its_terms_and_names_the_paper_only_for_its_games(tmp_path):
    metrics = PASSED | {"re1": 1e-3, "rc": 1e-4, "rc_paper": 0.023}
    text = words(closing_table(mfg.LQ1(reversion=3.0), metrics, tmp_path, None))
    assert "RE1: the mean error of the value" in text and "RC: the simulated cost" in text
    assert "paper" not in text and "None" not in text


def test_an_exact_solution_scores_as_badly_as_the_paper_under_the_papers_estimator():
    game = mfg.LQ1()
    solved = Planted(game, lambda t, z: z[:, 0] ** 2 / 2 + 0.5 + (1 - t[:, 0]) / 8, lambda t, z: -z)
    found = score(solved, game.reference(), final=True)
    assert found["re1"] < 1e-5 and abs(found["rc"]) < 1e-3 and abs(found["rc_paper"]) > 9.69e-3
    assert found["mean_error"] < 5e-3
    solved.crowd.means += 0.1 * solved.particles.square().mean().sqrt()
    assert score(solved, game.reference(), final=False)["mean_error"] == pytest.approx(0.1, abs=5e-3)


@pytest.mark.parametrize(
    ("share", "text"), [(0.25, "25%"), (0.0996, "10.0%"), (0.00042, "0.042%"), (0, "0%")]
)
def test_a_share_is_written_as_a_percentage(share, text):
    assert percent(share) == text


@pytest.mark.thorough
def test_the_study_adds_a_line_for_each_new_run_and_draws_them(tmp_path, capsys):
    path, picture = tmp_path / "study.jsonl", tmp_path / "study.png"
    for _ in range(2):
        main(["run", str(path), "DiscountedLQ", "--lengths", "5"])
    main(["show", str(path), "--plot", str(picture)])
    (line,) = map(json.loads, path.read_text().splitlines())
    assert line["control"] > 0.05 and not line["converged"] and picture.read_bytes().startswith(b"\x89PNG")
    assert "1 runs, 0 with a wrong verdict" in capsys.readouterr().out
    assert fault(line | {"converged": True}) and fault(line | {"control": 0.009, "value": 0.009})
    assert {"Quadcopter", "Assets", "Together", "merton", "Barrier", "lq2_d1000"} <= GAMES.keys()
