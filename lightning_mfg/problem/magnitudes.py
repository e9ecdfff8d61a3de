"""Whether a game's states, controls and costs are of sizes that a precision can work with."""

import math
import warnings

import torch
from torch import Tensor

from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.probe import Probe, Rows, methods_of, same_draws

# Norms and losses square a size and sum it over a batch, so it may have under half of the largest exponent.
MOST_DIGITS = {torch.float32: 17, torch.float64: 150}


def out_of_range(what: str, size: float, dtype: torch.dtype) -> str | None:
    """If the game's `what` are of a size that is too large or too small: that, and what to do."""
    most, double = MOST_DIGITS[dtype], dtype == torch.float64
    if not 0 < size < math.inf or abs(math.log10(size)) <= most:
        return None
    fix = f"restate the game in units that bring its {what} nearer to 1."
    return (
        f"The scale of the game's {what} is about {size:.0e}, and {'fp64' if double else 'fp32'} can work "
        f"only with scales from 1e-{most} to 1e+{most}. "
        + (fix.capitalize() if double else f'Use `precision="64-true"`, or {fix}')
    )


def require_in_range(game: PlacedGame) -> None:
    """The sizes are taken in double precision, in which they have not yet become zero or infinite."""
    try:
        with same_draws(game), warnings.catch_warnings(action="ignore"):
            sizes = _sizes(Probe(PlacedGame(game.original, game.device, torch.float64), 1.0, jitter=False))
    except Exception:  # The rest of the contract check says what is wrong.
        return
    for what, size in sizes.items():
        if advice := out_of_range(what, size, game.dtype):
            raise InputError(advice)


def _sizes(probe: Probe) -> dict[str, float]:
    """At the initial states. A game may be singular or saturated at one control, so each has two trials."""
    game, moved = probe.game, probe.rows
    zero = torch.zeros_like(moved.u)
    rest = moved._replace(u=zero if game.control_bounds is None else zero.clamp(*game.control_bounds))
    state = min(_state(probe, rest) or math.inf, _state(probe, moved))
    control = _tamest(*(_reach(probe, rows, state) for rows in (rest, moved)))
    moved = moved._replace(u=probe.controls(len(moved.u), control or 1.0))
    cost = _tamest(*(_cost(probe, rows) for rows in (rest, moved)))
    sizes = {"states": state, "controls": control, "costs": cost}
    return sizes | {
        f"costs per unit of the {x[:-1]}": cost / sizes[x] for x in ("states", "controls") if sizes[x]
    }


def _state(probe: Probe, rows: Rows) -> float:
    horizon = probe.game.horizon
    drift, shock = (probe.output(method, rows) for method in ("drift", "diffusion"))
    return _largest(rows.z, horizon * drift, math.sqrt(horizon) * shock)


def _reach(probe: Probe, rows: Rows, state: float) -> float:
    """The control that moves the state by its size within the horizon, as far as its bounds allow."""
    game, u = probe.game, rows.u.clone().requires_grad_()
    drift = probe.output("drift", rows._replace(u=u))
    if not drift.requires_grad:
        return 0.0
    (slope,) = torch.autograd.grad(drift, u, torch.randn_like(drift), materialize_grads=True)
    effect = game.horizon * _largest(slope)
    widest = math.inf if (bounds := game.control_bounds) is None else float((bounds[1] - bounds[0]).max())
    return min(state / effect, widest) if effect else 0.0


def _cost(probe: Probe, rows: Rows) -> float:
    spans = {"running_cost": probe.game.horizon, "terminal_cost": 1.0, "exit_cost": 1.0}
    used = [method for method in methods_of(probe.game.original) if method in spans]
    return _largest(*(spans[method] * probe.output(method, rows) for method in used))


def _largest(*parts: Tensor) -> float:
    """The largest entry of a typical row. A penalty that few rows meet is not the game's scale."""
    return max(float(x.detach().abs().nan_to_num(0, 0).amax(1).median()) for x in parts)


def _tamest(*sizes: float) -> float:
    """The one that is nearest to 1. A size of 0 says nothing."""
    return min((x for x in sizes if 0 < x < math.inf), key=lambda x: abs(math.log(x)), default=0.0)
