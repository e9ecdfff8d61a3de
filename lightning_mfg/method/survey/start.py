"""Before the first iteration: a first crowd, and a first measure of the game's units and structure.

This reads numbers back from the device, as no iteration does.
"""

import copy
import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from lightning_mfg.method.crowd.buffer import ParticleBuffer
from lightning_mfg.method.crowd.own_crowd import resting_control, simulate_crowd
from lightning_mfg.method.crowd.random_map import Control
from lightning_mfg.method.crowd.statistics import TabulatedCrowd
from lightning_mfg.method.networks.envelope import Deflated
from lightning_mfg.method.networks.feedback import Feedback, Model
from lightning_mfg.method.networks.layers import time_features
from lightning_mfg.method.networks.scales import Scales, gradient_of
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.ranks import Ranks
from lightning_mfg.method.survey.prices import clear_markets
from lightning_mfg.method.survey.regulator import best_plan
from lightning_mfg.method.survey.structure import survey
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd

# If doing nothing takes the crowd this many first spreads away, a feedback is looked for. It is kept if it is
# cheaper, and its crowd stays this many times nearer in some component.
_FAR = 3.0
_STIFFEST_LEAP, _PROBE = 0.5, 0.03


@torch.no_grad()
def start(networks: Networks, buffer: ParticleBuffer, fixed_crowd: Crowd | None, measure: bool) -> None:
    """Fill the buffer with the paths of a first control. With `measure`, set the scales and the frame."""
    game, settings, ranks, scales = buffer.game, buffer.settings, buffer.ranks, networks.scales
    agents = pilot_size(game)

    def simulate(control: Control) -> tuple[TabulatedCrowd, Tensor]:
        return simulate_crowd(game, control, agents, settings.time_steps, settings.partners)

    def cheaper(other: Control, second: Crowd, others: Tensor) -> bool:
        old, new = ranks.mean([_cost(game, control, first, paths), _cost(game, other, second, others)])
        return bool(new < old)

    control, model = resting_control(game), None
    first, paths = simulate(control)
    if measure and networks.frame:
        for other in (partial(_constant, u) for u in _inside_box(game)):
            second, others = simulate(other)
            if cheaper(other, second, others):
                control, first, paths = other, second, others
        # This one is better for one agent. In its own crowd it may cost more, as equilibria often do.
        for other in (partial(_constant, u) for u in _best_risk(game, first, paths[0], control, ranks)):
            second, others = simulate(other)
            if not any_rank(~_cost(game, other, second, others).isfinite(), ranks):
                control, first, paths = other, second, others
    feedback = networks.frame.feedback if measure and networks.frame else None
    if feedback and any_rank((_reach(paths) > _FAR * (size := _size(game, first, paths))).any(), ranks):
        steering, its_model = _steering(
            feedback, game, fixed_crowd, paths[0], size, copy.deepcopy(scales), ranks
        )
        second, others = simulate(steering)
        nearer = (_reach(paths) > _FAR * _reach(others).maximum(size)).any()
        if any_rank(nearer, ranks) and cheaper(steering, second, others):
            control, first, paths, model = steering, second, others, its_model
    if measure:
        time_index = torch.arange(4 * agents, device=game.device) * len(paths) // (4 * agents)
        t, z = (
            time_index[:, None].to(game.dtype) * buffer.h,
            paths[time_index, torch.randint_like(time_index, agents)],
        )
        scales.guess(game, fixed_crowd or first, t, z, control(t, z), ranks)
        if networks.frame and "control_mean" in first.asked and fixed_crowd is None:
            buffer.damper.stiffness = clear_markets(game, first, paths, scales, ranks)
            scales.guess(game, first, t, z, control(t, z), ranks)
        _measure(networks, game, fixed_crowd or first, t, z, control(t, z), model, ranks)
        if _too_stiff_to_leap(game, control, fixed_crowd or first, t, z, scales, buffer):
            buffer.adopt(replace(settings, course=replace(settings.course, leaps_until=0)))
    buffer.fill(first, paths, guess=fixed_crowd is None)
    (guess_error,) = ranks.mean([((buffer.means - first.means) / scales.state).square().mean().sqrt()])
    buffer.damper.start(torch.cat([scales.state, scales.state, scales.control]), guess_error, settings.length)


