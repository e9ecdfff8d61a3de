r"""RingRoad: a traffic jam dissolves

Drivers on a ring choose their speed, and speed costs more where the road is full. The state lies on a circle,
the control is bounded, and the cost reads the crowd's [density](../extended.md) at the driver's own place.

Figure: The density of cars over time (left). The density and the speed at three times, learnt in colour and
on the grid in dashes (middle and right).

## The model

The ring has length 1, and the speed $u$ lies between 0 and 1. With $\rho(t, z)$ for the density of cars,
which is 1 on a full road,

$$
dZ_t = u_t\,dt + \sigma\,dW_t, \qquad f = \frac{u^2}{2} - u + u\,\rho(t, z), \qquad g = 0.
$$

The cars start in a jam:

$$
\rho(0, z) = \rho_0 + \rho_1\,e^{-(z - 1/2)^2 / 2\ell^2}.
$$

The model follows Huang, Di, Du and Chen, *A game-theoretic framework for autonomous vehicles velocity
control: bridging microscopic differential games and macroscopic mean field games*, arXiv:1903.06053. The
noise is this project's.

## The independent answer

[`mfg.grid_reference`](../grid.md) approximates the game by a Markov chain on a grid, and solves that by
policy iteration. It calls the methods of the game, and uses none of the networks, particles or density
estimates of the solver.
"""

import matplotlib.pyplot as plt
import torch

import lightning_mfg as mfg

game = mfg.RingRoad()
solution = mfg.solve(game, tolerance=0.02)
grid = mfg.grid_reference(game)

# Compare the two at every time step of 500 simulated drivers.
torch.manual_seed(0)
paths = solution.simulate(500)
t, z = paths.t[:-1].repeat_interleave(500), paths.z[:-1].flatten(0, 1)
u, v = grid.control(t, z), grid.value(t, z)
errors = {
    "control": (solution.control(t, z) - u).norm() / u.norm(),
    "value": (solution.value(t, z) - v).abs().sum() / v.abs().sum(),
    "density": (grid.density(t, z) / solution.density(t, z) - 1).abs().mean(),
}
for name, error in errors.items():
    print(f"Relative error of the {name}: {error:.3%}")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
ring = torch.linspace(0, 1, 200)[:, None]
cars = game.cars * torch.stack([solution.density(time, ring) for time in paths.t], -1)
figure.colorbar(left.contourf(paths.t, ring[:, 0], cars, 12, cmap="magma_r"))
left.set(xlabel="time", ylabel="position", title="density of cars")
for time in (0.0, 0.3, 1.0):
    middle.plot(ring, game.cars * solution.density(time, ring), linewidth=3, label=f"t = {time}")
    middle.plot(ring, game.cars * grid.density(time, ring), "k--", linewidth=1)
    right.plot(ring, solution.control(time, ring), linewidth=3)
    right.plot(ring, grid.control(time, ring), "k--", linewidth=1)
middle.set(xlabel="position", ylabel="density of cars")
right.set(xlabel="position", ylabel="speed")
middle.legend()
figure.savefig("ring_road.png", dpi=130)
