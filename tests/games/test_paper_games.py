"""The paper's six games are the paper's, and the exact solutions solve them."""

import math

import numpy as np
import pytest
import torch
from toys import crowd_of

import lightning_mfg as mfg
from lightning_mfg.method.crowd.statistics import TabulatedCrowd
from lightning_mfg.method.residuals import coefficients, euler_residual
from lightning_mfg.problem.placed import PlacedGame

# v(0, 0), v(0, 1), J* and the first component of the mean at T, from the paper's ODEs at tolerance 1e-10.
TABLE = [
    (mfg.LQ1, 1, 0.625000, 1.125000, 0.791667, 0),
    (mfg.LQ1, 1000, 0.500187, 1.499022, 0.833132, 0),
    (mfg.LQ1, 10_000, 0.500019, 1.499902, 0.833313, 0),
    (mfg.LQ2, 1, 1.383827, 1.543425, 1.507136, 0.342031),
    (mfg.LQ2, 2, 0.938783, 1.268988, 1.062092, 0.342875),
    (mfg.LQ2, 1000, 0.500878, 0.870804, 0.624186, 0.015334),
    (mfg.LQ3, 1, 2.190912, 2.334234, 2.314221, 0.807021),
    (mfg.LQ3, 2, 1.345370, 1.574832, 1.468679, 0.801044),
    (mfg.LQ3, 1000, 0.501691, 0.871617, 0.625000, 0.035824),
    (mfg.SystemicRisk, None, 0.049013, 0.170780, 0.414313, 0),
]


@pytest.mark.parametrize(("make", "dim", "at_zero", "at_one", "optimum", "final_mean"), TABLE)
def test_reference_matches_the_table(make, dim, at_zero, at_one, optimum, final_mean):
    game = make(dim) if dim else make()
    reference, half_width = game.reference(), 1 if dim else 3
    # The mean of a quadratic over a uniform law is its mean at the two Gauss points.
    gauss = half_width / math.sqrt(3)
    values = reference.value(0, np.outer([0, 1, -gauss, gauss], np.ones(game.state_dim)))
    found = [values[0], values[1], values[2:].mean(), reference.mean(1.0)[0]]
    assert list(map(float, found)) == pytest.approx([at_zero, at_one, optimum, final_mean], abs=1e-6)


class Exact:
    """A game's own code, run on an exact solution at some points, in double precision."""

    def __init__(self, game, reference):
        self.game, self.reference = PlacedGame(game, dtype=torch.float64), reference
        means = reference.mean(torch.linspace(0, game.horizon, 1001, dtype=torch.float64)).double()
        self.crowd = TabulatedCrowd(game.horizon, means, means, None, 1)
        # At d = 1 the target jumps at t = ¼, ¾, …, so these times keep clear of those.
        self.t = torch.tensor([0, 0.1, 0.4, 0.6, 0.9], dtype=torch.float64).repeat(4)[:, None] * game.horizon
        self.z = self.game.randn(len(self.t), game.state_dim)

    def residual(self, h, u=None):
        """E M / h at each point. v is quadratic, so the 2q noises ±√q·eᵢ give the expectation exactly."""
        u = self.reference.control(self.t, self.z) if u is None else u
        axes = math.sqrt(self.game.noise_dim) * torch.eye(self.game.noise_dim, dtype=torch.float64)
        total = 0
        for noise in [*axes, *-axes]:
            at = coefficients(self.game, self.crowd, self.t, self.z, u, noise.expand(1, len(u), -1))
            total = total + euler_residual(self.reference.value, self.t, self.z, at, h)[0]
        return total / (2 * len(axes))

    def is_of_order_h(self):
        coarse, fine = (self.residual(h).abs().max() for h in (1e-2, 1e-3))
        return fine < 0.12 * coarse and fine < 0.05


