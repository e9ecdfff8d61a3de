"""A run makes no tensor on the wrong device and never waits for the host, shown on torch's `meta` device."""

import copy
import math
from functools import partial

import numpy as np
import pytest
import torch
from bare import with_recipes
from coordinate_games import Vehicles
from exact_games import Rotated
from extended_further import Fined
from modes import OneDevice, Work
from published_games import Deadline, DiscountedLQ, PriceFormation, Quadcopter
from roaming import Everything, Shaken
from torch import nn
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal, Normal, Uniform
from toys import Walk, iterate, tiny

from lightning_mfg.games import BUILT_IN
from lightning_mfg.method.course import BLOCK
from lightning_mfg.method.iteration import _MEASURE_EVERY, _RENEWALS_BEFORE_AXES, train
from lightning_mfg.method.networks.scales import Scales
from lightning_mfg.method.networks.shaped import Axes
from lightning_mfg.method.replay.trace import Trace
from lightning_mfg.method.settings import RECIPES
from lightning_mfg.problem.placed import PlacedGame

TURN = torch.tensor([[0.0, 1.0], [-1.0, 0.0]])
LOADINGS = torch.tensor([[0.3, 0.1, 0.0], [0.0, 0.2, 0.1]])
LARGE = torch.eye(200) / 100
DOOR = torch.tensor([1.0, 0.0])


class Attributes(Walk):
    """Tensors and a module as attributes, alone and in containers, and all that a population offers."""

    def __init__(self):
        super().__init__(2, bounds=(-1, [1.0, 2.0]))
        self.door, self.order = DOOR.clone(), torch.tensor([1, 0])
        self.table = {"turn": TURN.clone(), "walls": [DOOR + 1, (DOOR - 1,)]}
        self.field = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 2))

    def drift(self, t, z, u, population):
        return u[:, self.order] + self.field(z) + population.at(t / 2).mean @ self.table["turn"]

    def diffusion(self, t, z, u, population):
        return 0.1 * self.table["walls"][0] + 0.1 * u.square()

    def running_cost(self, t, z, u, population):
        near = population.pairwise(lambda x, y: torch.exp(-(x - y - self.door).square().sum(-1)), z)
        return (u - population.control_mean).square().sum(-1) + near

    def terminal_cost(self, z, population):
        return (z - population.expect(lambda y: y * self.table["walls"][1][0])).square().sum(-1)


class Misplaced(Walk):
    """Globals, a closure, and a module that only the closure holds."""

    def __init__(self):
        super().__init__(2, noise_dim=3)
        weights, layer = torch.tensor([1.0, 2.0]), nn.Linear(2, 2)
        self.penalty = lambda z: layer(z).square() @ weights

    def sample_initial(self, n):
        z = DOOR.repeat(n, 1)
        z[:, 1] = torch.rand(n)
        return z

    def drift(self, t, z, u, population):
        drift = DOOR.expand(len(z), 2).clone()
        drift += u + z @ (0.1 * TURN.T)
        return drift

    def diffusion(self, t, z, u, population):
        return LOADINGS.expand(len(z), 2, 3)

    def running_cost(self, t, z, u, population):
        return float(DOOR[0]) * u.square().sum(-1) + self.penalty(z)

    def terminal_cost(self, z, population):
        return torch.stack([z, DOOR.expand_as(z)]).diff(dim=0)[0].square().sum(-1)


class Factories(Walk):
    """Tensors made inside the methods."""

    def __init__(self):
        super().__init__(2, control_dim=1)

    def sample_initial(self, n):
        return torch.from_numpy(np.linspace(0, 1, 2 * n).reshape(n, 2)).float() + torch.randn(n, 2)

    def drift(self, t, z, u, population):
        drift = torch.zeros(len(z), 2)
        drift[:, 0], drift[:, 1] = z[:, 1], u[:, 0]
        return drift + torch.tensor([0.0, -1.0])

    def diffusion(self, t, z, u, population):
        return 0.2 * torch.eye(2).repeat(len(z), 1, 1)

    def running_cost(self, t, z, u, population):
        return u[:, 0] ** 2 + (z * torch.arange(2) - torch.Tensor([1, 2])).square() @ torch.ones(2)

    def initial_guess(self, t):
        return t * torch.linspace(0, 1, 2) + torch.randn(len(t), 2)


