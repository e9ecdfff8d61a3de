"""The record of what a game returns tells an edit from another machine's rounding."""

import functools
import io
import math

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from sketch import Sketch

import lightning_mfg as mfg
from lightning_mfg.games import BUILT_IN, LQ2
from lightning_mfg.problem import snapshot as snapshots
from lightning_mfg.problem.snapshot import Points, first_change, take_snapshot, times


def square(x):
    return x.square().sum(-1)


def snapshot_of(game, dtype=torch.float32):
    """Of a crowd that walks from 0 to 3 in every component."""
    t, d, m = times(game).to(dtype), game.state_dim, game.control_dim
    u = 0.3 * torch.randn(len(t), m, dtype=dtype)
    u = u if game.control_bounds is None else u.clamp(*(side.to(dtype) for side in game.control_bounds))
    z = 3 * t + 0.2 * torch.randn(len(t), d, dtype=dtype)
    return take_snapshot(game, Points(z, u, torch.ones(d, dtype=dtype), torch.ones(m, dtype=dtype)))


def running(term, dim=2):
    return lambda c: Sketch(dim, running_cost=lambda t, z, u, p: square(u) + term(c, t, z, p))


def one_of(dim, c):
    return torch.where(torch.arange(dim) == 77, c, 1.0)


# Each makes a game from a constant, which is 1 in the run and 1.05 afterwards.
EDITS = {
    "where the crowd goes late": (running(lambda c, t, z, p: c * (z[:, 0] > 2.8)), "running_cost"),
    "beside the crowd's paths": (
        running(lambda c, t, z, p: c * ((z[:, 0] - z[:, 1]).abs() > 1.3)),
        "running_cost",
    ),
    "in a short time": (running(lambda c, t, z, p: c * ((t[:, 0] - 0.7).abs() < 0.01)), "running_cost"),
    "the mean": (running(lambda c, t, z, p: c * square(p.mean)), "running_cost"),
    "the mean control": (running(lambda c, t, z, p: c * square(p.control_mean)), "running_cost"),
    "expect": (running(lambda c, t, z, p: p.expect(lambda y: (c * y).sin())[:, 1]), "running_cost"),
    "a narrow kernel's width": (
        running(lambda c, t, z, p: p.pairwise(lambda x, y: (-400 * c * square(x - y)).exp(), z)),
        "running_cost",
    ),
    "a singular kernel": (
        running(lambda c, t, z, p: p.pairwise(lambda x, y: c / square(x - y), z)),
        "running_cost",
    ),
    "a delay": (running(lambda c, t, z, p: p.at(t - 0.1 * c).mean[:, 0]), "running_cost"),
    "a bump that is 0 almost everywhere": (
        lambda c: Sketch(terminal_cost=lambda z, p: (-200 * c * square(z - 3)).exp()),
        "terminal_cost",
    ),
    "tiny units": (lambda c: Sketch(terminal_cost=lambda z, p: 1e-20 * square(z - c)), "terminal_cost"),
    "a component in small units": (
        lambda c: Sketch(2, drift=lambda t, z, u, p: u * torch.tensor([1e2, 1e-2 * c])),
        "drift",
    ),
    "one drift of ten thousand": (
        lambda c: Sketch(10_000, drift=lambda t, z, u, p: u - one_of(10_000, c) * z),
        "drift",
    ),
    "one weight of five hundred": (
        lambda c: Sketch(500, terminal_cost=lambda z, p: square(one_of(500, c) * z)),
        "terminal_cost",
    ),
    "a number for σ": (lambda c: Sketch(diffusion=lambda *_: 0.3 * c), "diffusion"),
    "a matrix σ": (
        lambda c: Sketch(2, diffusion=lambda t, z, u, p: torch.tensor([[1, c], [0, 1]]).expand(len(z), 2, 2)),
        "diffusion",
    ),
    "the initial spread": (
        lambda c: Sketch(sample_initial=lambda n: c * torch.randn(n, 1)),
        "sample_initial",
    ),
    "the share of a rare kind": (
        lambda c: Sketch(sample_initial=lambda n: torch.rand(n, 1) < 0.03 * c),
        "sample_initial",
    ),
    "a bound": (lambda c: Sketch(bounds=(-math.inf, c)), "control_bounds"),
    "a control that the run left at its bound": (
        lambda c: Sketch(bounds=(5, 9), running_cost=lambda t, z, u, p: c * square(u - 5)),
        "running_cost",
    ),
    "a NaN": (running(lambda c, t, z, p: (1 - c + 0 * z[:, 0]).sqrt()), "running_cost returns nan"),
    "an exception": (running(lambda c, t, z, p: {1.0: 0}[c]), "running_cost raises KeyError"),
}


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_is_noticed_and_named(name):
    make, method = EDITS[name]
    snapshot = snapshot_of(make(1.0))
    assert first_change(make(1.0), snapshot) is None
    assert first_change(make(1.05), snapshot).startswith(f"Sketch.{method}")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", [name for name in EDITS if name not in ("a NaN", "an exception")])
