"""A part of a game that the solver would not see is an error, and a helper of the game's own is not."""

import copy
import dataclasses
import functools
import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from running import TINY, assert_same_run, refusal, solve
from torch import nn

import lightning_mfg as mfg
from lightning_mfg.games import BUILT_IN
from lightning_mfg.problem.contract import check_game
from lightning_mfg.problem.placed import PlacedGame

EXIT = mfg.Interval(-9.0, 9.0, "absorb")
OPTIONS = {
    "state_dim": 2,
    "control_dim": 2,
    "noise_dim": 0,
    "horizon": 3,
    "control_bounds": (-1, 2),
    "discount": 0.1,
    "domain": EXIT,
    "jump_count": 1,
    "common_noise_dim": 1,
    "state_names": ["wealth"],
    "control_names": ["saving"],
}


class Bare(mfg.Game):
    """It has none of the optional methods."""

    def __init__(self, **options):
        super().__init__(**{"state_dim": 1} | options)

    def sample_initial(self, n):
        return torch.rand(n, self.state_dim)

    def drift(self, t, z, u, population):
        return u.sum(-1, keepdim=True).expand_as(z)

    def diffusion(self, t, z, u, population):
        return 0.3 * bool(self.noise_dim)

    def running_cost(self, t, z, u, population):
        return u.square().sum(-1) + z.square().sum(-1)


def terminal_cost(self, z, population):
    return z.square().sum(-1)


def exit_cost(self, t, z, population):
    return 1.0


def jumps(self, t, z, u, population):
    return 0.5, -z[:, None]


def common_diffusion(self, t, z, u, population):
    return 0.2


def initial_guess(self, t):
    return t


def having(base=Bare, /, **members):
    return type("Mine", (base,), members)


class Shocked(Bare):
    jumps, common_diffusion = jumps, common_diffusion

    def __init__(self, **options):
        super().__init__(**{"jump_count": 0, "common_noise_dim": 0} | options)


def check(game):
    check_game(PlacedGame(game))


def as_field(name, value, options, base=Shocked, **how):
    def start(self):
        base.__init__(self, **options)

    fields = [(name, object)]
    kind = dataclasses.make_dataclass(
        "Mine", fields, bases=(base,), namespace={"__post_init__": start}, **how
    )
    return kind(value)


def set_before(name, value, options):
    def start(self):
        setattr(self, name, value)
        Shocked.__init__(self, **options)

    return having(Shocked, __init__=start)()


def set_after(name, value, options, kind=Shocked):
    setattr(game := kind(**options), name, value)
    return game


class GameFirst(Shocked, nn.Module):
    pass


class ModuleFirst(nn.Module, Shocked):
    def __init__(self, **options):
        Shocked.__init__(self, **options)


WAYS = {
    "field": as_field,
    "frozen field": functools.partial(as_field, frozen=True),
    "slot": functools.partial(as_field, frozen=True, slots=True),
    "class": lambda name, value, options: set_on_class({name: value}, options),
    "property": lambda name, value, options: set_on_class({name: property(lambda _: value)}, options),
    "before": set_before,
    "after": set_after,
    "module": functools.partial(set_after, kind=GameFirst),
    "module first": functools.partial(set_after, kind=ModuleFirst),
}


def set_on_class(members, options):
    return having(Shocked, __init__=lambda self: Shocked.__init__(self, **options), **members)()


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", OPTIONS)
def test_an_attribute_that_was_not_handed_on_is_refused_with_its_fix(name, way):
    with pytest.raises(
        mfg.InputError, match=rf"\A\w+ has {name} = [^\n]*{name}=self.{name}[^\n]*rename it.\Z"
    ):
        check(WAYS[way](name, OPTIONS[name], {}))


@pytest.mark.quick_cases("slot", "property", "after")
@pytest.mark.parametrize("way", WAYS)
def test_an_attribute_that_agrees_is_valid(way):
    for name, value in OPTIONS.items():
        check(WAYS[way](name, value, {name: value}))


@pytest.mark.parametrize(
    ("name", "argument", "attribute"),
    [
        ("discount", 0.1, 0.2),
        ("discount", 0.1, 0),
        ("discount", 0.1, torch.tensor(0.2)),
        ("domain", EXIT, None),
        ("domain", EXIT, mfg.Interval(-9, 9)),
        ("domain", None, (0, 1)),
        ("jump_count", 1, 0),
        ("horizon", 2.0, math.inf),
        ("control_bounds", (0, 1), None),
        ("control_bounds", (0, 1), (0, 2)),
    ],
)
def test_an_option_cannot_be_changed_later(name, argument, attribute):
    with pytest.raises(mfg.InputError, match=f"has {name} = "):
        check(set_after(name, attribute, {name: argument}))


