r"""Barrier: two ways round

Agents walk to a target, and avoid both a costly point and each other. Those who start behind the point must
choose a side, so the control jumps along a line. Such a game is
[hard for this solver](../convergence.md#games-that-are-hard), and this page shows what that looks like.

Figure: Paths round the barrier, with a dot at the end of each (left). The learnt value half way through
(middle). The distance between the learnt control and the grid's at the start (right), which is largest just
behind the barrier, where agents choose their side.

## The model

With $Y_t$ for the state of another agent, $o$ for the barrier and $z^*$ for the target,

$$
dZ_t = u_t\,dt + \frac{c_1}{\sqrt{d}} \sum_{i=1}^{d} \sin(i + Z_{t,i})\,dW_t,
$$

$$
f = \frac{c_0}{1 + c_2 |z - o|^2} + c_3 |u|^2 + \mathbb{E}\,e^{-c_F |z - Y_t|^2}, \qquad
g = \frac{c_4}{2} |z - z^*|^2.
$$

The noise depends on the state, and vanishes in places. Agents start from a standard Gaussian.

The game and its constants are from section 4.4 of
Fang, Wang, Wu, Zhang and Zhou, *Deep policy iteration for high-dimensional mean-field games with
regenerative reformulation*, arXiv:2604.26782. The paper gives no target, so the default is this project's.

## The independent answer

[`mfg.grid_reference`](../grid.md) solves the same game by backward induction on a grid of 61 × 61 nodes. It
calls the methods of the game, and uses none of the networks, particles or losses of the solver. The script
prints its estimate of its own error in the value. It needs `dim` to be 1 or 2.

## Reading the result

The value has a ridge between the two ways round. The networks round it off, and the grid blurs it over a
cell, so near the ridge neither control is exact. The verdict fails for the control, and rightly so. The value
and the cost are much less affected.
"""

import matplotlib.pyplot as plt
import torch

import lightning_mfg as mfg

game = mfg.Barrier()
solution = mfg.solve(game)
grid = mfg.grid_reference(game)

# Compare the two at every time step of 500 simulated agents.
torch.manual_seed(0)
paths = solution.simulate(500)
t, z = paths.t[:-1].repeat_interleave(500), paths.z[:-1].flatten(0, 1)
u, v = grid.control(t, z), grid.value(t, z)
errors = {
    "control": (solution.control(t, z) - u).norm() / u.norm(),
    "value": (solution.value(t, z) - v).abs().sum() / v.abs().sum(),
}
for name, error in errors.items():
    print(f"Relative error of the {name}: {error:.3%}")
print(f"Cost: {solution.metrics['cost']:.4f} learnt, {grid.cost:.4f} ± {grid.error:.1g} on the grid")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
left.plot(*paths.z[:, :120].unbind(-1), color="C0", linewidth=0.6, alpha=0.6)
left.plot(*paths.z[-1, :120].T, "C0.", markersize=4)
solution.plot("value_plane", ax=middle)
middle.set(xlabel="x", ylabel="y")
axis = torch.linspace(-2, 2.5, 120)
plane = torch.cartesian_prod(axis, axis)
miss = (solution.control(0.0, plane) - grid.control(0.0, plane)).norm(dim=-1).view(120, 120)
shades = right.contourf(axis, axis, miss.T, [0.1, 0.3, 1, 3, 10], cmap="Oranges", norm="log", extend="max")
figure.colorbar(shades, label="error of the control", format="%g")
for axes in (left, right):
    axes.plot(*game.barrier, "o", color="gold", markeredgecolor="k", markersize=9)
    axes.plot(*game.target, "C3X", markersize=9)
    axes.set(xlabel="x", ylabel="y", xlim=(-2, 2.5), ylim=(-2, 2.5))
figure.savefig("barrier.png", dpi=130)
