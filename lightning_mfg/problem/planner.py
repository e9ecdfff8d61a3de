"""Which games have a planner's problem that the solver can state."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, cast

import torch

from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game, options_of
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.probe import Probe, in_domain, inputs_of, methods_of
from lightning_mfg.problem.results import call
from lightning_mfg.problem.tape import Reading, Tape

_ROWS, _NUDGE, _UNSEEN = 23, 1e-5, 0.05
_NOT_SUPPORTED = {
    "at": "population.at, since an agent's effect on the others at another time is not followed: use the "
    "crowd of the row's own time",
    "quantile": "population.quantile, which one agent moves by a jump: use a smooth statistic with expect",
}


def require_plannable(game: Game) -> None:
    """Refuse, by name, what would leave out a part of one agent's effect on the others."""
    options, found = options_of(game), None
    if options.stationary and options.absorbs:
        found = "an absorbing wall and no horizon, where it is not clear whose costs count: give a horizon"
    with torch.random.fork_rng([]), torch.inference_mode(False), warnings.catch_warnings(action="ignore"):
        torch.default_generator.manual_seed(0)
        with torch.enable_grad(), suppress(Exception):  # The contract check explains any other fault.
            found = found or next(_faults(game), None)
    if found:
        raise InputError(f"model.objective is planner, which does not support a game with {found}.")


def _faults(game: Game) -> Iterator[str]:
    try:
        probe = Probe(PlacedGame(game, dtype=torch.float64), 0.1, True, _ROWS)
        tapes = {method: _taped(probe, method)[0] for method in methods_of(game)}
    except Exception:
        probe = Probe(PlacedGame(game), 1e-3, False, _ROWS)
        tapes = {method: _taped(probe, method)[0] for method in methods_of(game)}
    yield from (text for name, text in _NOT_SUPPORTED.items() if name in probe.asked)
    for method, tape in tapes.items():
        if method == "exit_cost" and tape.readings:
            yield "an exit_cost that reads the population: move that part to the running cost"
        z = in_domain(probe.game, method, probe.rows.z)
        for reading in tape.readings:
            listed = [i for i in reading.components if i not in probe.game.options.discrete]
            if listed and reading.z is not None and not torch.allclose(reading.z[:, listed], z[:, listed]):
                yield (
                    f"a population.density in {method} at another place than the agent's own: use pairwise "
                    "with a kernel"
                )
        if tape.readings and probe.game.dtype == torch.float64 and _hides_a_slope(probe, method):
            yield (
                f"a {method} whose gradient leaves out a part of what it reads of the population: compute it "
                "with torch alone, with no .detach(), .item(), numpy or torch.no_grad()"
            )


def _taped(probe: Probe, method: str, share: float = 0.0) -> tuple[Tape, torch.Tensor]:
    """A mix of each row's results, where every reading has moved by that share of a fixed way."""
    game, rows = probe.game, probe.rows._replace(z=in_domain(probe.game, method, probe.rows.z))
    tape = Tape(probe, _ROWS, lambda reading: share * _way(reading))
    t = game.time(game.horizon) if method == "terminal_cost" else rows.t
    given = {name: getattr(rows, name) for name in inputs_of(method)}
    result = call(game, method, **given, population=game.population(cast(Any, tape), t, _ROWS))
    parts = [x for x in (result if method == "jumps" else [result]) if isinstance(x, torch.Tensor) and x.ndim]
    flat = torch.cat([torch.zeros_like(rows.t), *(x.reshape(_ROWS, -1) for x in parts)], 1)
    return tape, flat @ (2 + torch.arange(flat.shape[1]).cos()).to(flat)


def _way(reading: Reading) -> torch.Tensor:
    turns = torch.arange(reading.value[0].numel()).view_as(reading.value[0])
    return (reading.value.abs() + 1e-3) * (2 + (3 * turns + len(reading.kind)).sin())


def _hides_a_slope(probe: Probe, method: str) -> bool:
    tape, result = _taped(probe, method)
    terms = [
        (x * _way(each)).reshape(_ROWS, -1)
        for x, each in zip(tape.slopes(result), tape.readings, strict=True)
    ]
    slopes = torch.cat(terms, 1)
    rise = (_taped(probe, method, _NUDGE)[1] - _taped(probe, method, -_NUDGE)[1]).detach() / (2 * _NUDGE)
    least = _UNSEEN * slopes.abs().sum(1) + 1e-6 / _NUDGE * result.detach().abs()  # A term may be in fp32.
    return bool(((rise - slopes.sum(1)).abs() > least.minimum(0.5 * rise.abs() + 1e-9)).sum() > _ROWS / 3)