def test_a_constant_that_was_rounded_otherwise_is_no_edit(name, dtype):
    make = EDITS[name][0]
    assert first_change(make(1 + 3e-7), snapshot_of(make(1.0), dtype)) is None


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_game_built_under_another_default_precision_is_the_same(name):
    snapshot = snapshot_of(BUILT_IN[name]())
    assert len(snapshot["results"]) >= 7
    torch.set_default_dtype(torch.float64)
    try:
        assert first_change(BUILT_IN[name](), snapshot) is None
    finally:
        torch.set_default_dtype(torch.float32)


def test_a_huge_constant_hides_no_edit_from_a_run_in_double_precision():
    make = running(lambda c, t, z, p: 1e6 + c * square(z))
    assert "running_cost" in first_change(make(1.05), snapshot_of(make(1.0), torch.float64))


def test_a_game_that_was_mended_where_it_was_not_finite_is_the_same():
    snapshot = snapshot_of(Sketch(terminal_cost=lambda z, p: z[:, 0].sqrt()))
    assert first_change(Sketch(terminal_cost=lambda z, p: z[:, 0].clamp_min(0).sqrt()), snapshot) is None


def test_a_method_that_runs_only_in_single_precision_or_not_at_all_costs_no_other_its_record():
    def make(c):
        return Sketch(
            drift=lambda *_: 1 / 0, terminal_cost=lambda z, p: {torch.float32: c}[z.dtype] * z[:, 0]
        )

    snapshot = snapshot_of(make(1.0))
    assert first_change(make(1.0), snapshot) is None and "terminal_cost" in first_change(make(1.05), snapshot)


def test_comparing_leaves_no_double_precision_in_a_cache_of_the_game():
    def make():
        matrix = functools.cache(lambda: torch.eye(1))
        return Sketch(terminal_cost=lambda z, p: square(z @ matrix()))

    snapshot, game = snapshot_of(make()), make()
    assert first_change(game, snapshot) is None
    assert game.terminal_cost(torch.ones(1, 1), None).dtype == torch.float32


def test_where_torch_draws_other_numbers_the_initial_law_is_compared(monkeypatch):
    def drawing(shift):
        return Sketch(sample_initial=lambda n: shift + torch.randn(2 * n, 1)[n:])

    snapshot = snapshot_of(Sketch())
    monkeypatch.setattr(snapshots, "_first_draws", lambda: snapshot["generator"] + 1)
    assert first_change(drawing(0), snapshot) is None
    assert "sample_initial" in first_change(drawing(0.5), snapshot)


def test_it_stays_under_a_megabyte_in_ten_thousand_dimensions_and_leaves_the_random_state():
    game = LQ2(dim=10_000)
    torch.save(snapshot := snapshot_of(game), file := io.BytesIO())
    before = torch.get_rng_state()
    assert first_change(game, take_snapshot(game, Points(*snapshot["points"]))) is None
    assert file.tell() < 1e6 and torch.equal(before, torch.get_rng_state())


class Kinds(mfg.Game):
    """Two discrete components and an exit. The cost is what `read` makes of the crowd."""

    def __init__(self, read, count=2, dim=1):
        domain = [mfg.Interval(-9, 9, "absorb"), mfg.Discrete(count), mfg.Discrete(2), *[None] * (dim - 1)]
        super().__init__(dim + 2, 1, domain=domain)
        self.read = read

    def sample_initial(self, n):
        return torch.zeros(n, self.state_dim)

    def drift(self, t, z, u, population):
        return u.expand_as(z)

    def diffusion(self, t, z, u, population):
        return 0.3

    def running_cost(self, t, z, u, population):
        return square(u) + self.read(population, z)


