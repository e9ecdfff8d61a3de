"""Work on many rows in pieces, whose length follows the width of a row."""

from collections.abc import Callable
from itertools import repeat

from torch import Tensor


def piece_numbers(on_cpu: bool) -> int:
    """Those in the widest tensor of a piece. On a GPU each piece costs the launch of its kernels."""
    return 2**20 if on_cpu else 2**24


def in_pieces(function: Callable[..., Tensor], width: int, *tensors: Tensor, least: int = 1) -> Tensor:
    """`function(*tensors)`, if it treats each row alone and makes `width` numbers of it.

    The first tensor has all the rows, and another may have one that stands for all. A piece has at `least`
    so many.
    """
    n, size = len(tensors[0]), max(least, piece_numbers(tensors[0].is_cpu) // width)
    if n <= size:
        return function(*tensors)
    pieces = (x.split(size) if len(x) == n else repeat(x) for x in tensors)
    for first, *piece in zip(range(0, n, size), *pieces, strict=False):
        part = function(*piece)
        if not first:  # Results that were kept apart would pin the memory that each piece has freed.
            whole = part.new_empty(n, *part.shape[1:])
        whole[first : first + size] = part
    return whole
