r"""Kuramoto: a sweep across a phase transition

Oscillators steer their phase, and pay for being out of step with the others. If that cost is low they stay
spread evenly round the circle, and above a threshold they synchronise. A [sweep](../tolerance.md) solves the
game for six couplings, each from the solution before it.

Figure: The order of the steady crowd against the coupling (left). The crowd's density at each coupling,
turned so that its mean phase is 0 (right).

## The model

The phase $Z_t$ lies on a circle of length $2\pi$, and $Y$ is the phase of another oscillator:

$$
dZ_t = u_t\,dt + \sigma\,dW_t, \qquad f = \frac{u^2}{2} + \kappa\,\mathbb{E}\big[1 - \cos(z - Y)\big].
$$

Costs are discounted at the rate $\rho$. There is no horizon; with a finite one, $g = 0$. Phases start with a
density in proportion to $1 + \cos(z) / 2$.

The **order** $R = |\mathbb{E}\,e^{iZ}|$ is 0 for a uniform crowd and 1 for a crowd in perfect step. The
uniform crowd is always a steady equilibrium. Above the threshold

$$
\kappa_c = \rho \sigma^2 + \frac{\sigma^4}{2},
$$

which is 1 with the default constants, there is also one that gathers. It may gather at any phase, so two runs
can differ by a turn of the circle.

The model follows Carmona, Cormier and Soner, *Synchronization in a Kuramoto mean field game*,
arXiv:2210.12912.

## The independent answer

If the crowd gathers at the phase 0, an oscillator feels it only through the pull $\gamma = \kappa R$. Up to a
constant, its value solves

$$
\rho v = -\gamma \cos z - \frac{1}{2} (\partial_z v)^2 + \frac{\sigma^2}{2} \partial_z^2 v,
$$

and the steady density is in proportion to $e^{-2v / \sigma^2}$. So each $\gamma$ gives an order $R$, and the
coupling $\kappa = \gamma / R$ at which that order is an equilibrium. The script traces this curve with
SciPy's solver of boundary value problems, and uses nothing of the package but the game's constants.

## Reading the result

The errors here are absolute, since the known order is 0 below the threshold. Near the threshold a crowd
[settles very slowly](../convergence.md#games-that-are-hard), and the script stops each run after 800
iterations. The run just below the threshold starts from a crowd that has gathered, and has not quite spread
out by then. Its error is the largest, and its verdict fails.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_bvp, trapezoid

import lightning_mfg as mfg

couplings = [4.0, 2.0, 1.5, 1.2, 0.8, 0.5]
sweep = mfg.sweep(lambda coupling: mfg.Kuramoto(coupling), couplings, tolerance=0.02, max_steps=800)

game = mfg.Kuramoto()
rho, variance = 0.5, game.volatility**2
threshold = rho * variance + variance**2 / 2


def order_under(pull):
    """The order of oscillators who feel this pull. The value is even, so half of the circle is enough."""

    def slopes(z, y):
        return [y[1], 2 * (rho * y[0] + pull * np.cos(z) + y[1] ** 2 / 2) / variance]

    z = np.linspace(0, np.pi, 200)
    value = solve_bvp(slopes, lambda first, last: [first[1], last[1]], z, np.zeros((2, 200))).sol(z)[0]
    density = np.exp(-2 * value / variance)
    return trapezoid(density * np.cos(z)) / trapezoid(density)


pulls = np.linspace(0.01, 3.6, 150)
orders = np.array([order_under(pull) for pull in pulls])

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
left.plot([0, threshold, *(pulls / orders)], [0, 0, *orders], "k--", linewidth=1, label="known")
turn, errors = np.linspace(-np.pi, np.pi, 200), {}
print("coupling   learnt order   known order")
for coupling, solution in zip(sweep.values, sweep.solutions, strict=True):
    centre = np.exp(1j * solution.population(0).numpy()).mean()
    known = np.interp(coupling, pulls / orders, orders**2, left=0) ** 0.5
    errors[f"order at {coupling}"] = abs(abs(centre) - known)
    print(f"{coupling:8}   {abs(centre):12.4f}   {known:11.4f}")
    left.plot(coupling, abs(centre), "o", markersize=8)
    phases = (turn[:, None] + np.angle(centre)) % (2 * np.pi)
    right.plot(turn, solution.density(0, phases), linewidth=2, label=f"κ = {coupling}")
print(f"Largest absolute error of the order: {max(errors.values()):.4f}")

left.set(xlabel="coupling κ", ylabel="order R")
right.set(xlabel="phase", ylabel="density")
left.legend()
right.legend()
figure.savefig("kuramoto.png", dpi=130)
