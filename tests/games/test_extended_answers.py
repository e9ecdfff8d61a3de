"""The answers to games with walls, densities, jumps or no horizon, and the built-in games of those kinds."""

import math
from types import SimpleNamespace

import extended_answers as answers
import extended_finite as finite
import extended_steady as steady
import pytest
import torch
from extended_games import GAMES, NO_ANSWER

import lightning_mfg as mfg
from lightning_mfg.problem.contract import check_game
from lightning_mfg.problem.game import options_of, span_of
from lightning_mfg.problem.placed import PlacedGame

# Each built-in game, and the test game that has its answer.
TWINS = {
    "Aiyagari": (mfg.Aiyagari, "Aiyagari"),
    "three incomes": (
        lambda: mfg.Aiyagari((0.6, 1.4, 2.5), ((0, 0.4, 0.1), (0.2, 0, 0.2), (0.05, 0.35, 0))),
        "AiyagariThree",
    ),
    "Kuramoto": (mfg.Kuramoto, "SteadyKuramoto"),
    "Kuramoto with a horizon": (lambda: mfg.Kuramoto(horizon=10.0), "Kuramoto"),
    "RingRoad": (mfg.RingRoad, "RingRoad"),
    "Cournot": (mfg.Cournot, "Cournot"),
    "Epidemic": (mfg.Epidemic, "Epidemic"),
    "TwoPopulations": (mfg.TwoPopulations, "TwoPopulations"),
}
CHECKED = GAMES | NO_ANSWER | {f"built-in {name}": make for name, (make, _) in TWINS.items()}
CHECKED |= {"built-in Evacuation": mfg.Evacuation, "log utility": lambda: mfg.Aiyagari(risk_aversion=1)}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("name", CHECKED)
def test_the_game_keeps_the_contract(name):
    check_game(PlacedGame(CHECKED[name]()))


@pytest.mark.parametrize(
    ("name", "figure", "expected", "within"),
    [
        ("ErgodicRing", "cost", -0.823994, 1e-6),
        ("ErgodicWalls", "cost", -0.130846, 1e-6),
        ("Aiyagari", "interest", 0.0462, 5e-5),
        ("Aiyagari", "capital", 0.3057, 5e-5),
        ("AiyagariOtherUnits", "interest", 0.0462 / 4, 2e-5),
        ("AiyagariOtherUnits", "capital", 305.7, 5e-2),
        ("SteadyKuramoto", "order", 0.729103, 1e-6),
        ("SteadyKuramoto4", "order", 0.841440, 1e-6),
    ],
)
def test_a_known_figure(name, figure, expected, within):
    assert getattr(GAMES[name]().reference(), figure) == pytest.approx(expected, abs=within)


def test_known_controls_and_means():
    two = finite.TwoPopulations().reference()
    assert two.control(0, [[-1, 0], [1, 1]])[:, 0].tolist() == pytest.approx([1.06548, -2.18646], abs=1e-5)
    assert two.means(1).tolist() == pytest.approx([0.02437, -0.18031], abs=1e-5)
    discounted = steady.DiscountedMean().reference()
    assert discounted.control(0, [[0.8], [1.8]])[:, 0].tolist() == pytest.approx([0, -0.822876], abs=1e-6)
    assert discounted.mean(0).item() == pytest.approx(0.8)


def test_oscillators_gather_only_above_the_threshold_and_at_any_phase():
    assert answers.Synchrony(0.99, 0.5).order == 0 < answers.Synchrony(1.01, 0.5).order
    answer, z = steady.SteadyKuramoto().reference(), math.tau * torch.rand(20, 1)
    before, answer.phase = answer.control(0, z), 2.0
    assert torch.allclose(answer.control(0, (z + 2) % math.tau), before, atol=1e-5)


def crowd_of(game, answer, t, n):
    """What `population` gives in the answer's own crowd."""

    def rows(x):
        return x.double().expand(n, *x.shape)

    def given(component, value):
        if hasattr(answer, "shares"):
            return SimpleNamespace(mass=answer.shares(t).double()[torch.as_tensor(value).long()].expand(n))
        return SimpleNamespace(mean=rows(answer.means(t)[value, None]))

    crowd = SimpleNamespace(mean=rows(answer.mean(t)), mass=rows(answer.mass(t)), given=given)
    if hasattr(answer, "density"):
        crowd.density = lambda z: answer.density(t, z)
    if hasattr(answer, "density") and game.state_dim == 1:
        part = (*options_of(game).parts, None)[0]
        low, high = (-4, 4) if part is None else (0, getattr(part, "period", 3))
        x = low + (high - low) * (torch.arange(4000.0).double()[:, None] + 0.5) / 4000
        shares = answer.density(t, x) / answer.density(t, x).sum()
        crowd.expect = lambda function: rows(shares @ function(x))
        crowd.control_mean = rows(shares @ answer.control(t, x))
        crowd.quantile = lambda level: rows(x[(shares.cumsum(0) < level).sum(), 0])
    return crowd


