"""Models after the literature. Each has an answer that does not use the solver.

The constants are this project's, unless a docstring names a program as their source.

`known_answer(t, z)` takes one time and states (n, d), and gives numpy arrays: value (n,) and control (n, m).
Discounted values are in money of time 0, as the solver's are.
"""

import math

import numpy as np
import torch
from scipy import integrate, interpolate, linalg, optimize, special

import lightning_mfg as mfg

TAU = 2 * math.pi


def _np(z):
    return np.asarray(z, dtype=np.float64)


def _bell(x, centre, width):
    return np.exp(-0.5 * ((x - centre) / width) ** 2)


def _draw(x, weights, n):
    """n draws from a histogram on an even grid."""
    cell = torch.multinomial(torch.tensor(weights, dtype=torch.float32), n, replacement=True)
    return (torch.tensor(x, dtype=torch.float32)[cell] + float(x[1] - x[0]) * (torch.rand(n) - 0.5))[:, None]


def _fixed_point(update, x, mix, tolerance=1e-6, rounds=300, plain=3, memory=8):
    """Damped iteration, with Anderson's acceleration after `plain` rounds."""
    xs, rs = [], []
    for k in range(rounds):
        r = update(x) - x
        if np.abs(r).max() < tolerance:
            return x
        xs, rs = [*xs[-memory:], x.ravel()], [*rs[-memory:], r.ravel()]
        step = mix * r.ravel()
        if k >= plain:
            dx, dr = np.diff(xs, axis=0), np.diff(rs, axis=0)
            gram = dr @ dr.T
            weights = np.linalg.solve(gram + 1e-10 * np.trace(gram) * np.eye(len(gram)), dr @ r.ravel())
            step = step - weights @ (dx + mix * dr)
        x = x + step.reshape(x.shape)
    raise RuntimeError(f"the reference did not settle: {np.abs(r).max():.2g}")


class _Line:
    """HJB and Fokker-Planck on a line, second order in time and space. The drift is `sign` times the control.

    `field(t, mass, u)` is what an agent needs of the crowd, with time on the first axis; `best(t, slope,
    field)` gives the best control and its running cost; `final(field)` the terminal cost.
    """

    def __init__(
        self, x, ends, horizon, steps, sigma, mass, field, best, final, rate=0.0, sign=1.0, mix=0.3, plain=3
    ):
        n, dx, dt = len(x), x[1] - x[0], horizon / steps
        up, down = np.eye(n, k=1), np.eye(n, k=-1)
        if ends == "ring":
            up[-1, 0] = down[0, -1] = 1
        else:  # Ends lie half a cell outside the grid.
            up[-1, -1], down[0, 0] = 1, -1 if ends == "absorb" else 1
        slope = (up - down) / (2 * dx)
        heat = linalg.expm(dt * sigma**2 / 2 * (up + down - 2 * np.eye(n)) / dx**2)
        t = np.linspace(0, horizon, steps + 1)
        v, u, m = (np.zeros((steps + 1, n)) for _ in range(3))
        m[:] = mass / mass.sum()

        def rise(k, w, now):
            p = slope @ w
            control, cost = best(t[k], p, now[k])
            return cost + sign * control * p - rate * w, control

        def update(now):
            v[-1] = final(now[-1])
            for k in range(steps, 0, -1):
                first, u[k] = rise(k, v[k], now)
                kept, pushed = heat @ v[k], heat @ first
                v[k - 1] = kept + dt / 2 * (pushed + rise(k - 1, kept + dt * pushed, now)[0])
            u[0] = rise(0, v[0], now)[1]
            for k in range(steps):
                kept, pushed = m[k] @ heat, (sign * u[k] * m[k]) @ slope @ heat
                m[k + 1] = kept + dt / 2 * (pushed + (sign * u[k + 1] * (kept + dt * pushed)) @ slope)
            return field(t, m, u)

        self.field = _fixed_point(update, field(t, m, u), mix, 1e-5, plain=plain)
        self.t, self.x, self.v, self.u, self.m, self.rate = t, x, v, u, m, rate
        self.period = n * dx if ends == "ring" else None

    def __call__(self, t, x):
        k = min(int(t / self.t[1]), len(self.t) - 2)
        w = t / self.t[1] - k
        v, u = (
            np.interp(x, self.x, (1 - w) * a[k] + w * a[k + 1], period=self.period) for a in (self.v, self.u)
        )
        return math.exp(-self.rate * t) * v, u[:, None]


