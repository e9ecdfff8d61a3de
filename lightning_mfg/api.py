"""Solving, sweeping, comparing and loading, from Python."""

import inspect
import os
import signal
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from torch import nn

from lightning_mfg.games.description import require_game
from lightning_mfg.method.keywords import ARGUMENTS
from lightning_mfg.problem.errors import InputError, suggestion
from lightning_mfg.problem.game import Game
from lightning_mfg.solution import Solution
from lightning_mfg.training.errors import Stopped

if TYPE_CHECKING:
    from lightning_mfg.evaluation.finite_game import FiniteGame
    from lightning_mfg.runs.anarchy import Anarchy
    from lightning_mfg.runs.sweep import Sweep


# Defaults that can be told from the same value given on purpose: at a resume they yield to the checkpoint.
class _DefaultInt(int): ...


class _DefaultStr(str): ...


_SEED = _DefaultInt(0)
_RECIPE = _DefaultStr("fast")
_LOG_DIR = _DefaultStr("logs")
_OBJECTIVE = _DefaultStr("game")


def solve(
    game: Game,
    *,
    seed: int = _SEED,
    max_steps: int | None = None,
    recipe: str = _RECIPE,
    log_dir: str | os.PathLike[str] = _LOG_DIR,
    ckpt_path: str | os.PathLike[str] | None = None,
    model: Mapping[str, Any] | None = None,
    data: Mapping[str, Any] | None = None,
    trainer: Mapping[str, Any] | None = None,
    tolerance: float | None = None,
    start: Solution | str | os.PathLike[str] | None = None,
    objective: str = _OBJECTIVE,
    crowd_features: int | None = None,
) -> Solution:
    """Find the game's equilibrium or its planner's optimum, as `lightning-mfg fit` does, and write the run.

    Args:
        game: An instance of a subclass of `Game`.
        seed: On a CPU, the same seed and number of threads give the same result.
        max_steps: The number of policy iterations to take. With a `tolerance`, it is the most to take.
        recipe: The set of default settings: "fast", or "paper" for the published ones.
        log_dir: The run's folder is `<log_dir>/<game>/version_<n>`.
        ckpt_path: A checkpoint or run folder to resume, or "last" for the game's newest run with this
            objective and start. A setting that you do not give stays as it was in that run.
        model: Settings of the networks and their training, such as `{"width": 128}`: the arguments of
            `MeanFieldModule`. With `{"report": False}` the run draws no report.
        data: Settings of the particles, such as `{"batch_size": 1024}`: the arguments of `CrowdDataModule`.
        trainer: Arguments of Lightning's Trainer, such as `{"precision": "64-true"}`.
        tolerance: Go on until the estimated relative errors are at most this. If they are not, the verdict
            fails. With neither this nor `max_steps`, the run aims at 0.008.
        start: A warm start: the solution of the same game with other arguments, or its run's folder.
        objective: "game" for the equilibrium, or "planner" for the control that is best for all together.
        crowd_features: With common noise, how many features of the crowd the networks learn, besides its
            means. The default is 8. With 0 they see the means alone.

    Returns:
        The solution, on the CPU. It is returned even if it fails its verdict, so read its
            `metrics["converged"]`.

    Raises:
        InputError: A setting, the game or the checkpoint is not usable, or the game has been edited since
            the checkpoint was written.
        FitError: A number turned non-finite, or a file could not be written.
    """
    arguments = dict(locals())
    # Lightning takes seconds to import, which a script that only defines a game should not pay.
    from lightning_mfg.runs.options import Request, in_keywords
    from lightning_mfg.runs.plan import make_plan
    from lightning_mfg.runs.run import solution_of

    given = _as_config(arguments)
    with _stops_as_in_python(), in_keywords():
        return solution_of(make_plan(Request(require_game(game), given)), python=True)


def sweep(make_game: Callable[[Any], Game], values: Iterable[Any], **solve_arguments: Any) -> "Sweep":
    """Solve `make_game(value)` for each value, starting each run from the solution before it.

    A run that raises an error leaves None among the solutions and its message in the table, and the sweep
    goes on. If a sweep is interrupted, the same call resumes it and keeps the finished runs. The runs' own
    reports are drawn only with `model={"report": True}`.

    Args:
        make_game: Gives the game for one value. The name of its parameter heads the table's first column.
        values: The values to solve for. Order them so that each is near the one before.
        **solve_arguments: Arguments of `solve`, for every run. A `start` applies to the first run alone.

    Returns:
        The runs, with `.solutions`, `.table()` and `.plot()`.
    """
    from lightning_mfg.runs.options import Request
    from lightning_mfg.runs.sweep import run_sweep

    if not callable(make_game) or isinstance(make_game, Game):  # A game that is a module can be called.
        raise InputError(
            f"make_game is {make_game!r}: give a function, as in lambda x: mfg.LQ2(volatility=x)."
        )
    if isinstance(values, str) or not isinstance(values, Iterable) or not (values := list(values)):
        raise InputError(f"values is {values!r}: give a list of one value or more.")
    _require_of_solve(solve_arguments)
    name, given, listed = "value", _as_config(solve_arguments), values
    with suppress(ValueError, StopIteration):
        name = next(iter(inspect.signature(make_game).parameters))

    def request_for(index: int) -> Request:
        return Request(require_game(make_game(listed[index])), given)

    with _stops_as_in_python():
        return run_sweep(name, listed, request_for, python=True)