class Distributions(Walk):
    def __init__(self):
        super().__init__(2)
        self.start = MixtureSameFamily(Categorical(torch.ones(2)), MultivariateNormal(TURN, torch.eye(2)))
        self.liking = Normal(DOOR, 1.0)

    def sample_initial(self, n):
        return self.start.sample((n,)) + Uniform(0.0, 1.0).sample((n, 2))

    def running_cost(self, t, z, u, population):
        return -Normal(population.mean, 2.0).log_prob(z + u).sum(-1)

    def terminal_cost(self, z, population):
        return -self.liking.log_prob(z).sum(-1)


class Indices(Walk):
    """Lists and arrays, and tensors that the game moves by itself."""

    def __init__(self):
        super().__init__(2)

    def drift(self, t, z, u, population):
        push = torch.from_numpy(np.ones(2)).to(z)
        push += 1
        return u[:, [1, 0]] * push + z @ LARGE[:2, :2] + z.new_tensor([1.0, 2.0]) * DOOR.to(z.device)

    def diffusion(self, t, z, u, population):
        return np.eye(2)

    def terminal_cost(self, z, population):
        return (z.repeat(1, 100) @ LARGE + z.repeat(1, 100) @ LARGE.T).square().sum(-1)


CARELESS = [Attributes, Misplaced, Factories, Distributions, Indices]
STRUCTURED = [partial(Rotated, 12), partial(Vehicles, 5), Deadline, DiscountedLQ, PriceFormation, Quadcopter]
EXTENDED = [Everything, partial(Everything, horizon=math.inf), Fined]
GAMES = pytest.mark.parametrize(
    ("make", "recipe"), with_recipes([*BUILT_IN.values(), *CARELESS, *STRUCTURED, *EXTENDED])
)
ONE_OF_EACH_KIND = pytest.mark.quick_cases(
    *("LQ2-fast", "LQ2-paper", "TargetTracking-fast", "Barrier-fast", "RingRoad-fast", "Cournot-fast"),
    *("Attributes-fast", "Misplaced-fast", "Factories-fast", "Distributions-fast", "Everything-fast"),
)
SHORT = {"time_steps": 2, "inner_steps": 1}


def run(game, recipe, **given):
    """The first iteration, in which Soap refreshes its bases, those that measure the scales, and the last."""
    method = tiny(game, recipe, **SHORT | {"max_steps": 20} | given)
    iterate(method, [0, _RENEWALS_BEFORE_AXES * SHORT["time_steps"], _MEASURE_EVERY - 1, 19])
    if method.settings.extended:  # And the end of a sweep.
        iterate(method, [BLOCK - 1])
    return method


def held(method):
    state = [*method.networks.state_dict().values(), *vars(method.buffer).values(), method.fault]
    return [x for x in state if isinstance(x, torch.Tensor)]


@ONE_OF_EACH_KIND
@GAMES
def test_iterations_stay_on_their_device_and_never_wait_for_the_host(make, recipe):
    game = make()
    with OneDevice():
        method = run(game, recipe, device="meta")
    assert all(x.is_meta for x in held(method))


@pytest.mark.quick_cases(
    *(
        "Attributes-fast",
        "Misplaced-fast",
        "Factories-fast",
        "Distributions-fast",
        "Indices-fast",
        "LQ2-paper",
    ),
    *("Deadline-fast", "Epidemic-fast", "Everything-fast"),
)
@GAMES
def test_after_the_first_iteration_nothing_is_copied_from_the_host(make, recipe):
    method = tiny(make(), recipe, device="meta", **SHORT)
    optimizers = iterate(method, [0, BLOCK - 1])
    assert Trace(lambda: iterate(method, [BLOCK - 1], optimizers), torch.device("meta")).obstacle is None


def test_short_run_reaches_the_steps_that_come_only_now_and_then(monkeypatch):
    calls, qr = set(), torch.linalg.qr
    monkeypatch.setattr(Scales, "follow", lambda *args: calls.add("scales"))
    monkeypatch.setattr(torch.linalg, "qr", lambda x: calls.add("bases") or qr(x))
    monkeypatch.setattr(Axes, "measure", lambda *args: calls.add("axes"))
    run(Walk(12), "fast")
    assert calls == {"scales", "bases"}
    run(Walk(12), "fast", network="shaped")
    assert calls == {"scales", "bases", "axes"}


