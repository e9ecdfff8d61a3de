"""Makes steps that are known at the probes into a control, by ridge regression."""

import copy
import math

import torch
from torch import Tensor

from lightning_mfg.evaluation.extended.probes import Probes
from lightning_mfg.method.networks.frozen import exact_derivatives
from lightning_mfg.method.networks.summary import Seen
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.scenarios.worlds import Worlds

_RIDGE = 1e-4
_PERIODS = 8  # Of the horizon.


class Refit:
    """The regressors are the inputs of the control's last layer.

    Those have only the shapes that the learnt control needed, which a slow drift of the crowd may not. So up
    to a horizon, and in few dimensions, the chart's features in each period are regressors too.
    """

    def __init__(self, probes: Probes) -> None:
        self.probes, self.networks = probes, probes.generator.networks
        control = probes.generator.control_in(probes.generator.crowd)
        last, seen = self.networks.control_net.last, []

        def watch(_: object, given: tuple[Tensor], result: Tensor) -> Tensor:
            seen.extend([given[0].detach(), result.detach().requires_grad_()])
            return seen[1]

        with last.register_forward_hook(watch), torch.enable_grad(), exact_derivatives():
            (slopes,) = torch.autograd.grad(control(probes.t, probes.z).sum(), seen[1])
        column, parts = probes.component[:, None], [seen[0], torch.ones_like(probes.t)]
        self.in_periods = probes.generator.chart.few and not probes.game.options.stationary
        if self.in_periods:
            crowd = probes.generator.crowd
            sight = crowd.seen(self.networks, len(column)) if isinstance(crowd, Worlds) else None
            each = torch.eye(self.networks.control_net.first.in_features).to(probes.z)
            features = torch.nn.functional.pad(
                self._times(each, probes.t, probes.z, sight), (0, 1), value=1.0
            )
            more = (self._hats(probes.t)[:, :, None] * features[:, None]).flatten(1)
            self.balance = torch.cat(parts, 1).norm() / more.norm()
            parts.append(more * self.balance)
        rows = torch.cat(parts, 1) * (slopes / probes.units.control).gather(1, column)
        self.roots = probes.weights.sqrt()
        self.rows = rows.double() * self.roots[:, None]
        kernel = self.rows @ self.rows.T * (column == column.T)
        kernel.diagonal().add_(
            _RIDGE * kernel.trace() / min(probes.game.control_dim, len(kernel)) ** 0.5 + 1e-300
        )
        self.inverse = torch.linalg.inv_ex(kernel).inverse

    def __call__(self, steps: Tensor) -> Networks:
        probes, networks = self.probes, copy.deepcopy(self.networks)
        wanted = (steps / probes.units.control).gather(1, probes.component[:, None])[:, 0].nan_to_num(0, 0, 0)
        amounts = self.inverse @ (wanted * self.roots) / math.sqrt(probes.game.control_dim)
        net = networks.control_net
        width, change = net.last.in_features, self.rows.new_zeros(len(net.last.bias), self.rows.shape[1])
        change = change.index_add_(0, probes.component, amounts[:, None] * self.rows).to(net.last.bias)
        net.last.weight.add_(change[:, :width])
        net.last.bias.add_(change[:, width])
        if self.in_periods:
            more = (
                change[:, width + 1 :] * (self.balance * net.output_size * networks.scales.control)[:, None]
            )
            more = more.reshape(len(more) * (_PERIODS + 1), -1)
            net.register_forward_hook(lambda _, given, u: u + self._by_period(more, *given[:2], *given[4:]))
        return networks

    def _by_period(self, weight: Tensor, t: Tensor, z: Tensor, seen: Seen | None = None) -> Tensor:
        """`weight` has a row for each control and end of a period: for each feature, and for a constant."""
        ends = (self._times(weight[:, :-1], t, z, seen) + weight[:, -1]).unflatten(1, (-1, _PERIODS + 1))
        return (ends * self._hats(t)[:, None]).sum(2)

    def _times(self, weight: Tensor, t: Tensor, z: Tensor, seen: Seen | None) -> Tensor:
        """The control's features, times these weights."""
        chart = self.probes.generator.chart
        features = self.networks.control_net.with_crowd(chart(t, z, self.networks.scales, 0.5), chart, seen)
        return chart.linear(features, z, weight)

    def _hats(self, t: Tensor) -> Tensor:
        """A hat function of the time at each end of a period."""
        places = t * (_PERIODS / self.probes.game.horizon) - torch.arange(_PERIODS + 1, device=t.device)
        return (1 - places.abs()).clamp_min(0)
