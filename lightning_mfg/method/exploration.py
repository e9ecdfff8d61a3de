"""Training points beside the crowd's paths.

The control follows v's slope, but the residual pins v down only where it is evaluated. A crowd with little
noise fills a thin tube, across which the slope would be free.
"""

import math

import torch
from torch import Tensor

from lightning_mfg.method.constants import constant
from lightning_mfg.method.networks.scales import gradient_of
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd
from lightning_mfg.problem.precision import full_precision

_STAY_EVERY, _DIRECTIONS = 4, 6


@constant
def _exploring_rows(n: int, device: torch.device) -> Tensor:
    """Which of n rows leave the paths. The others stay, so that a fault on the paths is always seen."""
    return torch.arange(n, device=device) % _STAY_EVERY > 0


def explore(
    game: PlacedGame, networks: Networks, crowd: Crowd, t: Tensor, z: Tensor, reach: Tensor | float
) -> Tensor:
    """The states z, moved at random by up to about `reach` spreads."""
    n, dim = z.shape
    step = game.randn(n, dim)
    if dim > _DIRECTIONS and not networks.layout.sloped:  # The residual's slope covers every direction.
        # An isotropic step puts 1/d of its variance in any one direction. Those in which the costs change
        # get as much as the direction in which the crowd is widest.
        directions = _cost_directions(game, networks, crowd, t, z)
        with full_precision(z.device):
            step.addmm_(game.randn(n, directions.shape[1]) * networks.scales.extent.sqrt(), directions.T)
    if networks.frame:
        step.mul_(networks.frame.moving)  # No agent needs the value of a kind that does not exist.
    size = reach * game.rand(n, 1) * _exploring_rows(n, z.device)[:, None]
    return torch.addcmul(z, step.mul_(size), networks.scales.state)


def with_outliers(z: Tensor, candidates: Tensor, unit: Tensor) -> Tensor:
    """The states z, where one row in four has given way to the outermost of its own time's candidates.

    A few agents far from the others, as in a second well, can hold most of the control's error.
    """
    distances = ((candidates - candidates.mean(1, keepdim=True)) / unit).square().sum(2)
    outermost = candidates[torch.arange(len(z), device=z.device), distances.argmax(1)]
    return torch.where((torch.arange(len(z), device=z.device) % _STAY_EVERY == 1)[:, None], outermost, z)


class DomainGuard:
    """Drops the exploring rows that went where the game is not defined, such as the logarithm of a debt."""

    def __init__(self, n: int, device: torch.device, active: bool) -> None:
        self.exploring = _exploring_rows(n, device) if active else None
        self.dropped: Tensor | None = None

    def admit(self, result: Tensor, axis: int = 0) -> Tensor:
        """A result of the game with its rows on `axis`, made finite in the rows that are dropped."""
        if result.requires_grad:
            result.register_hook(_finite_second_pass)
        if self.exploring is None or (result.is_cpu and math.isfinite(result.detach().sum())):
            return result  # On a CPU, reading costs no wait.
        others = [other for other in range(result.ndim) if other != axis]
        bad = self.exploring & not_finite(result.detach().sum(others) if others else result.detach())
        self.dropped = bad if self.dropped is None else self.dropped | bad
        return result.masked_fill(bad.view(-1, *[1] * (result.ndim - axis - 1)), 0)

    def shield(self, x: Tensor) -> Tensor:
        """States or controls, to which no gradient comes back from a dropped row."""
        if self.exploring is not None and x.requires_grad:
            x = x.view_as(x)
            x.register_hook(lambda gradient: self.keep(gradient.T).T)
        return x

    def keep(self, residuals: Tensor) -> Tensor:
        """With the rows on the last axis."""
        return residuals if self.dropped is None else residuals.masked_fill(self.dropped, 0)


def not_finite(x: Tensor) -> Tensor:
    """In two operations, where `~isfinite` takes five."""
    return (x - x).isnan()


def _finite_second_pass(gradient: Tensor) -> Tensor:
    """Training on slopes goes backwards through a gradient, where the root of a clamped 0 gives 0 × ∞."""
    if gradient.requires_grad:
        gradient = gradient.view_as(gradient)
        gradient.register_hook(lambda second: second.nan_to_num(0, 0, 0))
    return gradient


def _cost_directions(game: PlacedGame, networks: Networks, crowd: Crowd, t: Tensor, z: Tensor) -> Tensor:
    """An orthonormal basis, (d, k), of the costs' gradients at a few particles."""
    rows = torch.randint(len(z), (_DIRECTIONS,), device=z.device)
    t, z = t[rows], z[rows]
    with torch.no_grad():
        u = networks.control(t, z)
    with torch.enable_grad():
        z.requires_grad_()
        cost = game.horizon * game.running_cost(t, z, u, crowd) + game.terminal_cost(z, crowd)
        slopes = gradient_of(cost.sum(), z).nan_to_num(0, 0, 0) * networks.scales.state
    return torch.linalg.qr(slopes.T / networks.scales.value).Q
