"""The figures of a game with common noise."""

import copy
import math
import types

import numpy as np
import pytest
import torch
from bare import trained
from herd import Herd, Weather
from matplotlib.figure import Figure
from panels import assert_each_fits_in_one_axes
from roaming import SMALL
from scenario_games import CommonLQ

import lightning_mfg as mfg
from lightning_mfg.report.anarchy import anarchy_figure
from lightning_mfg.report.compare import write_comparison
from lightning_mfg.report.page import write_report
from lightning_mfg.report.scenarios.catalogue import SCENARIO_ENTRIES
from lightning_mfg.report.scenarios.close_ups import TYPICAL
from lightning_mfg.report.selection import scene_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

ALWAYS = {
    "overview",
    "mean",
    "spread",
    "control_mean",
    "scenarios",
    "value",
    "controls",
    "controls_by_scenario",
}
GAMES = {
    "herd": lambda: Herd(0.4),
    "wide": lambda: CommonLQ(12, 1),
    "weather": Weather,
    "climate": lambda: Weather(math.inf, "reflect"),
    "portfolios": mfg.Portfolios,
}


@pytest.fixture(scope="module")
def solved():
    made = {}

    def solution(name, seed=0):
        if (name, seed) not in made:
            learnt = trained(
                GAMES[name](), seed=seed, max_steps=2, time_steps=10, width=8, batch_size=32, **SMALL
            )
            made[name, seed] = mfg.Solution(learnt)
        return made[name, seed]

    return solution


def drawn(name, scene):
    return next(x for x in SCENARIO_ENTRIES if x.name == name).draw(scene)


@pytest.mark.parametrize(
    ("name", "further"),
    [
        pytest.param("wide", {"paths", "snapshots", "control_field"}, marks=pytest.mark.thorough),
        ("weather", {"paths", "snapshots", "shares", "mass"}),
        pytest.param("climate", {"density", "shares"}, marks=pytest.mark.thorough),
    ],
)
def test_a_page_has_the_figures_that_its_game_calls_for(name, further, solved, tmp_path):
    before = torch.get_rng_state()
    solution = solved(name)
    torch.set_rng_state(before)
    write_report(solution, tmp_path)
    assert {file.stem for file in (tmp_path / "figures").iterdir()} == ALWAYS | further
    page = (tmp_path / "report.html").read_text()
    assert "Error:" not in page and "common noise dimension 1" in page
    assert torch.equal(torch.get_rng_state(), before)


def test_a_fan_holds_its_share_of_the_scenarios_means(solved):
    scene = scene_of([solved("weather")])
    place, wind = drawn("mean", scene).axes
    assert (place.get_ylabel(), wind.get_ylabel()) == ("mean of place", "wind")
    z, weights = scene.draws.z[-1], scene.draws.weights[-1]
    means = [np.average(x[:, 1], weights=w) for x, w in zip(z, weights, strict=True)]
    assert place.lines[-1].get_ydata()[-1] == pytest.approx(np.median(means))
    for band, edges in zip(place.collections, ([0.05, 0.95], [0.25, 0.75]), strict=True):
        t, y = band.get_paths()[0].vertices.T
        assert np.unique(y[t == t.max()]) == pytest.approx(np.quantile(means, edges))


def test_a_shock_to_all_widens_the_fan_of_the_mean_and_not_that_of_the_spread(solved):
    scene = scene_of([solved("herd")])
    ends = [[x.get_ydata()[-1] for x in drawn(name, scene).axes[0].lines] for name in ("mean", "spread")]
    assert np.ptp(ends[0]) > 4 * np.ptp(ends[1]) > 0


def test_controls_and_their_references_are_taken_in_the_scenarios_own_crowd(solved):
    solution = copy.copy(solved("wide"))
    solution.control = lambda t, z, crowd: crowd.mean(0).expand_as(z)
    scene = scene_of([solution], reference=solution)
    means = scene.close_ups.z[5, :, :, 0].mean(1)
    assert np.ptp(means) > 0.1
    levels = [line.get_ydata()[0] for line in drawn("controls_by_scenario", scene).axes[0].lines]
    assert levels == pytest.approx(means.repeat(2), abs=1e-4)
    assert drawn("controls", scene).axes[0].lines[2].get_ydata()[0] == pytest.approx(means[TYPICAL], abs=1e-4)


def test_agents_are_drawn_in_what_moves_and_tells_them_apart(solved):
    assert scene_of([solved("weather")]).shown == [1] and scene_of([solved("portfolios")]).shown == [0]


def test_the_average_density_has_the_average_mass(solved):
    scene = scene_of([solved("weather")])
    panels = drawn("snapshots", scene).axes[:2]
    areas = [np.trapezoid(*axes.lines[5].get_data()[::-1]) for axes in panels]
    assert sum(areas) == pytest.approx(scene.draws.weights[-1].sum(1).mean(), rel=0.02)


def test_a_notebook_gets_an_overview_and_is_told_what_it_cannot_have(solved):
    assert len(solved("herd").plot().subfigs) == 4
    with pytest.raises(mfg.InputError, match=r"needs a game with an absorbing wall.*controls_by_scenario"):
        solved("herd").plot("mass")


def test_each_axes_gets_a_scenario(solved):
    pair = Figure().subplots(2)
    solved("herd").plot("crowd", ax=pair)
    assert [axes.get_title() for axes in pair] == ["scenario 1", "scenario 2"]


@pytest.mark.thorough
def test_every_figure_fits_in_one_axes(solved):
    assert_each_fits_in_one_axes(solved("weather"))


def test_the_drift_is_drawn_in_the_scenarios_own_crowd(solved):
    scene = scene_of([solved("wide")])
    view, u = scene.views[TYPICAL], np.zeros((3, 12))
    z, population = view.sample(0.5)[:3], types.SimpleNamespace()
    population.mean = torch.from_numpy(view.sample(0.5).mean(0, keepdims=True)).float().expand(3, -1)
    exact = scene.game.drift(
        torch.full((3, 1), 0.5), torch.from_numpy(z).float(), torch.zeros(3, 12), population
    )
    assert view.drift(0.5, z, u) == pytest.approx(exact.numpy(), abs=1e-4)


def test_the_price_of_anarchy_is_drawn_in_the_users_axes(solved):
    figure = Figure()
    pair = figure.subplots(1, 2)
    assert anarchy_figure(solved("herd"), solved("herd"), "title", pair) is figure
    assert [axes.get_title()[:11] for axes in pair] == [
        "The equilib",
        "The planner",
    ] and not figure.get_suptitle()


@pytest.mark.thorough
def test_several_runs_share_one_page(solved, tmp_path):
    page = write_comparison([solved("herd"), solved("herd", 1)], tmp_path).read_text()
    assert "Error:" not in page and 'id="controls"' in page and 'id="mean"' in page


@pytest.mark.parametrize("name", ["herd", "climate"])
def test_two_solutions_stand_side_by_side_under_the_same_scenarios(name, solved):
    left, right = anarchy_figure(solved(name), solved(name), "title").axes[:2]
    assert np.array_equal(left.lines[0].get_ydata(), left.lines[1].get_ydata()) and right.lines


@pytest.mark.thorough
def test_a_diverged_run_still_gets_its_page(solved, tmp_path):
    learnt = copy.copy(solved("herd")._equilibrium)
    learnt.networks = copy.deepcopy(learnt.networks).requires_grad_(False)
    for weight in learnt.networks.parameters():
        weight.fill_(math.nan)
    write_report(mfg.Solution(learnt), tmp_path)
    assert "the run has diverged" in (tmp_path / "report.html").read_text()
