"""A fixed linear feedback about a path, to which the control network adds what it learns."""

import torch
from torch import Tensor, nn

from lightning_mfg.method.layers import TIME_FEATURES, time_features
from lightning_mfg.method.regulator import Plan

LARGEST = 256  # States and controls together. The gains are dense.
_SMOOTHING = 1e-6


class Feedback(nn.Module):
    """ū(t) + K(t) (z − z̄(t)), in the networks' time features, so that they can take any of it back."""

    path: Tensor
    controls: Tensor
    gains: Tensor

    def __init__(self, dim: int, controls: int) -> None:
        super().__init__()
        self.register_buffer("path", torch.zeros(TIME_FEATURES, dim))
        self.register_buffer("controls", torch.zeros(TIME_FEATURES, controls))
        self.register_buffer("gains", torch.zeros(TIME_FEATURES * dim, controls))

    def forward(self, time: Tensor, z: Tensor) -> Tensor:
        away = z - time @ self.path
        return time @ self.controls + (time[:, :, None] * away[:, None]).flatten(1) @ self.gains

    def fit(self, plan: Plan) -> None:
        steps = len(plan.u)
        time = time_features((torch.arange(steps).to(plan.u)[:, None] + 0.5) / steps).double()
        smoother = torch.linalg.solve(
            time.T @ time + _SMOOTHING * steps * torch.eye(TIME_FEATURES).to(time), time.T
        )
        tables = ((plan.z[1:] + plan.z[:-1]) / 2, plan.u, plan.gains.mT.flatten(1))
        for kept, table in zip((self.path, self.controls, self.gains), tables, strict=True):
            kept.copy_((smoother @ table.double()).view_as(kept))
