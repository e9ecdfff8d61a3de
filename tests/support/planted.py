"""Exact solutions with errors planted in them, which stand in for trained ones at no cost of training."""

import math
from types import SimpleNamespace

import numpy as np
import torch
from linear_games import interpolate

from lightning_mfg.evaluation.estimate import own_stream
from lightning_mfg.method.crowd.own_crowd import simulate_crowd
from lightning_mfg.method.crowd.statistics import EXPECT_FACTOR, TabulatedCrowd
from lightning_mfg.method.settings import resolve
from lightning_mfg.problem.placed import PlacedGame


class Planted:
    """An `Equilibrium` from functions of t (n, 1) and z (n, d), with the crowd that the control makes."""

    def __init__(self, game, value, control, *, agents=1024, dtype=torch.float32, **settings):
        self.game, self.settings = PlacedGame(game, dtype=dtype), resolve("fast", game, **settings)
        self._value, self._control = value, control
        self.move_length = game.horizon / self.settings.time_steps
        partners = EXPECT_FACTOR * self.settings.partners
        with own_stream(self.game.device, 0):
            crowd, paths = simulate_crowd(self.game, self.control, agents, self.settings.time_steps, partners)
        self.crowd = TabulatedCrowd.fixed(game.horizon, crowd.means, crowd.control_means, paths, partners)
        self.particles, self.counts = paths, torch.full((len(paths),), agents)
        ones = paths.new_ones
        scales = SimpleNamespace(state=ones(game.state_dim), control=ones(game.control_dim), value=ones(()))
        self.networks = SimpleNamespace(control=self.control, scales=scales)

    def value(self, t, z):
        return self._value(t.expand(len(z), 1), z).to(z.dtype)

    def control(self, t, z):
        u = self._control(t.expand(len(z), 1), z).to(z.dtype)
        return u if self.game.control_bounds is None else u.clamp(*self.game.control_bounds)


def linear_answer(game):
    """The value and the control of one of `linear_games`."""
    exact = game.reference()

    def value(t, z):
        P, w, gamma = (
            interpolate(x, t.double(), game.horizon).to(z) for x in (exact.P, exact.w, exact.gamma)
        )
        return (((P @ z[..., None])[..., 0] / 2 + w) * z).sum(1) + gamma

    def control(t, z):
        K, j = (interpolate(x, t.double(), game.horizon).to(z) for x in (exact.K, exact.j))
        return -(K @ z[..., None])[..., 0] - j

    return value, control


def quadratic_answer(game):
    """Those of a game with one state, whose `known_answer` is a parabola and a line."""
    points = np.array([[-1.0], [0.0], [1.0]])
    answers = [game.known_answer(t, points) for t in np.linspace(0, game.horizon, 4001)]
    values, controls = (torch.tensor(np.array(x)).view(-1, 3) for x in zip(*answers, strict=True))

    def through(table, t, z):
        below, at, above = interpolate(table, t.double(), game.horizon).T[..., None]
        return at + (above - below) / 2 * z + ((above + below) / 2 - at) * z**2

    return lambda t, z: through(values, t, z)[:, 0], lambda t, z: through(controls, t, z)


def ring_answer(game, modes=12):
    """Those of a game on a ring, from the Fourier series of its grid."""
    grid = game.answer = game.work_out()
    waves = 2 * math.pi / grid.period * torch.arange(modes)
    spectra = torch.fft.rfft(torch.tensor(np.stack([grid.v, grid.u], 1)), norm="forward")[..., :modes]
    spectra = torch.view_as_real(spectra * (1 + (waves > 0))).float()

    def series(which, t, z):
        real, imaginary = interpolate(spectra[:, which], t, game.horizon).unbind(-1)
        angles = waves * (z - grid.x[0])
        return (real * angles.cos() - imaginary * angles.sin()).sum(1, keepdim=True)

    return lambda t, z: (series(0, t, z) * (-grid.rate * t).exp())[:, 0], lambda t, z: series(1, t, z)


def deadline_answer(game, blur, fine=1.0):
    """Those of `Deadline`, with the jump blurred over a width as a network would, and the fine multiplied."""
    variance = game.sigma**2
    low = math.exp(-fine * game.known_answer(0.0, np.array([[-100.0]]))[0][0] / variance)

    def parts(t, z):
        spread = (variance * (1 - t) + blur**2).sqrt()
        d = (z - 1) / spread
        return low + (1 - low) * torch.special.ndtr(d), (1 - low) * (-d * d / 2).exp() / spread

    def control(t, z):
        psi, slope = parts(t, z)
        return variance * slope / psi / math.sqrt(2 * math.pi)

    return lambda t, z: -variance * parts(t, z)[0].log()[:, 0], control
