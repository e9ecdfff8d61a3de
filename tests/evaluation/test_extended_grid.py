"""The grid reference on games with a discount, a domain, jumps, a density or no horizon."""

import functools
import math

import extended_finite as finite
import extended_steady as steady
import pytest
import torch
from extended_further import Dividends
from extended_games import GAMES

import lightning_mfg as mfg
from lightning_mfg.problem.errors import InputError

# The grid refuses these, which have more than one continuous component.
WIDE = {"ErgodicTorus", "GaussianLog2", "ExitBox", "SteadyLQ", "ErgodicLQ", "Hills", "Generations"}
QUICK = {
    "ErgodicRing": 129,
    "ErgodicWalls": 129,
    "Exit": 129,
    "DiscountedMean": 257,
    "Aiyagari": 257,
    "SteadySwitching": None,
    "Epidemic": 129,
    "Cournot": 129,
    "TwoPopulationsRare": 161,
    "Median": 129,
}


@functools.cache
def quick(name):
    return mfg.grid_reference(GAMES[name](), points=QUICK[name])


def errors(game, grid):
    """Relative errors of the control (L2) and the value (L1), over the grid's crowd at five times."""
    exact, lattice, sums = game.reference(), grid._fine.lattice, 0
    z = lattice.states
    for share in (0, 0.13, 0.37, 0.61, 0.89):
        t = share * lattice.times[-1]
        u, v = exact.control(t, z), exact.value(t, z)
        squares = [x.square().sum(1) for x in (grid.control(t, z) - u, u)]
        weights = lattice.at(grid._fine.crowd.weights, t.view(1, 1)).flatten()
        sums = sums + torch.stack([*squares, (grid.value(t, z) - v).abs(), v.abs()]) @ weights
    return float(sums[0] / sums[1]) ** 0.5, float(sums[2] / sums[3])


def require_close(game, grid):
    control, value = errors(game, grid)
    exact, t = game.reference(), min(game.horizon, 1e3) / 2
    assert control < 1e-2 and value < 5e-3
    assert grid.cost == pytest.approx(exact.cost, rel=5e-3, abs=3e-3)
    assert torch.allclose(grid.mean(t), exact.mean(t), rtol=3e-3, atol=3e-3)
    assert float(grid.mass(t)) == pytest.approx(float(exact.mass(t)), abs=3e-3)
    if hasattr(exact, "density"):
        x = torch.linspace(*grid.box[:, 0].tolist(), 500)[:, None]
        assert (grid.density(t, x, 0) - exact.density(t, x)).abs().mean() * (x[-1] - x[0]) < 2e-2
    return control, value


@pytest.mark.thorough
@pytest.mark.parametrize("name", QUICK)
def test_a_coarse_grid_finds_the_known_answer(name):
    require_close(GAMES[name](), quick(name))


def test_the_control_leaves_a_bound_at_which_the_cost_is_infinitely_steep():
    grid, z = mfg.grid_reference(Dividends(), points=257), torch.linspace(0.5, 3, 6)[:, None]
    slope = (grid.value(0, z + 0.05) - grid.value(0, z - 0.05)) / 0.1
    assert torch.allclose(grid.control(0, z)[:, 0], slope**-2, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in GAMES if name not in WIDE])
def test_the_default_grid_finds_the_known_answer(name):
    game = GAMES[name]()
    grid = mfg.grid_reference(game)
    print("\n{}: control {:.1e}, value {:.1e}".format(name, *require_close(game, grid)))


class Plain(steady.Steered):
    """f = u²/2 + place(z), from a uniform crowd."""

    def __init__(self, place=lambda z, population: 0, sigma=1.0, **options):
        super().__init__(state_dim=1, **options)
        self.place, self.sigma = place, sigma

    def sample_initial(self, n):
        return torch.rand(n, 1)

    def running_cost(self, t, z, u, population):
        return (u * u / 2 + self.place(z, population))[:, 0]


class Discounted(Plain):
    """With f = u²/2 + z² and a discount of 1, v = z²/2 + (1 − exp(t − T))/2."""

    def __init__(self, horizon):
        super().__init__(lambda z, population: z * z, horizon=horizon, discount=1.0)

    def terminal_cost(self, z, population):
        return z[:, 0] ** 2 / 2


@pytest.mark.parametrize(("horizon", "points"), [(1.0, 21), (30.0, 129)])
def test_a_discounted_value_is_in_money_of_its_own_time(horizon, points):
    grid, z = mfg.grid_reference(Discounted(horizon), points=points), torch.linspace(-1, 1, 5)
    for t in (0.0, 0.6 * horizon, horizon):
        assert torch.allclose(grid.value(t, z), (z * z + 1 - math.exp(t - horizon)) / 2, atol=1e-2)


