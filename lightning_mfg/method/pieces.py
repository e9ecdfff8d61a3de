"""Work on many rows in pieces, whose length follows the width of a row."""

from collections.abc import Callable

from torch import Tensor

PIECE_NUMBERS = 2**20  # In the widest tensor of a piece.
LARGER_ON_A_GPU = 16  # There each piece costs the launch of its kernels.


def in_pieces(function: Callable[..., Tensor], width: int, *tensors: Tensor, least: int = 1) -> Tensor:
    """`function(*tensors)`, if it treats each row alone and makes `width` numbers of it.

    The first tensor has all the rows. Another may have one that stands for all. A piece has at `least` so many.
    """
    n, numbers = len(tensors[0]), PIECE_NUMBERS * (1 if tensors[0].is_cpu else LARGER_ON_A_GPU)
    if n <= (size := max(least, numbers // width)):
        return function(*tensors)
    for first in range(0, n, size):
        part = function(*(x[first : first + size] if len(x) == n else x for x in tensors))
        if not first:  # Results that were kept apart would pin the memory that each piece has freed.
            whole = part.new_empty(n, *part.shape[1:])
        whole[first : first + size] = part
    return whole
