r"""Portfolios: investors who compete

Each investor cares about its wealth relative to the crowd's. Investors differ in five traits, which are
components of the state that never move. The control sets an investor's exposure both to its own noise and to
the market's [common noise](../common-noise.md).

Figure: The crowd's mean wealth in six scenarios of the market (left). The holdings of 500 investors, learnt
against exact (right). The more competitive an investor is, the more it tends to hold.

## The model

An investor holds the amount $\pi_t$ of a stock of its own, which the market's noise $B$ moves too. At the end
it compares its wealth $X_T$ with the crowd's mean wealth $m_T$:

$$
dX_t = \pi_t\,(\mu\,dt + \nu\,dW_t + \sigma\,dB_t), \qquad f = 0, \qquad
g = \exp\left(-\frac{x - \theta m_T}{\delta}\right).
$$

The state is $(x, \delta, \theta, \mu, \nu, \sigma)$: wealth, risk tolerance, competitiveness, and the stock's
mean return and two volatilities. These start independent, each uniform on a range. A range with equal ends
fixes its component.

The model follows Lacker and Zariphopoulou, *Mean field and n-agent games for optimal investment under
relative performance criteria*, arXiv:1703.07685.

## The independent answer

The exact holding is constant in time:

$$
\pi = \frac{\delta \mu + \theta \sigma K}{\sigma^2 + \nu^2}, \qquad K = \mathbb{E}[\pi \sigma].
$$

With the default ranges $K = 2.627169$, and the cost is $0.946184$. `game.reference()` solves for $K$ in the
crowd that it is given, so give it a large one. Training never reads it.
"""

import matplotlib.pyplot as plt
import torch

import lightning_mfg as mfg

game = mfg.Portfolios()
solution = mfg.solve(game)
exact = game.reference()

# Compare the two at ten times in each of six scenarios of 2,000 investors.
torch.manual_seed(0)
scenarios = [solution.simulate(2000) for _ in range(6)]
times = scenarios[0].t
crowds = [(times[k], x.z[k]) for x in scenarios for k in torch.linspace(0, len(times) - 2, 10).long()]
u, exact_u = (torch.cat([answer.control(t, z, z) for t, z in crowds]) for answer in (solution, exact))
v, exact_v = (torch.cat([answer.value(t, z, z) for t, z in crowds]) for answer in (solution, exact))
errors = {
    "control": (u - exact_u).norm() / exact_u.norm(),
    "value": (v - exact_v).abs().sum() / exact_v.abs().sum(),
}
for name, error in errors.items():
    print(f"Relative error of the {name}: {error:.3%}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
for paths in scenarios:
    left.plot(times, paths.z[:, :, 0].mean(1))
left.set(xlabel="time", ylabel="mean wealth")
competitiveness = scenarios[0].z[0, :500, 2]
dots = right.scatter(exact_u[:500], u[:500], c=competitiveness, s=14)
right.axline((10, 10), slope=1, color="k", linestyle="--", linewidth=1)
right.set(xlabel="exact holding at t = 0", ylabel="learnt holding")
figure.colorbar(dots, label="competitiveness θ")
figure.savefig("portfolios.png", dpi=130)