def test_a_wall_that_constrains_stops_the_control():
    game = Plain(lambda z, population: z, 0.0, horizon=2.0, domain=mfg.Interval(0, math.inf, "constrain"))
    z = torch.tensor([[0.0], [0.125], [0.5]])
    assert torch.allclose(mfg.grid_reference(game, points=65).control(0.0, z), -(2 * z).sqrt(), atol=3e-3)


def test_with_no_noise_agents_take_the_cheaper_exit():
    class Toll(Plain):
        def exit_cost(self, t, z, population):
            return 0.5 * z[:, 0]

    game = Toll(lambda z, population: 0.5, 0.0, horizon=math.inf, domain=mfg.Interval(0, 1, "absorb"))
    grid, z = mfg.grid_reference(game, points=129), torch.tensor([0.0, 0.3, 0.7, 0.8, 1.0])
    assert torch.allclose(grid.value(0.0, z), z.minimum(1.5 - z), atol=1e-3)


def test_a_jump_past_a_wall_that_absorbs_is_an_exit():
    class Leap(Plain):
        def jumps(self, t, z, u, population):
            return torch.full_like(z, 2.0), z[:, None] + 100

    game = Leap(lambda z, population: 1, 0.0, jump_count=1, domain=mfg.Interval(-9, 9, "absorb"))
    grid = mfg.grid_reference(game, points=65)
    assert float(grid.mass(1.0)) == pytest.approx(math.exp(-2), abs=1e-3)
    assert grid.cost == pytest.approx((1 - math.exp(-2)) / 2, abs=1e-3)


def test_a_kernel_gives_what_its_moments_give():
    class Pairs(steady.SteadyKuramoto):
        def running_cost(self, t, z, u, population):
            return u[:, 0] ** 2 / 2 + 2 * population.pairwise(lambda x, y: 1 - (x - y).cos()[..., 0], z)

    assert mfg.grid_reference(Pairs(), points=129).cost == pytest.approx(Pairs().reference().cost, rel=1e-3)


def test_it_is_called_like_a_solution():
    grid, t = quick("TwoPopulationsRare"), torch.tensor([0.0, 0.4, 1.0])
    z = torch.tensor([[-1.0, 0.0], [0.3, 1.0], [0.0, 0.0]])
    assert grid.control(t, z).shape == (3, 1) and grid.mean(t).shape == (3, 2) and grid.mass(t).shape == (3,)
    assert torch.allclose(grid.value(t, z), torch.cat([grid.value(s, x) for s, x in zip(t, z, strict=True)]))
    assert torch.allclose(grid.density(t, z, 1), torch.tensor([0.99, 0.01, 0.99]), atol=3e-4)
    assert grid.density(0.5, [[99.0, 0.0]]) == 0 and grid.box[:, 1].tolist() == [0, 1]
    with pytest.raises(InputError, match="horizon"):
        grid.value(2.0, z)
    ring = quick("ErgodicRing")
    assert torch.allclose(ring.value(0.0, [0.25]), ring.value(1e6, [-0.75]))


def test_the_answer_is_the_same_every_time_and_takes_no_draws():
    state = torch.get_rng_state()
    assert mfg.grid_reference(steady.Exit(), points=QUICK["Exit"]).cost == quick("Exit").cost
    assert torch.equal(state, torch.get_rng_state())


class Stuck(Plain):
    def drift(self, t, z, u, population):
        return 0.1 * u.tanh() + 0.5 - z


def contrary(z, population):
    return z * (population.mean - 0.5).sign()


UNIT = {"horizon": math.inf, "domain": mfg.Interval(0, 1)}


@pytest.mark.parametrize(
    ("game", "points", "message"),
    [
        (steady.ErgodicTorus(), None, "2 continuous components.*a domain and no horizon"),
        (steady.GaussianLog(dim=2), None, "2 continuous components"),
        (finite.TwoPopulations(), 4097, "8,194 states"),
        (steady.Exit(), 3, "points is 3"),
        (Plain(horizon=math.inf, discount=1.0), 33, "found no box"),
        pytest.param(Plain(contrary, **UNIT), 17, "did not converge", marks=pytest.mark.slow),
        (Plain(lambda z, population: (40 * z).cos(), 0.05, **UNIT), 17, "cannot resolve"),
        (Plain(lambda z, population: 1 / z, **UNIT), 17, "not finite"),
        (Stuck(sigma=0.0, horizon=math.inf, domain=mfg.Interval(-1, 2, "absorb")), 33, "never leave"),
    ],
)
def test_what_the_grid_cannot_do_is_refused(game, points, message):
    with pytest.raises(InputError, match=message):
        mfg.grid_reference(game, points=points)
