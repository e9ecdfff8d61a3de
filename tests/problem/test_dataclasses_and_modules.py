"""A game that is a dataclass or an `nn.Module` is solved, recorded and opened as a plain class is."""

import copy
import dataclasses
import math
import pickle

import pytest
import stock
import torch
import yaml
from bare import trained
from running import DATA, MODEL, TINY, assert_same_run, cli, contents, last, solve
from torch import nn
from toys import TINY as BARE
from written import DATACLASSES, MODULES, Equations, Frozen, GameFirst, ModuleFirst, Plain, Slots

import lightning_mfg as mfg
from lightning_mfg.problem.game import arguments_of, options_of
from lightning_mfg.problem.placed import PlacedGame

KINDS = pytest.mark.parametrize("kind", DATACLASSES + MODULES)
ARGUMENTS = {"pull": 3.0, "sigma": [0.25, 0.5], "horizon": 2.0}


@pytest.fixture(scope="module")
def plain():
    return trained(Plain(3.0), **BARE | {"max_steps": 3})


@KINDS
def test_it_is_trained_to_the_weights_of_the_plain_class(kind, plain):
    solved = trained(kind(pull=3.0), **BARE | {"max_steps": 3})
    torch.testing.assert_close(solved.networks.state_dict(), plain.networks.state_dict())


@KINDS
@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_has_its_arguments_its_options_and_its_attributes(kind, duplicate):
    game = duplicate(kind(pull=3.0, horizon=math.inf))
    assert list(arguments_of(game)["sigma"]) == [0.25, 0.5] and arguments_of(game)["pull"] == game.pull == 3
    assert options_of(game).stationary and options_of(game).state_label(1) == "debt" and game.noise_dim == 2


@pytest.mark.thorough
@KINDS
def test_a_run_from_the_command_line_is_recorded_opened_and_resumed(kind, tmp_path):
    name = f"written.{kind.__name__}"
    flags = "--trainer.default_root_dir", tmp_path, "--trainer.limit_val_batches", 0, "--trainer.max_steps"
    assert cli("fit", "--model.game", name, "--model.game.pull", 3, *TINY, *flags, 2) == 0
    (folder,) = tmp_path.glob("*/version_*")
    config = yaml.safe_load((folder / "config.yaml").read_text())
    assert config["model"]["game"] == {"class_path": name, "init_args": ARGUMENTS}
    assert mfg.load(folder, game=kind(pull=3.0)).control(0.5, [0.0, 0.0]).isfinite().all()
    with pytest.raises(mfg.InputError, match=r"pull is 1\.0, but the checkpoint's is 3"):
        mfg.load(folder, game=kind())
    assert cli("fit", "--model.game", name, "--ckpt_path", folder, *flags, 3) == 0
    resumed = contents(folder.with_name("version_1"))
    assert resumed["global_step"] == 3 and resumed["lightning_mfg"]["game"]["arguments"] == ARGUMENTS


@pytest.mark.thorough
@KINDS
def test_a_sweep_starts_each_run_from_the_last(kind, tmp_path):
    trainer = {"accelerator": "cpu", "enable_progress_bar": False, "limit_val_batches": 0}
    sizes = {"max_steps": 2, "model": MODEL, "data": DATA, "trainer": trainer}
    first, second = mfg.sweep(lambda pull: kind(pull=pull), [1.0, 1.1], log_dir=tmp_path, **sizes).solutions
    config = yaml.safe_load((second.folder / "config.yaml").read_text())["model"]
    assert config["start"].startswith(str(first.folder)) and config["game"]["init_args"]["pull"] == 1.1


@pytest.mark.thorough
@KINDS
def test_the_config_of_a_run_repeats_it(kind, tmp_path):
    folder = solve(tmp_path, kind(pull=3.0), max_steps=2, model={"report": True}).folder
    assert cli("fit", "--config", folder / "config.yaml") == 0
    assert_same_run(last(folder), last(folder.with_name("version_1")))


