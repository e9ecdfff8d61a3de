"""Which coordinates of a game act on each other, and along which axes its costs bend.

All of it is linear algebra on products of a matrix with vectors. `survey` supplies those from the game.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

# Maps vectors (k, columns) to their products with a matrix, (k, rows).
Product = Callable[[Tensor], Tensor]

# Coprime, so an index below their product is known from its three remainders. A fourth confirms it.
_MODULI = (31, 32, 33, 37)
_AGREEMENT = 0.25  # An entry is believed if its readings under the moduli differ by less than this share.
_WEAKEST = 0.03  # Of a typical row's length. A weaker coupling is left to the networks' other paths.
_FLAT = 1e-5  # Of the largest squared bend. A direction that bends less is taken to be straight.
_REFINEMENTS = 10


def largest_entries(product: Product, columns: int, count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The columns and the values of each row's `count` largest entries, from 133 products.

    A probe sums the columns that leave one remainder under one modulus. A row's largest sum under each
    modulus gives the remainders of its largest entry's column. That entry is then taken out of the sums, and
    the next is found. A value is 0 where the moduli disagree, as they do in a row with no outstanding entry.
    """
    index = torch.arange(columns, device=like.device)
    # Unequal weights break ties between equal entries, and random signs keep small ones from adding up.
    weights = (1 + torch.rand(columns).to(like)) * (2 * torch.randint(2, (columns,)).to(like) - 1)
    sums = [product(weights * (index % m == torch.arange(m).to(index)[:, None])).T.clone() for m in _MODULI]
    period = _MODULI[0] * _MODULI[1] * _MODULI[2]
    places, values = [], []
    for _ in range(count):
        remainders = [table.abs().argmax(1, keepdim=True) for table in sums]
        place = sum(
            r * (period // m) * pow(period // m, -1, m) for r, m in zip(remainders, _MODULI[:3], strict=False)
        )
        # Beyond one period, the fourth remainder tells which.
        laps = (remainders[3] - place % period) * pow(period, -1, _MODULI[3]) % _MODULI[3]
        place = (place % period + period * laps * (columns > period)).clamp_max(columns - 1)
        readings = torch.cat([table.gather(1, place % m) for table, m in zip(sums, _MODULI, strict=True)], 1)
        value = readings.mean(1, keepdim=True)
        value = value * ((readings - value).abs().amax(1, keepdim=True) < _AGREEMENT * value.abs())
        for table, m in zip(sums, _MODULI, strict=True):
            table.scatter_add_(1, place % m, -value)
        places.append(place)
        values.append(value / weights[place])
    return torch.cat(places, 1), torch.cat(values, 1)


def neighbours(products: list[Product], dim: int, count: int, like: Tensor) -> Tensor:
    """For each coordinate, the `count` others that the matrices tie to it most, in one step or two.

    The result is (count, dim), strongest first. A coordinate that has fewer names itself in their place.
    """
    links = scipy.sparse.csr_array((dim, dim))
    for product in products:
        places, values = (x.cpu().numpy() for x in largest_entries(product, dim, count + 1, like))
        size = float(product(torch.randn(8, dim).to(like)).square().mean().sqrt())
        strengths = np.abs(values.ravel()) / max(size, 1e-30)
        strengths = np.where(strengths > _WEAKEST, strengths.clip(max=1), 0)
        rows = np.arange(dim).repeat(count + 1)
        links = links + scipy.sparse.csr_array((strengths, (rows, places.ravel())), (dim, dim))
    links = links.maximum(links.T)
    links = (links - scipy.sparse.diags_array(links.diagonal())).minimum(1)
    links = scipy.sparse.coo_array(links + 0.25 * links @ links)
    kept = (links.row != links.col) & (links.data > _WEAKEST)
    rows, columns, strengths = links.row[kept], links.col[kept], links.data[kept]
    order = np.lexsort((-strengths, rows))
    rows, columns = rows[order], columns[order]
    rank = np.arange(len(rows)) - np.searchsorted(rows, rows)
    table = np.tile(np.arange(dim), (count, 1))
    table[rank[rank < count], rows[rank < count]] = columns[rank < count]
    return torch.from_numpy(table).to(like.device)


def common_axes(bends: Tensor) -> Tensor:
    """A matrix W, (d, d), that makes Wᵀ B W as diagonal as it can for each symmetric B of `bends`.

    If a function is a quadratic plus a sum of functions of one coordinate each, in coordinates y = W⁻¹ x,
    then all changes of its Hessian are diagonal in them, whether or not the axes are orthogonal.
    """
    sizes, basis = torch.linalg.eigh((bends @ bends).sum(0))
    bent = sizes > _FLAT * sizes[-1]
    inner = basis[:, bent].T @ bends @ basis[:, bent]
    first, second = torch.einsum("ak,kij->aij", torch.randn(2, len(bends)).to(bends), inner)
    vectors = torch.linalg.eig(torch.linalg.pinv(first, hermitian=True) @ second).eigenvectors
    axes = vectors.real + vectors.imag  # A complex pair gives two real vectors of its plane.
    for _ in range(_REFINEMENTS):
        axes = _refined(axes / axes.norm(dim=0), inner)
    return torch.cat([basis[:, bent] @ axes, basis[:, ~bent]], 1)


def off_diagonal_share(matrices: Tensor) -> float:
    return float(1 - matrices.diagonal(dim1=1, dim2=2).square().sum() / matrices.square().sum())


def _refined(axes: Tensor, bends: Tensor) -> Tensor:
    """A Gauss–Newton step on the off-diagonal entries, pair by pair (Ziehe et al.'s FFDIAG, 2004)."""
    seen = axes.T @ bends @ axes
    diagonals = seen.diagonal(dim1=1, dim2=2)
    gram, pull = diagonals.T @ diagonals, (diagonals[:, :, None] * seen).sum(0)
    own = gram.diagonal() * (1 + 1e-3)
    step = (
        ((gram * pull.T - own * pull) / (own * own[:, None] - gram**2)).fill_diagonal_(0).nan_to_num(0, 0, 0)
    )
    return axes + axes @ step * (0.5 / torch.linalg.matrix_norm(step, 2).clamp_min(0.5))
