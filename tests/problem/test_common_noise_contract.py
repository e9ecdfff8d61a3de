"""What the contract check and the snapshot make of `common_diffusion`."""

import math
import warnings

import pytest
import torch
from sketch import Sketch

import lightning_mfg as mfg
from lightning_mfg.games.description import describe, difference
from lightning_mfg.problem.contract import check_game
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.snapshot import Points, first_change, take_snapshot, times


class Shared(Sketch):
    def __init__(self, dim=2, noises=1, domain=None, **methods):
        mfg.Game.__init__(self, dim, common_noise_dim=noises, domain=domain)
        vars(self).update(methods)


def shared(sigma, *arguments, **methods):
    return Shared(*arguments, common_diffusion=lambda t, z, u, p: sigma(z, u), **methods)


def snapshot_of(game):
    z, ones = torch.randn(len(times(game)), game.state_dim), torch.ones(game.state_dim)
    return take_snapshot(game, Points(z, -z, ones, ones))


def ahead(t, z, u, population):
    return (u * u + population.at(t + 0.1).mean).sum(-1)


WALL = mfg.Interval(-10.0, math.inf, "constrain")
VALID = {
    "a number, one noise": shared(lambda z, u: 0.5),
    "a number, a noise each": shared(lambda z, u: 0.5, 2, 2),
    "zero, any noises": shared(lambda z, u: 0, 2, 3),
    "a column": shared(lambda z, u: z[:, :1]),
    "loadings": shared(lambda z, u: z * u),
    "a diagonal": shared(lambda z, u: z, 2, 2),
    "one column of a matrix": shared(lambda z, u: z[..., None]),
    "as many noises as trial rows": shared(lambda z, u: z[..., None].expand(-1, -1, 7), 2, 7),
    "the only way that the control acts": shared(lambda z, u: u, drift=lambda t, z, u, p: -z),
    "none at a constraint": shared(lambda z, u: z + 10, 1, 1, WALL, diffusion=lambda *_: 0),
}
FAULTS = [
    (Shared(), "common_diffusion: common_noise_dim is above 0, but there is no such method"),
    (Shared(common_diffusion=lambda z: z), r"def common_diffusion\(self, t, z, u, population\)"),
    (shared(lambda z, u: None), "common_diffusion returned None.*missing return"),
    (shared(lambda z, u: z[:, 0]), r"common_diffusion returned shape \(7,\).*Keep the last axis"),
    (shared(lambda z, u: torch.ones(1, 2, 3), 2, 3), r"\(7, 2, 3\).*expand"),
    (shared(lambda z, u: torch.ones(len(z), 2, 3)), "Pass common_noise_dim=3"),
    (shared(lambda z, u: z.expand(-1, 3), 1, 3), r"expected a matrix \(7, 1, 3\).*Add the state's axis"),
    (shared(lambda z, u: 0.5, 2, 3), r"number 0.5.*matrix \(7, 2, 3\).*common_noise_dim=2 for one in each"),
    (shared(lambda z, u: z.sqrt()), "common_diffusion returned nan"),
    (shared(lambda z, u: z - z.mean(0)), "common_diffusion mixes rows"),
    (shared(lambda z, u: u.detach()), "common_diffusion.*depends on u but has no gradient"),
    (shared(lambda z, u: u + u.detach()), r"common_diffusion has a term in u\[:, 0\]"),
    (shared(lambda z, u: z.mul_(2)), "common_diffusion changed z in place"),
    (shared(lambda z, u: 0.5, 1, 1, WALL, diffusion=lambda *_: 0), "common_diffusion has noise in comp"),
    (shared(lambda z, u: 0.5, running_cost=ahead), "running_cost: population.at is not supported with com"),
]


@pytest.mark.parametrize("name", VALID)
def test_each_form_is_accepted(name):
    with warnings.catch_warnings(action="error"):
        check_game(PlacedGame(VALID[name]))


@pytest.mark.parametrize(("game", "message"), FAULTS)
def test_a_fault_is_named_with_its_fix(game, message):
    with pytest.raises(InputError, match=message):
        check_game(PlacedGame(game))


def test_a_hidden_term_in_the_state_is_taken_by_differences():
    game = PlacedGame(shared(lambda z, u: z + z.detach().sin(), 1))
    with pytest.warns(UserWarning, match="common_diffusion has a term in z"):
        check_game(game)
    assert list(game.unseen) == ["common_diffusion"]


@pytest.mark.parametrize("noises", [1, 2, 3])
def test_a_snapshot_notices_an_edit_of_the_common_noise(noises):
    def game(size):
        return shared(lambda z, u: size * z[..., None].expand(-1, -1, 3) if noises == 3 else size, 2, noises)

    snapshot = snapshot_of(game(0.5))
    assert first_change(game(0.5), snapshot) is None
    assert "common_diffusion returns other numbers" in first_change(game(0.51), snapshot)


def test_a_record_of_systemic_risk_with_no_correlation_means_none():
    saved = describe(mfg.SystemicRisk())
    del saved["arguments"]["correlation"]
    assert difference(saved, mfg.SystemicRisk()) is None
    assert "correlation is 0.2, but the checkpoint's is 0" in difference(
        saved, mfg.SystemicRisk(correlation=0.2)
    )
    assert not any("common" in name for name in snapshot_of(mfg.SystemicRisk())["results"])


def test_a_subclass_of_systemic_risk_keeps_a_correlation_of_its_own():
    class Own(mfg.SystemicRisk):
        def __init__(self):
            self.correlation = 0.6
            super().__init__()

    assert Own().correlation == 0.6 and Own().diffusion(*[None] * 4) == 0.5
    assert mfg.SystemicRisk(correlation=0.6).correlation == 0.6
