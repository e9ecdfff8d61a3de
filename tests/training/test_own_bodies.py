"""A researcher's own module as the body of the value or the control."""

import copy

import pytest
import torch
from formats import answers
from running import TINY, Walk, assert_identical, assert_same_run, cli, last, refusal, signal_at, solve
from stock import fit
from torch import nn

import lightning_mfg as mfg
from lightning_mfg.method.iteration import PolicyIteration, make_buffer
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.settings import resolve
from lightning_mfg.problem.placed import PlacedGame


def layers(inputs, outputs, width=8):
    return nn.Sequential(
        nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, outputs)
    )


class Convolution(nn.Module):
    """With a kernel of three axes, a frozen weight, one that is never used, and a result of shape (n,)."""

    def __init__(self, channels: int = 3):
        super().__init__()
        self.kernel, self.unused = nn.Conv1d(1, channels, 2), nn.Parameter(torch.ones(2))
        self.frozen = nn.Parameter(torch.ones(channels, 1), requires_grad=False)

    def forward(self, x):
        return (self.kernel(x[:, None]).tanh() * self.frozen).mean((1, 2))


@pytest.mark.quick_cases("fast-32-true")
@pytest.mark.parametrize(
    ("recipe", "precision"), [("fast", "32-true"), ("fast", "16-mixed"), ("paper", "64-true")]
)
def test_own_bodies_are_trained_saved_loaded_and_resumed(recipe, precision, tmp_path):
    bodies = {"value_body": Convolution(), "control_body": layers(3, 2)}
    before = copy.deepcopy(bodies)
    options = {"model": bodies, "recipe": recipe, "max_steps": 24}
    whole = solve(tmp_path / "whole", Walk(), trainer={"precision": precision}, **options)
    for name, body in bodies.items():  # `solve` trains copies.
        assert_identical(body.state_dict(), before[name].state_dict(), name)
    trained = whole._equilibrium.networks.bodies["value"]
    assert not torch.equal(trained.kernel.weight.float(), before["value_body"].kernel.weight)
    assert (trained.frozen == 1).all()
    loaded = mfg.load(whole.folder, Walk(), value_body=Convolution(), control_body=layers(3, 2))
    assert answers(loaded) == answers(whole)
    with pytest.raises(KeyboardInterrupt):
        solve(tmp_path, Walk(), trainer={"precision": precision, "callbacks": [signal_at(7)]}, **options)
    assert_same_run(
        whole.folder, solve(tmp_path, Walk(), ckpt_path=tmp_path / "Walk/version_0", **options).folder
    )


@pytest.mark.parametrize(("name", "dim"), [("value_body", 12), ("control_body", 12), ("value_body", 202)])
def test_one_own_body_works_beside_our_other_network(name, dim, tmp_path):
    body = layers(1 + dim, 1 if name == "value_body" else dim)
    before = body[0].weight.clone()
    trainer = fit(tmp_path, game=mfg.LQ2(dim), model={name: body}, max_steps=24)
    assert not torch.equal(body[0].weight, before)  # A module trains the very object that it is given.
    fresh = {name: layers(1 + dim, body[-1].out_features)}
    module = mfg.MeanFieldModule.load_from_checkpoint(trainer.checkpoint_callback.best_model_path, **fresh)
    assert answers(module.solution()) == answers(trainer.lightning_module.solution())


def test_a_new_measure_of_the_units_leaves_an_own_control_as_it_was():
    game = Walk()
    networks = Networks(game, settings := resolve("fast", game, time_steps=4), {"control": layers(3, 2)})
    PolicyIteration(networks, make_buffer(PlacedGame(game), settings)).start()
    networks.control_net.body.gain.data.fill_(0.7)
    t, z, scales = torch.rand(9, 1), torch.randn(9, 2), networks.scales
    before = networks.control(t, z)
    for _ in range(2):
        with networks.keeping_outputs():
            for scale in (scales.state, scales.state_centre, scales.control, scales.control_centre):
                scale.add_(torch.rand_like(scale))
    torch.testing.assert_close(networks.control(t, z), before, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize(
    ("bodies", "message"),
    [
        ({"value_body": nn.Linear}, "give an instance of nn.Module"),
        ({"value_body": nn.Linear(2, 1)}, r"\(n, 3\), the time and the state.*raised RuntimeError"),
        ({"control_body": nn.Linear(3, 1)}, r"to \(n, 2\).*returned \(7, 1\)"),
        ({"value_body": nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 1))}, "batch normalisation"),
        ({"value_body": nn.Sequential(nn.Linear(3, 64), nn.Dropout(), nn.Linear(64, 1))}, "dropout"),
        ({"value_body": nn.LazyLinear(1)}, "lazy layer"),
        (
            {"control_body": (x := nn.Linear(3, 2)), "value_body": nn.Sequential(x, nn.Linear(2, 1))},
            "share weights",
        ),
    ],
)
def test_a_body_that_cannot_serve_is_refused_with_the_reason(bodies, message):
    with pytest.raises(mfg.InputError, match=message):
        mfg.MeanFieldModule(Walk(), **bodies)


def test_a_checkpoint_asks_for_the_bodies_that_it_was_trained_with(tmp_path):
    folder = solve(tmp_path, model={"value_body": Convolution()}, max_steps=2).folder
    for bodies, message in (
        ({}, "weights of a Convolution.*value_body"),
        ({"value_body": Convolution(4)}, "the same layers"),
        ({"value_body": Convolution(), "control_body": layers(2, 1)}, "had no `control_body`"),
    ):
        with pytest.raises(mfg.InputError, match=message):
            mfg.load(folder, **bodies)


@pytest.mark.thorough
def test_a_body_is_named_by_its_class_on_the_command_line(tmp_path, capsys):
    body = ["--model.value_body", f"{__name__}.Convolution"]
    words = ["--model.game", "LQ2", *TINY, "--trainer.max_steps", 4, "--trainer.default_root_dir", tmp_path]
    assert cli("fit", *words, "--trainer.accelerator", "cpu", *body, "--model.value_body.channels", 2) == 0
    run = tmp_path / "LQ2/version_0"
    assert cli("fit", "--config", run / "config.yaml") == 0
    assert_same_run(run, run.with_name("version_1"))
    assert cli("validate", "--config", run / "config.yaml", "--ckpt_path", last(run)) == 0
    assert "--model.value_body" in refusal(capsys, "report", run)
    assert cli("report", run, body[0], f"{{class_path: {body[1]}, init_args: {{channels: 2}}}}") == 0


@pytest.mark.slow
@pytest.mark.parametrize("game", [mfg.LQ2(), mfg.LQ3(10)], ids=["LQ2", "LQ3"])
def test_plain_layers_of_ones_own_solve_a_game(game, tmp_path):
    d = game.state_dim
    model = {"value_body": layers(1 + d, 1, 64), "control_body": layers(1 + d, d, 64), "report": False}
    metrics = mfg.solve(game, log_dir=tmp_path, model=model).metrics
    print(metrics)
    assert metrics["converged"] and metrics["control_error"] < 0.025
