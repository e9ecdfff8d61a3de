import copy
import html
import io
import math
import re

import numpy as np
import pytest
import torch
from bare import trained
from panels import assert_each_fits_in_one_axes
from PIL import Image
from roaming import BOX, SMALL, Everything, roam

import lightning_mfg as mfg
from lightning_mfg.report.compare import write_comparison
from lightning_mfg.report.extended.catalogue import EXTENDED_ENTRIES
from lightning_mfg.report.page import write_report
from lightning_mfg.report.selection import scene_of
from lightning_mfg.training.callbacks.scores import reference_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

FIELDS, MOTION = {"overview", "value", "controls"}, {"crowd", "animation", "snapshots", "paths"}
PLANE = {"value_plane", "control_field"}
THOROUGH = pytest.mark.thorough
GAMES = {
    "savers": mfg.Aiyagari,
    "ring": mfg.RingRoad,
    "producers": mfg.Cournot,
    "epidemic": mfg.Epidemic,
    "room": mfg.Evacuation,
    "two": lambda: mfg.TwoPopulations(share=0.25),
    "wide": lambda: roam(30, horizon=math.inf),
    "moods": lambda: Everything(moods=8),
}


@pytest.fixture(scope="module")
def solved():
    made = {}

    def solution(name, seed=0):
        if (name, seed) not in made:
            learnt = trained(GAMES[name](), seed=seed, max_steps=2, time_steps=10, **SMALL)
            made[name, seed] = mfg.Solution(learnt)
        return made[name, seed]

    return solution


def drawn(name, *solutions, reference=None):
    return next(x for x in EXTENDED_ENTRIES if x.name == name).draw(scene_of(solutions, reference))


def keys(figure):
    """The legend's colour for each of its names."""
    (box,) = figure.legends
    return {text.get_text(): key.get_color() for text, key in zip(box.texts, box.legend_handles, strict=True)}


def curves(axes, color):
    """The points of each solid curve of this colour."""
    return [x.get_xydata() for x in axes.lines if x.get_color() == color and x.get_linestyle() == "-"]


def dashed(axes):
    return [x.get_xydata() for x in axes.lines if x.get_linestyle() == "--" and len(x.get_xdata()) > 2]


def marked(figure, name):
    """The points of each line that has the colour of this key, in the first panel."""
    return [x.get_xydata().tolist() for x in figure.axes[0].lines if x.get_color() == keys(figure)[name]]


def area(curve):
    return np.sum(np.diff(curve[:, 0]) * (curve[1:, 1] + curve[:-1, 1]) / 2)


def read(page):
    """The names of a page's figures, and its words."""
    source = page.read_text(encoding="utf-8")
    return set(re.findall('<figure id="(.*?)"', source)), html.unescape(re.sub("<[^>]*>", "", source))


@pytest.mark.parametrize(
    ("name", "figures", "words"),
    [
        ("savers", {"density", "shares"}, "no horizon · discount 0.05"),
        pytest.param("ring", MOTION, "horizon 3", marks=THOROUGH),
        ("epidemic", {"shares"}, "horizon 360"),
        pytest.param(
            "room", MOTION | PLANE | {"mean", "mass"}, "control (velocity in x, vel", marks=THOROUGH
        ),
        pytest.param("wide", {"density", "control_field"}, "z₁ and z₂ of 30 components", marks=THOROUGH),
        pytest.param(
            "moods",
            MOTION | PLANE | {"mean", "mass", "shares"},
            "8 kinds of agent are drawn as one",
            marks=THOROUGH,
        ),
    ],
)
def test_a_page_has_the_figures_that_its_game_calls_for(solved, tmp_path, name, figures, words):
    main = write_report(solved(name), tmp_path)
    found, text = read(tmp_path / "report.html")
    assert found == figures | FIELDS == {file.stem for file in (tmp_path / "figures").iterdir()}
    assert set(main) == found - {"animation", "value_plane"}
    assert words in text
    assert re.findall(r"Not drawn \((.*?)\)", text) == ["Cost, Loss"]


@pytest.mark.parametrize("name", ["savers", "wide"])
def test_with_no_horizon_no_figure_speaks_of_time(solved, name):
    figure = solved(name).plot()
    words = [x for axes in figure.axes for x in (axes.get_xlabel(), axes.get_ylabel(), axes.get_title())]
    assert ("wealth" if name == "savers" else "z₁") in words
    assert not [x for x in words if re.search(r"\bt\b", x)]


