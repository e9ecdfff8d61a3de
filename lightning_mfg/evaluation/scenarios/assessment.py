"""The three error estimates of a solution with common noise, and the figures that show their causes.

Each of some fresh scenarios is followed to a time of its own, and from there into two independent futures.
Their excess gives a step of policy improvement. Then the crowd takes that step too, in the same futures.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_mfg.evaluation.accuracy.estimates import Clues
from lightning_mfg.evaluation.accuracy.norms import upper_mean
from lightning_mfg.evaluation.estimate import new_seed, own_stream
from lightning_mfg.evaluation.extended.errors import Outcome, ProbedErrors
from lightning_mfg.evaluation.extended.refit import Refit
from lightning_mfg.evaluation.scenarios.probes import ScenarioProbes
from lightning_mfg.evaluation.scenarios.sizes import (
    crowd_size,
    effort_of,
    mixing_and_span,
    path_steps,
    present_units,
)
from lightning_mfg.evaluation.scenarios.tracers import trace
from lightning_mfg.evaluation.scenarios.unseen import unseen_share
from lightning_mfg.method.crowd.march import Front
from lightning_mfg.method.crowd.resampling import PER_SECTOR
from lightning_mfg.method.crowd.step_length import fastest_rate
from lightning_mfg.method.scenarios.equilibrium import ScenarioEquilibrium
from lightning_mfg.method.scenarios.march import advance, common_luck
from lightning_mfg.method.scenarios.worlds import Agents, Society, policy_of

_SCENARIOS, _FEWEST_SCENARIOS, _STARTS = 48, 6, 8
_STEPS, _MOST_STEPS = 12, 60
_MOST_ROUNDS, _MOST_GAIN = 3, 10.0
# The rounds end when what is left is the first share of the error, or the second of the control.
_SOLVED, _NEGLIGIBLE = 0.2, 1e-3
# A trial changes the control by at most the first share of it. A smaller error is magnified, up to the second
# factor, so that its effect stands out from the simulation's noise.
_TRIAL, _LOUDER = 0.03, 5.0
_SAMPLE = 2000  # The scenarios start as far from their law as so many independent agents would.
_CHANCE = 3.0  # In standard errors: how far the mean of steady scenarios may move.
_SPREADING = 1.5  # A steady crowd does not grow wider by this factor in some mixing times.


class _Trial(NamedTuple):
    """A change of the control at the probes, and how the outcome changes if the crowd follows it."""

    change: Tensor
    effect: Outcome


class ScenarioAssessment(ProbedErrors):
    """Simulates from the present random stream."""

    probes: ScenarioProbes

    def __init__(self, solved: ScenarioEquilibrium) -> None:
        game, self.solved, self.effort = solved.game, solved, effort_of(solved)
        self.units, self.seed = present_units(solved), new_seed()
        self.mixing, self.span = mixing_and_span(solved, self.units)
        least, most = (max(3, round(x * self.effort)) for x in (_STEPS, _MOST_STEPS))
        self.steps, self.span = path_steps(solved, self.span, 4, least, most)
        count = max(_FEWEST_SCENARIOS, round(_SCENARIOS * self.effort / math.sqrt(1 + game.state_dim / 100)))
        self.first = _as_sampled(solved.starts(count, crowd_size(solved)))
        self.t = (torch.arange(count, device=game.device)[:, None] + game.rand(count, 1)) * (
            self.span / count
        )
        # With no horizon the starts are steady already, and a run over the whole span tests that.
        agents = self.first if self.mixing else self._reached(solved.society, tidy=True)
        self.crowd = solved.society.worlds(self.t * (not self.mixing), agents)
        self.probes = ScenarioProbes(
            solved, self.units, self.crowd, max(_STARTS, PER_SECTOR * game.space.sectors)
        )
        self.refit, self.own = Refit(self.probes), self._outcome(solved.society)
        self.corrected, self.gain = self._corrected()
        self.crowd_error, self.unsettled = self._of_crowd()

    def figures(self) -> list[float]:
        """The errors of the control, the value and the crowd. NaN stands for a simulation that blew up."""
        return [
            float(self._control_error(self.corrected)),
            float(self._value_error(self.corrected)),
            self.crowd_error,
        ]

    def clues(self) -> Clues:
        probes, solved = self.probes, self.solved
        greedy = probes.step(probes.generator.crowd, torch.zeros_like(probes.factors)).expand(2, -1, -1)
        rate = fastest_rate(
            solved.society, self.crowd, probes.t, Front(probes.z, probes.weights.to(probes.z))
        )
        error = float(self._control_error(self.corrected))
        return Clues(
            float(self._control_error(self.own)),
            float(self._value_error(self.own)),
            float(self._control_error(self.own._replace(steps=greedy))),
            0.0,
            0.0,
            float(rate * solved.move_length) / 4,  # The scenarios only choose where the networks are trained.
            error * (self.gain > 3),
            unseen_share(solved),
        )

    def _reached(self, society: Society, tidy: bool) -> Agents:
        """The first scenarios, each at its own time. The luck is the same in every call."""
        game, agents, steps = self.solved.game, self.first, 2 * self.steps
        h = (torch.full_like(self.t, self.span) if self.mixing else self.t) / steps
        with own_stream(game.device, self.seed, 1):
            for number in range(steps):
                agents = advance(
                    society, number * h, agents, h, common_luck(game, len(h)), number, tidy=tidy
                ).end
        return agents

    def _outcome(self, society: Society) -> Outcome:
        """If the crowds follow this society's policy. The luck is the same in every call."""
        probes, count = self.probes.among(society), len(self.t)
        copies = len(probes.crowds.z) // count
        agents = Agents(
            *(x.unflatten(0, (copies, count)).repeat_interleave(2, 1).flatten(0, 1) for x in probes.crowds)
        )
        crowd = society.worlds(self.crowd.t.repeat_interleave(2, 0).repeat(copies, 1), agents)
        members = torch.tensor(probes.members, device=probes.z.device)
        z = probes.points[members].unflatten(2, (count, -1)).transpose(1, 2).repeat_interleave(2, 1)
        with own_stream(z.device, self.seed, 2):
            excess = trace(self.solved, crowd, z, self.steps, self.span).excess
        places = members.flatten().tolist()
        excess = excess.transpose(1, 2).flatten(0, 1)[[places.index(i) for i in range(len(probes.points))]]
        excess = excess.unflatten(1, (count, 2)).permute(2, 0, 1, 3).flatten(2)
        return Outcome(
            torch.stack([probes.step(probes.generator.crowd, each) for each in excess]), excess[:, 0]
        )

    def _following(self, steps: Tensor) -> tuple[Society, Tensor]:
        """The crowd that takes these steps, as far as a regression holds them; and what it takes."""
        probes, networks = self.probes, self.refit(steps)
        networks.chart = self.solved.networks.chart  # So a crowd is summed up once.
        society = self.solved.society.following(policy_of(networks))
        change = society.control(probes.t, probes.z, self.crowd) - probes.u
        along = (probes.direction != 0) * math.sqrt(probes.game.control_dim)
        return society, change * along

    def _corrected(self) -> tuple[Outcome, float]:
        """The outcome in the equilibrium's crowd, by GMRES on the fixed point; and the feedback's gain."""
        own, size = self.own, self._length(self.probes.u[None])
        trials: list[_Trial] = []
        outcome, way, error = own, own.steps.mean(0), self._length(own.steps)
        for _ in range(_MOST_ROUNDS if self.effort == 1 else 1):
            if not 0 < (length := self._length(way[None])) < math.inf:
                break
            society, change = self._following(way * min(_LOUDER * error, _TRIAL * size) / length)
            found = self._outcome(society)
            trials.append(_Trial(change, Outcome(*(a - b for a, b in zip(found, own, strict=True)))))
            amounts = self._amounts(trials)
            outcome = Outcome(
                *(
                    x + sum(a * each.effect[i] for a, each in zip(amounts, trials, strict=True))
                    for i, x in enumerate(own)
                )
            )
            way = outcome.steps.mean(0) - sum(
                a * each.change for a, each in zip(amounts, trials, strict=True)
            )
            # What the crowd would still do with the rest is at most in the ratio of the trials.
            ratio = max(
                self._length(x.effect.steps) / max(self._length(x.change[None]), 1e-300) for x in trials
            )
            rest = self._length(self._following(way)[1][None]) * ratio
            if not rest > max(_SOLVED * self._length(outcome.steps), _NEGLIGIBLE * size):
                break
        return outcome, self._length(outcome.steps) / max(error, 1e-300)

    def _amounts(self, trials: list[_Trial]) -> list[float]:
        """How much of each trial leaves the least between the step that the crowd takes and the best one."""
        taken = torch.stack([self._vector(each.change[None]) for each in trials], 1)
        matrix = taken - torch.stack([self._vector(each.effect.steps) for each in trials], 1)
        normal = matrix.T @ matrix + taken.T @ taken / (2 * _MOST_GAIN) ** 2
        wanted = matrix.T @ self._vector(self.own.steps)
        return (torch.linalg.pinv(normal.cpu(), rtol=1e-10, hermitian=True) @ wanted.cpu()).tolist()

    def _of_crowd(self) -> tuple[float, bool]:
        """How far the corrected control moves the scenarios' means and spreads; and if they spread out."""
        size, steps = self._length(self.probes.u[None]), self.corrected.steps
        share = min(_LOUDER, _TRIAL * size / max(self._length(steps), 1e-300)) or 1.0
        societies = self.solved.society, *(self._following(share * each)[0] for each in steps)
        first, learnt, *best = map(
            self._moments, (self.first, *(self._reached(x, tidy=False) for x in societies))
        )
        # The spread over all scenarios, which a steady law keeps.
        before, after = ((x[0].var(0) + x[1].square().mean(0)).sqrt() for x in (first, learnt))
        # The product of the two replicates' effects is free of their noise.
        gaps = ((torch.stack(best) - learnt) / (share * after.clamp_min(0.1))).prod(0).sum(0)
        error = gaps.sum(1) if gaps.shape[1] <= _STARTS else gaps.mean(1)
        moved = (learnt[0] - first[0]) / before.clamp_min(0.1)
        drift = (moved.mean(0).abs() - _CHANCE * moved.std(0) / math.sqrt(len(moved))).clamp_min(0)
        error = error + drift.square().max() if self.mixing else error
        unsettled = bool(self.mixing) and bool(
            ((after > _SPREADING * before.clamp_min(0.1)) | (drift > 1)).any()
        )
        return float(upper_mean(error, torch.ones_like(error)).sqrt()), unsettled

    def _moments(self, agents: Agents) -> Tensor:
        """(2, S, coordinates): the means, with the mass, and the spreads."""
        networks, (z, weights) = self.solved.networks, agents
        assert networks.chart is not None and networks.chart.summary is not None
        x, mass = networks.chart.summary.coordinates(z, networks.scales), weights.sum(1, keepdim=True)
        means = (shares := (weights / mass)[:, None]) @ x
        spreads = (shares @ (x - means).square()).sqrt()
        moments = torch.stack([means[:, 0], spreads[:, 0]]) * mass.sqrt()
        return (
            torch.cat([moments, torch.stack([mass, torch.ones_like(mass)])], 2)
            if self.solved.game.options.absorbs
            else moments
        )


def _as_sampled(agents: Agents) -> Agents:
    z, weights = agents
    new = weights * (torch.randn_like(weights) * math.sqrt(z.shape[1] / _SAMPLE)).exp()
    return Agents(z, new * (weights.sum(1, keepdim=True) / new.sum(1, keepdim=True)))
