import json
import re
import shlex
import sys
from importlib.metadata import version

import pytest
import torch
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from running import CONFIGS, TINY, assert_same_run, cli, contents, last, output, refusal, started
from stock import script

import lightning_mfg as mfg
from lightning_mfg.games.published import PUBLISHED, published_row
from lightning_mfg.method.settings import TYPES, flag

NAMES = ["lq1", "lq2", "lq3", "lq1_d1000", "lq2_d1000", "lq3_d1000", "lq1_d10000"]
NAMES += ["systemic_risk", "target_tracking", "barrier"]
SHORT = [*TINY, "--trainer.max_steps", 4, "--trainer.accelerator", "cpu"]
OWN_GAME = """
import torch
import lightning_mfg as mfg

class Crowd(mfg.Game):
    def __init__(self, aversion: float = 1.0, broken=False):
        super().__init__(state_dim=1)
        self.aversion, self.broken = aversion * (1 + torch.rand(())), broken
    def sample_initial(self, n): return torch.randn(n, 1)
    def drift(self, t, z, u, population): return 1 / 0 if self.broken else u
    def diffusion(self, t, z, u, population): return 0.2
    def running_cost(self, t, z, u, population): return u.square().sum(-1)
    def terminal_cost(self, z, population): return self.aversion * (z - population.mean).square().sum(-1)
"""


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_game.py").write_text(OWN_GAME)
    yield
    sys.modules.pop("my_game", None)


def printed_config(capsys, *words):
    capsys.readouterr()
    with pytest.raises(SystemExit, match="0"):
        cli("fit", *words, "--print_config")
    return yaml.safe_load(capsys.readouterr().out)


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def test_a_fit_shows_a_bar_the_papers_figures_the_verdict_and_no_noise(tmp_path):
    with started(tmp_path, "fit", "--model.game", "LQ2", *SHORT, "--model.report", "true") as process:
        text = output(process)
    assert process.returncode == 0, text
    assert "4/4" in text and "logs/LQ2/version_0/report.html" in text
    assert re.search(rf"RE1 +{metrics(tmp_path / 'logs/LQ2/version_0')['re1']:.2e} +9.92e-03", text)
    assert re.search(r"NOT converged.*FAILED.*Raise --trainer.max_steps", text, re.DOTALL)
    assert not re.search("Warning|Tip|GPU available|TPU|Seed set|Traceback", text)


def test_the_papers_figures_are_shown_only_for_the_papers_constants(capsys):
    assert cli("fit", "--model.game", "LQ2", "--model.game.reversion", 2, *SHORT) == 0
    assert "paper" not in capsys.readouterr().out
    assert published_row(mfg.LQ1(1000, half_width=1, final_cost=None)) is PUBLISHED["lq1_d1000"]


def test_a_runs_config_repeats_it_and_validate_needs_only_the_checkpoint(tmp_path):
    assert cli("fit", "--model.game", "LQ1", "--model.game.dim", 3, "--seed_everything", "true", *SHORT) == 0
    run = tmp_path / "logs/LQ1/version_0"
    assert cli("fit", "--config", run / "config.yaml") == 0
    assert_same_run(run, run.with_name("version_1"))
    before = {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}
    assert cli("validate", "--ckpt_path", last(run), "--model.report", "false") == 0
    assert metrics(run.with_name("validation_0")) == metrics(run)
    assert before == {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}


def test_a_game_in_the_current_folder_is_fitted_validated_and_reported(tmp_path, capsys):
    for seed in (0, 1):
        words = ["--model.game", "my_game.Crowd", "--model.game.aversion", "2e0", "--seed_everything", seed]
        assert cli("fit", *words, *SHORT) == 0
    run = tmp_path / "logs/Crowd/version_0"
    assert "--model.game" in refusal(capsys, "validate", "--ckpt_path", run)
    assert "--model.game" in refusal(capsys, "report", run)
    assert cli("validate", "--ckpt_path", run, "--model.game", "my_game.Crowd", "--model.report=false") == 0
    assert metrics(run.with_name("validation_0"))["cost"] == metrics(run)["cost"]
    assert cli("report", run, "--model.game", "my_game.Crowd") == 0
    blocked = ["--out", run / "metrics.json" / "folder", "--model.game", "my_game.Crowd"]
    assert cli("report", run, *blocked) == 1 and "set --out to" in capsys.readouterr().err
    assert cli("report", run, run.with_name("version_1"), "--model.game", "my_game.Crowd") == 0
    assert (run / "report.html").exists() and (run.with_name("comparison_0") / "report.html").exists()