@pytest.mark.parametrize(
    ("name", "figure", "message"),
    [
        ("savers", "animation", "a horizon: choose one of density, shares, controls, value"),
        ("producers", "density", "no horizon: choose one of crowd, animation, snapshots"),
        ("epidemic", "paths", "a continuous component: choose one of shares, controls, value"),
        ("ring", "mean", "no circle"),
        ("ring", "mass", "an absorbing wall"),
        ("ring", "diagonal", "only for a game with a horizon and no domain"),
        ("ring", "control_mean", "only for a game with common noise: choose one of crowd"),
        ("ring", "contrlos", "did you mean controls"),
    ],
)
def test_a_figure_that_does_not_apply_is_refused_in_one_line(solved, name, figure, message):
    with pytest.raises(mfg.InputError, match=message) as caught:
        solved(name).plot(figure)
    assert "\n" not in str(caught.value)


def test_each_wall_is_drawn_where_it_is_and_as_what_it_does(solved):
    room = solved("room").plot("paths")
    assert marked(room, "absorbing wall")[0] == [[1, 0], [1, 1]]
    assert marked(room, "reflecting wall")[:3] == [[[0, 0], [0, 1]], [[0, 0], [1, 0]], [[0, 1], [1, 1]]]
    ((start, end),) = marked(solved("savers").plot("value"), "constraining wall")
    assert start[0] == end[0] == 0


def test_each_kind_has_its_own_control_under_the_game_s_names(solved):
    solution = solved("savers")
    figure = solution.plot("controls")
    (axes,) = figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("wealth", "consumption")
    for level in (0, 1):
        ((x, u),) = (curve.T for curve in curves(axes, keys(figure)[f"income level = {level}"]))
        assert x[0] == 0
        assert u == pytest.approx(solution.control(0, np.c_[x, 0 * x + level])[:, 0].numpy(), rel=1e-4)


def test_the_area_under_a_density_is_the_share_of_its_kind(solved):
    for axes, share in zip(solved("two").plot("snapshots").axes, (0.75, 0.25), strict=False):
        assert [area(line.get_xydata()) for line in axes.lines] == pytest.approx([share] * 6, abs=0.04)


def test_a_density_shrinks_with_the_mass_that_remains(solved):
    solution = solved("producers")
    areas = [area(line.get_xydata()) for line in solution.plot("snapshots").axes[0].lines[:6]]
    mass = solution.mass(np.arange(6.0)).numpy()
    assert mass[-1] < 0.8
    assert areas == pytest.approx(mass, abs=0.05)
    assert solution.plot("mass").axes[0].lines[0].get_ydata()[::20] == pytest.approx(mass)


def test_agents_on_a_wall_are_counted_and_their_spike_is_marked_as_cut(solved):
    def start(n):
        return torch.rand(n, 1) * (torch.rand(n, 1) > 0.3)

    game = roam(horizon=math.inf, discount=1.0, domain=BOX, sample_initial=start)
    solution = mfg.Solution(trained(game, max_steps=1, **SMALL))
    z, weights, _ = solution._equilibrium.crowd.table
    z.copy_(torch.linspace(-3 / 7, 1, z.shape[1]).clamp_min(0)[:, None])
    weights.fill_(1 / z.shape[1])
    figure = solution.plot("density")
    (note,) = (key for key in keys(figure) if "on the wall" in key)
    assert float(note.removesuffix("% on the wall at 0")) == pytest.approx(30, abs=1)
    assert "peak above the scale" in keys(figure)


def test_a_path_does_not_cut_across_a_circle_and_ends_at_its_exit(solved):
    figure = solved("ring").plot("paths")
    steps = np.array(figure.axes[0].collections[0].get_segments())[..., 1]
    assert "joined ends" in keys(figure)
    assert steps.max() > 1 and np.abs(np.diff(steps)).max() <= 0.5

    figure = solved("producers").plot("paths")
    steps = np.array(figure.axes[0].collections[0].get_segments())[..., 1]
    (exits,) = marked(figure, "exit")
    assert len(exits) == np.sum(steps[:, 1] == 0) > 0 and steps[:, 0].min() > 0


def test_each_kind_has_its_own_mean_and_shares_that_never_change_are_bars(solved):
    figure = solved("two").plot("mean")
    names = ("kind = 0", "kind = 1", "whole crowd")
    first, second, whole = (curves(figure.axes[0], keys(figure)[name])[0][:, 1] for name in names)
    assert (first[0], second[0]) == pytest.approx((-1, 1), abs=0.15)
    assert 0.75 * first + 0.25 * second == pytest.approx(whole, abs=0.03)
    (axes,) = solved("two").plot("shares").axes
    assert axes.get_xlabel() == "kind"
    assert [bar.get_height() for bar in axes.patches] == pytest.approx([0.75, 0.25], abs=0.02)


