"""What a finished run offers."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from lightning_mfg.method.equilibrium import Equilibrium
from lightning_mfg.method.networks.frozen import exact_derivatives, frozen
from lightning_mfg.method.paths import Paths, rows_at_once, walk
from lightning_mfg.problem.arguments import as_states, as_times, is_one_time
from lightning_mfg.problem.derivatives import differentiable
from lightning_mfg.problem.errors import InputError, require_count
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.precision import without_tf32

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lightning_mfg.evaluation.estimate import Estimate


class Solution:
    """A game's equilibrium, as `solve` and `load` give it.

    `t` is a number or one per row, anywhere in [0, T], and `z` a tensor or an array of shape (n, d). `value`,
    `control` and `mean` can be differentiated in both, by autograd and by `torch.func`.

    Attributes:
        game: The game that was solved.
        metrics: What the run's `metrics.json` holds.
        folder: The run's folder, where there is one.
    """

    def __init__(
        self, equilibrium: Equilibrium, metrics: dict[str, Any] | None = None, folder: Path | None = None
    ) -> None:
        self._equilibrium, self._frozen = equilibrium, copy.copy(equilibrium)
        self._frozen.networks = frozen(equilibrium.networks)
        self._caveats: dict[str, str] = {}  # What `load` warns of, in a few words and in full.
        self.game: Game = equilibrium.game.original
        self.metrics, self.folder = dict(metrics or {}), folder

    def value(self, t: Any, z: Any) -> Tensor:
        """The cost to go from each state, shape (n,)."""
        return self._evaluate(self._frozen.value, t, z)

    def control(self, t: Any, z: Any) -> Tensor:
        """The feedback control, shape (n, m)."""
        return self._evaluate(self._frozen.control, t, z)

    def mean(self, t: Any) -> Tensor:
        """The crowd's mean state: (d,) for one time, and (n, d) for n."""
        mean = differentiable(self._equilibrium.crowd.mean, self._placed(as_times(t, self.game.horizon)))
        return mean[0] if is_one_time(t) else mean

    def population(self, t: Any) -> Tensor:
        """The crowd's particles at the grid time nearest to `t`, shape (k, d)."""
        times = as_times(t, self.game.horizon)
        if len(times) != 1:
            raise InputError(f"population got {len(times)} times: give it one number.")
        time_index = round(times.item() / self.game.horizon * self._equilibrium.settings.time_steps)
        return self._equilibrium.particles[time_index, : int(self._equilibrium.counts[time_index])].clone()

    @torch.no_grad()
    @without_tf32()
    def simulate(self, n: int) -> Paths:
        """n independent agents who follow the control in the equilibrium's crowd. Uses torch's generator."""
        solved, n = self._equilibrium, require_count("n", n)
        game, steps = solved.game, solved.settings.time_steps
        t = self._placed(torch.linspace(0, game.horizon, steps + 1, dtype=torch.float64))
        paths = Paths(
            t,
            t.new_empty(steps + 1, n, game.state_dim),
            t.new_empty(steps, n, game.control_dim),
            t.new_zeros(n),
        )
        size = rows_at_once(game.state_dim)
        for z, u, cost in zip(
            paths.z.split(size, 1), paths.u.split(size, 1), paths.cost.split(size), strict=True
        ):
            z[0] = game.sample_initial(len(cost))
            for time_index, (step, spent) in enumerate(walk(game, solved.control, solved.crowd, z[0], steps)):
                z[time_index + 1], u[time_index] = (
                    step.end,
                    solved.control(t[time_index].view(1, 1), z[time_index]),
                )
                cost += spent
            cost += game.terminal_cost(z[-1], solved.crowd)
        return paths

    def exploitability(self, *, seed: int = 0, max_steps: int | None = None) -> "Estimate":
        """What one agent gains by leaving this control, in the crowd that it makes: a lower bound."""
        from lightning_mfg.evaluation.exploitability import exploitability_of

        return exploitability_of(self._equilibrium, seed=seed, max_steps=max_steps)

    def plot(self, name: str | None = None) -> "Figure":
        """A matplotlib figure: an overview, or one of the report's figures by name."""
        from lightning_mfg.report.notebook import plot

        return plot(self, name)

    def __repr__(self) -> str:
        shown = [f"{key}={self.metrics[key]!r}" for key in ("converged", "cost") if key in self.metrics]
        return f"Solution({', '.join([type(self.game).__name__, *self._caveats, *shown])})"

    def _placed(self, tensor: Tensor) -> Tensor:
        return tensor.to(self._equilibrium.game.device, self._equilibrium.game.dtype)

    def _evaluate(self, function: Callable[[Tensor, Tensor], Tensor], t: Any, z: Any) -> Tensor:
        states = self._placed(as_states(z, self.game.state_dim))
        times = self._placed(as_times(t, self.game.horizon, len(states))).expand(len(states), 1)
        size = rows_at_once(self.game.state_dim)

        def in_parts(times: Tensor, states: Tensor) -> Tensor:
            with exact_derivatives(), without_tf32():
                parts = zip(times.split(size), states.split(size), strict=True)
                return torch.cat([function(*part) for part in parts])

        result = differentiable(in_parts, times, states)
        return result.to(z.device) if isinstance(z, Tensor) else result
