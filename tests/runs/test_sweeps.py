"""`mfg.sweep` and `lightning-mfg sweep`."""

import numpy as np
import pandas
import pytest
from running import DATA, MODEL, TINY, At, Walk, assert_same_run, cli, refusal, signal_at

import lightning_mfg as mfg
from lightning_mfg.evaluation.verdict import CHECKS
from lightning_mfg.report.sweep import sweep_figure

SIGMAS = [0.4, 0.5, 0.6]


def sweep(root, make_game=lambda sigma: mfg.LQ2(volatility=sigma), values=SIGMAS, callbacks=(), **options):
    trainer = {"accelerator": "cpu", "enable_progress_bar": False, "limit_val_batches": 0}
    model = {key: x for key, x in MODEL.items() if key != "report"}
    options = {"max_steps": 6, "model": model, "data": DATA} | options
    return mfg.sweep(
        make_game, values, log_dir=root, trainer=trainer | {"callbacks": list(callbacks)}, **options
    )


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return sweep(tmp_path_factory.mktemp("logs"), values=np.array(SIGMAS))


def test_each_run_starts_from_the_last_and_has_its_row(whole):
    assert [x.game.volatility for x in whole.solutions] == SIGMAS
    assert ["started_from_neighbour" in x.metrics for x in whole.solutions] == [False, True, True]
    table = whole.table()
    assert table["sigma"].tolist() == SIGMAS
    for key in (
        "cost",
        "control_error_estimate",
        "value_error_estimate",
        "crowd_error_estimate",
        "converged",
    ):
        assert table[key].tolist() == [x.metrics[key] for x in whole.solutions]
    written = pandas.read_csv(whole.folder / "sweep.csv", keep_default_na=False)
    pandas.testing.assert_frame_equal(written, table, check_dtype=False)


def test_the_plot_is_of_the_cost_against_the_argument(whole):
    above, below = whole.plot().axes
    assert above.lines[0].get_xydata().tolist() == whole.table()[["sigma", "cost"]].to_numpy().tolist()
    assert below.get_xlabel() == "sigma" and (whole.folder / "sweep.png").stat().st_size > 5000


@pytest.mark.parametrize("values", [[1, 2, 3], [1e-3, 0.1, 10]])
@pytest.mark.parametrize("estimates", [[3.1e-3, 3.2e-3, 3.3e-3], [1e-6, 1e-3, 0.5]])
def test_the_plots_axes_have_ticks_that_can_be_read(values, estimates):
    rows = [
        {"x": x, "cost": 1, "converged": True, "error": ""} | {check.key: estimate for check in CHECKS}
        for x, estimate in zip(values, estimates, strict=True)
    ]
    (figure := sweep_figure("x", rows)).pixels()
    for axis in (figure.axes[1].xaxis, figure.axes[1].yaxis):
        low, high = axis.get_view_interval()
        shown = [x for x in axis.get_major_ticks() + axis.get_minor_ticks() if low <= x.get_loc() <= high]
        labels = [tick.label1.get_text() for tick in shown]
        assert labels and all(label and "$" not in label for label in labels)


@pytest.mark.thorough
def test_a_stopped_sweep_goes_on_from_its_runs_to_the_same_results(whole, tmp_path):
    stop, begun = signal_at(3), []
    stop.action = lambda trainer, act=stop.action: (
        trainer.lightning_module.game.volatility == 0.5 and act(trainer)
    )
    with pytest.raises(KeyboardInterrupt):
        sweep(tmp_path, callbacks=[stop])
    assert len(pandas.read_csv(next(tmp_path.rglob("sweep.csv")))) == 1
    again = sweep(
        tmp_path, callbacks=[At(1, lambda trainer: begun.append(trainer.lightning_module.game.volatility))]
    )
    assert begun == [0.6] and len(list(tmp_path.rglob("version_*"))) == 3
    for one, other in zip(whole.solutions, again.solutions, strict=True):
        assert_same_run(one.folder, other.folder)


@pytest.mark.thorough
def test_runs_of_an_edited_game_or_of_other_settings_are_not_taken_over(tmp_path, monkeypatch):
    def folder(**options):
        return sweep(tmp_path, Walk, [1.0], **options).solutions[0].folder

    first = folder()
    assert folder() == first and folder(seed=1) != first and folder(max_steps=4) != first
    monkeypatch.setattr(Walk, "diffusion", lambda *_: 0.3)
    assert folder() != first


@pytest.mark.thorough
def test_a_failed_run_has_its_error_in_the_table_and_does_not_end_the_sweep(tmp_path):
    found = sweep(tmp_path, lambda pull: Walk(1 / pull), [1.0, 0.0, float("nan"), 1.1])
    assert [x is None for x in found.solutions] == [False, True, True, False]
    errors = found.table()["error"].tolist()
    assert (
        errors[1].startswith("ZeroDivisionError") and "running_cost" in errors[2] and errors[::3] == ["", ""]
    )
    assert found.solutions[3].metrics["started_from_neighbour"] and found.plot().axes


@pytest.mark.thorough
def test_values_may_change_the_dimension_or_be_no_numbers(tmp_path):
    assert [x.game.state_dim for x in sweep(tmp_path, mfg.LQ2, [1, 2]).solutions] == [1, 2]
    doors = sweep(tmp_path, lambda door: Walk(door=door), [(1.0, 0.0), (1.0, 0.1)])
    assert [x.get_text() for x in doors.plot().axes[1].get_xticklabels()] == ["(1.0, 0.0)", "(1.0, 0.1)"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"make_game": mfg.LQ2()}, "give a function"),
        ({"make_game": float}, "give an instance"),
        ({"values": []}, "one value or more"),
        ({"tolerence": 0.1}, "did you mean tolerance"),
        ({"tolerance": 7}, "relative error"),
        ({"ckpt_path": "last"}, "finds its own runs"),
    ],
)
def test_bad_arguments_are_refused(options, words, tmp_path):
    with pytest.raises(mfg.InputError, match=words):
        sweep(tmp_path, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.thorough
def test_the_command_sweeps_the_flag_that_has_several_values(whole, tmp_path, capsys):
    flags = ["--model.game", "LQ2", *TINY, "--trainer.max_steps", 6, "--trainer.default_root_dir", tmp_path]
    assert cli("sweep", "--model.game.volatility", *SIGMAS, *flags) == 0
    assert "[3/3] volatility = 0.6" in capsys.readouterr().out
    assert cli("sweep", *flags, "--model.game.volatility=0.4,0.5,0.6,wide") == 1
    table = pandas.read_csv(next(tmp_path.rglob("sweep.csv")))
    assert table["cost"][:3].tolist() == pytest.approx(whole.table()["cost"].tolist())
    assert "set it to a number" in table["error"][3] and len(list(tmp_path.rglob("version_*"))) == 3
    assert cli("sweep", *flags, "--seed_everything", 1, 2) == 0
    assert pandas.read_csv(next(tmp_path.glob("LQ2/sweep_seed*/sweep.csv")))["cost"].nunique() == 2


@pytest.mark.parametrize("flags", [[], ["--model.game.dim", 1, 2, "--model.width", 8, 16]])
def test_the_command_needs_exactly_one_such_flag(flags, capsys):
    assert "exactly one" in refusal(capsys, "sweep", "--model.game", "LQ2", *flags)
