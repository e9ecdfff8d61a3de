"""The three error estimates of an extended game's solution, and the figures that show where they come from.

Policy improvement in the learnt crowd gives a step. But the crowd follows the control, and the best control
follows the crowd. A few rounds of the two give the directions of a Newton step on that fixed point.
"""

import math
from functools import partial

import torch
from torch import Tensor

from lightning_mfg.evaluation.accuracy.estimates import Clues
from lightning_mfg.evaluation.extended.errors import Outcome, ProbedErrors
from lightning_mfg.evaluation.extended.excess import Excess, steps_for
from lightning_mfg.evaluation.extended.mixing import Mixing, mixing_of, present_units, span_for
from lightning_mfg.evaluation.extended.probes import Probes
from lightning_mfg.evaluation.extended.refit import Refit
from lightning_mfg.evaluation.extended.response import Response, Simulation
from lightning_mfg.evaluation.extended.slow_change import Effect, slow_change
from lightning_mfg.method.crowd.march import Front
from lightning_mfg.method.crowd.motion import Motion
from lightning_mfg.method.crowd.pacing import outline_size
from lightning_mfg.method.crowd.resampling import PER_SECTOR
from lightning_mfg.method.crowd.step_length import fastest_rate, step_for
from lightning_mfg.method.crowd.weighted import WeightedCrowd
from lightning_mfg.method.extended.equilibrium import ExtendedEquilibrium

STARTS, _FEWEST_STARTS, FULL_EFFORT = 384, 16, 500  # A run of fewer iterations than the last gets less.
_PARTNERS, _FEWEST_AGENTS, _FRONT_NUMBERS = 128, 64, 2**20
_PATH_STEPS, _MOST_STEPS, _SLOW = 40, 400, 50
_NOISY, _MOST_REPEATS = 2.5e-3, 6  # More paths are laid where noise alone shows this error of the control.
# Nor may those further paths have more numbers than this: in one tensor of a step, and in all their records.
STEP_NUMBERS, PATH_NUMBERS, RECORD_NUMBERS = 2**22, 2**26, 10  # A record has the last besides its state.
_SHAPE_VARIANCE = 0.5  # Of one particle's part in an outline's waves.
_TRIAL = 0.02  # The most that a trial moves the crowd's outline.
_FAR, _RECEDING = 0.05, 0.85
_LONG_RUN, _ADRIFT = 1000, 0.5  # A crowd that is so far off after so many iterations goes round and round.
_MOST_ROUNDS, _MOST_GAIN = 3, 10.0
# The rounds end when what is left is the first share of the error, or the second of the control.
_SOLVED, _NEGLIGIBLE = 0.3, 2e-3