def test_the_grid_reference_scores_a_game_with_no_exact_solution(tmp_path):
    assert cli("fit", "--model.game", "my_game.Crowd", *SHORT) == 0
    run = tmp_path / "logs/Crowd/version_0"
    assert (
        cli("validate", "-c", run / "config.yaml", "--ckpt_path", run, "--model.grid_reference", "true") == 0
    )
    assert "re1" not in metrics(run) and metrics(run.with_name("validation_0"))["re1"] > 0


def test_an_exception_in_the_users_code_keeps_its_traceback():
    with pytest.raises(ZeroDivisionError) as caught:
        cli("fit", "--model.game", "my_game.Crowd", "--model.game.broken", "true", *SHORT)
    assert caught.traceback[-1].name == "drift"


def test_lightnings_class_paths_add_a_logger_and_a_callback(tmp_path):
    (tmp_path / "run.yaml").write_text(
        "model.game: LQ1\ntrainer:\n  logger: {class_path: CSVLogger, init_args: {save_dir: csv}}\n"
    )
    callback = ["--trainer.callbacks+=ModelCheckpoint", "--trainer.callbacks.dirpath=theirs"]
    callback += ["--trainer.val_check_interval", 0.5]
    assert cli("fit", "--config", "run.yaml", *callback, *SHORT) == 0
    assert "loss/value" in next(tmp_path.glob("csv/**/metrics.csv")).read_text()
    assert cli("validate", "--ckpt_path", next(tmp_path.glob("theirs/*.ckpt")), "--model.report=false") == 0


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fti", "did you mean fit"),
        ("fit", "--model.game LQ2"),
        ("fit configs/lq2.yaml", "did you mean --config"),
        ("fit --config nowhere.yaml", "nowhere.yaml"),
        ("fit --model.game lq2", "did you mean LQ2"),
        ("fit --model.game Chess", "LQ1, LQ2"),
        ("fit --model.game no_file.Crowd", "no_file.py"),
        ("fit --model.game my_game.Crod", r"one of its games \(Crowd\)"),
        ("fit --model.game os.system", "has no game system"),
        ("fit --model.game my_game.Crowd --model.game.aversion 0,5", "aversion: 0,5 has a comma"),
        ("fit --model.game my_game.Crowd --model.game.broken 1,0", r"broken: 1,0 has a comma.*\[1, 2\]"),
        ("fit --model.game my_game.Crowd --model.game.aversion '2 #3'", "'2 #3': set it to a number"),
        ("fit --model.game LQ1 --data.num_particles 1,000", "num_particles: 1,000 has a comma"),
        ("fit --model.game LQ1 --trainer.val_check_interval 0,5", "val_check_interval: 0,5 has a comma"),
        ("fit --model.game LQ1 --model.tolerance=", "tolerance is '': set it to a number"),
        ("fit --model.game LQ1 --model.game.dimm 2", "did you mean dim"),
        ("fit --model.game LQ1 --model.game.dim -2", r"model\.game\.dim is -2"),
        ("fit --model.game LQ1 --model.widht 2", r"did you mean model\.width"),
        ("fit --model.game LQ1 --model.width", "has no value"),
        ("fit --model.game LQ1 --model.width wide", r"model\.width is 'wide': set it to a whole number"),
        ("fit --model.game LQ1 --model.learning_rate .nan", r"model\.learning_rate is 'nan'"),
        ("fit --model.game LQ1 --model.report maybe", "true or false"),
        ("fit --model.game LQ1 --data.num_particles -5", r"data\.num_particles is -5"),
        ("fit --model.game LQ1 --data.num_particles 500 --data.batch_size 600", r"data\.batch_size is 600"),
        ("fit --model.game LQ1 --trainer.max_steps 0", r"trainer\.max_steps is 0"),
        ("fit --model.game LQ1 --trainer.max_epochs 1", r"set trainer\.max_steps"),
        ("fit --model.game LQ1 --trainer.max_time soon", r"trainer\.max_time"),
        ("fit --model.game LQ1 --trainer.devices 0", r"trainer\.devices is 0"),
        ("fit --model.game LQ1 --trainer.num_nodes 2", "torchrun"),
        ("fit --model.game LQ1 --trainer.strategy fsdp", "auto, ddp"),
        ("fit --model.game LQ1 --trainer.precision bf16-true", "use bf16-mixed"),
        ("fit --model.game LQ1 --trainer.precision 8", "32-true"),
        ("fit --model.game LQ1 --model.game.dim 3 --model.grid_reference true", "grid"),
        ("fit --model.game LQ1 --data.num_particles 1e13", r"needs about [\d,.]+ GB.*--data\.num_particles"),
        ("fit --model.game LQ1 --model.width 1e6", r"needs about [\d,.]+ GB.*--model\.width"),
        ("fit --model.game LQ1 --model.width 1e12", r"--model\.width"),
        ("fit --model.game LQ1 --model.game.dim 1e12", r"memory.*--model\.game\.dim"),
        ("fit --model.game LQ1 --trainer.callbacks+=EarlyStopping", r"monitor.*callbacks\.help CLASS"),
        ("fit --model.game LQ1 --trainer.strategy DDPStrategy --trainer.strategy.timeout soon", "timeout"),
        ("fit --model.game LQ1 --model.value_body torch.nn.Tanh", r"value_body must map rows \(n, 2\)"),
        ("fit --ckpt_path nowhere.ckpt", "no file nowhere.ckpt"),
        ("validate --model.game LQ1", "--ckpt_path"),
        ("report", "needs a run"),
        ("report nowhere", "no file nowhere"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(command, message, capsys, tmp_path):
    assert re.search(message, refusal(capsys, *shlex.split(command)))
    assert not (tmp_path / "logs").exists()


def test_every_setting_is_a_flag(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli("fit", "--help")
    text = capsys.readouterr().out
    assert all(f"--{flag(name)} " in text for name in TYPES)


@pytest.mark.parametrize("command", ["fit", "validate", "report", "benchmark"])
def test_every_flags_help_says_what_it_does_and_its_default(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli(command, "--help")
    entries = [" ".join(x.split()) for x in re.split(r"\n  (?=-)", capsys.readouterr().out)[1:]]
    flags = [x for x in entries if not re.match(r"-h, |--[\w.]+\.help", x)]
    assert len(flags) > 3
    assert not [
        x
        for x in flags
        if not re.search(r"[a-z] \w+.*default", x, re.IGNORECASE) or "docs/" in x or "default: null" in x
    ]


@pytest.mark.parametrize(("flag", "words"), [("--help", "validate"), ("--version", version("lightning-mfg"))])
def test_the_top_level_answers_without_importing_torch(flag, words, tmp_path):
    with started(tmp_path, flag, launcher=["-X", "importtime"]) as process:
        text = output(process)
    assert process.returncode == 0 and words in text and "lightning_mfg.cli" in text and "torch" not in text


@pytest.mark.quick_cases("True")
@pytest.mark.parametrize("guarded", [True, False])
def test_the_config_of_a_game_in_a_script_repeats_the_run_or_says_how(guarded, tmp_path, capsys):
    text = OWN_GAME.replace(" * (1 + torch.rand(()))", "") + "from running import solve\n"
    text += 'if __name__ == "__main__": ' * guarded + "solve('logs', Crowd(2.0), max_steps=3)\n"
    script(tmp_path, text, name="study.py")
    run = tmp_path / "logs/Crowd/version_0"
    words = ["fit", "--config", run / "config.yaml"]
    if not guarded:
        assert "save the class in my_game.py" in (run / "config.yaml").read_text()
        words += shlex.split(refusal(capsys, *words).rpartition("and give ")[2].rstrip("."))
        (tmp_path / "my_game.py").write_text(text.rpartition("from running")[0])
    assert cli(*words) == 0
    sys.modules.pop("study", None)
    assert_same_run(run, run.with_name("version_1"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_gives_the_same_run(encoding, tmp_path, capsys):
    text = "# Größe\nmodel:\n  game: {{class_path: LQ2, init_args: {{dim: '2'}}}}\n"
    text += "  learning_rate: {}\ndata:\n  num_particles: {}\n"
    (tmp_path / "clean.yaml").write_text(text.format("0.001", "1000"), encoding="utf-8")
    (tmp_path / "other.yaml").write_text(text.format("1e-3", "1_000"), encoding=encoding, newline="\r\n")
    assert printed_config(capsys, "--config", "other.yaml") == printed_config(
        capsys, "--config", "clean.yaml"
    )


@pytest.mark.parametrize("key", ["model.game.aversion", "model.start"])
def test_a_class_path_where_no_class_belongs_is_not_imported(key, tmp_path, capsys):
    (tmp_path / "stranger.py").write_text("open('imported', 'w').close()")
    spec = "{class_path: stranger.Thing}"
    assert key in refusal(capsys, "fit", "--model.game", "my_game.Crowd", f"--{key}", spec)
    assert not (tmp_path / "imported").exists()


@pytest.mark.parametrize("text", ["0,1", "1e3", "08", "1.10"])
def test_text_that_looks_like_a_number_is_read_back_as_text(text, tmp_path, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli("fit", "--trainer.default_root_dir", text, "--print_config")
    (tmp_path / "printed.yaml").write_text(capsys.readouterr().out)
    assert printed_config(capsys, "--config", "printed.yaml")["trainer"]["default_root_dir"] == text


@settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.floats(1e-30, 1e30), st.integers(1, 10**6), st.text("ab01 ,.:#'é", min_size=1).map("x{}".format))
def test_a_printed_config_reads_back_as_itself(tmp_path, capsys, rate, steps, root):
    words = ["--model.learning_rate", rate, "--trainer.max_steps", steps, "--trainer.default_root_dir", root]
    config = printed_config(capsys, "--model.game", "Barrier", *words)
    assert (config["model"]["learning_rate"], config["trainer"]["default_root_dir"]) == (rate, root)
    (tmp_path / "printed.yaml").write_text(yaml.safe_dump(config))
    assert printed_config(capsys, "--config", "printed.yaml") == config


@pytest.mark.parametrize("order", [1, -1])
def test_a_flag_overrides_a_config_wherever_it_stands(order, capsys):
    parts = [["--config", CONFIGS / "paper/lq2_d1000.yaml"], ["--model.game=LQ1"], ["--model.game.dim=7"]]
    config = printed_config(capsys, "--trainer.max_steps=5", *(x for part in parts[::order] for x in part))
    assert config["model"]["game"]["class_path"] == "LQ1" and config["trainer"]["max_steps"] == 5
    assert config["model"]["game"]["init_args"].items() >= {"dim": 7, "half_width": 1.0}.items()


@pytest.mark.quick_cases("lq2", "lq2_d1000", "systemic_risk", "target_tracking", "barrier")
@pytest.mark.parametrize("name", NAMES)
def test_each_config_names_its_game_and_the_papers_runs_at_a_small_size(name, tmp_path, capsys):
    game = printed_config(capsys, "--config", CONFIGS / f"{name}.yaml")["model"]["game"]
    assert game["class_path"].lower() == name.split("_d")[0].replace("_", "")
    assert not name.startswith("lq") or game["init_args"]["dim"] == int(name.partition("_d")[2] or 1)
    paper = printed_config(capsys, "--config", CONFIGS / "paper" / f"{name}.yaml")
    assert paper["model"]["game"] == game
    assert [paper["trainer"][key] for key in ("devices", "strategy", "precision")] == [8, "ddp", "16-mixed"]
    here = ["--trainer.devices", 1, "--trainer.strategy", "auto"]
    assert cli("fit", "--config", CONFIGS / "paper" / f"{name}.yaml", *here, *SHORT) == 0
    saved = contents(next(tmp_path.glob("logs/*/version_0")))
    assert saved["global_step"] == 4 and saved["lightning_mfg"]["recipe"] == "paper"


@pytest.mark.thorough
@pytest.mark.skipif(torch.cuda.device_count() >= 8, reason="this machine can run it")
def test_a_paper_config_is_refused_with_flags_that_run_it_here(tmp_path, capsys):
    config = ["fit", "--config", CONFIGS / "paper" / "lq1.yaml"]
    line = refusal(capsys, *config)
    assert "8 GPUs" in line and not (tmp_path / "logs").exists()
    flags = shlex.split(line.partition("add: ")[2])
    short = ["--trainer.max_steps", 2, "--model.time_steps", 4, "--model.report", "false"]
    with started(tmp_path, *config, *flags, *short) as process:
        text = output(process)
    assert process.returncode == 0, text
    assert not re.search("Warning|Traceback|gloo", text, re.IGNORECASE)
