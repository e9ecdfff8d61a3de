"""Solving and loading, from Python."""

import os
import signal
import warnings
from collections.abc import Mapping
from typing import Any

from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game
from lightning_mfg.solution import Solution


# Defaults that can be told from the same value given on purpose: at a resume they yield to the checkpoint.
class _DefaultInt(int): ...


class _DefaultStr(str): ...


_SEED, _RECIPE, _LOG_DIR = _DefaultInt(0), _DefaultStr("fast"), _DefaultStr("logs")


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
) -> Solution:
    """Find the game's equilibrium, as `lightning-mfg fit` does, and write the run's folder.

    Args:
        game: The game.
        seed: The same seed gives the same result.
        max_steps: Policy iterations; the recipe's by default.
        recipe: "fast", or "paper" for the published settings.
        log_dir: The run's folder is `<log_dir>/<game>/version_<n>`.
        ckpt_path: A checkpoint or run folder to go on from. What is not given stays as it was there.
        model: Keys of a config's `model` section, such as `{"width": 128}`.
        data: Keys of its `data` section, such as `{"batch_size": 1024}`.
        trainer: Keys of its `trainer` section, such as `{"precision": "64-true"}`.

    Raises:
        InputError: A setting, the game or the checkpoint is not usable, or the game has changed since it.
        FitError: A number turned non-finite, or a file could not be written.
    """
    # Lightning takes seconds to import, which a script that only defines a game should not pay.
    from lightning_mfg.training.checkpoint import open_checkpoint
    from lightning_mfg.training.errors import Stopped
    from lightning_mfg.training.game_spec import require_game
    from lightning_mfg.training.hardware import choose_hardware
    from lightning_mfg.training.options import Request, require_key
    from lightning_mfg.training.plan import make_plan
    from lightning_mfg.training.run import Run
    from lightning_mfg.training.strategy import can_fork, forked_ranks

    given = {"seed_everything": seed, "model.recipe": recipe, "trainer.default_root_dir": log_dir}
    given |= {"trainer.max_steps": max_steps, "ckpt_path": ckpt_path}
    given = {key: x for key, x in given.items() if not isinstance(x, _DefaultInt | _DefaultStr | None)}
    for section, values in (("model", model), ("data", data), ("trainer", trainer)):
        if not isinstance(values, Mapping | None):
            raise InputError(f"{section} is {values!r}: give a dict with the keys of a config's {section}.")
        for name, value in (values or {}).items():
            require_key(key := f"{section}.{name}")
            if key == "model.game":
                raise InputError("model.game is given in `model`: pass the game as the first argument alone.")
            if value is not None and given.setdefault(key, value) != value:
                raise InputError(f"{key} is given twice, as {given[key]!r} and {value!r}: keep one of them.")
    plan = make_plan(Request(require_game(game), given))
    hardware = choose_hardware(plan.trainer, plan.settings)
    try:
        if hardware.distributed and not hardware.launched and hardware.nodes == 1 and can_fork():
            with forked_ranks(hardware.ranks, lambda: Run(plan, hardware).fit()):
                folder = Run(plan, hardware, python=True).fit()
        else:
            folder = Run(plan, hardware, python=True).fit()
    except Stopped as stop:
        if stop.signal_number == signal.SIGINT:
            raise KeyboardInterrupt from None
        raise SystemExit(128 + stop.signal_number) from None
    return open_checkpoint(folder).own_solution(game)


def load(path: str | os.PathLike[str], game: Game | None = None) -> Solution:
    """The solution in a checkpoint or a run's folder, on the CPU. No code from the file is run.

    It warns if the run is unfinished, or if the game no longer returns what it did in the run. In that case
    the verdict is withdrawn: `metrics["converged"]` is None.

    Args:
        path: A run's folder, or a checkpoint.
        game: The game as it was solved, where it is not built in.
    """
    from lightning_mfg.training.checkpoint import open_checkpoint

    saved = open_checkpoint(path, "path")
    game = saved.game(game)
    solution = saved.solution(game, saved.standing(game))
    for caveat in solution._caveats.values():
        warnings.warn(caveat, stacklevel=2)
    return solution
