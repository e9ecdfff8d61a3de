"""The code of "Write your own game" runs as it is printed, but for fewer iterations."""

import re
from functools import partial

import pytest
import torch
from pages import blocks, require_contract, run_page, text_of

import lightning_mfg as mfg

NAME = "own-game.md"


def test_the_page_runs_and_prints_the_error_that_it_shows(tmp_path, monkeypatch, capsys):
    short = partial(mfg.solve, max_steps=3, model={"time_steps": 5, "report": False})
    monkeypatch.setattr(mfg, "solve", short)
    page = run_page(NAME, tmp_path, monkeypatch)
    assert blocks(NAME, "text")[0] in capsys.readouterr().out
    assert page.again.mean(1.0).equal(page.solution.mean(1.0))
    assert page.mean_power.shape == (5,) and 0 <= page.paths.u.min() <= page.paths.u.max() <= 3.7 + 1e-6
    for game in (page.Flock(), page.Terrain()):
        require_contract(game)
    require_readings_work(page.Crowd)
    require_exact(page.Exact())


def require_readings_work(base):
    readings = re.findall(r"\| `(population\..*)` \|\n", text_of(NAME))
    assert len(readings) == 5

    class Reader(base):
        def running_cost(self, t, z, u, population):
            scope = {"torch": torch, "t": t, "z": z, "population": population}
            return u.square().sum(-1) + sum(eval(x, scope).reshape(len(z), -1).sum(-1) for x in readings)

    require_contract(Reader())


def require_exact(exact):
    """It solves the HJB equation of `Gathering`. Central differences in z are exact for a quadratic."""
    t, h, z = 0.3, 1e-4, torch.linspace(-1, 3, 6, dtype=torch.float64)[:, None]
    below, here, above = (exact.value(t, z + shift) for shift in (-1, 0, 1))
    slope, curvature = (above - below) / 2, above - 2 * here + below
    rate = (exact.value(t + h, z) - exact.value(t - h, z)) / (2 * h)
    assert (rate - slope**2 / 2 + 0.5**2 / 2 * curvature).tolist() == pytest.approx([0] * 6, abs=1e-7)
    assert torch.allclose(exact.control(t, z)[:, 0], -slope)
    assert torch.allclose(exact.value(1.0, z), (z - exact.mean(1.0))[:, 0] ** 2 / 2)
