r"""Flocking: two flocks meet

Two flocks of birds fly at each other, and each bird accelerates to match the velocity of those near it. The
control and the noise act on the velocity alone, so the diffusion is degenerate.

Figure: Contours of the birds' positions and velocities over time (left). The acceleration of a bird in the
first flock, at $x = -0.7$, learnt in colour and on the grid in dashes (right).

## The model

A bird has the position $X_t$ and the velocity $V_t$. With $(Y_t, U_t)$ for those of another bird,

$$
dX_t = V_t\,dt, \qquad dV_t = u_t\,dt + \sigma\,dW_t,
$$

$$
f = c\,|u|^2 + \lambda\,\mathbb{E}\,\frac{|v - U_t|^2}{(1 + |x - Y_t|^2)^\beta}, \qquad g = 0.
$$

The weight of another bird is that of Cucker and Smale. The two flocks start as Gaussians round $-1$ and $1$
on the first axis.

The model follows the flocking game of Carmona and Lacker, *A probabilistic weak formulation of mean field
games and applications*. Each meeting is charged for its own difference in velocity, as in Santambrogio and
Shim, *A Cucker-Smale inspired deterministic mean field game with velocity interactions*, hal-02939190. The
cost is then linear in the crowd, so estimating it from a sample of other birds adds no bias. The constants
are this project's.

## The independent answer

[`mfg.grid_reference`](../grid.md) solves the same game by backward induction on a grid of 61 × 61 nodes. It
calls the methods of the game, and uses none of the networks, particles or losses of the solver. The script
prints its estimate of its own error in the value. It needs `dim=1`, where the state has two components.
"""

import matplotlib.pyplot as plt
import torch

import lightning_mfg as mfg

game = mfg.Flocking()
solution = mfg.solve(game)
grid = mfg.grid_reference(game)

# Compare the two at every time step of 500 simulated birds.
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
solution.plot("crowd", ax=left)
velocity = torch.linspace(0, 1.6, 100)
line = torch.stack([torch.full_like(velocity, -0.7), velocity], -1)
for time in (0.0, 0.4, 0.9):
    right.plot(velocity, solution.control(time, line), linewidth=3, label=f"t = {time}")
    right.plot(velocity, grid.control(time, line), "k--", linewidth=1)
right.set(xlabel="velocity", ylabel="acceleration at x = −0.7")
right.legend()
figure.savefig("flocking.png", dpi=130)
