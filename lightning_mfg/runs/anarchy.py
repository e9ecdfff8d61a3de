"""The price of anarchy: a run of the game, a run of its planner, and what the two show together."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor

from lightning_mfg.evaluation.anarchy import price_of
from lightning_mfg.evaluation.estimate import own_stream
from lightning_mfg.method.paths import rows_at_once
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import options_of
from lightning_mfg.runs import folder as files
from lightning_mfg.runs.options import Request
from lightning_mfg.runs.plan import make_plan
from lightning_mfg.runs.reuse import answer_in
from lightning_mfg.runs.series import folder_for, solved_in
from lightning_mfg.runs.summary import paragraph, say
from lightning_mfg.solution import Solution
from lightning_mfg.training.checkpoints.files import replacing
from lightning_mfg.training.errors import Stopped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURES, PICTURE = "anarchy.json", "anarchy.png"
_REFUSED = {
    "ckpt_path": "ckpt_path is for one run. The price of anarchy finds its own two: leave it out.",
    "model.objective": "model.objective is given, but the price of anarchy solves for both: leave it out.",
}
_OF_THE_GAME = ("model.start", "model.grid_reference")
_STREAM, _TIMES, _AGENTS, _SCENARIOS = 12, 10, 1024, 8


class Anarchy:
    """A game's equilibrium against its planner's optimum. Print it for a summary.

    Attributes:
        value: The price of anarchy: the equilibrium's cost over the planner's. NaN unless both are above 0.
        gap: The equilibrium's cost less the planner's.
        error: The estimated error of `value`, from the sampling of the costs and the two controls' errors.
        gap_error: The same for `gap`.
        game: The equilibrium's solution.
        planner: The planner's solution.
        converged: Whether both passed their verdicts.
        folder: It holds the two runs, `anarchy.json` and `anarchy.png`.
    """

    def __init__(self, game: Solution, planner: Solution, folder: Path | None = None) -> None:
        self.game, self.planner, self.folder = game, planner, folder
        self.converged = all(x.metrics.get("converged") for x in (game, planner))
        options = options_of(game.game)
        self._steady = options.stationary and not options.ergodic
        price = price_of(game.metrics, planner.metrics, _distance(game, planner), self._steady)
        self.value, self.error, self.gap, self.gap_error = price

    def plot(self, *, ax: Any = None, components: Any = None) -> "Figure":
        """The two crowds side by side.

        Args:
            ax: A pair of matplotlib Axes for each component. One Axes gets the equilibrium's crowd, with the
                planner's curves over it.
            components: Those of the state to draw, by index or name. By default, those that differ most.
        """
        from lightning_mfg.report.anarchy import anarchy_figure

        return anarchy_figure(self.game, self.planner, self._headline() + self._doubt(), ax, components)

    def __repr__(self) -> str:
        figures = f"value={_with_error(self.value, self.error)}, gap={_with_error(self.gap, self.gap_error)}"
        return f"Anarchy({type(self.game.game).__name__}, {figures}, converged={self.converged})"

    def __str__(self) -> str:
        rows = [(f"cost of the {name}", _cost(x.metrics)) for name, x in self._runs().items()]
        rows.append(("gap", _with_error(self.gap, self.gap_error)))
        lines = [self._headline() + self._doubt(), *(f"  {title:<25}{text}" for title, text in rows)]
        return "\n".join(lines + [paragraph(note) for note in self._notes()])

    def _runs(self) -> dict[str, Solution]:
        return {"equilibrium": self.game, "planner": self.planner}

    def _headline(self) -> str:
        if math.isnan(self.value):
            return f"No price of anarchy; the gap is {_with_error(self.gap, self.gap_error)}"
        return f"Price of anarchy: {_with_error(self.value, self.error)}"

    def _doubt(self) -> str:
        return "" if self.converged else " (NOT converged)"

    def _notes(self) -> Iterator[str]:
        for name, solution in self._runs().items():
            if not solution.metrics.get("converged"):
                where = f" See {solution.folder}." if solution.folder else ""
                yield f"The {name} did not pass its verdict, so do not rely on these figures.{where}"
        if math.isnan(self.value) and math.isfinite(self.gap):
            yield (
                "A ratio of costs has no meaning unless both are clearly above 0. Go by the gap, which a "
                "constant in the costs does not change."
            )
        if self._steady:
            yield (
                "With a discount and no horizon, each cost is that of its own steady crowd. The way from one "
                "crowd to the other is not counted, so the planner's can be the higher. To count it, give a "
                "horizon."
            )
        elif self.gap < -3 * self.gap_error:
            yield (
                "The planner could do as well as the equilibrium by copying it, so its run has not found the "
                "optimum. Try a lower tolerance, or another seed."
            )
        yield (
            "The ± of a cost is its sampling error. Those of the gap and the ratio also count the estimated "
            "errors of the two controls, and fall with the tolerance."
        )

    def _figures(self) -> dict[str, Any]:
        figures = {key: getattr(self, key) for key in ("value", "error", "gap", "gap_error")}
        figures = {key: x if math.isfinite(x) else None for key, x in figures.items()}
        for name in ("game", "planner"):
            solution = getattr(self, name)
            figures[f"{name}_cost"] = solution.metrics.get("cost")
            figures[f"{name}_converged"] = solution.metrics.get("converged")
        return figures | {"converged": self.converged}


def run_anarchy(request: Request, *, python: bool) -> Anarchy:
    """The planner comes first, since it is the one that may be refused."""
    for key, refusal in _REFUSED.items():
        if request.given.get(key) is not None:
            raise InputError(refusal)
    plans = {"game": make_plan(request)}
    own = dict.fromkeys(_OF_THE_GAME) | {"model.objective": "planner", "seed_everything": plans["game"].seed}
    plans["planner"] = make_plan(Request(plans["game"].game, request.given | own))
    folder = folder_for("anarchy", "", plans["game"])
    answers = {name: answer_in([folder / name], plan) for name, plan in plans.items()}
    if not all(answers.values()) and not plans["game"].trainer.get("fast_dev_run"):
        rank_zero_only(files.discard)(folder / FIGURES, folder / PICTURE)  # They are of other runs.
    try:
        planner, game = (
            solved_in(folder / name, plans[name], answers[name], python=python, closing=True)
            for name in ("planner", "game")
        )
    except Stopped:
        say("To go on with both runs, ask for the price of anarchy again as before.")
        raise
    result = Anarchy(game, planner, game.folder and folder)  # A fast_dev_run writes nothing.
    _close(result)
    return result


@rank_zero_only
def _close(result: Anarchy) -> None:
    say(f"\n{result}")
    if result.folder:
        files.write_text(result.folder / FIGURES, json.dumps(result._figures(), indent=2) + "\n")
        with replacing(result.folder / PICTURE) as stream:
            result.plot().savefig(stream, format="png")
        say(f"The figures and the picture are {result.folder / FIGURES} and {PICTURE}.")


@torch.no_grad()
def _distance(game: Solution, planner: Solution) -> float:
    """Between the two controls where the game's crowd goes, relative to the game's, in L2."""
    apart = size = torch.zeros((), dtype=torch.float64)
    with own_stream(torch.device("cpu"), _STREAM):
        for t, z, crowd in _places(game):
            own, other = (x.control(t, z, *crowd).double() for x in (game, planner))
            mass = game.mass(t) if not crowd else len(z)
            apart, size = apart + mass * (own - other).square().mean(), size + mass * own.square().mean()
    return float((apart / size).sqrt())


def _places(solution: Solution) -> Iterator[tuple[float, Tensor, tuple[Tensor, ...]]]:
    """Times, members of the crowd at each, and the crowd as `control` takes it."""
    game, options = solution.game, options_of(solution.game)
    agents = min(_AGENTS, rows_at_once(game.state_dim))
    shares = np.ones(1) if options.stationary else (np.arange(_TIMES) + 0.5) / _TIMES
    for _ in range(_SCENARIOS if options.common_noise_dim else 0):
        paths = solution.simulate(agents)
        for row in (shares * (len(paths.t) - 1)).round().astype(int):
            z = paths.z[row] if paths.present is None else paths.z[row, paths.present[row]]
            if len(z) > 1 and z.isfinite().all():
                yield float(paths.t[row]), z, (z,)
    for share in () if options.common_noise_dim else shares:
        z = solution.population(t := 0.0 if options.stationary else share * game.horizon)
        if z.isfinite().all():
            yield t, z[:: max(1, len(z) // agents)], ()


def _cost(metrics: dict[str, Any]) -> str:
    cost, error = (metrics.get(key) for key in ("cost", "cost_stderr"))
    return _with_error(math.nan if cost is None else cost, math.nan if error is None else error)


def _with_error(value: float, error: float) -> str:
    return f"{value:.6g} ± {error:.1e}" if math.isfinite(value + error) else f"{value:.6g}"