ODD = {"reversion": 0.7, "spread_cost": 1.3, "final_cost": 0.6, "volatility": 0.8, "horizon": 1.5}
SOLVED = {
    "LQ1": mfg.LQ1,
    "LQ2": mfg.LQ2,
    "LQ3": mfg.LQ3,
    "LQ2-d2": lambda: mfg.LQ2(2),
    "LQ3-d5": lambda: mfg.LQ3(5),
    "LQ3-odd": lambda: mfg.LQ3(3, target_pull=0.4, control_cost=0.9, tracking_cost=0.3, **ODD),
    "SystemicRisk": mfg.SystemicRisk,
    "SystemicRisk-odd": lambda: mfg.SystemicRisk(incentive=0.4, **ODD),
}


@pytest.fixture(scope="module", params=SOLVED)
def exact(request):
    torch.manual_seed(0)
    game = SOLVED[request.param]()
    return Exact(game, game.reference())


def test_exact_solution_has_zero_expected_residual(exact):
    assert exact.is_of_order_h()


@pytest.mark.parametrize(
    ("method", "spoil"),
    [("drift", lambda b: -b), ("running_cost", lambda f: -f), ("diffusion", lambda sigma: sigma**2)],
)
def test_residual_shows_a_wrong_sign_or_a_squared_sigma(exact, monkeypatch, method, spoil):
    right = getattr(exact.game.user_game, method)
    monkeypatch.setattr(exact.game.user_game, method, lambda *args: spoil(right(*args)))
    assert not exact.is_of_order_h()


def test_exact_control_minimises_the_expected_residual(exact):
    u = exact.reference.control(exact.t, exact.z)
    least, change = exact.residual(1e-5), 0.01 * torch.randn_like(u).sign()
    assert (exact.residual(1e-5, u + change) > least).all() and (
        exact.residual(1e-5, u - change) > least
    ).all()


def test_exact_value_ends_in_the_terminal_cost(exact):
    final = exact.reference.value(exact.game.horizon, exact.z)
    torch.testing.assert_close(final, exact.game.terminal_cost(exact.z, exact.crowd))


def test_exact_mean_moves_with_the_drift_that_the_exact_control_gives(exact):
    t, mean = exact.t[1:5], exact.crowd.mean(exact.t[1:5])
    speed = (exact.crowd.mean(t + 3e-3) - exact.crowd.mean(t - 3e-3)) / 6e-3
    drift = exact.game.drift(t, mean, exact.reference.control(t, mean), exact.crowd)
    torch.testing.assert_close(speed, drift, atol=1e-3, rtol=0)


def wave(t, d):
    return np.sin(2 * np.pi * t + np.arange(1, d + 1) * np.pi / 2)


def linear_quadratic(c0, c1, c2, c4, radius):
    def formulas(t, z, u, others, last):
        d, m = len(z), others.mean(0)
        star, end = (radius(s) * wave(s, d) / np.linalg.norm(wave(s, d)) for s in (t, 1))
        f = (c2(d) * u @ u + (z - m) @ (z - m) / d + c4 / d * (z - star) @ (z - star)) / 2
        return u + c0 * (m - z) + c1 * (star - m), 0.5 / d**0.5, f, (z - end) @ (z - end) / (2 * d) + 0.5

    return formulas


def systemic_risk(t, z, u, others, last):
    gap = others.mean(0) - z
    return gap + u, 0.5, u @ u / 2 - u @ gap + gap @ gap, ((last.mean(0) - z) ** 2).sum() / 2


def target_tracking(t, z, u, others, last):
    f = ((z - wave(t, len(z))) ** 2).sum() + 0.1 * u @ u + np.exp(-((z - others) ** 2).sum(1)).mean()
    return u, 0.5, f, 5 * ((z - wave(1, len(z))) ** 2).sum()


def barrier(t, z, u, others, last):
    sigma = 0.1 / len(z) ** 0.5 * np.sin(np.arange(1, len(z) + 1) + z).sum()
    f = 5 / (1 + ((z - 0.5) ** 2).sum()) + 0.1 * u @ u + np.exp(-((z - others) ** 2).sum(1)).mean()
    return u, sigma, f, ((z - np.eye(len(z))[0]) ** 2).sum() / 2


