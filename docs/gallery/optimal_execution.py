r"""OptimalExecution: the price of anarchy

Traders sell off an inventory, and their sales together push the price down for good. Whoever still holds
stock while the others sell loses money, so all rush to sell. A [planner](../planner.md) who chose for all
would sell more slowly. The **price of anarchy** is the cost of the equilibrium over that of the planner.

Figure: The traders' mean inventory (left) and mean rate of selling (right), in the equilibrium and under the
planner. Learnt curves are in colour, and exact ones are dashed.

## The model

A trader's inventory $Z_t$ changes at the rate $u_t$, and $\bar{u}_t$ is the mean rate of all traders:

$$
dZ_t = u_t\,dt + \sigma\,dW_t, \qquad f = \kappa u^2 + \phi z^2 - \alpha \bar{u}_t z, \qquad g = A z^2.
$$

Inventories start as a Gaussian with the mean $m_0$ and the standard deviation $s$.

The model follows Cardaliaguet and Lehalle, *Mean field game of controls and an application to trade
crowding*, arXiv:1610.09904. Cash and price are left out of the state, since the cost does not depend on them.
The noise in the inventory and the constants are this project's.

## The independent answer

In the equilibrium the value is quadratic in $z$, and `game.reference()` integrates the Riccati equations of
its coefficients with SciPy.

The planner's problem has a closed form. The mean inventory $m_t$ changes at the rate $\bar{u}_t$, so the
price impact costs $\alpha (m_0^2 - m_T^2) / 2$ on average, however the sales are timed. What remains are two
problems of one agent: that of the mean, with the final cost $A - \alpha/2$, and that of a trader's distance
from the mean, with the final cost $A$. With $\omega = \sqrt{\phi / \kappa}$ and

$$
y_B(t) = \cosh \omega (T - t) + \frac{B}{\kappa \omega} \sinh \omega (T - t), \qquad
a_B(t) = -\kappa \frac{\dot{y}_B(t)}{y_B(t)},
$$

the planner's cost is

$$
\left(a_{A - \alpha/2}(0) + \frac{\alpha}{2}\right) m_0^2 + a_A(0)\,s^2 + \sigma^2 \kappa \log y_A(0).
$$

Training reads neither answer.
"""

import matplotlib.pyplot as plt
import torch

import lightning_mfg as mfg

game = mfg.OptimalExecution()
anarchy = mfg.price_of_anarchy(game)
exact = game.reference()

kappa, alpha, A = game.temporary_impact, game.permanent_impact, game.final_cost
omega, start = (game.risk_aversion / kappa) ** 0.5, torch.tensor(0.0)


def y(B, t):
    left = omega * (game.horizon - t)
    return left.cosh() + B / (kappa * omega) * left.sinh()


def a(B, t):
    left = omega * (game.horizon - t)
    return (kappa * omega * left.sinh() + B * left.cosh()) / y(B, t)


def planned_mean(t):
    return game.inventory * y(A - alpha / 2, t) / y(A - alpha / 2, start)


def planned_control(t, z):
    mean = planned_mean(t)
    return -(a(A - alpha / 2, t) * mean + a(A, t) * (z - mean)) / kappa


planned_cost = (
    (a(A - alpha / 2, start) + alpha / 2) * game.inventory**2
    + a(A, start) * game.spread**2
    + game.volatility**2 * kappa * y(A, start).log()
)
# The value is quadratic, so its mean at these two points is its mean over the Gaussian start.
selfish_cost = exact.value(0.0, [[game.inventory - game.spread], [game.inventory + game.spread]]).mean()
price = selfish_cost / planned_cost
print(f"Price of anarchy: {anarchy.value:.4f} ± {anarchy.error:.4f} learnt, {price:.4f} exact")

torch.manual_seed(0)
errors = {"price of anarchy": abs(anarchy.value / price - 1)}
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
for name, solution, control, mean in [
    ("equilibrium", anarchy.game, exact.control, exact.mean),
    ("planner", anarchy.planner, planned_control, planned_mean),
]:
    # Compare the controls at every time step of 500 simulated traders.
    paths = solution.simulate(500)
    t, z = paths.t[:-1].repeat_interleave(500)[:, None], paths.z[:-1].flatten(0, 1)
    errors[f"{name}'s control"] = (solution.control(t, z) - control(t, z)).norm() / control(t, z).norm()

    # The exact controls are linear in the inventory, so the mean rate is the rate at the mean.
    times = paths.t[:, None]
    left.plot(times, solution.mean(times), linewidth=3, label=name)
    left.plot(times, mean(times), "k--", linewidth=1)
    right.plot(times, -solution.control(times, solution.mean(times)), linewidth=3)
    right.plot(times, -control(times, mean(times)), "k--", linewidth=1)
for name, error in errors.items():
    print(f"Relative error of the {name}: {error:.3%}")

left.set(xlabel="time", ylabel="mean inventory")
right.set(xlabel="time", ylabel="mean rate of selling")
left.legend()
figure.savefig("optimal_execution.png", dpi=130)
