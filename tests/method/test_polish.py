"""The least squares at the end of a round."""

import copy
import math

import pytest
import torch
from bare import started
from calibration import GAMES, true_errors
from modes import Work
from toys import Walk, shake, tiny

import lightning_mfg as mfg
from lightning_mfg.method import iteration
from lightning_mfg.method.equilibrium import Equilibrium
from lightning_mfg.method.networks.layers import RidgeBody, time_features
from lightning_mfg.method.polish import can_polish, polish


def polished(method):
    polish(method.objective, method.batch_at)
    return method


@pytest.mark.parametrize(("quadratic", "outputs"), [(True, 1), (False, 1), (False, 3)])
def test_a_body_changes_by_its_slopes_times_any_change_of_its_linear_weights(quadratic, outputs):
    torch.manual_seed(0)
    body = RidgeBody(2, outputs, 5, 2, quadratic, 4).double().requires_grad_(False)
    shake(body)
    time, x, final = time_features(torch.rand(7, 1).double()), *torch.randn(7, 3).double().split(2, 1)
    before = body(time, x, lambda w: w, final)
    gated, plain = body.slopes_in_weights(before)
    changes = [torch.randn_like(weight) for weight in body.linear_weights()]
    for weight, change in zip(body.linear_weights(), changes, strict=True):
        weight += change
    slopes = torch.cat([(gated[..., None] * time[:, None, None]).flatten(2), plain], 2)
    expected = before.result + slopes @ torch.cat([change.flatten() for change in changes])
    torch.testing.assert_close(body(time, x, lambda w: w, final).result, expected)


@pytest.mark.quick_cases("Underactuated")
@pytest.mark.parametrize("name", ["CorrelatedNoise", "Underactuated"])
def test_it_takes_most_of_the_controls_error_off_a_short_round(name, monkeypatch):
    monkeypatch.setattr(iteration, "can_polish", lambda _: False)
    iteration.train(method := started(GAMES[name](), seed=5, max_steps=150))
    before = true_errors(Equilibrium(method.networks, method.buffer))["control"]
    assert true_errors(Equilibrium(polished(method).networks, method.buffer))["control"] < before / 2


def test_a_cost_that_is_not_finite_leaves_the_weights_as_they_were():
    method = tiny(Walk(), max_steps=100, batch_size=512, num_particles=1024)
    shake(method.networks)
    before = copy.deepcopy(method.networks.state_dict())
    method.game.user_game.running_cost = lambda t, z, u, population: u.sum(-1) * torch.nan
    torch.testing.assert_close(polished(method).networks.state_dict(), before, rtol=0, atol=0)


def test_it_leaves_out_frozen_weights_trial_runs_jumps_and_many_dimensions():
    def suits(game, max_steps=100):
        return can_polish(started(game, max_steps=max_steps).objective)

    assert suits(mfg.LQ2(8)) and not suits(mfg.LQ2(9)) and not suits(mfg.LQ2(), 99)
    assert not suits(GAMES["Deadline"]())
    method = started(mfg.LQ2(), max_steps=100)
    method.networks.control_net.requires_grad_(False)
    assert not can_polish(method.objective)


def test_no_weight_grows_so_large_that_a_later_round_is_thrown_off(monkeypatch):
    monkeypatch.setattr(iteration, "can_polish", lambda _: False)
    iteration.train(method := started(GAMES["PeriodicAversion"](), seed=5, max_steps=100))
    before = copy.deepcopy(method.networks)
    changes = [
        (a - b).abs().max()
        for a, b in zip(polished(method).networks.parameters(), before.parameters(), strict=True)
    ]
    assert 0 < max(changes) <= 20


def test_its_memory_does_not_grow_with_a_large_batch():
    def largest(batch_size):
        method = tiny(Walk(), max_steps=100, batch_size=batch_size, num_particles=20_000)
        with Work() as work:
            polished(method)
        return max(map(math.prod, work.shapes))

    assert largest(10_002) <= largest(1024)
