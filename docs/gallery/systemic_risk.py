r"""SystemicRisk: banks under a common shock

Banks borrow and lend to keep their reserves near the mean of all banks. That holds them together, so a shock
that hits them all carries the whole system up or down. This is the simplest game with
[common noise](../common-noise.md). A **scenario** is one path of that noise, with the crowd that it makes.

Figure: Twenty banks, and the mean of all, in each of three scenarios (left). The control at the middle of
those scenarios, learnt in colour and exact in dashes (right). It depends on where the crowd has gone.

## The model

$Z_t$ is the logarithm of a bank's reserves, and $m_t$ is its mean over the banks. Each bank has its own noise
$W$, and all share $B$:

$$
dZ_t = \big(c_1 (m_t - Z_t) + u_t\big)\,dt + c_2 \big(\sqrt{1 - \rho^2}\,dW_t + \rho\,dB_t\big),
$$

$$
f = \frac{u^2}{2} - c_3 u (m_t - z) + \frac{c_4}{2} (m_t - z)^2, \qquad g = \frac{c_5}{2} (m_T - z)^2.
$$

The model is Carmona, Fouque and Sun's. Its form and its default constants are from section 4.2 of
Fang, Wang, Wu, Zhang and Zhou, *Deep policy iteration for high-dimensional mean-field games with
regenerative reformulation*, arXiv:2604.26782. That paper leaves out $B$, and so does the default, $\rho = 0$.
This script has the constants of `configs/systemic_risk_common.yaml`, but for a higher correlation.

## The independent answer

The exact control is $-(c_3 + \eta_t)(z - m_t)$, where

$$
\dot{\eta} = 2 (c_1 + c_3)\,\eta + \eta^2 - (c_4 - c_3^2), \qquad \eta_T = c_5.
$$

The correlation has no part in this equation: $B$ moves all banks together, and leaves their distances from
the mean as they are. `game.reference()` integrates it with SciPy. Training never reads it. For the config
above, $\eta_0 = 0.131806$, and the cost is $0.0113878$.
"""

import matplotlib.pyplot as plt
import torch

import lightning_mfg as mfg

game = mfg.SystemicRisk(volatility=0.2, spread_cost=1.5, half_width=0.5, correlation=0.8)
solution = mfg.solve(game)
exact = game.reference()

# Compare the two at ten times in each of six scenarios of 2,000 banks.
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
half = len(times) // 2
ranked = sorted(scenarios, key=lambda paths: paths.z[half].mean())
for number, paths in enumerate([ranked[0], ranked[3], ranked[-1]]):
    left.plot(times, paths.z[:, :20, 0], color=f"C{number}", linewidth=0.5, alpha=0.4)
    left.plot(times, paths.z.mean(1), color=f"C{number}", linewidth=2.5)
    crowd = paths.z[half]
    line = torch.linspace(crowd.min(), crowd.max(), 100)[:, None]
    right.plot(line, solution.control(times[half], line, crowd), linewidth=3, label=f"scenario {number + 1}")
    right.plot(line, exact.control(times[half], line, crowd), "k--", linewidth=1)
left.set(xlabel="time", ylabel="log reserves")
right.set(xlabel="log reserves", ylabel=f"rate of borrowing at t = {times[half]:.2g}")
right.legend()
figure.savefig("systemic_risk.png", dpi=130)