@pytest.mark.filterwarnings("error:.*nn.Module.*")
@pytest.mark.quick_cases("Slots", "ModuleFirst")
@KINDS
def test_under_a_stock_trainer_the_game_is_left_as_it_was_and_out_of_the_checkpoint(kind, tmp_path):
    game = kind(pull=3.0)
    trainer = stock.fit(tmp_path, game=game, max_steps=2, precision="64-true")
    path = trainer.checkpoint_callback.best_model_path
    assert contents(tmp_path / path)["state_dict"].keys() == stock.parts(Plain())[0].state_dict().keys()
    assert mfg.MeanFieldModule.load_from_checkpoint(path, game=game).game is game
    if kind in MODULES:
        torch.testing.assert_close(game.state_dict(), kind(pull=3.0).state_dict(), rtol=0, atol=0)
        assert game.training and all(x.requires_grad and x.grad is None for x in game.parameters())
        game.gap[0].bias.data += 1
        with pytest.warns(UserWarning, match="terminal_cost returns"):
            mfg.load(path, game=game)


@pytest.mark.parametrize("kind", MODULES)
def test_a_modules_tensors_follow_the_device_and_the_precision_in_a_copy(kind):
    placed = PlacedGame(game := kind(), "meta", torch.float64).user_game
    tensors = [placed.pull, placed.sigma, *placed.gap.parameters()]
    assert all(x.is_meta and x.dtype == torch.float64 and not x.requires_grad for x in tensors)
    assert all(x.is_cpu and x.dtype == torch.float32 for x in game.state_dict().values())


def test_a_tensor_in_a_slot_follows_too():
    assert PlacedGame(Slots(sigma=torch.ones(2)), "meta").user_game.sigma.is_meta


@pytest.mark.parametrize("kind", [GameFirst, ModuleFirst])
@pytest.mark.parametrize("module_first", [True, False])
def test_a_module_may_call_both_bases_by_name(kind, module_first):
    class ByName(kind):
        def __init__(self):
            calls = [lambda: nn.Module.__init__(self), lambda: mfg.Game.__init__(self, 3, horizon=2.0)]
            for call in calls if module_first else reversed(calls):
                call()
            self.weight = nn.Parameter(torch.ones(1))

    game = ByName()
    assert (game.state_dim, game.horizon, list(game.state_dict())) == (3, 2.0, ["weight"])
    assert not hasattr(game, "missing")


def test_a_dataclass_keeps_its_own_ways():
    game = dataclasses.replace(Frozen(), horizon=3.0)
    assert game == Frozen(horizon=3.0) and arguments_of(game)["horizon"] == 3
    with pytest.raises(dataclasses.FrozenInstanceError):
        game.pull = 2.0


def test_a_forgotten_call_is_named_before_any_run(tmp_path):
    @dataclasses.dataclass
    class Fields(Equations):
        horizon: float = 2.0

    class Module(ModuleFirst):
        def __init__(self):
            super(ModuleFirst, self).__init__()

    with pytest.raises(mfg.InputError, match=r"Fields is a dataclass.*__post_init__"):
        solve(tmp_path, Fields())
    with pytest.raises(mfg.InputError, match=r"Module.*super\(\).__init__\(state_dim"):
        solve(tmp_path, Module())


@pytest.mark.parametrize("field", [{"horizon": 5}, {"control_bounds": (0, 1)}, {"noise_dim": 1}])
def test_a_field_that_is_not_handed_on_is_not_silently_replaced_by_the_default(field):
    start = {"__post_init__": lambda self: mfg.Game.__init__(self, 2)}
    kind = dataclasses.make_dataclass("Deaf", list(field), bases=(Equations,), namespace=start)
    (name,) = field
    with pytest.raises(mfg.InputError, match=f"pass it {name}=self.{name}"):
        kind(**field)


def test_a_sweep_does_not_take_a_module_for_the_function_that_makes_games():
    with pytest.raises(mfg.InputError, match="give a function"):
        mfg.sweep(GameFirst(), [1.0])
