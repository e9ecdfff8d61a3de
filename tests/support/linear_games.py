"""A general linear-quadratic game for tests, whose exact solution comes from a matrix Riccati equation.

    dZ = (A Z + B u + c) dt + Σₖ (eₖ + Fₖ Z + Dₖ u) dBₖ
    f = u·R u / 2 + p·u + (z − r)·Q (z − r) / 2 + k,    g = (z − s)·G (z − s) / 2

A subclass lets c, e, D, p, r, k and s depend on time and on the crowd. It writes them once, against
`population`: the solver hands them its particles, and the reference an exact Gaussian law.
"""

import numpy as np
import torch
from scipy.optimize import newton_krylov

import lightning_mfg as mfg
from lightning_mfg.problem.arguments import as_states, as_times, is_one_time

STEPS = 400


def matrix(rows):
    return torch.as_tensor(rows, dtype=torch.float64)


class Linear(mfg.Game):
    def __init__(self, *, A, B, Q, G, R=None, noise=None, F=None, start=None, spread=0.5, horizon=1.0):
        self.A, self.B, self.Q, self.G = map(matrix, (A, B, Q, G))
        d, m = self.B.shape
        self.R = torch.eye(m).double() if R is None else matrix(R)
        self.noise = 0.3 * torch.eye(d).double() if noise is None else matrix(noise)  # (d, q)
        self.F = None if F is None else matrix(F)  # (q, d, d)
        self.start, self.spread = matrix([1.0] * d if start is None else start), spread
        super().__init__(d, m, self.noise.shape[1], horizon)

    def push(self, t, population):  # c
        return t.new_zeros(1, self.state_dim)

    def leverage(self, t, population):  # D, (n, d, q, m)
        return None

    def price(self, t, population):  # p
        return t.new_zeros(1, self.control_dim)

    def aim(self, t, population):  # r
        return t.new_zeros(1, self.state_dim)

    def rent(self, t, population):  # k
        return t.new_zeros(1)

    def goal(self, population):  # s
        return torch.zeros(1, self.state_dim)

    def sample_initial(self, n):
        return self.start + self.spread * torch.randn(n, self.state_dim)

    def drift(self, t, z, u, population):
        return z @ self.A.T + u @ self.B.T + self.push(t, population)

    def diffusion(self, t, z, u, population):
        sigma, leverage = self.noise.expand(len(z), -1, -1), self.leverage(t, population)
        if self.F is not None:
            sigma = sigma + torch.einsum("kij,nj->nik", self.F, z)
        return sigma if leverage is None else sigma + (leverage * u[:, None, None]).sum(-1)

    def running_cost(self, t, z, u, population):
        x = z - self.aim(t, population)
        effort = ((u @ self.R / 2 + self.price(t, population)) * u).sum(-1)
        return effort + (x @ self.Q * x).sum(-1) / 2 + self.rent(t, population)

    def terminal_cost(self, z, population):
        x = z - self.goal(population)
        return (x @ self.G * x).sum(-1) / 2

    def reference(self):
        return LinearReference(self)


def interpolate(table, t, horizon):
    position = t[:, 0] / horizon * (len(table) - 1)
    level = position.long().clamp(0, len(table) - 2)
    return torch.lerp(table[level], table[level + 1], (position - level).view(-1, *[1] * (table.ndim - 1)))


class GaussianCrowd:
    """A crowd from paths of its mean, mean control and variances. `expect` and `pairwise` are for d = 1."""

    def __init__(self, horizon, means, controls, variances):
        self.horizon, self.tables, self.asked = horizon, (means, controls, variances), set()
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
        self.nodes, self.weights = matrix(nodes), matrix(weights / weights.sum())

    def mean(self, t):
        return interpolate(self.tables[0], t, self.horizon)

    def control_mean(self, t):
        return interpolate(self.tables[1], t, self.horizon)

    def points(self, t):
        return (self.mean(t) + interpolate(self.tables[2], t, self.horizon).abs().sqrt() * self.nodes)[
            ..., None
        ]

    def expect(self, fn, t):
        y = self.points(t)
        return fn(y.flatten(0, 1)).unflatten(0, y.shape[:2]).movedim(1, -1) @ self.weights

    def pairwise(self, fn, z, t):
        return fn(z[:, None], self.points(t)).movedim(1, -1) @ self.weights


