"""The forms of `t` and `z` that a solution or a reference accepts."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_mfg.problem.derivatives import underlying
from lightning_mfg.problem.errors import InputError


def as_times(t: Any, horizon: float, rows: int | None = None) -> Tensor:
    """Times in double precision, shape (n, 1), or (1, 1) for one number. With no horizon all are 0."""
    times = _as_tensor("t", t).double()
    if times.numel() != max(times.shape, default=1) or (rows is not None and times.numel() not in (1, rows)):
        raise InputError(f"t has shape {tuple(times.shape)}: give one number, or one time per row of z.")
    if horizon == math.inf:
        return 0 * times.nan_to_num(0, 0, 0).reshape(-1, 1)
    slack = 1e-6 * horizon  # A time that was rounded to single precision is still inside.
    given = underlying(times.detach())
    outside = given[~((given >= -slack) & (given <= horizon + slack))]
    if outside.numel():
        raise InputError(f"t is {outside[0].item():g}: give times in [0, {horizon:g}], the game's horizon.")
    return (times + (times.clamp(0, horizon) - times).detach()).reshape(-1, 1)  # The slope in t is kept.


def as_states(z: Any, dim: int) -> Tensor:
    """States of shape (n, d). A flat z is n states where d = 1, and otherwise one state."""
    states = _as_tensor("z", z)
    if states.ndim < 2 and dim in (1, states.numel()):
        states = states.reshape(-1, dim)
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


def is_one_time(t: Any) -> bool:
    return t.ndim == 0 if isinstance(t, Tensor) else np.ndim(t) == 0


def _as_tensor(name: str, value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value
    try:
        if value is None:  # numpy would make it a NaN.
            raise TypeError
        return torch.from_numpy(np.array(value, dtype=np.float64))
    except (TypeError, ValueError):
        raise InputError(f"{name} is a {type(value).__name__}: give numbers, an array or a tensor.") from None
