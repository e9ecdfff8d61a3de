"""A game's own tensors may have any precision, as those that are made from numpy arrays do."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from running import assert_same_run, solve
from sketch import Sketch
from torch import nn

import lightning_mfg as mfg
from lightning_mfg.problem.contract import check_game
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.probe import Probe

A = np.array([[1.0, 0.25], [0.25, 2.0]])
GLOBAL, HELD = torch.tensor(A), SimpleNamespace(A=torch.from_numpy(A))
LAYER = nn.Linear(2, 2, bias=False).double().requires_grad_(False)
LAYER.weight.copy_(GLOBAL)


def written_into(rows, values):
    rows[torch.arange(len(rows))] = values
    return rows


# Each is x @ A.
PRODUCTS = {
    "made in the method": lambda x: x @ torch.tensor(A),
    "from the left": lambda x: (torch.as_tensor(A) @ x.T).T,
    "a global": lambda x: x @ GLOBAL,
    "a member's member": lambda x: x @ HELD.A,
    "a module": LAYER,
    "einsum": lambda x: torch.einsum("ni,ij->nj", x, GLOBAL),
    "einsum of a list": lambda x: torch.einsum("ni,ij->nj", [x, GLOBAL]),
    "tensordot": lambda x: torch.tensordot(x, GLOBAL, 1),
    "bmm": lambda x: torch.bmm(x[:, None], GLOBAL.expand(len(x), 2, 2))[:, 0],
    "by keyword": lambda x: nn.functional.linear(x, weight=GLOBAL),
    "solve": lambda x: torch.linalg.solve(torch.tensor(np.linalg.inv(A)), x.T).T,
    "cat": lambda x: torch.cat([x @ GLOBAL[:, :1], (x * GLOBAL[1]).sum(1, True)], 1) @ torch.eye(2),
    "where": lambda x: torch.where(x > 1e9, GLOBAL[0], x) @ GLOBAL.float(),
    "lerp": lambda x: torch.lerp(x @ GLOBAL.float(), GLOBAL[0], 0.0),
    "written into single": lambda x: written_into(torch.zeros_like(x), x.double() @ GLOBAL),
    "written into double": lambda x: written_into(torch.tensor(np.zeros(x.shape)), x @ GLOBAL.float()),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_a_product_passes_the_check_and_has_the_right_numbers(name):
    game = PlacedGame(Sketch(2, drift=lambda t, z, u, p: PRODUCTS[name](u)))
    check_game(game)
    probe = Probe(game, 1.0, True)
    torch.testing.assert_close(game.drift(*probe.rows, probe), probe.rows.u @ GLOBAL.float())


class Everywhere(mfg.Game):
    def __init__(self, dtype="float64", **options):
        super().__init__(2, **{"jump_count": 0, "common_noise_dim": 0} | options)
        self.A = A.astype(dtype)

    def times(self, x):
        return x @ torch.tensor(self.A)

    def sample_initial(self, n):
        return self.times(torch.rand(n, 2))

    def initial_guess(self, t):
        return self.times(torch.rand(len(t), 2))

    def drift(self, t, z, u, population):
        return self.times(u)

    def diffusion(self, t, z, u, population):
        return 0.25 * torch.eye(2) @ torch.tensor(self.A)

    def common_diffusion(self, t, z, u, population):
        return 0.125 * self.times(z.cos())

    def jumps(self, t, z, u, population):
        return 0.5, self.times(z / 4)[:, None]

    def running_cost(self, t, z, u, population):
        near = population.pairwise(lambda x, y: (-self.times(x - y).square().sum(-1)).exp(), z)
        return u.square().sum(-1) + near

    def terminal_cost(self, z, population):
        return (z - population.expect(self.times)).square().sum(-1)


RUNS = {
    "plain": ({}, "game"),
    "planner": ({"jump_count": 1}, "planner"),
    "common noise": ({"common_noise_dim": 1}, "game"),
}


@pytest.mark.quick_cases("plain")
@pytest.mark.parametrize("name", RUNS)
def test_a_run_is_the_same_as_with_single_precision_throughout(name, tmp_path):
    options, objective = RUNS[name]
    double, single = (
        solve(tmp_path / dtype, Everywhere(dtype, **options), max_steps=3, objective=objective)
        for dtype in ("float64", "float32")
    )
    assert_same_run(double.folder, single.folder)


@pytest.mark.thorough
def test_a_reference_and_landmarks_may_mix_precisions_too(tmp_path):
    class Known(Everywhere):
        def reference(self):
            return SimpleNamespace(
                value=lambda t, z: self.times(z).square().sum(-1),
                control=lambda t, z: -self.times(z),
                mean=lambda t: self.times(torch.ones(2)),
            )

        def landmarks(self):
            return {"door": self.times(torch.ones(2))}

    solution = solve(tmp_path, Known(), max_steps=2, model={"report": True}, trainer={"limit_val_batches": 1})
    assert solution.metrics["control_error"] > 0 and (solution.folder / "report.html").exists()


def test_a_branch_that_is_first_taken_in_a_later_call_works_too():
    game = PlacedGame(Sketch(2, drift=lambda t, z, u, p: u @ GLOBAL if (z > 50).any() else u))
    probe = Probe(game, 1.0, True)
    t, z, u = probe.rows
    assert torch.equal(game.drift(t, z, u, probe), u)
    assert torch.equal(game.drift(t, z + 99, u, probe), u @ GLOBAL.float())


def test_only_the_method_that_needs_it_pays_for_a_mode():
    modes = {}

    def noting(name, result):
        modes[name] = torch._C._len_torch_function_stack()
        return result

    methods = {
        "drift": lambda t, z, u, p: noting("drift", u @ GLOBAL),
        "running_cost": lambda t, z, u, p: noting("cost", (u * GLOBAL[0]).square().sum(-1)),
    }
    game = PlacedGame(Sketch(2, **methods))
    probe = Probe(game, 1.0, True)
    for method in (game.drift, game.running_cost):
        method(*probe.rows, probe)
    assert modes == {"drift": 1, "cost": 0}


def test_another_fault_of_the_same_product_is_torchs_own():
    with pytest.raises(RuntimeError, match="cannot be multiplied") as caught:
        check_game(PlacedGame(Sketch(3, drift=lambda t, z, u, p: u @ GLOBAL)))
    assert "Sketch.drift" in caught.value.__notes__[0]
