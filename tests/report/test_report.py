import base64
import copy
import io
import math
from html.parser import HTMLParser
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch
from bare import trained
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import lightning_mfg as mfg
from lightning_mfg.evaluation.verdict import CHECKS, advice
from lightning_mfg.report.catalogue import ENTRIES
from lightning_mfg.report.compare import write_comparison
from lightning_mfg.report.markup import tag
from lightning_mfg.report.page import write_report
from lightning_mfg.report.selection import scene_of
from lightning_mfg.report.series import drawable, extent
from lightning_mfg.report.summary import about, all_metrics, number, tiles

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

ALL = {entry.name for entry in ENTRIES} | {"overview"}
OF_ONE_DIMENSION = ALL - {"value_plane", "control_field", "projection"}
PASSED = {"converged": True, "cost": 1.5, "cost_stderr": 0.01} | {check.key: 0.0042 for check in CHECKS}
FAILED = PASSED | {"converged": False, CHECKS[1].key: 0.75, "cause_value": True}
TAGS = ("loss/test", "loss/value", "val/cost", "val/re1", "val/re_inf", "val/rc")
MARKUP = '<img src="x" onerror="alert(1)">&amp;'
LANDMARKS = ["_hidden", r"$5 or $\oops{", "門 <b>"]


class Rocket(mfg.Game):
    """Thrust costs <b>$5</b>. </pre><script>alert(1)</script>"""

    def __init__(self, label=MARKUP):
        super().__init__(state_dim=3, control_dim=1, horizon=250.0)

    def sample_initial(self, n):
        return torch.tensor([5.0, 1e4, 0]) + torch.randn(n, 3) * torch.tensor([0, 100, 1e-3])

    def drift(self, t, z, u, population):
        return torch.cat([0 * u, 1e3 * z[:, 2:], 1e-6 * u], -1)

    def diffusion(self, t, z, u, population):
        return 0.0

    def running_cost(self, t, z, u, population):
        return 1e5 * u[:, 0] ** 2

    def terminal_cost(self, z, population):
        return 1e3 * (z[:, 1] - 1e4) ** 2

    def landmarks(self):
        return {name: torch.tensor([5.0, 1e4 + 50 * i, 0]) for i, name in enumerate(LANDMARKS)}


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.elements, self.text = [], ""
        self.feed(source.read_text(encoding="utf-8") if isinstance(source, Path) else source)
        self.figures = {attributes["id"] for name, attributes in self.elements if name == "figure"}

    def handle_starttag(self, name, attributes):
        self.elements.append((name, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def solved(game, metrics=PASSED, **given):
    given = {"max_steps": 2, "time_steps": 10, "num_particles": 704, "batch_size": 32} | given
    return mfg.Solution(trained(game, **given), metrics)


def record(folder, values, tags=TAGS):
    with SummaryWriter(folder) as writer:
        for step, value in values.items():
            for name in tags:
                writer.add_scalar(name, value, step)


def moved(solution, folder, metrics=PASSED):
    solution = copy.copy(solution)
    solution.folder, solution.metrics = folder, metrics
    return solution


def drawn(solutions, name):
    """A figure of several runs."""
    return next(entry for entry in ENTRIES if entry.name == name).draw(scene_of(solutions))


def band_at(axes, x):
    corners = np.concatenate([path.vertices for path in axes.collections[0].get_paths()])
    heights = corners[np.isclose(corners[:, 0], x), 1]
    return (heights.min(), heights.max()) if len(heights) else None


@pytest.fixture(scope="module")
def line():
    return solved(mfg.LQ2())


@pytest.fixture(scope="module")
def other_seed():
    return solved(mfg.LQ2(), seed=1)


@pytest.fixture(scope="module")
def rocket():
    return solved(Rocket())


@pytest.fixture(scope="module")
def report(line, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    record(folder, {10: 1.0, 20: -0.1, 30: 0.0, 40: math.nan})
    figures = write_report(moved(line, folder, FAILED), folder)
    return folder, Page(folder / "report.html"), figures


def test_a_game_with_a_reference_gets_every_figure_of_its_dimension(report):
    folder, page, main = report
    assert page.figures == OF_ONE_DIMENSION == {file.stem for file in (folder / "figures").iterdir()}
    assert {"overview", "snapshots", "value", "controls"} <= set(main)


def test_the_page_holds_its_figures_and_refers_to_nothing_outside(report):
    folder, page, _ = report
    links = [value for _, named in page.elements for key, value in named.items() if key in ("src", "href")]
    assert all(link.startswith("data:") for link in links)
    embedded = {base64.b64decode(link.partition(",")[2]) for link in links} - {b""}
    assert embedded == {file.read_bytes() for file in (folder / "figures").iterdir()}
    assert (folder / "report.html").stat().st_size < 2e6


def test_the_page_opens_on_the_verdict_with_advice_for_the_failed_check_alone(report):
    text = report[1].text
    assert text.index("Not converged") < text.index(f"Failed: {CHECKS[1].title}") < text.index("Passed")
    assert "the value is off by about 75%" in text and "the control is within about 0.42%" in text
    assert text.index(advice(FAILED)[0]) < text.index("The crowd")
    assert "--data.partners" not in text and 'max_steps, model={"width": ...}' in text
    assert "± 0.01 from sampling alone" in text


def test_the_animation_moves(report):
    with Image.open(report[0] / "figures" / "animation.gif") as film:
        first = np.asarray(film.convert("RGB"))[60:]  # Below the clock.
        film.seek(10)
        assert (first != np.asarray(film.convert("RGB"))[60:]).any(-1).mean() > 0.02


def test_a_users_words_stay_text_in_the_page(rocket, tmp_path):
    write_report(moved(rocket, tmp_path, {}), tmp_path)
    page = Page(tmp_path / "report.html")
    assert MARKUP in page.text and Rocket.__doc__ in page.text
    assert not any(name == "script" or "onerror" in named for name, named in page.elements)
    assert page.figures == ALL - {"value_error", "projection", "errors", "rc", "cost", "loss"}
    assert "No verdict" in page.text and "no TensorBoard record" in page.text


@given(st.text(st.characters(exclude_categories=["Cs", "Cc"])) | st.just(MARKUP))
def test_any_text_survives_as_content_and_as_an_attribute(text):
    page = Page(tag("p", text, title=text))
    assert (page.text, page.elements) == (text, [("p", {"title": text})])


def test_landmark_names_stay_text_in_a_figure(rocket):
    figure = rocket.plot("snapshots")
    figure.savefig(io.BytesIO())
    assert [text.get_text() for text in figure.legends[0].get_texts()] == LANDMARKS


def test_the_view_skips_a_constant_coordinate_and_is_in_the_games_units(rocket):
    axes = rocket.plot("snapshots").axes[3]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("z₂", "z₃")
    assert 5e3 < axes.get_xlim()[0] < 1e4 < axes.get_xlim()[1] < 1.5e4
    assert 1e-3 < axes.get_ylim()[1] < 1e-2


def test_the_diagonal_shows_the_learnt_and_the_exact_value():
    solution = solved(mfg.LQ1(dim=50))
    learnt, exact = solution.plot("diagonal").axes[0].lines
    s = torch.tensor(learnt.get_xdata(), dtype=torch.float32)
    assert (s[0], s[-1]) == pytest.approx((-1, 1), abs=0.15)
    z = s[:, None].expand(-1, 50)
    np.testing.assert_allclose(learnt.get_ydata(), solution.value(0, z), rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(exact.get_ydata(), solution.game.reference().value(0, z), rtol=1e-4)


def test_the_controls_are_those_of_three_times_over_the_crowd_of_each(line):
    (axes,) = line.plot("controls").axes
    for learnt, exact, t in zip(axes.lines[::2], axes.lines[1::2], (0, 0.5, 0.99), strict=True):
        z, crowd = learnt.get_xdata(), line.population(t)
        np.testing.assert_allclose(learnt.get_ydata(), line.control(t, z)[:, 0], atol=1e-5)
        np.testing.assert_allclose(exact.get_ydata(), line.game.reference().control(t, z)[:, 0], atol=1e-5)
        assert z[0] < crowd.quantile(0.05) < crowd.quantile(0.95) < z[-1]


def test_the_error_map_measures_against_the_reference_that_is_given(line, tmp_path):
    class Shifted:
        control, mean = line.control, line.mean

        def value(self, t, z):
            return line.value(t, z) + 3 * t

    shades = write_report(line, tmp_path, reference=Shifted())["value_error"].axes[0].collections[0]
    assert (shades.zmin, shades.zmax) == pytest.approx((0, 3), abs=1e-4)


@pytest.mark.thorough
def test_ten_thousand_dimensions_are_drawn(tmp_path):
    write_report(solved(mfg.LQ2(dim=10_000), time_steps=4, num_particles=80, max_steps=1), tmp_path)
    page = Page(tmp_path / "report.html")
    assert page.figures >= {"animation", "paths", "mean", "value_error", "diagonal", "controls"}
    assert "z₁ of 10,000 components" in page.text


def test_a_diverged_run_gets_its_verdict_and_what_can_still_be_drawn(tmp_path):
    solution = solved(
        mfg.Barrier(), {"converged": False, "cost": None} | dict.fromkeys(c.key for c in CHECKS)
    )
    for weight in solution._equilibrium.networks.parameters():
        weight.data.fill_(math.nan)
    record(tmp_path, {1: 1.0, 2: 1e30, 3: math.inf, 4: math.nan}, ("loss/test", "val/cost"))
    write_report(solution, tmp_path)
    page = Page(tmp_path / "report.html")
    assert "Not converged" in page.text and "diverged" in page.text and "Error:" not in page.text
    assert {"loss", "cost"} <= page.figures and "value" not in page.figures
    assert solution.plot()._repr_png_()
    with pytest.raises(mfg.InputError, match="not finite"):
        solution.plot("value")


def test_landmarks_of_the_wrong_shape_are_named_and_cost_no_verdict(rocket, tmp_path, monkeypatch):
    monkeypatch.setattr(Rocket, "landmarks", lambda self: {"pad": torch.zeros(2)})
    write_report(rocket, tmp_path)
    page = Page(tmp_path / "report.html")
    assert "Converged" in page.text and "Rocket.landmarks gave 'pad' the shape (2,)" in page.text


def test_a_folder_that_cannot_be_written_is_a_clear_error(line, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(mfg.InputError, match="Cannot write"):
        write_report(line, tmp_path / "file")


@given(st.lists(st.floats(), max_size=5), st.floats(-1e30, 1e30))
def test_axis_limits_are_finite_and_apart_whatever_the_numbers(values, one):
    low, high = extent(drawable([*values, one]))
    assert -math.inf < low < high < math.inf


@given(st.floats(allow_nan=False, allow_infinity=False, width=32))
def test_a_printed_number_reads_back(x):
    assert float(number(x).replace("−", "-").replace(",", "")) == pytest.approx(x, rel=6e-3, abs=0)


def test_a_resumed_runs_repeated_iterations_count_once_and_a_cut_off_record_is_read(line, tmp_path):
    record(tmp_path, {10: 5.0, 20: 4.0, 30: 9.0, 50: 9.0})
    (killed,) = tmp_path.iterdir()
    killed.write_bytes(killed.read_bytes()[:-7])
    record(tmp_path, {30: 3.0, 40: 2.0})
    curve = moved(line, tmp_path, {"iterations": 40}).plot("cost").axes[0].lines[0]
    assert curve.get_xydata().tolist() == [[10, 5], [20, 4], [30, 3], [40, 2]]


def test_bands_are_two_sample_sds_of_the_runs_that_reached_an_iteration(line, tmp_path):
    record(tmp_path / "a", {10: 1.0, 20: 1.0})
    record(tmp_path / "b", {10: 2.0, 30: 4.0})
    record(tmp_path / "c", {10: 3.0, 20: 5.0, 30: 4.0, 40: 7.0})
    runs = [moved(line, tmp_path / name) for name in "abc"]
    axes = drawn(runs, "cost").axes[0]
    assert axes.lines[-1].get_xydata().tolist() == [[10, 2], [20, 3], [30, 4], [40, 7]]
    assert [band_at(axes, step) for step in (10, 20, 30, 40)] == [(0, 4), (-1, 7), (4, 4), None]
    assert band_at(drawn(runs, "rc").axes[0], 20) == (3, 7)


def test_the_mean_path_of_two_runs_is_their_average(line, other_seed):
    axes = drawn([line, other_seed], "mean").axes[0]
    ends = torch.cat([line.mean(1.0), other_seed.mean(1.0)]).double().numpy()
    assert band_at(axes, 1) == pytest.approx(ends.mean() + ends.std(ddof=1) * np.array([-2, 2]))


def test_a_comparison_names_the_run_that_failed_and_pictures_a_sound_one(line, other_seed, tmp_path):
    runs = [moved(line, tmp_path / "a & b", FAILED), moved(other_seed, tmp_path / "good")]
    for run in runs:
        record(run.folder, {10: 1.0})
    page = Page(write_comparison(runs, tmp_path / "both"))
    assert "1 of 2 runs converged" in page.text and "Not converged: a & b" in page.text
    assert advice(FAILED)[0] in page.text and "Run: good." in page.text
    assert page.figures == OF_ONE_DIMENSION - {"overview"}


def test_runs_that_cannot_be_compared_are_refused_before_anything_is_written(line, rocket, tmp_path):
    first, longer = moved(line, tmp_path / "a"), moved(line, tmp_path / "b")
    longer.game = mfg.LQ2(horizon=2.0)
    for second, out, message in [
        (moved(rocket, tmp_path / "b"), "out", "LQ2 and Rocket"),
        (longer, "out", "horizon is 1.0 and 2.0"),
        (first, "out", "given twice"),
        (moved(line, tmp_path / "b"), "b", "another folder"),
    ]:
        with pytest.raises(mfg.InputError, match=message):
            write_comparison([first, second], tmp_path / out)
    assert not list(tmp_path.iterdir())


def test_plot_displays_itself_and_leaves_the_users_state_alone(line):
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        settings, stream = dict(matplotlib.rcParams.copy()), torch.get_rng_state()
        image = line.plot()._repr_png_()
        assert dict(matplotlib.rcParams.copy()) == settings
        assert torch.equal(torch.get_rng_state(), stream)
    torch.manual_seed(5)
    assert image == line.plot()._repr_png_()


def test_plot_neither_switches_the_backend_nor_leaves_a_figure_open(line):
    before = matplotlib.get_backend()
    try:
        pyplot.switch_backend("pdf")
        line.plot("paths")._repr_png_()
        assert matplotlib.get_backend() == "pdf" and not pyplot.get_fignums()
    finally:
        pyplot.switch_backend(before)


def test_the_animation_plays_in_a_notebook_and_saves_as_a_gif(rocket, tmp_path):
    film = rocket.plot("animation")
    film.savefig(tmp_path / "crowd.gif")
    assert base64.b64encode((tmp_path / "crowd.gif").read_bytes()).decode() in film._repr_html_()
    with Image.open(tmp_path / "crowd.gif") as gif:
        assert gif.n_frames == 11


def test_a_figure_that_does_not_exist_or_apply_is_a_clear_error(rocket):
    with pytest.raises(mfg.InputError, match="one of crowd, animation, snapshots"):
        rocket.plot("snapshot")
    with pytest.raises(mfg.InputError, match="needs a game with a reference"):
        rocket.plot("value_error")


def test_a_fit_leaves_a_whole_report_and_pictures_in_tensorboard(tmp_path, capsys):
    solution = mfg.solve(
        mfg.Barrier(),
        max_steps=4,
        log_dir=tmp_path,
        model={"time_steps": 5},
        data={"num_particles": 384},
        trainer={"enable_progress_bar": False},
    )
    page = Page(solution.folder / "report.html")
    assert page.figures == ALL - {"value_error", "projection", "errors", "rc"}
    assert "Not converged" in page.text and "Not drawn" not in page.text
    images = EventAccumulator(str(solution.folder)).Reload().Tags()["images"]
    assert {"figures/snapshots", "figures/value"} <= set(images)
    assert capsys.readouterr().out.split()[-2:] == ["picture", str(solution.folder / "figures/overview.png")]
    assert "cost_paper" in solution.metrics and "cost_paper" not in page.text
    assert len(solution.plot("cost").axes[0].lines) == 1


def test_the_papers_estimator_is_drawn_for_the_papers_games_alone(line, tmp_path):
    record(tmp_path, {10: 1.0, 20: 0.1}, ("val/rc", "val/rc_paper"))
    published, other = moved(line, tmp_path), moved(line, tmp_path)
    other.game = mfg.LQ2(reversion=2.0)
    assert [len(run.plot("rc").axes[0].lines) for run in (published, other)] == [2, 1]
    metrics = {"rc": 0.1, "rc_paper": 0.2}
    assert ["rc_paper" in all_metrics(run.game, metrics) for run in (published, other)] == [True, False]


def test_an_argument_left_as_none_is_shown_as_the_game_filled_it_in():
    text = Page(about(mfg.LQ2(dim=4))).text
    assert "control_cost0.25" in text and "None" not in text
    assert "labeldefault" in Page(about(Rocket(None))).text


def test_the_page_defines_the_errors_that_it_shows():
    assert "RE1: the mean error of the value" in tiles([{"re1": 0.1}]) and "RC" not in tiles([{"re1": 0.1}])
