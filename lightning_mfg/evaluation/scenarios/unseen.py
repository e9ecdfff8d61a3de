"""Whether a solution's errors follow a shape of the crowd that its networks do not see."""

import torch
from torch import Tensor

from lightning_mfg.evaluation.extended.errors import Outcome
from lightning_mfg.evaluation.scenarios.probes import ScenarioProbes

_FOLDS, _RIDGES = 6, (0.03, 0.3, 3.0)


def unseen_share(probes: ScenarioProbes, outcome: Outcome) -> float:
    """What the whole summary predicts of the errors in other scenarios, as a share of what the sight leaves."""
    networks, game, count = probes.generator.networks, probes.game, len(probes.crowd.t)
    seen = probes.crowd.seen(networks, len(probes.z))
    x, fold = networks.scales.standard(probes.z).double(), seen.rows % min(_FOLDS, count)
    s = probes.t.double() / game.horizon
    base = (1 + x @ x.T / x.square().sum(1).mean() / 4) * (-((s - s.T) / 0.5).square()).exp()
    steps = outcome.steps.mean(0).gather(1, probes.component[:, None])[:, 0]
    cases = (
        (networks.control_net, steps, base * (probes.component == probes.component[:, None])),
        (networks.value_net, outcome.excess.mean(0), base),
    )
    shares = []
    for net, errors, kernel in cases:
        left = [
            _left(kernel * (1 + _alike(features)), errors.double().nan_to_num(0, 0, 0), fold)
            for features in (net.sight(seen, probes.z), seen.summaries[seen.rows])
        ]
        shares.append(1 - left[1] / max(left[0], 1e-300))
    return max(shares)


def _alike(features: Tensor) -> Tensor:
    x = (features - features.mean(0)).double()
    return x @ x.T / x.square().sum(1).mean().clamp_min(1e-300)


def _left(kernel: Tensor, errors: Tensor, fold: Tensor) -> float:
    """The least sum of squares that a ridge regression leaves in the folds that it has not seen."""
    totals = dict.fromkeys(_RIDGES, 0.0)
    for number in fold.unique():
        held, kept = fold == number, fold != number
        for ridge in _RIDGES:
            matrix = kernel[kept][:, kept] + ridge * torch.eye(int(kept.sum())).to(kernel)
            guess = kernel[held][:, kept] @ torch.linalg.solve_ex(matrix, errors[kept]).result
            totals[ridge] += float((errors[held] - guess).square().sum())
    return min(totals.values())