@pytest.mark.slow
@GAMES
def test_whole_loop_stays_on_its_device(make, recipe):
    game = make()
    with OneDevice():
        train(tiny(game, recipe, device="meta", max_steps=45))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda z: z * z.sum().item(), "item"),
        (lambda z: z if z.sum() > 0 else -z, "item"),
        (lambda z: z + z[z > 0].sum(), "nonzero|data-independent"),
        (lambda z: z + z.cpu().sum(), "Cannot copy out of meta"),
    ],
)
def test_meta_device_catches_a_wait_for_the_host(fault, message):
    game = Walk(drift=lambda t, z, u, population: u + fault(z))
    with pytest.raises((RuntimeError, NotImplementedError), match=message), OneDevice():
        run(game, "paper", device="meta")


@pytest.mark.parametrize(
    "fault", [lambda z: z @ TURN, lambda z: z[torch.tensor([0])], lambda z: torch.zeros(()).add_(z.sum())]
)
def test_mode_catches_mixed_devices(fault):
    with pytest.raises(RuntimeError, match="mixes devices"), OneDevice():
        fault(torch.zeros(3, 2, device="meta"))


@pytest.mark.parametrize("make", CARELESS)
def test_careless_games_would_fail_if_they_were_not_placed(make):
    game, z = make(), torch.zeros(3, 2, device="meta")
    with pytest.raises(RuntimeError, match=r"mixes devices|item"), OneDevice():
        game.terminal_cost(game.drift(z[:, :1], z, z[:, : game.control_dim], None), None)


@ONE_OF_EACH_KIND
@GAMES
def test_iterations_run_in_double_precision(make, recipe):
    method = run(make(), recipe, dtype=torch.float64)
    assert all(x.dtype == torch.float64 and x.isfinite().all() for x in held(method) if x.is_floating_point())
    assert method.fault == 0 and torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize("recipe", RECIPES)
def test_nothing_in_a_double_precision_iteration_is_single(recipe):
    method = tiny(BUILT_IN["TargetTracking"](), recipe, dtype=torch.float64)
    optimizers = iterate(method, [0])  # torch's own optimizers start by making a step count in float32.
    with Work() as work:
        iterate(method, [_MEASURE_EVERY - 1], optimizers)
    assert torch.float32 not in work.dtypes


def test_game_written_under_a_double_default_runs_in_single_precision():
    torch.set_default_dtype(torch.float64)
    try:
        turn = torch.eye(2)
        method = run(Walk(2, drift=lambda t, z, u, population: u @ turn), "fast")
    finally:
        torch.set_default_dtype(torch.float32)
    assert method.buffer.z.dtype == torch.float32


def test_placing_leaves_the_users_game_as_it_was():
    game = Attributes()
    before = copy.deepcopy(game)
    placed = PlacedGame(game, "meta", torch.float64)
    assert placed.original is game and placed.user_game.table["walls"][1][0].is_meta
    assert placed.user_game.order.dtype == torch.long
    torch.testing.assert_close(game.table, before.table)
    torch.testing.assert_close(game.field.state_dict(), before.field.state_dict())
    assert game.field[0].weight.requires_grad


def test_exception_in_a_game_restores_torchs_defaults():
    placed = PlacedGame(Walk(sample_initial=lambda n: 1 / 0), "meta", torch.float64)
    with pytest.raises(ZeroDivisionError):
        placed.sample_initial(1)
    assert torch.zeros(1).is_cpu and torch.zeros(1).dtype == torch.float32
    with pytest.raises(ValueError, match="scale"):
        Normal(0.0, -1.0)


def test_games_own_code_is_outside_autocast():
    placed, z = PlacedGame(Walk(2, terminal_cost=lambda z, population: z @ DOOR)), torch.randn(5, 2)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(placed.terminal_cost(z, None), z[:, 0])


@pytest.mark.quick_cases("LQ2-planner", "Shaken-game")
@pytest.mark.parametrize(
    ("make", "objective"),
    [
        (Shaken, "game"),
        (partial(Shaken, math.inf), "game"),
        (partial(Shaken, planned=True), "planner"),
        (BUILT_IN["LQ2"], "planner"),
        (BUILT_IN["Aiyagari"], "planner"),
    ],
)
def test_common_noise_and_a_planner_never_wait_for_the_host_either(make, objective):
    game = make()
    with OneDevice():
        method = run(game, "fast", device="meta", objective=objective)
    assert all(x.is_meta for x in held(method))
