"""The value's gradient, paths from chosen states, and paths with labelled axes."""

import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from roaming import roam
from sampler import KINDS, arguments, sample, solution_of
from toys import Walk

import lightning_mfg as mfg
from lightning_mfg.method import paths as paths_module


@pytest.mark.parametrize("kind", KINDS)
def test_value_gradient_is_the_slope_of_the_value(kind):
    solution = sample(kind)
    t, z, *crowd = arguments(solution, 9)
    x = z.clone().requires_grad_()
    (expected,) = torch.autograd.grad(solution.value(t, x, *crowd).sum(), x)
    for mode in (torch.enable_grad, torch.no_grad, torch.inference_mode):
        with mode():
            found = solution.value_gradient(t.numpy(), z.tolist(), *crowd)
        torch.testing.assert_close(found, expected)
        assert not found.requires_grad and found.any()


def test_value_gradient_is_in_money_of_its_own_time_and_has_derivatives():
    game = roam(2, discount=0.7, terminal_cost=lambda z, population: (z**3).sum(-1))
    solution, z = solution_of(game, dtype=torch.float64), torch.tensor([[0.5, -1.0]]).double()
    assert solution.value_gradient(1.0, z).tolist() == [pytest.approx([0.75, 3.0])]
    hessian = torch.diag(6 * z[0])
    for jacobian in (torch.autograd.functional.jacobian, lambda f, x: torch.func.jacrev(f)(x)):
        torch.testing.assert_close(jacobian(lambda x: solution.value_gradient(1.0, x)[0], z[0]), hessian)
    t = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda t: solution.value_gradient(t, z).as_subclass(torch.Tensor), t)


def test_value_gradient_is_zero_in_a_discrete_component_and_not_at_a_wall():
    slope = sample("constrained").value_gradient(0, [[0.0, 1.0]])[0]
    assert slope[0] != 0 and slope[1] == 0


@pytest.mark.filterwarnings("ignore:With common noise")
@pytest.mark.parametrize("kind", ["plain", "double", "walls", "constrained", "common"])
def test_paths_begin_where_they_are_told_to(kind):
    solution = sample(kind)
    starts = arguments(solution, 5)[1]
    kept = starts.clone()
    assert torch.equal(solution.simulate(5, starts).z[0], kept) and torch.equal(starts, kept)
    paths = solution.simulate(5, start=starts[0].tolist())
    assert torch.equal(paths.z[0], starts[0].expand(5, -1)) and not torch.equal(paths.z[0], paths.z[-1])


@given(n=st.integers(1, 6), size=st.integers(1, 4), seed=st.integers(0, 99))
def test_each_agent_keeps_its_start_however_the_rows_are_split(n, size, seed):
    starts = np.random.default_rng(seed).normal(size=(n, 3))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(paths_module, "rows_at_once", lambda dim: size)
        paths = sample("double").simulate(n, starts)
    assert (paths.z[0].numpy() == starts).all()
    torch.testing.assert_close(paths.u[0], sample("double").control(0, starts))


def test_the_cost_is_that_of_the_chosen_start():
    still = {"drift": lambda t, z, u, population: 0 * u, "diffusion": lambda t, z, u, population: 0.0}
    solution = solution_of(Walk(**still, running_cost=lambda t, z, u, population: z[:, 0] + 0 * u[:, 0]))
    assert solution.simulate(2, [2.0, 3.0]).cost.tolist() == pytest.approx([2 + 4, 3 + 9])
    assert solution.simulate(2, 2).cost.tolist() == pytest.approx([6, 6])


def test_one_start_for_a_whole_scenario_is_warned_of(recwarn):
    solution = sample("common")
    solution.simulate(200, arguments(solution, 200)[1])
    assert not recwarn.list
    with pytest.warns(UserWarning, match="starts the whole crowd at one state") as caught:
        solution.simulate(200, [0.5, 1.0, 0.0])
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("start", "words"),
    [
        ([[1.0, 0.0]] * 2, r"start has shape \(2, 2\).*\(2,\).*\(3, 2\)"),
        ([1.0, 0.0, 0.0], r"start has shape \(3,\)"),
        ([float("nan"), 0.0], "not finite"),
        ([-1.0, 0.0], r"start has -1 in component 0 \(wealth\)"),
        ([1.0, 0.5], r"\(income level\)"),
        ("poor", "start is a str"),
    ],
)
def test_a_bad_start_is_refused(start, words):
    with pytest.raises(mfg.InputError, match=words):
        sample("constrained").simulate(3, start)


def test_paths_become_a_dataset_with_the_games_names():
    paths = sample("constrained").simulate(3)
    data = paths.to_xarray()
    assert data.z.dims == ("time", "agent", "state") and data.time.values.tolist() == paths.t.tolist()
    assert data.z.sel(state="wealth").values.tolist() == paths.z[..., 0].tolist()
    consumption = data.u.sel(control="consumption")
    assert consumption[:-1].values.tolist() == paths.u[..., 0].tolist() and consumption[-1].isnull().all()
    assert data.cost.values.tolist() == paths.cost.tolist() and data.present.all()


def test_a_game_with_no_names_gets_symbols_and_its_dataset_can_be_saved(tmp_path):
    data = sample("double").simulate(2).to_xarray()
    assert data.state.values.tolist() == ["z₁", "z₂", "z₃"] and "present" not in data
    data.to_netcdf(tmp_path / "paths.nc", engine="scipy")
    assert sys.modules["xarray"].load_dataset(tmp_path / "paths.nc", engine="scipy").equals(data)


def test_missing_xarray_is_named_with_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        sample("plain").simulate(2).to_xarray()
