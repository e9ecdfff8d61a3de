"""Orders of a sample of states, by which to stratify draws from it."""

import math

import torch
from torch import Tensor

_SORTED_COMPONENTS = 8  # A few thousand states cannot be halved along more.


def line_of_neighbours(z: Tensor) -> Tensor:
    """An order of the states, whose number is a power of two, in which neighbours are close.

    The sample is halved again and again along its widest component.
    """
    if z.shape[1] == 1:
        return z[:, 0].argsort()
    keys = z[:, :: math.ceil(z.shape[1] / _SORTED_COMPONENTS)].T.contiguous()
    cells = torch.arange(len(z), device=z.device)[None]
    while cells.shape[1] > 2:
        inside = keys[:, cells]
        widest = (inside - inside.mean(2, keepdim=True)).abs_().sum(2).T.argmax(1)
        cells = cells.gather(1, keys[widest[:, None], cells].argsort(1)).view(2 * len(cells), -1)
    return cells.flatten()


def spread_out(line: Tensor) -> Tensor:
    """The same states in a random order, of which the first k cover the line evenly, for every k.

    Entries i and i + n / 2 are neighbours.
    """
    cells = line[None]
    while cells.shape[1] > 1:
        lower, upper = cells.chunk(2, 1)
        swap = torch.rand(len(cells), 1, device=line.device) < 0.5
        cells = torch.cat([torch.where(swap, upper, lower), torch.where(swap, lower, upper)])
    return cells[:, 0]
