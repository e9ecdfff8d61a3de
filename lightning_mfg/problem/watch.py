"""Where a game's methods first returned a number that is not finite, though they were given finite ones."""

import math
from collections.abc import Iterable
from functools import reduce

import torch
from torch import Tensor

from lightning_mfg.problem.derivatives import in_transform
from lightning_mfg.problem.options import SHOWN, Options

_HUGE = 1e9
_METHODS = (
    *("sample_initial", "initial_guess", "drift", "diffusion", "common_diffusion", "jumps"),
    *("running_cost", "terminal_cost", "exit_cost"),
)


class Watch:
    """Keeps one row for each method, on the device: only `describe` waits for the host.

    Such a number need not be a fault, since the solver also tries points beside the crowd's paths and drops
    them. So the rows are only asked for once something that it keeps is no longer finite.
    """

    def __init__(self) -> None:
        # By method: its place among those seen or 0, the input's size, the result, and some of each input.
        self._table: Tensor | None = None
        self._widths: dict[str, dict[str, int]] = {}

    def renew(self, healthy: Tensor) -> None:
        """Forget what was seen; or, from the first time that the run is not healthy, keep it for good."""
        self._rows(healthy.device).masked_fill_(self._open.logical_and_(healthy), 0)

    @torch.no_grad()
    def see(
        self, method: str, result: Tensor | float, given: dict[str, Tensor], device: torch.device
    ) -> None:
        """`given` holds the method's tensors by name, each with the result's rows or with one."""
        if not isinstance(result, Tensor):
            if math.isfinite(result):
                return
            result = torch.full((), result, device=device)
        if not result.numel() or in_transform():
            return
        if result.ndim == 0 or result.stride(0) == 0:  # One for all rows.
            result = result[None] if result.ndim == 0 else result[:1]
        if result.is_cpu and math.isfinite(result.sum()):  # On a CPU, reading costs no wait.
            return
        found = result if result.ndim == 1 else result.flatten(1).sum(1)
        sizes = [torch.linalg.vector_norm(x, math.inf, 1) for x in given.values()]
        size = reduce(torch.maximum, sizes) if sizes else torch.zeros_like(found)
        # The tamest row says most about the cause. The difference is 0 for a finite result, and else NaN.
        least, index = (
            torch.where(found - found == 0, math.inf, size).nan_to_num(math.inf, math.inf).min(0, True)
        )
        rows = max(len(found), len(size))
        parts = [
            x.expand(rows, -1)[index][0] for x in (found[:, None], *(x[:, :SHOWN] for x in given.values()))
        ]
        table = self._rows(device)
        row = torch.cat([table[:, 0].amax(0, True) + 1, least, *parts])
        kept = table[_METHODS.index(method), : len(row)]
        kept.copy_(torch.where((least < math.inf) & (kept[0] == 0) & self._open, row, kept))
        self._widths[method] = {name: x.shape[1] for name, x in given.items()}

    def _rows(self, device: torch.device) -> Tensor:
        if self._table is None:
            self._table = torch.zeros(len(_METHODS), 3 + 3 * SHOWN, dtype=torch.float64, device=device)
            self._open = torch.ones((), dtype=torch.bool, device=device)  # The run is healthy so far.
        return self._table

    def describe(self, game: str, options: Options, methods: Iterable[str] | None = None) -> str | None:
        """The earliest such result of these methods, or of any, and what to do about it."""
        rows = {} if self._table is None else dict(zip(_METHODS, self._table.tolist(), strict=True))
        seen = [name for name in (rows if methods is None else methods) if name in rows and rows[name][0]]
        if not seen:
            return None
        method = min(seen, key=lambda name: rows[name][0])
        _, size, result, *numbers = rows[method]
        places = []
        for name, width in self._widths[method].items():
            shown, numbers = numbers[: min(width, SHOWN)], numbers[min(width, SHOWN) :]
            places.append(f"{name} = {options.point(name, shown, width)}")
        where = f" at {', '.join(places)}" if places else ""
        return f"{game}.{method} returned {result}{where}, expected finite numbers. {_fix(result, size)}"


def _fix(result: float, size: float) -> str:
    if size > _HUGE:
        return (
            "Its input had grown that large first: look for dynamics that explode, and limit them with "
            ".clamp() or control_bounds."
        )
    if math.isnan(result):
        return (
            "Look for a root, a log or a fractional power of a negative number, 0 / 0 or inf - inf, and keep "
            "the argument in range, as in z.clamp_min(0).sqrt()."
        )
    if result < 0:
        return (
            "Look for a log of 0, such as that of a density where no other agent is near, or a division by "
            "0, and add a floor, as in torch.log(m + 1e-3)."
        )
    return (
        "Look for a division by 0, a log of 0 or an exp that overflows, and clamp the argument. For a wall, "
        "use a large finite cost."
    )
