"""`plot` for a paper: the user's axes, the components of their choice, and their names."""

import io

import matplotlib
import numpy as np
import pytest
import torch
from bare import trained
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver
from panels import assert_each_fits_in_one_axes
from sampler import sample
from scipy.signal import find_peaks

import lightning_mfg as mfg
from lightning_mfg.evaluation.verdict import CHECKS
from lightning_mfg.report.page import write_report
from lightning_mfg.report.sweep import sweep_figure

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

STATES = [r"$5 or $\oops{", "_100% <script>", "R&D", "split"]
CONTROLS = ["$u$", "effort", "rest"]


class Firms(mfg.Game):
    """Three Gaussian components that are steered, and one in which the firms form two groups."""

    def __init__(self):
        super().__init__(4, 3, state_names=STATES, control_names=CONTROLS)

    def sample_initial(self, n):
        return 0.3 * torch.randn(n, 4) + torch.tensor([0, 0, 0, 1.0]) * torch.randn(n, 1).sign()

    def drift(self, t, z, u, population):
        return torch.cat([u + torch.tensor([1.0, -2.0, 0]), 0 * u[:, :1]], 1)

    def diffusion(self, t, z, u, population):
        return 0.1

    def running_cost(self, t, z, u, population):
        return u.square().sum(1) + z[:, :3].square().sum(1)


def solved(game):
    return mfg.Solution(trained(game, max_steps=2, time_steps=10, num_particles=5632, batch_size=32))


@pytest.fixture(scope="module")
def firms():
    return solved(Firms())


@pytest.fixture(scope="module")
def many():
    return solved(mfg.LQ2(dim=40, volatility=0.01))


def axes_of(*shape):
    return Figure().subplots(*shape)


def arrows(axes):
    (field,) = (x for x in axes.collections if isinstance(x, Quiver))
    return np.asarray(field.get_offsets()), np.c_[field.U, field.V]


def test_every_figure_fits_in_one_axes(firms, many):
    assert_each_fits_in_one_axes(firms)
    assert_each_fits_in_one_axes(many)


def test_the_users_axes_keep_their_style_their_title_and_their_formulas(firms):
    with matplotlib.rc_context({"font.size": 17}):
        axes, settings = axes_of(), dict(matplotlib.rcParams.copy())
        axes.set_title(r"$\alpha$")
        firms.plot("crowd", ax=axes, components=[0, 2]).savefig(io.BytesIO())
        assert dict(matplotlib.rcParams.copy()) == settings
    assert axes.get_title() == r"$\alpha$" and axes.title.get_parse_math()
    assert axes.xaxis.label.get_fontsize() == 17
    assert not axes.xaxis.label.get_parse_math() and axes.yaxis.label.get_parse_math()


def test_snapshots_take_a_time_for_each_axes(firms):
    row = axes_of(1, 3)
    firms.plot("snapshots", ax=row)
    assert [axes.get_title() for axes in row] == ["t = 0", "t = 0.5", "t = 1"]


def test_with_no_name_each_axes_gets_a_figure_of_the_overview(firms):
    square = axes_of(2, 2)
    firms.plot(ax=square)
    assert all(axes.has_data() for axes in square.flat)


def test_components_go_by_index_or_name_and_in_the_order_given(firms, many):
    for components in [(2, 0), ["R&D", STATES[0]], np.array([-2, 0]), ["z3", "z1"]]:
        axes = firms.plot("crowd", components=components).axes[0]
        assert (axes.get_xlabel(), axes.get_ylabel()) == ("R&D", STATES[0])
    panels = many.plot("mean", components=[39, 5, "z₂"]).axes
    assert [axes.get_ylabel() for axes in panels] == ["mean of z₄₀", "mean of z₆", "mean of z₂"]
    t, mean = panels[1].lines[0].get_data()
    assert mean == pytest.approx(many.mean(t)[:, 5].numpy())
    assert len(many.plot(components=[3, 4, 5]).subfigs) >= 3


def test_every_component_of_the_control_is_drawn_or_those_that_are_chosen(firms, many):
    def labels(solution, components=None):
        return [axes.get_ylabel() for axes in solution.plot("controls", components=components).axes]

    assert labels(firms) == CONTROLS and labels(firms, "rest") == ["rest"]
    assert labels(many, [7, 30]) == ["u₈", "u₃₁"] and labels(many, "u40") == ["u₄₀"]


