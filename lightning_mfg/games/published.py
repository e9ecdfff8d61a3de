"""The paper's own results: its Table 1, and the figures that its text gives for systemic risk."""

import inspect
from dataclasses import dataclass, field
from typing import Any

from lightning_mfg.games import BUILT_IN
from lightning_mfg.problem.game import Game, arguments_of

_KEYS = ("re1", "re_inf", "rc")
RC_NOTE = (
    "The paper takes its RC from 256 plain Euler paths, whose sampling error and bias can give even an exact "
    "solution 2e-2. Compare it with RC taken the paper's way. The other RC has far less of both."
)


@dataclass(frozen=True)
class Published:
    """One row. `means` and `sds` are over five runs, by the keys of `metrics.json`.

    Memory is the total over eight RTX 4090s. What the paper does not give is None, or an empty dict.
    """

    title: str
    game: str
    arguments: dict[str, Any]
    means: dict[str, float]
    sds: dict[str, float] = field(default_factory=dict)
    memory_mb: float | None = None
    seconds: float | None = None

    def build(self) -> Game:
        return BUILT_IN[self.game](**self.arguments)


def _lq(
    number: int, dim: int, means: tuple[float, ...], sds: tuple[float, ...], memory_mb: int, seconds: int
) -> Published:
    by_key = [dict(zip(_KEYS, figures, strict=True)) for figures in (means, sds)]
    title = f"LQ-{number}, d = {dim}"
    return Published(title, f"LQ{number}", {"dim": dim}, by_key[0], by_key[1], memory_mb, seconds)


# By the name of each row's config.
PUBLISHED = {
    "lq1": _lq(1, 1, (4.05e-3, 1.26e-2, 9.69e-3), (2.09e-3, 5.20e-3, 6.18e-3), 535, 294),
    "lq2": _lq(2, 1, (9.92e-3, 2.11e-2, 9.84e-3), (2.41e-3, 3.91e-3, 3.24e-3), 535, 308),
    "lq3": _lq(3, 1, (6.67e-3, 1.67e-2, 6.54e-3), (5.62e-3, 7.65e-3, 5.23e-3), 535, 317),
    "lq1_d1000": _lq(1, 1000, (1.68e-2, 4.33e-2, 1.55e-2), (2.13e-3, 5.99e-3, 1.26e-3), 3964, 579),
    "lq2_d1000": _lq(2, 1000, (1.97e-2, 2.86e-2, 1.95e-2), (4.57e-3, 5.18e-3, 3.12e-3), 3995, 602),
    "lq3_d1000": _lq(3, 1000, (1.75e-2, 2.88e-2, 1.79e-2), (2.15e-3, 5.22e-3, 3.01e-3), 3997, 615),
    "systemic_risk": Published(
        "systemic risk", "SystemicRisk", {}, {"re1": 1.48e-2, "re_inf": 2.64e-2, "rc": 1.32e-2}
    ),
}


def published_row(game: Game) -> Published | None:
    """The row of this very game: the same class, dimension and constants."""
    for row in PUBLISHED.values():
        if type(game) is BUILT_IN[row.game] and _constants(game) == _constants(row.build()):
            return row
    return None


def _constants(game: Game) -> dict[str, object]:
    """Its arguments, with the defaults of those that it hands on to a base class."""
    constants = {
        name: parameter.default
        for base in reversed(type(game).__mro__[:-1])
        for name, parameter in inspect.signature(base.__init__).parameters.items()  # type: ignore[misc]
    } | arguments_of(game)
    return {key: x if isinstance(x, int | float | None) else repr(x) for key, x in constants.items()}
