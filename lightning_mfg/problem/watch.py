"""Where a game's methods first returned a number that is not finite, though they were given finite ones."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from lightning_mfg.problem.derivatives import in_transform
from lightning_mfg.problem.options import SHOWN, Options

_HUGE = 1e9


class Watch:
    """Keeps one row for each method, on the device: only `describe` waits for the host.

    Such a number need not be a fault, since the solver also tries points beside the crowd's paths and drops
    them. So the rows are only asked for once something that it keeps is no longer finite.
    """

    def __init__(self) -> None:
        self._rows: dict[str, Tensor] = {}
        self._widths: dict[str, dict[str, int]] = {}
        self._held: Tensor | None = None
        self._calls = 0

    def renew(self, healthy: Tensor) -> None:
        """Forget what was seen; or, from the first time that the run is not healthy, keep it for good."""
        self._held = ~healthy if self._held is None else self._held | ~healthy
        self._rows = {method: torch.where(self._held, row, 0) for method, row in self._rows.items()}
        self._calls = 0

    @torch.no_grad()
    def see(
        self, method: str, result: Tensor | float, given: dict[str, Tensor], device: torch.device
    ) -> None:
        """`given` holds the method's tensors by name, each with the result's rows or with one."""
        self._calls += 1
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
        results = result.reshape(len(result), -1)
        # The least is NaN or −inf wherever there is one, and otherwise the greatest shows +inf.
        low, high = results.aminmax(dim=1)
        found = torch.where(low.isfinite(), high, low)[:, None]
        bad = ~found[:, 0].isfinite()
        sizes = [x.abs().amax(1) for x in given.values()]
        size = torch.stack(torch.broadcast_tensors(torch.zeros_like(high), *sizes)).amax(0)
        bad = bad & size.isfinite()
        # The tamest row says most about the cause.
        index = torch.where(bad, size, math.inf).argmin(0, keepdim=True)
        parts = [size[:, None], found, *(x[:, :SHOWN] for x in given.values())]
        seen = bad.any() if self._held is None else bad.any() & ~self._held
        row = torch.cat([seen[None] * self._calls, *(x.expand(len(bad), -1)[index][0] for x in parts)])
        before = self._rows.get(method, torch.zeros_like(row))
        self._rows[method] = torch.where(before[0] > 0, before, row)
        self._widths[method] = {name: x.shape[1] for name, x in given.items()}

    def describe(self, game: str, options: Options, methods: Iterable[str] | None = None) -> str | None:
        """The earliest such result of these methods, or of any, and what to do about it."""
        rows = {name: row.tolist() for name, row in self._rows.items()}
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
            ".clamp() or control_bounds; if the control ran away in training, lower the learning rate."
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
