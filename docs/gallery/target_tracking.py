r"""TargetTracking: a chase round a circle

Agents chase a target that goes once round the unit circle, and keep away from each other. Their aversion is a
kernel between pairs of agents, so the game has no closed form.

Figure: Contours of the crowd over time, and the target's circle (left). The control at the crowd's mean,
learnt in colour and on the grid in dashes (right).

## The model

With $Y_t$ for the state of another agent,

$$
dZ_t = u_t\,dt + \sigma\,dW_t, \qquad
f = c_1 |z - z^*_t|^2 + c_2 |u|^2 + \mathbb{E}\,e^{-c_F |z - Y_t|^2}, \qquad
g = \frac{c_4}{2} |z - z^*_T|^2.
$$

The target $z^*_t$ has the components $\sin(2\pi t + i\pi/2)$, for $i = 1, \dots, d$. Agents start uniform
between $-1$ and $1$ on the first axis.

The game and its constants are from section 4.3 of
Fang, Wang, Wu, Zhang and Zhou, *Deep policy iteration for high-dimensional mean-field games with
regenerative reformulation*, arXiv:2604.26782.

## The independent answer

[`mfg.grid_reference`](../grid.md) solves the same game by backward induction on a grid of 61 × 61 nodes. It
calls the methods of the game, and uses none of the networks, particles or losses of the solver. The script
prints its estimate of its own error in the value. It needs `dim` to be 1 or 2.
"""

import matplotlib.pyplot as plt
import torch

import lightning_mfg as mfg

game = mfg.TargetTracking()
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

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
solution.plot("crowd", ax=left)
left.set(xlabel="x", ylabel="y")
times = torch.linspace(0, 0.98, 100)
mean = grid.mean(times)
right.plot(times, solution.control(times, mean), linewidth=3, label=["along x", "along y"])
right.plot(times, grid.control(times, mean), "k--", linewidth=1)
right.set(xlabel="time", ylabel="velocity at the mean")
right.legend()
figure.savefig("target_tracking.png", dpi=130)
