"""Two libraries from PyPI, set to work on a game of one dimension whose crowd acts through its mean.

Each gives its answer after every iteration, so the best of them counts, and no time goes into checking it.
docs/speed.md describes the settings.
"""

import contextlib
import io
import math
import time
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from lightning_mfg.method.crowd.statistics import TabulatedCrowd
from lightning_mfg.problem.derivatives import with_slope
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.placed import PlacedGame

# A control (t, z) → u for one time, which with common noise takes the crowd too.
Control = Callable[..., Tensor]
# The seconds so far, the settings in words, and the control then.
Answers = Iterator[tuple[float, str, Control]]


def _crowd(game: PlacedGame, means: Tensor) -> TabulatedCrowd:
    """With these means, (k, 1), at evenly spaced times."""
    return TabulatedCrowd.fixed(game.horizon, means, 0 * means, means[:, None], 1)


def given_means(means: Tensor) -> Any:
    """A crowd in which each row sees its own mean, (n, d), or all the same one, (1, d)."""
    return SimpleNamespace(mean=lambda t: means)


def mean_field_tools(
    original: Game, paths: int = 8192, steps: int = 100, rounds: int = 12, rate: float = 5e-3, batch: int = 32
) -> Answers:
    """Picard iterations on Pontryagin's system, for a drift of u + b(t, z) and a cost of u² / 2 + ….

    With common noise each path has a scenario of its own. A second network learns the crowd's mean from the
    time and that noise, and the costate's network takes the mean as an input.
    """
    from mean_field_tools.deep_bsde.filtration import CommonNoiseFiltration, Filtration
    from mean_field_tools.deep_bsde.forward_backward_sde import (
        BackwardSDE,
        ForwardBackwardSDE,
        NumericalForwardSDE,
    )
    from mean_field_tools.deep_bsde.measure_flow import CommonNoiseMeasureFlow

    began, game = time.perf_counter(), PlacedGame(original)
    common, grid = game.options.common_noise_dim, torch.linspace(0, game.horizon, steps + 1)
    anywhere = game.time(0), torch.zeros(1, 1), torch.zeros(1, 1), given_means(torch.zeros(1, 1))
    shared = float(game.common_diffusion(*anywhere)) if common else 0.0
    sigma = math.hypot(game.diffusion(*anywhere), shared)
    if common:
        state = CommonNoiseFiltration(1, grid, paths, shared / sigma, seed=0)
    else:
        state = Filtration(1, grid, paths, seed=0)
    times, starts = state.time_process.reshape(-1, 1), game.sample_initial(paths)[:, None]

    def crowd_at(levels: slice = slice(None)) -> Any:
        if common:
            return given_means(state.forward_mean_field[:, levels].reshape(-1, 1))
        return _crowd(game, state.forward_process.mean(0))

    def best(t: Tensor, z: Tensor, costate: Tensor, crowd: TabulatedCrowd) -> Tensor:
        return -costate - with_slope(lambda u: game.running_cost(t, z, u, crowd), 0 * z)[1]

    def point() -> tuple[Tensor, Tensor, Tensor, TabulatedCrowd]:
        z, costate = state.forward_process.reshape(-1, 1), state.backward_process.reshape(-1, 1)
        crowd = crowd_at()
        return z, costate, best(times, z, costate, crowd), crowd

    def drift(_: Any) -> Tensor:
        z, _, u, crowd = point()
        return game.drift(times, z, u, crowd).view(paths, -1, 1)

    def driver(_: Any) -> Tensor:
        z, costate, u, crowd = point()

        def hamiltonian(x: Tensor) -> Tensor:
            return game.running_cost(times, x, u, crowd) + (costate * game.drift(times, x, u, crowd))[:, 0]

        return with_slope(hamiltonian, z)[1].view(paths, -1, 1)

    def final(_: Any) -> Tensor:
        crowd = crowd_at(slice(-1, None))
        return with_slope(lambda x: game.terminal_cost(x, crowd), state.forward_process[:, -1])[1]

    forward = NumericalForwardSDE(state, starts, drift, lambda _: torch.full_like(state.time_process, sigma))
    inputs = ["time_process", "forward_process", *["forward_mean_field"] * common]
    backward = BackwardSDE(final, state, inputs, driver)
    # The rate falls to a fiftieth, so that the last iterations average the noise away.
    falling = {
        "scheduler_params": {"step_size": 1, "gamma": 0.02 ** (1 / (300 * rounds))},
        "warm_start": True,
    }
    layers = {"number_of_layers": 3, "optimizer_params": {"lr": rate}} | falling
    net, flow = backward.initialize_approximator(layers), None
    training = {"batch_size": batch, "number_of_iterations": 300, "number_of_batches": 300}
    if common:  # The mean is fitted before and after each iteration, for half of the steps each time.
        flow, half = CommonNoiseMeasureFlow(state), {"number_of_iterations": 150, "number_of_batches": 150}
        flow.initialize_approximator(None, layers, {"training_strategy_args": training | half})
    system, spent = ForwardBackwardSDE(state, forward, backward, flow, damping=lambda _: 0.3), 0.0
    first = {"initial_forward_process": starts + sigma * state.brownian_process}
    first["initial_backward_process"] = 0 * state.time_process

    def control(t: float, z: Tensor, crowd: Tensor | None = None) -> Tensor:
        mean = [] if crowd is None else [crowd.mean().expand_as(z)]
        costate = net.detached_call(torch.cat([torch.full_like(z, t), z, *mean], 1))
        return best(game.time(t), z, costate, given_means(*mean) if mean else crowd_at())

    for _ in range(rounds):
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            system.backward_solve(1, **first, approximator_args={"training_strategy_args": dict(training)})
        first = {
            f"initial_{name}_process": getattr(state, f"{name}_process") for name in ("forward", "backward")
        }
        spent += time.perf_counter() - began
        yield spent, f"{paths:,} paths", control
        began = time.perf_counter()


