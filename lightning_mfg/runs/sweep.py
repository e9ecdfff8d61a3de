"""One run for each value of an argument, each started from the last."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lightning_mfg.evaluation.verdict import CHECKS, CONTROL, percent
from lightning_mfg.problem.errors import InputError
from lightning_mfg.runs import folder as files
from lightning_mfg.runs.options import Request, in_flags
from lightning_mfg.runs.plan import make_plan
from lightning_mfg.runs.series import folder_for, solved_in
from lightning_mfg.runs.summary import say
from lightning_mfg.solution import Solution
from lightning_mfg.training.checkpoints.files import replacing
from lightning_mfg.training.errors import Stopped, writing

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

TABLE, FIGURE = "sweep.csv", "sweep.png"
_FIGURES = ("cost", "cost_stderr", *(check.key for check in CHECKS), "converged", "iterations", "seconds")
_COLUMNS = (*_FIGURES, "error", "folder")
_USEFUL = 2.0  # A control that is further off has diverged, and is a worse start than none.


class Sweep:
    """The runs of a sweep, in the order of its values.

    Attributes:
        values: The values that the argument took.
        solutions: One for each value; None where the run failed.
        folder: It holds the runs, `sweep.csv` and `sweep.png`.
    """

    folder: Path

    def __init__(self, name: str) -> None:
        self._name = f"{name}_argument" if name in _COLUMNS else name
        self.values: list[Any] = []
        self.solutions: list[Solution | None] = []
        self._errors: list[Exception | None] = []

    def table(self) -> "pandas.DataFrame":
        """A row for each value: the cost, the error estimates, the verdict, and why a run failed."""
        import pandas

        return pandas.DataFrame(self._rows(), columns=[self._name, *_COLUMNS])

    def plot(self, *, ax: Any = None) -> "Figure":
        """The cost and the error estimates against the argument.

        `ax` is two matplotlib Axes to draw them in, or one for the cost alone.
        """
        from lightning_mfg.report.sweep import sweep_figure

        planner = all(x._equilibrium.settings.planner for x in self.solutions if x)
        return sweep_figure(self._name, self._rows(), planner, ax)

    def __repr__(self) -> str:
        passed = sum(row["converged"] for row in self._rows())
        return f"Sweep({self._name}, {passed} of {len(self.values)} converged)"

    def _rows(self) -> list[dict[str, Any]]:
        rows = []
        for value, solution, error in zip(self.values, self.solutions, self._errors, strict=True):
            metrics = solution.metrics if solution else {}
            row = {self._name: value.item() if getattr(value, "shape", None) == () else value}
            row |= {key: metrics.get(key) for key in _FIGURES} | {"converged": bool(metrics.get("converged"))}
            row["error"] = " ".join(f"{type(error).__name__}: {error}".split()) if error else ""
            rows.append(row | {"folder": str(solution.folder) if solution else ""})
        return rows


def run_sweep(
    name: str,
    values: Sequence[Any],
    request_for: Callable[[int], Request],
    *,
    python: bool,
    warm: bool = True,
) -> Sweep:
    """`request_for` takes a value's index. Without `warm`, each run starts from nothing.

    A run that fails is noted, and the sweep goes on. If all fail, the first one's error is raised.
    """
    sweep, last = Sweep(name), None
    for index, value in enumerate(values):
        solution, failure = None, None
        try:
            with in_flags():
                request = request_for(index)
                if "ckpt_path" in request.given:
                    raise InputError("ckpt_path is for one run. A sweep finds its own runs: leave it out.")
                plan = make_plan(replace(request, given=request.given | {"model.start": None}))
                if not hasattr(sweep, "folder"):
                    sweep.folder = folder_for(f"sweep_{_safe(name)}", name, plan)
                root = sweep.folder / _label(name, value, index)
                given = {"model.report": False} | request.given
                solution = solved_in(root, given, plan, last, python=python, closing=False)
        except Stopped:
            say("To go on with the sweep, start it again as before.")
            raise
        except Exception as raised:
            failure = raised
        sweep.values.append(value)
        sweep.solutions.append(solution)
        sweep._errors.append(failure)
        say(f"[{index + 1}/{len(values)}] {_line(name, sweep._rows()[-1], sweep._name)}")
        error = solution.metrics.get(CONTROL.key) if solution else None
        if warm and error is not None and error < _USEFUL:
            last = solution
        if any(sweep.solutions):
            files.write_text(sweep.folder / TABLE, sweep.table().to_csv(index=False))
    if not any(sweep.solutions):
        raise next(filter(None, sweep._errors))
    with writing(sweep.folder / FIGURE), replacing(sweep.folder / FIGURE) as stream:
        sweep.plot().savefig(stream, format="png")
    say(f"The table and the plot are {sweep.folder / TABLE} and {FIGURE}.")
    return sweep


def _label(name: str, value: Any, index: int) -> str:
    text = str(value)
    return f"{_safe(name)}={text}" if text == _safe(text) else f"{_safe(name)}_{index}"


def _safe(text: str) -> str:
    return re.sub(r"[^\w.+-]", "_", text)[:40]


def _line(name: str, row: dict[str, Any], column: str) -> str:
    if row["error"]:
        return f"{name} = {row[column]}: failed. {row['error']}"
    estimates = [row[check.key] for check in CHECKS]
    error = "not finite" if None in estimates else f"at most about {percent(max(estimates))}"
    cost = "not finite" if row["cost"] is None else f"{row['cost']:.6g}"
    verdict = "converged" if row["converged"] else "NOT converged"
    return f"{name} = {row[column]}: {verdict}, cost {cost}, errors {error}, {row['iterations']:,} iterations"
