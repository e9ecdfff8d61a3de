"""From a batch to the three networks' losses."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lightning_mfg.method.alternation import Alternation
from lightning_mfg.method.batch import Batch
from lightning_mfg.method.crowd.buffer import ParticleBuffer
from lightning_mfg.method.exploration import DomainGuard
from lightning_mfg.method.losses import (
    half_means,
    pointwise_loss,
    slope_loss,
    weak_loss,
    within_blocks,
    without_outliers,
)
from lightning_mfg.method.networks.activation import differentiated_twice
from lightning_mfg.method.networks.scales import tracked
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.residuals import Coefficients, coefficients, euler_residual, mirrored_residual
from lightning_mfg.method.settings import Settings
from lightning_mfg.problem.precision import full_precision

# Of what a block of rows has in common. It would disturb the local paths, and their offset takes it up.
_COMMON_WEIGHT, _LOCAL_COMMON_WEIGHT = 0.3, 0.1
# Where the local paths hold the value, the residual sums the errors of all axes, and only blurs each one's.
_BESIDE_SLOPES = 0.01
_BALANCE = 1.5  # In few dimensions the slopes' loss is held to about the size of the residuals' own.
_PUSH_OUTLIER = 3.0
_TERMINAL_WEIGHT, _TERMINAL_HUBER = 10.0, 0.1
# A control that costs nothing is charged this share of its strongest push, at the start and at the end.
_FIRST_CHARGE, _LAST_CHARGE = 0.3, 0.01


def _balance(residuals: Tensor, slopes: Tensor) -> Tensor:
    """From their mean sizes: below 1 where R has fine ripples, whose slopes would hide its broad errors."""
    return (_BALANCE * residuals / slopes.clamp_min(1e-30)).square().clamp_max(1)


class Objective:
    def __init__(self, networks: Networks, buffer: ParticleBuffer) -> None:
        self.networks, self.buffer, self.game = networks, buffer, buffer.game
        self._alternation = Alternation(networks, buffer.game, buffer.h)

    @property
    def settings(self) -> Settings:
        return self.buffer.settings

    @property
    def alternates(self) -> bool:
        """Whether the steps are the paper's: one network at a time, on the particles' own transitions."""
        settings, sloped = self.settings, self.networks.layout.sloped and self.settings.slope_weight > 0
        return settings.residual == "euler" and not (settings.joint_step or settings.exploration or sloped)

    @property
    def _local(self) -> bool:
        return self.networks.frame is not None and not self.networks.frame.few

    @property
    def _slopes_lead(self) -> bool:
        """Whether the local paths hold the value, so that it is learnt from the residual's slopes."""
        layout, local = self.networks.layout, self._local
        sloped = layout.sloped and self.settings.slope_weight > 0
        return local and sloped and (layout.series or not layout.bent) and not layout.rough

    def losses(
        self, batch: Batch, stage: tuple[str, ...], limit: Tensor | None, done: Tensor
    ) -> tuple[dict[str, Tensor], list[Tensor]]:
        """The losses, and the quantities that they were made from. `done` is the share of the round."""
        settings, networks, layout = self.settings, self.networks, self.networks.layout
        sloped = "value" in stage and layout.sloped and settings.slope_weight > 0
        independent = settings.residual == "mirrored" and self.game.noise_dim > 2
        z = tracked(batch.z, sloped)
        # Moving the two noises' end points apart tells their slopes apart, in the same backward pass.
        apart = torch.zeros_like(z).requires_grad_() if sloped and independent else None
        fuse: Callable[..., Any] = self.game.fusion or (lambda function: function)
        if self.alternates:
            residuals, watched = self._alternation.residuals(batch, stage[0], limit, fuse)
            residuals = self._completed(batch, residuals)
            watched = [self.buffer.means, *watched, residuals]
        else:
            # The best control's own slope in z does not move the residual. That of a first feedback does.
            with torch.set_grad_enabled("control" in stage or sloped):
                u = networks.control(batch.t, z if layout.steered else batch.z, limit)
            with torch.set_grad_enabled(stage != ("test",)), differentiated_twice(sloped):
                residuals, watched = self.residuals(batch, z, u, apart)
        residuals = residuals * self.weights(batch.t)
        losses = {"control": residuals.mean()}
        if stage == ("control",):
            return losses, watched
        clearance = self._clearance(batch.t, batch.z)
        local = self._local
        cleared = residuals if clearance is None else residuals * clearance.sqrt()
        within = within_blocks(cleared, _LOCAL_COMMON_WEIGHT if local else _COMMON_WEIGHT)
        tested = (within if networks.time_offset else residuals).mean(0)
        tests = batch.until_step("test", lambda: fuse(networks.test)(batch.t, batch.z))
        halves = fuse(half_means)(tests if "test" in stage else tests.detach(), tested)
        ranks, sizes = self.buffer.ranks, []
        if sloped:
            slopes, push = self._slopes(residuals, z, u, apart)
            slopes = slopes if clearance is None else slopes * clearance[:, None]
            sizes = [] if local else [x.detach().nan_to_num(0, 0, 0).abs().mean() for x in (within, slopes)]
        shared, *sizes = ranks.mean([halves, *sizes])  # All that the losses need, in one collective.
        losses["test"] = weak_loss(halves, shared if ranks.size > 1 else None)
        terms = [settings.weak_weight * losses["test"]]
        if settings.pointwise_weight:
            terms.append(settings.pointwise_weight * pointwise_loss(within, independent))
        if sloped and self._slopes_lead:
            terms = [_BESIDE_SLOPES * term for term in terms]
        if "value" in stage and layout.rough_terminal:
            terms.append(_TERMINAL_WEIGHT * self._terminal_loss(batch))
        if sloped:
            weight = settings.slope_weight * (1 if local else _balance(*sizes))
            terms.append(weight * slope_loss(slopes))
            # The control's gradient is at hand, and need not go through the value again.
            push = self._charged(push, u, done) if layout.flat else push
            pushed = ((without_outliers(push, _PUSH_OUTLIER) if layout.series else push) * u).sum(1).mean()
            losses["control"] = losses["control"].detach() + (pushed - pushed.detach())
        losses["value"] = sum(terms[1:], terms[0])
        return losses, watched

    def residuals(
        self, batch: Batch, z: Tensor, u: Tensor, apart: Tensor | None = None, stretch: float = 1.0
    ) -> tuple[Tensor, list[Tensor]]:
        """The residuals (k, n), and the quantities of `FAULTS` that they were made from."""
        n, networks, settings, buffer = len(z), self.networks, self.settings, self.buffer
        terminal_costs: list[Tensor] = []
        guard = DomainGuard(n, z.device, active=settings.exploration > 0)
        z = guard.shield(z)

        def value(t: Tensor, z: Tensor) -> Tensor:
            if apart is not None:
                z = z + torch.cat([torch.zeros_like(apart), apart, -apart, apart, -apart])
            terminal_costs.append(guard.admit(self.game.terminal_cost(z, batch.crowd).view(-1, n), axis=1))
            return networks.learnt_value(t, z, terminal_costs[0].flatten())

        at = coefficients(self.game, batch.crowd, batch.t, z, guard.shield(u), batch.noise)
        at = Coefficients(guard.admit(at.drift), guard.admit(at.shocks, axis=1), guard.admit(at.running_cost))
        if settings.residual == "mirrored":
            residuals = mirrored_residual(value, batch.t, z, at, stretch * settings.residual_step * buffer.h)
        else:
            residuals = euler_residual(value, batch.t, z, at, buffer.h)
        residuals = guard.keep(self._completed(batch, residuals))
        return residuals, [buffer.means, u, *at, terminal_costs[0], residuals]

    def _completed(self, batch: Batch, residuals: Tensor) -> Tensor:
        """With the time offset's part, and without the rows at T, which take no Euler step."""
        if offset := self.networks.time_offset:
            residuals = residuals - offset.rate(batch.t)
        if self.settings.residual == "euler":
            residuals = torch.where(batch.draw.time_index < self.buffer.steps, residuals, 0)
        return residuals

    def weights(self, t: Tensor) -> Tensor | float:
        """What brings the residuals of all times to a size near 1."""
        networks, weight = self.networks, self.game.horizon / self.networks.scales.value
        if networks.frame and networks.layout.enveloped:
            return weight / networks.frame.envelope(t)
        return 1.0 if networks.kind == "plain" else weight

    def _clearance(self, t: Tensor, z: Tensor) -> Tensor | None:
        """Rows next to a jump in the terminal cost count for less, since their residuals have no bound."""
        frame = self.networks.frame
        if not (frame and frame.layout.rough_terminal):
            return None
        step = self.settings.residual_step / self.settings.time_steps
        return frame.edges.clearance(t / self.game.horizon, frame.standard(z), step)

    def _slopes(self, residuals: Tensor, z: Tensor, u: Tensor, apart: Tensor | None) -> tuple[Tensor, Tensor]:
        """The residuals' slopes in z, (k, n, d), in units of the value's; and their mean's slope in u."""
        scales, frame = self.networks.scales, self.networks.frame
        assert frame is not None
        inputs = [z, u] if apart is None else [z, u, apart]
        with full_precision(z.device):
            slope, push, *noise = torch.autograd.grad(
                residuals,
                inputs,
                torch.full_like(residuals, 1 / len(residuals)),
                create_graph=True,
                materialize_grads=True,
            )
        slopes = torch.stack([slope + noise[0], slope - noise[0]]) if noise else slope[None]
        return slopes * (scales.state * (scales.value / frame.slope)), push.detach()

    def _charged(self, push: Tensor, u: Tensor, done: Tensor) -> Tensor:
        """The control's gradient with a small, falling cost of moving, without which u would wander."""
        scales = self.networks.scales
        share = _FIRST_CHARGE * (_LAST_CHARGE / _FIRST_CHARGE) ** done
        strongest = (push * scales.control).abs().amax(1).mean()
        return push + share * strongest / scales.control.max() ** 2 * u.detach()

    def _terminal_loss(self, batch: Batch) -> Tensor:
        """How far v at T is from a terminal cost that it does not hold by construction."""
        end = self.game.time(self.game.horizon)
        g = self.game.terminal_cost(batch.z, batch.crowd)
        weights = g.isfinite() * (self.weights(end) / self.game.horizon)
        g = g.nan_to_num(0, 0, 0)
        # Just before T, v steps down where the last push pays, which is to one side of g's own step.
        weights = weights * (torch.as_tensor(self._clearance(end, batch.z)) > 0)
        misses = weights * (self.networks.learnt_value(end, batch.z, g) - g)
        return torch.nn.functional.huber_loss(misses, torch.zeros_like(misses), delta=_TERMINAL_HUBER)
