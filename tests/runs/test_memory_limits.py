import json
import math
import os
import sys

import psutil
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from running import contents
from sized_games import Ring, Sized
from stock import script

import lightning_mfg as mfg
from lightning_mfg.method.networks.trio import Networks
from lightning_mfg.method.settings import resolve
from lightning_mfg.runs import memory
from lightning_mfg.runs.footprint import Job, weights_of
from lightning_mfg.runs.hardware import Hardware
from lightning_mfg.runs.memory import available_bytes, estimate, on_host

FREE = {"proc/meminfo": "MemTotal: 2000 kB\nMemAvailable: 1000 kB\n"}
VERSION_2 = FREE | {"proc/self/cgroup": "0::/job/step\n", "sys/fs/cgroup/job/step/memory.max": "max\n"}
VERSION_1 = FREE | {"proc/self/cgroup": "5:cpu:/other\n4:memory:/docker/1\n"}


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        (VERSION_2, 1_024_000),
        (
            VERSION_2
            | {
                "sys/fs/cgroup/job/memory.max": "9000",
                "sys/fs/cgroup/job/memory.stat": "anon 1000\nfile 7000",
            },
            8000,
        ),
        (VERSION_1 | {"sys/fs/cgroup/memory/memory.limit_in_bytes": "5000"}, 5000),
    ],
    ids=["no limit", "a job's limit, less what is not cache", "a container that sees only its own group"],
)
def test_a_control_groups_limit_counts(files, expected, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert available_bytes(tmp_path) == expected


def test_a_machine_with_none_of_the_kernels_files_has_a_limit_too(monkeypatch, tmp_path):
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert available_bytes(tmp_path) == psutil.virtual_memory().total


def refusal(monkeypatch, folder, game, free=8e9, **options):
    monkeypatch.setattr(memory, "available_bytes", lambda: free)
    with pytest.raises(mfg.InputError) as caught:
        mfg.solve(game, log_dir=folder, trainer={"accelerator": "cpu"}, **options)
    return str(caught.value)


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [
        ({"dim": 10**6, "walls": True}, "state_dim"),
        ({"dim": 10**6, "values": 2}, "state_dim"),
        ({"dim": 10**6}, "state_dim"),
        ({"dim": 10**6, "common": 1}, "state_dim"),
        ({"controls": 10**6, "walls": True}, "control_dim"),
        ({"controls": 10**6}, "control_dim"),
        ({"noises": 10**6, "walls": True}, "noise_dim"),
        ({"noises": 10**6}, "noise_dim"),
        ({"common": 10**6}, "common_noise_dim"),
        ({"jumps": 10**6}, "jump_count"),
        ({"dim": 100, "jumps": 10**4, "common": 1}, "jump_count"),
        ({"dim": 20, "values": 1024, "common": 1}, "number of Discrete values"),
    ],
)
def test_a_game_that_is_too_large_is_refused_for_its_own_size(sizes, cause, monkeypatch, tmp_path):
    message = refusal(monkeypatch, tmp_path, Sized(**sizes))
    assert "GB of memory" in message and f" {cause} " in message
    assert not [name for name in ("batch_size", "num_particles", "group_size", "width") if name in message]


@pytest.mark.parametrize("game", [Sized(20), Sized(20, jumps=8), Sized(20, common=8)], ids=range(3))
@pytest.mark.parametrize(
    ("section", "name"), [("data", "num_particles"), ("model", "time_steps"), ("model", "depth")]
)
def test_a_setting_that_is_too_large_is_refused_by_its_own_name(game, section, name, monkeypatch, tmp_path):
    assert name in refusal(monkeypatch, tmp_path, game, **{section: {name: 10**10}})


def test_no_size_is_blamed_for_a_machine_that_is_full(monkeypatch, tmp_path):
    assert "free some" in refusal(monkeypatch, tmp_path, Sized(), free=1e8, max_steps=5)


SIZES = st.sampled_from([1, 2, 8, 9, 40, 300, 600])


@given(SIZES, SIZES, SIZES, st.sampled_from([0, 2, 50]), st.booleans(), st.booleans(), st.booleans())
def test_the_count_of_weights_is_a_close_bound(dim, controls, width, values, walls, common, paper):
    game = Sized(dim, controls, values=values, walls=walls, common=int(common))
    settings = resolve("paper" if paper and not (values or walls or common) else "fast", game, width=width)
    with torch.device("meta"):
        count = sum(weight.numel() for weight in Networks(game, settings).parameters())
    assert count <= weights_of(Job.of(game, settings)) < 4 * count + 10**5


@pytest.mark.parametrize("game", [Ring(1024), Ring(1024, math.inf), Sized(jumps=1000)], ids=range(3))
def test_a_whole_run_with_many_values_or_jumps_is_expected_to_fit_on_a_laptop(game):
    assert sum(on_host(game, resolve("fast", game), 4, node("cpu", 1)).values()) < 2e9


def test_ten_thousand_dimensions_are_expected_to_fit_in_six_gigabytes():
    game = mfg.LQ1(10_000)
    assert sum(estimate(game, resolve("fast", game)).values()) < 5.5e9


def test_the_papers_largest_run_is_not_refused_on_the_papers_gpus():
    game = mfg.LQ1(10_000)
    assert sum(estimate(game, resolve("paper", game), ranks=8, on_gpu=True).values()) < 24e9


def node(accelerator, ranks):
    return Hardware(accelerator, list(range(ranks)), 1, ranks > 1, None)


