r"""Aiyagari: saving against a fall in income

Households save because their income may fall and they cannot borrow. A firm rents their wealth as capital,
which sets the interest rate and the wage. The game has a [state constraint, jumps and no
horizon](../extended.md), so its solution is a steady state.

Figure: Consumption (left) and saving (middle) at each level of income, learnt in colour and on the grid in
dashes. Households with the low income run their wealth down to the borrowing limit, where some of them
collect (right).

## The model

The state is wealth $a \geq 0$ and a level of income $j$, which jumps at given rates. The control is
consumption $c \geq 0$, and costs are discounted at the rate $\rho$:

$$
da_t = (w\,y_j + r\,a_t - c_t)\,dt, \qquad f = \frac{c^{1 - \gamma}}{\gamma - 1},
$$

or $f = -\log c$ if $\gamma = 1$. With $k = \mathbb{E}[a] / \mathbb{E}[y]$ for the capital per unit of labour,
the interest rate and the wage are

$$
r = \alpha A k^{\alpha - 1} - \delta, \qquad w = (1 - \alpha) A k^\alpha.
$$

`game.prices(capital)` gives $r$ and $w$ for a mean wealth.

The model follows Achdou, Han, Lasry, Lions and Moll, *Income and wealth distribution in macroeconomics: a
continuous-time approach*, Review of Economic Studies, 2022.

## The independent answer

[`mfg.grid_reference`](../grid.md) approximates the game by a Markov chain on a grid, and solves that by
policy iteration. It calls the methods of the game, and uses none of the networks, particles or density
estimates of the solver. With no noise in wealth, this is the upwind scheme, on nodes that gather at the
borrowing limit.
"""

import matplotlib.pyplot as plt
import torch

import lightning_mfg as mfg

game = mfg.Aiyagari()
solution = mfg.solve(game, tolerance=0.01)
grid = mfg.grid_reference(game)

# Compare the two over the steady crowd. With no horizon, any time will do.
z = solution.population(0)
u, v = grid.control(0, z), grid.value(0, z)
capital, grid_capital = solution.mean(0)[0], grid.mean(0)[0]
errors = {
    "control": (solution.control(0, z) - u).norm() / u.norm(),
    "value": (solution.value(0, z) - v).abs().sum() / v.abs().sum(),
    "mean wealth": (capital / grid_capital - 1).abs(),
}
for name, error in errors.items():
    print(f"Relative error of the {name}: {error:.3%}")
print(f"Mean wealth: {capital:.4f} learnt, {grid_capital:.4f} on the grid")
print(f"Interest rate: {game.prices(capital)[0]:.3%} learnt, {game.prices(grid_capital)[0]:.3%} on the grid")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
wealth = torch.linspace(0, 1, 200) ** 2
for level, name in enumerate(["low income", "high income"]):
    line = torch.stack([wealth, torch.full_like(wealth, level)], -1)
    for answer, style in [(solution, {"lw": 3, "label": name}), (grid, {"lw": 1, "c": "k", "ls": "--"})]:
        interest, wage = game.prices(answer.mean(0)[0])
        consumption = answer.control(0, line)[:, 0]
        left.plot(wealth, consumption, **style)
        middle.plot(wealth, wage * game.incomes[level] + interest * wealth - consumption, **style)
    own = z[z[:, 1] == level, 0]
    right.stairs(own.histc(40, 0, 1) / len(z), torch.linspace(0, 1, 41), fill=True, alpha=0.6)
left.set(xlabel="wealth", ylabel="consumption")
middle.set(xlabel="wealth", ylabel="saving")
right.set(xlabel="wealth", ylabel="share of households")
left.legend()
figure.savefig("aiyagari.png", dpi=130)
