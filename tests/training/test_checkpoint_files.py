import json
import os
import sys
from contextlib import nullcontext
from dataclasses import replace

import pytest
import torch
from formats import GAMES, answers, files
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from running import Walk, last, refusal, solve

import lightning_mfg as mfg
from lightning_mfg.method import settings as recipes
from lightning_mfg.method.optimizers import _BRISK

with_fixtures = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    return last(solve(tmp_path_factory.mktemp("good"), mfg.LQ2(dim=2)).folder)


def edited(good, folder, change):
    checkpoint = torch.load(good, weights_only=True)
    change(checkpoint)
    torch.save(checkpoint, folder / "edited.ckpt")
    return folder / "edited.ckpt"


@pytest.mark.parametrize("name", GAMES)
def test_a_checkpoint_of_each_format_still_opens_and_resumes(name, tmp_path):
    (checkpoint, known), number = files(name), int(name.split("_")[1])
    assert torch.load(checkpoint, weights_only=True)["lightning_mfg"]["format"] == number
    with pytest.warns(UserWarning, match="format 1, which has no record") if number == 1 else nullcontext():
        solution = mfg.load(checkpoint)
    for key, expected in json.loads(known.read_text()).items():
        assert answers(solution)[key] == pytest.approx(expected, rel=1e-4, abs=1e-6)
    resumed = solve(tmp_path, solution.game, ckpt_path=checkpoint, max_steps=22)
    assert resumed.metrics["iterations"] == 22
    # Each weight has kept its own state of the optimizer.
    old, new = (
        torch.load(x, weights_only=True)["optimizer_states"] for x in (checkpoint, last(resumed.folder))
    )
    assert [each["param_groups"][0]["steps"] for each in new] == [22] * len(old)
    if number == 1:  # Its states are converted, so go by the two steps being small.
        assert answers(resumed)["control"] == pytest.approx(answers(solution)["control"], abs=0.01)
        return
    for before, after in zip(old, new, strict=True):
        for index, state in before["state"].items():
            kept = (1 - 1 / _BRISK.memory) ** 2 * state["variance"].sum()
            assert after["state"][index]["variance"].sum() >= 0.999 * kept


def test_a_change_of_the_recipe_does_not_reach_a_checkpoint(good, tmp_path, monkeypatch):
    before, fast = answers(mfg.load(good)), recipes._fast
    monkeypatch.setattr(recipes, "_fast", lambda *args: replace(fast(*args), network="plain", damping=7.0))
    assert answers(mfg.load(good)) == before
    resumed = solve(tmp_path, mfg.LQ2(dim=2), ckpt_path=good, max_steps=12)
    assert torch.load(last(resumed.folder), weights_only=True)["lightning_mfg"]["settings"]["damping"] != 7


@pytest.mark.parametrize("command", ["fit", "validate", "report"])
def test_opening_a_checkpoint_runs_and_imports_nothing(command, good, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "stranger.py").write_text("open('imported', 'w')")

    class Runs:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    for change, message in [
        (lambda x: x.update(extra=Runs()), "not a checkpoint"),
        (lambda x: x["lightning_mfg"]["game"].update(class_path="stranger.Game"), "--model.game"),
    ]:
        path = edited(good, tmp_path, change)
        assert message in refusal(capsys, command, *["--ckpt_path"] * (command != "report"), path)
    assert not (tmp_path / "ran").exists() and not (tmp_path / "imported").exists()


def test_class_paths_in_a_checkpoints_other_entries_are_not_followed(good, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "stranger.py").touch()

    def change(checkpoint):
        checkpoint["hyper_parameters"] = {"_class_path": "stranger.Model", "_instantiator": "stranger.make"}
        checkpoint["lightning_mfg"]["given"]["trainer.callbacks"] = [{"class_path": "stranger.Callback"}]

    solve(tmp_path, mfg.LQ2(dim=2), ckpt_path=edited(good, tmp_path, change), max_steps=11)
    assert "stranger" not in sys.modules


def test_a_users_game_that_shares_a_built_in_name_is_not_taken_for_it(tmp_path):
    folder = solve(tmp_path, type("LQ2", (Walk,), {})(), max_steps=2).folder
    with pytest.raises(mfg.InputError, match="name the game"):
        mfg.load(folder)


@with_fixtures
@given(st.floats(0, 1, exclude_max=True))
def test_a_checkpoint_cut_off_anywhere_gets_one_line(good, tmp_path, share):
    whole = good.read_bytes()
    (tmp_path / "cut.ckpt").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(mfg.InputError, match=r"^\S+ is damaged \(it is cut off\)[^\n]*$"):
        mfg.load(tmp_path / "cut.ckpt")


@with_fixtures
@given(st.floats(0, 1, exclude_max=True))
def test_a_changed_byte_is_refused_or_changes_nothing(good, tmp_path, share):
    changed = bytearray(good.read_bytes())
    changed[int(share * len(changed))] ^= 0x10
    (tmp_path / "changed.ckpt").write_bytes(changed)
    try:
        solution = mfg.load(tmp_path / "changed.ckpt")
    except mfg.InputError:
        return
    assert answers(solution) == answers(mfg.load(good))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.pop("lightning_mfg"), "not a checkpoint of lightning-mfg"),
        (lambda x: x["lightning_mfg"].update(format=6), "format 6.*upgrade"),
        (lambda x: x["lightning_mfg"]["snapshot"].pop("points"), "damaged"),
        (lambda x: x.pop("CrowdDataModule"), "damaged"),
        (lambda x: x["CrowdDataModule"]["shards"][0].pop("means"), "damaged"),
        (lambda x: x["state_dict"].popitem(), "damaged"),
        (lambda x: x["lightning_mfg"]["settings"].update(width=10**6), "damaged"),
        (lambda x: x["lightning_mfg"]["settings"].update(num_particles=10**12), "damaged"),
    ],
)
def test_a_foreign_newer_or_incomplete_checkpoint_is_refused(change, message, good, tmp_path):
    path = edited(good, tmp_path, change)
    with pytest.raises(mfg.InputError, match=message):
        mfg.load(path)
    with pytest.raises(mfg.InputError, match=message):
        solve(tmp_path, mfg.LQ2(dim=2), ckpt_path=path, max_steps=11)


def test_a_file_of_another_kind_is_refused(good, capsys):
    assert "not a checkpoint" in refusal(capsys, "validate", "--ckpt_path", good.parents[1] / "config.yaml")
