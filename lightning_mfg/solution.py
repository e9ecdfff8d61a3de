"""What a finished run offers."""

import copy
import math
import os
import warnings
from collections.abc import Callable, Iterable
from functools import cached_property, partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

import psutil
import torch
from torch import Tensor

from lightning_mfg.evaluation.estimate import own_stream
from lightning_mfg.method.crowd.weighted import Table, WeightedCrowd
from lightning_mfg.method.equilibrium import Equilibrium, Solved, moved
from lightning_mfg.method.extended.walk import members, play, usual_starts
from lightning_mfg.method.networks.frozen import exact_derivatives, frozen
from lightning_mfg.method.paths import Paths, recorded, rows_at_once
from lightning_mfg.method.scenarios.equilibrium import ScenarioEquilibrium
from lightning_mfg.method.scenarios.worlds import Agents, Worlds
from lightning_mfg.method.settings import as_count
from lightning_mfg.problem.arguments import as_crowd, as_starts, as_states, as_times, is_one_time, shape_of
from lightning_mfg.problem.derivatives import differentiable, slope_in_state, underlying
from lightning_mfg.problem.errors import InputError, require_count
from lightning_mfg.problem.game import Game
from lightning_mfg.problem.magnitudes import MOST_DIGITS
from lightning_mfg.problem.packing import Packed, packed, unpacked
from lightning_mfg.problem.placed import PLACE, PlacedGame
from lightning_mfg.problem.placing import unplaced
from lightning_mfg.problem.population import Components, placed_for_density
from lightning_mfg.problem.precision import without_tf32

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lightning_mfg.evaluation.estimate import Estimate

_STREAM, _FEWEST_MEMBERS = 11, 4096
_SLACK = 1e-5  # A state that was rounded to single precision is still inside.
_REBUILT = ("_frozen", "_copies", "_crowd", "_first_agents")  # A pickle leaves these out.
_Method = TypeVar("_Method", bound=Callable[..., Tensor])


def _follows_caller(method: _Method) -> _Method:
    """Called by another game, as in a transition, it answers on that game's device and in its precision."""

    @unplaced
    @wraps(method)
    def placed(solution: "Solution", *arguments: Any, **named: Any) -> Tensor:
        return method(solution._for_caller(), *arguments, **named)

    return cast(_Method, placed)


