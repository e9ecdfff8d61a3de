"""Whole default runs against exact solutions. With `-s` each prints its figures."""

from functools import cache
from statistics import fmean

import pytest
from bare import started, trained
from calibration import GAMES, true_errors
from exact_games import AWKWARD, KINDS, LARGER, UNITS, CrowdInDrift, Dense, Restated, Rotated

import lightning_mfg as mfg
from lightning_mfg.evaluation.scores import score
from lightning_mfg.games.published import PUBLISHED
from lightning_mfg.method.equilibrium import Equilibrium
from lightning_mfg.method.iteration import train

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def solve(tmp_path_factory):
    def metrics(name, game, **options):
        quiet = {"model": {"report": False}, "trainer": {"enable_progress_bar": False}}
        found = mfg.solve(game, log_dir=tmp_path_factory.mktemp("logs"), **quiet, **options).metrics
        print(f"\nFIGURES {name}:", {key: float(f"{x:.3g}") for key, x in found.items() if x is not None})
        return found

    return metrics


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_default_is_ten_times_as_accurate_as_the_paper(name, solve):
    row = PUBLISHED[name]
    found = solve(name, row.build())
    assert found["converged"] and found["control_error"] <= 1e-2 and found["peak_memory_mb"] < 2000
    assert found["mean_error"] <= 5e-3
    for key, published in row.means.items():
        assert abs(found[key]) <= published / 10


@pytest.mark.parametrize("name", [*(kind.__name__ for kind in KINDS), *AWKWARD, *LARGER])
def test_the_default_solves_each_kind_of_game(name, solve):
    found = solve(name, ({kind.__name__: kind for kind in KINDS} | AWKWARD | LARGER)[name]())
    assert found["converged"] and found["re1"] <= 3e-3 and found["control_error"] <= 1e-2


CONTROL_ERRORS = [
    *[("Assets", 2e-2), ("Assets5000", 2e-2), ("Wells", 5e-2), ("Vehicles", 3e-2)],
    *[("ManyGoals", 5e-2), ("SkewedWells", 5e-2), ("Deadline", 5e-2), ("CrowdMotion", 2.5e-2)],
    *[("SkewedValleys", 5e-2), ("Quota", 5e-2), ("Lifts", 3e-2)],
]


@pytest.mark.parametrize(("name", "bound"), CONTROL_ERRORS)
def test_the_default_finds_the_control_of_other_peoples_games(name, bound):
    found = true_errors(trained(GAMES[name]()))
    print(f"\nFIGURES {name}:", found)
    assert found["control"] <= bound


@pytest.mark.parametrize("name", ["Kuramoto", "DiscountedLQ", "PeriodicAversion", "PriceFormation"])
def test_the_default_finds_the_control_at_every_time(name):
    found = true_errors(trained(GAMES[name]()))
    assert found["control"] <= 2e-2 and found["worst_control"] <= 5e-2


@pytest.mark.parametrize("seed", range(5))
def test_the_default_finds_the_portfolios_on_each_seed(seed):
    assert true_errors(trained(GAMES["Portfolios"](), seed=seed))["control"] <= 3e-2


def test_the_default_finds_the_value_of_a_long_epidemic():
    assert true_errors(trained(GAMES["Epidemic"]()))["value"] <= 1e-2


@pytest.mark.parametrize("name", ["Quadcopter", "Obstacles"])
def test_the_default_comes_near_the_references_cost(name):
    found = true_errors(trained(GAMES[name]()))
    assert found["cost"] <= 1.03 * found["reference_cost"]


@pytest.fixture(scope="module")
def in_own_units(solve):
    return cache(lambda seed: solve(f"own units, seed {seed}", CrowdInDrift(), seed=seed))


@pytest.mark.parametrize("units", UNITS)
def test_other_units_change_the_errors_no_more_than_other_seeds(units, solve, in_own_units):
    # Rounding soon parts two runs of one seed, so a single run in other units is one more draw: take means.
    game = Restated(CrowdInDrift(), **UNITS[units])
    found = [solve(f"{units} units, seed {seed}", game, seed=seed) for seed in range(3)]
    assert all(run["converged"] for run in found)
    for key in ("re1", "control_error"):
        own = [in_own_units(seed)[key] for seed in range(3)]
        assert fmean(run[key] for run in found) - fmean(own) <= max(own) - min(own)


@pytest.mark.parametrize("dim", [100, 1000])
def test_the_default_solves_a_crowd_of_full_rank(dim, solve):
    found = solve(f"full rank, d = {dim}", mfg.LQ2(dim=dim, full_rank=True, volatility=0.5))
    assert found["converged"] and found["re1"] <= 5e-3 and found["control_error"] <= 3e-2


def test_the_default_solves_a_thin_crowd_in_a_hundred_dimensions(solve):
    found = solve("LQ-2, d = 100", mfg.LQ2(dim=100))
    assert found["converged"] and found["re1"] <= 2e-3 and found["control_error"] <= 1e-2


def test_the_default_solves_a_game_of_dense_matrices(solve):
    found = solve("Dense", Dense())
    assert found["converged"] and found["re1"] <= 5e-3 and found["control_error"] <= 3e-2


def test_the_default_solves_a_hundred_nonlinear_games_mixed_by_a_rotation(solve):
    found = solve("Rotated", Rotated())
    assert found["converged"] and found["re1"] <= 5e-3 and found["control_error"] <= 3e-2


@pytest.mark.parametrize(
    "game", [mfg.LQ1, mfg.LQ2, mfg.LQ3, mfg.SystemicRisk, mfg.TargetTracking, mfg.Barrier]
)
def test_no_seed_diverges(game):
    # With no reference, the cost must be near that of the grid.
    grid_cost = {mfg.TargetTracking: 2.182, mfg.Barrier: 2.443}.get(game)
    reference, errors = game().reference(), []
    for seed in range(20):
        method = started(game(), seed=seed, max_steps=200)
        train(method)
        found = score(Equilibrium(method.networks, method.buffer), reference, final=False)
        assert not method.fault
        errors.append(found["re1"] if grid_cost is None else abs(found["cost"] / grid_cost - 1))
    print(f"\nFIGURES twenty seeds of {game.__name__}: worst {max(errors):.2g}")
    assert max(errors) < 0.1
