"""From a batch of an extended game to the three networks' losses."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_mfg.method.batch import Batch
from lightning_mfg.method.crowd.constraint import project
from lightning_mfg.method.crowd.weighted_buffer import WeightedBuffer
from lightning_mfg.method.exploration import DomainGuard
from lightning_mfg.method.extended.boundary import Boundary
from lightning_mfg.method.extended.generator import Generator, Residuals
from lightning_mfg.method.losses import (
    half_means,
    pointwise_loss,
    slope_loss,
    weak_loss,
    within_blocks,
    without_outliers,
)
from lightning_mfg.method.networks.scales import tracked
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.scenarios.buffer import ScenarioBuffer
from lightning_mfg.problem.extended import details_asked
from lightning_mfg.problem.precision import full_precision

_HUBER = 3.0  # In mean sizes of the residual.
_COMMON_WEIGHT = 0.3  # Of what rows of one time have in common.
_WALL_WEIGHT = 0.3
_FIRST_DISCOUNT = 2.0  # In paces.
_BESIDE_SLOPES = 0.1


@dataclass
class WalledBatch(Batch):
    """`which` holds the numbers of the walls that some rows were sent to."""

    which: Tensor | None


class ExtendedObjective:
    """`latest` holds the batch, the controls and the residuals of the last pass."""

    latest: tuple[Batch, Tensor, Residuals]

    def __init__(self, networks: Networks, buffer: WeightedBuffer | ScenarioBuffer) -> None:
        self.networks, self.buffer, self.game = networks, buffer, buffer.game
        # A toll on a density has no slope in z.
        self.has_slopes = not (networks.planner and details_asked(buffer.game.original))

    def generator(self, batch: Batch) -> Generator:
        return Generator(self.game, self.networks, batch.crowd, self.buffer.settings.residual_step)

    def losses(
        self, batch: WalledBatch, stage: tuple[str, ...], ease: float, limit: Tensor | None = None
    ) -> tuple[dict[str, Tensor], list[Tensor]]:
        """The losses, and the quantities of `FAULTS` that they were made from.

        With no horizon the residual has many roots, of which only one is a cost. A large discount has no
        other near 0, so a run begins with one, which falls to the game's own as `ease` falls from 1 to 0.
        """
        game, networks, settings, generator = (
            self.game,
            self.networks,
            self.buffer.settings,
            self.generator(batch),
        )
        scales, t, crowd = networks.scales, batch.t, batch.crowd
        sloped = (
            "value" in stage and not generator.chart.few and settings.slope_weight > 0 and self.has_slopes
        )
        z = tracked(batch.z, sloped)
        # The slopes are those along the feedback, which steadies the paths.
        free = generator.control_in(crowd, limit)(t, z)
        with full_precision(t.device):
            wall = (
                project(game, crowd, t, batch.z, free, networks.units()) if game.space.constraining else None
            )
            u = wall.u + (free - free.detach()) if wall else free.view_as(free)
            guard = DomainGuard(len(z), z.device, active=True)
            boundary = Boundary(generator, t, batch.z, batch.which)
            found = generator.residuals(
                crowd,
                t,
                guard.shield(z),
                guard.shield(u),
                batch.noise,
                extra=boundary.extra,
                guard=guard,
                # An agent of a scenario who runs off is never replaced, so there the fence stays.
                fenced=game.options.stationary and (settings.common or not settings.refines),
            )
            residuals, weights = found.by_noise, 1 / (found.pace * scales.value)
            if generator.chart.traits.edged:  # Next to a jump in the terminal cost a residual has no bound.
                weights = weights * boundary.clearance(t, batch.z).sqrt()
            if ease:
                extra = _FIRST_DISCOUNT * ease**2 * generator.chart.pace
                residuals = residuals - extra * (found.value - scales.terminal_centre)
            residuals = guard.keep(residuals)
            push, *slopes = torch.autograd.grad(
                residuals,
                [u, z] if sloped else [u],
                (weights / len(residuals)).expand_as(residuals),
                retain_graph=True,
                create_graph=sloped,
                materialize_grads=True,
            )
            push = without_outliers(push.detach().nan_to_num(0, 0, 0))
            pushed = ((wall.along_wall(push) if wall else push) * free).sum(1).mean()
            losses = {"control": (residuals.detach() * weights).mean() + (pushed - pushed.detach())}
            self.latest = batch, u.detach(), Residuals(*(x.detach() for x in found))

            within = guard.keep(self._without_level(residuals, guard.keep(weights)) * weights)
            halves = half_means(networks.test(t, batch.z), within.mean(0))
            shared, size = self.buffer.ranks.mean([halves, within.detach().abs().mean()])
            losses["test"] = weak_loss(halves, shared if self.buffer.ranks.size > 1 else None)
            unit = (_HUBER * size).clamp_min(1e-12)
            value = settings.pointwise_weight * pointwise_loss(within / unit, not generator.exact) * unit**2
            value = value + settings.weak_weight * losses["test"]
            if sloped:
                kept = scales.state * game.space.flows * game.state_dim**0.5
                kept = kept * (1 - summary.shared) if (summary := generator.chart.summary) else kept
                kept = kept * ~wall.normal.any(1, keepdim=True) if wall else kept
                value = _BESIDE_SLOPES * value + settings.slope_weight * slope_loss((slopes[0] * kept)[None])
            for misfit in boundary.misfits(crowd, found):
                misfit = misfit.nan_to_num(0, 0, 0) / scales.value
                own = (_HUBER * misfit.detach().abs().mean()).maximum(unit)
                value = value + _WALL_WEIGHT * pointwise_loss(misfit[None] / own, False) * own**2
            losses["value"] = value
        watched = [self.buffer.front.z, free, found.drift, found.variances, found.running_cost]
        return losses, [*watched, found.running_cost[:0], residuals]

    def _without_level(self, residuals: Tensor, weights: Tensor) -> Tensor:
        """An exit fixes the value's level. Otherwise the networks' `Level` takes it up at a round's end."""
        options = self.game.options
        if options.absorbs:
            return residuals
        if not options.stationary:
            return within_blocks(residuals, _COMMON_WEIGHT)
        return residuals - (residuals.mean(0) * weights.square()).sum() / weights.square().sum()