def mfglib(original: Game, states: int, rate: float = 0.3, iterations: int = 30) -> Answers:
    """Online mirror descent on a chain whose steps have the game's mean and variance."""
    from mfglib.alg import OnlineMirrorDescent
    from mfglib.env import Environment

    began, game = time.perf_counter(), PlacedGame(original)
    starts, still = game.sample_initial(100_000)[:, 0], _crowd(game, torch.zeros(2, 1))
    sigma = float(game.diffusion(game.time(0), still.means[:1], still.means[:1], still))
    reach = float(starts.abs().max()) + 2 * sigma * game.horizon**0.5
    nodes, spacing = torch.linspace(-reach, reach, states), 2 * reach / (states - 1)
    actions = torch.linspace(-1.5 * reach, 1.5 * reach, 41)
    # Three neighbouring states can hold a step's variance if that is from 1/4 to 3/4 of a spacing's square.
    steps = round(game.horizon * sigma**2 / (0.4 * spacing**2))
    h, (z, u) = game.horizon / steps, torch.cartesian_prod(nodes, actions).T[..., None]

    def crowd_of(joint: Tensor) -> TabulatedCrowd:
        return _crowd(game, (joint.sum(1) @ nodes).expand(2, 1))

    def reward(env: Any, t: int, joint: Tensor) -> Tensor:
        if t == steps:
            return -game.terminal_cost(z, crowd_of(joint)).view(states, -1)
        return -h * game.running_cost(game.time((t + 0.5) * h), z, u, crowd_of(joint)).view(states, -1)

    def transition(env: Any, t: int, joint: Tensor) -> Tensor:
        ends = z + h * game.drift(game.time((t + 0.5) * h), z, u, crowd_of(joint))
        place = ((ends.T + reach) / spacing).clamp(1, states - 2)
        off = place - place.round()
        square = h * sigma**2 / spacing**2 + off**2
        chances = torch.cat([(square - off) / 2, 1 - square, (square + off) / 2])
        targets = place.round().long() + torch.arange(-1, 2)[:, None]
        return torch.zeros(states, len(z)).scatter_(0, targets, chances).view(states, states, -1)

    first = torch.histc(starts, states, -reach - spacing / 2, reach + spacing / 2).double() / len(starts)
    sizes = {"T": steps, "S": (states,), "A": (len(actions),), "r_max": 10 * reach**2}
    env = Environment(mu0=first.float(), reward_fn=reward, transition_fn=transition, **sizes)
    algorithm, spent = OnlineMirrorDescent(rate / h), 0.0
    state = algorithm.init_state(env, torch.full((steps + 1, states, len(actions)), 1 / len(actions)))

    def control(t: float, x: Tensor) -> Tensor:
        """The policy's mean action, interpolated."""
        place = torch.stack([x[:, 0] / reach, torch.full_like(x[:, 0], 2 * t / game.horizon - 1)], 1)
        place[:, 1] *= steps / (steps - 1)  # The actions belong to the middles of the steps.
        table = (state.pi[:-1] @ actions)[None, None]
        read = torch.nn.functional.grid_sample(
            table, place[None, None], padding_mode="border", align_corners=True
        )
        return read.view(-1, 1)

    for _ in range(iterations):
        state = algorithm.step_next_state(state, None, None)
        spent += time.perf_counter() - began
        yield spent, f"{states} states, {steps} steps", control
        began = time.perf_counter()