def assert_solves(game, answer, n=40):
    """The value and the control meet Bellman's equation, and no control nearby does better."""
    options, t, dt = options_of(game), 0.3 * span_of(game), 0.005 * span_of(game)
    game = PlacedGame(game, dtype=torch.float64).user_game
    z = game.sample_initial(n).double()
    times, crowd, v = z.new_full((n, 1), t), crowd_of(game, answer, t, n), answer.value(t, z)
    slope, bend, h = torch.zeros_like(z), torch.zeros_like(z), 1e-3 * (z.std(0) + (z.std(0) == 0))
    for axis in set(range(game.state_dim)) - set(options.discrete):
        up, down = (answer.value(t, z + side * h.diag()[axis]) for side in (1, -1))
        slope[:, axis], bend[:, axis] = (up - down) / (2 * h[axis]), (up + down - 2 * v) / h[axis] ** 2

    def hamiltonian(u):
        point = times, z, u, crowd
        flow = game.drift(*point) * slope + game.diffusion(*point) ** 2 / 2 * bend
        total = game.running_cost(*point) + flow.sum(-1)
        if options.jump_count:
            rates, targets = game.jumps(*point)
            total += (rates * (answer.value(t, targets.flatten(0, 1)).view(n, -1) - v[:, None])).sum(-1)
        return total

    u = answer.control(t, z)
    best, size = hamiltonian(u), game.running_cost(times, z, u, crowd).abs().mean()
    rest = (answer.value(t + dt, z) - answer.value(t - dt, z)) / (2 * dt) - options.discount * v
    assert (best + rest - (answer.cost if options.ergodic else 0)).abs().mean() < 2e-3 * size
    step = 0.01 * u.abs().mean() * torch.randn_like(u).sign()
    for other in (u + step, u - step):
        assert (hamiltonian(other.clamp(*game.control_bounds or (-math.inf,))) >= best - 1e-6 * size).all()


@pytest.mark.thorough
@pytest.mark.parametrize("name", GAMES)
def test_the_answer_solves_the_game_as_it_is_written(name):
    assert_solves(GAMES[name](), GAMES[name]().reference())


@pytest.mark.parametrize("name", TWINS)
def test_a_built_in_game_is_its_twin(name):
    game, twin = TWINS[name][0](), GAMES[TWINS[name][1]]()
    assert_solves(game, twin.reference())
    assert game.horizon == twin.horizon and options_of(game).described() == options_of(twin).described()
    if game.horizon < math.inf:
        ours, theirs = (x.sample_initial(100_000).sort(0).values for x in (game, twin))
        assert (ours - theirs).abs().mean() < 0.02 * theirs.std()


def test_the_built_in_reference_for_two_populations():
    game = mfg.TwoPopulations(share=0.2)
    ours, theirs, z = game.reference(), finite.TwoPopulations(0.2).reference(), game.sample_initial(50)
    for t in (0.0, 0.4, 1.0):
        assert torch.allclose(ours.value(t, z), theirs.value(t, z), atol=1e-5)
        assert torch.allclose(ours.control(t, z), theirs.control(t, z), atol=1e-5)
        assert torch.allclose(ours.mean(t), theirs.mean(t), atol=1e-5)


def of(make, **arguments):
    return lambda: make(**arguments).reference()


def constant(control):
    return lambda: SimpleNamespace(control=lambda t, z: torch.full_like(z, control))


def one_kind():
    answer = finite.TwoPopulations().reference()
    return SimpleNamespace(control=lambda t, z: answer.control(t, z * torch.tensor([1, 0])))


