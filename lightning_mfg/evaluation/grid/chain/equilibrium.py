"""The game on one lattice, and a sweep of it: a best response by policy iteration, and the crowd it makes."""

import copy
import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from lightning_mfg.evaluation.grid.chain.control import Hamiltonian, motion
from lightning_mfg.evaluation.grid.chain.crowd import ChainCrowd
from lightning_mfg.evaluation.grid.chain.generator import Generator
from lightning_mfg.evaluation.grid.chain.lattice import Lattice
from lightning_mfg.evaluation.grid.crowd import between
from lightning_mfg.evaluation.grid.guess import Guess, InitialLaw, calm_control
from lightning_mfg.evaluation.grid.settling import NotFinite, Run
from lightning_mfg.problem.placed import PlacedGame

_MOST_POLICIES = {False: 6, True: 30}  # In one sweep: with a horizon, and without one.


class ChainGame(Run):
    """The game on a lattice. For each time and sector, `faced` and `made` hold the weights and the efforts.

    Args:
        guess: What to start from: a run on any other lattice, or particles. None is the crowd under no
            control; or the initial law, if the bounds do not allow that or there is no horizon.

    Attributes:
        upwind: The share of the crowd whose noise is far too small for central differences.
        trapped: With no horizon, the share of those who start that never leaves.
    """

    def __init__(
        self,
        game: PlacedGame,
        lattice: Lattice,
        starts: InitialLaw,
        guess: "ChainGame | Guess | None",
    ) -> None:
        self.game, self.lattice, self.starts, self.start = game, lattice, starts, lattice.deposit(*starts[:2])
        # Nobody has left at time 0, so what falls on a wall that absorbs goes to the node beside it.
        inner = torch.where(lattice.exits, lattice.neighbours.sum(0) - torch.arange(len(lattice.x)), -1)
        self._entry = self.start * ~lattice.exits
        self._entry[:, inner[lattice.exits]] += self.start[:, lattice.exits]
        self.values: Tensor = self.start.new_zeros(lattice.shape)
        self.controls: Tensor = calm_control(game).repeat(*lattice.shape, 1)
        self._cold = not isinstance(guess, ChainGame)
        self.upwind = self.trapped = 0.0
        self.crowd: ChainCrowd = self._crowd_of(self._entry.expand(lattice.shape), set())
        if isinstance(guess, ChainGame):
            self.values = guess.lattice.read(guess.values, lattice.t, lattice.z).view_as(self.values)
            self.controls = guess.lattice.read(guess.controls, lattice.t, lattice.z).view_as(self.controls)
            weights, efforts = guess._parts(guess.lattice.at(guess.faced, lattice.times[:, None]))
            self.crowd = ChainCrowd(lattice, lattice.taken_from(guess.lattice, weights), efforts, set())
            self.feedback = guess.feedback.carried(lattice.box == guess.lattice.box)
            self.feasible = guess.feasible
        elif guess is not None:
            sums = [
                guess._replace(weights=guess.weights * u).on(lattice.deposit).sum(2)
                for u in guess.controls.unbind(2)
            ]
            table = torch.cat([guess.on(lattice.deposit), torch.stack(sums, 2)], 2)
            table = table if len(table) == 1 else between(guess.times(game.horizon), table, lattice.times)
            self.crowd = ChainCrowd(lattice, *self._parts(table), set())
        elif not game.options.stationary and not calm_control(game).any():
            calm = motion(game, self.crowd, self.controls.flatten(0, 2))
            self._require_finite(calm[1:], ~lattice.exits)
            self.crowd = self._crowd_of(Generator(lattice, calm).weights(self._entry), set())
        self.faced = torch.cat([self.crowd.weights, self.crowd.efforts], 2)

    def swept(self, faced: Tensor, tolerance: float) -> Self:
        run, (weights, efforts) = copy.copy(self), self._parts(faced)
        if not self.feasible:  # Its control and value are extreme, and a search from them would crawl.
            run.values, run._cold = torch.zeros_like(self.values), True
            run.controls = calm_control(self.game).expand_as(self.controls)
        # Means take negative weights, and clipping would move them. A density or a vanishing crowd does not.
        if self.game.options.absorbs or self.crowd.asked & {"density", "quantile"}:
            total, least = (
                weights.sum((1, 2), keepdim=True),
                self._parts(self.faced)[0].minimum(self.crowd.weights),
            )
            weights = weights.maximum(0.1 * least).clamp_min(1e-100)
            weights *= total.clamp_min(1e-100) / weights.sum((1, 2), keepdim=True)
        run.faced = torch.cat([weights, efforts], 2)
        faced_crowd = ChainCrowd(self.lattice, weights, efforts, self.crowd.asked)
        run.crowd, run.unrest = run._respond(faced_crowd, tolerance)
        run.made = torch.cat([run.crowd.weights, run.crowd.efforts], 2)
        return run

    def gauge(self) -> Callable[[Tensor], Tensor]:
        """A change of weights and efforts as the game feels it, against the size of each sector."""
        nodes, asked, size = len(self.lattice.x), set(self.crowd.asked), self._control_size()
        sectors = self.crowd.weights.sum(2).amax(0).clamp_min(1e-3)[:, None]

        def measure(change: Tensor) -> Tensor:
            weights, efforts = self._parts(change)
            parts = [weights.cumsum(2)]
            if "density" in asked:
                parts.append(0.1 * nodes * weights)
            if "control_mean" in asked:
                parts.append((0.2 * efforts / size).repeat(1, 1, nodes))
            return torch.cat(parts, 2) / sectors

        return measure

    def push(self) -> Tensor:
        """Each state gains agents in proportion to those round it, and all lose as many."""
        weights, efforts = self._parts(self.faced)
        near = weights[..., self.lattice.neighbours].sum(2) + 1e-3 * weights.mean(1, keepdim=True)
        gains = near * self.game.rand(*weights.shape[1:]) ** 4
        gains -= weights * gains.sum((1, 2), keepdim=True) / weights.sum((1, 2), keepdim=True)
        efforts = (
            0.05 * self._control_size() * weights.sum(2, keepdim=True) * self.game.randn(*efforts.shape[1:])
        )
        return torch.cat([gains, efforts], 2)

    def value_distance(self, other: Self) -> float:
        return float((self.law * (self.values[0] - other.values[0]).abs()).sum())

    def restarted(self, starts: InitialLaw) -> Self:
        return type(self)(self.game, self.lattice, starts, self)

    @property
    def cost(self) -> float:
        return float((self.law * self._costs).sum())

    @property
    def law(self) -> Tensor:
        """What the cost is a mean over: the initial law, or the steady crowd if nobody leaves."""
        options = self.game.options
        return self.crowd.weights[0] if options.stationary and not options.absorbs else self.start

    def _parts(self, table: Tensor) -> tuple[Tensor, Tensor]:
        return table[..., : len(self.lattice.x)], table[..., len(self.lattice.x) :]

    def _control_size(self) -> Tensor:
        return (self.crowd.weights[..., None] * self.controls.abs()).sum((1, 2)).mean(0) + 1e-100

    def _respond(self, crowd: ChainCrowd, tolerance: float) -> tuple[ChainCrowd, float]:
        """The crowd that the best response makes, and how far that response may be from its limit."""
        game, lattice, steady = self.game, self.lattice, self.game.options.stationary
        ends, u, moved = self._ends(crowd), self.controls.flatten(0, 2), math.inf
        care = (self.crowd.weights + 1e-3 / len(lattice.states)).flatten()
        if self._cold:  # The first control may cross a wall that constrains.
            u, self._cold = Hamiltonian(game, crowd, self.values).minimise(u, care, tolerance)[0], False
        weights, unrest = self.crowd.weights, math.inf
        for rounds in range(_MOST_POLICIES[steady] + 1):
            now = motion(game, crowd, u)
            self._require_finite(now, ~lattice.exits)
            chain = Generator(lattice, now)
            # Policy iteration doubles the digits in each round, so the last move overstates what is left.
            unrest = moved**2
            if steady:
                guess = torch.where(lattice.exits, ends, self.values)
                self.values = chain.steady_values(now.cost, guess, game.options.discount)
                # But a steady crowd may hinge on a small drift, or on the control where few agents were.
                before, (weights, self.trapped) = weights, chain.steady_weights(self._entry)
                unrest = max(unrest, 0.3 * float((weights - before).cumsum(2).abs().mean(2).max()))
                care = (weights + 1e-3 / len(lattice.states)).flatten()
            else:
                self.values = chain.values(now.cost, ends, game.options.discount)
            if unrest <= tolerance or rounds == _MOST_POLICIES[steady]:
                break
            u, moved = Hamiltonian(game, crowd, self.values).minimise(u, care, 0.3 * tolerance**0.5)
        self.controls = self._with_exits(u.view_as(self.controls))
        weights = weights if steady else chain.weights(self._entry)
        self._costs = now.cost.view_as(self.start) if game.options.ergodic else self.values[0]
        drift = now.drift.view(lattice.shape)
        lacking = drift.abs() * lattice.widths > 4 * now.noise.view(lattice.shape)
        self.upwind = float((weights * lacking).sum() / weights.sum())
        through = (weights * (drift * lattice.outward).clamp_min(0)).sum()
        self.feasible = bool(through <= 1e-2 * (weights * drift.abs()).sum() + 1e-6 * drift.abs().mean())
        return self._crowd_of(weights, crowd.asked), unrest

    def _crowd_of(self, weights: Tensor, asked: set[str]) -> ChainCrowd:
        return ChainCrowd(self.lattice, weights, (weights[..., None] * self.controls).sum(2), asked)

    def _ends(self, crowd: ChainCrowd) -> Tensor:
        """The terminal cost at the last time, and the exit cost on the walls that absorb."""
        game, lattice, ends = self.game, self.lattice, torch.zeros_like(self.values)
        if not game.options.stationary:
            ends[-1] = game.current_terminal_cost(lattice.states, crowd).view_as(ends[-1])
        if game.options.absorbs:
            rows = lattice.exits.expand_as(ends).flatten()
            ends.view(-1)[rows] = game.exit_cost(lattice.t[rows], lattice.z[rows], crowd)
        self._require_finite((ends.flatten(),), torch.ones_like(lattice.exits))
        return ends

    def _with_exits(self, u: Tensor) -> Tensor:
        """Nobody acts on a wall that absorbs, so the control there continues that of the nodes beside it."""
        for end, inward in ((0, 1), (-1, -1)):
            if self.lattice.exits[end]:
                u[:, :, end] = 2 * u[:, :, end + inward] - u[:, :, end + 2 * inward]
        return u if self.game.control_bounds is None else u.clamp(*self.game.control_bounds)

    def _require_finite(self, tables: tuple[Tensor, ...], nodes: Tensor) -> None:
        lattice = self.lattice
        for table in tables:
            if table.sum().isfinite():
                continue
            wrong = ~table.reshape(len(table), -1).isfinite().all(1).view(lattice.shape)
            for row in (wrong & nodes).flatten().nonzero()[:1, 0].tolist():
                state = self.game.options.point("z", lattice.z[row].tolist())
                raise NotFinite(
                    f"The grid reference of {type(self.game.original).__name__} is not finite at t = "
                    f"{lattice.t[row, 0]:.3g} and z = {state}. Keep the game finite there with .clamp() or "
                    "a domain, and its cost bounded below with control_bounds."
                )
