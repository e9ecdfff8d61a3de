"""What the grid reference offers."""

from typing import Any

import torch
from torch import Tensor

from lightning_mfg.evaluation.grid.fixed_point import GridGame
from lightning_mfg.problem.arguments import as_states, as_times, is_one_time


class GridReference:
    """An equilibrium on a grid, extrapolated to a time step of zero, and called like a `Solution`.

    Attributes:
        cost: The equilibrium's cost: the mean of v(0, ·) over the initial law.
        error: An estimate of the error of `cost`, and of the mean error of v(0, ·) over the same law.
        box: The lowest and highest corner of the grid, (2, d). Outside it the answers are extrapolated.
        game, points: What it was solved for.
    """

    def __init__(self, coarse: GridGame, fine: GridGame, error: float) -> None:
        self._game, self._grid, self._times, self.error = fine.game, fine.grid, coarse.times, error
        self.game, self.points = fine.game.original, fine.grid.points
        self._values = 2 * fine.values[::2] - coarse.values
        if self._game.options.discount:  # The grid's costs are in money of time 0.
            self._values /= self._game.discount_factor(self._times[:, None])[:, None]
        self._controls = 2 * fine.controls[::2] - coarse.controls
        self._means = (2 * fine.crowd.weights[::2] - coarse.crowd.weights) @ fine.grid.nodes
        self.cost = 2 * fine.cost - coarse.cost
        self.box = torch.stack([fine.grid.low, fine.grid.high])

    def value(self, t: Any, z: Any) -> Tensor:
        """The cost to go from each state, in money of its own time, shape (n,)."""
        grid = self._grid
        return self._evaluate(self._values, lambda v, x: grid.expand(grid.fit(v), x)[0], t, z)

    def control(self, t: Any, z: Any) -> Tensor:
        """The feedback control, shape (n, m)."""
        u, bounds = self._evaluate(self._controls, self._grid.interpolate, t, z), self._game.control_bounds
        return u if bounds is None else u.clamp(*(side.to(u) for side in bounds))

    def mean(self, t: Any) -> Tensor:
        """The crowd's mean state: (d,) for one time, and (n, d) for n."""
        time_indices, shares = self._stencil(as_times(t, self._game.horizon).cpu(), len(self._means))
        mean = (shares[..., None] * self._means[time_indices]).sum(1).to(torch.get_default_dtype())
        return mean[0] if is_one_time(t) else mean

    def __repr__(self) -> str:
        name = type(self.game).__name__
        return f"GridReference({name}, cost={self.cost:.6g}, error={self.error:.2g})"

    def _evaluate(self, table: Tensor, read: Any, t: Any, z: Any) -> Tensor:
        states = as_states(z, self._game.state_dim)
        x = states.detach().to("cpu", torch.float64)
        time_indices, shares = self._stencil(as_times(t, self._game.horizon, len(x)).cpu(), len(table))
        if len(time_indices) == 1:
            return read(torch.tensordot(shares[0], table[time_indices[0]], 1), x).to(states)
        result = x.new_zeros(len(x), *table.shape[2:])
        for time_index in time_indices.unique():
            rows, place = (time_indices == time_index).nonzero().T
            result[rows] += shares[rows, place].view(-1, *[1] * (result.ndim - 1)) * read(
                table[time_index], x[rows]
            )
        return result.to(states)

    def _stencil(self, t: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """For times (n, 1): the four nearest of the first `count` grid times, and their cubic weights."""
        first = (torch.searchsorted(self._times, t.detach().contiguous()) - 2).clamp(0, count - 4)
        time_indices = first + torch.arange(4)
        knots = self._times[time_indices]
        ratios = (t - knots)[:, None] / (knots[:, :, None] - knots[:, None])
        return time_indices, ratios.masked_fill(torch.eye(4, dtype=torch.bool), 1).prod(2)
