"""A reference and the landmarks may mix precisions, as the game's own methods may."""

from types import SimpleNamespace

import numpy as np
import torch
from running import solve
from sketch import Sketch

A = torch.tensor(np.array([[1.0, 0.25], [0.25, 2.0]]))


def test_a_matrix_from_numpy_serves_in_the_scores_and_the_figures(tmp_path):
    exact = SimpleNamespace(
        value=lambda t, z: (z.float() @ A * z).sum(-1),
        control=lambda t, z: -z.float() @ A,
        mean=lambda t: torch.ones(2) @ A,
    )
    game = Sketch(2, reference=lambda: exact, landmarks=lambda: {"home": torch.ones(2) @ A})
    solution = solve(tmp_path, game, max_steps=2)
    assert solution.metrics["re1"] > 0
    curves = [line.get_ydata() for line in solution.plot("mean").axes[0].lines]
    assert any(np.allclose(curve, 1.25) and len(curve) > 2 for curve in curves)
    assert solution.plot("snapshots").axes
