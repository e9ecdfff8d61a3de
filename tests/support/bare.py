"""The method without Lightning, for tests of what lies below it."""

import torch
from torch.utils._python_dispatch import _disable_current_modes

from lightning_mfg.evaluation.rounds import check
from lightning_mfg.method.equilibrium import equilibrium_of
from lightning_mfg.method.iteration import make_buffer, make_iteration, train
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.optimizers import make_optimizers
from lightning_mfg.method.ranks import ALONE
from lightning_mfg.method.settings import RECIPES, resolve
from lightning_mfg.method.survey.start import start
from lightning_mfg.problem.extended import extensions
from lightning_mfg.problem.placed import PlacedGame


def with_recipes(makers):
    """Each maker of a game, with each recipe that supports its game."""
    return [(make, x) for make in makers for x in (RECIPES[:1] if extensions(make()) else RECIPES)]


def started(game, recipe="fast", *, seed=0, device="cpu", dtype=torch.float32, ranks=ALONE, **given):
    torch.manual_seed(seed)
    settings = resolve(recipe, game, **given)
    networks = Networks(game, settings).to(device, dtype)
    method = make_iteration(networks, make_buffer(PlacedGame(game, device, dtype), settings, ranks))
    if networks.frame and device == "meta":
        # The survey reads numbers back, and this device has none. The CPU's layout stands in.
        with torch._C.DisableTorchFunction(), _disable_current_modes():
            networks.frame.layout = started(game, recipe, seed=seed, dtype=dtype, **given).networks.layout
        start(networks, method.buffer, None, measure=False)
    elif networks.chart and device == "meta":
        with torch._C.DisableTorchFunction(), _disable_current_modes():
            surveyed = started(game, recipe, seed=seed, dtype=dtype, **given)
        networks.chart.traits = surveyed.networks.chart.traits
        method.buffer.adopt(surveyed.settings)
        method.buffer.load([surveyed.buffer.state()])
    else:
        method.start()
    return method


def train_in_rounds(method, fixed=()):
    """A whole run to a tolerance. Gives its verdict."""
    optimizers = make_optimizers(method.networks, method.settings)
    while True:
        train(method, optimizers=optimizers)
        verdict, settings = check(method, fixed)
        method.buffer.adopt(settings)
        if settings.course.outcome:
            return verdict


def trained(game, recipe="fast", **given):
    method = started(game, recipe, **given)
    if method.settings.course.cap:
        train_in_rounds(method, given)
    else:
        train(method)
    return equilibrium_of(method.networks, method.buffer)
