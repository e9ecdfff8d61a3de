"""Numbers that a run cannot go on with: those that are not finite, too large, or lost to rounding."""

import math

import torch
from torch.amp import GradScaler

from lightning_mfg.method.extended.generator import STEP_TIMES_PACE
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.settings import Settings
from lightning_mfg.method.steps import FAULTS, Iteration
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.magnitudes import out_of_range
from lightning_mfg.training.blame import Blame
from lightning_mfg.training.errors import NotFinite

_CAUSES = (*FAULTS, "a gradient")
_SMALLEST_SCALE, _MOST_ROUNDING = 2**-14, 0.05


def agree(blame: Blame, scaler: GradScaler | None, *figures: float, fault: int = 0) -> list[float]:
    """Each figure's maximum over the ranks. A fault on any rank ends all. It waits for the GPU."""
    method = blame.method
    method.buffer.jump_check.conclude(method.game)
    fault = int(method.fault) or fault
    # The earliest cause in the list wins: a rank's neighbours see only what follows from it.
    first, *agreed = method.ranks.maximum([-fault if fault else -math.inf, *figures], method.game.device)
    if math.isfinite(first):
        raise NotFinite(_explained(str(_CAUSES[-int(first)]), blame, scaler))
    return agreed


def require_finite_state(blame: Blame, scaler: GradScaler | None) -> None:
    """What the last step broke shows in no loss yet, and must not be saved. All ranks must call it."""
    networks, buffer = blame.method.networks, blame.method.buffer
    fault = 0
    for cause, tensors in (
        ("a gradient", networks.parameters()),
        ("the particles", buffer.kept()),
        ("the value network", networks.scales.buffers()),
    ):
        if not fault and not all(bool(x.isfinite().all()) for x in tensors):
            fault = _CAUSES.index(cause)
    if scaler is not None and scaler.get_scale() < _SMALLEST_SCALE:  # No scale is small enough.
        fault = _CAUSES.index("a gradient")
    agree(blame, scaler, fault=fault)


def _explained(cause: str, blame: Blame, scaler: GradScaler | None) -> str:
    fix = blame.explain(cause) or _overflow_advice(blame.method.networks) or _guess(cause, blame.method)
    if scaler is not None:
        fix += ' If fp16 overflows, use `precision="bf16-mixed"`.'
    return f"Stopped at iteration {blame.method.iteration}: {cause} became non-finite. {fix}"


def _guess(cause: str, method: Iteration) -> str:
    if cause.startswith("the game's"):
        return "Check it for a log, root, division or exp that leaves its range, and clamp the argument."
    slips = "a division by 0, a log or a root near 0."
    if cause == "a loss":  # Its terms are finite, or they would have been named.
        slips = (
            "costs or states of so large a scale that their squares overflow, and restate it in other units."
        )
    # A step changes a weight by a few learning rates at most, so no ordinary one overflows at once.
    if method.iteration > 1 or method.settings.learning_rate >= 1:
        return f"Lower `learning_rate`, and check the game for {slips}"
    return f"Check the game for {slips}"


def _overflow_advice(networks: Networks) -> str | None:
    """Where the costs that the crowd has met are too large, though those at its start were not."""
    scales = networks.scales
    sizes = scales.value, scales.terminal_centre, scales.running_centre * networks.horizon
    size = float(torch.stack(sizes).abs().nan_to_num(0, 0).max())
    advice = out_of_range("costs", size, scales.value.dtype) if size > 1 else None
    return (
        advice
        and f"{advice} If they are that large only in places, lower the penalty, or limit the dynamics."
    )


def rounding_advice(networks: Networks, settings: Settings) -> str | None:
    """Where the precision cannot hold the costs or resolve one step, what is lost and what to do."""
    if advice := _overflow_advice(networks):
        return advice
    span, step = networks.horizon, settings.residual_step * networks.horizon / settings.time_steps
    if networks.chart:
        span = 1 / float(networks.chart.pace)
        step = settings.residual_step * STEP_TIMES_PACE * span
    states, value = (float(share) for share in networks.scales.rounding(span, step))
    # Scales that are not finite have another cause.
    if not (math.isfinite(states + value) and max(states, value) > _MOST_ROUNDING):
        return None
    what, fix = (
        ("states", "shift the states") if states >= value else ("value", "take constants off the costs")
    )
    double = networks.scales.value.dtype == torch.float64
    return (
        f"{'fp64' if double else 'fp32'} cannot resolve a step of this game: rounding in the {what} is "
        f"{max(states, value):.0%} of one step's change, because of a large distance from zero. "
        + (f"Restate the game: {fix}." if double else f'Use `precision="64-true"`, or {fix}.')
    )


def require_resolvable(networks: Networks, settings: Settings) -> None:
    if advice := rounding_advice(networks, settings):
        raise InputError(advice)
