"""The losses of policy evaluation."""

import torch
from torch import Tensor

from lightning_mfg.method.residuals import block_size

_OUTLIER = 8.0  # In mean sizes of its column. An entry of a gradient counts for no more than this.


def half_means(tests: Tensor, residual: Tensor) -> Tensor:
    """E ρR over each half of a batch, (2, r), for test functions (n, r) and a residual (n,)."""
    return (tests * residual[:, None]).unflatten(0, (2, -1)).mean(1)


def weak_loss(halves: Tensor, of_all_ranks: Tensor | None = None) -> Tensor:
    """|E ρR|² / r, as the product of two half-batches' means, which unlike one mean's square has no bias."""
    # With the value of the global means and the gradient of the local ones, the mean of the ranks'
    # gradients is the gradient of the whole batch's loss.
    first, second = halves if of_all_ranks is None else halves + (of_all_ranks - halves.detach())
    return (first * second).mean()


def within_blocks(residuals: Tensor, common_weight: float) -> Tensor:
    """Residuals (k, n), in which what a block of rows has in common counts for `common_weight`.

    That is mostly their shared noise, or an error in v that depends on time alone, and neither says anything
    about the slope that the control follows.
    """
    blocks = residuals.unflatten(1, (-1, block_size(residuals.shape[1])))
    return blocks.sub(blocks.mean(2, keepdim=True), alpha=1 - common_weight).flatten(1)


def pointwise_loss(residuals: Tensor, independent: bool) -> Tensor:
    """Huber's loss of the expected residual, from estimates (k, n) of it.

    Where two estimates are noisy and `independent`, each one's gradient is weighted by the other, so that
    the noise is not mistaken for an error.
    """
    loss = torch.nn.functional.huber_loss(mean := residuals.mean(0), torch.zeros_like(mean))
    if not independent:
        return loss
    crossed = (residuals.detach().flip(0).clamp(-1, 1) * residuals).mean()
    return loss.detach() + (crossed - crossed.detach())


def slope_loss(slopes: Tensor) -> Tensor:
    """Huber's loss of the expected residual's slope in z, from one or two independent estimates (k, n, d).

    A residual is one number, which is too little to fit the value's slopes in many dimensions. Its own slope
    is d numbers.
    """
    slopes = slopes.nan_to_num(0, 0, 0)
    crossed = (without_outliers(slopes.detach().flip(0)).clamp(-1, 1) * slopes).mean()
    return crossed.sub(crossed.detach(), alpha=0.5)


def without_outliers(x: Tensor, multiple: float = _OUTLIER) -> Tensor:
    """Each column, clamped to a multiple of its mean size."""
    limit = multiple * x.abs().flatten(0, -2).mean(0)
    return x.clamp(-limit, limit)
