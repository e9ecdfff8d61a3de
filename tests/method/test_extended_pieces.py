"""The parts of the method for extended games, each against an exact answer."""

import math

import pytest
import torch
from bare import started
from extended_finite import Switching, TwoPopulations
from extended_further import Curfew, Fined
from hypothesis import given
from hypothesis import strategies as st
from roaming import BOX, SMALL, Everything, roam
from scipy import stats
from toys import shake

import lightning_mfg as mfg
from lightning_mfg.method.crowd.density import Density
from lightning_mfg.method.crowd.march import March, first_front
from lightning_mfg.method.crowd.motion import Motion
from lightning_mfg.method.crowd.own_extended import settled_crowd
from lightning_mfg.method.crowd.pacing import Pacer
from lightning_mfg.method.crowd.resampling import resampled
from lightning_mfg.problem.domain_contract import require_valid_jumps
from lightning_mfg.problem.space import Space

HALF_LINE = mfg.Interval(0.0, math.inf)


def space_of(*parts):
    return Space(parts, len(parts), torch.device("cpu"), torch.float32)


def density_of(z, *parts):
    """As a function, from particles that are as even as a front's."""
    z, weights = resampled(space_of(*parts), z[None].float(), torch.full((1, len(z)), 1 / len(z)), 8192)
    found = Density(space_of(*parts), z, weights, tuple(range(len(parts))), 32.0)
    return lambda x: found(x, torch.zeros(1, 1, dtype=torch.long))[0]