class _OnLine(mfg.Game):
    """One state, moved by the control, with constant noise and an answer from `_Line`."""

    answer = None
    sigma = 1.0

    def drift(self, t, z, u, population):
        return u

    def diffusion(self, t, z, u, population):
        return self.sigma

    def terminal_cost(self, z, population):
        return torch.zeros(len(z))

    def known_answer(self, t, z):
        self.answer = self.answer or self.work_out()
        return self.answer(t, _np(z)[:, 0])


def _cells(low, high, n):
    return low + (high - low) * (np.arange(n) + 0.5) / n


class PeriodicAversion(_OnLine):
    """Almulla, Ferreira and Gomes's ring of length 1, from a uniform crowd.

    f = u²/2 + F(x) + log m, σ = 1, g = 0. F = 2π²(cos² − sin)(2πx) − 2 sin 2πx. The density m is smoothed
    over `width`; the answer is for that same m. The state cannot be wrapped, so it runs on the whole line and
    every function is periodic.
    """

    def __init__(self, horizon: float = 1.0, width: float = 0.05):
        super().__init__(state_dim=1, horizon=horizon)
        self.sharp = 1 / (TAU * width) ** 2
        self.norm = float(special.i0e(self.sharp))

    def sample_initial(self, n):
        return torch.rand(n, 1)

    def running_cost(self, t, z, u, population):
        def near(x, y):
            return torch.exp(self.sharp * (torch.cos(TAU * (x - y)[..., 0]) - 1)) / self.norm

        s, c = torch.sin(TAU * z[:, 0]), torch.cos(TAU * z[:, 0])
        return 0.5 * u[:, 0] ** 2 + TAU**2 / 2 * (c * c - s) - 2 * s + population.pairwise(near, z).log()

    def work_out(self, fine=1):
        x = _cells(0, 1, 128 * fine)
        kernel = np.exp(self.sharp * (np.cos(TAU * (x[:, None] - x)) - 1)) / self.norm
        place = TAU**2 / 2 * (np.cos(TAU * x) ** 2 - np.sin(TAU * x)) - 2 * np.sin(TAU * x)
        return _Line(
            x,
            "ring",
            self.horizon,
            600 * fine,
            1.0,
            np.ones_like(x),
            lambda t, m, u: np.log(m @ kernel),
            lambda t, p, a: (-p, p * p / 2 + place + a),
            lambda a: 0 * x,
            mix=0.7,
        )


class LogCongestion(_OnLine):
    """Guéant's Gaussian game with congestion: f = u²/2 + q z²/2 + log m(z), started in its steady state.

    With m smoothed by a Gaussian of `width` w: v = a z²/2 + c (T − t), a² = q − 1/(s² + w²), s² = σ²/2a.
    """

    def __init__(self, width: float = 0.1, floor: float = 0.0, pull: float = 3.0):
        super().__init__(state_dim=1, horizon=2.0)
        self.width, self.floor, self.pull = width, floor, pull
        self.a = optimize.brentq(lambda a: a * a - pull + 1 / (0.5 / a + width**2), 1e-6, 100)

    def sample_initial(self, n):
        return math.sqrt(0.5 / self.a) * torch.randn(n, 1)

    def running_cost(self, t, z, u, population):
        w = self.width
        m = population.pairwise(lambda x, y: torch.exp(-0.5 * ((x - y)[..., 0] / w) ** 2), z) / (w * TAU**0.5)
        return 0.5 * u[:, 0] ** 2 + 0.5 * self.pull * z[:, 0] ** 2 + torch.log(m + self.floor)

    def terminal_cost(self, z, population):
        return 0.5 * self.a * z[:, 0] ** 2

    def known_answer(self, t, z):
        z, level = _np(z), self.a / 2 - 0.5 * math.log(TAU * (0.5 / self.a + self.width**2))
        return 0.5 * self.a * z[:, 0] ** 2 + level * (self.horizon - t), -self.a * z


