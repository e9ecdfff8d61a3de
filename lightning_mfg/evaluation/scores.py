"""A solution's simulated cost, and its errors where there is a reference."""

import copy
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_mfg.evaluation.accuracy.learnt import Learnt
from lightning_mfg.evaluation.accuracy.timeline import closed_loop_rates
from lightning_mfg.evaluation.estimate import own_stream, sample_size
from lightning_mfg.evaluation.extended.scores import extended_scores
from lightning_mfg.evaluation.metrics import MeanWithError, RelativeError
from lightning_mfg.evaluation.scenarios.scores import scenario_scores
from lightning_mfg.method.crowd.random_map import euler_step
from lightning_mfg.method.crowd.sampling import stratified_starts
from lightning_mfg.method.equilibrium import Equilibrium, Solved
from lightning_mfg.method.extended.equilibrium import ExtendedEquilibrium
from lightning_mfg.method.paths import quiet_costs, rows_at_once, times_at_once, walk
from lightning_mfg.method.ranks import ALONE, Ranks
from lightning_mfg.method.scenarios.equilibrium import ScenarioEquilibrium
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Reference
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.placing import in_any_precision

M = TypeVar("M", bound=Metric)
_VALUE_POINTS, _PAPER_PATHS, _REPLICATES = 1000, 256, 16
_FEW_PARTNERS = 64
# After a short run the cost takes fewer steps, if one of them times the rate at which paths meet or part is
# below the last.
_SHORT_RUN, _FEWEST_STEPS, _GENTLE = 800, 40, 0.15


@torch.no_grad()
def score(
    solved: Solved, reference: Reference | None, *, final: bool, ranks: Ranks = ALONE
) -> dict[str, float]:
    """The figures of `metrics.json` that a reference or a simulation gives. All ranks must call it.

    The draws are the same in every call. Without `final`, the cost comes from fewer paths and partners and
    is not extrapolated in the step, and the paper's own estimator is left out in many dimensions.
    """
    exact = None if reference is None else partial(_exact, solved.game, reference)
    if isinstance(solved, ScenarioEquilibrium):
        return scenario_scores(solved, exact, final, ranks)
    if isinstance(solved, ExtendedEquilibrium):
        return extended_scores(solved, exact, final, ranks)
    if not final:
        solved = copy.copy(solved)
        solved.crowd = solved.crowd.with_partners(
            min(solved.crowd.partners, max(solved.settings.partners, _FEW_PARTNERS))
        )
    scorer = _Scorer(solved, reference, ranks)
    scores = scorer.cost(final)
    if final or solved.game.state_dim <= 200:
        scores |= scorer.paper_cost()
    if reference is not None:
        scores |= scorer.value_errors() | scorer.control_error() | scorer.mean_error()
    return scores


