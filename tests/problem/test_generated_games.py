"""Any combination of the options takes a few iterations and a verdict, or is refused as the manual says."""

import math
import re

import pytest
import torch
from generated import Generated
from roaming import small

import lightning_mfg as mfg


def run_to_a_verdict(seed, folder, **model):
    game = Generated(seed)
    options = {"max_steps": 3, "trainer": {"limit_val_batches": 1}, "objective": game.design.objective}
    if words := game.design.refusals:
        with pytest.raises(mfg.InputError, match="|".join(map(re.escape, words))):
            small(folder, game, **options)
        return
    solution = small(folder, game, model=model, seed=seed, **options)
    assert isinstance(solution.metrics["converged"], bool) and math.isfinite(solution.metrics["cost"])
    z = game.sample_initial(5)
    crowd = [z] * bool(game.common_noise_dim)
    answers = solution.value(0.5, z, *crowd), solution.control(0.5, z, *crowd), solution.simulate(8).z
    assert all(x.isfinite().all() for x in answers)
    assert torch.equal(mfg.load(solution.folder, game).control(0.5, z, *crowd), answers[1])