class ExtendedAssessment(ProbedErrors):
    """Simulates from this rank's particles and the present random stream."""

    def __init__(self, solved: ExtendedEquilibrium) -> None:
        settings, game = solved.settings, solved.game
        self.effort = effort = min(1.0, settings.effort / FULL_EFFORT)
        self.solved = solved = solved.seen_through(max(settings.partners, _PARTNERS))
        self.units = units = present_units(solved)
        table, most = solved.crowd.table, max(10, round(_MOST_STEPS * effort))
        self.motion = Motion(game, solved.networks.control, units)
        h, span, self.mixing = float(solved.move_length), game.horizon, None
        if game.options.stationary:
            front = Front(table.z[0, ::8], table.weights[0, ::8])
            h = float(step_for(self.motion, solved.crowd, game.time(0), front)) / settings.substeps
            self.mixing = mixing_of(solved, units, h, most)
            span = path_span(solved, self.mixing)
        n = max(_FEWEST_STARTS, round(STARTS * effort / math.sqrt(1 + game.state_dim / 100)))
        self.probes = Probes(solved, units, n)
        # The steps of a path multiply only the error, so that they may be longer than training's.
        self.steps = steps_for(span, 2 * h, max(4, round(_PATH_STEPS * effort / 2)), most // 2)
        self.span = span
        solved.crowd.asked.clear()
        self._lay_paths(1)
        fronts = 4 if "density" in solved.crowd.asked else 2
        if self.mixing:  # A crowd that mixes quickly averages its noise over time, and can do with fewer.
            fronts = 4 if solved.generator.chart.few or self.mixing.time > _SLOW * h else 1
        count = round(min(fronts * settings.group_size, _FRONT_NUMBERS // game.state_dim) * effort) // 2 * 2
        count = max(count, min(settings.group_size, _FEWEST_AGENTS), PER_SECTOR * game.space.sectors)
        self.simulation = Simulation(solved, units, count, h, self.mixing, most, finer=effort == 1)
        self.corrected, self.crowd_change, self.unsettled, self.gain = self._corrected()

    def figures(self) -> list[float]:
        """The errors of the control, the value and the crowd. NaN stands for a simulation that blew up."""
        errors = self._control_error(self.corrected), self._value_error(self.corrected), self._crowd_error()
        return [float(x) for x in errors]

    def clues(self) -> Clues:
        probes, solved = self.probes, self.solved
        greedy = probes.step(solved.crowd, torch.zeros_like(probes.factors)).expand(2, -1, -1)
        rate = fastest_rate(self.motion, solved.crowd, probes.t, Front(probes.z, probes.weights.to(probes.z)))
        error = float(self._control_error(self.corrected))
        return Clues(
            float(self._control_error(self.own)),
            float(self._value_error(self.own)),
            float(self._control_error(self.own._replace(steps=greedy))),
            solved.crowd.table.z.shape[1] ** -0.5 * (solved.game.space.continuous != []),
            self._partner_bias(),
            float(rate * solved.move_length) / 2,  # Steps of second order, which the game's rates have set.
            error * (self.gain > 3),
        )

    def _lay_paths(self, repeats: int) -> None:
        """So many from each point for each replicate; and what they show in the learnt crowd."""
        solved, probes, copies = self.solved, self.probes, len(self.probes.points)
        t, z = probes.t.repeat(2 * repeats * copies, 1), probes.points.repeat(1, 2 * repeats, 1).flatten(0, 1)
        self.paths = Excess(solved.generator, solved.motion, t, z, copies, self.steps, self.span)
        self.own = self._outcome(solved.crowd)

    def _repeats_for(self, outcome: Outcome, size: float) -> int:
        """The paths from each point with which their own noise is a small part of the estimate."""
        products, weights = outcome.steps.double().prod(0).sum(1).nan_to_num(0, 0, 0), self.probes.weights
        mean = weights @ products
        noise = (weights * (products - mean)).norm() / max(float(mean) / 3, (_NOISY * size) ** 2, 1e-300)
        rows, dim = self.paths.ends.shape
        return min(
            math.ceil(noise.clamp(1, _MOST_REPEATS)),
            STEP_NUMBERS // (rows * self.solved.generator.width),
            PATH_NUMBERS // (rows * len(self.paths.records) * (dim + RECORD_NUMBERS)),
        )

    def _outcome(self, crowd: WeightedCrowd) -> Outcome:
        excess = self.paths.totals(crowd).excess.view(len(self.probes.points), 2, -1, len(self.probes.z))
        excess = excess.mean(2)
        return Outcome(torch.stack([self.probes.step(crowd, each) for each in excess.unbind(1)]), excess[0])

    def _corrected(self) -> tuple[Outcome, Tensor, bool, float]:
        """In the equilibrium's crowd; how its outline differs; whether it is unsettled; and the gain."""
        solved, own, refit, crowd = self.solved, self.own, Refit(self.probes), self.solved.crowd
        responses: list[Response] = []
        shares: list[float] = []
        effects: list[Outcome] = []  # Of going all the way to each response.
        outcome, size = own, self._length(self.probes.u.expand(2, -1, -1))
        for number in range(_MOST_ROUNDS if self.effort == 1 else 1):
            responses.append(self.simulation.run(crowd, refit(outcome.steps.mean(0))))
            shares.append(_share_of(responses[-1]))
            crowd = solved.crowd.mixed(responses[-1].table, shares[-1])
            outcome = self._outcome(crowd)
            if not number and self.effort == 1 and (repeats := self._repeats_for(outcome, size)) > 1:
                self._lay_paths(repeats)
                own, outcome = self.own, self._outcome(crowd)
            effects.append(Outcome(*((a - b) / shares[-1] for a, b in zip(outcome, own, strict=True))))
            amounts = self._amounts([self._vector(each.steps) for each in effects], shares)
            moved, left = _combined([each.steps for each in effects], shares, amounts)
            gain = self._length(moved) / max(self._length(effects[0].steps), 1e-300) if amounts else 1.0
            rest = self._length(left) * (gain if amounts else _MOST_GAIN)
            if not rest > max(_SOLVED * self._length(own.steps + moved), _NEGLIGIBLE * size):
                break
        parts = (_combined(list(part), shares, amounts) for part in zip(*effects, strict=True))
        corrected = Outcome(
            *(base + moved + min(1, gain) * left for base, (moved, left) in zip(own, parts, strict=True))
        )
        moved, left = _combined([each.change for each in responses], shares, amounts)
        adrift = solved.settings.max_steps >= _LONG_RUN and bool(outline_size(moved + left) > _ADRIFT)
        unsettled = adrift or responses[0].unsettled or _recedes(responses, shares[0])
        if self.effort == 1 and not self.mixing:
            first = Effect(*effects[0], responses[0].change)
            if slow := slow_change(partial(self._effect, refit), self._vector, own.steps, first, size):
                found = Outcome(own.steps + slow[0].steps, own.excess + slow[0].excess)
                if self._length(found.steps) > self._length(corrected.steps):
                    return found, slow[0].change, unsettled, slow[1]
        return corrected, moved + left, unsettled, gain

    def _effect(self, refit: Refit, steps: Tensor, fresh: bool) -> Effect:
        response = self.simulation.run(self.solved.crowd, refit(steps.mean(0)), fresh)
        outcome = self._outcome(self.solved.crowd.mixed(response.table, share := _share_of(response)))
        steps, excess = ((a - b) / share for a, b in zip(outcome, self.own, strict=True))
        return Effect(steps, excess, response.change)

    def _amounts(self, effects: list[Tensor], shares: list[float]) -> list[float]:
        """How much of each trial leaves the least of the fixed point's equation, as the control sees it."""
        if len(effects) == 1:
            return []
        tried = torch.stack([share * x for share, x in zip(shares, effects[:-1], strict=False)], 1)
        matrix = torch.stack(effects[1:], 1) - effects[0][:, None] - tried
        normal = matrix.T @ matrix + tried.T @ tried / _MOST_GAIN**2
        return (
            torch.linalg.pinv(normal.cpu(), rtol=1e-10, hermitian=True) @ -(matrix.T @ effects[0]).cpu()
        ).tolist()

    def _crowd_error(self) -> Tensor:
        """In many dimensions the particles' shape counts only beyond what their number explains."""
        dim, particles = self.solved.game.state_dim, self.solved.crowd.table.z.shape[1]
        means, shape = map(outline_size, self.crowd_change.tensor_split([1 + dim], 2))
        chance = 0.0 if self.solved.generator.chart.few else _SHAPE_VARIANCE / particles
        return (means**2 + (shape**2 - chance).clamp_min(0)).sqrt()

    def _partner_bias(self) -> float:
        """What training's few partners do to the running cost over the game's own time, beside v's spread."""
        probes, solved = self.probes, self.solved
        if "partners" not in solved.crowd.asked:
            return 0.0
        few = [solved.crowd.with_partners(solved.settings.partners).redrawn() for _ in range(16)]
        costs = [
            solved.game.current_running_cost(probes.t, probes.z, probes.u, x) for x in (solved.crowd, *few)
        ]
        bias = (
            probes.weights @ (torch.stack(costs[1:]).mean(0) - costs[0]).double().nan_to_num(math.inf)
        ).abs()
        return float(bias / self.units.pace / (probes.value - probes.value.mean()).abs().mean())


def path_span(solved: ExtendedEquilibrium, mixing: Mixing) -> float:
    return span_for(solved.game.options.discount, mixing)


def _share_of(response: Response) -> float:
    """How far a trial goes towards it."""
    return float((_TRIAL / outline_size(response.change)).nan_to_num(1).clamp(1e-3, 1))


def _recedes(responses: list[Response], share: float) -> bool:
    """Whether a crowd that goes some way towards its agents finds them as far off as they were."""
    if len(responses) < 2 or not outline_size(first := responses[0].change) > _FAR:
        return False
    return bool(((responses[1].change - first) * first).sum() > _RECEDING * share * first.square().sum())


def _combined(parts: list[Tensor], shares: list[float], amounts: list[float]) -> tuple[Tensor, Tensor]:
    """From the parts of each response: that of the trials in those amounts, and what one more round adds."""
    moved, left = torch.zeros_like(parts[0]), parts[0]
    for amount, share, part, following in zip(amounts, shares, parts, parts[1:], strict=False):
        moved, left = moved + amount * share * part, left + amount * (following - parts[0] - share * part)
    return moved, left
