r"""Cournot: producers who run out

Producers sell an exhaustible resource, and leave the market when their reserves are gone. The price falls
with the sales of all who remain. The game has an [absorbing wall](../extended.md) and a discount.

Figure: The reserves of 60 producers (left), the share of producers who remain (middle), and the rate of
production (right). Learnt curves are in colour, and the grid's are dashed.

## The model

A producer sells its reserves $Z_t$ at a rate $u_t$ between 0 and 1, until they reach 0. $Q_t$ is the sales of
all: the share of producers who remain, times their mean rate.

$$
dZ_t = -u_t\,dt + \sigma\,dW_t, \qquad f = -u\,(1 - u - \varepsilon Q_t), \qquad g = 0.
$$

The cost is minus the revenue, and is discounted at the rate $\rho$. Reserves start as a multiple of a
Beta(2, 4) variable.

The model follows Chan and Sircar, *Bertrand and Cournot mean field games*, Applied Mathematics and
Optimization, 2015. The constants are this project's.

## The independent answer

[`mfg.grid_reference`](../grid.md) approximates the game by a Markov chain on a grid, and solves that by
policy iteration. It calls the methods of the game, and uses none of the networks, particles or density
estimates of the solver.
"""

import matplotlib.pyplot as plt
import torch

import lightning_mfg as mfg

game = mfg.Cournot()
solution = mfg.solve(game)
grid = mfg.grid_reference(game)

# Compare the two at every time step of 500 simulated producers, until they leave.
torch.manual_seed(0)
paths = solution.simulate(500)
t, z = paths.t[:-1].repeat_interleave(500), paths.z[:-1].flatten(0, 1)
t, z = (x[paths.present[:-1].flatten()] for x in (t, z))
u, v = grid.control(t, z), grid.value(t, z)
errors = {
    "control": (solution.control(t, z) - u).norm() / u.norm(),
    "value": (solution.value(t, z) - v).abs().sum() / v.abs().sum(),
    "share who remain": (solution.mass(paths.t) - grid.mass(paths.t)).norm() / grid.mass(paths.t).norm(),
}
for name, error in errors.items():
    print(f"Relative error of the {name}: {error:.3%}")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
left.plot(paths.t, paths.z[:, :60, 0], color="C0", linewidth=0.6, alpha=0.6)
left.set(xlabel="time", ylabel="reserves", ylim=0)
middle.plot(paths.t, solution.mass(paths.t), linewidth=3)
middle.plot(paths.t, grid.mass(paths.t), "k--", linewidth=1)
middle.set(xlabel="time", ylabel="share who remain", ylim=0)
line = torch.linspace(0.01, 1.2, 100)[:, None]
for time in (0.0, 2.0, 4.0):
    right.plot(line, solution.control(time, line), linewidth=3, label=f"t = {time}")
    right.plot(line, grid.control(time, line), "k--", linewidth=1)
right.set(xlabel="reserves", ylabel="production")
right.legend()
figure.savefig("cournot.png", dpi=130)
