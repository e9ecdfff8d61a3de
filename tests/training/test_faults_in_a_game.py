"""A game that passes the contract check, and then raises or leaves the finite numbers."""

import math

import pytest
import torch
from lightning.pytorch import Callback
from modes import OneDevice
from published_games import LogCongestion
from running import At, Walk, assert_same_run, contents, solve
from sketch import Sketch
from toys import iterate, tiny

import lightning_mfg as mfg
from lightning_mfg.training.blame import Blame

METHODS = ["drift", "diffusion", "running_cost", "terminal_cost"]


def spoilt(method, spoil):
    """A game that starts near 0, and whose method returns `spoil(result, z)`."""

    def changed(*given):
        z, result = given[0 if method == "terminal_cost" else 1], getattr(Sketch, method)(game, *given)
        return spoil(torch.full_like(z, result) if method == "diffusion" else result, z)

    game = Sketch(sample_initial=lambda n: 0.01 * torch.randn(n, 1), **{method: changed})
    return game


def beyond(edge, number):
    return lambda result, z: torch.where(z.view_as(result) > edge, number, result)


class BeforeTheVerdict(Callback):
    def __init__(self, action):
        self.action = action

    def on_train_end(self, trainer, _):
        self.action(trainer)


@pytest.mark.parametrize(
    ("method", "number"),
    [*zip(METHODS, [math.inf, math.nan, -math.inf, math.nan], strict=True), ("terminal_cost", math.inf)],
)
def test_a_method_that_is_not_finite_on_the_first_paths_is_named_with_the_place(method, number, tmp_path):
    place = rf"Sketch\.{method} returned {number} at (t = \S+, )?z = 0\.[1-9]"
    with pytest.raises(mfg.InputError, match=place) as caught:
        solve(tmp_path, spoilt(method, beyond(0.1, number)))
    assert "fp32" not in str(caught.value) and not list(tmp_path.glob("*/version_*"))


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_log_of_an_empty_density_is_not_blamed_on_rounding(ranks, tmp_path):
    with pytest.raises(mfg.InputError, match=r"LogCongestion\.running_cost returned -inf at .*add a floor"):
        solve(tmp_path, LogCongestion(), data={"partners": 32}, trainer={"devices": ranks})


def test_dynamics_that_explode_are_told_from_a_slip_in_the_formula(tmp_path):
    with pytest.raises(mfg.InputError, match=r"Sketch\.drift returned -?inf .*dynamics that explode"):
        solve(tmp_path, Sketch(drift=lambda t, z, u, p: u + 50 * z**3))


@pytest.mark.parametrize("method", METHODS)
def test_a_method_that_turns_non_finite_in_training_is_named(method, tmp_path):
    turned = []
    game = spoilt(method, lambda result, z: beyond(0, -math.inf)(result, z) if turned else result)
    with pytest.raises(mfg.FitError, match=rf"Sketch\.{method} returned -inf at .*iteration 4 is intact"):
        solve(tmp_path, game, max_steps=40, trainer={"callbacks": [At(6, turned.append)]})


@pytest.mark.parametrize(
    ("method", "ranks"), [("drift", 1), ("diffusion", 2), ("sample_initial", 1), ("terminal_cost", 1)]
)
def test_a_method_that_fails_only_as_the_crowd_moves_or_is_measured_is_named(method, ranks, tmp_path):
    moving = []
    game = Walk()
    sound = getattr(game, method)
    setattr(game, method, lambda *given: sound(*given) * (math.nan if moving else 1))

    def spoilt(step):
        def spoilt_step(*given):
            moving.append(True)
            step(*given)
            moving.clear()

        return spoilt_step

    def spoil_the_moves(trainer):
        crowd, solver = trainer.datamodule, trainer.lightning_module.method
        if trainer.global_rank == ranks - 1:
            crowd.refresh, solver.end_iteration = spoilt(crowd.refresh), spoilt(solver.end_iteration)
            solver.begin_iteration = spoilt(solver.begin_iteration)  # It draws the next initial states.

    trainer = {"devices": ranks, "callbacks": [At(1, spoil_the_moves)]}
    with pytest.raises(mfg.FitError, match=rf"non-finite\. Walk\.{method} returned nan"):
        solve(tmp_path, game, max_steps=60, trainer=trainer)


