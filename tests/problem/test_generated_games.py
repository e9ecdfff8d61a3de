"""Any combination of the options takes a few iterations and a verdict, or is refused as the manual says."""

import math
import re

import pytest
import torch
from generated import Generated
from roaming import small

import lightning_mfg as mfg


def run_to_a_verdict(seed, folder, **model):
    game, precision = Generated(seed), "64-true" if seed % 5 == 4 else "32-true"
    trainer = {"limit_val_batches": 1, "precision": precision}
    options = {"max_steps": 3, "seed": seed, "trainer": trainer, "objective": game.design.objective}
    if words := game.design.refusals:
        with pytest.raises(mfg.InputError, match="|".join(map(re.escape, words))):
            small(folder, game, **options)
        return
    solution = small(folder, game, model=model, **options)
    assert isinstance(solution.metrics["converged"], bool) and math.isfinite(solution.metrics["cost"])
    z = game.sample_initial(5)
    crowd = [game.sample_initial(64)] * bool(game.common_noise_dim)
    answers = solution.value(0.5, z, *crowd), solution.control(0.5, z, *crowd), solution.simulate(64).z
    assert all(x.isfinite().all() for x in answers)
    assert torch.equal(mfg.load(solution.folder, game).control(0.5, z, *crowd), answers[1])


@pytest.mark.quick_cases("1", "2", "3", "4", "7", "20")
@pytest.mark.parametrize("seed", range(80))
def test_a_generated_game_gets_a_verdict_or_its_refusal(seed, tmp_path):
    run_to_a_verdict(seed, tmp_path)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(80, 92))
def test_a_generated_game_gets_its_report(seed, tmp_path):
    run_to_a_verdict(seed, tmp_path, report=True)
    assert len(list(tmp_path.rglob("report.html"))) == (not Generated(seed).design.refusals)
