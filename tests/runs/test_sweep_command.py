"""Which runs the words of `lightning-mfg sweep` ask for."""

import shlex
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from running import cli, refusal

from lightning_mfg.runs import sweep

VOLATILITY = ["--model.game", "LQ2", "--model.game.volatility"]


@pytest.fixture
def asked(monkeypatch, tmp_path):
    """Gives the values and the requests of a command, and solves nothing."""
    found = SimpleNamespace(solutions=[])

    def record(name, values, request_for, **_):
        found.values, found.requests = values, [request_for(index) for index in range(len(values))]
        return found

    def ask(*words):
        assert cli("sweep", *words) == 0
        return found.values, found.requests

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sweep, "run_sweep", record)
    return ask


@pytest.mark.parametrize(
    "typed",
    [
        *("0,4 0,5", "0,4", "0.4 0,5", "0,4, 0,5", "0,4;0,5", "0,4,0,5", "0,5,1", "-1,5", "1,5e-3", "0,01,1"),
        *("1,000", "1,000 2,000", "100,200,300", "1,000.5", "1.000,5", "'0,4 0,5'"),
    ],
)
def test_a_comma_that_may_be_part_of_a_number_is_refused(typed, asked, capsys):
    line = refusal(capsys, "sweep", *VOLATILITY, *shlex.split(typed))
    assert "--model.game.volatility" in line and "ambiguous" in line and "0.4 0.5" in line


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("0.4,0.5", [0.4, 0.5]),
        ("0.125,1", [0.125, 1]),
        ("1, 2", [1, 2]),
        ("1,2,4,8", [1, 2, 4, 8]),
        ("2,0.3,-2,0.3", [2, 0.3, -2, 0.3]),
        ("1e-3,1e-2", [1e-3, 1e-2]),
        ("-2 2", [-2, 2]),
        ("[1,0] [0,1]", [[1, 0], [0, 1]]),
        ("=1+1 a,b", ["=1+1", "a", "b"]),
        ("""'"0,4"' '"0,5"'""", ["0,4", "0,5"]),
    ],
)
def test_values_that_have_one_reading_are_swept(typed, meant, asked):
    values, requests = asked(*VOLATILITY, *shlex.split(typed))
    assert values == meant == [request.game.arguments["volatility"] for request in requests]


@settings(max_examples=20, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.floats(-1e4, 1e4).map("{:.3f}".format), min_size=2, max_size=4))
def test_numbers_are_swept_with_a_decimal_point_and_never_with_a_comma(asked, capsys, texts):
    assert asked(*VOLATILITY, *texts)[0] == [float(text) for text in texts]
    assert "ambiguous" in refusal(capsys, "sweep", *VOLATILITY, *(text.replace(".", ",") for text in texts))


def test_another_flags_comma_means_what_it_means_to_fit(asked, capsys):
    words = [*VOLATILITY, 0.4, 0.5]
    assert [x.given for x in asked(*words, "--trainer.devices", "0,1")[1]] == [{"trainer.devices": "0,1"}] * 2
    assert "0,01 has a comma" in refusal(capsys, "sweep", *words, "--model.learning_rate", "0,01")


@pytest.mark.parametrize("flag", ["--config", "-c"])
def test_each_swept_config_has_its_own_settings_in_its_own_place(flag, asked, tmp_path):
    (tmp_path / "a.yaml").write_text("model: {game: {class_path: LQ2, init_args: {dim: 2}}, width: 8}")
    (tmp_path / "b.yaml").write_text("model: {game: LQ2, depth: 2, damping: 2.0}\nseed_everything: 3")
    (tmp_path / "later.yaml").write_text("model.damping: 3.0")
    _, (a, b) = asked(flag, "a.yaml", "b.yaml", flag, "later.yaml")
    assert (a.game.arguments, a.given) == ({"dim": 2}, {"model.width": 8, "model.damping": 3})
    assert (b.game.arguments, b.given) == ({}, {"model.depth": 2, "model.damping": 3, "seed_everything": 3})


@pytest.mark.parametrize("flag", ["--model.game.dim", "--model.width", "--seed_everything"])
def test_a_count_has_no_decimal_comma_but_may_have_one_in_its_thousands(flag, asked, capsys):
    assert asked("--model.game", "LQ2", flag, "10,20")[0] == [10, 20]
    assert "ambiguous" in refusal(capsys, "sweep", "--model.game", "LQ2", flag, "1,000")