def test_a_game_is_not_blamed_for_points_beside_the_paths_when_the_networks_fail(tmp_path):
    undefined = []

    def running_cost(t, z, u, population):
        undefined.append(bool((z < 0).any()))
        return u.square().sum(-1) + torch.where(z[:, 0] < 0, math.nan, 0)

    def ruin(trainer):
        trainer.lightning_module.networks.weights("control")[0].data.fill_(math.nan)

    game = Sketch(
        sample_initial=lambda n: 0.01 + torch.rand(n, 1),
        drift=lambda t, z, u, population: 0.1 * z * u.tanh(),
        diffusion=lambda *_: 0,
        running_cost=running_cost,
    )
    with pytest.raises(mfg.FitError, match="non-finite") as caught:
        solve(tmp_path, game, max_steps=40, trainer={"callbacks": [At(6, ruin)]})
    assert any(undefined) and "Sketch" not in str(caught.value)


def test_a_score_that_is_not_finite_names_the_method(tmp_path, capsys):
    turned = []
    game = spoilt("running_cost", lambda result, z: result + (math.inf if turned else 0))
    solution = solve(tmp_path, game, trainer={"callbacks": [BeforeTheVerdict(turned.append)]})
    assert solution.metrics["cost"] is None and not solution.metrics["converged"]
    assert "Sketch.running_cost returned inf at t = " in capsys.readouterr().out


def test_watching_the_game_never_waits_for_the_host():
    solver = tiny(Sketch(6, diffusion=lambda t, z, u, p: torch.eye(6).expand(len(z), 6, 6)), device="meta")
    blame = Blame(solver)
    with OneDevice():  # Reading a number from the meta device raises.
        for half in (blame.in_draw, blame.in_losses, blame.in_move):
            with half():
                iterate(solver, [0])
                assert solver.game.watch._table.is_meta and "diffusion" in solver.game.watch._widths


def raising(method, turned):
    game = Walk()
    sound = getattr(game, method)

    def my_method(*given):
        return {}["speed"] if turned else sound(*given)

    setattr(game, method, my_method)
    return game


@pytest.mark.parametrize("method", METHODS)
def test_an_exception_in_training_names_the_method_and_keeps_its_traceback(method, tmp_path):
    turned = []
    with pytest.raises(KeyError, match="speed") as caught:
        solve(tmp_path, raising(method, turned), max_steps=40, trainer={"callbacks": [At(6, turned.append)]})
    named, kept = caught.value.__notes__
    assert caught.traceback[-1].name == "my_method"
    assert named.startswith(f"Raised in Walk.{method}, ") and "z of shape (" in named
    assert "iteration 4 is intact" in kept and contents(tmp_path / "Walk/version_0")["global_step"] == 4


def test_an_exception_in_the_verdict_names_the_method_and_loses_no_training(tmp_path):
    turned = []
    with pytest.raises(KeyError) as caught:
        solve(
            tmp_path,
            raising("sample_initial", turned),
            trainer={"callbacks": [BeforeTheVerdict(turned.append)]},
        )
    assert caught.value.__notes__[0].startswith("Raised in Walk.sample_initial, which was called with n = ")
    resumed = solve(tmp_path, Walk(), ckpt_path=tmp_path / "Walk/version_0")
    assert_same_run(resumed.folder, solve(tmp_path, Walk()).folder)


def test_an_exception_in_a_reference_names_its_method(tmp_path):
    class Unfinished:
        def value(self, t, z):
            raise NotImplementedError

        control = mean = value

    with pytest.raises(NotImplementedError) as caught:
        solve(tmp_path, Sketch(reference=Unfinished), max_steps=2)
    assert "Unfinished.value, the game's reference" in caught.value.__notes__[0]


def test_a_misuse_of_the_population_in_training_names_the_method(tmp_path):
    turned = []
    game = Sketch(terminal_cost=lambda z, p: p.expect(torch.sum if turned else lambda y: y[:, 0]) * z[:, 0])
    with pytest.raises(mfg.InputError, match=r"^Sketch\.terminal_cost: The function given to population"):
        solve(tmp_path, game, trainer={"callbacks": [At(2, turned.append)]})


def test_a_fit_gets_the_slopes_that_the_contract_check_left_to_differences(tmp_path):
    slopes = []

    def look(trainer):
        solver, z = trainer.lightning_module.method, torch.ones(3, 1, requires_grad=True)
        cost = solver.game.running_cost(solver.game.time(0), z, torch.zeros(3, 1), solver.buffer.crowd())
        slopes.extend(torch.autograd.grad(cost.sum(), z)[0].flatten().tolist())

    game = Sketch(running_cost=lambda t, z, u, p: (u * u + z * z + z.detach() ** 3)[:, 0])
    with pytest.warns(UserWarning, match=r"Sketch\.running_cost has a term in z"):
        solve(tmp_path, game, max_steps=2, trainer={"callbacks": [At(2, look)]})
    assert slopes == pytest.approx([5] * 3, rel=1e-3)
