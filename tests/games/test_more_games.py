"""Optimal execution, flocking and crowd motion."""

import pytest
import torch
from bare import trained

from lightning_mfg.evaluation.grid import grid_reference
from lightning_mfg.evaluation.scores import score
from lightning_mfg.evaluation.verdict import judge
from lightning_mfg.games import CrowdMotion, Flocking, OptimalExecution
from lightning_mfg.method.crowd.statistics import TabulatedCrowd
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.placed import PlacedGame


def running_cost(game, z, u, others):
    others = torch.tensor([others, others])
    crowd = TabulatedCrowd.fixed(1.0, others.mean(1), torch.zeros(2, game.control_dim), others, 8)
    return (
        PlacedGame(game).running_cost(torch.zeros(1, 1), torch.tensor([z]), torch.tensor([u]), crowd).item()
    )


def test_the_execution_reference_solves_its_hjb_equation_in_the_crowd_that_it_makes():
    game = OptimalExecution(
        permanent_impact=3, temporary_impact=0.7, volatility=0.4, inventory=2, horizon=1.5
    )
    exact, e, z = game.reference(), 1e-3, torch.linspace(-1, 2, 7).double()[:, None]
    for t in (0.1, 0.8, 1.4):
        rate = (exact.mean(t + e) - exact.mean(t - e)).double() / (2 * e)
        assert exact.control(t, exact.mean(t)).item() == pytest.approx(rate.item(), abs=1e-3)
        crowd = TabulatedCrowd.fixed(1.5, z[:2], rate.repeat(2, 1), z[:2, None], 1)
        u, placed = exact.control(t, z), PlacedGame(game, dtype=torch.float64)
        below, at, above = (exact.value(t, z + shift) for shift in (-e, 0, e))
        ageing = (exact.value(t + e, z) - exact.value(t - e, z)) / (2 * e)
        rest = ageing + 0.4**2 / 2 * (above - 2 * at + below) / e**2
        less, best, more = (
            placed.running_cost(placed.time(t), z, x, crowd) + x[:, 0] * (above - below) / (2 * e)
            for x in (u - 0.01, u, u + 0.01)
        )
        assert (rest + best).abs().max() < 2e-3
        assert (best < torch.minimum(less, more)).all()


def test_traders_sell_sooner_when_the_crowd_moves_the_price():
    held = [OptimalExecution(permanent_impact=impact).reference().mean(0.5).item() for impact in (2, 0)]
    assert held[0] < 0.8 * held[1]


def test_a_bird_pays_for_a_difference_in_velocity_and_less_from_afar():
    costs = [
        running_cost(Flocking(), [0.0, 1.0], [0.0], [other])
        for other in ([0.0, 1.0], [0.0, 3.0], [3**0.5, 3.0])
    ]
    assert costs == pytest.approx([0, 4, 2])


def test_noise_and_control_act_on_a_birds_velocity_alone():
    game, z, u = Flocking(dim=2), torch.randn(3, 4), torch.randn(3, 2)
    assert torch.equal(game.drift(None, z, u, None), torch.cat([z[:, 2:], u], 1))
    assert game.diffusion(None, z, u, None)[0].sum(1).tolist() == pytest.approx([0, 0, 0.3, 0.3])


def test_congestion_charges_for_moving_in_a_crowd_and_not_for_standing_in_it():
    game, here, away = CrowdMotion(obstacles=[]), [0.0, 0.0], [9.0, 0.0]
    costs = [
        running_cost(game, here, [u, 0.0], [other]) for u, other in ((0.0, here), (1.0, away), (1.0, here))
    ]
    assert costs == pytest.approx([0, 0.1, 0.5])
    assert running_cost(CrowdMotion(obstacles=[here]), here, here, [away]) == pytest.approx(3)


@pytest.mark.parametrize(
    ("game", "name", "value"),
    [(CrowdMotion, "obstacles", [0, 1]), (Flocking, "dim", 0), (OptimalExecution, "temporary_impact", 0)],
)
def test_a_senseless_constant_is_refused_by_name(game, name, value):
    with pytest.raises(InputError, match=name):
        game(**{name: value})


@pytest.mark.slow
@pytest.mark.parametrize("kind", [OptimalExecution, Flocking, CrowdMotion])
def test_the_defaults_solve_the_game(kind):
    game = kind()
    solved = trained(game)
    assert judge(solved)["converged"]
    assert score(solved, game.reference() or grid_reference(game), final=True)["re1"] < 1e-2
