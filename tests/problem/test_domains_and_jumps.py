"""Stating a game with a domain, jumps, a discount or no horizon; and what is said of bad input."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from roaming import BOX, Everything, Roam, roam, small
from sketch import Sketch
from torch import nn

import lightning_mfg as mfg
from lightning_mfg.method.crowd.resampling import in_order
from lightning_mfg.method.crowd.weighted import Table, WeightedCrowd, tally
from lightning_mfg.problem.contract import check_game
from lightning_mfg.problem.domain import parts_of
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.space import Space

EXIT, LIMIT = mfg.Interval(0.0, 1.0, "absorb"), mfg.Interval(0.0, math.inf, "constrain")


def one_line(message, action, *arguments, **named):
    with pytest.raises(mfg.InputError, match=message) as caught:
        action(*arguments, **named)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mfg.Interval(1, 0), "low must be below high"),
        (lambda: mfg.Interval(0, None), "high is None.*math.inf"),
        (lambda: mfg.Interval(math.nan, 1), "low is nan"),
        (lambda: mfg.Interval(0, 1, "bounce"), "wall is 'bounce'.*reflect, absorb, constrain"),
        (lambda: mfg.Interval(0, 1, ["absorb"]), "or a pair"),
        (lambda: mfg.Circle(0), "period is 0"),
        (lambda: mfg.Circle(math.inf), "period is inf"),
        (lambda: mfg.Discrete(0), "k is 0"),
        (lambda: mfg.Discrete(2.5), "k is 2.5"),
        (lambda: roam(2, domain=[BOX]), "1 entries, and the state 2"),
        (lambda: roam(2, domain=(0, 1)), "domain holds 0.*mfg.Interval"),
        (lambda: roam(domain=mfg.Circle), "domain holds <class"),
        (lambda: roam(11, domain=mfg.Discrete(2)), "more than 1,024 combinations"),
        (lambda: roam(jump_count=-1), "jump_count is -1"),
        (lambda: roam(jump_count=1.5), "jump_count is 1.5"),
        (lambda: roam(discount=-0.1), "discount is -0.1"),
        (lambda: roam(discount=math.inf), "discount is inf"),
        (lambda: roam(horizon=-math.inf), "horizon is -inf"),
        (lambda: mfg.Game.__init__(roam(), 2, state_names=["x"]), "state_names.*2 strings"),
    ],
)
def test_a_bad_option_is_refused_when_the_game_is_made(make, message):
    one_line(message, make)


def hopping(jumps):
    """Between two moods. `jumps` takes the states."""
    starts = {"sample_initial": lambda n: torch.cat([torch.rand(n, 1), torch.zeros(n, 1)], 1)}
    return roam(2, domain=[BOX, mfg.Discrete(2)], jump_count=1, jumps=lambda t, z, u, p: jumps(z), **starts)


def paying(term, dim=1, **options):
    return roam(dim, running_cost=lambda t, z, u, p: u.square().sum(1) + term(z, p), **options)


def pushed(velocity):
    """A place that may not fall below 0, and a second component, which alone the control moves."""
    drift = {"drift": lambda t, z, u, p: torch.cat([velocity(z), u[:, 1:]], 1)}
    return roam(2, domain=[LIMIT, None], diffusion=lambda t, z, u, p: 0.0, **drift)


class Ending(Sketch):
    def __init__(self):
        mfg.Game.__init__(self, 1, horizon=math.inf, discount=1.0)


BAD = {
    "sample_initial returned .* outside its domain": roam(domain=mfg.Interval(0.21, 1.0)),
    r"sample_initial returned 0\.\d+ .*Discrete": roam(domain=mfg.Discrete(2)),
    "jumps returned the negative rate": hopping(lambda z: (z[:, :1] - 0.05, z[:, None])),
    "jumps returned the negative rate -1 .*, 1\\)": hopping(lambda z: (1 - 2 * z[:, 1:], z[:, None])),
    "target 2 for component 1.*no discrete value": hopping(lambda z: (z[:, :1], z[:, None] + 1)),
    r"target 0\.5 for component 1": hopping(lambda z: (z[:, :1], z[:, None] / 2)),
    "jumps returned a Tensor, expected a pair": hopping(lambda z: z),
    r"jumps returned .*\(7,\).*\(7, 1\)": hopping(lambda z: (z[:, 0], z[:, None])),
    r"jumps returned .*\(7, 2\).*\(7, 1, 2\)": hopping(lambda z: (z[:, :1], z)),
    "jumps mixes rows": hopping(lambda z: (z[:, :1] / z[:, 0].sum(), z[:, None])),
    "jumps.*jump_count is above 0, but there is no such method": roam(jump_count=1),
    r"exit_cost returned .*\(7, 1\).*\(7,\)": roam(domain=EXIT, exit_cost=lambda t, z, p: z),
    "exit_cost returned -inf": roam(domain=EXIT, exit_cost=lambda t, z, p: z[:, 0].log()),
    "running_cost.*4 continuous components.*at most three": paying(lambda z, p: p.density(z), 4),
    "running_cost.*density got component 1": paying(lambda z, p: p.density(z, [1])),
    "running_cost.*given got component 0, which is not discrete": paying(lambda z, p: p.given(0, 1).mass),
    "running_cost.*quantile got q = 50": paying(lambda z, p: p.quantile(50)),
    "Ending.terminal_cost is defined, but horizon is math.inf": Ending(),
    "Roam.terminal_cost is defined": roam(horizon=math.inf, terminal_cost=lambda z, p: z[:, 0]),
    'diffusion has noise in component 0 at its "constrain" wall': roam(domain=LIMIT),
    'drift leads component 0 through its "constrain" wall': pushed(lambda z: z[:, 1:] - 0.5),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_game_gets_one_line_and_leaves_no_folder(message, tmp_path):
    one_line(message, small, tmp_path, BAD[message])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "game",
    [
        Everything(),
        Everything(horizon=math.inf),
        roam(domain=LIMIT, diffusion=lambda t, z, u, p: 0.3 * z),
        roam(domain=LIMIT, diffusion=lambda t, z, u, p: 0.3 * u),
        pushed(lambda z: z[:, 1:] - z[:, :1]),  # It leads inwards at the wall.
        hopping(lambda z: (1 - z[:, 1:], z[:, None] + 1)),  # The target that is no value has no rate.
        roam(horizon=math.inf, terminal_cost=lambda z, p: 0 * z[:, 0]),
        paying(lambda z, p: p.density(z, [0, 1, 3]).log(), 4),
    ],
)
def test_a_valid_game_passes(game, dtype):
    check_game(PlacedGame(game, dtype=dtype))


USES = {
    "a domain": roam(domain=BOX),
    "no horizon": roam(horizon=math.inf),
    "jumps": roam(jump_count=1, jumps=lambda t, z, u, p: (z.square(), z[:, None] / 2)),
    "population.density": paying(lambda z, p: p.density(z)),
    "population.quantile": paying(lambda z, p: p.quantile(0.5)),
    "a discount that is large": roam(discount=20.0),
}


@pytest.mark.parametrize("use", USES)
def test_the_papers_recipe_is_refused_by_name(use, tmp_path):
    one_line(f"recipe is paper, .* a game with {use}", small, tmp_path, USES[use], recipe="paper")


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [
        *[("model", "network", name) for name in ("structured", "shaped", "plain")],
        ("model", "residual", "euler"),
        ("data", "buffer", "relay"),
        ("data", "buffer", "scattered"),
        ("model", "value_body", nn.Linear(2, 1)),
        ("model", "control_body", nn.Linear(2, 1)),
    ],
)
def test_a_setting_that_is_not_supported_is_refused_by_name(section, key, value, tmp_path):
    one_line(
        f"{key}.* is .*not support.* a domain", small, tmp_path, USES["a domain"], **{section: {key: value}}
    )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("method", ["diffusion", "common_diffusion"])
def test_a_control_may_set_the_noise_beside_a_discrete_component(method):
    class Investors(Roam):
        def __init__(self):
            domain = [mfg.Interval(0, math.inf, "constrain"), mfg.Discrete(2)]
            mfg.Game.__init__(self, 2, domain=domain, common_noise_dim=int(method == "common_diffusion"))
            vars(self).update({"diffusion": lambda *_: 0} | {method: lambda t, z, u, p: u * z})

        def sample_initial(self, n):
            return torch.stack([torch.rand(n), torch.rand(n).round()], 1)

    check_game(PlacedGame(Investors()))


SIZES = st.floats(1e-3, 1e3)
PARTS = st.one_of(
    st.none(),
    st.builds(lambda low, width: mfg.Interval(low, low + width), st.floats(-10, 10), SIZES),
    st.builds(mfg.Interval, st.floats(-10, 10), st.just(math.inf), st.sampled_from(["absorb", "constrain"])),
    st.builds(mfg.Circle, SIZES),
    st.builds(mfg.Discrete, st.integers(1, 4)),
)
DOMAINS, SEEDS = st.lists(PARTS, min_size=1, max_size=4), st.integers(0, 2**16)


def space_of(domain, dtype=torch.float64):
    return Space(parts_of(domain, len(domain)), len(domain), torch.device("cpu"), dtype)


@given(DOMAINS, st.sampled_from([1e-9, 1.0, 1e3]), st.sampled_from([torch.float32, torch.float64]), SEEDS)
def test_the_nearest_state_is_inside_stays_there_and_has_its_sector(domain, size, dtype, seed):
    torch.manual_seed(seed)
    space = space_of(domain, dtype)
    z = space.nearest(size * torch.randn(200, len(domain), dtype=dtype))
    assert not space.outside(z).any() and torch.equal(space.nearest(z), z)
    assert ((z >= 0) & (z < space.periods))[:, space.circles].all()
    assert torch.equal(space.values[space.sector(z)], z[:, space.discrete])


@given(DOMAINS, SEEDS)
def test_a_gap_takes_the_shorter_way_to_the_same_place(domain, seed):
    torch.manual_seed(seed)
    space = space_of(domain)
    z, other = space.nearest(30 * torch.randn(2, 100, len(domain), dtype=torch.float64))
    gap = space.gap(z, other)
    assert (gap.abs() <= space.periods / 2 + 1e-9)[:, space.circles].all()
    assert space.gap(space.nearest(other + gap), z).abs().max() < 1e-9


def population_of(kinds, seed, rows=1):
    """Of weighted particles with a place in the unit box and a kind. A part of them has left."""
    torch.manual_seed(seed)
    game = PlacedGame(roam(2, domain=[EXIT, mfg.Discrete(kinds)]), dtype=torch.float64)
    kind = torch.arange(400.0).double() % kinds
    z, weights = torch.stack([game.rand(400) ** (1 + kind / 4), kind], 1), game.rand(400) / (400 + 400 * kind)
    table = Table(*in_order(game.space, z[None], weights[None]), tally(game.space, z, weights, -z)[None])
    return game.population(WeightedCrowd(game.space, 1.0, table, 400), game.time(0.5), rows), z, weights


@given(st.integers(1, 4), SEEDS)
def test_the_views_of_all_kinds_add_up_to_the_whole(kinds, seed):
    whole, z, weights = population_of(kinds, seed, kinds)
    views = whole.given(1, torch.arange(kinds))  # Each row has its own.
    assert float(whole.mass[0]) == pytest.approx(float(weights.sum()))
    assert torch.allclose(views.mass.sum(), whole.mass[0])
    assert torch.allclose(views.mass @ views.mean, weights @ z)
    assert torch.allclose(views.mass @ views.control_mean, whole.mass[0] * whole.control_mean[0])
    assert torch.allclose(whole.density(z[:kinds], [1]), views.mass / whole.mass)
    for kind in range(kinds):
        assert torch.allclose(whole.given(1, kind).mean[0], views.mean[kind])


@given(st.integers(1, 4), st.floats(0.01, 0.99), SEEDS)
def test_a_quantile_has_its_share_of_the_view_below_it(kinds, q, seed):
    whole, z, weights = population_of(kinds, seed)
    weights = weights * (z[:, 1] == kinds - 1)
    level, shares = whole.given(1, kinds - 1).quantile(q), weights / weights.sum()
    assert shares[z[:, 0] < level].sum() - 1e-9 <= q <= shares[z[:, 0] <= level].sum() + 1e-9


@given(st.integers(1, 3), SEEDS)
def test_the_density_of_the_whole_state_is_positive_and_adds_up_to_one(kinds, seed):
    z = torch.cartesian_prod((torch.arange(500) + 0.5) / 500, torch.arange(float(kinds))).double()
    density = population_of(kinds, seed, len(z))[0].density(z)
    assert (density > 0).all() and float(density.sum() / 500) == pytest.approx(1, abs=0.02)