class Solution:
    """A game's equilibrium, as `solve` and `load` give it.

    In the methods, `t` is a number or one time per row, anywhere in [0, T]; with no horizon, any `t` will do.
    `z` is a tensor, an array or a list of shape (n, d). `value`, `value_gradient`, `control` and `mean` can
    be differentiated in both, by autograd and by `torch.func`. A state with a NaN in it gives NaN. The crowd
    is that of the agents who have not left.

    With common noise the crowd is random. Then `value`, `value_gradient` and `control` need `crowd`, a sample
    (k, d) of it at the time t, unless that is 0 and there is a horizon; and `mean`, `mass` and `density` are
    averages over all scenarios. A planner's value is what one more agent adds to the costs of all.

    A solution can be pickled, so a pool of processes can return it.

    Attributes:
        game: The game that was solved.
        metrics: What the run's `metrics.json` holds.
        folder: The run's folder, where there is one.
    """

    def __init__(
        self, equilibrium: Solved, metrics: dict[str, Any] | None = None, folder: Path | None = None
    ) -> None:
        self._equilibrium, self._frozen = equilibrium, copy.copy(equilibrium)
        self._frozen.networks = frozen(equilibrium.networks)
        self._caveats: dict[str, str] = {}  # What `load` warns of, in a few words and in full.
        self._copies: dict[tuple[torch.device, torch.dtype], Solution] = {}
        self.game: Game = equilibrium.game.original
        self.metrics, self.folder = dict(metrics or {}), folder

    @_follows_caller
    def value(self, t: Any, z: Any, crowd: Any = None) -> Tensor:
        """The cost to go from each state, in money of the time t, shape (n,).

        With no horizon, no discount and no exit, it is relative to its mean over the crowd.
        """
        return self._evaluate(self._value_function("value", t, crowd), t, z)

    @_follows_caller
    def value_gradient(self, t: Any, z: Any, crowd: Any = None) -> Tensor:
        """The value's gradient in the state, or costate, shape (n, d). It is 0 in a discrete component."""
        value, flows = self._value_function("value_gradient", t, crowd), self._frozen.game.space.flows
        return self._evaluate(lambda t, z: slope_in_state(value, t, z) * flows, t, z)

    @_follows_caller
    def control(self, t: Any, z: Any, crowd: Any = None) -> Tensor:
        """The feedback control, shape (n, m)."""
        solved = self._frozen
        if isinstance(solved, ScenarioEquilibrium):
            return self._evaluate(
                partial(solved.control, crowd=self._given(solved, "control", t, crowd)), t, z
            )
        _require_no_crowd(crowd)
        return self._evaluate(solved.control, t, z)

    @_follows_caller
    def mean(self, t: Any) -> Tensor:
        """The crowd's mean state: (d,) for one time, and (n, d) for n."""
        return self._of_time(self._equilibrium.crowd.mean, t)

    @_follows_caller
    def mass(self, t: Any) -> Tensor:
        """The share of the agents that has not left: one number for one time, and (n,) for n."""
        if not self._equilibrium.game.options.absorbs:
            return self._of_time(lambda times: torch.ones_like(times[:, 0]), t)
        return self._of_time(self._crowd.mass, t)

    @_follows_caller
    def density(self, t: Any, z: Any, components: Components = None) -> Tensor:
        """The crowd's density at each state, shape (n,), as `Population.density`; 0 outside the domain."""
        game = self._equilibrium.game
        components = getattr(components, "tolist", lambda: components)()
        if isinstance(components, Iterable) and not isinstance(components, str):
            components = list(components)
        width = (
            len(components) if isinstance(components, list) else game.state_dim if components is None else 1
        )
        states = as_states(z, game.state_dim if shape_of(z)[-1:] == (game.state_dim,) else width)
        states, listed = placed_for_density(states, components, game.state_dim, game.options)

        def density(times: Tensor, states: Tensor) -> Tensor:
            inside = ~game.space.outside(states, _SLACK)[:, list(listed)].any(1)
            return self._crowd.density(game.space.nearest(states), times, listed) * inside

        result = self._in_parts(density, t, self._placed_states(states, "z", anywhere=True))
        return result.to(z.device) if isinstance(z, Tensor) else result

    @_follows_caller
    def population(self, t: Any) -> Tensor:
        """The crowd's particles at the grid time nearest to `t`, shape (k, d)."""
        times = as_times(t, self.game.horizon)
        if len(times) != 1:
            raise InputError(f"population got {len(times)} times: give it one number.")
        solved = self._equilibrium
        if isinstance(solved, ScenarioEquilibrium):
            raise InputError(
                "With common noise each scenario has a crowd of its own, so there is no one population: "
                "simulate(n).z holds that of one scenario at every time."
            )
        time_index = round(times.item() / self.game.horizon * solved.settings.time_steps)
        if isinstance(solved, Equilibrium):
            return solved.particles[time_index, : int(solved.counts[time_index])].clone()
        with own_stream(solved.game.device, _STREAM):
            return members(solved, time_index, max(solved.crowd.table.z.shape[1], _FEWEST_MEMBERS))

    @torch.no_grad()
    @without_tf32()
    def simulate(self, n: int, start: Any = None) -> Paths:
        """The paths of n agents who follow the control in the equilibrium's crowd. Uses torch's generator.

        With no horizon they go on for some mixing times. An agent who has left stays where it did, and
        `present` is False from then on.

        With common noise each call draws one scenario, in which the n agents are each other's crowd. So there
        `start` sets the crowd too.

        Args:
            n: The number of agents.
            start: Their states at time 0: one for all, shape (d,), or one for each, (n, d). By default they
                are drawn from the initial law, or from the steady crowd if there is no horizon and no exit.
        """
        solved, n = self._equilibrium, require_count("n", as_count(n))
        _require_room(solved, n)
        starts = None if start is None else self._starts(start, n)
        if isinstance(solved, Equilibrium):
            return recorded(solved.game, solved.control, solved.crowd, solved.settings.time_steps, n, starts)
        if starts is None:
            starts = (
                solved.first_states(n) if isinstance(solved, ScenarioEquilibrium) else usual_starts(solved, n)
            )
        paths = play(solved, starts, self.metrics.get("mixing_time"))
        if isinstance(solved, ScenarioEquilibrium) and not paths.cost.isfinite().all():
            warnings.warn(
                f"Some simulated costs are not finite. With common noise the n = {n} agents are each other's "
                "crowd, so a part of it that the game reads can be empty. Take n in the thousands, and keep "
                "the agents that you need.",
                stacklevel=4,  # Past the decorators.
            )
        return paths

    def export(self, path: str | os.PathLike[str]) -> Path:
        """Write the control to a file that runs without this package, and give its path.

        The file holds a function of `t`, shape (n, 1), and `z`, shape (n, d), for any n. It gives the
        controls, (n, m). With common noise it has a third argument, `crowd`, of shape (k, d) for any k.

        Args:
            path: Ending in `.pt2`, for `torch.export.load`, or in `.onnx`, for onnxruntime. The first is in
                the solution's precision, and the second in single precision.

        Raises:
            InputError: The path is not usable, or the control includes code of yours that cannot be traced.
            ImportError: The packages onnx and onnxscript are needed, and are not installed.
        """
        from lightning_mfg.method.export.control import export_control

        return export_control(self._equilibrium, path)

    def exploitability(self, *, seed: int = 0, max_steps: int | None = None) -> "Estimate":
        """What one agent gains by leaving this control, in the crowd that it makes.

        That agent's best response is trained, so the figure is a lower bound.

        Args:
            seed: Seeds the crowd, the training and the comparison.
            max_steps: Iterations of the best response; 1,000 by default.
        """
        from lightning_mfg.evaluation.exploitability import exploitability_of

        return exploitability_of(self._equilibrium, seed=seed, max_steps=max_steps)

    def plot(self, name: str | None = None, *, ax: Any = None, components: Any = None) -> "Figure":
        """A matplotlib figure: an overview, or one of the report's figures by name.

        Args:
            name: Such as "crowd", "snapshots", "control_field", "controls" or "value".
            ax: An Axes to draw in, or one for each panel. Their figure is returned. With no name, one Axes
                gets the first figure of the overview.
            components: Those of the state to draw, by index from 0 or by name: one, or a list. Names of the
                control's components choose among those.
        """
        from lightning_mfg.report.notebook import plot

        return plot(self, name, ax=ax, components=components)

    def __repr__(self) -> str:
        shown = [f"{key}={self.metrics[key]!r}" for key in ("converged", "cost") if key in self.metrics]
        return f"Solution({', '.join([type(self.game).__name__, *self._caveats, *shown])})"

    def __getstate__(self) -> Packed:
        return packed({name: x for name, x in vars(self).items() if name not in _REBUILT})

    def __setstate__(self, state: Packed) -> None:
        with torch.inference_mode(False):
            kept = unpacked(state)
        Solution.__init__(self, kept["_equilibrium"])
        vars(self).update(kept)

    def _value_function(self, name: str, t: Any, crowd: Any) -> Callable[[Tensor, Tensor], Tensor]:
        solved = self._frozen
        if isinstance(solved, ScenarioEquilibrium):
            return partial(solved.value, crowd=self._given(solved, name, t, crowd))
        _require_no_crowd(crowd)
        if isinstance(solved, Equilibrium) and solved.game.options.discount:
            return lambda t, z: solved.value(t, z) / solved.game.discount_factor(t)
        return solved.value

    def _starts(self, start: Any, n: int) -> Tensor:
        game = self._equilibrium.game
        z = self._placed_states(as_starts(start, game.state_dim, n), "start")
        if game.options.common_noise_dim and len(z) == 1:
            warnings.warn(
                "With common noise the simulated agents are each other's crowd, so this starts the whole "
                "crowd at one state. To follow a few agents from there in the usual crowd, take "
                "start = simulate(n).z[0], and set a few of its rows.",
                stacklevel=5,  # Past the decorators of `simulate`.
            )
        return game.space.nearest(z).repeat(n // len(z), 1)

    def _for_caller(self) -> "Solution":
        place, solved = PLACE.get(), self._equilibrium
        if isinstance(solved, Equilibrium) or place in (None, (solved.game.device, solved.game.dtype)):
            return self
        assert place is not None
        if place not in self._copies:
            with torch._C.DisableTorchFunction(), torch.inference_mode(False):
                self._copies[place] = Solution(moved(solved, *place))
        return self._copies[place]

    def _given(self, solved: ScenarioEquilibrium, name: str, t: Any, crowd: Any) -> Worlds:
        """Those of the sample who are on an absorbing wall have left. No gradient flows into it."""
        game = solved.game
        if crowd is None:
            if game.options.stationary or underlying(as_times(t, self.game.horizon).detach()).any():
                raise InputError(
                    f"With common noise the {name} depends on where the crowd is, which differs from one "
                    f"scenario to the next: give a sample of it at that time, as in {name}(t, z, crowd), of "
                    f"shape (k, {game.state_dim}). simulate(n).z holds one for every time."
                )
            return solved.ready(solved.society.worlds(game.time(0), self._first_agents))
        z = self._placed_states(as_crowd(crowd, game.state_dim), "crowd").detach()
        return solved.ready(solved.crowd_of_sample(z))

    @cached_property
    def _first_agents(self) -> Agents:
        solved = cast(ScenarioEquilibrium, self._equilibrium)
        with torch.inference_mode(False), torch.no_grad(), own_stream(solved.game.device, _STREAM):
            return solved.starts(1, min(_FEWEST_MEMBERS, rows_at_once(solved.game.state_dim) // 2 * 2))

    def _placed(self, tensor: Tensor) -> Tensor:
        return tensor.to(self._equilibrium.game.device, self._equilibrium.game.dtype)

    def _placed_states(self, z: Tensor, name: str, anywhere: bool = False) -> Tensor:
        """With `anywhere` they may lie outside the domain."""
        game = self._equilibrium.game
        if game.device.type == "cpu":  # On a GPU, looking would wait for the device.
            _require_usable(game, z, name, anywhere)
        return self._placed(z)

    def _evaluate(self, function: Callable[[Tensor, Tensor], Tensor], t: Any, z: Any) -> Tensor:
        states, game = self._placed_states(as_states(z, self.game.state_dim), "z"), self._equilibrium.game
        result = self._in_parts(
            lambda t, z: function(t, game.space.nearest(z) if game.options.parts else z), t, states
        )
        return result.to(z.device) if isinstance(z, Tensor) else result

    def _in_parts(self, function: Callable[[Tensor, Tensor], Tensor], t: Any, states: Tensor) -> Tensor:
        times = self._placed(as_times(t, self.game.horizon, len(states))).expand(len(states), 1)
        size = rows_at_once(self.game.state_dim)

        def in_parts(times: Tensor, states: Tensor) -> Tensor:
            unknown = states.isnan().any(1)
            with exact_derivatives(), without_tf32():
                parts = zip(
                    times.split(size), states.masked_fill(unknown[:, None], 0).split(size), strict=True
                )
                result = torch.cat([function(*part) for part in parts])
            return result.masked_fill(unknown if result.ndim == 1 else unknown[:, None], math.nan)

        return differentiable(in_parts, times, states)

    def _of_time(self, function: Callable[[Tensor], Tensor], t: Any) -> Tensor:
        times = self._placed(as_times(t, self.game.horizon))
        result = differentiable(lambda x: (y := function(x)).expand(len(x), *y.shape[1:]), times)
        return result[0] if is_one_time(t) else result

    @cached_property
    def _crowd(self) -> WeightedCrowd:
        solved = self._equilibrium
        if not isinstance(solved, Equilibrium):
            return solved.crowd
        z, space = solved.particles, solved.game.space
        counts = solved.counts[:, None]
        weights = (torch.arange(z.shape[1], device=z.device) < counts).to(z) / counts
        tallies = torch.cat([torch.ones_like(z[:, 0, :1]), solved.crowd.means], 1)[:, None]
        return WeightedCrowd(space, solved.game.horizon, Table(z, weights, tallies), 1, stratified=False)


def _require_no_crowd(crowd: Any) -> None:
    if crowd is not None:
        raise InputError(
            "crowd was given, but this game has no common noise. Its equilibrium has one crowd, and the "
            "solution holds in that alone: leave it out."
        )


def _require_room(solved: Solved, n: int) -> None:
    game = solved.game
    size = n * solved.settings.time_steps * (game.state_dim + game.control_dim) * game.dtype.itemsize
    if size > psutil.virtual_memory().total:
        raise InputError(
            f"n is {n:,}, and so many paths take about {size / 1e9:,.0f} GB, more than this machine has: "
            "simulate fewer at a time."
        )


def _require_usable(game: PlacedGame, z: Tensor, name: str, anywhere: bool) -> None:
    given, space, most = underlying(z.detach()).cpu().double(), game.space, 10.0 ** MOST_DIGITS[game.dtype]
    given = given if given.shape[-1] == space.dim else given.movedim(-2, -1)
    wrong = given.abs() > most
    if game.options.parts and not anywhere:
        wrong |= space.outside(given.to(game.dtype), _SLACK)
    for *row, column in wrong.nonzero()[:1].tolist():
        entry = given[(*row, column)]
        found = f"{name} has {entry:g} in {game.options.component(column)}"
        if abs(entry) > most:
            raise InputError(f"{found}: give finite states, of a size up to {most:g}.")
        domain = f"the game's domain there, {space.parts[column]}"
        raise InputError(f"{found}, which is outside {domain}: give states inside it.")
