"""Advice that names flags reads, in Python, as arguments that `solve` takes."""

import ast
import inspect
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lightning_mfg as mfg
from lightning_mfg.api import _as_config
from lightning_mfg.evaluation import verdict
from lightning_mfg.method.keywords import as_keywords
from lightning_mfg.runs.options import KEYS

VALUES = {"2": 2, "0.00043": 0.00043, "4e-05": 4e-5, "cpu": "cpu", "64-true": "64-true", "false": False}


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("--model.start has other networks", "start has other networks"),
        ("set --trainer.default_root_dir to a folder.", "set log_dir to a folder."),
        ("Raise --model.crowd_features in a new run.", "Raise crowd_features in a new run."),
        ("solve it with --model.network embedded.", 'solve it with model={"network": "embedded"}.'),
        ("Raise --data.partners and --data.substeps.", 'Raise data={"partners": ..., "substeps": ...}.'),
        ("--data.batch_size or --model.width", 'data={"batch_size": ...} or model={"width": ...}'),
        ("lower --model.game.dim.", "lower the game's dim."),
        ("as in --model.game LQ2, or", "as in game=LQ2(), or"),
        ("with --nproc_per_node 2 --trainer.devices 2.", 'with --nproc_per_node 2 trainer={"devices": 2}.'),
        (
            "`lightning-mfg fit --model.game LQ2` or --ckpt_path",
            "`lightning-mfg fit --model.game LQ2` or ckpt_path",
        ),
        (
            "python -m lightning_mfg fit --ckpt_path x\n--model.start",
            "python -m lightning_mfg fit --ckpt_path x\nstart",
        ),
    ],
)
def test_a_flag_is_restated_and_the_sentence_is_not(flags, keywords):
    assert as_keywords(flags) == keywords


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.dictionaries(st.sampled_from(sorted({*KEYS} - {"model.game"})), st.sampled_from([*VALUES]), max_size=6)
)
def test_any_flags_with_values_become_a_call_that_sets_the_same(chosen):
    typed = as_keywords(" ".join(f"--{key} {value}" for key, value in chosen.items()))
    arguments = eval(f"dict({typed})")
    inspect.signature(mfg.solve).bind(None, **arguments)
    assert _as_config(arguments) == {key: VALUES[value] for key, value in chosen.items()}


@pytest.mark.parametrize("cause", verdict._ADVICE)
def test_each_advice_names_flags_that_exist_and_keywords_that_solve_takes(cause):
    text = " ".join(verdict.advice({f"cause_{cause}": True, "capped": True}))
    assert {*re.findall(r"--([\w.]*\w)", text)} <= {*KEYS}
    assert "--" not in as_keywords(text)
    for section, entries in re.findall(r"(\w+)=({.*?})", as_keywords(text)):
        assert _as_config({section: ast.literal_eval(entries)})