def test_finite_states_are_curves_in_time_and_none_hides_another(solved):
    solution = copy.copy(solved("epidemic"))
    shares = np.array([line.get_ydata() for line in solution.plot("shares").axes[0].lines])
    assert shares[:, 0] == pytest.approx([0.99, 0.01, 0], abs=0.005)
    assert shares.sum(0) == pytest.approx(1, abs=1e-4)
    solution.control = lambda t, z: z.clamp(max=1)
    apart, below, above = (line.get_linewidth() for line in solution.plot("controls").axes[0].lines)
    assert below > above == apart


def test_the_grid_s_mass_and_densities_are_drawn_beside_the_learnt_ones(solved):
    solution = solved("producers")
    grid = reference_of(solution.game, True)
    (mass,) = dashed(drawn("mass", solution, reference=grid).axes[0])
    assert mass[:, 1] == pytest.approx(grid.mass(mass[:, 0]).numpy())
    densities = dashed(drawn("snapshots", solution, reference=grid).axes[0])
    assert [area(curve) for curve in densities] == pytest.approx(mass[::20, 1], abs=0.03)


def test_among_many_kinds_the_arrows_are_the_control_of_the_commonest(solved):
    solution = solved("moods")
    arrows = [axes.collections[-1] for axes in solution.plot("control_field").axes[:3]]
    assert all(field.N > 50 for field in arrows)
    kind = scene_of([solution]).commonest.values
    z = np.c_[arrows[1].get_offsets(), np.tile(kind, (arrows[1].N, 1))]
    assert np.c_[arrows[1].U, arrows[1].V] == pytest.approx(solution.control(0.5, z)[:, :2].numpy(), abs=1e-5)


@pytest.mark.parametrize("name", ["savers", "epidemic", "two", "moods"])
def test_every_figure_fits_in_one_axes(solved, name):
    assert_each_fits_in_one_axes(solved(name))


def test_a_discrete_component_is_drawn_by_its_shares_and_refused_elsewhere(solved):
    assert solved("savers").plot("crowd", components="income level").axes[0].get_ylabel() == "share"
    with pytest.raises(mfg.InputError, match="needs a continuous component, and components has income level"):
        solved("savers").plot("value", components=1)


def test_the_animation_moves_and_leaves_the_random_state_alone(solved):
    solution = solved("room")
    before = torch.get_rng_state()
    film = Image.open(io.BytesIO(solution.plot("animation").encoded()))
    assert film.n_frames == 11
    assert torch.equal(torch.get_rng_state(), before)


def test_a_comparison_draws_each_kind_s_mean_over_the_runs(solved, tmp_path):
    runs = [solved("savers"), solved("savers", seed=1)]
    found, text = read(write_comparison(runs, tmp_path))
    assert found == {"value", "controls", "density", "shares"} and text.count("Run: run 1.") == 1
    figure = drawn("value", *runs)
    ((x, v),) = (curve.T for curve in curves(figure.axes[0], keys(figure)["income level = 1"]))
    assert v == pytest.approx(np.mean([s.value(0, np.c_[x, 0 * x + 1]).numpy() for s in runs], 0), rel=1e-4)
    assert len(figure.axes[0].collections) == 2


@pytest.mark.parametrize("name", ["savers", *(pytest.param(x, marks=THOROUGH) for x in ("epidemic", "two"))])
def test_a_diverged_run_gets_a_page_that_says_so(solved, tmp_path, name):
    learnt = copy.copy(solved(name)._equilibrium)
    learnt.networks = copy.deepcopy(learnt.networks)
    for weights in learnt.networks.parameters():
        weights.data.fill_(math.nan)
    write_report(mfg.Solution(learnt), tmp_path)
    found, text = read(tmp_path / "report.html")
    assert "shares" in found and "value" not in found
    assert "has diverged" in text and "Error:" not in text


@THOROUGH
def test_a_sweep_of_a_game_with_no_horizon_draws_its_costs(tmp_path):
    options = {"max_steps": 2, "data": SMALL, "log_dir": tmp_path, "trainer": {"limit_val_batches": 0}}
    sweep = mfg.sweep(lambda coupling: mfg.Kuramoto(coupling), [1.0, 2.0], **options)
    above, below = sweep.plot().axes
    assert above.lines[0].get_ydata() == pytest.approx([s.metrics["cost"] for s in sweep.solutions])
    assert below.get_xlabel() == "coupling"
