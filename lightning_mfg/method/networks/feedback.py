"""A fixed linear feedback about a path and its quadratic cost to go, to which the networks add."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_mfg.method.networks.envelope import Envelope
from lightning_mfg.method.networks.layers import TIME_FEATURES, time_features

LARGEST = 256  # States and controls together. The gains are dense.
_SMOOTHING = 1e-6


class Plan(NamedTuple):
    """A path (steps + 1, d), its controls (steps, m), and the feedback (steps, m, d) about it."""

    z: Tensor
    u: Tensor
    gains: Tensor


class Model(NamedTuple):
    """The cost to go near a plan's path: its slopes (steps + 1, d) and curvatures (steps + 1, d, d)."""

    slopes: Tensor
    curvatures: Tensor


class Feedback(nn.Module):
    """ū(t) + K(t) (z − z̄(t)), in the networks' time features, so that they can take any of it back."""

    path: Tensor
    controls: Tensor
    gains: Tensor
    slopes: Tensor
    curvatures: Tensor

    def __init__(self, dim: int, controls: int) -> None:
        super().__init__()
        self.register_buffer("path", torch.zeros(TIME_FEATURES, dim))
        self.register_buffer("controls", torch.zeros(TIME_FEATURES, controls))
        self.register_buffer("gains", torch.zeros(TIME_FEATURES * dim, controls))
        self.register_buffer("slopes", torch.zeros(TIME_FEATURES, dim))
        self.register_buffer("curvatures", torch.zeros(TIME_FEATURES, dim, dim))

    def forward(self, time: Tensor, z: Tensor) -> Tensor:
        away = z - time @ self.path
        return time @ self.controls + (time[:, :, None] * away[:, None]).flatten(1) @ self.gains

    def value(self, time: Tensor, z: Tensor) -> Tensor:
        """The cost to go, less that on the path. `time` may have one row for all."""
        away = z - time @ self.path
        if len(time) == 1:
            bend = away @ torch.tensordot(time[0], self.curvatures, 1)
        else:
            bend = (time[:, :, None] * away[:, None]).flatten(1) @ self.curvatures.flatten(0, 1)
        return ((time @ self.slopes + bend / 2) * away).sum(1)

    def fit(self, plan: Plan) -> None:
        s = (torch.arange(len(plan.u)).to(plan.u)[:, None] + 0.5) / len(plan.u)
        middles = (plan.z[1:] + plan.z[:-1]) / 2
        for kept, table in ((self.path, middles), (self.controls, plan.u), (self.gains, plan.gains.mT)):
            kept.copy_(_smoothed(s, table).reshape(kept.shape))

    def fit_value(self, model: Model, envelope: Envelope) -> None:
        """In units of the costs' size at each time, as the value network works."""
        s = torch.linspace(0, 1, len(model.slopes)).to(model.slopes)[:, None]
        sizes = envelope(s * envelope.horizon)[:, None]
        for kept, table in zip((self.slopes, self.curvatures), model, strict=True):
            kept.copy_(_smoothed(s, table.flatten(1) / sizes).reshape(kept.shape))


def _smoothed(s: Tensor, table: Tensor) -> Tensor:
    """The coefficients of the time features that fit a table with one row for each time s = t / T."""
    time = time_features(s).double()
    gram = time.T @ time + _SMOOTHING * len(s) * torch.eye(TIME_FEATURES).to(time)
    return torch.linalg.solve(gram, time.T @ table.flatten(1).double())
