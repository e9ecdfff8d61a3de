r"""KrusellSmith: an economy with aggregate shocks

This is [Aiyagari's economy](aiyagari.md), with a productivity that all households share and that moves at
random. Prices then follow both productivity and the distribution of wealth, and households must forecast
them. The game has [common noise](../common-noise.md), a state constraint, jumps and no horizon.

Figure: The response to a rise in productivity of one standard deviation, which then fades: of each
household's consumption at once (left), and of capital over the years (right). Learnt curves are in colour,
and those of the linearised economy are dashed.

## The model

The state is wealth $a \geq 0$, a level of income $j$, and the logarithm $x$ of productivity, which starts at
0 and is the same for all:

$$
da_t = (w_t\,y_j + r_t\,a_t - c_t)\,dt, \qquad dx_t = -\kappa x_t\,dt + \sigma_0\,dB_t, \qquad
f = \frac{c^{1 - \gamma}}{\gamma - 1}.
$$

With $k_t = \mathbb{E}[a_t] / \mathbb{E}[y]$ for the capital per unit of labour in the scenario at hand,

$$
r_t = \alpha A e^{x_t} k_t^{\alpha - 1} - \delta, \qquad w_t = (1 - \alpha) A e^{x_t} k_t^\alpha.
$$

In the long run $x$ has the standard deviation $\sigma_0 / \sqrt{2\kappa}$, which is 2.8% with the defaults.
At $\sigma_0 = 0$ the game is `Aiyagari`. `game.prices(capital, shock)` gives $r$ and $w$ for a mean wealth
and an $x$.

The model follows Krusell and Smith, *Income and wealth heterogeneity in the macroeconomy*, Journal of
Political Economy, 1998. The form in continuous time and the constants are this project's.

## The independent answer

No exact solution is known, and no grid can hold a whole distribution as its state. But to first order in
$\sigma_0$, the economy responds to a shock as it would to one that came as a surprise and was never repeated.
That is a deterministic transition from the steady state of `Aiyagari`.

The script computes this transition in NumPy, by the method of endogenous grid points with steps of a tenth of
a year. It uses nothing of the package but the game's constants and prices. It then takes the same households
through the same shock with the learnt control. This answer is itself approximate: it has the error of its
time step, and leaves out terms of second order in $\sigma_0$.

## Reading the result

The error of the control is that of the level of consumption. A shock changes consumption by only about a
hundredth of that level, so the relative error of the response is much larger.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.optimize import brentq, newton_krylov

import lightning_mfg as mfg

game = mfg.KrusellSmith()
solution = mfg.solve(game)

h, discount, gamma = 0.1, 0.05, game.risk_aversion
years, wealth = np.arange(0, 60, h), 3 * np.linspace(0, 1, 300) ** 2
incomes, rates = game.incomes.double().numpy()[:, None], game.switching.double().numpy()
switch = np.eye(2) + h * (rates - np.diag(rates.sum(1)))
fading = game.volatility / np.sqrt(2 * game.reversion) * np.exp(-game.reversion * years)
early = years < 30  # The transition is cut off after 60 years, which bends its later part.


def step_back(later_consumption, prices, later_interest):
    """Consumption, and the wealth that it leaves, from Euler's equation. Rows are levels of income."""
    interest, wage = prices
    marginal = np.exp(-discount * h) * (1 + h * later_interest) * switch @ later_consumption**-gamma
    origins = (wealth + h * (marginal ** (-1 / gamma) - wage * incomes)) / (1 + h * interest)
    kept = np.stack([np.interp(wealth, origin, wealth) for origin in origins])
    return wage * incomes + interest * wealth - (kept - wealth) / h, kept


def step_on(shares, kept):
    """The shares of households at the nodes a step later. Each is split between the two nearest nodes."""
    place = np.interp(kept, wealth, np.arange(300)).clip(max=298.999) + np.array([[0], [300]])
    node, part, shares = place.astype(int).ravel(), place.ravel() % 1, shares.ravel()
    moved = np.bincount(node, shares * (1 - part), 600) + np.bincount(node + 1, shares * part, 600)
    return switch.T @ moved.reshape(2, 300)


