"""A saved run is handed back only for the question that it answers."""

import csv
import json
import os
import shutil
import signal
import sys
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from running import DATA, MODEL, TINY, At, Walk, cli, contents, in_child, last, solve
from torch import nn

import lightning_mfg as mfg
from lightning_mfg.method import settings
from lightning_mfg.runs import sweep as sweeps
from lightning_mfg.runs import sweep_table

QUIET = {"accelerator": "cpu", "enable_progress_bar": False, "limit_val_batches": 0}
SMALL = {"max_steps": 2, "model": MODEL, "data": DATA, "trainer": QUIET}


class Sides(mfg.Game):
    """Two kinds, each drawn to the mean of the kind that `whom` names."""

    guess = 1.0

    def __init__(self, pull=1.0):
        super().__init__(2, 1, domain=[None, mfg.Discrete(2)])
        self.pull = pull

    def whom(self, kind):
        return kind

    def sample_initial(self, n):
        kind = torch.randint(2, (n, 1)).float()
        return torch.cat([2 * kind + 0.1 * torch.randn(n, 1), kind], 1)

    def initial_guess(self, t):
        return torch.cat([self.guess * t, 0 * t], 1)

    def drift(self, t, z, u, population):
        return u.expand_as(z)

    def diffusion(self, t, z, u, population):
        return 0.2

    def running_cost(self, t, z, u, population):
        theirs = population.given(1, self.whom(z[:, 1])).mean[:, 0]
        return u[:, 0].square() + self.pull * (z[:, 0] - theirs).square()


EDITS = {"running_cost": ("whom", lambda self, kind: 1 - kind), "initial_guess": ("guess", -1.0)}


def sweep(root, values, make_game=Walk, **options):
    return mfg.sweep(make_game, values, log_dir=root, **SMALL | options)


def folders(done):
    return [solution.folder for solution in done.solutions]


def cells(folder):
    with (folder / "sweep.csv").open(newline="", encoding="utf-8") as stream:
        return [row[0] for row in csv.reader(stream)][1:]


@pytest.fixture(scope="module")
def sides(tmp_path_factory):
    return sweep(root := tmp_path_factory.mktemp("sides"), [1.0], Sides), root


@pytest.mark.quick_cases("running_cost")
@pytest.mark.parametrize("method", EDITS)
def test_an_edited_game_gets_no_old_run_from_load_a_resume_or_a_sweep(method, sides, monkeypatch):
    (before,), root = folders(sides[0]), sides[1]
    with monkeypatch.context() as edit:
        edit.setattr(Sides, *EDITS[method])
        with pytest.warns(UserWarning, match=f"Sides.{method}.*withdrawn"):
            assert mfg.load(before, Sides()).metrics["converged"] is None
        with pytest.raises(mfg.InputError, match=f"Sides.{method}"):
            solve(root, Sides(), ckpt_path=before)
        assert folders(sweep(root, [1.0], Sides)) != [before]
    assert folders(sweep(root, [1.0], Sides)) == [before]


@pytest.mark.thorough
def test_the_price_of_anarchy_solves_an_edited_game_again(tmp_path, monkeypatch):
    def runs():
        found = mfg.price_of_anarchy(Sides(), log_dir=tmp_path, **SMALL)
        return {found.game.folder, found.planner.folder}

    before = runs()
    assert runs() == before
    monkeypatch.setattr(Sides, *EDITS["running_cost"])
    assert not runs() & before


@pytest.fixture(scope="module")
def loop(tmp_path_factory):
    return sweep(root := tmp_path_factory.mktemp("loop"), [2, 0.3, -2, 0.3]), root


def test_a_value_that_comes_twice_is_solved_from_each_side(loop, tmp_path):
    done, root = loop
    alone = solve(tmp_path, Walk(0.3), max_steps=2, start=done.solutions[2])
    costs = done.table()["cost"]
    assert costs[3] == alone.metrics["cost"] != costs[1]
    assert folders(sweep(root, [2, 0.3, -2, 0.3])) == folders(done)


def test_a_sweep_with_other_values_shares_the_runs_that_are_the_same_and_keeps_the_table(loop):
    done, root = loop
    table = (done.folder / "sweep.csv").read_bytes()
    shorter, skipping = sweep(root, [2, 0.3]), sweep(root, [2, -2])
    assert folders(shorter) == folders(done)[:2] and cells(shorter.folder) == ["2", "0.3"]
    assert folders(skipping)[0] == folders(done)[0] and folders(skipping)[1] not in folders(done)
    assert cells(skipping.folder) == ["2", "-2"] and (done.folder / "sweep.csv").read_bytes() == table
    longer = sweep(root, [2.0, -2, 1], lambda pull: Walk(int(pull)))
    assert longer.folder == skipping.folder and len(cells(longer.folder)) == 3


