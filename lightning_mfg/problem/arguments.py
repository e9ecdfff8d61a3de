"""The forms of `t` and `z` that a solution or a reference accepts."""

import math
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_mfg.problem.derivatives import underlying
from lightning_mfg.problem.errors import InputError

# One such entry makes numpy turn all others into its kind.
_SPREADING = {"U": "text", "S": "text", "c": "a complex number"}


def as_times(t: Any, horizon: float, rows: int | None = None) -> Tensor:
    """Times in double precision, shape (n, 1), or (1, 1) for one number. With no horizon all are 0."""
    times = _as_tensor("t", t)
    if times.dtype == torch.bool:
        raise InputError("t is Boolean, as a mask is: give the times themselves.")
    if sum(n != 1 for n in times.shape) > 1 or (rows is not None and times.numel() not in (1, rows)):
        many = "a flat list of times" if rows is None else f"one time per row of z, which has {rows}"
        raise InputError(f"t has shape {tuple(times.shape)}: give one number, or {many}.")
    times = times.double()
    if horizon == math.inf:
        return 0 * times.nan_to_num(0, 0, 0).reshape(-1, 1)
    slack = 1e-6 * horizon  # A time that was rounded to single precision is still inside.
    given = underlying(times.detach())
    outside = given[~((given >= -slack) & (given <= horizon + slack))]
    if outside.numel():
        raise InputError(f"t is {outside[0].item():g}: give times in [0, {horizon:g}], the game's horizon.")
    return (times + (times.clamp(0, horizon) - times).detach()).reshape(-1, 1)  # The slope in t is kept.


def as_states(z: Any, dim: int) -> Tensor:
    """States of shape (n, d). A flat z is n states where d = 1, and otherwise one state, or none."""
    states = _as_tensor("z", z)
    if states.ndim < 2 and (dim == 1 or states.numel() in (0, dim)):
        states = states.reshape(states.numel() // dim, dim)
    if states.ndim != 2 or states.shape[1] != dim:
        raise InputError(f"z has shape {tuple(states.shape)}: give states of shape (n, {dim}), one per row.")
    return states if states.is_floating_point() else states.to(torch.get_default_dtype())


def as_starts(start: Any, dim: int, n: int) -> Tensor:
    """Where n agents start: one state for all, (1, d), or one for each, (n, d)."""
    states = _as_tensor("start", start).detach()
    if states.shape not in [(dim,), (1, dim), (n, dim), *[(), (n,)] * (dim == 1)]:
        raise InputError(
            f"start has shape {tuple(states.shape)}: give one state for all agents, ({dim},), or one for "
            f"each, ({n}, {dim})."
        )
    if not states.isfinite().all():
        raise InputError("start has a state that is not finite: give numbers.")
    return states.reshape(-1, dim)


def as_crowd(crowd: Any, dim: int) -> Tensor:
    """A sample of states, (k, d). It may be flat where d = 1."""
    states = _as_tensor("crowd", crowd)
    states = states[:, None] if states.ndim == dim == 1 else states
    if states.ndim != 2 or states.shape[1] != dim or not len(states):
        raise InputError(
            f"crowd has shape {tuple(states.shape)}: give the agents of one scenario at one time, (k, {dim})."
        )
    if states.is_cpu and not underlying(states).isfinite().all():
        raise InputError("crowd has a state that is not finite: leave that agent out.")
    return states


def shape_of(z: Any) -> torch.Size:
    return _as_tensor("z", z).shape


def is_one_time(t: Any) -> bool:
    return t.ndim == 0 if isinstance(t, Tensor) else np.ndim(t) == 0


def _as_tensor(name: str, value: Any) -> Tensor:
    if isinstance(value, Tensor) and not value.is_complex():
        return value
    fault = f"{name} is a {type(value).__name__}"
    try:
        array = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
    except ValueError:
        raise InputError(f"{fault} whose rows differ in length: give the same number in each.") from None
    except (TypeError, RuntimeError):  # They need a gradient, or are on a GPU.
        raise InputError(f"{fault} of tensors: join them into one with torch.stack.") from None
    # numpy would read text as a number, None as NaN, and a complex number as its real part.
    for entry in array.flat if array.dtype.kind not in "biuf" else ():
        if not isinstance(entry, Real | Decimal) or isinstance(entry, np.timedelta64):
            held = _SPREADING.get(array.dtype.kind, entry)
            holds = f" that holds {held!s:.40}" if array.ndim else ""
            raise InputError(f"{fault}{holds}: give real numbers, as a list, an array or a tensor.")
    try:
        return torch.from_numpy(array.astype(bool if array.dtype == bool else np.float64, order="C"))
    except OverflowError:
        raise InputError(
            f"{name} has a whole number that is too large for a float: give a smaller one."
        ) from None
