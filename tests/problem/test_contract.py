import math
import traceback

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sketch import Sketch

from lightning_mfg.games import BUILT_IN, LQ2
from lightning_mfg.problem.contract import check_game
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.placed import PlacedGame


def check(game, dtype=torch.float32):
    check_game(PlacedGame(game, dtype=dtype))


def square(x):
    return x.square().sum(-1)


def own_generator(n):
    return torch.randn(n, 2, generator=torch.Generator().manual_seed(1))


def reseeded(n):
    torch.manual_seed(3)
    return torch.randn(n, 2)


def detached_column(t, z, u, p):
    return torch.stack([u[:, 0], u[:, 1].detach()], -1)


FAULTS = [
    ("sample_initial", lambda n: torch.randn(n), r"shape \(7,\), expected \(7, 2\).*Keep the last axis"),
    ("sample_initial", lambda n: torch.randn(2, n), "rows first"),
    ("sample_initial", lambda n: torch.randn(7, 2), r"expected \(64, 2\)"),
    ("sample_initial", lambda n: np.zeros((n, 2)), "numpy ndarray"),
    ("sample_initial", lambda n: torch.randn(n, 2).log(), "returned nan"),
    ("sample_initial", lambda n: torch.from_numpy(np.random.randn(n, 2)), "global generator"),
    ("sample_initial", own_generator, "same states in every call"),
    ("sample_initial", reseeded, "same states in every call"),
    ("drift", lambda t, z, u, p: None, "missing return"),
    ("drift", lambda t, z, u, p: u[:, :1], r"shape \(7, 1\), expected \(7, 2\)"),
    ("drift", lambda t, z, u, p: [u[:, 0], u[:, 1]], "a list"),
    ("drift", lambda z, u: u, r"def drift\(self, t, z, u, population\)"),
    ("drift", lambda t, z, u, p: u - z.mean(0), "mixes rows.*population.mean"),
    ("drift", lambda t, z, u, p: u / (1 + u.norm()), "mixes rows.*the u of other"),
    ("drift", lambda t, z, u, p: u * t[0], "treats t as one number"),
    ("drift", lambda t, z, u, p: u * t.max(), "treats t as one number"),
    ("drift", lambda t, z, u, p: u + p.mean[0], "treats t as one number"),
    ("drift", lambda t, z, u, p: u * math.sin(t), r"treats t as one number \(test_contract.py, line"),
    ("drift", lambda t, z, u, p: u * t.item(), "treats t as one number"),
    ("drift", lambda t, z, u, p: u if t < 0.5 else -u, "treats t as one number.*torch.where"),
    ("drift", lambda t, z, u, p: u.detach(), "depends on u but has no gradient"),
    ("drift", detached_column, "depends on u but has no gradient"),
    ("drift", lambda t, z, u, p: -z, "no gradient in u"),
    ("drift", lambda t, z, u, p: u.sign(), "jumps with u"),
    ("drift", lambda t, z, u, p: u + torch.from_numpy(np.sin(z.numpy())), "passed its input to numpy"),
    ("drift", lambda t, z, u, p: z.add_(u), "changed z in place"),
    ("drift", lambda t, z, u, p: u + t.mul_(2), "changed t in place"),
    ("drift", lambda t, z, u, p: u.exp().mul_(2), "in-place operations"),
    ("drift", lambda t, z, u, p: torch.where(u > 0, u.sqrt(), u), "gradient in u that is not finite"),
    ("drift", lambda t, z, u, p: u + np.random.rand(), "two results for the same input"),
    ("diffusion", lambda t, z, u, p: torch.ones(len(z)), r"shape \(7,\), expected \(7, 1\) or \(7, 2\)"),
    ("diffusion", lambda t, z, u, p: torch.eye(2)[None], "expand"),
    ("diffusion", lambda t, z, u, p: torch.ones(len(z), 2, 3), "noise_dim=3"),
    ("diffusion", lambda t, z, u, p: math.nan, "returned nan"),
    ("diffusion", lambda t, z, u, p: z.std(), "mixes rows"),
    ("diffusion", lambda t, z, u, p: float(t[0]), "treats t as one number"),
    ("running_cost", lambda t, z, u, p: square(u)[:, None], r"\(7, 1\), expected \(7,\).*squeeze"),
    ("running_cost", lambda t, z, u, p: u.square().sum(), "dim= missing"),
    ("running_cost", lambda t, z, u, p: t * square(u), r"\(7, 7\).*broadcast"),
    ("running_cost", lambda t, z, u, p: (t * square(u)).sum(-1), "mixes rows"),
    ("running_cost", lambda t, z, u, p: square(u) + z.square().sum(), "mixes rows"),
    ("running_cost", lambda t, z, u, p: square(u) + z[:, 0].log(), "returned nan"),
    ("running_cost", lambda t, z, u, p: -u.log().sum(-1), "control_bounds"),
    ("running_cost", lambda t, z, u, p: torch.tensor(square(u).tolist()), "depends on u but has no gradient"),
    ("running_cost", lambda t, z, u, p: p.expect(lambda y: y.mean()), "population.expect returned shape"),
    ("running_cost", lambda t, z, u, p: p.pairwise(lambda x, y: (x - y).norm(), z), "pairwise returned"),
    ("terminal_cost", lambda z, p: "0", r"expected a tensor of shape \(7,\)"),
    ("terminal_cost", lambda z, p: square(z).numpy(), "numpy"),
    ("terminal_cost", lambda z, p: square(z.detach()), "depends on z but has no gradient"),
    ("terminal_cost", lambda z, p: square(z - z.mean(0)), "mixes rows"),
    ("terminal_cost", lambda z, p: square(z) / 0, "returned inf"),
    ("initial_guess", lambda t: t, r"expected \(7, 2\)"),
    ("landmarks", lambda: [torch.zeros(2)], "expected a dict"),
    ("landmarks", lambda: {"door": torch.zeros(3)}, r"shape \(3,\) for 'door'"),
]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("method", "wrong", "message"), FAULTS)
def test_a_fault_is_named_with_its_method_in_one_line(method, wrong, message, dtype):
    with pytest.raises(InputError, match=message) as caught:
        check(Sketch(2, **{method: wrong}), dtype)
    assert f"Sketch.{method}" in str(caught.value)
    assert "\n" not in str(caught.value)