def test_the_papers_largest_run_is_expected_to_fit_in_the_memory_of_an_ordinary_node():
    game = mfg.LQ1(10_000)
    assert sum(on_host(game, resolve("paper", game), 4, node("cuda", 8)).values()) < 80e9


PEAKS = """
import json, sys
from pathlib import Path
import lightning as L
import lightning_mfg as mfg
import lightning_mfg.runs.run
from lightning_mfg.training.peak_memory import read_table

def memory(name):
    return 1024 * read_table(Path("/proc/self/status"))[name]

class Peak(L.Callback):
    def teardown(self, trainer, module, stage):
        Path(f"peak_{trainer.global_rank}").write_text(str(memory("VmHWM")))

name, dim, options = json.loads(Path("options").read_text())
options["trainer"]["callbacks"], before = [Peak()], memory("VmRSS")
mfg.solve(getattr(mfg, name)(dim), ckpt_path="last", **options)
Path("peak_0").write_text(str(memory("VmHWM") - before))
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peaks from /proc")
@pytest.mark.parametrize(
    ("recipe", "dim", "particles", "batch", "ranks"),
    [
        ("paper", 20, 2_500_000, 64, 2),
        *(
            pytest.param(*sizes, marks=pytest.mark.slow)
            for sizes in [
                ("fast", 500, 200_000, 256, 1),
                ("fast", 500, 200_000, 256, 2),
                ("fast", 100, 50_000, 10_000, 1),
                ("paper", 1, 200_000, 30_000, 1),
                ("paper", 300, 1_024_000, 64, 4),
            ]
        ),
    ],
)
def test_the_estimate_lies_above_the_peaks_of_a_fit_and_its_resume(
    recipe, dim, particles, batch, ranks, tmp_path
):
    # The estimate comes before the survey, so it allows for a nonlinear game, whose batch takes the most.
    name = "Barrier" if recipe == "fast" and batch > 1000 else "LQ1"
    game, data = getattr(mfg, name)(dim), {"num_particles": particles, "batch_size": batch}
    model = {"width": 16, "time_steps": 10} if batch == 64 else {}
    for steps in (2, 3):
        options = {"recipe": recipe, "max_steps": steps, "data": data, "model": model | {"report": False}}
        options["trainer"] = {"accelerator": "cpu", "devices": ranks}
        (tmp_path / "options").write_text(json.dumps([name, dim, options]))
        script(tmp_path, PEAKS)
        peak = sum(int(file.read_text()) for file in tmp_path.glob("peak_*"))
        settings = resolve(recipe, game, max_steps=steps, **data, **model)
        expected = sum(on_host(game, settings, 4, node("cpu", ranks)).values())
        print(f"{expected / 1e6:.0f} MB expected, {peak / 1e6:.0f} MB measured")
        assert peak <= expected < 2 * peak
    assert contents(tmp_path / f"logs/{name}/version_1")["global_step"] == 3


WHOLE_RUN = """
import json, math, resource
from pathlib import Path
import lightning_mfg as mfg
import lightning_mfg.runs.run
from lightning_mfg.method.settings import DATA_SETTINGS, Settings, resolve
from lightning_mfg.runs.hardware import Hardware
from lightning_mfg.runs.memory import on_host
from lightning_mfg.training.peak_memory import read_table
from sized_games import Quotes, Ring, Sized

def memory(name):
    return 1024 * read_table(Path("/proc/self/status"))[name]

resource.setrlimit(resource.RLIMIT_DATA, (6 * 10**9, 6 * 10**9))
game, given = {game}, {given}
if given.pop("long", False):  # The verdict of a long run, without its iterations.
    Settings.effort = 500
steps, before = given.pop("max_steps", 5), memory("VmRSS")
settings = resolve("fast", game, max_steps=steps, **given)
parts = on_host(game, settings, 4, Hardware("cpu", [0], 1, False, None))
data = {{name: given.pop(name) for name in DATA_SETTINGS if name in given}}
mfg.solve(game, max_steps=steps, data=data, model=given, trainer={{"accelerator": "cpu"}})
Path("peaks").write_text(json.dumps([before, memory("VmHWM"), sum(parts.values())]))
"""
LARGE = {
    "ring": ("Ring(256)", {}),
    "market maker": ("Quotes()", {"long": True}),
    "largest ring": ("Ring(1024)", {"max_steps": 26}),
    "jumps": ("Sized(jumps=1000)", {"max_steps": 2}),
    "dimensions": ("Sized(100)", {"long": True}),
    "least squares": ("Sized(8)", {"long": True, "width": 256}),
    "walls": ("Sized(100, walls=True)", {"long": True}),
    "particles": ("Sized(2, walls=True)", {"max_steps": 26, "num_particles": 4 * 10**6, "batch_size": 5120}),
    "planner": ("Sized(2, reads='drift')", {"objective": "planner", "partners": 320}),
    "scenarios": ("Sized(100, common=1)", {"long": True}),
    "kinds in scenarios": ("Sized(2, common=1, values=64)", {"max_steps": 2}),
}


@pytest.mark.quick_cases("ring")
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peaks from /proc")
@pytest.mark.parametrize("name", LARGE)
def test_the_estimate_lies_above_the_peak_of_a_whole_run(name, tmp_path):
    game, given = LARGE[name]
    printed = script(tmp_path, WHOLE_RUN.format(game=game, given=given), env={"OMP_NUM_THREADS": "1"})
    before, peak, expected = json.loads((tmp_path / "peaks").read_text())
    assert "Traceback" not in printed and peak < 1.5e9
    assert peak - before <= expected < 2.5 * (peak - before) + 4e8
