"""A game's arguments tell an edit from another machine's rounding."""

import math

import numpy as np
import pandas
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sketch import Sketch

import lightning_mfg as mfg
from lightning_mfg.games.description import describe, difference


class Holder(Sketch):
    def __init__(self, data=None, **options):
        mfg.Game.__init__(self, 1, **options)


def differs(before, after):
    return difference(describe(Holder(before)), Holder(after))


FORMS = [
    torch.tensor,
    np.array,
    np.float32,
    np.ndarray.tolist,
    pandas.DataFrame,
    lambda x: {"A": x[:9, :9].tolist()},
]


@given(
    st.sampled_from(FORMS),
    st.tuples(st.integers(1, 1200), st.integers(1, 30)),
    st.sampled_from([1e-30, 1.0, 1e30]),
    st.integers(0, 2**32),
)
def test_an_array_may_be_rounded_otherwise_but_no_entry_may_change(form, shape, scale, seed):
    random = np.random.default_rng(seed)
    x = scale * random.standard_normal(shape)
    assert not differs(form(x), form(x * (1 + 2e-7 * random.choice([-1, 1], shape))))
    edited = x.copy()
    edited[tuple(random.integers(np.minimum(shape, 9)))] += 1e-3 * scale
    assert "model.game.data" in differs(form(x), form(edited))


MATRIX = np.arange(600.0).reshape(2, 300) / 7


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (MATRIX, MATRIX[::-1]),
        (MATRIX, MATRIX.T),
        (MATRIX[:, :2], MATRIX[:, :2].T),
        (MATRIX, None),
        (0.5, 0.5001),
        (0.0, 1e-12),
        (10**7, 10**7 + 1),
        (np.array([10**7, 1]), np.array([10**7, 2])),
        ([1.0, math.inf], [1.0, -math.inf]),
        ([0.5, math.inf], [0.501, math.inf]),
        (np.array([1j]), np.array([-1j])),
        ("a", "b"),
    ],
)
def test_other_numbers_are_another_game(before, after):
    assert differs(before, after) and differs(after, before)
    assert not differs(before, before) and not differs(after, after)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (0.1 + 0.2, 0.3),
        (2, 2.0),
        (math.nan, math.nan),
        (np.eye(3), np.eye(3) + 6e-8),
        (MATRIX[:, :3].tolist(), torch.tensor(MATRIX[:, :3], dtype=torch.float32)),
        (np.zeros((0, 2)), np.zeros((0, 2))),
    ],
)
def test_the_same_numbers_in_another_form_are_the_same_game(before, after):
    assert not differs(before, after) and not differs(after, before)


@pytest.mark.parametrize("option", ["horizon", "discount", "domain"])
def test_an_option_may_be_rounded_otherwise_too(option):
    def game(x):
        made = Holder(**{option: mfg.Interval(-x, 1) if option == "domain" else x})
        made._arguments.clear()  # As if it had computed the option.
        return made

    assert not difference(describe(game(0.3)), game(0.1 + 0.2))
    assert option in difference(describe(game(0.3)), game(0.301))


def test_the_checksum_of_an_older_format_does_not_refuse_a_rounding():
    old = describe(Holder(MATRIX))
    old["fingerprints"]["data"] += " with checksum 0123abcd"
    del old["sketches"]
    assert not difference(old, Holder(np.nextafter(MATRIX, 1)))
    assert "shape (300, 2)" in difference(old, Holder(MATRIX.T))