def price_of_anarchy(game: Game, **solve_arguments: Any) -> "Anarchy":
    """Solve the game and its planner's problem, and compare the mean cost of an agent in the two.

    The same call again loads the runs that are finished, and resumes one that is not.

    Args:
        game: The game.
        **solve_arguments: Arguments of `solve`, for both runs. A `start` or a grid reference applies to the
            game's run alone.

    Returns:
        The comparison. Its `.value` is the ratio of the costs and its `.gap` their difference, with the
            errors `.error` and `.gap_error`. It also has the solutions `.game` and `.planner`, `.converged`
            and `.plot()`. Print it for a summary.
    """
    from lightning_mfg.runs.anarchy import run_anarchy
    from lightning_mfg.runs.options import Request, in_keywords

    _require_of_solve(solve_arguments)
    request = Request(require_game(game), _as_config(solve_arguments))
    with _stops_as_in_python(), in_keywords():
        return run_anarchy(request, python=True)


def _require_of_solve(arguments: Mapping[str, Any]) -> None:
    known = [name for name in inspect.signature(solve).parameters if name != "game"]
    for name in arguments.keys() - set(known):
        raise InputError(
            f"{name} is not an argument of solve: {suggestion(name, known, 'see help(mfg.solve).')}"
        )


def _as_config(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a config that these arguments of `solve` set."""
    from lightning_mfg.runs.options import require_key

    given = {key: arguments.get(name) for name, key in ARGUMENTS.items()}
    given = {key: x for key, x in given.items() if not isinstance(x, _DefaultInt | _DefaultStr | None)}
    for section in ("model", "data", "trainer"):
        if not isinstance(values := arguments.get(section), Mapping | None):
            raise InputError(f"{section} is {values!r}: give a dict with the keys of a config's {section}.")
        for name, value in (values or {}).items():
            require_key(key := f"{section}.{name}")
            if key == "model.game":
                raise InputError("model.game is given in `model`: pass the game as the first argument alone.")
            if value is not None and given.setdefault(key, value) != value:
                raise InputError(f"{key} is given twice, as {given[key]!r} and {value!r}: keep one of them.")
    return given


@contextmanager
def _stops_as_in_python() -> Iterator[None]:
    try:
        yield
    except Stopped as stop:
        if stop.signal_number == signal.SIGINT:
            raise KeyboardInterrupt from None
        raise SystemExit(128 + stop.signal_number) from None


def load(
    path: str | os.PathLike[str],
    game: Game | None = None,
    *,
    value_body: nn.Module | None = None,
    control_body: nn.Module | None = None,
) -> Solution:
    """The solution in a checkpoint or a run's folder, on the CPU. No code from the file is run.

    It warns if the run is unfinished, or if the game no longer returns what it did in the run. In that case
    the verdict is withdrawn: `metrics["converged"]` is None.

    Args:
        path: A run's folder, or a checkpoint.
        game: The game as it was solved. It may be left out if it is built in.
        value_body: If the run had your own network for the value, a module that is built the same way. A
            copy of it takes the weights.
        control_body: The same for the control.
    """
    from lightning_mfg.method.networks.own_body import checked_bodies
    from lightning_mfg.runs.folder import folder_of, open_run

    saved = open_run(path, "path")
    game = saved.game(game)
    saved.bodies = checked_bodies(game, value_body, control_body)
    solution = saved.solution(game, saved.standing(game))
    solution.folder = folder_of(saved.path)
    for caveat in solution._caveats.values():
        warnings.warn(caveat, stacklevel=2)
    return solution


def finite_game(
    solution: Solution, agents: Iterable[int] = (2, 8, 32, 128), *, seed: int = 0, count_self: bool = False
) -> "FiniteGame":
    """Simulate games of N agents who all follow the solution's control, for each N in `agents`.

    An agent's `population` is the N − 1 others. It leaves the agent out, as the mean-field game does: there
    nobody moves the crowd that they see, or meets themself in a kernel.

    Args:
        solution: The solution of a game with no common noise.
        agents: The numbers N to simulate, each from 2 to 4,096.
        seed: Seeds the simulations.
        count_self: Whether an agent's `population` is all N agents, itself included.

    Returns:
        An agent's cost for each N, and how far it is above the mean-field cost. Print it for a table.
    """
    from lightning_mfg.evaluation.finite_game import finite_game_of

    if not isinstance(solution, Solution):
        raise InputError(f"finite_game got a {type(solution).__name__}: give it what solve or load returns.")
    return finite_game_of(solution._equilibrium, solution.metrics, agents, seed, count_self)
