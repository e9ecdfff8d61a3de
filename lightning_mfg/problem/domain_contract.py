"""The part of a game's contract that concerns its domain, its jumps, and a horizon that it does not have."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.probe import Probe, Rows, far_trials
from lightning_mfg.problem.results import call, title
from lightning_mfg.problem.space import Walls

_STARTS, _START_NUMBERS, _ROWS = 2**14, 2**20, 257


def check_starts_inside(game: PlacedGame) -> None:
    if not game.options.parts:
        return
    n = max(64, min(_STARTS, _START_NUMBERS // game.state_dim))
    z = call(game, "sample_initial", n=n).to(game.device, game.dtype)
    for row, column in game.space.outside(z, 1e-6).nonzero()[:1].tolist():
        raise InputError(
            f"{title(game, 'sample_initial')} returned {z[row, column]:g} for "
            f"{game.options.component(column)}, which is outside its domain, {game.space.parts[column]}: "
            "draw every start inside it."
        )


def check_no_end(game: PlacedGame) -> None:
    """A terminal cost of 0 is let by, so that one class can serve with and without a horizon."""
    inherited = getattr(game.original.terminal_cost, "__func__", None) is Game.terminal_cost
    if inherited or not game.options.stationary:
        return
    probe = Probe(game, 1e-3, jitter=True)
    try:
        paid = bool(probe.output("terminal_cost", probe.rows).any())
    except Exception:
        paid = True
    with warnings.catch_warnings(action="ignore"):
        for other, far in far_trials(probe):  # A penalty may well be 0 wherever agents start.
            with suppress(Exception):
                paid = paid or bool(other.output("terminal_cost", far).nan_to_num(0).any())
    if paid:
        raise InputError(
            f"{title(game, 'terminal_cost')} is defined, but horizon is math.inf, so there is no end at "
            "which to pay it: delete the method, or give a finite horizon."
        )


def check_domain(checked: Probe) -> None:
    """On more rows than the other checks take, and in every sector."""
    game = checked.game
    if not (game.options.parts or game.options.jump_count):
        return
    if game.options.common_noise_dim and not game.space.continuous:
        raise InputError(
            f"{title(game, 'common_diffusion')} would move nothing, since every component of the state is "
            "Discrete: add a continuous one that it drives and that the jumps read, or pass "
            "common_noise_dim=0."
        )
    probe = Probe(game, checked.size, checked.jitter, _ROWS)
    t, z, u = probe.rows
    if game.options.jump_count:
        require_valid_jumps(game, z, *game.given_jumps(t, z, u, probe))
    if walls := game.space.constraining:
        on_walls = walls.onto(z, torch.arange(len(z), device=z.device) % len(walls.columns))
        _check_no_noise_across(probe, "diffusion", walls, on_walls)
        if game.options.common_noise_dim:
            _check_no_noise_across(probe, "common_diffusion", walls, on_walls)
        _check_steered_across(probe, walls, on_walls)


def _check_no_noise_across(probe: Probe, method: str, walls: Walls, z: Tensor) -> None:
    game, (t, _, u) = probe.game, probe.rows
    sigma: Any = call(game, method, t=t, z=z, u=u, population=game.population(probe, t, len(z)))
    noise = game.variances(sigma, z).index_select(1, walls.columns)
    # A control that scales the noise, as a risky holding does, leaves a way to obey the wall.
    still = call(game, method, t=t, z=z, u=0 * u, population=game.population(probe, t, len(z)))
    noise = noise.minimum(game.variances(still, z).index_select(1, walls.columns))
    for _, wall in ((noise > 0) & (walls.distances(z) == 0)).nonzero()[:1].tolist():
        raise InputError(
            f"{title(game, method)} has noise in {game.options.component(int(walls.columns[wall]))} at its "
            f'"constrain" wall, {walls.places[wall]:g}, and no control can stop noise from crossing: '
            'let that noise vanish at the wall, or use wall="reflect".'
        )


def _check_steered_across(probe: Probe, walls: Walls, z: Tensor) -> None:
    """A component that no control moves, on its wall or off it, must keep inside by itself."""
    game, rows = probe.game, probe.rows
    controls = [rows.u, *(probe.controls(len(z), size) for size in (1.0, 1e3))]
    on, off = (
        torch.stack([walls.inward(probe.output("drift", Rows(rows.t, x, u))) for u in controls])
        for x in (z, rows.z)
    )
    deaf = ((on == on[0]) & (off == off[0])).all(0).all(0)
    crosses = (on[0] < -1e-4 * off[0].abs().amax(0)) & (walls.distances(z) == 0)
    for _, wall in (crosses & deaf).nonzero()[:1].tolist():
        raise InputError(
            f"{title(game, 'drift')} leads {game.options.component(int(walls.columns[wall]))} through its "
            f'"constrain" wall, {walls.places[wall]:g}, and does not depend on the control, so no control '
            'can stop it: use wall="reflect", or make coming near the wall costly.'
        )


JumpCheck = Callable[[PlacedGame, Tensor, Tensor, Tensor], None]  # Of the states, the rates and the targets.


def require_valid_jumps(game: PlacedGame, z: Tensor, rates: Tensor, targets: Tensor) -> None:
    """A target counts only where its rate is positive. This waits for the device."""
    _refuse_jumps(game, z, rates, targets, *_faults_of_jumps(game, rates, targets))


class DeferredJumpCheck:
    """The same check with no wait: a GPU keeps the first faulty row, until `conclude` reads it."""

    def __init__(self) -> None:
        self._row: list[Tensor] = []

    @torch.no_grad()
    def __call__(self, game: PlacedGame, z: Tensor, rates: Tensor, targets: Tensor) -> None:
        if rates.is_cpu:  # On a CPU, reading costs no wait.
            return require_valid_jumps(game, z, rates, targets)
        negative, wrong = _faults_of_jumps(game, rates, targets)
        index = (negative | wrong.any(2)).any(1).long().argmax(0, keepdim=True)
        row = [x[index] for x in (z, rates, targets, negative, wrong)]
        self._row = self._row or row
        found = self._row[3].any() | self._row[4].any()
        for kept, new in zip(self._row, row, strict=True):
            kept.copy_(torch.where(found, kept, new))

    def conclude(self, game: PlacedGame) -> None:
        if self._row:
            _refuse_jumps(game, *self._row)


def _faults_of_jumps(game: PlacedGame, rates: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Which rates are negative, (n, k), and which entries of the targets are no discrete value."""
    space, negative = game.space, rates < -1e-6 * rates.abs().mean()
    if not space.discrete:
        return negative, torch.zeros_like(negative[..., None])
    return negative, space.outside(targets, 1e-4) & (space.flows == 0) & (rates > 0)[..., None]


def _refuse_jumps(
    game: PlacedGame, z: Tensor, rates: Tensor, targets: Tensor, negative: Tensor, wrong: Tensor
) -> None:
    name, space, options = title(game, "jumps"), game.space, game.options
    for row, kind in negative.nonzero()[:1].tolist():
        raise InputError(
            f"{name} returned the negative rate {rates[row, kind]:g} for jump {kind} at z = "
            f"{options.point('z', z[row].tolist())}, expected rates of at least 0: clamp them, or keep u in "
            "range with control_bounds."
        )
    for row, kind, column in wrong.nonzero()[:1].tolist():
        raise InputError(
            f"{name} returned the target {targets[row, kind, column]:g} for {options.component(column)} "
            f"in jump {kind} from z = {options.point('z', z[row].tolist())}, which is no discrete value "
            f"of {space.parts[column]}: give a whole number from 0 to {space.high[column]:g}, or a rate "
            "of 0."
        )
