"""Whether a solution's residual follows a shape of the crowd that its networks do not see."""

import torch
from torch import Tensor

from lightning_mfg.method.networks.summary import Seen
from lightning_mfg.method.scenarios.buffer import members
from lightning_mfg.method.scenarios.equilibrium import ScenarioEquilibrium
from lightning_mfg.method.scenarios.variation import varied
from lightning_mfg.method.scenarios.worlds import blocks

_COPIES, _ROWS, _MOST_SCENARIOS = 4, 3, 64
_FOLDS, _RIDGES = 4, (0.01, 0.3)
_REACH = 0.4
_NUMBERS, _FEWEST_AT_ONCE = 2**23, 16


def unseen_share(solved: ScenarioEquilibrium) -> float:
    """Of the residual that the value's sight leaves, the share that the whole summary predicts.

    Both regressions are tried on scenarios that they were not fitted to.
    """
    game, networks, total = solved.game, solved.networks, len(solved.agents.z)
    chosen = torch.arange(0, total, max(1, total // _MOST_SCENARIOS), device=game.device).repeat(_COPIES)
    assert networks.chart is not None and networks.chart.summary is not None
    # In a residual's step each agent of a crowd splits in two, and branches at its jumps.
    width = solved.agents.z.shape[1] * (
        (2 + game.options.jump_count) * networks.chart.summary.size + game.noise_dim
    )
    pieces = [_residuals(solved, part) for part in chosen.split(max(_FEWEST_AT_ONCE, _NUMBERS // width))]
    t, z, summaries, residuals = map(torch.cat, zip(*pieces, strict=True))
    seen = Seen(summaries, blocks(len(chosen), len(z), game.device))
    near = (-((t - t.T) / game.horizon).square() * (not game.options.stationary)).exp()
    kernel, fold = near * (1 + _alike(networks.scales.standard(z))), seen.rows % _FOLDS
    by_sight, by_all = (
        _left(kernel * (1 + _alike(features)), residuals, fold)
        for features in (networks.value_net.sight(seen, z), seen.summaries[seen.rows])
    )
    return 1 - by_all / max(by_sight, 1e-300)


def _residuals(solved: ScenarioEquilibrium, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """In variations of these scenarios: some times and states, the crowds' summaries, and the residuals."""
    game, networks = solved.game, solved.networks
    agents = varied(game, networks, solved.agents.rows(chosen), _REACH)
    shares = (chosen[:, None] + 0.5) / len(solved.agents.z)
    crowd = solved.society.worlds(shares.to(game.dtype) * game.horizon, agents)
    z, generator = members(agents.z, _ROWS).flatten(0, 1), solved.generator(crowd)
    t = crowd.per_row(crowd.t, len(z))
    found = generator.residuals(crowd, t, z, solved.control(t, z, crowd), generator.noise(len(z))).by_noise
    residuals = (found.mean(0) - generator.level.rate(t)).double().nan_to_num(0, 0, 0)
    return t, z, crowd.summaries(networks), residuals


def _alike(features: Tensor) -> Tensor:
    x = (features - features.mean(0)).double()
    return x @ x.T / x.square().sum(1).mean().clamp_min(1e-300)


def _left(kernel: Tensor, errors: Tensor, fold: Tensor) -> float:
    """The least sum of squares that a ridge regression leaves in the folds that it has not seen."""
    totals = dict.fromkeys(_RIDGES, 0.0)
    for number in range(_FOLDS):
        held, kept = fold == number, fold != number
        for ridge in _RIDGES:
            matrix = kernel[kept][:, kept] + ridge * torch.eye(int(kept.sum())).to(kernel)
            guess = kernel[held][:, kept] @ torch.linalg.solve_ex(matrix, errors[kept]).result
            totals[ridge] += float((errors[held] - guess).square().sum())
    return min(totals.values())