FORMULAS = {
    mfg.LQ1: linear_quadratic(0, 0, lambda d: 1, 0, lambda t: 0),
    mfg.LQ2: linear_quadratic(1, 0, lambda d: 1 / d, 1, lambda t: 1),
    mfg.LQ3: linear_quadratic(1, -0.5, lambda d: 1 / d, 1, lambda t: 2 * t),
    mfg.TargetTracking: target_tracking,
    mfg.Barrier: barrier,
}


@pytest.mark.parametrize(
    ("make", "arguments", "formulas"),
    [(make, (dim,), formulas) for make, formulas in FORMULAS.items() for dim in (1, 2, 7)]
    + [(mfg.SystemicRisk, (), systemic_risk)],
)
def test_game_is_the_papers_formulas(make, arguments, formulas):
    game = PlacedGame(make(*arguments), dtype=torch.float64)
    table, (z, u) = 0.5 * game.randn(6, 9, game.state_dim), 0.5 * game.randn(2, 6, game.state_dim)
    t, crowd = torch.linspace(0, 1, 6, dtype=torch.float64)[:, None], crowd_of(table)
    sigma = torch.as_tensor(game.diffusion(t, z, u, crowd)).expand(6, 1)
    found = game.drift(t, z, u, crowd), sigma, game.running_cost(t, z, u, crowd), game.terminal_cost(z, crowd)
    for row in range(6):
        printed = formulas(float(t[row]), *(x.numpy() for x in (z[row], u[row], table[row], table[-1])))
        for ours, theirs in zip(found, printed, strict=True):
            np.testing.assert_allclose(ours[row], theirs, atol=1e-5)


@pytest.mark.parametrize(
    ("game", "covariance"),
    [
        (mfg.LQ2(2), [[1 / 3, 1 / 3], [1 / 3, 1 / 3]]),
        (mfg.LQ2(2, full_rank=True), [[1 / 3, 0], [0, 1 / 3]]),
        (mfg.SystemicRisk(), [[3]]),
        (mfg.TargetTracking(), [[1 / 3, 0], [0, 0]]),
        (mfg.Barrier(), [[1, 0], [0, 1]]),
    ],
)
def test_initial_law_is_the_papers(game, covariance):
    z = game.sample_initial(100_000)
    np.testing.assert_allclose(z.mean(0), 0, atol=0.02)
    np.testing.assert_allclose(z.T @ z / len(z), covariance, atol=0.01, rtol=0.01)


def test_first_guess_of_the_lq_games_is_the_papers_wrong_one():
    z = mfg.LQ1().initial_guess(torch.full((100_000, 1), 0.6))
    assert [z.mean(), z.var()] == pytest.approx([5 * 0.6, 1 / 3 + 0.25 * 0.6], abs=0.01)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_target_in_one_dimension_is_zero_where_its_formula_is_not_defined(dtype):
    t = torch.tensor([[24], [25], [26], [74], [75], [76]], dtype=dtype) * 0.01
    assert mfg.LQ2().target(t)[:, 0].tolist() == pytest.approx([1, 0, -1, -1, 0, 1])


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: mfg.LQ1(0), "dim is 0"),
        (lambda: mfg.LQ2(2.5), "dim is 2.5"),
        (lambda: mfg.LQ3(control_cost=0), "control_cost is 0"),
        (lambda: mfg.TargetTracking(horizon=-1), "horizon is -1"),
        (lambda: mfg.Barrier(target=[1.0]), "give 2 numbers"),
        (lambda: mfg.SystemicRisk(final_cost=-50).reference(), "no equilibrium"),
    ],
)
def test_bad_constant_is_named(build, words):
    with pytest.raises(mfg.InputError, match=words):
        build()
