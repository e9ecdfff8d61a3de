"""One run for each value of an argument, each started from the last."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lightning.pytorch.utilities import rank_zero_only

from lightning_mfg.evaluation.verdict import CHECKS, CONTROL, percent
from lightning_mfg.problem.errors import InputError
from lightning_mfg.runs.options import Request, in_flags, in_keywords
from lightning_mfg.runs.plan import Plan, make_plan
from lightning_mfg.runs.reuse import answer_in
from lightning_mfg.runs.series import folder_for, solved_in
from lightning_mfg.runs.summary import say
from lightning_mfg.runs.sweep_table import FIGURE, TABLE, TableFile
from lightning_mfg.solution import Solution
from lightning_mfg.training.checkpoints.files import replacing
from lightning_mfg.training.errors import Stopped, writing
from lightning_mfg.training.neighbour import Neighbour

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_FIGURES = ("cost", "cost_stderr", *(check.key for check in CHECKS), "converged", "iterations", "seconds")
_COLUMNS = (*_FIGURES, "error", "folder")
_USEFUL = 2.0  # A control that is further off has diverged, and is a worse start than none.


class Sweep:
    """The runs of a sweep, in the order of its values.

    Attributes:
        values: The values that the argument took.
        solutions: One for each value; None where the run failed.
        folder: It holds `sweep.csv`, `sweep.png`, and the runs that no earlier sweep had.
    """

    folder: Path

    def __init__(self, name: str) -> None:
        self._name = f"{name}_argument" if name in _COLUMNS else name
        self.values: list[Any] = []
        self.solutions: list[Solution | None] = []
        self._rows: list[dict[str, Any]] = []

    def table(self) -> "pandas.DataFrame":
        """A row for each value: the cost, the error estimates, the verdict, and why a run failed."""
        import pandas

        return pandas.DataFrame(self._rows, columns=[self._name, *_COLUMNS])

    def plot(self, *, ax: Any = None) -> "Figure":
        """The cost and the error estimates against the argument.

        `ax` is two matplotlib Axes to draw them in, or one for the cost alone.
        """
        from lightning_mfg.report.sweep import sweep_figure

        planner = all(x._equilibrium.settings.planner for x in self.solutions if x)
        return sweep_figure(self._name, self._rows, planner, ax)

    def __repr__(self) -> str:
        passed = sum(row["converged"] for row in self._rows)
        return f"Sweep({self._name}, {passed} of {len(self.values)} converged)"

    def _add(self, value: Any, solution: Solution | None, error: Exception | None) -> None:
        metrics = solution.metrics if solution else {}
        row = {self._name: _shown(value)} | {key: metrics.get(key) for key in _FIGURES}
        row["converged"] = bool(metrics.get("converged"))
        row["error"] = " ".join(f"{type(error).__name__}: {error}".split()) if error else ""
        self.values.append(value)
        self.solutions.append(solution)
        self._rows.append(row | {"folder": str(solution.folder) if solution else ""})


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
    sweep, table, last, first_failure = Sweep(name), None, None, None
    for index, (value, label) in enumerate(zip(values, _labels(name, values), strict=True)):
        solution, failure, answer = None, None, None
        try:
            with in_keywords() if python else in_flags():
                plan = _plan(request_for(index), last)
                if table is None:
                    base = folder_for(f"sweep_{_safe(name)}", name, plan)
                    table = TableFile(base, [sweep._name, *_COLUMNS], [*map(_shown, values)])
                answer = answer_in([folder / label for folder in table.folders], plan)
                solution = solved_in(table.folder / label, plan, answer, python=python, closing=False)
        except Stopped:
            say("To go on with the sweep, start it again as before.")
            raise
        except Exception as raised:
            failure, first_failure = raised, first_failure or raised
        sweep._add(value, solution, failure)
        say(f"[{index + 1}/{len(values)}] {_line(name, sweep._rows[-1], sweep._name)}")
        error = solution.metrics.get(CONTROL.key) if solution else None
        if warm and error is not None and error < _USEFUL:
            last = solution
        # While it only finds its runs again, an earlier table is still right, and may be longer.
        if table and solution and not (answer and answer.complete):
            rank_zero_only(table.write)(sweep._rows)
    if table is None or not any(sweep.solutions):
        raise first_failure or InputError("A sweep needs one value or more.")
    with in_keywords() if python else in_flags():
        _close(sweep, table)
    sweep.folder = table.folder
    return sweep


def _plan(request: Request, last: Solution | None) -> Plan:
    """That of a new run, from the `last` solution if there is one."""
    if "ckpt_path" in request.given:
        raise InputError("ckpt_path is for one run. A sweep finds its own runs: leave it out.")
    given = {"model.report": False} | request.given | ({"model.start": None} if last else {})
    plan = make_plan(replace(request, given=given))
    if last:
        with suppress(InputError):  # The value changes the game's dimensions, or brings in common noise.
            given["model.start"] = Neighbour.of(last, plan.game)
        return make_plan(Request(plan.game, given | {"seed_everything": plan.seed}))
    return plan


@rank_zero_only
def _close(sweep: Sweep, table: TableFile) -> None:
    table.write(sweep._rows)
    with writing(table.folder / FIGURE), replacing(table.folder / FIGURE) as stream:
        sweep.plot().savefig(stream, format="png")
    say(f"The table and the plot are {table.folder / TABLE} and {FIGURE}.")


def _shown(value: Any) -> Any:
    return value.item() if getattr(value, "shape", None) == () else value


def _labels(name: str, values: Sequence[Any]) -> list[str]:
    """The names of the runs' folders. A value that comes again gets another."""
    labels, seen = [], Counter[str]()
    for index, text in enumerate(map(str, values)):
        seen[text] += 1
        again = f",{seen[text]}" * (seen[text] > 1)
        labels.append(f"{_safe(name)}={text}{again}" if text == _safe(text) else f"{_safe(name)}_{index}")
    return labels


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