VALID = {
    "control in the noise alone": Sketch(drift=lambda t, z, u, p: -z, diffusion=lambda t, z, u, p: u),
    "control of one component": Sketch(2, 1, drift=lambda t, z, u, p: torch.cat([z[:, 1:], u], -1)),
    "a component in the cost alone": Sketch(1, 2, drift=lambda t, z, u, p: u[:, :1]),
    "singular at a bound": Sketch(bounds=(0, math.inf), running_cost=lambda t, z, u, p: -u.log().sum(-1)),
    "singular at both": Sketch(bounds=(2, 3), running_cost=lambda t, z, u, p: square(1 / (u - 2) / (3 - u))),
    "negative controls": Sketch(bounds=(-math.inf, 0), running_cost=lambda t, z, u, p: square((-u).log())),
    "positive states": Sketch(
        sample_initial=lambda n: 1e-3 * torch.rand(n, 1), terminal_cost=lambda z, p: z[:, 0].log()
    ),
    "one start, on the edge": Sketch(
        sample_initial=lambda n: torch.ones(n, 1), diffusion=lambda t, z, u, p: (z * (1 - z)).sqrt()
    ),
    "two starts": Sketch(sample_initial=lambda n: torch.randint(2, (n, 1))),
    "tiny controls": Sketch(running_cost=lambda t, z, u, p: (1e4 * u).cosh().sum(-1)),
    "saturating control": Sketch(drift=lambda t, z, u, p: u.clamp(-1e-3, 1e-3)),
    "dead zone": Sketch(drift=lambda t, z, u, p: (u - 5).relu()),
    "indicator": Sketch(terminal_cost=lambda z, p: z[:, 0] > 0),
    "no noise": Sketch(2, noise_dim=0, diffusion=lambda t, z, u, p: 0),
    "an empty matrix": Sketch(2, noise_dim=0, diffusion=lambda t, z, u, p: torch.zeros(len(z), 2, 0)),
    "a numpy number": Sketch(diffusion=lambda t, z, u, p: np.sqrt(2)),
    "a tensor for a number": Sketch(diffusion=lambda t, z, u, p: torch.tensor(0.2)),
    "as many dimensions as rows": Sketch(
        7, 11, 13, drift=lambda t, z, u, p: u[:, :7], diffusion=lambda *_: 0
    ),
    "all of population": Sketch(
        2,
        drift=lambda t, z, u, p: u + p.pairwise(lambda x, y: y - x, z) + p.at(t - 0.2).mean,
        diffusion=lambda t, z, u, p: p.expect(square)[:, None].sqrt(),
        running_cost=lambda t, z, u, p: square(u - p.control_mean - p.at(0.0).expect(torch.sin)),
        terminal_cost=lambda z, p: p.at(0.5).pairwise(lambda x, y: square(x - y).sqrt(), z),
    ),
    "ten thousand dimensions": LQ2(dim=10_000),
} | {name: game() for name, game in BUILT_IN.items()}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", VALID)
def test_a_valid_game_passes(name, dtype):
    check(VALID[name], dtype)