def change(before, after, **sizes):
    """In a run where everybody is of the first kind."""
    game = Kinds(before, **sizes)
    t, d = times(game).float(), game.state_dim
    z = (3 * t + 0.2 * torch.randn(len(t), d)).index_fill(1, torch.tensor([1, 2]), 0)
    snapshot = take_snapshot(game, Points(z, torch.randn(len(t), 1), torch.ones(d), torch.ones(1)))
    assert first_change(game, snapshot) is None
    return first_change(Kinds(after, **sizes), snapshot)


STATISTICS = {
    "mean": lambda p, z: p.mean[:, 0],
    "control_mean": lambda p, z: p.control_mean[:, 0],
    "expect": lambda p, z: p.expect(lambda y: y[:, 0].square()),
    "pairwise": lambda p, z: p.pairwise(lambda x, y: (x - y)[..., 0].cos(), z),
    "median": lambda p, z: p.quantile(0.5),
    "quantile": lambda p, z: p.quantile(0.6),
    "density": lambda p, z: p.density(z, [0]),
    "mass": lambda p, z: p.mass,
    "one": lambda p, z: 1.0,
}
PARTS = {
    "all": lambda p, z: p,
    "own": lambda p, z: p.given(1, z[:, 1]),
    "other": lambda p, z: p.given(1, 1 - z[:, 1]),
    "first": lambda p, z: p.given(1, 0),
    "second": lambda p, z: p.given(1, 1),
    "by the other component": lambda p, z: p.given(2, 1),
    "by both": lambda p, z: p.given(1, 1).given(2, 1),
    "at the start": lambda p, z: p.at(0.0).given(1, 1),
}


def reading(part, statistic):
    return lambda p, z: STATISTICS[statistic](PARTS[part](p, z), z)


@pytest.mark.parametrize("sizes", [{}, {"count": 7}, {"dim": 5000}], ids=str)
@pytest.mark.parametrize("statistic", [name for name in STATISTICS if name != "one"])
def test_reading_the_other_population_is_an_edit(statistic, sizes):
    assert "running_cost" in change(reading("own", statistic), reading("other", statistic), **sizes)


@settings(max_examples=60)
@given(
    st.lists(st.tuples(*map(st.sampled_from, ([*PARTS], [*STATISTICS]))), min_size=2, max_size=2, unique=True)
)
def test_no_two_questions_to_the_crowd_pass_for_each_other(questions):
    assume({statistic for _, statistic in questions} != {"one"})
    assert "running_cost" in change(*(reading(*question) for question in questions))


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (lambda p, z: p.given(1, 0).mass, lambda p, z: p.mass - p.given(1, 1).mass),
        (lambda p, z: p.given(1, 1).mean[:, 0], lambda p, z: p.given(1, 1).expect(lambda y: y[:, 0])),
        (reading("by both", "mean"), lambda p, z: p.given(2, 1).given(1, 1).mean[:, 0]),
    ],
)
def test_the_same_question_in_other_words_is_no_edit(before, after):
    assert change(before, after) is None


def test_an_edit_for_a_kind_that_nobody_is_of_is_noticed():
    assert change(lambda p, z: 1.0 * (z[:, 1] == 150), lambda p, z: 2.0 * (z[:, 1] == 150), count=201)


GUESSES = [
    lambda t: None,
    lambda t: t,
    lambda t: 1 - t,
    lambda t: t + 0.1 * (t > 0.9),
    lambda t: t + 0.1 * torch.randn_like(t),
]


@pytest.mark.parametrize("before", GUESSES)
def test_an_edited_first_guess_is_noticed(before):
    snapshot = snapshot_of(Sketch(initial_guess=before))
    for after in GUESSES:
        found = first_change(Sketch(initial_guess=after), snapshot)
        assert found is None if after is before else "initial_guess" in found


def test_a_guess_that_draws_from_a_generator_of_its_own_is_compared_by_its_law():
    generator = torch.Generator().manual_seed(1)

    def guessing(shift):
        return Sketch(initial_guess=lambda t: shift + torch.randn(t.shape, generator=generator))

    snapshot = snapshot_of(guessing(0))
    assert first_change(guessing(0), snapshot) is None
    assert "initial_guess" in first_change(guessing(0.5), snapshot)
