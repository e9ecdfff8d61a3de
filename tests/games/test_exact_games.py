"""The test games deserve the trust that the accuracy tests put in them."""

import pytest
import torch
from exact_games import AWKWARD, KINDS, Dense, Rotated

from lightning_mfg.method.crowd.own_crowd import simulate_crowd
from lightning_mfg.method.paths import quiet_costs
from lightning_mfg.problem.placed import PlacedGame


def equilibrium(game, reference):
    """The crowd and paths that the reference's control makes under the game's own code."""

    def control(t, z):
        return reference.control(t.item(), z).float()

    return control, *simulate_crowd(PlacedGame(game), control, 1024, 50, 256)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", KINDS)
def test_without_the_feature_the_control_is_a_fifth_different(kind):
    game, plain = kind(), kind(on=False)
    exact, other = game.reference(), plain.reference()
    paths = equilibrium(game, exact)[2]
    times = [(level, level / 50 * game.horizon) for level in range(0, 50, 5)]
    own = torch.cat([exact.control(t, paths[level]) for level, t in times])
    without = torch.cat([other.control(min(t, plain.horizon), paths[level]) for level, t in times])
    assert (own - without).norm() >= 0.2 * own.norm()


@pytest.mark.slow
@pytest.mark.parametrize("build", [*KINDS, AWKWARD["merton"], Dense, lambda: Rotated(10)])
def test_the_reference_is_the_cost_of_its_control(build):
    game = build()
    reference = game.reference()
    control, crowd, paths = equilibrium(game, reference)

    def value(t, z):
        # The rows come in runs of one time each, and these references take one time.
        times, counts = t.flatten().unique_consecutive(return_counts=True)
        runs = zip(times.tolist(), z.split(counts.tolist()), strict=True)
        return torch.cat([reference.value(min(time, game.horizon), rows).float() for time, rows in runs])

    costs = quiet_costs(PlacedGame(game), control, crowd, value, paths[0], 100)
    assert costs.mean() == pytest.approx(reference.value(0.0, paths[0]).mean().item(), rel=0.05)