WITHOUT = [
    ("GaussianLog", "density", of(steady.GaussianLog, aversion=0.0)),
    ("GaussianLog2", "density", of(steady.GaussianLog, dim=2, aversion=0.0)),
    ("ExitBox", "exit", constant(0.0)),
    ("SteadyKuramoto", "discount", lambda: answers.Synchrony(2.0, 1e-6)),
    ("DiscountedMean", "discount", of(steady.DiscountedMean, discount=0.0)),
    ("DiscountedLQ", "discount", of(steady.DiscountedLQ, discount=0.0)),
    ("SteadyLQ", "discount", of(steady.SteadyLQ, discount=0.0)),
    ("SteadyLQ", "mean", of(steady.SteadyLQ, coupling=0.0)),
    ("ErgodicLQ", "mean", of(steady.SteadyLQ, dim=10, discount=0.0, growth=0.2, coupling=0.0)),
    ("SteadySwitching", "mass", of(finite.SteadySwitching, crowding=0.0)),
    ("TwoPopulations", "kinds", one_kind),
    ("Cournot", "exit", constant(0.4)),  # The best sales if reserves never run out.
    ("RingRoad", "density", constant(1.0)),
    ("Kuramoto", "discount", of(finite.Kuramoto, discount=0.0)),
    ("Reflected", "wall", lambda: answers.reflected(3.0, -3.0)),
    ("Reflected", "mean", of(finite.Reflected, coupling=0.0)),
    ("JumpLQ", "first jump", of(finite.JumpLQ, rates=(0.0, 0.5))),
    ("JumpLQ", "second jump", of(finite.JumpLQ, rates=(1.0, 0.0))),
    ("Switching", "mass", of(finite.Switching, crowding=0.0)),
    ("Median", "quantile", of(finite.Median, level=0.5)),
]


def crowd_sample(game, answer, t, n=1000):
    """States where the answer's crowd is at time t. Without a density: the start, moved to the mean."""
    if hasattr(answer, "shares"):
        return answer.shares(t).clamp(min=0).multinomial(n, True).float()[:, None]
    z, parts = game.sample_initial(n), options_of(game).parts
    if hasattr(answer, "means"):
        return z + torch.nn.functional.pad((answer.means(t) - answer.means(0))[z[:, 1:].long()], (0, 1))
    if not hasattr(answer, "density"):
        return z - z.mean(0) + answer.mean(t)
    low, high = (0, getattr(parts[0], "period", 3)) if parts else (-4, 4)
    z = low + (high - low) * torch.rand(5 * n, game.state_dim)
    return z[answer.density(t, z).multinomial(n, True)]


@pytest.mark.parametrize(("name", "feature", "without"), WITHOUT, ids=[f"{x[0]}-{x[1]}" for x in WITHOUT])
def test_the_feature_changes_the_control_by_a_fifth(name, feature, without):
    game, other, change, size = GAMES[name](), without(), 0, 0
    answer = game.reference()
    for t in span_of(game) * torch.arange(0.05, 1, 0.1):
        z = crowd_sample(game, answer, t)
        change += answer.mass(t) * (other.control(t, z) - answer.control(t, z)).square().sum()
        size += answer.mass(t) * answer.control(t, z).square().sum()
    assert (change / size).sqrt() >= 0.2


@pytest.mark.parametrize(
    ("make", "arguments", "words"),
    [
        (mfg.Aiyagari, {"incomes": (1, -2)}, "incomes has an entry that is -2"),
        (mfg.Aiyagari, {"incomes": 3}, "give a list of one or more numbers"),
        (mfg.Aiyagari, {"switching": [[0, 1], [1]]}, "give a list of 2 lists of 2 numbers"),
        (mfg.Aiyagari, {"switching": "0.25"}, "finite number"),
        (mfg.Aiyagari, {"switching": [[1, 1], [1, 0]]}, "0 on its diagonal"),
        (mfg.Aiyagari, {"switching": [[0, 0], [0, 0]]}, "no single steady share"),
        (mfg.Aiyagari, {"capital_share": 1}, "below 1"),
        (mfg.Epidemic, {"contacts": 0.01}, "above 0.05"),
        (mfg.Epidemic, {"infected": 1}, "below 1"),
        (mfg.Evacuation, {"door": 2}, "from 0 to 1"),
        (mfg.TwoPopulations, {"share": 1}, "below 1"),
        (mfg.TwoPopulations, {"goals": ["a", 1]}, "finite number"),
    ],
)
def test_a_bad_argument_is_named(make, arguments, words):
    with pytest.raises(mfg.InputError, match=f"^(?={next(iter(arguments))}).*{words}"):
        make(**arguments)
