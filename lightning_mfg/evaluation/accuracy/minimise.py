"""Many small minimisations side by side, one a row, from gradients alone.

Near a minimum, differences of the function itself are lost in rounding long before those of its gradient.
"""

from collections.abc import Callable

import torch
from torch import Tensor

Gradient = Callable[[Tensor], Tensor]
_MOST_DIRECTIONS, _MOST_TRIALS = 12, 10
_FIRST_TRIAL = 0.01  # As a share of the radius.
_LONGEST_LEAP = 30  # A trial goes at most this many times as far as the last.
_FLAT = 0.02  # A row is done once its slope has fallen to this share.
_PROBES, _SOFTEST = 3, 1e-5  # The second is a component's least curvature, as a share of the largest.
_STUCK = 0.3  # One that keeps this share after all the directions has met a kink.
_STRAGGLERS = 0.01  # The share of the rows that is not waited for.
_SIGN_STEPS, _SIGN_GROWTH, _SIGN_CUT = 40, 1.5, 0.5


def minimise(
    gradient: Gradient, start: Tensor, bounds: tuple[Tensor, Tensor] | None, scale: Tensor, radius: Tensor
) -> Tensor:
    """Each row's minimum within the bounds, and within about `radius` of its start.

    It is found by conjugate gradients, which for a quadratic is Newton's step with no matrix. `scale` is the
    size of each component.
    """
    low, high = bounds or (torch.full_like(scale, -torch.inf), torch.full_like(scale, torch.inf))
    box = (start - radius).maximum(low), (start + radius).minimum(high)
    x, slope = start, gradient(start)
    stiffness = _stiffness(gradient, start, slope, box, scale)
    direction, previous = torch.zeros_like(x), torch.zeros_like(x)
    first = last = (_free(x, slope, box) / stiffness).norm(dim=1, keepdim=True)
    for _ in range(min(x.shape[1] + 2 * (x.shape[1] > 1), _MOST_DIRECTIONS)):
        free = _free(x, slope, box)
        memory = (_dot(free / stiffness, free - previous) / last).nan_to_num(0, 0, 0).clamp_min(0)
        direction = (memory * direction - free / stiffness) * (free != 0)
        direction = torch.where(_dot(direction, free) < 0, direction, -free / stiffness)
        previous, last = free, _dot(free / stiffness, free)
        x, slope = _line_search(gradient, x, slope, direction, box, radius)
        left = (_free(x, slope, box) / stiffness).norm(dim=1, keepdim=True)
        if _few(left > _FLAT * first):
            break
    # A kink in one component, as in a cost |u|, stops a line search for all the others.
    if x.shape[1] > 1 and not _few(stuck := left > _STUCK * first):
        x = torch.where(stuck, _by_signs(gradient, x, box, _FIRST_TRIAL * scale), x)
    step = x - start
    return start + step * (radius / step.norm(dim=1, keepdim=True)).clamp_max(1)


def _stiffness(
    gradient: Gradient, x: Tensor, slope: Tensor, box: tuple[Tensor, Tensor], scale: Tensor
) -> Tensor:
    """The typical curvature in each component, in any unit.

    Stiff components drown the others in a random probe, so each probe is shaped by what the last one found.
    """
    reach = scale
    for _ in range(_PROBES if x.shape[1] > 1 else 0):
        probe = (x + _FIRST_TRIAL * reach * torch.randn_like(x).sign()).clamp(*box)
        changes = ((gradient(probe) - slope) * (probe - x)).nan_to_num(0, 0, 0)
        # The other components' part averages out over the rows, down to its standard error.
        changes = changes.mean(0).abs().maximum(changes.abs().mean(0) / len(x) ** 0.5)
        shares = reach / scale * (changes / changes.max()).nan_to_num(1).clamp_min(_SOFTEST).rsqrt()
        reach = scale * (shares / shares.max()).clamp_min(_SOFTEST**0.5)
    return (reach.max() / reach).square()


def _line_search(
    gradient: Gradient,
    x: Tensor,
    slope: Tensor,
    direction: Tensor,
    box: tuple[Tensor, Tensor],
    radius: Tensor,
) -> tuple[Tensor, Tensor]:
    """Where the slope along the direction changes sign, and the gradient there: by secants in a bracket."""
    direction = direction / direction.abs().amax(1, keepdim=True)
    direction = (direction * (radius / direction.norm(dim=1, keepdim=True))).nan_to_num(0, 0, 0)
    first = _dot(slope, direction)
    near, near_rise, far, far_rise = torch.zeros_like(first), first, torch.ones_like(first), first * torch.nan
    trial, busy, bracketed = torch.full_like(first, _FIRST_TRIAL), first < 0, torch.zeros_like(first).bool()
    origin = x
    for number in range(_MOST_TRIALS):
        unbounded = origin + trial * direction
        point = unbounded.clamp(*box)
        found = gradient(point)
        # A component that has met its bound counts only if it would rather come back.
        parts = found * direction
        rise = torch.where(point == unbounded, parts, parts.clamp_min(0)).sum(1, keepdim=True)
        keep = busy & rise.isfinite()
        x, slope = torch.where(keep, point, x), torch.where(keep, found, slope)
        busy = busy & ~(rise.abs() <= -_FLAT * first) & ~((rise < 0) & (trial >= 1))
        if _few(busy):
            break
        falling = rise < 0
        leap = trial + (trial - near) * rise / (near_rise - rise)
        leap = torch.where(rise > near_rise, leap, torch.inf).minimum(_LONGEST_LEAP * trial).clamp_max(1)
        near, near_rise = torch.where(falling, trial, near), torch.where(falling, rise, near_rise)
        far, far_rise = torch.where(falling, far, trial), torch.where(falling, far_rise, rise)
        bracketed = bracketed | ~falling
        share = (near_rise / (near_rise - far_rise)).nan_to_num(0.5)
        # Secants alone creep where the slope is far from straight.
        share = share if number < 2 else share.clamp(0.2, 0.8)
        trial = torch.where(bracketed, torch.lerp(near, far, share), leap)
    return x, slope


def _by_signs(gradient: Gradient, x: Tensor, box: tuple[Tensor, Tensor], stride: Tensor) -> Tensor:
    """Resilient descent: each component has a stride of its own, which shrinks when its slope turns."""
    before = torch.zeros_like(x)
    for _ in range(_SIGN_STEPS):
        sign = gradient(x).nan_to_num(0).sign()
        stride = stride * torch.where(
            sign * before > 0, _SIGN_GROWTH, torch.where(sign * before < 0, _SIGN_CUT, 1)
        )
        moved = (x - stride * sign).clamp(*box)
        x, before = moved, torch.where((sign * before < 0) | (moved == x), 0, sign)
    return x


def _free(x: Tensor, slope: Tensor, box: tuple[Tensor, Tensor]) -> Tensor:
    """The gradient, less the components that press on a bound."""
    return slope * ~(((x <= box[0]) & (slope > 0)) | ((x >= box[1]) & (slope < 0)))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)


def _few(rows: Tensor) -> bool:
    return bool(rows.sum() <= _STRAGGLERS * len(rows))