class _Scorer:
    def __init__(self, solved: Equilibrium, reference: Reference | None, ranks: Ranks) -> None:
        self.solved, self.game, self.reference, self.ranks = solved, solved.game, reference, ranks
        self.steps, self._exact = solved.settings.time_steps, partial(_exact, self.game, reference)

    def cost(self, final: bool) -> dict[str, float]:
        """The mean of v(0, ·) over many starts, plus the mean of cost − v(0, ·) over a few paths.

        The standard error is that of independent replicates, each of which is stratified within.
        """
        solved, game, zero = self.solved, self.game, self.game.time(0)
        paths = sample_size(game.state_dim, 1024 if final else 256, solved.settings.effort) // _REPLICATES
        short = solved.settings.effort <= _SHORT_RUN and solved.settings.course.leaps_until
        steps = self._steps_needed() if short else self.steps
        with own_stream(game.device, 1, self.ranks.rank):
            starts = torch.cat([stratified_starts(game, paths) for _ in range(_REPLICATES)])
            costs = quiet_costs(game, solved.control, solved.crowd, solved.value, starts, steps)
            if final:  # Richardson's extrapolation to a step of zero.
                costs = (
                    2 * quiet_costs(game, solved.control, solved.crowd, solved.value, starts, 2 * steps)
                    - costs
                )
            gaps = (costs - solved.value(zero, starts)).view(_REPLICATES, -1).mean(1)
            cost, optimum, excess = (self._metric(MeanWithError) for _ in range(3))
            for gap in gaps:
                z = stratified_starts(game, 16 * paths if final else 4 * paths)
                cost.update(learnt := solved.value(zero, z).double().mean() + gap)
                if self.reference is not None:
                    optimum.update(exact := self._exact("value", 0.0, z).double().mean())
                    excess.update(learnt - exact)
        scores = dict(zip(("cost", "cost_stderr"), cost.compute().tolist(), strict=True))
        if self.reference is not None:
            best, (above, error) = optimum.compute()[0], excess.compute()
            scores |= {"rc": float(above / best), "rc_stderr": float(error / best.abs())}
        return scores

    def _steps_needed(self) -> int:
        """Fewer than training's, unless paths meet or part quickly at some time, as before a steep end."""
        fewer = min(self.steps, max(self.steps // 5, _FEWEST_STEPS))
        with own_stream(self.game.device, 9):
            rates = closed_loop_rates(Learnt(self.solved, _FEW_PARTNERS))
        return fewer if rates.quantile(0.98) * self.game.horizon / fewer <= _GENTLE else self.steps

    def paper_cost(self) -> dict[str, float]:
        """The paper's estimator: 256 plain Euler paths at the step h."""
        solved, game = self.solved, self.game
        cost, optimum = self._metric(MeanWithError), self._metric(MeanWithError)
        with own_stream(game.device, 2, self.ranks.rank):
            for z in game.sample_initial(self.ranks.share(_PAPER_PATHS)).split(rows_at_once(game.state_dim)):
                total = torch.zeros_like(z[:, 0])
                for step in walk(game, solved.control, solved.crowd, z, self.steps, scheme=euler_step):
                    total, end = total + step.cost, step.end
                cost.update(total + game.terminal_cost(end, solved.crowd))
                if self.reference is not None:
                    optimum.update(self._exact("value", 0.0, z))
        if self.reference is None:
            return {"cost_paper": float(cost.compute()[0])}
        return {"rc_paper": float(cost.compute()[0] / optimum.compute()[0] - 1)}

    def value_errors(self) -> dict[str, float]:
        with own_stream(self.game.device, 3):
            points = self.game.sample_initial(_VALUE_POINTS)[self.ranks.rank :: self.ranks.size]
        errors = {"re1": self._metric(RelativeError, 1), "re_inf": self._metric(RelativeError, torch.inf)}
        for z in points.split(rows_at_once(self.game.state_dim)):
            learnt, exact = self.solved.value(self.game.time(0), z), self._exact("value", 0.0, z)
            for error in errors.values():
                error.update(learnt, exact)
        return {name: float(error.compute()) for name, error in errors.items()}

    def control_error(self) -> dict[str, float]:
        error = self._metric(RelativeError, 2)
        particles, h = self.solved.particles[:-1, :256], self.game.horizon / self.steps
        at_once = times_at_once(particles.shape[1], self.game.state_dim)
        for first in range(0, self.steps, at_once):
            z = particles[first : first + at_once]
            times = [(first + index) * h for index in range(len(z))]
            t = z.new_tensor(times).repeat_interleave(z.shape[1])[:, None]
            exact = [self._exact("control", *place) for place in zip(times, z, strict=True)]
            error.update(self.solved.control(t, z.flatten(0, 1)), torch.cat(exact))
        return {"control_error": float(error.compute())}

    def mean_error(self) -> dict[str, float]:
        times = (min(time_index / self.steps, 1) * self.game.horizon for time_index in range(self.steps + 1))
        distances = (self.solved.crowd.means - torch.stack([self._exact("mean", t) for t in times])).norm(
            dim=1
        )
        particles = self.solved.particles
        (square,) = self.ranks.mean([particles.norm() ** 2 / (particles.shape[0] * particles.shape[1])])
        return {"mean_error": float(distances.max() / square.sqrt())}

    def _metric(self, kind: type[M], *args: Any) -> M:
        return kind(*args, sync_on_compute=self.ranks.size > 1).to(self.game.device)


def _exact(game: PlacedGame, reference: Reference | None, name: str, t: float, *z: Tensor) -> Tensor:
    """The reference's answer. It is asked on the CPU, where scipy and its author are at home."""
    rows = len(z[0]) if z else 1
    shape = {"value": (rows,), "control": (rows, game.control_dim), "mean": (game.state_dim,)}[name]
    answer = torch.as_tensor(in_any_precision(getattr(reference, name), t, *(x.cpu() for x in z)))
    if answer.numel() != torch.Size(shape).numel():
        raise InputError(
            f"{type(game.original).__name__}.reference().{name} returned shape {tuple(answer.shape)}, "
            f"expected {shape}: it is called like a Solution's, with one number for t."
        )
    return answer.reshape(shape).to(game.device, game.dtype)