def test_a_start_is_part_of_the_question_in_whatever_form_it_is_given(loop, tmp_path):
    one, other = loop[0].solutions[0], loop[0].solutions[2]
    first = sweep(tmp_path, [1.0], start=one)
    copy = shutil.copytree(one.folder, tmp_path / "copy")
    assert folders(sweep(tmp_path, [1.0], start=copy)) == folders(first)
    shutil.copy(last(other.folder), last(copy))
    assert folders(sweep(tmp_path, [1.0], start=copy)) != folders(first)
    with pytest.raises(mfg.InputError, match="began from another solution"):
        solve(tmp_path, Walk(), ckpt_path=folders(first)[0], start=other)
    with pytest.raises(mfg.InputError, match="no file nowhere"):
        solve(tmp_path, Walk(2), ckpt_path=one.folder, start="nowhere")


@pytest.mark.parametrize(("recipe", "name"), [("paper", "_paper"), ("fast", "_fast")])
def test_a_run_whose_length_was_left_to_the_recipe_is_found_again(recipe, name, tmp_path, monkeypatch):
    usual = getattr(settings, name)
    monkeypatch.setattr(settings, name, lambda *given: replace(usual(*given), max_steps=2))
    first, second = (sweep(tmp_path, [1.0, 2.0], recipe=recipe, max_steps=None) for _ in range(2))
    assert folders(first) == folders(second)


@pytest.mark.thorough
def test_the_last_run_is_the_last_from_this_start(loop, tmp_path):
    def cost(start):
        return solve(tmp_path, Walk(), max_steps=2, ckpt_path="last", start=start).metrics["cost"]

    one, other = loop[0].solutions[0], loop[0].solutions[2]
    first = cost(one)
    assert cost(other) != first and cost(one) == pytest.approx(first)


@pytest.mark.quick_cases("model.width-12")
@pytest.mark.parametrize(
    ("key", "value"),
    [("model.width", 12), ("trainer.max_steps", 3), ("seed_everything", 1), ("trainer.precision", "64-true")],
)
def test_the_settings_of_each_config_of_a_sweep_count(key, value, tmp_path):
    def runs(**changed):
        for name, keys in (("a", {}), ("b", {"model.damping": 2.0} | changed)):
            keys = {"model.game": "LQ2", "trainer.max_steps": 2, "model.width": 8} | keys
            config = {}
            for key, x in keys.items():
                section, _, own = key.rpartition(".")
                (config.setdefault(section, {}) if section else config)[own] = x
            (tmp_path / f"{name}.yaml").write_text(yaml.safe_dump(config))
        flags = [*TINY[:2], *TINY[4:], "--trainer.default_root_dir", tmp_path]
        assert cli("sweep", "--config", tmp_path / "a.yaml", tmp_path / "b.yaml", *flags) == 0
        with next(tmp_path.rglob("sweep.csv")).open(newline="", encoding="utf-8") as stream:
            return [row["folder"] for row in csv.DictReader(stream)]

    before, after = runs(), runs(**{key: value})
    assert after[0] == before[0] and after[1] != before[1] and runs() == before


def as_format_4(folder):
    saved = contents(folder)
    record = saved["lightning_mfg"]
    del record["start"], record["versions"], record["game"]["sketches"], record["snapshot"]["whole"]
    record["format"], record["snapshot"]["results"] = 4, {}
    torch.save(saved, last(folder))


@pytest.mark.thorough
def test_a_run_of_format_4_is_taken_over_only_if_its_record_covers_the_question(tmp_path):
    done, blind = sweep(tmp_path, [1, 2, 3]), sweep(tmp_path, [1.0], Sides)
    for folder in folders(done) + folders(blind):
        as_format_4(folder)
    assert folders(sweep(tmp_path, [1, 2, 3])) == folders(done)
    assert folders(sweep(tmp_path, [1, 3]))[1] not in folders(done)
    assert folders(sweep(tmp_path, [1.0], Sides)) != folders(blind)


def test_a_matrix_that_another_machine_rounded_is_the_same_and_an_edited_one_is_not(tmp_path):
    door = np.array([1.1, 0.3], dtype=np.float32)
    folder = solve(tmp_path, Walk(door=door), max_steps=1).folder
    with warnings.catch_warnings(action="error"):
        assert mfg.load(folder, Walk(door=np.nextafter(door, 9))).metrics["converged"] is False
    with pytest.raises(mfg.InputError, match="door is an array with other numbers"):
        mfg.load(folder, Walk(door=door[::-1].copy()))


def test_a_body_with_the_same_layers_and_another_function_is_refused(tmp_path):
    def body(activation):
        return nn.Sequential(nn.Linear(2, 4), activation(), nn.Linear(4, 1))

    folder = solve(tmp_path, max_steps=1, model={"value_body": body(nn.Tanh)}).folder
    assert mfg.load(folder, value_body=body(nn.Tanh)).metrics["iterations"] == 1
    with pytest.raises(mfg.InputError, match="returns other numbers"):
        mfg.load(folder, value_body=body(nn.ReLU))


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGKILL.")
def test_a_killed_resume_leaves_no_results_of_the_fit_before_it(tmp_path):
    stop = At(3, lambda trainer: setattr(trainer, "should_stop", True))
    folder = solve(tmp_path, max_steps=20, trainer={"callbacks": [stop]}).folder
    (folder / "figures").mkdir()
    for name, text in {
        "report.html": '<figure id="mean">',
        "figures/mean.png": "",
        "figures/mine.png": "",
    }.items():
        (folder / name).write_text(text)
    assert json.loads((folder / "metrics.json").read_text())["iterations"] == 3
    kill = At(10, lambda _: os.kill(os.getpid(), signal.SIGKILL))
    assert in_child(lambda: solve(tmp_path, max_steps=20, ckpt_path=folder, trainer={"callbacks": [kill]}))
    assert contents(folder)["global_step"] == 8
    assert not (folder / "metrics.json").exists() and not (folder / "report.html").exists()
    assert [path.name for path in (folder / "figures").iterdir()] == ["mine.png"]


