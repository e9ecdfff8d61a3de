"""Whole default runs with common noise, and of a planner, against their answers. `-s` prints the figures."""

import pytest
from calibration import fault
from extended_study import row
from scenario_study import ALL, NO_ANSWER, study

pytestmark = pytest.mark.slow

BOUNDS = {"control": 1e-2, "mean": 1e-2, "cost": 1e-2}
# Many dimensions; a fine shape of the crowd; a density; and a phase that nothing holds.
LOOSER = dict.fromkeys(
    ["CommonLQ100", "CommonLQ100OneNoise", "DenseLQ", "Ripple", "Crowded", "Kuramoto"], 2e-2
)


@pytest.mark.parametrize("name", [name for name in ALL if name not in NO_ANSWER])
def test_the_default_solves_the_game_and_passes(name):
    line = study(name)
    print("\nFIGURES", row(line))
    bounds = BOUNDS | ({"control": LOOSER[name]} if name in LOOSER else {})
    if "mixing_time" in line and "cost" in line:  # The steady scenarios differ, and the run says by how much.
        bounds["cost"] = max(bounds["cost"], 3 * line["cost_stderr"] / abs(line["simulated_cost"]))
    assert line["converged"] and not {key for key, bound in bounds.items() if line.get(key, 0) > bound}
    assert not fault(line)


def test_krusell_and_smiths_economy_passes():
    assert study("KrusellSmith")["converged"]


def test_with_next_to_no_shock_it_has_aiyagaris_capital():
    assert study("CalmKrusellSmith")["first_mean"] == pytest.approx(0.3057, rel=1e-2)