def pilot_size(game: PlacedGame) -> int:
    """The agents of a first crowd."""
    return max(16, min(256, 2**16 // game.state_dim))


def _too_stiff_to_leap(
    game: PlacedGame,
    control: Control,
    crowd: Crowd,
    t: Tensor,
    z: Tensor,
    scales: Scales,
    buffer: ParticleBuffer,
) -> bool:
    """Whether neighbouring paths meet or part, within one leap, by much of their distance."""
    offset = _PROBE * torch.randn_like(z)
    one, other = (game.drift(t, x, control(t, x), crowd) for x in (z, z + offset * scales.state))
    rate = ((other - one) / scales.state).nan_to_num(0, 0, 0).norm() / offset.norm()
    return any_rank(rate * buffer.h * buffer.leap_at(0) > _STIFFEST_LEAP, buffer.ranks)


def _measure(
    networks: Networks,
    game: PlacedGame,
    crowd: Crowd,
    t: Tensor,
    z: Tensor,
    u: Tensor,
    model: Model | None,
    ranks: Ranks,
) -> None:
    scales, frame, steered = networks.scales, networks.frame, model is not None
    # A game that is not finite on the first paths is left as it is, for the caller to report.
    if frame is None or any_rank(~torch.cat([x.flatten() for x in scales.buffers()]).isfinite().all(), ranks):
        return
    inside = u if steered else scales.control_centre.expand_as(u)
    frame.envelope.measure(game, crowd, z, inside, scales, ranks)
    if frame.envelope.coefficients.any():
        game = Deflated(game, frame.envelope)
        scales.guess(game, crowd, t, z, u, ranks)
    if model and frame.feedback:
        frame.feedback.fit_value(model, frame.envelope)
        scales.adopt(z, u, ranks)
        frame.feedback.controls[0] -= scales.control_centre
    survey(frame, game, crowd, scales, t, z, inside, steered, ranks)
    scales.value.clamp_(min=frame.jump)


def _steering(
    feedback: Feedback,
    game: PlacedGame,
    crowd: Crowd | None,
    starts: Tensor,
    size: Tensor,
    scales: Scales,
    ranks: Ranks,
) -> tuple[Control, Model]:
    """Fit the feedback to the best plan of the mean agent. Gives it as a control, and its cost to go."""
    t = game.horizon * game.rand(len(starts), 1)
    rest = resting_control(game)(t, starts)
    crowd = crowd or TabulatedCrowd.fixed(
        game.horizon, starts.mean(0).repeat(2, 1), rest[:2], starts.repeat(2, 1, 1), len(starts) // 8
    )
    scales.guess(game, crowd, t, starts, rest, ranks)
    state = torch.where(size > 0, size, scales.state)
    plan, model = best_plan(game, crowd, starts.mean(0), scales.control_centre, state, scales.control)
    feedback.fit(plan)
    ranks.follow_first(list(feedback.buffers()))

    def control(t: Tensor, z: Tensor) -> Tensor:
        u = feedback(time_features(t / game.horizon), z)
        return u if game.control_bounds is None else u.clamp(*game.control_bounds)

    return control, model


def _inside_box(game: PlacedGame) -> list[Tensor]:
    """Constant controls to try where rest is on a side of the box, and may be the worst that one can do."""
    if game.control_bounds is None:
        return []
    low, high = game.control_bounds
    rest = torch.zeros_like(low).clamp(low, high)
    across = (torch.where(rest == low, high, torch.where(rest == high, low, rest)) - rest).nan_to_num(0, 0, 0)
    return [rest + share * across for share in (0.5, 0.9) if across.any()]


def _best_risk(game: PlacedGame, crowd: Crowd, z: Tensor, rest_at: Control, ranks: Ranks) -> list[Tensor]:
    """A constant control to try where it moves σ: at rest, such a crowd is far narrower than it will be.

    It is the best on a line from rest, for agents who cross the whole horizon in one step.
    """
    t, noise = game.time(game.horizon / 2), math.sqrt(game.horizon) * game.randn(len(z), game.noise_dim)

    def outcome(control: Tensor) -> tuple[Tensor, Tensor]:
        point = (t, z, control.expand(len(z), -1), crowd)
        end, shock = z + game.horizon * game.drift(*point), game.shock(game.diffusion(*point), noise)
        final = game.terminal_cost(torch.cat([end + shock, end - shock]), crowd).mean()
        return game.horizon * game.running_cost(*point).mean() + final, shock

    with torch.enable_grad():
        rest = rest_at(t, z[:1])[0].requires_grad_()
        cost, shock = outcome(rest)
        if not shock.requires_grad:
            return []
        (slope,) = ranks.mean([gradient_of(cost, rest).nan_to_num(0, 0, 0)])
    # The sizes are those at which the slope promises a gain from 1/100 to 100 times the costs' size.
    (size,) = ranks.mean([cost.abs() + game.terminal_cost(z, crowd).std()])
    tried = rest - torch.logspace(-2, 2, 25).to(z)[:, None] * (
        size * slope / slope.square().sum()
    ).nan_to_num(0, 0, 0)
    tried = tried if game.control_bounds is None else tried.clamp(*game.control_bounds)
    (costs,) = ranks.mean(
        [torch.stack([outcome(u)[0] for u in tried]).nan_to_num(math.inf, math.inf, math.inf)]
    )
    return [tried[costs.argmin()]]


def _constant(u: Tensor, t: Tensor, z: Tensor) -> Tensor:
    return u.repeat(len(z), 1)


def _cost(game: PlacedGame, control: Control, crowd: Crowd, paths: Tensor) -> Tensor:
    times = [game.time(time_index * game.horizon / (len(paths) - 1)) for time_index in range(len(paths))]
    rates = [game.running_cost(t, z, control(t, z), crowd).mean() for t, z in zip(times, paths, strict=True)]
    total = game.horizon * torch.stack(rates).mean() + game.terminal_cost(paths[-1], crowd).mean()
    return total.nan_to_num(math.inf, math.inf, math.inf)


def _reach(paths: Tensor) -> Tensor:
    """How far agents get from where they start, in each component."""
    return torch.stack([(z - paths[0]).abs().mean(0) for z in paths]).amax(0).nan_to_num(math.inf)


def _size(game: PlacedGame, crowd: Crowd, paths: Tensor) -> Tensor:
    """Each component's first spread with what the noise adds to it, or else its distance from zero."""
    t, z = game.time(0), paths[0]
    sigma = game.diffusion(t, z, resting_control(game)(t, z), crowd)
    size = z.std(0) + math.sqrt(game.horizon) * game.shock(sigma, game.randn(len(z), game.noise_dim)).std(0)
    return torch.where(size > 1e-5 * z[0].abs(), size, z[0].abs())


def any_rank(flag: Tensor, ranks: Ranks) -> bool:
    return bool(ranks.mean([flag.float()])[0] > 0)