class TwoHumps:
    def rvs(self, size, random_state):
        return stats.norm.rvs(size=size, random_state=random_state) + [-2, 3] * (size // 2)

    def pdf(self, x):
        return (stats.norm.pdf(x, -2) + stats.norm.pdf(x, 3)) / 2


LAWS = {
    "highest at a wall": (stats.expon(), HALF_LINE, 0, 8),
    "between walls": (stats.beta(1, 3), BOX, 0, 1),
    "two humps": (TwoHumps(), None, -7, 8),
    "a heavy tail": (stats.lognorm(0.8), HALF_LINE, 0, 15),
    "a peak on the seam": (stats.wrapcauchy(0.5), mfg.Circle(2 * math.pi), 0, 2 * math.pi),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_density_is_within_three_percent(name):
    law, part, low, high = LAWS[name]
    density = density_of(torch.tensor(law.rvs(size=200_000, random_state=0))[:, None], part)
    x = low + (high - low) * (torch.arange(1000) + 0.5) / 1000
    assert float((density(x[:, None]) - torch.tensor(law.pdf(x))).abs().mean()) * (high - low) < 0.03


def test_a_density_in_the_plane_has_no_dent_in_a_corner():
    density = density_of(torch.tensor(stats.beta(1, 2).rvs((400_000, 2), random_state=0)), BOX, BOX)
    z = torch.cartesian_prod(*[(torch.arange(50) + 0.5) / 50] * 2)
    assert (density(z) - 4 * (1 - z).prod(1)).abs().mean() < 0.03
    assert float(density(torch.zeros(1, 2))) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(("dim", "points"), [(1, 4000), (2, 400), (3, 96)])
def test_a_density_of_a_few_clumps_integrates_to_one(dim, points):
    torch.manual_seed(dim)
    density = density_of(torch.rand(12, dim).repeat(100, 1), *[BOX] * dim)
    z = torch.cartesian_prod(*[(torch.arange(points) + 0.5) / points] * dim).view(-1, dim)
    assert float(density(z).mean()) == pytest.approx(1, abs=0.02)


def test_a_densitys_logarithm_keeps_falling_and_stays_finite_far_from_the_particles():
    density = density_of(torch.randn(100_000, 1), None)
    x = torch.tensor([0.0, 2, 3, 4, 5, 10, 100, 1e6])[:, None]
    logs = density(x).log()
    assert logs.isfinite().all() and (logs.diff() < 0).all()
    assert logs[:4].tolist() == pytest.approx(stats.norm.logpdf(x[:4, 0]).tolist(), abs=0.4)


@given(st.lists(st.floats(1e-4, 1), min_size=1, max_size=5), st.integers(0, 99))
def test_resampling_keeps_the_mass_of_each_discrete_value(masses, seed):
    torch.manual_seed(seed)
    space, kinds = space_of(None, mfg.Discrete(len(masses))), torch.arange(200) % len(masses)
    weights = torch.rand(200) * torch.tensor(masses)[kinds]
    z, kept = resampled(space, torch.stack([torch.randn(200), kinds], 1)[None], weights[None], 24)
    for kind in range(len(masses)):
        assert kept[z[..., 1] == kind].sum() == pytest.approx(float(weights[kinds == kind].sum()), rel=1e-4)


def marched(game, control, steps, count=4096):
    """The table of a front that goes to the horizon under a constant control."""
    method = started(game, **SMALL, time_steps=4)
    placed, buffer = method.game, method.buffer
    motion = Motion(placed, lambda t, z: z.new_full((len(z), game.control_dim), control), buffer.units())
    front = first_front(placed, count, buffer.census)
    return March(motion, buffer.crowd(), require_valid_jumps).whole(
        front, steps + 1, game.horizon / steps, 1
    )[0]


def from_a_point(domain, place):
    return roam(domain=domain, sample_initial=lambda n: torch.full((n, 1), place), diffusion=lambda *_: 1.0)


def test_an_exit_between_two_long_steps_is_counted():
    table = marched(from_a_point(mfg.Interval(0.0, math.inf, "absorb"), 0.5), 0.0, steps=2)
    assert float(table.weights[-1].sum()) == pytest.approx(math.erf(0.5 / math.sqrt(2)), abs=0.01)


def test_a_wall_reflects_exactly_even_in_one_step():
    table = marched(from_a_point(HALF_LINE, 0.5), 0.0, steps=1)
    assert float(table.z[-1].mean()) == pytest.approx(stats.foldnorm(0.5).mean(), abs=0.015)


def test_newcomers_arrive_evenly_over_a_long_step():
    options = {"horizon": math.inf, "domain": mfg.Interval(-math.inf, 2.0, "absorb")}
    game = roam(**options, sample_initial=lambda n: torch.rand(n, 1) / 2, diffusion=lambda *_: 0.5)
    method = started(game, **SMALL)
    motion = Motion(method.game, lambda t, z: torch.ones_like(z), method.buffer.units())
    front = first_front(method.game, 4096, method.buffer.census)
    tallies = March(motion, method.buffer.crowd(), require_valid_jumps).whole(front, 80, 0.25, 1)[0].tallies
    # By Itô's rule for x and x², from the start to the exit: E[4 − x₀²] = (2 × mean + σ²) E[2 − x₀].
    assert float(tallies[30:, 0, 1].mean()) == pytest.approx(((4 - 1 / 12) / 1.75 - 0.25) / 2, abs=0.015)


AGEING = {"diffusion": lambda *_: 0.0, "horizon": math.inf}
RESET = {"jump_count": 1, "jumps": lambda t, z, u, p: (torch.ones_like(z), 0 * z[:, None])}
BORN = {
    "domain": mfg.Interval(0.0, 4.0, ("reflect", "absorb")),
    "sample_initial": lambda n: torch.zeros(n, 1),
}


@pytest.mark.parametrize(
    ("game", "law"),
    [
        (roam(**AGEING, **RESET, domain=HALF_LINE), stats.expon()),
        (roam(**AGEING, **BORN), stats.uniform(0, 4)),
    ],
)
def test_agents_who_all_start_again_from_one_point_make_no_comb(game, law):
    method = started(game, **SMALL)
    motion = Motion(method.game, lambda t, z: torch.ones_like(z), method.buffer.units())
    z = settled_crowd(motion, method.buffer.crowd(), method.settings, method.buffer.census, 1024, 6).table.z[
        0
    ]
    shares = torch.histc(z, 40, 0, 2) / len(z)
    edges = torch.tensor(law.cdf(torch.linspace(0, 2, 41)))
    assert (shares - edges.diff()).abs().sum() < 0.15 * edges[-1]


@pytest.mark.parametrize("control", [-3.0, 3.0])
def test_no_particle_leaves_the_domain(control):
    table, space = marched(game := Everything(), control, 8, 256), started(game, **SMALL).game.space
    assert not space.outside(table.z, 0).any() and (table.z[..., 1] < 2).all()


def test_the_masses_of_finite_states_follow_their_equation():
    masses = marched(game := Switching(), 0.5, steps=40, count=16).tallies[..., 0]
    rates = 0.8 * (torch.eye(4).roll(1, 1) + torch.eye(4).roll(-1, 1) - 2 * torch.eye(4))
    assert masses[10].tolist() == pytest.approx((masses[0] @ (0.5 * rates).matrix_exp()).tolist(), abs=1e-3)
    assert masses[0].tolist() == pytest.approx(game.start, abs=2e-3)


def test_a_rare_kind_gets_many_particles_and_its_true_mass():
    table = marched(TwoPopulations(share=0.01), 0.0, steps=4, count=512)
    rare = table.z[-1, :, 1] == 1
    assert rare.sum() > 100 and float(table.weights[-1, rare].sum()) == pytest.approx(0.01, rel=0.03)


def test_the_networks_are_periodic_whatever_their_weights():
    networks = started(roam(domain=mfg.Circle(3.0)), dtype=torch.float64, **SMALL).networks
    shake(networks, 0.3)
    t, z = torch.rand(9, 1).double(), torch.rand(9, 1).double()
    for function in (networks.control, lambda t, z: networks.learnt_value(t, z, z.new_zeros(1))):
        assert function(t, z).std() > 0 and torch.allclose(function(t, z), function(t, z + 3))


def test_a_jump_in_the_terminal_cost_is_found_beyond_the_first_crowd():
    chart = started(Fined(), **SMALL, time_steps=8).networks.chart
    assert chart.traits.edged and not chart.traits.holds_end
    assert float(chart.edges.offsets[0] / chart.edges.normals[0, 0]) == pytest.approx(0.5, abs=1e-3)


def test_the_terminal_cost_does_not_bind_the_value_on_an_exit():
    networks = started(Curfew(), **SMALL, time_steps=8).networks
    t, z = torch.ones(2, 1), torch.tensor([[0.0], [0.5]])
    change = networks.learnt_value(t, z, torch.ones(2)) - networks.learnt_value(t, z, torch.zeros(2))
    assert change.tolist() == pytest.approx([0, 1], abs=1e-4)


@pytest.mark.parametrize(
    ("discrepancy", "least", "most"),
    [
        (lambda k: torch.full((1, 1, 50), 0.002), 0.5, 0.6),
        (lambda k: torch.full((1, 1, 50), 0.002 * (-1) ** k), 0.0, 0.05),
        (lambda k: 0.002 * torch.randn(1, 1, 50), 0.2, 0.4),
        (lambda k: 0.05 * torch.randn(1, 1, 50), 0.0, 0.05),
    ],
    ids=["steady", "flipping", "noise", "turmoil"],
)
def test_the_crowds_share_follows_its_discrepancies(discrepancy, least, most):
    pacer = Pacer(torch.zeros(()))
    shares = [float(pacer.share_for(discrepancy(k), 0.0)) for k in range(12)]
    assert least <= shares[-1] <= most + 1e-6
