"""The control problem of Han, Jentzen and E, "Solving high-dimensional partial differential equations using
deep learning" (PNAS, 2018). It has no crowd.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_mfg.problem.arguments import as_states, as_times, is_one_time
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.population import Population

_NODES, _WEIGHTS = map(torch.from_numpy, np.polynomial.laguerre.laggauss(64))


class HanJentzenE(Game):
    """dZ = 2u dt + √2 dB from Z = 0,    f = |u|²,    g = log((1 + |z|²) / 2)"""

    def __init__(self, dim: int = 100) -> None:
        super().__init__(dim, horizon=1.0)

    def sample_initial(self, n: int) -> Tensor:
        return torch.zeros(n, self.state_dim)

    def drift(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return 2 * u

    def diffusion(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> float:
        return math.sqrt(2)

    def running_cost(self, t: Tensor, z: Tensor, u: Tensor, population: Population) -> Tensor:
        return u.square().sum(-1)

    def terminal_cost(self, z: Tensor, population: Population) -> Tensor:
        return ((1 + z.square().sum(-1)) / 2).log()

    def reference(self) -> "ColeHopf":
        return ColeHopf(self.state_dim)


class ColeHopf:
    """v = −log E exp(−g(z + √2 B)) and u = −∇v, where B has the variance T − t.

    Since 1 / (1 + S) is the integral of exp(−s (1 + S)) over s > 0, the expectation is a single integral.
    """

    def __init__(self, dim: int) -> None:
        self.dim = dim

    def value(self, t: Any, z: Any) -> Tensor:
        z = as_states(z, self.dim)
        return -(2 * self._terms(t, z)[0].sum(1)).log().to(z.dtype)

    def control(self, t: Any, z: Any) -> Tensor:
        z = as_states(z, self.dim)
        terms, rates = self._terms(t, z)
        return -2 * z * ((terms * rates).sum(1, keepdim=True) / terms.sum(1, keepdim=True)).to(z.dtype)

    def mean(self, t: Any) -> Tensor:
        mean = torch.zeros(len(as_times(t, 1.0)), self.dim)
        return mean[0] if is_one_time(t) else mean

    def _terms(self, t: Any, z: Tensor) -> tuple[Tensor, Tensor]:
        """The terms of Gauss–Laguerre's rule, and the rate at which each falls with |z|²."""
        left, square = 1 - as_times(t, 1.0, len(z)).double(), z.double().square().sum(1, keepdim=True)
        size = 1 + square + 2 * self.dim * left  # The mean of 1 + S.
        s = _NODES / size
        widening = 1 + 4 * s * left
        exponent = _NODES - s - self.dim / 2 * widening.log() - s * square / widening
        return _WEIGHTS * exponent.exp() / size, s / widening
