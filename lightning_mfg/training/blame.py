"""Which of the game's methods made a run's numbers non-finite, if any did."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager

import torch
from torch import Tensor

from lightning_mfg.method.steps import Iteration
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.probe import METHODS
from lightning_mfg.problem.watch import Watch

_MOVE_PARTICLES = ("sample_initial", "diffusion", "common_diffusion", "drift", "jumps")
_COSTS = ("running_cost", "terminal_cost", "exit_cost")


class Blame:
    """Watches the game in each half of an iteration, and keeps what it saw in the half that went wrong.

    What follows from a first fault, such as a cost in a crowd whose mean is NaN, is then never blamed.
    """

    def __init__(self, method: Iteration) -> None:
        self.method, self._in_losses, self._in_move = method, Watch(), Watch()
        self._scales = [x.view(-1) for x in method.networks.scales.buffers()]  # They change in place.

    def start(self, neighbour: Mapping[str, Tensor] | None = None) -> None:
        """`Iteration.start`, which refuses a game that is not finite on the first paths."""
        game, watch = self.method.game, Watch()
        with watching(game, watch):
            self.method.start(neighbour)
        if not self._healthy() and (fault := self.method.ranks.first_found(describe(watch, game))):
            raise InputError(f"In the first simulation of the crowd, before any training, {fault}")

    def in_draw(self) -> AbstractContextManager[None]:
        return self._next_half(self._in_losses)

    def in_losses(self) -> AbstractContextManager[None]:
        """The same half as the draw before it."""
        return watching(self.method.game, self._in_losses)

    def in_move(self) -> AbstractContextManager[None]:
        return self._next_half(self._in_move)

    def in_upkeep(self) -> AbstractContextManager[None]:
        """The same half as the move before it."""
        return watching(self.method.game, self._in_move)

    def explain(self, cause: str) -> str | None:
        """The game's part in a fault with this cause. All ranks must call it."""
        game = self.method.game
        if named := [name for name in METHODS if name.replace("_", " ") in cause]:
            found = describe(self._in_losses, game, named)
        elif cause == "the value network" and game.options.jump_count + game.options.absorbs:
            found = describe(self._in_losses, game, ("jumps", "exit_cost"))
        elif cause == "a gradient":
            found = None
        else:  # The costs reach the networks' outputs through the scales, which a move measures.
            found = describe(self._in_move, game, _MOVE_PARTICLES if cause == "the particles" else _COSTS)
        return self.method.ranks.first_found(found)

    def _next_half(self, watch: Watch) -> AbstractContextManager[None]:
        healthy = self._healthy()
        self._in_losses.renew(healthy)
        self._in_move.renew(healthy)
        return watching(self.method.game, watch)

    def _healthy(self) -> Tensor:
        kept = torch.cat([*(x.sum(0) for x in self.method.buffer.latest()), *self._scales])
        return (kept - kept).sum() + self.method.fault == 0  # NaN is not 0.


@contextmanager
def watching(game: PlacedGame, watch: Watch) -> Iterator[None]:
    before, game.watch = game.watch, watch
    try:
        yield
    finally:
        game.watch = before


def describe(watch: Watch, game: PlacedGame, methods: Iterable[str] | None = None) -> str | None:
    return watch.describe(type(game.original).__name__, game.options, methods)
