"""What the default recipe measures of a game before it trains: axes, neighbours, jumps, sizes and prices."""

import math

import pytest
import torch
from coordinate_games import Portfolios, Vehicles, Wells
from exact_games import SCALAR, Dense, Herding, MeanControl, Restated, Rotated
from hypothesis import given
from hypothesis import strategies as st
from published_games import Deadline, DiscountedLQ, Epidemic, Obstacles, PriceFormation, Quadcopter
from toys import Walk, iterate, tiny
from wide_games import Assets, ManyGoals, SkewedWells

import lightning_mfg as mfg
from lightning_mfg.method.networks.edges import find_jumps
from lightning_mfg.method.paths import walk
from lightning_mfg.method.survey.couplings import largest_entries

DIM = 12
MIX = torch.eye(DIM) + 0.2 * torch.randn(DIM, DIM, generator=torch.Generator().manual_seed(0))
HEIGHTS = torch.linspace(0.5, 2, DIM)


def frame_of(game, **given):
    return tiny(game, **given).networks.frame


def bowl(z):
    return (HEIGHTS * (1 + (z @ MIX.T).square()).sqrt()).sum(-1)


def nothing(z, population):
    return torch.zeros(len(z))


HIDING_PLACES = {
    "terminal cost": Walk(DIM, terminal_cost=lambda z, population: bowl(z)),
    "running cost": Walk(
        DIM, running_cost=lambda t, z, u, population: u.square().sum(-1) + bowl(z), terminal_cost=nothing
    ),
    "drift": Walk(DIM, drift=lambda t, z, u, population: u + (0.3 * (z @ MIX.T).sin()) @ MIX.inverse().T),
}


@pytest.mark.parametrize("place", HIDING_PLACES)
def test_hidden_axes_are_found_though_they_are_not_orthogonal(place):
    frame = frame_of(HIDING_PLACES[place])
    found, hidden = (torch.nn.functional.normalize(x, dim=1) for x in (frame.directions / frame.spread, MIX))
    assert frame.layout.turned and frame.layout.mixed and (hidden @ found.T).abs().amax(1).min() > 0.99


@pytest.mark.parametrize(
    ("game", "bent", "series"),
    [
        (Dense(DIM), False, False),
        (Restated(Dense(DIM), origin=100.0), False, False),
        (Assets(600), False, False),
        (ManyGoals(), True, False),
        (Wells(20), True, True),
        (Wells(600), True, True),
    ],
)
def test_a_game_gets_a_series_only_where_it_bends_along_single_axes(game, bent, series):
    layout = frame_of(game).layout
    assert (layout.bent, layout.series, layout.turned, layout.rough) == (bent, series, False, False)


def chained(length):
    """Coordinate 3 has a nonlinear cost, and each of the next few drives the one before it."""
    links = ((torch.arange(DIM) >= 3) & (torch.arange(DIM) < 2 + length)).float()
    return Walk(
        DIM,
        drift=lambda t, z, u, population: u + links * z.roll(-1, 1),
        running_cost=lambda t, z, u, population: u.square().sum(-1) + (t[:, 0] > 0.9) * z[:, 3].cos(),
        terminal_cost=lambda z, population: z[:, 3].cos(),
    )


@pytest.mark.parametrize("length", [1, 4, 8])
def test_the_networks_see_the_few_coordinates_that_count_and_no_others(length):
    method = tiny(chained(length))
    iterate(method, [0, 1, 2, 9, 10])
    z = torch.randn(20, DIM).requires_grad_()
    (slopes,) = torch.autograd.grad(method.networks.control(method.game.time(0.5), z).sum(), z)
    assert slopes.ne(0).any(0).nonzero()[:, 0].tolist() == list(range(3, 3 + length))


def test_a_game_is_not_focused_if_nine_coordinates_count_at_any_time():
    late = Walk(
        DIM,
        running_cost=lambda t, z, u, population: (u * u + (t > 0.9) * z * z).sum(-1),
        terminal_cost=lambda z, population: z[:, 3].cos(),
    )
    assert not frame_of(chained(9)).layout.focused and not frame_of(late).layout.focused


