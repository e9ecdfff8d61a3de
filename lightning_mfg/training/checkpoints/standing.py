"""How far a checkpoint's results can be relied on: whether its run ended, and its game is still the same."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning_mfg.problem.errors import InputError

NO_RECORD = (
    "This checkpoint has format 1, which has no record of what the game's methods returned. If the game was "
    "edited after the run, that cannot be seen, and the run's results do not hold for it."
)


@dataclass(frozen=True)
class Standing:
    """A checkpoint, held against the game that it is opened with.

    Attributes:
        path: The checkpoint.
        change: What the game now does differently, if anything.
        recorded: Whether the checkpoint has a snapshot of the game, without which no change can be seen.
        iterations: Those that were done, of `max_steps`.
        judged: Whether the run came as far as its verdict.
        verdict_due: Whether it was to have one. A fit with no `Scores` is not.
    """

    path: Path
    change: str | None
    recorded: bool
    iterations: int
    max_steps: int
    judged: bool
    verdict_due: bool = True

    def require_same_game(self, otherwise: str) -> None:
        if self.change:
            raise InputError(f"{self.changed}. Give the game as it was, or {otherwise}.")

    @property
    def changed(self) -> str:
        return f"The game has changed since {self.path} was written: {self.change}"

    def caveats(self) -> dict[str, str]:
        """What a reader must be told, in a few words and in full."""
        found = {}
        if self.change:
            found["verdict withdrawn"] = (
                f"{self.changed}. The solution and its metrics are those of the game as it was, so the "
                "verdict is withdrawn. Give the game as it was, or solve the new one."
            )
        if self.iterations < self.max_steps:
            found["unfinished"] = (
                f"This run is unfinished: it stopped after {self.iterations:,} of {self.max_steps:,} "
                f"iterations{'' if self.judged else ', and has no verdict'}. Resume it from its checkpoint."
            )
        elif self.verdict_due and not self.judged:
            found["unfinished"] = (
                "This run is unfinished: it stopped after its last iteration, before the verdict. Resume it "
                "from its checkpoint."
            )
        if not self.recorded:
            found["game not compared"] = NO_RECORD
        return found


def withdrawn(metrics: dict[str, Any]) -> dict[str, Any]:
    """The metrics without their verdict, and without the estimates on which it rests."""
    return {key: x for key, x in metrics.items() if "estimate" not in key} | {"converged": None}