@pytest.mark.quick_cases("plain")
@pytest.mark.parametrize("extended", [False, True], ids=["plain", "extended"])
def test_attributes_that_agree_change_nothing_in_a_run(extended, tmp_path):
    options = OPTIONS | ({} if extended else {"domain": None, "jump_count": 0, "common_noise_dim": 0})
    options |= {"state_names": None, "control_names": None}
    vars(holding := Shocked(**options)).update(options)
    folders = [solve(tmp_path, game, max_steps=2).folder for game in (holding, Shocked(**options))]
    assert_same_run(*folders)
    assert mfg.load(folders[1], holding).control(0, [0.0, 0.0]).isfinite().all()


def test_nor_in_place():
    walled, bounded = Bare(domain=[EXIT]), Bare(control_bounds=(0, 1))
    walled.domain[0], bounded.control_bounds[1][0] = None, 2
    for game, name in ((walled, "domain"), (bounded, "control_bounds")):
        with pytest.raises(mfg.InputError, match=f"has {name} = "):
            check(game)


@pytest.mark.parametrize("kind", [GameFirst, ModuleFirst])
def test_a_module_may_hold_an_option_as_a_buffer_or_a_parameter(kind):
    game, other = kind(discount=0.1), kind()
    game.register_buffer("discount", torch.tensor(0.1))
    check(game)
    other.discount = nn.Parameter(torch.tensor(0.1))
    with pytest.raises(mfg.InputError, match=r"\A[^\n]*discount=self.discount"):
        check(other)


def test_an_argument_that_the_constructor_never_uses_is_refused():
    class Deaf(Bare):
        def __init__(self, discount=0.0):
            super().__init__()

    class ByHand(Bare):
        def __init__(self, discount=0.1):
            super().__init__()
            self.rate = discount

    check(Deaf())
    with pytest.raises(mfg.InputError, match="takes horizon, and never uses it"):
        check(having(__init__=lambda self, **options: Bare.__init__(self))(horizon=2))
    check(ByHand())
    with pytest.raises(mfg.InputError, match="takes discount, and never uses it: pass discount=discount"):
        check(Deaf(0.1))


@pytest.mark.parametrize("name", ["horizon", "discount"])
def test_a_class_attribute_may_be_the_default_of_an_argument(name):
    def by_hand(self, horizon=None, discount=None):
        Bare.__init__(self, horizon=horizon or self.horizon, discount=discount or self.discount)

    @dataclasses.dataclass
    class Fields(Bare):
        horizon: float = 5.0
        discount: dataclasses.InitVar[float] = 5.0

        def __post_init__(self, discount):
            super().__init__(horizon=self.horizon, discount=discount)

    for kind in (having(horizon=5.0, discount=5.0, __init__=by_hand), Fields):
        for game, value in ((kind(), 5), (kind(**{name: 2.0}), 2)):
            check(game)
            assert getattr(game, name) == value
    for base in (Fields, mfg.Cournot):
        with pytest.raises(mfg.InputError, match=f"has {name} = 7"):
            check(having(base, **{name: 7.0})())


def test_a_subclass_may_call_the_constructor_of_game_again():
    class Again(mfg.LQ1):
        def __init__(self):
            super().__init__()
            mfg.Game.__init__(self, 1, horizon=2.0, discount=0.1)

    check(game := Again())
    assert (game.horizon, game.discount) == (2, 0.1)


def test_a_game_may_look_its_attributes_up_elsewhere():
    class Tabled(Bare):
        def __getattr__(self, name):
            if name.startswith("_"):
                raise AttributeError(name)
            return {"pull": 1.0}[name]

    check(Tabled(discount=0.1))


