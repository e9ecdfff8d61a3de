"""Whole paths of one agent in a given crowd. Training never needs them; judging its result does."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from lightning_mfg.method.crowd.random_map import Control, Step, midpoint_step
from lightning_mfg.method.crowd.sampling import signs
from lightning_mfg.method.replay.replay import Replay
from lightning_mfg.method.residuals import Value
from lightning_mfg.problem.extras import require_extra
from lightning_mfg.problem.options import Options
from lightning_mfg.problem.placed import PlacedGame
from lightning_mfg.problem.population import Crowd

if TYPE_CHECKING:
    import xarray

_CHUNK_NUMBERS = 2**20


@dataclass(frozen=True)
class Paths:
    """The paths of n agents, as `Solution.simulate` gives them.

    Attributes:
        t: The times, shape (steps + 1,).
        z: The states, shape (steps + 1, n, d).
        u: The controls, shape (steps, n, m). There is none at the last time.
        cost: What each agent paid in all, discounted to time 0, shape (n,). With no horizon, no discount
            and no exit it is the average per unit of time.
        present: Who has not left, shape (steps + 1, n). It is None in a game that has a horizon and none of
            a domain, jumps, a density, quantiles, common noise and a planner.
    """

    t: Tensor
    z: Tensor
    u: Tensor
    cost: Tensor
    present: Tensor | None = None
    _options: Options | None = field(default=None, repr=False, compare=False)

    def to_xarray(self) -> "xarray.Dataset":
        """The paths with labelled axes: `time`, `agent`, `state` and `control`.

        The last two are labelled with the game's `state_names` and `control_names`. The variables are `z`,
        `u`, `cost` and, where the paths have it, `present`. At the last time `u` is NaN.

        Raises:
            ImportError: xarray is not installed.
        """
        _, agents, states = self.z.shape
        options = self._options or Options(state_dim=states, control_dim=self.u.shape[2])
        variables = {
            "z": (("time", "agent", "state"), self.z),
            "u": (("time", "agent", "control"), torch.cat([self.u, torch.full_like(self.u[:1], torch.nan)])),
            "cost": (("agent",), self.cost),
        }
        if self.present is not None:
            variables["present"] = ("time", "agent"), self.present
        return require_extra("xarray", "to_xarray").Dataset(
            {name: (axes, x.numpy(force=True)) for name, (axes, x) in variables.items()},
            {
                "time": self.t.numpy(force=True),
                "agent": range(agents),
                "state": [options.state_label(i) for i in range(states)],
                "control": [options.control_label(i) for i in range(self.u.shape[2])],
            },
        )


def rows_at_once(dim: int) -> int:
    """How many states to put through a network or a game in one call, where there is a choice."""
    return max(16, min(8192, _CHUNK_NUMBERS // dim))


def times_at_once(rows: int, dim: int) -> int:
    """How many times' rows to join in one call. With few rows, a call costs more than they do."""
    return max(1, rows_at_once(dim) // (4 * rows))


class Stride(NamedTuple):
    """Where a step ends, the noise in that, and its running cost."""

    end: Tensor
    shock: Tensor
    cost: Tensor


def walk(
    game: PlacedGame,
    control: Control,
    crowd: Crowd,
    z: Tensor,
    steps: int,
    *,
    gaussian: bool = True,
    scheme: Callable[..., Step] = midpoint_step,
) -> Iterator[Stride]:
    """Each step from the states z at time 0. The noise is Gaussian, or else ±1. A GPU replays the steps."""
    h, z, t, replay = game.horizon / steps, z.clone(), game.time(0), Replay(game.device)

    def stride() -> dict[str, Tensor]:
        noise = game.randn(len(z), game.noise_dim) if gaussian else signs(game, len(z), game.noise_dim)
        step = scheme(game, control, crowd, t, z, noise, h)
        cost = h * game.running_cost(step.t, step.z, step.u, crowd)
        z.copy_(step.end)
        return Stride(step.end, step.shock, cost)._asdict()

    for time_index in range(steps):
        t.fill_(time_index * h)
        yield Stride(**replay(stride))


def recorded(
    game: PlacedGame, control: Control, crowd: Crowd, steps: int, n: int, starts: Tensor | None
) -> Paths:
    """The paths of n agents from these states, or from the initial law."""
    t = torch.linspace(0, game.horizon, steps + 1, dtype=torch.float64).to(game.device, game.dtype)
    states, controls = t.new_empty(steps + 1, n, game.state_dim), t.new_empty(steps, n, game.control_dim)
    costs, size = t.new_zeros(n), rows_at_once(game.state_dim)
    for rows in (slice(first, first + size) for first in range(0, n, size)):
        z, u, cost = states[:, rows], controls[:, rows], costs[rows]
        z[0] = game.sample_initial(len(cost)) if starts is None else starts[rows]
        for index, step in enumerate(walk(game, control, crowd, z[0], steps)):
            z[index + 1], u[index] = step.end, control(t[index].view(1, 1), z[index])
            cost += step.cost
        cost += game.terminal_cost(z[-1], crowd)
    return Paths(t, states, controls, costs, None, game.options)


@torch.no_grad()
def quiet_costs(
    game: PlacedGame, control: Control, crowd: Crowd, value: Value, starts: Tensor, steps: int
) -> Tensor:
    """The cost of one path from each start, less most of its luck, in double precision.

    What is taken off is half the difference in `value` between a step's end and its mirror image. That is odd
    in the noise, so its mean is zero whatever `value` is: a poor one costs variance, and adds no bias.
    """
    totals = []
    for z in starts.split(rows_at_once(game.state_dim)):
        total = torch.zeros(len(z), device=z.device, dtype=torch.float64)
        ends: list[Tensor] = []
        for done, step in enumerate(walk(game, control, crowd, z, steps, gaussian=False), 1):
            total += step.cost
            ends += [step.end, step.end.add(step.shock, alpha=-2)]
            if done == steps or len(ends) == 2 * times_at_once(2 * len(z), game.state_dim):
                times = [index * game.horizon / steps for index in range(done - len(ends) // 2 + 1, done + 1)]
                t = torch.cat([game.time(x) for x in times]).repeat_interleave(2 * len(z), 0)
                reached, mirrored = value(t, torch.cat(ends)).view(-1, 2, len(z)).unbind(1)
                total -= (reached - mirrored).double().sum(0) / 2
                ends = []
        totals.append(total + game.terminal_cost(step.end, crowd))
    return torch.cat(totals)
