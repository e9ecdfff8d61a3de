"""Whatever a solution is given, it answers rightly or says in one line what is wrong."""

import math
import warnings
from decimal import Decimal
from functools import cache

import numpy as np
import pytest
import torch
from formats import files
from hypothesis import given, settings
from hypothesis import strategies as st

import lightning_mfg as mfg

KINDS = {
    "ordinary": "format_2_shards",
    "steady": "format_3_steady",
    "walls": "format_3_walls",
    "common": "format_4_common",
}
METHODS = ("value", "value_gradient", "control", "density")
NUMBERS = [0.0, 0.25, 1.0, 1, -50.0, Decimal("0.5")]
OTHERS = [math.nan, math.inf, -math.inf, 1e39, 10**400, "0.5", b"1", None, 1j, np.complex64(1), {}]
ENTRIES = st.sampled_from(NUMBERS) | st.sampled_from(NUMBERS + OTHERS)
NESTED = ENTRIES | st.lists(ENTRIES, max_size=2) | st.lists(st.lists(ENTRIES, max_size=2), max_size=3)


@cache
def loaded(kind):
    """A solution, and eight of its initial states."""
    with warnings.catch_warnings(action="ignore"), torch.random.fork_rng([]):
        torch.manual_seed(0)
        return (solution := mfg.load(files(KINDS[kind])[0])), solution.simulate(8).z[0]


def ask(kind, method, t, z):
    solution, crowd = loaded(kind)
    return getattr(solution, method)(t, z, *[crowd] * (kind == "common" and method != "density"))


def leaves(x):
    return [leaf for part in x for leaf in leaves(part)] if isinstance(x, list) else [x]


def is_nan(x):
    return isinstance(x, float) and math.isnan(x)


@settings(derandomize=True, max_examples=400, deadline=None)
@given(st.sampled_from([*KINDS]), st.sampled_from(METHODS), st.just(0.25) | NESTED, NESTED)
def test_any_times_and_states_get_each_rows_own_answer_or_one_line(kind, method, t, z):
    try:
        found = ask(kind, method, t, z)
    except mfg.InputError as error:
        assert str(error).startswith(("t ", "z ")) and "\n" not in str(error)
        return
    assert all(x in NUMBERS or is_nan(x) for x in leaves(z)) and not {str, complex} & {*map(type, leaves(t))}
    rows = np.array(z, float).reshape(-1, loaded(kind)[0].game.state_dim)
    times = np.broadcast_to(np.array(t, float).flatten(), len(rows))
    assert len(found) == len(rows)
    for time, row, answer in zip(times, rows, found, strict=True):
        if np.isnan(row).any():
            assert answer.isnan().all()
        else:
            torch.testing.assert_close(answer, ask(kind, method, time, row[None])[0], rtol=1e-3, atol=1e-4)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.sampled_from([*KINDS]), st.sampled_from(["mean", "mass"]), NESTED)
def test_any_times_get_one_finite_answer_each_or_one_line(kind, method, t):
    try:
        found = getattr(loaded(kind)[0], method)(t)
    except mfg.InputError as error:
        assert str(error).startswith("t ") and "\n" not in str(error)
        return
    assert found.isfinite().all() and not {str, bytes, complex, type(None)} & {*map(type, leaves(t))}
    assert not isinstance(t, list) or len(found) == len(leaves(t))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("t", [[], np.zeros(0), torch.zeros(0, 1)], ids=["list", "flat", "column"])
def test_an_empty_batch_gets_an_empty_answer(kind, t):
    solution, _ = loaded(kind)
    d, m = solution.game.state_dim, solution.game.control_dim
    assert (solution.mean(t).shape, solution.mass(t).shape) == ((0, d), (0,))
    for z in ([], torch.zeros(0, d)):
        assert [ask(kind, method, t, z).shape for method in METHODS] == [(0,), (0, d), (0, m), (0,)]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_a_ragged_list_and_an_infinite_state_are_named(kind, method):
    row = loaded(kind)[1][0].tolist()
    with pytest.raises(mfg.InputError, match=r"^z is a list whose rows differ in length"):
        ask(kind, method, 0.25, [row, [*row, 0.0]])
    for entry in (math.inf, -math.inf, 1e30):
        with pytest.raises(
            mfg.InputError, match=r"^z has (-?inf|1e\+30) in component 0.*: give finite states"
        ):
            ask(kind, method, 0.25, [row, [entry, *row[1:]]])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_a_nan_spoils_its_own_row_alone(kind, method):
    z = loaded(kind)[1][:3].clone()
    expected = ask(kind, method, 0.25, z)
    z[1, 0], expected[1] = math.nan, math.nan
    torch.testing.assert_close(ask(kind, method, 0.25, z), expected, equal_nan=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda s, z: s.value(0, torch.tensor([[1j]]), z),
            r"z is a Tensor that holds a complex number: give real",
        ),
        (lambda s, z: s.mean(np.array([0.1, 0.5]) > 0.3), "t is Boolean"),
        (lambda s, z: s.mean(np.timedelta64(1, "D")), "t is a timedelta64"),
        (lambda s, z: s.value(0, [z[0].clone().requires_grad_()]), "z is a list of tensors.*torch.stack"),
        (lambda s, z: s.value(0, z, [[1e39]]), r"crowd has 1e\+39"),
        (lambda s, z: s.simulate(2, start=[[1e30], [0]]), r"start has 1e\+30"),
        (lambda s, z: s.simulate(2, start=[0.5, "0.5"]), "start is a list that holds text"),
        (lambda s, z: s.simulate(10**13), "^n is 10,000,000,000,000.*simulate fewer"),
        (lambda s, z: s.exploitability(seed="a"), "^seed is 'a'"),
        (lambda s, z: s.exploitability(max_steps=0), "^max_steps is 0"),
        (lambda s, z: s.plot("mean", components=[torch.tensor(0.5)]), "components has 0.5"),
    ],
)
def test_other_slips_are_named(call, message):
    with pytest.raises(mfg.InputError, match=message):
        call(*loaded("common"))


def test_a_count_and_a_component_may_come_in_any_form_that_is_whole():
    solution, z = loaded("ordinary")
    assert solution.simulate(1e1).cost.shape == (10,)
    for component in (np.array(1), torch.tensor(1), torch.tensor([1])):
        assert torch.equal(solution.density(0, z, component), solution.density(0, z, 1))