class Kuramoto(_OnLine):
    """Carmona, Cormier and Soner's oscillators: f = exp(−βt) (u²/2 + κ E[1 − cos(z − Y)]), σ = 1, g = 0.

    They synchronise for κ > β + 1/2. Phases start with density ∝ 1 + cos(z)/2, and are not wrapped.
    """

    def __init__(self, coupling: float = 2.0, rate: float = 0.5, horizon: float = 10.0):
        super().__init__(state_dim=1, horizon=horizon)
        self.coupling, self.rate = coupling, rate

    def sample_initial(self, n):
        x = _cells(-math.pi, math.pi, 512)
        return _draw(x, 1 + np.cos(x) / 2, n)

    def running_cost(self, t, z, u, population):
        apart = population.pairwise(lambda x, y: 1 - torch.cos((x - y)[..., 0]), z)
        return torch.exp(-self.rate * t[:, 0]) * (0.5 * u[:, 0] ** 2 + self.coupling * apart)

    def work_out(self, fine=1):
        x = _cells(-math.pi, math.pi, 128 * fine)
        wave = np.cos(x)
        return _Line(
            x,
            "ring",
            self.horizon,
            500 * fine,
            1.0,
            1 + wave / 2,
            lambda t, m, u: m @ wave,
            lambda t, p, a: (-p, p * p / 2 + self.coupling * (1 - a * wave)),
            lambda a: 0 * x,
            rate=self.rate,
            mix=1.0,
            plain=12,
        )


class Cournot(_OnLine):
    """Chan and Sircar's producers: reserves fall at the rate u ≥ 0, and a producer who reaches 0 is out.

    Profit is exp(−rt) u (1 − u − ε ū). There is no stopping, so drift, noise and revenue are switched off at
    z ≤ 0. The u² stays on there, because `control_mean` counts those who are out.
    """

    sigma = 0.2

    def __init__(self, rivalry: float = 0.5, rate: float = 0.2, horizon: float = 5.0):
        super().__init__(state_dim=1, horizon=horizon, control_bounds=(0.0, 1.0))
        self.rivalry, self.rate = rivalry, rate

    def sample_initial(self, n):
        x = _cells(0, 2, 1000)
        return _draw(x, x * (2 - x) ** 3, n)

    def drift(self, t, z, u, population):
        return -u * (z > 0)

    def diffusion(self, t, z, u, population):
        return self.sigma * (z > 0).to(z.dtype)

    def running_cost(self, t, z, u, population):
        price = (z > 0) * (1 - self.rivalry * population.control_mean) - u
        return -(torch.exp(-self.rate * t) * u * price)[:, 0]

    def work_out(self, fine=1):
        x = _cells(0, 3.5, 250 * fine)

        def best(t, p, total):
            u = np.clip((1 - self.rivalry * total + p) / 2, 0, 1)
            return u, -u * (1 - self.rivalry * total - u)

        return _Line(
            x,
            "absorb",
            self.horizon,
            500 * fine,
            self.sigma,
            x * (2 - x).clip(0) ** 3,
            lambda t, m, u: (m * u).sum(1),
            best,
            lambda a: 0 * x,
            rate=self.rate,
            sign=-1.0,
            mix=0.8,
        )

    def known_answer(self, t, z):
        v, u = super().known_answer(t, z)
        x = _np(z)[:, 0]
        return v * (x / self.answer.x[0]).clip(0, 1), u * (x > 0)[:, None]