@given(st.integers(-4, 4), st.sampled_from([0, 100]), st.integers(-8, 8), st.integers(1, 14))
def test_units_neither_raise_an_alarm_nor_hide_mixed_rows(length, offset, cost, dim):
    def game(centre):
        return Sketch(
            dim,
            horizon=250,
            sample_initial=lambda n: 10.0**length * (offset + torch.randn(n, dim)),
            terminal_cost=lambda z, p: 10.0**cost * square((z - centre(z, p)) / 10.0**length),
        )

    check(game(lambda z, p: p.mean))
    with pytest.raises(InputError, match="mixes rows"):
        check(game(lambda z, p: z.mean(0)))


def test_mixed_rows_are_found_when_all_agents_start_alike():
    game = Sketch(sample_initial=lambda n: torch.zeros(n, 1), drift=lambda t, z, u, p: u - z.mean())
    with pytest.raises(InputError, match="mixes rows"):
        check(game)


def test_an_unused_component_of_the_control_is_named():
    game = Sketch(1, 2, drift=lambda t, z, u, p: u[:, :1], running_cost=lambda t, z, u, p: u[:, 0] ** 2)
    with pytest.raises(InputError, match=r"No gradient reaches u\[:, 1\]"):
        check(game)


@pytest.mark.parametrize("noise_dim", [0, 1])
def test_a_number_for_sigma_needs_one_noise_per_component(noise_dim):
    with pytest.raises(InputError, match=f"noise_dim is {noise_dim}"):
        check(Sketch(2, noise_dim=noise_dim))


def test_a_forgotten_super_init_is_named():
    class Forgetful(Sketch):
        def __init__(self):
            pass

    with pytest.raises(InputError, match=r"Forgetful.*super\(\).__init__"):
        check(Forgetful())


def test_an_exception_in_the_game_keeps_its_type_and_traceback():
    def broken_drift(t, z, u, population):
        return {}["speed"]

    with pytest.raises(KeyError) as caught:
        check(Sketch(2, drift=broken_drift))
    assert traceback.extract_tb(caught.value.__traceback__)[-1].name == "broken_drift"
    assert "Sketch.drift" in caught.value.__notes__[0]
    assert "z of shape (7, 2)" in caught.value.__notes__[0]


def test_a_branch_on_the_state_is_not_blamed_on_time():
    with pytest.raises(RuntimeError, match="ambiguous"):
        check(Sketch(drift=lambda t, z, u, p: u if z > 0 else -u))


def test_the_check_leaves_the_random_state_and_needs_no_grad_mode():
    game, before = PlacedGame(LQ2()), torch.get_rng_state()
    with torch.inference_mode():
        check_game(game)
    assert torch.equal(before, torch.get_rng_state())
