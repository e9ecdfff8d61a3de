"""The crowd that a slightly changed control makes, simulated afresh."""

import math
from typing import NamedTuple

from torch import Tensor

from lightning_mfg.evaluation.estimate import new_seed, own_stream
from lightning_mfg.evaluation.extended.mixing import Mixing
from lightning_mfg.method.crowd.march import Front, March, first_front
from lightning_mfg.method.crowd.motion import Motion
from lightning_mfg.method.crowd.pacing import outline, outline_size, outline_unit
from lightning_mfg.method.crowd.resampling import Ladder, resampled
from lightning_mfg.method.crowd.units import Units
from lightning_mfg.method.crowd.weighted import Table, WeightedCrowd
from lightning_mfg.method.extended.equilibrium import ExtendedEquilibrium
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.problem.domain_contract import require_valid_jumps

_FENCE = 1e3
_STAGES, _FIRST_STAGES = 20, 8  # With no horizon; the first are not counted.
_MOST_STAGES = 100  # A crowd that mixes quickly goes on for longer, which averages its noise out.
_MIXING_TIMES = 3.5
_MOVING = 0.02  # Of the outline, between the halves of the stages that count.


class Response(NamedTuple):
    """The crowd; how its outline differs from the learnt one's; and whether it was still on the move."""

    table: Table
    change: Tensor
    unsettled: bool


class Simulation:
    """Every run that is not `fresh` has the same starts and noise, so that two differ by their cause.

    With no horizon it goes on from the learnt crowd, for some mixing times but at most `most_steps`. If
    `finer`, the step h is halved where that leaves no more than so many.
    """

    def __init__(
        self,
        solved: ExtendedEquilibrium,
        units: Units,
        count: int,
        h: float,
        mixing: Mixing | None,
        most_steps: int,
        finer: bool,
    ) -> None:
        self.solved, self.units, self.count, self.mixing = solved, units, count, mixing
        self.game, self.seed, self.learnt = solved.game, new_seed(), solved.crowd.table
        self.dense = solved.crowd.dense
        steps = min(_MIXING_TIMES * mixing.time / h, most_steps) if mixing else solved.game.horizon / h
        parts = 2 if finer and 2 * steps <= most_steps else 1
        self.h, self.pairs = h / parts, max(1, math.ceil(parts * steps / (2 * _STAGES)))
        self.stages = max(_STAGES, min(_MOST_STAGES, most_steps // (4 * self.pairs) * 2))

    def run(self, seen: WeightedCrowd, networks: Networks, fresh: bool = False) -> Response:
        game, space, solved = self.game, self.game.space, self.solved
        march = March(
            Motion(game, networks.control, networks.units()), seen, require_valid_jumps, fence=_FENCE
        )
        with own_stream(game.device, new_seed() if fresh else self.seed):
            if self.mixing is None:
                steps = solved.settings.time_steps
                front = first_front(game, self.count, solved.census.clone())
                table = march.whole(front, steps + 1, self.h, round(game.horizon / steps / self.h))[0]
                return Response(self._ordered(table, self.count), self._change(table), False)
            front = Front(*(x[0] for x in Ladder(space, *self.learnt[:2]).draw(self.count)))
            stages = march.whole(front, self.stages, self.h, 2 * self.pairs)[0]
            table = Table(*(x[_FIRST_STAGES:] for x in stages))
            halves = zip(*(x.chunk(2) for x in table), strict=True)
            early, late = (self._change(Table(*half).pooled()) for half in halves)
            unsettled, table = (
                not (self.mixing.fades or outline_size(late - early) <= _MOVING),
                table.pooled(),
            )
            return Response(self._ordered(table, self.learnt.z.shape[1]), self._change(table), unsettled)

    def _ordered(self, table: Table, count: int) -> Table:
        return Table(*resampled(self.game.space, table.z, table.weights, count), table.tallies)

    def _change(self, table: Table) -> Tensor:
        one, other = (outline(self.game.space, x, self.units, self.dense) for x in (table, self.learnt))
        return (one - other) / outline_unit(self.learnt)