def steady_state(capital):
    interest, wage = prices = game.prices(capital)
    consumption = wage * incomes + interest * wealth
    for _ in range(3000):
        consumption, kept = step_back(consumption, prices, interest)
    change = np.stack([step_on(node, kept).ravel() - node for node in np.eye(600)], 1)
    # A step does not change the steady shares, and they add up to 1.
    return consumption, np.linalg.solve(change + 1, np.ones(600)).reshape(2, 300)


capital = brentq(lambda k: (steady_state(k)[1] @ wealth).sum() - k, 0.3, 0.32, xtol=1e-8)
steady_consumption, steady_shares = steady_state(capital)


def transition(forecast, shocks):
    """The first consumption and the path of capital, if households expect the path `forecast`."""
    consumption, interest, plans = steady_consumption, game.prices(capital)[0], []
    for prices in map(game.prices, forecast[::-1], shocks[::-1]):
        (consumption, kept), interest = step_back(consumption, prices, interest), prices[0]
        plans.append(kept)
    shares, path = steady_shares, []
    for kept in reversed(plans):
        path.append((shares @ wealth).sum())
        shares = step_on(shares, kept)
    return consumption, np.array(path)


def foreseen(shocks):
    """The same two results, where the forecast comes true."""
    guess = np.full(len(years), capital)
    forecast = newton_krylov(lambda k: transition(k, shocks)[1] - k, guess, f_tol=1e-6)
    return transition(forecast, shocks)[0], forecast[early]


def learnt(shocks):
    """The same two results, from 2,000 households of the steady state who follow the learnt control."""
    torch.manual_seed(0)
    nodes = torch.cartesian_prod(torch.arange(2.0), torch.tensor(wealth).float(), torch.zeros(1))
    nodes = nodes[:, [1, 0, 2]] + torch.tensor([0, 0, shocks[0]]).float()
    z = nodes[np.searchsorted(steady_shares.cumsum(), (np.arange(2000) + 0.5) / 2000)]
    consumption, path = solution.control(0, nodes, z).view(2, 300).numpy(), []
    for shock in shocks[early]:
        z[:, 2], level = shock, z[:, 1].long()
        path.append(z[:, 0].mean().item())
        interest, wage = game.prices(path[-1], shock)
        saving = wage * game.incomes[level] + interest * z[:, 0] - solution.control(0, z, z)[:, 0]
        z[:, 0] = (z[:, 0] + h * saving).clamp(min=0)
        z[:, 1] = torch.where(torch.rand(2000) < h * game.switching[level, 1 - level], 1 - level, level)
    return consumption, np.array(path)


def responses(economy):
    """Half of the difference between a boom and a slump is the response, and their mean is the level."""
    (boom_c, boom_k), (slump_c, slump_k) = economy(fading), economy(-fading)
    return (boom_c + slump_c) / 2, (boom_c - slump_c) / 2, (boom_k - slump_k) / 2


def distance(found, known, weights=1.0):
    return np.sqrt((weights * (found - known) ** 2).sum() / (weights * known**2).sum())


(c, dc, dk), (known_c, known_dc, known_dk) = responses(learnt), responses(foreseen)
errors = {
    "control": distance(c, known_c, steady_shares),
    "response of consumption": distance(dc, known_dc, steady_shares),
    "response of capital": distance(dk, known_dk),
}
for name, error in errors.items():
    print(f"Relative error of the {name}: {error:.3%}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
shown = wealth < 1
left.plot(wealth[shown], 100 * (dc / c).T[shown], linewidth=3, label=["low income", "high income"])
left.plot(wealth[shown], 100 * (known_dc / known_c).T[shown], "k--", linewidth=1)
left.set(xlabel="wealth", ylabel="rise in consumption, %", ylim=0)
left.legend()
right.plot(years[early], 100 * fading[early], "grey", label="productivity")
right.plot(years[early], 100 * dk / capital, "C2", linewidth=3, label="capital")
right.plot(years[early], 100 * known_dk / capital, "k--", linewidth=1)
right.set(xlabel="years after the shock", ylabel="rise, %")
right.legend()
figure.savefig("krusell_smith.png", dpi=130)