class RingRoad(_OnLine):
    """Huang, Di, Du and Chen's cars on a ring of length 1: f = u²/2 − u + u ρ, with 0 ≤ u ≤ 1, g = 0, T = 3.

    ρ starts as 0.05 + 0.9 × a bump of width 0.1. It is smoothed over 0.05, and there is a noise of 0.1.
    """

    sigma = 0.1

    def __init__(self, horizon: float = 3.0):
        super().__init__(state_dim=1, horizon=horizon, control_bounds=(0.0, 1.0))
        self.sharp = 1 / (TAU * 0.05) ** 2
        self.weight = (0.05 + 0.09 * TAU**0.5) / float(special.i0e(self.sharp))

    def sample_initial(self, n):
        x = _cells(0, 1, 500)
        return _draw(x, 0.05 + 0.9 * _bell(x, 0.5, 0.1), n)

    def running_cost(self, t, z, u, population):
        def near(x, y):
            return torch.exp(self.sharp * (torch.cos(TAU * (x - y)[..., 0]) - 1))

        return u[:, 0] * (0.5 * u[:, 0] - 1 + self.weight * population.pairwise(near, z))

    def work_out(self, fine=1):
        x = _cells(0, 1, 128 * fine)
        kernel = self.weight * np.exp(self.sharp * (np.cos(TAU * (x[:, None] - x)) - 1))

        def best(t, p, rho):
            u = np.clip(1 - rho - p, 0, 1)
            return u, u * (u / 2 - 1 + rho)

        return _Line(
            x,
            "ring",
            self.horizon,
            600 * fine,
            self.sigma,
            0.05 + 0.9 * _bell(x, 0.5, 0.1),
            lambda t, m, u: m @ kernel,
            best,
            lambda a: 0 * x,
            mix=0.1,
            plain=20,
        )


class Deadline(_OnLine):
    """A fine for being short of z = 1 at the end, which grows with the share p who made it.

    f = u²/2, g = (0.5 + 0.5 p) 1{z < 1}, σ = 0.5. The Cole-Hopf transform gives a closed form.
    """

    sigma = 0.5

    def __init__(self):
        super().__init__(state_dim=1)

    def sample_initial(self, n):
        return 0.3 * torch.randn(n, 1)

    def running_cost(self, t, z, u, population):
        return 0.5 * u[:, 0] ** 2

    def terminal_cost(self, z, population):
        share = population.expect(lambda y: (y[:, 0] >= 1).float())
        return (0.5 + 0.5 * share) * (z[:, 0] < 1)

    def known_answer(self, t, z):
        s2, (nodes, weights) = self.sigma**2, np.polynomial.hermite_e.hermegauss(60)
        late, free = lambda p: math.exp(-(0.5 + 0.5 * p) / s2), special.ndtr((0.3 * nodes - 1) / self.sigma)

        def made(p):
            return weights @ (free / (late(p) + (1 - late(p)) * free)) / weights.sum()

        low, spread = late(optimize.brentq(lambda p: made(p) - p, 0, 1)), self.sigma * math.sqrt(1 - t)
        d = (_np(z)[:, 0] - 1) / spread
        psi = low + (1 - low) * special.ndtr(d)
        return -s2 * np.log(psi), (s2 * (1 - low) * np.exp(-d * d / 2) / (TAU**0.5 * spread * psi))[:, None]


