r"""Evacuation: leaving a room

People hurry out of a square room by a door in one side, and moving costs more where the crowd is dense. The
game has [reflecting and absorbing walls, and reads a density](../extended.md) in two dimensions.

Figure: The density of those who are still in the room, at two times, with arrows for the control (left and
middle). The share who remain (right). The door is red, and dashed lines are the finite differences.

## The model

The room is the unit square. People leave when they reach the side $x = 1$, and the other three sides reflect
them. With $\rho(t, z)$ for the density of those who remain, times their share,

$$
dZ_t = u_t\,dt + \sigma\,dW_t, \qquad f = \frac{1 + \gamma \rho}{2} |u|^2 + c, \qquad g = e(y) + A\,(1 - x).
$$

Leaving at the height $y$ costs

$$
e(y) = H \big(1 - e^{-(y - y_0)^2 / 2\ell^2}\big),
$$

which is 0 at the door and rises to $H$ beside it. The whole side absorbs, so some people leave beside the
door and pay for it. At the start, $x / 0.6$ and $y$ are independent Beta(2, 2) variables.

The congestion follows Lachapelle and Wolfram, *On a mean field game approach modeling congestion and aversion
in pedestrian crowds*, Transportation Research Part B, 2011. The room, the form of the costs and the constants
are this project's.

## The independent answer

`mfg.grid_reference` does not take walls in two dimensions, so the script solves the equations of the
equilibrium itself, in NumPy:

$$
-\partial_t v = \frac{\sigma^2}{2} \Delta v - \frac{|\nabla v|^2}{2 (1 + \gamma \rho)} + c, \qquad
\partial_t \rho = \frac{\sigma^2}{2} \Delta \rho - \nabla \cdot (\rho u), \qquad
u = -\frac{\nabla v}{1 + \gamma \rho}.
$$

It takes explicit steps with central differences, and solves the two equations in turn until the density
settles. It uses nothing of the package but the game's constants. The cost on a grid with half as many cells
along each side shows how accurate it is. The errors are weighted by the density, at ten times.

## Reading the result

The density has the largest error. It is estimated from particles in two dimensions, and their sampling noise
shows in the figure as ragged contours.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch

import lightning_mfg as mfg

game = mfg.Evacuation()
solution = mfg.solve(game, tolerance=0.03)


def finite_differences(cells):
    """The cells' centres, and the value, the control and the density at evenly spaced times from 0 to T."""
    h, steps, diffusion = 1 / cells, 10 * (cells**2 // 25), game.volatility**2 / 2
    dt, axis = game.horizon / steps, (np.arange(cells) + 0.5) * h
    x, y = np.meshgrid(axis, axis, indexing="ij")
    leaving = game.wall_cost * (1 - np.exp(-0.5 * ((axis - game.door) / game.door_width) ** 2))
    bordered = np.ix_(*[np.arange(-1, cells + 1).clip(0, cells - 1)] * 2)

    def neighbours(field, at_exit):
        """East, west, north and south. Past a wall the field is mirrored, and at the exit it is `at_exit`."""
        wide = field[bordered]
        wide[-1, 1:-1] = 2 * at_exit - field[-1]
        return np.stack([wide[2:, 1:-1], wide[:-2, 1:-1], wide[1:-1, 2:], wide[1:-1, :-2]])

    first = (x * (0.6 - x)).clip(0) * y * (1 - y)
    rho = np.repeat([first / first.mean()], steps + 1, 0)
    v, u = np.empty_like(rho), np.zeros((steps + 1, 2, cells, cells))
    v[-1] = leaving + game.final_cost * (1 - x)
    for _ in range(50):
        for k in range(steps, -1, -1):
            around, drag = neighbours(v[k], leaving), 1 + game.congestion * rho[k]
            u[k] = (around[1::2] - around[::2]) / (2 * h * drag)
            if k:
                spreading = diffusion * (around - v[k]).sum(0) / h**2
                v[k - 1] = v[k] + dt * (spreading - drag * (u[k] ** 2).sum(0) / 2 + game.urgency)
        before = rho.copy()
        for k in range(steps):
            around = neighbours(rho[k], 0)
            faces = (around + rho[k]) / 2
            outwards = (v[k] - neighbours(v[k], leaving)) / (h * (1 + game.congestion * faces))
            rho[k + 1] = rho[k] + dt * (diffusion * (around - rho[k]) / h - faces * outwards).sum(0) / h
        if np.abs(rho - before).max() < 1e-3:
            return axis, *(table[:: steps // 10] for table in (v, np.moveaxis(u, 1, -1), rho))
    raise RuntimeError("The density did not settle.")


_, coarse_v, _, coarse_rho = finite_differences(20)
axis, v, u, rho = finite_differences(40)

times, room = np.linspace(0, game.horizon, 11), torch.cartesian_prod(*[torch.tensor(axis)] * 2)
learnt_v = np.stack([solution.value(t, room) for t in times]).reshape(v.shape)
learnt_u = np.stack([solution.control(t, room) for t in times]).reshape(u.shape)
learnt_rho = np.stack([solution.mass(t) * solution.density(t, room) for t in times]).reshape(rho.shape)
weights = rho * (times < game.horizon)[:, None, None]
errors = {
    "control": np.sqrt((weights * ((learnt_u - u) ** 2).sum(-1)).sum() / (weights * (u**2).sum(-1)).sum()),
    "value": (weights * np.abs(learnt_v - v)).sum() / (weights * np.abs(v)).sum(),
    "density": np.abs(learnt_rho - rho)[:-1].sum() / weights.sum(),
}
for name, error in errors.items():
    print(f"Relative error of the {name}: {error:.3%}")
costs = solution.metrics["cost"], (rho[0] * v[0]).mean(), (coarse_rho[0] * coarse_v[0]).mean()
print("Cost: {:.4f} learnt, {:.4f} on 40 × 40 cells, {:.4f} on 20 × 20".format(*costs))

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.4), layout="compressed")
for axes, k in [(left, 2), (middle, 5)]:
    shades = axes.contourf(axis, axis, learnt_rho[k].T, 5, cmap="Blues")
    axes.contour(axis, axis, rho[k].T, shades.levels[1:], colors="k", linestyles="--", linewidths=0.8)
    axes.quiver(axis[2::5], axis[2::5], *learnt_u[k, 2::5, 2::5].T, color="C1")
    axes.plot([1, 1], game.door + game.door_width * np.array([-1, 1]), "C3", linewidth=5, clip_on=False)
    axes.set(xlabel="x", ylabel="y", xlim=(0, 1), ylim=(0, 1), aspect="equal", title=f"t = {times[k]:.1f}")
    figure.colorbar(shades)
right.plot(times, solution.mass(times), linewidth=3)
right.plot(times, rho.mean((1, 2)), "k--", linewidth=1)
right.set(xlabel="time", ylabel="share who remain", ylim=0)
figure.savefig("evacuation.png", dpi=130)