def test_the_arrows_are_the_control_or_else_the_drift_and_say_which(firms):
    walkers = solved(mfg.TargetTracking())
    walkers.plot("control_field", ax=(axes := axes_of()))
    z, u = arrows(axes)
    assert u == pytest.approx(walkers.control(0.5, z).numpy(), abs=1e-5)
    assert "× control (" in axes.get_legend().get_texts()[0].get_text()

    still = mfg.Solution(firms._equilibrium)
    still.control = lambda t, z: 0.5 + 0 * z[:, :3]
    still.plot("control_field", ax=(axes := axes_of()), components=[1, 2])
    assert np.allclose(arrows(axes)[1], [-1.5, 0.5])
    assert axes.get_legend().get_texts()[0].get_text().endswith("× drift of (_100% <script>, R&D)")


def test_an_arrow_is_as_long_as_its_stated_factor_says(firms):
    fading = mfg.Solution(firms._equilibrium)
    fading.control = lambda t, z: torch.tensor([-1.0, 2.0, 0]) + 10**t + 0 * z[:, :3]
    panels = fading.plot("control_field").axes[:3]
    stated = [float(axes.get_title().split("× ")[1]) for axes in panels]
    assert stated == pytest.approx([1 / axes.collections[-1].scale for axes in panels])
    assert stated[0] > 5 * stated[2] and panels[0].collections[-1].scale_units == "xy"


def test_a_gaussian_crowd_is_drawn_with_one_hump_and_two_groups_with_two(firms):
    for component, count in [("R&D", 1), ("split", 2)]:
        curves = [line.get_ydata() for line in firms.plot("snapshots", components=component).axes[0].lines]
        assert [len(find_peaks(y, height=0.01 * y.max())[0]) for y in curves] == [count] * 6


def test_the_projection_keeps_the_targets_unit_circle(many):
    target = many.plot("projection").axes[0].lines[-1].get_xydata()
    assert np.linalg.norm(target, axis=1) == pytest.approx(1, abs=1e-4)


def test_names_stay_text_in_the_page_and_in_a_vector_file(firms, tmp_path):
    write_report(firms, tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Drift under the control" in page and "Control in the plane" not in page
    assert "<script" not in page and "Error:" not in page
    assert "Shown: $5 or $\\oops{ and _100% &lt;script&gt; of 4" in page and "R&amp;D, split" in page
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        firms.plot("controls").savefig(file := io.StringIO(), format="svg")
    assert ">$u$</text>" in file.getvalue()


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("mean", {"components": 4}, "dimension is 4: give an index from 0 to 3"),
        ("mean", {"components": "splitt"}, "did you mean split"),
        ("mean", {"components": "price"}, r"R&D, split\) or one of the control"),
        ("mean", {"components": [2, "R&D"]}, "names one twice"),
        ("mean", {"components": 1.5}, "give an index or a name"),
        ("mean", {"components": []}, "give from 1 to 12"),
        ("control_field", {"components": [0, 1, 2]}, "at most 2 components"),
        ("control_field", {"components": 2}, "needs two continuous components.*components has R&D"),
        ("mean", {"ax": Figure()}, "give a matplotlib Axes"),
        ("mean", {"ax": [axes_of(), axes_of()]}, "of one figure"),
        ("mean", {"ax": Figure().add_subplot(projection="polar")}, "these figures are flat"),
        ("controls", {"ax": axes_of(4)}, "has 3 panels, and ax holds 4: pass 3 Axes"),
        (None, {"ax": axes_of(5)}, "pass fewer Axes"),
        ("animation", {"ax": axes_of()}, "leave ax out"),
        (axes_of(), {}, "Axes go by keyword"),
    ],
)
def test_bad_arguments_are_named_with_their_fix(firms, name, given, message):
    with pytest.raises(mfg.InputError, match=message):
        firms.plot(name, **given)


def test_a_sweep_puts_its_cost_in_one_axes_and_its_errors_in_a_second():
    rows = [
        {"$x": x, "cost": cost, "converged": True, "error": ""} | {check.key: 0.01 for check in CHECKS}
        for x, cost in ((None, 1.0), ("$b^$", 2.0))
    ]
    one, (_, second) = axes_of(), axes_of(2)
    for ax in (one, second.figure.axes):
        sweep_figure("$x", rows, ax=ax).savefig(io.BytesIO())
    assert one.lines[0].get_ydata().tolist() == [1, 2] and len(second.lines) == len(CHECKS)
    assert [text.get_text() for text in one.get_xticklabels()] == ["default", "$b^$"]


def test_the_means_of_three_components_share_one_axes_under_one_word():
    axes = Figure().subplots()
    sample("double").plot("mean", ax=axes)
    names = [text.get_text() for text in axes.get_legend().get_texts()]
    assert axes.get_ylabel() == "mean" and names == ["mean of z₁", "mean of z₂", "mean of z₃"]
