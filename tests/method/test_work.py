"""What an iteration costs, counted in numbers touched."""

import math

import pytest
import torch
from bare import started
from modes import Work
from toys import Walk, iterate, tiny

import lightning_mfg as mfg
from lightning_mfg.benchmark.speed import count_flops
from lightning_mfg.method.iteration import _MEASURE_EVERY
from lightning_mfg.method.networks.frame import DENSE_LIMIT
from lightning_mfg.method.ranks import ALONE
from lightning_mfg.method.settings import RECIPES, resolve
from lightning_mfg.method.survey.structure import survey


def work_of(game, recipe, **given):
    method = tiny(game, recipe, **given)
    with Work() as work:
        iterate(method, [_MEASURE_EVERY - 1])
    return work


def sociable():
    def running_cost(t, z, u, population):
        near = population.pairwise(lambda x, y: (x * y).sum(-1), z)
        return near + (u * population.mean * population.control_mean * population.expect(torch.sin)).sum(-1)

    return Walk(2, running_cost=running_cost)


@pytest.mark.parametrize("recipe", RECIPES)
def test_work_does_not_grow_with_the_buffer(recipe):
    small, large = (work_of(sociable(), recipe, num_particles=size).touched for size in (2000, 20_000))
    assert large == small


def test_count_would_show_one_pass_over_the_buffer():
    method = tiny(Walk(), num_particles=2000)
    with Work() as work:
        method.buffer.z.mean()
    assert work.touched >= method.buffer.z.numel()


@pytest.mark.parametrize("recipe", RECIPES)
def test_work_is_at_most_linear_in_the_batch(recipe):
    small, large = (
        work_of(sociable(), recipe, num_particles=4000, batch_size=n).touched for n in (200, 2000)
    )
    assert small < large <= 10 * small


@pytest.mark.parametrize("recipe", RECIPES)
def test_game_that_asks_nothing_of_the_crowd_draws_no_partners(recipe):
    method = tiny(Walk(), recipe)
    method.buffer.sample = None
    iterate(method, [0])
    assert not method.buffer.tracks_controls


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize("make", [mfg.LQ2, mfg.Barrier])
def test_nothing_is_d_by_d_in_ten_thousand_dimensions(make, recipe):
    # The paper's sizes make tensors with more than d rows, which are not what is looked for.
    dim, sizes = 10_000, {"num_particles": 4096, "batch_size": 64} if recipe == "paper" else {}
    with Work() as work:
        method = started(make(dim), recipe, device="meta", time_steps=2, inner_steps=1, **sizes)
        iterate(method, [_MEASURE_EVERY - 1])
    assert any(dim in shape for shape in work.shapes)
    assert max(map(math.prod, work.shapes)) < dim * dim


def test_the_survey_makes_nothing_d_by_d_above_its_limit():
    dim = 6 * DENSE_LIMIT
    game = Walk(dim, terminal_cost=lambda z, population: z.cosh().sum(-1))
    method = tiny(game, time_steps=2)
    z, scales = method.buffer.z.flatten(0, 2), method.networks.scales
    point = torch.rand(len(z), 1), z, torch.zeros_like(z)
    with Work() as work:
        survey(method.networks.frame, method.game, method.buffer.crowd(), scales, *point, False, ALONE)
    assert method.networks.layout.series and max(map(math.prod, work.shapes)) < dim * dim / 8


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_one_diffusion_matrix_is_never_copied_for_each_row(recipe, dtype):
    matrix = 0.1 * torch.randn(7, 11)
    game = Walk(7, noise_dim=11, diffusion=lambda t, z, u, population: matrix.expand(len(z), 7, 11))
    assert not [s for s in work_of(game, recipe, dtype=dtype).shapes if len(s) > 2 and s[-2:] == (7, 11)]


def test_the_paper_recipe_takes_at_most_340_mflop_a_row_in_a_thousand_dimensions():
    settings = resolve("paper", game := mfg.LQ2(1000))
    per_row = count_flops(game, "paper", 1) / settings.max_steps / settings.batch_size
    assert 300e6 < per_row <= 340e6  # The steps that Algorithm 1 cannot do without come to 311.
