"""What the grid reference of an extended game offers."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from lightning_mfg.evaluation.grid.chain.equilibrium import ChainGame
from lightning_mfg.problem.arguments import as_states, as_times, is_one_time
from lightning_mfg.problem.errors import InputError
from lightning_mfg.problem.population import Components, placed_for_density


class ChainReference:
    """An equilibrium on two lattices, extrapolated to a spacing of zero, and called like a `Solution`.

    Attributes:
        cost: The mean of v(0, ·) over the initial law. With no horizon and no exit it is the mean over the
            steady crowd, or with no discount either, the long-run average cost.
        error: An estimate of the error of `cost`, and of the mean error of v(0, ·) over the same law.
        relative_error: The part that is due to the spacing, over the crowd at all times, against v.
        box: The lowest and highest corner of the grid, (2, d). Past it the answers are those at its edge.
        game, points: What it was solved for.
    """

    def __init__(self, coarse: ChainGame, fine: ChainGame, points: int, others: float) -> None:
        """`others` is the error of v(0, ·) that is not due to the spacing."""
        self.game, self.points = fine.game.original, points
        self._game, self._coarse, self._fine, lattice = fine.game, coarse, fine, fine.lattice
        # Halving the spacing leaves half the error of upwind differences, and a quarter of central ones'.
        self._beyond = 1.0 if fine.upwind > 0.5 else 1 / 3
        self.cost = fine.cost + self._beyond * (fine.cost - coarse.cost)
        rough = coarse.lattice.read(coarse.values, lattice.t, lattice.z).view(lattice.shape)
        errors, weights = self._beyond * (fine.values - rough).abs(), fine.crowd.weights
        self.error = float((fine.law * errors[0]).sum()) + others
        size = (weights * fine.values.abs()).sum().maximum(weights.sum() * fine.least_value) + 1e-12
        self.relative_error = float((weights * errors).sum() / size)
        self.box = torch.stack([lattice.space.low, lattice.space.high])
        self.box[:, lattice.space.continuous] = self.box.new_tensor(lattice.box)[:, None]

    def value(self, t: Any, z: Any) -> Tensor:
        """The cost to go from each state, in money of its own time, shape (n,)."""
        return self._of_states(lambda run, t, z: run.lattice.read(run.values, t, z), t, z)

    def control(self, t: Any, z: Any) -> Tensor:
        """The feedback control, shape (n, m)."""
        u = self._of_states(lambda run, t, z: run.lattice.read(run.controls, t, z), t, z)
        bounds = self._game.control_bounds
        return u if bounds is None else u.clamp(*(side.to(u) for side in bounds))

    def density(self, t: Any, z: Any, components: Components = None) -> Tensor:
        """The crowd's density at each state, shape (n,), as `population.density`; 0 outside the box."""
        dim, lattice = self._game.state_dim, self._fine.lattice
        if isinstance(components, Iterable) and not isinstance(components, str):
            components = list(components)
        try:
            given = as_states(z, dim)
        except InputError:
            if components is None:
                raise
            given = as_states(z, len(components) if isinstance(components, list) else 1)
        states, listed = placed_for_density(given, components, dim, self._game.options)
        density = self._of_states(lambda run, t, z: run.crowd.density(z, t, listed), t, states).clamp_min(0)
        if lattice.closed or lattice.axis is None or lattice.axis not in listed:
            return density
        x = states[:, lattice.axis]
        return density * ((x >= lattice.box[0]) & (x <= lattice.box[1]))

    def mean(self, t: Any) -> Tensor:
        """The mean state of those who have not left: (d,) for one time, and (n, d) for n."""
        return self._of_times(lambda run, t: run.crowd.mean(t), t)

    def mass(self, t: Any) -> Tensor:
        """The share that has not left: a number for one time, and (n,) for n."""
        return self._of_times(lambda run, t: run.crowd.mass(t), t).clamp(0, 1)

    def __repr__(self) -> str:
        name = type(self.game).__name__
        return f"ChainReference({name}, cost={self.cost:.6g}, error={self.error:.2g})"

    def _of_states(self, read: Callable[[ChainGame, Tensor, Tensor], Tensor], t: Any, z: Any) -> Tensor:
        states = as_states(z, self._game.state_dim)
        x = states.detach().to("cpu", torch.float64)
        times = as_times(t, self._game.original.horizon, len(x)).detach().cpu()
        return self._limit(lambda run: read(run, times, x)).to(states)

    def _of_times(self, read: Callable[[ChainGame, Tensor], Tensor], t: Any) -> Tensor:
        times = as_times(t, self._game.original.horizon).detach().cpu()
        result = self._limit(lambda run: read(run, times)).to(torch.get_default_dtype())
        return result[0] if is_one_time(t) else result

    def _limit(self, read: Callable[[ChainGame], Tensor]) -> Tensor:
        return torch.lerp(read(self._coarse), read(self._fine), 1 + self._beyond)
