"""The equilibrium on one lattice: a best response by policy iteration, until the crowd repeats itself."""

import math

import torch
from torch import Tensor

from lightning_mfg.evaluation.grid.chain.control import Hamiltonian, motion
from lightning_mfg.evaluation.grid.chain.crowd import ChainCrowd
from lightning_mfg.evaluation.grid.chain.generator import Generator
from lightning_mfg.evaluation.grid.chain.lattice import Lattice, bracket
from lightning_mfg.evaluation.grid.fixed_point import calm_control
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.placed import PlacedGame

_MEMORY = 40  # Sweeps that Anderson's method combines.
_MOST_POLICIES = {False: 6, True: 30}  # In one sweep: with a horizon, and without one.


class ChainGame:
    """The game on a lattice.

    Args:
        starts: The initial law, as states and their masses.
        guess: A solution on any other lattice, to start from.

    Attributes:
        change: How far the last sweep moved the crowd at the worst time, as a share of the box.
        upwind: The share of the crowd whose noise is far too small for central differences.
        trapped: With no horizon, the share of those who start that never leaves.
    """

    def __init__(
        self, game: PlacedGame, lattice: Lattice, starts: tuple[Tensor, Tensor], guess: "ChainGame | None"
    ) -> None:
        self.game, self.lattice, self.start = game, lattice, lattice.deposit(*starts)
        # Nobody has left at time 0, so what falls on a wall that absorbs goes to the node beside it.
        inner = torch.where(lattice.exits, lattice.neighbours.sum(0) - torch.arange(len(lattice.x)), -1)
        self._entry = self.start * ~lattice.exits
        self._entry[:, inner[lattice.exits]] += self.start[:, lattice.exits]
        self.values: Tensor = self.start.new_zeros(lattice.shape)
        self.controls: Tensor = calm_control(game).repeat(*lattice.shape, 1)
        weights = self._entry.expand(lattice.shape)
        if guess is not None:
            self.values = guess.lattice.read(guess.values, lattice.t, lattice.z).view_as(self.values)
            self.controls = guess.lattice.read(guess.controls, lattice.t, lattice.z).view_as(self.controls)
            lower, upper, share = bracket(guess.lattice.edges, lattice.edges)
            below = torch.nn.functional.pad(guess.crowd.weights.cumsum(2), (1, 0))
            below = torch.lerp(below[..., lower], below[..., upper], share)
            weights = guess.lattice.at(below.diff(), lattice.times[:, None])
        self.crowd: ChainCrowd = self._crowd_of(weights, set())
        self.damping: float = 0.5 if guess is None else guess.damping
        self.change, self.cost, self._cold = math.inf, math.nan, guess is None
        self.upwind = self.trapped = 0.0

    def settle(self, tolerance: float, sweeps: int) -> None:
        """Sweep until `change` is within `tolerance`, by Anderson's method with a damping that adapts."""
        tried: list[tuple[Tensor, Tensor, Tensor]] = []  # Crowds, what a sweep adds to each, and its measure.
        crowd, least, nodes = self.crowd, math.inf, len(self.lattice.x)
        for _ in range(sweeps):
            self.crowd, unrest = self._respond(crowd, max(min(0.1 * self.change, 1e-2), tolerance))
            before, after = (torch.cat([each.weights, each.efforts], 2) for each in (crowd, self.crowd))
            measure = self._measure(after - before)
            self.change = max(float(measure.abs().mean(2).amax()), 0.1 * unrest)
            if self.change <= tolerance:
                return
            measure, size = measure.flatten(), float(measure.norm())
            if size > 2 * least:
                self.damping, tried, least = max(self.damping / 2, 0.01), tried[-1:], size
            least = min(least, size)
            tried = [*tried[-_MEMORY:], (before, after - before, measure)]
            plain = before + self.damping * (after - before)
            mixed = _anderson(tried, self.damping)
            # A step against the sweep's own heads for an equilibrium from which any crowd would move away.
            if self._measure(mixed - before).flatten() @ measure < 0:
                mixed, tried = plain, tried[-1:]
            weights = mixed[..., :nodes].maximum(0.1 * before.minimum(after)[..., :nodes])
            total = mixed[..., :nodes].sum((1, 2), keepdim=True).clamp(1e-100, 1)
            weights *= total / weights.sum((1, 2), keepdim=True)
            crowd = ChainCrowd(self.lattice, weights, mixed[..., nodes:], crowd.asked)

    def _respond(self, crowd: ChainCrowd, tolerance: float) -> tuple[ChainCrowd, float]:
        """The crowd that the best response makes, and how far the last round still moved the control."""
        game, lattice, steady = self.game, self.lattice, self.game.options.stationary
        ends, u, moved = self._ends(crowd), self.controls.flatten(0, 2), math.inf
        care = (self.crowd.weights + 1e-3 / len(lattice.states)).flatten()
        if self._cold:  # The first control may cross a wall that constrains.
            u, self._cold = Hamiltonian(game, crowd, self.values).minimise(u, care, tolerance)[0], False
        for rounds in range(_MOST_POLICIES[steady] + 1):
            now = motion(game, crowd, u)
            self._require_finite(now, ~lattice.exits)
            chain = Generator(lattice, now)
            if steady:
                guess = torch.where(lattice.exits, ends, self.values)
                self.values = chain.steady_values(now.cost, guess, game.options.discount)
            else:
                self.values = chain.values(now.cost, ends, game.options.discount)
            # Policy iteration doubles the digits in each round, so the last move overstates what is left.
            if moved**2 <= 0.1 * tolerance or rounds == _MOST_POLICIES[steady]:
                break
            u, moved = Hamiltonian(game, crowd, self.values).minimise(u, care, 0.3 * tolerance**0.5)
        self.controls = self._with_exits(u.view_as(self.controls))
        if steady:
            weights, self.trapped = chain.steady_weights(self._entry)
        else:
            weights = chain.weights(self._entry)
        law = weights[0] if steady and not game.options.absorbs else self.start
        self.cost = float(law.flatten() @ (now.cost if game.options.ergodic else self.values[0].flatten()))
        lacking = now.drift.abs().view(lattice.shape) * lattice.widths > 4 * now.noise.view(lattice.shape)
        self.upwind = float((weights * lacking).sum() / weights.sum())
        return self._crowd_of(weights, crowd.asked), moved**2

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

    def _measure(self, change: Tensor) -> Tensor:
        """A change of weights and efforts as the game feels it, against the size of each sector."""
        nodes, asked = len(self.lattice.x), self.crowd.asked
        parts = [change[..., :nodes].cumsum(2)]
        if "density" in asked:
            parts.append(0.1 * nodes * change[..., :nodes])
        if "control_mean" in asked:
            size = (self.crowd.weights[..., None] * self.controls.abs()).sum((1, 2)).mean(0) + 1e-100
            parts.append((0.2 * change[..., nodes:] / size).repeat(1, 1, nodes))
        return torch.cat(parts, 2) / self.crowd.weights.sum(2).amax(0).clamp_min(1e-3)[:, None]

    def _require_finite(self, tables: tuple[Tensor, ...], nodes: Tensor) -> None:
        lattice = self.lattice
        for table in tables:
            if table.sum().isfinite():
                continue
            wrong = ~table.reshape(len(table), -1).isfinite().all(1).view(lattice.shape)
            for row in (wrong & nodes).flatten().nonzero()[:1, 0].tolist():
                state = self.game.options.point("z", lattice.z[row].tolist())
                raise InputError(
                    f"The grid reference of {type(self.game.original).__name__} is not finite at t = "
                    f"{lattice.t[row, 0]:.3g} and z = {state}. Keep the game finite there with .clamp() or "
                    "a domain, and its cost bounded below with control_bounds."
                )


def _anderson(tried: list[tuple[Tensor, Tensor, Tensor]], damping: float) -> Tensor:
    measures = torch.stack([entry[2] for entry in tried])
    gram = measures @ measures.T
    ridge = (1e-9 * gram.diag() + 1e-100).diag()
    shares = torch.linalg.solve(gram + ridge, torch.ones_like(gram[0]))
    mixed = torch.zeros_like(tried[0][0])
    for share, (crowd, added, _) in zip((shares / shares.sum()).tolist(), tried, strict=True):
        mixed.add_(crowd, alpha=share).add_(added, alpha=share * damping)
    return mixed