@pytest.mark.parametrize("count", [5, 700])
def test_blocks_are_found_in_a_shuffled_state(count):
    game = Vehicles(count)
    frame, (positions, speeds) = frame_of(game), game.order.chunk(2)
    assert frame.layout.neighbours == 1 and not frame.layout.mixed
    assert torch.equal(frame.neighbours[0, positions], speeds) and torch.equal(frame.anchors, speeds)
    assert torch.equal(frame.neighbours[0, speeds], positions)


@given(st.sampled_from([3, 40, 1500, 40_000]), st.integers(0, 100))
def test_the_largest_entry_of_each_row_is_read_from_a_few_products(columns, seed):
    torch.manual_seed(seed)
    places, values = torch.randint(columns, (6,)), 1 + torch.rand(6)
    found = largest_entries(lambda x: x[:, places] * values, columns, 1, values)
    assert torch.equal(found[0][:, 0], places) and torch.allclose(found[1][:, 0], values)


def test_coordinates_do_not_depend_on_the_units():
    game, z = Rotated(DIM), torch.randn(5, DIM).double()
    restated = Restated(game, length=1e4, origin=3e5, money=1e8, duration=250.0)
    own, other = (frame_of(each, dtype=torch.float64) for each in (game, restated))
    found = (x.abs().sort(1).values for x in (own(z), other(3e5 + 1e4 * z)))
    torch.testing.assert_close(*found, rtol=0, atol=1e-3)


def distance(z):
    return torch.cdist(z, torch.eye(DIM), compute_mode="donot_use_mm_for_euclid_dist")


@pytest.mark.parametrize(
    "methods",
    [
        {"terminal_cost": nothing},
        {"terminal_cost": lambda z, population: z.sum(-1)},
        {"terminal_cost": lambda z, population: z.norm(dim=-1) + z.abs().sum(-1)},
        {"terminal_cost": lambda z, population: population.pairwise(lambda x, y: (x - y).norm(dim=-1), z)},
        {"terminal_cost": lambda z, population: distance(z).sum(-1)},  # Torch has no second derivative of it.
        {"terminal_cost": lambda z, population: -(z - 1).clamp_min(0).sqrt().sum(-1)},
        {"diffusion": lambda t, z, u, population: (z - 1).clamp_min(0).sqrt()},
        {"terminal_cost": lambda z, population: (z > 1).float().sum(-1)},
        {"running_cost": lambda t, z, u, population: (u * u + (z > 1)).sum(-1)},
        {  # Half the state rests on the edge of the costs' domain.
            "sample_initial": lambda n: torch.rand(n, DIM) * (torch.arange(DIM) % 2),
            "diffusion": lambda t, z, u, population: 0.0,
            "drift": lambda t, z, u, population: 0.01 * u.tanh() * z,
            "terminal_cost": lambda z, population: z.pow(1.5).sum(-1),
        },
    ],
)
def test_an_awkward_game_trains_with_finite_numbers(methods):
    method = tiny(Walk(DIM, **methods))
    iterate(method, [0, 1, 2, 9])
    assert not method.fault and all(x.isfinite().all() for x in method.networks.state_dict().values())
    assert torch.linalg.matrix_rank(method.networks.frame.directions) == DIM


@given(st.floats(-1, 1), st.floats(0.2, 5))
def test_a_jump_is_found_beside_a_kink_and_a_steep_trend(place, size):
    def smooth(x):
        return 3 * x[:, 0] + (x[:, 0] - 0.3).abs()

    x = torch.randn(64, 1)
    points, sizes = find_jumps(lambda x: smooth(x) + size * (x[:, 0] > place), x)
    assert len(points) and (points - place).abs().max() < 1e-3 and (sizes / size - 1).abs().max() < 0.01
    assert not len(find_jumps(smooth, x)[0])


def test_the_plane_of_a_terminal_jump_is_measured():
    normal = torch.tensor([1.0, -2.0, 0.5])
    frame = frame_of(Walk(3, terminal_cost=lambda z, population: (z @ normal > 0.2).float()))
    z = torch.randn(9, 3)
    distances = frame.standard(z) @ frame.edges.normals[0] - frame.edges.offsets[0]
    assert frame.layout.rough_terminal and not frame.edges.normals[1:].any()
    assert torch.cosine_similarity(distances, z @ normal - 0.2, dim=0).abs() > 0.9999


