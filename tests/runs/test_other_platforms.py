"""Windows and macOS, mocked; and what differs on a GPU or on several threads."""

import errno
import io
import os
import shutil
import signal
import sys
import time
from contextlib import suppress
from types import SimpleNamespace

import psutil
import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.accelerators import MPSAccelerator
from running import TINY, At, assert_same_run, cli, launched, output, refusal, signal_at, solve
from torch.overrides import TorchFunctionMode

import lightning_mfg as mfg
from lightning_mfg.report.gallery import write_file
from lightning_mfg.runs import launch
from lightning_mfg.training import peak_memory


class Windows:
    platform = "win32"

    def __getattr__(self, name):
        return getattr(sys, name)


@pytest.fixture
def windows(monkeypatch):
    """For this package alone: the libraries must go on calling the system that is there."""
    for name, module in list(sys.modules.items()):
        if name.startswith("lightning_mfg.") and "sys" in vars(module):
            monkeypatch.setattr(module, "sys", Windows())
    monkeypatch.delattr(dist, "HashStore", raising=False)
    for name in ("fcntl", "resource"):
        monkeypatch.setitem(sys.modules, name, None)


@pytest.fixture
def held(monkeypatch):
    """`held(seconds)`: another program holds each new file for so long. Only `sleep` moves the clock."""
    replace, waited = os.replace, [0.0]

    def hold(seconds):
        def refusing(source, target):
            if waited[0] < seconds:
                raise PermissionError(errno.EACCES, "Access is denied")
            waited[0] = 0.0
            replace(source, target)

        monkeypatch.setattr(os, "replace", refusing)
        monkeypatch.setattr(time, "sleep", lambda pause: waited.__setitem__(0, waited[0] + pause))

    return hold


def test_a_run_and_a_report_wait_for_a_scanner(held, tmp_path):
    plain = solve(tmp_path)
    held(3)
    scanned = solve(tmp_path)
    assert_same_run(plain.folder, scanned.folder)
    write_file(tmp_path / "report.html", b"page")
    assert (tmp_path / "report.html").read_bytes() == b"page"
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.thorough
def test_an_export_waits_for_a_scanner(held, tmp_path):
    held(3)
    assert solve(tmp_path).export(tmp_path / "control.pt2").is_file()


def test_a_file_that_stays_open_elsewhere_is_named_and_left_whole(held, tmp_path):
    with pytest.raises(
        mfg.FitError, match=r"last\.ckpt: Access is denied.*another program has the file open"
    ):
        solve(tmp_path, trainer={"callbacks": [At(4, lambda _: held(3600))]})
    assert os.listdir(tmp_path / "LQ2/version_0/checkpoints") == ["last.ckpt"]
    with pytest.warns(UserWarning, match="unfinished"):
        assert mfg.load(tmp_path / "LQ2/version_0").metrics["iterations"] == 3


def test_on_windows_a_run_that_is_still_going_is_not_resumed_into(windows, tmp_path, capsys):
    lines, resume = [], ("fit", "--ckpt_path", tmp_path / "LQ2/version_0", "--model.report=false")
    resume += ("--trainer.enable_progress_bar=false",)  # Its width is asked of the system that is there.
    with pytest.raises(KeyboardInterrupt):
        second = At(5, lambda _: lines.append(refusal(capsys, *resume)))
        solve(tmp_path, trainer={"callbacks": [second, signal_at(7)]})
    assert "still going" in lines[0]
    assert cli(*resume) == 0


def test_on_windows_a_run_has_its_peak_of_memory(windows, tmp_path, monkeypatch):
    monkeypatch.setattr(peak_memory, "Path", lambda _: tmp_path / "no proc")
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(peak_wset=321e6, rss=1e6))
    assert solve(tmp_path).metrics["peak_memory_mb"] == 321


def test_on_windows_ranks_that_never_meet_give_their_own_error(windows):
    def refuse():
        raise dist.DistNetworkError("The port is taken.")

    with pytest.raises(dist.DistNetworkError, match="The port is taken"):
        launch.join_ranks(
            SimpleNamespace(strategy=SimpleNamespace(setup_environment=refuse)), launch.Followers()
        )
    assert not dist.is_initialized()


def test_on_windows_a_rank_ends_with_the_first(windows, tmp_path, monkeypatch):
    with launched(tmp_path, "-c", "import time; time.sleep(0.5); open('ended', 'wb').close()") as leader:
        seen = []
        monkeypatch.setattr(os, "_exit", lambda status: seen.append((status, (tmp_path / "ended").exists())))
        launch._end_with(leader.pid)
    assert seen == [(1, True)]


def test_ctrl_break_saves_the_run(tmp_path, monkeypatch):
    number = getattr(signal, "SIGBREAK", None) or signal.SIGWINCH  # Harmless where it is not caught.
    monkeypatch.setattr(signal, "SIGBREAK", number, raising=False)
    with pytest.raises(SystemExit):
        solve(tmp_path, max_steps=100, trainer={"callbacks": [signal_at(3, number)]})
    with pytest.warns(UserWarning, match="unfinished"):
        assert mfg.load(tmp_path / "LQ2/version_0").metrics["iterations"] == 3


