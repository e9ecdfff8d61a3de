r"""LQ2: a game in 100 dimensions

Agents follow a target round a circle, in a space of 100 dimensions. The crowd starts spread out in all of
them, and the noise acts on all of them. No grid could solve this game: with only two nodes on each axis it
would have $2^{100}$ nodes, which is more than $10^{30}$.

Figure: All 100 components of the control of 20 agents, learnt against exact (left). The first two components
of the control at the origin (middle), and of the crowd's mean (right). Learnt curves are in colour, and exact
ones are dashed.

## The model

The state $Z_t$ has $d$ components, and $m_t$ is the crowd's mean. This is the family of [`LQ1`](lq1.md), with
$c_1 = 0$:

$$
dZ_t = \big(u_t + c_0 (m_t - Z_t)\big)\,dt + c_\sigma\,dW_t,
$$

$$
f = \frac{1}{2}\big(c_2 |u|^2 + c_3 |z - m_t|^2 + c_4 |z - z^*_t|^2\big), \qquad
g = \frac{1}{2}\big(c_5 |z - z^*_T|^2 + 1\big).
$$

The target is the unit vector $z^*_t = y_t / |y_t|$, where $y_t$ has the components $\sin(2\pi t + i\pi/2)$,
for $i = 1, \dots, d$. At $d = 1$ it is taken as 0 where $y_t$ is 0.

The game and its constants are from section 4.1 of
Fang, Wang, Wu, Zhang and Zhou, *Deep policy iteration for high-dimensional mean-field games with
regenerative reformulation*, arXiv:2604.26782. There the crowd starts on a line and the noise shrinks with
$d$, so the crowd stays near that line however large $d$ is. This script asks for more: `full_rank=True`
starts the components as independent Gaussians, and `volatility=0.5` keeps the noise as strong in each of them
as it is at $d = 1$.

## The independent answer

The value is quadratic in the state, [as in `LQ1`](lq1.md#the-independent-answer). Its linear term and the
crowd's mean stay in the plane of the target, so their differential equations have the same size at every $d$.
`game.reference()` integrates them with SciPy. Training never reads it.

## Reading the result

The error of the crowd's mean is large beside the mean itself. The target is at a distance of only 1, so the
mean hardly moves, while as an average over particles it has a sampling error in each of its 100 components.
Beside the spread of the crowd, that error is small.

The solver finds out by itself that this game is linear-quadratic, and makes use of that. The
[benchmarks](../benchmarks.md) have nonlinear games in many dimensions.
"""

import matplotlib.pyplot as plt
import torch

import lightning_mfg as mfg

game = mfg.LQ2(dim=100, full_rank=True, volatility=0.5)
solution = mfg.solve(game)
exact = game.reference()

# Compare the two at every time step of 500 simulated agents.
torch.manual_seed(0)
paths = solution.simulate(500)
t, z = paths.t[:-1].repeat_interleave(500), paths.z[:-1].flatten(0, 1)
u, v = exact.control(t, z), exact.value(t, z)
miss = (solution.mean(paths.t) - exact.mean(paths.t)).norm()
errors = {
    "control": (solution.control(t, z) - u).norm() / u.norm(),
    "value": (solution.value(t, z) - v).abs().sum() / v.abs().sum(),
    "mean, beside its own size": miss / exact.mean(paths.t).norm(),
    "mean, beside the crowd's spread": miss / paths.z.std(1).norm(),
}
for name, error in errors.items():
    print(f"Relative error of the {name}: {error:.3%}")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
agents = solution.population(0.5)[:20]
left.plot(exact.control(0.5, agents).flatten(), solution.control(0.5, agents).flatten(), ".")
left.axline((0, 0), slope=1, color="k", linestyle="--", linewidth=1)
left.set(xlabel="exact control at t = 0.5", ylabel="learnt control")
origin = torch.zeros(len(paths.t), 100)
middle.plot(paths.t, solution.control(paths.t, origin)[:, :2], linewidth=3)
middle.plot(paths.t, exact.control(paths.t, origin)[:, :2], "k--", linewidth=1)
middle.set(xlabel="time", ylabel="control at the origin")
right.plot(paths.t, solution.mean(paths.t)[:, :2], linewidth=2, label=["component 1", "component 2"])
right.plot(paths.t, exact.mean(paths.t)[:, :2], "k--", linewidth=1)
right.set(xlabel="time", ylabel="mean of the crowd")
right.legend()
figure.savefig("lq2.png", dpi=130)