class _Quadratic(_OnLine):
    """f = c u²/2 + K (ū − Q(t)) u + η z²/2 − γ z ū, and g = A z²/2. The answer is from ODEs."""

    c, K, eta, gamma, A, start, spread = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0

    def supply(self, t, lib):
        return 0 * t

    def sample_initial(self, n):
        return self.start + self.spread * torch.randn(n, 1)

    def running_cost(self, t, z, u, population):
        flow = population.control_mean
        price = self.K * (flow - self.supply(t, torch))
        return (self.c * u * u / 2 + price * u + self.eta * z * z / 2 - self.gamma * z * flow)[:, 0]

    def terminal_cost(self, z, population):
        return self.A * z[:, 0] ** 2 / 2

    def work_out(self, fine=1):
        def flow(t, y):
            return (self.K * self.supply(t, np) - y[1]) / (self.c + self.K)

        t = np.linspace(0, self.horizon, 200)
        mean = integrate.solve_bvp(
            lambda t, y: np.stack([flow(t, y), self.gamma * flow(t, y) - self.eta * y[0]]),
            lambda a, b: np.array([a[0] - self.start, b[1] - self.A * b[0]]),
            t,
            np.zeros((2, 200)),
            tol=1e-7,
            max_nodes=9999,
        ).sol
        self.flow = lambda t: flow(t, mean(t))

        def price(t):
            return self.K * (self.flow(t) - self.supply(t, np))

        def rates(t, y):
            push = y[1] + price(t)
            return [
                y[0] ** 2 / self.c - self.eta,
                y[0] * push / self.c + self.gamma * self.flow(t),
                push**2 / (2 * self.c) - self.sigma**2 * y[0] / 2,
            ]

        back = integrate.solve_ivp(
            rates, (self.horizon, 0), [self.A, 0, 0], rtol=1e-9, atol=1e-11, dense_output=True
        ).sol

        def answer(t, x):
            p, r, s = back(t)
            return p * x * x / 2 + r * x + s, (-(p * x + r + price(t)) / self.c)[:, None]

        return answer


class PriceFormation(_Quadratic):
    """Gomes and Saúde's storage market: the price makes the mean purchase ū meet the supply Q(t) = sin 2πt.

    A price cannot be an unknown, so it is K (ū − Q) with a large K.
    f = u²/2 + price u + z²/2, g = z²/2, σ = 0.2.
    """

    sigma, eta, A, start, spread = 0.2, 1.0, 1.0, -0.5, 0.5

    def __init__(self, stiffness: float = 50.0):
        super().__init__(state_dim=1)
        self.K = stiffness

    def supply(self, t, lib):
        return lib.sin(TAU * t)


class Epidemic(mfg.Game):
    """Elie, Hubert and Turinici's SIR game, in days. The state is one's own chances (s, i).

    ds = −u s I, di = u s I − 0.1 i, with I the mean of i, and contacts 0.05 ≤ u ≤ 0.2. f = s (0.2/u − 1 + 300
    u I).
    """

    answer = None

    def __init__(self, horizon: float = 360.0):
        super().__init__(state_dim=2, control_dim=1, horizon=horizon, control_bounds=(0.05, 0.2))

    def sample_initial(self, n):
        return torch.tensor([0.99, 0.01]).repeat(n, 1)

    def drift(self, t, z, u, population):
        caught = u * z[:, :1] * population.mean[:, 1:]
        return torch.cat([-caught, caught - 0.1 * z[:, 1:]], -1)

    def diffusion(self, t, z, u, population):
        return 0.0

    def running_cost(self, t, z, u, population):
        return z[:, 0] * (0.2 / u[:, 0] - 1 + 300 * u[:, 0] * population.mean[:, 1])

    def terminal_cost(self, z, population):
        return torch.zeros(len(z))

    def work_out(self, fine=1):
        n = 1800 * fine
        dt, (a, u, s, i) = self.horizon / n, np.zeros((4, n + 1))

        def update(ill):
            ill = np.maximum(ill, 1e-12).tolist()

            def rise(k, w):
                c = min(0.2, max(0.05, math.sqrt(0.2 / (ill[k] * max(300 - w, 1e-9)))))
                return 0.2 / c - 1 + c * ill[k] * (300 - w), c

            for k in range(n, 0, -1):
                first, u[k] = rise(k, a[k])
                a[k - 1] = a[k] + dt / 2 * (first + rise(k - 1, a[k] + dt * first)[0])
            u[0], s[0], i[0] = rise(0, a[0])[1], 0.99, 0.01
            for k in range(n):
                c = u[k] * s[k] * i[k]
                sm, im = s[k] - dt / 2 * c, i[k] + dt / 2 * (c - 0.1 * i[k])
                c = (u[k] + u[k + 1]) / 2 * sm * im
                s[k + 1], i[k + 1] = s[k] - dt * c, i[k] + dt * (c - 0.1 * im)
            return i.copy()

        _fixed_point(update, np.full(n + 1, 0.01), 0.1, 1e-7, rounds=900, plain=900)
        return np.linspace(0, self.horizon, n + 1), a, u, s, i

    def known_answer(self, t, z):
        self.answer = self.answer or self.work_out()
        times, a, u = self.answer[:3]
        return np.interp(t, times, a) * _np(z)[:, 0], np.full((len(z), 1), np.interp(t, times, u))