class LinearReference:
    """v = z·P z / 2 + w·z + γ and u = −K z − j, by the midpoint rule, at the crowd's fixed point."""

    def __init__(self, game):
        self.game = game
        d, m = game.state_dim, game.control_dim
        law = np.zeros((STEPS + 1, 2 * d + m))
        law[:, :d], law[:, d + m :] = game.start.numpy(), game.spread**2
        first = self.respond(law)
        # Where the response does not depend on the law, one pass has found it.
        if not np.allclose(first, self.respond(first), rtol=0, atol=1e-9):
            self.respond(newton_krylov(lambda x: self.respond(x) - x, first, f_tol=1e-6, line_search=None))

    def respond(self, law):
        game, h = self.game, self.game.horizon / STEPS
        d, m, q = game.state_dim, game.control_dim, game.noise_dim
        crowd = GaussianCrowd(game.horizon, *matrix(law).split([d, m, d], 1))
        t = torch.linspace(0, game.horizon, 2 * STEPS + 1, dtype=torch.float64)[:, None]
        view = mfg.Population(crowd, t, len(t))
        terms = (game.push, game.price, game.aim, game.rent)
        c, p, r, k = (x.double().expand(len(t), *x.shape[1:]).numpy() for x in (f(t, view) for f in terms))
        D = game.leverage(t, view)
        D = None if D is None else D.double().expand(len(t), d, q, m).numpy()
        s = game.goal(mfg.Population(crowd, t[-1:], 1))[0].double().numpy()
        A, B, Q, G, R, e = (x.numpy() for x in (game.A, game.B, game.Q, game.G, game.R, game.noise))
        F = None if game.F is None else game.F.numpy()
        assert F is None or D is None

        def feedback(i, P, w):
            H, linear = R, p[i] + B.T @ w
            if D is not None:
                H, linear = (
                    R + np.einsum("ikm,ij,jkn->mn", D[i], P, D[i]),
                    linear + np.einsum("ikm,ik->m", D[i], P @ e),
                )
            both = np.linalg.solve(H, np.column_stack([B.T @ P, linear]))
            return both[:, :-1], both[:, -1], H

        def backward(i, P, w, gamma):
            K, j, H = feedback(i, P, w)
            dP, dw = Q + A.T @ P + P @ A - K.T @ H @ K, A.T @ w + P @ c[i] - Q @ r[i] - K.T @ H @ j
            if F is not None:
                dP, dw = dP + (F.transpose(0, 2, 1) @ P @ F).sum(0), dw + np.einsum("kij,ik->j", F, P @ e)
            return dP, dw, k[i] + r[i] @ Q @ r[i] / 2 + w @ c[i] + np.sum(e * (P @ e)) / 2 - j @ H @ j / 2

        def forward(i, mean, covariance):
            K, j = (gains[i // 2] + gains[(i + 1) // 2]) / 2, (shifts[i // 2] + shifts[(i + 1) // 2]) / 2
            closed = A - B @ K  # The covariance is right for additive noise, the only case that reads it.
            return closed @ mean - B @ j + c[i], closed @ covariance + covariance @ closed.T + e @ e.T

        def march(rate, state, indices):
            states = [state]
            for i, middle in indices:
                half = [x + h / 2 * dx for x, dx in zip(state, rate(i, *state), strict=True)]
                states.append(state := [x + h * dx for x, dx in zip(state, rate(middle, *half), strict=True)])
            return [np.array(column) for column in zip(*states, strict=True)]

        down = [(i, i - 1) for i in range(2 * STEPS, 0, -2)]
        P, w, gamma = (x[::-1].copy() for x in march(backward, [G, -G @ s, s @ G @ s / 2], down))
        gains, shifts = (np.array([feedback(2 * i, P[i], w[i])[n] for i in range(STEPS + 1)]) for n in (0, 1))
        first = [game.start.numpy(), game.spread**2 * np.eye(d)]
        means, covariances = march(forward, first, [(i, i + 1) for i in range(0, 2 * STEPS, 2)])
        self.P, self.w, self.gamma, self.K, self.j, self.means = map(
            matrix, (P, w, gamma, gains, shifts, means)
        )
        controls = -np.einsum("tmd,td->tm", gains, means) - shifts
        return np.concatenate([means, controls, np.diagonal(covariances, axis1=1, axis2=2)], 1)

    def at(self, t, *tables):
        return [interpolate(table, as_times(t, self.game.horizon), self.game.horizon) for table in tables]

    def value(self, t, z):
        x, (P, w, gamma) = as_states(z, self.game.state_dim).double(), self.at(t, self.P, self.w, self.gamma)
        return ((x @ P[0] / 2 + w) * x).sum(-1) + gamma

    def control(self, t, z):
        K, j = self.at(t, self.K, self.j)
        return -as_states(z, self.game.state_dim).double() @ K[0].T - j

    def mean(self, t):
        (mean,) = self.at(t, self.means)
        return mean[0] if is_one_time(t) else mean