@pytest.mark.parametrize("duplicate", [lambda x: x, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("kind", [Shocked, GameFirst, ModuleFirst])
def test_options_can_be_read_back(kind, duplicate):
    names = ["discount", "domain", "jump_count", "common_noise_dim", "state_names", "control_names"]
    game, plain = duplicate(kind(**{name: OPTIONS[name] for name in names})), duplicate(kind())
    assert [getattr(game, name) for name in names] == [OPTIONS[name] for name in names]
    assert [getattr(plain, name) for name in names] == [0, None, 0, 0, None, None]
    assert not hasattr(game, "discounts")


@pytest.mark.parametrize("make", BUILT_IN.values())
def test_a_built_in_game_shows_its_options_and_refuses_a_later_change(make):
    game = make()
    assert len(game.state_names or [""] * game.state_dim) == game.state_dim
    game.discount += 0.5
    with pytest.raises(mfg.InputError, match="has discount = "):
        check(game)


SWITCHED = [
    (jumps, "jump_count=1, or jump_count=0"),
    (common_diffusion, "common_noise_dim=1, or common_noise_dim=0"),
    (exit_cost, 'wall="absorb"'),
]


@pytest.mark.parametrize(("method", "fix"), SWITCHED)
@pytest.mark.parametrize("domain", [None, mfg.Interval(-9, 9)])
def test_a_method_that_no_option_asks_for_is_refused(method, fix, domain):
    name, game = method.__name__, Bare(domain=domain)
    setattr(game, name, functools.partial(method, game))
    for mine in (game, having(**{name: method})(domain=domain), having(having(**{name: method}))()):
        with pytest.raises(mfg.InputError, match=f"{name} would never be called.*{fix}"):
            check(mine)


def test_jumps_are_refused_also_where_the_cost_of_a_jump_calls_them():
    def running_cost(self, t, z, u, population):
        return u.square().sum(-1) + self.jumps(t, z, u, population)[0]

    with pytest.raises(mfg.InputError, match="jumps would never be called"):
        check(having(jumps=jumps, running_cost=running_cost)())


def test_a_common_noise_of_ones_own_is_not_switched_off_by_a_built_in_game():
    kind = having(mfg.SystemicRisk, common_diffusion=common_diffusion)
    assert kind(correlation=0.5).common_noise_dim == 1
    with pytest.raises(mfg.InputError, match=r"correlation is 0, so Mine\.common_diffusion"):
        kind()


def test_nor_by_one_that_has_none():
    with pytest.raises(mfg.InputError, match="common_diffusion would never be called"):
        check(having(mfg.Aiyagari, common_diffusion=common_diffusion)())


def test_a_mixin_may_not_stand_behind_the_defaults_of_game():
    costs = type("Costs", (), {"terminal_cost": terminal_cost})
    check(type("Mine", (costs, Bare), {})())
    with pytest.raises(mfg.InputError, match="list Costs first among the bases of Mine"):
        check(type("Mine", (Bare, costs), {})())


def test_a_count_of_0_switches_its_method_off(tmp_path):
    off, plain = (solve(tmp_path, game, max_steps=2) for game in (Shocked(), Bare()))
    assert torch.equal(off.control(0.5, [0.3]), plain.control(0.5, [0.3]))
    check(having(jumps=jumps, jump_count=0)())


def test_a_terminal_cost_far_from_the_start_is_refused_where_there_is_no_end():
    game = having(terminal_cost=lambda self, z, population: (z[:, 0] - 5).relu())(horizon=math.inf)
    with pytest.raises(mfg.InputError, match="no end at which to pay it"):
        check(game)


NEAR_MISSES = {
    terminal_cost: "terminal_costs Terminal_Cost terminalCost termnial_cost terminal_cst erminal_cost "
    "terminal_loss terminal_reward final_cost terminal",
    exit_cost: "exit_costs exitcost exit_cots boundary_cost",
    jumps: "jump Jumps jmups",
    common_diffusion: "common_difusion common_diffusions",
    initial_guess: "initial_guesses inital_guess initialGuess guess first_guess",
}


@pytest.mark.parametrize(
    ("method", "name"), [(f, x) for f, names in NEAR_MISSES.items() for x in names.split()]
)
def test_a_near_miss_of_a_methods_name_is_refused(method, name):
    with pytest.raises(mfg.InputError, match=f"Mine.{name} is never called.*rename it to {method.__name__}"):
        check(having(**{name: method})(domain=EXIT))


@pytest.mark.parametrize("name", ["references", "refrence", "planner_references", "landmark"])
def test_so_is_one_of_a_method_that_only_scores_or_draws(name):
    with pytest.raises(mfg.InputError, match=f"{name} is never called"):
        check(having(**{name: lambda self: None})())


@given(st.sampled_from(["drift", "diffusion", "running_cost", "terminal_cost", "sample_initial"]), st.data())
def test_a_misspelt_override_does_not_leave_the_inherited_method_in_force(method, data):
    i, letter = data.draw(st.integers(1, len(method) - 1)), data.draw(st.sampled_from("qxk"))
    head, tail = method[:i], method[i + 1 :]
    name = data.draw(st.sampled_from([head + tail, head + letter + tail, head + letter + method[i:]]))
    with pytest.raises(mfg.InputError, match=f"{name} is never called.*rename it to {method}"):
        check(having(mfg.LQ1, **{name: getattr(mfg.LQ1, method)})())


@pytest.mark.parametrize(("name", "option"), [("discout", "discount"), ("control_bound", "control_bounds")])
@pytest.mark.parametrize("way", ["frozen field", "class", "after"])
def test_a_near_miss_of_an_options_name_is_refused(name, option, way):
    with pytest.raises(mfg.InputError, match=f"{name} is never read.*pass {option}=self.{name}"):
        check(WAYS[way](name, OPTIONS[option], {}))


def total(game, z):
    return game.running_costs(None, z, z, None)


def logged(method):
    return lambda *given: method(*given)


HELPERS = {
    "called": {
        "terminal_costs": terminal_cost,
        "running_cost": lambda self, t, z, u, p: self.terminal_costs(u, p),
    },
    "beside the method": {"terminal_cost": terminal_cost, "terminal_costs": terminal_cost},
    "called in a kernel": {
        "jump": lambda self, *x: x[0].sum(-1),
        "terminal_cost": lambda self, z, p: p.expect(lambda y: self.jump(y)),
    },
    "called behind a decorator": {
        "exit_costs": exit_cost,
        "terminal_cost": logged(lambda self, z, p: self.exit_costs(0, z, p)),
    },
    "called by a function": {
        "running_costs": Bare.running_cost,
        "terminal_cost": lambda self, z, p: total(self, z),
    },
    "called by name": {
        "drifts": Bare.drift,
        "terminal_cost": lambda self, z, p: sum(
            getattr(self, x)(0, z, z, p)[:, 0] for x in ("drift", "drifts")
        ),
    },
    "with the solver's names": {
        "jumps": lambda self, z: z.square().sum(-1),
        "exit_cost": 2.0,
        "discount": lambda self, t: math.exp(-t),
        "terminal_cost": lambda self, z, p: self.discount(1) * self.exit_cost * self.jumps(z),
    },
    "private": {"_terminal_cost": terminal_cost, "_jumps": jumps, "_discount": 0.1},
    "for the user's own script": {
        "running_costs": lambda self, paths: None,
        "terminal_time": lambda self: 1,
        "preference": lambda self: 1,
        "bumps": jumps,
        "drift2": Bare.drift,
        "price": terminal_cost,
    },
    "numbers": {"final_cost": 1.0, "terminal_costs": [1.0], "discount_rate": 0.1, "discount_": 0.1},
    "taken back": {"exit_cost": None, "jumps": mfg.Game.jumps},
}


@pytest.mark.parametrize("name", HELPERS)
def test_a_helper_is_let_by(name):
    check(having(**HELPERS[name])())


class Impatient(Bare):
    discount = 0.5


class Plural(Bare):
    terminal_costs = terminal_cost


class Jumping(Bare):
    jumps = jumps


WAYS_IN = {
    "solve": lambda game, folder: solve(folder, game),
    "sweep": lambda game, folder: mfg.sweep(lambda _: game, [1], log_dir=folder, max_steps=1),
    "anarchy": lambda game, folder: mfg.price_of_anarchy(game, log_dir=folder, max_steps=1),
    "module": lambda game, folder: mfg.MeanFieldModule(game),
    "data": lambda game, folder: mfg.CrowdDataModule(game),
    "grid": lambda game, folder: mfg.grid_reference(game),
    "exploitability": lambda game, folder: mfg.exploitability(game, lambda t, z: -z),
}
SLIPS = pytest.mark.parametrize(
    ("kind", "fix"), [(Impatient, "discount=self"), (Plural, "to terminal_cost"), (Jumping, "jump_count=1")]
)


@SLIPS
@pytest.mark.parametrize("way", WAYS_IN)
def test_every_way_in_refuses_before_anything_is_written(way, kind, fix, tmp_path):
    with pytest.raises(mfg.InputError, match=fix):
        WAYS_IN[way](kind(), tmp_path)
    assert not list(tmp_path.iterdir())


@SLIPS
def test_the_command_refuses_in_one_line(kind, fix, tmp_path, capsys):
    flags = "--model.game", f"{__name__}.{kind.__name__}", "--trainer.default_root_dir", tmp_path
    assert fix in refusal(capsys, "fit", *flags, *TINY)