class DiscountedLQ(_OnLine):
    """A long discounted horizon: f = exp(−ρt) (u² + (z − mean)² + z²)/2, σ = 1, from N(0, 0.5).

    g is the steady value, so at all times u = −a z, with a² + ρ a = 2, and v = exp(−ρt) (a z² + a/ρ)/2.
    """

    def __init__(self, rate: float = 1.0, horizon: float = 10.0):
        super().__init__(state_dim=1, horizon=horizon)
        self.rate, self.a = rate, (math.sqrt(rate**2 + 8) - rate) / 2

    def sample_initial(self, n):
        return 0.5**0.5 * torch.randn(n, 1)

    def running_cost(self, t, z, u, population):
        return (torch.exp(-self.rate * t) * (u * u + (z - population.mean) ** 2 + z * z) / 2)[:, 0]

    def terminal_cost(self, z, population):
        return math.exp(-self.rate * self.horizon) * self.a * (z[:, 0] ** 2 + 1 / self.rate) / 2

    def known_answer(self, t, z):
        z = _np(z)
        return math.exp(-self.rate * t) * self.a * (z[:, 0] ** 2 + 1 / self.rate) / 2, -self.a * z


class Obstacles(mfg.Game):
    """APAC-Net's walk from (−2, −2) to (2, 2) between two parabolic obstacles, with |u| ≤ 8 and σ² = 0.8.

    f = 5 × the depth in an obstacle, g = the distance left; only two axes count. Bounds are boxes, so the
    drift projects u on the ball. Moving is free. The control returned is the velocity: compare it with
    `drift`.
    """

    answer = None

    def __init__(self, dim: int = 100):
        super().__init__(state_dim=dim)

    def sample_initial(self, n):
        z = 0.1**0.5 * torch.randn(n, self.state_dim)
        z[:, :2] -= 2
        return z

    def drift(self, t, z, u, population):
        return u / (u.square().sum(-1, keepdim=True) / 64).clamp_min(1).sqrt()

    def diffusion(self, t, z, u, population):
        return 0.8**0.5

    def depth(self, x, y):
        c, s, total = math.cos(math.pi / 5), math.sin(math.pi / 5), 0
        for side in (1, -1):
            a, b = side * x + 2, side * y - 0.5
            total = total + (-1 - 5 * (c * a + s * b) ** 2 - 2 * (c * b - s * a)).clip(min=0)
        return 5 * total

    def running_cost(self, t, z, u, population):
        return self.depth(z[:, 0], z[:, 1])

    def terminal_cost(self, z, population):
        return (z[:, :2] - 2).norm(dim=-1)

    def work_out(self, fine=1):
        x, n = np.linspace(-6, 6, 200 * fine + 1), 1000 * fine**2
        (X, Y), dx = np.meshgrid(x, x, indexing="ij"), x[1] - x[0]
        v, f, kept = np.hypot(X - 2, Y - 2), self.depth(X, Y), []
        for k in range(n + 1):
            w = np.pad(v, 1, "edge")
            p, q = (w[2:, 1:-1] - w[:-2, 1:-1]) / (2 * dx), (w[1:-1, 2:] - w[1:-1, :-2]) / (2 * dx)
            size = np.sqrt(p * p + q * q) + 1e-12
            if k % (n // 100) == 0:
                kept.append(np.stack([v, -8 * p / size, -8 * q / size], -1))
            v = (
                v
                + (
                    0.4 * (w[2:, 1:-1] + w[:-2, 1:-1] + w[1:-1, 2:] + w[1:-1, :-2] - 4 * v) / dx**2
                    - 8 * size
                    + f
                )
                / n
            )
        return interpolate.RegularGridInterpolator((np.linspace(0, 1, 101), x, x), np.array(kept[::-1]))

    def known_answer(self, t, z):
        self.answer = self.answer or self.work_out()
        out = self.answer(np.c_[np.full(len(z), t), _np(z)[:, :2].clip(-6, 6)])
        return out[:, 0], np.c_[out[:, 1:], np.zeros((len(z), self.state_dim - 2))]


class Quadcopter(mfg.Game):
    """APAC-Net's quadcopter of 0.5 kg, alone and without noise: from (−2, −2, −2) to rest at (2, 2, 2).

    The state is position, angles, and their rates; the control thrust and three torques. f = |u|² + 2, and g
    is 5 × the distance from the goal in position and velocity. The answer is by shooting: an upper bound, and
    slow.
    """

    def __init__(self):
        super().__init__(state_dim=12, control_dim=4, horizon=4.0)

    def sample_initial(self, n):
        return torch.cat([0.5 * torch.randn(n, 3) - 2, 0.001**0.5 * torch.randn(n, 9)], -1)

    def drift(self, t, z, u, population):
        (sy, sp, sr), (cy, cp, cr) = z[:, 3:6].sin().unbind(-1), z[:, 3:6].cos().unbind(-1)
        up = torch.stack([sr * sy + cr * cy * sp, cr * sp * sy - cy * sr, cp * cr], -1)
        return torch.cat([z[:, 6:], 2 * u[:, :1] * up - torch.tensor([0, 0, 9.81]), u[:, 1:]], -1)

    def diffusion(self, t, z, u, population):
        return 0.0

    def running_cost(self, t, z, u, population):
        return u.square().sum(-1) + 2

    def terminal_cost(self, z, population):
        return 5 * torch.cat([z[:, :3] - 2, z[:, 6:9]], -1).norm(dim=-1)

    def known_answer(self, t, z, steps=100):
        h, answers = (self.horizon - t) / steps, []

        def along(start, rates):  # Midpoints and the end of a quantity with these rates.
            ends = start + h * rates.cumsum(0)
            return ends - h * rates / 2, ends[-1]

        for start in torch.as_tensor(_np(z)):

            def cost(flat, blur, start=start):
                u = torch.tensor(flat.reshape(steps, 4), requires_grad=True)
                angles = along(start[3:6], along(start[9:], u[:, 1:])[0])[0]
                speeds, speed = along(start[6:9], self.drift(None, angles.repeat(1, 4), u, None)[:, 6:9])
                miss = torch.cat([along(start[:3], speeds)[1] - 2, speed])
                total = h * (u.square().sum() + 2 * steps) + 5 * (miss.square().sum() + blur**2).sqrt()
                total.backward()
                return total.item(), u.grad.numpy().ravel()

            u = np.tile([4.905, 0, 0, 0], steps)
            for blur in (1.0, 0.1, 0.01):
                u = optimize.minimize(cost, u, (blur,), "L-BFGS-B", True, options={"maxiter": 200}).x
            answers.append([cost(u, 0.0)[0], *u[:4]])
        return np.array(answers)[:, 0], np.array(answers)[:, 1:]
