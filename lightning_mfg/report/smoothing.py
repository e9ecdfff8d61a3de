"""The density of a sample of agents, with no more detail than the sample can vouch for.

A kernel estimate with the usual width draws the noise of a few hundred agents as humps. Here each agent is
moved towards the mean as its kernel widens, so that the variance stays, and the widest kernel gives the
Gaussian of the sample's mean and covariance. Each half of the sample judges the estimates from the other,
and the widest kernel that is about as good as the best is taken. It is widened further while a hump could be
chance. Beside a wall or on a circle, the kernels are folded back and the agents are not moved.
"""

from functools import cache
from itertools import pairwise

import numpy as np
from scipy import ndimage

_WIDTHS = np.array([1.0, 0.75, 0.55, 0.4, 0.28, 0.2, 0.14, 0.1, 0.06])  # In the sample's SD.
_CELLS = {1: 241, 2: 73}  # Odd, so that the mean is the middle of one.
_REACH = (4.5, 10.0)  # The least and the most that the cells cover, in SD.
_LEVELS = np.linspace(0.02, 0.98, 17)  # Of the peak: in the plane, humps are looked for above each.
# In standard errors: the height of a hump that is real, and the loss in likelihood that rules a kernel out.
_SIGNIFICANT, _REFUTED = 2.5, 4.0
_RIDGE = 0.2  # In SD: up to this width, a kernel in the plane is widened for any chance hump.
_RIPPLE, _LOWEST = 0.002, 0.008  # Of the peak: the least rise, and the least height, of a hump that shows.
_STRAY = 1e-3  # The share of the agents who may be anywhere, so that no outlier decides.


def smoothed(
    x: np.ndarray,
    weights: np.ndarray,
    points: np.ndarray,
    least: np.ndarray,
    ends: np.ndarray,
    circles: np.ndarray,
    families: np.ndarray | None = None,
) -> np.ndarray:
    """The density at `points` (m, k) of the agents at `x` (n, k), times their total weight. k is 1 or 2.

    Args:
        least: The narrowest SD to draw along each component, (k,).
        ends: Each component's walls or seams, (2, k), infinite where it has none.
        circles: Which components have joined ends, (k,).
        families: Equal for agents who are not independent. By default, those in one place.
    """
    kept = np.isfinite(x).all(1) & (weights > 0)
    if not kept.any():
        return np.full(len(points), 0.0 if np.isfinite(x).any() else np.nan)
    x, weights = x[kept], weights[kept]
    families = x @ np.array([1, np.pi])[: x.shape[1]] if families is None else families[kept]
    sample = _Sample(x, weights / weights.sum(), least, ends, circles, families)
    return weights.sum() * sample.at(points, sample.chosen())


def _valleys(density: np.ndarray) -> list[tuple[float, float]]:
    """Between each two neighbouring humps of a curve: the height of the lower one, and that of the dip."""
    padded, top = np.pad(density, 1), density.max()
    peaks = np.flatnonzero((density > padded[:-2]) & (density >= padded[2:]) & (density > _LOWEST * top))
    found = [(min(density[a], density[b]), density[a:b].min()) for a, b in pairwise(peaks)]
    return [(peak, dip) for peak, dip in found if peak - dip > _RIPPLE * top]