RUN = "ROOT/LQ2/version_0"
FILES = "--config {0}{1}/config.yaml{0} --ckpt_path {0}{1}/checkpoints/last.ckpt{0}"
BARE, DOUBLE, SINGLE = (FILES.format(quote, RUN) for quote in ("", '"', "'"))


@pytest.mark.parametrize(
    ("python", "root", "lines"),
    [
        (r"C:\venv\python.exe", "logs", [rf"C:\venv\python.exe -m lightning_mfg fit {BARE}"]),
        (r"C:\venv\python.exe", "R&D (new)", [rf"C:\venv\python.exe -m lightning_mfg fit {DOUBLE}"]),
        (
            r"C:\Ann O'Neil\python.exe",
            "in $US",
            [
                rf""""C:\Ann O'Neil\python.exe" -m lightning_mfg fit {DOUBLE}""",
                "or, in PowerShell:",
                rf"& 'C:\Ann O''Neil\python.exe' -m lightning_mfg fit {SINGLE}",
            ],
        ),
    ],
)
def test_on_windows_the_command_to_resume_suits_its_shells(
    python, root, lines, windows, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Windows, "executable", python, raising=False)
    monkeypatch.setattr(shutil, "which", lambda *_, **__: None)
    at_once = "--trainer.max_time", "00:00:00:00"
    assert cli("fit", "--model.game", "LQ2", *TINY, *at_once, "--trainer.default_root_dir", root) == 0
    printed = capsys.readouterr().out.partition("To go on:\n")[2].replace(os.sep, "/")
    assert [x.strip() for x in printed.splitlines()] == [
        x.replace("ROOT", root).replace(os.sep, "/") for x in lines
    ]


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_run_prints_to_a_pipe_that_is_not_utf8(encoding, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(pipe := io.BytesIO(), encoding, write_through=True))
    solution = solve(tmp_path / "人", type("Σ", (mfg.LQ2,), {})(), trainer={"enable_progress_bar": True})
    text = pipe.getvalue().decode(encoding)
    assert solution.metrics["iterations"] == 10
    assert r"\u03a3: 100%" in text and r"\u4eba" in text and "REinf: its largest error" in text
    assert ("±" in text) == (encoding == "cp1252")


@pytest.mark.parametrize("command", ["fit", "sweep", "anarchy", "report", "benchmark"])
def test_help_prints_to_a_pipe_that_is_not_utf8(command, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(pipe := io.BytesIO(), "cp1252", write_through=True))
    with suppress(SystemExit):
        cli(command, "--help")
    assert f"usage: lightning-mfg {command}".encode() in pipe.getvalue()


@pytest.fixture
def mac(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))


def test_on_a_mac_auto_takes_the_cpu(mac, tmp_path):
    seen = []
    look = At(2, lambda trainer: seen.append(trainer.strategy.root_device.type))
    solve(tmp_path, trainer={"accelerator": "auto", "callbacks": [look]})
    assert seen == ["cpu"]


@pytest.mark.parametrize("accelerator", ["mps", "gpu"])
def test_on_a_mac_asking_for_its_gpu_is_refused_with_the_cause(accelerator, mac, capsys):
    line = refusal(capsys, "fit", "--model.game", "LQ2", "--trainer.accelerator", accelerator)
    assert (
        "Apple's GPU cannot be used: it has no double precision" in line
        and "--trainer.accelerator cpu" in line
    )


class HalvedOnCuda(TorchFunctionMode):
    """Notes the products that CUDA's autocast halves and the CPU's does not, and whether autocast was on."""

    NAMES = ("addmv", "addr", "mv", "einsum", "linalg_multi_dot", "linalg_vecdot")

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if (name := getattr(func, "__name__", None)) in self.NAMES:
            self.seen.add((name, torch.is_autocast_enabled("cpu")))
        return func(*args, **kwargs or {})


def test_no_product_that_only_cuda_would_halve_is_under_autocast(tmp_path):
    with HalvedOnCuda() as products:
        solve(tmp_path, mfg.LQ2(dim=300), trainer={"precision": "bf16-mixed"})
    assert ("addmv", False) in products.seen and not [name for name, on in products.seen if on]


@pytest.mark.skipif(sys.platform != "linux", reason="it is GNU's OpenMP whose threads keep the switch")
def test_flushing_denormals_outlives_an_iteration_on_no_thread(tmp_path):
    script = (
        "import torch\n"
        "from lightning_mfg.problem.precision import denormals_flushed\n"
        "torch.set_num_threads(2)\n"
        "flushed = lambda: int(((torch.full((10**6,), 1e-30) * 1e-10).view(torch.int32) == 0).sum())\n"
        "with denormals_flushed(): within = flushed()\n"
        "print(within > 0, flushed())\n"
    )
    with launched(tmp_path, "-c", script) as process:
        assert output(process).split() == ["True", "0"]
