"""Small games for runs of the planner and with common noise."""

import torch

import lightning_mfg as mfg


class Herd(mfg.Game):
    """All pay for the crowd's mean, which no single agent can move."""

    def __init__(self, common=0.0, fee=0.0, horizon=1.0, discount=0.0):
        super().__init__(1, horizon=horizon, discount=discount, common_noise_dim=int(common > 0))
        self.common, self.fee = common, fee

    def sample_initial(self, n):
        return 1 + 0.3 * torch.randn(n, 1)

    def drift(self, t, z, u, population):
        return u - z

    def diffusion(self, t, z, u, population):
        return 0.3

    def common_diffusion(self, t, z, u, population):
        return self.common

    def running_cost(self, t, z, u, population):
        return (u * u / 2 + (z - population.mean) ** 2 + population.mean**2)[:, 0] + self.fee


class Weather(mfg.Game):
    """A wind that all share, which is the first component, blows agents of two moods towards a wall."""

    def __init__(self, horizon=1.0, wall="absorb"):
        domain, names = [None, mfg.Interval(-1.0, 1.0, ("reflect", wall)), mfg.Discrete(2)], "wind place mood"
        options = {"discount": 1.0, "jump_count": 1, "common_noise_dim": 1, "state_names": names.split()}
        super().__init__(3, control_dim=1, horizon=horizon, domain=domain, **options)

    def sample_initial(self, n):
        return torch.cat([torch.zeros(n, 1), torch.rand(n, 1) - 0.5, torch.randint(2, (n, 1))], 1)

    def drift(self, t, z, u, population):
        return torch.stack([-z[:, 0], z[:, 0] + u[:, 0], 0 * z[:, 2]], 1)

    def diffusion(self, t, z, u, population):
        return z.new_tensor([0.0, 0.4, 0.0]).expand_as(z)

    def common_diffusion(self, t, z, u, population):
        return z.new_tensor([1.0, 0.0, 0.0]).expand_as(z)

    def jumps(self, t, z, u, population):
        rates = (z[:, :1] * (1 - 2 * z[:, 2:])).sigmoid()
        return rates, torch.cat([z[:, :2], 1 - z[:, 2:]], 1)[:, None]

    def running_cost(self, t, z, u, population):
        return u[:, 0] ** 2 / 2 + (1 + z[:, 2]) * (z[:, 1] - population.mean[:, 1] / 2) ** 2


class Marked(Herd):
    """Its references are no answers. They note which of them is asked."""

    def __init__(self, common=0.0):
        super().__init__(common)
        self.asked = set()

    def reference(self):
        return _Mark(self.asked, "game")

    def planner_reference(self):
        return _Mark(self.asked, "planner")


class _Mark:
    def __init__(self, asked, name):
        self.asked, self.name = asked, name

    def value(self, t, z, *crowd):
        return self.control(t, z, *crowd)[:, 0]

    def control(self, t, z, *crowd):
        self.asked.add(self.name)
        return 1 + z * z

    def mean(self, t):
        return torch.ones(1)
