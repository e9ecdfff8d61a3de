r"""CrowdMotion: pedestrians and pillars

Pedestrians cross a square to a door, between and round two pillars. Moving costs more where it is crowded,
while standing in a crowd costs nothing. This is congestion: the crowd multiplies the cost of the control.

Figure: Paths past the pillars (left). The velocity along the line $x = -0.5$, just before the pillars, learnt
in colour and on the grid in dashes (right).

## The model

With $Y_t$ for the position of another pedestrian, $\rho$ says how crowded a place is, from 0 to 1:

$$
dZ_t = u_t\,dt + \sigma\,dW_t, \qquad \rho(t, z) = \mathbb{E}\,e^{-|z - Y_t|^2 / 2\ell^2},
$$

$$
f = c\,(1 + \gamma \rho)\,|u|^2 + H \sum_k e^{-|z - o_k|^2 / 2r^2}, \qquad g = A\,|z - z^*|^2.
$$

Pedestrians start as a Gaussian round $(-1.5, 0)$, and the door $z^*$ is at $(1.5, 0)$. The pillars at $o_k$
are costs, not walls.

The non-local congestion follows Achdou and Laurière, *Mean field type control with congestion*, and is played
here as a game. The pillars and the constants are this project's.

## The independent answer

[`mfg.grid_reference`](../grid.md) solves the same game by backward induction on a grid of 61 × 61 nodes. It
calls the methods of the game, and uses none of the networks, particles or losses of the solver. The script
prints its estimate of its own error in the value.
"""

import matplotlib.pyplot as plt
import torch

import lightning_mfg as mfg

game = mfg.CrowdMotion()
solution = mfg.solve(game)
grid = mfg.grid_reference(game)

# Compare the two at every time step of 500 simulated pedestrians.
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

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
left.plot(*paths.z[:, :60].unbind(-1), color="C0", linewidth=0.5, alpha=0.6)
for centre in game.obstacles.tolist():
    left.add_patch(plt.Circle(centre, game.radius, color="grey"))
left.plot(*game.door, "C3X", markersize=9, label="door")
left.set(xlabel="x", ylabel="y", aspect="equal")
left.legend()
y = torch.linspace(-1.2, 1.2, 100)
line = torch.stack([torch.full_like(y, -0.5), y], -1)
right.plot(y, solution.control(0.4, line), linewidth=3, label=["along x", "along y"])
right.plot(y, grid.control(0.4, line), "k--", linewidth=1)
right.set(xlabel="y", ylabel="velocity at x = −0.5 and t = 0.4")
right.legend()
figure.savefig("crowd_motion.png", dpi=130)
