"""Small extended games that a test can vary, and tiny runs of them."""

import math

import torch
from running import solve

import lightning_mfg as mfg

BOX = mfg.Interval(0.0, 1.0)
SMALL = {"group_size": 32, "num_particles": 640}
OPTIONS = ("control_dim", "horizon", "control_bounds", "discount", "domain", "jump_count")


def small(root, game, *, max_steps=4, model=None, data=None, **options):
    model, data = {"time_steps": 8} | (model or {}), SMALL | (data or {})
    return solve(root, game, max_steps=max_steps, model=model, data=data, **options)


def roam(dim=1, **changes):
    """A `Roam` whose options and methods are no arguments of it, as if its file had been edited."""
    game = Roam()
    mfg.Game.__init__(game, dim, **{key: changes.pop(key) for key in OPTIONS if key in changes})
    vars(game).update(changes)
    return game


class Roam(mfg.Game):
    """Agents start in the unit box, and are drawn to their mean."""

    def __init__(self):
        super().__init__(1)

    def sample_initial(self, n):
        return 0.2 + 0.6 * torch.rand(n, self.state_dim)

    def drift(self, t, z, u, population):
        return u

    def diffusion(self, t, z, u, population):
        return 0.3

    def running_cost(self, t, z, u, population):
        return 0.5 * u.square().sum(-1) + (z - population.mean).square().sum(-1)


class Everything(mfg.Game):
    """A place between a wall and an exit, an angle and a mood; jumps; and all that a population offers."""

    def __init__(self, horizon=1.0, moods=2, fee=0.3):
        domain = [mfg.Interval(0.0, 1.0, ("reflect", "absorb")), mfg.Circle(2.0), mfg.Discrete(moods)]
        super().__init__(3, horizon=horizon, discount=0.5, domain=domain, jump_count=2)
        self.moods, self.fee, self.leap = moods, fee, torch.tensor([0.3, 0.9, 0.0])

    def sample_initial(self, n):
        return torch.cat([torch.rand(n, 2) * torch.tensor([0.8, 2.0]), torch.randint(self.moods, (n, 1))], 1)

    def drift(self, t, z, u, population):
        return u + 0.1 * population.given(2, 0).mean

    def diffusion(self, t, z, u, population):
        return 0.3

    def jumps(self, t, z, u, population):
        swung = torch.cat([z[:, :2], (z[:, 2:] + 1) % self.moods], 1)
        rates = torch.stack([u[:, 2].exp(), population.given(2, z[:, 2]).mass], 1)
        return rates, torch.stack([swung, z + self.leap], 1)

    def running_cost(self, t, z, u, population):
        near = population.pairwise(lambda x, y: (math.pi * (x - y)[..., 1]).cos(), z)
        crowding = population.density(z, [0, 2]).log() + (z[:, 0] - population.quantile(0.5)).square()
        spread = population.expect(lambda y: y[:, 0].square())
        return 0.5 * (u - 0.1 * population.control_mean).square().sum(-1) + 0.1 * (near + crowding + spread)

    def exit_cost(self, t, z, population):
        return self.fee * (1 + z[:, 2])


class Transition(mfg.Aiyagari):
    """Productivity rises, in an economy that was `steady`."""

    def __init__(self, steady, productivity=0.11):
        super().__init__(productivity=productivity, horizon=10.0)
        self.steady = steady

    def sample_initial(self, n):
        crowd = self.steady.population(0)
        return crowd[torch.randint(len(crowd), (n,))]

    def terminal_cost(self, z, population):
        return self.steady.value(0, z)


class Shaken(Everything):
    """Under common noise. A planner has no quantile, and with no horizon the exit is closed."""

    def __init__(self, horizon=1.0, planned=False):
        super().__init__(horizon)
        wall = "reflect" if horizon == math.inf else "absorb"
        domain = [mfg.Interval(0.0, 1.0, ("reflect", wall)), mfg.Circle(2.0), mfg.Discrete(2)]
        options = {"discount": 0.5, "domain": domain, "jump_count": 2, "common_noise_dim": 1}
        mfg.Game.__init__(self, 3, horizon=horizon, **options)
        self.planned = planned
        if wall != "absorb":
            self.exit_cost = None

    def common_diffusion(self, t, z, u, population):
        return 0.2 + 0.05 * u.tanh() + 0.1 * population.mean[:, :1]

    def running_cost(self, t, z, u, population):
        if not self.planned:
            return super().running_cost(t, z, u, population)
        near = population.pairwise(lambda x, y: (math.pi * (x - y)[..., 1]).cos(), z)
        crowding = population.density(z, [0, 2]).log() + population.expect(lambda y: y[:, 0].square())
        return 0.5 * (u - 0.1 * population.control_mean).square().sum(-1) + 0.1 * (near + crowding)

    def terminal_cost(self, z, population):
        return population.pairwise(lambda x, y: (x - y)[..., 0].square(), z)