def test_a_finished_run_does_not_pass_for_one_with_other_settings(loop, tmp_path):
    other = {"ckpt_path": folders(loop[0])[0], "model": {"damping": 3.0}}
    with pytest.raises(mfg.InputError, match=r"damping is 3\.0, but .* has finished with 1\.0"):
        solve(tmp_path, Walk(2), max_steps=2, **other)
    assert solve(tmp_path, Walk(2), max_steps=3, **other).metrics["iterations"] == 3


def test_the_plot_of_a_loop_follows_the_order_of_the_runs(loop):
    assert loop[0].plot().axes[0].lines[0].get_xdata().tolist() == loop[0].values


def test_a_run_records_the_versions(loop):
    folder = folders(loop[0])[0]
    versions = {"lightning-mfg": mfg.__version__, "torch": torch.__version__}
    assert contents(folder)["lightning_mfg"]["versions"] == versions
    assert all(f"{name} {x}" in (folder / "config.yaml").read_text("utf-8") for name, x in versions.items())


@dataclass
class Renamed(Walk):
    rate: float = 0.5

    def __post_init__(self):
        Walk.__init__(self, self.rate)


def test_a_run_opens_and_resumes_after_an_argument_was_renamed(tmp_path):
    folder = solve(tmp_path, Renamed(), max_steps=1).folder
    saved = contents(folder)
    saved["lightning_mfg"]["game"]["arguments"] = {"discount": 0.5}
    torch.save(saved, last(folder))
    config = folder / "config.yaml"
    config.write_text(config.read_text("utf-8").replace(" rate: 0.5", " discount: 0.5"), "utf-8")
    with warnings.catch_warnings(action="error"):
        mfg.load(folder, Renamed())
    assert cli("fit", "--config", config, "--ckpt_path", folder, "--trainer.max_steps", 2) == 0
    assert cli("fit", "--config", config, "--ckpt_path", folder, "--model.game.rate", 0.6) == 2


@pytest.fixture
def at_once(loop, monkeypatch):
    """Every run of a sweep gives the same solution, in no time."""
    monkeypatch.setattr(sweeps, "solved_in", lambda *_, **__: loop[0].solutions[0])


def test_text_stays_text_in_the_table(at_once, tmp_path):
    texts = ["=1+1", "+A1", "-A1", "@SUM(1)", "\t=1", " =1", "-1+1"]
    done = sweep(tmp_path, values := [*texts, "a=1", 'x,"y"\n=1', -1.5, -2e-7], lambda name: Walk())
    assert cells(done.folder) == [f"'{text}" for text in texts] + [*map(str, values[len(texts) :])]
    assert done.table()["name"].tolist() == values


def test_a_spreadsheet_that_has_the_table_open_does_not_end_the_sweep(at_once, tmp_path, monkeypatch):
    refusals, opened = [PermissionError()], Path.open

    def locked_once(path, mode="r", *arguments, **keywords):
        if mode == "ab" and refusals:
            raise refusals.pop()
        return opened(path, mode, *arguments, **keywords)

    monkeypatch.setattr(Path, "open", locked_once)
    assert cells(sweep(tmp_path, [1, 2, 3]).folder) == ["1", "2", "3"] and not refusals


def test_the_bookkeeping_of_a_sweep_is_linear_in_its_values(at_once, tmp_path, monkeypatch):
    made, cell = [], sweep_table._cell
    monkeypatch.setattr(sweep_table, "_cell", lambda value: made.append(value) or cell(value))
    done = sweep(tmp_path, range(60))
    assert len(cells(done.folder)) == 60 and len(made) < 2 * done.table().size


@pytest.mark.parametrize(
    "call",
    [
        lambda root: solve(root, start="nowhere"),
        lambda root: solve(root, start=3),
        lambda root: solve(root / "file" / "logs"),
        lambda root: solve(root, model={"grid_reference": True}, objective="planner"),
        lambda root: solve(root, recipe="paper", trainer={"devices": 2, "num_nodes": 2}),
        lambda root: sweep(root, [1.0], start="nowhere"),
        lambda root: mfg.price_of_anarchy(Walk(), log_dir=root, start=3),
    ],
)
def test_an_error_in_python_names_no_flag(call, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises((mfg.InputError, mfg.FitError)) as caught:
        call(tmp_path)
    assert "--" not in str(caught.value)