def test_a_value_with_a_terminal_jump_is_smooth_before_the_end_and_the_cost_at_it():
    networks, z = tiny(Deadline()).networks, torch.tensor([[0.9999], [1.0001]])
    g = torch.tensor([0.6, 0.0])
    assert networks.value(torch.full((2, 1), 0.9), z, g).diff().abs() < 1e-2
    assert torch.equal(networks.value(torch.ones(2, 1), z, g), g)


@pytest.mark.parametrize("rate", [-0.6, 0.3, 1.0])
def test_the_envelope_follows_discounting_and_growth(rate):
    def running_cost(t, z, u, population):
        return torch.exp(-rate * t[:, 0]) * (u * u + z * z)[:, 0]

    envelope = frame_of(Walk(horizon=10.0, running_cost=running_cost, terminal_cost=nothing)).envelope
    t = torch.linspace(0, 10, 7)[:, None]
    torch.testing.assert_close(envelope(t).log(), -rate * (t[:, 0] - 5), atol=0.02, rtol=0)


@pytest.mark.parametrize(
    ("game", "flags"),
    [
        (mfg.LQ1(), set()),
        (DiscountedLQ(), {"enveloped"}),
        (Deadline(), {"rough_terminal"}),
        (Obstacles(10), {"flat"}),
        (Portfolios(), {"risky"}),
        (Herding(**SCALAR | {"A": [[2.0]]}, horizon=3.0), {"steered"}),
    ],
)
def test_each_kind_of_game_is_told_from_the_others(game, flags):
    layout = frame_of(game, time_steps=20).layout
    kinds = ("enveloped", "rough_terminal", "rough_running", "flat", "risky", "steered")
    assert {kind for kind in kinds if getattr(layout, kind)} == flags


def test_the_quadcopter_starts_near_the_cost_that_shooting_finds():
    method = tiny(Quadcopter(), time_steps=50)
    game, crowd = method.game, method.buffer.crowd()
    with torch.no_grad():
        steps = list(walk(game, method.networks.control, crowd, game.sample_initial(128), 100))
    cost = sum(step.cost for step in steps) + game.terminal_cost(steps[-1].end, crowd)
    assert cost.mean() == pytest.approx(107.7, rel=0.02)


def test_the_first_control_leaves_a_side_of_the_box_where_that_is_cheaper():
    assert tiny(Epidemic(), time_steps=100).networks.scales.control_centre > 0.15


def test_kinds_of_agent_are_never_explored_beyond_their_range():
    method = tiny(Portfolios(), batch_size=160)
    batch = method.batch_at(method.buffer.draw())
    known = (batch.z[:, None] == method.buffer.z.flatten(0, 2)).any(1)
    assert known[:, 1:].all() and not known[:, 0].all()


def test_a_stiff_price_is_measured_and_its_market_nearly_cleared():
    buffer = tiny(PriceFormation(stiffness=50.0), time_steps=8).buffer
    supply = torch.sin(2 * math.pi * torch.linspace(0, 1, 9))
    assert buffer.damper.stiffness.item() == pytest.approx(50, rel=0.01)
    torch.testing.assert_close(buffer.control_means[:, 0], 50 / 51 * supply, atol=1e-3, rtol=0)
    assert not tiny(MeanControl()).buffer.damper.stiffness.any()


@pytest.mark.parametrize("game", [SkewedWells(DIM), Vehicles(6), Deadline()])
def test_a_loaded_solution_has_the_frame_that_it_was_trained_with(game):
    method = tiny(game)
    iterate(method, range(3))
    other, t, z = (
        tiny(Walk(game.state_dim, game.control_dim, horizon=game.horizon, drift=drift)),
        *point(game),
    )
    other.networks.load_state_dict(method.networks.state_dict())
    assert other.networks.layout == method.networks.layout
    assert torch.equal(other.networks.control(t, z), method.networks.control(t, z))
    assert torch.equal(other.networks.value(t, z, z[:, 0]), method.networks.value(t, z, z[:, 0]))


def drift(t, z, u, population):
    return u.sum(-1, keepdim=True).expand_as(z)


def point(game):
    return torch.rand(5, 1), torch.randn(5, game.state_dim)