class _Sample:
    """Agents on a lattice of cells. `widths` holds a rung of `_WIDTHS` for each of its axes."""

    def __init__(
        self,
        x: np.ndarray,
        weights: np.ndarray,
        least: np.ndarray,
        ends: np.ndarray,
        circles: np.ndarray,
        families: np.ndarray,
    ) -> None:
        self.weights, self.dim, self.cells = weights, x.shape[1], _CELLS[x.shape[1]]
        mean = weights @ x
        covariance = (x - mean).T * weights @ (x - mean)
        sd = np.maximum(np.sqrt(covariance.diagonal()), least)
        low, high = np.maximum(x.min(0) - 3 * sd, ends[0]), np.minimum(x.max(0) + 3 * sd, ends[1])
        self.free = not (circles.any() or (np.minimum(mean - ends[0], ends[1] - mean) < 3.5 * sd).any())
        if self.free:  # The lattice lies along the crowd's own axes.
            variances, turn = np.linalg.eigh(covariance / np.outer(least, least))
            spread = np.sqrt(np.maximum(variances, 1))
            whiten = turn / least[:, None] / spread
            reach = np.clip(np.abs((x - mean) @ whiten).max(0) + 1, *_REACH)
            self.origin, self.sd, self.narrowest = mean, self.cells / (2 * reach), 1 / spread
            self.matrix, self.modes = whiten * self.sd, ["constant"] * self.dim
        else:
            low, high = np.where(circles, ends[0], low), np.where(circles, ends[1], high)
            self.origin, self.sd, self.narrowest = (
                (low + high) / 2,
                sd * self.cells / (high - low),
                least / sd,
            )
            self.matrix = np.diag(self.cells / (high - low))
            self.modes = ["grid-wrap" if circle else "reflect" for circle in circles]
        self.places = (x - self.origin) @ self.matrix
        self.families = np.unique(families, return_inverse=True)[1]
        self.shares = np.bincount(self.families, weights)
        self.first = np.random.default_rng(0).permutation(len(self.shares))[self.families] % 2 == 0
        self._halves = cache(self._smoothed_halves)

    def chosen(self) -> tuple[int, ...]:
        """By the likelihood of each half of the sample under the other's estimate."""
        score = cache(self._scores)
        best = (0,) * self.dim
        for rung in range(1, len(_WIDTHS)):
            if score((rung,) * self.dim).sum() > score(best).sum():
                best = (rung,) * self.dim
            elif rung > best[0] + 3:
                break

        def within(errors: float, widths: tuple[int, ...]) -> bool:
            loss = score(best) - score(widths)
            return bool(loss.sum() <= errors * np.linalg.norm(loss - loss.sum() * self.shares))

        widths = best
        for axis in range(self.dim):
            while widths[axis]:
                wider = (*widths[:axis], widths[axis] - 1, *widths[axis + 1 :])
                # A ridge in the plane has chance humps at any width, and must not be smoothed away for them.
                allowed = self.dim == 1 or _WIDTHS[widths[axis]] < _RIDGE or within(_REFUTED, wider)
                if not within(1, wider) and not (allowed and self._gains(widths, wider)):
                    break
                widths = wider
        return widths

    def _gains(self, widths: tuple[int, ...], wider: tuple[int, ...]) -> bool:
        """Whether there is a chance hump to smooth away, and the wider kernel keeps the real ones."""
        real, seen = self._humps(widths)
        return seen > real and self._humps(wider)[0] >= real

    def _humps(self, widths: tuple[int, ...]) -> tuple[int, int]:
        """How many stand out from the noise, and how many there are."""
        density, real, seen = self._halves(widths).sum(0), 1, 1
        variance = self.shares @ self.shares / np.prod(2 * np.sqrt(np.pi) * self._sigmas(widths))

        def is_clear(peaks: np.ndarray, level: float) -> np.ndarray:
            return peaks - level > _SIGNIFICANT * np.sqrt(variance * (peaks + level))

        if self.dim == 1:
            clear = [bool(is_clear(np.array(peak), dip)) for peak, dip in _valleys(density)]
            return 1 + sum(clear), 1 + len(clear)
        for level in _LEVELS * density.max():
            labels, count = ndimage.label(density > level, np.ones((3, 3)))
            if count > 1:
                peaks = np.array([density[labels == number + 1].max() for number in range(count)])
                real, seen = max(real, int(is_clear(peaks, level).sum())), max(seen, count)
        return real, seen

    def at(self, points: np.ndarray, widths: tuple[int, ...]) -> np.ndarray:
        places = (points - self.origin) @ self.matrix
        density = self._halves(widths).sum(0)
        found = ndimage.map_coordinates(density, places.T + self.cells // 2, mode="nearest").clip(0)
        return found * (np.abs(places) < self.cells / 2 + 0.01).all(1) * abs(np.linalg.det(self.matrix))

    def _sigmas(self, widths: tuple[int, ...]) -> np.ndarray:
        """The kernel's SD along each axis, in cells."""
        return np.maximum(np.maximum(_WIDTHS[list(widths)], self.narrowest) * self.sd, 0.8)

    def _cell(self, places: np.ndarray) -> np.ndarray:
        index = (places + self.cells // 2).round().clip(0, self.cells - 1).astype(int)
        return index @ self.cells ** np.arange(self.dim)[::-1]

    def _smoothed_halves(self, widths: tuple[int, ...]) -> np.ndarray:
        sigmas, size = self._sigmas(widths), self.cells**self.dim
        shrink = np.sqrt((1 - (sigmas / self.sd) ** 2).clip(0)) if self.free else 1
        counts = np.bincount(self._cell(self.places * shrink) + size * self.first, self.weights, 2 * size)
        halves = counts.reshape(2, *[self.cells] * self.dim)
        for axis, (sigma, mode) in enumerate(zip(sigmas, self.modes, strict=True), 1):
            halves = ndimage.gaussian_filter1d(halves, sigma, axis, mode=mode, truncate=5)
        return halves

    def _scores(self, widths: tuple[int, ...]) -> np.ndarray:
        """Each family's part in the mean logarithm of the density that the other half gives it."""
        halves = self._halves(widths).reshape(2, -1)
        halves = halves / np.maximum(halves.sum(1, keepdims=True), 1e-300) + _STRAY / halves.shape[1]
        logs = np.log(halves[1 - self.first, self._cell(self.places)])
        return np.bincount(self.families, self.weights * logs)
