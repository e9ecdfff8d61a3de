"""The part of a game's contract that lets only a constant leave out the rows.

A sum over all rows has the shape of a constant too, and may well be 0 at all the states where agents start.
"""

import warnings
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.probe import Probe, Rows, far_trials, in_domain, inputs_of, same_draws
from lightning_mfg.problem.results import as_returned, title


def check_constant(probe: Probe, method: str) -> None:
    with same_draws(probe.game), warnings.catch_warnings(action="ignore"):
        rows = Rows(*(x.clone().requires_grad_() for x in probe.rows))
        constants = _constants(probe, method, probe.rows)
        if not constants:
            return
        graphs: dict[int, tuple[Any, Tensor]] = {}
        with suppress(Exception):  # The check of the gradients explains it.
            graphs = _constants(probe, method, rows)
        found = [part for part, (_, x) in graphs.items() if _has_path(x, rows)]
        for other, far in far_trials(probe):
            with suppress(Exception):  # A game may refuse points that training would never give it.
                there = _constants(other, method, far)
                found += [part for part, (_, x) in there.items() if not torch.equal(x, constants[part][1])]
    for part in found[:1]:
        returned, repeated = constants[part]
        form = f"shape {tuple(returned.shape)}" if hasattr(returned, "shape") else "a result"
        raise InputError(
            f"{title(probe.game, method)} returned {form} with no rows, which depends on its arguments; "
            f"expected {tuple(repeated.shape)}, since only a constant may leave out the rows. Is a dim= "
            "missing? Reduce over the last axis only, as in .sum(dim=-1), and do not take t[0] or "
            "population.mean[0]."
        )


def _constants(probe: Probe, method: str, rows: Rows) -> dict[int, tuple[Any, Tensor]]:
    """By their place in the result, the parts that have no rows: as they were returned, and with rows."""
    game, rows = probe.game, rows._replace(z=in_domain(probe.game, method, rows.z))
    t = game.time(game.horizon) if method == "terminal_cost" else rows.t
    given: dict[str, Any] = {name: getattr(rows, name) for name in inputs_of(method)}
    given["population"] = game.population(probe, t, len(rows.z))
    returned = as_returned(game, method, given)
    repeated = game.with_rows(method, returned, list(given.values()))
    pairs = zip(returned, repeated, strict=True) if method == "jumps" else [(returned, repeated)]
    return {part: (a, b) for part, (a, b) in enumerate(pairs) if a is not b and isinstance(b, Tensor)}


def _has_path(x: Tensor, rows: Rows) -> bool:
    if not x.requires_grad:
        return False
    slopes = torch.autograd.grad(x.sum(), rows, allow_unused=True, retain_graph=True)
    return any(slope is not None for slope in slopes)
