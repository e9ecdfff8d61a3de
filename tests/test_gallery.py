"""The gallery's scripts run, at a small size, and its pages are made of what was recorded."""

import importlib.util
import inspect
import json
import math
import re
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from PIL import Image
from running import DATA, MODEL

import lightning_mfg as mfg
from lightning_mfg.games import BUILT_IN

GALLERY = Path(__file__).parents[1] / "docs" / "gallery"


def module_at(path):
    spec = importlib.util.spec_from_file_location(f"gallery_{path.stem}", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


run, hook = module_at(GALLERY / "run.py"), module_at(GALLERY.parent / "hooks" / "gallery.py")
RESULTS = json.loads((GALLERY / "results.json").read_text("utf-8"))
SMALL = {"max_steps": 2, "tolerance": None, "model": MODEL, "data": DATA}
SMALL["trainer"] = run.QUIET["trainer"] | {"limit_val_batches": 0}
plt.switch_backend("agg")


def page_of(name):
    return hook.page(GALLERY / f"{name}.py", RESULTS[name], hook.game_classes())


def game_of(name):
    return re.match(r"# (\w+):", page_of(name))[1]


def test_every_built_in_game_has_a_page_a_result_and_a_place_in_the_index():
    assert sorted(map(game_of, run.PAGES)) == sorted(BUILT_IN)
    assert sorted(RESULTS) == run.PAGES
    index = hook.with_cards((GALLERY / "index.md").read_text("utf-8"))
    assert sorted(re.findall(r"\(images/(\w+)\.png\)\]\(\1\.md\)", index)) == run.PAGES
    assert sorted(path.stem for path in (GALLERY / "images").iterdir()) == run.PAGES
    assert max(path.stat().st_size for path in (GALLERY / "images").iterdir()) <= 100_000


@pytest.mark.parametrize("name", run.PAGES)
def test_a_page_has_the_games_own_code_and_arguments_and_the_recorded_result(name):
    page, game = page_of(name), BUILT_IN[game_of(name)]
    assert inspect.getsource(game).strip() in page
    assert f"mfg.{game.__name__}(" in page
    listed = dict(re.findall(r"^\| `(\w+)` \| `(.+?)` \|", page, re.MULTILINE))
    for argument in inspect.signature(game).parameters.values():
        if argument.kind is not argument.VAR_KEYWORD:
            assert eval(listed[argument.name], {"math": math}) == argument.default
    assert RESULTS[name]["output"] in page
    failures = sum(not x["converged"] for x in RESULTS[name]["runs"].values())
    assert page.count("| **not converged** |") == failures


@pytest.mark.parametrize("name", run.PAGES)
def test_a_script_gives_finite_errors_and_a_figure(name, tmp_path, monkeypatch):
    games = []

    def small(solver, game, *arguments, **settings):
        games.append(game if isinstance(game, mfg.Game) else game(arguments[0][0]))
        return solver(game, *(values[::5] for values in arguments), **settings | SMALL)

    monkeypatch.setattr(mfg, "grid_reference", partial(mfg.grid_reference, points=21))
    errors, output = run.execute(name, small, tmp_path)
    assert [type(game).__name__ for game in games] == [game_of(name)]
    assert errors and errors.keys() <= RESULTS[name]["errors"].keys()
    assert all(math.isfinite(error) and error > 0 for error in errors.values())
    assert "nan" not in output
    with (
        Image.open(tmp_path / f"{name}.png") as figure,
        Image.open(GALLERY / "images" / f"{name}.png") as kept,
    ):
        assert figure.size == kept.size
        assert len(figure.getcolors(2**24)) > 256


def test_a_redraw_gives_the_recorded_result_from_the_kept_run(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "QUIET", SMALL)
    with pytest.raises(SystemExit, match="leave out --redraw"):
        run.record("lq1", tmp_path / "runs", redraw=True, out=tmp_path)
    written = []
    for redraw in (False, True):
        run.record("lq1", tmp_path / "runs", redraw, out=tmp_path)
        written.append([(tmp_path / file).read_bytes() for file in ("results.json", "images/lq1.png")])
    assert written[0] == written[1]
    assert len(list(tmp_path.rglob("last.ckpt"))) == 1
    assert json.loads(written[0][0])["lq1"]["runs"]["equilibrium"]["iterations"] == SMALL["max_steps"]


def test_an_unknown_page_is_refused_with_the_names(capsys):
    with pytest.raises(SystemExit):
        run.main(["kuramato"])
    assert "kuramato is not a page of the gallery: choose from aiyagari," in capsys.readouterr().err
